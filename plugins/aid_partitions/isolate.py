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
            return Labelling(partial(_isolate_all, way), count)
        # The aggregate's solution ran away. The rows that would have stopped it first are the ones to
        # isolate; the other dissenters leave their clusters together.
        crossing = run.rows.reduce(partial(_histogram, way), partition.labels)
        last = min(int(np.searchsorted(np.cumsum(crossing), most)), _BINS - 1)
        stride = max(1, int(crossing[last] // max(1, most - crossing[:last].sum())))
        siblings = (count - 1 + np.cumsum(mixed)).astype(np.int32)
        return Labelling(partial(_isolate_first, way, last, stride, siblings), count + int(mixed.sum()))


@dataclass(frozen=True)
class _Way:
    """The line from the best point, at time 0, to the aggregate's solution, at time 1."""

    anchor: HostArray
    end: HostArray
    signs: HostArray
    """Zero for clusters that are left as they are."""

    def dissent(self, block: Block, labels: Array) -> tuple[Array, Array]:
        """Each row's residuals at the end, negative where they dissent; and a mask of the rows that do."""
        xp = block.xp
        signs = block.asarray(np.vstack([np.zeros_like(self.signs[:1]), self.signs]))
        leaning = xp.take(signs, labels + 1, axis=0) * block.residuals(self.end)
        return leaning, (leaning[:, 0] < 0 if leaning.shape[1] == 1 else xp.any(leaning < 0, axis=1))

    def crossings(self, block: Block, labels: Array) -> tuple[Array, Array]:
        """A mask of the dissenting rows, and for each of them the bin of the time when it crosses zero."""
        xp = block.xp
        leaning, dissents = self.dissent(block, labels)
        positions = xp.nonzero(dissents)[0]
        after = -xp.take(leaning, positions, axis=0)
        before = xp.abs(block.take(positions).residuals(self.anchor))
        times = xp.min(xp.where(after > 0, before / xp.where(after > 0, before + after, 1.0), 1.0), axis=1)
        bins = _BINS - 1 + 4 * xp.log2(xp.clip(times, 2.0 ** (1 - _BINS / 4), 1.0))
        return dissents, xp.astype(bins, xp.int32)


def _isolate_all(way: _Way, block: Block, labels: Array) -> Array:
    return block.xp.where(way.dissent(block, labels)[1], ALONE, labels)


def _histogram(way: _Way, block: Block, labels: Array) -> Array:
    bins = way.crossings(block, labels)[1]
    return segment_sum(block.xp.ones(bins.shape, dtype=block.xp.float64, device=block.device), bins, _BINS)


def _isolate_first(
    way: _Way, last: int, stride: int, siblings: HostArray, block: Block, labels: Array
) -> Array:
    """Isolates the bins before `last`, and every `stride`-th row of that one: ties may crowd it."""
    xp = block.xp
    dissents, bins = way.crossings(block, labels)
    in_last = bins == last
    chosen = (bins < last) | (in_last & ((xp.cumulative_sum(xp.astype(in_last, xp.int32)) - 1) % stride == 0))
    labels = xp.asarray(labels, copy=True)
    labels[dissents] = xp.where(chosen, ALONE, xp.take(block.asarray(siblings), labels[dissents]))
    return labels
