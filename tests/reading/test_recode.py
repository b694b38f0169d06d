import numpy as np
import pandas as pd
import polars as pl
import pytest

import aidcore
from aidcore.data.table import Columns
from aidcore.reading.load import load_table
from aidcore.reading.recode import recode
from aidcore.spec.data import DataSpec
from tests.reading.tables import refusal, saved

FITTED = "Title\ng;a;n;y\n01;1,5;9;1\nx;2;10;2\nz;3;9;3\n"
ENCODED = [[0, 1, 4, 1], [0, 0, 6, 0]]


def recoder(folder, **keys):
    data = DataSpec(
        path=str(saved(folder, FITTED, "fitted.csv")),
        header_row=2,
        target="log",
        features=["g", "twice", "n"],
        categorical=["n"],
        derived={"log": "ln(y)", "twice": "2 * a"},
        filter="y > 0",
        **keys,
    )
    table = load_table(data)
    return lambda source: dense(source, table.columns, data, table.detected)


def dense(source, columns, data=None, detected=None):
    blocks, masks = zip(*recode(source, columns, data, detected or {}), strict=True)
    return np.vstack([block.features.dense() for block in blocks]).tolist(), np.concatenate(masks).tolist()


def test_new_rows_in_any_form(tmp_path):
    new = {"N": [10.0, 9.0], "other": [[1], [2]], "a": [2, 3], "g": ["z", "01"]}
    pl.DataFrame(new).write_parquet(tmp_path / "new.parquet")
    text = saved(tmp_path, "N,a,g\n10.0,2,z\n\n9,3,01\n")
    for source in (
        text,
        str(tmp_path / "new.parquet"),
        pl.DataFrame(new),
        pl.LazyFrame(new),
        pd.DataFrame(new),
    ):
        assert recoder(tmp_path)(source) == (ENCODED, [True, True])


def test_columns_are_read_as_they_were_in_the_fit(tmp_path):
    assert recoder(tmp_path)(saved(tmp_path, "g;a;n\n01;1.234;9\n"))[0] == [[0, 0, 2468, 0]]
    late = saved(tmp_path, "g,a,n\n" + "z,2,10\n" * 12_000 + 'z,"1,000.5",10\n')
    assert recoder(tmp_path)(late)[0] == [ENCODED[0]] * 12_000 + [[0, 1, 2001, 1]]


def test_missing_values_are_refused_or_masked(tmp_path):
    path = saved(tmp_path, "g,a,n\nz,2,10\nz,,10\n01,3,9\n")
    assert "row 3" in refusal(recoder(tmp_path), path)
    assert recoder(tmp_path, missing="drop")(path) == (ENCODED, [True, False, True])
    assert recoder(tmp_path, missing="drop")(saved(tmp_path, "g,a,n\n,2,10\n")) == ([], [False])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("g,a,n\nz,2,10\nzz,2,10\n", "row 3"),
        ("g,a,n\nz,2,11\n", "'11', which the fit never saw"),
        ("g,a\nz,2\n", "no column 'n'"),
        ("g,n\nz,9\n", "no column 'a'"),
        ("g,a,n\nz,two,9\n", "'two'"),
    ],
)
def test_refusals(tmp_path, text, words):
    assert words in refusal(recoder(tmp_path), saved(tmp_path, text))


def test_arrays_go_by_position():
    plain, coded = Columns(("x1", "x2")), Columns(("n", "a"), levels={"n": ("9", "10")})
    assert dense([[1, 2]], plain) == dense(pd.DataFrame({"u": [1], "v": [2]}), plain) == ([[1, 2]], [True])
    assert dense([[10, 2], [9, 3]], coded)[0] == [[1, 2], [0, 3]]
    assert "2 features" in refusal(dense, [1, 2], plain)
    assert "row 0" in refusal(dense, [[1, np.nan]], plain)


def test_dates_and_numbers_do_not_stand_for_each_other(tmp_path):
    data = DataSpec(path=str(saved(tmp_path, "day,a,y\n1970-01-03,1,1\n1970-01-09,5,2\n")), target="y")
    table = load_table(data)
    fit, days = (table.columns, data, table.detected), pd.to_datetime(["1970-01-11"])
    assert dense(pd.DataFrame({"day": days, "a": 2}), *fit)[0] == dense([[10, 2]], *fit)[0] == [[10, 2]]
    assert "'day' holds numbers" in refusal(dense, pd.DataFrame({"day": [1971], "a": 2}), *fit)
    assert "'a' holds dates" in refusal(dense, pd.DataFrame({"day": days, "a": days}), *fit)
    for text in ("day,a\n1971,2\n", "day,a\n1970-01-11,1970-01-11\n"):
        assert refusal(dense, saved(tmp_path, text, "new.csv"), *fit)


def test_no_remedy_names_the_filter_which_is_not_repeated(tmp_path):
    message = refusal(recoder(tmp_path), pl.DataFrame({"g": ["z"], "a": [np.inf], "n": [9]}))
    assert "drop the row" in message and "filter" not in message


@pytest.fixture
def times(tmp_path):
    """The same three moments and days in four forms, of which the text has lost its zone's name."""
    moments = pd.date_range("2021-03-01 00:30", periods=3, freq="5h", tz="Europe/Berlin")
    pandas = pd.DataFrame({"at": moments, "day": pd.date_range("1970-01-02", periods=3), "y": [1, 2, 4]})
    polars = pl.DataFrame({"at": moments.to_pydatetime().tolist(), "day": [1, 2, 3], "y": [1, 2, 4]})
    polars = polars.cast({"day": pl.Date, "at": pl.Datetime("ms", "Europe/Berlin")})
    polars.write_parquet(tmp_path / "times.parquet")
    text = saved(tmp_path, pandas.to_csv(index=False))
    return {"pandas": pandas, "polars": polars, "parquet": tmp_path / "times.parquet", "text": text}


@pytest.mark.parametrize("form", ["pandas", "polars", "parquet", "text"])
def test_an_expression_sees_new_times_in_the_zone_and_the_unit_of_the_fit(times, form):
    keys = {"derived": {"hour": "hour(at)", "count": "cast(day as double)"}, "features": ["hour", "count"]}
    if form in ("pandas", "polars"):
        result = aidcore.fit("regression", times[form], "y", data=keys)
    else:
        result = aidcore.solve(
            {"data": {"path": times[form], "target": "y", **keys}, "problem": "regression"}
        )
    hours = [23, 4, 9] if form == "text" else [0, 5, 10]
    unit = 1 if form in ("polars", "parquet") else 86_400e6
    for name, source in times.items():
        notes = []
        ((block, _),) = recode(
            source, result.columns, DataSpec(path="", **keys), result.detected, notes=notes
        )
        assert block.features.dense().T.tolist() == [hours, [unit, 2 * unit, 3 * unit]]
        assert any("taken as UTC" in note for note in notes) == ((name == "text") != (form == "text"))


def test_ids_that_floats_would_merge_are_told_apart_in_new_text(tmp_path):
    frame = pl.DataFrame({"id": [2**53, 2**53 + 1] * 3, "y": [1.0, 5.0] * 3})
    for formula in ("y ~ 1 | id", "y ~ factor(id)"):
        result = aidcore.fit("regression", frame, formula)
        assert result.predict(saved(tmp_path, frame.write_csv())) == pytest.approx(frame["y"].to_list())


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", object])
def test_long_ids_of_pandas_stay_apart_beside_a_missing_one(dtype):
    ids = pd.Series([2**60, 2**60 + 1, None], dtype=dtype)
    frame = pd.DataFrame({"id": ids, "y": [1.0, 5.0, 3.0]})
    result = aidcore.fit("regression", frame, "y ~ factor(id)", data={"missing": "drop"})
    assert result.columns.levels["factor(id)"] == (str(2**60), str(2**60 + 1))


def test_truth_values_are_one_factor_beside_a_missing_one_and_in_an_array():
    frame = pd.DataFrame({"b": pd.array([False, True, None], dtype="boolean"), "y": [1.0, 5.0, 3.0]})
    result = aidcore.fit("regression", frame, "y ~ b", data={"missing": "drop"})
    assert result.columns.names == ("b[true]",)
    assert result.predict([[1], [0]]) == pytest.approx([5, 1])
    assert "never saw" in refusal(result.predict, [[2]])
