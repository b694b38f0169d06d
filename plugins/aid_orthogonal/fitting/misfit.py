"""The global minimum on an aggregate, as far as it can be proved."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from aid_orthogonal.budget import Budget
from aid_orthogonal.caps import Landscape, Planes, search_caps
from aid_orthogonal.fitting.instance import Instance
from aid_orthogonal.fitting.newton import polish
from aid_orthogonal.linalg import signs
from aid_orthogonal.models import Alignment
from aidcore.plugin import HostArray, Solution

_RESIDUALS = 2**15  # held at one time


def minimise(
    instance: Instance, start: HostArray, gap: float, budget: Budget, report: Callable[[float], None]
) -> Solution:
    """Polish `start`, and branch if there are charts. `report` is told each bound on the way."""
    misfit = Misfit(instance, start, budget)
    gap = max(gap, instance.rounding)
    bound = misfit.settle(start, 0.02)
    if misfit.best - bound > gap and (charts := instance.model.charts()):
        bound = max(
            bound, search_caps(charts, misfit, gap, budget, lambda low: report(instance.absolute(low)))
        )
    return Solution(misfit.point, gap=max(0.0, misfit.best - bound))


class Misfit(Landscape):
    """‖B − AC‖₁ as a function of C's slopes, with the best intercept for each. It is convex."""

    def __init__(self, instance: Instance, start: HostArray, budget: Budget) -> None:
        self.instance, self.budget, model = instance, budget, instance.model
        self.point, self.best, self.planes = start, instance.value(start), []
        self.reach = model.reach if isinstance(model, Alignment) else None
        self.work = instance.targets.size * (6.0 if self.reach is None else 50.0)
        self._columns = np.ascontiguousarray(instance.features[:, model.slopes].T)
        self._targets = np.ascontiguousarray(instance.targets.T)

    def survey(self, matrices: HostArray, angles: HostArray) -> tuple[HostArray, Planes]:
        values, slopes = np.empty(len(matrices)), np.empty_like(matrices)
        step = max(1, _RESIDUALS // self._targets.size)
        for begin in range(0, len(matrices), step):
            some = slice(begin, begin + step)
            residuals = self._targets - matrices[some].mT @ self._columns
            multipliers = signs(residuals) if self.reach is None else self._balanced(residuals)[1]
            values[some] = np.einsum("cjn,cjn->c", multipliers, residuals)
            slopes[some] = -(multipliers @ self._columns.T).mT
        return values, Planes(matrices, values, slopes)

    def polish(self, matrix: HostArray, angle: float) -> None:
        if self.reach is not None:
            matrix = np.vstack([self._balanced(self._targets - matrix.T @ self._columns)[0], matrix])
        self.settle(self.instance.model.nearest(matrix), min(angle, 0.02))

    def settle(self, start: HostArray, angle: float) -> float:
        """Go to a local minimum and keep its plane. Return the bound that the plane gives everywhere."""
        instance, model = self.instance, self.instance.model
        point, multipliers = polish(instance, start, self.budget, angle)
        if (value := instance.value(point)) < self.best:
            self.point, self.best = point, value
        anchor, pull = model.coefficients(point), instance.features.T @ multipliers
        height = (multipliers * instance.residuals(anchor)).sum()
        if self.reach is not None:
            height -= np.abs(pull[0]) @ self.reach - pull[0] @ anchor[0]
        self.planes.append(Planes(anchor[None, model.slopes], np.array([height]), -pull[None, model.slopes]))
        return instance.bound(multipliers)

    def _balanced(self, residuals: HostArray) -> tuple[HostArray, HostArray]:
        """The weighted medians along the last axis, and signs about them whose weighted sums are zero."""
        weights = self.instance.weights
        levels = residuals / weights
        order = np.argsort(levels, axis=-1)
        ordered = weights[order]
        excess = 2 * np.cumsum(ordered, axis=-1) - weights.sum()
        multipliers = np.empty_like(residuals)
        np.put_along_axis(multipliers, order, np.clip(excess / ordered - 1, -1.0, 1.0), axis=-1)
        middle = np.take_along_axis(order, (excess >= 0).argmax(axis=-1)[..., None], axis=-1)
        return np.take_along_axis(levels, middle, axis=-1)[..., 0], multipliers
