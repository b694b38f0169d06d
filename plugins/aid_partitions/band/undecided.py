"""The rows whose sign may still change, and what a sample of their scores says about them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from aid_partitions.band import passes
from aid_partitions.band.passes import Band
from aid_partitions.band.terrain import Terrain
from aidcore.plugin import HostArray, Rows

_WORTH_NARROWING = 6000  # rows
_MOST_KEPT = 0.35  # of the rows; copying more costs more than it saves


@dataclass(eq=False)
class Undecided:
    terrain: Terrain
    rows: Rows
    sizes: HostArray
    """A sorted sample of the rows' absolute scores."""
    settled: HostArray
    """The pull on the fit of the rows that were set aside."""
    band: Band | None = None
    """What chose these rows from those of `wider`."""
    wider: Undecided | None = None

    def reach(self, count: float) -> float:
        """The absolute score below which about `count` rows lie."""
        place = count / self.rows.count * len(self.sizes)
        index = min(max(int(place), 8), len(self.sizes) - 1)
        return float(self.sizes[index] * min(1.0, place / max(index, 1)))

    def within(self, reach: float) -> float:
        """About how many rows have an absolute score below `reach`."""
        return len(self._below(reach)) / len(self.sizes) * self.rows.count

    def narrowed(self, x: HostArray, reach: float, rare: float) -> Undecided:
        """Only the rows within `reach` of x and those that sway more than `rare`, if that pays."""
        if self.rows.count < _WORTH_NARROWING or self.within(reach) > _MOST_KEPT * self.rows.count:
            return self
        band = Band(self.terrain.sway, x, reach, rare)
        kept, pull = self.rows.select(partial(passes.narrow, band, self.terrain.model.loss))
        if kept.count < 2 * self.terrain.width:
            return self
        sizes = self.sizes[: max(1, len(self._below(reach)))]
        return Undecided(self.terrain, kept, sizes, self.settled + pull, band, self)

    def covering(self, x: HostArray, reach: float) -> Undecided:
        """The narrowest of these and the wider sets that holds the rows within `reach` of x."""
        if self.band and self.wider and self.terrain.moved(x - self.band.x) + reach > self.band.reach:
            return self.wider.covering(x, reach)
        return self

    def has_repeats(self, reach: float, most: int) -> bool:
        """Whether the rows within `reach` seem to have no more than `most` different scores."""
        sizes = self._below(reach)
        repeated = np.count_nonzero(sizes[1:] - sizes[:-1] <= passes.SAME_SCORE * reach)
        # A sample of s rows from `most` kinds repeats about s²/(2·most) of them.
        return bool(repeated >= max(3, len(sizes) ** 2 / (2 * most + len(sizes))))

    def distinct_scores(self, x: HostArray, reach: float, most: int) -> tuple[HostArray, bool]:
        """The different scores within `reach` of x, sorted, and whether that is all of them."""
        task = partial(passes.distinct_scores, Band(self.terrain.sway, x, reach, np.inf), most)
        found, thinned = self.covering(x, reach).rows.reduce(task)
        scores = np.sort(np.concatenate(found))
        return scores[np.diff(scores, prepend=-np.inf) > passes.SAME_SCORE * reach], not thinned

    def _below(self, reach: float) -> HostArray:
        return self.sizes[: self.sizes.searchsorted(reach, side="right")]
