"""One call of an outside solver on some steps, and what can be kept of its answer.

If the solver gives duals, a `Certificate` makes the bound from them. Otherwise the solver's own bound is
taken, but only if the step's units suited the answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aid_solvers.backend import Answer
from aid_solvers.certificate import Certificate, StepDuals
from aid_solvers.program import Switches, dual, offsets, primal
from aid_solvers.step import Step
from aid_solvers.task import Bound
from aidcore.plugin import HostArray

_COARSE = 100  # times the objective; a solver's own bound is too rough if the steps' scale was larger
_OVERSHOOT = 1e-8  # of the objective; a bound that passes a point by more shows that the solver erred
_LARGEST_ENTRY = 1e15  # HiGHS refuses this, and SCIP a little more; a whole step or a big M can be so long


@dataclass(frozen=True, eq=False)
class Attempt:
    points: Sequence[HostArray] = ()
    """They have been snapped, but may still be infeasible."""
    bounds: Sequence[Bound] = ()
    infeasible: bool = False
    """The solver says so, which in awkward units may be wrong."""
    final: bool = False
    """Whether the units suited the answer, so that another attempt would give the same."""
    binaries: HostArray | None = None


def attempt(steps: Sequence[Step], switches: Switches | None = None, *, gap: float | None = None) -> Attempt:
    """Solve to the absolute `gap`, by default the task's allowance."""
    step, task = steps[0], steps[0].task
    anchor = np.column_stack([step.anchor for step in steps])
    gap = (task.tolerance * task.scale_at(anchor) if gap is None else gap) / step.worth / 2
    smooth = not (switches or task.model.callback or step.directions.whole.any() or len(steps) > 1)
    if smooth and task.backend.form:
        return _with_duals(step, gap)
    program = primal(steps, switches)
    if np.abs(program.matrix.data).max(initial=0.0) >= _LARGEST_ENTRY:
        return Attempt()
    return _with_bound(steps, anchor, task.backend.run(program, task.tolerance, gap, task.clock))


def _with_duals(step: Step, gap: float) -> Attempt:
    task, count, width = step.task, len(step.residuals), step.basis.shape[1]
    dualised = task.backend.form == "dual"
    answer = task.backend.run(dual(step) if dualised else primal([step]), task.tolerance, gap, task.clock)
    if answer.values is None or answer.duals is None:
        return Attempt(infeasible=answer.unbounded if dualised else answer.infeasible)
    if dualised:
        upper, lower = np.split(answer.values[count:], 2)
        z, duals = -answer.duals, StepDuals(answer.values[:count], upper - lower, np.empty(0))
    else:
        ball = np.empty(0) if answer.ball_duals is None else answer.ball_duals
        z, duals = answer.values[:width], StepDuals(answer.duals[:count], -answer.duals[count:], ball)

    rough = corrected = step.coefficients(z)[:, None]
    for _ in range(1 if step.ball is None else 2):  # a ball is curved
        z = z + Certificate(step, corrected, duals).correction()
        corrected = step.coefficients(z)[:, None]
    points = [task.model.snap(rough), task.model.snap(corrected)]
    bounds = [Certificate(step, point, duals).bound() for point in points]
    if task.model.contains(points[1]) and not task.model.contains(points[0]):
        # The rough point may be lower only because it leans on the slack in the constraints.
        proved = min(bound.below(task.terms, points[1]) for bound in bounds) <= task.allowance(points[1])
        points = points[1:] if proved else points
    return Attempt(points, bounds)


def _with_bound(steps: Sequence[Step], anchor: HostArray, answer: Answer) -> Attempt:
    task, worth = steps[0].task, steps[0].worth
    if answer.values is None:
        bound = Bound(anchor, (sum(step.objective(anchor) for step in steps) - answer.bound) * worth)
        return Attempt(
            bounds=[] if answer.infeasible or answer.unbounded else [bound], infeasible=answer.infeasible
        )
    firsts, columns = offsets(steps), []
    for step, first in zip(steps, firsts, strict=False):
        z = answer.values[first : first + step.basis.shape[1]]
        reported = None if answer.coefficients is None else answer.coefficients[:, step.target]
        columns.append(step.coefficients(np.where(step.directions.whole, np.round(z), z), reported))
    point = task.model.snap(np.column_stack(columns))
    gap = (sum(step.objective(point) for step in steps) - answer.bound) * worth
    scale = max(task.terms.scale(point), task.scale or 0.0)
    unit_scale = worth * sum(float(np.minimum(step.above, step.below).sum()) for step in steps)
    feasible = task.model.contains(point) is not False
    sound = unit_scale <= _COARSE * scale and (gap >= -_OVERSHOOT * scale or not feasible)
    return Attempt(
        [point],
        [Bound(point, gap)] if sound else [],
        final=sound and feasible and not any(step.crossing(point) for step in steps),
        binaries=np.round(answer.values[firsts[-1] :]) == 1,
    )
