"""Brute-force integration of one-way models on a grid, sharing no code with the package."""

import numpy as np
import pandas as pd
from scipy import special, stats

TAILS = (0.025, 0.975)


def one_way(kind, groups, seed, rows=5, variance=0.5):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), rows)
    v = rng.normal(0, np.sqrt(variance), groups)[g]
    y = {
        "gaussian": lambda: rng.normal(0.5 + v, np.sqrt(0.5)),
        "poisson": lambda: rng.poisson(np.exp(0.5 + v)),
        "binomial": lambda: rng.binomial(1, special.expit(0.3 + v)),
    }[kind]()
    return pd.DataFrame({"y": y, "g": g})


def grid_cdf(points, weights):
    """The distribution function of masses on an even grid."""
    below = (np.cumsum(weights) - 0.5 * weights) / weights.sum()
    return lambda x: np.interp(x, points, below)


def normal_normal(data, method, width=None):
    """Give the distribution functions of the intercept, λ, φ, a group's effect and a new y."""
    means, n, m = data.groupby("g")["y"].mean().to_numpy(), data["g"].nunique(), 5
    within = ((data["y"] - means[data["g"]]) ** 2).sum()
    between, mean = m * ((means - means.mean()) ** 2).sum(), means.mean()
    log_lam, log_phi = np.linspace(-22, 14, 721), np.linspace(-3, 2, 401)
    if width:
        log_lam = log_phi = np.log(0.5) + np.linspace(-width, width, 401)
    lam, phi = np.exp(log_lam)[:, None], np.exp(log_phi)[None]
    total = phi + m * lam
    prior = lam / total if method == "c1" else np.sqrt(lam)  # in the logarithms
    log_density = np.log(prior) - 0.5 * (n * (m - 1) * np.log(phi) + within / phi)
    log_density -= 0.5 * ((n - 1) * np.log(total) + between / total)
    weights, share, error = special.softmax(log_density), m * lam / total, total / (n * m)

    def mixture(centre, variance):
        return lambda x: (weights * special.ndtr((x - centre) / np.sqrt(variance))).sum()

    by_lam, by_phi = grid_cdf(log_lam, weights.sum(axis=1)), grid_cdf(log_phi, weights.sum(axis=0))
    return {
        "Intercept": mixture(mean, error),
        "var(Intercept|g)": lambda x: by_lam(np.log(x)),
        "scale": lambda x: by_phi(np.log(x)),
        "effect": mixture(share * (means[0] - mean), lam * (1 - share) + share**2 * error),
        "new group": mixture(mean, error + lam),
        "new response": mixture(mean, error + lam + phi),
    }


def poisson_gamma(data, fitted_totals):
    """The same under C1, whose working weights are the fitted means."""
    totals, m = data.groupby("g")["y"].sum().to_numpy(), 5
    beta, log_lam = 0.5 + 0.3 * np.sinh(np.linspace(-3.5, 6, 400)), np.linspace(-12, 6, 300)
    mu, shape = m * np.exp(beta)[:, None, None], np.exp(-log_lam)[None, :, None]
    log_density = special.gammaln(shape + totals) - special.gammaln(shape)
    log_density = log_density - shape * np.log1p(mu / shape) - totals * np.log1p(shape / mu)
    prior = (
        np.sqrt(((fitted_totals / (1 + fitted_totals / shape)) ** 2).sum(axis=2)) / shape[..., 0]
    )
    weights = special.softmax(log_density.sum(axis=2) + np.log(prior * np.gradient(beta)[:, None]))
    by_lam, a, rate = grid_cdf(log_lam, weights.sum(axis=0)), shape[..., 0], (shape + mu)[..., 0]
    return {
        "Intercept": grid_cdf(beta, weights.sum(axis=1)),
        "var(Intercept|g)": lambda x: by_lam(np.log(x)),
        "effect": lambda x: (weights * special.gammainc(a + totals[0], rate * np.exp(x))).sum(),
        "new group": lambda x: (weights * special.gammainc(a, a * np.exp(x - beta[:, None]))).sum(),
    }


def binomial_normal(data, fitted_weights):
    """The same under C1; `fitted_weights` holds each group's sum of μ(1 − μ)."""
    totals, m = data.groupby("g")["y"].sum().to_numpy(), data.groupby("g").size().iloc[0]
    beta, log_sd = 0.3 * np.sinh(np.linspace(-4.5, 4.5, 161)), np.linspace(-5, 3, 121)
    z = np.linspace(-7, 7, 281)
    v = np.exp(log_sd)[:, None] * z
    eta, lam = beta[:, None, None] + v, np.exp(2 * log_sd)
    counts, groups = np.unique(totals, return_counts=True)
    base = stats.norm.logpdf(z) - m * np.logaddexp(0, eta)
    log_density = sum(
        k * np.log(np.exp(base + t * eta).sum(2) + 1e-300)
        for t, k in zip(counts, groups, strict=True)
    )
    prior = lam * np.sqrt(((fitted_weights / (1 + fitted_weights * lam[:, None])) ** 2).sum(axis=1))
    weights = special.softmax(log_density + np.log(prior * np.gradient(beta)[:, None]))
    joint = (weights[:, :, None] * special.softmax(base + totals[0] * eta, axis=2)).sum(axis=0)
    below, by_sd = np.cumsum(joint, axis=1) - 0.5 * joint, grid_cdf(log_sd, weights.sum(axis=0))
    return {
        "Intercept": grid_cdf(beta, weights.sum(axis=1)),
        "var(Intercept|g)": lambda x: by_sd(0.5 * np.log(x)),
        "effect": lambda x: sum(np.interp(x, *row) for row in zip(v, below, strict=True)),
    }
