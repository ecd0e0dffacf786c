"""From a Dask DataFrame to partitions that hold whole groups and share one coding."""

from __future__ import annotations

import math
import operator
import pickle
from dataclasses import dataclass, replace
from functools import partial, reduce
from types import ModuleType
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
import pandas as pd

from hglm.design import Design
from hglm.distributed.coding import Coding, Survey, learn_coding, survey
from hglm.distributed.layout import Layout
from hglm.distributed.nesting import Nesting, check_first_partition, check_splits, find_nesting
from hglm.distributed.origin import choose_sample, find_origin
from hglm.distributed.partition import Census, Partition, numbers_per_row
from hglm.distributed.parts import Held
from hglm.distributed.routing import Router
from hglm.distributed.shuffle import union
from hglm.distributed.source import Source, to_homes
from hglm.errors import DataError
from hglm.families import Response
from hglm.formula.plan import Plan
from hglm.formula.rows import variables
from hglm.formula.survival import typical_time
from hglm.formula.table import Table
from hglm.formula.totals import Amounts, check_totals, label_columns
from hglm.likelihood.local import Origin

_PARTITION_BYTES = 200e6  # during a fit; a task needs about half as much again while it runs
# Each partition costs a task in every pass, which is all that a linear model's pass costs. So a
# table's own number of partitions is kept only up to these.
_MOST_KEPT, _MOST_KEPT_IF_LINEAR = 16, 4


@dataclass(frozen=True)
class Split:
    """A table, ready to fit and to give results for."""

    source: Source
    nesting: Nesting
    router: Router
    coding: Coding
    homes: list[int]  # of the partitions; the others have no row to fit
    layout: Layout

    @property
    def hosts(self) -> list[int]:
        """For each home, the partition that predicts for its rows."""
        numbers = {home: number for number, home in enumerate(self.homes)}
        return [numbers.get(home, 0) for home in range(self.router.n_homes)]


def split(data: Any, plan: Plan, family: Response, random_dist: Any) -> Split:
    """Read and shuffle the rows once, learn their coding, and leave partitions on the workers."""
    # 1. Refuse what cannot be split.
    check_splits(plan, family)
    plan.scope.context = {name: _portable(value) for name, value in plan.scope.context.items()}
    plan.rows(Table(data._meta))  # checks the header, of which only some columns travel
    source = Source(data, variables(plan.expressions))
    check_first_partition(plan, source.parts)

    # 2. Send each row home. Each stage's frames are freed as the next uses them.
    frames = source.read()
    nesting = find_nesting(plan, source.parts, frames)
    router = Router(nesting.key, plan.scope, _count_homes(plan, family, source.lengths))
    frames = to_homes(frames, router).persist()

    # 3. Learn the coding, and start from a sample of the groups.
    surveys = survey(plan, frames)
    coding, pilot = learn_coding(plan, frames, surveys, family, random_dist)
    homes = [home for home, each in enumerate(surveys) if each.n_rows]
    frames, sizes = frames.select(homes), np.array([surveys[home].n_rows for home in homes])
    sample = choose_sample(sizes)
    origin, outline = frames.joined(partial(_start, coding, pilot), [sample]).gather()[0]
    coding = replace(coding, outline=outline)

    # 4. Code the rows.
    code = partial(Partition.for_fitting, coding)
    frames = frames.map(code).persist()
    censuses = frames.map(Partition.census).gather()
    _check_totals(data, reduce(operator.add, (census.amounts for census in censuses)))
    _check_rates(coding, censuses)
    layout = Layout(
        Held(lambda: to_homes(source.parts, router).select(homes).map(code), frames),
        _with_notes(coding, surveys),
        origin,
        Partition(coding, pilot),
        reduce(operator.add, (census.counts for census in censuses)),
        sample,
        sizes[sample].sum() / sizes.sum(),
    )
    return Split(source, nesting, router, coding, homes, layout)


def _count_homes(plan: Plan, family: Response, lengths: list[int]) -> int:
    """The number depends on the table alone, so the cluster's size changes no result."""
    row_bytes = 8 * numbers_per_row(len(plan.covariates) + 1, len(plan.members))
    by_size = math.ceil(sum(lengths) * row_bytes / _PARTITION_BYTES)
    is_linear = family.is_linear and not plan.predictors
    kept = min(len(lengths), _MOST_KEPT_IF_LINEAR if is_linear else _MOST_KEPT)
    return max(by_size + by_size % 2 * (by_size > 1), kept)  # an even number shares out better


class _Portable:
    """A caller's function that pickle cannot name, such as a lambda."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled, self._function = pickled, pickle.loads(pickled)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._function(*args, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Portable, (self._pickled,)


def _portable(value: Any) -> Any:
    is_function = callable(value) and not isinstance(value, ModuleType | type | np.ufunc)
    return _Portable(cloudpickle.dumps(value)) if is_function else value


def _check_totals(data: Any, amounts: Amounts) -> None:
    """The labels may be in columns that the model does not use, so read them from the source."""
    header, last = Table(data._meta), {}
    if names := label_columns(header):
        row = Table(Source(data, names).row(amounts.last_position))
        last = {name: row.raw(name).iloc[0] for name in names}
    check_totals(
        amounts, last, lambda name, cell: (data[header.label(name)] == cell).sum().compute()
    )


def _check_rates(coding: Coding, censuses: list[Census]) -> None:
    """A count family tells counts from rates by looking at its rows, and all must agree."""
    family = coding.family
    is_weighted_count = coding.outline.var_weights is not None and not family.has_trials
    if family.discrete and is_weighted_count and len({c.is_whole for c in censuses}) > 1:
        raise DataError(
            f"{coding.outline.response_name!r} holds rates, but in some partitions they are all "
            "whole and would pass for counts. Give the counts as the response, and what they were "
            "divided by as exposure."
        )


def _start(
    coding: Coding, pilot: pd.DataFrame, frames: list[pd.DataFrame]
) -> tuple[Origin, Design]:
    """Give the origin and the outline. With the pilot, a sample fails only the table's checks."""
    design = Partition(coding, union([*frames, pilot])).design
    if not (design.follow_up and coding.outline.follow_up):
        return find_origin(coding, design)[0], coding.outline
    unit = typical_time(design.follow_up.stop, design.response)
    design = replace(design, follow_up=replace(design.follow_up, unit=unit))
    origin, shifts = find_origin(coding, design)
    follow_up = replace(coding.outline.follow_up, unit=unit, shifts=shifts)
    return origin, replace(coding.outline, follow_up=follow_up)


def _with_notes(coding: Coding, surveys: list[Survey]) -> Design:
    notes = coding.outline.notes
    if count := sum(each.n_left_out for each in surveys):
        rows = f"{count:,} row{'s' * (count > 1)}"
        notes = (*notes, f"Left out for having a weight of zero or no trials: {rows}.")
    return replace(coding.outline, n_dropped=sum(each.n_dropped for each in surveys), notes=notes)
