"""Rows on the host, in memory or on disk, cut into runs of the size that their destination wants."""

from __future__ import annotations

import itertools
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.data.block import Block, join
from aidcore.data.rows import Rows
from aidcore.data.streaming.pieces import Piece
from aidcore.data.streaming.rows import StreamedRows


@dataclass(frozen=True, eq=False)
class Span:
    """Consecutive rows, from the pieces that they overlap. A pickle holds only rows that no file gives."""

    start: int
    count: int
    pieces: tuple[Piece, ...]

    def load(self) -> Block:
        return replace(join([self._share(piece) for piece in self.pieces]), start=self.start)

    def take(self, positions: HostArray) -> Block:
        """The rows at these sorted positions in the table."""
        shares = np.split(positions, np.searchsorted(positions, [piece.start for piece in self.pieces[1:]]))
        return join([piece.load(own - piece.start) for piece, own in zip(self.pieces, shares, strict=True)])

    def _share(self, piece: Piece) -> Block:
        return piece.load().slice(max(self.start - piece.start, 0), self.start + self.count - piece.start)

    def _trimmed(self, piece: Piece) -> Piece:
        share = self._share(piece)
        return Piece(share.start, share.count, share)

    def __reduce__(self) -> tuple[Any, ...]:
        pieces = tuple(piece if piece.portable else self._trimmed(piece) for piece in self.pieces)
        return Span, (self.start, self.count, pieces)


def pieces_of(rows: Rows) -> list[Piece]:
    return rows.pieces if isinstance(rows, StreamedRows) else [Piece(0, rows.count, rows.collect())]


def cut(pieces: list[Piece], count: int) -> list[Span]:
    """About `count` spans of like size. An edge moves a little if that saves reading a piece twice."""
    starts, rows = [piece.start for piece in pieces], pieces[-1].start + pieces[-1].count
    edges = {0, rows}
    for index in range(1, count):
        edge = index * rows // count
        after = bisect_left(starts, edge)
        near = min(starts[max(after - 1, 0) : after + 1], key=lambda start: abs(start - edge))
        edges.add(near if 8 * count * abs(near - edge) <= rows else edge)
    return [
        Span(begin, end - begin, tuple(pieces[bisect_right(starts, begin) - 1 : bisect_left(starts, end)]))
        for begin, end in itertools.pairwise(sorted(edges))
    ]


def row_bytes(block: Block) -> int:
    """What one row takes when it is stored."""
    features = block.features
    others = len(features.codes) + (block.weights is not None) + (block.groups is not None)
    return int(8 * max(1, features.numbers.shape[1] + others + outputs(block)))


def outputs(block: Block) -> int:
    return 0 if block.targets is None else int(block.targets.shape[1])


def first_row(pieces: list[Piece]) -> Block:
    return pieces[0].load(np.zeros(1, dtype=np.int64))
