import csv
import io

import numpy as np
import polars as pl
import pytest

import aidcore
from tests.cli.running import aid, write_spec


@pytest.fixture
def stored(tmp_path):
    """A result for =y = 1 + 2 ln(x) + 5 [town is west], whose own table is gone."""
    x, town = np.arange(1.0, 41), np.array(["east", "west"] * 20)
    pl.DataFrame({"x": x, "town": town, "=y": 1 + 2 * np.log(x) + 5 * (town == "west")}).write_csv(
        tmp_path / "old.csv"
    )
    data = {"path": "old.csv", "target": "=y", "features": ["log_x", "town"], "derived": {"log_x": "ln(x)"}}
    aid("solve", write_spec(tmp_path, data | {"missing": "drop"}), "--output", tmp_path / "result.json")
    (tmp_path / "old.csv").unlink()
    return tmp_path / "result.json"


def predict(stored, text, *options):
    (stored.parent / "new.csv").write_text(text)
    return aid("predict", stored, stored.parent / "new.csv", *options)


def test_it_repeats_the_encoding_and_keeps_every_row_in_its_place(stored):
    ran = predict(stored, "town,other,x\nwest,a,1\nwest,b,\nwest,c,100\n")
    header, first, second, third = csv.reader(io.StringIO(ran.stdout))
    assert header == ["'=y"]  # no formula to a spreadsheet
    assert [float(*first), second, float(*third)] == [
        pytest.approx(6),
        [""],
        pytest.approx(6 + 2 * np.log(100)),
    ]
    assert "No prediction for 1 row" in ran.stderr


@pytest.mark.parametrize(
    ("text", "named"), [("x,town\n1,east\n2,north\n", "'north'"), ("x,z\n1,2\n", "'town'")]
)
def test_an_unseen_level_or_a_missing_column_is_named(stored, tmp_path, text, named):
    ran = predict(stored, text)
    assert (ran.exit_code, ran.stdout, named in ran.stderr) == (2, "", True)
    (tmp_path / "out.csv").write_text("earlier")
    predict(stored, text, "--output", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "earlier"


def test_the_output_is_the_same_csv_and_never_an_input(stored, tmp_path):
    text = "x,town\n1,east\n"
    predict(stored, text, "--output", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == predict(stored, text).stdout
    for name in ("new.csv", "result.json"):
        assert "an input" in predict(stored, text, "--output", tmp_path / name).stderr


def test_crossing_quantiles_are_counted(tmp_path):
    result = aidcore.solve(write_spec(tmp_path, problem={"quantile": [0.9, 0.1]}))
    result.save(tmp_path / "result.json")
    # The two lines meet at an income of about 150.
    ran = predict(tmp_path / "result.json", "income\n0\n100\n500\n1000\n2000\n")
    assert ran.stdout.splitlines()[0] == "foodexp[quantile 0.9],foodexp[quantile 0.1]"
    assert "cross on 2 of 5 rows" in ran.stderr
    with pytest.warns(UserWarning, match="cross on 1 of 2 rows"):
        values = result.predict([[0], [1000]])
    assert values[0] == pytest.approx([fit.coefficients[0] for fit in result.fits])


@pytest.mark.parametrize(
    ("text", "x"), [("x,z\n1.250,1\n", 1.25), ("x;z\n1.250;1\n", 1250), ("x\n1.250\n", 1250)]
)
def test_a_stated_decimal_comma_holds_only_for_files_like_the_fitted_one(tmp_path, text, x):
    (tmp_path / "old.csv").write_text("x;y\n1,5;3\n2,5;5\n4;8\n")
    spec = write_spec(tmp_path, {"path": "old.csv", "target": "y", "decimal": ","})
    aid("solve", spec, "--output", tmp_path / "result.json")
    assert float(predict(tmp_path / "result.json", text).stdout.split()[1]) == pytest.approx(2 * x)
