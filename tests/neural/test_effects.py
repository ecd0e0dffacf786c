import numpy as np
import pytest
from scipy import stats

from hglm.neural.effects import LogGamma


@pytest.mark.parametrize("shape", [0.02, 3.5, 1e6])
def test_log_gamma_is_the_log_of_a_gamma(shape):
    effect, u = LogGamma(np.log([2.0]), np.array([1 / shape])), stats.gamma(shape, scale=2 / shape)
    expected = [u.mean(), u.std(), *u.interval(0.9)]
    np.testing.assert_allclose(np.ravel(effect.describe("u", 0.1)), expected, rtol=1e-9)
    v = stats.loggamma(shape, loc=np.log(2 / shape))
    expected = [np.log(2), v.std(), *np.log(u.interval(0.9))]
    np.testing.assert_allclose(np.ravel(effect.describe("v", 0.1)), expected, rtol=1e-9)


def test_a_new_count_is_negative_binomial_or_poisson_without_an_effect():
    effects = LogGamma(np.log([2.0]), np.array([0.25])).take(np.array([0, 1]))
    expected = [stats.nbinom.logpmf(5, 4, 4 / (4 + 6)), stats.poisson.logpmf(5, 3)]
    found = effects.log_predictive(np.full(2, 5.0), np.log([3.0, 3.0]), np.ones(2))
    np.testing.assert_allclose(found, expected, rtol=1e-7)
