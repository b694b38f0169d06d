"""Quantiles that cannot cross, beside HiGHS on the whole linear program and beside the separate fits."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import aidcore
from benchmarks.harness import Bench
from benchmarks.tables import Table

_HIGHS_SECONDS = 100
_SPREADS = {"1 + x": lambda x: 1 + x, "x": lambda x: x, "x²": np.square}
"""The noise's scale, for a feature x between 0 and 1. The true quantiles lie apart, or meet at x = 0."""


def run(bench: Bench) -> None:
    _beside_highs(bench, *((200, 3, 3) if bench.quick else (5_000, 20, 13)))
    _beside_separate_fits(bench, *((20_000, 3, 5) if bench.quick else (1_000_000, 10, 19)))


def _beside_highs(bench: Bench, count: int, width: int, quantiles: int) -> None:
    (features, target), levels = _table(count, width, "1 + x"), _levels(quantiles)
    ours = bench.time(partial(aidcore.fit, "regression", features, target, quantile=levels, noncrossing=True))
    seconds, objective = _highs(np.column_stack([np.ones(count), features]), target, levels)
    row = {
        "rows crossed": ours.value.fits[0].details["crossed_rows"],
        "status": ours.value.status,
        "seconds": ours.seconds,
        "objective": ours.value.objective,
        "HiGHS seconds": seconds,
        "HiGHS objective": "not finished" if objective is None else objective,
        "× faster" if objective is not None else "× faster, at least": seconds / ours.seconds,
    }
    bench.table(f"Quantiles that cannot cross, {count:,} × {width}, {quantiles} quantiles", [row])


def _beside_separate_fits(bench: Bench, count: int, width: int, quantiles: int) -> None:
    table: list[dict[str, Any]] = []
    for spread in _SPREADS:
        features, target = _table(count, width, spread)
        separate = partial(aidcore.fit, "regression", features, target, quantile=_levels(quantiles))
        joint = partial(separate, noncrossing=True)
        apart, together = bench.time(separate), bench.time(joint)
        table.append(
            {
                "spread": spread,
                "rows crossed": together.value.fits[0].details["crossed_rows"],
                "status": together.value.status,
                "seconds": together.seconds,
                "separate fits, seconds": apart.seconds,
                "× separate fits": together.seconds / apart.seconds,
                "extra memory / data": bench.extra_memory(joint) / (features.nbytes + target.nbytes),
            }
        )
    bench.table(f"Quantiles that cannot cross, {count:,} × {width}, {quantiles} quantiles", table)


def _table(count: int, width: int, spread: str) -> Table:
    rng = np.random.default_rng(0)
    features = rng.random((count, width))
    noise = _SPREADS[spread](features[:, 0]) * rng.normal(size=count)
    return features, features @ rng.normal(size=width) + noise


def _levels(count: int) -> list[float]:
    return [step / (count + 1) for step in range(1, count + 1)]


def _highs(design: Any, target: Any, levels: list[float]) -> tuple[float, float | None]:
    """The dual form, which has an equation for each coefficient and not for each row, by the interior-point
    method. Building the matrix is not timed."""
    each, high = np.eye(len(levels)), np.repeat(levels, len(target))
    matrix = sparse.kron(sparse.coo_array(np.vstack([each, np.diff(each, axis=0)])), design, format="csr").T
    ordered = matrix.shape[1] - len(high)
    costs = np.concatenate([-np.tile(target, len(levels)), np.zeros(ordered)])
    bounds = np.vstack([np.column_stack([high - 1, high]), np.tile([0, np.inf], (ordered, 1))])
    equations = {"A_eq": matrix, "b_eq": np.zeros(matrix.shape[0])}
    began = time.perf_counter()
    found = linprog(
        costs, **equations, bounds=bounds, method="highs-ipm", options={"time_limit": _HIGHS_SECONDS}
    )
    return time.perf_counter() - began, -found.fun if found.status == 0 else None
