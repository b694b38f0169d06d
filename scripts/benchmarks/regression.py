"""Quantile regression beside the exact peers and least squares."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pinball
import pyqreg

import aidcore
from benchmarks.harness import Bench, Timed
from benchmarks.tables import Table, real, synthetic

_R = """
arguments <- commandArgs(TRUE); size <- as.numeric(arguments[2:3]); level <- as.numeric(arguments[4])
table <- matrix(readBin(arguments[1], "double", size[1] * (size[2] + 1)), size[1])
invisible(loadNamespace("quantreg"))
design <- table[, -1]; target <- table[, 1]; seconds <- c()
while (length(seconds) < 3 && sum(seconds) < 3) {
    began <- Sys.time()
    fit <- suppressWarnings(quantreg::rq.fit(design, target, level, method = "pfn"))
    seconds <- c(seconds, as.numeric(Sys.time() - began, units = "secs"))
}
cat(sprintf("%.17g", c(median(seconds), fit$coefficients)))
"""


def run(bench: Bench) -> None:
    shrink = 50 if bench.quick else 1
    count = 1_000_000 // shrink
    main = synthetic(count, 20)
    rows = [
        _compare(bench, "synthetic", main),
        _compare(bench, "synthetic", synthetic(200_000 // shrink, 100)),
        _compare(bench, "synthetic", synthetic(1000, 5)),
        *(_compare(bench, name, table) for name, table in real(bench.data)),
    ]
    bench.table("Median regression", rows)
    harder = [_compare(bench, f"quantile {level}", main, level) for level in (0.01, 0.99)]
    harder += [_compare(bench, kind, synthetic(count, 20, kind)) for kind in ("heteroscedastic", "sorted")]
    bench.table("Other quantiles and rows", harder)
    bench.table("Scaling", _scaling(bench, main))


def _fit(table: Table, quantile: Any = 0.5, **more: Any) -> aidcore.Result:
    result = aidcore.fit("regression", *table, intercept=False, quantile=quantile, **more)
    assert result.status == "optimal"
    return result


def _compare(bench: Bench, name: str, table: Table, level: float = 0.5) -> dict[str, Any]:
    design, target = table

    def objective(timed: Timed) -> float:
        residuals = target - design @ np.ravel(timed.value)
        return float(residuals @ (level - (residuals < 0)))

    ours = bench.time(lambda: _fit(table, level).coefficients)
    pfn = pinball.QuantileRegressor(tau=level, method="pfn", fit_intercept=False)
    peers = {
        "pfn": _peer(bench, lambda: pfn.fit(design, target).coef_),
        "pyqreg2": None,
        "R": _in_r(table, level),
    }
    if level == 0.5:  # at extreme quantiles it is far behind pfn, and takes minutes
        peers["pyqreg2"] = _peer(bench, lambda: pyqreg.QuantReg(target, design).fit(level).params)
    squares = bench.time(lambda: np.linalg.lstsq(design, target))
    read = bench.time(lambda: design @ np.ones(design.shape[1]), budget=0.5)
    finished = [peer.seconds for peer in (peers["pfn"], peers["pyqreg2"]) if peer]
    row: dict[str, Any] = {
        "table": name,
        "size": f"{len(target):,} × {design.shape[1]}",
        "aidcore ms": 1e3 * ours.seconds,
        "reads": ours.seconds / read.seconds,
        "× faster peer": min(finished) / ours.seconds if finished else None,
        "× lstsq": squares.seconds / ours.seconds,
    }
    row |= {f"{peer} ms": timed and 1e3 * timed.seconds for peer, timed in peers.items()}
    row |= {"lstsq ms": 1e3 * squares.seconds, "objective": objective(ours)}
    return row | {
        f"{peer} excess": timed and objective(timed) / objective(ours) - 1 for peer, timed in peers.items()
    }


def _peer(bench: Bench, work: Callable[[], Any]) -> Timed | None:
    """None if the peer fails, as they do on tables with rare levels."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return bench.time(work)
        except Exception as error:
            print(f"A peer failed: {error!r}"[:200])
            return None


def _in_r(table: Table, level: float) -> Timed | None:
    """R's quantreg, timed inside R. None if it is not installed, or fails."""
    if not shutil.which("Rscript"):
        return None
    design, target = table
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        np.vstack([target, design.T]).tofile(path)
        command = ["Rscript", "-e", _R, str(path), *map(str, design.shape), str(level)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        return None
    seconds, *coefficients = map(float, done.stdout.split())
    return Timed(seconds, coefficients)


def _scaling(bench: Bench, table: Table) -> list[dict[str, Any]]:
    def seconds(chosen: Table = table, quantile: Any = 0.5, **more: Any) -> float:
        return bench.time(lambda: _fit(chosen, quantile, **more)).seconds

    count, levels = len(table[1]), [k / 20 for k in range(1, 20)]
    separate = bench.time(lambda: [_fit(table, level) for level in levels]).seconds
    ratios = {
        "19 quantiles in a list / fitted separately": seconds(quantile=levels) / separate,
        "one thread / two": seconds(run={"threads": 1}) / seconds(run={"threads": 2}),
        "these rows / a tenth of them": seconds() / seconds(synthetic(count // 10, 20)),
        "ten times the rows / these": seconds(synthetic(10 * count, 20)) / seconds(),
        "extra memory / the data's size": bench.extra_memory(lambda: _fit(table)) / table[0].nbytes,
    }
    return [{f"at {count:,} × 20": name, "ratio": ratio} for name, ratio in ratios.items()]
