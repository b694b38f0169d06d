"""Quantiles that cannot cross: HiGHS on the whole linear program, and random trials against it."""

from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import aidcore
from tests.plugins.regression.trials import faults, make_trial, random_restrictions


def joint_optimum(design, target, levels, weights=None, l1_penalty=0.0, rows=None, intercept=True):
    """The dual program's optimum, with the order held at every row. None if nothing is feasible.

    `rows` is a matrix and a vector, for matrix @ x ≤ vector at every level.
    """
    weights = np.ones(len(target)) if weights is None else weights
    design, target, weights = design[weights > 0], target[weights > 0], weights[weights > 0]
    width, each = design.shape[1], sparse.eye_array(len(levels))
    matrix, limits = rows or (np.empty((0, width)), np.empty(0))
    steps = sparse.coo_array(np.diff(np.eye(len(levels)), axis=0))
    order = sparse.kron(steps, np.unique(design, axis=0))
    parts = [
        (sparse.kron(each, design), np.tile(target, len(levels))),
        (sparse.kron(each, np.eye(width)[int(intercept) :]), np.zeros(len(levels) * (width - intercept))),
        (sparse.kron(each, -matrix), np.tile(-limits, len(levels))),
        (order, np.zeros(order.shape[0])),
    ]
    high = np.outer(levels, weights).ravel()
    ends = [(high - np.tile(weights, len(levels)), high), (-l1_penalty, l1_penalty), (0, np.inf), (0, np.inf)]
    bounds = [
        np.column_stack([0 * b + low, 0 * b + up]) for (_, b), (low, up) in zip(parts, ends, strict=True)
    ]
    found = linprog(
        -np.concatenate([b for _, b in parts]),
        A_eq=sparse.vstack([a for a, _ in parts]).T,
        b_eq=np.zeros(width * len(levels)),
        bounds=np.vstack(bounds),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert found.status in (0, 3), found.message
    return -found.fun if found.status == 0 else None


def exact_predictions(design, coefficients):
    """Rounded once, so that terms that cancel lose nothing."""
    rational = np.vectorize(Fraction, otypes=[object])
    return rational(design) @ rational(coefficients)


def joint_loss(residuals, levels, weights=1.0):
    residuals, levels = residuals.astype(float), np.array(levels)
    return float((weights * np.maximum(levels * residuals, (levels - 1) * residuals).sum(axis=1)).sum())


def check_noncrossing(seed):
    rng = np.random.default_rng(seed)
    trial = make_trial(rng, 2500 if rng.random() < 0.1 else 150)
    width, weights = trial.features.shape[1], trial.weights
    levels = np.sort(
        rng.choice([0.01, 0.1, 0.25, 0.45, 0.5, 0.51, 0.8, 0.9, 0.999], rng.integers(2, 6), False)
    )
    kind = rng.choice(["plain", "restricted", "origin", "offset", "repeated"], p=[0.2, 0.35, 0.15, 0.2, 0.1])
    options, same = random_restrictions(rng, width) if kind == "restricted" else ({}, {})
    intercept, features, target = kind != "origin", trial.features, trial.target
    if kind == "offset":  # on a grid, so that the offsets are added without rounding
        trial.features, trial.target = np.round(features * 256) / 256, np.round(target * 256) / 256
        features = trial.features + 2.0 ** rng.integers(10, 31, width) * (rng.random(width) < 0.5)
        target = trial.target + 2.0 ** rng.integers(0, 16)
    elif kind == "repeated":
        features = np.column_stack([features, features[:, 0]]) * 2.0 ** rng.integers(-30, 30, width + 1)
    design = trial.design if intercept else trial.features
    optimum = joint_optimum(design, trial.target, levels, weights, intercept=intercept, **same)
    options |= {"quantile": levels.tolist(), "intercept": bool(intercept), "noncrossing": True}
    fit = aidcore.fit("regression", features, target, weights=weights, **options).fits[0]
    size = 10 * len(levels) * float(weights @ (np.abs(trial.target) + 1))
    if fit.coefficients is None:
        return faults(fit, optimum, size=size)
    design = np.column_stack([np.ones(len(target)), features]) if intercept else features
    predicted = exact_predictions(design, fit.coefficients) if kind == "offset" else design @ fit.coefficients
    residuals = (np.vectorize(Fraction)(target) if kind == "offset" else target)[:, None] - predicted
    reached = joint_loss(residuals, levels, weights)
    reached += options.get("l1_penalty", 0.0) * np.abs(fit.coefficients[1:]).sum()
    found = faults(fit, optimum, reached=reached, size=size)
    if np.diff(predicted[weights > 0]).min() < -1e-11 * (1 + np.abs(trial.target).max()):
        found.append("false point: its quantiles cross")
    if same and (same["rows"][0] @ fit.coefficients > same["rows"][1][:, None] + 1e-8).any():
        found.append("false point: it is not feasible")
    return found
