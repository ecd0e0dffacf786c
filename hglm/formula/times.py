"""The times of an AR(1) term, counted in whole steps: numbers, dates, or a factor's levels."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.errors import DataError, DataWarning, warn
from hglm.formula import text
from hglm.formula.columns import as_numbers, is_time, is_whole
from hglm.formula.expressions import Expression
from hglm.formula.labels import (
    Labelled,
    combine,
    declared_levels,
    match,
    match_all,
    show,
    zone_name,
)
from hglm.formula.levels import Labeller
from hglm.formula.parse import RandomTerm, spell_term
from hglm.formula.rows import Rows

_REMEDY = "Add a column that counts whole steps, and use that in ar1()."


@dataclass(frozen=True)
class Clock:
    """Counts (ticks − origin) / step, where a tick is one `unit`."""

    unit: str  # "number", "level", "month", "month end", "wall" (local microseconds) or "elapsed"
    origin: int = 0
    step: int = 1
    day: int = 0  # of the month, where the unit is "month"
    zone: str | None = None
    levels: pd.Index | None = None  # in order, where the unit is "level"

    def steps(self, times: pd.Index, name: str) -> Array:
        """Times as whole steps."""
        if self.levels is not None:
            fault = "which has no place in the ar1 series"
            remedy = "To predict at other times, fit with a column that counts whole steps."
            return match_all(self.levels, times, repr(name), fault, remedy).astype(np.int64)
        ticks, exact = self._ticks(_as_dates(times), name)
        steps, rest = np.divmod(ticks - self.origin, self.step)
        if (off := ~exact | (rest != 0)).any():
            raise DataError(
                f"The times in {name!r} must be whole numbers or evenly spaced dates, but "
                f"{show(times[off])} fall between steps of {self}. {_REMEDY}"
            )
        return np.asarray(steps)

    def _ticks(self, times: pd.Index, name: str) -> tuple[Array, Array]:
        if is_time(times) == (self.unit == "number"):
            kind = "numbers" if self.unit == "number" else "dates or durations"
            raise DataError(f"The times in {name!r} must be {kind}, as they were in the fit.")
        if self.unit == "number":
            numbers = as_numbers(pd.Series(times), name)
            return np.where(is_whole(numbers), numbers, 0).astype(np.int64), is_whole(numbers)
        if (getattr(times, "tz", None) is None) != (self.zone is None):
            raise DataError(f"The times in {name!r} must have a time zone only if the fit's did.")
        if self.zone is not None and self.unit != "elapsed":
            times = times.tz_convert(self.zone).tz_localize(None)
        if self.unit in ("wall", "elapsed"):
            return times.as_unit("us").asi8, np.ones(len(times), dtype=bool)
        day = np.minimum(self.day if self.unit == "month" else 31, times.days_in_month)
        return np.asarray(12 * times.year + times.month, np.int64), np.asarray(times.day == day)

    def __str__(self) -> str:
        if self.unit == "number":
            return "1"
        if self.levels is not None:
            return f"one level of {show(self.levels, 10)}"
        if self.unit.startswith("month"):
            return f"{self.step} month{'s' * (self.step > 1)}"
        duration = str(pd.Timedelta(self.step, "us"))
        return duration.removesuffix(" 00:00:00").replace("1 days", "1 day")


@dataclass(frozen=True)
class TimeSeries:
    """The times of an AR(1) grouping, and each fitted level's series and step."""

    time: Expression
    clock: Clock
    series: Array
    steps: Array

    @property
    def structure(self) -> AR1:
        return AR1(self.series, self.steps)

    def locate(self, codes: Array, places: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """Add time to `Labeller.locate`'s codes and places. Give each row's step too."""
        moments, times = rows.labels(self.time)
        steps = self.clock.steps(times, self.time.name)
        codes, (series, inner) = combine(codes, moments)
        fitted = pd.MultiIndex.from_arrays([self.series, self.steps])
        new = pd.MultiIndex.from_arrays([places[series], steps[inner]])
        return codes, fitted.get_indexer(new), steps[moments]


def label_in_time(
    time: Expression, clock: Clock, labeller: Labeller, rows: Rows
) -> tuple[Array, pd.Index, TimeSeries]:
    """Codes and levels for the distinct pairs of series and time."""
    (groups, labels), (moments, times) = labeller.label(rows), rows.labels(time)
    steps = clock.steps(times, time.name)
    steps, first, ranks = np.unique(steps, return_index=True, return_inverse=True)
    codes, (series, moments) = combine(groups, ranks[moments])
    levels = times[first][moments].rename(time.name)
    if labeller.group:
        outer = labels[series].rename(spell_term(labeller.group))
        levels = pd.MultiIndex.from_arrays([outer, levels])
    return codes, levels, TimeSeries(time, clock, series, steps[moments])


def learn_clock(term: RandomTerm, rows: Rows) -> Clock:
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
        return _learn_spacing(times, term.time.name)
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
        keys = [[int(p) if j % 2 else p for j, p in enumerate(pieces)] for pieces in parts]
        if keys != sorted(keys):
            warn(
                f"{term.text} takes its times in alphabetical order: {show(times, 12)}. If that "
                "is not their order in time, list the levels.",
                DataWarning,
            )
    later = declared[places.max() + 1 :]  # these can be forecast
    return Clock("level", levels=times.append(later))


def _learn_spacing(times: pd.Index, name: str) -> Clock:
    """Find the spacing of distinct times: for dates, the least distance between two."""
    times = _as_dates(times)
    if not is_time(times):
        return Clock("number")
    unit, day, zone = "elapsed", 0, getattr(times, "tz", None)
    if times.dtype.kind == "M":
        local = times.tz_localize(None)
        hours = local - local.normalize()
        if hours.nunique() == 1:  # so a change of the clocks is no part of a step
            day = int(local.day.max())
            is_monthly = (local.day == np.minimum(day, local.days_in_month)).all()
            unit = "month end" if local.is_month_end.all() else "month" if is_monthly else "wall"
    clock = Clock(unit, day=day, zone=None if zone is None else zone_name(zone))
    ticks = np.unique(clock._ticks(times, name)[0])
    step = int(np.diff(ticks).min()) if len(ticks) > 1 else 1
    return replace(clock, origin=int(ticks[0]), step=step)


def _as_dates(times: pd.Index) -> pd.Index:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
