"""Sums by label."""

from __future__ import annotations

import numpy as np

from aidcore.backend.arrays import Array, namespace

_FEW_CELLS = 8  # sums; so few are quicker from a mask each than from sorting the rows


def segment_sum(values: Array, labels: Array, count: int) -> Array:
    """Add up the rows of `values`, a vector or a matrix, by their `labels` in 0 … count − 1."""
    if not isinstance(values, np.ndarray):
        return _device_segment_sum(values, labels, count)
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


def _device_segment_sum(values: Array, labels: Array, count: int) -> Array:
    """Without atomic additions, so reproducible and free of contention. It never waits for the device."""
    xp, rows, device = namespace(values), values.shape[0], values.device
    if values.ndim == 1:
        return _device_segment_sum(values[:, None], labels, count)[:, 0]
    if 0 in (*values.shape, count):
        return xp.zeros((count, values.shape[1]), dtype=values.dtype, device=device)
    labels = xp.astype(labels, xp.int32 if count < 2**31 else xp.int64)
    wanted = xp.arange(count, dtype=labels.dtype, device=device)
    if count * values.shape[1] <= _FEW_CELLS:
        return xp.sum(xp.where(wanted[:, None, None] == labels, values.T, 0.0), axis=2)
    order = xp.argsort(labels)
    labels, values = xp.take(labels, order), xp.take(values, order, axis=0)
    sought = wanted if count <= rows else labels  # of very many labels, sum only those that occur
    sums = _range_sums(values, xp.searchsorted(labels, sought), xp.searchsorted(labels, sought, side="right"))
    if count <= rows:
        return sums
    first = xp.clip(xp.searchsorted(labels, wanted), None, rows - 1)
    return xp.where((xp.take(labels, first) == wanted)[:, None], xp.take(sums, first, axis=0), 0.0)


def _range_sums(values: Array, begin: Array, end: Array) -> Array:
    """The sum of `values[begin[i]:end[i]]` for each i, from sums of pairs, of pairs of pairs, and so on.

    A range takes only pairs that lie wholly inside it. So, unlike with differences of one running sum, a
    huge value cannot spoil the sums of other ranges.
    """
    xp = namespace(values)
    sums = xp.zeros((begin.shape[0], values.shape[1]), dtype=values.dtype, device=values.device)
    while rows := values.shape[0]:
        unpaired = xp.stack([begin % 2 == 1, end % 2 == 1]) & (begin < end)
        ends = xp.take(values, xp.clip(xp.concat([begin, end - 1]), 0, rows - 1), axis=0)
        sums = sums + xp.sum(xp.where(unpaired[..., None], xp.reshape(ends, (2, *sums.shape)), 0.0), axis=0)
        if rows == 1:
            break
        values = values[0 : rows - 1 : 2, :] + values[1:rows:2, :]
        begin, end = (begin + 1) // 2, end // 2
    return sums
