"""Rows that are loaded a piece at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.threads import spread
from aidcore.data.block import Block, join
from aidcore.data.memory import MemoryRows, block_rows
from aidcore.data.rows import Annotation, Rows, Task, bring_home, combine
from aidcore.data.sparse import SparseDesign
from aidcore.data.streaming.pieces import Piece, fetch
from aidcore.data.streaming.spill import Spill
from aidcore.data.streaming.stamp import Stamp

# Shares of the budget, past which these go to disk. A fit has several annotations at once.
_ANNOTATION = 1 / 32
_SELECTION = 1 / 6
_WAVE = 16  # blocks whose summaries wait to be combined at one time


class StreamedRows(Rows):
    """`memory` is the run's budget in bytes. `stamps` are the files that must stay as they are."""

    def __init__(self, pieces: Sequence[Piece], memory: int, stamps: Sequence[Stamp] = ()) -> None:
        self.pieces, self.memory, self.stamps = list(pieces), memory, stamps
        self.count = sum(piece.count for piece in pieces)

    def _check(self) -> None:
        for stamp in self.stamps:
            stamp.check()

    def _pass(self, task: Task, annotations: Sequence[Annotation], total: list[Any]) -> Iterator[list[Any]]:
        """For each piece, what stays of its blocks. The summaries are combined in `total[0]`."""
        self._check()
        for index, piece in enumerate(self.pieces):
            shares = [fetch(annotation[index]) for annotation in cast(Sequence[list[Any]], annotations)]
            kept, summary = run_blocks(task, piece.load(), shares)
            total[0] = combine(total[0], summary)
            yield kept

    def _scan(self, task: Task, annotations: Sequence[Annotation], keep: bool) -> tuple[Annotation, Any]:
        total: list[Any] = [None]
        shares: list[Any] = []
        spill = Spill()
        for kept in self._pass(task, annotations, total):
            if keep:
                share = np.concatenate(kept)
                large = share.nbytes / len(share) * self.count > _ANNOTATION * self.memory
                shares.append(spill.put(share) if large else share)
        return Annotation(shares), bring_home(total[0])

    def _filter(self, task: Task) -> tuple[Rows, Any]:
        total: list[Any] = [None]
        rows = self._gather(join(kept) for kept in self._pass(task, (), total))
        return rows, bring_home(total[0])

    def take(self, positions: HostArray) -> Rows:
        self._check()
        cuts = np.searchsorted(positions, [piece.start for piece in self.pieces[1:]])
        pairs = [pair for pair in zip(self.pieces, np.split(positions, cuts), strict=True) if len(pair[1])]
        return self._gather(
            piece.load(own - piece.start) for piece, own in pairs or [(self.pieces[0], positions)]
        )

    def _gather(self, blocks: Iterator[Block]) -> Rows:
        """New rows: in memory if they are few, and else on disk."""
        held: list[Block] = []
        pieces: list[Piece] = []
        spill, size, start = Spill(), 0, 0

        def flush() -> None:
            nonlocal start
            for block in held:
                if block.count:
                    pieces.append(Piece.spilled(start, block, spill))
                    start += block.count
            held.clear()

        for block in blocks:
            held.append(block.map(owned))
            size += _size(block)
            if size > _SELECTION * self.memory:
                flush()
        return StreamedRows(pieces, self.memory) if pieces else MemoryRows(join(held))


def run_blocks(task: Task, whole: Block, shares: Sequence[HostArray]) -> tuple[list[Any], Any]:
    """`task` on a piece's rows, in blocks that fit the cache."""
    blocks = -(-whole.count // block_rows(whole))
    edges = [index * whole.count // blocks for index in range(blocks + 1)]
    kept: list[Any] = []
    total = None

    def work(offset: int) -> tuple[Any, Any]:
        begin, end = edges[len(kept) + offset], edges[len(kept) + offset + 1]
        return task(whole.slice(begin, end), *(share[begin:end] for share in shares))

    while len(kept) < blocks:
        for stays, summary in spread(work, min(_WAVE, blocks - len(kept))):
            kept.append(stays)
            total = combine(total, summary)
    return kept, total


def owned(array: HostArray) -> HostArray:
    """A view would keep its whole piece in memory."""
    return array if array.flags.owndata else np.array(array)


def _size(block: Block) -> int:
    arrays = [block.features.numbers, *block.features.codes, block.targets, block.weights, block.groups]
    arrays += map(block.features.multiplier, range(len(block.features.codes)))
    if isinstance(block.features, SparseDesign):
        arrays += [block.features.entries.data, block.features.entries.indices]
    return sum(array.nbytes for array in arrays if array is not None)
