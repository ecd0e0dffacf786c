import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from hglm.neural import PoissonGammaLoss
from tests.neural.losses import GROUPS, small


def test_poisson_maximum_is_the_integral_over_the_effects():
    loss, output = small("poisson")
    value, y, mean = loss.maximize(output), loss.y.numpy(), output.exp().numpy()

    def integral(variance):
        def level(u, rows):
            prior = stats.gamma.pdf(u, 1 / variance, scale=variance)
            return prior * stats.poisson.pmf(y[rows, None], mean[rows, None] * u).prod(axis=0)

        v = np.linspace(-6, 6, 2001)
        areas = [
            integrate.trapezoid(level(np.exp(v), g == GROUPS) * np.exp(v), v) for g in set(GROUPS)
        ]
        return np.log(areas).sum()

    variance = loss.variance.item()
    assert value == pytest.approx(integral(variance), abs=1e-8)
    assert value == pytest.approx(-11 * loss(output).item(), abs=1e-10)
    assert value > max(integral(variance * 0.99), integral(variance * 1.01))


@pytest.mark.parametrize("variance", [1e-10, 1e-4, 1 / 29, 1 / 31, 50.0])
def test_poisson_level_terms_keep_their_precision(variance):
    loss = PoissonGammaLoss([7], [0])
    loss.log_variance.data.fill_(np.log(variance))
    with mpmath.workdps(50):
        a = 1 / mpmath.mpf(variance)
        prior = a * mpmath.log(a) - mpmath.loggamma(a) - a
        expected = float(prior + (7 + a) + mpmath.loggamma(7 + a) - (7 + a) * mpmath.log(7 + a))
    assert loss.level_terms().item() == pytest.approx(expected, abs=1e-13)
