"""Times that an expression takes for numbers. polars then counts their stored unit, without a word."""

from __future__ import annotations

import re
from collections.abc import Mapping

import polars as pl

from aidcore.reading.encoding.steps import Step, is_number

_COMPUTED = re.compile(r"(?:sqrt|cbrt|exp|pow(?:er)? \( cast) \( (\w+) (?:\)|as)")
_BRANCHES = re.compile(r"(?:then|else) (\S+)(?= when| else| end)|if \( .*? , (\S+) , (\S+) \)")
_DATE = (
    "a date is taken for a number, so it counts days or fractions of a second from 1970. "
    "Put a date in quotes, as in x >= '2020-01-31', or write year(x) >= 2020."
)
_DURATION = (
    "a duration is taken for a number, so it counts fractions of a second, and not days. "
    "For days, write (x) / interval '1 day'."
)


def time_as_number(step: Step, types: Mapping[str, pl.DataType]) -> str | None:
    """A warning if the step does so. `types` are those of the columns and of the earlier steps."""
    times = {key for key in step.tokens if key in types and types[key].is_temporal()}
    if not times:
        return None

    def is_numeric(token: str) -> bool:
        return types[token].is_numeric() if token in types else is_number(token)

    outline = " ".join(step.outline)
    taken = _COMPUTED.findall(outline)
    taken += [own for own, other in step.comparisons if is_numeric(other) and other != "0"]  # 0 in any unit
    branches = [value for found in _BRANCHES.findall(outline) for value in found if value]
    taken += branches if any(map(is_numeric, branches)) else []
    for key in filter(times.__contains__, taken):
        return _DATE if types[key] in (pl.Date, pl.Datetime) else _DURATION
    return None
