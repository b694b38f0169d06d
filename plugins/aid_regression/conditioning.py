"""Making columns fit for arithmetic: shifting those far from zero, and finding those that add nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from aidcore import DataError
from aidcore.plugin import Array, Block, HostArray, Rows

_FAR_FROM_ZERO = 1e3  # times a column's spread
_HOPELESS = 1e10  # the same, for a column that cannot be shifted
_REDUNDANT = 1e-10  # of a column's length
_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False)
class Conditioned:
    """Rows with their intercept, if any, and with `shifts` subtracted from their columns."""

    rows: Rows
    shifts: HostArray

    def original(self, point: HostArray) -> HostArray:
        """The same fit in terms of the columns as they were given."""
        if not self.shifts.any():
            return point
        point = point.copy()
        point[0] -= self.shifts @ point
        return point

    def shifted(self, point: HostArray) -> HostArray:
        """The inverse of `original`."""
        return replace(self, shifts=-self.shifts).original(point)


def condition(rows: Rows, intercept: bool, may_shift: bool = True) -> Conditioned:
    """A column such as a timestamp loses its digits in sums, unless a free intercept takes up its offset."""
    features = rows.pilot.features
    if not intercept:
        return Conditioned(rows, np.zeros(features.width))
    sample = np.sort(features.numbers[:: max(1, features.count // 64)], axis=0)
    centres, spreads = sample[len(sample) // 2], sample[-1 - len(sample) // 8] - sample[len(sample) // 8]
    if (flat := np.flatnonzero((spreads == 0) & (centres != 0))).size:
        spreads[flat] = np.ptp(features.numbers[:, flat], axis=0)
    far = (np.abs(centres) > _FAR_FROM_ZERO * spreads) & (spreads > 0)
    shifts = np.zeros(features.width + 1)
    if not may_shift and (lost := far & (np.abs(centres) > _HOPELESS * spreads)).any():
        raise DataError(
            f"A feature with values near {centres[lost][0]:.6g} is constant to ten digits, too many to fit "
            "beside a restricted intercept or a callback. Subtract that value from it, as with data.derived."
        )
    if not may_shift or not far.any():
        return Conditioned(rows.with_intercept(), shifts)
    offsets = np.where(far, centres, 0.0)
    shifts[1 + (np.arange(len(far)) if features.order is None else features.order[: len(far)])] = offsets
    return Conditioned(rows.view(partial(_shifted, offsets)).with_intercept(), shifts)


def redundant_columns(conditioned: Conditioned) -> HostArray:
    """A mask of the columns that are combinations of earlier ones, on every row.

    A Gram matrix has too few digits to tell such a column from one that is merely close. So suspects are
    found on a sample, and each pass adds rows that clear some of them, until none does.
    """
    rows = conditioned.rows
    if _clearly_independent(rows.gram):
        return np.zeros(len(rows.gram), dtype=bool)
    sample, offsets = rows.pilot.features.dense(), np.abs(conditioned.shifts)
    known = None
    while True:
        redundant, recipes, typical = _dependencies(sample, offsets)
        if not redundant.any():
            return redundant
        witnesses = rows.reduce(partial(_witnesses, recipes, typical, offsets))
        if not witnesses:
            return redundant
        if known == redundant.sum():
            # Rounding hides from the sample what the pass sees. Keeping a column is always safe.
            broken = [_breaks(recipes, typical, offsets, block).any(axis=0) for block in witnesses]
            redundant[redundant] = ~np.any(broken, axis=0)
            return redundant
        known = redundant.sum()
        sample = np.vstack([sample, *(block.features.dense() for block in witnesses)])


def _shifted(offsets: HostArray, block: Block) -> Block:
    features = block.features
    return replace(block, features=features.with_numbers(features.numbers - block.asarray(offsets)))


def _clearly_independent(gram: HostArray) -> bool:
    lengths = np.sqrt(gram.diagonal())
    if not lengths.all():
        return False
    try:
        return bool(np.linalg.cholesky(gram / lengths / lengths[:, None]).diagonal().min(initial=1.0) > 1e-5)
    except np.linalg.LinAlgError:
        return False


def _dependencies(sample: HostArray, offsets: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """The sample's redundant columns, for each a vector that the sample maps to zero, and typical sizes."""
    typical = np.array(
        [np.median(np.abs(column[column != 0])) if column.any() else 0.0 for column in sample.T]
    )
    scales = np.where(typical > 0, typical, 1.0)
    scaled = sample / scales
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1.0)  # so that no far row drowns the rest
    columns = np.asarray(np.linalg.qr(scaled, mode="r"))
    width = sample.shape[1]
    frame, rank, redundant = np.empty((len(columns), width)), 0, np.zeros(width, dtype=bool)
    threshold = _REDUNDANT + 16 * _EPSILON * np.maximum.accumulate(offsets / scales)
    for index, column in enumerate(columns.T):
        rest = column
        for _ in range(2):
            rest = rest - frame[:, :rank] @ (rest @ frame[:, :rank])
        length = np.linalg.norm(rest)
        redundant[index] = length <= threshold[index] * np.linalg.norm(column)
        if not redundant[index]:
            frame[:, rank], rank = rest / length, rank + 1
    recipes = np.eye(width)[:, redundant]
    projected = frame[:, :rank].T @ columns
    recipes[~redundant] = -np.linalg.solve(projected[:, ~redundant], projected[:, redundant])
    return redundant, recipes / scales[:, None], typical


def _breaks(recipes: HostArray, typical: HostArray, offsets: HostArray, block: Block) -> Array:
    """Rows × recipes: whether the row is not mapped to zero, beyond rounding."""
    xp, sizes = block.xp, np.abs(recipes)
    absolute = block.features.with_numbers(xp.abs(block.features.numbers))
    noise = block.asarray((_REDUNDANT * typical + 16 * _EPSILON * offsets) @ sizes)
    return xp.abs(block.features @ recipes) > absolute @ (_REDUNDANT * sizes) + noise


def _witnesses(recipes: HostArray, typical: HostArray, offsets: HostArray, block: Block) -> list[Block]:
    """For each recipe, a row that breaks it."""
    xp = block.xp
    breaks = _breaks(recipes, typical, offsets, block)
    if not xp.any(breaks):
        return []
    first = xp.argmax(xp.astype(breaks, xp.int8), axis=0)
    return [block.take(xp.unique_values(xp.take(first, xp.nonzero(xp.any(breaks, axis=0))[0])))]
