"""The clustering plugin."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from aid_partitions.band import passes
from aid_partitions.band.bins import Bins
from aid_partitions.band.descent import Descent, Guess
from aid_partitions.band.terrain import Terrain
from aid_partitions.none import all_alone
from aidcore.plugin import Clustering, HostArray, Labelling, LinearModel, Model, Partition, Run, optimize

_MOST_ALONE = 2**21  # numbers
_WIDE = 100  # coefficients; a solve then costs more than many passes


class BandClustering(Clustering):
    """The rows near a quick fit are clusters of one; the rest are one cluster above it and one below."""

    kind = "band"

    clusters: int | None = Field(None, ge=1)
    """About how many rows the band holds. By default, some hundreds and 8 to 20 for each coefficient."""

    def refusal(self, needs: frozenset[str]) -> str | None:
        if "linear" not in needs:
            return "takes only linear models"
        return "cannot take several targets" if "several targets" in needs else None

    def cluster(self, run: Run, model: Model, start: HostArray | None) -> Labelling:
        assert isinstance(model, LinearModel)
        size = self.clusters or 150 + 20 * len(model.free)
        if run.rows.count <= (size if self.clusters else max(2 * size, 1500)):
            return Labelling(all_alone, 0)
        if not len(model.free):
            nothing = passes.Band(passes.Sway(None), np.zeros(len(model.names)), -1.0, np.inf)
            return Labelling(partial(passes.label, nothing, None), 2)
        with np.errstate(all="ignore"):  # a step that overflows is dropped
            terrain = Terrain(run, model)
            if not self.clusters and terrain.sway.projections is None:  # with no rare level to leave out
                size = min(size, 500 + 8 * terrain.width)
            guess = Guess(terrain.first_point(start))
            for count in _sample_sizes(terrain):
                guess = _fit_sample(terrain, count, guess)
            descent = Descent(terrain, run.rows, guess)
            settled = descent.run(0.6 * size, final=True)
            if not settled and descent.repeats is None and terrain.width >= _WIDE:
                # A few levels that never settle would widen the band for all.
                descent.reweight(0.3 * size)
                settled = True
            return _labelling(descent, size, settled)


def _sample_sizes(terrain: Terrain) -> list[int]:
    """Each size balances the work on its sample against the rows that it leaves undecided in the next."""
    least = max(1000, 10 * terrain.width, 3 * terrain.width / terrain.tail)
    sizes = [terrain.run.rows.count]
    while (size := int(max(least, 1.5 * (terrain.width * sizes[0] ** 2) ** (1 / 3)))) < sizes[0] / 4:
        sizes.insert(0, size)
    return sizes[:-1]


def _fit_sample(terrain: Terrain, count: int, guess: Guess) -> Guess:
    run, model, width = terrain.run, terrain.model, terrain.width
    sample = run.rows.sample(count, run.seed + 1)
    swayed = sample if terrain.sway.projections is None else sample.select(terrain.sway.attach)[0]
    descent = Descent(terrain, swayed, guess)
    wanted = max(min(3 * math.sqrt(width * count), terrain.tail * count), 3 * width)
    settled = descent.run(wanted, final=False)
    rough = descent.rough or descent.inside > 2.5 * wanted
    if settled:
        if descent.curvature is not None:
            terrain.learn(descent.curvature)
        return Guess(descent.x, count, rough)
    if guess.fitted_to:
        return Guess(descent.x, guess.fitted_to, rough)
    # The first sample's loss is too angular for Newton's method, so the loop solves it, if it is small.
    if count * width > _MOST_ALONE:
        descent.x = guess.x
        descent.reweight(wanted)
        return Guess(descent.x, count, rough)
    penalty = model.l1_penalty * count / run.rows.count
    relaxed = replace(model, l1_penalty=penalty, integer=None, size=None, callback=None)
    roughly = run.nested(rows=sample, tolerance=max(run.tolerance, 0.1 * width / count))
    alone = Partition.of(sample, Labelling(all_alone, 0))
    point = optimize(roughly, relaxed, start=descent.x[:, None], partition=alone).point
    return Guess(descent.x if point is None else point[:, 0], count, rough)


def _labelling(descent: Descent, size: int, settled: bool) -> Labelling:
    """A band of about `size` rows if the descent has `settled`, and otherwise as wide as it must be."""
    terrain, undecided, scores = descent.terrain, descent.undecided, descent.repeats
    reach = max(undecided.reach(size), 1.3 * descent.window) if settled else descent.expected
    if not settled and scores is None:
        # However many rows this takes in: a band that cuts through a lump costs many rounds.
        reach = max(reach, 1.3 * descent.window, undecided.reach(size), terrain.noise)
        size *= 2
    if scores is None and undecided.within(reach) > 3 * size:
        # Ties crowd the band. Rows with like scores have like duals, so they can share a cluster.
        scores = undecided.distinct_scores(descent.x, reach, 2 * size)[0]
        scores = scores[:: 1 + len(scores) // (2 * size)]
    bins = None if scores is None else Bins(scores)
    band = passes.Band(terrain.sway, descent.x, reach, terrain.rare(1 / 12))
    count = 2 if bins is None else 2 + bins.count
    return Labelling(partial(passes.label, band, bins), count, terrain.model.snap(descent.x[:, None]))
