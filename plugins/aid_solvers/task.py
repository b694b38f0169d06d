"""One aggregate to solve, the time and accuracy allowed for it, and the best answer so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aid_solvers.backend import Backend
from aidcore.plugin import EPSILON, Aggregate, Clock, Duals, HostArray, LinearModel

FAR = 1e6
"""A residual of this many typical ones is far: it is taken to keep its sign."""
SUM_ROUNDING = 4 * EPSILON
"""The usual rounding of a sum of products, as a share of its terms' sizes."""

_TIED = 16 * SUM_ROUNDING  # of its terms: a residual below this is rounding, with a wide margin
_LIGHTEST = 1e-7  # of the heaviest cluster; outside solvers take smaller costs for zero
_EARLY_CLUSTERS = 1.5  # a coefficient; up to this many, almost any subset fits the aggregate
_EARLY_GAIN, _EARLY_TOLERANCES = 1e-3, 10  # of the objective, and in tolerances: a gain too clear to be noise
_MEASURED = 1e-12  # of an objective: the rounding of its sum over all rows


@dataclass(frozen=True, eq=False)
class Terms:
    """The objective as Σ above·r⁺ + below·r⁻, with r = targets − features @ point.

    A cluster is a row of means, so that huge sums become costs. A penalised coefficient is a row too.
    """

    features: HostArray
    targets: HostArray
    above: HostArray
    below: HostArray

    @classmethod
    def of(cls, aggregate: Aggregate, model: LinearModel) -> Terms:
        weights, width = aggregate.weights, len(model.names)
        targets = np.zeros((len(weights), 1)) if aggregate.targets is None else aggregate.targets
        light = max(float(np.median(weights)), _LIGHTEST * weights.max())
        costs = np.maximum(weights, light)
        penalised = np.eye(width)[model.slopes] if model.l1_penalty else np.empty((0, width))
        return cls(
            np.vstack([aggregate.features / costs[:, None], penalised * (model.l1_penalty / light)]),
            np.vstack([targets / costs[:, None], np.zeros((len(penalised), targets.shape[1]))]),
            np.append(model.loss.above * costs, np.full(len(penalised), light)),
            np.append(model.loss.below * costs, np.full(len(penalised), light)),
        )

    def residuals(self, point: HostArray) -> HostArray:
        return np.asarray(self.targets - self.features @ point)

    def losses(self, residuals: HostArray) -> HostArray:
        return np.asarray(np.maximum(self.above[:, None] * residuals, -self.below[:, None] * residuals))

    def objective(self, point: HostArray) -> float:
        return float(self.losses(self.residuals(point)).sum())

    def rise(self, start: HostArray, end: HostArray) -> float:
        """The objective at `end` less that at `start`. A far target puts no rounding into it."""
        before, after = self.residuals(start), self.residuals(end)
        slopes = np.where(before > 0, self.above[:, None], -self.below[:, None])
        straight = slopes * (self.features @ (start - end))
        kinked = self.losses(after) - self.losses(before)
        return float(np.where((before > 0) == (after > 0), straight, kinked).sum())

    def rounding(self, point: HostArray) -> float:
        """About how much rounding the predictions put into the objective."""
        return EPSILON * float(
            (np.maximum(self.above, self.below) @ np.abs(self.features) @ abs(point)).sum()
        )

    def typical(self, point: HostArray) -> float:
        """The median size of the residuals that are more than rounding, or 0 if none is."""
        sizes = np.abs(self.residuals(point))
        # Near the point zero, a row whose target is zero has no terms by which to judge rounding.
        targets = np.abs(self.targets[self.targets != 0])
        terms = np.maximum(np.abs(self.features) @ np.abs(point), targets.min() if len(targets) else 0.0)
        sizes = np.sort(sizes[sizes > _TIED * terms])
        return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 0.0

    def scale(self, point: HostArray) -> float:
        """The objective without its far rows: what a relative tolerance refers to."""
        residuals = self.residuals(point)
        return float(self.losses(residuals)[np.abs(residuals) <= FAR * self.typical(point)].sum())


@dataclass(frozen=True, eq=False)
class Task:
    aggregate: Aggregate
    model: LinearModel
    backend: Backend
    clock: Clock
    tolerance: float
    scale: float | None = None
    """The objective's size on all rows, once that is known."""
    reached: float | None = None
    """An objective reached on all rows."""

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.aggregate, self.model)

    @property
    def outputs(self) -> int:
        return int(self.terms.targets.shape[1])

    def scale_at(self, point: HostArray) -> float:
        return self.terms.scale(point) if self.scale is None else self.scale

    def allowance(self, point: HostArray) -> float:
        """The gap that is small enough at `point`."""
        return self.tolerance * self.scale_at(point) + self.terms.rounding(point)

    def restricted(self, **changes: Any) -> Task:
        """The same with other fields in its model."""
        return replace(self, model=replace(self.model, **changes))

    def auxiliary(self, **changes: Any) -> Task:
        """A relaxation or a refit that a search needs on its way."""
        task = self.restricted(**changes)
        model = task.model
        if model.callback or (model.integer is not None and model.integer[movable(model)].any()):
            return task
        return replace(task, backend=self.backend.assistant(model))

    def duals(self, slopes: HostArray, limits: HostArray, ball: HostArray) -> Duals:
        """One target's dual point in the model's terms, from a slope of the loss for each of `terms`."""
        model, terms, count = self.model, self.terms, len(self.aggregate.weights)
        penalty, rows = np.zeros(len(model.names)), model.linear_limits()
        penalty += slopes[count:] @ terms.features[count:]
        # A bound that fixes a coefficient balances it, at no cost.
        imbalance, limits = slopes @ terms.features + limits @ rows.matrix + ball, limits.copy()
        if model.bounds is not None:
            bounded = np.flatnonzero(np.isfinite(model.bounds).any(axis=0))
            limits[: len(bounded)] -= (imbalance * (model.bounds[0] == model.bounds[1]))[bounded]
        costs = (terms.above + terms.below)[:count] / (model.loss.above + model.loss.below)
        return Duals(
            (slopes[:count] / costs)[:, None],
            limits[:, None] if len(limits) else None,
            penalty[:, None] if model.l1_penalty else None,
            None if model.radius is None else ball[:, None],
        )

    def for_target(self, target: int) -> Task:
        if self.aggregate.targets is None or self.outputs == 1:
            return self
        aggregate = replace(self.aggregate, targets=self.aggregate.targets[:, [target]])
        scale = None if self.scale is None else self.scale / self.outputs
        return replace(self, aggregate=aggregate, scale=scale)

    def is_early(self, point: HostArray) -> bool:
        """Whether to answer with `point` and a weak bound, and spare a search.

        With hardly more clusters than coefficients, a search is at its hardest and proves little. The
        loop is sure to go on if `point` beats its best: either the point is better, or a cluster splits.
        """
        if len(self.aggregate.weights) > _EARLY_CLUSTERS * len(self.model.free):
            return False
        if self.reached is None:
            return True
        margin = max(_EARLY_GAIN, _EARLY_TOLERANCES * self.tolerance) * self.scale_at(point)
        return self.terms.objective(point) < (1 - _MEASURED) * self.reached - margin


@dataclass(frozen=True, eq=False)
class Bound:
    """A lower bound, as its distance below the objective at some point: that keeps its digits."""

    at: HostArray
    gap: float
    duals: Duals | None = None
    """The dual point that proves it, if one does."""

    def below(self, terms: Terms, point: HostArray) -> float:
        """Its distance below the objective at `point`."""
        return self.gap + terms.rise(self.at, point) + 2 * terms.rounding(point - self.at)


class Score:
    """The best feasible point of a task, and the tightest bound."""

    def __init__(self, task: Task, point: HostArray) -> None:
        self.task, self.point = task, point
        self._bounds: list[Bound] = []

    def offer(self, point: HostArray) -> None:
        """Keep `point` if it is feasible and the best. It must be known to satisfy a callback."""
        if self.task.model.contains(point) is not False and self.task.terms.rise(self.point, point) <= 0:
            self.point = point

    def prove(self, bound: Bound) -> None:
        self._bounds.append(bound)

    @property
    def bound(self) -> Bound:
        terms = self.task.terms
        nothing = Duals(np.zeros((len(self.task.aggregate.weights), self.task.outputs)))  # no loss is below 0
        bounds = [Bound(self.point, terms.objective(self.point), nothing)]
        bounds += [Bound(self.point, bound.below(terms, self.point), bound.duals) for bound in self._bounds]
        return min(bounds, key=lambda bound: bound.gap if math.isfinite(bound.gap) else math.inf)

    @property
    def settled(self) -> bool:
        return self.bound.gap <= self.task.allowance(self.point)


def movable(model: LinearModel) -> HostArray:
    """The positions of the coefficients that neither the support nor their bounds fix."""
    free = model.free
    return free if model.bounds is None else free[model.bounds[0][free] < model.bounds[1][free]]


class Infeasible(Exception):
    """No point meets a model's restrictions."""


class Unsolved(Exception):
    """No feasible point was found, though there may be one."""
