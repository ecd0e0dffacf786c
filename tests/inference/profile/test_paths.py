from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from scipy.interpolate import CubicSpline

import hglm
from hglm.design import NewGrouping
from tests.inference.profile.fits import counts, fit, highest


def value_at(results, targets, root_deviance, grouping=None):
    """Where the first target's profile h-likelihood has fallen by root_deviance²/2."""
    targets = targets if grouping is None else replace(targets, groupings={0: grouping})
    densities, places = results._profile._densities(results._fit.posterior, targets)
    return densities.at_signed_roots(np.array([[root_deviance]]))[places[0], 0]


def normalised_quantiles(grid, heights):
    fine = np.linspace(grid[0], grid[-1], 4001)
    density = np.exp(CubicSpline(grid, heights - np.max(heights))(fine))
    cdf = integrate.cumulative_trapezoid(density, fine, initial=0)
    return np.interp([0.025, 0.975], cdf / cdf[-1], fine)


def test_the_mean_of_a_normal_sample_has_the_t_interval():
    y = np.random.default_rng(0).normal(size=6)
    frame = fit("y ~ 1", pd.DataFrame({"y": y})).get_prediction(method="profile").summary_frame()
    expected = stats.t.interval(0.95, 5, y.mean(), stats.sem(y))
    np.testing.assert_allclose(frame[["mean_ci_lower", "mean_ci_upper"]].iloc[0], expected, 2e-3)
    assert frame["mean_se"].iloc[0] == pytest.approx(stats.sem(y) * np.sqrt(5 / 3), rel=0.02)


def test_a_future_exponential_value_has_the_exact_interval():
    y = np.random.default_rng(0).exponential(size=8)
    results = fit("y ~ 1", pd.DataFrame({"y": y}), family="exponential")
    frame = results.get_prediction(method="profile").summary_frame()
    expected = y.sum() * (np.array([0.975, 0.025]) ** (-1 / 8) - 1)
    np.testing.assert_allclose(frame[["obs_ci_lower", "obs_ci_upper"]].iloc[0], expected, 2e-3)


@pytest.mark.parametrize("root_deviance", [-2.6, 1.5])
def test_an_effect_matches_a_general_optimiser_on_the_h_likelihood(root_deviance):
    results = fit("y ~ 1 + (1|g)", counts(), family="poisson", random_dist="gamma")
    t = value_at(results, results._fit.posterior.effects(0), root_deviance)
    v = results.random_effects["g"].to_numpy().ravel()
    start = np.r_[results.params.iloc[0], np.log(results.params.iloc[1]), v[1:]]

    def fall(x):
        return results.llf - results.model.hloglike([x[0], np.exp(x[1])], np.r_[t, x[2:]])

    least = optimize.minimize(fall, start, bounds=[(-9, 9)] * len(start), tol=1e-7).fun
    assert np.sqrt(2 * least) == pytest.approx(abs(root_deviance), abs=5e-3)


def test_an_effect_at_a_variance_of_zero_matches_the_closed_form():
    data = hglm.datasets.load("dyestuff2")
    row = fit("Yield ~ 1 + (1|Batch)", data).ranef(method="profile").iloc[0]
    y = data["Yield"].to_numpy().reshape(6, 5)
    means, within = y.mean(axis=1), 5 * y.var(axis=1).sum()

    def h(x, t):
        mu, variance, scale = x[0], x[1] ** 2, np.exp(x[2])
        total = variance + scale / 5
        loglike = (
            24 * np.log(scale) + within / scale + np.sum(np.log(total) + (means - mu) ** 2 / total)
        )
        share = variance / total
        return -0.5 * (loglike + (t - share * (means[0] - mu)) ** 2 / (share * scale / 5))

    grid = 0.1 * np.sinh(np.linspace(-5.3, 5.3, 40))
    heights = np.array([highest(lambda x, t=t: h(x, t), [5.6, 1, 2.6])[0] for t in grid])
    expected = normalised_quantiles(grid, heights)
    np.testing.assert_allclose(row[["lower", "upper"]].astype(float), expected, rtol=5e-3)


@pytest.mark.parametrize("root_deviance", [-2.6, 1.5])
@pytest.mark.slow
def test_a_new_group_matches_the_closed_form(root_deviance):
    results = fit("y ~ 1 + (1|g)", counts(12), family="poisson", random_dist="inverse_gamma")
    new = NewGrouping(np.array([-1]), np.array([0]), np.ones((1, 1)))
    t = value_at(results, results._fit.posterior.rows().subset(slice(1)), root_deviance, new)

    def fall(x):
        lam, v = np.exp(x[1]), t - x[0]
        new_effect = (1 + 1 / lam) * (v + np.log1p(lam) - 1) + np.exp(-v) / lam
        return results.llf - results.model.loglike([x[0], lam]) + new_effect

    least = optimize.minimize(fall, [1, -1], tol=1e-3).fun
    assert np.sqrt(2 * least) == pytest.approx(abs(root_deviance), abs=5e-3)
