"""A Monte Carlo test of whether the response varies more than its family allows.

Pearson's statistic given v̂ is far from chi-squared in a mixed model, so its distribution is
simulated. The test is valid if the data and each replicate go through the same steps, whatever
those are, so both are fitted by Laplace, and roughly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.fitting import Estimate
from hglm.inference.leverage import Smoother
from hglm.inference.simulate import problem_like, restart, simulate_response, with_response
from hglm.likelihood.problem import Problem, Recipe
from hglm.numerics.optimize import maximise

_ENOUGH = 20  # replicates beyond the data's that settle the matter, by Besag and Clifford's rule
_ROUGH = 0.01  # squared standard errors from the maximum


@dataclass(frozen=True)
class OverdispersionTest:
    """The result of `HGLMResults.test_overdispersion`.

    Attributes
    ----------
    statistic : float
        Pearson's sum of squares over the residual degrees of freedom.
    expected : float
        Its mean in data drawn from the model, which is below 1 where counts are small.
    pvalue : float
        The chance of so large a statistic under the model. It is at least 1 / (nsim + 1).
    nsim : int
        The number of replicates that were used.
    """

    statistic: float
    expected: float
    pvalue: float
    nsim: int


def overdispersion_test(
    problem: Problem, estimate: Estimate, nsim: int, rng: np.random.Generator, progress: bool
) -> OverdispersionTest:
    """Compare the data's statistic with those of at most `nsim` replicates."""
    start = restart(problem, estimate.theta)
    observed = _statistic(problem.fresh(), start)
    if not np.isfinite(observed):
        raise ModelError("The fit leaves no residual variation to test. Use fewer terms.")
    replicates: list[float] = []
    beyond = 0
    with Progress("Simulating", enabled=progress, total=nsim) as bar:
        while len(replicates) < nsim and beyond < _ENOUGH:
            y, _ = simulate_response(problem, estimate.theta, rng)
            replicates.append(
                _statistic(problem_like(problem, with_response(problem.design, y)), start)
            )
            beyond += not replicates[-1] < observed * (1 - 1e-9)  # a failure counts against
            bar.advance()
    pvalue = beyond / len(replicates) if beyond == _ENOUGH else (beyond + 1) / (nsim + 1)
    finite = [value for value in replicates if np.isfinite(value)]
    expected = float(np.mean(finite)) if finite else np.nan
    return OverdispersionTest(observed, expected, pvalue, len(replicates))


def _statistic(problem: Problem, start: Array) -> float:
    observations = problem.extended.observations
    with np.errstate(all="ignore"):
        likelihood = problem.likelihood(Recipe("laplace", collapse=False))
        optimum = maximise(likelihood, start, rough=_ROUGH)
        if not np.isfinite(optimum.value):
            return np.nan
        point = problem.search.find(optimum.theta[:, None]).point
        # The score in η, squared, over its variance is (y − μ)² / Var y under any link.
        weights = np.maximum(observations.working_weights(point.eta, None), np.finfo(float).tiny)
        squares = (point.rows[1] ** 2 / weights).sum()
        freedom = observations.counts.sum() - Smoother(point).trace()
    return float(squares / freedom) if freedom > 1e-6 else np.nan
