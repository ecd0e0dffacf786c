"""A survival response: its times, its events and its strata."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.design import FollowUp
from hglm.errors import DataError
from hglm.formula.columns import is_time
from hglm.formula.expressions import Expression
from hglm.formula.factors import unlabelled
from hglm.formula.labels import match_all, show
from hglm.formula.layout import split_matrix
from hglm.formula.levels import Labeller
from hglm.formula.parse import Term, spell_term
from hglm.formula.response import ResponseCoder, read_new_response
from hglm.formula.rows import Rows
from hglm.numerics.risk_sets import SAME_TIME


@dataclass(frozen=True)
class FollowUpCoder:
    """Gives any rows their time at risk and their stratum."""

    times: tuple[Expression, ...]  # the stop, or the start and the stop
    labeller: Labeller
    levels: pd.Index  # of the strata
    unit: float  # as in `FollowUp`

    @property
    def expressions(self) -> list[Expression]:
        return [*self.times, *self.labeller.group]

    def values(self, rows: Rows) -> FollowUp:
        *start, stop = _read_times(self.times, rows)
        levels = self.levels if self.labeller.group else None
        return FollowUp(start[0] if start else None, stop, self.strata(rows), levels, self.unit)

    def strata(self, rows: Rows) -> Array:
        """Each row's position among the fitted strata."""
        if not len(rows):
            return np.zeros(0, np.intp)
        codes, labels = self.labeller.label(rows)
        fault = "which the fit never saw, so it has no baseline hazard"
        places = match_all(self.levels, labels, spell_term(self.labeller.group), fault)
        return np.asarray(places[codes], np.intp)


def learn_survival(
    times: tuple[Expression, ...], event: Expression, strata: Term, rows: Rows
) -> tuple[ResponseCoder, FollowUpCoder]:
    """Fix the coding of the events, and the strata."""
    stop = _read_times(times, rows)[-1]
    name = f"Surv({', '.join(e.name for e in (*times, event))})"
    outcome = ResponseCoder(name, (event,), True, _event_levels(event, rows))
    labeller, unit = Labeller.learn(strata, rows), typical_time(stop, outcome.values(rows)[0])
    return outcome, FollowUpCoder(times, labeller, labeller.label(rows)[1], unit)


def typical_time(stop: Array, events: Array) -> float:
    """The geometric mean of the times of the events."""
    times = stop[events * stop > 0]
    return float(np.exp(np.log(times).mean())) if len(times) else 1.0


def survival_columns(values: Any, what: str) -> list[Any]:
    """The columns of a response that is given as an array or a table."""
    columns = split_matrix(values, what)[0]
    if len(columns) not in (2, 3):
        raise DataError(
            f"A survival response has the columns time and event, or start, stop and event, but "
            f"{what} has {len(columns)}."
        )
    return columns


def recode_survival(values: Any) -> Array:
    """Read a new response of times and events, by position, as (rows, 2)."""
    columns = survival_columns(values, "the new response")
    if len(columns) == 3:
        raise DataError(
            "A new response has the columns stop and event: the rows keep their starts."
        )
    rows, (time, event) = read_new_response(["time", "event"], columns)
    outcome = ResponseCoder("event", (event,), True, _event_levels(event, rows))
    return np.column_stack([*_read_times((time,), rows), outcome.values(rows)[0]])


def _read_times(times: tuple[Expression, ...], rows: Rows) -> list[Array]:
    columns = []
    for time in times:
        if isinstance(value := unlabelled(rows.value(time)), pd.Series) and is_time(value):
            raise DataError(
                f"{time.name} holds dates or durations, but a survival time is a number. Make one "
                "in your unit of time, as in (data.end - data.entry).dt.days."
            )
        columns.append(rows.numbers(time))
        remedy = "Measure time from an origin before every row, or set codes for missing to NaN."
        rule = "A survival time cannot be negative"
        rows.refuse(columns[-1] < 0, rule, time.name, columns[-1], remedy)
    if len(columns) == 2:
        rule = f"A row's stop must be after its start, {times[0].name}"
        remedy = "Such rows are never at risk: correct them, or leave them out."
        is_empty = columns[1] <= columns[0] * (1 + 2 * SAME_TIME)
        rows.refuse(is_empty, rule, times[1].name, columns[1], remedy)
    return columns


def _event_levels(event: Expression, rows: Rows) -> pd.Index | None:
    """Give the labels of censoring and of an event, unless they are 0 and 1."""
    labels = rows.labels(event)[1]
    codes = pd.to_numeric(pd.Series(labels.tolist(), dtype=object), errors="coerce")
    if codes.isin([0, 1]).all():
        return None
    if codes.isin([1, 2]).all():
        return pd.Index([1, 2]) if len(labels) == 1 else labels[np.argsort(codes.to_numpy())]
    raise DataError(
        f"An event is 1 and censoring 0, or True and False, or as in R 2 and 1; but {event.name} "
        f"has {show(labels, 8)}. Say which value is the event, as in "
        f"Surv(time, {event.name} == {show(labels[-1:])})."
    )
