"""What a problem is given to work with."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

from aidcore.data.rows import Rows
from aidcore.data.table import Columns

if TYPE_CHECKING:
    from aidcore.engine.ledger import Round, Status
    from aidcore.plugin.contracts import Clustering, DeclusterRule, Solver

T = TypeVar("T")


class Clock:
    """The time that a run has left. All its fits and searches share one."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._deadline = math.inf if time_limit is None else time.perf_counter() + time_limit
        self.interrupted = False

    @property
    def remaining(self) -> float:
        """Seconds, which may be infinite."""
        return 0.0 if self.interrupted else max(0.0, self._deadline - time.perf_counter())

    @property
    def stop(self) -> Status | None:
        """Why the run must stop now, if it must."""
        if self.interrupted:
            return "interrupted"
        return None if self.remaining else "time_limit"

    def wait_for(self, work: Callable[[], T]) -> T:
        """Call a solver. The command line's clock can walk away from one that Ctrl-C does not reach."""
        return work()


@dataclass(frozen=True, kw_only=True)
class Run:
    """The rows, the chosen plugins and the limits. `dataclasses.replace` gives a variant."""

    rows: Rows
    columns: Columns
    clustering: Clustering
    decluster: DeclusterRule
    solver: Solver
    tolerance: float
    max_iterations: int | None = None
    """For each fit: the rounds of its loop, or the steps of its search."""
    seed: int = 0
    clock: Clock = field(default_factory=Clock)
    progress: Callable[[Round], None] | None = None
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        """Add a sentence to the result's warnings, once."""
        if message not in self.warnings:
            self.warnings.append(message)

    def nested(self, **changes: Any) -> Run:
        """The run for a loop inside a search: its rounds are neither counted nor shown."""
        return replace(self, max_iterations=None, progress=None, **changes)
