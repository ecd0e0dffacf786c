"""The further responses by SciPy and plain sums, a table with one of each, and checks of a family.

A density here takes (y, w, μ, *parameters), where w is the row's `var_weights`.
"""

import warnings
from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hglm

INVERSES = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "sqrt": np.square,
    "inverse": lambda eta: 1 / eta,
    "inverse_squared": lambda eta: eta**-0.5,
    "logit": special.expit,
    "probit": special.ndtr,
    "cauchit": stats.cauchy.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "loglog": stats.gumbel_r.cdf,
}


def tweedie(y, w, mu, phi, p, terms=60):
    rate, amount = w * mu ** (2 - p) / (phi * (2 - p)), phi / w * (p - 1) * mu ** (p - 1)
    j = np.arange(1, terms + 1).reshape(-1, *[1] * np.broadcast(y, rate).ndim)
    logs = stats.poisson.logpmf(j, rate)
    logs = logs + stats.gamma.logpdf(np.where(y > 0, y, 1), j * (2 - p) / (p - 1), scale=amount)
    return np.where(y > 0, special.logsumexp(logs, axis=0), -rate)


def _count(law, shapes):
    return lambda y, w, *given: law.logpmf(np.rint(y * w), *shapes(w, *given))


DENSITIES = {
    "poisson": _count(stats.poisson, lambda w, mu: [w * mu]),
    "negativebinomial": _count(stats.nbinom, lambda w, mu, phi: [w / phi, 1 / (1 + phi * mu)]),
    "negativebinomial1": _count(stats.nbinom, lambda w, mu, phi: [w * mu / phi, 1 / (1 + phi)]),
    "binomial": _count(stats.binom, lambda w, mu: [w, mu]),
    "betabinomial": _count(stats.betabinom, lambda w, mu, phi: [w, mu / phi, (1 - mu) / phi]),
    "gamma": lambda y, w, mu, phi: stats.gamma.logpdf(y, w / phi, scale=mu * phi / w),
    "beta": lambda y, w, mu, phi: stats.beta.logpdf(y, w * mu / phi, w * (1 - mu) / phi),
    "student_t": lambda y, w, mu, phi, df: stats.t.logpdf(y, df, mu, np.sqrt(phi / w)),
    "tweedie": tweedie,
}


def density_of(family):
    base = DENSITIES[family.name]

    def inflated(y, w, mu, *parameters):
        *own, zero = parameters
        kept = np.log1p(-zero) + base(y, w, mu, *own)
        return np.where(y == 0, np.logaddexp(np.log(zero), kept), kept)

    def hurdle(y, w, mu, *parameters):
        *own, zero = parameters
        lost = np.log(-np.expm1(base(0 * y, w, mu, *own))) if family.discrete else 0
        return np.where(y == 0, np.log(zero), np.log1p(-zero) + base(y, w, mu, *own) - lost)

    if family.title.startswith("zero-inflated"):
        return inflated
    return hurdle if family.title.startswith("hurdle") else base


def _table(n_groups=12, size=10):
    rng, n = np.random.default_rng(2), n_groups * size
    g, t = np.repeat(np.arange(n_groups), size), np.tile(np.arange(size), n_groups)
    x, z, w = rng.normal(1, 1, n), rng.normal(size=n), rng.integers(1, 4, n)
    eta = 0.4 + 0.4 * x + 0.7 * rng.normal(size=n_groups)[g]
    mu, share = np.exp(eta), special.expit(eta - 1)
    kept = rng.random(n) > special.expit(-0.8 + 0.7 * z + 1.3 * rng.normal(size=n_groups)[g])
    chance = rng.beta(6 * share, 6 * (1 - share))
    ratings = np.digitize(1.5 * eta + rng.logistic(size=n), [0, 1.2, 2.5])
    columns = {
        "zip": rng.poisson(mu) * kept,
        "zinb": rng.poisson(mu * rng.gamma(2, 0.5, n)) * kept,
        "rate": rng.poisson(w * mu * rng.gamma(2, 0.5, n)) * kept / w,
        "nb1": rng.poisson(rng.gamma(mu / 1.5, 1.5)),
        "amount": rng.gamma(3, mu / 3) * kept,
        "share": chance,
        "cover": chance * kept,
        "wins": rng.binomial(10, chance),
        "some": rng.binomial(10, chance) * kept,
        "claim": rng.gamma(rng.poisson(mu**0.5 / 0.75), 0.75 * mu**0.5),
        "heavy": eta + 0.6 * rng.standard_t(3, n),
        "rating": pd.Categorical.from_codes(ratings, ["poor", "fair", "good", "best"], True),
    }
    return pd.DataFrame({"g": g, "t": t, "x": x, "z": z, "w": w, "n": 10, **columns})


DATA = _table()


@cache
def fit(formula, method="auto", **options):
    """Fit `DATA`, which must raise no warning."""
    with warnings.catch_warnings(action="error"):
        return hglm.hglm(formula, DATA, **options).fit(method)


def predictor(params, data, prefix=None):
    """Give the fixed part of η, or of the predictor whose coefficients are ``prefix[x]``."""
    columns = {"Intercept": np.ones(len(data)), "x": data.x.to_numpy(), "z": data.z.to_numpy()}
    label = (prefix + "[{}]" if prefix else "{}").format
    return sum(params.get(label(name), 0) * column for name, column in columns.items())[:, None]


def own_parameters(family, params, data, zero_effect=0):
    values = {"zero": special.expit(predictor(params, data, "zero") + zero_effect)}
    values["scale"] = np.exp(predictor(params, data, "log_scale"))
    return [params.get(p.name, values.get(p.name)) for p in family.parameters]


def row_loglikes(results, params, eta, zero_effect=0, weights=1, data=DATA):
    family, y = results.model.family, results.model.endog[:, None]
    inverse = INVERSES[family.link.name]
    if family.levels:
        cuts = np.array([-np.inf, *params.filter(like="threshold"), np.inf])
        chances = inverse(cuts[y.astype(int) + 1] - eta) - inverse(cuts[y.astype(int)] - eta)
        return np.log(np.maximum(chances, 1e-300))
    own = own_parameters(family, params, data, zero_effect)
    return density_of(family)(y, np.reshape(weights, (-1, 1)), inverse(eta), *own)


def normal_grid(*sizes):
    """Give the points of a plain grid, as (dimensions, points), and their normal masses."""
    points = np.array(list(product(*(np.linspace(-6, 6, size) for size in sizes if size)))).T
    masses = np.exp(-0.5 * (points**2).sum(axis=0))
    return points, masses / masses.sum()


def integrated(rows, masses, groups=DATA.g):
    sums = pd.DataFrame(rows).groupby(np.asarray(groups)).sum().to_numpy()
    return special.logsumexp(sums, b=masses, axis=1).sum()


def grid_loglike(results, params, offset=0, weights=1):
    """Give ℓ of a model with ``(1|g)`` in the mean, and perhaps in the zero formula."""
    points, masses = normal_grid(81, 31 if "var(Intercept|zero:g)" in params else 0)
    eta = (
        predictor(params, DATA)
        + np.reshape(offset, (-1, 1))
        + params["var(Intercept|g)"] ** 0.5 * points[0]
    )
    zero_effect = params.get("var(Intercept|zero:g)", 0) ** 0.5 * points[-1]
    return integrated(row_loglikes(results, params, eta, zero_effect, weights), masses)


def check_maximum(results, loglike=None, **options):
    """Check the value, the slopes and the curvatures of ℓ, in units of the standard errors."""
    loglike = loglike or (lambda params: grid_loglike(results, params, **options))
    peak, step = loglike(results.params), 0.02
    assert results.converged
    assert results.llf == pytest.approx(peak, abs=2e-3)
    for axis in np.linalg.cholesky(results.cov_params()).T:
        ahead, behind = (loglike(results.params + sign * step * axis) for sign in (1, -1))
        assert (ahead - behind) / (2 * step) == pytest.approx(0, abs=0.01)
        assert (2 * peak - ahead - behind) / step**2 == pytest.approx(1, abs=0.02)


def check_frequencies(formula, **options):
    repeated = DATA.loc[DATA.index.repeat(DATA.w)].reset_index(drop=True)
    expected = hglm.hglm(formula, repeated, **options).fit("laplace")
    weighted = fit(formula, "laplace", freq_weights="w", **options)
    assert (weighted.llf, weighted.nobs) == pytest.approx((expected.llf, expected.nobs), abs=1e-6)
    np.testing.assert_allclose(weighted.params, expected.params, atol=1e-4)
    np.testing.assert_allclose(weighted.bse, expected.bse, rtol=1e-3)


def _column(values):
    return np.asarray(values, float).reshape(-1, 1)


def check_density(family, y, weights, mu, parameters, expected=None, tolerance=1e-9):
    """Check `log_density`, and the two parts into which the fit splits it."""
    y, weights, mu = np.broadcast_arrays(*map(_column, (y, weights, mu)))
    eta, parameters = family.link.link(mu), [np.full((1, 1), x, float) for x in parameters]
    if expected is None:
        with np.errstate(all="ignore"):
            expected = density_of(family)(y, weights, mu, *parameters)
    linked = [p.link.link(x) for p, x in zip(family.parameters, parameters, strict=True)]
    varying = family.derivatives(family.prepare(y, weights, None), [eta, *linked], [()])[()]
    whole = varying + family.normaliser(y, weights, None, linked)[0]
    for found in (whole, family.log_density(y, weights, eta, parameters)):
        np.testing.assert_allclose(found, _column(expected), rtol=tolerance, atol=tolerance)


def check_derivatives(family, y, weights, mu, parameters, step=1e-5):
    """Check three orders in η and the zero predictor, and two with each other parameter."""
    y, weights, mu = np.broadcast_arrays(*map(_column, (y, weights, mu)))
    counts = _column(np.arange(len(y)) % 3 + 1)
    linked = [p.link.link(np.full((1, 1), x)) for p, x in zip(family.parameters, parameters)]  # noqa: B905
    at, rows = [family.link.link(mu), *linked], family.prepare(y, weights, counts)
    random = [0, *(k + 1 for k, p in enumerate(family.parameters) if p.formula)]
    keys = [key for k in range(4) for key in combinations_with_replacement(random, k)]
    held = [k for k in range(len(at)) if k not in random]
    keys += [tuple(sorted((*key, k))) for key in keys if len(key) < 3 for k in held]

    def difference(function, place):
        ends = ([x + s * step * (k == place) for k, x in enumerate(at)] for s in (1, -1))
        return np.subtract(*map(function, ends)) / (2 * step)

    found = family.derivatives(rows, at, keys)
    for key in keys[1:]:
        place = next((k for k in key if k in held), key[-1])
        lower = list(key)
        lower.remove(place)
        expected = difference(
            lambda x, lower=tuple(lower): family.derivatives(rows, x, [lower])[lower], place
        )
        np.testing.assert_allclose(found[key], expected, 1e-5, 1e-6, err_msg=str(key))
    for place, slope in enumerate(family.normaliser(y, weights, counts, linked)[1:], 1):
        expected = difference(lambda x: family.normaliser(y, weights, counts, x[1:])[0], place)
        np.testing.assert_allclose(slope + 0 * y, expected + 0 * y, 1e-5, 1e-6)


def check_distribution(family, weight, mu, parameters):
    """Check the cdf, the mean, the variance and the draws against sums of the density."""
    given = np.full(1, float(weight)), family.link.link(np.full(1, mu))
    given = *given, [np.full(1, float(x)) for x in parameters]
    if family.discrete:
        y = edges = np.arange(weight + 1 if family.has_trials else 400) / weight
        widths = np.ones(len(y))
    else:  # the midpoint rule, on a scale that stretches the ends of the range
        stretch = {-np.inf: np.sinh, 0: special.expit if family.mean_range[1] == 1 else np.exp}
        points = stretch[family.mean_range[0]](np.linspace(-18, 12, 12001))
        y, edges, widths = points[1::2], points[2::2], np.diff(points[::2])
        if family.takes_zeros:
            y, edges, widths = np.append(0, y), np.append(0, edges), np.append(1, widths)
    with np.errstate(all="ignore"):
        masses = widths * np.exp(density_of(family)(y, weight, mu, *parameters))
    mean, cdf = masses @ y, np.cumsum(masses)
    np.testing.assert_allclose(family.distribution_function(edges, *given), cdf, atol=2e-5)
    below = cdf - masses * (family.discrete | (edges == 0) & family.takes_zeros)
    np.testing.assert_allclose(family.probability_below(edges, *given), below, atol=2e-5)
    assert family.expected(*given) == pytest.approx(mean, rel=1e-4)
    assert family.response_variance(*given) == pytest.approx(masses @ (y - mean) ** 2, rel=1e-4)
    many = [np.repeat(x, 20_000) for x in (*given[:2], *given[2])]
    draws = np.sort(family.simulate(np.random.default_rng(0), *many[:2], many[2:]))
    # Kolmogorov's distance passes 0.014 once in a thousand samples of this size.
    assert np.abs(np.searchsorted(draws, edges + 1e-12) / len(draws) - cdf).max() < 0.014


def notes(results):
    return " ".join(str(results.summary()).split())


def check_laplace(formula, expected, **options):
    """Compare ℓ, and the estimate and standard error of x, with glmmTMB 1.1.5 or ordinal's clmm."""
    results = fit(formula, "laplace", **options)
    assert (results.llf, results.params["x"], results.bse["x"]) == pytest.approx(expected, abs=5e-5)
