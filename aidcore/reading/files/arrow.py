"""Parquet and Arrow files, which polars reads. Feather is another name for Arrow's."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import polars as pl

from aidcore.data.streaming.stamp import Stamp
from aidcore.errors import DataError
from aidcore.reading.exhaustion import check_room, raise_if_exhausted
from aidcore.reading.files.copies import copy_of
from aidcore.reading.files.typed import TypedFile, is_wide_decimal
from aidcore.reading.names import CAUSE, listing
from aidcore.reading.times import known_zone

_ANY_ZONE = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"
_CLIPPED = [-(2**63), 2**63 - 1]  # what polars gives for a time that 64 bits do not hold
_readers: set[object] = set()
_turn = threading.Lock()


@contextmanager
def _any_zone() -> Iterator[None]:
    """polars panics at a zone such as +05:30 unless this variable is set. It is put back afterwards."""
    with _turn:
        if _readers or _ANY_ZONE not in os.environ:
            os.environ[_ANY_ZONE] = "1"
            _readers.add(reader := object())
        else:
            reader = None
    try:
        yield
    finally:
        with _turn:
            if reader and _readers == {reader}:
                os.environ.pop(_ANY_ZONE, None)
            _readers.discard(reader)


@contextmanager
def _intact(stamp: Stamp, title: str, decimals: Sequence[str] = ()) -> Iterator[None]:
    stamp.check()
    try:
        with _any_zone():
            yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise_if_exhausted(error)
        stamp.check()
        cause = str(error).partition("\n")[0][:CAUSE]
        if decimals and isinstance(error, pl.exceptions.PanicException):
            fault = f"is damaged, or holds {listing(decimals)} as decimals of 256 bits, which are not read"
        elif any(words in cause for words in ("not yet implemented", "not supported", "could not import")):
            fault = f"has a column of a type that is not read, such as an interval or a union ({cause})"
        else:
            raise DataError(
                f"{stamp.name} is damaged or is no {title} file ({cause}). Get a whole copy."
            ) from None
        raise DataError(f"{stamp.name} {fault}. Save it again with plain numbers, dates and text.") from None
    stamp.check()


def _readable(dtype: pl.DataType) -> pl.DataType:
    if isinstance(dtype, pl.Datetime):
        return pl.Datetime(dtype.time_unit, known_zone(dtype.time_zone))
    return dtype


@dataclass
class ArrowFile(TypedFile):
    title: ClassVar[str] = "Arrow"
    _narrowed: dict[str, pl.DataType] | None = None
    """The columns to read and their types, if polars must be told."""

    def __post_init__(self) -> None:
        with _intact(self.stamp, self.title):
            self._stored = self._stored_types()
            self.count = self._scan().select(pl.len()).collect().item()
        self.schema = {name: _readable(dtype) for name, dtype in self._stored.items()}

    def _stored_types(self) -> dict[str, pl.DataType]:
        return dict(self._scan().collect_schema())

    def _scan(self) -> pl.LazyFrame:
        return pl.scan_ipc(self.stamp.path, glob=False, hive_partitioning=False)

    def read(self, begin: int, count: int, names: Sequence[str]) -> list[pl.Series]:
        places = {name: at for at, name in enumerate(self._narrowed or self.schema)}
        columns: list[pl.Expr] = []
        for name in names:
            column, dtype = pl.nth(places[name]), self.schema[name]
            rezoned = isinstance(dtype, pl.Datetime) and dtype != self._stored[name]
            columns.append((column.to_physical().cast(dtype) if rezoned else column).alias(str(len(columns))))
        with _intact(self.stamp, self.title, [name for name in names if self.schema[name].is_decimal()]):
            return self._scan().slice(begin, count).select(columns).collect().get_columns()


@dataclass
class ParquetFile(ArrowFile):
    title: ClassVar[str] = "Parquet"

    def _stored_types(self) -> dict[str, pl.DataType]:
        """INT96 shows as nanoseconds, which reach only from 1677 to 2262. Microseconds hold any date."""
        types = super()._stored_types()
        fine = [at for at, dtype in enumerate(types.values()) if dtype == pl.Datetime("ns")]
        if not fine:
            return types
        with self.stamp.path.open("rb") as stream:
            if "ARROW:schema" in pl.read_parquet_metadata(stream):
                return types  # which records the unit that the times came in, so they fit
        clipped = self._scan().select(pl.nth(fine).to_physical().is_in(_CLIPPED).any()).collect()
        if names := [column.name for column in clipped if column.item()]:
            types |= dict.fromkeys(names, pl.Datetime("us"))
            self._narrowed = {name: dtype for name, dtype in types.items() if not is_wide_decimal(dtype)}
        return types

    def _scan(self) -> pl.LazyFrame:
        return pl.scan_parquet(
            self.stamp.path,
            glob=False,
            hive_partitioning=False,
            cache=False,
            schema=self._narrowed,
            extra_columns="ignore",
            cast_options=pl.ScanCastOptions(datetime_cast="nanosecond-downcast") if self._narrowed else None,
        )


def open_stream(stamp: Stamp) -> ArrowFile:
    """Arrow's streaming format has no index of its rows, so it is read whole and saved with one."""
    check_room(stamp.size, stamp.name, "Save it as Feather or Parquet, which are read in pieces.")
    with _intact(stamp, "Arrow"), stamp.path.open("rb") as stream:
        frame = pl.read_ipc_stream(stream)
        return ArrowFile(copy_of(stamp.name, frame.write_ipc))
