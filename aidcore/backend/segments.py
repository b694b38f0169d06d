"""Sums by label."""

from __future__ import annotations

import numpy as np

from aidcore.backend.arrays import Array, namespace


def segment_sum(values: Array, labels: Array, count: int) -> Array:
    """Add up the rows of `values`, a vector or a matrix, by their `labels` in 0 … count − 1."""
    if not isinstance(values, np.ndarray):
        return _sorted_segment_sum(values, labels, count)
    if values.ndim == 1:
        return np.bincount(labels, values, count).astype(np.float64, copy=False)
    rows, width = values.shape
    if width == 1:
        return segment_sum(values[:, 0], labels, count)[:, None]
    if values.size < 20_000:  # too few to pay for building a sparse matrix
        cells = (labels.astype(np.intp)[:, None] * width + np.arange(width)).ravel()
        return segment_sum(values.ravel(), cells, count * width).reshape(count, width)
    from scipy.sparse import csc_array

    return csc_array((np.ones(rows), labels, np.arange(rows + 1)), shape=(count, rows)) @ values


def _sorted_segment_sum(values: Array, labels: Array, count: int) -> Array:
    """Sort by label, then scan each run by doubling.

    Unlike atomic additions this is reproducible and free of contention, and unlike differences of one
    running sum it keeps a huge value from spoiling the sums of other labels.
    """
    xp = namespace(values)
    rows = values.shape[0]
    if rows == 0:
        return xp.zeros((count, *values.shape[1:]), dtype=values.dtype, device=values.device)
    per_row = (-1,) + (1,) * (values.ndim - 1)
    order = xp.argsort(labels)
    labels, sums = xp.take(labels, order), xp.take(values, order, axis=0)
    reach = 1
    while reach < rows:
        same = xp.reshape(labels[reach:] == labels[:-reach], per_row)
        carried = xp.where(same, sums[:-reach, ...], 0.0)
        sums = xp.concat([sums[:reach, ...], sums[reach:, ...] + carried])
        reach *= 2
    wanted = xp.arange(count, dtype=labels.dtype, device=labels.device)
    last = xp.clip(xp.searchsorted(labels, wanted, side="right") - 1, 0, None)
    present = xp.reshape(xp.take(labels, last) == wanted, per_row)
    return xp.where(present, xp.take(sums, last, axis=0), 0.0)
