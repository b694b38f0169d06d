"""Encoding one chunk of rows, without knowing the others."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from aidcore.backend.arrays import HostArray
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.errors import DataError, SpecError
from aidcore.reading.encoding.recipe import Recipe
from aidcore.reading.names import quote
from aidcore.reading.source import ROW, BadRow, coded_text, kind_of, to_floats

_PARALLEL_COPY = 2**20  # numbers: fewer are copied sooner than threads start


@dataclass(frozen=True)
class Factor:
    levels: pl.Series
    """The values that occur in this chunk, sorted."""
    codes: HostArray


@dataclass
class Losses:
    """The rows that were left out, and why."""

    filtered: int = 0
    undecided: int = 0
    """Those for which the filter met a missing value."""
    incomplete: int = 0
    weightless: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    first_missing: tuple[str, int] | None = None
    """The key, and the row in the chunk."""

    def add(self, other: Losses) -> None:
        self.filtered += other.filtered
        self.undecided += other.undecided
        self.incomplete += other.incomplete
        self.weightless += other.weightless
        self.missing += other.missing


@dataclass(frozen=True)
class Batch:
    """Complete rows of positive weight. Numbers stay in polars's buffers until they are copied, once."""

    rows: pl.Series
    """Their positions in the chunk."""
    numbers: list[pl.Series]
    targets: list[pl.Series]
    weights: pl.Series | None
    factors: dict[str, Factor]
    groups: Factor | None
    losses: Losses
    observed: dict[str, pl.Series]
    """What each of a formula's bases is made of, in all rows that meet the filter."""

    @property
    def count(self) -> int:
        return len(self.rows)

    @property
    def size(self) -> int:
        """In bytes, as a block."""
        others = (self.weights is not None) + (self.groups is not None)
        return 8 * self.count * (len(self.numbers) + len(self.targets) + len(self.factors) + others)


def stack(batches: Sequence[Batch]) -> Block:
    """The numbers, targets and weights of some batches as one block, still without codes."""
    count, first = sum(batch.count for batch in batches), batches[0]

    def matrix(parts: Sequence[Sequence[pl.Series]]) -> HostArray:
        result = np.empty((count, len(parts[0])), order="F")

        def fill(column: int) -> None:
            runs = [run.to_numpy() for part in parts for run in part[column].get_chunks()]
            np.concatenate(runs, out=result[:, column])

        if result.size < _PARALLEL_COPY:
            list(map(fill, range(result.shape[1])))
        else:
            with ThreadPoolExecutor(pl.thread_pool_size()) as pool:
                list(pool.map(fill, range(result.shape[1])))
        return result

    weights = [[batch.weights] for batch in batches if batch.weights is not None]
    return Block(
        Design(matrix([batch.numbers for batch in batches])),
        matrix([batch.targets for batch in batches]) if first.targets else None,
        matrix(weights)[:, 0] if weights else None,
    )


def _with_derived(frame: pl.DataFrame, recipe: Recipe) -> pl.DataFrame:
    for key, expression in recipe.derived.items():
        frame = frame.with_columns(expression.evaluate(frame).alias(key))
    return frame


def encode(recipe: Recipe, frame: pl.DataFrame) -> Batch:
    losses = Losses()
    frame = _filtered(_with_derived(frame, recipe), recipe, losses)
    given = {column.name: column for column in frame}
    of_levels = ("text", "boolean") if recipe.model else ("text",)  # to R, truth values are a factor
    factors = [
        key for key in recipe.features if key in recipe.categorical or kind_of(given[key].dtype) in of_levels
    ]
    numeric = [key for key in recipe.features if key not in factors]
    measured = [*numeric, *recipe.targets, *filter(None, [recipe.weights])]
    numbers = {key: _as_numbers(given[key], recipe) for key in measured}
    labels = {key: _as_labels(given[key], recipe) for key in [*factors, *filter(None, [recipe.groups])]}
    rows = given[ROW]
    keep = _complete(rows, numbers, labels, recipe, losses)
    if recipe.weights:
        keep = _weighty(rows, numbers[recipe.weights], keep, recipe.names[recipe.weights], losses)

    def kept(column: pl.Series) -> pl.Series:
        return column if keep is None else column.filter(keep)

    return Batch(
        kept(rows),
        [kept(numbers[key]) for key in numeric],
        [kept(numbers[key]) for key in recipe.targets],
        kept(numbers[recipe.weights]) if recipe.weights else None,
        {key: _factor(kept(labels[key])) for key in factors},
        _factor(kept(labels[recipe.groups])) if recipe.groups else None,
        losses,
        {key: numbers[key] for key in recipe.bases},
    )


def _filtered(frame: pl.DataFrame, recipe: Recipe, losses: Losses) -> pl.DataFrame:
    if recipe.filter is None:
        return frame
    met = recipe.filter.evaluate(frame)
    if met.dtype != pl.Boolean:
        raise SpecError(
            "data.filter: the expression must be true or false for each row, as `year >= 2010` is."
        )
    losses.undecided, losses.filtered = met.null_count(), frame.height - int(met.sum())
    return frame.filter(met)


def _as_numbers(column: pl.Series, recipe: Recipe) -> pl.Series:
    if kind_of(column.dtype) == "text":
        role = "target" if column.name in recipe.targets else "column of weights"
        example = column.drop_nulls().first()
        raise DataError(
            f"The {role} {quote(recipe.names[column.name])} holds text, such as {quote(example)}, "
            "and must hold numbers. Choose another column, or convert this one."
        )
    return to_floats(_simple(column, recipe))


def _simple(column: pl.Series, recipe: Recipe) -> pl.Series:
    if kind_of(column.dtype) == "other":
        raise DataError(
            f"Column {quote(recipe.names[column.name])} is of type {column.dtype}, which is neither numbers, "
            "dates nor text. Leave it out by listing the other features."
        )
    return column


def _as_labels(column: pl.Series, recipe: Recipe) -> pl.Series:
    if kind_of(_simple(column, recipe).dtype) == "empty":
        return column.cast(pl.String)
    if column.dtype == pl.Float32:
        column = column.cast(pl.String).cast(pl.Float64)  # 0.1 stays 0.1
    if column.dtype.is_float() or column.dtype.is_decimal():
        return column.cast(pl.Float64).fill_nan(None)
    return column


def _complete(
    rows: pl.Series,
    numbers: dict[str, pl.Series],
    labels: dict[str, pl.Series],
    recipe: Recipe,
    losses: Losses,
) -> pl.Series | None:
    """Which rows have every value, if not all do. Refuses infinities in those."""
    gaps = {key: column.is_null() for key, column in labels.items() if column.null_count()}
    suspects = {key: column for key, column in numbers.items() if not math.isfinite(column.sum())}
    for key, column in numbers.items():
        if key in suspects or column.null_count():
            gaps[key] = column.is_nan().fill_null(True)
    keep = None
    for key, gap in gaps.items():
        if gap.any():
            losses.missing[key] = int(gap.sum())
            first = rows[gap.arg_true()[0]]
            if losses.first_missing is None or first < losses.first_missing[1]:
                losses.first_missing = key, first
            keep = ~gap if keep is None else keep & ~gap
    losses.incomplete = 0 if keep is None else len(rows) - int(keep.sum())
    for key, column in suspects.items():
        infinite = (column.is_infinite() if keep is None else column.is_infinite() & keep).arg_true()
        if len(infinite):
            remedy = "leave the row out with data.filter" if recipe.from_spec else "drop the row"
            raise BadRow(
                f"column {quote(recipe.names[key])} is infinite ({column[infinite[0]]}). Only finite numbers "
                f"can be fitted: correct it, or {remedy}.",
                rows[infinite[0]],
            )
    return keep


def _weighty(
    rows: pl.Series, weights: pl.Series, keep: pl.Series | None, name: str, losses: Losses
) -> pl.Series | None:
    negative = (weights < 0).arg_true()
    if len(negative):
        raise BadRow(
            f"the weight in column {quote(name)} is negative ({weights[negative[0]]:g}). "
            "Weights must be zero or more: correct it, or choose another column.",
            rows[negative[0]],
        )
    zero = weights == 0 if keep is None else (weights == 0) & keep
    losses.weightless = int(zero.sum())
    if not losses.weightless:
        return keep
    return ~zero if keep is None else keep & ~zero


def _factor(column: pl.Series) -> Factor:
    if kind_of(column.dtype) != "text":
        levels = column.unique().sort()
        return Factor(levels, positions_in(levels, column).astype(np.min_scalar_type(len(levels))))
    if column.dtype == pl.String:
        column = column.cast(coded_text())
    distinct = column.unique()
    texts, numbers = distinct.cast(pl.String), distinct.to_physical().to_numpy()
    order = texts.arg_sort()
    ranks = np.zeros(int(numbers.max(initial=0)) + 1, dtype=np.min_scalar_type(len(texts)))
    ranks[numbers[order.to_numpy()]] = np.arange(len(texts))
    return Factor(texts.gather(order), ranks[column.to_physical().to_numpy()])


def positions_in(levels: pl.Series, values: pl.Series) -> HostArray:
    """Where each value stands among sorted `levels`."""
    if levels.dtype == pl.Boolean:
        levels, values = levels.cast(pl.UInt8), values.cast(pl.UInt8)
    return levels.search_sorted(values, side="left").to_numpy().astype(np.int64)
