"""Solving a model that has no size limit: attempts in better and better units, until one is proved."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from aid_solvers.attempts import attempt
from aid_solvers.ranges import ranges
from aid_solvers.step import Step, movable
from aid_solvers.task import Bound, Infeasible, Score, Task, Unsolved
from aidcore.plugin import Aggregate, Constraints, HostArray, Loss

_ATTEMPTS = 10


def minimise(task: Task, start: HostArray, *, hasty: bool = False) -> Score:
    """The optimum and its bound. With `hasty`, an early aggregate's integers are only rounded."""
    model = task.model
    if task.outputs > 1 and not model.callback:
        parts = [minimise(task.for_target(j), start[:, [j]]) for j in range(task.outputs)]
        score = Score(task, np.hstack([part.point for part in parts]))
        score.prove(Bound(score.point, sum(part.bound.gap for part in parts)))
        return score
    score = Score(task, _feasible(task, start))
    if model.callback or model.integer is None or not model.integer[movable(model)].any():
        _refine(score, task)
        return score
    _round_relaxation(score)
    if not score.settled and not (hasty and task.is_early(score.point)):
        _refine(score, _narrowed(task, score.point))
        _refit(score, score.point)
    return score


def _refine(score: Score, task: Task) -> None:
    """Improve the score by steps from its best point. `task` may exclude points that are worse."""
    if not (len(movable(task.model)) or task.model.callback):
        score.prove(Bound(score.point, 0.0))
    least, mix = 0.0, True
    for _ in range(_ATTEMPTS):
        if score.settled or not task.timer.remaining:
            return
        gap, typical = score.bound.gap, task.terms.typical(score.point)
        steps = [Step.around(task, score.point, j, least=least, mix=mix) for j in range(task.outputs)]
        if not (steps[0].basis.size or task.model.callback):
            return score.prove(Bound(score.point, 0.0))
        found = attempt(steps)
        for point in found.points:
            score.offer(point)
        for bound in found.bounds:
            score.prove(bound)
        beyond = min(step.beyond for step in steps)
        if found.final:
            return
        if score.bound.gap < gap / 2 or task.terms.typical(score.point) < typical / 2:
            least = 0.0
        elif np.isfinite(beyond):
            least = beyond
        elif mix:
            least, mix = 0.0, False
        else:
            return


def _round_relaxation(score: Score) -> None:
    """A first bound and a first point for a model with integers."""
    with suppress(Infeasible, Unsolved):
        relaxed = minimise(score.task.restricted(integer=None), score.point)
        score.prove(relaxed.bound)
        _refit(score, score.task.model.snap(relaxed.point))


def _refit(score: Score, point: HostArray) -> None:
    """Offer the best point that has these integers."""
    model = score.task.model
    assert model.integer is not None
    lower, upper = model.bounds or (-np.inf, np.inf)
    bounds = np.where(model.integer, point[:, 0], lower), np.where(model.integer, point[:, 0], upper)
    with suppress(Infeasible, Unsolved):
        score.offer(minimise(score.task.restricted(bounds=bounds), point).point)


def _narrowed(task: Task, known: HostArray) -> Task:
    """Bound the integers by their ranges. That fixes those whose steps are too coarse for a solver."""
    model = task.model
    assert model.integer is not None
    lower, upper = model.bounds or (-np.inf, np.inf)
    least, most = (ends[:, 0] for ends in ranges(task, known))
    lower = np.where(model.integer, np.minimum(np.ceil(least), known[:, 0]), lower)
    upper = np.where(model.integer, np.maximum(np.floor(most), known[:, 0]), upper)
    return task.restricted(bounds=(lower, upper))


def _feasible(task: Task, start: HostArray) -> HostArray:
    """A feasible point near `start`.

    The data plays no part in this, so that its units cannot make a model look infeasible.
    """
    model = replace(task.model, loss=Loss(), l1_penalty=0.0)
    point, width = model.snap(start), len(model.names)
    if model.contains(point):
        return point
    if _fixed_part_fails(task, point):
        raise Infeasible
    point = model.snap(np.zeros_like(start))
    for _ in range(_ATTEMPTS):
        if model.contains(point):
            return point
        if not task.timer.remaining:
            break
        nearest = Task(
            Aggregate(np.eye(width), point, np.ones(width)), model, task.backend, task.timer, 1e-10
        )
        unit = _violation(model.linear_limits(), point) or 1.0
        found = attempt(
            [Step.around(nearest, point, j, least=unit) for j in range(task.outputs)], gap=1e-3 * unit
        )
        if found.infeasible:
            raise Infeasible
        if not found.points:
            break
        point = next((p for p in reversed(found.points) if model.contains(p) is not False), found.points[0])
        if model.contains(point) is None:
            return point
    raise Unsolved


def _fixed_part_fails(task: Task, point: HostArray) -> bool:
    """Whether a restriction fails that no movable coefficient has a part in."""
    model, columns = task.model, movable(task.model)
    rows = model.linear_limits()
    fixed = ~rows.matrix[:, columns].any(axis=1)
    if (rows.lower > rows.upper).any():
        return True
    if not Constraints(rows.matrix[fixed], rows.lower[fixed], rows.upper[fixed]).hold(point):
        return True
    if model.bounds is not None and model.support is not None:
        if ((model.bounds[0] > 0) | (model.bounds[1] < 0))[~model.support].any():
            return True
    least = np.zeros(len(point)) if model.bounds is None else np.clip(0.0, *model.bounds)
    return model.radius is not None and bool(np.linalg.norm(least[model.slopes]) > model.radius)


def _violation(rows: Constraints, point: HostArray) -> float:
    """About how far the coefficients must move to meet the row that they miss most."""
    values, lengths = (rows.matrix @ point).T, np.abs(rows.matrix).max(axis=1, initial=0.0)
    misses = np.maximum(rows.lower - values, values - rows.upper) / np.where(lengths > 0, lengths, np.inf)
    return float(misses.max(initial=0.0))
