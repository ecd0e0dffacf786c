"""Checks of the options that many methods of results share."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Real
from typing import Any, NamedTuple

from hglm._support import limits
from hglm._support.options import whole_number
from hglm.errors import LimitError, ModelError

METHODS = ("wald", "h", "c1", "c2", "c3", "bootstrap", "profile", "plugin")
SAMPLED_METHODS = ("h", "c1", "c2", "c3", "bootstrap", "plugin")
SAMPLING_OPTIONS = ("draws", "seed", "n_jobs", "progress")
_LEAST_DRAWS = 2


class Sampling(NamedTuple):
    """What fixes an h-confidence, and so the key that it is remembered by."""

    method: str
    draws: int | None
    seed: int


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


def check_interval_method(method: Any, options: Collection[str]) -> str:
    """Give the method that was meant, and refuse an option that no method takes."""
    chosen = check_choice("method", method, METHODS)
    if unknown := [name for name in options if name not in SAMPLING_OPTIONS]:
        raise ModelError(
            f"Unknown option {unknown[0]!r}; the options are {list(SAMPLING_OPTIONS)}."
        )
    return chosen


def check_sampling(method: Any, draws: Any, seed: Any) -> Sampling:
    """Read the options of `h_confidence`, where "h" is another name for "c1"."""
    method = check_choice("method", method, SAMPLED_METHODS)
    if draws is not None:
        draws = whole_number("draws", draws, least=_LEAST_DRAWS)
        if draws > limits.DRAWS:
            raise LimitError(
                f"draws={draws:,} is past the limit of {limits.DRAWS:,}. Ask for fewer."
            )
    return Sampling("c1" if method == "h" else method, draws, whole_number("seed", seed, least=0))
