"""What is done to every row, for many levels at once.

A row's *bracket* is two positions in the list of levels, first ≤ last. It is summed above the fit at the
levels before `first`, below it from `last` on, and is alone between. Any brackets make a partition per level.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray, namespace
from aidcore.backend.kernels import as_plain
from aidcore.backend.products import total
from aidcore.data.band import Band
from aidcore.data.block import Block
from aidcore.engine.quantiles.interpolation import Stretch

_KERNELS = "aidcore.engine.quantiles._passes"
_BITS = 15  # of `last`, which shares an int32 with `first`


def bracket(stretches: Sequence[Stretch], leverage: Band, block: Block) -> tuple[Array, Any]:
    """The rows' brackets, and their cluster sums by first and by last position."""
    xp, count = block.xp, sum(len(stretch.places) for stretch in stretches)
    leverages, begin = leverage.leverages(block), 0
    first, last = (xp.zeros(block.count, dtype=xp.int32, device=block.device) for _ in range(2))
    for stretch in stretches:
        residuals = block.residuals(stretch.knots[0][:, None])[:, 0]
        distances = block.features @ stretch.direction
        units = stretch.units(distances, leverages)
        if kernels := block._kernels(_KERNELS):
            rows = map(as_plain, (residuals, distances, units, stretch.places, stretch.reaches))
            kernels.bracket(*rows, begin, first, last)
        else:
            for k, (t, reach) in enumerate(zip(stretch.places, stretch.reaches, strict=True), begin):
                misses, margins = residuals - float(t) * distances, float(reach) * units
                first += xp.astype((first == k) & (misses > margins), xp.int32)
                last = xp.where(misses < -margins, last, k + 1)
        begin += len(stretch.places)
    return (first << _BITS) | last, (
        block._cluster_sums(first, count + 1),
        block._cluster_sums(last, count + 1),
    )


def alone(begin: int, end: int, brackets: Array) -> Array:
    """The positions of the rows that are alone at some level from `begin` to before `end`."""
    first, last = _ends(brackets)
    return namespace(brackets).nonzero((first < end) & (last > begin) & (first < last))[0]


def gather(begin: int, end: int, block: Block, brackets: Array) -> tuple[list[Block], list[Array]]:
    """Those rows, and their brackets."""
    positions = alone(begin, end, brackets)
    return [block.take(positions)], [block.xp.take(brackets, positions)]


def check(levels: HostArray, points: HostArray, noises: HostArray, block: Block, brackets: Array) -> Array:
    """For the point at each of the positions `levels`: the weighted sums of the positive residuals and of the
    negative ones' sizes, and how many summed rows are not on their side by more than its noise."""
    if kernels := block._kernels(_KERNELS):
        found = np.zeros((len(levels), 3))
        rows = block.features._operands, block.targets, block.weights
        ends = (as_plain(end, np.int32) for end in _ends(brackets))
        kernels.check(*rows, *ends, as_plain(levels, np.int64), as_plain(points), as_plain(noises), found)
        return found
    xp, (first, last), parts = block.xp, _ends(brackets), []
    for k, x, noise in zip(levels.tolist(), points, noises.tolist(), strict=True):
        residuals = block.residuals(x[:, None])[:, 0]
        above = xp.clip(residuals, 0.0, None)
        wrong = ((first > k) & ~(residuals > noise)) | ((last <= k) & ~(residuals < -noise))
        sums = [total(sizes, block.weights) for sizes in (above, above - residuals)]
        parts.append(xp.stack([*sums, xp.sum(xp.astype(wrong, xp.float64))]))
    return xp.stack(parts)


def _ends(brackets: Array) -> tuple[Array, Array]:
    return brackets >> _BITS, brackets & (2**_BITS - 1)
