"""Dates and times in their usual spellings."""

from __future__ import annotations

import polars as pl

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAME = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    "|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_FIELD = rf"[0-9]{{1,4}}|{_NAME}"
_GAP = r"(?:st|nd|rd|th)?(?:[-/]|\.? |\.|, )"
_TIME = (
    r"(?:(?:t|,? +)(?<hour>[01]?[0-9]|2[0-3]):(?<minute>[0-5][0-9])(?::(?<second>[0-5][0-9](?:[.,][0-9]+)?))?"
    r" ?(?<half>am|pm)? ?(?:z|utc|gmt)?(?:(?<sign>[-+])(?<zone_hour>[0-9]{2}):?(?<zone_minute>[0-9]{2})?)?)?"
)
_DATE = rf"^{_WEEKDAY}(?<a>{_FIELD}){_GAP}(?<b>{_FIELD}){_GAP}(?<c>[0-9]{{1,4}}){_TIME}$"
_ISO = {10: "%Y-%m-%d", 19: "%Y-%m-%d{}%H:%M:%S"}
_FIRST_YEAR = 1000  # of four digits: polars would take the day of 12-01-2020 for a year

CANDIDATE = (
    r"^([0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/][0-9]{1,2}[-/]([0-9]{2}){1,2}"
    r"|[0-9]{1,2}\. ?[0-9]{1,2}\. ?[0-9]{4}|[0-9]{2}\.[0-9]{2}\.[0-9]{2})([ T,]|$)"
    r"|[0-9].*[a-zA-Z]{3}.*[0-9]|[a-zA-Z]{3}.*[0-9][^0-9]+[0-9]{2}"
)
"""What may be a date. Versions such as 1.2.10 are not."""


def parse(text: pl.Series, order: str | None) -> pl.Series:
    """Times in UTC; null where a cell is no date, or needs an `order` of day and month and has none."""
    first = text.drop_nulls().first()
    if isinstance(first, str) and len(first) in _ISO and first[4] == "-":
        spelling = _ISO[len(first)].format("T" if "T" in first else " ")
        values = text.str.to_datetime(spelling, time_unit="us", strict=False)
        if values.null_count() == text.null_count() and (values.dt.year() >= _FIRST_YEAR).all():
            return values
    distinct = text.unique().drop_nulls()
    values = _parse_any(distinct, order)
    return text.replace_strict(distinct, values, default=None, return_dtype=pl.Datetime("us"))


def _parse_any(text: pl.Series, order: str | None) -> pl.Series:
    fields = text.str.to_lowercase().str.extract_groups(_DATE).struct.unnest()
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
    named_first, named_second = (field.str.contains("^[a-z]") for field in (a, b))
    year_first = (a.str.contains("^[0-9]{4}")) | (
        pl.lit(order == "ymd") & ~named_first & (c.str.len_bytes() < 3)
    )
    month_first = named_first | (pl.lit(order == "mdy") & ~named_second)
    settled = year_first | named_first | named_second | (a == b) | pl.lit(order in ("dmy", "mdy"))
    fields = fields.with_columns(
        year=pl.when(year_first).then(a).when(settled).then(c),
        month=pl.when(~year_first & month_first).then(a).otherwise(b),
        day=pl.when(year_first).then(c).when(month_first).then(b).otherwise(a),
    )
    year, month = pl.col("year"), pl.col("month")
    century = pl.when(year >= "69").then(pl.lit("19")).otherwise(pl.lit("20"))  # as POSIX has it
    year = pl.when(year.str.len_bytes() == 2).then(century + year).when(year.str.len_bytes() == 4).then(year)
    month = month.str.slice(0, 3).replace(_MONTHS, [str(number) for number in range(1, 13)])
    day = pl.concat_str(year, month, "day", separator="-").str.to_datetime(
        "%Y-%m-%d", time_unit="us", strict=False
    )
    microseconds = (_seconds() * 1e6).round().cast(pl.Int64)
    return fields.select(day + microseconds.cast(pl.Duration("us"))).to_series()


def _seconds() -> pl.Expr:
    """From midnight in UTC. Null for a time such as 13:00 AM."""

    def number(field: str) -> pl.Expr:
        return pl.col(field).str.replace(",", ".").cast(pl.Float64).fill_null(0)

    half = pl.col("half")
    hour, afternoon = number("hour"), half == "pm"
    hour = pl.when(half.is_null()).then(hour).when(afternoon | (hour <= 12)).then(hour % 12 + 12 * afternoon)
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    zone = sign * (60 * number("zone_hour") + number("zone_minute"))
    return 60 * (60 * hour + number("minute") - zone) + number("second")
