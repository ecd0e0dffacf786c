"""When a confidence distribution does not exist, and why.

As one effect's σ grows, each level that pins its effect down costs the likelihood a factor 1/σ, and
each coefficient that the effects could stand in for gives one back when it is integrated out. So
the tail is σ^−(levels − coefficients). Against dσ/σ (C1) that needs one level to spare, or k for k
correlated effects, as in an inverse Wishart. Against dσ (C2) it needs two. The v of a gamma or beta
effect spreads as σ², so one is enough for it, and an inverse-gamma effect's does not spread at all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.fitting import Estimate
from hglm.likelihood.problem import Problem


class ImproperError(ModelError):
    """The data do not give the distribution that an interval would come from."""

    def warn_instead(self) -> None:
        """Say why predictions of the random effects come without their intervals."""
        warn(
            "The random effects have no interval, so se, lower and upper are NaN. They are "
            f"predicted at the estimates, and are no better determined than those. {self}",
            ApproximationWarning,
        )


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


def check_tails(problem: Problem, method: str, bounds_of: Callable[[int, int], Bounds]) -> None:
    """Refuse a model whose C1 or C2 density has infinite mass at large variances.

    `bounds_of(grouping, column)` is `effect_bounds` over the whole table.
    """
    for index, grouping in enumerate(problem.design.groupings):
        sizes = np.repeat(grouping.blocks, grouping.blocks)
        for a, effect in enumerate(problem.effects[index]):
            if effect.name == "inverse_gamma":
                continue
            bounds = bounds_of(index, a)
            n_levels, pinned = bounds.n_levels, bounds.n_pinned
            explained = np.linalg.eigvalsh(bounds.reproduced / len(problem.design.response))
            absorbed = int((explained > 1 - 1e-9).sum())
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


def effect_bounds(problem: Problem, index: int, column: int) -> Bounds:
    """Measure how one column of one grouping is bounded by the problem's rows."""
    levels = problem.extended.random.factors[index].levels
    values = problem.design.groupings[index].columns.values[:, column]
    rows = levels.sum(1.0 * (values != 0))
    pulls = np.abs(levels.sum(_sides(problem) * np.sign(values)))
    norms = np.sqrt(levels.sum(values**2))
    sums = levels.sum(values[:, None] * problem.extended.columns)
    projected = sums[norms > 0] / norms[norms > 0, None]
    return Bounds(int((rows > 0).sum()), int((pulls < rows).sum()), projected.T @ projected)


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
