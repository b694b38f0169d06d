"""Printing a result, and writing the files that a command asks for."""

from __future__ import annotations

import itertools
import threading
from dataclasses import dataclass, field
from pathlib import Path

from aidcore.cli.console import emit, tell, warn, width
from aidcore.cli.stopping import Stopper
from aidcore.common.outputs import check_output, same_file, write_text
from aidcore.errors import OutputError
from aidcore.result import Result, export, summary
from aidcore.result.text import describe


@dataclass
class Delivery:
    """Where a result goes."""

    stopper: Stopper
    output: Path | None
    report: Path | None
    table: Path | None
    as_json: bool
    quiet: bool
    spec: tuple[Path, str] | None = None
    """A file for the run's spec, and its text."""
    _turn: threading.Lock = field(default_factory=threading.Lock)
    _sent: bool = False

    @property
    def files(self) -> dict[str, Path]:
        """By their options."""
        files = {"--output": self.output, "--report": self.report, "--table": self.table}
        files["--save-spec"] = self.spec[0] if self.spec else None
        return {option: path for option, path in files.items() if path}

    def check(self, inputs: list[Path]) -> None:
        for (first, path), (second, other) in itertools.combinations(self.files.items(), 2):
            if same_file(path, other):
                raise OutputError(f"{first} and {second} are the same file, {path}. Give each its own.")
        for path in self.files.values():
            check_output(path, inputs)
        if self.table:
            export.check_ending(self.table)
        if self.report:
            from aidcore.result.report.page import check_installed

            check_installed()

    def send(self, result: Result) -> None:
        """Once, though the watchdog and the main thread may both try. One failure spoils no other copy."""
        with self._turn:
            if self._sent:
                return
            self._sent = True
            failures: list[Exception] = []
            for step in (self._save, self._save_spec, self._print, self._tabulate, self._illustrate):
                try:
                    step(result)
                except (OutputError, BrokenPipeError) as error:
                    failures.append(error)
            if failures:
                raise next((error for error in failures if isinstance(error, OutputError)), failures[0])

    def _save(self, result: Result) -> None:
        try:
            if self.output and self._worth_keeping(result, self.output):
                write_text(self.output, result.to_json())
        finally:
            self.stopper.saved.set()

    def _save_spec(self, result: Result) -> None:
        if self.spec:
            write_text(*self.spec)

    def _print(self, result: Result) -> None:
        for warning in () if self.quiet else result.warnings:
            warn(warning)
        if self.as_json and result.status != "optimal":
            self._note("\n".join(summary.verdict(result)))
        emit(result.to_json() if self.as_json else describe(result, width()))

    def _tabulate(self, result: Result) -> None:
        if self.output and self.output.suffix.lower() in export.WRITERS:
            self._note(f"--output writes JSON, even to {self.output}. For a table, use --table.")
        if self.table and all(fit.coefficients is None for fit in result.fits):
            self._note(f"There are no coefficients, so {self.table} was not written.")
        elif self.table:
            export.write_table(result, self.table)
            self._note(f"Wrote the table {self.table}.")

    def _illustrate(self, result: Result) -> None:
        if self.report and self._worth_keeping(result, self.report):
            from aidcore.result.report.page import page

            write_text(self.report, page(result, pictures=not self.stopper.received))  # they take seconds
            self._note(f"Wrote the report {self.report}.")

    def _worth_keeping(self, result: Result, path: Path) -> bool:
        if result.complete or not path.is_file() or any(fit.coefficients is not None for fit in result.fits):
            return True
        self._note(f"There is no fit to write, so {path} is left as it was.")
        return False

    def _note(self, message: str) -> None:
        if not self.quiet:
            tell("", message)
