"""Checks of the options that many methods of results share."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Real
from typing import Any

from hglm.errors import ModelError


def check_alpha(alpha: Any) -> float:
    """Refuse what is not a probability."""
    if isinstance(alpha, bool) or not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ModelError(
            f"alpha must lie between 0 and 1, such as 0.05 for a 95% interval; got {alpha!r}."
        )
    return float(alpha)


def check_choice(name: str, given: Any, choices: Collection[str]) -> str:
    """Give the choice that was meant, in whatever case it was typed."""
    if not isinstance(given, str) or given.lower() not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}; got {given!r}.")
    return given.lower()
