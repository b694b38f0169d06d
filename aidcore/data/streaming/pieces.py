"""A table on disk is a list of pieces, each of which can load itself as a block."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.data.block import Block
from aidcore.data.streaming.spill import Spilled


@dataclass(frozen=True)
class Piece:
    """Some consecutive rows of a table.

    A piece can be pickled. If it is `portable` the pickle is small, and loads in any process that sees the
    table's files. Otherwise, as for a compressed file, the pickle carries the rows.
    """

    start: int
    count: int
    stored: Block | None = None
    """The rows, as arrays or as references to this process's spill."""
    reread: Callable[[], Block] | None = None
    """Reads and encodes the rows from their file again."""
    coding: Callable[[Block], Block] | None = None
    """Turns codes that count only this piece's levels into the table's."""

    @property
    def portable(self) -> bool:
        return self.reread is not None

    def load(self, positions: HostArray | None = None) -> Block:
        """All its rows on the host, or only those at these positions in the piece."""
        block = self._own() if positions is None else self._own().take(positions)
        return replace(self.coding(block) if self.coding else block, start=self.start)

    def _own(self) -> Block:
        if self.stored is not None:
            return self.stored.map(fetch)
        assert self.reread is not None
        return self.reread()

    def __reduce__(self) -> tuple[Any, ...]:
        stored = None if self.portable else self._own().map(np.array)
        return Piece, (self.start, self.count, stored, self.reread, self.coding)


def fetch(array: Any) -> Any:
    return array.get() if isinstance(array, Spilled) else array
