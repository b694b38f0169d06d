"""Rows held in one set of arrays, on the host or on a device."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeGuard, cast

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.gpu import block_bytes, free_memory
from aidcore.backend.kernels import PASSES
from aidcore.backend.threads import spread
from aidcore.common import limits
from aidcore.data.band import Band
from aidcore.data.block import Block, join
from aidcore.data.rows import Annotation, Division, Rows, Task, bring_home, combine, intercept_first
from aidcore.data.sparse import SparseDesign

_HOST_BLOCK = 2**19  # numbers: a block is read from memory once, and then reused from the cache
_TEMPORARIES = 4  # numbers for each row that a pass holds beside the features
_LEAST_ROWS = 2048  # in a block; with fewer, the time goes to Python rather than to arithmetic
_MOST_CODED_ROWS = 2**18  # to which many levels may grow a block: its vectors then take 2 MB each
_DENSE_BLOCK = 2**23  # numbers in a sparse block, should a plugin need it dense: 64 MB
_WAVE = 64  # blocks whose summaries wait to be combined at one time


def block_rows(block: Block) -> int:
    """How many rows like these make a block of the best size for their device."""
    per_row = block.features.numbers.shape[1] + len(block.features.codes) + _TEMPORARIES
    # With many levels, a block's summaries are as large as width², however few its rows.
    least = max(
        _LEAST_ROWS, min(block.features.width**2 // 4, _MOST_CODED_ROWS) if block.features.codes else 0
    )
    if isinstance(block.features, SparseDesign) and block.features.width <= limits.ENCODED_COLUMNS:
        return max(least, _DENSE_BLOCK // block.features.width)
    numbers = _HOST_BLOCK if block.xp is np else block_bytes(free_memory(block.features.numbers)) // 8
    return int(max(least, numbers // per_row))


class MemoryRows(Rows):
    """`check`, if given, sees every row before a pass's task does, and raises for values that cannot be
    fitted. It rides on the first pass, which saves reading the rows for it alone."""

    def __init__(self, whole: Block, check: Callable[[Block], None] | None = None) -> None:
        self.whole, self.count = whole, whole.count
        self._on_host = isinstance(whole.features.numbers, np.ndarray)
        self._checks = [check] if check else []
        """Emptied once all rows have passed. These rows with an intercept share the list."""

    @cached_property
    def _blocks(self) -> list[Block]:
        pieces = -(-self.count // block_rows(self.whole))
        if pieces <= 1:
            return [self.whole]
        size = -(-self.count // (pieces + pieces % 2))  # threads mostly come in even numbers
        return [self.whole.slice(begin, begin + size) for begin in range(0, self.count, size)]

    def _scan(self, task: Task, annotations: Sequence[Annotation], keep: bool) -> tuple[Annotation, Any]:
        shares, blocks = cast(Sequence[list[Any]], annotations), self._blocks
        kept: list[Any] = []
        total = None

        def work(offset: int) -> tuple[Any, Any]:
            index = len(kept) + offset
            for check in self._checks:
                check(blocks[index])
            return task(blocks[index], *[share[index] for share in shares])

        while len(kept) < len(blocks):
            for stays, summary in spread(work, min(_WAVE, len(blocks) - len(kept)) if self._on_host else 1):
                kept.append(stays)
                total = combine(total, summary)
        self._checks.clear()
        return Annotation(kept), total if self._on_host else bring_home(total)

    def _filter(self, task: Task) -> tuple[Rows, Any]:
        blocks, summary = self._scan(task, (), keep=True)
        return MemoryRows(join(cast(list[Block], blocks))), summary

    def _divide(self, band: Band) -> Division:
        if not self._on_host:
            return super()._divide(band)
        # A kernel multiplies every entry into the sums, if only by zero. So finite sums spare the check.
        checks = [] if self.whole._kernels(PASSES) else self._checks
        labels = np.empty(self.count, np.int32)

        def work(index: int) -> tuple[HostArray, HostArray]:
            block = self._blocks[index]
            begin = block.start - self.whole.start
            for check in checks:
                check(block)
            labels[begin : begin + block.count], near, sums = band.split(block)
            return near + begin, sums

        near, sums = zip(*spread(work, len(self._blocks)), strict=True)
        positions, total = np.concatenate(near), sum(sums[1:], sums[0])
        if not np.isfinite(total).all():
            self._check_all()
        self._checks.clear()
        return Division(MemoryRows(self.whole.take(positions)), total, labels, positions)

    def _annotation(self, values: HostArray) -> Annotation:
        """An array with an entry for each row, as a pass would have left it."""
        size = self._blocks[0].count
        return Annotation([values[begin : begin + size] for begin in range(0, self.count, size)])

    def with_intercept(self) -> Rows:
        rows = MemoryRows(intercept_first(self.whole))
        rows._checks, rows.pilot = self._checks, intercept_first(self.pilot)
        return rows

    def take(self, positions: HostArray) -> Rows:
        if not self._on_host:  # checking each sample would wait for the device each time
            self._check_all()
        taken = self.whole.take(self.whole.asarray(positions))
        for check in self._checks:
            check(taken)
        return MemoryRows(taken)

    def collect(self) -> Block:
        self._check_all()
        return self.whole if self._on_host else cast(Block, bring_home(self.whole))

    def _check_all(self) -> None:
        for check in self._checks:
            check(self.whole)
        self._checks.clear()


def is_on_host(rows: Rows) -> TypeGuard[MemoryRows]:
    """Whether these rows are arrays in the host's memory, so that dividing them keeps every label."""
    return isinstance(rows, MemoryRows) and rows._on_host
