"""Choosing a run's plugins, and refusing a pairing that cannot work before any data is read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

from aidcore.errors import SpecError
from aidcore.options import validate
from aidcore.plugin.contracts import Clustering, DeclusterRule, Method, Plugin, Problem, Solver
from aidcore.plugin.registry import installed
from aidcore.spec import InferenceSpec


@dataclass(frozen=True)
class Plan:
    problem: Problem
    clustering: Clustering
    decluster: DeclusterRule
    solver: Solver


def make_plan(
    problem: Any, clustering: Any, decluster: Any, solver: Any, inference: InferenceSpec | None
) -> Plan:
    """Each choice is a kind, a plugin class, a plugin, a section with `kind` and options, or None."""
    chosen = cast(Problem, build("problem", problem))
    named = None if solver is None else cast(Solver, build("solver", solver))
    defaults = chosen.defaults(named)
    plan = Plan(
        chosen,
        cast(Clustering, build("clustering", clustering or defaults["clustering"])),
        cast(DeclusterRule, build("decluster", decluster or defaults["decluster"])),
        named or cast(Solver, build("solver", defaults["solver"])),
    )
    needs = chosen.needs(plan.solver)
    for method in (plan.solver, plan.clustering, plan.decluster):
        if reason := method.refusal(needs):
            raise SpecError(
                f"{method.section}.kind: {method.kind!r} {reason}, which this {chosen.kind!r} problem needs. "
                + _alternatives(plan, method)
            )
    if inference and (reason := chosen.inference_refusal(inference)):
        raise SpecError(f"inference: {reason} Leave this section out.")
    return plan


def build(section: str, choice: Any) -> Plugin:
    if isinstance(choice, Plugin):
        return choice
    options = dict(choice) if isinstance(choice, Mapping) else {"kind": choice}
    kind = options.pop("kind")
    return validate(installed().find(section, kind) if isinstance(kind, str) else kind, options, section)


def _alternatives(plan: Plan, refused: Method) -> str:
    able = []
    for kind, candidate in installed().classes(refused.section).items():
        method = cast(Method, candidate.model_construct())
        if not method.refusal(plan.problem.needs(method if isinstance(method, Solver) else plan.solver)):
            able.append(repr(kind))
    return (
        f"Use {' or '.join(able)}."
        if able
        else f"No installed {refused.section} can: remove one of those options."
    )
