"""Learn one encoder for a table in parts: the same levels, transforms and bases as in memory.

The levels come from a *pilot*, a few rows that hold each of them. The bases and the redundant
columns come from the moments of each matrix over all the rows. Neither leaves the workers as rows.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm._support import limits
from hglm._support.typing import Array
from hglm.design import Design, Matrix
from hglm.distributed.parts import Parts, catch_warnings, replay
from hglm.distributed.routing import POSITION
from hglm.distributed.statistics import Moments
from hglm.distributed.transforms import learn_transforms
from hglm.errors import DataError
from hglm.families import Effect
from hglm.fitting.specification import column_effects
from hglm.formula import Encoder, text
from hglm.formula.build import learn
from hglm.formula.columns import count_labels
from hglm.formula.labels import combine, distinct_values, doubtful_labels, first_rows
from hglm.formula.matrix import Product, learn_products, write_columns
from hglm.formula.plan import Plan
from hglm.formula.rows import Role, Rows, variables
from hglm.formula.table import Table

_SHOWN = 1000  # distinct texts of a column that the pilot keeps for the checks
_GROUPS_SHOWN = 3  # levels of a group or series that the pilot keeps; the checks ask for two


@dataclass(frozen=True)
class Coding:
    """What every partition shares."""

    encoder: Encoder  # its groups hold only the pilot's levels
    outline: Design  # with no rows
    effects: list[tuple[Effect, ...]]


@dataclass(frozen=True)
class Survey:
    """A first look at one partition."""

    n_rows: int  # to be fitted
    n_dropped: int
    n_left_out: int  # for having no weight or no trials
    with_markers: frozenset[str]  # text columns in which NA and its like were read as missing
    with_words: frozenset[str]  # text columns that hold labels other than numbers
    counts: dict[str, Counter[str]]  # of the labels of text covariates, as far as a short list


def survey(plan: Plan, frames: Parts[pd.DataFrame]) -> list[Survey]:
    """Count each partition's rows, and check that all of them read their text in one way."""
    surveys = frames.map(partial(_survey, plan)).gather()
    markers = frozenset().union(*(each.with_markers for each in surveys))
    if unclear := markers & frozenset().union(*(each.with_words for each in surveys)):
        raise DataError(
            f"{min(unclear)!r} is text in which a marker such as 'NA' would be missing in some "
            "partitions and a label in others. List it in na_values when you read the files, or "
            "convert the column to numbers or categories."
        )
    if not any(each.n_rows for each in surveys):
        dropped = sum(each.n_dropped for each in surveys)
        left_out = sum(each.n_left_out for each in surveys)
        cause = f"{dropped:,} have a missing value, and {left_out:,} have no weight or no trials."
        raise DataError(
            f"There is no row to fit. {cause if dropped + left_out else 'The table is empty.'}"
        )
    for name in dict.fromkeys(name for each in surveys for name in each.counts):
        counts = (each.counts.get(name, Counter()) for each in surveys)
        text.check_stray_words(name, sum(counts, Counter()))
    return surveys


def _survey(plan: Plan, frame: pd.DataFrame) -> Survey:
    table = Table(frame)
    rows, dropped = plan.rows(table)
    markers, words, counts = set(), set(), {}
    plain = {e.variables[0] for e in plan.covariates if e.code is None and not e.numeric}
    for name in variables(plan.expressions):
        column = table.column(name)
        if _is_text(table.raw(name)):
            if column.note and "missing" in column.note:
                markers.add(name)
            elif any(map(_is_word, distinct_values(table.raw(name))[1])):
                words.add(name)
            if name in plain:
                labels = count_labels(column.take(rows.positions), name)
                counts[name] = Counter(dict(labels.most_common(text.SHORT_LIST + 1)))
    left_out = len(table) - dropped - len(rows)
    return Survey(len(rows), dropped, left_out, frozenset(markers), frozenset(words), counts)


def _is_text(values: pd.Series) -> bool:
    return values.dtype.kind in "OU" and not isinstance(values.dtype, pd.CategoricalDtype)


def _is_word(label: Any) -> bool:
    return isinstance(label, str) and bool(label.strip()) and not text.is_number(label)


def learn_coding(
    plan: Plan, frames: Parts[pd.DataFrame], surveys: list[Survey], random_dist: Any
) -> Coding:
    """Learn from partitions that hold whole groups."""
    learn_transforms(plan, frames, int(np.argmax([each.n_rows for each in surveys])))
    # The pilot fixes the columns.
    pilots = frames.map(partial(_pilot, plan))
    pilot = pilots.reduced(lambda left, right: _pilot(plan, join([left, right]))).persist()
    products, _ = pilot.map(partial(catch_warnings, partial(_products, plan))).gather()[0]
    # All the rows fix their bases, and which are redundant.
    moments = frames.map(partial(_moments, plan, products)).reduce(_add)
    stand_ins = {role: each.stand_in() for role, each in moments.items()}
    coded = partial(_coding, plan, stand_ins, random_dist)
    coding, caught = pilot.map(partial(catch_warnings, coded)).gather()[0]
    replay(caught)
    return coding


def _pilot(plan: Plan, frame: pd.DataFrame) -> pd.DataFrame:
    """Keep a row for each level of a factor, a few groups, and what the checks would cite."""
    table = Table(frame)
    rows, _ = plan.rows(table)
    keep = np.zeros(len(rows), bool)
    for codes, most in _codes(plan, rows) if len(rows) else ():
        keep[first_rows(codes)[:most]] = True
    kept = np.zeros(len(table), bool)
    kept[rows.mask] = keep
    for name in variables(plan.expressions):  # missing values decide whether 2.0 is called 2
        if (missing := table.column(name).missing) is not None:
            kept[missing.argmax()] = True
        if _is_text(table.raw(name)):  # its spelling of numbers is checked
            codes, _ = distinct_values(table.raw(name))
            kept[first_rows(codes)[:_SHOWN]] = True
    return frame[kept]


def _codes(plan: Plan, rows: Rows) -> list[tuple[Array, int | None]]:
    """List the codings of the rows that a pilot must show, each with how many levels will do."""
    codings: list[tuple[Array, int | None]] = [(np.zeros(len(rows)), 1)]
    for expression in [*plan.formula.response, *plan.covariates]:
        value = rows.value(expression)
        is_numbers = isinstance(value, pd.Series) and value.dtype.kind in "fiubmM"
        if not (is_numbers or isinstance(value, pd.DataFrame)):
            codings.append((rows.labels(expression)[0], limits.DESIGN_COLUMNS + 2))
    for term in plan.formula.random:
        keys = [rows.labels(expression)[0] for expression in term.group]
        for expression in term.group:
            codes, labels = rows.labels(expression)
            is_doubtful = np.isin(codes, doubtful_labels(labels)[:_SHOWN])
            codings += [(codes, _GROUPS_SHOWN), (np.where(is_doubtful, codes, -1), None)]
        if term.time is not None:  # every time sets the clock, and some series must have two
            times = rows.labels(term.time)[0]
            series = pd.Series(times).groupby(keys)
            longest = series.ngroup() == series.nunique().to_numpy().argmax()
            codings += [(times, None), (np.where(longest, times, -1), _GROUPS_SHOWN)]
    return codings


def join(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Put partitions together, in the order of the user's table."""
    frame = pd.concat([frame for frame in frames if len(frame)] or frames[:1])
    return frame.iloc[np.argsort(frame[POSITION].to_numpy())]


def _products(plan: Plan, pilot: pd.DataFrame) -> dict[Role, tuple[Product, ...]]:
    """Fix the columns of each matrix, redundant ones included."""
    rows, _ = plan.rows(Table(pilot))
    return {
        role: tuple(part for terms in sums for part in learn_products(terms, rows, role))
        for role, sums in plan.matrices.items()
    }


def _moments(
    plan: Plan, products: dict[Role, tuple[Product, ...]], frame: pd.DataFrame
) -> dict[Role, Moments]:
    rows, _ = plan.rows(Table(frame))
    moments = {}
    for (kind, group), columns in products.items():
        values = write_columns(columns, rows)
        if kind == "variance":  # one row for each level
            term = plan.members[group][0]
            codes, _ = combine(*(rows.labels(e)[0] for e in (*term.group, term.time) if e))
            values = values[first_rows(codes)]
        moments[kind, group] = Moments.of(values)
    return moments


def _add(left: dict[Role, Moments], right: dict[Role, Moments]) -> dict[Role, Moments]:
    return {role: left[role] + right[role] for role in left}


def _coding(
    plan: Plan, stand_ins: dict[Role, Array], random_dist: Any, pilot: pd.DataFrame
) -> Coding:
    design, encoder = learn(plan, Table(pilot), stand_ins)
    # A column can be all ones in the pilot without being an intercept.
    groupings = tuple(
        replace(g, columns=replace(g.columns, values=stand_ins["effects", g.name]))
        for g in design.groupings
    )
    effects = column_effects(replace(design, groupings=groupings), random_dist)
    return Coding(encoder, _without_rows(design), effects)


def _without_rows(design: Design) -> Design:
    def empty(matrix: Matrix) -> Matrix:
        return replace(matrix, values=matrix.values[:0].copy())

    def typical(matrix: Matrix) -> Matrix:  # so that θ still gives some variance to look at
        return replace(matrix, values=matrix.values.mean(axis=0, keepdims=True))

    groupings = []
    for g in design.groupings:
        variance = g.dispersion and typical(g.dispersion)
        codes = np.zeros(0, np.intp)
        groupings.append(replace(g, codes=codes, columns=empty(g.columns), dispersion=variance))
    vectors = ("response", "offset", "var_weights", "freq_weights")
    emptied: Any = {name: np.zeros(0) for name in vectors if getattr(design, name) is not None}
    return replace(
        design,
        fixed=empty(design.fixed),
        groupings=tuple(groupings),
        predictors={name: typical(matrix) for name, matrix in design.predictors.items()},
        index=pd.RangeIndex(0),
        **emptied,
    )
