"""The errors and warnings that hglm raises."""

from __future__ import annotations

import sys
import warnings
from itertools import dropwhile, takewhile
from pathlib import Path

from statsmodels.tools.sm_exceptions import ConvergenceWarning, InvalidTestWarning, ModelWarning

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FormulaError",
    "HGLMError",
    "LimitError",
    "ModelError",
]


class HGLMError(ValueError):
    """Base of every error for bad input."""


class FormulaError(HGLMError):
    """The formula cannot be read or evaluated."""


class DataError(HGLMError):
    """The table is ambiguous, or does not suit the model."""


class ModelError(HGLMError):
    """The options do not describe a model, or a result, that exists."""


class LimitError(HGLMError):
    """The request is past one of the documented size limits."""


class ImproperError(ModelError):
    """The data do not give the distribution that an interval would come from."""

    def warn_instead(self) -> None:
        """Say why predictions of the random effects come without their intervals."""
        warn(
            "The random effects have no interval, so se, lower and upper are NaN. They are "
            f"predicted at the estimates, and are no better determined than those. {self}",
            ApproximationWarning,
        )


class DataWarning(ModelWarning):  # type: ignore[misc]
    """The table was used, but something in it looks like a mistake."""


class ApproximationWarning(ModelWarning):  # type: ignore[misc]
    """An integral or an interval is less accurate than hglm aims for."""


def _obey_earlier_filters() -> None:
    """Put the "always" filters that statsmodels adds on import behind the user's own.

    They cover our warnings too, and would override ``python -W`` and every filter set before.
    """
    # They are added in one run, which InvalidTestWarning heads. A user's later copy is before it.
    run = dropwhile(lambda entry: entry[2] is not InvalidTestWarning, warnings.filters)
    for entry in list(
        takewhile(lambda e: e[0] == "always" and e[2].__module__ == ModelWarning.__module__, run)
    ):
        if entry[2] in (ConvergenceWarning, ModelWarning):
            warnings.filters.remove(entry)  # type: ignore[attr-defined]
            warnings.simplefilter("always", entry[2], append=True)


_obey_earlier_filters()


def warn(message: str, category: type[Warning]) -> None:
    """Warn, and point at the first line outside this package."""
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
