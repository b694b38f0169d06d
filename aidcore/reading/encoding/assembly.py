"""One pass over a source that encodes it into a table, in memory while that fits and on disk otherwise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aidcore.common.text import counted
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.memory import MemoryRows
from aidcore.data.rows import Rows
from aidcore.data.streaming.pieces import Piece
from aidcore.data.streaming.rows import StreamedRows
from aidcore.data.streaming.spill import Spill
from aidcore.data.table import Table
from aidcore.errors import DataError
from aidcore.reading.encoding.batch import Batch, Losses, encode, stack
from aidcore.reading.encoding.expansion import Expansion, Samples, formula_columns
from aidcore.reading.encoding.levels import Coding, Levels
from aidcore.reading.encoding.recipe import Recipe
from aidcore.reading.names import quote
from aidcore.reading.source import Chunk, Source, key_of

_IN_MEMORY = 1 / 3  # of the budget: the rows are held twice while they are joined, and a fit needs room
_EXPANDED_PIECE = 1 / 16  # of the budget: a formula may make many columns of a chunk's few
_LEAST_PIECE = 2**16  # bytes: with smaller pieces, a pass's time goes to Python
_NAMED_COLUMNS = 5  # in a message about missing values


def assemble(source: Source, recipe: Recipe, in_pieces: bool = False) -> Table:
    levels = Levels(recipe, {key_of(at): order for at, order in source.declared.items()})
    losses, samples, store = Losses(), Samples(source.memory), _Store(source, recipe, in_pieces)
    first_missing = None
    for chunk, origin, batch in source.scan(partial(encode, recipe)):
        losses.add(batch.losses)
        samples.add(batch)
        if first_missing is None and batch.losses.first_missing:
            key, row = batch.losses.first_missing
            first_missing = key, origin.place(row)
        if batch.count and (recipe.drop_missing or not first_missing):  # else only the count is still wanted
            levels.add(batch)
            store.add(chunk, batch)
    if first_missing and not recipe.drop_missing:
        raise missing_error(recipe, losses, *first_missing, spelt=not source.typed)
    if not store.count:
        raise _no_rows(source, recipe, losses)
    warnings = [
        *recipe.doubts,
        *_loss_warnings(recipe, losses),
        *levels.review(store.count, not source.typed),
    ]
    warnings += levels.reordered()
    columns = formula_columns(recipe, levels.ordered, samples, warnings) if recipe.model else levels.columns()
    rows = store.rows(
        levels.codings(columns), Expansion(columns, columns.formula) if columns.formula else None
    )
    return Table(rows, columns, store.count + losses.weightless, (*warnings, *store.warnings))


def own_block(batch: Batch) -> Block:
    """A batch as a block whose codes count only the batch's own levels."""
    block = stack([batch])
    features = Design(block.features.numbers, tuple(factor.codes for factor in batch.factors.values()))
    return replace(block, features=features, groups=batch.groups.codes if batch.groups else None)


def _read_again(chunk: Chunk, recipe: Recipe) -> Block:
    return own_block(encode(recipe, chunk.read()[0]))


class _Store:
    """Holds batches until they outgrow their share of memory, and from then on makes pieces of them."""

    def __init__(self, source: Source, recipe: Recipe, in_pieces: bool) -> None:
        self.count = 0
        self.warnings: list[str] = []
        self._source, self._recipe, self._in_pieces = source, recipe, in_pieces
        self._held: list[tuple[Chunk | None, Batch]] = []
        self._size = 0
        self._pieces: list[Piece] = []
        self._spill = Spill()
        self._lasting = not any(stamp.copy_of for stamp in source.stamps)

    def add(self, chunk: Chunk, batch: Batch) -> None:
        self._held.append((chunk.reference() if self._lasting else None, batch))
        self.count += batch.count
        self._size += batch.size
        expected = self._size
        if self._source.rows and not self._recipe.filter:
            expected = self._source.rows * batch.size // batch.count
        if self._in_pieces or self._pieces or expected > _IN_MEMORY * self._source.memory:
            self._make_pieces()

    def _make_pieces(self) -> None:
        while self._held:
            self._pieces.append(self._piece(*self._held.pop(0)))

    def _piece(self, chunk: Chunk | None, batch: Batch) -> Piece:
        start = self._pieces[-1].start + self._pieces[-1].count if self._pieces else 0
        piece = Piece(start, batch.count, reread=partial(_read_again, chunk, self._recipe) if chunk else None)
        if chunk and self._in_pieces:
            return piece
        if chunk and not self._spill.has_room(batch.size):
            self.warnings = [
                f"{self._spill.folder} has too little room for the encoded rows, so each pass reads some of "
                "them from their files again. Set TMPDIR to a larger disk for a faster fit."
            ]
            return piece
        return replace(piece, stored=own_block(batch).map(self._spill.put))

    def rows(self, codings: Sequence[Coding], expansion: Expansion | None) -> Rows:
        if expansion and self.count * expansion.row_bytes > _IN_MEMORY * self._source.memory:
            self._make_pieces()
        if not self._pieces:
            whole = joined([batch for _, batch in self._held], codings)
            return MemoryRows(expansion(whole) if expansion else whole)
        pieces = [replace(piece, coding=coding) for piece, coding in zip(self._pieces, codings, strict=True)]
        if expansion:
            pieces = list(self._expanded(pieces, expansion))
        return StreamedRows(pieces, self._source.memory, self._source.stamps)

    def _expanded(self, pieces: Sequence[Piece], expansion: Expansion) -> Iterator[Piece]:
        """The terms are stored where there is room, so that no pass computes a basis again."""
        spill = Spill()
        size = max(int(_EXPANDED_PIECE * self._source.memory), _LEAST_PIECE)
        for piece in pieces:
            if piece.stored is None or not spill.has_room(piece.count * expansion.row_bytes):
                yield replace(piece, coding=partial(_recoded, piece.coding, expansion))
            else:
                for part in expansion.slices(piece.load(), size):
                    yield Piece.spilled(part.start, expansion(part), spill)


def _recoded(coding: Any, expansion: Expansion, block: Block) -> Block:
    return expansion(coding(block))


def joined(batches: Sequence[Batch], codings: Sequence[Coding]) -> Block:
    """Batches as one block with the table's codes."""
    pairs, block = list(zip(batches, codings, strict=True)), stack(batches)
    codes = tuple(
        np.concatenate([coding.factors[index][batch.factors[key].codes] for batch, coding in pairs])
        for index, key in enumerate(batches[0].factors)
    )
    groups = [c.groups[batch.groups.codes] for batch, c in pairs if batch.groups and c.groups is not None]
    features = Design(block.features.numbers, codes, codings[0].levels, codings[0].order)
    return replace(block, features=features, groups=np.concatenate(groups) if groups else None)


def _by_column(recipe: Recipe, losses: Losses) -> str:
    counts = [
        f"{count:,} in {quote(recipe.names[key])}"
        for key, count in losses.missing.most_common(_NAMED_COLUMNS)
    ]
    return ", ".join(counts) + (", …" if len(losses.missing) > _NAMED_COLUMNS else "")


def missing_error(recipe: Recipe, losses: Losses, key: str, place: str, spelt: bool) -> DataError:
    remedy = 'Fill them in, or set data.missing = "drop" to leave those rows out.'
    if not recipe.from_spec:
        remedy = 'Fill them in, or drop those rows first. A fit drops them with data={"missing": "drop"}.'
    elif key in recipe.derived:
        remedy += " A derived value is also missing where it is undefined, as ln(-1) is."
    elif spelt:
        remedy += " If a text such as NA is a real value, set data.missing_values = []."
    return DataError(
        f"Column {quote(recipe.names[key])} has a missing value in {place}. Values are missing in "
        f"{counted(losses.incomplete, 'row')} ({_by_column(recipe, losses)}). {remedy}"
    )


def _no_rows(source: Source, recipe: Recipe, losses: Losses) -> DataError:
    if losses.weightless and recipe.weights:
        name = quote(recipe.names[recipe.weights])
        return DataError(
            f"All weights in column {name} are zero, so no rows are left. Give some a positive weight."
        )
    if losses.incomplete:
        return DataError(
            f"No rows are left: every one has a missing value ({_by_column(recipe, losses)}). Leave the "
            f"emptiest columns out of {'the formula' if recipe.model else 'data.features'}."
        )
    if losses.filtered:
        remedy = " ".join(recipe.doubts) or "Loosen it."
        return DataError(f"data.filter: none of the {counted(losses.filtered, 'row')} meets it. {remedy}")
    name = source.stamps[0].name if source.stamps else "The data frame"
    return DataError(f"{name} has no rows of data. Check how it was made.")


def _loss_warnings(recipe: Recipe, losses: Losses) -> list[str]:
    warnings = []
    if losses.incomplete:
        warnings.append(
            f"Dropped {counted(losses.incomplete, 'row')} with missing values ({_by_column(recipe, losses)})."
        )
    if losses.undecided:
        warnings.append(
            f"data.filter left out {counted(losses.undecided, 'row')} in which it met a missing value."
        )
    return warnings
