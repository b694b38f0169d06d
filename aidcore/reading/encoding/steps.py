"""An expression as a list of steps, so that each number is put right before anything else sees it.

In polars's SQL, NaN is a number above all others, whole numbers wrap, and 1.0 / 3.0 has seven digits. So
every operation that can give NaN or overflow is a step, whose values become a column for later steps.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

KEYWORDS = frozenset(
    "and as between case distinct else end false from ilike in is like not null or then true when".split()  # noqa: SIM905
)
_NO_OPERANDS = (KEYWORDS - {"true", "false", "null"}) | {*"<= >= <> != == || :: * / % < > = , ~".split()}  # noqa: SIM905
_MAY_GIVE_NAN = frozenset(
    "acos asin cast cos cot ln log log10 log1p log2 mod pow power sin sqrt tan try_cast".split()  # noqa: SIM905
)
_MAY_FAIL = frozenset(["::", "cast", "date", "div", "strptime"])
"""On some rows only, from which `case` or `if` may be shielding them."""
_PRECEDENCE = (("+", "-"), ("*", "/", "%"))
_COMPARISONS = ("=", "==", "<>", "!=", "<", "<=", ">", ">=", "in", "between")
_WHOLE = re.compile("[0-9]{1,18}")  # any such number fits in 64 bits
_FIXED_POINT = re.compile("[0-9.]+")

Tokens: TypeAlias = tuple[str, ...]


@dataclass(frozen=True)
class Step:
    key: str
    tokens: Tokens
    guard: str | None = None
    """The key of an earlier step that says on which rows this one is needed."""
    operator: int | None = None
    """For a sum, difference or product, the operator's place among the tokens."""

    def sql(self, operands_as: str | None = None) -> str:
        """With `operands_as`, both operands are first cast to that type."""
        sql = " ".join(self.tokens)
        if operands_as and (at := self.operator):
            left, right = " ".join(self.tokens[:at]), " ".join(self.tokens[at + 1 :])
            sql = f"cast({left} as {operands_as}) {self.tokens[at]} cast({right} as {operands_as})"
        return f"case when {self.guard} then {sql} end" if self.guard else sql

    @cached_property
    def outline(self) -> Tokens:
        """Its tokens without signs, `not`, and brackets other than those of functions."""
        kept, calls = [], []
        for previous, token in zip(["", *self.tokens], self.tokens, strict=False):
            if token == "(":
                calls.append(previous.isidentifier() and previous not in KEYWORDS)
            grouping = (token == "(" and not calls[-1]) or (token == ")" and not calls.pop())
            if not grouping and token not in ("not", "+", "-"):
                kept.append(token)
        return tuple(kept)

    @cached_property
    def comparisons(self) -> list[tuple[str, str]]:
        """The tokens on the two sides of each comparison, in both orders."""
        line = self.outline
        pairs = [
            (left, right)
            for before, left, middle, right in zip(("", *line), line, line[1:], line[2:], strict=False)
            if middle in _COMPARISONS or (before, middle) == ("case", "when")
        ]
        pairs += [(line[at - 1], line[at + 3]) for at in range(1, len(line) - 3) if line[at] == "between"]
        return pairs + [(right, left) for left, right in pairs]


@dataclass
class _Group:
    """What stands between two brackets, or between `case` and `end`."""

    opening: str
    items: list[str | _Group]
    may_fail: bool = False


def is_number(token: str) -> bool:
    return token[0] in "0123456789."


def steps_of(tokens: Sequence[str]) -> list[Step]:
    """The last step gives the expression's values. Brackets, `case` and `end` must pair up."""
    writer = _Writer()
    writer.step(writer.sequence(_nested(tokens), None), None)
    return writer.steps


def _nested(tokens: Sequence[str]) -> list[str | _Group]:
    groups = [_Group("", [])]
    for previous, token in zip(["", *tokens], tokens, strict=False):
        if token in ("(", "case"):
            groups[-1].items.append(inner := _Group(token, []))
            groups.append(inner)
        elif token in (")", "end"):
            closed = groups.pop()
            groups[-1].may_fail |= closed.may_fail
        else:
            groups[-1].may_fail |= token in _MAY_FAIL
            groups[-1].items.append(_widened(token, previous))
    return groups[0].items


def _widened(token: str, previous: str) -> str:
    """Whole numbers have 64 bits, and all others are floats."""
    if token in ("int", "integer") and previous in ("as", "::"):
        return "bigint"
    return token + "e0" if _FIXED_POINT.fullmatch(token) and not _WHOLE.fullmatch(token) else token


def _split(items: Sequence[str | _Group], words: Tokens) -> list[tuple[str, list[str | _Group]]]:
    """The parts between these words, each with the word before it."""
    parts: list[tuple[str, list[str | _Group]]] = [("", [])]
    for item in items:
        if isinstance(item, str) and item in words:
            parts.append((item, []))
        else:
            parts[-1][1].append(item)
    return parts


class _Writer:
    """Each method takes items from the end of `rest`, and gives the tokens that stand for them."""

    def __init__(self) -> None:
        self.steps: list[Step] = []

    def step(self, tokens: Tokens, guard: str | None, operator: int | None = None) -> str:
        self.steps.append(Step(f"s{len(self.steps)}", tokens, guard, operator))
        return self.steps[-1].key

    def sequence(self, items: Sequence[str | _Group], guard: str | None) -> Tokens:
        rest, written = list(reversed(items)), list[str]()
        while rest:
            if isinstance(rest[-1], str) and rest[-1] in _NO_OPERANDS:
                written.append(str(rest.pop()))
            else:
                written += self._arithmetic(rest, guard, 0)
        return tuple(written)

    def _arithmetic(self, rest: list[str | _Group], guard: str | None, level: int) -> Tokens:
        if level == len(_PRECEDENCE):
            return self._signed(rest, guard)
        left = self._arithmetic(rest, guard, level + 1)
        while len(rest) > 1 and rest[-1] in _PRECEDENCE[level]:
            mark = str(rest.pop())
            tokens = (*left, mark, *self._arithmetic(rest, guard, level + 1))
            left = (self.step(tokens, guard, len(left) if mark in "+-*" else None),)
        return left

    def _signed(self, rest: list[str | _Group], guard: str | None) -> Tokens:
        signs = []
        while len(rest) > 1 and rest[-1] in ("+", "-"):
            signs.append(str(rest.pop()))
        operand = self._operand(rest, guard)
        while len(rest) > 1 and rest[-1] == "::" and isinstance(rest[-2], str):
            operand = (self.step((*operand, str(rest.pop()), str(rest.pop())), guard),)
        return (*signs, *operand)

    def _operand(self, rest: list[str | _Group], guard: str | None) -> Tokens:
        item, following = rest.pop(), rest[-1] if rest else ""
        if isinstance(item, _Group):
            if item.opening == "case":
                return self._case(item, guard)
            return ("(", *self.sequence(item.items, guard), ")")
        if isinstance(following, str):
            typed_literal = item.isalpha() and following.startswith("'")  # date '2020-01-31'
            return (item, str(rest.pop())) if typed_literal else (item,)
        if following.opening != "(":
            return (item,)
        rest.pop()
        call = (item, "(", *self._arguments(item, following, guard), ")")
        return (self.step(call, guard),) if item in _MAY_GIVE_NAN else call

    def _arguments(self, function: str, group: _Group, guard: str | None) -> Tokens:
        first, *others = (items for _, items in _split(group.items, (",",)))
        written = self.sequence(first, guard)
        guards = [guard] * len(others)
        if function == "if" and group.may_fail:
            guards[:2] = self._branches(written, guard)
        elif function in ("pow", "power"):
            written = ("cast", "(", *written, "as", "double", ")")
        for items, own in zip(others, guards, strict=False):
            written += (",", *self.sequence(items, own))
        return written

    def _case(self, group: _Group, guard: str | None) -> Tokens:
        (_, items), *clauses = _split(group.items, ("when", "then", "else"))
        subject = self.sequence(items, guard)
        written, taken = ("case", *subject), guard
        for word, items in clauses:
            tokens = self.sequence(items, taken if word == "then" else guard)
            written += (word, *tokens)
            if word == "when" and group.may_fail:
                test = ("(", *subject, ")", "=", "(", *tokens, ")") if subject else tokens
                taken, guard = self._branches(test, guard)
        return (*written, "end")

    def _branches(self, test: Tokens, guard: str | None) -> tuple[str, str]:
        """Guards for the rows that meet `test`, and for the others."""
        met = self.step(("coalesce", "(", *test, ",", "false", ")"), guard)
        return met, self.step(("not", met), guard)
