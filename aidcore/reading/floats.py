"""Whatever is given for an array, as float64, and finding what in it is not finite."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray, like, namespace, to_host
from aidcore.backend.gpu import working_on
from aidcore.errors import DataError
from aidcore.reading.names import quote

_SEARCH_ROWS = 2**16


def library_of(value: Any) -> str:
    """`pandas` or `polars` for their frames and series, subclasses too, without importing either."""
    roots = {base.__module__.partition(".")[0] for base in type(value).__mro__}
    return next((name for name in ("pandas", "polars") if name in roots), "")


def is_foreign(values: Any) -> bool:
    """Whether `values` is an array of an array-API library other than NumPy."""
    if isinstance(values, np.ndarray | np.generic | list | tuple):
        return False
    return hasattr(type(values), "device") and hasattr(type(values), "dtype")


def as_floats(values: Any, role: str) -> Array:
    """A float64 array of the same library, on the same device. One that already is, is not copied."""
    if hasattr(values, "toarray") or (getattr(type(values), "is_sparse", None) and values.is_sparse):
        raise DataError(
            f"The {role} cannot be sparse. Make the array dense (SciPy: .toarray()), "
            "or give categories as text in a data frame, whose dummy columns are never stored."
        )
    if not is_foreign(values):
        return _host_floats(values, role)
    if getattr(values, "requires_grad", False):
        values = values.detach()
    xp = namespace(values)
    if xp.isdtype(values.dtype, "complex floating"):
        raise _complex(role)
    with working_on(values):
        return values if values.dtype == xp.float64 else xp.astype(values, xp.float64)


def beside(values: Array, model: Array) -> Array:
    """`values` in the library and on the device of `model`."""
    if type(values) is type(model) and values.device == model.device:
        return values
    return like(to_host(values), model)


def _complex(role: str) -> DataError:
    return DataError(f"The {role} cannot be complex. Give the real and imaginary parts as separate columns.")


def _host_floats(values: Any, role: str) -> HostArray:
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if hasattr(values, "filled"):  # masked values are missing, whatever lies under the mask
        return np.where(np.ma.getmaskarray(values), np.nan, _host_floats(values.filled(0), role))
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise DataError(
            f"The rows of the {role} differ in length. Give every row the same columns."
        ) from None
    if array.ndim == 0:
        raise DataError(
            f"The {role} must be an array, a list or a data frame, not {type(values).__name__}. Column names "
            "need a data frame, and files are read by aidcore.solve."
        )
    kind = array.dtype.kind
    if kind == "c":
        raise _complex(role)
    if kind in "mM":
        days = array - np.datetime64(0, "D") if kind == "M" else array
        return np.asarray(days / np.timedelta64(1, "D"))
    if kind not in "biuf":
        return _object_floats(np.asarray(values, dtype=object), role)
    with np.errstate(over="ignore"):
        return array.astype(np.float64, copy=False)


def _object_floats(array: HostArray, role: str) -> HostArray:
    floats = np.empty(array.shape)
    for index, value in enumerate(array.flat):
        try:
            if isinstance(value, str | bytes | np.complexfloating):
                raise TypeError
            floats.flat[index] = (
                math.nan if value is None or type(value).__name__ == "NAType" else float(value)
            )
        except (TypeError, ValueError, OverflowError):
            row, column = divmod(index, array[0:1].size)
            raise DataError(
                f"Row {row}, column {column} (counting from 0) of the {role} holds {quote(value)}, "
                "which is not a real number. Correct it; for categories, give a data frame with a column "
                "of text."
            ) from None
    return floats


def seems_finite(matrix: Array) -> bool:
    """False for any NaN or infinity, and also for numbers so large that adding them up overflows."""
    with np.errstate(all="ignore"):
        if not isinstance(matrix, np.ndarray):
            return math.isfinite(float(namespace(matrix).sum(matrix)))
        if matrix.flags.forc:
            flat = matrix.ravel("K")
            return math.isfinite(np.dot(flat, flat))
        return math.isfinite((matrix @ np.ones(matrix.shape[1])).sum())


def refuse_nonfinite(matrix: Array, names: Sequence[str], role: str) -> None:
    """Raise for the first entry that is not finite, if there is one."""
    xp, rows = namespace(matrix), matrix.shape[0]
    first, count = None, 0
    for begin in range(0, rows, _SEARCH_ROWS):
        part = matrix[begin : min(begin + _SEARCH_ROWS, rows), ...]
        faulty = xp.nonzero(~xp.all(xp.isfinite(part), axis=1))[0]
        count += faulty.shape[0]
        if first is None and count:
            first = begin + int(faulty[0])
    if first is not None:
        row = to_host(matrix[first, ...])
        column = int(np.argmin(np.isfinite(row)))
        what = "a missing value (NaN)" if np.isnan(row[column]) else f"an infinite value ({row[column]})"
        raise DataError(
            f"Column {quote(names[column])} of the {role} has {what} in row {first} (counting from 0). "
            f"Values that are not finite occur in {count:,} of {rows:,} rows. Fill them in, "
            "or drop those rows first."
        )
