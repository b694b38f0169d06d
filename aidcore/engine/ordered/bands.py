"""A band of a given size around a point that is already near a level's optimum."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.backend.gram import Gram
from aidcore.contracts.partition import Labelling, Shortcut
from aidcore.data.band import Band
from aidcore.data.block import Block
from aidcore.data.memory import is_on_host
from aidcore.data.rows import Rows
from aidcore.engine.band.bins import Bins, label_by_bin
from aidcore.engine.band.survey import Survey
from aidcore.engine.band.undecided import Undecided

CROWDED = 2
"""A band with more than this times the rows that were asked for is full of ties."""

_SEEN = 30  # rows of a band that the sample should hold, which fixes its size to within a fifth
_ALWAYS_ALONE = 1 / 30  # a hat value, as of a level with thirty rows, whose fit one row moves far
_EVEN = 10  # a leverage; a band that is wider by so much still holds few of the rows
_JITTER = 1e-4  # of the reach: far above what tells two scores apart, and too little to move the band


def reach_of(survey: Survey, sample: Rows, x: HostArray, count: int) -> tuple[float, int]:
    """The score within which lie the sample's rows on the fit and `count` others, and how many those are."""
    sizes = np.sort(np.concatenate(sample.reduce(partial(_sizes, survey.band(x, 0.0)))))
    place = min(int(sizes.searchsorted(survey.noise, side="right")) + count, len(sizes) - 1)
    reach = max(float(sizes[place]), survey.noise) * (1 + 2 * _JITTER)
    return reach, int(sizes.searchsorted(reach))


def bands_around(survey: Survey, point: HostArray, size: int) -> Iterator[Labelling]:
    """For each column of `point`, about `size` rows alone, or in bins if ties crowd them."""
    rows, seed = survey.run.rows, survey.run.seed
    if rows.count <= CROWDED * size:
        yield from [Labelling.all_alone()] * point.shape[1]
        return
    sample = rows.sample(_SEEN * rows.count // size, seed)
    largest = np.max(rows.reduce(partial(_largest, survey.band(point[:, 0], 0.0))), axis=0)
    for x in point.T.copy():
        reach, within = reach_of(survey, sample, x, _SEEN)
        if within <= CROWDED * _SEEN:
            yield Labelling(_sifted(rows, survey.band(x, reach, _ALWAYS_ALONE), *largest), 2)
            continue
        # Rows on the fit all have the score 0. From a point beside it, only repeated rows share a score.
        step = np.zeros_like(x)
        step[survey.model.free] = np.random.default_rng(seed).normal(size=survey.width)
        step /= Gram(survey.gram).lengths
        x += step * (_JITTER * reach / (survey.moved(step) or 1.0))
        undecided = Undecided(survey, rows, rows.count, survey.sizes(x), np.zeros_like(x))
        scores = undecided.distinct_scores(x, reach, CROWDED * size)[0]
        bins = Bins(scores[:: 1 + len(scores) // (CROWDED * size)])
        yield Labelling(partial(label_by_bin, survey.band(x, reach, _ALWAYS_ALONE), bins), 2 + bins.count)


def _sifted(rows: Rows, band: Band, leverage: float, influence: float) -> Callable[[Block], Array]:
    """Leverage costs many products a row. If no row has much, a wider band without it goes first."""
    if not is_on_host(rows) or leverage > _EVEN or influence > band.heavy:
        return band
    return Shortcut(band, rows, (rows._divide(Band(band.point, leverage * band.reach)),))


def _largest(band: Band, block: Block) -> list[Array]:
    """The largest leverage and influence."""
    xp, leverages = block.xp, band.leverages(block)
    return [xp.stack([xp.max(leverages), xp.max(block.weigh(leverages))])] if block.count else []


def _sizes(band: Band, block: Block) -> list[Array]:
    return [block.xp.abs(band.scores(block))]
