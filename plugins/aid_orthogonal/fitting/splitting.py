"""ADMM for min ‖E‖₁ with E = B − AC and C = Z, where Z is kept in a set by projecting.

On the convex hull it solves the relaxation, and its multipliers give a valid bound whenever it stops.
On the set itself it is a heuristic that steps over shallow local minima.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from aid_orthogonal.budget import Budget
from aid_orthogonal.fitting.instance import Instance
from aidcore.plugin import HostArray

_COUPLING = 0.2  # the weight of C = Z beside that of a typical column of A
_CHECK = 10  # steps between two looks at the objective
_RELAXED_STEPS = 3000
_DESCENT_STEPS = 120
_STIFFENING = 1.05


def step_work(instance: Instance) -> float:
    count, width = instance.features.shape
    return float(2e5 + count * width * (15 + width / 2) + 400 * width**2 + 2 * width**3)


def relax(instance: Instance, start: HostArray, gap: float, budget: Budget) -> tuple[HostArray, float]:
    """Coefficients in the hull, and a lower bound over the hull."""
    splitting = _Splitting(instance, start, instance.model.nearest_in_hull)
    best, value, bound = start, float(np.abs(instance.residuals(start)).sum()), 0.0
    for _ in range(_RELAXED_STEPS // _CHECK):
        if value - bound <= gap or not splitting.advance(budget, 1.0):
            break
        reached = float(np.abs(instance.residuals(splitting.feasible)).sum())
        if reached < value:
            best, value = splitting.feasible, reached
        bound = max(bound, instance.bound(splitting.multipliers))
    return best, bound


def descend(instance: Instance, start: HostArray, budget: Budget) -> HostArray:
    """A point no worse than `start`."""
    model = instance.model
    splitting = _Splitting(
        instance, model.coefficients(start), lambda c: model.coefficients(model.nearest(c))
    )
    best, value = start, instance.value(start)
    for _ in range(_DESCENT_STEPS // _CHECK):
        if value <= instance.rounding or not splitting.advance(budget, _STIFFENING):
            break
        point = model.nearest(splitting.feasible)
        if (reached := instance.value(point)) < value:
            best, value = point, reached
    return best


class _Splitting:
    def __init__(
        self, instance: Instance, start: HostArray, project: Callable[[HostArray], HostArray]
    ) -> None:
        self.instance, self.project, self.feasible = instance, project, start
        # Each row is penalised in proportion to its length, so that sums and single rows mix.
        self.scaled = instance.features / instance.sizes[:, None]
        gram = self.scaled.T @ instance.features
        self.coupling = _COUPLING * float(instance.sizes.sum()) / len(gram)
        self.inverse = np.linalg.inv(gram + self.coupling * np.eye(len(gram)))
        self.errors = instance.residuals(start)
        misfit = np.abs(self.errors).mean(axis=1).sum() / instance.sizes.sum()
        self.stiffness = 1 / max(float(misfit), 1e-12)
        self.multipliers, self.drift = np.zeros_like(self.errors), np.zeros_like(start)

    def advance(self, budget: Budget, stiffening: float) -> bool:
        """Take `_CHECK` steps, and say whether the budget allowed them."""
        instance = self.instance
        for _ in range(_CHECK):
            if not budget.take(step_work(instance)):
                return False
            widths = instance.sizes[:, None] / self.stiffness
            slack = self.multipliers * widths
            pull = self.scaled.T @ (instance.targets - self.errors + slack)
            free = self.inverse @ (pull + self.coupling * (self.feasible - self.drift))
            shifted = instance.residuals(free) + slack
            self.multipliers = np.clip(shifted / widths, -1.0, 1.0)
            self.errors = shifted - self.multipliers * widths
            self.feasible = self.project(free + self.drift)
            self.drift = (self.drift + free - self.feasible) / stiffening
            self.stiffness *= stiffening
        return True
