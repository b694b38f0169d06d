"""One Newton step: the minimum of a quadratic, with the model's penalty and its convex restrictions."""

from __future__ import annotations

import numpy as np

from aidcore.plugin import HostArray, LinearModel


class Stepper:
    def __init__(self, model: LinearModel) -> None:
        self._model, self._free = model, model.free
        self._limits = model.linear_limits()
        self.restricted = bool(model.l1_penalty or len(self._limits.lower) or model.radius is not None)

    def step(self, x: HostArray, pull: HostArray, curvature: HostArray) -> HostArray | None:
        """The d that minimises dᵀ·curvature·d/2 − pull·d + penalty(x + d); None if there is none."""
        from scipy.linalg import lapack

        free = self._free
        if len(free) < len(x):
            pull, curvature = pull[free], curvature[np.ix_(free, free)]
        scales = np.sqrt(curvature.diagonal())
        scales[scales == 0] = 1.0
        curvature = curvature / scales / scales[:, None]
        curvature.flat[:: len(free) + 1] += 1e-13
        factor, solution, failed = lapack.dposv(curvature, pull / scales)
        if failed:
            curvature.flat[:: len(free) + 1] += 1e-9
            factor, solution, failed = lapack.dposv(curvature, pull / scales)
        step = np.zeros_like(x)
        step[free] = solution / scales
        if failed or not np.isfinite(step).all():
            return None
        if self._model.l1_penalty or (self.restricted and not self._allows(x + step)):
            restricted = self._restricted(
                x, pull / scales, curvature, scales, float(np.linalg.norm(np.triu(factor) @ solution))
            )
            if restricted is None:
                return None
            step[free] = restricted
        return step

    def _allows(self, x: HostArray) -> bool:
        limits, radius = self._limits, self._model.radius
        values = limits.matrix @ x
        inside = radius is None or np.linalg.norm(x[self._model.slopes]) <= radius
        return bool(inside and (limits.lower <= values).all() and (values <= limits.upper).all())

    def _restricted(
        self, x: HostArray, pull: HostArray, curvature: HostArray, scales: HostArray, size: float
    ) -> HostArray | None:
        """By Clarabel, for y = d·scales/size and, under a lasso, an upper limit on each |coefficient|."""
        import clarabel
        from scipy.sparse import csc_array

        model, limits, free = self._model, self._limits, self._free
        size = size or 1.0
        units, at, slopes = size / scales, x[free], np.flatnonzero(free >= model.intercept)
        extra = len(slopes) if model.l1_penalty else 0
        rows, values = limits.matrix[:, free] * units, limits.matrix @ x
        lengths = np.linalg.norm(rows, axis=1) + 1e-300
        left = np.vstack([rows, -rows]) / np.tile(lengths, 2)[:, None]
        right = np.concatenate([limits.upper - values, values - limits.lower]) / np.tile(lengths, 2)
        left, right = np.pad(left[right < 1e12], ((0, 0), (0, extra))), right[right < 1e12]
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
        costs = np.concatenate([-pull / size, (model.l1_penalty * units[slopes] / size**2)[:extra]])
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        quadratic = csc_array(np.triu(np.pad(curvature, (0, extra))))
        found = clarabel.DefaultSolver(quadratic, costs, csc_array(left), right, cones, settings).solve()
        return np.array(found.x[: len(free)]) * units if "Solved" in str(found.status) else None
