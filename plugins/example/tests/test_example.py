from pathlib import Path

import numpy as np
import pytest
from aid_example import Dissenters, HingeQP, RandomCuts, Svm
from scipy.optimize import minimize

import aidcore
from aidcore.plugin.conformance import check_plugin


def clouds(rows, seed=0):
    random = np.random.default_rng(seed)
    classes = random.integers(0, 2, rows)
    return random.standard_normal((rows, 3)) + classes[:, None] * [1.5, -1.0, 0.0], classes


@pytest.mark.parametrize("plugin", [Svm, RandomCuts, Dissenters, HingeQP])
def test_it_keeps_its_contract_on_the_svm(plugin):
    check_plugin(plugin, *clouds(100), problem=Svm)


@pytest.mark.parametrize("plugin", [RandomCuts, Dissenters])
def test_it_keeps_its_contract_on_a_regression(plugin):
    check_plugin(plugin)


def whole_problem_optimum(features, classes, weights, penalty):
    """The textbook dual on all rows, by SciPy's SLSQP."""
    signs = 2.0 * classes - 1
    signed = signs[:, None] * features
    kernel = signed @ signed.T / penalty
    found = minimize(
        lambda duals: duals @ kernel @ duals / 2 - duals.sum(),
        np.zeros(len(signs)),
        jac=lambda duals: kernel @ duals - 1,
        bounds=[(0, weight) for weight in weights],
        constraints={"type": "eq", "fun": lambda duals: signs @ duals, "jac": lambda duals: signs},
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 1000},
    )
    return -found.fun


@pytest.mark.parametrize(("seed", "penalty"), [(0, 1.0), (1, 0.1), (2, 50.0)])
def test_the_loop_reaches_the_optimum_of_the_whole_problem(seed, penalty):
    features, classes = clouds(80, seed)
    weights = np.random.default_rng(seed).uniform(0.5, 2, 80)
    result = aidcore.fit("svm", features, classes, weights=weights, penalty=penalty)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(
        whole_problem_optimum(features, classes, weights, penalty), rel=1e-6
    )
    hinges = np.maximum(0, 1 - (2 * classes - 1) * result.predict(features))
    slopes = result.coefficients[1:]
    assert result.objective == pytest.approx(weights @ hinges + penalty / 2 * slopes @ slopes)


def test_many_rows_need_few_clusters():
    fit = aidcore.fit("svm", *clouds(50_000)).fits[0]
    assert fit.status == "optimal"
    assert fit.clusters < 5_000


def test_both_codings_of_the_classes_give_one_fit():
    features, classes = clouds(200)
    first, second = aidcore.fit("svm", features, classes), aidcore.fit("svm", features, 2 * classes - 1)
    assert first.objective == second.objective


@pytest.mark.parametrize("classes", [[1, 1, 1], [0, 0, 0], [0, 1, 2], [-1, 0, 1]])
def test_other_targets_are_refused(classes):
    with pytest.raises(aidcore.DataError, match="both classes"):
        aidcore.fit("svm", np.eye(3), classes)


def test_a_solver_for_other_models_is_refused_with_advice():
    with pytest.raises(aidcore.SpecError, match=r"cannot take svm.*'hinge-qp'"):
        aidcore.fit("svm", *clouds(10), solver="interior-point")


def test_the_spec_is_solved():
    assert aidcore.solve(Path(__file__).parents[1] / "specs/svm.toml").status == "optimal"
