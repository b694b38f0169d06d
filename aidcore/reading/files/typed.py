"""Files that state the type of each column, as a source."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from aidcore.backend.arrays import HostArray
from aidcore.data.streaming.stamp import Stamp
from aidcore.errors import DataError
from aidcore.reading.files import totals
from aidcore.reading.files.layout import check_width
from aidcore.reading.files.parts import align, partition_values
from aidcore.reading.names import label, quote
from aidcore.reading.source import ROW, BadColumn, Origin, Source, key_of, kind_of
from aidcore.reading.times import storage_of
from aidcore.spec.data import DataSpec

_CHUNK_BYTES = 2**27  # larger chunks are read no faster
_CHUNKS_IN_MEMORY = 12  # a chunk is held several times over while it is decoded and encoded
_FEWEST_ROWS = 256  # below this, a chunk's fixed costs dominate
_TEXT_BYTES = 32  # what polars needs for a short text, with its view
_REPORT_ROWS = 100_000  # a longer table was written by a program, and is not searched for a row of totals
_DECIMAL_DIGITS = 38  # the most that polars holds


def is_wide_decimal(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.Decimal) and (dtype.precision or 0) > _DECIMAL_DIGITS


@dataclass
class TypedFile(ABC):
    """What one file holds. It is small, so that it can be sent to workers."""

    stamp: Stamp
    schema: dict[str, pl.DataType] = field(init=False)
    count: int = field(init=False)
    value_labels: dict[str, dict[Any, str]] = field(init=False, default_factory=dict)
    cell_overhead = 1
    """How many times its final size a cell takes while it is read."""

    @abstractmethod
    def read(self, begin: int, count: int, names: Sequence[str]) -> list[pl.Series]:
        """These columns, with the types of `schema`."""


@dataclass(frozen=True)
class _Column:
    """One column of one file."""

    name: str
    dtype: pl.DataType
    constant: pl.Series | None = None
    """Its one value, if it comes from a folder's name."""
    labels: Mapping[Any, str] | None = None


@dataclass(frozen=True)
class TypedChunk:
    file: TypedFile
    begin: int
    count: int
    columns: Mapping[str, _Column]

    @property
    def origin(self) -> Origin:
        return Origin(self.file.stamp.name)

    def reference(self) -> TypedChunk:
        return self

    def read(self) -> tuple[pl.DataFrame, int]:
        names = [column.name for column in self.columns.values() if column.constant is None]
        stored = dict(zip(names, self.file.read(self.begin, self.count, names) if names else [], strict=True))
        frame = [pl.int_range(self.count, dtype=pl.UInt32, eager=True).alias(ROW)]
        for key, column in self.columns.items():
            values = (
                stored[column.name]
                if column.constant is None
                else column.constant.new_from_index(0, self.count)
            )
            if column.labels is not None:
                codes = values.drop_nulls().unique()
                texts = [column.labels.get(code) or label(code) for code in codes]
                values = values.replace_strict(codes, texts, default=None, return_dtype=pl.String)
            frame.append((values if values.dtype == column.dtype else values.cast(column.dtype)).alias(key))
        return pl.DataFrame(frame), self.count


class TypedSource(Source):
    def __init__(self, files: Sequence[TypedFile], data: DataSpec, memory: int) -> None:
        self._files, self._data = files, data
        self._stored: list[dict[int | None, _Column]] = []
        names: list[str] = []
        for file, constants in zip(files, partition_values([f.stamp for f in files], data.path), strict=True):
            check_width(len(file.schema), file.stamp.name)
            columns = [_Column(name, dtype) for name, dtype in file.schema.items()]
            for name, value in constants.items():
                if name not in file.schema:
                    columns.append(_Column(name, pl.Series([value]).dtype, pl.Series([value])))
            own = [column.name for column in columns]
            names = names or own
            self._stored.append(
                dict(zip(align(own, names, file.stamp.name, files[0].stamp.name), columns, strict=True))
            )
        super().__init__(names, memory)
        self.stamps = [file.stamp for file in files]
        self.unnamed = {at for at, name in enumerate(names) if not name or name.startswith("__index_level_")}
        self.coded = {
            at
            for file, columns in zip(files, self._stored, strict=True)
            for at, column in columns.items()
            if at is not None and column.name in file.value_labels
        }
        self._counts = [file.count for file in files]
        self._unlabelled: dict[int, Any] = {}
        self._partly_labelled: list[int] = []
        if data.missing_values:
            self.notes.append(
                f"data.missing_values has no effect on {files[0].stamp.name}, which marks missing values "
                "itself. To make a code missing, derive the column anew, as in nullif(x, -999)."
            )
        if data.total_row:
            for index in range(len(files)):
                self._cut_totals(index)
        elif data.total_row is None and len(files) == 1 and files[0].count <= _REPORT_ROWS:
            with suppress(DataError):  # a column that cannot be read matters only if it is chosen
                self._cut_totals(0)
        self.rows = sum(self._counts)

    def _cut_totals(self, index: int) -> None:
        file, count = self._files[index], self._counts[index]
        columns = {
            key_of(at): own
            for at, own in self._stored[index].items()
            if at not in self.coded and at is not None
        }
        columns = dict(list(columns.items())[: totals.COLUMNS])
        texts = {key: column for key, column in columns.items() if kind_of(column.dtype) == "text"}
        numbers = {
            key: replace(column, dtype=pl.Float64())
            for key, column in columns.items()
            if column.dtype.is_float() or column.dtype.is_integer()
        }
        if not count or not (texts or self._data.total_row):
            return
        begin = max(count - totals.ROWS, 0)
        tail = TypedChunk(file, begin, count - begin, texts | numbers).read()[0]

        def everything() -> Iterator[HostArray]:
            for chunk in self._chunks_of(index, numbers):
                yield np.asarray(chunk.read()[0].drop(ROW).to_numpy())

        found = totals.find_footer(
            totals.Tail(tail.select(ROW, *texts), tail.select(*numbers), everything if begin else None),
            file.stamp.name,
            self._data.total_row,
        )
        self._counts[index] -= found.rows
        self.notes += found.warnings

    def choose(
        self, columns: Collection[int], labels: Collection[int] = (), known: Mapping[int, Any] | None = None
    ) -> None:
        wanted = {at: (known or {}).get(at, {}).get("kind") for at in self.coded.intersection(columns)}
        asked = {at for at, kind in wanted.items() if kind == "text" or (not kind and at in labels)}
        may_label = self._data.value_labels is not False
        undecided = [at for at in wanted if may_label and not wanted[at] and at not in asked]
        if self._data.value_labels is None:
            self._find_unlabelled([at for at in undecided if at not in self._unlabelled])
        self._partly_labelled = [at for at in undecided if self._unlabelled.get(at) is not None]
        self.labelled = asked.union(undecided).difference(self._partly_labelled)
        self._types = {at: pl.String() if at in self.labelled else self._shared_type(at) for at in columns}
        self.kinds = {column: kind_of(dtype) for column, dtype in self._types.items()}
        self.declared = {
            at: levels for at in columns if (levels := self._declared_levels(at)) and self.kinds[at] == "text"
        }

    def _declared_levels(self, at: int) -> list[str]:
        column = self._stored[0][at]
        if at in self.labelled:
            return list(self._files[0].value_labels.get(column.name, {}).values())
        return column.dtype.categories.to_list() if isinstance(column.dtype, pl.Enum) else []

    def _find_unlabelled(self, columns: Sequence[int]) -> None:
        """For each column a value that has no label, if there is one. Labels may mark only special cases."""
        self._unlabelled |= dict.fromkeys(columns)
        for index, file in enumerate(self._files if columns else ()):
            own = {at: self._stored[index][at] for at in columns}
            for chunk in self._chunks_of(index, {key_of(at): column for at, column in own.items()}):
                frame = chunk.read()[0]
                for at, column in own.items():
                    codes = set(frame[key_of(at)].drop_nulls().unique())
                    if bare := codes.difference(file.value_labels.get(column.name, ())):
                        self._unlabelled[at] = min(bare)

    def _shared_type(self, at: int) -> pl.DataType:
        found = [
            (file.stamp.name, own[at].dtype) for file, own in zip(self._files, self._stored, strict=True)
        ]
        typed = [pair for pair in found if pair[1] != pl.Null] or found
        (first, dtype), name = typed[0], self.header.names[at]
        for file, other in typed:
            if is_wide_decimal(other):
                raise BadColumn(
                    f"Column {quote(name)} of {file} is of type {other}, and decimals are read up to "
                    f"{_DECIMAL_DIGITS} digits. Save it as floats, or list the other features.",
                    name,
                )
            if kind_of(other) != kind_of(dtype) or other.is_temporal() != dtype.is_temporal():
                raise DataError(
                    f"Column {quote(name)} is of type {other} in {file}, but {dtype} in {first}. "
                    "Save all parts with the same types."
                )
        if kind_of(dtype) == "text":
            return pl.String()
        if all(other == dtype for _, other in typed):
            return dtype
        if all(other.is_integer() for _, other in typed):
            return pl.Int128()
        return (
            pl.Float64() if dtype.is_numeric() else pl.Datetime("us") if kind_of(dtype) == "date" else dtype
        )

    def time_storage(self, column: int) -> dict[str, str]:
        return storage_of(self._types[column])

    def warnings(self) -> list[str]:
        return self.notes + [
            f"Column {quote(self.header.names[at])} has value labels, but none for "
            f"{quote(label(self._unlabelled[at]))}, so its values are taken as they are. If they stand for "
            "categories, list it in data.categorical."
            for at in self._partly_labelled
        ]

    def chunks(self) -> Iterator[TypedChunk]:
        for index, (file, own) in enumerate(zip(self._files, self._stored, strict=True)):
            labels = {at: file.value_labels.get(own[at].name, {}) for at in self.labelled}
            yield from self._chunks_of(
                index,
                {
                    key_of(at): replace(own[at], dtype=dtype, labels=labels.get(at))
                    for at, dtype in self._types.items()
                },
            )

    def _chunks_of(self, index: int, columns: Mapping[str, _Column]) -> Iterator[TypedChunk]:
        file, count = self._files[index], self._counts[index]
        row_bytes = sum(_TEXT_BYTES if kind_of(own.dtype) == "text" else 8 for own in columns.values())
        room = min(self.memory // _CHUNKS_IN_MEMORY, _CHUNK_BYTES) // file.cell_overhead
        pieces = -(-count // max(room // max(row_bytes, 8), _FEWEST_ROWS))
        for piece in range(pieces):
            begin, end = piece * count // pieces, (piece + 1) * count // pieces
            yield TypedChunk(file, begin, end - begin, columns)
