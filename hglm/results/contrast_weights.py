"""The weights of contrasts among the rows of a table.

`members` lists the sets of rows that are compared among themselves. Each function gives the names
of the contrasts, the set that each is within, and their matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._support.typing import Array
from hglm.errors import LimitError, ModelError
from hglm.formula.labels import show

KINDS: dict[str, Callable[[Array], Iterable[tuple[int, ...]]]] = {
    "pairwise": lambda places: combinations(places, 2),
    "reference": lambda places: ((place, places[0]) for place in places[1:]),
    "consecutive": lambda places: (pair[::-1] for pair in pairwise(places)),
}
_MOST_PAIRS = 20_000  # those of 200 means

Contrasts = tuple[list[str], Array, sparse.csr_array]


def of_pairs(kind: str, levels: list[str], members: list[Array]) -> Contrasts:
    """Take differences of one of the `KINDS`."""
    count = sum(len(places) * (len(places) - 1) // 2 for places in members)
    if not count:
        raise ModelError(
            "There is nothing to compare. Ask for the means of a factor with two levels or more, "
            "or for effects by one."
        )
    if kind == "pairwise" and count > _MOST_PAIRS:
        raise LimitError(
            f'{count:,} pairs are past the limit of {_MOST_PAIRS:,}. Use "reference", or choose '
            "some levels with at=."
        )
    pairs = [(owner, *pair) for owner, places in enumerate(members) for pair in KINDS[kind](places)]
    levels = [f"({level})" if " - " in level else level for level in levels]
    owners, first, second = np.array(pairs).T
    identity = sparse.eye_array(len(levels), format="csr")
    names = [f"{levels[a]} - {levels[b]}" for _, a, b in pairs]
    return names, owners, identity[first] - identity[second]


def of_weights(given: Any, levels: list[str], members: list[Array]) -> Contrasts:
    """Read a user's weights, for the levels of each set or for all the rows as one set."""
    names = None
    if isinstance(given, pd.Series):
        given = given.to_frame().T
    if isinstance(given, pd.DataFrame):
        names, given = list(given.index), _in_order(given, [levels[place] for place in members[0]])
    elif isinstance(given, Mapping):
        names, given = list(given), list(given.values())
    try:
        weights = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        weights = np.full((1, 1), np.nan)
    are_alike = len({tuple(levels[place] for place in places) for places in members}) == 1
    allowed = sorted({len(levels), len(members[0]) if are_alike else len(levels)})
    is_valid = weights.ndim == 2 and weights.shape[1] in allowed and np.isfinite(weights).all()
    if not (is_valid and len(weights) and weights.any(axis=1).all()):
        raise ModelError(
            f"A contrast is one of {show(KINDS)}, or rows of {' or '.join(map(str, allowed))} "
            "finite weights that are not all zero."
        )
    if weights.shape[1] == len(levels):
        members = [np.arange(len(levels))]
    identity = sparse.eye_array(len(levels), format="csr")
    blocks = [sparse.csr_array(weights) @ identity[places] for places in members]
    texts = [f"c{j}" for j in range(len(weights))] if names is None else list(map(str, names))
    owners = np.arange(len(members)).repeat(len(weights))
    return texts * len(members), owners, sparse.vstack(blocks, format="csr")


def _in_order(table: pd.DataFrame, levels: list[str]) -> pd.DataFrame:
    """Match labelled columns to the levels. A level that has none gets the weight zero."""
    if isinstance(table.columns, pd.RangeIndex):
        return table
    columns = [str(column) for column in table.columns]
    if not set(columns) <= set(levels):  # a number may come without its variable's name
        levels = [level.rpartition("=")[2] for level in levels]
    if unknown := [column for column in columns if column not in levels]:
        raise ModelError(f"There is no level {show(unknown)}. The levels are {show(levels, 20)}.")
    return table.set_axis(columns, axis=1).reindex(columns=levels, fill_value=0)
