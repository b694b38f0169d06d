"""Columns in units of their spread, which is the weighted standard deviation √(Σ w·(a − mean)² / Σ w)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from aidcore.backend.arrays import Array, HostArray
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.rows import Rows, changed_rows, require_squares
from aidcore.data.sparse import SparseDesign, on_host

_CONSTANT = 1e-7  # of a column's root mean square, as it was summed: a smaller spread is that sum's rounding


def standardize(rows: Rows, columns: slice, sparse: bool = False) -> tuple[Rows, HostArray]:
    """Divide some columns by their weighted standard deviations. They are not centred.

    Parameters
    ----------
    rows : Rows
        They are left as they are.
    columns : slice
        The columns to divide, such as a model's `slopes`.
    sparse : bool, default=False
        `Run.sparse`. Without it, dummy columns that are divided become dense.

    Returns
    -------
    rows : Rows
        The same rows, in the new units.
    spreads : numpy.ndarray
        What each column was divided by. That is 1 for a constant column, and for those outside `columns`.

    Examples
    --------
    >>> import numpy as np
    >>> from aidcore.plugin import Block, Design, MemoryRows, standardize
    >>> rows, spreads = standardize(MemoryRows(Block(Design(np.array([[2.0], [6.0]])))), slice(None))
    >>> rows.collect().features.dense().tolist(), spreads.tolist()
    ([[1.0], [3.0]], [2.0])
    """
    numbers = rows.pilot.features._number_places()
    means = rows.reduce(_sums) / rows.weight
    # Numbers are centred before they are squared. The other columns are mostly zero, so little cancels.
    with np.errstate(over="ignore"):
        sums, squares = rows.reduce(partial(_moments, means[numbers]))
    deviations = np.sqrt(np.maximum(require_squares(squares) / rows.weight - (sums / rows.weight) ** 2, 0.0))
    spreads = np.ones(len(means))
    varies = deviations > _CONSTANT * np.sqrt(squares / rows.weight)
    spreads[columns] = np.where(varies, deviations, 1.0)[columns]
    return changed_rows(rows, partial(_divided, spreads, sparse), len(means)), spreads


def _weights(block: Block) -> Array:
    return block.weigh(block.xp.ones(block.count, dtype=block.xp.float64, device=block.device))


def _sums(block: Block) -> Array:
    return block.features.weighted_sum(_weights(block))


def _moments(means: HostArray, block: Block) -> tuple[Array, Array]:
    """The sums of the columns and of their squares, with `means` taken from the numbers."""
    is_plain = type(block.features) is Design  # whose dummies are their own squares
    block = block if is_plain else on_host(block)
    centred = block.features.with_numbers(block.features.numbers - block.asarray(means))
    squared = centred.with_numbers(centred.numbers**2)
    if not is_plain:
        squared = SparseDesign(
            squared.numbers, (), (), squared.order, squared.intercept, squared._coded().power(2)
        )
    return centred.weighted_sum(_weights(block)), squared.weighted_sum(_weights(block))


def _divided(spreads: HostArray, sparse: bool, block: Block) -> Block:
    design = block.features
    numbers, others = np.split(spreads[design._places()], [design.numbers.shape[1]])
    if (others == 1).all():
        return replace(block, features=design.with_numbers(design.numbers / block.asarray(numbers)))
    if not sparse:
        slopes = replace(design, intercept=False).dense() / block.asarray(spreads[int(design.intercept) :])
        return replace(block, features=Design(slopes, intercept=design.intercept))
    block = on_host(block)
    entries = block.features._coded().tocsr().astype(float)
    entries.data = entries.data / others[entries.indices]
    divided = block.features.numbers / numbers
    return replace(block, features=SparseDesign(divided, (), (), design.order, design.intercept, entries))
