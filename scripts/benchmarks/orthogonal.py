"""L1 PCA and Procrustes: what summing rows saves, the paper's methods, and the sizes that end in a proof."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import aidcore
from benchmarks.harness import ROOT, Bench

_METHODS = {
    "default": None,
    "the paper's way": "markopoulos",
    "Kwak": "kwak",
    "Nie": "nie",
    "bit flipping": "bit-flipping",
}

# Problem, rows, columns, components.
_SIZES = [
    ("pca-projection", 1_000_000, 3, 1),
    ("pca-projection", 100_000, 5, 1),
    ("pca-projection", 1000, 6, 1),
    ("pca-projection", 1000, 8, 1),
    ("pca-projection", 25, 60, 1),
    ("pca-projection", 2000, 3, 2),
    ("pca-projection", 100, 4, 2),
    ("pca-projection", 60, 5, 2),
    ("pca-projection", 12, 4, 3),
    ("pca-reconstruction", 1_000_000, 3, 1),
    ("pca-reconstruction", 100_000, 3, 2),
    ("pca-reconstruction", 500, 5, 1),
    ("pca-reconstruction", 100_000, 10, 2),
    ("procrustes", 1_000_000, 3, None),
    ("procrustes", 400, 8, None),
]


def run(bench: Bench) -> None:
    _aggregation(bench)
    _sonar(bench)
    _reach(bench)


def _tapered(count: int, width: int) -> Any:
    """t₅ columns scaled by 1, 0.8, 0.64, …"""
    return np.random.default_rng(0).standard_t(5, (count, width)) * 0.8 ** np.arange(width)


def _summary(bench: Bench, work: Any) -> dict[str, Any]:
    timed = bench.time(work, budget=0.5)
    result = timed.value
    return {
        "status": result.status,
        "objective": result.objective,
        "gap": result.gap,
        "seconds": timed.seconds,
    }


def _aggregation(bench: Bench) -> None:
    rows = _tapered(40_000 if bench.quick else 1_000_000, 4)
    table = []
    for clustering in ("none", "settled-signs"):
        work = partial(aidcore.fit, "pca-projection", rows, clustering=clustering)
        table.append({"clustering": clustering, **_summary(bench, work)})
        table[-1]["speed-up"] = table[0]["seconds"] / table[-1]["seconds"]
        table[-1]["peak memory / data"] = 1 + bench.extra_memory(work) / rows.nbytes
    bench.table(f"One component of {len(rows):,} × 4", table)


def _sonar(bench: Bench) -> None:
    rows = np.loadtxt(ROOT / "specs" / "data" / "sonar.csv", delimiter=",", skiprows=1)
    table = []
    for components in (1,) if bench.quick else (1, 2, 3):
        for method, solver in _METHODS.items():
            work = partial(aidcore.fit, "pca-projection", rows, components=components, solver=solver)
            table.append({"components": components, "method": method, **_summary(bench, work)})
    bench.table("Projection on sonar, 208 × 60", table)


def _reach(bench: Bench) -> None:
    table = []
    for problem, count, width, components in _SIZES:
        if bench.quick and count * width > 50:
            continue
        random, rows = np.random.default_rng(1), _tapered(count, width)
        turned = rows @ np.linalg.qr(random.standard_normal((width, width)))[0]
        if components:
            work = partial(aidcore.fit, problem, turned, components=components)
        else:
            spreads = np.where(random.random(rows.shape) < 0.2, 5.0, 0.1)
            work = partial(aidcore.fit, problem, rows, turned + random.normal(0.0, spreads))
        size = {"problem": problem, "rows": count, "columns": width, "components": components}
        table.append(size | _summary(bench, work))
    bench.table("Sizes that end in a proof", table)
