"""A design with a slope for each level of a factor, which takes one code and one number for each row."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from aidcore.backend.arrays import Array, HostArray, like
from aidcore.data.design import Design


def with_multipliers(design: Design, multipliers: Sequence[Array | None]) -> Design:
    """`design`, with each factor's dummies multiplied by a number for each row, or by 1 for None."""
    if all(multiplier is None for multiplier in multipliers):
        return design
    fields = design.numbers, design.codes, design.levels, design.order, design.intercept
    return SlopedDesign(*fields, tuple(multipliers))


@dataclass(frozen=True)
class SlopedDesign(Design):
    """Each operation is that of a plain design on one factor, with the multiplier among the rows' weights."""

    multipliers: tuple[Array | None, ...] = ()

    def multiplier(self, factor: int) -> Array | None:
        return self.multipliers[factor]

    def _kernels(self, *floats: Array | None) -> None:
        return None

    def _each(self, change: Callable[[Array], Array]) -> list[Array | None]:
        return [None if multiplier is None else change(multiplier) for multiplier in self.multipliers]

    def with_intercept(self) -> Design:
        return replace(self, intercept=True)

    def with_numbers(self, numbers: Array) -> Design:
        return replace(self, numbers=numbers)

    def with_reference(self, factor: int) -> Design:
        return with_multipliers(super().with_reference(factor), self.multipliers)

    def without_last(self, factors: int) -> Design:
        return with_multipliers(super().without_last(factors), self.multipliers[:-factors])

    def map(self, change: Callable[[Array], Array]) -> Design:
        return with_multipliers(super().map(change), self._each(change))

    def _joined(self, others: Sequence[Design]) -> Design:
        multipliers = [
            None if own is None else self.xp.concat([part.multiplier(factor) for part in (self, *others)])
            for factor, own in enumerate(self.multipliers)
        ]
        return with_multipliers(super()._joined(others), multipliers)

    def __abs__(self) -> Design:
        return with_multipliers(super().__abs__(), self._each(self.xp.abs))

    def _parts(self) -> Iterator[tuple[Design, Array]]:
        """The stored columns as plain designs, each with what its rows are multiplied by."""
        ones, nothing = self._ones(), self.numbers[:, :0]
        yield Design(self.numbers), ones
        for codes, levels, multiplier in zip(self.codes, self.levels, self.multipliers, strict=True):
            yield Design(nothing, (codes,), (levels,)), ones if multiplier is None else multiplier

    def __matmul__(self, coefficients: HostArray) -> Array:
        stored, start = coefficients[self._places()], 0
        result = like(coefficients[:1], self.numbers) if self.intercept else 0.0
        for part, multiplier in self._parts():
            values, start = part @ stored[start : start + part.width], start + part.width
            result = result + values * (multiplier if values.ndim == 1 else multiplier[:, None])
        return result

    def weighted_sum(self, weights: Array) -> Array:
        sums = [part.weighted_sum(weights * multiplier) for part, multiplier in self._parts()]
        return self._assemble(sums, self.xp.sum(weights, axis=-1, keepdims=True) if self.intercept else None)

    def cluster_sums(self, labels: Array, count: int, weights: Array | None = None) -> Array:
        weights = self._ones() if weights is None else weights
        sums = [part.cluster_sums(labels, count, weights * multiplier) for part, multiplier in self._parts()]
        ones = Design(self.numbers[:, :0], intercept=True)
        return self._assemble(sums, ones.cluster_sums(labels, count, weights) if self.intercept else None)

    def gram(self, weights: Array | None = None) -> Array:
        weights = self._ones() if weights is None else weights
        _, *factors = self._parts()
        columns = [self.weighted_sum(self.numbers.T * weights).T] if self.numbers.shape[1] else []
        for part, multiplier in factors:
            columns.append(self.cluster_sums(part.codes[0], part.levels[0], weights * multiplier)[1:, :].T)
        return self._assemble(columns, self.weighted_sum(weights)[:, None] if self.intercept else None)

    def dense(self) -> Array:
        columns = [part.dense() * multiplier[:, None] for part, multiplier in self._parts()]
        return self._assemble(columns, self._ones()[:, None] if self.intercept else None)
