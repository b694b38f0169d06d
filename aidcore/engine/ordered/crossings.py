"""The pass that finds the rows at which a level is predicted below the one before it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.compensated import Pair, add
from aidcore.contracts.linear import ROUNDING_SLACK, LinearModel
from aidcore.data.accurate import accurate_product, term_sizes
from aidcore.data.block import Block
from aidcore.data.rows import Rows

_PER_COLUMN, _LEAST = 2, 20  # rows of each kind that a round adds between two levels; more saved no rounds


@dataclass(frozen=True, eq=False)
class Crossings:
    """What the pass found at one point."""

    point: HostArray
    count: int
    """How many rows are out of order by more than the pass was told to overlook."""
    rows: HostArray
    """The features of some such rows, among them the worst for each pair of neighbouring levels."""
    depths: HostArray
    """Those rows × pairs: by how much the upper level lies below the lower."""
    rounding: float
    """A depth that rounding explains."""

    @classmethod
    def of(cls, rows: Rows, point: HostArray, overlooked: float, end: int, exact: bool = False) -> Crossings:
        """Rows from the position `end` on stand for a penalty. `exact` asks for double-double."""
        steps = add((point[:, :-1], 0 * point[:, :-1]), -point[:, 1:])
        task = partial(_search, steps, exact, overlooked, _most(point) / end, end)
        count, found = rows.reduce(task) or (0, [(np.empty((0, len(point))), steps[0][:0])])
        features, depths = map(np.concatenate, zip(*found, strict=True))
        terms = float(np.median(term_sizes(rows.pilot.features, np.abs(point).max(axis=1))))
        return cls(point, int(count), features, depths, ROUNDING_SLACK * terms)

    @property
    def deepest(self) -> HostArray:
        """For each pair, the largest depth at any row, or zero."""
        return np.asarray(self.depths.max(axis=0, initial=0.0))

    def added_to(self, held: list[HostArray], slack: float) -> list[HostArray]:
        """For each pair, the rows `held` so far and some that cross by more than `slack` and rounding.

        The deepest matter most. Others are spread over all depths, since on a curve the deepest lie together.
        """
        most, grown = _most(self.point), []
        for old, depths in zip(held, self.depths.T, strict=True):
            crossed = np.flatnonzero(depths > max(slack, self.rounding))
            known = {row.tobytes() for row in old}
            ranked = {row.tobytes(): row for row in self.rows[crossed[np.argsort(-depths[crossed])]]}
            new = [row for key, row in ranked.items() if key not in known]
            grown.append(np.vstack([old, *new[:most], *new[most :: 1 + len(new) // most]]))
        return grown


def lifted(model: LinearModel, point: HostArray, depths: HostArray) -> HostArray | None:
    """`point` with neighbouring intercepts moved apart by `depths`, or None if the model forbids it."""
    if not model.intercept:
        return None
    last_bits = 2 * np.spacing(np.abs(point[0]).max() + depths.sum())
    shifts = np.concatenate([[0.0], np.cumsum(depths + last_bits)])
    for still in (len(shifts) // 2, 0, -1):
        moved = np.vstack([point[0] + (shifts - shifts[still]), point[1:]])
        if model.contains(moved) is not False:
            return moved
    return None


def _most(point: HostArray) -> int:
    return max(_LEAST, _PER_COLUMN * len(point))


def _search(steps: Pair, exact: bool, overlooked: float, share: float, end: int, block: Block) -> Any:
    """From each of some groups of the block's crossed rows, and for each pair, the deepest and the first."""
    if block.start >= end or not block.count:
        return None
    xp = block.xp
    depths = accurate_product(block.features, *steps)[0] if exact else block.features @ steps[0]
    entries = xp.nonzero(xp.reshape(depths > 0, (-1,)))[0]  # far quicker than `any` along short rows
    crossed = xp.sort(xp.unique_values(entries // depths.shape[1]))
    if not (count := crossed.shape[0]):
        return None
    depths = xp.take(depths, crossed, axis=0)
    material = xp.astype(depths > overlooked, xp.int8)
    size, picks = -(-count // math.ceil(share * block.count)), []
    for begin in range(0, count, size):
        group = slice(begin, min(begin + size, count))
        picks += [begin + xp.argmax(part[group, :], axis=0) for part in (depths, material)]
    chosen = xp.unique_values(xp.concat(picks))
    features = block.take(xp.take(crossed, chosen)).features.dense()
    return xp.count_nonzero(xp.max(material, axis=1)), [(features, xp.take(depths, chosen, axis=0))]
