"""Learn one encoder for a table in parts: the same levels, transforms and bases as in memory.

The levels come from the pilot. The bases and the redundant columns come from the moments of each
matrix over all the rows.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm.design import Design, Matrix
from hglm.design.rows import take_rows
from hglm.distributed.parts import FAN, Parts, catch_warnings
from hglm.distributed.pilot import choose_pilot, is_text
from hglm.distributed.shuffle import join
from hglm.distributed.transforms import learn_transforms
from hglm.errors import DataError
from hglm.families import Effect, Response
from hglm.fitting.specification import column_effects, with_levels
from hglm.formula import Encoder, text
from hglm.formula.basis import Moments
from hglm.formula.build import learn
from hglm.formula.columns import count_labels
from hglm.formula.labels import distinct_values, first_rows
from hglm.formula.matrix import Product, learn_products, write_columns
from hglm.formula.plan import Plan
from hglm.formula.rows import Role, variables
from hglm.formula.table import Table


@dataclass(frozen=True)
class Coding:
    """What every partition shares."""

    plan: Plan
    encoder: Encoder  # its groups hold only the pilot's levels
    outline: Design  # with no rows
    family: Response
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
        if is_text(table.raw(name)):
            if column.note and "missing" in column.note:
                markers.add(name)
            elif any(map(_is_word, distinct_values(table.raw(name))[1])):
                words.add(name)
            if name in plain:
                labels = count_labels(column.take(rows.positions), name)
                counts[name] = Counter(dict(labels.most_common(text.SHORT_LIST + 1)))
    left_out = len(table) - dropped - len(rows)
    return Survey(len(rows), dropped, left_out, frozenset(markers), frozenset(words), counts)


def _is_word(label: Any) -> bool:
    return isinstance(label, str) and bool(label.strip()) and not text.is_number(label)


def learn_coding(
    plan: Plan,
    frames: Parts[pd.DataFrame],
    surveys: list[Survey],
    family: Response,
    random_dist: Any,
) -> tuple[Coding, pd.DataFrame]:
    """Learn from partitions that hold whole groups. Give the pilot too."""
    learn_transforms(plan, frames, int(np.argmax([each.n_rows for each in surveys])))
    # 1. The pilot fixes the columns.
    pilots = frames.map(partial(_pilots, plan)).reduce(partial(_join_pilots, plan))
    pilot = choose_pilot(plan, join(pilots))
    products = catch_warnings(_products, plan, pilot)[0]
    # 2. All the rows fix their bases, and which are redundant.
    moments = frames.map(partial(_moments, plan, products)).reduce(_add)
    stand_ins = {role: each.stand_in() for role, each in moments.items()}
    design, encoder = learn(plan, Table(pilot), stand_ins)
    effects, outline = column_effects(design, random_dist), _without_rows(design)
    return Coding(plan, encoder, outline, with_levels(family, encoder), effects), pilot


def _pilots(plan: Plan, frame: pd.DataFrame) -> list[pd.DataFrame]:
    return [choose_pilot(plan, frame)]


def _join_pilots(
    plan: Plan, left: list[pd.DataFrame], right: list[pd.DataFrame]
) -> list[pd.DataFrame]:
    both = left + right
    return both if len(both) < FAN else _pilots(plan, join(both))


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
            values = values[first_rows(rows.cells(plan.members[group][0].keys))]
        moments[kind, group] = Moments.of(values)
    return moments


def _add(left: dict[Role, Moments], right: dict[Role, Moments]) -> dict[Role, Moments]:
    return {role: left[role] + right[role] for role in left}


def _without_rows(design: Design) -> Design:
    def typical(matrix: Matrix) -> Matrix:  # so that θ still gives some variance to look at
        return replace(matrix, values=matrix.values.mean(axis=0, keepdims=True))

    empty = take_rows(design, np.zeros(0, np.intp))
    groupings = (
        replace(g, dispersion=g.dispersion and typical(g.dispersion)) for g in empty.groupings
    )
    predictors = {name: typical(matrix) for name, matrix in design.predictors.items()}
    return replace(empty, groupings=tuple(groupings), predictors=predictors)
