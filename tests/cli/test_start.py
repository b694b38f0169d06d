"""`aid init` and `aid check`."""

import json
import tomllib

import numpy as np
import polars as pl
import pytest

from aidcore.registry.installed import installed
from tests.cli.running import ROOT, aid, write_spec

ODD = 'a "b"\\\x7f #ü😀'


@pytest.fixture
def homes(tmp_path):
    rng = np.random.default_rng(0)
    frame = pl.DataFrame(
        {
            "id": np.arange(60) + 1000,
            "owner": [f"person {row}" for row in range(60)],
            ODD: [None, *rng.normal(size=59)],
            "town": rng.choice(["north", "south", "west"], 60),
            "price": rng.normal(size=60),
        }
    )
    frame.write_csv(tmp_path / "homes.csv", separator=";")
    return tmp_path / "homes.csv"


def test_the_printed_spec_runs_as_it_is_from_any_folder(homes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = aid("init", "homes.csv", "--target", "Price").stdout
    assert tomllib.loads(text)["data"]["features"] == [ODD, "town"]
    assert [line.split('"')[1] for line in text.splitlines() if "left out: " in line and "an id" in line] == [
        "id",
        "owner",
    ]
    (tmp_path / "specs").mkdir()
    (tmp_path / "specs" / "spec.toml").write_text(text, encoding="utf-8")
    result = json.loads(aid("solve", "specs/spec.toml", "--json").stdout)
    assert (result["status"], result["rows"]) == ("optimal", 59)


def test_a_written_spec_is_relative_and_is_never_overwritten(homes, tmp_path):
    spec = tmp_path / "spec.toml"
    assert aid("init", homes, "--target", "price", "--set", "data.decimal=.", "--output", spec).exit_code == 0
    data = tomllib.loads(spec.read_text("utf-8"))["data"]
    assert (data["path"], data["decimal"]) == ("homes.csv", ".")
    assert aid("check", spec).exit_code == 0
    spec.write_text("edited")
    assert (aid("init", homes, "--target", "price", "--output", spec).exit_code, spec.read_text()) == (
        2,
        "edited",
    )


@pytest.mark.parametrize(("target", "message"), [("prize", "Did you mean 'price'"), ("town", "town")])
def test_a_target_that_cannot_be_fitted_gives_no_spec(homes, target, message):
    ran = aid("init", homes, "--target", target)
    assert (ran.exit_code, ran.stdout) == (2, "")
    assert message in ran.stderr


def test_check_shows_what_would_be_fitted_and_solves_nothing(homes, tmp_path, monkeypatch):
    monkeypatch.setattr(
        installed().find("solver", "interior-point"), "solve", lambda *_: pytest.fail("solved")
    )
    data = {"path": "homes.csv", "target": "price", "missing": "drop", "derived": {"twice": "2 * id"}}
    ran = aid("check", write_spec(tmp_path, data | {"features": [ODD, "town", "id", "twice"]}))
    lines = [" ".join(line.split()) for line in ran.stdout.splitlines()]
    assert ran.exit_code == 0
    assert {"rows 59", "solver interior-point", "town 3 levels north, south, west"} <= set(lines)
    assert "Dropped 1 row" in ran.stderr
    assert "Dropped 'twice'" in ran.stderr


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"bounds": {"incom": {"min": 0}}}, "Did you mean 'income'"),
        ({"kind": "subset", "size": 2}, "problem.size"),
    ],
)
def test_check_finds_options_that_do_not_suit_the_columns(tmp_path, problem, message):
    ran = aid("check", write_spec(tmp_path, problem=problem))
    assert (ran.exit_code, message in ran.stderr) == (2, True)


def test_check_finds_folds_that_the_rows_cannot_fill(tmp_path):
    ran = aid("check", write_spec(tmp_path, validation={"folds": 236}))
    assert (ran.exit_code, "236 folds are more than the rows" in ran.stderr) == (2, True)


def test_check_counts_absorbed_columns_apart_from_the_features(homes, tmp_path):
    data = {"path": "homes.csv", "target": "price", "features": ["id"], "absorb": ["town"], "missing": "drop"}
    lines = {" ".join(line.split()) for line in aid("check", write_spec(tmp_path, data)).stdout.splitlines()}
    assert {"features 1, encoded as 1 column", "absorbed town"} <= lines


def test_check_tells_dates_and_booleans_from_numbers(tmp_path):
    (tmp_path / "t.csv").write_text("Day,ok,a,y\n2020-01-01,true,1,1\n2020-02-01,false,3,2\n")
    data = {"path": "t.csv", "target": "y", "features": ["day", "ok", "a", "b"], "derived": {"b": "a > 1"}}
    lines = {" ".join(line.split()) for line in aid("check", write_spec(tmp_path, data)).stdout.splitlines()}
    assert {"day date", "ok boolean", "a number", "b derived"} <= lines


def test_the_next_command_works_as_it_is_shown(homes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "aid solve 'a b.toml'" in aid("init", homes, "--target", "price", "--output", "a b.toml").stderr
    assert aid("init", homes, "--target", "price", "--output", "spec.json").exit_code == 2


@pytest.mark.parametrize(
    ("data", "problem", "methods", "reason"),
    [
        ({"target": ["V1", "V2"]}, {"kind": "subset", "size": 2}, ("band", "highs"), "several targets"),
        ({"target": None}, {"kind": "pca-projection"}, ("none", "markopoulos"), "cannot finish"),
    ],
)
def test_check_refuses_the_pairings_that_solve_would(tmp_path, data, problem, methods, reason):
    data |= {
        "path": str(ROOT / "specs/data/sonar.csv"),
        "features": [f"V{j}" for j in range(3, 61)],
    }
    spec = write_spec(tmp_path, data, problem, clustering=methods[0], solver=methods[1])
    for command in ("check", "solve"):
        ran = aid(command, spec)
        assert (ran.exit_code, reason in ran.stderr) == (2, True)
