"""`solve` and `fit`: from a spec or from arrays to a result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from aidcore.backend.threads import block_threads
from aidcore.data.arrays import table_from_arrays
from aidcore.data.table import Table
from aidcore.engine.blame import blame
from aidcore.engine.ledger import Round
from aidcore.engine.run import Clock, Run
from aidcore.errors import Interrupted
from aidcore.options import validate
from aidcore.plan import Plan, make_plan
from aidcore.result import Result
from aidcore.spec import InferenceSpec, RunSpec


def solve(spec: Any) -> Result:
    raise NotImplementedError


def fit(
    problem: Any,
    features: Any,
    target: Any = None,
    /,
    *,
    weights: Any = None,
    clustering: Any = None,
    decluster: Any = None,
    solver: Any = None,
    run: Mapping[str, Any] | None = None,
    inference: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Fit arrays or data frames. Other keywords are the problem's options."""
    settings = validate(RunSpec, run or {}, "run")
    errors = None if inference is None else validate(InferenceSpec, inference, "inference")
    plan = make_plan({"kind": problem, **options}, clustering, decluster, solver, errors)
    return execute(plan, table_from_arrays(features, target, weights), settings, errors)


def execute(
    plan: Plan,
    table: Table,
    settings: RunSpec,
    inference: InferenceSpec | None,
    progress: Callable[[Round], None] | None = None,
) -> Result:
    problem = plan.problem
    run = Run(
        rows=table.rows,
        columns=table.columns,
        clustering=plan.clustering,
        decluster=plan.decluster,
        solver=plan.solver,
        tolerance=problem.tolerance(plan.solver) if settings.tolerance is None else settings.tolerance,
        max_iterations=settings.max_iterations,
        seed=settings.seed,
        clock=Clock(settings.time_limit),
        progress=progress,
        warnings=list(table.warnings),
    )
    fits = []
    with block_threads(settings.threads), blame(problem):
        for found in problem.solve(run):
            fits.append(found)
            if inference and found.status == "optimal":
                fits[-1] = replace(found, uncertainty=problem.infer(run, found, inference))
            if run.clock.interrupted:
                break
    result = Result(
        problem=problem.kind,
        rows=table.count,
        fits=tuple(fits),
        warnings=tuple(run.warnings),
        columns=table.columns,
        spec={},
        detected=table.detected,
        device="cpu",
    )
    if run.clock.interrupted:
        raise Interrupted(result)
    return result
