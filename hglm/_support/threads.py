"""Threads for NumPy work, which releases the GIL."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator, contextmanager, nullcontext
from functools import cache, lru_cache
from typing import Any, TypeVar

import numpy as np

from hglm._support.progress import tick

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # past this the GIL, not the arithmetic, sets the pace
_local = threading.local()

# Freeing one large block makes glibc keep the smaller ones after it, where it would map each
# temporary array afresh and pay for every page again.
np.empty(4_000_000)  # just under 32 MiB, the largest block that has this effect


def thread_count() -> int:
    """`HGLM_NUM_THREADS`, else `OMP_NUM_THREADS`, else the cores that the process may use."""
    for name in ("HGLM_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(1, int(os.environ[name]))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item. The order of results never depends on the threads.

    An error, or Ctrl-C, cancels the items that have not begun.
    """
    if len(items) < 2 or thread_count() < 2 or getattr(_local, "is_serial", False):
        return _collect(map(function, items))
    errors = np.geterr()

    def work(item: Item) -> Result:
        _local.is_serial = True
        with np.errstate(**errors):
            return function(item)

    with one_blas_thread:
        futures = [_pool(os.getpid(), thread_count()).submit(work, item) for item in items]
        try:
            return _collect(future.result() for future in futures)
        finally:
            for future in futures:
                future.cancel()


def _collect(results: Iterator[Result]) -> list[Result]:
    collected = []
    for result in results:
        collected.append(result)
        tick()
    return collected


@lru_cache(maxsize=1)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keep the threads, whose memory is warm. A forked process needs its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="hglm")


@contextmanager
def share_cores(*, with_blas: bool) -> Iterator[None]:
    """Give the cores to BLAS, for work on large dense matrices, or else to `map_threads`.

    Never to both: idle BLAS threads spin, and would slow ours.
    """
    was_serial = getattr(_local, "is_serial", False)
    _local.is_serial = was_serial or with_blas
    try:
        with nullcontext() if with_blas else one_blas_thread:
            yield
    finally:
        _local.is_serial = was_serial


class _OneBlasThread(ContextDecorator):
    """Holds BLAS to one thread until the last of any overlapping users has left.

    NumPy and SciPy may each have their own BLAS. Threads that one woke for a pass over the rows
    then spin, and slow the other's factorisations.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
