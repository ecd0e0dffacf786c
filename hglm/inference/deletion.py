"""Fit a model again without each level of a grouping."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.design import Grouping
from hglm.fitting import Estimate
from hglm.inference.simulate import refit_design, take_rows
from hglm.likelihood.problem import Problem


def deletion_refits(problem: Problem, estimate: Estimate, index: int, progress: bool) -> Array:
    """Give β̂ − β̂₍₋ₗ₎ in working values for each level; NaN where the rest gives no β̂."""
    grouping, p = problem.design.groupings[index], problem.parameters.n_coefficients
    changes, levels = np.zeros((len(grouping.levels), p)), np.unique(grouping.codes)
    with Progress("Refitting", enabled=progress, total=len(levels)) as bar:
        for level in levels:
            rest = _coefficients_from(problem, estimate, np.flatnonzero(grouping.codes != level))
            changes[level] = estimate.theta[:p] - rest
            bar.advance()
    return changes


def _coefficients_from(problem: Problem, estimate: Estimate, rows: Array) -> Array:
    columns = problem.extended.columns[rows]  # orthogonal, before the deletion
    p = columns.shape[1]
    if len(rows) <= p or np.linalg.eigvalsh(columns.T @ columns / len(rows))[0] < 1e-10:
        return np.full(p, np.nan)
    design = take_rows(problem.design, rows)
    design = replace(design, groupings=tuple(map(_without_empty_levels, design.groupings)))
    _, found = refit_design(problem, estimate, design)
    return found.theta[:p] if found.converged else np.full(p, np.nan)


def _without_empty_levels(grouping: Grouping) -> Grouping:
    if grouping.structure is not None:  # an empty level still links its neighbours
        return grouping
    kept, codes = np.unique(grouping.codes, return_inverse=True)
    model = grouping.dispersion
    return replace(
        grouping,
        codes=codes,
        levels=grouping.levels[kept],
        dispersion=model and replace(model, values=model.values[kept]),
    )
