"""Designs and blocks as SciPy's sparse matrices, and the design of a matrix that was given as one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from aidcore.backend.arrays import Array, HostArray, to_host
from aidcore.backend.sparse.columns import SparseMatrix, from_dense, indicators, scaled_rows, stacked
from aidcore.data.block import Block
from aidcore.data.design import Design

_FILLED = 2 / 3  # of the rows: a column with more entries takes less memory as plain numbers


@dataclass(frozen=True)
class SparseDesign(Design):
    """A design on the host whose `entries`, stored by rows, stand where a factor's dummies would."""

    entries: SparseMatrix = None

    @staticmethod
    def of(matrix: SparseMatrix) -> Design:
        """From a `csr_array` of float64. Its columns that are nearly full become `numbers`."""
        filled = np.bincount(matrix.indices, minlength=matrix.shape[1]) > _FILLED * matrix.shape[0]
        numbers = matrix[:, filled].toarray()
        if filled.all():
            return Design(numbers)
        order = np.argsort(~filled, kind="stable") if filled.any() else None
        return SparseDesign(numbers, order=order, entries=matrix[:, ~filled] if filled.any() else matrix)

    @property
    def width(self) -> int:
        return int(self.intercept + self.numbers.shape[1] + self.entries.shape[1])

    def _kernels(self, *floats: Array | None) -> None:
        return None

    def with_intercept(self) -> Design:
        return replace(self, intercept=True)

    def with_numbers(self, numbers: Array) -> Design:
        return replace(self, numbers=numbers)

    def map(self, change: Callable[[Array], Array]) -> Design:
        return replace(
            self, numbers=change(self.numbers), entries=self.entries[change(np.arange(self.count))]
        )

    def _joined(self, others: Sequence[Design]) -> Design:
        from scipy.sparse import vstack

        parts = [self, *others]
        entries = vstack([part.entries for part in parts if isinstance(part, SparseDesign)], format="csr")
        return replace(self, numbers=np.concatenate([part.numbers for part in parts]), entries=entries)

    def __abs__(self) -> Design:
        return replace(self, numbers=np.abs(self.numbers), entries=abs(self.entries))

    def __matmul__(self, coefficients: HostArray) -> Array:
        stored, count = coefficients[places(self)], self.intercept + self.numbers.shape[1]
        return _filled(self) @ stored[:count] + self.entries @ stored[count:]

    def weighted_sum(self, weights: Array) -> Array:
        ones = np.sum(weights, axis=-1, keepdims=True) if self.intercept else None
        return self._assemble([weights @ self.numbers, weights @ self.entries], ones)

    def cluster_sums(self, labels: Array, count: int, weights: Array | None = None) -> Array:
        return (indicators(labels, count, weights).T @ sparse_matrix(self)).toarray()

    def gram(self, weights: Array | None = None) -> Array:
        matrix = sparse_matrix(self)
        return ((matrix if weights is None else scaled_rows(matrix, weights)).T @ matrix).toarray()

    def _coded(self) -> SparseMatrix:
        return self.entries

    def dense(self) -> Array:
        return sparse_matrix(self).toarray()


def places(design: Design) -> HostArray:
    """Where each stored column stands in the matrix: the intercept, the numbers, and then the others."""
    return np.concatenate([np.arange(int(design.intercept)), design._places()])


def sparse_matrix(design: Design) -> SparseMatrix:
    """The whole matrix of a design on the host."""
    return _arranged(design, _filled(design).dense(), design._coded())


def sparse_sums(block: Block, labels: Array, count: int) -> tuple[HostArray, SparseMatrix]:
    """`block._cluster_sums`, with the features' sums apart."""
    block, labels = on_host(block), to_host(labels)
    design, filled = block.features, _filled(block.features)
    sums = replace(block, features=filled)._cluster_sums(labels, count)
    first = sums.shape[1] - filled.width
    coded = indicators(labels, count, block.weights).T.tocsr() @ design._coded()
    return sums[:, :first], _arranged(design, sums[:, first:], coded)


def on_host(block: Block) -> Block:
    return block if block.xp is np else block.map(to_host, block.start)


def as_dense(block: Block) -> Block:
    """For plugins that know only plain designs. As a view, it holds a few blocks at a time."""
    design = block.features
    if not isinstance(design, SparseDesign):
        return block
    return replace(
        block, features=Design(replace(design, intercept=False).dense(), intercept=design.intercept)
    )


def _filled(design: Design) -> Design:
    return Design(design.numbers, intercept=design.intercept)


def _arranged(design: Design, filled: HostArray, coded: SparseMatrix) -> SparseMatrix:
    matrix = stacked([from_dense(filled), coded], axis=1)
    return matrix if design.order is None else matrix[:, np.argsort(places(design))]
