"""Products and totals, by the routes that are quickest on NumPy."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from aidcore.backend.arrays import Array, HostArray, namespace

_THIN = 3  # BLAS takes longer to pack a matrix for so few vectors than to multiply by each


def product(left: Array, right: Array) -> Array:
    """`left @ right`, where one of them has a block's many rows."""
    if not isinstance(left, np.ndarray):
        return left @ right
    if left.ndim == 2 and right.ndim == 2 and 0 < len(left) <= _THIN and right.shape[1] > _THIN:
        return np.array([product(row, right) for row in left])
    # `@` keeps the GIL when its result is small; `dot` does not, but copies what is not contiguous.
    return np.dot(left, right) if left.flags.forc and right.flags.forc else left @ right


def total(values: Array, weights: Array | None = None) -> Array:
    """The sum of all entries of a vector or a matrix, each times its row's weight."""
    xp = namespace(values)
    if weights is None:
        return np.dot(values.ravel(), _ones(values.size)) if xp is np else xp.sum(values)
    weighted = weights @ values
    return xp.sum(weighted) if weighted.ndim else weighted


def _ones(count: int) -> HostArray:
    return _many_ones()[:count] if count <= 2**17 else np.ones(count)


@lru_cache(maxsize=1)
def _many_ones() -> HostArray:
    return np.ones(2**17)
