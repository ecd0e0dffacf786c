import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from hglm.confidence import exponential_future, exponential_realised
from hglm.errors import DataError

Y = [0.4, 2.1, 1.0]
N, T = 3, 3.5
MODELS = [exponential_future, exponential_realised]


def test_closed_forms():
    future, realised = exponential_future(Y), exponential_realised(Y)
    theta, u = np.array([0.3, 1.0, 9.0]), np.array([[0.1], [2.0]])
    constant = T**N / special.gamma(N)
    assert_allclose(future.pdf(theta, u), constant * np.exp(-(T + u) / theta) / theta ** (N + 2))
    assert_allclose(realised.pdf(theta, u), constant * u**N * np.exp(-u * (theta + T)))
    tails = np.array([0.95, 0.05])
    assert_allclose(future.u.interval(0.9), T * (tails ** (-1 / N) - 1))
    assert_allclose(realised.theta.interval(0.9), T * (tails ** (-1 / N) - 1))
    assert_allclose(future.theta.interval(0.9), 2 * T / stats.chi2.ppf(tails, 2 * N))
    assert_allclose(realised.u.interval(0.9), stats.chi2.isf(tails, 2 * N) / (2 * T))


@pytest.mark.parametrize("model", MODELS)
def test_the_joint_density_has_the_marginals(model):
    joint = model(Y)
    assert_allclose(integrate.quad(lambda u: joint.pdf(1.3, u), 0, np.inf)[0], joint.theta.pdf(1.3))
    assert_allclose(integrate.quad(joint.pdf, 0, np.inf, args=0.7)[0], joint.u.pdf(0.7))
    assert_array_equal(joint.pdf([-1, 1, np.nan, np.inf], [1, -1, 1, 1]), [0, 0, np.nan, 0])


@pytest.mark.parametrize("size", [1, 4])
def test_confidence_at_the_truth_is_uniform(size):
    rng = np.random.default_rng(size)
    y = rng.exponential(2.5, (4000, size + 1))
    future = exponential_future(y[:, 1:], axis=1)
    u = rng.exponential(1 / 2.5, 4000)
    realised = exponential_realised(rng.exponential(1 / u, (size, 4000)), axis=0)
    given_u = exponential_realised(y[:, 1:], axis=1)
    levels = future.theta.cdf(2.5), future.u.cdf(y[:, 0]), realised.theta.cdf(2.5)
    for level in *levels, given_u.u.cdf(0.4):
        assert stats.kstest(level, "uniform").pvalue > 0.01


@pytest.mark.parametrize(("model", "power"), [(exponential_future, -1), (exponential_realised, 1)])
def test_draws_have_the_marginals_and_the_pivot(model, power):
    joint = pickle.loads(pickle.dumps(model(Y)))
    theta, u = joint.rvs(200_000, random_state=0)
    assert stats.kstest(theta, joint.theta.cdf).pvalue > 0.01
    assert stats.kstest(u, joint.u.cdf).pvalue > 0.01
    assert stats.kstest(u * theta**power, "expon").pvalue > 0.01
    assert_array_equal(joint.rvs(200_000, random_state=0), (theta, u))


def test_one_observation_gives_intervals_but_no_mean():
    joint = exponential_realised(2.0)
    assert_allclose(joint.theta.interval(0.9), [2 / 19, 38])
    assert joint.theta.mean() == np.inf


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([1, np.nan], "missing"),
        (pd.Series([1, None], dtype="Float64"), "missing"),
        (np.ma.array([1, 2], mask=[0, 1]), "missing"),
        ([2, -1], "negative"),
        ([0, 0], "all zero"),
        (["a"], "real numbers"),
        (pd.to_timedelta([1, 2], unit="D"), "unit of time"),
        (pd.DataFrame({"y": Y}), "axis="),
    ],
)
def test_bad_samples_name_the_cause(y, message):
    with pytest.raises(DataError, match=message):
        exponential_future(y)
