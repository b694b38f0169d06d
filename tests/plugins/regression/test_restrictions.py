"""Bounds, constraints, the lasso and the ball."""

import numpy as np
import polars as pl
import pytest

import aidcore
from tests.plugins.regression import reference
from tests.plugins.regression.test_regression import noisy


def test_a_lasso_path_reaches_each_optimum_and_ends_at_exact_zeros():
    features, target = noisy(2000)
    penalties = [0.0, 300.0, 700.0, 1e5]
    fits = aidcore.fit("regression", features, target, l1_penalty=penalties).fits
    for penalty, fit in zip(penalties, fits, strict=True):
        expected = reference.restricted_optimum(reference.with_ones(features), target, l1_penalty=penalty)
        assert (fit.status, fit.parameters) == ("optimal", {"l1_penalty": penalty})
        assert fit.objective == pytest.approx(expected, rel=1e-9)
    assert not fits[-1].coefficients[1:].any()


def test_a_binding_bound_is_met_exactly():
    features, target = noisy(2000)
    result = aidcore.fit("regression", features, target, bounds={"x2": {"max": 0.3}, "intercept": {"min": 2}})
    rows = (np.array([[0, 0, 1, 0], [-1, 0, 0, 0]]), [0.3, -2])
    expected = reference.restricted_optimum(reference.with_ones(features), target, rows=rows)
    assert result.objective == pytest.approx(expected, rel=1e-9)
    assert (result.status, result.coefficients[0], result.coefficients[2]) == ("optimal", 2, 0.3)


def test_a_bound_on_a_factor_holds_for_each_level():
    table = pl.DataFrame({"town": list("aaabbbccc"), "y": [5.0, 6, 7, 1, 2, 3, 8, 9, 10]})
    result = aidcore.fit("regression", table, "y", bounds={"town": {"min": 0}})
    assert result.coefficients[1] == 0
    assert result.objective == pytest.approx(14)


@pytest.mark.parametrize("radius", [0, 1e-6, 1.0, 3.0, 1e6])
def test_the_ball_binding_or_not(radius):
    features, target = noisy(2000)
    result = aidcore.fit("sphere", features, target, radius=radius)
    design = reference.with_ones(features)
    expected = reference.restricted_optimum(design, target, radius=min(radius, 100))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected, rel=1e-7)
    assert np.linalg.norm(result.coefficients[1:]) <= radius


def test_twin_columns_share_the_ball():
    features, target = noisy(2000, 1)
    result = aidcore.fit("sphere", features.repeat(2, axis=1), target, radius_squared=0.125)
    assert result.coefficients[1:] == pytest.approx([0.25, 0.25], abs=1e-4)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        ("regression", {"bounds": {"x1": {"max": 0}}, "constraints": [{"terms": {"x1": 1}, "min": 1e-3}]}),
        ("regression", {"constraints": [{"terms": {"x1": 0}, "min": 1}]}),
        ("sphere", {"radius": 1, "constraints": [{"terms": {"x1": 1, "x2": 1}, "min": 1.5}]}),
        ("subset", {"size": 1, "bounds": {"x1": {"min": 1}, "x2": {"min": 1}}}),
    ],
)
def test_contradictions_are_infeasible(problem, options):
    result = aidcore.fit(problem, *noisy(2000), **options)
    assert (result.status, result.objective, result.coefficients) == ("infeasible", None, None)


@pytest.mark.parametrize(("problem", "options"), [("subset", {"size": 0}), ("sphere", {"radius": 0})])
def test_limits_are_checked_where_no_coefficient_is_free(problem, options):
    features, target = noisy(50)
    met, broken = (
        aidcore.fit(problem, features, target, intercept=False, bounds={"x1": {"min": least}}, **options)
        for least in (-1, 1)
    )
    assert (met.status, broken.status) == ("optimal", "infeasible")
    assert met.objective == pytest.approx(np.abs(target).sum())


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        ("regression", {"bounds": {"x1": {"min": 1, "max": 0}}}, "min .* is above max"),
        ("regression", {"bounds": {"x1": {}}}, "give min, max or both"),
        ("regression", {"bounds": {"x11": {"min": 0}}}, "Did you mean 'x1'"),
        ("regression", {"constraints": [{"terms": {"z": 1}, "max": 0}]}, "'z' is not a feature"),
        ("regression", {"integer": ["z"]}, "'z' is not a feature"),
        ("regression", {"integer": ["x1"], "solver": "interior-point"}, "cannot take integer"),
        ("regression", {"l1_penalty": -1}, "l1_penalty"),
        ("sphere", {}, "radius or radius_squared"),
        ("sphere", {"radius": 1, "radius_squared": 1}, "radius or radius_squared"),
        ("sphere", {"radius": -1}, "radius"),
        ("subset", {"size": 4}, "more than the 3 features"),
        ("subset", {"size": -1}, "size"),
        ("subset", {"size": 1, "keep": ["x"]}, "'x' is not a feature"),
    ],
)
def test_options_that_make_no_sense_are_refused(problem, options, message):
    with pytest.raises(aidcore.SpecError, match=message):
        aidcore.fit(problem, *noisy(50), **options)
