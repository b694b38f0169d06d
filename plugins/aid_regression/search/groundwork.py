"""What the subset searches for the sizes of one model share: its screen, its swaps and its nodes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from aid_regression.search.projection import Projection
from aid_regression.search.redundancy import Redundancy
from aid_regression.search.screen import Screen
from aid_regression.search.swaps import Swaps
from aid_regression.search.tall import TallScreen
from aidcore.plugin import Coordinates, HostArray, Labelling, LinearModel, Outcome, Partition, Run

_SAMPLE, _PER_COLUMN = 3000, 20  # the fewest rows in a tall table's sample
_SHARE, _LARGEST = 30, 16_000  # one row in so many mostly spares a second pass; more rows cost more than that
_TALL = 3  # samples; fewer rows are screened as they are
_ENTRIES = 2**23  # the most in a screen's matrix, of which it holds four copies: 270 MB
_REMEMBERED = 200_000  # nodes that later sizes can look up, or about 200 MB


class Known(NamedTuple):
    """What is known of the regression on some groups, whatever the size that is sought."""

    bound: float
    value: float
    """The objective at the best point seen, or less. Below the cutoff, the node must branch."""
    point: HostArray
    outcome: Outcome | None = None
    """The loop's, if it ran to its end."""


class Groundwork:
    """Its points are in variables that suit float64, in which the counted coefficients keep their meaning."""

    def __init__(self, run: Run, model: LinearModel, solve: Callable[..., Outcome]) -> None:
        """`solve(run, model, start, cutoff)` fits a model that has no size."""
        self.run, self.model, self.solve, self.known = run, model, solve, dict[bytes, Known]()
        width = len(model.names)
        wanted = min(run.rows.count // _SHARE, _LARGEST, _ENTRIES // (_TALL * width))
        self._sample = max(_SAMPLE, _PER_COLUMN * width, wanted)
        self._swaps: Swaps | None = None

    def serves(self, model: LinearModel) -> bool:
        """The fits of one run differ only in these and in their size."""
        return (model.loss, model.l1_penalty) == (self.model.loss, self.model.l1_penalty)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.run.rows, self.model)

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.coordinates.rows.gram, self.coordinates.model)

    @cached_property
    def _relaxed(self) -> LinearModel:
        return replace(self.coordinates.model, size=None, groups=(), integer=None)

    @cached_property
    def _redundancy(self) -> Redundancy:
        return Redundancy(self.coordinates.rows, self._relaxed)

    def remember(self, allowed: HostArray, fact: Known) -> None:
        if len(self.known) < _REMEMBERED:
            self.known[allowed.tobytes()] = fact

    @property
    def affordable(self) -> bool:
        """Whether a screen fits in memory."""
        return min(self.run.rows.count, _TALL * self._sample) * len(self.model.names) <= _ENTRIES

    @cached_property
    def screen(self) -> Screen | TallScreen:
        rows, model = self.coordinates.rows, self._relaxed
        if rows.count > _TALL * self._sample:
            return TallScreen(rows, model, self._redundancy, self._sample, self.run.seed)
        return Screen(Partition.of(rows, Labelling.all_alone()).aggregate, model, self._redundancy)

    def swaps(self, fit: HostArray) -> Swaps:
        if self._swaps is None:
            screen = self.screen
            rough = screen.rough if isinstance(screen, TallScreen) else screen.unaudited()
            self._swaps = Swaps(rough, self.projection, self.run.clock, fit)
        return self._swaps
