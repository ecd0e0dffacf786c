import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hglm.numerics import special


def exact(function, points, digits=80):
    with mp.workdps(digits):
        return [float(function(mp.mpf(float(x)))) for x in points]


def remainder(x):
    return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


def remainder_slope(x):
    return mp.digamma(x) - mp.log(x) + 1 / (2 * x)


POSITIVE = np.array([1e-300, 1e-9, 0.3, 1, 5, 11.99, 12.01, 40, 1e4, 1e12, 1e150, 1e300])
SIGNED = np.outer([-1, 1], [1e-12, 1e-4, 0.09, 0.11, 0.19, 0.21, 0.9, 30, 200]).ravel()


def test_stirling_remainder_and_its_slope():
    assert_allclose(special.stirling_remainder(POSITIVE), exact(remainder, POSITIVE, 650), 2e-12)
    slopes = exact(remainder_slope, POSITIVE, 650)
    assert_allclose(special.stirling_remainder_slope(POSITIVE), slopes, 2e-12)
    assert special.stirling_remainder(np.inf) == 0


def test_stirling_remainder_at_a_reciprocal():
    t = POSITIVE[1:-2] / 144
    assert_allclose(special.reciprocal_stirling(t), exact(lambda t: remainder(1 / t), t), 2e-12)
    slopes = exact(lambda t: -remainder_slope(1 / t) / t**2, t)
    assert_allclose(special.reciprocal_stirling_slope(t), slopes, 2e-12)
    assert special.reciprocal_stirling(0.0) == 0
    assert special.reciprocal_stirling_slope(0.0) == 1 / 12


def test_log1pmx():
    x = np.append(SIGNED[SIGNED > -1], 1e300)
    assert_allclose(special.log1pmx(x), exact(lambda x: mp.log1p(x) - x, x), 1e-14)
    assert special.log1pmx(0.0) == 0


def test_log1mexp():
    x = -np.abs(SIGNED)
    assert_allclose(special.log1mexp(x), exact(lambda x: mp.log1p(-mp.exp(x)), x), 1e-14)


@pytest.mark.parametrize("terms", [1, 2, 3])
def test_exp_remainder(terms):
    def ratio(x):
        return (mp.exp(x) - sum(x**k / mp.factorial(k) for k in range(terms))) / x**terms

    assert_allclose(special.exp_remainder(SIGNED, terms), exact(ratio, SIGNED), 1e-13)


@pytest.mark.parametrize(
    ("ours", "function"),
    [
        (special.tanh_ratio, lambda x: mp.tanh(x) / x),
        (special.log_cosh_ratio, lambda x: mp.log(mp.cosh(x)) / x**2),
    ],
)
def test_hyperbolic_ratios(ours, function):
    assert_allclose(ours(SIGNED), exact(function, SIGNED), 1e-13)
    assert_allclose(ours(SIGNED, slope=True), exact(lambda x: mp.diff(function, x), SIGNED), 1e-12)


@pytest.mark.parametrize("near", [0, 1, 5, 6])
def test_piecewise_keeps_the_layout_whichever_form_is_commoner(near):
    x = np.arange(6.0).reshape(2, 3).T
    result = special.piecewise(x, x < near, np.negative, np.square)
    assert_allclose(result, np.where(x < near, -x, x**2))
