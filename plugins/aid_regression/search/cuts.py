"""The passes behind a tall table's screen: drawing its sample, and summing the other rows for each node.

At a node's point x, a row with the residual r gets the slope d = clip(r/h, low, high), for a window h. The
*cut* Σ w·d·(b − a·y) is linear in y, is nowhere above the rows' loss, and at x falls short of it only by the
window's bias. The cuts of many nodes come from two matrix products.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from aidcore.plugin import (
    ALONE,
    Aggregate,
    Array,
    Band,
    Block,
    Design,
    Gram,
    HostArray,
    Labelling,
    Loss,
    Partition,
    Rows,
)

_AT_ONCE = 2**16  # residuals, which then stay in the processor's cache


def draw_by_leverage(rows: Rows, size: int, seed: int) -> tuple[Aggregate, HostArray, Any]:
    """About `size` rows, the chance with which each was drawn, and labels that leave just those alone.

    So every direction has rows in the sample, and a rare level has all of its own there.
    """
    whitening = Gram(rows.gram / rows.weight).whitening()
    leverage = Band(np.empty(0), 0.0, Band.projections_for(whitening, len(whitening)))
    chances = partial(_chances, leverage, size / rows.weight)
    partition = Partition.of(rows, Labelling(partial(_draw, chances, seed), 1))
    first, whole = np.count_nonzero(partition.sizes), partition.aggregate
    assert whole.targets is not None
    sample = Aggregate(whole.features[first:], whole.targets[first:], whole.weights[first:])
    drawn = Block(Design(sample.features / sample.weights[:, None]), weights=sample.weights)
    return sample, chances(drawn), partition.labels


def cuts_at(rows: Rows, loss: Loss, points: HostArray, windows: HostArray, *labels: Any) -> HostArray:
    """Nodes × targets × (Σ w·d·a, Σ w·d·b), over the rows that `labels`, if given, does not leave alone."""
    nodes, width, targets = points.shape
    picks = np.tile(np.eye(targets), nodes)
    matrix = np.vstack([-np.concatenate(list(points), axis=1), picks]) / windows.ravel()
    sums = rows.reduce(partial(_slope_sums, loss, matrix), *labels)
    own = (sums[:, width:] * picks.T).sum(axis=1, keepdims=True)
    return np.hstack([sums[:, :width], own]).reshape(nodes, targets, width + 1)


def term_sizes(rows: Rows, loss: Loss) -> HostArray:
    """The most that the terms of a cut's sums come to, for each feature and then each target."""
    return np.asarray(rows.reduce(_absolute_sums) * max(loss.above, loss.below))


def _chances(leverage: Band, rate: float, block: Block) -> Array:
    return block.xp.clip(rate * block.weigh(leverage.leverages(block)), None, 1.0)


def _draw(chances: partial[Array], seed: int, block: Block) -> Array:
    """A row is drawn if the running sum of the chances passes a whole number there."""
    xp, offset = block.xp, np.random.default_rng([seed % 2**32, block.start]).random()
    ticks = xp.floor(xp.cumulative_sum(chances(block), include_initial=True) + offset)
    return xp.astype(ticks[1:] > ticks[:-1], xp.int32) * ALONE


def _absolute_sums(block: Block) -> Array:
    xp = block.xp
    weights = block.weigh(xp.ones(block.count, dtype=xp.float64, device=block.device))
    return xp.concat([abs(block.features).weighted_sum(weights), weights @ xp.abs(block.targets)])


def _slope_sums(loss: Loss, matrix: HostArray, block: Block, labels: Array | None = None) -> Array:
    """Σ w·d·(a, b) for each column of `matrix`, whose product with (a, b) is r/h."""
    xp, factors, sums = block.xp, block.asarray(matrix), 0.0
    step = max(1, _AT_ONCE // max(matrix.shape) if xp is np else block.count)
    weights = None if labels is None else block.weigh(xp.astype(labels != ALONE, xp.float64))
    for begin in range(0, max(1, block.count), step):
        part = block.slice(begin, begin + step)
        rows = xp.concat([part.features.dense(), part.targets], axis=1)
        slopes = xp.clip(rows @ factors, -float(loss.below), float(loss.above))
        weighted = part.weigh(rows) if weights is None else rows * weights[begin : begin + part.count, None]
        sums = sums + slopes.T @ weighted
    return sums
