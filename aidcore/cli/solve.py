"""`aid solve`."""

from __future__ import annotations

import itertools
from pathlib import Path

from aidcore.cli.console import EXITS, complain, tell
from aidcore.cli.delivery import Delivery
from aidcore.cli.progress import live_progress
from aidcore.common.outputs import write_text
from aidcore.contracts.clock import Clock
from aidcore.errors import AidError
from aidcore.job import Job
from aidcore.reading.load import source_files
from aidcore.result import Result
from aidcore.spec.files import load_spec
from aidcore.spec.sections import Spec


class _WaryClock(Clock):
    """The command must end on time whatever a plugin does, so even the smallest solve can be left behind."""

    _long_call = 0


def solve_spec(path: Path, changes: list[str], data: str | None, delivery: Delivery) -> int:
    """Returns the exit code."""
    return run_spec(load_spec(path, changes, data), [path], delivery)


def run_spec(spec: Spec, inputs: list[Path], delivery: Delivery) -> int:
    """Returns the exit code. Neither `inputs` nor the table may be written over."""
    job = Job.of(spec)
    if delivery.files:
        delivery.check([*inputs, *source_files(spec.data)])
    try:
        _execute(job, delivery)
    except KeyboardInterrupt:
        pass
    except Exception:
        # A library may turn an interruption into an error of its own.
        if not delivery.stopper.received:
            _salvage(job, delivery.output)
            raise
    result = job.result()
    _send(result, delivery)
    return EXITS[result.status]


def _execute(job: Job, delivery: Delivery) -> None:
    with live_progress(job, delivery.quiet) as clear:

        def rescue() -> None:
            clear()
            _send(job.result(), delivery)

        job.start_clock = _WaryClock
        with delivery.stopper.interruptible(job, rescue):
            job.execute()


def _send(result: Result, delivery: Delivery) -> None:
    try:
        delivery.send(result)
    except AidError as error:
        if not delivery.stopper.received:
            raise
        complain(str(error))  # the signal decides the exit code


def _salvage(job: Job, output: Path | None) -> None:
    """A failure loses neither the fits that were finished nor an earlier result: they go beside it."""
    if job.fits and output and (output.is_file() or not output.exists()):
        names = (
            output.with_name(f"{output.stem}.partial{number or ''}.json") for number in itertools.count()
        )
        path = next(name for name in names if not name.exists())
        write_text(path, job.result().to_json())
        tell("", f"The fits that were finished before this error are in {path}.")
