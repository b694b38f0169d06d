"""From a formula's text to a tree and back. The operators bind as in R's `?Syntax`."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal, TypeAlias

from aidcore.common import limits
from aidcore.errors import SpecError

Kind: TypeAlias = Literal["name", "dot", "number", "text", "call", "keyword", "group", "prefix", "chain"]

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_LOOSEST_FIRST = ["~", "|", "&", "", " ".join(COMPARISONS), "+ -", "* /", "%in%", ":", "", "^"]
_INFIX = {mark: level for level, marks in enumerate(_LOOSEST_FIRST) for mark in marks.split()}
_PREFIX = {"~": _INFIX["|"], "!": _INFIX["=="], "+": _INFIX["^"], "-": _INFIX["^"]}
"""For each, the loosest operator that its operand takes in."""
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>`(?:\\.|[^`\\])++`)"""
    r"""|(?P<text>"(?:\\.|[^"\\])*+"|'(?:\\.|[^'\\])*+')|(?P<mark>%in%|\*\*|[=!<>]=|[-+*/^:~|&!<>=(),])""",
    re.DOTALL,
)
_BACKQUOTES = "Put a column's name in `backquotes` if it holds spaces or signs, or begins with a digit."
_LOOK_ALIKES = {"−": "-", "–": "-", "∼": "~", "˜": "~", "～": "~", "×": "*"} | dict.fromkeys("“”‘’", '"')
_AROUND = 40  # characters shown on each side of a fault, so that the excerpt fits one line


@dataclass(frozen=True)
class Place:
    formula: str = field(repr=False)
    start: int
    end: int

    @property
    def setting(self) -> str:
        return f"data.formula, character {self.start + 1}"

    @property
    def pointer(self) -> str:
        """Two lines: the formula near this place, and marks under the place."""
        text, first, end = self.formula, max(self.start - _AROUND, 0), min(self.end, self.start + _AROUND)
        before = "…" * (first > 0) + text[first : self.start]
        after = text[end : end + _AROUND] + "…" * (len(text) > end + _AROUND)
        line = "".join(c if c.isprintable() else " " for c in before + text[self.start : end] + after)
        return f"    {line}\n    {' ' * _cells(before)}{'^' * max(_cells(text[self.start : end]), 1)}"

    def error(self, cause: str, remedy: str) -> SpecError:
        return SpecError(f"{self.setting}: {cause}.\n{self.pointer}\n{remedy}")


def _cells(text: str) -> int:
    """The width of text on a terminal."""
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


@dataclass(frozen=True)
class Node:
    kind: Kind
    value: str
    """The name of a column, function or keyword; a number; a text; or the first operator."""
    place: Place = field(compare=False)
    children: tuple[Node, ...] = ()
    operators: tuple[str, ...] = ()
    """Between the children of a chain. They bind equally, so a long sum is not a deep tree."""
    depth: int = 1

    def walk(self) -> Iterator[Node]:
        waiting = [self]
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(node.children)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))

    @property
    def bare(self) -> Node:
        """Without brackets around it."""
        return self.children[0].bare if self.kind == "group" else self

    def renamed(self, resolve: Callable[[Node], str]) -> Node:
        if self.kind == "name":
            return replace(self, value=resolve(self))
        return replace(self, children=tuple(child.renamed(resolve) for child in self.children))

    def __str__(self) -> str:
        """One spelling for all that differ only in spacing and quotes. It parses to the same tree."""
        parts = [str(child) for child in self.children]
        match self.kind:
            case "name":
                return quoted_name(self.value)
            case "text":
                return _quoted(self.value, '"')
            case "call":
                return f"{quoted_name(self.value)}({', '.join(parts)})"
            case "keyword":
                return f"{quoted_name(self.value)}={parts[0]}"
            case "group":
                return f"({parts[0]})"
            case "chain":
                marks = (mark if mark in "^:/" else f" {mark} " for mark in self.operators)
                return parts[0] + "".join(map(str.__add__, marks, parts[1:]))
        return self.value + "".join(parts)


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def quoted_name(name: str) -> str:
    """In backquotes, if it needs them."""
    plain = name != "." and not _TOKEN.match(name) and _name_end(name, 0) == len(name)
    return name if plain else _quoted(name, "`")


def _name_end(text: str, at: int) -> int:
    while at < len(text) and (text[at] == "." or f"a{text[at]}".isidentifier()):
        at += 1
    return at


@dataclass(frozen=True)
class _Token:
    kind: str
    value: str
    place: Place

    @property
    def mark(self) -> str:
        return self.value if self.kind == "mark" else ""


def _tokens(text: str) -> Iterator[_Token]:
    at = 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        if found := _TOKEN.match(text, at):
            token = _matched(str(found.lastgroup), found[0], Place(text, at, found.end()))
        elif (end := _name_end(text, at)) > at:
            token = _Token("dot" if text[at:end] == "." else "name", text[at:end], Place(text, at, end))
        else:
            raise _unreadable(text[at], Place(text, at, at + 1))
        yield token
        at = token.place.end
    yield _Token("end", "", Place(text, at, at))


def _matched(kind: str, value: str, place: Place) -> _Token:
    if kind == "mark":
        return _Token(kind, value.replace("**", "^"), place)
    if kind != "number":
        return _Token(kind, re.sub(r"""\\([\\`"'])""", r"\1", value[1:-1]), place)
    if (end := _name_end(place.formula, place.end)) > place.end:
        raise replace(place, end=end).error("this is neither a number nor a name", _BACKQUOTES)
    if not math.isfinite(float(value)):
        raise place.error("this number is too large", "Write one below 1e308.")
    return _Token(kind, repr(float(value)).removesuffix(".0"), place)


def _unreadable(character: str, place: Place) -> SpecError:
    if character in "`\"'":
        return place.error("this quote is empty or never closed", "Complete it.")
    if character in _LOOK_ALIKES:
        return place.error(f"cannot read {character!r}", f"Type a plain {_LOOK_ALIKES[character]} instead.")
    remedy = {"[": "Write a list as c(1, 2, 3).", "%": "Compute a remainder in data.derived."}.get(
        character, ""
    )
    return place.error(f"cannot read {character!r}", f"{remedy} {_BACKQUOTES}".lstrip())


def parse(text: str) -> Node:
    """The tree of any expression. Whether it means anything is for its reader to say."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise SpecError(
            f"data.formula: it has {len(text):,} characters, and the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Write . for all other columns."
        )
    parser = _Parser(text)
    tree = parser.expression(0, 1)
    if parser.next.kind != "end":
        raise parser.unexpected()
    return tree


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str) -> None:
        self._rest = list(_tokens(text))[::-1]

    @property
    def next(self) -> _Token:
        return self._rest[-1]

    def expression(self, loosest: int, depth: int) -> Node:
        _check_depth(depth, self.next.place)
        left = self._operand(depth)
        while (level := _INFIX.get(self.next.mark, -1)) >= loosest:
            children, operators = [left], []
            while _INFIX.get(self.next.mark) == level:
                operators.append(self._rest.pop().mark)
                children.append(self.expression(level + (operators[-1] != "^"), depth + 1))  # a^(b^c)
            left = _parent("chain", operators[0], left.place, children[-1].place, children, operators)
        return left

    def _operand(self, depth: int) -> Node:
        token = self._rest.pop()
        if token.mark in _PREFIX:
            inner = self.expression(_PREFIX[token.mark], depth + 1)
            return _parent("prefix", token.mark, token.place, inner.place, [inner])
        if token.mark == "(":
            inner = self.expression(0, depth + 1)
            return _parent("group", "", token.place, self._closing(token), [inner])
        if token.kind == "name" and self.next.mark == "(":
            opening, arguments = self._rest.pop(), list[Node]()
            while self.next.mark == "," if arguments else self.next.mark != ")":
                if arguments:
                    self._rest.pop()
                arguments.append(self._argument(depth + 1))
            return _parent("call", token.value, token.place, self._closing(opening), arguments)
        if token.kind in ("mark", "end"):
            found = "the formula ends" if token.kind == "end" else f"{token.mark!r} comes"
            raise token.place.error(f"{found} where a column or a number is needed", "Add what is missing.")
        return Node(token.kind, token.value, token.place)  # type: ignore[arg-type]

    def _argument(self, depth: int) -> Node:
        if self.next.kind != "name" or self._rest[-2].mark != "=":
            return self.expression(0, depth)
        keyword, _ = self._rest.pop(), self._rest.pop()
        value = self.expression(0, depth + 1)
        return _parent("keyword", keyword.value, keyword.place, value.place, [value])

    def _closing(self, opening: _Token) -> Place:
        if self.next.kind == "end":
            raise opening.place.error("this bracket is never closed", "Add a ).")
        if self.next.mark != ")":
            raise self.unexpected()
        return self._rest.pop().place

    def unexpected(self) -> SpecError:
        place, mark = self.next.place, self.next.mark
        remedies = {
            ")": "Remove it, or add its (.",
            ",": "Join terms with +.",
            "=": "Write ~ after the target, and == to compare.",
        }
        if mark in remedies:
            return place.error(f"{mark!r} is out of place", remedies[mark])
        return place.error("an operator is missing before this", f"Join terms with +. {_BACKQUOTES}")


def _parent(
    kind: Kind,
    value: str,
    first: Place,
    last: Place,
    children: list[Node],
    operators: list[str] | None = None,
) -> Node:
    depth, place = 1 + max((child.depth for child in children), default=0), replace(first, end=last.end)
    _check_depth(depth, place)
    return Node(kind, value, place, tuple(children), tuple(operators or ()), depth)


def _check_depth(depth: int, place: Place) -> None:
    if depth > limits.FORMULA_DEPTH:
        raise place.error(
            f"brackets, functions and operators are nested deeper than the limit of {limits.FORMULA_DEPTH}",
            "Compute a part of it in data.derived.",
        )
