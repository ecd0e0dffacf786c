"""When a confidence distribution does not exist, and why.

As one effect's σ grows, each level that pins its effect down costs the likelihood a factor 1/σ, and
each coefficient that the effects could stand in for gives one back when it is integrated out. So
the tail is σ^−(levels − coefficients). Against dσ/σ (C1) that needs one level to spare, or k for k
correlated effects, as in an inverse Wishart. Against dσ (C2) it needs two. The v of a gamma or beta
effect has scale σ², so one is enough for it, and an inverse-gamma effect's scale is bounded.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.sketch import predictor_columns
from hglm.errors import ImproperError
from hglm.families.response import or_one
from hglm.fitting import Estimate
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Posterior
from hglm.likelihood.problem import Problem
from hglm.numerics.linalg.indexing import incidence
from hglm.numerics.stacks import Groups

_ROUNDING = 1e-9  # of the share of a coefficient that an effect reproduces


@dataclass(frozen=True)
class Bounds:
    """What the data say of one random column. It adds over tables that share no level."""

    n_levels: int  # that have this effect in their rows
    n_pinned: int  # that bound it both ways
    reproduced: Array  # the part of X′X that the effect can stand in for, in X's orthogonal columns

    def __add__(self, other: Bounds) -> Bounds:
        return Bounds(
            self.n_levels + other.n_levels,
            self.n_pinned + other.n_pinned,
            self.reproduced + other.reproduced,
        )


def check_estimate(estimate: Estimate, method: str) -> None:
    """Refuse a fit whose parameters the data do not bound."""
    is_normalised = method in ("c1", "c2")
    for finding in estimate.findings:
        if finding.kind == "separation" or (finding.kind == "unidentified" and is_normalised):
            raise ImproperError(
                f"There is no proper confidence distribution for this fit, because the likelihood "
                f"is flat in some direction ({finding.kind}). {finding.text} Change the model, or "
                'use method="wald" for the parameters that the data do determine.'
            )
    if method != "bootstrap" and not np.isfinite(estimate.information).all():
        raise ImproperError(
            "The fit did not reach a point with a finite information, so there is no confidence "
            "distribution around it. See the notes of its summary."
        )


def check_predictors(problem: Problem, estimate: Estimate) -> None:
    """Refuse random effects in a predictor that has run to an end of its range in every row."""
    parameters = problem.parameters
    lost = {place for finding in estimate.findings for place in finding.parameters}
    for parameter, block in zip(problem.family.parameters, parameters.response, strict=True):
        groups = [g.name for g in problem.outline.groupings if g.predictor == parameter.name]
        if groups and lost.issuperset(range(parameters.size)[parameters.spans[block]]):
            raise ImproperError(
                f"The {parameter.name} model is at the edge of its range, where nothing bounds the "
                f"variance of {groups[0]!r}, so there is no proper confidence distribution. Drop "
                'that random term, or use method="wald".'
            )


def check_tails(problem: Problem, posterior: Posterior[DesignPosterior], method: str) -> None:
    """Refuse a model whose C1 or C2 density has infinite mass at large variances."""
    for index, grouping in enumerate(problem.outline.groupings):
        sizes = np.repeat(grouping.blocks, grouping.blocks)
        for a, effect in enumerate(problem.effects[index]):
            if effect.is_bounded:
                continue
            bounds = posterior.total(partial(_effect_bounds, index, a))
            n_levels, pinned = bounds.n_levels, bounds.n_pinned
            explained = np.linalg.eigvalsh(bounds.reproduced / problem.counts.n_rows)
            absorbed = int((explained > 1 - _ROUNDING).sum())
            needs = {"c1": int(sizes[a]), "c2": 1 + effect.is_normal}
            if pinned - absorbed >= needs[method]:
                continue
            counted = f"{n_levels} level{'s' * (n_levels != 1)}"
            if pinned < n_levels:
                counted += f", of which {n_levels - pinned} do not bound their effect because "
                counted += (
                    "they have no events, or none among those of other levels"
                    if problem.family.is_survival
                    else "all their responses are at an end of the range"
                )
            other = 'method="h", ' * (pinned - absorbed >= needs["c1"])
            raise ImproperError(
                f"The {method.upper()} confidence distribution is improper: there are too few "
                f"groups to bound the variance of {grouping.columns.names[a]!r} in "
                f"{grouping.name!r}. It has {counted}; the coefficients of group-level covariates "
                f"take up {absorbed}, and {needs[method]} more must be left. Drop a group-level "
                f'covariate, make the term a fixed effect, or use {other}method="c3" or '
                'method="wald", which will be too narrow with so few groups.'
            )


def _effect_bounds(index: int, column: int, posterior: DesignPosterior) -> Bounds:
    """Measure how one column of one grouping is bounded by the rows."""
    design, grouping = posterior.design, posterior.design.groupings[index]
    levels = Groups(grouping.codes, len(grouping.levels))
    if grouping.is_smooth:  # every row bounds every level
        return Bounds(levels.count, levels.count, np.zeros((1, 1)))
    values, columns = grouping.columns.values[:, column], posterior.rows().columns
    if grouping.predictor:
        columns = predictor_columns(design, grouping.predictor)
    elif design.fixed.means is not None:  # the thresholds have an intercept among them
        columns = np.column_stack([np.ones(len(values)), columns])
    given = design.response, or_one(design.var_weights), grouping.predictor
    down, up = posterior.family.free_sides(*given)
    # A level bounds its effect if some row resists a rise in it, and some row a fall.
    resists = [(values > 0) & ~a | (values < 0) & ~b for a, b in ((up, down), (down, up))]
    is_pinned = np.all([levels.sum(1.0 * rows) > 0 for rows in resists], axis=0)
    n_pinned = int(is_pinned.sum())
    if posterior.family.is_semiparametric and np.ptp(values) == 0:
        n_pinned = min(n_pinned, 1 + _count_interleaved(design, grouping.codes))
    norms = np.sqrt(levels.sum(values**2))
    projected = levels.sum(values[:, None] * columns)[norms > 0] / norms[norms > 0, None]
    return Bounds(int((norms > 0).sum()), n_pinned, projected.T @ projected)


def _count_interleaved(design: Design, codes: Array) -> int:
    """Count the differences between levels that the order of a Cox model's events bounds both ways.

    Two levels of a stratum are tied together if each has an event before the other's last stop.
    """
    follow_up = design.follow_up
    assert follow_up is not None
    size, is_event = codes.max() + 1, design.response > 0
    keys, cells = np.unique(follow_up.strata * size + codes, return_inverse=True)
    ranks = np.unique(follow_up.stop, return_inverse=True)[1] + follow_up.strata * len(codes)
    first, last = np.full(len(keys), ranks.max() + 1), np.zeros(len(keys), int)
    np.minimum.at(first, cells[is_event], ranks[is_event])
    np.maximum.at(last, cells, ranks)
    order = np.argsort(first)[: np.count_nonzero(first <= last)]
    overlaps = first[order[1:]] <= np.maximum.accumulate(last[order])[:-1]
    levels = keys[order] % size
    links = incidence(levels[:-1][overlaps], levels[1:][overlaps], (size, size))
    return int(size - connected_components(links, directed=False)[0])
