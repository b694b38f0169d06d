"""Solving a model that has no size limit: attempts in better and better units, until one is proved."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from aid_solvers.attempts import attempt
from aid_solvers.feasibility import feasible_point, nearest, with_integers_at
from aid_solvers.ranges import ranges
from aid_solvers.step import FRAMES, Step
from aid_solvers.task import Bound, Infeasible, Score, Task, Unsolved, movable
from aidcore.plugin import Duals, HostArray

_ATTEMPTS = 14  # one or two are usual; this allows four or five in each frame


def minimise(task: Task, start: HostArray, *, hasty: bool = False) -> Score:
    """The optimum and its bound. With `hasty`, an early aggregate's integers are only rounded."""
    model = task.model
    if task.outputs > 1 and not model.callback:
        parts = [minimise(task.for_target(j), start[:, [j]]) for j in range(task.outputs)]
        score = Score(task, np.hstack([part.point for part in parts]))
        bounds = [part.bound for part in parts]
        duals = [bound.duals for bound in bounds if bound.duals]
        joined = Duals.side_by_side(duals) if len(duals) == len(bounds) else None
        score.prove(Bound(score.point, sum(bound.gap for bound in bounds), joined))
        return score
    score = Score(task, feasible_point(task, start))
    with task.clock.interruptible():
        if model.callback or model.integer is None or not model.integer[movable(model)].any():
            _refine(score, task)
            return score
        _round_relaxation(score)
        if not score.settled and not (hasty and task.is_early(score.point)):
            _refine(score, _narrowed(task, score.point))
            _refit(score, score.point)
    return score


def _refine(score: Score, task: Task) -> None:
    """Improve the score by steps from its best point. `task` may exclude points that are worse.

    An attempt that gains nothing is repeated with its far rows and limits in view, then in another frame.
    """
    terms, frames = task.terms, iter(FRAMES)
    anchor, least, frame = score.point, 0.0, next(frames)
    for _ in range(_ATTEMPTS):
        if score.settled or not task.clock.remaining:
            return
        steps = [Step.around(task, anchor, j, least=least, frame=frame) for j in range(task.outputs)]
        if not (steps[0].basis.size or task.model.callback):
            slopes = np.where(terms.residuals(score.point)[:, 0] > 0, terms.above, -terms.below)
            limits = np.zeros(len(task.model.linear_limits().lower))
            score.prove(Bound(score.point, 0.0, task.duals(slopes, limits, np.zeros(len(anchor)))))
            return
        gap, found = score.bound.gap, attempt(steps)
        for point in found.points:
            score.offer(point)
        for bound in found.bounds:
            score.prove(bound)
        if found.final:
            return
        # After a long step, rounding can leave a much better point just infeasible. Step again from there.
        better = [point for point in found.points if terms.rise(score.point, point) < 0]
        before, anchor = anchor, (better or [score.point])[-1]
        if score.bound.gap < gap / 2 or terms.typical(anchor) < terms.typical(before) / 2:
            least = 0.0
        elif (least := min(step.beyond for step in steps)) == np.inf:
            if frame == FRAMES[-1]:
                return
            least, frame = 0.0, next(frames)


def _round_relaxation(score: Score) -> None:
    """A first bound and a first point for a model with integers."""
    with suppress(Infeasible, Unsolved):
        relaxed = minimise(score.task.auxiliary(integer=None), score.point)
        score.prove(relaxed.bound)
        rounded = score.task.model.snap(relaxed.point)
        if not _refit(score, rounded):  # rounding seldom meets an equation
            _refit(score, nearest(score.task, rounded, np.ones(len(rounded))))


def _refit(score: Score, point: HostArray) -> bool:
    """Offer the best point that has these integers. False if none is found."""
    bounds = with_integers_at(score.task.model, point).bounds
    with suppress(Infeasible, Unsolved):
        score.offer(minimise(score.task.auxiliary(bounds=bounds), point).point)
        return True
    return False


def _narrowed(task: Task, known: HostArray) -> Task:
    """Bound the integers by their ranges. That fixes those whose steps are too coarse for a solver."""
    model = task.model
    assert model.integer is not None
    lower, upper = model.bounds or (-np.inf, np.inf)
    least, most = (ends[:, 0] for ends in ranges(task, known))
    lower = np.where(model.integer, np.minimum(np.ceil(least), known[:, 0]), lower)
    upper = np.where(model.integer, np.maximum(np.floor(most), known[:, 0]), upper)
    return task.restricted(bounds=(lower, upper))
