"""A list of quantiles gives what separate fits and HiGHS give, and most levels never reach the loop."""

import time
import tracemalloc

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

import aidcore
from aidcore.engine.quantiles import focus, interpolation, optimize, shared
from aidcore.plugin import Duals
from tests.backend.conftest import scheduler  # noqa: F401
from tests.backend.places import use_as_gpu

LEVELS = [level / 20 for level in range(1, 20)]


def table(kind, rows=12_000):
    random = np.random.default_rng(3)
    a, b = random.normal(size=(2, rows))
    noise, group = random.standard_t(3, rows), np.minimum(random.geometric(0.6, rows), 8)
    columns = {
        "plain": {},
        "weights": {"w": random.integers(0, 4, rows) / 2},
        "factor": {"g": [f"g{code}" for code in group], "y": a + group + noise * (1 + group % 2)},
        "heteroscedastic": {"y": a + noise * np.exp(b / 2)},
        "crossing": {"y": a + noise * np.maximum(1 + b / 2, 0.01)},
        "rounded": {"y": np.round(3 * (a + noise))},
        "redundant": {"twice": 2 * a},
        "ill-conditioned": {"a": a + 1e5, "b": a + 1e-4 * b},
        "ties": {"y": np.maximum(np.round(noise), 0)},
        "far": {"y": np.r_[1e15, (a + noise)[1:]]},
    }[kind]
    return pl.DataFrame({"a": a, "b": b, "y": a - b + noise} | columns)


def fit(frame, levels=LEVELS, **options):
    weights = frame["w"].to_numpy() if "w" in frame else None
    features = frame.drop("y", "w", strict=False)
    return aidcore.fit("regression", features, frame["y"], weights=weights, quantile=levels, **options)


def assert_as_separate(result, frame, levels=LEVELS):
    assert [one.parameters["quantile"] for one in result.fits] == levels
    for one, level in zip(result.fits, levels, strict=True):
        alone = fit(frame, level).fits[0]
        assert one.status == alone.status == "optimal"
        assert one.objective == pytest.approx(alone.objective, rel=1e-10)
        assert one.bound <= alone.objective * (1 + 1e-12)


@pytest.fixture
def loops(monkeypatch):
    """The levels that have gone through the loop."""
    levels, original = [], optimize.optimize

    def counted(run, model, start):
        levels.append(model.loss.above)
        return original(run, model, start=start)

    monkeypatch.setattr(optimize, "optimize", counted)
    return levels


@pytest.mark.parametrize(
    "kind",
    ["plain", "weights", "factor", "heteroscedastic", "crossing", "rounded", "redundant", "ill-conditioned"],
)
def test_most_levels_are_shared(kind, loops):
    result = fit(table(kind))
    assert len(loops) <= 10
    assert_as_separate(result, table(kind))


@pytest.mark.parametrize("kind", ["ties", "far"])
def test_tables_that_need_the_loop_get_it(kind):
    assert_as_separate(fit(table(kind)), table(kind))


def test_shared_levels_agree_with_highs(loops):
    frame = table("weights")
    matrix = np.c_[np.ones(len(frame)), frame["a"], frame["b"]]
    targets, weights = frame["y"].to_numpy(), frame["w"].to_numpy()
    found = [one for one in fit(frame).fits if one.parameters["quantile"] not in loops]
    for one in found[0], found[-3]:
        level = one.parameters["quantile"]
        box = np.c_[(level - 1) * weights, level * weights]
        dual = linprog(-targets, A_eq=matrix.T, b_eq=np.zeros(3), bounds=box, method="highs-ipm")
        residuals = targets - matrix @ np.ravel(one.coefficients)
        assert one.objective == pytest.approx(-dual.fun, rel=1e-9)
        assert one.objective == pytest.approx(weights @ (residuals * (level - (residuals < 0))), rel=1e-12)


def test_levels_may_be_unsorted_repeated_and_extreme(loops):
    levels = [0.5, 1e-6, *LEVELS[::-1], 0.3, 0.3 + 1e-12, 1 - 1e-6]
    result = fit(table("plain"), levels)
    assert len(loops) == len(set(loops)) < 14
    assert_as_separate(result, table("plain"), levels)


def test_a_joint_fit_starts_from_shared_fits(loops):
    joint = fit(table("plain"), noncrossing=True).fits[0]
    assert joint.status == "optimal" and 0 < len(loops) <= 6
    apart = sum(fit(table("plain"), level).objective for level in LEVELS)
    assert joint.details["separate_objective"] == pytest.approx(apart, rel=1e-10)


def test_a_band_that_is_too_narrow_costs_only_time(loops, monkeypatch):
    monkeypatch.setattr(interpolation, "_ERRORS", 0.7)
    monkeypatch.setattr(optimize, "_WIDENING", 0.0)
    result = fit(table("plain"))
    assert 6 < len(loops) < len(LEVELS)
    assert_as_separate(result, table("plain"))


def test_a_focus_that_is_too_narrow_is_widened(loops, monkeypatch):
    monkeypatch.setattr(focus, "_KEPT", 0)
    monkeypatch.setattr(focus, "_SPARE", 4)
    result = fit(table("plain"))
    assert len(loops) <= 6
    assert_as_separate(result, table("plain"))


def test_a_solution_that_fails_the_audit_goes_to_the_loop(loops, monkeypatch):
    original = shared.audit

    def spoiled(aggregate, model, point, duals, *more):
        return original(aggregate, model, point, Duals(0 * duals.rows), *more)

    monkeypatch.setattr(shared, "audit", spoiled)
    assert fit(table("plain")).status == "optimal"
    assert sorted(loops) == LEVELS


def test_an_optimum_that_is_not_unique_is_reported(loops):
    random = np.random.default_rng(0)
    frame = pl.DataFrame({"a": np.arange(12_000) % 2 * 1.0, "y": random.normal(size=12_000)})
    result = fit(frame)
    assert len(loops) <= 6
    said = " ".join(result.warnings)
    assert "not unique" in said
    assert result.warnings == fit(frame, clustering={"kind": "band", "clusters": 300}).warnings


@pytest.mark.parametrize("place", ["reference", "device", "streamed", "dask"])
def test_the_rows_may_be_anywhere(place, loops, tmp_path, request, monkeypatch):
    frame = table("factor").with_columns(w=table("weights")["w"] + 1)
    frame.write_parquet(tmp_path / "rows.parquet")
    data = {"path": str(tmp_path / "rows.parquet"), "target": "y", "weights": "w"}
    spec = {"data": data, "problem": {"kind": "regression", "quantile": LEVELS}}
    expected, run = aidcore.solve(spec), {}
    if place == "reference":
        monkeypatch.setenv("AID_KERNELS", "reference")
    elif place == "device":
        use_as_gpu(monkeypatch, "strict")
        run = {"device": "gpu"}
    else:
        run = {"scheduler": request.getfixturevalue("scheduler")} if place == "dask" else {"memory": 400_000}
    loops.clear()
    result = aidcore.solve(spec | {"run": run})
    assert (result.status, result.detected["streamed"]) == ("optimal", place == "streamed")
    assert len(loops) <= 10
    objectives = [[one.objective for one in found.fits] for found in (result, expected)]
    np.testing.assert_allclose(*objectives, rtol=1e-10)


@pytest.mark.parametrize("status", ["interrupted", "time_limit"])
def test_a_stop_among_the_shared_levels_keeps_the_first_fit(status, monkeypatch):
    original = shared._solve

    def stopped(run, model, level, *more):
        if level == 3 and status == "interrupted":
            raise KeyboardInterrupt
        if level == 3:
            run.clock._deadline = time.perf_counter()
        return original(run, model, level, *more)

    expected = fit(table("plain"))
    monkeypatch.setattr(shared, "_solve", stopped)
    try:
        result = fit(table("plain"))
    except aidcore.Interrupted as stop:
        result = stop.result
    assert (result.status, result.fits[0].status) == (status, "optimal")
    for one, best in zip(result.fits, expected.fits, strict=False):
        assert one.status != "optimal" or one.objective == pytest.approx(best.objective, rel=1e-10)


def test_extra_memory_stays_within_half_of_the_data(loops):
    random = np.random.default_rng(0)
    features = random.normal(size=(600_000, 10))  # so that one block's temporaries are a small part
    targets = features.sum(axis=1) + random.normal(size=len(features))
    fit(table("plain"))  # for the imports
    loops.clear()
    tracemalloc.start()
    try:
        aidcore.fit("regression", features, targets, quantile=LEVELS, run={"threads": 1})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(loops) <= 5
    assert peak < features.nbytes / 2
