import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from hglm.families import get_effect
from hglm.families.lookup import EFFECTS

pytestmark = pytest.mark.parametrize("effect", [*map(get_effect, EFFECTS)], ids=EFFECTS)

Z = np.array([-4.0, -0.7, 0.0, 0.1, 2.5])


def law_of_u(name, lam):
    return {
        "normal": stats.norm(0, np.sqrt(lam)),
        "gamma": stats.gamma(1 / lam, scale=lam),
        "beta": stats.beta(0.5 / lam, 0.5 / lam),
        "inverse_gamma": stats.invgamma(1 + 1 / lam, scale=1 / lam),
    }[name]


def exact_log_density(name, z, sigma):
    v, k = sigma * z, 1 / sigma**2
    if name == "normal":
        return -z * z / 2 - mp.log(2 * mp.pi) / 2
    if name == "gamma":
        value = k * (mp.log(k) + v - mp.exp(v)) - mp.loggamma(k)
    elif name == "inverse_gamma":
        value = (1 + k) * (mp.log(k) - v) - k * mp.exp(-v) - mp.loggamma(1 + k)
    else:
        value = k * (v / 2 - mp.log1p(mp.exp(v))) - 2 * mp.loggamma(k / 2) + mp.loggamma(k)
    return value + mp.log(abs(sigma))


@pytest.mark.parametrize("sigma", [-0.8, 0.2, 1.5])
def test_density_and_cdf_match_scipy(effect, sigma):
    v, law = sigma * Z, law_of_u(effect.name, sigma**2)
    u = effect.to_u(v)
    expected = law.logpdf(u) + np.log(abs(sigma) * effect.u_slope(v))
    assert_allclose(effect.log_density(Z, sigma, 0)[0], expected, 1e-11)
    assert_allclose(effect.cdf(v, sigma**2), law.cdf(u), 1e-11)


@pytest.mark.parametrize("sigma", [-2.0, -1e-9, 0.0, 0.05, 0.29, 1.3])
def test_derivatives_match_finite_differences(effect, sigma):
    step, terms = 1e-6, effect.log_density(Z, sigma, 3)
    up, down = (effect.log_density(Z + h, sigma, 2) for h in (step, -step))
    assert_allclose(terms[1:], np.subtract(up, down) / (2 * step), 1e-6, 1e-8)
    up, down = (effect.log_density(Z, sigma + h, 2) for h in (step, -step))
    for order in range(3):
        expected = np.subtract(up, down)[: order + 1] / (2 * step)
        assert_allclose(effect.sigma_derivatives(Z, sigma, order), expected, 1e-6, 1e-8)
        assert_array_equal(effect.log_density(Z, sigma, order), terms[: order + 1])


@pytest.mark.parametrize("sigma", [1e-8, -1e-3, 0.28, 40.0])
def test_extreme_dispersions_match_mpmath(effect, sigma):
    def derivatives(in_z, in_sigma):
        def density(z, sigma):
            return exact_log_density(effect.name, z, sigma)

        with mp.workdps(50):
            return [float(mp.diff(density, (z, sigma), (in_z, in_sigma))) for z in Z]

    exact = [derivatives(k, 0) for k in range(4)]
    assert_allclose(effect.log_density(Z, sigma, 3), exact, 1e-11, 1e-25)
    exact = [derivatives(k, 1) for k in range(3)]
    assert_allclose(effect.sigma_derivatives(Z, sigma, 2), exact, 1e-10, 1e-25)


def test_zero_dispersion_is_the_normal_limit(effect):
    expected = stats.norm.logpdf(Z, scale=np.sqrt(effect.limit_variance))
    assert_allclose(effect.log_density(Z, 0.0, 0)[0], expected, 1e-14)
    assert (effect.mean(0.0), effect.variance(0.0), effect.mean_exp(0.0)) == (0, 0, 1)
    assert_array_equal(effect.cdf(Z, 0.0), Z >= 0)
    assert_array_equal(effect.ppf(np.array([0.1, 0.9]), 0.0), 0)
    assert_array_equal(effect.draw(np.random.default_rng(0), 0.0, 3), np.zeros(3))


def test_far_nodes_are_finite_and_results_are_fresh(effect):
    z, sigma = np.array([[-3000.0], [0.0], [3000.0]]), np.array([-3.0, 0.0, 1e-200, 3.0])
    terms = effect.log_density(z, sigma, 3) + effect.sigma_derivatives(z, sigma, 2)
    assert all(term.shape == (3, 4) and term.flags.writeable for term in terms)
    assert np.abs(terms).max() < 1e150
    assert (terms[0][[0, 2]] < -400).all()
    assert_allclose(effect.log_density(3000.0, -3.0, 3), [term[2, 0] for term in terms[:4]])


@pytest.mark.parametrize("lam", [0.01, 0.3])
def test_moments_match_integration(effect, lam):
    z = np.linspace(-120, 120, 20_001)
    v, density = np.sqrt(lam) * z, np.exp(effect.log_density(z, np.sqrt(lam), 0)[0])
    moments = [integrate.trapezoid(f * density, z) for f in (v, v * v, np.exp(v))]
    assert_allclose(effect.mean(lam), moments[0], 1e-9, 1e-14)
    assert_allclose(effect.variance(lam), moments[1] - moments[0] ** 2, 1e-9)
    assert_allclose(effect.mean_exp(lam), moments[2], 1e-9)


def test_only_the_beta_effect_can_lack_a_mean_of_exp_v(effect):
    assert_array_equal(np.isinf(effect.mean_exp(np.array([0.5, 3.0]))), effect.name == "beta")


@pytest.mark.parametrize("lam", [1e-20, 1e-10, 0.4, 30.0, 1e5])
def test_quantiles_and_draws_agree_with_the_cdf(effect, lam):
    p = np.array([1e-4, 0.025, 0.5, 0.9, 0.9999])
    assert_allclose(effect.cdf(effect.ppf(p, lam), lam), p, 1e-8)
    v = effect.draw(np.random.default_rng(2), lam, (2500, 2)).ravel()
    assert np.isfinite(v).all()
    assert stats.kstest(effect.cdf(v, lam), "uniform").pvalue > 1e-3
    assert abs(v.mean() - effect.mean(lam)) < 4 * np.sqrt(effect.variance(lam) / v.size)
