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

T = TypeVar("T")

_threads: ContextVar[int] = ContextVar("threads", default=1)


@lru_cache(maxsize=1)
def _blas(modules: int) -> Any:
    """The BLAS libraries now loaded. Looking is slow, so it is repeated only after more imports."""
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """BLAS's thread count is global: the first run to start lowers it, and the last to end restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0
        self._before: list[tuple[Any, int]] = []

    def enter(self) -> int:
        """Returns the number of threads that BLAS was allowed."""
        with self._lock:
            if self._runs == 0:
                self._before = [(lib, lib.num_threads) for lib in _blas(len(sys.modules)).lib_controllers]
                for library, _ in self._before:
                    library.set_num_threads(1)
            self._runs += 1
            return min(count for _, count in self._before) if self._before else os.cpu_count() or 1

    def leave(self) -> None:
        with self._lock:
            self._runs -= 1
            if self._runs == 0:
                for library, count in self._before:
                    library.set_num_threads(count)


_serial_blas = _SerialBlas()


@contextmanager
def block_threads(threads: int | None) -> Iterator[int]:
    """Spread passes over `threads` threads; by default, as many as BLAS was allowed."""
    allowed = _serial_blas.enter()
    token = _threads.set(threads or allowed)
    try:
        yield threads or allowed
    finally:
        _threads.reset(token)
        _serial_blas.leave()


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix="aid")


def spread(work: Callable[[int], T], count: int) -> list[T]:
    """`work(0)` … `work(count − 1)`, in order, shared between the caller and the run's other threads."""
    threads = _threads.get()
    if threads == 1 or count < 2:
        return [work(index) for index in range(count)]
    results: dict[int, T] = {}
    pending = list(reversed(range(count)))

    def drain() -> None:
        try:
            while True:
                try:
                    index = pending.pop()
                except IndexError:
                    return
                results[index] = work(index)
        finally:
            pending.clear()  # after an error or Ctrl-C, the other threads stop too

    pool = _pool(threads - 1, os.getpid())
    helpers = [pool.submit(drain) for _ in range(min(threads, count) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[index] for index in range(count)]
