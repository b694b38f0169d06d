"""The seam between the algorithms and wherever the rows are kept.

A pass applies a function to every block and combines the small summaries that it returns: numbers and
arrays are added, lists are concatenated, tuples are combined entry by entry, and None is passed over.
The combined summary arrives on the host. A pass may run on other threads or machines, so its function
must be pure, and must not hold a `Rows` or a `Run`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NewType, TypeAlias

import numpy as np

from aidcore.backend.arrays import Array, HostArray, all_to_host, namespace
from aidcore.backend.gram import Factor
from aidcore.backend.sparse.columns import is_sparse
from aidcore.common import limits
from aidcore.data.band import Band
from aidcore.data.block import Block, join
from aidcore.errors import DataError

Annotation = NewType("Annotation", object)
"""An array with an entry for each row, such as labels. It stays where the rows are."""

Task: TypeAlias = Callable[..., tuple[Any, Any]]
"""From a block and its share of some annotations, to what stays with the block and a summary."""

Change: TypeAlias = Callable[[Block], Block]

STORED = 2**22
"""Entries, or 32 MB. Changed rows with no more are stored, and larger ones are made anew in every pass."""

_ON_HOST = (np.ndarray, np.generic, int, float, str)
_DRAWS = 2**13  # random numbers that are kept for each seed: enough for the samples of a small fit
_PILOT, _PILOT_PER_COLUMN = 1000, 10  # rows
_LARGER_SAMPLE = 10  # times the pilot at the least, and so many times fewer rows than all
_LEAST_PIVOT = 1e-5  # a sample's Gram matrix with a smaller one may have missed a direction
_MOST_LEVERAGE = 0.15  # a row with more shares some direction with only a handful of others
_MEAN_LEVERAGES = 2.5  # in a wide sample, where all are high: between the customary limits of 2 and 3 means


@dataclass(frozen=True, eq=False)
class Division:
    """Rows as a band divides them."""

    near: Rows
    sums: HostArray
    """Those of the rows below the band and above it, as `Band.split` gives them."""
    labels: HostArray | None = None
    """Every row's label, if the rows are in the host's memory."""
    positions: HostArray | None = None
    """Then also where the near rows lie."""


class Rows(ABC):
    """All rows of a table, reachable only through passes."""

    count: int

    @abstractmethod
    def _scan(self, task: Task, annotations: Sequence[Annotation], keep: bool) -> tuple[Annotation, Any]:
        """Run `task` on every block. Return the arrays that stay, if `keep`, and the combined summary."""

    @abstractmethod
    def _filter(self, task: Task) -> tuple[Rows, Any]:
        """Run `task` on every block. Return the blocks that it gives as new rows, and the summary."""

    def reduce(self, summarise: Callable[..., Any], *annotations: Annotation) -> Any:
        """One pass of `summarise(block, *annotations) -> summary`."""
        return self._scan(partial(_summary_only, summarise), annotations, keep=False)[1]

    def annotate(self, task: Task, *annotations: Annotation) -> tuple[Annotation, Any]:
        """One pass of `task(block, *annotations) -> (array with an entry for each row, summary)`."""
        return self._scan(task, annotations, keep=True)

    def select(self, task: Task) -> tuple[Rows, Any]:
        """One pass of `task(block) -> (smaller block, summary)`. The new rows stay where these are."""
        return self._filter(task)

    def _divide(self, band: Band) -> Division:
        """One pass that sums the rows on each side of a band, and keeps those in it."""
        return Division(*self._filter(partial(_near, band)))

    def view(self, change: Change) -> Rows:
        """These rows as `change` alters each block, row for row. Nothing is stored."""
        return _View(self, change)

    def with_intercept(self) -> Rows:
        """These rows with a column of ones before their features."""
        return self.view(intercept_first)

    def take(self, positions: HostArray) -> Rows:
        """The rows at these sorted positions."""
        return self.select(partial(_take, positions))[0]

    def sample(self, count: int, seed: int) -> Rows:
        """One row drawn from each of `count` equal stretches, so that sorted rows are covered evenly."""
        return self if count >= self.count else self.take(_spread_positions(self.count, count, seed))

    def collect(self) -> Block:
        """All rows as one block on the host. Meant for samples and selections."""
        return join(self.reduce(_whole))

    @cached_property
    def pilot(self) -> Block:
        """A fixed sample of a thousand rows or more on the host, which shows shapes and typical sizes."""
        first = self.sample(_PILOT, 0).collect()
        wanted = _PILOT_PER_COLUMN * min(first.features.width, limits.ENCODED_COLUMNS)
        return first if wanted <= _PILOT else self.sample(wanted, 0).collect()

    @cached_property
    def weight(self) -> float:
        """The sum of all weights."""
        return float(self.count if self.pilot.weights is None else self.reduce(_weight))

    @cached_property
    def gram(self) -> HostArray:
        """The features' weighted Gram matrix: estimated from a sample if that has rows enough in every
        direction, and otherwise exact, at the price of a pass."""
        pilot = self.pilot
        if pilot.count == self.count:
            return self._exact_gram
        estimate: HostArray = block_gram(pilot)
        factor, most = Factor(estimate), max(_MOST_LEVERAGE, _MEAN_LEVERAGES * len(estimate) / pilot.count)
        if factor.least_pivot > _LEAST_PIVOT and _largest_leverage(pilot, factor) < most:
            return estimate * (self.count / pilot.count)
        if self.count > _LARGER_SAMPLE**2 * pilot.count:
            sample = self.sample(self.count // _LARGER_SAMPLE, 0)
            estimate = np.asarray(sample.reduce(block_gram))
            if Factor(estimate).least_pivot > _LEAST_PIVOT:
                return estimate * (self.count / sample.count)
        return self._exact_gram

    @cached_property
    def _exact_gram(self) -> HostArray:
        pilot = self.pilot
        return np.asarray(block_gram(pilot) if pilot.count == self.count else self.reduce(block_gram))


class _View(Rows):
    def __init__(self, source: Rows, change: Change) -> None:
        self._source, self._change = source, change
        self.count = source.count

    def _scan(self, task: Task, annotations: Sequence[Annotation], keep: bool) -> tuple[Annotation, Any]:
        return self._source._scan(partial(_changed, self._change, task), annotations, keep)

    def _filter(self, task: Task) -> tuple[Rows, Any]:
        return self._source._filter(partial(_changed, self._change, task))

    def take(self, positions: HostArray) -> Rows:
        return self._source.take(positions).view(self._change)

    @cached_property
    def pilot(self) -> Block:
        return self._change(self._source.pilot)


def changed_rows(rows: Rows, change: Change, width: int) -> Rows:
    """`rows.view(change)`, or a copy of that if its `width` numbers for each row take little memory."""
    return rows.select(partial(_stored, change))[0] if rows.count * width <= STORED else rows.view(change)


def combine(total: Any, summary: Any) -> Any:
    """Two summaries as one."""
    if total is None or summary is None:
        return summary if total is None else total
    if isinstance(total, tuple):
        return tuple(combine(left, right) for left, right in zip(total, summary, strict=True))
    return total + summary


def bring_home(summary: Any) -> Any:
    """A summary with all its arrays on the host, in as few downloads as can be."""
    away: list[Array] = []
    _map_away(away.append, summary)
    if not away:
        return summary
    arrived = iter(all_to_host(away))
    return _map_away(lambda _: next(arrived), summary)


def _map_away(change: Callable[[Array], Any], summary: Any) -> Any:
    """Apply `change` to each array of a summary that is not on the host, always in the same order."""
    if summary is None or isinstance(summary, _ON_HOST) or is_sparse(summary):
        return summary
    if isinstance(summary, tuple | list):
        return type(summary)(_map_away(change, part) for part in summary)
    if isinstance(summary, Block):
        return summary if summary.xp is np else summary.map(change, summary.start)
    return change(summary)


def _spread_positions(total: int, count: int, seed: int) -> HostArray:
    edges = np.arange(count + 1) * total // count
    draws = _draws(seed)[:count] if count <= _DRAWS else np.random.default_rng(seed).random(count)
    return edges[:-1] + (draws * (edges[1:] - edges[:-1])).astype(np.int64)


@lru_cache(maxsize=4)
def _draws(seed: int) -> HostArray:
    """Kept, because seeding a generator takes a good part of a small fit's time."""
    return np.random.default_rng(seed).random(_DRAWS)


def _summary_only(summarise: Callable[..., Any], block: Block, *annotations: Array) -> tuple[None, Any]:
    return None, summarise(block, *annotations)


def _changed(change: Change, task: Task, block: Block, *annotations: Array) -> tuple[Any, Any]:
    return task(change(block), *annotations)


def _stored(change: Change, block: Block) -> tuple[Block, None]:
    return change(block), None


def intercept_first(block: Block) -> Block:
    return Block(block.features.with_intercept(), block.targets, block.weights, block.groups, block.start)


def _take(positions: HostArray, block: Block) -> tuple[Block, None]:
    begin, end = np.searchsorted(positions, [block.start, block.start + block.count])
    return block.take(block.asarray(positions[begin:end] - block.start)), None


def _near(band: Band, block: Block) -> tuple[Block, Array]:
    _, positions, sums = band.split(block)
    return block.take(positions), sums


def _whole(block: Block) -> list[Block]:
    return [block]


def _weight(block: Block) -> Array:
    return block.xp.sum(block.weights)


def block_gram(block: Block) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return require_squares(block.features.gram(block.weights))


def require_squares(gram: Array) -> Array:
    """These sums of squares, unless one has overflowed."""
    if (xp := namespace(gram)).count_nonzero(xp.isfinite(gram)) < math.prod(gram.shape):
        raise too_large_to_square()
    return gram


def too_large_to_square() -> DataError:
    return DataError(
        "A column holds values beyond 1e150, too large to square. Change its units, or drop them."
    )


def _largest_leverage(block: Block, factor: Factor) -> float:
    whitened = block.features @ factor.whitening
    return float(block.weigh(np.square(whitened, out=whitened).dot(np.ones(whitened.shape[1]))).max())
