"""Rows on which one model is nested in another only if it is so on the whole table.

They are a sample of the larger model's groups, rows that span all the columns of both models, and
for any two groupings, rows that show one to cut across the other.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
from pandas.util import hash_array
from scipy import linalg

from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import Design
from hglm.distributed.coding import Coding
from hglm.distributed.partition import Partition
from hglm.distributed.shuffle import POSITION, union
from hglm.distributed.source import to_homes
from hglm.distributed.split import Split
from hglm.formula.labels import first_rows
from hglm.inference.nesting import NotNestedError
from hglm.likelihood.posterior import Answer

_SMALL = "`small`"  # goes before the names of the smaller model's columns
_Codings = tuple[Coding, Coding]


def have_same_rows(left: Split, right: Split) -> bool:
    """Say whether two fits have the same responses and weights in the same places of a table."""
    if left.source.lengths != right.source.lengths:
        return False
    sums = (sum(x.layout.partitions.map(_checksum).gather()) % 2**64 for x in (left, right))
    return bool(operator.eq(*sums))


def compare(small: Split, large: Split, question: Callable[[Design, Design], Answer]) -> Answer:
    """Ask about the two designs on such rows, on a worker."""
    both = large.source.parts.map(_side_by_side, small.source.parts)
    frames, codings = to_homes(both, large.router).select(large.homes), (small.coding, large.coding)
    is_sampled = np.isin(range(len(frames)), large.layout.sample)
    chosen = frames.map(partial(_choose, codings), is_sampled)
    ask = partial(_ask, codings, question, small.layout.counts.n_levels)
    answer: Answer = chosen.joined(ask, [range(len(chosen))]).gather()[0]
    return answer


def _checksum(partition: Partition) -> int:
    design, hashes = partition.design, hash_array(partition.positions)
    times = (design.follow_up.start, design.follow_up.stop) if design.follow_up else ()
    for values in (design.response, design.var_weights, design.freq_weights, *times):
        own = np.ones(len(hashes)) if values is None else values + 0.0
        hashes = hash_array(hashes ^ hash_array(own))
    return int(hashes.sum())


def _side_by_side(large: pd.DataFrame, small: pd.DataFrame) -> pd.DataFrame:
    return large.assign(**{f"{_SMALL}{name}": column.array for name, column in small.items()})


def _code(codings: _Codings, frame: pd.DataFrame) -> tuple[Partition, Partition]:
    names = {name: name.removeprefix(_SMALL) for name in map(str, frame) if name.startswith(_SMALL)}
    small = frame[[*names, POSITION]].rename(columns=names)
    return Partition(codings[0], small), Partition(codings[1], frame.drop(columns=list(names)))


def _choose(codings: _Codings, frame: pd.DataFrame, is_sampled: bool) -> tuple[pd.DataFrame, Array]:
    """Give the rows to keep, and the smaller model's numbers of levels here."""
    small, large = _code(codings, frame)
    n_levels = np.array([len(grouping.levels) for grouping in small.design.groupings], int)
    if is_sampled:
        return frame, n_levels
    designs = small.design, large.design
    columns = np.column_stack([column for design in designs for column in _columns(design)])
    rows = [linalg.qr(columns.T, mode="r", pivoting=True)[1][: columns.shape[1]]]
    for left, right in permutations([codes for d in designs for codes in _codes(d)], 2):
        firsts = first_rows(left)[np.unique(left, return_inverse=True)[1]]
        row = (right != right[firsts]).argmax()
        rows.append([row, firsts[row]])
    return frame[frame[POSITION].isin(large.positions[np.concatenate(rows)])], n_levels


def _columns(design: Design) -> Iterator[Array]:
    yield np.ones(len(design.response))
    yield from (matrix.orthogonal() for matrix in (design.fixed, *design.predictors.values()))
    yield from [] if design.offset is None else [design.offset]
    for grouping in design.groupings:
        yield grouping.columns.orthogonal()
        yield from [grouping.dispersion.orthogonal()[grouping.codes]] if grouping.dispersion else []


def _codes(design: Design) -> Iterator[Array]:
    for grouping in design.groupings:
        yield grouping.codes
        if isinstance(grouping.structure, AR1):
            yield grouping.structure.series[grouping.codes]
    yield from (design.visits.subjects, design.visits.codes) if design.visits else ()
    yield from [design.follow_up.strata] if design.follow_up else []


def _ask(
    codings: _Codings,
    question: Callable[[Design, Design], Answer],
    n_levels: Array,
    chosen: list[tuple[pd.DataFrame, Array]],
) -> Answer:
    frames, counts = zip(*chosen, strict=True)
    small, large = _code(codings, union(list(frames)))
    for grouping, is_cut in zip(
        small.design.groupings, np.sum(counts, axis=0) != n_levels, strict=True
    ):
        if is_cut:  # some level has rows in two partitions, which the larger model holds apart
            raise NotNestedError(f"its random effects of {grouping.name!r}")
    return question(small.design, large.design)
