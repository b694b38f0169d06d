"""Deciding what each column of text holds, from counts of the cells that fit each way of reading it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import polars as pl

from aidcore.reading.files import dates
from aidcore.reading.files.cells import CODE, UNITS, Missing, Reading, bare, number_pattern, present
from aidcore.reading.names import quote
from aidcore.reading.source import BadColumn, Kind
from aidcore.spec.data import DataSpec

_POINTED = tuple("$£¥₹")  # currencies that are written with a decimal point


@dataclass(frozen=True)
class CellCounts:
    """About some cells of one column: counts, which add up, and examples, of which the first is kept."""

    cells: int = 0
    numbers: int = 0
    point: int = 0
    """Numbers only if the decimal mark is a point."""
    comma: int = 0
    codes: int = 0
    booleans: int = 0
    dates: int = 0
    dmy: int = 0
    """Dates only if the day comes first."""
    mdy: int = 0
    either_point: str = ""
    """A number such as 1.234, whose value depends on the decimal mark."""
    either_comma: str = ""
    either_date: str = ""
    thousands_if_point: str = ""
    thousands_if_comma: str = ""
    unit: str = ""

    def __add__(self, other: CellCounts) -> CellCounts:
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        values: list[Any] = [(a or b) if isinstance(a, str) else a + b for a, b in pairs]
        return CellCounts(*values)

    @property
    def kind(self) -> Kind:
        """What half of the cells are, so that a typo is an error and never makes a column of categories."""
        if not self.cells:
            return "empty"
        counts: dict[Kind, int] = {"number": self.numbers, "date": self.dates, "boolean": self.booleans}
        return next((kind for kind, count in counts.items() if 2 * count >= self.cells), "text")


def count_cells(frame: pl.DataFrame, missing: Missing) -> dict[str, CellCounts]:
    """The counts for each column of a frame of text. All cells go through one query, however wide it is."""
    if not frame.width:
        return {}
    cell, digits, point, comma = pl.col("cell"), pl.col("digits"), pl.col("point"), pl.col("comma")
    cells = (
        frame.unpivot(variable_name="key", value_name="cell")
        .select("key", cell=present(cell, missing.in_values))
        .drop_nulls()
        .with_columns(digits=bare(cell))
        .with_columns(
            point=digits.str.contains(number_pattern(".", ", '")),
            comma=digits.str.contains(number_pattern(",", ". '")),
        )
    )
    numbers, words = cells.filter(point | comma), cells.filter(~point & ~comma)
    tallies = [
        numbers.with_columns(
            either_point=pl.when(point & comma & digits.str.contains(".", literal=True)).then(cell),
            either_comma=pl.when(point & comma & digits.str.contains(",", literal=True)).then(cell),
            thousands_if_point=pl.when(point).then(digits.str.extract("([, '])")),
            thousands_if_comma=pl.when(comma).then(digits.str.extract("([. '])")),
            unit=cell.str.extract(f"([{UNITS}])"),
            codes=digits.str.contains(CODE),
        )
        .group_by("key")
        .agg(
            pl.col("^either_.*$", "^thousands_.*$", "unit").drop_nulls().first().fill_null(""),
            pl.col("codes").sum(),
            cells=pl.len(),
            numbers=pl.len(),
            point=(~comma).sum(),
            comma=(~point).sum(),
        ),
        words.group_by("key").agg(cells=pl.len(), booleans=cell.str.contains("^(?i:true|false)$").sum()),
        *_date_tallies(words.filter(cell.str.contains(dates.CANDIDATE))),
    ]
    found = dict.fromkeys(frame.columns, CellCounts())
    for tally in tallies:
        for row in tally.iter_rows(named=True):
            key = row.pop("key")
            found[key] += CellCounts(**row)
    return found


def _date_tallies(cells: pl.DataFrame) -> list[pl.DataFrame]:
    if cells.is_empty():
        return []
    dmy, mdy = pl.col("dmy"), pl.col("mdy")
    cells = cells.with_columns(
        **{order: dates.parse(cells["cell"], order) for order in ("dmy", "mdy", "ymd")}
    )
    tally = cells.group_by("key").agg(
        dates=(dmy.is_not_null() | mdy.is_not_null() | pl.col("ymd").is_not_null()).sum(),
        dmy=(dmy.is_not_null() & mdy.is_null()).sum(),
        mdy=(mdy.is_not_null() & dmy.is_null()).sum(),
        either_date=pl.col("cell").filter(dmy != mdy).first().fill_null(""),
    )
    return [tally]


class Ambiguous(BadColumn):
    """A column that can be read in two ways."""


class Detector:
    """Turns counts into readings. A column's own cells count first, and then the rest of the file's."""

    def __init__(self, counts: Iterable[CellCounts], data: DataSpec, separator: str, file: str) -> None:
        self._data, self._file = data, file
        columns = list(counts)
        self._decimal = _only({_decimal(seen) for seen in columns if seen.kind == "number"})
        self._order = _only({_order(seen) for seen in columns if seen.kind == "date"})
        self._commas = separator == ","

    def reading(self, seen: CellCounts, name: str, label: bool, known: Mapping[str, Any]) -> Reading:
        """`known` is how the column was read when a fit was made: its kind holds, and it settles doubts."""
        kind = known.get("kind") or (_label_kind(seen) if label else seen.kind)
        if kind == "date":
            return Reading(kind, date_order=self._date_order(seen, name, known), label=label)
        if kind != "number":
            return Reading(kind, label=label)
        decimal = self._decimal_mark(seen, name, known)
        found = seen.thousands_if_comma if decimal == "," else seen.thousands_if_point
        thousands = found if self._data.thousands is None else self._data.thousands
        return Reading(kind, decimal, thousands, seen.unit, label=label and not known)

    def likely_decimal(self, seen: CellCounts) -> str:
        return self._data.decimal_mark or _decimal(seen) or self._decimal or "."

    def _decimal_mark(self, seen: CellCounts, name: str, known: Mapping[str, Any]) -> str | None:
        if self._data.decimal_mark:
            return self._data.decimal_mark
        if self._commas and seen.either_point and not seen.point and 2 * seen.comma < seen.numbers:
            # Between commas 1.234 is a decimal, and a stray 2,5 must not turn it into thousands.
            if not seen.comma and self._decimal != ",":
                return "."
        elif decimal := _decimal(seen) or self._decimal or known.get("decimal"):
            return str(decimal)
        elif (self._commas and not seen.either_comma) or seen.either_comma.lstrip("-").startswith(_POINTED):
            return "."
        if cell := seen.either_comma or seen.either_point:
            mark, other = (",", ".") if seen.either_comma else (".", ",")
            raise Ambiguous(
                f"Column {quote(name)} of {self._file} is ambiguous: in {quote(cell)}, the {mark!r} may be a "
                f'decimal mark or stand between thousands. Set data.decimal = "{mark}" for the first, or '
                f'data.decimal = "{other}" for the second.',
                name,
            )
        return None

    def _date_order(self, seen: CellCounts, name: str, known: Mapping[str, Any]) -> str | None:
        if order := self._data.date_order or _order(seen) or self._order or known.get("date_order"):
            return str(order)
        if not seen.either_date:
            return None
        if "." in seen.either_date[:3]:
            return "dmy"  # with points, the month is not written first
        raise Ambiguous(
            f"Column {quote(name)} of {self._file} is ambiguous: in {quote(seen.either_date)}, "
            'the day or the month may come first. Set data.date_order = "dmy" or "mdy".',
            name,
        )


def _only(choices: Collection[str | None]) -> str | None:
    found = [choice for choice in choices if choice]
    return found[0] if len(found) == 1 else None


def _decimal(seen: CellCounts) -> str | None:
    return "," if seen.comma > seen.point else "." if seen.point else None


def _order(seen: CellCounts) -> str | None:
    return "mdy" if seen.mdy > seen.dmy else "dmy" if seen.dmy else None


def _label_kind(seen: CellCounts) -> Kind:
    """Declared categories are values only if every one is."""
    clean = not seen.codes and not seen.unit and not (seen.point and seen.comma)
    return seen.kind if clean and seen.cells in (seen.numbers, seen.dates, seen.booleans) else "text"
