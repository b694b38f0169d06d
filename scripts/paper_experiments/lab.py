"""Running solves, keeping them so that a long run can resume, and the paper's measures."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, TypeVar

import aidcore
from benchmarks.harness import Bench
from paper_experiments.instances import Method, Setting

T = TypeVar("T")


@dataclass(frozen=True)
class Solve:
    status: str
    objective: float
    gap: float | None
    seconds: float
    rounds: int
    clusters: int


class Lab:
    def __init__(self, grid: str, time_limit: float, results: Path | None) -> None:
        self._grid, self._time_limit, self._results = grid, time_limit, results
        self._known: dict[str, Solve] = {}
        self._warm: set[str] = set()
        if results and results.exists():
            for line in results.read_text().splitlines():
                with suppress(json.JSONDecodeError):  # a line that a kill cut short
                    key, solve = json.loads(line)
                    self._known[key] = Solve(**solve)

    def pick(self, quick: T, default: T, full: T) -> T:
        return {"quick": quick, "default": default, "full": full}[self._grid]

    def default(self, setting: Setting) -> Method:
        """aidcore's own choices. Its proof for two components of a PCA can outlast all the rest."""
        brief = setting.problem == "pca-projection" and self._grid != "full"
        return {"run": {"time_limit": 2.0}} if brief else {}

    def solves(self, setting: Setting, method: Method, instances: int) -> list[Solve]:
        return [self._solve(setting, method, seed) for seed in range(instances)]

    def table(self, title: str, rows: Sequence[Mapping[str, Any]]) -> None:
        Bench(threads=1, quick=False).table(title, rows)

    def _solve(self, setting: Setting, method: Method, seed: int) -> Solve:
        key = json.dumps([astuple(setting), method, seed, self._time_limit], sort_keys=True)
        if key not in self._known:
            self._warm_up(setting, method)
            self._known[key] = solve = self._run(setting, method, seed)
            if self._results:
                self._results.parent.mkdir(parents=True, exist_ok=True)
                with self._results.open("a") as file:
                    file.write("\n" + json.dumps([key, asdict(solve)]))
        return self._known[key]

    def _warm_up(self, setting: Setting, method: Method) -> None:
        """A method's first call imports its libraries, which is no part of its time."""
        if (key := f"{setting.problem} {method}") not in self._warm:
            self._warm.add(key)
            self._run(Setting(setting.problem, 8, 3, 1), method, 0)

    def _run(self, setting: Setting, method: Method, seed: int) -> Solve:
        arrays = setting.instance(seed)
        run = {"time_limit": self._time_limit, "seed": seed} | method.get("run", {})
        began = time.perf_counter()
        fit = aidcore.fit(setting.problem, *arrays, **setting.options, **method | {"run": run}).fits[0]
        objective = float("nan") if fit.objective is None else float(fit.objective)
        return Solve(
            fit.status, objective, fit.gap, time.perf_counter() - began, fit.iterations, fit.clusters
        )


def seconds(solves: Sequence[Solve]) -> float:
    return fmean(solve.seconds for solve in solves)


def effort(setting: Setting, solves: Sequence[Solve]) -> dict[str, Any]:
    """Time, rounds, final clusters, and those as a share of the rows."""
    clusters = fmean(solve.clusters for solve in solves)
    return {
        "seconds": seconds(solves),
        "rounds": fmean(solve.rounds for solve in solves),
        "clusters": count(clusters),
        "aggregation rate": clusters / setting.rows,
        **stopped("stopped", solves),
    }


def against(solves: Sequence[Solve], others: Sequence[Solve]) -> dict[str, float]:
    """The time ratio ρ and the relative error Δ, each a mean over the instances."""
    pairs = list(zip(solves, others, strict=True))
    return {
        "time ratio": fmean(ours.seconds / theirs.seconds for ours, theirs in pairs),
        "error": fmean(abs(a.objective - b.objective) / min(a.objective, b.objective) for a, b in pairs),
    }


def stopped(column: str, solves: Sequence[Solve]) -> dict[str, str]:
    """A cell that says how many solves met the time limit, if any did, and their mean gap."""
    gaps = [1.0 if solve.gap is None else solve.gap for solve in solves if solve.status == "time_limit"]
    return {column: f"{len(gaps)} of {len(solves)}, gap {fmean(gaps):.1%}"} if gaps else {}


def count(clusters: float) -> str:
    return f"{clusters:,.0f}" if clusters >= 20 else f"{clusters:.1f}"
