import json
import tomllib

import pytest

from tests.cli.running import ENGEL, ENGEL_OBJECTIVE, aid


def test_the_median_is_the_default():
    result = json.loads(aid("fit", ENGEL, "foodexp ~ income", "--json").stdout)
    assert result["fits"][0]["objective"] == pytest.approx(ENGEL_OBJECTIVE)


@pytest.mark.parametrize("name", ["spec.toml", "spec.json"])
def test_the_saved_spec_repeats_the_run(tmp_path, name):
    formula, spec = 'log(foodexp) ~ 0 + ns(income, df=2) + `is "rich"`', tmp_path / name
    changes = [
        """data.derived={'is "rich"' = "income > 900"}""",
        "solver=interior-point",
        "run.tolerance=1e-8",
    ]
    options = ["--quantile", "0.1, 0.9", "--se", "ker", *(f"--set={change}" for change in changes)]
    first = json.loads(aid("fit", ENGEL, formula, *options, "--save-spec", spec, "--json").stdout)
    again = json.loads(aid("solve", spec, "--json").stdout)
    assert (tomllib if name == "spec.toml" else json).loads(spec.read_text())["data"]["formula"] == formula
    assert again["spec"] == first["spec"]
    assert first["spec"]["problem"]["quantile"] == [0.1, 0.9]
    assert [fit["standard_errors"] for fit in again["fits"]] == [
        fit["standard_errors"] for fit in first["fits"]
    ]
    assert "ns(income, df=2)   2 columns" in aid("check", spec).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["foodexp ~ open(income)"], "no function 'open'"),
        (["foodexp ~ incme"], "Did you mean 'income'"),
        (["foodexp ~ income", "--quantile", "0.1;0.9"], "--quantile 0.1;0.9"),
        (["foodexp ~ income", "--quantile", "50"], "problem.quantile"),
        (["foodexp ~ income", "--se", "boot"], "inference.method"),
        (["foodexp ~ income", "--output", "spec.toml"], "the same file"),
    ],
)
def test_a_refused_run_writes_no_spec(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    ran = aid("fit", ENGEL, *arguments, "--save-spec", "spec.toml")
    assert (ran.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in ran.stderr


def test_prediction_goes_on_past_a_new_level_only_if_asked(tmp_path):
    old, new, stored = (tmp_path / name for name in ("old.csv", "new.csv", "result.json"))
    old.write_text("y,town\n1,east\n3,west\n1,east\n3,west\n")
    new.write_text("town\nwest\nnorth\neast\n")
    assert aid("fit", old, "y ~ town", "--save-spec", old).exit_code == 2
    aid("fit", old, "y ~ town", "--output", stored)
    assert aid("predict", stored, new).exit_code == 2
    ran = aid("predict", stored, new, "--unseen", "missing")
    assert ran.stdout.split() == ["y", "3.0", '""', "1.0"]
    assert "'north' in column 'town'" in ran.stderr


def test_a_joint_fit_says_what_its_predictions_cannot_promise(tmp_path):
    new, stored = tmp_path / "new.csv", tmp_path / "result.json"
    new.write_text("income\n-5000\n1000\n")
    aid("fit", ENGEL, "foodexp ~ income", "--quantile", "0.1,0.9", "--noncrossing", "--output", stored)
    warning = aid("predict", stored, new).stderr
    assert "cross on 1 of 2 rows" in warning and "only at the rows that it was fitted to" in warning
    ran = aid("predict", stored, new, "--interval")
    assert (ran.exit_code, "do not hold under problem.noncrossing" in ran.stderr) == (2, True)
