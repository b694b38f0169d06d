"""The change of variables for a sparse design, whose Gram matrix is too large to be dense.

The columns are split into the many sparse effects F and the few regressors X. A regressor is weak if little
of it is left once F and the earlier regressors are partialled out (Frisch and Waugh, 1933). It is then
replaced by that remainder, computed in double-double, or is dropped if the remainder is only rounding. So T
is the identity but for a few columns, and only those are stored. As in `basis`, each sweep takes one pass,
and weights play no part.

Only unrestricted columns are subtracted from others, so penalties and limits keep their meaning. Effects
that are redundant among themselves, as in unconnected groups, are left to the solver.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.compensated import add, multiply, tidy
from aidcore.backend.sparse.columns import SparseMatrix, indicators, stacked
from aidcore.backend.sparse.normal import Factored
from aidcore.contracts.linear import LinearModel
from aidcore.data.accurate import (
    DataRounding,
    accurate_product,
    accurate_residuals,
    term_sizes,
    typical_sizes,
)
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.memory import MemoryRows
from aidcore.data.rows import Rows, combine, require_squares
from aidcore.data.sparse import on_host, places
from aidcore.engine.precondition.change import restricted

_WEAK = 1e-3  # the share of a column that is left; the normal equations then lose six digits to it
_USABLE = 1e-5  # the same for a sparse column, which cannot be replaced: the solver's ridge hides any less
_DOUBTFUL = 1e-2  # an effect's share from which it is judged; a ridge leaves a redundant one far less
_CLEAN = 0.5  # the share that a changed column must reach, so that what is left of it can be judged
_SWEEPS = 12  # a raw polynomial gains a power or more with each
_FEW = 64  # sparse columns that are always worth judging one by one, such as a small factor's
_CELLS = 2**24  # of T's stored columns, up to which more are judged
_AT_ONCE = 2**21  # entries of regressors that a block holds at one time
_FEW_SAMPLED = 4  # a sample with this many times fewer rows than the table is looked at first
_SAMPLE = 1000  # rows that show the regressors' typical sizes


@dataclass(frozen=True, eq=False)
class Partialling:
    """T, whose `columns` are `mixture`."""

    columns: HostArray
    mixture: HostArray
    idle: HostArray
    """For each of `columns`: whether it is redundant but restricted, so that it stays, as zeros."""
    dropped: HostArray
    """A mask of the redundant columns that nothing restricts."""
    well_conditioned: bool
    ambiguous: bool
    """Whether columns that are not absorbed seem redundant, and were too many to judge."""

    @property
    def matrix(self) -> SparseMatrix:
        width, count = self.mixture.shape
        picks = np.arange(width)
        picks[self.columns] = width + np.arange(count)
        return stacked([indicators(np.arange(width), width), self.mixture], axis=1)[:, picks]

    def restated(self, origin: HostArray, block: Block) -> Block:
        design, xp = block.features, block.xp
        targets = accurate_residuals(block, origin) if origin.any() else block.targets
        if len(self.columns):
            own, new = design._number_places(), accurate_product(design, self.mixture * ~self.idle)[0]
            picks = np.arange(len(own))
            picks[np.searchsorted(own, self.columns)] = len(own) + np.arange(len(self.columns))
            joined = xp.concat([design.numbers, new], axis=1)
            design = design.with_numbers(xp.take(joined, block.asarray(picks), axis=1))
        return replace(block, features=design, targets=targets)

    def admissible(self, origin: HostArray, model: LinearModel) -> HostArray:
        """The origin, moved to zero on the restricted coefficients, while the others make up for that."""
        tied = restricted(model)[:, None]
        return np.where(tied, 0.0, origin - self.mixture @ (origin * tied)[self.columns])

    def coefficients(self, origin: HostArray, z: HostArray) -> HostArray:
        """origin + T·z, rounded once."""
        moved, others = z[self.columns], z.copy()
        others[self.columns] = 0.0
        return np.asarray(tidy(add(add(multiply(self.mixture, (moved, 0 * moved)), others), origin))[0])


_latest: WeakKeyDictionary[Rows, tuple[object, Partialling]] = WeakKeyDictionary()


def choose_partialling(rows: Rows, model: LinearModel) -> Partialling:
    """The last answer is kept, since the fits of a list ask the same question."""
    question = model.free.tobytes(), restricted(model).tobytes(), bool(model.l1_penalty)
    if (latest := _latest.get(rows)) is None or latest[0] != question:
        latest = _latest[rows] = question, _chosen(rows, model)
    return latest[1]


def _chosen(rows: Rows, model: LinearModel) -> Partialling:
    """Regressors that are strong in a sample are strong in all rows. Effects may be missing from it."""
    pilot = rows.pilot
    if pilot.features.codes and _FEW_SAMPLED * pilot.count < rows.count:
        sweeps = _Sweeps(MemoryRows(pilot), model)
        sweeps.dropped &= sweeps.small
        found = sweeps.result()
        if found.well_conditioned and not (len(found.columns) or found.dropped.any() or found.ambiguous):
            return found
    return _Sweeps(rows, model).result()


class _Sweeps:
    def __init__(self, rows: Rows, model: LinearModel) -> None:
        self.rows, self.tied, design = rows, restricted(model), rows.pilot.features
        width, self.numbers = design.width, design._number_places()
        sparse = np.setdiff1d(places(design), self.numbers, assume_unique=True)
        gram = rows.reduce(_sparse_gram).tocsr()
        free, self.dropped = np.zeros(width, dtype=bool), np.zeros(width, dtype=bool)
        free[model.free] = True
        loose, named = (free & ~self.tied)[sparse], sparse < width - model.absorbed
        self.dropped[sparse] = loose & (require_squares(gram.diagonal()) == 0)
        loose &= ~self.dropped[sparse]

        most = max(_FEW, _CELLS // width)
        self.small = np.zeros(width, dtype=bool)
        """The dummies of the factors that count as regressors."""
        self.small[sparse] = named & (_factor_sizes(design) <= (most if model.absorbed else _FEW))
        judged = loose & self.small[sparse]
        factored = _factored(gram, loose & ~judged)
        doubtful = np.zeros_like(judged)
        doubtful[loose & ~judged] = factored.pivots < _DOUBTFUL
        doubtful &= named
        self.ambiguous = bool(doubtful.sum() > most)
        if self.ambiguous:
            doubtful[:] = False
        elif doubtful.any():
            factored = _factored(gram, loose & ~judged & ~doubtful)
        self.factored, self.effects = factored, sparse[loose & ~judged & ~doubtful]
        numbers = self.numbers[free[self.numbers]]
        numbers = numbers[np.argsort(self.tied[numbers], kind="stable")]
        self.columns = np.concatenate([sparse[doubtful], sparse[judged], numbers])

    def result(self) -> Partialling:
        columns, count = self.columns, len(self.columns)
        identity = np.zeros((len(self.tied), count))
        identity[columns, np.arange(count)] = 1.0
        mixture, changed = identity.copy(), np.zeros(count, dtype=bool)
        plain = np.array_equal(columns, self.numbers)
        across, among, _ = self.rows.reduce(partial(_products, None if plain else mixture, None))
        redundant = require_squares(among.diagonal()) == 0
        lengths = np.sqrt(among.diagonal() / self.rows.count)
        first = None
        for _ in range(_SWEEPS):
            effects = np.empty((len(self.effects), count))
            for column, right in enumerate(across[self.effects].T):
                effects[:, column] = self.factored.solve(right)
            complement = among - across[self.effects].T @ effects
            needed = np.where(changed, _CLEAN, _WEAK)
            weights, shares = _eliminated(
                complement, among.diagonal(), needed, self.tied[columns] | redundant
            )
            first, weak = shares if first is None else first, (shares < needed) & ~redundant
            if not weak.any():
                break
            mixture[:, weak] = mixture @ weights[:, weak]
            mixture[np.ix_(self.effects, weak)] -= effects @ weights[:, weak]
            changed |= weak
            rounding = self._rounding(mixture, identity, lengths)
            across, among, real = self.rows.reduce(partial(_products, mixture, (rounding, identity)))
            redundant |= changed & (real == 0)

        assert first is not None
        self.dropped[columns] = redundant & ~self.tied[columns]
        changed &= ~self.dropped[columns]
        replaced = changed & np.isin(columns, self.numbers)
        sound = (first[changed & ~replaced] >= _USABLE).all() and (shares[~redundant] >= _USABLE).all()
        return Partialling(
            columns[replaced],
            mixture[:, replaced],
            redundant[replaced],
            self.dropped,
            bool(sound),
            self.ambiguous,
        )

    def _rounding(self, mixture: HostArray, identity: HostArray, lengths: HostArray) -> DataRounding:
        pilot = self.rows.pilot
        sample = pilot.features.map(lambda array: array[:: -(-pilot.count // _SAMPLE)])
        return DataRounding.of(
            sample @ identity, np.maximum(typical_sizes(term_sizes(sample, mixture)), lengths)
        )


def _eliminated(
    complement: HostArray, squares: HostArray, needed: HostArray, held: HostArray
) -> tuple[HostArray, HostArray]:
    """Gram–Schmidt on a Gram matrix. Only columns that keep the share `needed`, and are not `held`, are taken
    from later ones. Gives each column's weights, and its remainder's share of the terms that cancel."""
    weights, shares = np.eye(len(squares)), np.zeros(len(squares))
    for j in np.flatnonzero(squares):
        shares[j] = np.sqrt(max(complement[j, j], 0.0) / (weights[:, j] ** 2 @ squares))
        if shares[j] >= needed[j] and not held[j]:
            parts = complement[j, j + 1 :] / complement[j, j]
            weights[:, j + 1 :] -= np.outer(weights[:, j], parts)
            complement[j + 1 :, j + 1 :] -= np.outer(complement[j, j + 1 :], parts)
    return weights, shares


def _factor_sizes(design: Design) -> HostArray:
    """For the intercept and each column after the numbers: its factor's levels, or else infinity."""
    sizes = np.full(design.width - design.numbers.shape[1], np.inf)
    if design.codes:
        sizes[int(design.intercept) :] = np.repeat(design.levels, np.array(design.levels) - 1)
    return sizes


def _factored(gram: SparseMatrix, mask: HostArray) -> Factored:
    return Factored.of(gram[mask][:, mask])


def _sparse_gram(block: Block) -> SparseMatrix:
    """Of the intercept and the columns after the numbers."""
    design = on_host(block).features
    ones = indicators(np.zeros(block.count, dtype=np.int32), 1)[:, : int(design.intercept)]
    matrix = stacked([ones, design._coded()], axis=1)
    return matrix.T @ matrix


def _products(
    mixture: HostArray | None, judge: tuple[DataRounding, HostArray] | None, block: Block
) -> tuple[Any, ...]:
    """The regressors' products with all columns and with each other; and how many entries exceed rounding.

    Without a `mixture`, the regressors are the numbers.
    """
    block, sums = on_host(block), None
    size = max(1, block.count if mixture is None else _AT_ONCE // max(1, mixture.shape[1]))
    for begin in range(0, max(1, block.count), size):
        design, real = block.slice(begin, begin + size).features, 0
        if mixture is None:
            columns = design.numbers
        elif judge is None:
            columns = design @ mixture
        else:
            columns = accurate_product(design, mixture)[0]
            real = judge[0].exceeded(columns, term_sizes(design, mixture), design @ judge[1])
        with np.errstate(over="ignore", invalid="ignore"):
            among = columns.T @ columns
            numbers = among if mixture is None else design.numbers.T @ columns
        ones = columns.sum(axis=0, keepdims=True)[: int(design.intercept)]
        across = np.empty((design.width, columns.shape[1]))
        across[places(design)] = np.concatenate([ones, numbers, design._coded().T @ columns])
        sums = combine(sums, (across, among, real))
    return tuple(sums or ())
