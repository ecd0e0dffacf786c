"""Let a task on a worker reuse the memory of its temporary arrays.

Dask starts its workers with `MALLOC_TRIM_THRESHOLD_`, under which glibc maps every array of over
128 KiB afresh, and the page faults take longer than our arithmetic. So the thresholds are raised
while a task runs, and put back afterwards.
"""

from __future__ import annotations

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # in glibc's malloc.h
_DEFAULT_MMAP = 128 * 2**10
_MMAP, _TRIM = 32 * 2**20, 64 * 2**20  # the most that glibc would choose for itself
_LOCK, _running = threading.Lock(), set[int]()


@contextmanager
def reused_memory() -> Iterator[None]:
    """Raise the thresholds until the last of any overlapping tasks has ended."""
    if (setting := _setting()) is None:
        yield
        return
    with _LOCK:
        _running.add(threading.get_ident())
        _set(_MMAP, _TRIM)
    try:
        yield
    finally:
        with _LOCK:
            _running.discard(threading.get_ident())
            if not _running:
                _set(_DEFAULT_MMAP, setting)


def _set(mmap: int, trim: int) -> None:
    _glibc().mallopt(_M_MMAP_THRESHOLD, mmap)
    _glibc().mallopt(_M_TRIM_THRESHOLD, trim)


@cache
def _setting() -> int | None:
    """Give the trim threshold that this process was started with, if only that was set."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_ours = trim.isdigit() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    return int(trim) if is_ours and platform.libc_ver()[0] == "glibc" else None


@cache
def _glibc() -> Any:
    return ctypes.CDLL(None)
