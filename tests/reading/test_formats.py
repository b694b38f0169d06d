"""One table in every format; and what Stata, SPSS, SAS and JSON Lines have of their own."""

import datetime as dt
import gc
import gzip
import json
import pickle
import random
import sys
from types import SimpleNamespace

import numpy as np
import polars as pl
import pyreadstat
import pytest
from typer.testing import CliRunner

import aidcore
from aidcore.cli.app import app
from aidcore.common import limits
from aidcore.errors import AidError
from aidcore.spec.data import DataSpec
from tests.reading.tables import TINY, contents, load, refusal, saved

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

RNG = np.random.default_rng(0)
X, TOWN, DAY = RNG.normal(size=600), RNG.choice(["Bonn", "Ulm"], 600), RNG.integers(-9000, 20_000, 600)
Y = 2 * X + (TOWN == "Ulm") + RNG.normal(size=600)
FRAME = pl.DataFrame({"x": X, "town": TOWN, "day": pl.Series(DAY).cast(pl.Date), "y": Y})


def packed(write, pack):
    return lambda frame, path: (write(frame, path), path.write_bytes(pack(path.read_bytes())))


WRITERS = {
    "stata": pyreadstat.write_dta,
    "old stata": lambda frame, path: pyreadstat.write_dta(frame, path, version=10),
    "spss": pyreadstat.write_sav,
    "spss by rows": lambda frame, path: pyreadstat.write_sav(frame, path, row_compress=True),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "sas": pyreadstat.write_sas7bdat,
    "sas transport": pyreadstat.write_xport,
    "feather": lambda frame, path: frame.write_ipc(path, compression="zstd"),
    "arrow stream": pl.DataFrame.write_ipc_stream,
    "json lines": pl.DataFrame.write_ndjson,
    "csv.zst": packed(pl.DataFrame.write_csv, zstd.compress),
    "jsonl.zst": packed(pl.DataFrame.write_ndjson, zstd.compress),
    "dta.gz": packed(pyreadstat.write_dta, gzip.compress),
}


def written(folder, kind, frame=FRAME):
    WRITERS[kind](frame, folder / "table")  # with no suffix to go by
    return folder / "table"


@pytest.fixture(scope="module")
def result():
    return aidcore.fit("regression", FRAME, "y")


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_table_and_predictions(tmp_path, kind, result):
    path = written(tmp_path, kind)
    expected = {"x": X, "town[Ulm]": TOWN == "Ulm", "day": DAY, "y": Y}
    for memory in (None, TINY):
        table = load(path, memory=memory)
        assert contents(table) == {name: values.tolist() for name, values in expected.items()}
        assert not table.warnings
    design = np.column_stack([np.ones(600), X, TOWN == "Ulm", DAY])
    assert result.predict(path) == pytest.approx(design @ result.coefficients)


@pytest.mark.parametrize("kind", sorted(set(WRITERS) - {"sas transport"}))  # which states no count of rows
def test_a_file_cut_short_is_named(tmp_path, kind):
    path = written(tmp_path, kind)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    assert str(path) in refusal(load, path)


@pytest.mark.parametrize("kind", ["stata", "spss by rows", "sas", "json lines"])
def test_any_damage_gives_a_table_or_one_clear_error(tmp_path, kind):
    path, rng = written(tmp_path, kind, FRAME.head(9)), random.Random(0)
    whole, refused = path.read_bytes(), 0
    for _ in range(25):
        at = rng.choice([at for at, byte in enumerate(whole) if byte])
        path.write_bytes(whole[:at] + rng.randbytes(4) + whole[at + 4 :])
        try:
            load(path)
        except AidError:
            refused += 1
    assert refused


@pytest.mark.parametrize("kind", ["stata", "feather", "json lines"])
def test_the_limit_on_columns_holds(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "COLUMNS", 3)
    assert "limit is 3 columns" in refusal(load, written(tmp_path, kind))


@pytest.mark.parametrize("kind", ["zsav", "csv.zst", "dta.gz"])
def test_the_limit_on_expansion_holds(tmp_path, monkeypatch, kind):
    path = written(tmp_path, kind, pl.DataFrame({"y": np.ones(50_000)}))
    monkeypatch.setattr(limits, "EXPANSION_FREE_BYTES", 0)
    monkeypatch.setattr(limits, "EXPANSION", 20)
    assert "expands" in refusal(load, path)


def test_a_missing_reader_names_its_extra(tmp_path, monkeypatch):
    path = written(tmp_path, "stata")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert "[readstat]" in refusal(load, path)


def test_a_copy_goes_with_its_table(tmp_path, monkeypatch):
    path, copies = written(tmp_path, "dta.gz"), tmp_path / "copies"
    copies.mkdir()
    monkeypatch.setenv("TMPDIR", str(copies))
    monkeypatch.setattr("tempfile.tempdir", str(copies))
    table = load(path, memory=TINY)
    assert len(list(copies.iterdir())) == 1
    del table
    gc.collect()
    assert not list(copies.iterdir())


@pytest.mark.parametrize("kind", ["csv.zst", "stata", "feather"])
def test_standard_input(tmp_path, monkeypatch, kind, result):
    def piped(*arguments, table=written(tmp_path, kind).read_bytes()):  # noqa: B008
        return CliRunner().invoke(app, arguments, input=table)

    monkeypatch.chdir(tmp_path)
    assert piped("init", "-", "--target", "y", "--output", "spec.toml").exit_code == 0
    assert piped("solve", "spec.toml", "--data", "-", "--output", "fit.json").exit_code == 0
    stored = aidcore.Result.load("fit.json")
    assert stored.objective == pytest.approx(result.objective) and stored.spec["data"]["path"] == "-"
    predicted = piped("predict", "fit.json", "-").stdout.split()[1:]
    assert list(map(float, predicted)) == pytest.approx(result.predict(FRAME))
    assert "standard input is empty" in piped("solve", "spec.toml", table=b"").stderr
    assert (
        "of standard input" in piped("predict", "fit.json", "-", table=b"x,town,day\n1,Rom,2020-01-01").stderr
    )


def test_predict_takes_keys_for_its_table(tmp_path, aid):
    aidcore.fit("regression", pl.DataFrame({"x": [0, 1], "y": [0, 2]}), "y").save(
        fit := tmp_path / "fit.json"
    )
    new = saved(tmp_path, "x;z\n1,500;a\n;b\n")
    assert "data.decimal" in aid("predict", fit, new).stderr
    for mark, expected in ((",", 3), (".", 3000)):
        ran = aid("predict", fit, new, "--set", f"data.decimal={mark}", "--set", "data.missing=drop")
        assert float(ran.stdout.split()[1]) == pytest.approx(expected) and ran.stdout.split()[2] == '""'
    for change, named in (
        ("data.decimals=,", "data.decimal'"),
        ("problem.quantile=1", "how the table is read"),
    ):
        ran = aid("predict", fit, new, "--set", change)
        assert ran.exit_code == 2 and named in ran.stderr


@pytest.fixture(params=["write_dta", "write_sav"])
def survey(request, tmp_path):
    frame = pl.DataFrame({"region": [1, 2, 3, 2], "age": [30, 90, 41, 52], "y": [1, 2, 2, 1]})
    labels = {
        "region": {1: "east", 2: "west", 3: "west"},
        "age": {90: "90 or more"},
        "y": {1: "no", 2: "yes"},
    }
    getattr(pyreadstat, request.param)(frame, tmp_path / "survey", variable_value_labels=labels)
    return tmp_path / "survey"


def test_value_labels_become_levels_where_every_value_has_one(survey):
    table = load(survey)
    assert table.columns.levels == {"region": ("east", "west (2)", "west (3)")}
    assert contents(table)["age"] == [30, 90, 41, 52] and contents(table)["y"] == [1, 2, 2, 1]
    assert len(table.warnings) == 1 and "'age'" in table.warnings[0]
    ages = ("30", "41", "52", "90 or more")
    assert load(survey, value_labels=True).columns.levels["age"] == ages
    assert load(survey, value_labels=False, categorical=["age"]).columns.levels == {"age": ages}


def test_a_filter_sees_the_labels_or_says_so(survey):
    assert load(survey, filter="region <> 'east'").count == 3
    assert load(survey, filter="region <> 1", value_labels=False).count == 3
    chosen = "case when region = 'east' then 0 when region <> 'east' then 1 end = 1"
    assert load(survey, filter=chosen).count == load(survey, filter="length(region) > 4").count == 3
    for condition in (
        "region <> 1",
        "region not in (1, 2)",
        "2 = region",
        "case region when 1 then true end",
    ):
        assert "data.value_labels" in refusal(load, survey, filter=condition)


def test_prediction_reads_codes_or_labels_as_the_fit_did(survey):
    for labels, region in ((False, [1, 2, 3, 2]), (None, ["east", "west (2)", "west (3)", "west (2)"])):
        data = {"path": survey, "target": "age", "features": ["region"], "value_labels": labels}
        fit = aidcore.solve({"data": data, "problem": "regression"})
        assert fit.predict(survey).tolist() == fit.predict(pl.DataFrame({"region": region})).tolist()


@pytest.mark.parametrize(
    ("write", "code", "options"),
    [
        ("write_dta", "a", {"missing_user_values": {"x": ["a"]}}),
        ("write_sas7bdat", "A", {"missing_user_values": {"x": ["A"]}}),
        ("write_sav", -99.0, {"missing_ranges": {"x": [{"lo": -99, "hi": -90}]}}),
    ],
)
def test_missing_codes_are_missing(tmp_path, write, code, options):
    x = pl.Series([1.5, code, None, 2.5, 3.5], dtype=pl.Object if isinstance(code, str) else pl.Float64)
    if write != "write_sas7bdat":
        options = options | {"variable_value_labels": {"x": {code: "refused"}}}
    frame = pl.DataFrame({"x": x, "g": ["a", "a", "a", "", "b"], "y": range(5)})
    getattr(pyreadstat, write)(frame, tmp_path / "table", **options)
    table = load(tmp_path / "table", missing="drop")
    assert contents(table) == {"x": [1.5, 3.5], "g[b]": [0, 1], "y": [0, 4]} and len(table.warnings) == 1


@pytest.mark.parametrize("kind", ["stata", "spss", "sas"])
def test_dates_and_times_are_days(tmp_path, kind):
    frame = pl.DataFrame({"when": [dt.datetime(1970, 1, 2, 12), dt.datetime(1959, 12, 31, 6)], "y": [1, 2]})
    if kind != "stata":  # which has no type for a time of day
        frame = frame.with_columns(start=dt.time(6))
    found = contents(load(written(tmp_path, kind, frame)))
    assert found["when"] == [1.5, -3653.75] and found.get("start", [0.25] * 2) == [0.25] * 2


def test_sas_finds_its_labels_in_a_catalog(tmp_path, monkeypatch):
    frame, path = pl.DataFrame({"sex": [1.0, 2.0], "y": [1, 2]}), tmp_path / "table.sas7bdat"
    pyreadstat.write_sas7bdat(frame, path, variable_format={"sex": "SEXF"})
    assert not load(path).columns.levels
    saved(tmp_path, "no catalog", "formats.sas7bcat")
    assert "formats.sas7bcat is damaged" in refusal(load, path)
    catalog = SimpleNamespace(value_labels={"SEXF": {1.0: "f", 2.0: "m"}})  # no free library writes one
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: ({}, catalog))
    assert load(path).columns.levels == {"sex": ("f", "m")}


def lines(folder, *rows):
    return saved(folder, "".join(row if isinstance(row, str) else json.dumps(row) + "\n" for row in rows))


@pytest.mark.parametrize("gap", [None, float("nan"), "NA"])
def test_json_keeps_text_as_text_and_finds_late_keys(tmp_path, gap):
    early = [{"y": 1, "zip": "01", "land": "NA", "tags": [1]}] * 3000
    late = [{"x": x, "land": "DE", "zip": "02", "y": 2.125} for x in (0.1 + 0.2, gap, 1e300)]
    path = lines(tmp_path, *early, "\n", *late)
    table = load(path, features=["zip", "land", "q"], derived={"q": "coalesce(x, -1)"})
    assert table.columns.levels == {"zip": ("01", "02"), "land": ("DE", "NA")}
    assert contents(table)["q"][-4:] == [-1, 0.1 + 0.2, -1, 1e300] and contents(table)["y"][-1] == 2.125
    assert "'zip' stand in quotes" in table.warnings[0] and "'tags'" in refusal(load, path)


def test_json_with_comments_and_decimals_in_quotes(tmp_path):
    path = lines(tmp_path, "// exported today\n", {"x": "1.250", "y": "3"}, {"x": "2.500", "y": "7"})
    assert contents(load(path)) == {"x": [1.25, 2.5], "y": [3, 7]}


@pytest.mark.parametrize("bad", ['{"x": 1, "y"\n', "[1, 2]\n", {"x": "ten", "y": 1}, {"x": None}, {}])
def test_a_fault_in_json_names_its_line(tmp_path, bad):
    assert "row 4 of" in refusal(load, lines(tmp_path, {"x": 1, "y": 1}, "\n", {"x": 2, "y": 5}, bad))


def test_a_pickle_from_before_a_key_was_added_gets_its_default():
    old = DataSpec(path="table.csv")
    del vars(old)["total_row"]
    assert pickle.loads(pickle.dumps(old)) == DataSpec(path="table.csv")
