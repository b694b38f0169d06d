"""Quantiles that cannot cross, against HiGHS on the whole linear program."""

import json
import re

import array_api_strict
import numpy as np
import polars as pl
import pytest

import aidcore
from aid_regression.noncrossing import fit as joint_fit
from aidcore import SpecError
from tests.cli.running import ROOT, aid
from tests.plugins.regression import reference
from tests.plugins.regression.joint import check_noncrossing, exact_predictions, joint_loss, joint_optimum
from tests.result.test_report import Page

LEVELS = [0.2, 0.4, 0.5, 0.8]


def table(count, width=2, seed=0):
    """The spread shrinks to nothing and grows again, so straight quantiles cross however many the rows."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(count, width))
    return features, features.sum(axis=1) + (1 + 0.8 * features[:, 0]) * rng.normal(size=count)


def joint(features, target, levels=LEVELS, **options):
    return aidcore.fit("regression", features, target, quantile=levels, noncrossing=True, **options)


@pytest.mark.parametrize("seed", range(25))
def test_random_awkward_problems(seed):
    assert check_noncrossing(seed) == []


def test_an_exact_fit_is_not_spoilt_by_parting_its_levels():
    assert check_noncrossing(10260) == []


def test_the_fit_says_what_crossed_and_what_the_order_cost():
    features, target = table(200)
    design = reference.with_ones(features)
    apart = np.column_stack([reference.best_point(design, target, level) for level in LEVELS])
    crossed = np.count_nonzero((np.diff(design @ apart) < -1e-9).any(axis=1))
    separate, optimum = (
        joint_loss(target[:, None] - design @ apart, LEVELS),
        joint_optimum(design, target, LEVELS),
    )
    result = joint(features, target, LEVELS[::-1])
    (fit,) = result.fits
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(optimum, rel=1e-9))
    assert fit.outputs == ("quantile 0.2", "quantile 0.4", "quantile 0.5", "quantile 0.8")
    assert crossed and fit.details == {
        "quantiles": LEVELS,
        "crossed_rows": crossed,
        "separate_objective": pytest.approx(separate),
        "noncrossing_cost": pytest.approx(optimum - separate),
    }
    assert np.diff(result.predict(features)).min() >= 0


def test_fits_that_do_not_cross_need_no_joint_solve(monkeypatch):
    monkeypatch.setattr(joint_fit, "solve_ordered", None)
    rng = np.random.default_rng(0)
    (fit,) = joint(rng.random(500), rng.normal(size=500), [0.1, 0.9]).fits
    assert (fit.status, fit.details["crossed_rows"], fit.details["noncrossing_cost"]) == ("optimal", 0, 0)


def test_a_long_table_is_aggregated_in_memory_and_streamed(tmp_path):
    features, target = table(6000, 1)
    levels, path = [0.3, 0.7], tmp_path / "long.parquet"
    optimum = joint_optimum(reference.with_ones(features), target, levels)
    pl.DataFrame({"x": features[:, 0], "y": target}).write_parquet(path)
    problem = {"kind": "regression", "quantile": levels, "noncrossing": True}
    spec = {"data": {"path": str(path), "target": "y"}, "problem": problem, "run": {"memory": "64kB"}}
    for result in (joint(features, target, levels), aidcore.solve(spec)):
        (fit,) = result.fits
        assert (fit.status, fit.objective) == ("optimal", pytest.approx(optimum, rel=1e-9))
        assert fit.details["crossed_rows"] > 100 and fit.clusters < 1500


def test_an_optimum_far_from_the_separate_fits_takes_few_rounds_and_clusters():
    features, target = table(100_000, 3)
    (fit,) = joint(features, target).fits
    assert fit.status == "optimal" and fit.details["noncrossing_cost"] > 1e-3 * fit.objective
    assert fit.iterations <= 4 and fit.clusters < 3000


def test_noise_that_vanishes_at_one_end_takes_few_rounds_and_clusters(monkeypatch):
    """The separate fits are then far from the joint one, so bands around them would hold the wrong rows."""
    rng = np.random.default_rng(0)
    features = rng.random((150_000, 4))
    target = features.sum(axis=1) + features[:, 0] ** 2 * rng.normal(size=150_000)
    options = {"quantile": [0.1, 0.3, 0.5, 0.7, 0.9], "noncrossing": True}
    (fit,) = aidcore.fit("regression", features, target, **options).fits
    monkeypatch.setattr("aidcore.engine.ordered.loop.approach", lambda *arguments: ())
    (direct,) = aidcore.fit("regression", features, target, **options).fits
    assert fit.status == "optimal" and fit.details["crossed_rows"] > 5000
    assert fit.objective == pytest.approx(direct.objective, rel=1e-9)
    assert fit.iterations < direct.iterations and fit.clusters < direct.clusters / 2


@pytest.mark.parametrize("case", ["timestamp", "powers of the year"])
def test_columns_that_cancel_in_float64(case):
    rng = np.random.default_rng(1)
    steps = rng.integers(-30, 30, 150).astype(float)
    target = steps / 10 + (1 + steps / 25) * rng.normal(size=150)
    powers, offset = ([1], 1.7e9) if case == "timestamp" else ([1, 2, 3], 1990)
    features = (steps[:, None] + offset) ** powers
    optimum = joint_optimum(reference.with_ones((steps[:, None] / 32) ** powers), target, LEVELS)
    (fit,) = joint(features, target).fits
    predicted = exact_predictions(reference.with_ones(features), fit.coefficients)
    assert fit.status == "optimal" and fit.details["crossed_rows"]
    assert np.diff(predicted).min() >= -1e-11
    assert joint_loss(target[:, None] - predicted.astype(float), LEVELS) == pytest.approx(optimum, rel=2e-9)


def test_each_penalty_gives_one_fit_with_exact_zeros():
    features, target = table(120, 3)
    fits = joint(features, target, l1_penalty=[1.0, 500.0]).fits
    for fit, penalty in zip(fits, [1.0, 500.0], strict=True):
        optimum = joint_optimum(reference.with_ones(features), target, LEVELS, l1_penalty=penalty)
        assert (fit.parameters, fit.objective) == ({"l1_penalty": penalty}, pytest.approx(optimum, rel=1e-9))
    assert not fits[1].coefficients[1:].any()


def test_a_standardised_penalty_is_validated_on_the_sum_of_the_losses():
    features, target = table(90)
    features, folds = features * [1e3, 0.01], np.arange(90) % 2
    frame = pl.DataFrame({"a": features[:, 0], "b": features[:, 1], "y": target, "fold": folds})
    (fit,) = joint(frame, "y", l1_penalty=5.0, standardize=True, validation={"folds": "fold"}).fits
    optimum = joint_optimum(
        reference.with_ones(features / features.std(axis=0)), target, LEVELS, l1_penalty=5.0
    )
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(optimum, rel=1e-9))
    held_out = 0.0
    for held in (folds == 0, folds == 1):
        trained = joint(features[~held], target[~held], l1_penalty=2.5, standardize=True)
        held_out += joint_loss(
            target[held, None] - reference.with_ones(features[held]) @ trained.coefficients, LEVELS
        )
    assert fit.validation.loss == pytest.approx(held_out / 90)


def test_an_automatic_path_begins_with_no_slopes():
    fits = joint(*table(40), [0.3, 0.7], l1_penalty="auto").fits
    assert {fit.status for fit in fits} == {"optimal"}
    assert not fits[0].coefficients[1:].any() and fits[-1].coefficients[1:].any()


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"time_limit": 1e-6}])
def test_a_limit_leaves_a_fit_that_is_in_order(limit, intercept):
    features, target = table(3000, 4)
    best = joint(features, target, intercept=intercept).objective
    result = joint(features, target, intercept=intercept, run=limit)
    (fit,) = result.fits
    assert fit.bound <= best * (1 + 1e-12) and best <= fit.objective * (1 + 1e-9)
    assert np.diff(result.predict(features)).min() >= 0


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"problem": {"quantile": 0.5}}, "two levels or more"),
        ({"problem": {"quantile": [0.5, 0.5]}}, "each once"),
        ({"problem": {"integer": ["x"]}}, "noncrossing cannot be combined with integer"),
        ({"problem": {"kind": "subset", "size": 1}}, "problem.noncrossing"),
        ({"solver": {"kind": "highs"}}, "'highs' cannot take noncrossing"),
        ({"inference": {"method": "nid"}}, "problem.noncrossing"),
        ({"data": {"absorb": ["firm"]}}, "problem.noncrossing"),
        ({"data": {"target": None, "formula": "y ~ x | firm"}}, "problem.noncrossing"),
        ({"data": {"target": ["y", "z"]}}, "takes one target"),
    ],
)
def test_what_it_cannot_do_is_refused_before_the_file_is_opened(options, named, tmp_path):
    spec = {
        "data": {"path": str(tmp_path / "absent.csv"), "target": "y"},
        "problem": {"kind": "regression", "quantile": LEVELS, "noncrossing": True},
    }
    with pytest.raises(SpecError, match=named):
        aidcore.solve({name: spec.get(name, {}) | options.get(name, {}) for name in spec | options})


def test_the_growth_chart_from_its_spec_and_from_the_command_line(tmp_path):
    result, children = aidcore.solve(ROOT / "specs/growth.toml"), ROOT / "specs/data/growth.csv"
    (fit,), formula = result.fits, result.spec["data"]["formula"]
    assert fit.status == "optimal" and np.diff(result.predict(children)).min() >= 0
    saved, levels = tmp_path / "growth.json", ",".join(map(str, fit.details["quantiles"]))
    ran = aid("fit", children, formula, "--quantile", levels, "--noncrossing", "--output", saved)
    stated = re.search(
        r"cross on (\d+) rows. Keeping them in order added (\S+)", " ".join(ran.output.split())
    )
    assert int(stated[1]) == fit.details["crossed_rows"] > 0
    assert float(stated[2]) == pytest.approx(fit.details["noncrossing_cost"], rel=1e-3)
    assert json.loads(saved.read_text())["fits"][0]["objective"] == pytest.approx(fit.objective)
    predicted = aid("predict", saved, children).output
    assert predicted.startswith("height[quantile 0.03],height[quantile 0.1],") and "cross" not in predicted


def test_prediction_warns_of_new_rows_that_cross():
    result = joint(*table(200, 1))
    with pytest.warns(UserWarning, match="cross on 1 of 2 rows"):
        result.predict(np.array([[0.0], [-100.0]]))


@pytest.mark.parametrize(("width", "title"), [(1, "The data and the fit"), (2, "The fan of quantiles")])
def test_the_report_draws_every_quantile(tmp_path, width, title):
    joint(*table(80, width)).report(tmp_path / "report.html")
    assert {f"quantile {level}" for level in LEVELS} <= set(Page(tmp_path / "report.html").pictures[title])


def test_rows_on_another_device_give_the_same_optimum():
    features, target = table(9000)
    arrays = (
        array_api_strict.asarray(part, device=array_api_strict.Device("device1"))
        for part in (features, target)
    )
    (fit,) = joint(*arrays).fits
    assert (fit.status, fit.objective) == (
        "optimal",
        pytest.approx(joint(features, target).objective, rel=2e-9),
    )


def test_ctrl_c_in_a_joint_round_leaves_a_fit_that_is_in_order(monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(joint_fit, "solve_ordered", interrupted)
    features, target = table(200)
    with pytest.raises(aidcore.Interrupted) as stopped:
        joint(features, target)
    (fit,) = stopped.value.result.fits
    assert fit.status == "interrupted" and fit.bound < fit.objective
    assert np.diff(reference.with_ones(features) @ fit.coefficients).min() >= -1e-12
