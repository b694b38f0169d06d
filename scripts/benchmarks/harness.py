"""Timing, measuring memory, and printing tables."""

from __future__ import annotations

import gc
import json
import os
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]

# A child's ru_maxrss starts at its parent's, so the child reads its own high-water mark where there is one.
_CHILD = """
import json, resource, sys
result = None
{code}
try:
    peak = 1024 * next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
except OSError:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([result, peak]))
"""


@dataclass(frozen=True)
class Timed:
    seconds: float
    value: Any


@dataclass
class Bench:
    threads: int
    """What every contender may use. BLAS is held to it, and aidcore follows BLAS."""
    quick: bool
    """Use small sizes, only to see that the benchmark runs."""
    data: Path | None = None
    """A folder of specs, for real tables that the project does not ship."""
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    def time(self, work: Callable[[], Any], budget: float = 2.0) -> Timed:
        """The median of 3 to 51 calls after one to warm up. Of calls that take a second, the better of
        two; a call that takes five is made once."""
        times: list[float] = []
        gc.collect()
        while len(times) < 4 or (sum(times) < budget and len(times) < 52):
            began = time.perf_counter()
            value = work()
            times.append(time.perf_counter() - began)
            if self.quick or times[0] >= 5 or (len(times) == 2 and min(times) >= 1):
                return Timed(min(times), value)
        return Timed(statistics.median(times[1:]), value)

    def extra_memory(self, work: Callable[[], Any]) -> int:
        """The most bytes that Python and NumPy held during a call, beyond what they held before."""
        tracemalloc.start()
        try:
            work()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    def in_new_process(self, code: str) -> tuple[Any, int]:
        """Run `code`, which sets `result` to JSON values. Return that, and the process's peak in bytes."""
        threads = dict.fromkeys(["OPENBLAS_NUM_THREADS", "POLARS_MAX_THREADS"], str(self.threads))
        command = [sys.executable, "-c", _CHILD.format(code=code)]
        child = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | threads)
        result, peak = json.loads(child.stdout.splitlines()[-1])
        return result, peak

    def table(self, title: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Print rows as a Markdown table, and keep them for --json."""
        self.tables[title] = [dict(row) for row in rows]
        columns = list(dict.fromkeys(name for row in rows for name in row))
        lines = [columns, ["---"] * len(columns)]
        lines += [[_cell(name, row.get(name)) for name in columns] for row in rows]
        print(f"\n### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}" if "objective" in column else f"{float(f'{value:.3g}'):g}"
    return "" if value is None else str(value)
