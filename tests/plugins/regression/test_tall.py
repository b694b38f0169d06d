"""The subset search on tables that are screened by a sample and cuts."""

import itertools
import math

import array_api_strict
import numpy as np
import pytest

import aidcore
from aid_regression.search import groundwork
from aid_regression.search.redundancy import Redundancy
from aid_regression.search.tall import TallScreen
from aidcore.plugin import Block, Design, LinearModel, Loss, MemoryRows
from tests.plugins.regression import reference
from tests.plugins.regression.test_screen import correlated


@pytest.mark.parametrize("kind", ["plain", "weights", "rare", "penalty", "bound", "targets"])
def test_a_node_is_pruned_a_little_below_its_optimum_and_never_above_it(kind):
    features, target = correlated(1500, 3)
    if kind == "rare":
        features[:, 2] = np.arange(1500) < 3
    design, targets = reference.with_ones(features), np.column_stack([target, target[::-1]])
    targets = targets[:, : 1 + (kind == "targets")]
    weights = np.linspace(0.1, 3, 1500) if kind == "weights" else np.ones(1500)
    penalty, limited = 40.0 * (kind == "penalty"), np.arange(4) == (1 if kind == "bound" else -1)
    model = LinearModel(
        names=tuple("abcd"),
        intercept=True,
        loss=Loss.quantile(0.7),
        l1_penalty=penalty,
        bounds=(np.full(4, -np.inf), np.where(limited, 0.0, np.inf)),
    )
    rows, limits = MemoryRows(Block(Design(design), targets, weights)), np.eye(4)[limited]
    screen = TallScreen(rows, model, Redundancy(rows, model), size=300, seed=0)
    assert screen.clusters < 400
    for mask in list(itertools.product([False, True], repeat=3))[1::2]:
        support = np.array([True, *mask])
        optimum = sum(
            reference.restricted_optimum(
                design * support, own, 0.7, weights, penalty, (limits, 0 * limits[:, 0])
            )
            for own in targets.T
        )
        for share in (0.97, 1.000001):
            start, accuracy = np.zeros((1, 4, targets.shape[1])), np.array([0.02 * optimum])
            (bound,) = screen.judge(support[None], start, share * optimum, accuracy, np.zeros(1)).bounds
            assert 0.97 * optimum <= bound <= optimum * (1 + 1e-12)


def test_the_tree_is_hardly_larger_than_on_the_rows_themselves(monkeypatch):
    features, target = correlated(12_000, 14)
    options = {"size": 5, "quantile": 0.7, "weights": np.linspace(1, 2, 12_000)}
    (summed,) = aidcore.fit("subset", features, target, **options).fits
    assert summed.status == "optimal" and max(entry.clusters for entry in summed.trace) < 3100
    monkeypatch.setattr(groundwork, "_TALL", math.inf)
    (whole,) = aidcore.fit("subset", features, target, **options).fits
    assert summed.objective == pytest.approx(whole.objective, rel=1e-9)
    assert 30 < summed.iterations < 1.3 * whole.iterations


def test_threads_and_devices_change_nothing():
    features, target = correlated(10_000, 8)
    one, three = (aidcore.fit("subset", features, target, size=3, run={"threads": n}).fits[0] for n in (1, 3))
    assert one.iterations == three.iterations > 10 and (one.coefficients == three.coefficients).all()
    away = (
        array_api_strict.asarray(a, device=array_api_strict.Device("device1")) for a in (features, target)
    )
    assert aidcore.fit("subset", *away, size=3).objective == pytest.approx(one.objective, rel=1e-9)
