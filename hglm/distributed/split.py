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
from hglm.distributed.coding import Coding, Survey, join, learn_coding, survey
from hglm.distributed.nesting import Nesting, find_nesting
from hglm.distributed.partition import Census, Layout, Partition, numbers_per_row
from hglm.distributed.problem import PartitionedProblem
from hglm.distributed.routing import Router, Source
from hglm.errors import DataError
from hglm.families import Response
from hglm.fitting.specification import check_design
from hglm.formula.basis import find_span
from hglm.formula.plan import Plan
from hglm.formula.rows import variables
from hglm.formula.table import Table
from hglm.formula.totals import Amounts, check_totals, label_columns
from hglm.likelihood.local import LocalProblem, Origin

_PARTITION_BYTES = 80e6  # during a fit; a task needs about as much again while it runs
_SAMPLE_ROWS = 200_000  # for the starting values


@dataclass(frozen=True)
class Split:
    """A table, ready to fit and to give results for."""

    source: Source
    nesting: Nesting
    router: Router
    hosts: list[int]  # for each home, the partition that predicts for its rows
    problem: PartitionedProblem


def split(data: Any, plan: Plan, family: Response, random_dist: Any) -> Split:
    """Shuffle the rows once, learn their coding, and leave the partitions on the workers."""
    plan.scope.context = {name: _portable(value) for name, value in plan.scope.context.items()}
    plan.rows(Table(data._meta))  # checks the header, of which only some columns travel
    source = Source(data, variables(plan.expressions))
    nesting = find_nesting(plan, source.parts)
    n_rows = source.inspect()
    row_bytes = 8 * numbers_per_row(len(plan.covariates) + 1, len(plan.members))
    n_homes = max(len(source.parts), math.ceil(n_rows * row_bytes / _PARTITION_BYTES))
    router = Router(nesting.key, plan.scope, n_homes)

    frames = source.to_homes(router).persist()
    surveys = survey(plan, frames)
    coding = learn_coding(plan, frames, surveys, random_dist)
    live = [home for home, each in enumerate(surveys) if each.n_rows]
    frames = frames.select(live)
    partitions = frames.map(partial(Partition, plan, coding, family)).persist()
    censuses = partitions.map(Partition.census).gather()
    _check_totals(data, reduce(operator.add, (census.amounts for census in censuses)))
    _check_rates(coding, family, censuses)

    sample = _choose_sample(censuses)
    origin = frames.select(sample).joined(partial(_find_origin, coding, family)).gather()[0]
    counts = reduce(operator.add, (census.counts for census in censuses))
    share = sum(censuses[number].counts.n_rows for number in sample) / counts.n_rows
    layout = Layout(partitions, coding.encoder, counts, sample, share)
    problem = PartitionedProblem(
        _with_notes(coding, surveys), family, coding.effects, origin, layout
    )
    numbers = {home: number for number, home in enumerate(live)}
    hosts = [numbers.get(home, 0) for home in range(n_homes)]
    return Split(source, nesting, router, hosts, problem)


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


def _check_rates(coding: Coding, family: Response, censuses: list[Census]) -> None:
    """A count family tells counts from rates by looking at its rows, and all must agree."""
    is_weighted_count = coding.outline.var_weights is not None and not family.has_trials
    if family.discrete and is_weighted_count and len({c.is_whole for c in censuses}) > 1:
        raise DataError(
            f"{coding.outline.response_name!r} holds rates, but in some partitions they are all "
            "whole and would pass for counts. Give the counts as the response, and what they were "
            "divided by as exposure."
        )


def _choose_sample(censuses: list[Census]) -> list[int]:
    """Take partitions until they hold enough rows; all of them, if the table is small.

    Those that pass the checks of a whole table come first, so that the sample fails them only if
    the table does.
    """
    order = sorted(range(len(censuses)), key=lambda number: not censuses[number].stands_alone)
    sizes = np.cumsum([censuses[number].counts.n_rows for number in order])
    return order[: np.searchsorted(sizes, _SAMPLE_ROWS) + 1]


def _find_origin(coding: Coding, family: Response, frames: list[pd.DataFrame]) -> Origin:
    """Start where a fit of these groups alone would, in the coordinates of the whole table."""
    design = coding.encoder.design(join(frames))
    check_design(design, family)
    fixed = design.fixed
    kept, basis, _ = find_span(fixed.values)  # a rare level may be absent here
    names = tuple(fixed.names[column] for column in kept)
    present = replace(fixed, values=fixed.values[:, kept], names=names, basis=basis)
    problem = LocalProblem(replace(design, fixed=present), family, coding.effects)

    to_whole = np.linalg.solve(fixed.basis, np.eye(len(fixed.names))[:, kept] @ basis)
    coefficients, dispersions = np.split(problem.start, [len(kept)])
    start = np.concatenate([to_whole @ coefficients, dispersions])
    return replace(problem.origin, centre=to_whole @ problem.origin.centre, start=start)


def _with_notes(coding: Coding, surveys: list[Survey]) -> Design:
    notes = coding.outline.notes
    if count := sum(each.n_left_out for each in surveys):
        rows = f"{count:,} row{'s' * (count > 1)}"
        notes = (*notes, f"Left out for having a weight of zero or no trials: {rows}.")
    return replace(coding.outline, n_dropped=sum(each.n_dropped for each in surveys), notes=notes)
