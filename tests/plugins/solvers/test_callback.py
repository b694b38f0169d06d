import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

from aidcore import SpecError
from tests.plugins.solvers.reference import SCIP, fit, optimum, table


def test_a_disjunction_in_the_users_own_units(capfd):
    """x1 is either 0 or between 5 and 6, in a table whose first column is tiny and far from zero."""
    features, targets = table(40, 2)

    def semicontinuous(model):
        model.on = pyo.Var(domain=pyo.Binary)
        model.low = pyo.Constraint(expr=model.coefficients["x1"] >= 5e4 * model.on)
        model.high = pyo.Constraint(expr=model.coefficients["x1"] <= 6e4 * model.on)

    targets = targets + 3 * features[:, :1]
    result = fit(features * [1e-4, 1] + [1, 0], targets, callback=semicontinuous)
    each = [optimum(features, targets, bounds={"x1": {"min": a, "max": b}}) for a, b in [(0, 0), (5, 6)]]
    assert (result.status, result.objective) == ("optimal", pytest.approx(min(each), rel=1e-7))
    assert capfd.readouterr() == ("", "")


def test_targets_can_be_tied_together():
    features, targets = table(20, 2, 2)

    def same_fit(model):
        x = model.coefficients
        model.same = pyo.Constraint(["intercept", "x1", "x2"], rule=lambda _, name: x[name, 0] == x[name, 1])

    result = fit(features, targets, callback=same_fit, clustering="none")
    stacked = optimum(np.vstack([features] * 2), targets.T.reshape(-1, 1))
    assert (result.status, result.objective) == ("optimal", pytest.approx(stacked, rel=1e-7))


def test_scip_takes_a_nonlinear_constraint():
    def ball(model):
        model.ball = pyo.Constraint(
            expr=model.coefficients["x1"] ** 2 + model.coefficients["x2"] ** 2 <= 0.25
        )

    result = fit(*table(20, 2), callback=ball, solver=SCIP, clustering="none")
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum(*table(20, 2), radius=0.5)))


@pytest.mark.parametrize("solver", ["pyomo", SCIP])
def test_it_combines_with_a_subset_and_integers(solver):
    options = {"size": 2, "integer": ["x1"], "l1_penalty": 0.5}
    bounds = {"x1": {"min": -2, "max": 2}}
    result = fit(
        *table(16, 3),
        callback=lambda model: model.coefficients["x3"].setlb(0.5),
        solver=solver,
        clustering="none",
        bounds=bounds,
        **options,
    )
    expected = optimum(*table(16, 3), bounds=bounds | {"x3": {"min": 0.5}}, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-7))


def test_a_callback_that_leaves_nothing_is_infeasible():
    def contradiction(model):
        model.coefficients["x1"].setub(0)
        model.positive = pyo.Constraint(expr=model.coefficients["x1"] >= 1)

    assert fit(*table(20, 2), callback=contradiction).status == "infeasible"


def misspelt(model):
    model.row = pyo.Constraint(rule=lambda model: model.coefficients["x9"] <= 1)


def nonlinear(model):
    model.row = pyo.Constraint(expr=model.coefficients["x1"] ** 2 <= 1)


def huge(model):
    model.row = pyo.Constraint(expr=1e16 * model.coefficients["x1"] + model.coefficients["x2"] <= 1)


def second_objective(model):
    model.goal = pyo.Objective(expr=model.coefficients["x1"])


def not_a_number(model):
    model.row = pyo.Constraint(expr=np.nan * model.coefficients["x1"] <= 1)


def either_side(model):
    model.side = Disjunction(expr=[[model.coefficients["x1"] >= 5], [model.coefficients["x1"] <= -5]])


def logical(model):
    model.flag = pyo.BooleanVar()
    model.never = pyo.LogicalConstraint(expr=pyo.land(model.flag, ~model.flag))


@pytest.mark.parametrize(
    ("callback", "cause"),
    [
        (misspelt, "KeyError.*x9"),
        (nonlinear, "'scip'"),
        (huge, "1e15"),
        (second_objective, "objective"),
        (not_a_number, "'row' is missing or not finite"),
        (either_side, "Disjunction 'side'.*gdp.bigm"),
        (logical, "LogicalConstraint 'never'"),
    ],
)
def test_a_mistake_in_it_is_the_users_error(callback, cause, capfd):
    with pytest.raises(SpecError, match=rf"problem\.callback: .*{cause}"):
        fit(*table(20, 2), callback=callback)
    assert capfd.readouterr() == ("", "")


def test_a_disjunction_is_taken_once_it_is_transformed():
    def transformed(model):
        either_side(model)
        pyo.TransformationFactory("gdp.bigm").apply_to(model, bigM=100)

    result = fit(*table(20, 2), callback=transformed, clustering="none")
    each = [optimum(*table(20, 2), bounds={"x1": side}) for side in ({"min": 5}, {"max": -5})]
    assert (result.status, result.objective) == ("optimal", pytest.approx(min(each), rel=1e-7))


@pytest.mark.parametrize("solver", ["pyomo", SCIP])
@pytest.mark.parametrize("sizes", [(1, 1e10), (1e9, 1e9)])
def test_huge_coefficients_with_tiny_factors(solver, sizes):
    def total(model):
        x = model.coefficients
        model.total = pyo.Constraint(expr=x["x1"] / sizes[0] + x["x2"] / sizes[1] >= 9)

    features, targets = table(25, 2)
    result = fit(features / sizes, targets, callback=total, solver=solver, clustering="none")
    expected = optimum(features, targets, constraints=[{"terms": {"x1": 1, "x2": 1}, "min": 9}])
    assert result.bound <= expected * (1 + 1e-7) and result.objective >= expected * (1 - 1e-7)
    if solver != SCIP or result.status != "feasible":  # in such units, SCIP may fail to solve its program
        assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-7))


def test_a_start_that_barely_misses_a_constraint_may_be_far_from_the_callbacks_set():
    def large(model):
        model.coefficients["x2"].setlb(5)

    options = {"constraints": [{"terms": {"x1": 1, "x2": 1}, "min": 1e-15}], "integer": ["x1"]}
    bounds = {"x1": {"min": -2, "max": 3}}
    result = fit(*table(20, 2), callback=large, bounds=bounds, clustering="none", **options)
    expected = optimum(*table(20, 2), bounds=bounds | {"x2": {"min": 5}}, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-7))


@pytest.mark.parametrize("solver", ["pyomo", SCIP])
def test_names_stay_text(solver):
    import polars

    features, targets = table(20, 2)
    names = ["a: b <= 1\nEND", "[x]'; \"%s"]
    frame = polars.DataFrame(features, schema=names)
    result = fit(
        frame, targets, callback=lambda m: m.coefficients[names[0]].fix(1.5), solver=solver, clustering="none"
    )
    assert result.coefficients[1] == 1.5
    assert result.objective == pytest.approx(
        optimum(features, targets, bounds={"x1": {"min": 1.5, "max": 1.5}})
    )
