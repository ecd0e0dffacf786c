"""Checks of the options that many methods of results share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hglm._support import limits
from hglm._support.options import check_choice, check_flag, check_jobs, did_you_mean, whole_number
from hglm.errors import LimitError, ModelError
from hglm.inference.hconfidence.distribution import Sampling

METHODS = ("wald", "h", "c1", "c2", "c3", "bootstrap", "profile", "plugin")
SAMPLED_METHODS = ("h", "c1", "c2", "c3", "bootstrap", "plugin")
SAMPLING_OPTIONS = ("draws", "seed", "n_jobs", "progress")
# The named options of the methods that also take SAMPLING_OPTIONS
_BESIDE_SAMPLING = ("alpha", "method", "ddf", "group", "scale", "which", "marginal", "effects")
_LEAST_DRAWS = 2


def check_interval_method(method: Any, options: Mapping[str, Any]) -> str:
    """Give the method that was meant, and refuse an option that no method takes."""
    chosen = check_choice("method", method, METHODS)
    if unknown := [name for name in options if name not in SAMPLING_OPTIONS]:
        hint = did_you_mean(unknown[0], [*SAMPLING_OPTIONS, *_BESIDE_SAMPLING])
        raise ModelError(
            f"Unknown option {unknown[0]!r}.{hint} The methods that sample take "
            f"{', '.join(SAMPLING_OPTIONS)}."
        )
    # Methods that do not sample never read these, but a wrong value is still a mistake.
    check_sampling("h", options.get("draws"), options.get("seed") or 0, options.get("n_jobs", 1))
    check_flag("progress", options.get("progress"))
    return chosen


def check_sampling(method: Any, draws: Any, seed: Any, n_jobs: Any) -> Sampling:
    """Read the options of `h_confidence`, where "h" is another name for "c1"."""
    method = check_choice("method", method, SAMPLED_METHODS)
    check_jobs(n_jobs)
    if draws is not None:
        draws = whole_number("draws", draws, least=_LEAST_DRAWS)
        if draws > limits.DRAWS:
            raise LimitError(
                f"draws={draws:,} is past the limit of {limits.DRAWS:,}. Ask for fewer."
            )
    return Sampling("c1" if method == "h" else method, draws, whole_number("seed", seed, least=0))
