"""What standard errors cost beside the plain fit, in time and in memory."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import aidcore
from benchmarks.harness import Bench


def run(bench: Bench) -> None:
    rows, replicates = (40_000, 8) if bench.quick else (1_000_000, 200)
    rng = np.random.default_rng(0)
    features = rng.normal(size=(rows, 20))
    target = features @ rng.normal(size=20) + rng.standard_t(3, rows)
    size = features.nbytes + target.nbytes
    contenders: dict[str, dict[str, Any] | None] = {
        "none": None,
        "nid": {"method": "nid"},
        "ker": {"method": "ker"},
        "iid": {"method": "iid"},
        "nid, 1,000 clusters": {"method": "nid", "cluster": rng.integers(0, 1000, rows)},
        f"bootstrap, {replicates} replicates": {"method": "bootstrap", "replicates": replicates},
    }
    table: list[dict[str, Any]] = []
    for name, inference in contenders.items():
        work = partial(aidcore.fit, "regression", features, target, inference=inference)
        timed = bench.time(work)
        errors = timed.value.standard_errors
        table.append(
            {
                "inference": name,
                "seconds": timed.seconds,
                "× plain fit": timed.seconds / (table[0]["seconds"] if table else timed.seconds),
                "extra memory / data": bench.extra_memory(work) / size,
                "mean standard error": float(errors.mean()) if inference else None,
            }
        )
    bench.table(f"A median regression with standard errors, {rows:,} × 20", table)
