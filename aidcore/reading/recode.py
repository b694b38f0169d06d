"""New rows, encoded as those of an earlier fit were."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from aidcore.backend.arrays import HostArray, to_host
from aidcore.backend.sparse.columns import is_sparse
from aidcore.common.spelling import suggest
from aidcore.common.text import counted
from aidcore.data.block import Block
from aidcore.data.budget import default_memory
from aidcore.data.design import Design
from aidcore.data.table import Columns
from aidcore.errors import DataError
from aidcore.formula.bases import Spline
from aidcore.formula.encoding import Variable
from aidcore.formula.syntax import parse, quoted_name
from aidcore.formula.variables import mention
from aidcore.reading.arguments import as_matrix, column_names, sparse_design
from aidcore.reading.encoding.assembly import missing_error, own_block
from aidcore.reading.encoding.batch import Batch, Losses, encode
from aidcore.reading.encoding.expansion import Expansion
from aidcore.reading.encoding.expressions import parse_expression
from aidcore.reading.encoding.levels import Coding, codes_among, storage_order
from aidcore.reading.encoding.recipe import Recipe, Scope
from aidcore.reading.exhaustion import exhaustion_reported
from aidcore.reading.files.formats import open_source
from aidcore.reading.floats import library_of, refuse_nonfinite, seems_finite
from aidcore.reading.frames import FrameSource, frame_of
from aidcore.reading.names import fold, label, quote
from aidcore.reading.source import ROW, BadRow, Source
from aidcore.spec.data import DataSpec

_LAYOUT = dict.fromkeys(["separator", "encoding", "sheet", "header_row"])
_MARKS = dict.fromkeys(["decimal", "thousands"])
_LONG_ID = re.compile("-?[0-9]{16,39}")
_EXACT = 2**53  # up to here, floats hold every whole number


def recode(
    source: Any,
    columns: Columns,
    data: DataSpec | None,
    detected: Mapping[str, Any],
    changes: Mapping[str, Any] | None = None,
    notes: list[str] | None = None,
    skip_unseen: bool = False,
) -> Iterator[tuple[Block, HostArray]]:
    """Host blocks of the complete rows, each with a mask that says which of the rows it covers those are.

    `source` is a path, a data frame, or an array with each of `columns.sources`. Derived columns are
    repeated, except for an array, which holds them already. The filter is not. `changes` are keys of `data`
    for this file alone, and `notes` gains the warnings about it. With `skip_unseen`, a row with a level that
    the fit never saw is left out, and not refused.
    """
    changes = changes or {}
    drop = changes.get("missing", data and data.missing) == "drop"
    known = detected.get("columns")
    known = (
        {name: how for name, how in known.items() if isinstance(how, dict)} if isinstance(known, dict) else {}
    )
    with exhaustion_reported():
        if isinstance(source, str | os.PathLike):
            opened, recipe = _open(os.fspath(source), columns, data, known, detected, changes)
        elif "array_columns" in detected and set(known).isdisjoint(column_names(source)):
            opened = FrameSource(frame_of(_numbers(source, detected["array_columns"])))
            recipe = _recipe(opened, columns, data, known)
        elif is_sparse(source) and not (columns.levels or data):
            design = sparse_design(source)
            _check_width(design.width, len(columns.features))
            yield Block(design), np.ones(design.count, dtype=bool)
            return
        elif library_of(source) and not (
            _was_array(columns, data) and set(columns.features).isdisjoint(column_names(source))
        ):
            opened = FrameSource(source)
            recipe = _recipe(opened, columns, data, known)
        else:
            numbers = _numbers(source, len(columns.sources))
            if not (columns.levels or columns.formula) and (seems_finite(numbers) or not drop):
                refuse_nonfinite(numbers, columns.features, "features")
                yield Block(Design(numbers)), np.ones(len(numbers), dtype=bool)
                return
            opened = FrameSource(pl.DataFrame(dict(zip(columns.sources, numbers.T, strict=True))))
            recipe = _recipe(opened, columns, None, {})
        tally = yield from _blocks(opened, _Recoder(replace(recipe, drop_missing=drop), columns, skip_unseen))
    if notes is not None:
        notes += [*opened.notes, *tally.warnings()]


def _was_array(columns: Columns, data: DataSpec | None) -> bool:
    """A fit to an array has no names to look for."""
    unnamed = data is None and columns.features == tuple(f"x{j + 1}" for j in range(len(columns.features)))
    return unnamed and not columns.levels


def _numbers(source: Any, width: int) -> HostArray:
    numbers = to_host(as_matrix(source.collect() if isinstance(source, pl.LazyFrame) else source, "features"))
    _check_width(numbers.shape[1], width)
    return numbers


def _check_width(given: int, width: int) -> None:
    if given != width:
        raise DataError(
            f"The fit has {width:,} features, but the new rows have {given:,} columns. "
            "Give rows × features, in the fit's order; a single row as [[...]]."
        )


def _open(
    path: str,
    columns: Columns,
    data: DataSpec | None,
    known: Mapping[str, Any],
    detected: Mapping[str, Any],
    changes: Mapping[str, Any],
) -> tuple[Source, Recipe]:
    """The new file may be laid out as the spec says of the old one, or in its own way."""
    # That the old file ends in a total says nothing of the new one.
    stated = (data or DataSpec(path=path)).model_copy(update={"path": path, "total_row": None})
    if changes.keys() & _MARKS:  # or the one that is not changed could contradict the other
        stated = stated.model_copy(update=_MARKS)

    def opened(forgotten: Mapping[str, None]) -> Source:
        spec = stated.model_copy(update={**forgotten, **changes})
        return open_source(spec, default_memory(), [*columns.sources, *known])

    faults = []
    for forgotten in ({}, _LAYOUT):
        try:
            source = opened(forgotten)
            other = {key for key in ("format", "separator") if source.detected.get(key) != detected.get(key)}
            stale = {"encoding": None} if stated.encoding and source.typed and "format" in other else {}
            if stated.decimal_mark and "separator" in other and len(source.header.names) > 1:
                stale |= _MARKS  # the old file's marks would turn 1.250 into 1250
            source = opened(forgotten | stale) if stale else source
            return source, _recipe(source, columns, data, known)
        except DataError as fault:
            faults.append(fault)
    raise faults[-1]


def _variables(columns: Columns) -> list[Variable]:
    """What is read from each row, before a formula expands it."""
    plain = columns.absorbed if columns.formula else columns.features
    own = [Variable(name, (name,), levels=columns.levels.get(name)) for name in plain]
    return [*(columns.formula.variables if columns.formula else ()), *own]


def _recipe(source: Source, columns: Columns, data: DataSpec | None, known: Mapping[str, Any]) -> Recipe:
    scope = Scope(source)
    for name, text in _needed(data.derived if data else {}, columns).items():
        scope.derive(name, text)
    keys, categorical = [], set()
    lacking = "The fit needs a feature that the new rows lack"
    for variable in _variables(columns):
        sources = [scope.adopt(name, lacking) for name in variable.sources]
        key, numeric = sources[0], variable.levels is None
        if variable.expression is not None:
            key = scope.transform(variable.name, mention(parse(variable.expression)).argument, numeric)
        elif key in keys:  # it is absorbed, and is in a term too
            key = scope.transform(variable.name, parse(quoted_name(variable.name)), numeric)
        keys.append(key)
        categorical.update([] if numeric else [key])
    recipe = Recipe(scope.names, tuple(keys), categorical=frozenset(categorical), from_spec=False)
    recipe = scope.choose(recipe, _with_long_ids(known, columns, scope), set(keys) - categorical)
    _check_dates(source, known)
    source.notes += _zone_warnings(source, known)
    return recipe


def _with_long_ids(known: Mapping[str, Any], columns: Columns, scope: Scope) -> Mapping[str, Any]:
    """A text file's numbers are floats, so levels with more digits than a float has are read as text."""
    computed = {
        scope.names[key]
        for each in scope.derived.values()
        if not getattr(each, "copied", None)
        for key in each.inputs
    }
    variables = _variables(columns)
    computed.update(name for each in variables if each.levels is None for name in each.sources)
    long = {
        fold(each.sources[0])
        for each in variables
        if any(abs(int(level)) > _EXACT for level in filter(_LONG_ID.fullmatch, each.levels or ()))
    }
    long -= set(map(fold, computed))
    return {name: {"kind": "text"} if fold(name) in long else how for name, how in known.items()}


def _check_dates(source: Source, known: Mapping[str, Any]) -> None:
    """Dates are fitted as days, so a year or a serial number in their place would pass, and be far off."""
    for name, how in known.items():
        then, now = how.get("kind"), {source.kinds.get(at) for at in source.header.matches(name)}
        for kind, other in (("date", "number"), ("number", "date")):
            if then == kind and now == {other}:
                raise DataError(
                    f"Column {quote(name)} holds {other}s, but held {kind}s in the fit. Convert it."
                )


def _zone_warnings(source: Source, known: Mapping[str, Any]) -> Iterator[str]:
    """Times without a zone count as UTC, but beside times with one they may be meant as local."""
    for name, how in known.items():
        chosen = source.kinds.keys() & source.header.matches(name)
        for at in chosen if how.get("time_unit", "day") != "day" else ():
            now, then = source.time_storage(at).get("time_zone"), how.get("time_zone")
            if not (now and then) and (zone := now or then or "UTC") != "UTC":
                yield (
                    f"Column {quote(name)} is in the zone {zone} only in the "
                    f"{'new rows' if now else 'fit'}. Times that have no zone or offset are taken as UTC."
                )


def _needed(derived: Mapping[str, str], columns: Columns) -> dict[str, str]:
    """The derived columns behind the features. Others may read the target, which new rows need not have."""
    wanted, needed = set(map(fold, columns.sources)), {}
    for name, text in reversed(list(derived.items())):
        if fold(name) in wanted:
            needed[name] = text
            wanted.update(
                parse_expression(text, f"data.derived.{name}", lambda column, _: fold(column)).inputs
            )
    return dict(reversed(needed.items()))


@dataclass
class _Tally:
    """What there is to say about some new rows."""

    losses: Losses = field(default_factory=Losses)
    unseen: int = 0
    example: str = ""
    """Of a level that the fit never saw."""
    extrapolated: Counter[Variable] = field(default_factory=Counter)

    def add(self, other: _Tally) -> None:
        self.losses.add(other.losses)
        self.unseen, self.example = self.unseen + other.unseen, self.example or other.example
        self.extrapolated += other.extrapolated

    def warnings(self) -> Iterator[str]:
        if self.losses.incomplete:
            yield f"No prediction for {counted(self.losses.incomplete, 'row')} with missing values."
        if self.unseen:
            yield (
                f"No prediction for {counted(self.unseen, 'row')} with a level that the fit never saw, "
                f"such as {self.example}."
            )
        for variable, count in self.extrapolated.items():
            assert isinstance(variable.basis, Spline)
            low, high = variable.basis.boundary
            yield (
                f"The spline {variable.name} is extrapolated on {counted(count, 'row')}, where "
                f"{variable.expression} lies outside its boundary of {low:g} to {high:g}."
            )


class _Recoder:
    def __init__(self, recipe: Recipe, columns: Columns, skip_unseen: bool) -> None:
        self.recipe, self._skip_unseen, self._order = recipe, skip_unseen, storage_order(columns)
        self._levels = dict(zip(recipe.features, (each.levels for each in _variables(columns)), strict=True))
        self._expansion = columns.formula and Expansion(columns, columns.formula)

    def __call__(self, frame: pl.DataFrame) -> tuple[Block, HostArray, _Tally]:
        batch = encode(self.recipe, frame)
        tally, rows = _Tally(batch.losses), batch.rows.to_numpy()
        tables = tuple(self._codes(batch, key, tally) for key in batch.factors)
        counts = tuple(len(self._levels[key] or ()) for key in batch.factors)
        block = Coding(tables, None, counts, self._order)(own_block(batch))
        if tally.example:
            seen = np.flatnonzero(np.min(block.features.codes, axis=0) >= 0)
            block, rows, tally.unseen = block.take(seen), rows[seen], batch.count - len(seen)
        if self._expansion:
            tally.extrapolated = self._expansion.extrapolated(block.features)
            block = self._expansion(block)
        return block, np.isin(frame[ROW].to_numpy(), rows), tally

    def _codes(self, batch: Batch, key: str, tally: _Tally) -> HostArray:
        """For each of the batch's levels, its code in the fit, or −1."""
        factor, levels, name = batch.factors[key], self._levels[key], quote(self.recipe.names[key])
        if levels is None:
            raise DataError(f"Column {name} holds text, but held numbers or dates in the fit. Convert it.")
        found = factor.levels
        if {"false", "true"}.issuperset(levels) and found.dtype.is_numeric() and set(found) <= {0, 1}:
            found = found.cast(pl.Boolean)  # an array has no other way to hold truth values
        table = codes_among(levels, found)
        if (table < 0).any():
            row = int(np.argmax(table[factor.codes] < 0))
            level = label(factor.levels[int(factor.codes[row])])
            if not self._skip_unseen:
                raise BadRow(
                    f"column {name} has the level {quote(level)}, which the fit never saw. "
                    f"{suggest(level, levels)} To leave such rows without a prediction, give "
                    '--unseen missing, or unseen="missing" in Python.',
                    batch.rows[row],
                )
            tally.example = tally.example or f"{quote(level)} in column {name}"
        return table


def _blocks(source: Source, recoder: _Recoder) -> Generator[tuple[Block, HostArray], None, _Tally]:
    recipe, total, done = recoder.recipe, _Tally(), 0
    first_missing = None
    while True:
        try:
            for _, origin, (block, mask, tally) in islice(source.scan(recoder), done, None):
                done += 1
                total.add(tally)
                if first_missing is None and (lost := tally.losses.first_missing) and not recipe.drop_missing:
                    first_missing = lost[0], origin.place(lost[1])
                if first_missing is None:
                    yield block, mask
            break
        except BadRow as bad:
            if not (bad.doubtful and source.reconsider()):
                raise
    if first_missing:
        raise missing_error(recipe, total.losses, *first_missing, spelt=False)
    return total
