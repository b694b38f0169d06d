"""Dealing a crowded band's rows into bins by score."""

from __future__ import annotations

import numpy as np

from aidcore.plugin import Array, Block, HostArray

_CELLS = 16  # for each edge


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
            if np.count_nonzero(held) > 0.9 * len(scores):
                self._table = np.cumsum(held) - held

    def of(self, block: Block, scores: Array) -> Array:
        xp, edges = block.xp, block.asarray(self._edges)
        if self._table is None:
            return xp.astype(xp.searchsorted(edges, scores), xp.int32)
        cells = xp.clip((scores - float(self._low)) * float(self._scale), 0.0, len(self._table) - 1.0)
        first = xp.take(block.asarray(self._table), xp.astype(cells, xp.int64))
        return xp.astype(first, xp.int32) + xp.astype(scores > xp.take(edges, first), xp.int32)
