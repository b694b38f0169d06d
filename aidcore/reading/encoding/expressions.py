"""SQL expressions over one row.

polars's SQL can also read files and look at other rows. So an expression is taken apart into tokens and
written out anew from known words, with keys in place of names; the user's own text is never run.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import polars as pl

from aidcore.common import limits
from aidcore.common.spelling import suggest
from aidcore.errors import SpecError
from aidcore.reading.encoding.growth import plan_size, replacements
from aidcore.reading.encoding.mixups import time_as_number
from aidcore.reading.encoding.steps import KEYWORDS, Step, is_number, steps_of
from aidcore.reading.exhaustion import raise_if_exhausted
from aidcore.reading.names import CAUSE, quote
from aidcore.reading.source import ROW
from aidcore.reading.times import stored_as

_TOKEN = re.compile(
    r"""\s*(?:(?P<text>'(?:[^']|'')*')|(?P<name>"(?:[^"]|"")*"|`[^`]*`)"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<word>[^\W\d][\w.]*)"
    r"|(?P<mark><=|>=|<>|!=|==|\|\||::|[-+*/%<>=(),~])|(?P<other>\S))"
)
_FUNCTIONS = frozenset(
    """abs cbrt ceil ceiling div exp floor ln log log10 log1p log2 mod pi pow power round sign sqrt trunc
    acos asin atan atan2 cos cot degrees radians sin tan cast try_cast
    coalesce greatest if ifnull least nullif
    concat concat_ws ends_with initcap left length lower ltrim regexp_like replace reverse right rtrim
    split_part starts_with strpos substr substring trim upper
    date date_part extract strftime strptime year quarter month week day hour minute second""".split()  # noqa: SIM905
)
_TYPES = frozenset(
    "bigint bool boolean date double float int integer interval real text time timestamp varchar".split()  # noqa: SIM905
)
_OVER_ROWS = frozenset(
    "avg count lag lead max mean median min over rank row_number stddev sum variance".split()  # noqa: SIM905
)
_OPERATOR_WORDS = ("and", "or", "not", "when", "is", "in", "like", "ilike")
_CASES = 50  # nested: the depth at which polars's SQL parser gives up
_DEPTH = 40  # of brackets, which leaves some of that depth for operators
_OPERATORS = 500  # a longer chain can overflow polars's stack
_TERMS = 20_000  # beyond this, planning a query takes seconds
_TRIAL_ROWS = 16  # few enough that even the longest text fits in memory
_LARGEST_WHOLE = 2.0**62  # half the range of 64 bits, which leaves room for a float's rounding


@dataclass(frozen=True)
class Expression:
    setting: str
    """Where the spec has it, such as `data.filter`."""
    tokens: tuple[str, ...]
    inputs: Mapping[str, str]
    """The name of each column that it reads, by key."""
    times: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By key, the unit and the zone in which it is to see a column of times."""
    doubts: set[str] = field(default_factory=set, compare=False)
    """Gains warnings as it is evaluated, because only then are the types of its parts known."""

    @cached_property
    def steps(self) -> list[Step]:
        return steps_of(self.tokens)

    def compares_with_number(self, key: str) -> bool:
        """Whether it holds something like `key = 1` or `key not in (1, 2)`."""
        return any(own == key and is_number(other) for step in self.steps for own, other in step.comparisons)

    def evaluate(self, frame: pl.DataFrame) -> pl.Series:
        # Whole numbers become floats, so that a column behaves alike in every format.
        inputs = frame.select(ROW, *self.inputs).with_columns(
            pl.selectors.numeric().cast(pl.Float64).fill_nan(None),
            (pl.selectors.categorical() | pl.selectors.enum()).cast(pl.String),
        )
        try:
            inputs = inputs.with_columns(stored_as(inputs[key], how) for key, how in self.times.items())
            if {"||", "concat", "concat_ws"}.intersection(self.tokens):
                self._run(inputs.head(_TRIAL_ROWS))  # before a long text is made for every row
            return self._run(inputs)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            if isinstance(error, pl.exceptions.PanicException):
                raise_if_exhausted(error)
            if self.doubts:
                raise SpecError(min(self.doubts)) from None
            cause = re.sub(
                r"\b[cds]\d+\b", lambda key: self.inputs.get(key[0], "…"), str(error).split("\n")[0]
            )
            cause = re.sub(r" at Line: \d+, Column: \d+", "", cause)
            if "`log(" in cause:
                cause += ". Write ln(x) or log10(x)"
            elif "expected `String`, got `date" in cause:
                cause = "a date stands where text is needed. For its day, write cast(x as date)"
            raise SpecError(
                f"{self.setting}: cannot compute the expression: {cause[:CAUSE].rstrip('.')}. "
                "Check its syntax, and that numbers meet numbers and text meets text."
            ) from None

    def _run(self, inputs: pl.DataFrame) -> pl.Series:
        last_use = {key: step.key for step in self.steps for key in (*step.tokens, step.guard)}
        frame = inputs
        for step in self.steps:
            # Each `replace` is measured before it is run, since polars aborts without memory.
            for arguments in replacements(step.tokens):
                text, old, new = (
                    _select(frame, Step("", (sql,), step.guard).sql()).cast(pl.String) for sql in arguments
                )
                change = new.str.len_chars().cast(pl.Int64) - old.str.len_chars()
                matches = text.str.count_matches(old, literal=True)
                self._check_lengths(text.str.len_chars() + matches * change, inputs)
            if doubt := time_as_number(step, frame.schema):
                self.doubts.add(f"{self.setting}: {doubt}")
            values = _values(frame, step)
            if values.dtype == pl.String:
                self._check_lengths(values.str.len_chars(), inputs)
            spent = [key for key in frame.columns[inputs.width :] if last_use.get(key) == step.key]
            frame = frame.drop(spent).with_columns(values.alias(step.key))
        overflow_possible = values.dtype.is_integer() and any(step.operator for step in self.steps)
        return values.cast(pl.Float64) if overflow_possible else values  # one type for all chunks

    def _check_lengths(self, lengths: pl.Series, inputs: pl.DataFrame) -> None:
        if not (lengths > limits.TEXT_GROWTH).any():
            return
        longest = inputs.select(pl.max_horizontal(0, pl.col(pl.String).str.len_chars())).to_series()
        if (lengths > longest + limits.TEXT_GROWTH).any():
            raise SpecError(
                f"{self.setting}: the expression lengthens a text by more than the limit of "
                f"{limits.TEXT_GROWTH:,} characters. Join or replace less."
            )


def _values(frame: pl.DataFrame, step: Step) -> pl.Series:
    """A step's values: null in place of NaN, and floats in place of whole numbers that would wrap."""
    values = _select(frame, step.sql())
    if step.operator and values.dtype.is_integer():
        values = _select(frame, step.sql("double"))
        if not (values.abs() > _LARGEST_WHOLE).any():
            values = _select(frame, step.sql("bigint"))
    return values.fill_nan(None) if values.dtype.is_float() else values


def _select(inputs: pl.DataFrame, sql: str) -> pl.Series:
    query = pl.SQLContext(source=inputs).execute(f'SELECT "{ROW}", ({sql}) AS result FROM source')
    return query.collect()["result"]


def parse_expression(text: str, setting: str, resolve: Callable[[str, str], str]) -> Expression:
    """`resolve(name, setting)` gives a column's key."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise SpecError(
            f"{setting}: the expression has {len(text):,} characters, and the limit is "
            f"{limits.EXPRESSION_CHARACTERS:,}. Split it into several derived columns."
        )
    tokens = [(str(found.lastgroup), found[0].strip()) for found in _TOKEN.finditer(text.strip())]
    _check_shape(tokens, text, setting)
    written: list[str] = []
    calls: list[str] = []  # what precedes each bracket that is open
    inputs = {}
    for (kind, token), (next_kind, following) in zip(tokens, [*tokens[1:], ("", "")], strict=True):
        word, previous = token.lower(), written[-1] if written else ""
        if token == "(":
            calls.append(previous)
        elif token == ")":
            calls.pop()
        if kind == "word" and _is_syntax(word, previous, following, next_kind, calls, setting):
            token = word
        elif kind in ("word", "name"):
            name = token if kind == "word" else token[1:-1].replace('""', '"')
            token = resolve(name, setting)
            inputs[token] = name
        written.append(token)
    if plan_size(written) > _TERMS:
        raise SpecError(
            f"{setting}: nullif, between, in, case and text functions repeat operands, and so pass "
            f"the limit of {_TERMS:,} terms. Split the expression into several derived columns."
        )
    return Expression(setting, tuple(written), inputs)


def _check_shape(tokens: list[tuple[str, str]], text: str, setting: str) -> None:
    closings: list[str] = []  # what each open bracket or case waits for
    operators = 0
    for (kind, token), (_, following) in zip(tokens, [*tokens[1:], ("", "")], strict=False):
        if kind == "other" or (kind == "text" and token.endswith("\\'")):
            hint = {"^": "Write power(x, 2).", "&": "Write AND.", "|": "Write OR."}.get(token)
            hint = hint or "Put text in 'single quotes', and unusual column names in \"double quotes\"."
            raise SpecError(f"{setting}: cannot read {quote(token)} in {quote(text)}. {hint}")
        if token == following == "*":
            raise SpecError(f"{setting}: SQL has no **. Write power(x, 2).")
        if token + following == "--" and "--" in text:
            raise SpecError(f"{setting}: an expression cannot hold a comment. Remove it, or write - (-x).")
        word = token.lower()
        operators += (kind == "mark" and token not in "(),") or word in _OPERATOR_WORDS
        if word in ("(", "case"):
            closings.append(")" if word == "(" else "end")
        elif word == ")" and closings[-1:] == ["end"]:
            break
        elif (word in (")", "end") and closings[-1:] != [word]) or (word == "," and ")" not in closings):
            raise SpecError(f"{setting}: {quote(text)} has a stray {token!r}. Write one expression.")
        elif word in (")", "end"):
            closings.pop()
        if closings.count(")") > _DEPTH or closings.count("end") > _CASES or operators > _OPERATORS:
            raise SpecError(
                f"{setting}: the expression passes the limit of {_DEPTH} nested brackets, {_CASES} nested "
                f"cases or {_OPERATORS} operators. Split it into several derived columns."
            )
    if closings or not tokens:
        fault = "empty" if not tokens else "missing a bracket" if closings[-1] == ")" else "missing an `end`"
        raise SpecError(f"{setting}: {quote(text)} is {fault}. Complete it.")


def _is_syntax(
    word: str, previous: str, following: str, next_kind: str, calls: list[str], setting: str
) -> bool:
    """Whether a bare word is SQL's own, and not a column's name."""
    inside = calls[-1] if calls else ""
    misplaced = word == "from" and previous != "distinct" and inside not in ("extract", "substring", "trim")
    if word == "select" or misplaced:
        raise SpecError(
            f"{setting}: an expression cannot hold a query or read other tables or files. Use only this "
            "table's columns, with double quotes around one that is named like a SQL word."
        )
    if word in KEYWORDS:
        return True
    if following != "(":
        typed = word in _TYPES and (previous in ("as", "::") or next_kind == "text")
        return typed or (inside == "extract" and previous == "(" and word.isascii() and word.isalpha())
    if word in _OVER_ROWS:
        raise SpecError(
            f"{setting}: {word}() looks at other rows, so it could not be repeated for a prediction. "
            "Write its value as a number, or use least() and greatest() within a row."
        )
    if word not in _FUNCTIONS:
        raise SpecError(f"{setting}: there is no function {quote(word)}. {suggest(word, sorted(_FUNCTIONS))}")
    return True
