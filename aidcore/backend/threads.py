"""Threads work on blocks of rows, and BLAS is kept to one thread so that it stays out of their way."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from aidcore.backend.forks import fitting
from aidcore.backend.kernels import forced_off, is_forced_off
from aidcore.backend.waiting import checkpoint

T = TypeVar("T")

_threads: ContextVar[int] = ContextVar("threads", default=1)


@lru_cache(maxsize=1)
def _blas(modules: int) -> list[Any]:
    """The BLAS libraries now loaded. Looking is slow, so it is repeated only after more imports."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    # From 3.8, threadpoolctl's public setter obeys only the thread that first used it on OpenBLAS.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _is_per_thread(library: Any) -> bool:
    """Whether each thread has its own limit for this library, rather than the process one for all."""
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


class _SerialBlas:
    """The first run to meet a limit lowers it, and the last run that shares that limit restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._before: dict[tuple[str, int | None], int] = {}
        self._runs: dict[tuple[str, int | None], int] = {}

    @contextmanager
    def held(self) -> Iterator[int]:
        """Gives the number of threads that BLAS was allowed."""
        with self._lock:
            limits = {
                (library.filepath, threading.get_ident() if _is_per_thread(library) else None): library
                for library in _blas(len(sys.modules))
            }
            for key, library in limits.items():
                if key not in self._runs:
                    self._before[key] = library.num_threads
                    _set_threads(library, 1)
                self._runs[key] = self._runs.get(key, 0) + 1
        try:
            yield min(self._before[key] for key in limits) if limits else os.cpu_count() or 1
        finally:
            with self._lock:
                for key, library in limits.items():
                    self._runs[key] -= 1
                    if not self._runs[key]:
                        del self._runs[key]
                        _set_threads(library, self._before.pop(key))


_serial_blas = _SerialBlas()


@contextmanager
def block_threads(threads: int | None) -> Iterator[int]:
    """Spread passes over `threads` threads; by default, as many as BLAS was allowed."""
    with fitting(), _serial_blas.held() as allowed:
        switch, token = forced_off.set(is_forced_off()), _threads.set(threads or allowed)
        try:
            yield threads or allowed
        finally:
            _threads.reset(token)
            forced_off.reset(switch)


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="aid")


def spread(work: Callable[[int], T], count: int) -> list[T]:
    """`work(0)` … `work(count − 1)`, in order, shared between the caller and the run's other threads."""
    if count == 1:
        checkpoint()
        return [work(0)]
    results: dict[int, T] = {}
    pending = list(reversed(range(count)))

    def drain() -> None:
        try:
            while True:
                try:
                    index = pending.pop()
                except IndexError:
                    return
                checkpoint()
                results[index] = work(index)
        finally:
            pending.clear()  # after an error, Ctrl-C or the time limit, the other threads stop too

    threads = _threads.get()
    helpers = [_pool(threads - 1, os.getpid()).submit(drain) for _ in range(min(threads, count) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(count)]
