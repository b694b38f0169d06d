"""Outside solvers have absolute tolerances, which must not show in the results."""

import numpy as np
import pytest
from scipy import sparse

from aid_solvers import Highs, with_highs
from aid_solvers.attempts import attempt
from aid_solvers.backend import Program
from aid_solvers.certificate import Certificate, StepDuals
from aid_solvers.step import Step
from aid_solvers.task import Task
from aidcore.plugin import Aggregate, Clock, Constraints, LinearModel
from tests.plugins.regression.trials import Trial, check_integer, check_restricted
from tests.plugins.solvers.reference import PAPER, SCIP, fit, optimum, table

each_solver = pytest.mark.parametrize("solver", ["highs", "clarabel"])


@each_solver
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_columns_targets_and_constraints_in_any_units(solver, unit):
    features, targets = table(60, 3)

    def restrictions(sizes):
        terms = dict(zip(["x1", "x2", "x3"], 1 / sizes, strict=True))
        return {"constraints": [{"terms": terms, "min": 1, "max": 1}], "bounds": {"x2": {"min": sizes[1]}}}

    scales = np.array([1e-9, 1.0, 1e9])
    result = fit(features * scales, targets * unit, solver=solver, **restrictions(unit / scales), **PAPER)
    assert result.status == "optimal"
    assert result.objective / unit == pytest.approx(
        optimum(features, targets, **restrictions(np.ones(3))), rel=1e-9
    )


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "highs", "constraints": [{"terms": {"x1": 1, "x2": 1}, "min": 1, "max": 1}]},
        {"solver": "clarabel", "radius": 1.0, "run": {"tolerance": 1e-10}},
        {"solver": "highs", "integer": ["x1"]},
        {"solver": "highs", "size": 2},
    ],
)
def test_far_targets_change_nothing(options):
    features, targets = table(50, 3)
    fits = []
    for distance in (1e3, 1e15):
        targets[:2, 0] = distance, -distance / 7
        fits.append(fit(features, targets, **options, **PAPER))
    assert fits[0].status == fits[1].status == "optimal"
    assert fits[1].coefficients == pytest.approx(fits[0].coefficients, abs=1e-6)


@each_solver
def test_a_far_target_that_can_be_fitted_is(solver):
    features, targets = table(40, 2)
    features[:, 1] = np.arange(40) == 0
    expected = optimum(features, targets)
    targets[0] = 1e9
    result = fit(features, targets, solver=solver, clustering="none")
    assert result.bound == pytest.approx(expected, rel=1e-9)
    assert result.objective == pytest.approx(expected, abs=np.spacing(1e9))  # the coefficient's last bit


@each_solver
def test_a_column_far_from_zero_with_a_bounded_intercept(solver):
    features, targets = table(60, 2)
    features = np.round(features * 64) / 64
    result = fit(
        features + np.array([2.0**24, 0]),
        targets,
        solver=solver,
        bounds={"intercept": {"max": 1e12}},
        **PAPER,
    )
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(optimum(features, targets), rel=1e-7),
    )


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_integers_whose_steps_are_very_fine_or_very_coarse(scale):
    features, targets = table(40, 2)
    result = fit(features * [scale, 1], targets, integer=["x1"])
    expected = optimum(features if scale < 1 else features[:, 1:], targets)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-7))
    assert result.coefficients[1] % 1 == 0


@pytest.mark.parametrize("rows", [100, 2000])
def test_large_integers_meet_a_constraint_to_the_unit(rows):
    features, targets = table(rows, 3)
    terms = {"x1": 3, "x2": 5, "x3": 7}
    equal = [{"terms": terms, "min": 1, "max": 1}]
    result = fit(features * 1e-9, targets, integer=list(terms), constraints=equal)
    assert result.coefficients[1:] @ [3, 5, 7] == 1
    relaxed = optimum(features, targets, constraints=[{"terms": terms, "min": 1e-9, "max": 1e-9}])
    assert (result.status, result.objective) == ("optimal", pytest.approx(relaxed, rel=1e-6))


@pytest.mark.parametrize("least", [0, 1e6, 1e12, 1e18, 1e24])
def test_directions_too_short_for_the_rows_to_feel_prove_nothing(least):
    features, targets = table(100, 3)
    equation = Constraints(np.array([[0.0, 3, 5, 7]]), np.ones(1), np.ones(1))
    model = LinearModel(names=tuple("abcd"), intercept=True, constraints=equation)
    aggregate = Aggregate(np.column_stack([np.ones(100), features * 1e-9]), targets, np.ones(100))
    task = Task(aggregate, model, Highs()._backend(), Clock(np.inf), 1e-9)
    step = Step.around(task, np.array([[1.0], [1], [1], [-1]]), 0, least=least, frame="restrictions")
    best = optimum(
        features, targets, constraints=[{"terms": {"x1": 3, "x2": 5, "x3": 7}, "min": 0, "max": 1e-9}]
    )
    claims = [aggregate.objective(model, bound.at) - bound.gap for bound in attempt([step]).bounds]
    assert max(claims) <= best * (1 + 1e-7)


def test_redundant_integers_do_not_make_the_search_endless():
    features, targets = table(40, 2)
    redundant = np.column_stack([features, features.sum(axis=1), features[:, 0]])
    result = fit(redundant, targets, integer=["x1", "x2", "x3", "x4"])
    wide = {name: {"min": -3, "max": 3} for name in ("x1", "x2")}
    assert result.status == "optimal"
    assert result.objective == pytest.approx(
        optimum(features, targets, integer=list(wide), bounds=wide), rel=1e-7
    )


@pytest.mark.parametrize("seed", range(20))
def test_no_duals_however_wrong_prove_a_false_bound(seed):
    features, targets = table(25, 3)
    random = np.random.default_rng(seed)
    bounds = np.array([-np.inf, 0, -1, -np.inf]), np.array([np.inf, np.inf, 1, np.inf])
    model = LinearModel(names=tuple("abcd"), intercept=True, bounds=bounds, radius=2.0)
    aggregate = Aggregate(np.column_stack([np.ones(25), features]), targets, np.ones(25))
    point = model.snap(random.normal(size=(4, 1)))
    step = Step.around(Task(aggregate, model, Highs()._backend(), Clock(np.inf), 1e-9), point, 0)
    slopes = np.sign(step.residuals) * random.uniform(1 - seed / 10, 1.5, 25)
    duals = StepDuals(slopes, random.normal(size=2) * (seed % 2), random.normal(size=3) * (seed % 3))
    best = optimum(features, targets, radius=2.0, bounds={"x1": {"min": 0}, "x2": {"min": -1, "max": 1}})
    assert aggregate.objective(model, point) - Certificate(step, point, duals).bound().gap <= best * (
        1 + 1e-9
    )


@pytest.mark.parametrize("seed", [5250, 6485, 6571, 7518, 7556, 7690, 8491])
def test_feasible_sets_with_no_interior_are_not_lost_to_rounding(seed):
    assert check_integer(seed) == []


def test_a_point_that_highs_discards_is_not_cut_off(monkeypatch):
    """With this option, HiGHS 1.16 discards the optimum of this trial, and calls a worse point optimal."""
    options, tiny = with_highs.highs_options, {"small_matrix_value": 1e-12}
    monkeypatch.setattr(with_highs, "highs_options", lambda *given: options(*given) | tiny)
    assert [fault for fault in check_integer(5250) if not fault.startswith("unproved")] == []


@pytest.mark.parametrize("seed", [60039, 60333, 60584, 67046])
def test_clarabel_gains_nothing_by_missing_a_constraint(seed, monkeypatch):
    fit_trial = Trial.fit
    monkeypatch.setattr(Trial, "fit", lambda *given, **more: fit_trial(*given, solver="clarabel", **more))
    assert check_restricted(seed) == []


def test_a_search_that_reports_no_events_proves_nothing(monkeypatch):
    program = Program(
        costs=np.array([-1.0, -1.0]),
        bounds=np.array([[0.0, 0.0], [9.0, 9.0]]),
        matrix=sparse.csr_array([[2.0, 3.0]]),
        limits=np.array([[-np.inf], [7.5]]),
        integer=np.ones(2, bool),
    )
    assert Highs()._backend().run(program, 1e-9, 1e-9, Clock()).bound == pytest.approx(-3)
    options = with_highs.highs_options
    monkeypatch.setattr(with_highs, "highs_options", lambda *given: options(*given) | {"output_flag": False})
    assert Highs()._backend().run(program, 1e-9, 1e-9, Clock()).bound == -np.inf


@pytest.mark.parametrize("solver", ["highs", SCIP])
@pytest.mark.parametrize(("limit", "tied"), [(1e-9, False), (1e-30, False), (1e-9, True)])
def test_integers_beside_a_limit_that_stands_for_strictly_positive(solver, limit, tied):
    """Zero misses it by a trifle. If the coefficients are `tied`, only a whole step mends that.

    A tie may itself be missed by as little as 1e-30, so it would leave that limit two right answers.
    """
    rows = [{"terms": {"x1": 1, "x2": 0.3}, "min": limit}]
    rows += [{"terms": {"x1": 1, "x2": -1}, "min": 0, "max": 0}] * tied
    options = {"integer": ["x1"], "bounds": {"x1": {"min": -2, "max": 3}}, "constraints": rows}
    result = fit(*table(20, 2), solver=solver, **options)
    if tied:  # the same feasible set, in words that the reference's own tolerance does not blur
        options["bounds"] = {"x1": {"min": 1, "max": 3}}
    assert result.objective == pytest.approx(optimum(*table(20, 2), **options), rel=1e-7)
    assert result.status in (("optimal", "feasible") if tied else ("optimal",))
