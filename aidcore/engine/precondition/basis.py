"""Finding a matrix T for which the columns of AT are well conditioned, and the columns that are redundant.

This is Cholesky QR, repeated (Yamamoto and others, 2015) and applied only where it is needed. A column is
weak if what the earlier ones leave of it is tiny beside the terms that cancel to leave it. Each sweep
subtracts from every weak column its projection on the earlier strong ones, and a pass then recomputes the
Gram matrix with the new columns in double-double. A sweep gains eight digits or more.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from aidcore.backend.arrays import HostArray
from aidcore.backend.compensated import add, multiply, tidy
from aidcore.backend.gram import Factor, Gram
from aidcore.data.accurate import (
    WRITTEN,
    DataRounding,
    accurate_product,
    exact_steps,
    term_sizes,
    typical_sizes,
)
from aidcore.data.block import Block
from aidcore.data.rows import Rows, block_gram

_WEAK = 1e4  # the cancellation at which a Gram matrix has lost half of its digits
_CLEAN = 0.5  # the pivot that a changed column must reach, so that what is left of it can be judged
_RIDGES = (1e-13, 1e-11, 1e-9)  # the least that lets a singular Gram matrix be factored; each marks it weak
_SWEEPS = 12  # a raw polynomial gains a power or more with each
_FAR = 100  # typical sizes; a row with a larger entry is scaled down while redundancy is judged
_EXACT = 1e-12  # of the rounding in other data: what double-double leaves among columns that have none
_SPURIOUS = 1e-21  # of a combination's terms: less than columns of 45 bits can show, if they have no rounding
_AT_ONCE = 2**19  # entries of new columns that a block holds at one time

_Rounding: TypeAlias = tuple[DataRounding, HostArray]
"""With the weights whose terms carry rounding."""


@dataclass(frozen=True, eq=False)
class Basis:
    """T = high + low, and its inverse."""

    high: HostArray
    low: HostArray
    inverse: HostArray

    @classmethod
    def identity(cls, width: int) -> Basis:
        return cls(np.eye(width), np.zeros((width, width)), np.eye(width))

    @cached_property
    def differs(self) -> HostArray:
        """A mask of the entries in which T is not the identity."""
        return np.asarray(self.high != np.eye(len(self.high)))

    @property
    def changed(self) -> HostArray:
        """A mask of the columns that T replaces."""
        return np.asarray(self.differs.any(axis=0))

    @property
    def mixtures(self) -> HostArray:
        """A mask of the coefficients that are no longer one variable each."""
        return np.asarray(self.differs.any(axis=1))

    def mixed(self, columns: HostArray, mixture: HostArray, inverse: HostArray) -> Basis:
        """T·S, where S is the identity but for its `columns`, which are `mixture`. `inverse` is S⁻¹."""
        high, low = self.high.copy(), self.low.copy()
        used = np.flatnonzero(mixture.any(axis=1))
        product = multiply(mixture[used].T, (self.high[:, used].T, 0 * self.low[:, used].T))
        new = tidy(add(product, mixture[used].T @ self.low[:, used].T))
        high[:, columns], low[:, columns] = new[0].T, new[1].T
        return Basis(high, low, inverse @ self.inverse)


@dataclass(frozen=True, eq=False)
class Roles:
    """The columns to work on, and which of them may be subtracted from which."""

    order: HostArray
    """The unrestricted columns come first, so that most changes leave the restrictions as they are."""
    restricted: HostArray
    """A mask of the coefficients that a penalty, a limit or any other restriction involves."""
    held: HostArray
    """A mask of those that must keep their meaning, so that their columns are subtracted from no other."""


def is_well_conditioned(gram: HostArray, columns: HostArray) -> bool:
    is_whole = columns.tolist() == list(range(len(gram)))
    factor = Factor(gram if is_whole else gram[np.ix_(columns, columns)])
    return bool(factor.least_pivot and factor.cancellations().max(initial=0.0) < _WEAK)


def find_redundant(rows: Rows, roles: Roles) -> tuple[HostArray, Basis]:
    """A mask of the columns that equal a combination of earlier ones to rounding, on every row; and a T
    whose columns at those places are the combinations that vanish.

    Weights play no part, and far rows are scaled down, so that every row has its say.
    """
    sample = rows.pilot.features.dense()
    exact = np.isfinite(exact_steps(sample))
    numbers = typical_sizes(rows.pilot.features.numbers)
    even = rows.view(partial(_evenly_weighted, np.where(numbers > 0, _FAR * numbers, np.inf)))
    plain, basis = even.reduce(block_gram), Basis.identity(len(exact))
    typical = np.where(sample.any(axis=0), typical_sizes(sample), np.sqrt(plain.diagonal()))
    roles, gram = replace(roles, held=np.zeros_like(roles.held)), plain
    redundant = np.zeros(len(typical), dtype=bool)
    redundant[roles.order] = plain.diagonal()[roles.order] == 0
    for _ in range(_SWEEPS):
        swept = _sweep(basis, gram, replace(roles, order=roles.order[~redundant[roles.order]]))
        if swept is None:
            break
        basis = swept
        changed = np.flatnonzero(basis.changed & ~redundant)
        sizes = np.abs(basis.high[:, changed]) * np.where(exact[:, None] & exact[changed], _EXACT, 1.0)
        rounding = DataRounding.of(sample[:, changed], typical @ sizes)
        gram, real = _gram_in(even, plain, basis, changed, (rounding, sizes))
        redundant[changed] = real == 0
        # A weight that is only rounding would tie the combination to a coefficient that has no part in it.
        spurious = np.zeros_like(basis.high, dtype=bool)
        shares = np.abs(basis.high[:, changed]) * typical[:, None]
        spurious[:, changed] = shares < np.maximum(WRITTEN * rounding.terms, _SPURIOUS * shares.sum(axis=0))
        spurious &= redundant & basis.differs & roles.restricted[:, None]
        basis = replace(basis, high=basis.high * ~spurious, low=basis.low * ~spurious)
    return redundant, basis


def find_basis(rows: Rows, plain: HostArray, roles: Roles, ridge: HostArray) -> tuple[Basis, HostArray]:
    """T, and the Gram matrix of AT. `plain` is A's, and `ridge` adds a penalty's rows to its diagonal."""
    basis, gram = Basis.identity(len(plain)), plain
    for _ in range(_SWEEPS):
        swept = _sweep(basis, with_ridge(gram, basis, ridge), roles)
        if swept is None:
            break
        if gram is plain:  # which may have come from a sample
            plain = rows._exact_gram
        basis = swept
        gram = gram_in(rows, plain, basis)
    return basis, gram


def with_ridge(gram: HostArray, basis: Basis, ridge: HostArray) -> HostArray:
    return np.asarray(gram + (basis.high.T * ridge) @ basis.high) if ridge.any() else gram


def gram_in(rows: Rows, plain: HostArray, basis: Basis) -> HostArray:
    """The Gram matrix of AT, from A's and one pass."""
    return _gram_in(rows, plain, basis, np.flatnonzero(basis.changed), None)[0]


def _sweep(basis: Basis, matrix: HostArray, roles: Roles) -> Basis | None:
    """The next T, or None if no column needs to change or may."""
    order = roles.order[matrix.diagonal()[roles.order] > 0]
    gram, changed = Gram(matrix[np.ix_(order, order)]), basis.changed[order]
    weak = _ridged_cancellations(gram._scaled) >= _WEAK
    strong = np.flatnonzero(~weak & ~roles.held[order])
    suspects = np.flatnonzero(weak | changed)
    if not (len(strong) and len(suspects)):
        return None
    whitening = Gram(gram._scaled[np.ix_(strong, strong)]).whitening()
    projections = whitening.T @ gram._scaled[np.ix_(strong, suspects)] * (strong[:, None] < suspects)

    shares, needed = np.zeros_like(projections), np.zeros(len(suspects), dtype=bool)
    for part in (projections * ~roles.restricted[order[strong], None], projections):
        weights, pivots = whitening @ part, np.sqrt(np.maximum(1 - (part**2).sum(axis=0), 0.0))
        cancels = np.sqrt(1 + (weights**2).sum(axis=0)) >= pivots * _WEAK / 2  # half, for the ridge's blur
        chosen = ~needed & (cancels | (changed[suspects] & (pivots < _CLEAN)))
        shares[:, chosen], needed = weights[:, chosen], needed | chosen
    if not needed.any():
        return None
    columns, width = order[suspects[needed]], len(matrix)
    nilpotent = np.zeros((width, width))
    nilpotent[np.ix_(order[strong], columns)] = (
        shares[:, needed] / gram.lengths[strong, None] * gram.lengths[suspects[needed]]
    )
    step = np.eye(width) - nilpotent
    return basis.mixed(
        columns,
        step[:, columns],
        np.linalg.inv(step) if nilpotent[columns].any() else 2 * np.eye(width) - step,
    )


def _ridged_cancellations(scaled: HostArray) -> HostArray:
    for ridge in _RIDGES:
        if (factor := Factor(scaled, ridge)).least_pivot:
            return factor.cancellations()
    raise np.linalg.LinAlgError("the Gram matrix has no Cholesky factor, even with a ridge")


def _gram_in(
    rows: Rows, plain: HostArray, basis: Basis, changed: HostArray, rounding: _Rounding | None
) -> tuple[HostArray, Any]:
    """Also, for each changed column, how many of its entries are more than `rounding`."""
    task = partial(_new_products, basis.high[:, changed], basis.low[:, changed], changed, rounding)
    across, among, real = rows.reduce(task)
    gram = plain.copy()
    gram[changed, :], gram[:, changed] = across, across.T
    gram[np.ix_(changed, changed)] = among
    return gram, real


def _new_products(
    high: HostArray, low: HostArray, changed: HostArray, rounding: _Rounding | None, block: Block
) -> tuple[Any, ...]:
    size, sums = max(1, _AT_ONCE // max(1, high.shape[1])), (0.0, 0.0, 0)
    for begin in range(0, max(1, block.count), size):
        part = block.slice(begin, begin + size)
        columns = accurate_product(part.features, high, low)[0]
        weighted = part.weigh(columns).T
        real = 0
        if rounding is not None:
            own = part.features @ (np.arange(len(high))[:, None] == changed).astype(np.float64)
            scales = 1.0 if part.weights is None else part.xp.sqrt(part.weights)[:, None]
            real = rounding[0].exceeded(
                columns * scales, term_sizes(part.features, rounding[1]) * scales, own * scales
            )
        sums = (sums[0] + part.features.weighted_sum(weighted), sums[1] + weighted @ columns, sums[2] + real)
    return sums


def _evenly_weighted(far: HostArray, block: Block) -> Block:
    if not len(far):
        return replace(block, weights=None)
    xp = block.xp
    excess = xp.max(xp.abs(block.features.numbers) / block.asarray(far), axis=1)
    return replace(block, weights=xp.clip(excess, min=1.0) ** -2)
