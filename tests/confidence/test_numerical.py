import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from hglm.confidence import exponential_future, exponential_realised, future_value, realised_value
from tests.confidence.cdfs import gamma_rate, gamma_scale


@pytest.mark.parametrize("n", [1, 2, 3, 8])
def test_moments_are_infinite_when_they_should_be(n):
    found = future_value(3.0, gamma_scale(n), gamma_scale(1))
    expected = exponential_future(np.full(n, 3 / n))
    assert_allclose(found.theta.mean(), expected.theta.mean(), rtol=1e-6)
    assert_allclose(found.u.mean(), expected.u.mean(), rtol=1e-6)
    assert_allclose(found.u.var(), expected.u.var(), rtol=1e-5)
    assert_allclose(found.u.moment(2), 18 / (n - 1) / (n - 2) if n > 2 else np.inf, rtol=1e-5)


def test_arguments_are_handled_as_scipy_handles_them():
    joint = realised_value(2.0, gamma_rate(3), gamma_rate(1))
    expected = exponential_realised([1, 0.5, 0.5])
    x, q = [[-1, 0.5], [np.nan, np.inf]], [0, 0.3, 1, 2]
    for method in "cdf", "sf", "pdf", "logcdf", "logsf", "logpdf", "confidence_curve":
        assert_allclose(getattr(joint.theta, method)(x), getattr(expected.theta, method)(x))
    assert_allclose(joint.theta.ppf(q), expected.theta.ppf(q))
    assert joint.theta.cdf([]).shape == (0,)
    scalars = joint.theta.median(), joint.theta.rvs(), joint.pdf(1, 1), *joint.rvs()
    assert all(isinstance(value, float) for value in scalars)
    assert_array_equal(joint.pdf([-1, 1, np.nan], [1, -1, 1]), [0, 0, np.nan])
    assert joint.theta.support() == (0, np.inf)
    assert_allclose(joint.u.expect(np.log), special.digamma(3) - np.log(2), rtol=1e-6)
    assert repr(joint) == repr(expected)
