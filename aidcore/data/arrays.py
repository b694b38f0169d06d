"""Arrays and data frames given to `fit`, as a table. Plain numbers are neither copied nor shown to polars."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray, like, namespace, to_host
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.floats import as_floats, beside, is_foreign, library_of, refuse_nonfinite, seems_finite
from aidcore.data.memory import MemoryRows
from aidcore.data.names import check_columns, quote
from aidcore.data.table import Columns, Table
from aidcore.errors import DataError


def table_from_arrays(features: Any, target: Any = None, weights: Any = None, groups: Any = None) -> Table:
    """With a data frame for `features`, the others may be names of its columns."""
    _check_indexes({"features": features, "target": target, "weights": weights, "clusters": groups})
    names = None
    if library := library_of(features):
        if hasattr(features, "to_frame"):
            features = features.to_frame(features.name or "x1")
        if (
            library == "polars"
            or not _is_plain(features)
            or is_name(target)
            or str in (type(weights), type(groups))
        ):
            from aidcore.data.frames import table_from_frame

            return table_from_frame(features, target, weights, groups)
        names = tuple(map(str, features.columns))
    numbers = as_matrix(features, "features")
    rows, width = numbers.shape
    if rows == 0 or (width == 0 and target is None):
        raise DataError(f"The features have no {'columns' if rows else 'rows'}. Give at least one.")
    names = names or tuple(f"x{j + 1}" for j in range(width))
    targets = None
    target_names: tuple[str, ...] = ()
    if target is not None:
        targets, target_names = _targets(target, numbers, names, named=bool(library))
    columns = check_columns(Columns(names, target_names))
    codes = None if groups is None else like(group_codes(groups, rows), numbers)
    whole = Block(Design(numbers), targets, None if weights is None else _weights(weights, numbers), codes)
    if whole.weights is not None and not whole.xp.all(whole.weights > 0):
        _check(numbers, names, whole)
        whole = _without_weightless(whole)
    return Table(MemoryRows(whole, partial(_check, numbers, names)), columns, rows)


def is_name(value: Any) -> bool:
    """Whether `value` names a column, or several."""
    several = isinstance(value, list | tuple) and len(value) > 0
    return isinstance(value, str) or (several and all(isinstance(entry, str) for entry in value))


def _is_plain(frame: Any) -> bool:
    return hasattr(frame, "columns") and all(
        isinstance(t, np.dtype) and t.kind in "biuf" for t in frame.dtypes
    )


def _check_indexes(given: dict[str, Any]) -> None:
    indexed = [(role, value.index) for role, value in given.items() if hasattr(value, "iloc")]
    for role, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise DataError(
                f"The index of the {role} differs from that of the {indexed[0][0]}, so their rows may not "
                "belong together. Align them with .loc, or pass .to_numpy() to pair rows by position."
            )


def as_matrix(values: Any, role: str, rows: int | None = None) -> Array:
    """Rows × columns in float64. A vector is one column."""
    array = as_floats(values, role)
    if array.ndim not in (1, 2):
        raise DataError(
            f"The {role} must have one or two dimensions, not the shape {tuple(array.shape)}. Reshape it."
        )
    if rows is not None:
        _check_length(array.shape[0], rows, role)
    return array[:, None] if array.ndim == 1 else array


def as_column(values: Any, role: str, rows: int) -> Array:
    matrix = as_matrix(values, role, rows)
    if matrix.shape[1] != 1:
        raise DataError(f"The {role} have {matrix.shape[1]} columns. Give one number for each row.")
    return matrix


def _check_length(length: int, rows: int, role: str) -> None:
    if length != rows:
        raise DataError(
            f"The features have {rows:,} rows, but the {role} {length:,}. Give both the same rows."
        )


def name_targets(target: Any, count: int, features: Sequence[str]) -> tuple[str, ...]:
    """A series' or a frame's own names where they are usable, and else y, or y1, y2 and so on."""
    if count == 0:
        raise DataError("The target has no columns. Give at least one.")
    own = list(getattr(target, "columns", [getattr(target, "name", None)]))
    if all(isinstance(name, str) and name for name in own) and len(set(own) - set(features)) == count:
        return tuple(own)
    stem = "y"
    while True:
        names = (stem,) if count == 1 else tuple(f"{stem}{j + 1}" for j in range(count))
        if not set(names).intersection(features):
            return names
        stem = "target" if stem == "y" else stem + "_"


def refuse_target_as_feature(name: str) -> DataError:
    return DataError(
        f"The target {quote(name)} is also among the features. Drop it from them, "
        "or pass its name as the target."
    )


def _targets(
    target: Any, numbers: Array, features: Sequence[str], named: bool
) -> tuple[Array, tuple[str, ...]]:
    targets = beside(as_matrix(target, "target", numbers.shape[0]), numbers)
    own = getattr(target, "name", "")
    if named and own in features and np.array_equal(targets[:, 0], numbers[:, features.index(own)]):
        raise refuse_target_as_feature(own)
    names = name_targets(target, targets.shape[1], features)
    if not seems_finite(targets):
        refuse_nonfinite(targets, names, "target")
    return targets, names


def _weights(given: Any, numbers: Array) -> Array:
    column = beside(as_column(given, "weights", numbers.shape[0]), numbers)
    if not seems_finite(column):
        refuse_nonfinite(column, ["weights"], "weights")
    weights, xp = column[:, 0], namespace(column)
    if xp.min(weights) < 0:
        row = int(xp.nonzero(weights < 0)[0][0])
        raise DataError(
            f"The weight in row {row} (counting from 0) is negative ({float(weights[row]):g}). "
            "Weights must be zero or more: correct it."
        )
    return weights


def _without_weightless(whole: Block) -> Block:
    kept = whole.take(whole.xp.nonzero(whole.weights)[0])
    if not kept.count:
        raise DataError("All weights are zero, so no rows are left. Give some a positive weight.")
    if kept.groups is None:
        return kept
    return Block(
        kept.features, kept.targets, kept.weights, kept.asarray(group_codes(kept.groups, kept.count))
    )


def group_codes(groups: Any, rows: int) -> HostArray:
    """Labels of any type as codes from 0."""
    labels = to_host(groups) if is_foreign(groups) else np.asarray(groups)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise DataError("The clusters must be one label for each row. A column's name needs a data frame.")
    _check_length(len(labels), rows, "clusters")
    if labels.dtype == object:
        absent = np.array([x is None or type(x).__name__ == "NAType" or x != x for x in labels], dtype=bool)
        labels = labels.astype(str)
    else:
        absent = labels != labels
    if absent.any():
        raise DataError(
            f"The clusters have a missing value in row {absent.argmax()} (counting from 0), and in "
            f"{absent.sum():,} in all. Fill them in, or drop those rows first."
        )
    return np.unique(labels, return_inverse=True)[1].astype(np.int64)


def _check(numbers: Array, names: Sequence[str], block: Block) -> None:
    """A block may be a sample, so the place of a fault is looked for among all rows."""
    part = block.features.numbers
    if not seems_finite(part) and not block.xp.all(block.xp.isfinite(part)):
        refuse_nonfinite(numbers, names, "features")
