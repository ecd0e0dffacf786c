"""Fit by the plain Monte Carlo ELA, and estimate how far its draws leave the answer from the truth.

The error has two parts. The variance is that of independent replicates of ℓ_B and its score. The
bias comes from taking the logarithm of a mean; it adds up over the blocks, and shows as the
difference between those replicates and one with more draws.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support.typing import Array
from hglm.fitting.accuracy import SAMPLING_AIM, Integration, RuleErrors, has_collapsed
from hglm.fitting.findings import Finding
from hglm.fitting.solve import Solver
from hglm.likelihood.problem import Problem, Recipe
from hglm.numerics.optimize import Optimum

_REPLICATES = 12
_LARGER = 8  # times as many draws, for the bias
_FEWEST_SHARED = 250  # replicates take a share of a large B, and their errors are scaled to it
_LEAST_SHARE = 0.02  # an effective sample size below this share of B shows a tail that is missed
_EXACT = 1e-6  # an error of ℓ below this shows that the weights are constant


def by_draws(
    problem: Problem, recipe: Recipe, solver: Solver, start: Array
) -> tuple[Optimum, Integration, list[Finding]]:
    """Maximise ℓ_B for the recipe's draws, proposal and seed."""
    assert recipe.draws is not None
    likelihood = problem.likelihood(recipe)
    near = solver.approach(problem.likelihood(replace(recipe, method="laplace")), start)
    optimum = solver.solve(likelihood, near.theta, near.information)
    optimum = replace(optimum, iterations=near.iterations + optimum.iterations)
    integration = Integration(
        f"{recipe.draws:,} {recipe.proposal} draw{'s' * (recipe.draws > 1)}",
        recipe.draws,
        *_errors(problem, recipe, solver, optimum),
        likelihood.effective_size(optimum.theta),
    )
    return optimum, integration, _findings(integration)


def _errors(
    problem: Problem, recipe: Recipe, solver: Solver, optimum: Optimum
) -> tuple[float, float]:
    """Give the root mean square error of ℓ, and the largest of any estimate in standard errors."""
    assert recipe.draws is not None
    rule_errors = RuleErrors(problem, optimum.theta, optimum.information, solver.report)
    draws = min(recipe.draws, max(_FEWEST_SHARED, recipe.draws // _LARGER))
    share = draws / recipe.draws
    replicates = np.array(
        [rule_errors.measure(replace(recipe, draws=draws, replicate=r)) for r in range(_REPLICATES)]
    )
    better = rule_errors.measure(replace(recipe, draws=_LARGER * draws, replicate=_REPLICATES))
    variance, bias = replicates.var(axis=0, ddof=1), replicates.mean(axis=0) - better
    beyond_noise = np.maximum(bias**2 - variance * (1 / _REPLICATES + 1 / _LARGER), 0)
    errors = np.sqrt(share * variance + beyond_noise * (share * _LARGER / (_LARGER - 1)) ** 2)
    return float(errors[0]), float(errors[1:].max())


def _findings(integration: Integration) -> list[Finding]:
    assert integration.ess is not None
    is_uneven = has_collapsed(integration.ess) or integration.ess < _LEAST_SHARE * integration.size
    is_collapsed = is_uneven and not integration.error < _EXACT
    if integration.parameter_error <= SAMPLING_AIM and not is_collapsed:
        return []
    text = (
        f"With {integration.rule}, the estimated Monte Carlo error is "
        f"{integration.parameter_error:.2g} standard errors in the estimates, against an aim of "
        f"{SAMPLING_AIM}, and {integration.error:.2g} in the log-likelihood. "
    )
    if is_collapsed:
        text += (
            f"The effective sample size is only {integration.ess:.2g}, so the true errors may be "
            "larger, and the standard errors are in doubt. "
        )
    return [Finding("approximation", text + "Use more draws, or leave draws out.")]
