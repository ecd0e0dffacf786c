"""Where v | y has several modes, the reported error of `llf` covers its distance from a grid's."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hglm
from hglm.errors import ApproximationWarning

GRID_ERROR = 1e-4


def with_outliers(seed, deviation, n_groups=12, size=4):
    """Give a table in which half the rows of two groups are shifted, as if mislabelled."""
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(n_groups), size), rng.normal(size=n_groups * size)
    y = x + deviation * rng.normal(size=n_groups)[g] + rng.standard_t(3, len(g))
    for group in (0, 1):
        y[group * size :][: size // 2] += deviation * rng.uniform(0.5, 2)
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": rng.integers(3, size=len(g))})


def with_empty_groups(seed, deviation, n_groups=12, size=3):
    """Give large counts. A group of zeros has either a low mean or only structural zeros."""
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(n_groups), size), rng.normal(size=n_groups * size)
    y = rng.poisson(np.exp(2.5 + 0.3 * x + deviation * rng.normal(size=n_groups)[g]))
    y *= (rng.random(len(g)) > 0.3) & (g > 1)
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": rng.integers(3, size=len(g))})


def log_density(params, y, eta):
    if "df" in params:
        df, scale = params["df"], params["scale"]
        top = stats.t.logpdf(0, df, scale=np.sqrt(scale))
        return top - 0.5 * (df + 1) * np.log1p((y - eta) ** 2 / (df * scale))
    log_odds = params["zero[Intercept]"]
    counted = special.log_expit(-log_odds) + y * eta - np.exp(eta) - special.gammaln(y + 1)
    return np.logaddexp(counted, np.where(y == 0, special.log_expit(log_odds), -np.inf))


def grid(variance, step):
    """Give even points that span a normal effect, and the logarithms of their weights."""
    deviation = np.sqrt(variance)
    step = min(step, max(deviation, 1e-9) / 2)
    half = np.ceil(6.5 * deviation / step)
    points = step * np.arange(-half, half + 1)
    return points, special.log_softmax(-0.5 * points**2 / max(variance, 1e-18))


def by_grid(params, data, step):
    """Integrate g's intercepts on a grid, within a grid over its slopes or over h's effects."""
    v, log_weights = grid(params["var(Intercept|g)"], step)
    u, others = grid(params.get("var(x|g)", params.get("var(Intercept|h)", 0)), step)
    is_crossed, total = "var(Intercept|h)" in params, 0
    for _, rows in data.groupby("g"):
        y, x = (rows[name].to_numpy()[:, None, None] for name in "yx")
        eta = params["Intercept"] + params["x"] * x + v[:, None] + u * (1 if is_crossed else x)
        terms = log_density(params, y, eta)
        if not is_crossed:
            total += special.logsumexp(terms.sum(axis=0) + log_weights[:, None] + others)
            continue
        a, b, c = (np.exp(terms[rows["h"] == level].sum(axis=0)) for level in range(3))
        pairs = (np.exp(log_weights)[:, None] * a)[:, :, None] * b[:, None]
        with np.errstate(divide="ignore"):
            total += np.log(np.tensordot(pairs, c, (0, 0)))
    if is_crossed:
        return special.logsumexp(total + others[:, None, None] + others[:, None] + others)
    return total


def fit(terms, data):
    """Give a fit, its real error, and whether it warned of that."""
    is_count = data["y"].dtype.kind == "i"
    options = {"family": "poisson", "zero_inflation": "~ 1"} if is_count else {"family": "t"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = hglm.hglm(f"y ~ x + {terms}", data, **options).fit()
    step = 0.7 / np.sqrt(data["y"].max()) if is_count else np.sqrt(results.params["scale"]) / 2.5
    error = abs(results.llf - by_grid(results.params, data, step))
    return results, error, any(w.category is ApproximationWarning for w in caught)
