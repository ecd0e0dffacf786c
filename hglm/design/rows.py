"""Designs on other rows, or with another response.

A row of frequency f stands for f independent observations, so a simulation gives it f responses.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support import limits
from hglm._support.typing import Array
from hglm.design.arrays import Design, Grouping, Matrix
from hglm.errors import LimitError, ModelError
from hglm.families.family import is_whole


def observation_rows(design: Design) -> Array:
    """Give the row of each observation: every row, as many times as its frequency."""
    rows, counts = np.arange(len(design.response)), design.freq_weights
    if counts is None:
        return rows
    if not is_whole(counts).all():
        raise ModelError(
            "Only whole freq_weights count observations that can be simulated, and "
            f"{counts[~is_whole(counts)][0]:g} is not whole. For precisions, use var_weights."
        )
    if counts.sum() > max(limits.DRAWS, len(rows)):
        raise LimitError(
            f"The freq_weights stand for {counts.sum():,.0f} observations, and at most "
            f"{limits.DRAWS:,} can be simulated. Sum them into counts with trials or exposure."
        )
    return np.repeat(rows, np.rint(counts).astype(np.intp))


def with_response(design: Design, y: Array, trials: Array | None = None) -> Design:
    """Put in a new response, with one value for each row or each observation, and its trials.

    A survival response has two columns: the stops and the events.
    """
    if len(y) == len(design.response):
        if design.follow_up is not None:
            follow_up = replace(design.follow_up, stop=y[:, 0])
            return replace(design, response=y[:, 1], follow_up=follow_up)
        weights = design.var_weights if trials is None else trials
        return replace(design, response=y, var_weights=weights)
    # Equal observations of one row become one row again.
    rows = observation_rows(design)
    keys = np.column_stack([rows, y] if trials is None else [rows, y, trials])
    _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    design = replace(take_rows(design, rows[first]), freq_weights=counts.astype(float))
    return with_response(design, y[first], None if trials is None else trials[first])


def source_rows(design: Design, renewed: Design) -> Array:
    """Give the row of `design` that each row came from, after `with_response`."""
    if len(renewed.response) == len(design.response) or renewed.freq_weights is None:
        return np.arange(len(design.response))
    return np.asarray(observation_rows(design)[np.cumsum(renewed.freq_weights).astype(np.intp) - 1])


def take_rows(design: Design, rows: Array) -> Design:
    """Select rows by position. The levels and the bases stay, so θ and z mean what they did."""

    def take(values: Array | None) -> Array | None:
        return None if values is None else values[rows]

    def of_matrix(matrix: Matrix) -> Matrix:
        return replace(matrix, values=matrix.values[rows])

    def of_grouping(g: Grouping) -> Grouping:
        members = g.memberships and (g.memberships[0][rows], g.memberships[1][rows])
        return replace(g, codes=g.codes[rows], columns=of_matrix(g.columns), memberships=members)

    return replace(
        design,
        response=design.response[rows],
        fixed=of_matrix(design.fixed),
        groupings=tuple(map(of_grouping, design.groupings)),
        offset=take(design.offset),
        var_weights=take(design.var_weights),
        freq_weights=take(design.freq_weights),
        predictors={name: of_matrix(matrix) for name, matrix in design.predictors.items()},
        index=design.index[rows],
        follow_up=design.follow_up and design.follow_up.take(rows),
        visits=design.visits and design.visits.take(rows),
    )
