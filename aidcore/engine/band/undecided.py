"""The rows whose sign may still change, and what a sample of their scores says about them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.contracts.model import Loss
from aidcore.data.band import Band
from aidcore.data.rows import Division, Rows
from aidcore.engine.band.bins import SAME_SCORE, distinct_scores
from aidcore.engine.band.survey import Survey

_WORTH_NARROWING = 6000  # rows; a pass over fewer is mostly overhead
_MOST_KEPT = 0.35  # of the rows; copying more costs more than it saves
_LEAST_RANK = 8  # a smaller order statistic is too erratic, so the density below this one is taken as even
_LEAST_REPEATS = 3  # in a sample of scores; fewer may be chance


@dataclass(eq=False)
class Undecided:
    survey: Survey
    rows: Rows
    count: int
    """How many of the rows are heavy enough to matter."""
    sizes: HostArray
    """A sorted sample of their absolute scores."""
    settled: HostArray
    """The gradient of the loss of the rows that were set aside."""
    band: Band | None = None
    """What chose these rows from those of `wider`."""
    wider: Undecided | None = None
    division: Division | None = None

    def reach(self, count: float) -> float:
        """The absolute score below which about `count` rows lie."""
        place = count / self.count * len(self.sizes)
        index = min(max(int(place), _LEAST_RANK), len(self.sizes) - 1)
        return float(self.sizes[index] * min(1.0, place / max(index, 1)))

    def within(self, reach: float) -> float:
        """About how many rows have an absolute score below `reach`."""
        return len(self._below(reach)) / len(self.sizes) * self.count

    def narrowed(self, x: HostArray, reach: float, hat: float) -> Undecided:
        """Only the rows in `survey.band(x, reach, hat)`, if that pays."""
        survey = self.survey
        if self.rows.count < _WORTH_NARROWING or self.within(reach) > _MOST_KEPT * self.rows.count:
            return self
        band = survey.band(x, reach, hat)
        division = self.rows._divide(band)
        if (kept := division.near).count < 2 * survey.width:
            return self
        sizes = self.sizes[: max(1, len(self._below(reach)))]
        settled = self.settled + gradient_of(division.sums, survey.model.loss)
        return Undecided(survey, survey.at_hand(kept), kept.count, sizes, settled, band, self, division)

    def covering(self, x: HostArray, reach: float) -> Undecided:
        """The narrowest of these and the wider sets whose other rows likely keep their sides, for a point
        within `reach` of x."""
        if not (self.band and self.wider):
            return self
        if (wider := self.wider.covering(x, reach)) is not self.wider:
            return wider
        # The largest of k Gaussian moves grows as √log k, and the probes are fewer than the rows.
        growth = math.sqrt(math.log(self.count) / math.log(self.survey.pilot.count))
        furthest = growth * self.survey.moved(x - self.band.point)
        return self if math.hypot(furthest, reach) < self.band.reach else wider

    @property
    def divisions(self) -> tuple[Division, ...]:
        """Those that lead from all rows to these."""
        return (*self.wider.divisions, self.division) if self.wider and self.division else ()

    def repeats(self, x: HostArray, reach: float, most: int) -> HostArray | None:
        """All the different scores within `reach` of x, if repeated rows make them no more than `most`."""
        sizes = self._below(reach)
        repeated = np.count_nonzero(sizes[1:] - sizes[:-1] <= SAME_SCORE * reach)
        # A sample of s rows from `most` kinds repeats about s²/(2·most) of them.
        if repeated < max(_LEAST_REPEATS, len(sizes) ** 2 / (2 * most + len(sizes))):
            return None
        scores, complete = self.distinct_scores(x, reach, most)
        return scores if complete and len(scores) <= most else None

    def distinct_scores(self, x: HostArray, reach: float, most: int) -> tuple[HostArray, bool]:
        """The different scores within `reach` of x, sorted, and whether that is all of them."""
        task = partial(distinct_scores, self.survey.band(x, reach), most)
        found, thinned = self.covering(x, reach).rows.reduce(task)
        scores = np.sort(np.concatenate(found))
        return scores[np.diff(scores, prepend=-np.inf) > SAME_SCORE * reach], not thinned

    def _below(self, reach: float) -> HostArray:
        return self.sizes[: self.sizes.searchsorted(reach, side="right")]


def gradient_of(sums: HostArray, loss: Loss) -> HostArray:
    """The gradient of the loss of the rows outside a band, from the sums of `Band.split`."""
    below, above = sums[:, 3:]
    return np.asarray(loss.below * below - loss.above * above)
