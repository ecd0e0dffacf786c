import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import hglm
from tests.results.analysis_models import DATA, LINEAR, R, X, by_frequency, covariances, gls, linear

CURVE = "Reaction ~ Days + I(Days ** 2) + (Days|Subject)"
CAKE = "angle ~ recipe + temp + (1|recipe:replicate)"


def uneven(name):
    data = hglm.datasets.load(name)
    rows = np.arange(len(data))
    return data[(rows % 7 != 0) & (rows > 5)] if name == "sleepstudy" else data[rows % 11 != 0]


@pytest.mark.parametrize(
    ("case", "table", "formula", "options", "reml", "rows"),
    [
        ("slopes_reml", "sleepstudy", CURVE, {}, True, [1, 2]),
        ("slopes_ml", "sleepstudy", CURVE, {}, False, [1, 2]),
        ("weights", "cake", CAKE, {"var_weights": "temp"}, True, [1, 2, 3]),
        ("crossed", "cake", CAKE + " + (1|replicate)", {}, True, [1, 2]),
    ],
)
def test_against_lmertest(case, table, formula, options, reml, rows):
    results = hglm.hglm(formula, uneven(table), **options).fit(reml=reml)
    identity, expected = np.eye(len(results.fe_params)), R["satterthwaite"][case]
    each = results.t_test(identity, ddf="satterthwaite")
    assert_allclose(each.df_denom, expected["df"], rtol=1e-4)
    assert_allclose(each.pvalue, expected["p"], rtol=2e-3)
    joint = results.wald_test(identity[rows], ddf="satterthwaite")
    found = [joint.fvalue, joint.df_num, joint.df_denom, joint.pvalue]
    assert_allclose(found, list(expected["joint"].values()), rtol=3e-4)


@pytest.mark.parametrize("name", [name for name in LINEAR if name != "boundary"])
def test_against_dense_differences(name):
    def restricted(dispersions):
        covariance = sum(covariances(name, dispersions))
        beta, spread = gls(X, DATA.y.to_numpy(), covariance)
        residual = DATA.y.to_numpy() - X @ beta
        volumes = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(spread)[1]
        return -0.5 * (volumes + residual @ np.linalg.solve(covariance, residual))

    def variances(dispersions):
        return np.diag(gls(X, DATA.y.to_numpy(), sum(covariances(name, dispersions)))[1])

    results = linear(name, reml=True)
    at = results.params.to_numpy()[2:]
    slopes = approx_fprime(at, variances, centered=True).reshape(2, -1)
    information = -approx_hess3(at, restricted)
    if name == "dispersion":  # here the fit's own information is a coarse difference
        information = np.linalg.inv(results.cov_params().iloc[2:, 2:])
    spread = np.diag(slopes @ np.linalg.solve(information, slopes.T))
    found = results.t_test(np.eye(2), ddf="satterthwaite").df_denom
    assert_allclose(found, 2 * variances(at) ** 2 / spread, rtol=1e-3)


@pytest.mark.parametrize("name", ["boundary", "fixed only"])
def test_without_a_variance_it_is_the_residual_degrees_of_freedom(name):
    test = linear(name, reml=True).wald_test(np.eye(2), ddf="satterthwaite")
    assert test.df_denom == pytest.approx(len(DATA) - 2, rel=1e-4)


def test_frequencies_count_as_rows():
    fits = by_frequency("y ~ x + (1|g)", "gaussian")
    weighted, repeated = (fit.t_test(np.eye(2), ddf="satterthwaite").df_denom for fit in fits)
    assert_allclose(weighted, repeated, rtol=1e-4)
