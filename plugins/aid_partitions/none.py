"""No aggregation."""

from __future__ import annotations

from aidcore.plugin import ALONE, Array, Block, Clustering, HostArray, Labelling, Model, Run


class NoClustering(Clustering):
    """Every row alone: the solver gets the whole problem."""

    kind = "none"

    def cluster(self, run: Run, model: Model, start: HostArray | None) -> Labelling:
        return Labelling(all_alone, 0)


def all_alone(block: Block) -> Array:
    return block.xp.full(block.count, ALONE, dtype=block.xp.int32, device=block.device)
