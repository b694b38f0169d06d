"""From a dual point to a bound: clip it, find its imbalance, forgive rounding, and price the rest.

Write the objective as f(x) = Σ max(highᵢ·rᵢ, lowᵢ·rᵢ) over residuals r = b − Mx. M has a row for each
cluster, each penalised coefficient and each limit, whose slope is infinite on its forbidden side. Take any d
with low ≤ d ≤ high, and let

    g = Σ (max(highᵢ·rᵢ, lowᵢ·rᵢ) − dᵢ·rᵢ)    the duality gap at x,
    e = Mᵀd                                 the imbalance.

Then f(x + δ) ≥ f(x) − g − eᵀδ for every step δ, so it remains to limit eᵀδ over the steps that do no worse
than x. Such a step has Σ roomᵢ·|Mδ|ᵢ ≤ 2g + |eᵀδ|, where roomᵢ is dᵢ's distance from its nearer end. It also
has Σ σᵢ·|Mδ|ᵢ ≤ 2f(x), where σᵢ is the gentler of the row's slopes. Add s/f(x) times the second to the first,
for any s > 0. With R from the QR factors of diag(room + σ·s/f(x))·M, and η = ‖R⁻ᵀe‖₂ < 1,

    optimum ≥ f(x) − g − 2η·(g + s)/(1 − η).

A ball of radius ρ has a vector v of multipliers. It adds ρ‖v‖ + vᵀx to g, v to e, and, since no step inside
it is longer than 2ρ, the rows (s/ρ)·I to R and another s to the bracket.

A sum of floats is known only to its rounding. Where the columns are well conditioned, that much of e is
forgiven: a change in the last bits of M's entries would remove it. Elsewhere it is charged for.

A sparse M is too wide for R, so there η must be 0: whatever of e is not forgiven, after the repair, voids the
proof. A level with one row needs d = 0, which has no last bits to speak of, so no |dᵢ| counts as below σᵢ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.gram import EPSILON, triangular_inverse
from aidcore.backend.sparse.columns import column_sums, is_sparse

SUM_ROUNDING = 8 * EPSILON  # of the sizes of a sum's terms
_LIMITS = 16  # times the rounding of the other rows: what a sum with limits in it may be forgiven
_REPAIRS = 3  # the first leaves the rounding of its own solve, and may be cut short by the box


def proved_gap(
    terms: Terms,
    d: HostArray,
    slack: float,
    forgive: bool,
    repair: Callable[[Terms, HostArray, HostArray], HostArray],
) -> tuple[float, HostArray, HostArray]:
    """What `priced_gap` gives for d after its repair, and that d. `repair` may return any point."""
    d = terms.clipped(d)
    imbalance, rounding = terms.imbalance(d)
    for _ in range(_REPAIRS):
        if (np.abs(imbalance) <= rounding).all():
            break
        d = terms.clipped(repair(terms, d, imbalance))
        imbalance, rounding = terms.imbalance(d)
    forgiven = np.minimum(rounding, terms.forgivable(d, rounding)) if forgive else 0 * rounding
    imbalance -= np.minimum(np.maximum(imbalance, -forgiven), forgiven)
    return *terms.priced_gap(d, imbalance, rounding - forgiven, slack), d


@dataclass(frozen=True, eq=False)
class Terms:
    """The formula's M, r, low and high, on the free coefficients. The ball's rows, if any, come last."""

    matrix: HostArray
    residuals: HostArray
    low: HostArray
    high: HostArray
    ball: slice
    radius: float

    @property
    def gentler(self) -> HostArray:
        return gentler_slopes(self.low, self.high)

    @cached_property
    def are_limits(self) -> HostArray:
        """A mask of the rows with an infinite slope."""
        return np.asarray(np.isinf(self.high - self.low))

    def clipped(self, d: HostArray) -> HostArray:
        """d in its box. An end that is missed by rounding is met, since a far row would magnify the miss."""
        stretched = d * (1 + SUM_ROUNDING)
        return np.where(stretched <= self.low, self.low, np.where(stretched >= self.high, self.high, d))

    def imbalance(self, d: HostArray) -> tuple[HostArray, HostArray]:
        """e, and the rounding of its sums."""
        if is_sparse(self.matrix):
            sizes = np.maximum(np.abs(d), self.gentler) @ abs(self.matrix)
            return column_sums(self.matrix, d), SUM_ROUNDING * sizes
        return d @ self.matrix, SUM_ROUNDING * (np.abs(d) @ np.abs(self.matrix))

    def forgivable(self, d: HostArray, rounding: HostArray) -> HostArray:
        """Limits that nearly coincide have huge multipliers, whose rounding is not the data's."""
        if not np.count_nonzero(self.are_limits):
            return rounding
        return _LIMITS * self.imbalance(np.where(self.are_limits, 0.0, d))[1]

    def room(self, d: HostArray) -> HostArray:
        room = np.minimum(self.high - d, d - self.low)
        room[self.ball] = np.linalg.norm(d[self.ball])
        return np.where(np.isfinite(room), room, np.abs(d))

    def priced_gap(
        self, d: HostArray, imbalance: HostArray, rounding: HostArray, slack: float
    ) -> tuple[float, HostArray]:
        """g + 2η·(g + s)/(1 − η) for the worst e within `rounding` of `imbalance`, and each row's leeway."""
        r, v = self.residuals, d[self.ball]
        slopes = np.where(r > 0, self.high, self.low)
        slopes[self.are_limits] = 0.0  # x counts as feasible, and pays for any miss below
        parts = (slopes - d) * r
        gap = float(np.abs(parts[: self.ball.start]).sum())
        if len(v):
            gap += max(0.0, self.radius * float(np.linalg.norm(v)) + float(parts[self.ball].sum()))
        objective = float(slopes @ r)
        if not (imbalance.any() or rounding.any()) or gap >= objective:
            return min(gap, objective) if math.isfinite(gap) else math.inf, d[:0]
        if is_sparse(self.matrix):
            return objective, np.full(1, np.inf)

        for _ in range(2):  # where rows have no room, η falls as s grows, and η = ½ costs least
            weights = self.room(d) + self.gentler * (slack / objective)
            if len(v):
                weights[self.ball] = slack / self.radius
            eta = _dual_norm(self.matrix * weights[:, None], imbalance, rounding)
            charge = 2 * eta * (gap + slack * (1 + bool(len(v)))) / (1 - eta) if eta < 1 else math.inf
            if not 1 / 2 < eta < math.inf:
                break
            slack *= 2 * eta
        return min(gap + charge, objective), eta * weights


def gentler_slopes(low: HostArray, high: HostArray) -> HostArray:
    """σ, which is zero for a limit."""
    return np.where(np.isinf(high - low), 0.0, np.minimum(high, -low))


def _dual_norm(rows: HostArray, imbalance: HostArray, rounding: HostArray) -> float:
    """η."""
    if imbalance[~rows.any(axis=0)].any():
        return math.inf
    inverse = inverse_factor(rows)
    return float(np.linalg.norm(imbalance @ inverse) + rounding @ np.linalg.norm(inverse, axis=1))


def inverse_factor(rows: HostArray) -> HostArray:
    """R⁻¹. A direction that no row sees gets the length of rounding, so it can bear no real imbalance."""
    sizes = largest_entries(rows)
    padded = np.vstack([rows / sizes, EPSILON * np.eye(len(sizes))])
    return np.asarray(triangular_inverse(np.asarray(np.linalg.qr(padded, mode="r"))) / sizes[:, None])


def largest_entries(rows: HostArray) -> HostArray:
    sizes = np.abs(rows).max(axis=0, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)
