"""Fit by expectation propagation with its correction, and estimate the error that is left.

That error adds a share of the correction for the later terms, the term in fourth cumulants, twice
the standard deviation of the random sum, the error of the sites' quadrature, and any last move that
was still long.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support.typing import Array
from hglm.fitting.accuracy import ERROR_MARGIN, Integration, RuleErrors, ep_ladder
from hglm.fitting.solve import Solver
from hglm.likelihood.problem import Problem, Recipe
from hglm.numerics.corners import climb_corner
from hglm.numerics.optimize import Optimum

# What the rule for each site may move the estimates by, in standard errors, and ℓ by for each row
_NODE_SHIFT, _NODE_LOGLIKE = 0.003, 3e-6
# The correction is taken as linear from its anchor. That holds for a move that is slight, in
# standard errors, and for one that is short both in those and in the working θ.
_SLIGHT_MOVE, _SHORT_MOVE, _SHORT_WORKING_MOVE = 0.05, 1.0, 0.02
_ANCHOR_GAIN = 1e-3  # left at the first anchor, so that the move from it is mostly slight
_MOST_ANCHORS = 5  # each costs about as much as the search that follows it
_NOISE_MULTIPLE = 2.0  # standard deviations of the correction's random error that are reported


def by_ep(
    problem: Problem, recipe: Recipe, solver: Solver, near: Optimum
) -> tuple[Optimum, Recipe, Integration] | None:
    """Maximise from near the estimate. Give None if EP has no fixed point there."""
    ladder = ep_ladder(problem, recipe)
    recipe = replace(recipe, inner=0, outer=0, ep_nodes=ladder[0])
    guide = None if problem.family.has_edge else near.information
    optimum = solver.approach(problem.likelihood(recipe), near.theta, guide, gain=_ANCHOR_GAIN)
    iterations = near.iterations + optimum.iterations
    for _ in range(_MOST_ANCHORS):
        if not np.isfinite(optimum.value):
            return None
        anchor = optimum.theta
        errors = RuleErrors(problem, anchor, optimum.information, solver.report)
        recipe, node_errors = _enough_nodes(problem, errors, replace(recipe, anchor=None), ladder)
        recipe = recipe.anchored_at(anchor)
        optimum = solver.solve(problem.likelihood(recipe), anchor, optimum.information)
        if optimum.is_stalled and problem.family.has_edge and not solver.reml:
            optimum = climb_corner(problem.likelihood(recipe), optimum)
        iterations += optimum.iterations
        unsettled = _long_move(optimum, anchor) if optimum.converged else 0.0
        if not unsettled:
            break
    if not np.isfinite(optimum.value):
        return None

    left = _remainder(problem, errors, recipe) + node_errors + errors.far_mass + unsettled
    rule = f"expectation propagation with {recipe.ep_nodes} nodes, corrected by third cumulants"
    size = recipe.ep_nodes ** problem.shape(recipe).n_predictors
    integration = Integration(rule, size, float(left[0]), float(left[1:].max()))
    recipe = recipe.anchored_at(optimum.theta)
    return replace(optimum, iterations=iterations), recipe, integration


def ep_at(problem: Problem, recipe: Recipe, theta: Array) -> tuple[Recipe, float]:
    """Give the recipe for ℓ at one θ, and the error of its value."""
    ladder, errors = ep_ladder(problem, recipe), RuleErrors(problem, theta, None)
    recipe = replace(recipe, inner=0, outer=0, ep_nodes=ladder[0])
    recipe, node_errors = _enough_nodes(problem, errors, recipe, ladder)
    recipe = recipe.anchored_at(theta)
    return recipe, float(_remainder(problem, errors, recipe)[0] + node_errors[0] + errors.far_mass)


def _long_move(optimum: Optimum, anchor: Array) -> float:
    """Give the move from the anchor in standard errors, or zero if the correction holds so far."""
    moved = optimum.theta - anchor
    length = float(np.sqrt(abs(moved @ optimum.information @ moved)))
    allowed = _SHORT_MOVE if np.abs(moved).max() < _SHORT_WORKING_MOVE else _SLIGHT_MOVE
    return length if length > allowed else 0.0


def _enough_nodes(
    problem: Problem, errors: RuleErrors, recipe: Recipe, ladder: tuple[int, ...]
) -> tuple[Recipe, Array]:
    """Enlarge the rule for each site until it agrees with the next. Also bound its error."""
    most = _NODE_SHIFT + _NODE_LOGLIKE * problem.counts.n_rows
    for nodes in ladder[ladder.index(recipe.ep_nodes) + 1 :]:
        larger = replace(recipe, ep_nodes=nodes)
        changes = np.abs(errors.measure(recipe) - errors.measure(larger))
        if nodes == ladder[-1] or (changes[0] < most and changes[1:].max() < _NODE_SHIFT):
            break
        recipe = larger
    return recipe, ERROR_MARGIN * changes


def _remainder(problem: Problem, errors: RuleErrors, recipe: Recipe) -> Array:
    biases, noise = np.split(errors.as_shifts(problem.likelihood(recipe).remainder()), [2])
    return np.asarray(np.abs(biases).sum(axis=0) + _NOISE_MULTIPLE * np.linalg.norm(noise, axis=0))
