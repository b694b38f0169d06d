"""Dividing a band that ties or repeated rows crowd.

Repeated rows have one score. Ties with like scores at the smoothed optimum have like dual values. Either way,
rows that share a cluster by score lose the aggregate nothing.
"""

from __future__ import annotations

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.data.band import INSIDE, Band
from aidcore.data.block import Block

SAME_SCORE = 1e-8  # of a band's reach: far above rounding, and far below the gap between different rows
_CELLS = 16  # for each edge
_USED = 0.9  # of the bins; if the table would lose more, the search is worth its cost


class Bins:
    """A bin around each of some sorted scores.

    A binary search for every row would cost more than the rest of the pass. So a table of equal cells gives
    the first edge that a row may pass, and the few bins that lie wholly inside one cell go unused.
    """

    def __init__(self, scores: HostArray) -> None:
        self.count = max(1, len(scores))
        self._edges = np.append((scores[:-1] + scores[1:]) / 2, np.inf)
        self._table: HostArray | None = None
        if len(scores) > 2:
            self._low, cells = scores[0], _CELLS * len(scores)
            self._scale = cells / (scores[-1] - scores[0])
            held = np.bincount(((self._edges[:-1] - self._low) * self._scale).astype(np.intp), None, cells)
            if np.count_nonzero(held) > _USED * len(scores):
                self._table = np.cumsum(held) - held

    def of(self, block: Block, scores: Array) -> Array:
        xp, edges = block.xp, block.asarray(self._edges)
        if self._table is None:
            return xp.astype(xp.searchsorted(edges, scores), xp.int32)
        cells = xp.clip((scores - float(self._low)) * float(self._scale), 0.0, len(self._table) - 1.0)
        first = xp.take(block.asarray(self._table), xp.astype(cells, xp.int64))
        return xp.astype(first, xp.int32) + xp.astype(scores > xp.take(edges, first), xp.int32)


def distinct_scores(band: Band, most: int, block: Block) -> tuple[list[Array], int]:
    """The different scores in the band, thinned evenly to `most`; and whether they had to be."""
    xp = block.xp
    scores = xp.sort(band.scores(block.take(band.split(block)[1])), stable=False)
    if scores.shape[0] > 1:
        scores = xp.concat([scores[:1], scores[1:][scores[1:] - scores[:-1] > SAME_SCORE * band.reach]])
    return [scores[:: 1 + scores.shape[0] // most]], int(scores.shape[0] >= most)


def label_by_bin(band: Band, bins: Bins, block: Block) -> Array:
    """0 below the band, 1 above it, and from 2 up within it. Its heavy rows stay alone."""
    labels, positions, _ = band.split(block)
    near = block.take(positions)
    leverages = band.leverages(near)
    binned = bins.of(block, near.residuals(band.point[:, None])[:, 0] / leverages) + 2
    labels[labels == INSIDE] = block.xp.where(near.weigh(leverages) > band.heavy, INSIDE, binned)
    return labels
