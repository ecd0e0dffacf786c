"""Profiles of an AR(1) model that run into ρ = 1 or φ = 0, against dense matrices."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import hglm
from hglm.errors import ConvergenceWarning

GROUPS, TIMES = 16, 6


def dense_loglike(y, variance, rho, scale):
    """ℓ at the best intercept; `y` has a row for each group."""
    covariance = variance * linalg.toeplitz(rho ** np.arange(TIMES)) + scale * np.eye(TIMES)
    precision = np.linalg.inv(covariance)
    residuals = y - (y @ precision).sum() / (GROUPS * precision.sum())
    log_det = np.linalg.slogdet(2 * np.pi * covariance)[1]
    return -0.5 * (GROUPS * log_det + (residuals @ precision * residuals).sum())


def dense_profile(y, place, value):
    def fall(others):
        return -dense_loglike(y, *np.insert(others, place, value))

    bounds = np.delete([(1e-3, 20), (-1, 1), (1e-6, 20)], place, axis=0)
    starts = np.delete(
        [(0.5, 0.9, 1.0), (2.0, 0.3, 0.1), (0.3, -0.95, 2.0), (0.3, 0.99, 2.0)], place, axis=1
    )
    return -min(optimize.minimize(fall, start, bounds=bounds).fun for start in starts)


def series(seed):
    rng = np.random.default_rng(seed)
    correlation = linalg.toeplitz(0.8 ** np.arange(TIMES))
    effects = rng.multivariate_normal(np.zeros(TIMES), correlation, GROUPS, method="cholesky")
    y = effects + 1.4 * rng.normal(size=(GROUPS, TIMES))
    group, time = np.indices(y.shape).reshape(2, -1)
    return y, hglm.hglm("y ~ ar1(t|g)", pd.DataFrame({"y": y.ravel(), "g": group, "t": time}))


@pytest.mark.parametrize("seed", [1, 4, 9, 11, 14, 23, 24, 31, 43, 58, 59, 96])
@pytest.mark.slow
def test_limits_are_found_where_the_other_parameters_are_at_their_bounds(seed):
    y, model = series(seed)
    results = model.fit()
    limits = results.conf_int(method="profile").to_numpy()[1:]
    assert np.isfinite(limits).all()
    for place, side in np.argwhere((limits != 0) & (np.abs(limits) != 1)):
        fall = results.llf - dense_profile(y, place, limits[place, side])
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


@pytest.mark.parametrize("seed", [43, 311, 429])
def test_a_scale_of_zero_does_not_hide_a_higher_peak(seed):
    y, model = series(seed)
    assert model.fit().llf > max(dense_profile(y, 2, scale) for scale in (1.5, 2, 2.5)) - 1e-6


@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
def test_a_profile_that_rises_above_the_fit_says_so(monkeypatch):
    monkeypatch.setattr(sys.modules["hglm.fitting.estimate"], "other_starts", lambda *_: ())
    results = series(429)[1].fit()
    with pytest.warns(ConvergenceWarning, match="higher likelihood than the fit"):
        results.conf_int(method="profile")
