"""Checks of the options that users pass."""

from __future__ import annotations

from numbers import Integral
from typing import Any

from hglm.errors import ModelError


def whole_number(name: str, value: Any, *, least: int) -> int:
    """Check an option that counts something."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or value < least:
        raise ModelError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)
