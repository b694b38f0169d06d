import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

import aidcore
from aid_regression.interior.solver import InteriorPoint
from aidcore.engine.exact_sum import ExactSum
from aidcore.engine.measure import measure, measure_clusters
from aidcore.plugin import (
    Block,
    Clustering,
    Design,
    Labelling,
    LinearModel,
    Loss,
    MemoryRows,
    Partition,
    Solution,
)
from tests.plugins.regression import reference
from tests.plugins.regression.test_regression import noisy


class OneCluster(Clustering):
    """The worst start."""

    kind = "one"

    def cluster(self, run, model, start):
        return Labelling(lambda block: np.zeros(block.count, dtype=int), 1)


class Unproved(InteriorPoint):
    """Right, but with no bound."""

    def solve(self, aggregate, model, request):
        return Solution(super().solve(aggregate, model, request).point)


class Loose(InteriorPoint):
    """Never proves more than 99% of its objective."""

    def solve(self, aggregate, model, request):
        point = super().solve(aggregate, model, request).point
        return Solution(point, bound=0.99 * aggregate.objective(model, point))


class Interrupting(InteriorPoint):
    """Gets a Ctrl-C once the aggregate has grown."""

    def solve(self, aggregate, model, request):
        if len(aggregate.weights) > 150:
            raise KeyboardInterrupt
        return super().solve(aggregate, model, request)


@pytest.fixture(scope="module")
def table():
    return noisy(2000)


@pytest.fixture(scope="module")
def optimum(table):
    return reference.optimum(reference.with_ones(table[0]), table[1])


def test_any_start_ends_at_the_optimum(table, optimum):
    fit = aidcore.fit("regression", *table, clustering=OneCluster).fits[0]
    assert fit.status == "optimal"
    assert fit.objective == pytest.approx(optimum, rel=1e-9)
    assert [entry.iteration for entry in fit.trace] == list(range(1, fit.iterations + 1))
    assert 1 == fit.trace[0].clusters < fit.clusters < 2000


@pytest.mark.parametrize(
    ("limits", "status"), [({"max_iterations": 2}, "iteration_limit"), ({"time_limit": 1e-9}, "time_limit")]
)
def test_a_limit_leaves_a_measured_point_and_a_valid_bound(table, optimum, limits, status):
    result = aidcore.fit("regression", *table, clustering=OneCluster, run=limits)
    assert result.status == status
    assert result.bound <= optimum < result.objective
    assert result.objective == pytest.approx(
        reference.loss(reference.with_ones(table[0]), table[1], result.coefficients)
    )


def test_a_loose_tolerance_stops_sooner(table, optimum):
    tight, loose = (
        aidcore.fit("regression", *table, clustering=OneCluster, run={"tolerance": gap}).fits[0]
        for gap in (1e-9, 0.2)
    )
    assert loose.status == "optimal" and loose.iterations < tight.iterations
    assert 0.8 * loose.objective <= loose.bound <= optimum * (1 + 1e-12)


@pytest.mark.parametrize("solver", [Unproved, Loose])
def test_agreeing_signs_without_a_proof_are_only_feasible(table, optimum, solver):
    result = aidcore.fit("regression", *table, solver=solver)
    assert result.status == "feasible"
    assert result.objective == pytest.approx(optimum, rel=1e-9)


def test_ctrl_c_keeps_the_best_point(table, optimum):
    with pytest.raises(aidcore.Interrupted) as caught:
        aidcore.fit("regression", *table, clustering=OneCluster, solver=Interrupting)
    result = caught.value.result
    assert result.status == "interrupted"
    assert result.bound <= optimum <= result.objective


def with_far_values(where, value):
    """Three rows that the pilot does not hold."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(20_000, 3))
    target, weights = features.sum(axis=1) + rng.standard_t(3, 20_000), np.ones(20_000)
    {"features": features[:, 2], "target": target, "weights": weights}[where][[77, 9001, 15_003]] = value
    return features, target, weights


def test_a_far_feature_that_no_sample_holds_is_still_proved():
    features, target, _ = with_far_values("features", 1e100)
    near, far = (aidcore.fit("regression", x, target) for x in (features.clip(None, 1e20), features))
    assert near.status == far.status == "optimal"
    assert far.objective == pytest.approx(near.objective, rel=1e-8)


@pytest.mark.parametrize("count", [300, 20_000])
@pytest.mark.parametrize(("where", "cause"), [("features", "too large to square"), ("target", "add up to")])
def test_the_largest_float_as_a_missing_value_is_refused(where, cause, count):
    features, target, _ = with_far_values(where, np.finfo(float).min)
    rows = np.union1d(np.arange(count), [9001, 15_003])
    with pytest.raises(aidcore.DataError, match=cause):
        aidcore.fit("regression", features[rows], target[rows])


def test_weights_whose_influence_overflows_still_leave_a_fit():
    features, target, weights = with_far_values("weights", 1e160)
    result = aidcore.fit("regression", features, target, weights=weights)
    heavy = weights > 1
    assert result.predict(features[heavy]).ravel() == pytest.approx(target[heavy])


def test_exact_sums_keep_small_parts_beside_huge_ones():
    better, worse = ExactSum(1e60, 1e30, 4000.25), ExactSum(1e30, 4000.5, 1e60)
    assert float(better) == float(worse)
    assert better < worse and min(worse, better) is better and 1e60 < better < math.inf
    assert worse - better == 0.25 and 1e60 - better + 1e30 == -4000.25 and better - better == 0
    total = pickle.loads(pickle.dumps(better + 0.1))
    assert sum(map(Fraction, total.parts)) == sum(map(Fraction, (1e60, 1e30, 4000.25, 0.1)))


@pytest.mark.parametrize("seed", range(5))
def test_far_targets_of_many_sizes_blur_no_difference_between_two_points(seed):
    """One point is measured alone and one with clusters, and only one comes near the row at 1e6."""
    rng = np.random.default_rng(seed)
    features, target = rng.integers(-3, 4, (300, 2)).astype(float), rng.normal(size=300)
    target[:40] = rng.normal(size=40) * 10.0 ** rng.integers(8, 40, 40)
    features[40], target[40] = (1e6, 0), 1e6 + 0.1
    rows = MemoryRows(Block(Design(features), target[:, None]))
    model, points = LinearModel(names=("a", "b"), loss=Loss(0.25, 0.75)), np.array([[1.0, 0.5], [0.25, 1.0]])
    together = Partition.of(rows, Labelling(lambda block: np.zeros(block.count, np.int32), 1))
    first = measure(rows, model, points[0][:, None]).objective
    second = measure_clusters(rows, model, points[1][:, None], together)[0].objective

    def exact(point):
        residuals = [Fraction(b) - Fraction(a) for a, b in zip(features @ point, target, strict=True)]
        return sum(max(r / 4, -3 * r / 4) for r in residuals)

    assert float(first - second) == pytest.approx(float(exact(points[0]) - exact(points[1])), rel=1e-12)
