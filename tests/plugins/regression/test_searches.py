"""The searches over subsets and integers, and the hyperplane."""

import itertools

import numpy as np
import polars as pl
import pytest

import aidcore
from aid_partitions.band import BandClustering
from aid_regression.search import integers
from tests.plugins.regression import reference
from tests.plugins.regression.test_regression import noisy


def enumerated(design, targets, groups, size, always=(0,)):
    def objective(columns):
        return sum(reference.optimum(design[:, [*always, *columns]], target) for target in targets)

    return reference.best_subset(groups, size, objective)


def test_each_size_agrees_with_enumeration():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1700, 5)) @ rng.normal(size=(5, 5))
    target = features @ rng.normal(size=5) + 3 * rng.standard_t(3, 1700)
    for size, fit in enumerate(aidcore.fit("subset", features, target, size=[0, 1, 2, 3]).fits):
        expected = enumerated(reference.with_ones(features), [target], [[j] for j in range(1, 6)], size)
        assert (fit.status, len(fit.details["selected"])) == ("optimal", size)
        assert fit.objective == pytest.approx(expected, rel=1e-9)


def test_a_pair_that_helps_only_together_is_found():
    features, target = noisy(300, 4)
    hidden = np.random.default_rng(1).normal(size=300)
    table = np.column_stack([features, 100 * hidden, 100 * hidden + target])
    assert aidcore.fit("subset", table, target, size=2).fits[0].details["selected"] == ["x5", "x6"]


def test_a_factor_counts_once_and_a_kept_feature_not_at_all():
    features, target = noisy(200)
    codes = np.arange(200) % 4
    target = target + 10.0 * codes
    table = pl.DataFrame(features, schema=["a", "b", "c"]).with_columns(town=pl.Series(codes).cast(pl.String))
    fit = aidcore.fit("subset", table, target, size=2, keep=["a"]).fits[0]
    design = np.column_stack([reference.with_ones(features), np.eye(4)[codes, 1:]])
    assert fit.details["selected"] == ["a", "c", "town"]
    assert fit.objective == pytest.approx(
        enumerated(design, [target], [[2], [3], [4, 5, 6]], 2, (0, 1)), rel=1e-9
    )


def test_several_targets_share_one_subset():
    features, target = noisy(150, 4)
    targets = np.column_stack([target, 9 * features[:, 0] + features[:, 1]])
    result = aidcore.fit("subset", features, targets, size=2)
    assert result.status == "optimal"
    assert np.count_nonzero(result.coefficients[1:].any(axis=1)) == 2
    expected = enumerated(reference.with_ones(features), targets.T, [[1], [2], [3], [4]], 2)
    assert result.objective == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("steps", [1, 2, 5, 12])
def test_a_search_cut_short_keeps_a_subset_and_a_valid_bound(steps):
    noise = np.random.default_rng(2).normal(size=(80, 9))
    whole = aidcore.fit("subset", noise[:, 1:], noise[:, 0], size=4)
    cut = aidcore.fit("subset", noise[:, 1:], noise[:, 0], size=4, run={"max_iterations": steps})
    assert (cut.status, cut.fits[0].iterations) == ("iteration_limit", steps)
    assert np.count_nonzero(cut.coefficients[1:]) <= 4
    assert cut.bound <= whole.objective <= cut.objective * (1 + 1e-12)


def test_integers_on_a_long_table_need_few_clusters():
    rng = np.random.default_rng(4)
    features = rng.normal(size=(4000, 3))
    target = features @ [2.4, -0.6, 1.3] + rng.standard_t(3, 4000)
    expected = min(
        reference.optimum(reference.with_ones(features[:, 2:]), target - features[:, :2] @ [a, b])
        for a in (2, 3)
        for b in (-1, 0)
    )
    whole = aidcore.fit("regression", features, target, integer=["x1", "x2"])
    assert (whole.status, whole.objective) == ("optimal", pytest.approx(expected, rel=1e-7))
    assert max(entry.clusters for entry in whole.fits[0].trace) < len(target) / 4
    cut = aidcore.fit("regression", features, target, integer=["x1", "x2"], run={"max_iterations": 1})
    assert cut.status == "iteration_limit" and not (cut.coefficients[1:3] % 1).any()
    assert cut.bound <= expected <= cut.objective * (1 + 1e-12)


def test_integers_are_branched_on_by_the_rows_near_the_fit(monkeypatch):
    """Noisy rows fill the Gram matrix, and say little about what rounding a slope costs."""
    rng = np.random.default_rng(0)
    noisy_rows = rng.random((3000, 1)) < 0.3
    features = rng.normal(size=(3000, 8)) * np.where(
        noisy_rows, np.geomspace(100, 1, 8), np.geomspace(0.05, 1, 8)
    )
    target = features @ rng.uniform(-5, 5, 8) + np.where(noisy_rows[:, 0], 1e4, 1) * rng.normal(size=3000)
    slopes = [f"x{column + 1}" for column in range(8)]
    near = aidcore.fit("regression", features, target, integer=slopes).fits[0]
    monkeypatch.setattr(integers, "_hessian", lambda rows, point: rows.gram)
    plain = aidcore.fit("regression", features, target, integer=slopes).fits[0]
    assert (near.status, near.objective) == ("optimal", pytest.approx(plain.objective, rel=1e-7))
    assert near.iterations < plain.iterations / 2


def test_integers_that_would_make_an_endless_tree_are_settled():
    features, target = noisy(1600, 2)
    odd = [{"terms": {"x1": 2, "x2": 2}, "min": 1, "max": 1}]
    assert (
        aidcore.fit("regression", features, target, integer=["x1", "x2"], constraints=odd).status
        == "infeasible"
    )
    twice = aidcore.fit("regression", features[:, [0, 0]], target, integer=["x1", "x2"])
    once = aidcore.fit("regression", features[:, :1], target, integer=["x1"])
    assert (twice.status, twice.objective) == ("optimal", pytest.approx(once.objective, rel=1e-7))


@pytest.mark.parametrize("solver", [None, "highs"])
def test_a_subset_of_integers_is_searched_unless_a_solver_is_named(solver):
    rng = np.random.default_rng(5)
    features = rng.normal(size=(2000 if solver is None else 60, 3))
    target = features @ [2.4, -0.6, 1.3] + rng.standard_t(3, len(features))
    points = [x for x in itertools.product(range(-4, 5), repeat=3) if 0 in x]
    residuals = target[:, None] - features @ np.transpose(points)
    expected = np.abs(residuals - np.median(residuals, axis=0)).sum(axis=0).min()
    result = aidcore.fit("subset", features, target, size=2, integer=["x1", "x2", "x3"], solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-7))
    assert result.spec["clustering"]["kind"] == ("residual-kmeans" if solver else "band")


@pytest.mark.parametrize("twin", [0, 1])
def test_a_redundant_column_leaves_the_integers_to_the_search(twin):
    features, target = noisy(4000, 2)
    result = aidcore.fit(
        "regression", np.column_stack([features, 0.37 * features[:, twin]]), 1.3 * target, integer=["x1"]
    )
    expected = aidcore.fit("regression", features, 1.3 * target, integer=["x1"] * twin).objective
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-7))
    assert max(entry.clusters for entry in result.fits[0].trace) < len(target) / 4


def test_integers_with_no_time_left_give_each_target_and_level_a_fit():
    features, target = noisy(2000)
    options = {"integer": ["x1"], "quantile": [0.2, 0.8], "run": {"time_limit": 1e-12}}
    for fit in aidcore.fit("regression", features, np.column_stack([target, -target]), **options).fits:
        assert fit.status == "time_limit" and not (fit.coefficients[1] % 1).any()


def test_integers_in_a_ball_have_a_fit_after_one_step():
    features, _ = noisy(2000, 2)
    options = {"integer": ["x1", "x2"], "radius": 1.1, "run": {"max_iterations": 1}}
    result = aidcore.fit("sphere", features, features @ [5, 5], **options)
    assert result.status == "iteration_limit" and np.linalg.norm(result.coefficients[1:]) <= 1.1


@pytest.mark.parametrize("solver", [None, "highs"])
def test_ctrl_c_before_the_first_regression_keeps_a_subset(solver, monkeypatch):
    def press(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(BandClustering, "cluster", press)
    features, target = noisy(200, 4)
    with pytest.raises(aidcore.Interrupted) as caught:
        aidcore.fit("subset", features, target, size=2, solver=solver)
    kept = caught.value.result
    assert (kept.status, np.count_nonzero(kept.coefficients[1:])) == ("interrupted", 2)
    design = reference.with_ones(features)
    assert kept.objective == pytest.approx(reference.loss(design, target, kept.coefficients))


@pytest.mark.parametrize("count", [30, 2500])
def test_the_hyperplane_is_the_best_regression_of_a_column_on_the_others(count):
    rng = np.random.default_rng(3)
    points, weights = rng.standard_t(3, (count, 4)) @ rng.normal(size=(4, 4)) + 1e4, rng.uniform(1, 2, count)
    result = aidcore.fit("hyperplane", points, weights=weights)
    centred = points - 1e4
    optima = [
        reference.optimum(reference.with_ones(np.delete(centred, axis, 1)), centred[:, axis], weights=weights)
        for axis in range(4)
    ]
    assert (result.status, result.fits[0].details) == ("optimal", {"axis": f"x{np.argmin(optima) + 1}"})
    assert result.objective == pytest.approx(min(optima), rel=1e-9)
    distances = (
        np.abs(reference.with_ones(points) @ result.coefficients) / np.abs(result.coefficients[1:]).max()
    )
    assert weights @ distances == pytest.approx(result.objective, rel=1e-9)


def test_points_on_a_hyperplane_have_no_distance():
    features, _ = noisy(2000, 2)
    result = aidcore.fit("hyperplane", np.column_stack([features, features @ [0.5, 0.25] + 1]))
    assert result.status == "optimal"
    assert result.objective < 1e-10
