"""`aid check`."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn, cast

from aidcore.cli.console import emit, warn, width
from aidcore.common.text import counted, listed, printable
from aidcore.contracts.clock import Clock
from aidcore.contracts.run import Clustering
from aidcore.engine.cross_validation import Folds
from aidcore.job import Job
from aidcore.reading.names import fold
from aidcore.result import Result
from aidcore.result.summary import Grid
from aidcore.result.text import draw
from aidcore.spec.files import load_spec

_LEVELS_SHOWN = 8  # of a feature: they share one line with its name and kind


class _ReadyToSolve(BaseException):
    """Not an error, so it is not reported as a plugin's crash."""


def _stop(entry: object) -> NoReturn:
    raise _ReadyToSolve


def _idle(clustering: Clustering) -> Clustering:
    """The same kind, options and refusals, which a problem may ask about, but no work."""

    class Idle(type(clustering)):  # type: ignore[misc]
        def cluster(self, run: object, model: object, start: object) -> NoReturn:
            raise _ReadyToSolve

    return cast(Clustering, Idle.model_construct(**dict(clustering)))


class _NoTime(Clock):
    def _wait_for(self, *arguments: object, **keywords: object) -> NoReturn:
        raise _ReadyToSolve


def check_spec(path: Path, changes: list[str], data: str | None) -> None:
    job = Job.of(load_spec(path, changes, data))
    # The problem runs up to its first step of solving, so that it checks its options against the columns.
    with suppress(_ReadyToSolve), job.started() as run:
        if job.validation:
            Folds.of(run, job.validation)
        dry_run = replace(run, clustering=_idle(run.clustering), clock=_NoTime(0.0), progress=_stop)
        next(iter(job.plan.problem.solve(dry_run)), None)
    result = job.result()
    for warning in result.warnings:
        warn(warning)
    facts = [f"{name:<12}{printable(text)}" for name, text in _facts(result).items() if text]
    grid = Grid("", ["feature", "kind", "levels, the reference first"], list(_features(result)))
    closing = "The spec and its data are valid. Nothing was solved."
    emit("\n".join([*facts, "", *draw(grid, width(), numbers=False), "", closing, ""]))


def _facts(result: Result) -> dict[str, str]:
    columns, data = result.columns, result.spec["data"]
    spans = [span for name, span in columns.spans.items() if name not in columns.absorbed]
    return {
        "table": data["path"],
        "detected": _options({key: how for key, how in result.detected.items() if key != "columns"}),
        "formula": data.get("formula", ""),
        "filter": data.get("filter", ""),
        "rows": f"{result.rows:,}",
        "target": listed(columns.targets),
        "weights": data.get("weights", ""),
        "features": f"{len(spans):,}, encoded as {counted(sum(map(len, spans)), 'column')}",
        "absorbed": listed(columns.absorbed),
        **{name: _options(options) for name, options in result.spec.items() if name != "data"},
        "device": result.device,
    }


def _features(result: Result) -> Iterator[list[str]]:
    derived = set(map(fold, result.spec["data"].get("derived", {})))
    for name in result.columns.features:
        levels = result.columns.levels.get(name)
        if levels is not None:
            kind = counted(len(levels), "level")
        elif result.columns.formula:
            kind = counted(len(result.columns.spans[name]), "column")
        else:
            kind = "derived" if fold(name) in derived else result.detected["columns"][name]["kind"]
        yield [printable(name), kind, printable(listed(levels or (), _LEVELS_SHOWN))]


def _options(options: dict[str, Any]) -> str:
    given = {key: value for key, value in options.items() if key != "kind" and value not in ([], {}, None)}
    text = ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in given.items())
    return ": ".join(filter(None, [options.get("kind"), text]))
