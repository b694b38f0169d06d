"""What a table's columns hold, and which of them are no use as features."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from aidcore.data.budget import default_memory
from aidcore.errors import DataError
from aidcore.reading.encoding.doubts import doubt_text, looks_like_id
from aidcore.reading.exhaustion import exhaustion_reported
from aidcore.reading.files.formats import open_source
from aidcore.reading.source import BadColumn, BadRow, Kind, Source, key_of, kind_of
from aidcore.spec.data import DataSpec

_ID_NAME = re.compile(r"(?i:^(id|index|idx|key|row|rowid|rownames|uuid)$|[_ .-]id$|^id[_ .-])|[a-z](Id|ID)$")
_MAYBE_ID_NAME = re.compile(r"(id|no|nr|number)\.?$", re.IGNORECASE)
_NO_ID_NAME = re.compile(r"(aid|bid|acid|lipid|solid|liquid|fluid)$", re.IGNORECASE)
_FEW_LEVELS = 50  # an id with no more, such as a branch's, serves as a category
_MANY_LEVELS = 5_000  # a text with more is not offered as a feature, though it may be absorbed
_FEW_ROWS = 5  # so few may count from 0 or 1 by chance
_YEARS = range(1500, 2200)  # a count that stays among these may be the years of a series


@dataclass(frozen=True)
class ColumnSurvey:
    name: str
    kind: Kind
    missing: int
    levels: int | None
    """For text: how many different values it has, counted no further than just past 5,000."""
    leave_out: str | None
    """Why it should not be a feature, as a clause, if it should not."""


@dataclass(frozen=True)
class Survey:
    rows: int
    detected: dict[str, Any]
    columns: tuple[ColumnSurvey, ...]
    target: tuple[str, ...]
    """The spec's targets as `columns` spells them."""
    warnings: tuple[str, ...]


@dataclass
class _Tally:
    rows: int = 0
    missing: int = 0
    infinite: bool = False
    whole: bool = True
    first: Any = None
    counting: bool = True
    """Whether the values so far rise by 1 from row to row."""
    maybe_id: bool = False
    """Whether its name may be an id's, and so far no number has repeated within a chunk."""
    values: set[Any] = field(default_factory=set)

    def add(self, column: pl.Series) -> None:
        if column.dtype.is_numeric():
            column = column.cast(pl.Float64).fill_nan(None)
            self._add_numbers(column)
        self.rows += len(column)
        self.missing += column.null_count()
        most = _MANY_LEVELS if kind_of(column.dtype) == "text" else 1
        if len(self.values) <= most and not column.dtype.is_nested():
            self.values.update(column.drop_nulls().unique().head(most + 1))

    def _add_numbers(self, column: pl.Series) -> None:
        self.infinite |= column.is_infinite().any()
        self.whole &= (column == column.floor()).all()
        self.maybe_id = self.maybe_id and column.n_unique() == len(column)
        if not self.rows and len(column):
            self.first = column[0]
        self.counting &= self.first is not None or not len(column)
        if self.counting and len(column):
            expected = pl.int_range(self.rows, self.rows + len(column), eager=True) + self.first
            self.counting = (column == expected).fill_null(False).all()


@exhaustion_reported()
def survey(data: DataSpec) -> Survey:
    """Look at every row. A column that cannot be read is one to leave out, unless it is the target."""
    source = open_source(data, default_memory(), data.targets)
    names = source.header.names
    targets = [source.header.find(name, "target") for name in data.targets]
    faults: dict[int, str] = {}
    tallies = None
    while tallies is None:
        try:
            tallies = _tally(source, [at for at in range(len(names)) if at not in faults])
        except BadColumn as fault:
            at = next(
                (at for at, name in enumerate(names) if name == fault.column and at not in faults), None
            )
            if at is None or at in targets:
                raise
            faults[at] = f"it cannot be read as it is. {fault}".rstrip(".")
    rows = max((tally.rows for tally in tallies.values()), default=0)
    if not rows:
        raise DataError(f"{source.stamps[0].name} has no rows of data. Check how it was made.")
    columns = []
    for at, name in enumerate(names):
        if at in faults:
            columns.append(ColumnSurvey(name, "other", 0, None, faults[at]))
        elif not (at in source.unnamed and source.is_blank(at)):
            kind, tally = source.kinds[at], tallies[at]
            levels = len(tally.values) if kind == "text" else None
            columns.append(ColumnSurvey(name, kind, tally.missing, levels, _objection(source, at, tally)))
    detected = {key: value for key, value in source.detected.items() if value is not None}
    return Survey(
        rows, detected, tuple(columns), tuple(names[at] for at in targets), tuple(source.warnings())
    )


def _tally(source: Source, columns: list[int]) -> dict[int, _Tally]:
    source.choose(columns)
    while True:
        tallies = {at: _Tally(maybe_id=_may_name_an_id(source.header.names[at])) for at in columns}
        try:
            for _, _, frame in source.scan(lambda frame: frame):
                for at, tally in tallies.items():
                    tally.add(frame[key_of(at)])
            return tallies
        except BadRow as bad:
            if not (bad.doubtful and source.reconsider()):
                raise


def _may_name_an_id(name: str) -> bool:
    return bool(_MAYBE_ID_NAME.search(name)) and not _NO_ID_NAME.search(name)


def _objection(source: Source, at: int, tally: _Tally) -> str | None:
    name, kind = source.header.names[at], source.kinds[at]
    present = tally.rows - tally.missing
    if at in source.unnamed:
        return "it has no name of its own, like a saved index"
    if len(source.header.matches(name)) > 1:
        return "another column has the same name"
    if name == "intercept":
        return "its name is that of the constant term"
    if kind == "other":
        return "it holds neither numbers, dates nor text"
    if not present:
        return "it has no values"
    if tally.infinite:
        return "it holds infinite values"
    if len(tally.values) == 1 and tally.rows > 1:
        return "it has only one value"
    if 2 * present < tally.rows:
        return f"it is missing in {100 * tally.missing // tally.rows}% of the rows, which would be lost"
    if kind == "text":
        return _text_objection(source, name, tally, present)
    unique = tally.maybe_id and tally.rows > _FEW_LEVELS
    if kind == "number" and tally.whole and (unique or _ID_NAME.search(name)):
        return "its name and its whole numbers look like an id"
    if (
        kind == "number"
        and tally.first is not None
        and tally.counting
        and tally.rows > (_FEW_ROWS if tally.first in (0, 1) else _FEW_LEVELS)
        and not (tally.first in _YEARS and tally.first + tally.rows in _YEARS)
        and len(source.kinds) > 2
    ):
        return "it only counts the rows, like an id"
    return None


def _text_objection(source: Source, name: str, tally: _Tally, present: int) -> str | None:
    if len(tally.values) > _MANY_LEVELS:
        return f"it has more than {_MANY_LEVELS:,} different texts, like an id"
    if looks_like_id(len(tally.values), present):
        return f"it has {len(tally.values):,} different texts in {present:,} rows, like an id"
    if len(tally.values) > _FEW_LEVELS and _ID_NAME.search(name):
        return f"its name and its {len(tally.values):,} different texts look like an id"
    try:
        if not source.typed:
            doubt_text(repr(name), sorted(tally.values))
    except DataError as doubt:
        return f"it cannot be read as it is. {doubt}".rstrip(".")
    return None
