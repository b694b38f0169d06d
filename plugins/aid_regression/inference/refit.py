"""Exact refits that share their passes over the rows.

A refit with other weights, or at a nearby quantile, moves the fit a little, so only rows near it change
sides. Those come to the host once. The others are summed into one row above the fit and one below, which
makes an aggregate of the refit's problem. The loop proves that aggregate's optimum, and it is the optimum
on all rows if no summed row has changed sides, which one pass checks for many refits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aid_regression.inference.multipliers import Multipliers
from aid_regression.inference.setting import Setting, Withheld, residuals, whitening
from aid_regression.inference.steering import Steering
from aidcore.plugin import (
    Array,
    Block,
    Design,
    HostArray,
    Labelling,
    LinearModel,
    MemoryRows,
    Partition,
    Rows,
    optimize,
)

_MOST_SHARE = 0.3  # of all rows; a wider band saves nothing
_MOST_NUMBERS = 2**23  # in a band on the host
_PROJECTIONS = 32
_RARE = 0.02  # a leverage; such rows move too erratically for any reach
_AT_ONCE = 8  # refits whose weights or residuals a block holds at one time


def refit(setting: Setting, model: LinearModel, rows: Rows, labelling: Labelling | None = None) -> HostArray:
    """The proved optimum on `rows`, from the main fit or from a first `labelling`."""
    setting.check_clock()
    start = labelling.point if labelling else setting.point[:, None]
    partition = Partition.of(rows, labelling) if labelling else None
    outcome = optimize(setting.run.nested(rows=rows), model, start=start, partition=partition)
    if outcome.status != "optimal" or outcome.point is None:
        setting.check_clock()
        raise Withheld("a refit could not be proved optimal. Use the method 'ker', which needs none")
    return outcome.point[:, 0]


@dataclass(frozen=True, eq=False)
class Distance:
    """A row's residual, over how much its prediction moves when the coefficients err."""

    point: HostArray
    projections: HostArray | None = None
    """The length of a row's image is the root of its leverage. None treats all rows alike."""

    @classmethod
    def by_leverage(cls, setting: Setting) -> Distance:
        rows = setting.run.rows
        basis = whitening(rows.gram * (rows.count / rows.weight), setting.model.free)
        if setting.width > _PROJECTIONS:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (setting.width, _PROJECTIONS))
            basis = basis @ signs / _PROJECTIONS**0.5
        return cls(setting.point, basis)

    def sway(self, block: Block) -> tuple[Array, Array]:
        """The root of each row's leverage, and a mask of the rare rows."""
        xp = block.xp
        if self.projections is None:
            ones = xp.ones(block.count, dtype=xp.float64, device=block.device)
            return ones, ones < 0
        image = block.features @ self.projections
        leverages = xp.vecdot(image, image)
        return xp.sqrt(leverages + 1e-100), leverages > _RARE

    def signed(self, block: Block) -> Array:
        """Zero for the rare rows."""
        errors = residuals(self.point, block)
        if self.projections is None:
            return errors
        sway, rare = self.sway(block)
        return block.xp.where(rare, 0.0, errors / sway)


class Band:
    """The rows of a table, by their side of the main fit: above it, below it, or within `reach`."""

    def __init__(self, setting: Setting, rows: Rows, distance: Distance, reach: float) -> None:
        self.setting, self.rows, self.reach = setting, rows, reach
        self._sides, blocks = rows.annotate(partial(_sides, distance, reach))
        self.near = near = _dense(blocks)
        self._steering = Steering(near, setting.point, setting.model.free, *distance.sway(near), reach)

    @staticmethod
    def is_worthwhile(setting: Setting, share: float) -> bool:
        """Whether a band with this share of the rows is small enough."""
        return share <= _MOST_SHARE and share * setting.count * len(setting.point) <= _MOST_NUMBERS

    def sums(self, multipliers: Multipliers | None = None) -> HostArray:
        """Replicates × (below, above) × (weight, target, features), in one pass."""
        return np.asarray(self.rows.reduce(partial(_sums, multipliers), self._sides))

    def solve(self, model: LinearModel, near: Block, sums: HostArray) -> HostArray | None:
        """The optimum of `near` and the two `sums`, if proved. It has yet to be `confirmed`."""
        assert near.targets is not None
        weights = near.weigh(np.ones(near.count))
        pull = model.loss.above * sums[1, 2:] - model.loss.below * sums[0, 2:]
        labelling = self._steering.labelling(model, weights, pull)
        sums = sums[sums[:, 0] > 0]
        means = sums[:, 1:] / sums[:, :1]
        block = Block(
            Design(np.concatenate([near.features.numbers, means[:, 1:]])),
            np.concatenate([near.targets, means[:, :1]]),
            np.concatenate([weights, sums[:, 0]]),
        )
        try:
            return refit(self.setting, model, MemoryRows(block), labelling)
        except Withheld:
            self.setting.check_clock()
            return None

    def confirmed(self, points: Sequence[HostArray | None]) -> list[HostArray | None]:
        """Those of `solve`'s answers at which no summed row changes sides, and None for the others."""
        tried = np.column_stack([self.setting.point if point is None else point for point in points])
        crossings = self.rows.reduce(partial(_crossings, self.setting.point, tried), self._sides)
        return [None if crossed else point for point, crossed in zip(points, crossings, strict=True)]


def furthest_crossing(rows: Rows, distance: Distance, point: HostArray) -> float:
    """The distance of the furthest row that is on another side of `point` than of the main fit."""
    return float(max(rows.reduce(partial(_furthest_crossing, distance, point)), default=0.0))


def _dense(blocks: Sequence[Block]) -> Block:
    def joined(arrays: list[Any]) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)

    return Block(
        Design(joined([block.features.dense() for block in blocks])),
        joined([block.targets for block in blocks]),
        joined([block.weights for block in blocks]),
        joined([block.groups for block in blocks]),
    )


def _sides(distance: Distance, reach: float, block: Block) -> tuple[Array, list[Block]]:
    xp, scores = block.xp, distance.signed(block)
    sides = xp.astype(scores > reach, xp.int8) - xp.astype(scores < -reach, xp.int8)
    return sides, [block.take(xp.nonzero(sides == 0)[0])]


def _sums(multipliers: Multipliers | None, block: Block, sides: Array) -> Array:
    xp = block.xp

    def summed(part: Block, weights: Array) -> Array:
        totals = xp.sum(weights, axis=1, keepdims=True)
        return xp.concat([totals, weights @ part.targets, part.features.weighted_sum(weights)], axis=1)

    if multipliers is None:
        members = xp.astype(xp.stack([sides < 0, sides > 0]), xp.float64)
        return summed(block, members if block.weights is None else members * block.weights)[None, ...]
    halves = []
    for members in (sides < 0, sides > 0):
        part = block.take(xp.nonzero(members)[0])
        codes = multipliers.codes(part)
        batches = (multipliers[first : first + _AT_ONCE] for first in range(0, len(multipliers), _AT_ONCE))
        halves.append(xp.concat([summed(part, batch.weights(part, codes)) for batch in batches]))
    return xp.stack(halves, axis=1)


def _crossings(origin: HostArray, points: HostArray, block: Block, sides: Array) -> Array:
    """For each point, how many summed rows have changed sides."""
    xp, count = block.xp, points.shape[1]
    if count > _AT_ONCE:  # most rows are too far away for any of the points, which one product shows
        absolute = block.features.with_numbers(xp.abs(block.features.numbers))
        most = absolute @ (1.01 * np.abs(points - origin[:, None]).max(axis=1))
        suspects = xp.nonzero((xp.abs(residuals(origin, block)) <= most) & (sides != 0))[0]
        block, sides = block.take(suspects), xp.take(sides, suspects)
    signs = xp.astype(sides, xp.float64)
    return xp.stack([xp.count_nonzero(signs * residuals(point, block) < 0) for point in points.T])


def _furthest_crossing(distance: Distance, point: HostArray, block: Block) -> list[Array]:
    xp = block.xp
    crossed = (residuals(point, block) < 0) != (residuals(distance.point, block) < 0)
    moved = block.take(xp.nonzero(crossed)[0])
    return [xp.max(xp.abs(distance.signed(moved)))] if moved.count else []
