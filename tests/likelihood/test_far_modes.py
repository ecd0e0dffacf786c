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


def with_two_lines(seed, deviation, n_groups=4, size=8):
    """Give a table in which half the rows of one group have another intercept and slope."""
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(n_groups), size), rng.normal(size=n_groups * size)
    intercepts, slopes = deviation * rng.normal(size=(2, n_groups))[:, g]
    y = x + intercepts + slopes * x + rng.standard_t(3, len(g))
    y[: size // 2] += deviation * (1 + x[: size // 2])
    return pd.DataFrame({"y": y, "x": x, "g": g})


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


def check(terms, data, params, step, **options):
    """Compare `llf` at these values with the grid's, and give the real error and any warning."""
    model = hglm.hglm(f"y ~ x + {terms}", data, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(start_params=pd.Series(params), maxiter=0)
    error = abs(results.llf - by_grid(results.params, data, step))
    assert error < results.integration.error + GRID_ERROR
    assert error < 0.02 or any(w.category is ApproximationWarning for w in caught)
    return error


T = {"Intercept": 0, "x": 1, "scale": 1, "df": 3}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("deviation", [10, 60, 1000])
def test_outliers_in_small_groups(seed, deviation):
    params = T | {"var(Intercept|g)": deviation**2}
    check("(1|g)", with_outliers(seed, deviation), params, 0.2, family="t")


@pytest.mark.parametrize("seed", [1, 7])
def test_outliers_with_a_slope_of_their_own(seed):
    params = T | {"var(Intercept|g)": 400, "var(x|g)": 400}
    check("(x||g)", with_two_lines(seed, 20), params, 0.25, family="t")


def test_outliers_under_crossed_terms():
    params = T | {"var(Intercept|g)": 36, "var(Intercept|h)": 0.25}
    check("(1|g) + (1|h)", with_outliers(0, 6, n_groups=5), params, 0.3, family="t")


@pytest.mark.parametrize(
    ("terms", "others"),
    [("(1|g)", {}), ("(x||g)", {"var(x|g)": 0.1}), ("(1|g) + (1|h)", {"var(Intercept|h)": 0.02})],
)
def test_groups_of_zeros_under_zero_inflation(terms, others):
    params = {"Intercept": 2.5, "x": 0.3, "var(Intercept|g)": 1.5, "zero[Intercept]": -1} | others
    data = with_empty_groups(0, 1, n_groups=6)
    assert check(terms, data, params, 0.04, family="poisson", zero_inflation="~ 1") < 0.02
