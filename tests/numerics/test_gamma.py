import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from hglm.numerics.gamma import log_gamma, log_rising


def test_log_gamma_and_its_derivatives_are_scipy_s():
    x = np.geomspace(1e-12, 1e12, 97)
    value, *derivatives = log_gamma(x, 3)
    assert_allclose(value, special.gammaln(x), rtol=1e-12, atol=1e-11)
    for order, derivative in enumerate(derivatives):
        assert_allclose(
            derivative, special.polygamma(order, x), rtol=1e-9, atol=1e-11 * (not order)
        )


def test_a_rising_factorial_is_a_product_for_any_size():
    log_size, counts = np.linspace(-25, 40, 66), np.array([0.0, 1, 2, 7, 300])
    j = np.arange(300.0)[:, None, None]
    ratios = j * (j < counts[:, None]) / np.exp(log_size)
    share, rest = ratios / (1 + ratios), 1 / (1 + ratios)
    want = [np.log1p(ratios), -share, share * rest, share * rest * (share - rest)]
    for got, terms in zip(log_rising(counts[:, None], log_size, 3), want, strict=True):
        assert_allclose(got, terms.sum(axis=0), rtol=1e-10, atol=1e-8)
