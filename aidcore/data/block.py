"""A run of consecutive rows: the unit that all code touching every row works on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray, like, namespace
from aidcore.data.design import Design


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

    def take(self, positions: Array) -> Block:
        """A copy of the rows at these positions in the block."""
        if self.xp is np:  # np.take would first copy a whole column-major array
            return self.map(lambda a: a.take(positions, axis=0) if a.flags.c_contiguous else a[positions])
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


def join(blocks: Sequence[Block]) -> Block:
    """One block with the rows of all."""
    first = blocks[0]
    if len(blocks) == 1:
        return replace(first, start=0)

    def joined(arrays: Sequence[Array | None]) -> Array | None:
        return None if arrays[0] is None else first.xp.concat(arrays, axis=0)

    features = replace(
        first.features,
        numbers=joined([block.features.numbers for block in blocks]),
        codes=tuple(map(joined, zip(*(block.features.codes for block in blocks), strict=True))),
    )
    return Block(
        features,
        joined([block.targets for block in blocks]),
        joined([block.weights for block in blocks]),
        joined([block.groups for block in blocks]),
    )
