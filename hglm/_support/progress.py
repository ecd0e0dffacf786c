"""A progress bar that appears only when someone is waiting."""

from __future__ import annotations

import sys
import threading
import time
from typing import Any, Self

_PATIENCE = 3.0  # seconds; a bar for a quicker task would only flicker
_local = threading.local()


class Progress:
    """Counts steps, and shows them on a terminal or in a notebook once a task proves slow."""

    def __init__(self, label: str, *, enabled: bool = True, total: int | None = None) -> None:
        self._label, self._total = label, total
        self._enabled = enabled and _is_watched()
        self._started = time.monotonic()
        self._count = 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._outer, _local.current = getattr(_local, "current", None), self
        return self

    def __exit__(self, *exception: object) -> None:
        _local.current = self._outer
        if self._bar is not None:
            self._bar.close()

    def advance(self, status: str | None = None, steps: int = 1) -> None:
        if self._bar is None and self._enabled and time.monotonic() - self._started > _PATIENCE:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self._label, total=self._total, initial=self._count, unit=" steps", leave=False
            )
        self._count += steps
        if self._bar is not None:
            if status is not None:
                self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(steps)


def tick(status: str | None = None, steps: int = 1) -> None:
    """Count a piece of work towards this thread's innermost task, unless that has a total."""
    current: Progress | None = getattr(_local, "current", None)
    if current is not None and current._enabled and current._total is None:
        current.advance(status, steps)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
