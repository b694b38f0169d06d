"""One Newton step: the d that minimises gᵀd + dᵀHd/2 + penalty(x + d), within the convex restrictions.

Where none of those binds it is −H⁻¹g, and otherwise the solution of a small conic program.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.gram import Factor, Gram
from aidcore.contracts.linear import Constraints, LinearModel

_RIDGES = (1e-13, 1e-9)  # on a unit diagonal: above a Cholesky factor's rounding, and if that fails, a sum's
_NO_LIMIT = 1e12  # steps away; Clarabel would only lose digits to such a limit


class Stepper:
    def __init__(self, model: LinearModel) -> None:
        self._model, self._free = model, model.free
        is_limited = model.bounds is not None or model.constraints is not None
        self.restricted = bool(
            model.l1_penalty or model.radius is not None or (is_limited and len(self._limits.lower))
        )
        self._latest: tuple[HostArray, HostArray, Factor] | None = None
        """The last Hessian, its part on the free coefficients, and that part's factor."""

    @cached_property
    def _limits(self) -> Constraints:
        return self._model.linear_limits()

    def step(
        self, x: HostArray, gradient: HostArray, hessian: HostArray, penalised: float = 1.0
    ) -> HostArray | None:
        """The step from x with `penalised` times the model's penalty; None if there is none."""
        free, penalty = self._free, penalised * self._model.l1_penalty
        is_whole = len(free) == len(x)
        if self._latest is None or self._latest[0] is not hessian:
            part = hessian if is_whole else hessian[np.ix_(free, free)]
            for ridge in _RIDGES:
                if (factor := Factor(part, ridge)).least_pivot:
                    break
            self._latest = hessian, part, factor
        _, part, factor = self._latest
        if not factor.least_pivot:
            return None
        gradient = gradient if is_whole else gradient[free]
        moves = -factor.solve(gradient)
        if not math.isfinite(fall := -float(gradient.dot(moves))):
            return None
        step = moves if is_whole else self._placed(moves, len(x))
        if not (penalty or (self.restricted and not self._allows(x + step))):
            return step
        gram, size = Gram(part), math.sqrt(abs(fall)) or 1.0
        units, curvature = size / gram.lengths, gram._scaled + _RIDGES[0] * np.eye(len(free))
        found = self._restricted(x, gradient * units / size**2, curvature, units, penalty / size**2)
        return None if found is None else self._placed(found, len(x))

    def _placed(self, moves: HostArray, width: int) -> HostArray:
        step = np.zeros(width)
        step[self._free] = moves
        return step

    def _allows(self, x: HostArray) -> bool:
        limits, radius = self._limits, self._model.radius
        values = limits.matrix @ x
        inside = radius is None or np.linalg.norm(x[self._model.slopes]) <= radius
        return bool(inside and (limits.lower <= values).all() and (values <= limits.upper).all())

    def _restricted(
        self, x: HostArray, gradient: HostArray, hessian: HostArray, units: HostArray, penalty: float
    ) -> HostArray | None:
        """By Clarabel, for y = d/units and, under a lasso, an upper limit on each |coefficient|."""
        import clarabel
        from scipy.sparse import csc_array

        model, limits, free = self._model, self._limits, self._free
        at, slopes = x[free], np.flatnonzero(free >= model.intercept)
        extra = len(slopes) if penalty else 0
        rows, values = limits.matrix[:, free] * units, limits.matrix @ x
        lengths = np.linalg.norm(rows, axis=1) + np.finfo(np.float64).tiny
        left = np.vstack([rows, -rows]) / np.tile(lengths, 2)[:, None]
        right = np.concatenate([limits.upper - values, values - limits.lower]) / np.tile(lengths, 2)
        left, right = np.pad(left[right < _NO_LIMIT], ((0, 0), (0, extra))), right[right < _NO_LIMIT]
        pick = np.eye(len(free))[slopes]
        if extra:
            left = np.vstack([left, np.block([[pick, -np.eye(extra)], [-pick, -np.eye(extra)]])])
            right = np.concatenate([right, -(at / units)[slopes], (at / units)[slopes]])
        cones = [clarabel.NonnegativeConeT(len(right))]
        if model.radius is not None:
            unit = float(np.exp(np.log(units).mean()))
            left = np.vstack([left, np.pad(-pick * units / unit, ((1, 0), (0, extra)))])
            right = np.concatenate([right, [model.radius / unit], at[slopes] / unit])
            cones.append(clarabel.SecondOrderConeT(len(slopes) + 1))
        costs = np.concatenate([gradient, (penalty * units[slopes])[:extra]])
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        quadratic = csc_array(np.triu(np.pad(hessian, (0, extra))))
        found = clarabel.DefaultSolver(quadratic, costs, csc_array(left), right, cones, settings).solve()
        return np.array(found.x[: len(free)]) * units if "Solved" in str(found.status) else None
