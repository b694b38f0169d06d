"""Which columns play which role, by a spec's lists or by its formula."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from aidcore.errors import DataError, SpecError
from aidcore.formula.syntax import Node
from aidcore.formula.terms import Formula, read_formula, resolved
from aidcore.formula.variables import Mention
from aidcore.reading.encoding.expressions import parse_expression
from aidcore.reading.encoding.recipe import Model, Recipe, Scope
from aidcore.reading.names import label, listing, quote
from aidcore.reading.source import Source, key_of
from aidcore.spec.data import DataSpec


def make_recipe(
    source: Source, data: DataSpec, cluster: str | None, intercept: bool = True, role: str = "clusters"
) -> tuple[Recipe, list[str]]:
    """The recipe that a spec asks for, and warnings. The source is left ready to read it.

    `intercept` is the problem's, and decides how a formula that does not mention one codes its factors.
    `role` says whether the column `cluster` names "clusters" or "folds".
    """
    scope = Scope(source)
    for name, text in data.derived.items():
        scope.derive(name, text)
    condition = None if data.filter is None else parse_expression(data.filter, "data.filter", scope.find)
    categorical = frozenset(scope.adopt(name, "data.categorical") for name in data.categorical)
    setting = "validation.folds" if role == "folds" else "inference.cluster"
    groups = None if cluster is None else scope.find(cluster, setting)
    weights = None if data.weights is None else scope.adopt(data.weights, "data.weights")
    targets = _listed(scope, data.targets, "data.target")
    absorbed = _listed(scope, data.absorb, "data.absorb")
    for key in categorical.intersection(targets):
        raise _is_target(scope.names[key], "data.categorical")
    categorical |= set(map(key_of, source.categorical))
    drop, warnings = data.missing == "drop", list[str]()
    recipe = Recipe(scope.names, (), targets, weights, groups, categorical, {}, condition, drop)
    recipe = replace(recipe, are_folds=role == "folds")
    if data.formula is not None:
        recipe = _by_formula(scope, recipe, absorbed, read_formula(data.formula), intercept, warnings)
    elif data.features is not None:
        features = _listed(scope, data.features, "data.features")
        for key in set(targets).intersection(features):
            raise _is_target(scope.names[key], "data.features")
        recipe = scope.choose(_with_work(_absorbing(replace(recipe, features=features), absorbed)))
    else:
        features = _other_columns(scope, recipe, absorbed, warnings)
        recipe = scope.choose(_with_work(_absorbing(replace(recipe, features=features), absorbed)))
        if empty := _empty(scope, features, warnings):
            kept = tuple(key for key in recipe.features if key not in empty)
            recipe = scope.choose(_with_work(replace(recipe, features=kept)))
        _warn_of_leak(scope, recipe, warnings)
    return replace(recipe, reference=_references(scope, recipe, data.reference or {})), warnings


def _is_target(name: str, setting: str) -> SpecError:
    return SpecError(f"{setting}: {quote(name)} is the target. Take it out of {setting}.")


def _warn_of_leak(scope: Scope, recipe: Recipe, warnings: list[str]) -> None:
    if leaked := sorted(
        scope.names[key] for key in scope.needs(recipe.targets).intersection(recipe.features)
    ):
        warnings.append(
            f"The target is derived from {listing(leaked)}, which is also a feature. If that is not "
            "meant, list data.features."
        )


def _by_formula(
    scope: Scope,
    roles: Recipe,
    absorbed: tuple[str, ...],
    formula: Formula,
    intercept: bool,
    warnings: list[str],
) -> Recipe:
    absorbed = tuple(dict.fromkeys([*absorbed, *map(scope.locate, formula.absorbed)]))
    intercept = bool(absorbed) or (intercept if formula.intercept is None else formula.intercept)

    def spelt(name: Node) -> str:
        return scope.names[scope.locate(name)]

    def column(variable: Mention, is_target: bool = False) -> str:
        if variable.node.kind == "name" and (key := scope.locate(variable.node)) not in absorbed:
            return key
        return scope.transform(variable.name, variable.argument, is_target or variable.is_basis)

    response, taken = formula.response and resolved(formula.response, spelt), [*absorbed]
    if response:
        if roles.targets:
            raise response.node.place.error(
                "the target is also given apart from the formula", "Give it once."
            )
        roles = replace(roles, targets=(column(response, is_target=True),))
        if response.node.kind == "name" and scope.locate(response.node) in absorbed:
            raise response.node.place.error("the target is also absorbed", "Give it only one role.")
        taken += (scope.find(name, "data.formula") for name in response.argument.names)
    has_dot = any(node.kind == "dot" for node in formula.right.walk())
    others = _other_columns(scope, roles, taken, warnings) if has_dot else ()

    def expanded() -> tuple[Recipe, tuple[str, ...]]:
        found = formula.expand(spelt, [scope.names[key] for key in others])
        features = tuple(map(column, found.variables))
        factors = (
            key
            for key, variable in zip(features, found.variables, strict=True)
            if variable.is_factor
            or (variable.node.kind == "name" and scope.locate(variable.node) in roles.categorical)
        )
        model = Model(found.variables, found.terms, response, intercept)
        recipe = replace(roles, features=features, categorical=roles.categorical.union(factors), model=model)
        return scope.choose(_with_work(_absorbing(recipe, absorbed))), found.warnings

    recipe, notes = expanded()
    if empty := _empty(scope, others, warnings):
        others = tuple(key for key in others if key not in empty)
        recipe, notes = expanded()
    if has_dot:
        _warn_of_leak(scope, recipe, warnings)
    warnings += notes
    return recipe


def _references(scope: Scope, recipe: Recipe, levels: Mapping[str, Any]) -> dict[str, str]:
    """A column's name also stands for `factor()` of it."""
    references: dict[str, str] = {}
    for name, level in levels.items():
        keys = [key for key in recipe.features if recipe.names[key] == name and key in recipe.derived]
        if not keys:
            column = scope.find(name, "data.reference")
            keys = [key for key in recipe.features if recipe.original(key) == column]
        if not keys:
            raise SpecError(f"data.reference: {quote(name)} is not a categorical feature. Remove it.")
        references |= dict.fromkeys([key for key in keys if key in recipe.categorical] or keys, label(level))
    return references


def _absorbing(recipe: Recipe, keys: tuple[str, ...]) -> Recipe:
    for key in keys:
        if key in recipe.features or key in recipe.targets:
            role = "a feature" if key in recipe.features else "the target"
            raise SpecError(f"data.absorb: {quote(recipe.names[key])} is also {role}. Give it only one role.")
    features, categorical = (*recipe.features, *keys), recipe.categorical.union(keys)
    return replace(recipe, features=features, categorical=categorical, absorbed=keys)


def _with_work(recipe: Recipe) -> Recipe:
    if not recipe.features and not recipe.targets:
        raise DataError("There is no column to fit. Name some in data.features or data.target.")
    return recipe


def _listed(scope: Scope, names: list[str], setting: str) -> tuple[str, ...]:
    keys: dict[str, None] = {}
    for name in names:
        key = scope.adopt(name, setting)
        if key in keys:
            raise SpecError(f"{setting}: the column {quote(name)} is listed twice. Remove one.")
        keys[key] = None
    return tuple(keys)


def _other_columns(scope: Scope, roles: Recipe, also: Iterable[str], warnings: list[str]) -> tuple[str, ...]:
    """The columns that have no role, and are not among `also`."""
    source, header = scope.source, scope.source.header
    taken = {*roles.targets, roles.weights, *also, *map(key_of, source.added)}
    features = [key for key in scope.visible if key not in taken and key != roles.groups]
    if roles.groups and roles.groups not in taken and not roles.are_folds:
        warnings.append(
            f"Column {quote(scope.names[roles.groups])} names the clusters, so it is left out of the "
            "features. To fit it, list data.features with it, or name it in the formula."
        )
    twins = {}
    for key, at in [(key, scope.stored[key]) for key in features if key in scope.stored]:
        if at in source.unnamed:
            features.remove(key)
            if not source.is_blank(at):
                warnings.append(
                    f"Left out column {at + 1}, which has no name of its own, like a saved index. To use it, "
                    f"list {quote(scope.names[key])} in data.features."
                )
        elif len(alike := header.alike(header.names[at])) > 1:
            header.find(header.names[at], "data.features")  # refuses a repeated name
            twins[alike[0]] = listing(header.names[other] for other in alike)
    warnings += [
        f"The names {names} differ only in letter case or spacing, and are taken as different columns. "
        "List data.features to choose."
        for names in twins.values()
    ]
    return tuple(features)


def _empty(scope: Scope, keys: Iterable[str], warnings: list[str]) -> list[str]:
    """Those of the chosen columns that hold nothing, and are to be left out."""
    kinds = scope.source.kinds
    empty = [key for key in keys if kinds.get(scope.stored.get(key, -1)) == "empty"]
    if not empty or set(kinds.values()) == {"empty"}:
        return []
    warnings.append(f"Left out {listing(scope.names[key] for key in empty)}: no row has a value there.")
    return empty
