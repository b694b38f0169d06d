"""The clustering. It knows nothing of the model, so it serves any problem."""

from __future__ import annotations

from functools import partial

import numpy as np
from pydantic import Field

from aidcore.plugin import Array, Block, Clustering, HostArray, Labelling, Model, Run


class RandomCuts(Clustering):
    """The cells between random hyperplanes, each of which halves the rows."""

    kind = "random-cuts"

    cuts: int = Field(5, ge=1, le=12)
    """How many hyperplanes. There are at most 2 to this power clusters."""

    def cluster(self, run: Run, model: Model, start: HostArray | None) -> Labelling:
        sample = run.rows.pilot.features.dense()  # a thousand rows or so, on the host
        spreads = sample.std(axis=0)
        normals = np.random.default_rng(run.seed).standard_normal((len(spreads), self.cuts))
        normals /= np.where(spreads > 0, spreads, 1.0)[:, None]
        return Labelling(partial(_cell, normals, np.median(sample @ normals, axis=0)), 2**self.cuts)


def _cell(normals: HostArray, offsets: HostArray, block: Block) -> Array:
    xp = block.xp
    sides = xp.astype(block.features @ normals > block.asarray(offsets), xp.int64)
    return xp.sum(sides * block.asarray(2 ** np.arange(len(offsets))), axis=1)
