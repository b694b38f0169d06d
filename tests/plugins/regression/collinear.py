"""Random subset and integer problems with nearly collinear columns, each checked by enumeration."""

from itertools import product
from unittest.mock import patch

import numpy as np

import aidcore
from aid_regression.search import groundwork
from tests.plugins.regression import reference

TOLERANCE = 1e-7


def collinear_table(rng, count, width):
    """Columns that share a few factors, some of them twins or sums of others, and a target with noise."""
    factors = rng.normal(size=(count, int(rng.integers(1, 4))))
    features = factors @ rng.normal(size=(factors.shape[1], width))
    features += 10.0 ** rng.uniform(-3, 0, width) * rng.standard_t(4, (count, width))
    if rng.random() < 0.3:
        features = np.round(1000 * features) / 1024  # on a grid, so that sums are exact
    for _ in range(rng.integers(3)):
        copy, *others = rng.permutation(width)[: rng.integers(2, 4)]
        features[:, copy] = features[:, others].sum(axis=1) + rng.choice([0, 1e-4]) * rng.normal(size=count)
    signal = features @ (rng.normal(size=width) * (rng.random(width) < 0.6))
    if rng.random() < 0.3:  # a small difference of two columns carries the signal
        difference = features[:, 0] - features[:, 1]
        signal += difference / max(difference.std(), 1e-4)
    noise = [rng.normal(size=count), rng.standard_cauchy(count), rng.integers(-1, 2, count)][rng.integers(3)]
    return features, signal + rng.choice([0.05, 1.0]) * noise


def check_collinear(seed):
    """The faults of a fit, as a list of sentences."""
    rng = np.random.default_rng(seed)
    whole = rng.random() < 0.3
    count, width = int(rng.integers(12, 90)), int(rng.integers(3, 5 if whole else 8))
    features, target = collinear_table(rng, count, width)
    design, options = reference.with_ones(features), {"run": {"tolerance": TOLERANCE}}
    quantile = [None, None, 0.2, 0.9][rng.integers(4)]
    weights = rng.lognormal(size=count) if rng.random() < 0.3 else np.ones(count)
    size = None if whole and rng.random() < 0.6 else int(rng.integers(1, width))
    penalty = 0.0 if whole else float(rng.choice([0, 0, 0, 0.5]))
    positive = np.flatnonzero(rng.random(width) < (0.5 if not whole and rng.random() < 0.25 else 0))
    options["bounds"] = {f"x{column + 1}": {"min": 0} for column in positive}
    if whole:
        options["bounds"] = dict.fromkeys(["x1", "x2"], {"min": -2, "max": 2})  # noqa: RUF024
        options |= {"integer": ["x1", "x2"], "clustering": {"kind": "band", "clusters": count // 2}}

    def best_on(columns, shifted):
        kept = [0, *columns]
        if not penalty and not len(positive):
            return reference.optimum(design[:, kept], shifted, quantile, weights)
        signs = np.vstack([np.zeros(width + 1), -np.eye(width + 1)[positive + 1]])[:, kept]
        rows = signs, np.zeros(len(signs))
        return reference.restricted_optimum(design[:, kept], shifted, quantile, weights, penalty, rows)

    optima, others = [], [[column] for column in range(3 if whole else 1, width + 1)]
    for values in product(range(-2, 3), repeat=2) if whole else [(0, 0)]:
        room = len(others) if size is None else min(size - np.count_nonzero(values), len(others))
        shifted = target - features[:, :2] @ values
        if room >= 0:
            optima.append(reference.best_subset(others, room, lambda columns: best_on(columns, shifted)))  # noqa: B023

    options |= {"quantile": quantile, "weights": weights, "l1_penalty": penalty}
    problem, options = ("regression", options) if size is None else ("subset", options | {"size": size})
    as_tall = {"_SAMPLE": count // 4, "_PER_COLUMN": 0} if seed % 3 == 0 else {}
    with patch.dict(vars(groundwork), as_tall):
        fit = aidcore.fit(problem, features, target, **options).fits[0]
    x, optimum, found = fit.coefficients, min(optima), []
    reached = reference.loss(design, target, x, quantile, weights) + penalty * np.abs(x[1:]).sum()
    if max(fit.bound, reached if fit.status == "optimal" else 0) > optimum * (1 + 3 * TOLERANCE):
        found.append(f"false {fit.status}: {reached!r} with the bound {fit.bound!r}, against {optimum!r}")
    if (
        np.count_nonzero(x[1:]) > (size or width)
        or (x[positive + 1] < 0).any()
        or (whole and (x[1:3] % 1).any())
    ):
        found.append("false point: it is not feasible")
    if fit.status != "optimal":
        found.append(f"unproved: {fit.status} with gap {fit.gap}")
    return found
