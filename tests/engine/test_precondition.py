"""Ill-conditioned tables, each against the same problem in tame terms or against rational arithmetic."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import aidcore
from aid_regression.regression import Regression
from aidcore.data.rows import block_gram
from aidcore.engine.precondition.lattice import nearest_point
from aidcore.plugin import Fit, Labelling, LinearModel, MemoryRows, Partition, optimize
from tests.plugins.regression import rational, reference
from tests.plugins.regression.hidden import check_hidden


def quartic(count=400):
    rng = np.random.default_rng(0)
    year = rng.integers(2005, 2024, count).astype(float)
    powers = np.arange(1, 5)
    target = 100 * np.sin((year - 2014) / 3) + rng.exponential(5, count)
    return year[:, None] ** powers, (year[:, None] - 2014) ** powers, target


def start_and_end(count=300):
    rng = np.random.default_rng(1)
    start, length = rng.integers(0, 10**10, count).astype(float), rng.integers(0, 200, count)
    other = rng.normal(size=count)
    raw = np.column_stack([1.7e15 + start, 1.7e15 + start + length, other])
    return raw, np.column_stack([start / 1e10, length, other]), length / 16 + other + rng.normal(size=count)


def exact_objective(features, target, result, l1_penalty=0.0):
    design, ones = reference.with_ones(features), np.ones(len(target))
    return rational.objective(design, target, result.coefficients, (1, 1), ones, l1_penalty)


def assert_proved(result, features, target, optimum, l1_penalty=0.0):
    assert result.status == "optimal" and all("not unique" in warning for warning in result.warnings)
    assert result.objective == pytest.approx(exact_objective(features, target, result, l1_penalty), rel=1e-10)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.bound <= optimum * (1 + 1e-10)


@pytest.mark.parametrize("solver", ["interior-point", "highs", "clarabel", "pyomo"])
@pytest.mark.parametrize("table", [quartic, start_and_end])
def test_no_column_that_carries_signal_is_lost(table, solver):
    raw, tame, target = table(120)
    result = aidcore.fit("regression", raw, target, solver=solver, run={"tolerance": 1e-6})
    assert_proved(result, raw, target, reference.optimum(reference.with_ones(tame), target))


@pytest.mark.parametrize("stored", [0, 2**22])
@pytest.mark.parametrize("penalty", [1.0, 1e5])
def test_a_lasso_on_timestamps(penalty, stored, monkeypatch):
    monkeypatch.setattr("aidcore.data.rows.STORED", stored)
    raw, _, target = start_and_end(3000)
    result = aidcore.fit("regression", raw, target, l1_penalty=penalty, run={"tolerance": 1e-6})
    optimum = rational.optimum(reference.with_ones(raw), target, (1, 1), np.ones(3000), penalty)
    assert_proved(result, raw, target, optimum, penalty)
    assert (result.coefficients[3] == 0) == (penalty > 1)


@pytest.mark.parametrize("radius", [0.03, 0.5, 100.0])
def test_a_ball_around_timestamps(radius):
    """Slopes of opposite sign on the start and the end are one slope, √2 times as long, on the length."""
    raw, tame, target = start_and_end()
    result = aidcore.fit("sphere", raw, target, radius=radius, run={"tolerance": 1e-6})
    design = reference.with_ones(tame * [1e6, 0.5**0.5, 1])
    assert_proved(
        result, raw, target, reference.restricted_optimum(design, target, radius=radius) * (1 + 1e-9)
    )
    assert np.linalg.norm(result.coefficients[1:]) <= radius


def test_a_given_partition_does_not_hide_that_the_columns_are_ill_conditioned():
    class FromPartition(Regression):
        def solve(self, run):
            run, names = replace(run, rows=run.rows.with_intercept()), ("intercept", *run.columns.names)
            partition = Partition.of(run.rows, Labelling.all_alone())
            yield Fit.of(optimize(run, LinearModel(names=names, intercept=True), partition=partition), names)

    rng = np.random.default_rng(0)
    start, length = rng.integers(0, 2**49, 200).astype(float), rng.integers(0, 3, 200)
    raw, target = 1.7e15 + np.column_stack([start, start + length]), length / 16 + rng.normal(0, 0.01, 200)
    result = aidcore.fit(FromPartition, raw, target, run={"tolerance": 1e-3})
    optimum = reference.optimum(reference.with_ones(np.column_stack([start / 2**49, length])), target)
    assert result.status == "optimal"
    assert result.bound <= optimum * (1 + 1e-9) and result.objective <= optimum * (1 + 1e-3)


def test_one_pass_gives_the_exact_gram_matrix_to_every_step_that_needs_it(monkeypatch):
    passes, reduce = [], MemoryRows.reduce
    monkeypatch.setattr(
        MemoryRows, "reduce", lambda rows, task, *more: passes.append(task) or reduce(rows, task, *more)
    )
    raw, _, target = start_and_end(3000)
    assert aidcore.fit("sphere", raw, target, radius=0.5, run={"tolerance": 1e-6}).status == "optimal"
    assert passes.count(block_gram) == 1


def test_a_hyperplane_through_timestamps():
    raw, _, target = start_and_end(60)
    table = np.column_stack([raw[:, :2], 50 * target])
    result = aidcore.fit("hyperplane", table, run={"tolerance": 1e-6})
    optimum = min(
        rational.optimum(reference.with_ones(np.delete(table, axis, 1)), table[:, axis], (1, 1), np.ones(60))
        for axis in range(3)
    )
    assert_proved(result, table, np.zeros(60), optimum)


@pytest.mark.parametrize("jitter", [2, 20])
def test_a_timestamp_as_the_target(jitter):
    rng = np.random.default_rng(2)
    sent = rng.integers(0, 3.6e9, 2000).astype(float)
    delay = np.round(rng.exponential(jitter, 2000) + 2e-5 * sent)
    result = aidcore.fit("regression", 1.7e15 + sent, 1.7e15 + sent + delay, run={"tolerance": 1e-6})
    optimum = reference.optimum(reference.with_ones(sent / 1e9), delay)
    assert_proved(result, 1.7e15 + sent, 1.7e15 + sent + delay, optimum)


def test_a_constraint_is_judged_in_its_own_units():
    rng = np.random.default_rng(3)
    features = 1e12 * (1 + 0.2 * rng.normal(size=(200, 3)))
    target = 3e12 + features[:, 0] + 1e11 * rng.normal(size=200)
    at_least = [{"terms": {name: 1}, "min": 0.05} for name in ("x2", "x3")]
    assert aidcore.fit("subset", features, target, size=1, constraints=at_least).status == "infeasible"
    result = aidcore.fit("subset", features, target, size=1, constraints=at_least[:1])
    assert result.status == "optimal" and result.coefficients[2] >= 0.05 * (1 - 1e-12)


def test_what_float64_cannot_hold_is_not_called_optimal():
    rng = np.random.default_rng(4)
    start, length = rng.integers(0, 2**50, 200).astype(float), rng.integers(0, 3, 200)
    features, target = np.column_stack([start, start + length]), 1e4 * length + rng.normal(size=200)
    result = aidcore.fit("regression", features, target + start * 1e-13)
    optimum = reference.optimum(reference.with_ones(np.column_stack([start / 2**50, length])), target)
    assert result.status == "feasible"
    assert result.bound == pytest.approx(optimum, rel=1e-8)
    assert "'x1', 'x2'" in result.warnings[0] and "Centre" in result.warnings[0]


@pytest.mark.parametrize("digits", [15, 17])
@pytest.mark.parametrize("code", [50.0, 999999999.0])
def test_columns_that_are_redundant_to_rounding_are_dropped(code, digits):
    rng = np.random.default_rng(5)
    a, b, year = rng.normal(10, 3, 3000), rng.normal(size=3000), rng.integers(1990, 2024, 3000)
    b[::700] = code
    derived = np.column_stack([2.54 * a, a + b, 0.1 * year - 200])
    written = np.vectorize(lambda value: float(f"{value:.{digits}g}"))(derived)
    target = a + year / 10 + rng.normal(size=3000)
    result = aidcore.fit("regression", np.column_stack([a, b, year, written]), target)
    assert result.status == "optimal" and "Dropped 'x4', 'x5', 'x6':" in result.warnings[0]
    tame = np.column_stack([a, b / code, year - 2000])
    assert result.objective == pytest.approx(reference.optimum(reference.with_ones(tame), target), rel=1e-8)


@pytest.mark.parametrize(
    "line", [lambda x: 0.1 * x - 200, lambda x: x / 3, lambda x: (x - 1990) / 3 * 1e9 + 0.1]
)
def test_an_exact_line_is_optimal(line):
    year = np.arange(1992.0, 2100, 3)
    result = aidcore.fit("regression", year, line(year))
    assert (result.status, result.warnings) == ("optimal", ())
    assert result.predict(year).ravel() == pytest.approx(line(year), rel=1e-11)


@pytest.mark.parametrize("method", ["iid", "nid", "ker", "bootstrap"])
def test_standard_errors_do_not_depend_on_the_variables(method):
    raw, tame, target = start_and_end(500)
    settings = {"inference": {"method": method}, "run": {"tolerance": 1e-6}}
    found, expected = (aidcore.fit("regression", x, target, **settings).fits[0] for x in (raw, tame))
    assert found.standard_errors[2:] == pytest.approx(expected.standard_errors[2:], rel=1e-5)


@pytest.mark.parametrize("table", [quartic, start_and_end])
def test_predictions_keep_their_digits(table):
    raw, _, target = table()
    result = aidcore.fit("regression", raw, target, run={"tolerance": 1e-6})
    assert np.abs(target - result.predict(raw).ravel()).sum() == pytest.approx(result.objective, rel=1e-10)


@pytest.mark.parametrize("penalty", [0.0, 1.0])
def test_factors_beside_timestamps(penalty):
    raw, _, target = start_and_end(200)
    codes = np.arange(200) % 3
    table = pl.DataFrame({"start": raw[:, 0], "site": [f"s{code}" for code in codes], "end": raw[:, 1]})
    result = aidcore.fit("regression", table, target + codes, l1_penalty=penalty, run={"tolerance": 1e-6})
    features = np.column_stack([raw[:, 0], codes == 1, codes == 2, raw[:, 1]])
    optimum = rational.optimum(reference.with_ones(features), target + codes, (1, 1), np.ones(200), penalty)
    assert_proved(result, features, target + codes, optimum, penalty)


def test_reduction_finds_a_far_nearer_lattice_point_than_rounding():
    columns, offset = np.array([[1.0, np.sqrt(2)], [0.0, 1e-10]]), np.array([0.4, 0.0])
    k = nearest_point(columns, offset, 1e-9)
    assert not (k % 1).any()
    assert np.linalg.norm(offset + columns @ k) < 2e-5  # the root of the lattice's area is 1e-5


@pytest.mark.parametrize("seed", [*range(11), 109, 315, 370, 608, 926, 997, 1023, 2701, 2946])
def test_hidden_tables_are_proved(seed):
    assert check_hidden(seed) == []


@pytest.mark.parametrize("seed", [28, 376, 767, 819, 847, 3619, 10085, 20506])
def test_hidden_tables_that_float64_cannot_hold_get_no_false_claim(seed):
    assert [fault for fault in check_hidden(seed) if not fault.startswith("unproved")] == []


def test_the_rational_simplex_agrees_with_highs():
    rng = np.random.default_rng(6)
    design, target = reference.with_ones(rng.integers(0, 4, (50, 3))), rng.integers(0, 9, 50)
    rows, weights = (np.array([[0.0, 1, 1, 0], [0, -1, -1, 0]]), np.array([1.0, -1])), rng.uniform(1, 2, 50)
    expected = reference.restricted_optimum(design, target, 0.25, weights, 2.0, rows)
    assert rational.optimum(design, target, (0.25, 0.75), weights, 2.0, rows) == pytest.approx(expected)
    assert rational.optimum(design, target, (1, 1), weights, 0.0, (rows[0], [0.0, -1])) is None
