"""The band is right whatever it does, so these tests count its work."""

import numpy as np
import pytest

import aidcore
from aid_partitions.band.terrain import Terrain
from aidcore.data.memory import MemoryRows
from aidcore.plugin import LinearModel
from tests.partitions.tables import rows_of, run_on

COUNT = 60_000


def table(kind):
    rng = np.random.default_rng(0)
    features, noise = rng.normal(size=(COUNT, 6)), rng.standard_t(3, COUNT)
    if kind == "repeats":
        features = (features > 0).astype(float)
        return features, rng.poisson(2 + features[:, 0]).astype(float)
    if kind == "ties":
        noise *= rng.random(COUNT) > 0.3
    if kind == "spread":
        noise *= np.exp(features[:, 0])
    if kind == "rare":
        features[:, 3:] = rng.random((COUNT, 3)) < [1e-2, 1e-3, 1e-4]
    target = features @ [1, 2, 3, 40, -50, 60] + noise
    order = np.argsort(target) if kind == "sorted" else slice(None)
    return features[order], target[order]


def is_optimal(features, target, x, quantile):
    """By the subgradient condition: duals within their limits on the zero residuals balance the rest."""
    from scipy.optimize import linprog

    design = np.column_stack([np.ones(len(target)), features])
    residuals = target - design @ x
    zero = np.abs(residuals) < 1e-9
    pull = (quantile - (residuals[~zero] < 0)) @ design[~zero]
    rows, repeats = np.unique(design[zero], axis=0, return_counts=True)
    limits = np.outer(repeats, [quantile - 1, quantile])
    return linprog(np.zeros(len(rows)), A_eq=rows.T, b_eq=-pull, bounds=limits).status == 0


@pytest.mark.parametrize("quantile", [0.5, 0.02])
@pytest.mark.parametrize("kind", ["plain", "sorted", "spread", "rare", "ties", "repeats"])
def test_few_rounds_few_clusters_and_few_reads(kind, quantile, monkeypatch):
    read, scan = [], MemoryRows._scan
    monkeypatch.setattr(
        MemoryRows, "_scan", lambda rows, *rest, **more: read.append(rows.count) or scan(rows, *rest, **more)
    )
    features, target = table(kind)
    fit = aidcore.fit("regression", features, target, quantile=quantile).fits[0]
    assert fit.status == "optimal" and is_optimal(features, target, fit.coefficients, quantile)
    assert fit.iterations <= 3 and fit.clusters < COUNT / 20 and sum(read) < 16 * COUNT


def test_reweighting_comes_near_the_median_of_every_level():
    rng = np.random.default_rng(0)
    level = rng.zipf(1.5, 5000) % 40
    target = 30 * rng.normal(size=40)[level] + rng.standard_t(2, 5000)
    rows = rows_of(np.eye(40)[level], target[:, None])
    x = Terrain(run_on(rows), LinearModel(names=tuple(map(str, range(40))))).reweighted(rows, np.zeros(40))
    medians = np.array([np.median(target[level == each]) for each in range(40)])
    assert np.abs(target - x[level]).sum() < 1.005 * np.abs(target - medians[level]).sum()


def test_isolate_makes_progress_when_every_dissenter_crosses_at_once():
    features, target = table("ties")
    options = {"clustering": {"kind": "kmeans", "clusters": 2}, "decluster": {"kind": "isolate", "most": 3}}
    fit = aidcore.fit("regression", features[:3000, :2], np.round(target[:3000] / 40), **options).fits[0]
    assert fit.status == "optimal"
    assert is_optimal(features[:3000, :2], np.round(target[:3000] / 40), fit.coefficients, 0.5)
