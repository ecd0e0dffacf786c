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
from hglm.design.rows import with_response
from hglm.errors import ModelError
from hglm.fitting import rough_laplace
from hglm.likelihood.problem import Problem

_ENOUGH = 20  # replicates beyond the data's that settle the matter, by Besag and Clifford's rule
_ROUNDING = 1e-6  # of a statistic, or of the residual degrees of freedom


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
    problem: Problem, theta: Array, nsim: int, rng: np.random.Generator, progress: bool
) -> OverdispersionTest:
    """Compare the data's statistic with those of at most `nsim` replicates."""
    posterior = problem.posterior(theta).local("test_overdispersion()")
    observed = _statistic(problem.fresh(), theta)
    if not np.isfinite(observed):
        raise ModelError("The fit leaves no residual variation to test. Use fewer terms.")
    replicates: list[float] = []
    beyond = 0
    with Progress("Simulating", enabled=progress, total=nsim) as bar:
        while len(replicates) < nsim and beyond < _ENOUGH:
            design = with_response(posterior.design, posterior.simulate(rng))
            replicates.append(_statistic(problem.on(design), theta))
            beyond += not replicates[-1] < observed * (1 - _ROUNDING)  # a failure counts against
            bar.advance()
    pvalue = beyond / len(replicates) if beyond == _ENOUGH else (beyond + 1) / (nsim + 1)
    finite = [value for value in replicates if np.isfinite(value)]
    expected = float(np.mean(finite)) if finite else np.nan
    return OverdispersionTest(observed, expected, pvalue, len(replicates))


def _statistic(problem: Problem, start: Array) -> float:
    if (theta := rough_laplace(problem, start)) is None:
        return np.nan
    with np.errstate(all="ignore"):
        model = problem.posterior(theta).local("test_overdispersion()").working_model
        freedom = problem.counts.n_observations - model.trace()
        return model.pearson / freedom if freedom > _ROUNDING else np.nan
