"""The audit for a search, in the symbols of `bound`.

A search needs a rougher bound for very many supports, and has no feasible point for any. Take x = 0, with R
from diag(σ)·M on the support, and bound η by Σ |eⱼ|·‖row j of R⁻¹‖. Every y has f(y) ≥ dᵀb − eᵀy, and
‖Ry‖₂ ≤ σᵀ|b| + f(y). So, with all rounding charged for,

    optimum ≥ (dᵀb − η·σᵀ|b|)/(1 + η).
"""

from __future__ import annotations

import math
from functools import lru_cache, partial

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.linear import LinearModel
from aidcore.contracts.partition import Aggregate
from aidcore.engine.audit.bound import SUM_ROUNDING, gentler_slopes, inverse_factor

_WEAK = 1e5  # the cancellation from which a column gets an R for each support; others share the widest one's
_SUPPORTS = 2**12  # whose R is remembered


class Audit:
    """Turns dual points into bounds for many supports of one linear model, as the nodes of a search need.

    The objective is written as Σ max(high·r, low·r), over the residuals r = `targets` − `matrix` @ x. Whole
    numbers, a size, a ball and a callback are left out, which can only lower a bound.

    Parameters
    ----------
    aggregate : Aggregate
        Sums of the rows, or the rows themselves.
    model : LinearModel
        The loss, the penalty and the limits.

    Attributes
    ----------
    matrix, targets : numpy.ndarray
        A row for each cluster, then for each penalised coefficient, and then for each finite end of a limit.
    low, high : numpy.ndarray
        Each row's slopes. A limit has an infinite one.

    Examples
    --------
    >>> import numpy as np
    >>> from aidcore.plugin import Aggregate, Audit, LinearModel
    >>> rows = Aggregate(np.ones((3, 1)), np.array([[1.0], [2.0], [7.0]]), np.ones(3))
    >>> audit = Audit(rows, LinearModel(names=("level",)))
    >>> duals = np.array([[-1.0, 0.0, 1.0], [1.0, 1.0, 1.0]])  # the second does not balance
    >>> audit.bounds(duals, np.ones((2, 1), dtype=bool)).round(9).tolist()
    [6.0, 0.0]
    """

    def __init__(self, aggregate: Aggregate, model: LinearModel) -> None:
        assert aggregate.targets is not None
        outputs, limits, size = aggregate.targets.shape[1], model.linear_limits(), float(model.l1_penalty)
        axes = np.eye(len(model.names))[model.free_slopes] if size else limits.matrix[:0]
        parts = [
            (aggregate.features, aggregate.targets, -float(model.loss.below), float(model.loss.above)),
            (axes, np.zeros((len(axes), outputs)), -size, size),
        ]
        for ends, low, high in ((limits.lower, 0.0, math.inf), (limits.upper, -math.inf, 0.0)):
            finite = np.isfinite(ends)
            parts.append((limits.matrix[finite], np.tile(ends[finite, None], outputs), low, high))
        self.matrix, self.targets = (np.concatenate([part[at] for part in parts]) for at in (0, 1))
        self.low, self.high = (np.concatenate([np.full(len(p[0]), p[at]) for p in parts]) for at in (2, 3))
        gentler = gentler_slopes(self.low, self.high)
        factor = np.asarray(np.linalg.qr(self.matrix * gentler[:, None], mode="r"))
        self._joined = np.hstack([self.matrix, self.targets])
        self._rounding, self._at_zero = SUM_ROUNDING * np.abs(self._joined), gentler @ np.abs(self.targets)
        self._reach = lru_cache(_SUPPORTS)(partial(_reach, factor))
        with np.errstate(invalid="ignore"):
            everything = self._reach(np.ones(len(model.names), dtype=bool).tobytes())
            self._strong = everything * np.linalg.norm(factor, axis=0) < _WEAK

    def bounds(
        self,
        duals: HostArray,
        supports: HostArray,
        target: int = 0,
        others: tuple[HostArray, HostArray] | None = None,
    ) -> HostArray:
        """A lower bound on one target's objective, for each row of `duals` and of the masks `supports`.

        A dual point has an entry for each row of `matrix`. Its bound is poor, but still holds, if it does not
        balance on its support, or if that support's columns are nearly dependent.

        `others` extends the dual points to rows that the aggregate leaves out, with entries between the
        loss's slopes. It holds each point's Σ d·(features, targets) over those rows, and its terms' sizes.
        """
        d, width = np.clip(duals, self.low, self.high), self.matrix.shape[1]
        reach = np.array([self._reach(wider.tobytes()) for wider in supports | self._strong])
        with np.errstate(all="ignore"):  # what overflows proves nothing
            sums, rounding = d @ self._joined, np.abs(d) @ self._rounding
            if others is not None:
                sums, rounding = sums + others[0], rounding + SUM_ROUNDING * others[1]
            imbalance = (np.abs(sums) + rounding)[:, :width]
            eta = np.where(supports & (imbalance != 0), imbalance * reach, 0.0).sum(axis=1)
            bounds = ((sums - rounding)[:, width + target] - eta * self._at_zero[target]) / (1 + eta)
        return np.where((eta < 1) & np.isfinite(bounds) & (bounds > 0), bounds, 0.0)


def _reach(factor: HostArray, mask: bytes) -> HostArray:
    """The lengths of the rows of R⁻¹, for the columns in `mask`. `factor` is the R of all columns."""
    support, reach = np.frombuffer(mask, dtype=bool) & factor.any(axis=0), np.full(len(mask), math.inf)
    reach[support] = np.linalg.norm(inverse_factor(factor[:, support]), axis=1)
    return reach
