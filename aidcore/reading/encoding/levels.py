"""The levels of categorical columns: gathering them over all chunks, and coding the rows by them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from aidcore.backend.arrays import HostArray
from aidcore.common import limits
from aidcore.common.spelling import suggest
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.table import Columns
from aidcore.errors import DataError, SpecError
from aidcore.reading.encoding.batch import Batch, positions_in
from aidcore.reading.encoding.doubts import doubt_spellings, doubt_text, doubt_typed_text, looks_like_id
from aidcore.reading.encoding.recipe import Recipe
from aidcore.reading.names import check_columns, label, listing, quote


def storage_order(columns: Columns) -> HostArray | None:
    """`Design.order` for a design that stores its numbers first and then its factors."""
    if columns.formula:
        return None  # its variables are stored, which `Expansion` takes in that order
    stored = sorted(columns.features, key=columns.levels.__contains__)
    order = np.array([place for name in stored for place in columns.spans[name]], dtype=np.int64)
    return None if np.array_equal(order, np.arange(len(order))) else order


def codes_among(levels: Sequence[str], values: pl.Series) -> HostArray:
    """Each value's place among the levels, or −1."""
    codes = {level: code for code, level in enumerate(levels)}
    return np.array([codes.get(value, -1) for value in _labels(values)], dtype=np.int64)


@dataclass(frozen=True)
class Coding:
    """Turns the codes of one chunk, which count only its own levels, into those of the table."""

    factors: tuple[HostArray, ...]
    groups: HostArray | None
    levels: tuple[int, ...]
    order: HostArray | None

    def __call__(self, block: Block) -> Block:
        pairs = zip(self.factors, block.features.codes, strict=True)
        codes = tuple(table[codes] for table, codes in pairs)
        groups = None if self.groups is None else self.groups[block.groups]
        return replace(
            block, features=Design(block.features.numbers, codes, self.levels, self.order), groups=groups
        )


class Levels:
    """The levels of all batches that were added."""

    def __init__(self, recipe: Recipe, declared: Mapping[str, Sequence[str]]) -> None:
        """`declared` are the orders that the source gives some columns' levels."""
        self._recipe, self._declared = recipe, declared
        self._factors: dict[str, pl.Series] = {}
        self._batches: list[tuple[list[pl.Series], pl.Series | None]] = []

    def add(self, batch: Batch) -> None:
        for key, factor in batch.factors.items():
            if key in self._factors and self._factors[key].equals(factor.levels):
                continue
            levels = pl.concat([self._factors.get(key, factor.levels), factor.levels]).unique().sort()
            if len(levels) > limits.LEVELS:
                raise DataError(
                    f"Column {quote(self._recipe.names[key])} has more than the limit of {limits.LEVELS:,} "
                    f"levels, such as {quote(label(levels[0]))}. If it is an id, {self._leave_out}; "
                    "otherwise merge rare levels."
                )
            self._factors[key] = levels
        own = [factor.levels for factor in batch.factors.values()]
        self._batches.append((own, batch.groups.levels if batch.groups else None))

    @property
    def _leave_out(self) -> str:
        if self._recipe.model:
            return "leave it out of the formula"
        if self._recipe.from_spec:
            return "leave it out by listing the other columns in data.features"
        return "leave it out of the features"

    def _declared_order(self, key: str, levels: Sequence[str]) -> list[str] | None:
        present = set(levels)
        order = [level for level in self._declared.get(self._recipe.original(key), ()) if level in present]
        return order if len(order) == len(levels) else None

    @cached_property
    def ordered(self) -> dict[str, tuple[str, ...]]:
        """Each factor's levels, the reference first. Only with a formula does a declared order count."""
        ordered = {}
        for key, values in self._factors.items():
            levels = _labels(values)
            ordered[key] = tuple((self._recipe.model and self._declared_order(key, levels)) or levels)
        for key, first in self._recipe.reference.items():
            name = quote(self._recipe.names[key])
            if key not in ordered:
                raise SpecError(f"data.reference: {name} holds numbers. List it in data.categorical too.")
            if first not in ordered[key]:
                raise DataError(
                    f"data.reference: no fitted row has the level {quote(first)} of {name}. "
                    f"{suggest(first, ordered[key])}"
                )
            ordered[key] = (first, *(level for level in ordered[key] if level != first))
        return ordered

    def columns(self) -> Columns:
        """Those of a table without a formula."""
        names = self._recipe.names
        levels = {names[key]: values for key, values in self.ordered.items()}
        features, targets = (
            tuple(names[key] for key in keys) for keys in (self._recipe.features, self._recipe.targets)
        )
        absorbed = tuple(names[key] for key in self._recipe.absorbed)
        return check_columns(Columns(features, targets, levels, absorbed))

    def codings(self, columns: Columns) -> list[Coding]:
        """One for each batch, in order."""
        counts, order = tuple(map(len, self._factors.values())), storage_order(columns)
        codes = {key: codes_among(self.ordered[key], values) for key, values in self._factors.items()}
        groups = [own for _, own in self._batches if own is not None]
        all_groups = pl.concat(groups).unique().sort() if groups else pl.Series()
        return [
            Coding(
                tuple(
                    codes[key][positions_in(values, found)]
                    for (key, values), found in zip(self._factors.items(), factors, strict=True)
                ),
                None if own is None else positions_in(all_groups, own),
                counts,
                order,
            )
            for factors, own in self._batches
        ]

    def reordered(self) -> list[str]:
        """A warning if sorting levels undoes an order that their source declares."""
        found, recipe = {}, self._recipe
        for key, levels in () if recipe.model else self.ordered.items():
            order = key not in (*recipe.absorbed, *recipe.reference) and self._declared_order(key, levels)
            if order and order != list(levels):
                found[recipe.names[key]] = order, levels[0]
        if not found:
            return []
        (name, (order, reference)), *others = found.items()
        also = f" The same holds for {listing(other for other, _ in others)}." if others else ""
        return [
            f"Column {quote(name)} declares the order {listing(order)}, which is ignored: levels are "
            f"sorted, and the first, {quote(reference)}, is the reference.{also} Choose the reference "
            "with data.reference, or keep the order by fitting a formula."
        ]

    def review(self, rows: int, detected: bool) -> list[str]:
        """Refuse text that is unlikely to be meant as categories, and warn of doubtful levels.

        `detected` says that the text came from a file in which numbers are text too.
        """
        warnings = []
        for key, values in self._factors.items():
            name = quote(self._recipe.names[key])
            if len(values) == 1:
                warnings.append(
                    f"Column {name} has the one level {quote(label(values[0]))}, so it has no effect."
                )
            if key in self._recipe.categorical or values.dtype == pl.Boolean:
                continue
            levels = values.to_list()
            if key not in self._recipe.derived:
                warnings += doubt_text(name, levels) if detected else doubt_typed_text(name, levels)
                warnings += doubt_spellings(name, levels)
            if looks_like_id(len(levels), rows):
                keep = (
                    "list it in data.categorical" if self._recipe.from_spec else "give it a categorical type"
                )
                raise DataError(
                    f"Column {name} has {len(levels):,} different texts in {rows:,} rows, such as "
                    f"{quote(levels[0])}, so it looks like an id and would fit each row by itself. Either "
                    f"{self._leave_out}, or, if it is meant, {keep}."
                )
        return warnings


def _labels(values: pl.Series) -> tuple[str, ...]:
    """Ids are whole numbers or text, and may be millions."""
    plain = values.dtype.is_integer() or values.dtype == pl.String
    return tuple(values.cast(pl.String).to_list() if plain else map(label, values))
