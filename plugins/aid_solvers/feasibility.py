"""Finding a feasible point, or that there is none. The data plays no part, so its units cannot mislead."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from aid_solvers.attempts import attempt
from aid_solvers.directions import natural_sizes
from aid_solvers.step import Step
from aid_solvers.task import Infeasible, Task, Unsolved, movable
from aidcore.plugin import Aggregate, Constraints, HostArray, LinearModel, Loss

_ATTEMPTS = 4


def feasible_point(task: Task, start: HostArray) -> HostArray:
    """A feasible point near `start`, or near zero if `start` is known to be infeasible."""
    model = task.model
    point = model.snap(start)
    if model.contains(point) is False:
        point = model.snap(np.zeros_like(start))
    if model.contains(point):
        return point
    if _plainly_infeasible(model, point):
        raise Infeasible
    natural = natural_sizes(model)
    refused = False
    # A solver's word that nothing is feasible is checked in a second set of units.
    for sizes in (np.where(np.isfinite(natural), natural, 1.0), np.ones(len(natural))):
        try:
            return nearest(task, point, sizes)
        except Infeasible:
            refused = True
        except Unsolved:
            continue
    raise Infeasible if refused else Unsolved


def nearest(task: Task, point: HostArray, sizes: HostArray) -> HostArray:
    """Minimise Σ|change|/size. Each attempt looks closer, at what the last one left unmet."""
    model = replace(task.model, loss=Loss(), l1_penalty=0.0)
    for _ in range(_ATTEMPTS):
        if not task.timer.remaining:
            break
        distances = Aggregate(np.diag(1 / sizes), point / sizes[:, None], np.ones(len(sizes)))
        closer = Task(distances, model, task.backend, task.timer, tolerance=1e-10)
        unit = _violation(model.linear_limits(), point, sizes) or 1.0
        steps = [Step.around(closer, point, target, least=unit) for target in range(task.outputs)]
        found = attempt(steps, gap=unit * (1e-6 if model.integer is None else 1e3))
        if found.infeasible:
            raise Infeasible
        if not found.points:
            break
        for point in found.points:
            if model.contains(point) is not False:
                return point
    raise Unsolved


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
