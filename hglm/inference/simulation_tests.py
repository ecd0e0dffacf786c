"""Monte Carlo tests of whether the response varies more, or is zero more often, than it should.

Statistics given v̂ have no simple distribution in a mixed model, so it is simulated. A test is valid
if the data and each replicate go through the same steps, whatever those are, so both are fitted by
Laplace, and roughly.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.design import Design
from hglm.errors import ModelError
from hglm.families.response import or_one
from hglm.fitting import rough_laplace
from hglm.inference.freedom import hat_trace
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Posterior
from hglm.likelihood.problem import Problem

_ENOUGH = 20  # replicates beyond the data's that settle the matter, by Besag and Clifford's rule
_ROUNDING = 1e-6  # of a statistic, or of the residual degrees of freedom
_FEWEST_ZEROS = 1e-12  # expected; keeps the ratio finite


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


@dataclass(frozen=True)
class ZeroInflationTest:
    """The result of `HGLMResults.test_zero_inflation`.

    Attributes
    ----------
    zeros, fitted_zeros : float
        The number of zeros, and the number that the fit expects given v̂.
    statistic : float
        Their ratio.
    expected, pvalue, nsim
        Its mean in data drawn from the model, the chance of so large a value, and the number of
        replicates that were used.
    """

    zeros: float
    fitted_zeros: float
    statistic: float
    expected: float
    pvalue: float
    nsim: int


def overdispersion_test(
    problem: Problem, theta: Array, nsim: int, rng: np.random.Generator, progress: bool
) -> OverdispersionTest:
    """Compare Pearson's statistic with those of at most `nsim` replicates."""
    problem = problem.nearest
    posterior = _refitted(problem.fresh(), theta)
    if posterior is None or not np.isfinite(observed := _pearson(posterior)):
        raise ModelError("The fit leaves no residual variation to test. Use fewer terms.")
    outcome = _calibrate(_pearson, observed, problem, theta, nsim, rng, progress)
    return OverdispersionTest(observed, *outcome)


def zero_inflation_test(
    problem: Problem, theta: Array, nsim: int, rng: np.random.Generator, progress: bool
) -> ZeroInflationTest:
    """Compare the excess of zeros with those of at most `nsim` replicates."""
    problem = problem.nearest
    posterior = _refitted(problem.fresh(), theta)
    if posterior is None:
        raise ModelError("The fit has no finite likelihood to test. See the notes of its summary.")
    observed = _zero_ratio(posterior)
    outcome = _calibrate(_zero_ratio, observed, problem, theta, nsim, rng, progress)
    zeros, fitted = map(float, posterior.total(_count_zeros))
    return ZeroInflationTest(zeros, fitted, observed, *outcome)


def _calibrate(
    statistic: Callable[[Posterior[DesignPosterior]], float],
    observed: float,
    problem: Problem,
    theta: Array,
    nsim: int,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[float, float, int]:
    """Give the mean of the replicates' statistics, the p-value, and the number of replicates."""
    posterior = problem.posterior(theta)
    replicates: list[float] = []
    beyond = 0
    with Progress("Simulating", enabled=progress, total=nsim) as bar:
        while len(replicates) < nsim and beyond < _ENOUGH:
            refitted = _refitted(problem.simulated(posterior, rng), theta)
            replicates.append(np.nan if refitted is None else statistic(refitted))
            beyond += not replicates[-1] < observed * (1 - _ROUNDING)  # a failure counts against
            bar.advance()
    pvalue = beyond / len(replicates) if beyond == _ENOUGH else (beyond + 1) / (nsim + 1)
    finite = [value for value in replicates if np.isfinite(value)]
    return float(np.mean(finite)) if finite else np.nan, pvalue, len(replicates)


def _refitted(problem: Problem, start: Array) -> Posterior[DesignPosterior] | None:
    theta = rough_laplace(problem, start)
    return None if theta is None else problem.posterior(theta)


def _pearson(posterior: Posterior[DesignPosterior]) -> float:
    with np.errstate(all="ignore"):
        total, count = posterior.total(_pearson_sums)
        freedom = count - hat_trace(posterior)
    return float(total / freedom) if freedom > _ROUNDING else np.nan


@np.errstate(all="ignore")
def _pearson_sums(posterior: DesignPosterior) -> Array:
    design, rows = posterior.design, posterior.rows()
    squares, counts = (design.response - posterior.fitted(rows)) ** 2, _counts(design)
    given = or_one(design.var_weights), *posterior.arguments(rows)
    variances = np.maximum(posterior.family.response_variance(*given), np.finfo(float).tiny)
    return np.array([counts @ (squares / variances), counts.sum()])


def _zero_ratio(posterior: Posterior[DesignPosterior]) -> float:
    zeros, fitted = map(float, posterior.total(_count_zeros))
    return zeros / max(fitted, _FEWEST_ZEROS)


@np.errstate(all="ignore")
def _count_zeros(posterior: DesignPosterior) -> Array:
    design, counts = posterior.design, _counts(posterior.design)
    given = 0 * design.response, or_one(design.var_weights), *posterior.arguments(posterior.rows())
    chances = posterior.family.distribution_function(*given)
    return np.array([counts @ (design.response == 0), counts @ chances])


def _counts(design: Design) -> Array:
    return np.broadcast_to(or_one(design.freq_weights), design.response.shape)
