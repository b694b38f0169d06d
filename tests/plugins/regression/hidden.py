"""Ill-conditioned problems whose truth is known exactly.

A well-conditioned table of small whole numbers is hidden by offsets, sums of columns and powers of two, all
of which float64 holds without error. Rational arithmetic gives the optimum, and the objective of each fit.
"""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

import aidcore
from tests.plugins.regression import rational, reference

TOLERANCE = 1e-6
BITS = 42  # the most by which a hidden signal lies below its column: what is smaller counts as rounding


@dataclass
class Hidden:
    features: np.ndarray
    target: np.ndarray
    weights: np.ndarray
    quantile: float | None
    natural: np.ndarray
    """The intercept and slopes that made the target, which give limits their units."""
    options: dict = field(default_factory=dict)
    limits: list = field(default_factory=list)
    """Pairs of a row and the most that it may come to."""

    @property
    def design(self):
        return reference.with_ones(self.features)

    def optimum(self, columns=slice(None)):
        rows = np.reshape([row for row, _ in self.limits], (-1, len(self.natural)))
        return rational.optimum(
            self.design[:, columns],
            self.target,
            reference.slopes_of(self.quantile),
            self.weights,
            self.options.get("l1_penalty", 0.0),
            (rows[:, columns], [end for _, end in self.limits]),
        )

    def objective(self, x):
        slopes, penalty = reference.slopes_of(self.quantile), self.options.get("l1_penalty", 0.0)
        return rational.objective(self.design, self.target, x, slopes, self.weights, penalty)


def hide(rng, most_rows=150):
    count, width = int(rng.integers(12, most_rows)), int(rng.integers(1, 6))
    spans = rng.choice([1, 4, 30, 200], width)
    tame = rng.integers(0, spans + 1, (count, width)).astype(float)
    slopes = rng.integers(-3, 4, width).astype(float)
    target = tame @ slopes + np.round(rng.standard_t(3, count) * rng.choice([1, 10, 100]))

    mixing, offsets = np.eye(width), np.zeros(width)
    for column in range(1, width):
        if rng.random() < 0.5:
            other = rng.integers(column)
            times = rng.choice([-1, 1]) * 2.0 ** rng.integers(0, BITS - 9)
            summed = mixing[:, column] + times * mixing[:, other]
            mixing[:, column] = summed if np.abs(summed) @ spans < 2.0**BITS else mixing[:, column]
    if width > 1 and rng.random() < 0.4:  # a start and an end: two columns share one of great spread
        big = rng.integers(0, 2 ** rng.integers(10, BITS - 2), count)
        tame, mixing = np.column_stack([tame, big]), np.vstack([mixing, np.arange(width) < 2])
        mixing[0, 0] = 0.0
    for column in np.flatnonzero(rng.random(width) < 0.5):
        offsets[column] = rng.integers(1, 2 ** rng.integers(1, BITS))
    features = tame @ mixing + offsets
    if rng.random() < 0.1:
        features = np.column_stack([features, features[:, :2].sum(axis=1)])
    if rng.random() < 0.3:
        target = target + features[:, rng.integers(width)] * rng.integers(0, 2)
        target += rng.integers(1, 2 ** rng.integers(1, BITS))
    if rng.random() < 0.5:
        features = features * 2.0 ** rng.integers(-20, 10, features.shape[1])
        target = target * 2.0 ** rng.integers(-20, 10)

    weights = [
        np.ones(count),
        rng.integers(1, 5, count).astype(float),
        2.0 ** -np.round(np.arange(count) * rng.choice([0.1, 0.5])),
    ][rng.choice(3, p=[0.6, 0.2, 0.2])]
    centred = features - features.mean(axis=0)
    scales = np.where(centred.any(axis=0), np.abs(centred).max(axis=0), 1.0)
    fitted = np.linalg.lstsq(centred / scales, target - target.mean())[0] / scales
    natural = np.concatenate([[target.mean() - features.mean(axis=0) @ fitted], fitted])
    return Hidden(features, target, weights, [None, 0.5, 0.25, 0.9][rng.integers(4)], natural)


def restrict(rng, hidden):
    """Limits near the least-squares fit or at zero, so that about half of them bind."""
    natural, options = hidden.natural, hidden.options
    names, axes = ["intercept", *(f"x{j}" for j in range(1, len(natural)))], np.eye(len(natural))

    def limit(row):
        end, side = float(np.float32(row @ natural * rng.choice([0, 0.5, 2]))), rng.integers(5)
        signs = [(1,), (1,), (-1,), (-1,), (1, -1)][side]
        hidden.limits += [(sign * row, sign * end) for sign in signs]
        return {"max" if sign > 0 else "min": end for sign in signs}

    if rng.random() < 0.3:
        spread = np.ptp(hidden.target) / (np.abs(natural[1:]).max() or 1.0)
        options["l1_penalty"] = float(np.float32(spread * rng.choice([1e-6, 1e-2, 1.0])))
    if rng.random() < 0.3:
        chosen = np.flatnonzero(rng.random(len(names)) < 0.4)
        options["bounds"] = {names[j]: limit(axes[j]) for j in chosen}
    if rng.random() < 0.25:
        terms = rng.integers(-2, 3, len(names)) * (np.arange(len(names)) > 0)
        options["constraints"] = [
            {"terms": dict(zip(names, terms.tolist(), strict=True))} | limit(terms * 1.0)
        ]


def faults(hidden, fit, optimum, tolerance=TOLERANCE):
    if optimum is None:
        return (
            [] if fit.status == "infeasible" else [f"{'false' if fit.objective else 'unproved'} {fit.status}"]
        )
    if fit.coefficients is None:
        return [f"{'false infeasible' if fit.status == 'infeasible' else 'unproved'}: no point"]
    x, found = fit.coefficients, []
    reached = hidden.objective(x)
    # An exact fit is all rounding, and a limit may be missed by rounding, which can lower the objective.
    exact = 1e-14 * float(hidden.weights @ np.abs(hidden.design) @ np.abs(x)) if optimum < 1e-100 else 0.0
    if abs(fit.objective - reached) > 1e-9 * reached + exact:
        found.append(f"false objective: {fit.objective!r} for coefficients that reach {reached!r}")
    if fit.status == "optimal" and abs(reached - optimum) > 1.001 * tolerance * reached + exact:
        found.append(f"false optimal: {reached!r} against {optimum!r}")
    if max([fit.bound, *(entry.bound or 0.0 for entry in fit.trace)]) > optimum * (1 + 1e-10) + exact:
        found.append(f"false bound: {fit.bound!r} against {optimum!r}")
    for row, end in hidden.limits:
        if row @ x - end > 1e-7 * (np.abs(row) @ np.abs(x)) + (
            1e-13 * np.abs(x).max(initial=1.0) if end == 0 else 0
        ):
            found.append(f"false point: {row @ x!r} passes {end!r}")
    if fit.status != "optimal":
        found.append(f"unproved: {fit.status} with gap {fit.gap}")
    return found


def pose(seed):
    """A hidden problem, and the arguments of its fit."""
    rng = np.random.default_rng(seed)
    subset = rng.random() < 0.2
    hidden = hide(rng, 60 if subset else 150)
    restrict(rng, hidden)
    arguments = {
        "weights": None if (hidden.weights == 1).all() else hidden.weights,
        "quantile": hidden.quantile,
        "clustering": {"kind": "band", "clusters": int(rng.integers(1, len(hidden.target)))},
        "run": {"tolerance": TOLERANCE},
        **hidden.options,
    }
    if subset:
        return hidden, "subset", arguments | {"size": int(rng.integers(1, len(hidden.natural)))}
    solver = rng.choice(["interior-point", "highs", "clarabel"], p=[0.8, 0.1, 0.1])
    return hidden, "regression", arguments | {"solver": str(solver)}


def check_hidden(seed):
    hidden, problem, arguments = pose(seed)
    fit = aidcore.fit(problem, hidden.features, hidden.target, **arguments).fits[0]
    slopes = range(1, len(hidden.natural))
    optima = [
        hidden.optimum([0, *chosen]) for chosen in combinations(slopes, arguments.get("size", len(slopes)))
    ]
    return faults(hidden, fit, min((value for value in optima if value is not None), default=None))
