"""Covariance structures and dispersion models, against computations with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hglm
from tests.likelihood import oracle

N_LEVELS = 14
RING = oracle.ring(N_LEVELS)
IDENTITY = np.eye(N_LEVELS)
KNOWN = np.exp(-np.abs(np.subtract.outer(*[np.arange(N_LEVELS)] * 2)) / 2)
SIRES = [-1, -1, -1, 0, 0, 3, 3, 5, 5, 2, 7, 7, 9, 10]
DAMS = [-1, -1, -1, 1, 1, 4, 2, 6, 4, -1, 8, 6, 8, 11]


def relationship():
    """Build the additive relationship matrix by the tabular method."""
    matrix = np.zeros((N_LEVELS + 1,) * 2)  # the last row is the unknown parent's
    for i, (sire, dam) in enumerate(zip(SIRES, DAMS, strict=True)):
        matrix[i, :i] = matrix[:i, i] = (matrix[sire, :i] + matrix[dam, :i]) / 2
        matrix[i, i] = 1 + matrix[sire, dam] / 2
    return matrix[:-1, :-1]


def table():
    """Leave two levels with no rows and gaps in the series, and shuffle the rows."""
    data = oracle.simulate("gaussian", "identity", groups=N_LEVELS - 2, size=8, seed=3)
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(N_LEVELS - 2, 8)).cumsum(axis=1).ravel()
    data["y"] += 0.8 * walks + 0.5 * np.sin(data.time) + np.cos(data.g) * data.x
    data["y"] += rng.normal(0, 0.7, len(data))
    return data.sample(frac=0.8, random_state=0)


DATA = table()
G, TIME, X, Z = (DATA[name].to_numpy() for name in ("g", "time", "x", "z"))
FIXED = np.column_stack([np.ones(len(DATA)), X])
SAME, LAG, ROWS = np.equal.outer(G, G), np.abs(np.subtract.outer(TIME, TIME)), np.eye(len(DATA))


def by_level(matrix):
    return matrix[np.ix_(G, G)]


def cov(structure):
    return {"random_cov": {"g": structure}}


def known(matrix):
    return lambda lam, phi: lam * by_level(matrix) + phi * ROWS


# The random terms, the options, V as a function of the dispersions, and values for those.
MODELS = {
    "ar1 by group": (
        "ar1(time|g)",
        {},
        lambda lam, rho, phi: lam * SAME * rho**LAG + phi * ROWS,
        [0.7, -0.6, 0.4],
    ),
    "one ar1": (
        "ar1(time) + (1|g)",
        {},
        lambda lam, rho, other, phi: lam * rho**LAG + other * SAME + phi * ROWS,
        [0.7, 0.6, 0.3, 0.4],
    ),
    "covariance": ("(1|g)", cov(pd.DataFrame(KNOWN).iloc[::-1, ::-1]), known(KNOWN), [0.7, 0.4]),
    "precision": ("(1|g)", cov(hglm.Precision(np.linalg.inv(KNOWN))), known(KNOWN), [0.7, 0.4]),
    "pedigree": (
        "(1|g)",
        cov(hglm.pedigree_precision(pd.DataFrame({"g": range(N_LEVELS), "s": SIRES, "d": DAMS}))),
        known(relationship()),
        [0.7, 0.4],
    ),
    "covariance with slopes": (
        "(x|g)",
        cov(hglm.Covariance(KNOWN)),
        lambda a, b, c, phi: FIXED @ [[a, c], [c, b]] @ FIXED.T * by_level(KNOWN) + phi * ROWS,
        [0.7, 0.3, -0.2, 0.4],
    ),
    "car": (
        "(1|g)",
        cov(hglm.CAR(RING)),
        lambda lam, rho, phi: known(np.linalg.inv(IDENTITY - rho * RING))(lam, phi),
        [0.7, 0.3, 0.4],
    ),
    "sar": (
        "(1|g)",
        cov(hglm.SAR(RING)),
        lambda lam, rho, phi: known(np.linalg.matrix_power(IDENTITY - rho * RING, -2))(lam, phi),
        [0.7, -0.3, 0.4],
    ),
    "dispersion": (
        "(1|g)",
        {"dispersion": "~ x", "var_weights": "w"},
        lambda lam, a, b: lam * SAME + np.diag(np.exp(a + b * X) / DATA.w),
        [0.7, -0.5, 0.3],
    ),
    "random dispersion": (
        "(1|g)",
        {"random_dispersion": {"g": "~ z"}},
        lambda a, b, phi: np.exp(a + b * Z) * SAME + phi * ROWS,
        [-0.5, 0.3, 0.4],
    ),
    "random dispersion of a slope": (
        "(0 + time|g)",
        {"random_dispersion": {"g": "~ z"}},
        lambda a, b, phi: np.exp(a + b * Z) * SAME * np.outer(TIME, TIME) + phi * ROWS,
        [-2, 0.3, 0.4],
    ),
}


@pytest.fixture(params=MODELS)
def case(request):
    terms, options, covariance, dispersions = MODELS[request.param]
    return hglm.hglm(f"y ~ x + {terms}", DATA, **options), covariance, dispersions


def dense_profile(covariance, reml):
    """Give the profile or restricted likelihood, β̂ and its covariance."""
    weighted = np.linalg.solve(covariance, FIXED)
    spread = np.linalg.inv(FIXED.T @ weighted)
    beta = spread @ weighted.T @ DATA.y
    value = stats.multivariate_normal.logpdf(DATA.y, FIXED @ beta, covariance)
    return value + reml * 0.5 * np.linalg.slogdet(2 * np.pi * spread)[1], beta, spread


def test_loglike_is_the_multivariate_normal(case):
    model, covariance, dispersions = case
    expected = stats.multivariate_normal.logpdf(DATA.y, 0.3 + 0.2 * X, covariance(*dispersions))
    assert model.loglike([0.3, 0.2, *dispersions]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("reml", [False, True])
def test_fit_maximises_the_multivariate_normal(case, reml):
    model, covariance, _ = case
    fit = model.fit(reml=reml)
    assert fit.converged
    assert fit.method == "exact"
    dispersions, errors = fit.params.to_numpy()[2:], fit.bse.to_numpy()[2:]
    value, beta, spread = dense_profile(covariance(*dispersions), reml)
    assert fit.llf == pytest.approx(value, abs=1e-7)
    assert_allclose(fit.fe_params, beta, atol=1e-5)
    assert_allclose(fit.bse_fe, np.sqrt(np.diag(spread)), rtol=1e-4)

    def profile(at):
        return dense_profile(covariance(*at), reml)[0]

    assert_allclose(oracle.gradient(profile, dispersions, 1e-4 * errors) * errors, 0, atol=1e-3)
    information = -oracle.hessian(profile, dispersions, 1e-3 * errors)
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(information))), rtol=2e-3)


def test_levels_with_no_rows_get_their_conditional_mean():
    fit = hglm.hglm("y ~ x + (1|g)", DATA, **MODELS["pedigree"][1]).fit()
    lam, phi = fit.params.iloc[2:]
    whitened = np.linalg.solve(known(relationship())(lam, phi), DATA.y - FIXED @ fit.fe_params)
    predicted = fit.random_effects["g"].loc[range(N_LEVELS), "Intercept"]
    assert_allclose(predicted, lam * relationship()[:, G] @ whitened, atol=1e-7)


def test_laplace_on_a_map_matches_a_dense_computation():
    rng = np.random.default_rng(4)
    adjacency = oracle.ring(40)
    x, expected = rng.normal(size=40), rng.uniform(2, 10, 40)
    root = np.linalg.cholesky(0.2 * np.linalg.inv(np.eye(40) - 0.35 * adjacency))
    y = rng.poisson(expected * np.exp(0.3 * x + root @ rng.normal(size=40)))

    def laplace(params):
        precision, v = (np.eye(40) - params[3] * adjacency) / params[2], np.zeros(40)
        for _ in range(15):
            mu = expected * np.exp(params[0] + params[1] * x + v)
            v = v + np.linalg.solve(precision + np.diag(mu), y - mu - precision @ v)
        log_dets = np.linalg.slogdet([precision, precision + np.diag(mu)])[1]
        return stats.poisson.logpmf(y, mu).sum() - (v @ precision @ v + np.diff(log_dets)[0]) / 2

    best = optimize.minimize(
        lambda params: -laplace(params),
        [0, 0.3, 0.2, 0.2],
        bounds=[(-1, 1), (-1, 1), (0.02, 2), (-0.4, 0.44)],
        tol=1e-12,
    )
    data = pd.DataFrame({"y": y, "x": x, "e": expected, "g": range(40)})
    options = cov(hglm.CAR(adjacency))
    model = hglm.hglm("y ~ x + (1|g)", data, family="poisson", exposure="e", **options)
    fit = model.fit(method="laplace")
    assert fit.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(fit.params, best.x, atol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(-oracle.hessian(laplace, best.x, 1e-4))))
    assert_allclose(fit.bse, errors, rtol=2e-3)
