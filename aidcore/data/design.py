"""A design matrix whose intercept and dummy columns are never stored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from aidcore.backend.arrays import Array, HostArray, like, namespace, to_host
from aidcore.backend.kernels import PASSES, are_plain, as_plain, compiled_kernels
from aidcore.backend.products import product, total
from aidcore.backend.segments import segment_sum
from aidcore.backend.sparse.columns import SparseMatrix, indicators, scaled_rows

_EXPAND_UP_TO = 48  # columns; a narrower Gram matrix is quicker from BLAS than from counting codes
_EXPAND_FOR_KERNELS = 16  # the same where a kernel counts them, in a few steps for each row and factor


@dataclass(frozen=True, slots=True)
class Design:
    """The features of some rows, acting as a rows × `width` matrix.

    Factors are kept as codes: level 0 is the reference, and each other level stands for a dummy column.
    Columns are stored as numbers first, then each factor's dummies; `order[j]` is the place of stored
    column j in the matrix. An intercept comes before them all.
    """

    numbers: Array
    codes: tuple[Array, ...] = ()
    levels: tuple[int, ...] = ()
    order: HostArray | None = None
    intercept: bool = False

    @property
    def xp(self) -> Any:
        return namespace(self.numbers)

    @property
    def count(self) -> int:
        return int(self.numbers.shape[0])

    @property
    def width(self) -> int:
        dummies = sum(self.levels) - len(self.levels) if self.levels else 0
        return int(self.intercept + self.numbers.shape[1] + dummies)

    @property
    def _operands(self) -> tuple[Any, ...]:
        """The fields, as `borrow_design` in the kernels' `tiles.h` reads them."""
        order = None if self.order is None else as_plain(self.order, np.int64)
        return self.numbers, tuple(self.codes), tuple(self.levels), order, self.intercept

    def _kernels(self, *floats: Array | None) -> Any:
        """The compiled passes, if they can read this design and these arrays."""
        readable = are_plain(self.numbers, *floats) and (
            not self.codes or are_plain(*self.codes, integers=True)
        )
        return compiled_kernels(PASSES) if readable else None

    def multiplier(self, factor: int) -> Array | None:
        """What a factor's dummies are multiplied by in each row, if they are slopes, as in `age:region`."""
        return None

    def with_intercept(self) -> Design:
        return Design(self.numbers, self.codes, self.levels, self.order, True)

    def with_numbers(self, numbers: Array) -> Design:
        return Design(numbers, self.codes, self.levels, self.order, self.intercept)

    def map(self, change: Callable[[Array], Array]) -> Design:
        """Apply `change`, which picks or moves rows, to every stored array."""
        codes = tuple(map(change, self.codes))
        return Design(change(self.numbers), codes, self.levels, self.order, self.intercept)

    def _joined(self, others: Sequence[Design]) -> Design:
        """These rows, and then those of designs with the same columns."""
        parts, concat = [self, *others], self.xp.concat
        codes = tuple(map(concat, zip(*(part.codes for part in parts), strict=True)))
        return replace(self, numbers=concat([part.numbers for part in parts], axis=0), codes=codes)

    def with_reference(self, factor: int) -> Design:
        """With a column for a factor's first level too. It and any later factors must be the last columns."""
        codes, levels = list(self.codes), list(self.levels)
        codes[factor], levels[factor] = self.xp.astype(codes[factor], self.xp.int64) + 1, levels[factor] + 1
        order = None if self.order is None else np.append(self.order, len(self.order))
        return Design(self.numbers, tuple(codes), tuple(levels), order, self.intercept)

    def without_last(self, factors: int) -> Design:
        """Without so many factors, which must be the last columns."""
        width = self.width - self.intercept - sum(self.levels[-factors:]) + factors
        order = None if self.order is None else self.order[:width]
        return Design(self.numbers, self.codes[:-factors], self.levels[:-factors], order, self.intercept)

    def __abs__(self) -> Design:
        return self.with_numbers(self.xp.abs(self.numbers))

    def __matmul__(self, coefficients: HostArray) -> Array:
        """The product with a vector or a matrix on the host."""
        if coefficients.shape[1:] in ((), (1,)) and (kernels := self._kernels(coefficients)):
            result = np.empty((self.count, *coefficients.shape[1:]))
            kernels.multiply(self._operands, coefficients.reshape(-1), result.reshape(-1))
            return result
        slopes = coefficients[1:] if self.intercept else coefficients
        if self.order is not None:
            slopes = slopes[self.order]
        start = self.numbers.shape[1]
        result = product(self.numbers, like(slopes[:start], self.numbers))
        for codes, levels in zip(self.codes, self.levels, strict=True):
            effects = np.zeros((levels, *slopes.shape[1:]))
            effects[1:] = slopes[start : start + levels - 1]
            result += self.xp.take(like(effects, result), codes, axis=0)
            start += levels - 1
        if self.intercept:
            result += like(coefficients[:1], result)
        return result

    def weighted_sum(self, weights: Array) -> Array:
        """`weights @ matrix`, for a vector with an entry for each row or a stack of such vectors."""
        if weights.ndim == 1 and (kernels := self._kernels(weights)):
            sums = np.empty(self.width)
            kernels.weighted_sum(self._operands, weights, sums)
            return sums
        parts = [product(weights, self.numbers)]
        if not self.codes and not self.intercept:
            return parts[0]
        xp = self.xp
        for codes, levels in zip(self.codes, self.levels, strict=True):
            if weights.ndim == 1:
                parts.append(segment_sum(weights, codes, levels)[1:])
            else:
                parts.append(xp.stack([segment_sum(row, codes, levels)[1:] for row in xp.unstack(weights)]))
        if not self.intercept:
            return self._assemble(parts, None)
        ones = (
            xp.reshape(total(weights), (1,)) if weights.ndim == 1 else xp.sum(weights, axis=1, keepdims=True)
        )
        return self._assemble(parts, ones)

    def cluster_sums(self, labels: Array, count: int, weights: Array | None = None) -> Array:
        """The weighted sum of the rows with each label in 0 … count − 1."""
        if (kernels := self._kernels(weights)) and are_plain(labels, integers=True):
            sums = np.zeros((count, self.width))
            kernels.scatter(self._operands, labels, weights, sums)
            return sums
        xp = self.xp
        weighted = self.numbers if weights is None else self.numbers * weights[:, None]
        if weights is None:
            weights = self._ones()
        parts = [segment_sum(weighted, labels, count)]
        for codes, levels in zip(self.codes, self.levels, strict=True):
            cells = xp.astype(labels, xp.int64) * levels + xp.astype(codes, xp.int64)
            parts.append(xp.reshape(segment_sum(weights, cells, count * levels), (count, levels))[:, 1:])
        return self._assemble(parts, segment_sum(weights, labels, count)[:, None] if self.intercept else None)

    def gram(self, weights: Array | None = None) -> Array:
        """`matrix.T @ diag(weights) @ matrix`, for weights that are not negative."""
        xp = self.xp
        kernels = self._kernels(weights)
        expand = not self.codes or self.width <= (_EXPAND_FOR_KERNELS if kernels else _EXPAND_UP_TO)
        if expand and kernels and weights is not None:
            matrix = np.zeros((self.count, self.width))
            kernels.scatter(self._operands, None, np.sqrt(weights), matrix)
            return product(matrix.T, matrix)
        if expand:
            matrix = Design(self.numbers, self.codes, self.levels, self.order).dense()
            if weights is not None:
                matrix = matrix * xp.sqrt(weights)[:, None]
            gram = product(matrix.T, matrix)
            if not self.intercept:
                return gram
            border = self.weighted_sum(self._ones() if weights is None else weights)
            return xp.concat([border[None, :], xp.concat([border[1:, None], gram], axis=1)])
        if weights is None:
            weights = self._ones()
        # The rows of the intercept and of the dummies are sums, and by symmetry give most of the others.
        pairs = zip(self.codes, self.levels, strict=True)
        dummies = xp.concat([self.cluster_sums(codes, levels, weights)[1:, :] for codes, levels in pairs])
        ones = self.weighted_sum(weights)[:, None] if self.intercept else None
        places = like(self._number_places(), dummies)
        stored = [product(self.numbers.T * weights, self.numbers), xp.take(dummies, places, axis=1).T]
        numbers = self._assemble(stored, None if ones is None else xp.take(ones, places, axis=0))
        return self._assemble([numbers.T, dummies.T], ones)

    def sparse_gram(self, weights: Array) -> SparseMatrix:
        """`gram` of the factors' dummies alone, as a SciPy sparse matrix on the host."""
        matrix = self.map(to_host)._coded().tocsc()
        return scaled_rows(matrix, to_host(weights)).T @ matrix

    def _coded(self) -> SparseMatrix:
        """The stored columns after the numbers, by rows. The design must be on the host."""
        from scipy.sparse import csr_array, hstack

        parts = [
            indicators(codes.astype(np.int32) - 1, self.levels[factor] - 1, self.multiplier(factor))
            for factor, codes in enumerate(self.codes)
        ]
        return parts[0] if len(parts) == 1 else hstack([csr_array((self.count, 0)), *parts], format="csr")

    def dense(self) -> Array:
        """The matrix itself. It may be the stored array, so do not write to it."""
        if (self.codes or self.intercept) and (kernels := self._kernels()):
            matrix = np.zeros((self.count, self.width))
            kernels.scatter(self._operands, None, None, matrix)
            return matrix
        if self.codes and self.xp is np:
            return self._scattered()
        xp, parts = self.xp, [self.numbers]
        for codes, levels in zip(self.codes, self.levels, strict=True):
            dummies = codes[:, None] == xp.arange(1, levels, dtype=codes.dtype, device=codes.device)
            parts.append(xp.astype(dummies, xp.float64))
        return self._assemble(parts, self._ones()[:, None] if self.intercept else None)

    def _scattered(self) -> HostArray:
        """`dense` without its copies, which takes assignment by position."""
        places, start = self._places(), self.numbers.shape[1]
        matrix = np.zeros((self.count, self.width))
        matrix[:, : int(self.intercept)] = 1.0
        matrix[:, places[:start]] = self.numbers
        for codes, levels in zip(self.codes, self.levels, strict=True):
            rows = np.flatnonzero(codes)
            matrix[rows, places[start - 1 + codes[rows].astype(np.intp)]] = 1.0
            start += levels - 1
        return matrix

    def _places(self) -> HostArray:
        """Each stored column's place in the matrix."""
        return (np.arange(self.width - self.intercept) if self.order is None else self.order) + self.intercept

    def _number_places(self) -> HostArray:
        return self._places()[: self.numbers.shape[1]]

    def _ones(self) -> Array:
        return self.xp.ones(self.count, dtype=self.xp.float64, device=self.numbers.device)

    def _assemble(self, stored: Sequence[Array], intercept: Array | None) -> Array:
        """Join results for the stored columns along their last axis, in the matrix's order."""
        xp = self.xp
        joined = stored[0] if len(stored) == 1 else xp.concat(stored, axis=-1)
        if self.order is not None:
            joined = xp.take(joined, like(np.argsort(self.order), joined), axis=joined.ndim - 1)
        return joined if intercept is None else xp.concat([intercept, joined], axis=-1)
