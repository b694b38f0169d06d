"""Best subsets of correlated columns, beside the gap that HiGHS has left after the same time, and whole
coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import highspy
import numpy as np
from scipy import sparse
from sklearn.datasets import load_diabetes, make_regression
from sklearn.preprocessing import PolynomialFeatures

import aidcore
from benchmarks.harness import Bench
from benchmarks.tables import Table, from_spec

_LIMIT = 20  # seconds for any one run
_NOISE = 0.1  # of each column's standard deviation, in a resampled table
_TOO_TALL = 100_000  # rows, from which HiGHS overruns its limit before it has any fit


def run(bench: Bench) -> None:
    houses = _given(bench, "ames") or ("correlated", _correlated(300 if bench.quick else 3000, 36))
    bench.table("Best subsets", [_compared(bench, *case) for case in _cases(bench, *houses)])
    name, table = houses
    sizes = list(range(1, 3 if bench.quick else 16))
    once = Bench(bench.threads, quick=True)
    together = once.time(partial(_fit, table, sizes))
    apart = once.time(lambda: [_fit(table, size) for size in sizes])
    row = {"table": name, "sizes": f"1 to {sizes[-1]}", "status": together.value.status}
    bench.table("A list of sizes", [row | {"as a list, s": together.seconds, "separately, s": apart.seconds}])
    bench.table("Whole slopes", [_whole_slopes(bench, *(_given(bench, "diamonds") or _narrow(bench)))])


def _narrow(bench: Bench) -> tuple[str, Table]:
    return "correlated", _correlated(*((600, 3) if bench.quick else (50_000, 12)))


def _whole_slopes(bench: Bench, name: str, table: Table) -> dict[str, Any]:
    features, target = table[0][:, 1:], table[1]
    slopes = [f"x{column + 1}" for column in range(features.shape[1])]
    whole = partial(aidcore.fit, "regression", features, target, integer=slopes, run={"time_limit": _LIMIT})
    timed = bench.time(whole)
    row = {"table": name, "slopes": len(slopes), "status": timed.value.status, "seconds": timed.seconds}
    return row | {"nodes": timed.value.fits[0].iterations}


def _cases(bench: Bench, name: str, table: Table) -> Iterator[tuple[str, Table, int]]:
    shrink = 25 if bench.quick else 1
    yield name, table, 5
    if not bench.quick:
        yield name, table, 10
    yield f"{name}, resampled", _resampled(table, 300_000 // shrink), 2 if bench.quick else 5
    features, target = load_diabetes(return_X_y=True)
    terms = PolynomialFeatures(2).fit(features)
    squares_sex = terms.powers_[:, 1] == 2  # which has two values, so its square adds nothing
    yield "diabetes, quadratic", (terms.transform(features)[:, ~squares_sex], target), 2 if bench.quick else 4
    if not bench.quick:
        yield "correlated", _correlated(3000, 100), 3
        yield "correlated", _correlated(3000, 100), 5
    if diamonds := _given(bench, "diamonds"):
        yield *diamonds, 5
    features, target = make_regression(5000 // shrink, 20, n_informative=5, noise=1, random_state=0)
    yield "make_regression", (np.column_stack([np.ones(len(target)), features]), target), 5


def _given(bench: Bench, name: str) -> tuple[str, Table] | None:
    path = bench.data and bench.data / f"{name}.toml"
    return (name, from_spec(path)) if path and path.exists() else None


def _correlated(count: int, width: int) -> Table:
    """A column of ones, features that share five factors, effects that fade, and t₃ noise."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(count, width)) + rng.normal(size=(count, 5)) @ rng.normal(size=(5, width)) / 2
    target = features @ 0.85 ** np.arange(width) + 2 * rng.standard_t(3, count)
    return np.column_stack([np.ones(count), features]), target


def _resampled(table: Table, count: int) -> Table:
    rng, whole = np.random.default_rng(0), np.column_stack(table)
    rows = rng.choice(whole, count) + _NOISE * whole.std(axis=0) * rng.normal(size=(count, whole.shape[1]))
    return rows[:, :-1], rows[:, -1]


def _fit(table: Table, size: int | list[int]) -> aidcore.Result:
    return aidcore.fit("subset", table[0][:, 1:], table[1], size=size, run={"time_limit": _LIMIT})


def _compared(bench: Bench, name: str, table: Table, size: int) -> dict[str, Any]:
    timed, (count, width) = bench.time(partial(_fit, table, size), budget=1), table[0].shape
    fit, left = timed.value.fits[0], "not run"
    if count < _TOO_TALL:
        gap = by_highs(table, size, timed.seconds, intercept=True).getInfo().mip_gap
        left = f"{gap:.1%}" if np.isfinite(gap) else "no fit"
    row = {
        "table": name,
        "rows × features": f"{count:,} × {width - 1}",
        "size": size,
        "seconds": timed.seconds,
    }
    return row | {
        "nodes": fit.iterations,
        "gap": f"{fit.gap:.1%}",
        "objective": fit.objective,
        "HiGHS's gap": left,
    }


def by_highs(table: Table, size: int, seconds: float = np.inf, intercept: bool = False) -> highspy.Highs:
    """The big-M program on all rows. M is twice the largest least-squares coefficient, which favours it."""
    design, target = table
    count, width = design.shape
    big = 2 * np.abs(np.linalg.lstsq(design, target)[0]).max()
    rows, switches = sparse.eye(count), -big * sparse.eye(width)
    # The variables are x, the switches, and the residuals' two parts.
    matrix = sparse.bmat(
        [
            [design, None, rows, -rows],
            [sparse.eye(width), switches, None, None],
            [-sparse.eye(width), switches, None, None],
            [None, 1.0 * (np.arange(width) >= intercept)[None], None, None],
        ],
        format="csr",
    )
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("time_limit", seconds)
    highs.setOptionValue("mip_rel_gap", 1e-7)
    lower = np.concatenate([np.full(width, -big), np.zeros(width + 2 * count)])
    upper = np.concatenate([np.full(width, big), np.ones(width), np.full(2 * count, np.inf)])
    highs.addVars(len(lower), lower, upper)
    highs.changeColsCost(2 * count, np.arange(2 * width, len(lower)), np.ones(2 * count))
    highs.changeColsIntegrality(width, np.arange(width, 2 * width), np.ones(width, dtype=np.uint8))
    low = np.concatenate([target, np.full(2 * width + 1, -np.inf)])
    high = np.concatenate([target, np.zeros(2 * width), [size]])
    highs.addRows(len(low), low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    highs.run()
    return highs
