"""The rule that gives the rows on the wrong side of their cluster clusters of their own.

On the line from the best point to the aggregate's solution, a row whose residual goes from r₀ to r₁ crosses
zero at the time |r₀| / (|r₀| + |r₁|). The earliest rows are those that a simplex step would meet first.
"""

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

_BINS, _PER_HALVING = 256, 4  # of the histogram of crossing times, which so reaches down to 2⁻⁶³
_LEAST, _LEAST_PER_COLUMN = 100, 10  # rows in a round: so few add little to the solver's time


class Isolate(DeclusterRule):
    """Each row on the wrong side becomes a cluster of one; of very many, those that cross zero first."""

    kind = "isolate"
    most: int | None = Field(None, ge=1)
    """About how many rows to isolate in a round. By default, half as many as there are clusters."""

    def takes_sparse(self) -> bool:
        return True

    def split(self, run: Run, disagreement: Disagreement) -> Labelling:
        partition, mixed = disagreement.partition, disagreement.mixed
        count = len(mixed)
        most = self.most or max(
            partition.clusters // 2, _LEAST_PER_COLUMN * len(disagreement.coefficients), _LEAST
        )
        segment = _Segment(
            disagreement.anchor, disagreement.coefficients, disagreement.signs * mixed[:, None]
        )
        if disagreement.dissenters <= most:
            return Labelling(partial(_isolate_all, segment), count)
        # The aggregate's solution ran away. The rows that would have stopped it first are the ones to
        # isolate; the others on the wrong side leave their clusters together.
        crossing = run.rows.reduce(partial(_histogram, segment), partition.labels)
        last = min(int(np.searchsorted(np.cumsum(crossing), most)), _BINS - 1)
        stride = max(1, int(crossing[last] // max(1, most - crossing[:last].sum())))
        siblings = (count - 1 + np.cumsum(mixed)).astype(np.int32)
        return Labelling(partial(_isolate_first, segment, last, stride, siblings), count + int(mixed.sum()))


@dataclass(frozen=True)
class _Segment:
    """The line from the best point, at time 0, to the aggregate's solution, at time 1."""

    anchor: HostArray
    end: HostArray
    signs: HostArray
    """Zero for clusters that are left as they are."""

    def aligned(self, block: Block, labels: Array) -> tuple[Array, Array]:
        """The residuals at the end times their clusters' signs, and a mask of the rows that oppose them."""
        xp = block.xp
        signs = block.asarray(np.vstack([np.zeros_like(self.signs[:1]), self.signs]))
        aligned = xp.take(signs, labels + 1, axis=0) * block.residuals(self.end)
        return aligned, (aligned[:, 0] < 0 if aligned.shape[1] == 1 else xp.any(aligned < 0, axis=1))

    def crossings(self, block: Block, labels: Array) -> tuple[Array, Array]:
        """A mask of the rows on the wrong side, and for each the bin of the time when it crosses zero."""
        xp = block.xp
        aligned, opposed = self.aligned(block, labels)
        positions = xp.nonzero(opposed)[0]
        after = -xp.take(aligned, positions, axis=0)
        before = xp.abs(block.take(positions).residuals(self.anchor))
        times = xp.min(xp.where(after > 0, before / xp.where(after > 0, before + after, 1.0), 1.0), axis=1)
        bins = _BINS - 1 + _PER_HALVING * xp.log2(xp.clip(times, 2.0 ** (1 - _BINS / _PER_HALVING), 1.0))
        return opposed, xp.astype(bins, xp.int32)


def _isolate_all(segment: _Segment, block: Block, labels: Array) -> Array:
    return block.xp.where(segment.aligned(block, labels)[1], ALONE, labels)


def _histogram(segment: _Segment, block: Block, labels: Array) -> Array:
    bins = segment.crossings(block, labels)[1]
    return segment_sum(block.xp.ones(bins.shape, dtype=block.xp.float64, device=block.device), bins, _BINS)


def _isolate_first(
    segment: _Segment, last: int, stride: int, siblings: HostArray, block: Block, labels: Array
) -> Array:
    """Isolates the bins before `last`, and every `stride`-th row of that one: ties may crowd it."""
    xp = block.xp
    opposed, bins = segment.crossings(block, labels)
    in_last = bins == last
    chosen = (bins < last) | (in_last & ((xp.cumulative_sum(xp.astype(in_last, xp.int32)) - 1) % stride == 0))
    labels = xp.asarray(labels, copy=True)
    moved = xp.where(chosen, ALONE, xp.take(block.asarray(siblings), labels[opposed]))
    labels[opposed] = xp.astype(moved, labels.dtype)
    return labels
