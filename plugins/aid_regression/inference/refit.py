"""Exact refits that share their passes over the rows.

A refit with other weights, or at a nearby quantile, moves the fit a little, so only the rows in a band around
it change sides. Those come to the host once. The others are summed into one row above the fit and one below,
which makes an aggregate of the refit's problem. The loop proves that aggregate's optimum, and it is the
optimum on all rows if no summed row has changed sides, which one pass checks for many refits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aid_regression.inference.multipliers import Multipliers
from aid_regression.inference.setting import Setting, Withheld, residuals, whitening
from aidcore.plugin import (
    ALONE,
    Array,
    Band,
    Block,
    Design,
    HostArray,
    Labelling,
    LinearModel,
    MemoryRows,
    Partition,
    Rows,
    find_band,
    optimize,
)

_MOST_SHARE = 0.3  # of all rows; a wider band saves nothing
_MOST_NUMBERS = 2**23  # in a band on the host
_PROJECTIONS = 32  # they put a leverage within a quarter or so of the truth
_RARE = 0.02  # a hat value; such rows move too erratically for any reach
_AT_ONCE = 8  # refits whose weights or residuals a block holds at one time
_MARGIN = 1.01  # on the most that a prediction can move, far above the rounding in it


def refit(setting: Setting, model: LinearModel, rows: Rows, labelling: Labelling | None = None) -> HostArray:
    """The proved optimum on `rows`, from the main fit or from a first `labelling`."""
    setting.check_clock()
    start = setting.point[:, None] if labelling is None or labelling.point is None else labelling.point
    partition = Partition.of(rows, labelling) if labelling else None
    outcome = optimize(setting.run.nested(rows=rows), model, start=start, partition=partition)
    if outcome.status != "optimal" or outcome.point is None:
        setting.check_clock()
        raise Withheld("a refit could not be proved optimal. Use the method 'ker', which needs none")
    return outcome.point[:, 0]


def band_by_leverage(setting: Setting) -> Band:
    """A band around the main fit that is wider for rows of more leverage. It has no reach yet."""
    rows = setting.run.rows
    projections = Band.projections_for(whitening(rows.gram / rows.weight, setting.model.free), _PROJECTIONS)
    return Band(setting.point, 0.0, projections, heavy=rows.weight * (_RARE / setting.width + 1 / rows.count))


def distances(band: Band, block: Block) -> Array:
    """The reach that would put each row in the band."""
    sizes = block.xp.abs(band.scores(block))
    if band.heavy == math.inf:
        return sizes
    return block.xp.where(block.weigh(band.leverages(block)) > band.heavy, 0.0, sizes)


def furthest_crossing(rows: Rows, band: Band, point: HostArray) -> float:
    """The distance of the furthest row that is on another side of `point` than of the main fit."""
    return float(max(rows.reduce(partial(_furthest_crossing, band, point)), default=0.0))


class Refits:
    """The rows of a table by their side of the main fit, with those in the `band` on the host as `near`."""

    def __init__(self, setting: Setting, rows: Rows, band: Band) -> None:
        self.setting, self.rows, self.band = setting, rows, band
        self._labels, (blocks, self.sums) = rows.annotate(partial(_split, band))
        self.near = _joined(blocks)

    @staticmethod
    def are_worthwhile(setting: Setting, share: float) -> bool:
        """Whether a band with this share of the rows is small enough."""
        return share <= _MOST_SHARE and share * setting.count * len(setting.point) <= _MOST_NUMBERS

    def reweighed_sums(self, multipliers: Multipliers) -> HostArray:
        """For each replicate, what `sums` would be under its weights. It takes one pass."""
        sums = np.repeat(self.sums[None], len(multipliers), axis=0)
        sums[:, :, 1:] = self.rows.reduce(partial(_reweighed_sums, multipliers), self._labels)
        return sums

    def solve(self, model: LinearModel, near: Block, sums: HostArray) -> HostArray | None:
        """The optimum of `near` and the two `sums`, if proved. It has yet to be `confirmed`."""
        setting = self.setting
        run = setting.run.nested(rows=MemoryRows(near))
        labelling = find_band(run, model, setting.point[:, None], outside=sums)
        sums = sums[sums[:, 1] > 0]
        means = sums[:, 2:] / sums[:, 1:2]
        summed = Block(Design(means[:, 1:]), means[:, :1], sums[:, 1])
        rows = MemoryRows(
            _joined([replace(near, weights=near.weigh(np.ones(near.count)), groups=None), summed])
        )
        rows.gram = setting.run.rows.gram  # these stand for all rows, whose conditioning is known
        try:
            return refit(setting, model, rows, labelling)
        except Withheld:
            setting.check_clock()
            return None

    def confirmed(self, points: Sequence[HostArray | None]) -> list[HostArray | None]:
        """Those of `solve`'s answers at which no summed row changes sides, and None for the others."""
        tried = np.column_stack([self.setting.point if point is None else point for point in points])
        crossings = self.rows.reduce(partial(_crossings, self.setting.point, tried), self._labels)
        return [None if crossed else point for point, crossed in zip(points, crossings, strict=True)]


def _joined(blocks: Sequence[Block]) -> Block:
    """One block with its matrix written out."""

    def joined(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)

    return Block(
        Design(joined([block.features.dense() for block in blocks])),
        joined([block.targets for block in blocks]),
        joined([block.weights for block in blocks]),
        joined([block.groups for block in blocks]),
    )


def _split(band: Band, block: Block) -> tuple[Array, tuple[list[Block], Array]]:
    labels, near, sums = band.split(block)
    return labels, ([block.take(near)], sums)


def _reweighed_sums(multipliers: Multipliers, block: Block, labels: Array) -> Array:
    """Replicates × (below, above) × (weight, target, features)."""
    xp = block.xp

    def summed(part: Block, weights: Array) -> Array:
        totals = xp.sum(weights, axis=1, keepdims=True)
        return xp.concat([totals, weights @ part.targets, part.features.weighted_sum(weights)], axis=1)

    halves = []
    for side in (0, 1):
        part = block.take(xp.nonzero(labels == side)[0])
        codes = multipliers.codes(part)
        batches = (multipliers[first : first + _AT_ONCE] for first in range(0, len(multipliers), _AT_ONCE))
        halves.append(xp.concat([summed(part, batch.weights(part, codes)) for batch in batches]))
    return xp.stack(halves, axis=1)


def _crossings(origin: HostArray, points: HostArray, block: Block, labels: Array) -> Array:
    """For each point, how many summed rows have changed sides."""
    xp, count = block.xp, points.shape[1]
    if count > _AT_ONCE:  # most rows are too far away for any of the points, which one product shows
        absolute = abs(block.features)
        most = absolute @ (_MARGIN * np.abs(points - origin[:, None]).max(axis=1))
        suspects = xp.nonzero((xp.abs(residuals(origin, block)) <= most) & (labels != ALONE))[0]
        block, labels = block.take(suspects), xp.take(labels, suspects)
    signs = xp.astype(labels == 1, xp.float64) - xp.astype(labels == 0, xp.float64)
    return xp.stack([xp.count_nonzero(signs * residuals(point, block) < 0) for point in points.T])


def _furthest_crossing(band: Band, point: HostArray, block: Block) -> list[Array]:
    xp = block.xp
    crossed = (residuals(point, block) < 0) != (residuals(band.point, block) < 0)
    moved = block.take(xp.nonzero(crossed)[0])
    return [xp.max(distances(band, moved))] if moved.count else []
