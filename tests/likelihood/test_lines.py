"""Plug-in limits, which are those of v | y, θ alone, against brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hglm
from tests.likelihood import oracle

TAILS = np.array([0.025, 0.975])


def sampled_tails(results, matrix, log_prior, log_rows, targets, limits, size=150_000):
    """Give P(target ≤ limit) by importance sampling of all the effects at once."""
    rng, fixed = np.random.default_rng(0), results.predict(which="linear", effects=False).to_numpy()
    mean = np.concatenate([table.to_numpy().ravel() for table in results.random_effects.values()])
    covariance = 0.3 * np.eye(len(mean))
    for draws in (size // 10,) * 4 + (size,):
        proposal = stats.multivariate_t(mean, covariance, df=8, seed=rng)
        v = proposal.rvs(draws)
        log_weights = log_prior(v) + log_rows(fixed + v @ matrix.T).sum(axis=1) - proposal.logpdf(v)
        weights = special.softmax(log_weights)
        mean, covariance = weights @ v, np.cov(v.T, aweights=weights)
    values = v @ targets.T
    return np.stack([weights @ (values <= side) for side in limits.T], axis=1)


def indicators(codes):
    return np.eye(codes.max() + 1)[codes]


@pytest.mark.parametrize("variance", [0.3, 6.0])
def test_a_conjugate_effect_has_its_gamma_limits(variance):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 3)
    y = rng.poisson(2 * rng.gamma(1 / variance, variance, 30)[g])
    data = pd.DataFrame({"y": y, "g": g})
    results = hglm.hglm("y ~ 1 + (1|g)", data, family="poisson", random_dist="gamma").fit()
    intercept, lam = results.params
    exact = stats.gamma(1 / lam + np.bincount(g, y), scale=1 / (1 / lam + 3 * np.exp(intercept)))
    table = results.ranef(scale="u", method="plugin")
    assert_allclose(exact.cdf(table["lower"]), 0.025, atol=1e-3)
    assert_allclose(exact.cdf(table["upper"]), 0.975, atol=3e-3)
    errors = results.ranef(method="plugin")["se"]
    assert_allclose(errors**2, special.polygamma(1, exact.args[0]), rtol=0.05)


def test_a_slope_of_either_sign_shares_its_levels_law():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(12), 4)
    x = np.tile([-2.0, -1, 1, 2], 12)
    data = pd.DataFrame({"g": g, "x": x, "y": rng.poisson(np.exp(x * rng.normal(0, 0.6, 12)[g]))})
    results = hglm.hglm("y ~ 0 + (0 + x|g)", data, family="poisson").fit()
    effects = results.ranef(method="plugin")[["lower", "upper"]].to_numpy()
    rows = results.get_prediction(which="linear", method="plugin").conf_int()
    assert_allclose(rows, np.sort(x[:, None] * effects[g], axis=1), atol=2e-3)


def test_binary_slopes_match_a_grid():
    rng, g = np.random.default_rng(1), np.repeat(np.arange(40), 6)
    x, v = rng.normal(size=240), rng.normal(0, [1.5, 1.0], (40, 2))[g]
    y = rng.binomial(1, special.expit(v[:, 0] + v[:, 1] * x))
    results = hglm.hglm(
        "y ~ x + (x|g)", pd.DataFrame({"g": g, "x": x, "y": y}), family="binomial"
    ).fit()
    effects = results.ranef(method="plugin")[["lower", "upper"]].to_numpy().reshape(40, 2, 2)
    rows = results.get_prediction(which="linear", method="plugin").conf_int()
    fixed = results.predict(which="linear", effects=False).to_numpy()
    standard = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random_base2(16))
    draws = standard @ np.linalg.cholesky(results.cov_re["g"]).T
    for level in range(8):
        own = g == level
        eta = fixed[own] + draws[:, :1] + draws[:, 1:] * x[own]
        weights = special.softmax((y[own] * eta - np.logaddexp(0, eta)).sum(axis=1))
        for values, limits in ((draws, effects[level]), (eta, rows[own])):
            tails = np.stack([weights @ (values <= side) for side in limits.T], axis=1)
            assert_allclose(tails, np.broadcast_to(TAILS, tails.shape), atol=1.5e-3)


@pytest.mark.parametrize("kind", ["binary crossed", "gamma nested"])
def test_dependent_blocks_are_close_to_importance_sampling(kind):
    rng = np.random.default_rng(4)
    if kind == "binary crossed":
        a, b = np.indices((6, 6)).reshape(2, -1)
        y = rng.binomial(1, special.expit(rng.normal(0, 1.5, 6)[a] + rng.normal(0, 1.5, 6)[b]))
        options = {"family": "binomial"}
    else:
        b = np.repeat(np.arange(9), 2)
        a = b // 3
        y = rng.poisson(3 * np.array([0.2, 1, 3])[a] * rng.gamma(1.5, 1 / 1.5, 9)[b])
        options = {"family": "poisson", "random_dist": "gamma"}
    data = pd.DataFrame({"a": a, "b": b, "y": y})
    results = hglm.hglm("y ~ 1 + (1|a) + (1|b)", data, **options).fit(method="laplace")
    lam = np.repeat(results.params.to_numpy()[1:], [a.max() + 1, b.max() + 1])
    assert lam.min() > 0.2
    matrix = np.hstack([indicators(a), indicators(b)])
    if kind == "binary crossed":
        densities = lambda v: -0.5 * v**2 @ (1 / lam), lambda eta: y * eta - np.logaddexp(0, eta)
    else:
        densities = lambda v: (v - np.exp(v)) @ (1 / lam), lambda eta: y * eta - np.exp(eta)

    effects = results.ranef(method="plugin")[["lower", "upper"]].to_numpy()
    rows = (
        results.get_prediction(which="linear", method="plugin").conf_int() - results.params.iloc[0]
    )
    targets = np.vstack([np.eye(len(lam)), matrix])
    tails = sampled_tails(results, matrix, *densities, targets, np.vstack([effects, rows]))
    assert np.abs(tails - TAILS).max() < 0.003


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_series_is_close_to_a_smoother_on_a_grid(family):
    rng, link = np.random.default_rng(3), {"binomial": "logit", "poisson": "log"}[family]
    mean = oracle.MEANS[link](oracle.series(rng, 300, 3, 0.9) - 1.5)
    y = rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean)
    data = pd.DataFrame({"y": y, "t": np.arange(300)})
    results = hglm.hglm("y ~ ar1(t)", data, family=family).fit()
    intercept, variance, rho = results.params
    assert variance > 1.5

    z, width = np.linspace(-6, 6, 601, retstep=True)
    v, moves = np.sqrt(variance) * z, stats.norm.pdf(z, rho * z[:, None], np.sqrt(1 - rho**2))
    steps = np.exp(oracle.log_response(family, link, y[:, None], intercept + v, trials=1))
    forward, backward = [stats.norm.pdf(z) * steps[0]], [np.ones_like(z)]
    for ahead, behind in zip(steps[1:], steps[:0:-1], strict=True):
        forward.append(forward[-1] / forward[-1].sum() @ moves * ahead)
        backward.append(moves @ (behind * backward[-1] / backward[-1].sum()))
    below = (np.array(forward) * backward[::-1]).cumsum(axis=1)
    edges = v + 0.5 * width * np.sqrt(variance)
    limits = results.ranef(method="plugin")[["lower", "upper"]].to_numpy()
    tails = [np.interp(x, edges, cdf / cdf[-1]) for x, cdf in zip(limits, below, strict=True)]
    assert np.abs(tails - TAILS).max() < 0.003
