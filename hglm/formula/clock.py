"""The times of an AR(1) term, counted in whole steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError
from hglm.formula.columns import as_numbers, is_time
from hglm.formula.labels import show

_REMEDY = "Add a column that counts whole steps, and use that in ar1()."


@dataclass(frozen=True)
class Clock:
    """Counts (ticks − origin) / step, where a tick is one `unit`."""

    unit: str  # "number", "month", "month end", "wall" (local microseconds) or "elapsed"
    origin: int = 0
    step: int = 1
    day: int = 0  # of the month, where the unit is "month"
    zone: str | None = None

    def steps(self, times: pd.Index, name: str) -> Array:
        """Times as whole steps."""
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
            exact = (numbers == np.rint(numbers)) & (np.abs(numbers) < 2**53)
            return np.where(exact, numbers, 0).astype(np.int64), exact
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
        if self.unit.startswith("month"):
            return f"{self.step} month{'s' * (self.step > 1)}"
        return (
            str(pd.Timedelta(self.step, "us")).removesuffix(" 00:00:00").replace("1 days", "1 day")
        )


def learn_clock(times: pd.Index, name: str) -> Clock:
    """Find the spacing of distinct times: for dates, the least distance between two."""
    times = _as_dates(times)
    if not is_time(times):
        return Clock("number")
    unit, day, zone = "elapsed", 0, getattr(times, "tz", None)
    if times.dtype.kind == "M":
        local = times.tz_localize(None)
        if (local - local.normalize()).nunique() == 1:  # so a change of the clocks is no gap
            day = int(local.day.max())
            if local.is_month_end.all():
                unit = "month end"
            else:
                unit = (
                    "month" if (local.day == np.minimum(day, local.days_in_month)).all() else "wall"
                )
    clock = Clock(unit, day=day, zone=None if zone is None else zone_name(zone))
    ticks = np.unique(clock._ticks(times, name)[0])
    step = int(np.diff(ticks).min()) if len(ticks) > 1 else 1
    return Clock(unit, int(ticks[0]), step, day, clock.zone)


def zone_name(zone: object) -> str:
    """A time zone as text that pandas reads back."""
    path = getattr(zone, "_filename", None)  # dateutil's zones have no name
    return str(zone) if path is None else str(path).rpartition("zoneinfo/")[2]


def _as_dates(times: pd.Index) -> pd.Index:
    return times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
