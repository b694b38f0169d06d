"""Numbers in expressions, against Python's own arithmetic."""

import math
import operator
import random

import polars as pl
import pytest

from aidcore.errors import SpecError
from tests.reading.tables import contents, load, refusal

NAN = math.nan


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "table.parquet"
    columns = {"x": [-1.0, 0.0, 4.0], "z": [NAN, 7.0, None], "t": ["none", "3", "NaN"], "y": [1, 2, 3]}
    pl.DataFrame(columns).with_columns(day=pl.date(2020, 1, 31)).write_parquet(path)
    return path


def derived(table, text):
    """A value for each row, and None where it is missing."""
    found = contents(load(table, derived={"q": text}, features=["q"], missing="drop"))
    return list(map(dict(zip(found["y"], found["q"], strict=True)).get, [1, 2, 3]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("z > 5", [None, 1, None]),
        ("z is null", [1, 0, 1]),
        ("coalesce(z, 0)", [0, 7, 0]),
        ("sqrt(x) > 1", [None, 0, 1]),
        ("not sqrt(x) between 1 and 3", [None, 1, 0]),
        ("coalesce(x / x, 9) + ifnull(x % x, 9)", [1, 18, 1]),
        ("greatest(power(x, 0.5), 1)", [1, 1, 2]),
        ("case when 1 + ln(x) * 2 > 0 then 1 else 0 end", [0, 0, 1]),
        ("(1 / x - 1 / x) is null", [0, 1, 0]),
        ("try_cast(t as double) > 0", [None, 1, None]),
        ("if(asin(x) in (0, 1), 1, 2)", [2, 1, 2]),
    ],
)
def test_nan_is_missing_wherever_it_arises(table, text, expected):
    assert derived(table, text) == expected


def test_a_filter_counts_nan_as_undecided(table):
    found = load(table, features=[], filter="sqrt(x) >= 0")
    assert contents(found) == {"y": [2, 3]} and "1 row" in found.warnings[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("power(10, 10)", 1e10),
        ("pow(2, -1)", 0.5),
        ("power(length('abc'), 50)", 3.0**50),
        ("4000000000 * 4000000000 * 4", 6.4e19),
        ("9000000000000000000 + 9000000000000000000", 1.8e19),
        ("(y > 0) * 100000 * 100000", 1e10),
        ("((y < 0) + (y < 0)) - ((y > 0) + (y > 0))", -2),
        ("cast(y / y * 1e10 as int) * (y / y * 1e10)::int", 1e20),
        ("1.0 / 3.0", 1 / 3),
        ("2 - -3 * 4 % 5 - 1", 3),
        ("length(year(day) + 1 || '')", 4),
        ("day + 2 * 3 - date '2020-01-31'", 6),
    ],
)
def test_numbers_neither_wrap_nor_lose_digits(table, text, expected):
    assert derived(table, text) == pytest.approx([expected] * 3, rel=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "case when t = 'none' then -1 when t <> '3' then 0 else 2 * cast(t as int) end",
        "case t when '3' then 2 * t::int when 'none' then -1 else 0 end",
        "if(t <> '3', if(t = 'none', -1, 0), cast(t as int) + 3)",
    ],
)
def test_a_branch_is_computed_only_for_its_own_rows(table, text):
    assert derived(table, text) == [-1, 6, 0]


def test_random_arithmetic_on_whole_numbers_is_that_of_python(table):
    rng, marks = random.Random(0), {"+": operator.add, "-": operator.sub, "*": operator.mul}

    def tree(depth):
        if not depth:
            value = rng.randrange(-(10 ** rng.randrange(1, 12)), 10**9)
            return f"({value})", value
        mark, (left, a), (right, b) = rng.choice(list(marks)), tree(depth - 1), tree(depth - 1)
        return f"({left} {mark} {right})", marks[mark](a, b)

    for text, value in (tree(3) for _ in range(15)):
        assert derived(table, text)[0] == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("case when y > 1 then 1", "`end`"),
        ("(case when y > 1 then 1) end", "`end`"),
        ("y end", "stray"),
        ("y +", "syntax"),
        ("y * * 2", "power"),
        ("power()", "syntax"),
        ("case when y > 1 then 1 else " * 60 + "0" + " end" * 60, "50 nested cases"),
    ],
)
def test_broken_expressions_are_named(table, text, cause):
    assert cause in refusal(derived, table, text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("day >= 2020", "a date"),
        ("day >= 2020-06-01", "a date"),
        ("x < day", "a date"),
        ("day - date '2020-01-01' > 7", "a duration"),
        ("(day - date '2020-01-01') between 0 and 7", "a duration"),
        ("sqrt(day - date '2020-01-01')", "a duration"),
        ("power(day - date '2020-01-01', 2)", "a duration"),
        ("year(day) >= 2020 and day >= '2020-01-01'", None),
        ("day - date '2020-01-01' > 0", None),
        ("(day - date '2020-01-01') / interval '1 day' > 7", None),
        ("case when x > 0 then 1 when day > '2020-01-01' then date_part('year', day) end", None),
    ],
)
def test_a_time_that_is_taken_for_a_number_is_warned_of(table, text, words):
    warnings = load(table, derived={"q": text}, features=["q"]).warnings
    expected = [f"data.derived.q: {words}"] if words else []
    assert [warning.partition(" is taken for a number")[0] for warning in warnings] == expected


def test_a_filter_that_a_date_without_quotes_empties_says_so(table):
    assert "Put a date in quotes" in refusal(load, table, filter="day < 2020-06-01")


@pytest.mark.parametrize("text", ["case when x > 0 then {} else 365 end", "if(x > 0, 365, {})"])
def test_a_duration_beside_a_number_is_named_whether_or_not_polars_takes_it(table, text):
    try:
        said = load(table, derived={"q": text.format("day - date '2020-01-01'")}, features=["q"]).warnings[0]
    except SpecError as error:
        said = str(error)
    assert "a duration is taken for a number" in said
