"""The time that a run has left, and the one place where work is stopped when it has none."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from aidcore.backend.waiting import Call, OutOfTime, checked_by
from aidcore.contracts.outcome import Status

T = TypeVar("T")

# Seconds. Together they keep the promise that a limit holds within about one.
_POLL = 0.05  # a signal that the system gives to another thread ends no wait, so waits are short
_GRACE = 0.5  # past the limit, for work that watches the time to end by itself
_PATIENCE = 0.5  # for work that has been told to stop, to hand over what it has
_CANCEL_PATIENCE = 0.25  # the same for compiled code; less, because its caller is being waited for in turn

_LONG = 1e9  # operations: a twentieth of a second or more, beside which changing threads costs nothing
_MANY_ROWS = 20_000  # with fewer, a whole fit takes less than the grace, unless the table is wide


class Clock:
    """The time that a run has left. All its fits and searches share one.

    Parameters
    ----------
    time_limit : float, optional
        Seconds from now. A solver may make a clock of its own from `request.seconds`.

    Examples
    --------
    >>> from aidcore.plugin import Clock
    >>> clock, best = Clock(60), None
    >>> with clock.interruptible():
    ...     best = clock.wait_for(lambda: 6 * 7, cancel=lambda: None)
    >>> best, clock.stop
    (42, None)
    """

    _long_call = _LONG
    """The operations from which a solver gets a thread of its own."""
    _rows = _width = 0

    def __init__(self, time_limit: float | None = None) -> None:
        self._deadline = math.inf if time_limit is None else time.perf_counter() + time_limit
        self.interrupted = False

    @property
    def remaining(self) -> float:
        """Seconds, which may be infinite."""
        return 0.0 if self.interrupted else max(0.0, -self._late)

    @property
    def stop(self) -> Status | None:
        """Why the run must stop now, if it must."""
        if self.interrupted:
            return "interrupted"
        return None if self.remaining else "time_limit"

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Ctrl-C or the time limit ends this block only, so that the best point can still be handed over."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True
        except OutOfTime:
            self._deadline = min(self._deadline, time.perf_counter())

    def wait_for(self, work: Callable[[], T], cancel: Callable[[], object] | None = None) -> T:
        """Call a solver, and stop it at Ctrl-C or the time limit.

        `cancel` asks compiled code to return what it has. That code runs on another thread, and must release
        the GIL. If it does not end soon afterwards, it is left behind, and the enclosing `Ledger` or
        `interruptible` block ends. Without `cancel`, the work must watch the time itself.
        """
        return self._wait_for(work, 0, cancel)

    def _wait_for(
        self, work: Callable[[], T], operations: float, cancel: Callable[[], object] | None = None
    ) -> T:
        """Work of very many `operations` gets a thread too, and is stopped by an exception."""
        return self._wait(work, cancel) if cancel or operations >= self._long_call else work()

    def within_limit(self, work: Callable[[], T]) -> T:
        """Do a step on the run's rows, such as a problem's set-up, which Ctrl-C or the limit may cut off.

        Then the enclosing `Ledger` or `interruptible` block ends, or else the run does. On a small table the
        step is simply done, so that even the shortest limit leaves a fit.
        """
        wide = 10 * self._width**3 >= _LONG  # as for factorising the pilot, which has 10 rows to a column
        if not wide and self._rows < _MANY_ROWS:
            return work()
        self._check()
        with checked_by(self._check):
            return self._wait(work, None) if wide else work()

    def _expect(self, rows: int, width: int) -> None:
        """Take note of the table's size."""
        self._rows, self._width = rows, width

    @property
    def _late(self) -> float:
        return time.perf_counter() - self._deadline

    def _check(self, grace: float = _GRACE) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        if self._late > grace:
            raise OutOfTime

    def _wait(self, work: Callable[[], T], cancel: Callable[[], object] | None) -> T:
        call = Call(work, cancel)
        grace, patience = (0.0, _CANCEL_PATIENCE) if cancel else (_GRACE, _PATIENCE)
        with self.interruptible():
            while not call.wait(_POLL) and not self.interrupted:
                if not self.remaining and not call.importing and (grace := grace - _POLL) <= 0:
                    break
        reason = KeyboardInterrupt if self.interrupted else OutOfTime
        try:
            while patience > 0 and not call.wait(0):
                if not call.importing:
                    call.stop(reason)
                    patience -= _POLL
                call.wait(_POLL)
        finally:
            call.leave()
        if not call.wait(0):
            raise reason
        return call.result()
