"""`aid solve`."""

from __future__ import annotations

from pathlib import Path

from aidcore.cli.console import EXITS, emit, warn
from aidcore.data.load import source_files
from aidcore.errors import Interrupted
from aidcore.job import Job
from aidcore.outputs import check_output, write_text
from aidcore.specfile import load_spec


def solve_spec(
    path: Path,
    changes: list[str],
    data: str | None,
    output: Path | None,
    report: Path | None,
    *,
    as_json: bool,
    quiet: bool,
) -> int:
    spec = load_spec(path, changes, data)
    job = Job.of(spec)
    if output:
        check_output(output, [path, *source_files(spec.data)])
    try:
        result = job.execute()
    except Interrupted as stopped:
        result = stopped.result
    if output:
        write_text(output, result.to_json())
    for warning in () if quiet else result.warnings:
        warn(warning)
    emit(result.to_json() if as_json else "".join(f"{fit!r}\n" for fit in result.fits))
    return EXITS[result.status]
