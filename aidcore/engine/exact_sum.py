"""Objectives that keep their small part beside a huge one."""

from __future__ import annotations

import math


class ExactSum(float):
    """A float that remembers all that rounding took from it, through sums, differences and comparisons.

    One target at 1e18 puts that much into every objective, and plain floats could then no longer tell
    a good fit from a bad one. Nor could twice the digits, if far targets differ in size among themselves.
    """

    __slots__ = ("parts",)
    parts: tuple[float, ...]
    """Each is the float nearest to what the earlier ones leave, and the last is zero."""

    def __new__(cls, *terms: float) -> ExactSum:
        return cls.of([part for term in terms for part in _parts(term)])

    @classmethod
    def of(cls, values: list[float]) -> ExactSum:
        """The sum of plain floats."""
        parts: list[float] = []
        if math.isfinite(rough := sum(values)):
            while part := math.fsum(values + [-earlier for earlier in parts]):
                parts.append(part)
        else:
            parts.append(rough)
        number = super().__new__(cls, parts[0] if parts else 0.0)
        number.parts = (*parts, 0.0)
        return number

    def __add__(self, other: float) -> ExactSum:
        return ExactSum(self, other)

    __radd__ = __add__

    def __neg__(self) -> ExactSum:
        return ExactSum.of([-part for part in self.parts])

    def __sub__(self, other: float) -> ExactSum:
        return ExactSum(self, -other)

    def __rsub__(self, other: float) -> ExactSum:
        return ExactSum(-self, other)

    def __lt__(self, other: float) -> bool:
        return self.parts < _parts(other)

    def __le__(self, other: float) -> bool:
        return self.parts <= _parts(other)

    def __gt__(self, other: float) -> bool:
        return self.parts > _parts(other)

    def __ge__(self, other: float) -> bool:
        return self.parts >= _parts(other)

    def __eq__(self, other: object) -> bool:
        return self.parts == _parts(other) if isinstance(other, int | float) else NotImplemented

    __hash__ = float.__hash__


def _parts(value: float) -> tuple[float, ...]:
    if isinstance(value, ExactSum):
        return value.parts
    return (float(value), 0.0) if value else (0.0,)
