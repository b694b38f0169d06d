"""Samples of the rows, drawn by weight.

A row whose weight times its leverage is u is drawn with the chance p = min(1, u/t), and its weight is then
divided by p. So a sample's loss is an unbiased estimate of the whole loss (Horvitz and Thompson, 1952).
The threshold t sets the sample's size. Drawing from a sample with a higher t is as drawing from all rows.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from aidcore.backend.arrays import Array, namespace
from aidcore.backend.segments import segment_sum
from aidcore.data.band import Band
from aidcore.data.block import Block
from aidcore.data.memory import MemoryRows
from aidcore.data.rows import Rows

_OCTAVES = 128  # below the total weight, in which influences are told apart; no proof has so many digits
_LARGEST = np.finfo(np.float64).max / (2 * _OCTAVES)  # of an octave's total, so that all add up
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fill the unit interval most evenly
_MOST_AT_HAND = 2**21  # numbers that a sample or a band may bring to the host


class Influences:
    """How many rows have an influence within each power of two, and their total. It takes one pass."""

    def __init__(self, rows: Rows, band: Band) -> None:
        self._band = band
        counts, totals = rows.reduce(partial(_histogram, band, rows.weight))
        self._counts, self._totals = counts[counts > 0], np.minimum(totals[counts > 0], _LARGEST)
        self._means, self._lighter = self._totals / self._counts, np.cumsum(self._totals)
        self._heavier = self._counts.sum() - np.cumsum(self._counts)

    def negligible(self, share: float, fitted: int) -> tuple[float, int]:
        """An influence below which all rows together have about this share, and how many rows are above.

        The heaviest `fitted` rows count for nothing, since a fit may pass through them at no cost.
        """
        spared = np.clip(fitted - self._heavier, 0, self._counts)
        first = int(np.searchsorted(self._lighter, share * (self._counts - spared) @ self._means))
        return float(self._means[first]) / 2, int(self._counts[first:].sum())

    def draw(self, rows: Rows, count: int, seed: int) -> Rows:
        """About `count` of `rows`, which are all rows or a larger sample."""
        # With t at the mean of an octave, the heavier octaves are drawn whole.
        heavier = self._heavier
        last = max(0, int(np.count_nonzero(heavier + self._lighter / self._means >= count)) - 1)
        return draw(
            rows, self._band, float(self._lighter[last] / max(count - heavier[last], 1)), seed + count
        )


def draw(rows: Rows, band: Band, threshold: float, seed: int) -> Rows:
    """A sample by influence, with leverage as `band` sees it."""
    return rows.select(partial(_draw, band, threshold, _GOLDEN * (seed % 2**32)))[0]


def systematic(chances: Array, offset: float) -> Array:
    """The positions at which the running sum of `chances`, from `offset`, passes a whole number."""
    xp = namespace(chances)
    ticks = xp.floor(xp.cumulative_sum(chances, include_initial=True) + offset)
    return xp.nonzero(ticks[1:] > ticks[:-1])[0]


def at_hand(rows: Rows, most: float, pilot: Block) -> Rows:
    """`rows` on the host if they are at most so many, since each pass elsewhere waits for a reply."""
    numbers = rows.count * (pilot.features.numbers.shape[1] + len(pilot.features.codes) + 2)
    return MemoryRows(rows.collect()) if rows.count <= most and numbers <= _MOST_AT_HAND else rows


def _histogram(band: Band, weight: float, block: Block) -> Array:
    xp, influences = block.xp, block.weigh(band.leverages(block))
    shares = xp.clip(influences / weight, 2.0**-_OCTAVES, 1.0)
    octaves = xp.astype(xp.log2(shares) + _OCTAVES, xp.int32)
    return xp.stack([segment_sum(part, octaves, _OCTAVES + 1) for part in (xp.ones_like(shares), influences)])


def _draw(band: Band, threshold: float, offset: float, block: Block) -> tuple[Block, None]:
    xp = block.xp
    chances = xp.clip(block.weigh(band.leverages(block)) / threshold, None, 1.0)
    positions = systematic(chances, (offset + _GOLDEN * block.start) % 1)
    drawn = block.take(positions)
    return replace(drawn, weights=drawn.weigh(1 / xp.take(chances, positions))), None
