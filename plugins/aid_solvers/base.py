"""What the three solvers share: their options, and the way from a request to a solution."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from aid_solvers.backend import Backend
from aid_solvers.refine import minimise
from aid_solvers.subset import SubsetSearch
from aid_solvers.task import Infeasible, Task, Unsolved
from aidcore.plugin import Aggregate, Clock, HostArray, LinearModel, Model, Request, Solution, Solver

_BLURRED = 1e-9  # of the objective; a start with more rounding than this would spoil the proof

CONTINUOUS = frozenset({"linear", "l1_penalty", "bounds", "constraints", "several targets"})


class OutsideSolver(Solver):
    tolerance: float | None = Field(None, gt=0, lt=1)
    """The relative gap to which each aggregate is solved. By default, a share of the run's tolerance."""

    def solve(self, aggregate: Aggregate, model: Model, request: Request) -> Solution:
        assert isinstance(model, LinearModel)
        clock = Clock(request.seconds)
        scale = request.gap / request.tolerance if request.gap and request.tolerance else None
        tolerance = self.tolerance or request.tolerance
        task = Task(aggregate, _tidied(model), self._backend(), clock, tolerance, scale, request.best)
        try:
            solution = self._solve(task, _start(task, request.start), request.seed)
        except Infeasible:
            solution = Solution(None, bound=np.inf)
        except Unsolved:
            solution = Solution(None)
        if model.radius == 0 and solution.duals:
            solution = replace(solution, duals=solution.duals.held_by_ball(aggregate, model))
        return replace(solution, interrupted=clock.interrupted)

    @abstractmethod
    def _backend(self) -> Backend: ...

    def _solve(self, task: Task, start: HostArray, seed: int) -> Solution:
        model, bound = task.model, minimise(task, start, hasty=True).bound
        convex = model.callback is None and (model.integer is None or not model.integer.any())
        return Solution(bound.at, gap=max(bound.gap, 0.0), duals=bound.duals if convex else None)


class MixedIntegerSolver(OutsideSolver):
    big_m: Literal["proved", "sampled"] | Annotated[float, Field(gt=0)] = "proved"
    """The limit on a subset's coefficients. "sampled", as in the paper, or a number proves nothing."""

    def _solve(self, task: Task, start: HostArray, seed: int) -> Solution:
        if task.model.size is None:
            return super()._solve(task, start, seed)
        search = SubsetSearch(task, start)
        if self.big_m == "proved":
            gap = search.prove()
            return Solution(search.point, gap=max(gap, 0.0))
        with suppress(Unsolved):
            search.assume(self.big_m, seed)
        if search.point is None:  # that M may have cut off every subset that meets the restrictions
            search.prove()
        return Solution(search.point)


def _start(task: Task, start: HostArray | None) -> HostArray:
    """Zero, in place of a start with huge coefficients: steps would keep those that cancel."""
    terms, zero = task.terms, np.zeros((len(task.model.names), task.outputs))
    return zero if start is None or terms.rounding(start) > _BLURRED * task.scale_at(start) else start


def _tidied(model: LinearModel) -> LinearModel:
    """The same model without a ball of no size, and with whole bounds on its integers."""
    if model.radius == 0:
        support = np.isin(np.arange(len(model.names)), model.free)
        support[model.slopes] = False
        model = replace(model, radius=None, support=support)
    if model.integer is None or model.bounds is None:
        return model
    lower, upper = model.bounds
    inwards = np.where(model.integer, np.ceil(lower), lower), np.where(model.integer, np.floor(upper), upper)
    return replace(model, bounds=inwards)
