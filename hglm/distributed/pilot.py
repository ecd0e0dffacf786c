"""The *pilot*: a few rows that stand for a table wherever only what occurs in it matters.

They have every level of each factor and both ends of each number's range, so they fix the columns
of each matrix, and pass or fail the checks as the table would. The pilot of several pilots is that
of all their rows.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hglm._support import limits
from hglm._support.typing import Array
from hglm.formula.columns import is_numeric, is_time
from hglm.formula.expressions import Expression
from hglm.formula.labels import combine, distinct_values, doubtful_labels, first_rows
from hglm.formula.plan import Plan
from hglm.formula.response import count_trials
from hglm.formula.rows import Rows, variables
from hglm.formula.table import Table

SHOWN = 1000  # distinct labels of a column that is not itself a factor
_LEVELS_SHOWN = limits.DESIGN_COLUMNS + 2  # of a factor: enough to pass the limit
_GROUPS_SHOWN = 3  # levels of a group or series; the checks ask for two


def choose_pilot(plan: Plan, frame: pd.DataFrame) -> pd.DataFrame:
    """Select the pilot of a partition."""
    table = Table(frame)
    rows, kept = plan.rows(table)[0], np.zeros(len(table), bool)
    if len(rows):
        chosen = [
            np.zeros(1, int),
            *_of_values(plan, rows),
            *_of_groups(plan, rows),
            *_of_visits(plan, rows),
        ]
        kept[np.flatnonzero(rows.mask)[np.concatenate(chosen)]] = True
    for name in variables(plan.expressions):  # missing values decide whether 2.0 is called 2
        if (missing := table.column(name).missing) is not None:
            kept[missing.argmax()] = True
        if is_text(table.raw(name)):  # its spelling of numbers is checked
            kept[first_rows(distinct_values(table.raw(name))[0])[:SHOWN]] = True
    return frame[kept]


def is_text(values: pd.Series) -> bool:
    """Say whether a column holds text or other objects, and no categories."""
    return values.dtype.kind in "OU" and not isinstance(values.dtype, pd.CategoricalDtype)


def _of_values(plan: Plan, rows: Rows) -> Iterator[Array]:
    formula, extras = plan.formula, plan.extras
    expressions = [*formula.times, *formula.response, *plan.covariates]
    expressions += [*extras.all_offsets, *extras.weights]
    has_levels = [*formula.strata, *formula.response * bool(plan.ordinal or formula.times)]
    has_levels += [plan.visits.visit] if plan.visits else []
    columns = [Expression(name, (name,)) for name in variables(expressions)]
    for expression in dict.fromkeys([*expressions, *has_levels, *columns]):
        value = rows.value(expression)
        if isinstance(value, pd.DataFrame):
            continue
        is_plain = isinstance(value, pd.Series) and expression not in has_levels
        if is_plain and (is_numeric(value) or is_time(value)):
            yield _range(np.asarray(value) if is_numeric(value) else rows.labels(expression)[0])
            continue
        codes = rows.labels(expression)[0]
        yield first_rows(codes)[:_LEVELS_SHOWN]
        for column in rows.inputs(expression) if expression.code else ():
            if is_numeric(column):  # to show whether each level has one value of it
                yield _ends_within(codes, column.to_numpy())[: 2 * _LEVELS_SHOWN]
    if len(formula.response) == 2:
        yield _range(count_trials(formula.response, rows))
    if formula.times:
        cells = rows.cells([*formula.strata, *formula.response])
        yield _ends_within(cells, rows.numbers(formula.times[-1]))[: 4 * _LEVELS_SHOWN]


def _of_groups(plan: Plan, rows: Rows) -> Iterator[Array]:
    groups = [(term.group, term.time) for term in plan.formula.random]
    groups += [(plan.visits.subject, None)] if plan.visits else []
    for group, time in dict.fromkeys(groups):
        for expression in group:
            codes, labels = rows.labels(expression)
            firsts = first_rows(codes)
            yield np.append(firsts[:_GROUPS_SHOWN], firsts[doubtful_labels(labels)[:SHOWN]])
        levels = rows.cells(group)
        yield np.flatnonzero(levels == np.bincount(levels).argmax())[:2]  # some level has two rows
        if time is not None:  # every time sets the clock, and some series must have two
            times = rows.labels(time)[0]
            longest = np.flatnonzero(levels == np.bincount(combine(levels, times)[1][0]).argmax())
            yield np.append(first_rows(times), longest[first_rows(times[longest])[:_GROUPS_SHOWN]])


def _of_visits(plan: Plan, rows: Rows) -> Iterator[Array]:
    """Keep a subject for each pair of visits that any has, where a structure asks for that."""
    if plan.visits is None:
        return
    visits, levels = rows.labels(plan.visits.visit)
    if len(levels) <= limits.RANDOM_COLUMNS:
        subjects = rows.cells(plan.visits.subject)
        is_seen = np.zeros((len(levels), subjects.max() + 1), bool)
        is_seen[visits, subjects] = True
        yield np.flatnonzero(np.isin(subjects, [(is_seen & one).argmax(axis=1) for one in is_seen]))


def _range(values: Array) -> Array:
    """Find the least and the greatest, and a third value if there is one."""
    least, greatest = values.argmin(), values.argmax()
    is_between = (values > values[least]) & (values < values[greatest])
    return np.array([least, greatest, is_between.argmax()])


def _ends_within(codes: Array, values: Array) -> Array:
    by_level = pd.Series(values).groupby(codes)
    return np.column_stack([by_level.idxmin(), by_level.idxmax()]).ravel()
