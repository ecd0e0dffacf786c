import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from hglm.likelihood.proposals import CONJUGATE_LAWS

MODE = 0.8


def law_of_deviation(name, skew):
    """Give the cdf and the log density of v − ṽ, for the curvature 1/κ²."""
    shape = 1 / skew**2
    if name == "beta":
        law = stats.beta(shape * (1 + np.exp(MODE)), shape * (1 + np.exp(-MODE)))
        return (
            lambda d: law.cdf(special.expit(MODE + d)),
            lambda d: law.logpdf(special.expit(MODE + d)) + stats.logistic.logpdf(MODE + d),
        )
    law = stats.loggamma(shape, -np.log(shape))
    if name == "gamma":
        return law.cdf, law.logpdf
    return (lambda d: law.sf(-d)), (lambda d: law.logpdf(-d))


@pytest.mark.parametrize("skew", [0.01, 0.4, -0.9, 1.7])
@pytest.mark.parametrize("name", CONJUGATE_LAWS)
def test_draws_have_the_stated_law_and_density(name, skew):
    law, (cdf, log_density) = CONJUGATE_LAWS[name], law_of_deviation(name, skew)
    numbers = law.numbers(np.random.default_rng(0), (1, 40_000))
    s, found = law.draw(numbers, np.array([[skew]]), np.array([[MODE]]))
    assert stats.kstest(skew * s[0], cdf).pvalue > 0.001
    assert_allclose(found, log_density(skew * s) + np.log(abs(skew)), atol=1e-6)


@pytest.mark.parametrize("skew", [0.02, 0.3, 1, 30])
def test_interpolated_quantiles_are_the_gamma_quantiles(skew):
    scores, shape = np.linspace(-5, 5, 101)[None], 1 / skew**2
    numbers = np.stack([scores, np.zeros_like(scores)])[None]
    s, _ = CONJUGATE_LAWS["gamma"].draw(numbers, np.array([[skew]]), np.zeros((1, 1)))
    expected = np.log(stats.gamma.ppf(special.ndtr(scores), shape + 1) / shape) / skew
    assert_allclose(s, expected, atol=2e-6)


@pytest.mark.parametrize("name", CONJUGATE_LAWS)
def test_zero_variance_gives_the_normal(name):
    law = CONJUGATE_LAWS[name]
    s, log_density = law.draw(
        law.numbers(np.random.default_rng(0), (1, 5000)), *np.zeros((2, 1, 1))
    )
    assert stats.kstest(s[0], "norm").pvalue > 0.001
    assert_allclose(log_density, stats.norm.logpdf(s), atol=1e-5)
