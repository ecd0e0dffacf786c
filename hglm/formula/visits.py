"""The times of an AR(1) term that are the levels of a factor, one step apart."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, warn
from hglm.formula import text
from hglm.formula.clock import Clock, learn_clock
from hglm.formula.columns import is_time
from hglm.formula.labels import Labelled, declared_levels, lookalike, match, show
from hglm.formula.parse import RandomTerm
from hglm.formula.rows import Rows


@dataclass(frozen=True)
class Visits:
    """Counts a time by its position among the levels."""

    levels: pd.Index

    def steps(self, times: pd.Index, name: str) -> Array:
        """Times as whole steps."""
        places = match(self.levels, times)
        if (places < 0).any():
            raise DataError(
                f"{name!r} has {show(times[places < 0])}, which has no place in the ar1 series "
                f"{show(self.levels, 10)}.{lookalike(self.levels, times[places < 0])} To predict "
                "at other times, fit with a column that counts whole steps."
            )
        return places.astype(np.int64)

    def __str__(self) -> str:
        return f"one level of {show(self.levels, 10)}"


def learn_steps(term: RandomTerm, rows: Rows) -> Clock | Visits:
    """Decide how an ar1 term counts time: by the levels of a factor, or by numbers or dates."""
    assert term.time is not None
    value, times = rows.value(term.time), rows.levels(term.time)
    is_quantity = is_time(times) or all(text.is_number(str(time)) for time in times)
    is_category = hasattr(value, "cat") and (term.by_level or not is_quantity)
    if not (isinstance(value, Labelled) or is_category):
        if not is_quantity and not any(text.is_number(str(time)) for time in times):
            raise DataError(
                f"{term.text} needs the order of {show(times)}. Make {term.time.name!r} an "
                "ordered pandas.Categorical, numbers or dates, or write factor(..., levels=c(...))."
            )
        return learn_clock(times, term.time.name)
    declared = declared_levels(value, times)
    places = match(declared, times)
    if len(skipped := declared[np.setdiff1d(np.arange(places.min(), places.max()), places)]):
        warn(
            f"No row has {show(skipped)}, so {term.text} counts no step for it, as in R. To keep "
            "the distance, number the times.",
            DataWarning,
        )
    if times.inferred_type == "string" and times.is_monotonic_increasing:
        parts = [re.split(r"(\d+)", time) for time in times]
        keys = [[int(p) if j % 2 else p for j, p in enumerate(own)] for own in parts]
        if keys != sorted(keys):
            warn(
                f"{term.text} takes its times in alphabetical order: {show(times, 12)}. If that "
                "is not their order in time, list the levels.",
                DataWarning,
            )
    return Visits(times.append(declared[places.max() + 1 :]))  # later levels can be forecast
