"""pandas and polars frames as a source. Nothing here needs pyarrow."""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import polars as pl

from aidcore.backend.arrays import to_host
from aidcore.backend.forks import check_polars
from aidcore.data.table import Table
from aidcore.errors import DataError, SpecError
from aidcore.reading.arguments import (
    as_column,
    as_matrix,
    group_codes,
    is_name,
    name_targets,
    refuse_target_as_feature,
)
from aidcore.reading.encoding.assembly import assemble
from aidcore.reading.encoding.roles import make_recipe
from aidcore.reading.floats import library_of
from aidcore.reading.names import Header, label, quote
from aidcore.reading.source import ROW, Origin, Source, key_of, kind_of
from aidcore.reading.times import known_zone, storage_of
from aidcore.spec.data import DataSpec

_CATEGORICAL = ("CategoricalDtype", "Categorical", "Enum")
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class _FrameChunk:
    frame: pl.DataFrame
    origin = Origin()

    def reference(self) -> None:
        return None

    def read(self) -> tuple[pl.DataFrame, int]:
        return self.frame, self.frame.height


class FrameSource(Source):
    """Only the columns that are chosen are converted, so the others may hold anything."""

    def __init__(self, frame: Any) -> None:
        check_polars()
        if isinstance(frame, pl.LazyFrame):
            frame = frame.collect()
        if not hasattr(frame, "columns"):
            frame = frame.to_frame()
        super().__init__([str(name) for name in frame.columns], sys.maxsize)
        self.count = len(frame)
        self._dtypes = list(frame.dtypes)
        self.categorical = {
            at for at, dtype in enumerate(frame.dtypes) if type(dtype).__name__ in _CATEGORICAL
        }
        self._loaders: list[Callable[[], pl.Series]] = [
            partial(_column, frame, at) for at in range(len(frame.columns))
        ]

    def add(self, name: str, values: Any) -> str:
        """Append a column of the right length, and give its name, which no other column has."""
        while name in self.header.names:
            name += "_"
        self.added.add(len(self._loaders))
        self._loaders.append(partial(pl.Series, to_host(values)))
        self._dtypes.append(values.dtype)
        self.header = Header([*self.header.names, name])
        return name

    def column(self, at: int) -> pl.Series:
        return self._loaders[at]()

    def choose(
        self, columns: Collection[int], labels: Collection[int] = (), known: Mapping[int, Any] | None = None
    ) -> None:
        chosen = {at: self.column(at) for at in columns}
        self.kinds = {at: kind_of(column.dtype) for at, column in chosen.items()}
        self.declared = {
            at: list(map(label, self._dtypes[at].categories))
            for at in self.categorical.intersection(columns)
            if not isinstance(self._dtypes[at], pl.Categorical)  # whose levels come in any order
        }
        rows = pl.int_range(self.count, dtype=pl.UInt32, eager=True).alias(ROW)
        self._frame = pl.DataFrame([rows, *(column.alias(key_of(at)) for at, column in chosen.items())])

    def time_storage(self, column: int) -> dict[str, str]:
        """The times of pandas are converted to UTC, so their zone is added here."""
        storage, dtype = storage_of(self._frame[key_of(column)].dtype), self._dtypes[column]
        zone = known_zone(str(dtype.tz)) if getattr(dtype, "tz", None) else None
        return storage | {"time_zone": zone} if zone else storage

    def chunks(self) -> Iterator[_FrameChunk]:
        yield _FrameChunk(self._frame)


def frame_of(array: Any) -> pl.DataFrame:
    """An array's columns, under the names x1, x2 and so on."""
    numbers = to_host(as_matrix(array, "features"))
    return pl.DataFrame({f"x{j + 1}": column for j, column in enumerate(numbers.T)})


def table_from_frame(
    frame: Any, target: Any, weights: Any, groups: Any, data: DataSpec | None, intercept: bool, grouping: str
) -> Table:
    """The arguments of `fit` become columns and keys of `data`, and the frame is then read as a file is."""
    source, roles = FrameSource(frame), dict[str, Any]()
    header, rows = source.header, source.count

    def own_name(name: str, setting: str) -> str:
        if data and Header(list(data.derived)).matches(name):
            return name
        return header.names[header.find(name, setting)]

    if is_name(target):
        names = [target] if isinstance(target, str) else target
        roles["target"] = [own_name(name, "target") for name in names]
    elif target is not None:
        roles["target"] = _add_targets(source, target)
    if isinstance(weights, str):
        roles["weights"] = own_name(weights, "weights")
    elif weights is not None:
        roles["weights"] = source.add("weights", as_column(weights, "weights", rows)[:, 0])
    if not isinstance(groups, str | None):
        groups = source.add(grouping, group_codes(groups, rows, grouping))
    if not header.names and target is None:
        raise DataError("The features have no columns. Give at least one.")
    data = data or DataSpec(path="")
    for role in filter(partial(getattr, data), roles):
        raise SpecError(f"data.{role}: it is also given as an argument of fit. Give it once.")
    recipe, warnings = make_recipe(source, data.model_copy(update=roles), groups, intercept, grouping)
    table = assemble(source, replace(recipe, from_spec=False))
    described = recipe.describe(source, recipe.inputs)
    return replace(table, warnings=(*warnings, *table.warnings), detected={"columns": described})


def _add_targets(source: FrameSource, target: Any) -> list[str]:
    values, names = to_host(as_matrix(target, "target", source.count)), source.header.names
    own = getattr(target, "name", None)
    if own in names and np.array_equal(source.column(names.index(own)).to_numpy(), values[:, 0]):
        raise refuse_target_as_feature(own)
    return [
        source.add(name, values[:, j]) for j, name in enumerate(name_targets(target, values.shape[1], names))
    ]


def _column(frame: Any, at: int) -> pl.Series:
    if library_of(frame) == "polars":
        return cast(pl.Series, frame.to_series(at))
    return _from_pandas(frame.iloc[:, at], str(frame.columns[at]))


def _from_pandas(series: Any, name: str) -> pl.Series:
    dtype = series.dtype
    if type(dtype).__name__ == "CategoricalDtype":
        levels, codes = dtype.categories.to_series(), pl.Series(series.cat.codes.to_numpy()).cast(pl.Int64)
        if levels.dtype.kind == "O":
            levels = levels.astype(str)
        return _from_pandas(levels, name).gather(codes.set(codes < 0, None))
    if type(dtype).__name__ == "PeriodDtype":
        return _from_pandas(series.dt.to_timestamp(), name)
    if dtype.kind in "mM":
        micro = np.dtype(f"{dtype.kind}8[us]")
        return pl.Series(series.to_numpy(micro, na_value=micro.type("NaT", "us")))
    if dtype.kind in "biu":  # not by way of floats, which would merge long ids
        wide = {"b": bool, "i": np.int64, "u": np.uint64}[dtype.kind]
        if not series.hasnans:
            return pl.Series(series.to_numpy(wide))
        return pl.Series(series.to_numpy(wide, na_value=wide(0))).set(
            pl.Series(series.isna().to_numpy()), None
        )
    if dtype.kind == "f":
        return pl.Series(series.to_numpy(np.float64, na_value=np.nan))
    return _from_objects(series, name)


def _from_objects(series: Any, name: str) -> pl.Series:
    import pandas as pd

    values = series.to_numpy(object, na_value=None)
    holds = pd.api.types.infer_dtype(values)
    if holds == "string":
        return pl.Series(values.tolist(), dtype=pl.String)
    if holds == "boolean":
        return pl.Series([None if value is None else bool(value) for value in values], dtype=pl.Boolean)
    if holds == "integer":
        with suppress(OverflowError, TypeError):  # past 64 bits, they become floats
            return pl.Series([None if value is None else int(value) for value in values], dtype=pl.Int64)
    if holds in _NUMBERS:
        return pl.Series(np.array(values.tolist(), dtype=np.float64))
    if holds in ("date", "datetime", "datetime64"):
        return _from_pandas(pd.Series(pd.to_datetime(values, utc=True)), name)
    texts = [isinstance(value, str) for value in values]
    mostly_text = 2 * sum(texts) > len(texts)
    odd = (row for row, text in enumerate(texts) if text != mostly_text and values[row] is not None)
    row = next(odd, int(series.notna().to_numpy().argmax()))
    raise DataError(
        f"Column {quote(name)} holds {quote(values[row])}, of type {type(values[row]).__name__}, "
        f"in row {row} (counting from 0). A column must be all real numbers, all dates or all text: "
        "convert it, or drop it."
    )
