"""Fixed effects, factors with many levels, and sparse matrices, against HiGHS and against dummies."""

import json
import pickle
import tracemalloc

import numpy as np
import polars as pl
import pytest
from scipy import sparse

import aidcore
from aid_regression.estimators import QuantileRegressor
from aid_regression.interior.solver import InteriorPoint
from aidcore.common import limits
from aidcore.engine.audit import audit
from aidcore.plugin import Aggregate, Duals, LinearModel
from tests.plugins.regression import reference
from tests.plugins.regression.panels import always_sparse, check_panel, dummies, optimum

BOTH = {"absorb": ["firm", "year"]}


def panel(firms=300, rows=1500, seed=0):
    rng = np.random.default_rng(seed)
    firm, year = rng.integers(0, firms, rows), rng.integers(0, 6, rows)
    x, z = rng.normal(size=(2, rows)) + np.sin(firm)
    y = 2 * x - z + 3 * np.cos(firm) + year + rng.standard_t(4, rows)
    return pl.DataFrame({"x": x, "z": z, "firm": firm, "year": year, "y": y})


def design_of(frame, numbers=("x", "z")):
    parts = [
        sparse.csr_array(frame.select(numbers).to_numpy()),
        *(dummies(frame[name]) for name in BOTH["absorb"]),
    ]
    return sparse.hstack(parts)


def best(frame, quantile=None, numbers=("x", "z")):
    return optimum(design_of(frame, numbers), frame["y"].to_numpy(), quantile)


@pytest.mark.parametrize("seed", [*range(1, 10), *range(11, 25), 236])
def test_random_panels(seed):
    assert check_panel(seed) == []


@pytest.mark.parametrize("firms", [8, 300])
@pytest.mark.parametrize("options", [{}, {"intercept": False}, {"solver": "highs"}])
def test_effects_stay_out_of_the_coefficients_and_serve_for_prediction(firms, options, tmp_path):
    frame = panel(firms, 700)
    result = aidcore.fit("regression", frame, "y", data=BOTH, quantile=0.8, **options)
    fit, levels = result.fits[0], result.columns.levels
    assert (result.status, fit.names) == ("optimal", ("x", "z"))
    assert result.objective == pytest.approx(best(frame, 0.8), rel=1e-9)
    by_hand = frame.select("x", "z").to_numpy() @ fit.coefficients
    for name, effects in fit.effects.items():
        by_hand += effects[[levels[name].index(str(value)) for value in frame[name]]]
    assert reference.loss(by_hand[:, None], frame["y"].to_numpy(), [1], 0.8) == pytest.approx(fit.objective)
    (tmp_path / "r.json").write_text(json.dumps(json.loads(result.to_json()), sort_keys=True))
    for again in (result, aidcore.Result.load(tmp_path / "r.json"), pickle.loads(pickle.dumps(result))):
        assert again.predict(frame) == pytest.approx(by_hand, abs=1e-10)


def test_a_result_that_lost_effects_is_refused(tmp_path):
    stored = json.loads(aidcore.fit("regression", panel(8, 99), "y", data=BOTH).to_json())
    stored["fits"][0]["effects"]["year"].pop()
    (tmp_path / "r.json").write_text(json.dumps(stored))
    with pytest.raises(aidcore.DataError, match="damaged"):
        aidcore.Result.load(tmp_path / "r.json").predict(panel(8, 99))


@pytest.mark.parametrize("firms", [8, 300])
def test_features_that_the_effects_explain_are_dropped(firms):
    frame = panel(firms).with_columns(size=pl.col("firm").sqrt() / 3, age=pl.col("year") - pl.col("firm"))
    frame = frame.with_columns(
        mix=pl.col("x") / 7 + pl.col("size"), sector="s" + (pl.col("firm") % 2).cast(str)
    )
    result = aidcore.fit("regression", frame, "y", data=BOTH)
    assert result.status == "optimal" and result.objective == pytest.approx(best(frame), rel=1e-9)
    assert result.warnings[0].startswith("Dropped 'size', 'age', 'mix', 'sector[s1]':")
    assert result.coefficients[:2].all() and not result.coefficients[2:].any()


@pytest.mark.parametrize("firms", [8, 300])
def test_timestamps_and_raw_powers_fit_as_well_as_centred_ones(firms):
    frame = panel(firms).with_columns(t=(1e4 * pl.col("x")).round(), u=(3 * pl.col("z")).round())
    centred = frame.with_columns(square=pl.col("u") ** 2)
    raw = frame.select(
        "firm", "year", "y", pl.col("t") + 1.7e9, pl.col("u") + 2000, square=(pl.col("u") + 2000) ** 2
    )
    with always_sparse() if firms > 8 else np.errstate():
        result = aidcore.fit("regression", raw, "y", data=BOTH, inference={})
    assert result.status == "optimal" and not any("Dropped" in text for text in result.warnings)
    assert result.objective == pytest.approx(best(centred, numbers=("t", "u", "square")), rel=1e-9)
    plain = aidcore.fit("regression", centred.drop("x", "z"), "y", data=BOTH, inference={})
    assert result.standard_errors[[0, 2]] == pytest.approx(plain.standard_errors[[0, 2]], rel=0.02)


def test_a_signal_in_the_last_digits_of_a_feature_is_not_missed():
    frame = panel()
    hidden = frame.with_columns(x=pl.col("firm") * 1e9 + (1e3 * pl.col("x")).round())
    result = aidcore.fit("regression", hidden, "y", data=BOTH, run={"tolerance": 1e-6})
    least = best(frame.with_columns(x=(1e3 * pl.col("x")).round()))
    assert result.bound <= least * (1 + 1e-9) and result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("firms", [8, 300])
def test_a_penalty_leaves_the_effects_alone(firms):
    frame, penalties = panel(firms), np.zeros(design_of(panel(firms)).shape[1])
    penalties[:2] = 700.0
    result = aidcore.fit("regression", frame, "y", data=BOTH, l1_penalty=700.0)
    least = optimum(design_of(frame), frame["y"].to_numpy(), penalties=penalties)
    assert result.status == "optimal" and result.objective == pytest.approx(least, rel=1e-9)
    assert result.coefficients[1] == 0


def test_limits_hold_beside_effects():
    frame = panel()
    limits = {"bounds": {"x": {"max": 1.5}}, "constraints": [{"terms": {"x": 1, "z": 1}, "min": 1, "max": 1}]}
    with always_sparse():
        result = aidcore.fit("regression", frame, "y", data=BOTH, **limits)
    left = frame.with_columns(y=pl.col("y") - 1.5 * pl.col("x") + 0.5 * pl.col("z"), none=0.0)
    assert result.status == "optimal" and result.coefficients == pytest.approx([1.5, -0.5])
    assert result.objective == pytest.approx(best(left, numbers=["none"]), rel=1e-9)


@pytest.mark.parametrize("terms", [{"x": 1, "z": 1}, {"x": 0}])
def test_limits_that_contradict_each_other_are_infeasible_in_a_sparse_run(terms):
    limits = {"bounds": {"x": {"min": 1}, "z": {"min": 1}}, "constraints": [{"terms": terms, "max": -1}]}
    result = aidcore.fit("regression", panel(20, 100), "y", data=BOTH, l1_penalty=1, **limits)
    assert (result.status, result.coefficients) == ("infeasible", None)


def test_a_subset_does_not_count_effects():
    frame = panel(8, 300)
    result = aidcore.fit("subset", frame, "y", data=BOTH, size=1)
    assert result.fits[0].details["selected"] == ["x"]
    assert result.objective == pytest.approx(best(frame, numbers=["x"]), rel=1e-7)


def test_several_targets_have_their_own_effects():
    frame = panel().with_columns(w=-2 * pl.col("y"))
    result = aidcore.fit("regression", frame, ["y", "w"], data=BOTH)
    assert result.objective == pytest.approx(3 * best(frame), rel=1e-9)
    assert np.abs(frame.select("y", "w").to_numpy() - result.predict(frame)).sum() == pytest.approx(
        result.objective
    )


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        ("sphere", {"radius": 1}, "ball"),
        ("regression", {"l1_penalty": 1, "solver": "highs"}, "default plugins"),
        ("regression", {"data": {"absorb": ["y"]}}, "also the target"),
        ("regression", {"data": {"absorb": ["x"], "features": ["x"]}}, "also a feature"),
    ],
)
def test_what_cannot_be_absorbed_is_refused(problem, options, cause):
    with pytest.raises(aidcore.SpecError, match=cause):
        aidcore.fit(problem, panel(8, 99), "y", **{"data": BOTH} | options)


def test_only_plugins_that_ask_get_a_sparse_aggregate(monkeypatch):
    seen = []

    class Outside(InteriorPoint):
        kind = "outside"

        def solve(self, aggregate, model, request):
            seen.append(type(aggregate.features))
            return super().solve(aggregate, model, request)

    frame, data = panel(300, 700), {"categorical": ["firm", "year"]}
    dense = aidcore.fit("regression", frame, "y", data=data, solver=Outside)
    assert set(seen) == {np.ndarray}
    monkeypatch.setattr(limits, "ENCODED_COLUMNS", 100)
    assert aidcore.fit("regression", frame, "y", data=data).objective == pytest.approx(
        dense.objective, rel=1e-9
    )
    with pytest.raises(aidcore.DataError, match="solver, 'outside' is 100 encoded"):
        aidcore.fit("regression", frame, "y", data=data, solver=Outside)


def test_long_levels_are_aggregated_in_memory_and_streamed(tmp_path):
    frame = panel(260, 60_000).drop("year")
    frame.write_parquet(tmp_path / "t.parquet", row_group_size=10_000)
    spec = {"data": {"path": str(tmp_path / "t.parquet"), "target": "y", "absorb": ["firm"]}}
    spec["problem"] = {"kind": "regression"}
    whole = aidcore.solve(spec | {"clustering": {"kind": "none"}})
    for run in ({}, {"memory": "3MB"}):
        result = aidcore.solve(spec | {"run": run})
        assert result.status == "optimal" and result.objective == pytest.approx(whole.objective, rel=1e-9)
        assert result.fits[0].clusters < len(frame) / 4 and result.detected["streamed"] == bool(run)


def peak_bytes(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_nothing_as_large_as_levels_squared_is_made():
    aidcore.fit("regression", panel(), "y", data=BOTH, inference={})
    frame = panel(12_000, 36_000)
    result, peak = peak_bytes(lambda: aidcore.fit("regression", frame, "y", data=BOTH, inference={}))
    assert result.status == "optimal" and np.isfinite(result.standard_errors).all() and peak < 50e6


def sparse_problem(rows, width):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((rows, width), density=4 / width, rng=rng)
    return matrix, matrix @ rng.normal(size=width) + rng.standard_t(3, rows)


@pytest.mark.parametrize(("width", "form"), [(10, "lil"), (260, "coo"), (260, "csc")])
def test_sparse_matrices_fit_and_predict(width, form):
    matrix, target = sparse_problem(1000, width)
    result = aidcore.fit(
        "regression", sparse.coo_matrix(matrix).asformat(form), target, inference={"method": "ker"}
    )
    least = optimum(reference.with_ones(matrix.toarray()), target)
    assert result.status == "optimal" and result.objective == pytest.approx(least, rel=1e-9)
    assert np.abs(target - result.predict(matrix)).sum() == pytest.approx(least)
    dense = aidcore.fit("regression", matrix.toarray(), target, inference={"method": "ker"})
    assert result.standard_errors == pytest.approx(dense.standard_errors, rel=1e-4)


def test_the_estimator_keeps_a_sparse_matrix_sparse():
    matrix, target = sparse_problem(8000, 400)
    QuantileRegressor(alpha=5e-4).fit(matrix, target)  # so that imports are not counted
    model, peak = peak_bytes(lambda: QuantileRegressor(alpha=5e-4).fit(matrix, target))
    assert model.status_ == "optimal" and peak < 8 * 8000 * 400 / 2
    assert 40 < np.count_nonzero(model.coef_) < 360 and np.abs(model.coef_[model.coef_ != 0]).min() > 1e-7


def test_a_sparse_dual_that_does_not_balance_proves_nothing():
    """At zero the objective is 12, and the optimum is 2. The signs there would claim that 12 is optimal."""
    features, targets = sparse.csc_array(dummies([0, 0, 0, 1, 1])), np.array([[1.0, 2, 3, 3, 3]]).T
    aggregate, model = Aggregate(features, targets, np.ones(5)), LinearModel(names=("a", "b"))
    assert audit(aggregate, model, np.zeros((2, 1)), Duals(np.ones((5, 1))), 1e-9, True).gap >= 10
    nearly = Duals(np.array([[-1.0, 1e-6, 1, 0.3, -0.2]]).T)
    assert audit(aggregate, model, np.array([[2.0], [3.0]]), nearly, 1e-9, True).gap == 0


def test_stalled_conjugate_gradients_give_way_to_a_factor(monkeypatch):
    for name, value in {"_DENSE": 3, "_PATIENCE": 2}.items():
        monkeypatch.setattr(f"aidcore.backend.sparse.normal.{name}", value)
    matrix, target = sparse_problem(300, 40)
    with always_sparse():
        result = aidcore.fit("regression", matrix, target)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum(reference.with_ones(matrix.toarray()), target), rel=1e-9)


def test_effects_may_be_all_that_is_fitted():
    frame = panel().select("firm", "y")
    result = aidcore.fit("regression", frame, "y", data={"absorb": ["firm"]}, inference={})
    deviations = frame.select((pl.col("y") - pl.col("y").median().over("firm")).abs())["y"]
    assert result.objective == pytest.approx(deviations.sum())
    assert "0 features, with fixed effects for firm" in str(result) and "Proved optimal" in str(result)
    assert result.predict(frame).shape == (len(frame),) and result.to_json()
