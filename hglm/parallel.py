"""Threads for NumPy work, which releases the GIL."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # past this the GIL, not the arithmetic, sets the pace
_local = threading.local()


def thread_count() -> int:
    """`HGLM_NUM_THREADS`, else `OMP_NUM_THREADS`, else the cores that the process may use."""
    for name in ("HGLM_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(1, int(os.environ[name]))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item. The order of results never depends on the threads."""
    threads = min(thread_count(), len(items))
    if threads < 2 or getattr(_local, "is_worker", False):
        return [function(item) for item in items]
    errors = np.geterr()

    def work(item: Item) -> Result:
        _local.is_worker = True
        with np.errstate(**errors):
            return function(item)

    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, so that its idle threads do not spin against ours."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
