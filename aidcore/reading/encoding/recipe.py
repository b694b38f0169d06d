"""The recipe by which each chunk of rows is encoded, and the columns that it can name."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from aidcore.errors import DataError, SpecError
from aidcore.formula.syntax import Node
from aidcore.formula.variables import Mention
from aidcore.reading.encoding.expressions import Expression, parse_expression
from aidcore.reading.encoding.transforms import Transform
from aidcore.reading.names import Header, quote
from aidcore.reading.source import Source, key_of


@dataclass(frozen=True)
class Model:
    """What a formula makes of a recipe's first features, which are its variables, and of its target."""

    variables: tuple[Mention, ...]
    terms: tuple[tuple[int, ...], ...]
    response: Mention | None
    intercept: bool


@dataclass(frozen=True)
class Recipe:
    """How to turn a chunk's frame into numbers and codes. Columns go by their keys."""

    names: Mapping[str, str]
    features: tuple[str, ...]
    targets: tuple[str, ...] = ()
    weights: str | None = None
    groups: str | None = None
    categorical: frozenset[str] = frozenset()
    derived: Mapping[str, Expression | Transform] = field(default_factory=dict)
    filter: Expression | None = None
    drop_missing: bool = False
    from_spec: bool = True
    """Whether remedies can refer to a spec's keys."""
    absorbed: tuple[str, ...] = ()
    """The last of `features`, which are also among `categorical`."""
    reference: Mapping[str, str] = field(default_factory=dict)
    model: Model | None = None
    are_folds: bool = False
    """Whether `groups` are folds for cross-validation, and not clusters."""

    @property
    def bases(self) -> list[str]:
        """The columns that a formula makes bases of."""
        if not self.model:
            return []
        pairs = [*zip(self.features, self.model.variables, strict=False)]
        pairs += [(self.targets[0], self.model.response)] if self.model.response else []
        return [key for key, variable in pairs if variable.is_basis]

    @property
    def doubts(self) -> list[str]:
        """Warnings about the expressions. Complete once rows have been encoded."""
        expressions = (each for each in (*self.derived.values(), self.filter) if isinstance(each, Expression))
        return [doubt for expression in expressions for doubt in sorted(expression.doubts)]

    def original(self, key: str) -> str:
        """The column that this one is a copy of, as `factor(x)` is of `x`; or else itself."""
        return getattr(self.derived.get(key), "copied", None) or key

    @property
    def used(self) -> list[str]:
        """The columns in which no value may be missing."""
        return list(
            dict.fromkeys([*self.features, *self.targets, *filter(None, [self.weights, self.groups])])
        )

    @property
    def inputs(self) -> set[str]:
        """The features, and the columns that anything is derived from."""
        return set(self.features).union(*(expression.inputs for expression in self.derived.values()))

    @property
    def sql_inputs(self) -> set[str]:
        """The columns that the expressions of `data.derived` read."""
        return {key for each in self.derived.values() if isinstance(each, Expression) for key in each.inputs}

    def describe(self, source: Source, keys: Container[str]) -> dict[str, dict[str, Any]]:
        """By name, how these columns were read. A prediction reads them in the same way."""
        in_sql = self.sql_inputs
        return {
            self.names[key]: source.describe(at) | (source.time_storage(at) if key in in_sql else {})
            for at in source.kinds
            if (key := key_of(at)) in keys
        }


class Scope:
    """The columns that a spec can name: the source's, and those derived so far, which hide them."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.stored = {key_of(at): at for at in range(len(source.header.names))}
        self.names = dict(zip(self.stored, source.header.names, strict=True))
        self.visible = list(self.stored)
        self.derived: dict[str, Expression | Transform] = {}
        self._header = source.header

    def find(self, name: str, setting: str) -> str:
        return self.visible[self._header.find(name, setting)]

    def adopt(self, name: str, setting: str) -> str:
        """Find a column, and from now on call it what the spec does."""
        key = self.find(name, setting)
        self.names[key] = name
        return key

    def derive(self, name: str, text: str) -> None:
        if not name.strip():
            raise SpecError("data.derived: a column needs a name.")
        key = f"d{len(self.derived)}"
        self.derived[key] = parse_expression(text, f"data.derived.{name}", self.find)
        self.names[key] = name
        names, hidden = list(self._header.names), self._header.matches(name)
        if len(hidden) == 1 and (names[hidden[0]] == name or self.visible[hidden[0]] in self.stored):
            self.visible[hidden[0]], names[hidden[0]] = key, name
        else:
            self.visible.append(key)
            names.append(name)
        self._header = Header(names)

    def locate(self, name: Node) -> str:
        """Find a column that a formula names."""
        try:
            return self.find(name.value, name.place.setting)
        except DataError as error:
            raise DataError(f"{error}\n{name.place.pointer}") from None

    def transform(self, name: str, node: Node, numeric: bool) -> str:
        """Add a formula's variable, which hides no column."""
        key, names = f"d{len(self.derived)}", (each for each in node.walk() if each.kind == "name")
        self.derived[key] = Transform(node, {self.locate(each): each.value for each in names}, numeric)
        self.names[key] = name
        return key

    def needs(self, keys: Iterable[str]) -> set[str]:
        """These columns, and all that they are derived from."""
        needed = set(keys)
        for key, expression in reversed(self.derived.items()):
            if key in needed:
                needed.update(expression.inputs)
        return needed

    def choose(
        self, recipe: Recipe, known: Mapping[str, Any] | None = None, numbers: Iterable[str] = ()
    ) -> Recipe:
        """Have the source read what `recipe` needs, and give the recipe the derived columns among that.

        For a prediction, `known` is what `Recipe.describe` said in the fit. `numbers` are columns that must
        hold numbers, as the targets and the weights must.
        """
        source = self.source
        needed = self.needs([*recipe.used, *(recipe.filter.inputs if recipe.filter else ())])
        columns = [at for key, at in self.stored.items() if key in needed]
        recipe = replace(recipe, derived={key: self.derived[key] for key in self.derived if key in needed})
        transforms = [each for each in recipe.derived.values() if isinstance(each, Transform)]
        computed = set[str]().union(*(transform.measured for transform in transforms))
        named = {*map(recipe.original, recipe.categorical), recipe.groups} - computed
        labels = [self.stored[key] for key in named if key in self.stored]
        measured = {*recipe.targets, recipe.weights, *numbers, *computed}
        earlier = {at: {"kind": "number"} for at in source.coded if key_of(at) in measured}
        earlier |= {at: how for name, how in (known or {}).items() for at in source.header.matches(name)}
        source.choose(columns, labels, earlier)
        times = {
            key_of(at): source.time_storage(at) if known is None else earlier.get(at, {}) for at in columns
        }
        derived = {
            key: self._bound(each, times) if isinstance(each, Expression) else each
            for key, each in recipe.derived.items()
        }
        return replace(recipe, derived=derived, filter=recipe.filter and self._bound(recipe.filter, times))

    def _bound(self, expression: Expression, times: Mapping[str, Mapping[str, Any]]) -> Expression:
        """An expression for the columns as the source now reads them."""
        for key in filter(expression.compares_with_number, map(key_of, self.source.labelled)):
            raise SpecError(
                f"{expression.setting}: {quote(self.names[key])} is read by its value labels, and is "
                "compared with a number. Compare it with a label in 'single quotes', or set "
                "data.value_labels = false and leave it out of data.categorical."
            )
        return replace(expression, times={key: times[key] for key in expression.inputs if key in times})
