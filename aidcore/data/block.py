"""A run of consecutive rows: the unit that all code touching every row works on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray, like, namespace
from aidcore.backend.kernels import PASSES, are_plain, as_plain, compiled_kernels
from aidcore.backend.products import product, total
from aidcore.backend.threads import spread
from aidcore.data.design import Design

_LARGE_CLUSTERS = 2  # most rows often share the first two, which products sum with no scatter or contention
_LONG_TAKE = 2**18  # numbers, from which a copy takes long enough to share between threads


@dataclass(frozen=True, slots=True)
class Block:
    """Some rows, in float64, on one device. Its arrays may be the user's own: never write to them."""

    features: Design
    targets: Array | None = None
    """Rows × targets, or None for a problem that has none."""
    weights: Array | None = None
    """A weight for each row, or None if all are 1."""
    groups: Array | None = None
    """Codes from 0 of the groups that clustered standard errors refer to, if any."""
    start: int = 0
    """The position of the first row among all rows."""

    @property
    def xp(self) -> Any:
        """The array-API namespace to compute with."""
        return namespace(self.features.numbers)

    @property
    def device(self) -> Any:
        return self.features.numbers.device

    @property
    def count(self) -> int:
        return self.features.count

    def asarray(self, values: HostArray) -> Array:
        """A host array, on this block's device."""
        return like(values, self.features.numbers)

    def residuals(self, coefficients: HostArray) -> Array:
        """`targets − features @ coefficients`, rows × outputs. Absent targets count as zero."""
        if self.targets is None:
            return self.features @ -coefficients
        return self.targets - self.features @ coefficients

    def weigh(self, values: Array) -> Array:
        """`values`, with each row's entries multiplied by its weight."""
        if self.weights is None:
            return values
        return values * (self.weights if values.ndim == 1 else self.weights[:, None])

    def _kernels(self, name: str) -> Any:
        """`compiled_kernels(name)` if a kernel can read this block's arrays in place, and otherwise None."""
        features = self.features
        plain = type(features) is Design and are_plain(features.numbers, self.targets, self.weights)
        plain = plain and (not features.codes or are_plain(*features.codes, integers=True))
        return compiled_kernels(name) if plain else None

    def _cluster_sums(self, labels: Array, count: int) -> Array:
        """For each label in 0 … count − 1, a row: its size, its weight, and its weighted sums of the targets
        and then of the features. Rows with the label −1 are left out."""
        xp = self.xp
        if self._kernels(PASSES) and are_plain(labels, integers=True):
            return self._scattered_sums(labels, count)
        with np.errstate(over="ignore", invalid="ignore"):  # the loop refuses sums that have overflowed
            parts = [self._sum_of(labels == label)[None, :] for label in range(min(count, _LARGE_CLUSTERS))]
        if count > _LARGE_CLUSTERS:
            positions = xp.nonzero(labels >= _LARGE_CLUSTERS)[0]
            others = xp.take(labels, positions) - _LARGE_CLUSTERS
            parts.append(self.take(positions)._scattered_sums(others, count - _LARGE_CLUSTERS))
        return xp.concat(parts)

    def _sum_of(self, members: Array) -> Array:
        xp = self.xp
        ones = xp.astype(members, xp.float64)
        weights = self.weigh(ones)
        totals = [xp.reshape(total(values), (1,)) for values in (ones, weights)]
        targets = [] if self.targets is None else [product(weights, self.targets)]
        return xp.concat([*totals, *targets, self.features.weighted_sum(weights)])

    def _scattered_sums(self, labels: Array, count: int) -> Array:
        nothing = self.xp.empty((self.count, 0), dtype=self.xp.float64, device=self.device)
        targets = Design(nothing if self.targets is None else self.targets, intercept=True)
        sizes = Design(nothing, intercept=True).cluster_sums(labels, count)
        sums = [design.cluster_sums(labels, count, self.weights) for design in (targets, self.features)]
        return self.xp.concat([sizes, *sums], axis=1)

    def take(self, positions: Array) -> Block:
        """A copy of the rows at these positions in the block."""
        if isinstance(self.features.numbers, np.ndarray):
            return self.map(partial(_take_on_host, positions))
        return self.map(lambda array: self.xp.take(array, positions, axis=0))

    def slice(self, begin: int, end: int) -> Block:
        end = min(end, self.count)
        return self.map(lambda array: array[begin:end, ...], self.start + begin)

    def map(self, change: Callable[[Array], Array], start: int = 0) -> Block:
        """Apply `change`, which picks or moves rows, to every array."""
        return Block(
            self.features.map(change),
            None if self.targets is None else change(self.targets),
            None if self.weights is None else change(self.weights),
            None if self.groups is None else change(self.groups),
            start,
        )


def _take_on_host(positions: HostArray, array: HostArray) -> HostArray:
    if array.ndim == 2 and array.shape[1] > 1 and are_plain(array) and (kernels := compiled_kernels(PASSES)):
        taken, positions = np.empty((len(positions), array.shape[1])), as_plain(positions, np.int64)
        if taken.size <= _LONG_TAKE:
            kernels.take(array, positions, taken)
            return taken
        step = max(1, _LONG_TAKE // (2 * array.shape[1]))
        parts = [slice(begin, begin + step) for begin in range(0, len(positions), step)]
        spread(lambda at: kernels.take(array, positions[parts[at]], taken[parts[at]]), len(parts))
        return taken
    # np.take would first copy a whole column-major array.
    return array.take(positions, axis=0) if array.flags.c_contiguous else array[positions]


def join(blocks: Sequence[Block]) -> Block:
    """One block with the rows of all."""
    first = blocks[0]
    if len(blocks) == 1:
        return replace(first, start=0)

    def joined(arrays: Sequence[Array | None]) -> Array | None:
        return None if arrays[0] is None else first.xp.concat(arrays, axis=0)

    return Block(
        first.features._joined([block.features for block in blocks[1:]]),
        joined([block.targets for block in blocks]),
        joined([block.weights for block in blocks]),
        joined([block.groups for block in blocks]),
    )
