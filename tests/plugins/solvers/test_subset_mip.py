import numpy as np
import pytest
from scipy.optimize import linprog

import aidcore
from aid_solvers import Highs
from aid_solvers.ranges import ranges
from aid_solvers.task import Task
from aidcore.plugin import Aggregate, Clock, LinearModel, Loss
from tests.plugins.solvers.reference import fit, optimum, table


def hidden_pair():
    """Two nearly equal columns explain the target together, with coefficients far above all others."""
    features, _ = table(60, 6)
    random = np.random.default_rng(1)
    features[:, 1] = features[:, 0] + 1e-3 * random.normal(size=60)
    return features, (3000 * (features[:, 1] - features[:, 0]) + random.normal(size=60))[:, None]


def test_a_proved_m_keeps_a_pair_with_huge_coefficients():
    result = fit(*hidden_pair(), size=2, solver="highs")
    assert (result.status, result.fits[0].details["selected"]) == ("optimal", ["x1", "x2"])
    assert result.objective == pytest.approx(optimum(*hidden_pair(), size=2), rel=1e-7)


@pytest.mark.parametrize("big_m", ["sampled", 100.0])
def test_an_unproved_m_never_ends_as_optimal(big_m):
    features, targets = table(40, 4)
    result = fit(features, targets, size=2, solver={"kind": "highs", "big_m": big_m})
    best = optimum(features, targets, size=2)
    assert result.status == "feasible" and not result.bound
    assert np.count_nonzero(result.coefficients[1:]) == 2
    assert result.objective == pytest.approx(best, rel=1e-7 if big_m == 100 else 0.5)


def test_a_small_m_cuts_off_the_optimum_and_says_only_feasible():
    result = fit(*hidden_pair(), size=2, solver={"kind": "highs", "big_m": 1.0})
    assert result.status == "feasible" and result.objective > 2 * optimum(*hidden_pair(), size=2)


def test_a_small_m_that_cuts_off_every_subset_still_leaves_a_fit():
    features, targets = table(30, 3)
    options = {"size": 1, "bounds": {"x3": {"min": 5}}}
    result = fit(features * [9, 9, 1], targets, solver={"kind": "highs", "big_m": 1.0}, **options)
    assert result.objective == pytest.approx(optimum(features, targets, **options), rel=1e-7)


@pytest.mark.parametrize("big_m", [0, -1, "guessed"])
def test_an_m_that_makes_no_sense_is_refused(big_m):
    with pytest.raises(aidcore.SpecError, match=r"solver\.big_m"):
        fit(*table(), size=2, solver={"kind": "highs", "big_m": big_m})


@pytest.mark.parametrize("rows", [4, 20])
def test_equal_redundant_and_constant_columns(rows):
    features, targets = table(rows, 3)
    features = np.column_stack([features, features[:, 0], features[:, 1] - features[:, 2], np.ones(rows)])
    result = fit(features, targets, size=2, solver="highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum(features, targets, size=2)))


def test_a_categorical_feature_counts_once():
    import polars

    features, targets = table(60, 3)
    level = np.arange(60) % 3
    frame = polars.DataFrame(features, schema=["a", "b", "c"]).with_columns(kind=np.array(list("uvw"))[level])
    targets = targets[:, 0] + 20.0 * level
    searched, by_mip = (fit(frame, targets, size=1, keep=["a"], solver=solver) for solver in (None, "highs"))
    assert (by_mip.status, by_mip.fits[0].details["selected"]) == ("optimal", ["a", "kind"])
    assert by_mip.objective == pytest.approx(searched.objective, rel=1e-7)


def test_ranges_hold_every_point_that_is_no_worse():
    features, targets = table(30, 3)
    weights = np.linspace(1, 40, 30)
    aggregate = Aggregate(features * weights[:, None], targets * weights[:, None], weights)
    model, known = LinearModel(names=tuple("abc"), loss=Loss.quantile(0.2)), np.ones((3, 1))
    lower, upper = ranges(Task(aggregate, model, Highs()._backend(), Clock(np.inf), 1e-9), known)
    level_set = {
        "A_eq": np.hstack([features, np.eye(30), -np.eye(30)]),
        "b_eq": targets[:, 0],
        "A_ub": [np.concatenate([np.zeros(3), 0.2 * weights, 0.8 * weights])],
        "b_ub": [aggregate.objective(model, known)],
        "bounds": [(None, None)] * 3 + [(0, None)] * 60,
    }
    for j, axis in enumerate(np.eye(63)[:3]):
        least, most = linprog(axis, **level_set).fun, -linprog(-axis, **level_set).fun
        assert lower[j, 0] <= least < most <= upper[j, 0] < lower[j, 0] + 20 * (most - least)
