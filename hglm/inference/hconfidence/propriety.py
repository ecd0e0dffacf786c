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

from hglm._support.typing import Array
from hglm.errors import ImproperError
from hglm.families import Response
from hglm.fitting import Estimate
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Posterior
from hglm.likelihood.problem import Problem
from hglm.numerics.stacks import Groups

_ROUNDING = 1e-9  # of the share of a coefficient that an effect reproduces
_MEANS = np.array([0.4, 0.6])  # valid under every link, so they show whether it rises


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
    for finding in estimate.findings:
        if finding.kind == "separation" or (
            finding.kind == "unidentified" and method in ("c1", "c2")
        ):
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
                counted += "all their responses are at an end of the range"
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
    grouping, columns = posterior.design.groupings[index], posterior.rows().columns
    levels = Groups(grouping.codes, len(grouping.levels))
    values = grouping.columns.values[:, column]
    if grouping.predictor:  # which stands in for no coefficient of the mean
        columns = 0 * columns
    sides = _sides(posterior.family, posterior.design.response) * (not grouping.predictor)
    rows, one_sided = levels.sum(1.0 * (values != 0)), np.abs(levels.sum(sides * np.sign(values)))
    norms = np.sqrt(levels.sum(values**2))
    projected = levels.sum(values[:, None] * columns)[norms > 0] / norms[norms > 0, None]
    return Bounds(int((rows > 0).sum()), int((one_sided < rows).sum()), projected.T @ projected)


def _sides(family: Response, y: Array) -> Array:
    """Give the direction in which each row's mean may run off at no cost, or 0."""
    if not family.discrete:
        return np.zeros(len(y))
    low, high = family.mean_range
    # A link that reaches an end of the range at a finite η stops the effect there.
    ends = np.isinf(family.link.domain(low, high))
    with np.errstate(all="ignore"):
        rises = family.link.link(_MEANS[1:]) > family.link.link(_MEANS[:1])
    is_open = ends if rises[0] else ends[::-1]
    return np.asarray(1.0 * ((y >= high) & is_open[1]) - ((y <= low) & is_open[0]))
