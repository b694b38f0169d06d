"""The clustering plugin."""

from __future__ import annotations

from functools import partial

import numpy as np
from pydantic import Field

from aid_partitions.band import passes
from aid_partitions.band.steering import Steering
from aid_partitions.none import all_alone
from aidcore.plugin import Clustering, HostArray, Labelling, LinearModel, Model, Rows, Run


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
            steering = Steering(run, model)
            position = steering.approach(start, max(1, int(0.6 * size)))
        reach = max(position.reach(size), 1.3 * position.window)
        band = passes.Band(steering.sway, position.x, reach, steering.rare(1 / 12))
        edges = _edges(position.rows, band, size) if position.within(reach) > 2 * size else None
        count = 2 if edges is None else 3 + len(edges)
        point = position.x[:, None]
        return Labelling(partial(passes.label, band, edges), count, model.snap(point))


def _edges(rows: Rows, band: passes.Band, size: int) -> HostArray:
    """Ties crowd the band. Rows with like scores have like duals, so they share a cluster, as repeats do."""
    scores = np.sort(np.concatenate(rows.reduce(partial(passes.distinct_scores, band, 2 * size))))
    apart = np.flatnonzero(np.diff(scores) > 1e-7 * band.reach)
    edges = (scores[apart] + scores[apart + 1]) / 2
    return np.asarray(edges[:: 1 + len(edges) // (2 * size)])
