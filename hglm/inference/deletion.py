"""Fit a model again without each level of a grouping."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.design import Design, Grouping
from hglm.design.rows import take_rows
from hglm.fitting import Estimate, refit
from hglm.likelihood.problem import Problem

_LOST_COLUMN = 1e-10  # the mean square that is left of a column, which was one


def deletion_refits(problem: Problem, estimate: Estimate, index: int, progress: bool) -> Array:
    """Give β̂ − β̂₍₋ₗ₎ in working values for each level; NaN where the rest gives no β̂."""
    design, p = problem.whole('influence(method="refit")'), problem.parameters.n_coefficients
    grouping = design.groupings[index]
    changes, levels = np.zeros((len(grouping.levels), p)), np.unique(grouping.codes)
    with Progress("Refitting", enabled=progress, total=len(levels)) as bar:
        for level in levels:
            rest = take_rows(design, np.flatnonzero(grouping.codes != level))
            changes[level] = estimate.theta[:p] - _coefficients_from(problem, estimate, rest)
            bar.advance()
    return changes


def _coefficients_from(problem: Problem, estimate: Estimate, design: Design) -> Array:
    columns = design.fixed.orthogonal()  # as they were before the deletion
    if design.fixed.means is not None:
        columns -= columns.mean(axis=0)
    n_rows, p = columns.shape
    if n_rows <= p or np.linalg.eigvalsh(columns.T @ columns / n_rows)[0] < _LOST_COLUMN:
        return np.full(p, np.nan)
    design = replace(design, groupings=tuple(map(_without_empty_levels, design.groupings)))
    found = refit(problem.on(design), estimate)
    return found.theta[:p] if found.converged else np.full(p, np.nan)


def _without_empty_levels(grouping: Grouping) -> Grouping:
    if grouping.structure or grouping.is_smooth:  # an empty level still links its neighbours
        return grouping
    kept, codes = np.unique(grouping.codes, return_inverse=True)
    model = grouping.dispersion
    return replace(
        grouping,
        codes=codes,
        levels=grouping.levels[kept],
        dispersion=model and replace(model, values=model.values[kept]),
    )
