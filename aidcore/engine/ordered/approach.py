"""Getting from the separate fits to near the joint one, which may be many bands' widths away.

A step solves a stand-in for each level: a sample of the rows in a wide band, and two rows that make its
gradient at the band's centre that of all rows. Its error is then a share of the step's length, as with
control variates. The first step has the narrowest band. A step that meets its walls is followed by one with a
wider band and a smaller sample, and any other by the reverse. Nothing here bears on correctness.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.contracts.partition import Aggregate
from aidcore.data.band import Band
from aidcore.data.block import Block
from aidcore.data.rows import Rows
from aidcore.engine.band.samples import draw
from aidcore.engine.band.survey import Survey
from aidcore.engine.ordered.bands import CROWDED, reach_of

_GROWTH = 6  # from one sample to the next, and from the last to all rows; a step's error falls by about this
_LEAST_SAMPLE = 3  # bands; in a wider band than a third of the rows, the loss is not nearly quadratic
_STEPS = 10  # 1 to 8 are usual
_WINDOW = 0.1  # the share of the rows from which a level's density is judged
_LEASH = 2  # reaches: beyond its band a stand-in is linear, and says nothing of how far to go
_SPREAD = 0.7  # the quantile of the absolute residuals that is about a standard deviation
_AT_WALL = 0.99  # of a wall's distance
_NEVER = 100  # times the most that a step inside the walls can move them: how far off the two sums are put


def approach(
    survey: Survey, point: HostArray, size: int, solve: Callable[[list[Aggregate], HostArray], HostArray]
) -> Iterator[HostArray]:
    """Ever better points. `solve` takes a stand-in of about `size` rows for each level, and a start."""
    rows, seed = survey.run.rows, survey.run.seed
    survey.learn(_hessian(survey, point), closely=True)  # levels cross where the noise is least
    samples, unplaced = [rows], survey.band(point[:, 0], 0.0)
    while (count := survey.count // _GROWTH ** len(samples)) >= _LEAST_SAMPLE * size:
        samples.append(draw(samples[-1], unplaced, survey.weight / count, seed))
    if len(samples) == 1:
        return
    spanning, depth, leash = _spanning(samples[-1].collect()), 1, _LEASH
    for _ in range(_STEPS):
        sample, smaller = samples[depth], samples[min(depth + 1, len(samples) - 1)]
        *above, total = rows.reduce(partial(_sums_above, point, survey.noise))
        stand_ins, walls = [], []
        for x, own in zip(point.T.copy(), above, strict=True):
            band = survey.band(x, reach_of(survey, smaller, x, size * smaller.count // sample.count)[0])
            walls.append(_wall_distances(survey, band, spanning, leash))
            near, sums = _near(survey, sample, band, size), np.array([total - own, own])
            stand_ins.append(_stand_in(survey, band, near, spanning, walls[-1], sums))
        steps = solve(stand_ins, point) - point
        lengths = (np.abs(spanning.features @ steps).T / walls).max(axis=1)
        yield (point := point + steps / np.maximum(lengths, 1.0))
        if lengths.max() < _AT_WALL:
            depth, leash = depth - 1, _LEASH
        elif depth < len(samples) - 1:
            depth += 1
        else:
            leash *= 2
        if not depth:
            break


def _hessian(survey: Survey, point: HostArray) -> HostArray:
    """Up to a factor, that of the levels' mean loss. Each row counts by its density near the fits."""
    pilot = survey.pilot
    sizes = np.abs(pilot.residuals(point))
    windows = np.maximum(np.quantile(sizes, _WINDOW, axis=0), survey.noise)
    return np.asarray(
        pilot.features.gram(pilot.weigh((1 / np.maximum(sizes, windows) ** 2 * windows).mean(axis=1)))
    )


def _spanning(sample: Block) -> Block:
    """A row for each column, as independent as can be."""
    from scipy.linalg import qr

    features = sample.features.dense()
    sizes = np.linalg.norm(features, axis=0)
    order = qr((features / np.where(sizes > 0, sizes, 1.0)).T, mode="r", pivoting=True)[1]
    return sample.take(np.sort(order[: features.shape[1]]))


def _wall_distances(survey: Survey, band: Band, spanning: Block, leash: int) -> HostArray:
    """How far a step may move each spanning row. A rare level's band is wider than all its rows' spread."""
    spread = float(np.quantile(np.abs(survey.pilot.residuals(band.point[:, None])), _SPREAD))
    return np.asarray(np.minimum(leash * band.reach * band.leverages(spanning), max(spread, band.reach)))


def _sums_above(point: HostArray, noise: float, block: Block) -> Array:
    """For the rows above each level, and then for all: the sum of the features."""
    xp = block.xp
    # The last column's residuals are the targets, and any threshold below them all lets every row in.
    thresholds = block.asarray(np.append(np.full(point.shape[1], noise), -np.inf))
    above = block.residuals(np.column_stack([point, 0 * point[:, 0]])) > thresholds
    members = block.weigh(xp.astype(above, xp.float64)).T
    return block.features.weighted_sum(members)


def _inside(band: Band, block: Block) -> tuple[Block, None]:
    return block.take(band.split(block)[1]), None


def _near(survey: Survey, sample: Rows, band: Band, size: int) -> Block:
    """The sample's rows in the band, or a sample of those where ties crowd it."""
    near = sample.select(partial(_inside, band))[0]
    if near.count > CROWDED * size:
        near = draw(near, band, survey.weight / sample.count * near.count / (CROWDED * size), survey.run.seed)
    return near.collect()


def _stand_in(
    survey: Survey, band: Band, near: Block, spanning: Block, distances: HostArray, sums: HostArray
) -> Aggregate:
    """`sums` are those of all rows below and above the band's centre.

    Heavy copies of the spanning rows, one on each side at `distances`, are walls that no step wants to pass.
    """
    x, walls = band.point, spanning.features.dense()
    features = np.vstack([near.features.dense(), walls, walls])
    residuals = np.concatenate([near.residuals(x[:, None])[:, 0], -distances, distances])
    heavy = survey.weight / band.leverages(spanning) / len(x)
    weights = np.concatenate([near.weigh(np.ones(near.count)), heavy, heavy])
    above = np.concatenate([residuals[: near.count] > survey.noise, residuals[near.count :] > 0])
    rest = sums - (np.array([~above, above]) * weights) @ features
    far = _NEVER * (heavy @ distances) * np.array([-1, 1])
    features = np.vstack([rest, features * weights[:, None]])
    targets = features @ x + np.concatenate([far, weights * residuals])
    return Aggregate(features, targets[:, None], np.concatenate([[survey.weight / 2] * 2, weights]))
