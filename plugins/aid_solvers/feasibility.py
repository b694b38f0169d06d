"""Finding a feasible point, or that there is none. The data plays no part, so its units cannot mislead."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from aid_solvers.attempts import Attempt, attempt
from aid_solvers.directions import natural_sizes
from aid_solvers.step import Step
from aid_solvers.task import Infeasible, Task, Unsolved, movable
from aidcore.plugin import Aggregate, Constraints, HostArray, LinearModel, Loss

_ATTEMPTS = 4  # each gains six digits or more
_ROUNDING = 1e-14  # of a constraint's terms: a tenth of what `LinearModel.contains` allows
_TOLERANCE = 1e-10  # the tightest that HiGHS takes
_GAP, _GAP_WITH_INTEGERS = 1e-6, 1e3  # units; any feasible point will do, so a search may stop at its first
_CLOSEST = 1e-5  # of the point's size; from closer, a whole step is too long for a solver to judge
_VISIBLE = 1e-3  # of a whole step: a thousand times the loosest tolerance on a whole number


def feasible_point(task: Task, start: HostArray) -> HostArray:
    """A feasible point near `start`, or near zero if `start` is known to be infeasible."""
    model = task.model
    point, zero = model.snap(start), model.snap(np.zeros_like(start))
    if model.contains(point) is False:
        point = zero
    if model.contains(point):
        return point
    if _plainly_infeasible(model, point):
        raise Infeasible
    natural = natural_sizes(model)
    if model.callback:  # its constraints cannot be seen, and are stated in the user's units
        natural = np.maximum(natural, 1.0)
    units = np.where(np.isfinite(natural), natural, 1.0), np.ones(len(natural))
    refused = False
    # A solver's word that nothing is feasible counts only from zero, and is checked in a second set of units.
    for anchor, sizes in product([zero] if point is zero else [point, zero], units):
        try:
            return nearest(task, anchor, sizes)
        except Infeasible:
            refused |= anchor is zero
        except Unsolved:
            continue
    raise Infeasible if refused else Unsolved


def nearest(task: Task, point: HostArray, sizes: HostArray) -> HostArray:
    """Minimise Σ|change|/size. Each attempt looks closer, at what the last one left unmet."""
    model = task.model
    least = 1.0 if model.callback else 0.0  # a callback may be missed by far more than the visible rows are
    for _ in range(_ATTEMPTS):
        if not task.clock.remaining:
            break
        unit, least = max(_violation(model.linear_limits(), point, sizes), least) or 1.0, 0.0
        for narrower in _for_a_near_miss(model, point, unit * sizes):
            closeness = _violation(narrower.linear_limits(), point, sizes) or unit
            for candidate in _move(replace(task, model=narrower), point, sizes, closeness).points:
                if model.contains(candidate) is not False:
                    return candidate
        found = _move(task, point, sizes, unit)
        if found.infeasible and (model.integer is None or unit >= _CLOSEST * np.abs(point.T / sizes).max()):
            raise Infeasible
        if not found.points:
            break
        for point in found.points:
            if model.contains(point) is not False:
                return point
    raise Unsolved


def _move(task: Task, point: HostArray, sizes: HostArray, unit: float) -> Attempt:
    """One attempt at the shortest move, which is expected to be about `unit` sizes long."""
    model = replace(_widened(task.model, point), loss=Loss(), l1_penalty=0.0)
    distances = Aggregate(np.diag(1 / sizes), point / sizes[:, None], np.ones(len(sizes)))
    closer = Task(distances, model, task.backend, task.clock, tolerance=_TOLERANCE)
    steps = [Step.around(closer, point, target, least=unit) for target in range(task.outputs)]
    return attempt(steps, gap=unit * (_GAP if model.integer is None else _GAP_WITH_INTEGERS))


def _for_a_near_miss(model: LinearModel, point: HostArray, moves: HostArray) -> Iterator[LinearModel]:
    """Narrower models to try first, if the `moves` that are needed are a trifle beside a whole step.

    A search would make such a move with an integer, and take that for a whole number. So the integers are
    first held where they are, and then the missed limits are drawn in until a search can see the miss.
    """
    rows, integer, free = model.constraints, model.integer, movable(model)
    if rows is None or integer is None or not (moves[free][integer[free]] < _CLOSEST).any():
        return
    if point.shape[1] == 1:  # several targets share their bounds
        yield with_integers_at(model, point)
    values, margins = rows.matrix @ point, _VISIBLE * np.abs(rows.matrix[:, integer]).max(axis=1)
    lower = np.minimum(rows.lower + margins * (values.min(axis=1) < rows.lower), rows.upper)
    upper = np.maximum(rows.upper - margins * (values.max(axis=1) > rows.upper), lower)
    yield replace(model, constraints=Constraints(rows.matrix, lower, upper))


def with_integers_at(model: LinearModel, point: HostArray) -> LinearModel:
    """The same model of one target, with its integers fixed at their values in `point`."""
    assert model.integer is not None
    lower, upper = (np.where(model.integer, point[:, 0], ends) for ends in model.bounds or (-np.inf, np.inf))
    return replace(model, bounds=(lower, upper))


def _widened(model: LinearModel, point: HostArray) -> LinearModel:
    """Room for the rounding at `point`, which from close by would empty a set that has no interior."""
    if (rows := model.constraints) is None:
        return model
    room = _ROUNDING * (np.abs(rows.matrix) @ np.abs(point)).max(axis=1)
    return replace(model, constraints=Constraints(rows.matrix, rows.lower - room, rows.upper + room))


def _plainly_infeasible(model: LinearModel, point: HostArray) -> bool:
    """Whether the bounds alone fail, or a restriction that no movable coefficient has a part in."""
    rows = model.linear_limits()
    fixed = ~rows.matrix[:, movable(model)].any(axis=1)
    if not Constraints(rows.matrix[fixed], rows.lower[fixed], rows.upper[fixed]).hold(point):
        return True
    if model.bounds is None:
        return False
    least = np.clip(0.0, *model.bounds)
    return bool(
        (model.bounds[0] > model.bounds[1]).any()
        or (model.support is not None and least[~model.support].any())
        or (model.radius is not None and np.linalg.norm(least[model.slopes]) > model.radius)
    )


def _violation(rows: Constraints, point: HostArray, sizes: HostArray) -> float:
    """About how many sizes the coefficients must move, to meet the row that they miss most."""
    values, lengths = (rows.matrix @ point).T, np.abs(rows.matrix * sizes).max(axis=1, initial=0.0)
    misses = np.maximum(rows.lower - values, values - rows.upper) / np.where(lengths > 0, lengths, np.inf)
    return float(misses.max(initial=0.0))
