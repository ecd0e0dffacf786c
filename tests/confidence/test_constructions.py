import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from hglm.confidence import exponential_future, exponential_realised, future_value, realised_value
from hglm.errors import ApproximationWarning, DataError, ModelError
from tests.confidence.cdfs import gamma_rate, gamma_scale, normal

LINE = {"theta_support": (-np.inf, np.inf), "u_support": (-np.inf, np.inf)}
LEVELS = np.array([1e-5, 0.025, 0.4, 0.9, 1 - 1e-5])


def assert_same(found, expected, rtol=1e-7):
    x = expected.ppf(LEVELS)
    assert_allclose(found.cdf(x), LEVELS, rtol=rtol)
    assert_allclose(found.sf(x), 1 - LEVELS, rtol=rtol)
    assert_allclose(expected.cdf(found.ppf(LEVELS)), LEVELS, rtol=rtol)
    assert_allclose(expected.sf(found.isf(LEVELS)), LEVELS, rtol=rtol)
    assert_allclose(found.pdf(x), expected.pdf(x), rtol=10 * rtol)


@pytest.mark.parametrize(("n", "t"), [(1, 2.0), (5, 1e-9), (2000, 3e12)])
@pytest.mark.parametrize(
    ("general", "cdf", "ready"),
    [
        (future_value, gamma_scale, exponential_future),
        (realised_value, gamma_rate, exponential_realised),
    ],
)
def test_exponential_models_match_their_closed_forms(general, cdf, ready, n, t):
    found, expected = general(t, cdf(n), cdf(1)), ready(np.full(n, t / n))
    assert found.exact
    assert_same(found.theta, expected.theta)
    assert_same(found.u, expected.u)
    theta, u = expected.rvs(20, random_state=0)
    assert_allclose(found.pdf(theta, u), expected.pdf(theta, u), rtol=1e-7)


@pytest.mark.parametrize(
    ("t", "first", "second"), [(0.0, 1, 2), (-3.0, 1, 1e-3), (1e7, 0.5, 30), (1e-8, 1e-8, 1e-8)]
)
def test_normal_models_add_variances(t, first, second):
    narrow, wide = stats.norm(t, first), stats.norm(t, np.hypot(first, second))
    future = future_value(t, normal(first), normal(second), **LINE)
    realised = realised_value(t, normal(first), normal(second), **LINE)
    assert_same(future.theta, narrow)
    assert_same(future.u, wide)
    assert_same(realised.theta, wide)
    assert_allclose(future.u.mean(), t, atol=1e-7 * wide.std())
    assert_allclose(future.u.std(), wide.std(), rtol=1e-7)


def test_cauchy_model_has_no_mean():
    joint = future_value(1.0, stats.cauchy.cdf, stats.cauchy.cdf, **LINE)
    assert_same(joint.u, stats.cauchy(1, 2))
    assert np.isnan(joint.theta.mean())


def test_uniform_model_whose_support_moves():
    # The largest of 4 values is 2. The next is below it with confidence 4/5.
    joint = future_value(
        2.0, lambda t, top: np.clip(t / top, 0, 1) ** 4, lambda u, top: np.minimum(u / top, 1)
    )
    assert joint.exact
    assert_same(joint.theta, stats.pareto(4, scale=2))
    assert_allclose(joint.u.cdf([1, 2, 4]), [0.4, 0.8, 1 - 0.2 / 16], rtol=1e-9)
    assert_allclose(joint.u.pdf([1, 4]), [0.4, 0.4 / 32], rtol=1e-7)
    assert_array_equal(joint.pdf([1.5, 3], [1, 3.5]), 0)


def test_bounded_and_negative_ranges():
    # Example 4 again, with the unknowns exp(−u) and −θ.
    joint = realised_value(
        3.0,
        lambda t, w: special.gammainc(2, -t * np.log(w)),
        lambda w, negative: w**-negative,
        u_support=(0, 1),
        theta_support=(-np.inf, 0),
    )
    expected = exponential_realised([1, 2])
    assert_allclose(joint.u.ppf(LEVELS), np.exp(-expected.u.isf(LEVELS)))
    assert_allclose(joint.theta.interval(0.9), -np.array(expected.theta.interval(0.9))[::-1])
    assert_allclose(joint.pdf(-1.5, np.exp(-0.5)), expected.pdf(1.5, 0.5) * np.exp(0.5))


def test_realised_theta_is_the_p_value_function_of_the_marginal_model():
    # No pivot here: U is gamma with shape θ.
    joint = realised_value(2.0, gamma_scale(3), lambda u, shape: special.gammainc(shape, u))

    def exceeds(u):
        return special.gammaincc(3, 2 / u) * stats.gamma.pdf(u, 1.7)

    assert_allclose(joint.theta.cdf(1.7), integrate.quad(exceeds, 0, np.inf)[0])


def test_draws():
    joint = realised_value(2.0, gamma_rate(3), gamma_rate(1))
    theta, u = joint.rvs(3000, random_state=1)
    assert stats.kstest(2 * u, stats.gamma(3).cdf).pvalue > 0.01
    assert stats.kstest(u * theta, "expon").pvalue > 0.01
    draws = joint.theta.rvs((30, 100), random_state=2)
    assert draws.shape == (30, 100)
    assert stats.kstest(draws.ravel(), stats.lomax(3, scale=2).cdf).pvalue > 0.01


def test_what_is_not_exact_says_so():
    def shape(x, theta):
        return special.gammainc(theta, x)

    with pytest.warns(ApproximationWarning, match="No pivot"):
        assert not future_value(2.0, lambda t, theta: shape(t, 3 * theta), shape).exact
    for count, cdf in (0, special.pdtr), (4, stats.poisson.cdf):
        with pytest.warns(ApproximationWarning, match="discrete"):
            assert not realised_value(count, cdf, gamma_rate(1)).exact
    joint = future_value(2.0, gamma_scale(1.1), gamma_scale(1))
    with pytest.warns(ApproximationWarning, match="few correct digits"):
        joint.theta.isf(1e-14)
    assert_allclose(joint.logpdf(1, 1), stats.invgamma.logpdf(1, 1.1, scale=2) - 1)
    with pytest.warns(ApproximationWarning, match="few correct digits"):
        joint.logpdf(1, 50)
    with pytest.warns(ApproximationWarning, match="extrapolated"):
        assert_allclose(joint.theta.mean(), 20, rtol=1e-4)


@pytest.mark.parametrize(
    ("statistic", "future", "options", "message"),
    [
        (normal(1), normal(1), {}, "whole range as theta_support"),
        (normal(1), normal(1), {"theta_support": (-np.inf, np.inf)}, "whole range as u_support"),
        (lambda t, shift: stats.ncx2.cdf(t, 2, shift), gamma_scale(1), {}, "on its edge"),
        (gamma_scale(2), gamma_scale(1), LINE, "not a probability"),
        (lambda t, theta: normal(1)(t, theta**2), normal(1), LINE, "monotone"),
        (gamma_scale(2), lambda u, theta: np.exp(-u / theta), {}, "must rise in u"),
        (lambda t, theta: 1 - math.exp(-t / theta), gamma_scale(1), {}, "np.vectorize"),
        (stats.gamma(2), gamma_scale(1), {}, "must take two arrays"),
        (gamma_scale(2), gamma_scale(1), {"u_support": (1, 0)}, "low < high"),
        (gamma_scale(2), gamma_scale(1), {"u_support": 3}, "low < high"),
    ],
)
def test_bad_models_name_the_cause(statistic, future, options, message):
    with pytest.raises(ModelError, match=message):
        future_value(1.0, statistic, future, **options)


@pytest.mark.parametrize("t", [[1.0, 2.0], np.nan, "3", None])
def test_the_statistic_is_one_number(t):
    with pytest.raises(DataError, match="one finite number"):
        realised_value(t, gamma_rate(2), gamma_rate(1))
