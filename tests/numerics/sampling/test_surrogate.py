"""Regression surrogates, on densities whose quantiles are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from hglm.numerics.sampling import sampler, surrogate
from hglm.numerics.sampling.sample import weighted_quantiles
from tests.numerics.sampling.test_sampler import TAILS, Student, run


def test_a_correction_from_few_draws_moves_the_whole_sample():
    sample = run(density := Student(50))
    moved, left = surrogate.reweight(density, sample, lambda at: 0.5 * sample.theta[0, at], 64)
    assert moved.theta[0] @ moved.weights == pytest.approx(0.5 * 50 / 48, abs=0.03)
    assert left < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_a_start_with_the_wrong_skew_still_finds_both_tails(seed):
    # Wald's draws of a standard deviation have a long lower tail, and its law a long upper one.
    rng, density = np.random.default_rng(seed), Student(3, affordable=300, is_normal=True)
    sample = sampler.draw(density, np.log(np.abs(rng.normal(0.9, 0.4, (1, 256)))), None, rng)
    limits = weighted_quantiles(sample.theta[1:], sample.weights, TAILS)[0]
    assert density.calls < 400
    assert_allclose(stats.chi2.sf(3 * np.exp(-2 * limits), 3), TAILS, atol=2e-3)


class Variances(sampler.Density):
    """Each exp(−2ψ) is χ²/ν. The rough density has a ν that is too large, and is out of place."""

    n_coefficients, affordable, is_normal, calls = 0, 200, True, 0
    freedom = np.arange(6, 18, 2)[:, None]

    def rough(self, psi):
        return self.log_density(None, psi - 0.05, 1.1)

    def conditional(self, psi):
        self.calls += psi.shape[1]
        return psi[:0], np.zeros((psi.shape[1], 0, 0)), self.log_density(None, psi)

    def log_density(self, beta, psi, power=1.0):
        return power * (-self.freedom * (psi + 0.5 * np.exp(-2 * psi))).sum(axis=0)


def test_a_rough_density_lets_few_points_serve_many_dimensions():
    sample = run(density := Variances(), dimension=6)
    limits = weighted_quantiles(sample.theta, sample.weights, TAILS)
    assert density.calls <= 160
    tails = stats.chi2.sf(density.freedom * np.exp(-2 * limits), density.freedom)
    assert np.abs(tails - TAILS).max() < 3e-3


class Coupled(sampler.Density):
    """A normal density, whose rough version lacks the means and all the correlations."""

    n_coefficients, affordable, is_normal, calls = 0, 20, True, 0

    def __init__(self, rng):
        coupling = rng.normal(0, 0.03, (20, 20))
        self.mean, self.precision = rng.normal(0, 0.2, (20, 1)), np.eye(20) + coupling + coupling.T

    def rough(self, psi):
        return -0.5 * (psi**2).sum(axis=0)

    def conditional(self, psi):
        self.calls += psi.shape[1]
        return psi[:0], np.zeros((psi.shape[1], 0, 0)), self.log_density(None, psi)

    def log_density(self, beta, psi):
        return -0.5 * ((psi - self.mean) * (self.precision @ (psi - self.mean))).sum(axis=0)


@pytest.mark.parametrize("seed", range(3))
def test_the_reported_error_counts_the_noise_of_a_fit_in_many_dimensions(seed):
    density = Coupled(rng := np.random.default_rng(seed))
    sample = sampler.draw(density, rng.normal(size=(20, 256)), None, rng)
    limits = weighted_quantiles(sample.theta, sample.weights, TAILS)
    deviations = np.sqrt(np.diag(np.linalg.inv(density.precision)))[:, None]
    real = np.sqrt(np.mean((stats.norm.cdf(limits, density.mean, deviations) - TAILS) ** 2))
    assert density.calls < 250
    assert real < 0.006
    assert real < 1.2 * sample.tail_error(sample.theta)


class Widening(Coupled):
    """A coefficient whose standard deviation is exp(ψ₁/3), among dispersions that it ignores."""

    n_coefficients = 1

    def conditional(self, psi):
        return 0 * psi[:1], np.exp(psi[0] / 3)[:, None, None], self.log_density(None, psi)


def test_a_coefficient_follows_its_own_dispersion_among_many():
    sample = sampler.draw(
        Widening(rng := np.random.default_rng(0)), rng.normal(size=(20, 256)), None, rng
    )
    errors = np.log(sample.normal.deviations(np.ones((1, 1)))[0]) - sample.theta[1] / 3
    assert np.sqrt(errors**2 @ sample.weights) < 0.08  # the nearest point's alone is 0.3 out
