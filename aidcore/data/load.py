"""From the `data` section of a spec to a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.memory import MemoryRows
from aidcore.data.spec import DataSpec
from aidcore.data.table import Columns, Table
from aidcore.errors import DataError, suggest


def source_files(data: DataSpec) -> list[Path]:
    if not Path(data.path).is_file():
        raise DataError(f"data.path: there is no file {data.path}. Check the path.")
    return [Path(data.path)]


def load_table(data: DataSpec, *, memory: int | None = None, cluster: str | None = None) -> Table:
    import polars as pl

    (path,) = source_files(data)
    frame = (
        pl.read_parquet(path) if path.suffix == ".parquet" else pl.read_csv(path, infer_schema_length=None)
    )
    others = [*data.targets, *filter(None, [data.weights, cluster])]
    features = (
        [name for name in frame.columns if name not in others] if data.features is None else data.features
    )
    for name in [*features, *others]:
        if name not in frame.columns:
            raise DataError(f"There is no column {name!r}. {suggest(name, frame.columns)}")
    complete = frame.select(list(dict.fromkeys([*features, *others]))).fill_nan(None).drop_nulls()
    dropped = frame.height - complete.height
    if dropped and data.missing == "error":
        raise DataError(f'{dropped:,} rows have missing values. Set data.missing = "drop" to leave them out.')
    frame = complete.filter(pl.col(data.weights) > 0) if data.weights else complete
    factors = [name for name in features if name in data.categorical or frame[name].dtype == pl.String]
    levels = {name: tuple(map(str, frame[name].unique().sort())) for name in factors}
    columns = Columns(tuple(features), tuple(data.targets), levels)
    numeric = [name for name in features if name not in levels]

    def numbers(names: list[str]) -> np.ndarray:
        return (
            frame.select(names).cast(pl.Float64).to_numpy(order="c") if names else np.empty((frame.height, 0))
        )

    def codes(name: str) -> np.ndarray:
        return frame[name].rank("dense").to_numpy().astype(np.int64) - 1

    order = np.array([j for name in numeric + factors for j in columns.spans[name]], dtype=np.int64)
    design = Design(numbers(numeric), tuple(map(codes, factors)), tuple(map(len, levels.values())), order)
    whole = Block(
        design,
        numbers(data.targets) if data.targets else None,
        numbers([data.weights])[:, 0] if data.weights else None,
        codes(cluster) if cluster else None,
    )
    warnings = (f"Dropped {dropped:,} rows with missing values.",) if dropped else ()
    return Table(MemoryRows(whole), columns, complete.height, warnings)
