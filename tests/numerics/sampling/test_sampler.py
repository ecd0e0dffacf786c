"""The sampler on densities that have no model behind them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hglm.errors import ModelError
from hglm.numerics.sampling import sampler
from hglm.numerics.sampling.sample import weighted_quantiles

TAILS = np.array([0.025, 0.975])


class Student(sampler.Density):
    """exp(−2ψ) is χ²/ν, and β given ψ is normal with that precision: so β is Student's t."""

    n_coefficients = 1

    def __init__(self, freedom, affordable=10**4, is_normal=False):
        self.freedom, self.affordable, self.is_normal, self.calls = (
            freedom,
            affordable,
            is_normal,
            0,
        )

    def conditional(self, psi):
        centres = np.zeros_like(psi[:1])
        return centres, np.exp(psi[0])[:, None, None], self.log_density(centres, psi) + psi[0]

    def log_density(self, beta, psi):
        self.calls += psi.shape[1]
        squares = self.freedom + beta[0] ** 2
        return -(self.freedom + 1) * psi[0] - 0.5 * squares * np.exp(-2 * psi[0])


class Funnel(sampler.Density):
    n_coefficients, affordable, is_normal = 0, 10**4, True

    def conditional(self, psi):
        return psi[:0], np.zeros((psi.shape[1], 0, 0)), self.log_density(psi[:0], psi)

    def log_density(self, beta, psi):
        return stats.norm.logpdf(psi[0]) + stats.norm.logpdf(psi[1:], 0, np.exp(psi[0])).sum(axis=0)


def run(density, dimension=1, scale=0.3, seed=0):
    rng = np.random.default_rng(seed)
    return sampler.draw(density, rng.normal(0, scale, (dimension, 200)), None, rng)


@pytest.mark.parametrize("is_normal", [False, True])
@pytest.mark.parametrize("freedom", [1, 4])
def test_heavy_tails_are_found_from_a_narrow_start(freedom, is_normal):
    sample = run(Student(freedom, 10**5, is_normal))
    beta, psi = weighted_quantiles(sample.theta, sample.weights, TAILS)
    assert_allclose(stats.t.cdf(beta, freedom), TAILS, atol=2e-3)
    assert_allclose(stats.chi2.sf(freedom * np.exp(-2 * psi), freedom), TAILS, atol=1e-3)


def test_a_costly_density_is_smoothed():
    density = Student(200, affordable=20)
    sample = run(density, scale=0.05)
    assert density.calls <= 100
    beta, psi = weighted_quantiles(sample.theta, sample.weights, TAILS)
    assert_allclose(stats.t.cdf(beta, 200), TAILS, atol=1e-3)
    assert_allclose(stats.chi2.sf(200 * np.exp(-2 * psi), 200), TAILS, atol=1e-3)


def test_a_costly_density_whose_coefficients_are_not_normal_is_not_smoothed():
    class Skewed(Student):
        def log_density(self, beta, psi):
            return 2 * (beta[0] - np.expm1(beta[0])) + stats.norm.logpdf(psi[0], 0, 0.05)

        def conditional(self, psi):
            return 0 * psi, np.full((psi.size, 1, 1), 0.5**0.5), self.log_density(0 * psi, psi)

    sample = run(Skewed(1, affordable=20), scale=0.05)
    beta = weighted_quantiles(sample.theta, sample.weights, TAILS)[0]
    assert_allclose(stats.gamma.cdf(2 * np.exp(beta), 2), TAILS, atol=2e-3)


def test_a_funnel_gets_a_mixture():
    sample = run(Funnel(), dimension=3, scale=1)
    assert sample.ess > 2000
    limits = weighted_quantiles(sample.theta[:1], sample.weights, TAILS)[0]
    assert_allclose(stats.norm.cdf(limits), TAILS, atol=5e-3)


def test_the_reported_error_is_not_less_than_the_true_one():
    samples = [run(Student(3, affordable=4096), seed=seed) for seed in range(12)]
    misses = [
        stats.t.cdf(weighted_quantiles(s.theta[:1], s.weights, TAILS), 3) - TAILS for s in samples
    ]
    reported = np.mean([sample.tail_error(sample.theta) for sample in samples])
    assert 0.2 * reported < np.sqrt(np.mean(np.square(misses))) < 1.2 * reported


def test_a_density_that_is_nowhere_finite_is_an_error():
    density = Student(3)
    density.log_density = lambda beta, psi: np.full(psi.shape[1], -np.inf)
    with pytest.raises(ModelError, match="cannot be evaluated"):
        run(density)
