"""Fits of tables larger than their memory budget, and of a factor with many levels."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import Bench

_SOLVE = """
import time
import aidcore

began = time.perf_counter()
solved = aidcore.solve({spec!r})
result = time.perf_counter() - began, solved.status, solved.objective, solved.detected["streamed"]
"""

_READ = """
import glob, statistics, time
import polars as pl

times = []
for _ in range(3):
    began = time.perf_counter()
    for part in sorted(glob.glob({pattern!r})):
        pl.read_parquet(part)
    times.append(time.perf_counter() - began)
result = statistics.median(times)
"""


def _write_parts(folder: Path, parts: int, rows: int, levels: int) -> None:
    """Ten Gaussian features, t₃ noise, and a factor if it has levels."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    slopes, effects = rng.normal(size=10), rng.normal(size=max(levels, 1))
    for part in range(parts):
        features, codes = rng.normal(size=(rows, 10)), rng.integers(len(effects), size=rows)
        frame = pl.DataFrame(features, schema=[f"x{j}" for j in range(10)])
        frame = frame.with_columns(y=features @ slopes + effects[codes] + rng.standard_t(3, rows))
        if levels:
            frame = frame.with_columns(group=pl.format("g{}", pl.Series(codes)))
        frame.write_parquet(folder / f"part-{part:02}.parquet")


def _measure(bench: Bench, folder: Path, name: str, memory: str) -> dict[str, Any]:
    spec = {
        "data": {"path": str(folder), "target": "y"},
        "problem": {"kind": "regression"},
        "run": {"memory": memory},
    }
    read, _ = bench.in_new_process(_READ.format(pattern=str(folder / "*.parquet")))
    (seconds, status, objective, streamed), peak = bench.in_new_process(_SOLVE.format(spec=spec))
    return {
        "table": name,
        "files MB": sum(part.stat().st_size for part in folder.iterdir()) // 10**6,
        "run.memory": memory,
        "streamed": "yes" if streamed else "no",
        "status": status,
        "objective": objective,
        "peak MiB": peak // 2**20,
        "solve s": seconds,
        "one read s": read,
        "reads": seconds / read,
    }


def run(bench: Bench) -> None:
    rows, levels, budget = (10_000, 50, "10MB") if bench.quick else (1_000_000, 1_000, "1GB")
    with tempfile.TemporaryDirectory() as folder:
        long, factor = Path(folder) / "long", Path(folder) / "factor"
        _write_parts(long, 20, rows, 0)
        _write_parts(factor, 1, rows, levels)
        table = [
            _measure(bench, long, f"{20 * rows:,} × 10", budget),
            _measure(bench, factor, f"{rows:,} × 10 and {levels:,} levels", "2GB"),
        ]
    bench.table("Median fits within a memory budget: the whole process's peak, and time in reads", table)
