"""Running compiled code so that Ctrl-C and the time limit are still heard."""

from __future__ import annotations

import threading
from collections.abc import Callable

from aid_solvers.task import Timer

_POLL = 0.05  # seconds
_PATIENCE = 0.6  # seconds that a solver gets to stop in, before it is left to stop by itself


def wait_for(work: Callable[[], object], cancel: Callable[[], object], timer: Timer) -> bool:
    """Do `work`, which must release the GIL, on another thread. Say whether it ended.

    Python handles signals only on the main thread, and only while that runs Python code. Ctrl-C is
    recorded in the timer, so that the solver's best point can still be read.
    """
    errors: list[BaseException] = []
    ended = threading.Event()

    def run() -> None:
        try:
            work()
        except BaseException as error:
            errors.append(error)
        finally:
            ended.set()

    try:
        threading.Thread(target=run, name="aid-solver", daemon=True).start()
        while not ended.wait(_POLL) and timer.remaining:
            pass
    except KeyboardInterrupt as interrupt:
        timer.interrupt = interrupt
    finally:
        for _ in range(int(_PATIENCE / _POLL)):
            if not ended.is_set():
                cancel()
                ended.wait(_POLL)
    if errors:
        raise errors[0]
    return ended.is_set()
