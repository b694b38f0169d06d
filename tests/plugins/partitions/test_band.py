"""The band is right whatever it does, so these tests count its work."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import linprog

import aidcore
from aidcore.contracts.partition import Shortcut
from aidcore.data.memory import MemoryRows
from aidcore.plugin import Clustering, Partition, find_band
from tests.plugins.regression.reference import loss

COUNT = 60_000


def table(kind):
    rng = np.random.default_rng(0)
    features, noise = rng.normal(size=(COUNT, 6)), rng.standard_t(3, COUNT)
    if kind == "repeats":
        features = (features > 0).astype(float)
        return features, rng.poisson(2 + features[:, 0]).astype(float)
    if "ties" in kind:
        noise *= rng.random(COUNT) > (0.3 if kind == "ties" else 0.6)
    if kind == "spread":
        noise *= np.exp(features[:, 0])
    if kind == "rare":
        features[:, 3:] = rng.random((COUNT, 3)) < [1e-2, 1e-3, 1e-4]
    target = features @ [1, 2, 3, 40, -50, 60] + noise
    order = np.argsort(target) if kind == "sorted" else slice(None)
    return features[order], target[order]


def is_optimal(features, target, x, quantile):
    """By the subgradient condition: duals within their limits on the zero residuals balance the rest."""
    design = np.column_stack([np.ones(len(target)), features])
    residuals = target - design @ x
    zero = np.abs(residuals) < 1e-9
    gradient = (quantile - (residuals[~zero] < 0)) @ design[~zero]
    rows, repeats = np.unique(design[zero], axis=0, return_counts=True)
    limits = np.outer(repeats, [quantile - 1, quantile])
    return (
        linprog(np.zeros(len(rows)), A_eq=rows.T, b_eq=-gradient, bounds=limits, method="highs-ipm").status
        == 0
    )


@pytest.fixture
def reads(monkeypatch):
    """How many rows each pass and each sample has read."""
    counts, scan, divide, take = [], MemoryRows._scan, MemoryRows._divide, MemoryRows.take
    monkeypatch.setattr(
        MemoryRows,
        "_scan",
        lambda rows, *rest, **more: counts.append(rows.count) or scan(rows, *rest, **more),
    )
    monkeypatch.setattr(
        MemoryRows, "_divide", lambda rows, band: counts.append(rows.count) or divide(rows, band)
    )
    monkeypatch.setattr(MemoryRows, "take", lambda rows, at: counts.append(len(at)) or take(rows, at))
    return counts


@pytest.mark.parametrize("quantile", [0.5, 0.02])
@pytest.mark.parametrize("kind", ["plain", "sorted", "spread", "rare", "ties", "mostly ties", "repeats"])
def test_few_rounds_few_clusters_and_few_reads(kind, quantile, reads):
    features, target = table(kind)
    fit = aidcore.fit("regression", features, target, quantile=quantile).fits[0]
    assert fit.status == "optimal" and is_optimal(features, target, fit.coefficients, quantile)
    assert fit.iterations <= 3 and fit.clusters < COUNT / 20 and sum(reads) < 16 * COUNT


def gaussian(count, width):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(count, width))
    return features, features @ rng.normal(size=width) + rng.standard_t(3, count)


def test_a_tall_table_takes_two_passes_and_a_little(reads):
    assert aidcore.fit("regression", *gaussian(400_000, 10)).status == "optimal"
    assert reads.count(400_000) == 2 and sum(reads) < 2.8 * 400_000


def test_a_wide_table_is_still_aggregated():
    fit = aidcore.fit("regression", *gaussian(6000, 150)).fits[0]
    assert (fit.status, fit.iterations) == ("optimal", 1) and fit.clusters < 2000


WEIGHTS = {
    "fading": lambda features: 0.99 ** np.arange(COUNT)[::-1],
    "kernel": lambda features: np.exp(-0.5 * (features[:, 0] / 0.15) ** 2),
    "wild": lambda features: 10 ** np.random.default_rng(1).uniform(-100, 100, COUNT),
}


@pytest.mark.parametrize("weighing", WEIGHTS)
@pytest.mark.parametrize("kind", ["plain", "ties"])
def test_skewed_weights_cost_little_more_than_equal_ones(kind, weighing, reads):
    features, target = table(kind)
    equal, usual = aidcore.fit("regression", features, target).fits[0], sum(reads)
    weights = WEIGHTS[weighing](features)
    fit = aidcore.fit("regression", features, target, weights=weights).fits[0]
    assert fit.status == "optimal" and sum(reads) - usual < 3 * usual and fit.clusters < 3 * equal.clusters
    weights, design = weights / weights.max(), np.column_stack([np.ones(COUNT), features])
    limits, heavy = np.outer(weights, [-1, 1]), weights > 1e-7  # HiGHS would lose the others
    dual = linprog(
        -target[heavy], A_eq=design[heavy].T, b_eq=np.zeros(7), bounds=limits[heavy], method="highs-ipm"
    )
    ours, theirs = (weights @ np.abs(target - design @ x) for x in (fit.coefficients, -dual.eqlin.marginals))
    assert ours <= theirs * (1 + 1e-9)


def test_a_huge_weight_holds_the_fit_to_its_row_and_hides_no_other():
    features, target = table("plain")
    weights = np.where(np.arange(COUNT) == 77, 1e9, 1.0)
    fit = aidcore.fit("regression", features, target, weights=weights).fits[0]
    through = aidcore.fit("regression", features - features[77], target - target[77], intercept=False).fits[0]
    assert fit.status == "optimal" and fit.coefficients[1:] == pytest.approx(through.coefficients)
    assert fit.iterations <= 2 and fit.clusters < 1000


@pytest.mark.parametrize("size", [50, 2000])
def test_the_band_holds_about_as_many_rows_as_asked(size):
    fit = aidcore.fit("regression", *table("plain"), clustering={"kind": "band", "clusters": size}).fits[0]
    assert fit.status == "optimal" and size / 2 < fit.clusters < 2 * size


def levels(count, width):
    """Unequal in size, mean and spread."""
    rng = np.random.default_rng(0)
    level = rng.zipf(1.3, count) % width
    means, spreads = 30 * rng.normal(size=width), np.exp(rng.normal(size=width))
    return level, means[level] + spreads[level] * rng.standard_t(3, count)


def least_loss(level, target, quantile):
    fits = [np.quantile(target[level == k], quantile, method="inverted_cdf") for k in range(level.max() + 1)]
    return loss(np.eye(len(fits))[level], target, np.array(fits), quantile)


def test_levels_that_never_settle_do_not_widen_the_band():
    level, target = levels(COUNT, 120)
    fit = aidcore.fit("regression", pl.DataFrame({"g": level.astype(str)}), target, quantile=0.95).fits[0]
    assert (fit.status, fit.objective) == (
        "optimal",
        pytest.approx(least_loss(level, target, 0.95), rel=1e-9),
    )
    assert fit.clusters < COUNT / 12


def test_isolate_makes_progress_when_every_dissenter_crosses_at_once():
    features, target = table("ties")
    options = {"clustering": {"kind": "kmeans", "clusters": 2}, "decluster": {"kind": "isolate", "most": 3}}
    fit = aidcore.fit("regression", features[:3000, :2], np.round(target[:3000] / 40), **options).fits[0]
    assert fit.status == "optimal"
    assert is_optimal(features[:3000, :2], np.round(target[:3000] / 40), fit.coefficients, 0.5)


@pytest.mark.parametrize("kind", ["plain", "rare", "rounded"])
def test_rows_that_were_set_aside_are_summed_under_the_labels_that_they_keep(kind):
    features, target = table(kind)
    if kind == "rounded":  # repeated rows share bins
        features, target = features[:, :2].round(), (target - features[:, 2:] @ [3, 40, -50, 60]).round(1)
    weights, seen = np.random.default_rng(1).uniform(0.5, 2, COUNT), []

    class Watched(Clustering):
        kind = "watched"

        def cluster(self, run, model, start):
            labelling = find_band(run, model, start)
            partition = Partition.of(run.rows, labelling)
            seen.extend([labelling, partition, run.rows.reduce(lambda _, own: [own], partition.labels)])
            return labelling

    aidcore.fit("regression", features, target, weights=weights, clustering=Watched)
    labelling, partition, labels = seen[0], seen[1], np.concatenate(seen[2])
    assert isinstance(labelling.label, Shortcut) and (labelling.count > 2) == (kind == "rounded")
    rows = weights[:, None] * np.column_stack([np.ones(COUNT), features, target])
    sums = [rows[labels == label].sum(axis=0) for label in np.unique(labels[labels >= 0])]
    found = np.hstack([partition.aggregate.features, partition.aggregate.targets])
    np.testing.assert_allclose(found, np.vstack([sums, rows[labels < 0]]), rtol=1e-10, atol=1e-9)
    assert partition.sizes.tolist() == np.bincount(labels[labels >= 0], minlength=labelling.count).tolist()


@pytest.mark.parametrize("kernels", ["", "reference"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("kind", ["plain", "rare"])
def test_a_value_that_no_sample_holds_is_still_refused(kind, value, kernels, monkeypatch):
    monkeypatch.setenv("AID_KERNELS", kernels)
    for row in (0, 31_234, COUNT - 1):
        features, target = table(kind)
        features[row, 4] = value
        with pytest.raises(aidcore.DataError, match=f"'x5' of the features .* in row {row} "):
            aidcore.fit("regression", features, target)


def test_a_start_whose_error_dwarfs_the_noise_costs_no_rounds():
    features, target = gaussian(6000, 8)
    target += 1000 * features[:, 0]

    class Misled(Clustering):
        kind = "misled"

        def cluster(self, run, model, start):
            return find_band(run, model, 900 * np.eye(9)[:, [1]])

    (fit,) = aidcore.fit("regression", features, target, clustering=Misled).fits
    assert (fit.status, fit.iterations) == ("optimal", 1) and fit.clusters < 500
