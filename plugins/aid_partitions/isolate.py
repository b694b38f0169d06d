"""The rule that gives dissenting rows clusters of their own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import Field

from aidcore.plugin import (
    ALONE,
    Array,
    Block,
    DeclusterRule,
    Disagreement,
    HostArray,
    Labelling,
    Run,
    segment_sum,
)

_BINS = 256  # of the histogram of crossing times: four to each halving
_NEVER = 2.0  # a crossing time later than any on the way


class Isolate(DeclusterRule):
    """Each row on the wrong side becomes a cluster of one; of very many, those that cross zero first."""

    kind = "isolate"
    most: int | None = Field(None, ge=1)
    """About how many rows to isolate in a round. By default, half as many as there are clusters."""

    def split(self, run: Run, disagreement: Disagreement) -> Labelling:
        partition, mixed = disagreement.partition, disagreement.mixed
        count = len(mixed)
        most = self.most or max(partition.clusters // 2, 10 * len(disagreement.coefficients), 100)
        way = _Way(disagreement.anchor, disagreement.coefficients, disagreement.signs * mixed[:, None])
        if disagreement.dissenters <= most:
            return Labelling(partial(_relabel, way, _BINS, np.arange(count)), count)
        # The aggregate's solution ran away. The rows that would have stopped it first are the ones to
        # isolate; the other dissenters leave their clusters together.
        crossed = np.cumsum(run.rows.reduce(partial(_histogram, way), partition.labels))
        bins = int(np.searchsorted(crossed, most, side="right"))
        siblings = count - 1 + np.cumsum(mixed)
        return Labelling(partial(_relabel, way, bins, siblings), count + int(mixed.sum()))


@dataclass(frozen=True)
class _Way:
    """The line from the best point, at time 0, to the aggregate's solution, at time 1."""

    anchor: HostArray
    end: HostArray
    signs: HostArray
    """Zero for clusters that are left as they are."""

    def crossings(self, block: Block, labels: Array) -> tuple[Array, Array]:
        """A mask of the dissenting rows, and for every row the bin of the time when it crosses zero."""
        xp = block.xp
        signs = block.asarray(np.vstack([np.zeros_like(self.signs[:1]), self.signs]))
        end = block.residuals(self.end)
        against = xp.take(signs, labels + 1, axis=0) * end < 0
        first = xp.abs(block.residuals(self.anchor))
        times = xp.where(against, first / xp.where(against, first + xp.abs(end), 1.0), _NEVER)
        times = xp.clip(xp.min(times, axis=1), 2.0 ** -(_BINS // 4), 1.0)
        return xp.any(against, axis=1), xp.clip(xp.floor(_BINS + 4 * xp.log2(times)), 0.0, _BINS - 1.0)


def _histogram(way: _Way, block: Block, labels: Array) -> Array:
    xp = block.xp
    dissents, bins = way.crossings(block, labels)
    return segment_sum(xp.astype(dissents, xp.float64), xp.astype(bins, xp.int64), _BINS)


def _relabel(way: _Way, isolated_bins: int, siblings: HostArray, block: Block, labels: Array) -> Array:
    xp = block.xp
    dissents, bins = way.crossings(block, labels)
    moved = xp.take(block.asarray(siblings.astype(np.int32)), xp.clip(labels, 0, None))
    return xp.where(dissents, xp.where(bins < isolated_bins, ALONE, moved), labels)
