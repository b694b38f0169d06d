"""The clustering plugin."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from pydantic import Field

from aid_partitions.band import passes
from aid_partitions.band.descent import Descent, distinct_scores
from aid_partitions.band.terrain import Terrain
from aid_partitions.none import all_alone
from aidcore.plugin import Clustering, HostArray, Labelling, LinearModel, Model, Run


class BandClustering(Clustering):
    """The rows near a quick fit are clusters of one; the rest are one cluster above it and one below."""

    kind = "band"

    clusters: int | None = Field(None, ge=1)
    """About how many rows the band holds. By default, 150 and 20 more for each coefficient."""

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
            descent = _approach(Terrain(run, model), start, 0.6 * size)
            if descent.lost:
                descent = _approach(Terrain(run, model, surveyed=True), start, 0.6 * size)
        terrain = descent.terrain
        if descent.repeats:
            reach, scores = descent.repeats
        else:
            reach, scores = max(descent.reach(size), 1.3 * descent.window), None
        band = passes.Band(terrain.sway, descent.x, reach, terrain.rare(1 / 12))
        if scores is None and descent.within(reach) > 3 * size:
            # Ties crowd the band. Rows with like scores have like duals, so they can share a cluster.
            scores = distinct_scores(descent.rows, band, 2 * size)[0]
            scores = scores[:: 1 + len(scores) // (2 * size)]
        edges = None if scores is None else (scores[:-1] + scores[1:]) / 2
        count = 2 if edges is None else 3 + len(edges)
        return Labelling(partial(passes.label, band, edges), count, model.snap(descent.x[:, None]))


def _approach(terrain: Terrain, start: HostArray | None, count: float) -> Descent:
    """Descend on ever larger samples, and last on all rows to a window of `count` rows."""
    rows, width = terrain.run.rows, terrain.width
    least = max(1000, 10 * width, 3 * width / terrain.tail)
    # This size balances the work on a sample against the rows that it leaves undecided in the next.
    sizes = [rows.count]
    while (size := int(max(least, 1.5 * (width * sizes[0] ** 2) ** (1 / 3)))) < sizes[0] / 3:
        sizes.insert(0, size)
    x, fitted_to = terrain.first_point(start), None
    for size in sizes[:-1]:
        sample = rows.sample(size, terrain.run.seed + 1)
        if terrain.sway.projections is not None:
            sample = sample.select(terrain.sway.attach)[0]
        descent = Descent(terrain, sample, x, fitted_to)
        descent.run(max(min(3 * math.sqrt(width * size), terrain.tail * size), 3 * width), final=False)
        if descent.lost and not terrain.surveyed:
            return descent
        x, fitted_to = descent.x, size
    descent = Descent(terrain, rows, x, fitted_to)
    descent.run(count, final=True)
    return descent
