"""A table on disk is a list of pieces, each of which can load itself as a block."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.sparse import SparseDesign
from aidcore.data.streaming.spill import Spill, Spilled


@dataclass(frozen=True)
class _SpilledSparse:
    """A block with a sparse design. `Block.map` cannot store it, since a row has any number of entries."""

    rest: Block
    """All but the sparse matrix."""
    matrix: tuple[Spilled, Spilled, Spilled]
    """Its values, their columns, and where each row starts."""
    shape: tuple[int, int]

    def get(self) -> Block:
        from scipy.sparse import csr_array

        # A copy, because SciPy sorts a matrix in place.
        entries = csr_array(tuple(part.get() for part in self.matrix), shape=self.shape, copy=True)
        block = self.rest.map(fetch)
        dense = block.features
        return replace(
            block, features=SparseDesign(dense.numbers, (), (), dense.order, dense.intercept, entries)
        )


@dataclass(frozen=True)
class Piece:
    """Some consecutive rows of a table.

    A piece can be pickled. If it is `portable` the pickle is small, and loads in any process that sees the
    table's files. Otherwise, as for a compressed file, the pickle carries the rows.
    """

    start: int
    count: int
    stored: Block | _SpilledSparse | None = None
    """The rows, as arrays or as references to this process's spill."""
    reread: Callable[[], Block] | None = None
    """Reads and encodes the rows from their file again."""
    coding: Callable[[Block], Block] | None = None
    """Turns codes that count only this piece's levels into the table's."""

    @staticmethod
    def spilled(start: int, block: Block, spill: Spill) -> Piece:
        design = block.features
        if not isinstance(design, SparseDesign):
            return Piece(start, block.count, block.map(spill.put))
        rest = replace(block, features=Design(design.numbers, order=design.order, intercept=design.intercept))
        entries = design.entries
        matrix = spill.put(entries.data), spill.put(entries.indices), spill.put(entries.indptr)
        return Piece(start, block.count, _SpilledSparse(rest.map(spill.put), matrix, entries.shape))

    @property
    def portable(self) -> bool:
        return self.reread is not None

    def load(self, positions: HostArray | None = None) -> Block:
        """All its rows on the host, or only those at these positions in the piece."""
        block = self._own() if positions is None else self._own().take(positions)
        return replace(self.coding(block) if self.coding else block, start=self.start)

    def _own(self) -> Block:
        if isinstance(self.stored, _SpilledSparse):
            return self.stored.get()
        if self.stored is not None:
            return self.stored.map(fetch)
        assert self.reread is not None
        return self.reread()

    def __reduce__(self) -> tuple[Any, ...]:
        stored = None if self.portable else self._own().map(np.array)
        return Piece, (self.start, self.count, stored, self.reread, self.coding)


def fetch(array: Any) -> Any:
    return array.get() if isinstance(array, Spilled) else array
