"""The parts of a formula that are computed from one row. NaN is a missing value, and truth is 1."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from aidcore.common.spelling import nearest
from aidcore.formula.syntax import COMPARISONS, Node

_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "I": np.positive,
}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
FACTORS = ("factor", "C")
BASES = ("poly", "bs", "ns", "scale")
_ELSEWHERE = {"ln": "log", "as.factor": "factor", "cr": "ns", "standardize": "scale"}


class Row(Protocol):
    """The columns that an expression reads. Each method gives floats."""

    def numbers(self, column: Node) -> Any: ...

    def equals(self, column: Node, text: str) -> Any: ...


def arguments(call: Node, keywords: Sequence[str]) -> dict[str, Node]:
    """A call's arguments by keyword, matched as in R: the named ones, and then the others in order."""
    found: dict[str, Node] = {}
    usage = f"{call.value}() takes {', '.join(keywords)}."
    for child in sorted(call.children, key=lambda child: child.kind != "keyword"):
        if child.kind != "keyword":
            if len(found) == len(keywords):
                raise child.place.error("there are too many arguments", usage)
            found[next(keyword for keyword in keywords if keyword not in found)] = child
        elif child.value in keywords and child.value not in found:
            found[child.value] = child.children[0]
        else:
            fault = "is given twice" if child.value in found else "is unknown"
            raise child.place.error(f"the argument {child.value!r} {fault}", usage)
    if keywords[0] not in found:
        raise call.place.error(f"{call.value}() has no column", f"Write {call.value}(x).")
    return found


def _operands(call: Node) -> dict[str, Node]:
    return arguments(call, ("x", "base") if call.value == "log" else ("x",))


def text_comparison(node: Node) -> tuple[Node, str] | None:
    """The column and the text in `column == "text"` or `"text" != column`."""
    if node.operators in (("==",), ("!=",)):
        column, text = sorted((child.bare for child in node.children), key=lambda child: child.kind)
        if (column.kind, text.kind) == ("name", "text"):
            return column, text.value
    return None


def check(node: Node) -> None:
    """Refuse what `evaluate` cannot compute."""
    if text_comparison(node):
        return
    error = node.place.error
    if node.kind == "call":
        _check_function(node)
    elif node.kind == "text":
        raise error(
            "text can only be compared with a column, by == or !=",
            "If this is a column's name, put it in `backquotes`.",
        )
    elif node.kind == "dot":
        raise error("a dot cannot be computed with", "Name a column.")
    elif node.kind in ("prefix", "chain") and node.value not in (*_OPERATORS, "!"):
        raise error(f"{node.value!r} has no meaning in arithmetic", "Use + - * / ^, comparisons, & | and !.")
    elif len(node.operators) > 1 and node.value in COMPARISONS:
        raise error("comparisons cannot be chained", "Write a < x & x < b.")
    for child in _operands(node).values() if node.kind == "call" else node.children:
        check(child)


def _check_function(call: Node) -> None:
    name, known = call.value, [*_FUNCTIONS, *FACTORS, *BASES]
    if name in (*FACTORS, *BASES):
        raise call.place.error(
            f"{name}() cannot be computed with", "Give it as a term, with any arithmetic inside it."
        )
    if name == "relevel":
        raise call.place.error("there is no function 'relevel'", "Choose the level in data.reference.")
    if name not in _FUNCTIONS:
        near = _ELSEWHERE.get(name) or nearest(name, known)
        raise call.place.error(
            f"there is no function {name!r}",
            f"Did you mean {near!r}?" if near else f"Use {', '.join(known)}, or data.derived for others.",
        )


def is_logical(node: Node) -> bool:
    node = node.bare
    if node.kind == "call":
        return node.value == "I" and is_logical(_operands(node)["x"])
    return node.kind in ("prefix", "chain") and node.value in (*COMPARISONS, "&", "|", "!")


@np.errstate(all="ignore")
def evaluate(node: Node, row: Row | None = None) -> Any:
    """The values of a checked expression. Without columns in it, that is one number."""
    if node.kind == "number":
        return np.float64(node.value)
    if node.kind == "name":
        assert row is not None
        return row.numbers(node)
    if compared := text_comparison(node):
        assert row is not None
        return np.abs(row.equals(*compared) - (node.value == "!="))
    if node.kind == "call":
        given = _operands(node)
        values = evaluate(given["x"], row)
        return (
            _log(values, evaluate(given["base"], row)) if "base" in given else _FUNCTIONS[node.value](values)
        )
    values = evaluate(node.children[0], row)
    if node.kind == "prefix":
        return _apply("==", values, 0.0) if node.value == "!" else -values if node.value == "-" else values
    for operator, child in zip(node.operators, node.children[1:], strict=True):
        values = _apply(operator, values, evaluate(child, row))
    return values


def _log(values: Any, base: Any) -> Any:
    """As in R, the usual bases are exact at their powers, where a quotient gives log(1000, 10) < 3."""
    exact = None if np.ndim(base) else {2.0: np.log2, 10.0: np.log10}.get(float(base))
    return exact(values) if exact else np.log(values) / np.log(base)


def _apply(operator: str, left: Any, right: Any) -> Any:
    values = _OPERATORS[operator](left, right)
    if values.dtype != bool:
        return values
    unknown = np.isnan(left) | np.isnan(right)
    if operator == "&":  # one side can settle it, as in R
        unknown &= values
    elif operator == "|":
        unknown &= ~((np.abs(left) > 0) | (np.abs(right) > 0))
    return np.where(unknown, np.nan, values)
