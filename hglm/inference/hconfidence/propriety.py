"""When a confidence distribution does not exist, and why.

As one effect's σ grows, each level that pins its effect down costs the likelihood a factor 1/σ, and
each coefficient that the effects could stand in for gives one back when it is integrated out. So
the tail is σ^−(levels − coefficients). Against dσ/σ (C1) that needs one level to spare, or k for k
correlated effects, as in an inverse Wishart. Against dσ (C2) it needs two. The v of a gamma or beta
effect spreads as σ², so one is enough for it, and an inverse-gamma effect's does not spread at all.
"""

from __future__ import annotations

import numpy as np

from hglm._typing import Array
from hglm.errors import ModelError
from hglm.fitting import Estimate
from hglm.likelihood.problem import Problem
from hglm.likelihood.random_part import Factor


def check_estimate(estimate: Estimate, method: str) -> None:
    """Refuse a fit whose parameters the data do not bound."""
    for finding in estimate.findings:
        if finding.kind == "separation" or (
            finding.kind == "unidentified" and method in ("c1", "c2")
        ):
            raise ModelError(
                f"There is no proper confidence distribution for this fit, because the likelihood "
                f"is flat in some direction ({finding.kind}). {finding.text} Change the model, or "
                'use method="wald" for the parameters that the data do determine.'
            )
    if method != "bootstrap" and not np.isfinite(estimate.information).all():
        raise ModelError(
            "The fit did not reach a point with a finite information, so there is no confidence "
            "distribution around it. See the notes of its summary."
        )


def check_tails(problem: Problem, method: str) -> None:
    """Refuse a model whose C1 or C2 density has infinite mass at large variances."""
    sides = _sides(problem)
    for grouping, factor in zip(
        problem.design.groupings, problem.extended.random.factors, strict=True
    ):
        sizes = np.repeat(grouping.blocks, grouping.blocks)
        for a, effect in enumerate(factor.effects):
            if effect.name == "inverse_gamma":
                continue
            column = grouping.columns.values[:, a]
            n_levels, pinned = _pinned_levels(factor, column, sides)
            absorbed = _absorbed_coefficients(factor, column, problem.extended.columns)
            needs = {"c1": int(sizes[a]), "c2": 1 + effect.is_normal}
            if pinned - absorbed >= needs[method]:
                continue
            counted = f"{n_levels} level{'s' * (n_levels != 1)}"
            if pinned < n_levels:
                counted += f", of which {n_levels - pinned} do not bound their effect because "
                counted += "all their responses are at an end of the range"
            other = 'method="h", ' * (pinned - absorbed >= needs["c1"])
            raise ModelError(
                f"The {method.upper()} confidence distribution is improper: there are too few "
                f"groups to bound the variance of {grouping.columns.names[a]!r} in "
                f"{grouping.name!r}. It has {counted}; the coefficients of group-level covariates "
                f"take up {absorbed}, and {needs[method]} more must be left. Drop a group-level "
                f'covariate, make the term a fixed effect, or use {other}method="c3" or '
                'method="wald", which will be too narrow with so few groups.'
            )


def _sides(problem: Problem) -> Array:
    """Give the direction in which each row's mean may run off at no cost, or 0."""
    family, y = problem.family, problem.design.response
    if not family.discrete:
        return np.zeros(len(y))
    low, high = family.mean_range
    # A link that reaches an end of the range at a finite η stops the effect there.
    ends = np.isinf(family.link.domain(low, high))
    with np.errstate(all="ignore"):
        rises = family.link.link(np.array([0.6])) > family.link.link(np.array([0.4]))
    is_open = ends if rises[0] else ends[::-1]
    return np.asarray(1.0 * ((y >= high) & is_open[1]) - ((y <= low) & is_open[0]))


def _pinned_levels(factor: Factor, column: Array, sides: Array) -> tuple[int, int]:
    """Count the levels that have this effect in their rows, and those that bound it both ways."""
    rows = factor.levels.sum(1.0 * (column != 0))
    pulls = np.abs(factor.levels.sum(sides * np.sign(column)))
    return int((rows > 0).sum()), int((pulls < rows).sum())


def _absorbed_coefficients(factor: Factor, column: Array, columns: Array) -> int:
    """Count the combinations of X's orthogonal columns that this effect can reproduce."""
    norms = np.sqrt(factor.levels.sum(column**2))
    projected = factor.levels.sum(column[:, None] * columns)[norms > 0] / norms[norms > 0, None]
    return int((np.linalg.eigvalsh(projected.T @ projected / len(columns)) > 1 - 1e-9).sum())
