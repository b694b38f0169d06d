"""Choosing a run's plugins, and refusing a pairing that cannot work before any data is read."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

from aidcore import limits
from aidcore.engine.blame import blame
from aidcore.errors import SpecError, suggest
from aidcore.mistakes import shown
from aidcore.options import validate
from aidcore.plugin.contracts import Clustering, DeclusterRule, Method, Plugin, Problem, Solver
from aidcore.plugin.registry import installed
from aidcore.spec import InferenceSpec

SECTIONS = ("problem", "clustering", "decluster", "solver")


@dataclass(frozen=True)
class Plan:
    problem: Problem
    clustering: Clustering
    decluster: DeclusterRule
    solver: Solver

    @property
    def plugins(self) -> tuple[Plugin, ...]:
        return self.problem, self.clustering, self.decluster, self.solver

    def check_target(self, given: bool, place: str) -> None:
        kind = self.problem.kind
        if self.problem.targets == "required" and not given:
            raise SpecError(f"{place}: the problem {kind!r} needs a target, the column to fit. Give one.")
        if self.problem.targets == "none" and given:
            raise SpecError(f"{place}: the problem {kind!r} takes no target, only features. Leave it out.")


def make_plan(
    problem: Any, clustering: Any, decluster: Any, solver: Any, inference: InferenceSpec | None
) -> Plan:
    """Each choice is a kind, a plugin class, a plugin, a section with `kind` and options, or None."""
    chosen = cast(Problem, build("problem", problem))
    _check_fits(chosen)
    with blame(chosen):
        # Options without a kind are for the default, which is therefore chosen first.
        named = None if _kindless(solver) else cast(Solver, build("solver", solver))
        defaults = chosen.defaults(named)
        plan = Plan(
            chosen,
            cast(Clustering, _or_default("clustering", clustering, defaults)),
            cast(DeclusterRule, _or_default("decluster", decluster, defaults)),
            named or cast(Solver, _or_default("solver", solver, defaults)),
        )
        needs = chosen.needs(plan.solver)
        if inference and (reason := chosen.inference_refusal(inference)):
            raise SpecError(f"inference: {reason} Leave this section out.")
    for method in (plan.solver, plan.clustering, plan.decluster):
        with blame(method):
            reason = method.refusal(needs)
        if reason:
            raise SpecError(
                f"{method.section}.kind: {method.kind!r} {reason}, which this {chosen.kind!r} problem needs. "
                + _alternatives(plan, method)
            )
    return plan


def build(section: str, choice: Any) -> Plugin:
    options = dict(choice) if isinstance(choice, Mapping) else {"kind": choice}
    kind = options.pop("kind", None)
    if isinstance(kind, Plugin):
        given: Plugin = kind
        _check_class(section, type(given))
        if not options:
            return given
        kind, options = type(given), {name: getattr(given, name) for name in given.model_fields_set} | options
    elif isinstance(kind, str):
        kind = _find(section, kind)
    elif isinstance(kind, type) and issubclass(kind, Plugin):
        _check_class(section, kind)
    else:
        misspelt = [key for key in options if suggest(str(key), ["kind"]).startswith("Did")]
        if kind is None and misspelt:
            raise SpecError(f"{section}.{misspelt[0]}: unknown key. Did you mean 'kind'?")
        cause = "it is required, and missing" if kind is None else f"must be a name, not {shown(kind)}"
        raise SpecError(f"{section}.kind: {cause}. {suggest('', installed().classes(section))}")
    return validate(kind, options, section)


def _kindless(choice: Any) -> bool:
    return choice is None or (isinstance(choice, Mapping) and "kind" not in choice)


def _or_default(section: str, choice: Any, defaults: Mapping[str, Any]) -> Plugin:
    if not _kindless(choice):
        return build(section, choice)
    if any(suggest(str(key), ["kind"]).startswith("Did") for key in choice or ()):
        return build(section, choice)  # which names the misspelling
    return build(section, {**(choice or {}), "kind": defaults[section]})


def _find(section: str, kind: str) -> type[Plugin]:
    try:
        return installed().find(section, kind)
    except SpecError:
        for other in SECTIONS:
            if other != section and kind in installed().classes(other):
                raise _misplaced(section, kind, other) from None
        raise


def _check_class(section: str, plugin: type[Plugin]) -> None:
    missing = [
        f"`{name}`" for name in ("section", "kind") if not isinstance(getattr(plugin, name, None), str)
    ]
    if inspect.isabstract(plugin):
        missing += [f"`{name}()`" for name in sorted(plugin.__abstractmethods__)]
    if missing:
        raise SpecError(
            f"{section}: the class {plugin.__name__} lacks {', '.join(missing)}. Define what it lacks."
        )
    if plugin.section != section:
        raise _misplaced(section, plugin.kind, plugin.section)


def _misplaced(section: str, kind: str, home: str) -> SpecError:
    return SpecError(
        f"{section}.kind: {kind!r} is a {home} plugin, not a {section} plugin. Give it as `{home}`."
    )


def _check_fits(problem: Problem) -> None:
    """A list in place of a number asks for a fit for each entry, and several lists for each combination."""
    lists = {
        name: value
        for name, value in vars(problem).items()
        if isinstance(value, list | tuple) and value and isinstance(value[0], int | float)
    }
    if math.prod(map(len, lists.values())) <= limits.FITS:
        return
    lists = {name: value for name, value in lists.items() if _takes(problem, name, value[0])}
    if (count := math.prod(map(len, lists.values()))) > limits.FITS:
        raise SpecError(
            f"problem.{' and '.join(lists)}: {count:,} fits are more than the limit of {limits.FITS:,} "
            "for one run. Shorten the list, or make several runs."
        )


def _takes(problem: Problem, name: str, value: float) -> bool:
    try:
        build("problem", {"kind": problem, name: value})
    except SpecError:
        return False
    return True


def _alternatives(plan: Plan, refused: Method) -> str:
    able = []
    for kind, candidate in installed().classes(refused.section).items():
        try:
            method = cast(Method, candidate())
            if not method.refusal(plan.problem.needs(method if isinstance(method, Solver) else plan.solver)):
                able.append(repr(kind))
        except Exception:  # it has required options, or is broken: no advice, and no harm to this run
            continue
    if able:
        return f"Use {' or '.join(able)}."
    return f"No installed {refused.section} can: remove one of those options."
