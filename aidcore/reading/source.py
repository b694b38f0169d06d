"""What files and data frames have in common: named columns, read a chunk of rows at a time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import polars as pl

from aidcore.data.streaming.stamp import Stamp
from aidcore.errors import DataError
from aidcore.reading.names import Header

T = TypeVar("T")

Kind: TypeAlias = Literal["number", "boolean", "date", "text", "empty", "other"]

_MICROSECONDS_A_DAY = 86_400e6

ROW = "row"
"""The column of a chunk's frame that holds each row's position in the chunk."""


def key_of(position: int) -> str:
    """A column's name inside frames. Users' names stay out, because polars reads `^a$` as a pattern."""
    return f"c{position}"


def coded_text() -> pl.DataType:
    """Text kept as codes, in a dictionary that goes when its columns do."""
    return pl.Categorical(pl.Categories.random())


def kind_of(dtype: pl.DataType) -> Kind:
    if dtype.is_numeric() or dtype in (pl.Duration, pl.Time):
        return "number"
    if isinstance(dtype, pl.String | pl.Categorical | pl.Enum):
        return "text"
    if dtype.is_temporal():
        return "date"
    return "boolean" if dtype == pl.Boolean else "empty" if dtype == pl.Null else "other"


def to_floats(column: pl.Series) -> pl.Series:
    """Truth is 1. Dates count days from 1970 in UTC, and durations and times of day are in days too."""
    dtype = column.dtype
    if dtype == pl.Date:
        return column.to_physical().cast(pl.Float64)
    if dtype.is_temporal():
        unit = {"ms": 1e-3, "us": 1.0, "ns": 1e3}[getattr(dtype, "time_unit", "ns")]
        return column.to_physical().cast(pl.Float64) / (unit * _MICROSECONDS_A_DAY)
    return column if dtype == pl.Float64 else column.cast(pl.Float64)


@dataclass(frozen=True)
class Origin:
    """Where a chunk lies, for messages."""

    file: str | None = None
    header_row: int = 0
    before: int = 0
    """The rows of the same file that come before the chunk."""

    def place(self, row: int) -> str:
        row += self.before
        if self.file is None:
            return f"row {row} (counting from 0)"
        below = f" (data row {row + 1})" if self.header_row else ""
        return f"row {self.header_row + row + 1}{below} of {self.file}"


class BadColumn(DataError):
    """A fault that leaving out `column` would avoid, if one is named."""

    def __init__(self, message: str, column: str | None = None) -> None:
        super().__init__(message)
        self.column = column


class BadRow(BadColumn):
    """A fault at a row of a chunk. Only `Source.scan` knows where the chunk lies, and adds the place."""

    def __init__(self, message: str, row: int = 0, doubtful: bool = False, column: str | None = None) -> None:
        super().__init__(message, column)
        self.row = row
        self.doubtful = doubtful
        """Whether the fault may lie with how the column was detected, and not with the cell."""


class Chunk(Protocol):
    @property
    def origin(self) -> Origin: ...

    def reference(self) -> Chunk | None:
        """A small description of this chunk, if there is one, for any process that sees the file."""

    def read(self) -> tuple[pl.DataFrame, int]:
        """The chosen columns under their keys, with `ROW`; and how many rows, empty ones too, it spans."""


class Source(ABC):
    lookahead = 1
    """How many chunks are worth reading at once."""
    typed = True
    """Whether the source says what each column holds, or that had to be detected."""

    def __init__(self, names: list[str], memory: int) -> None:
        self.header, self.memory = Header(names), memory
        self.unnamed: set[int] = set()
        """Columns that are no features unless asked for, such as a saved index."""
        self.added: set[int] = set()
        """Columns that were given beside a frame, such as an array of weights."""
        self.categorical: set[int] = set()
        """Columns whose type says that they hold categories."""
        self.kinds: dict[int, Kind] = {}
        """The chosen columns."""
        self.coded: set[int] = set()
        """Columns that are read as numbers if `known` asks for that, and may be text otherwise."""
        self.labelled: set[int] = set()
        """The chosen columns whose value labels stand in place of their numbers."""
        self.declared: dict[int, list[str]] = {}
        """The levels of chosen columns in the order that the source declares, where it does."""
        self.notes: list[str] = []
        """Warnings about which part of the files was taken for the table."""
        self.stamps: list[Stamp] = []
        self.detected: dict[str, Any] = {}
        self.rows: int | None = None
        """The number of rows, if it is known without reading them."""

    @abstractmethod
    def choose(
        self, columns: Collection[int], labels: Collection[int] = (), known: Mapping[int, Any] | None = None
    ) -> None:
        """Fix the columns that chunks will hold, and find their `kinds`.

        `labels` are those that name categories. `known` is what `describe` said of them in an earlier run.
        """

    @abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """All rows in order, in chunks that are small beside `self.memory`."""

    def reconsider(self) -> bool:
        """Detect the chosen columns again, from all rows. False if there is nothing more to learn."""
        return False

    def is_blank(self, column: int) -> bool:
        """Whether a column is known, or on its first rows seems, to hold nothing."""
        return False

    def warnings(self) -> list[str]:
        """What was assumed about the files. Complete once they have been read."""
        return list(self.notes)

    def describe(self, column: int) -> dict[str, Any]:
        """How a chosen column is read, as JSON values."""
        return {"kind": self.kinds[column]}

    def time_storage(self, column: int) -> dict[str, str]:
        """`storage_of` a chosen column."""
        return {"time_unit": "us"} if self.kinds[column] == "date" else {}

    def scan(self, work: Callable[[pl.DataFrame], T]) -> Iterator[tuple[Chunk, Origin, T]]:
        """`work` on each chunk's frame, in order."""
        return scan(self.chunks(), work, self.lookahead)


def scan(
    chunks: Iterator[Chunk], work: Callable[[pl.DataFrame], T], lookahead: int
) -> Iterator[tuple[Chunk, Origin, T]]:
    def run(chunk: Chunk) -> tuple[T, int]:
        frame, rows = chunk.read()
        return work(frame), rows

    origin = Origin()
    for chunk, outcome in _started(chunks, run, lookahead):
        if chunk.origin.file != origin.file:
            origin = chunk.origin
        try:
            result, rows = outcome.result()
        except BadRow as bad:
            raise BadRow(
                f"In {origin.place(bad.row)}, {bad}", doubtful=bad.doubtful, column=bad.column
            ) from None
        yield chunk, origin, result
        origin = replace(origin, before=origin.before + rows)


def _started(
    chunks: Iterator[Chunk], run: Callable[[Chunk], T], lookahead: int
) -> Iterator[tuple[Chunk, Future[T]]]:
    waiting: deque[tuple[Chunk, Future[T]]] = deque()
    with ThreadPoolExecutor(lookahead, thread_name_prefix="aid-read") as pool:
        for chunk in chunks:
            waiting.append((chunk, pool.submit(run, chunk)))
            if len(waiting) >= lookahead:
                yield waiting.popleft()
        yield from waiting
