import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import hglm
from tests.results import means_models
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


def kenward_roger(results, contrasts):
    table = results.summary_frame(ddf="kenward-roger")[: len(results.fe_params)]
    test = results.wald_test(contrasts, ddf="kenward-roger")
    return {
        "se": table["se"],
        "df": table["df"],
        "joint": [test.fvalue, test.df_denom, test.pvalue],
    }


@pytest.mark.parametrize("case", ["slopes", "crossed", "boundary"])
def test_kenward_roger_against_pbkrtest(case):
    flat = hglm.datasets.load("dyestuff2").drop([0, 8, 21]).assign(x=np.arange(1, 28) % 3)
    formula, data, contrasts = {
        "slopes": (CURVE, uneven("sleepstudy"), np.eye(3)[1:]),
        "crossed": ("angle ~ recipe + (1|replicate) + (1|heat)", means_models.CAKE, np.eye(3)),
        "boundary": ("Yield ~ x + (1|Batch)", flat, np.eye(2)),
    }[case]
    results = hglm.hglm(formula, data).fit(reml=True)
    assert bool(results.is_singular) == (case == "boundary")
    found = kenward_roger(results, contrasts)
    for name, expected in means_models.R["kenward_roger"][case].items():
        assert_allclose(found[name], expected, rtol=3e-4)


def test_kenward_roger_against_mmrm():
    formula, data = "FEV1 ~ FEV1_BL + RACE + SEX + ARMCD*AVISIT", hglm.datasets.load("fev")
    results = hglm.hglm(formula, data, residual_cov="us(AVISIT|USUBJID)").fit(reml=True)
    table = (
        results.marginal_means("ARMCD", "AVISIT", ddf="kenward-roger").contrast().summary_frame()
    )
    # mmrm 0.3.18 without the second derivatives of V, through emmeans 2.0.4
    assert_allclose(table["se"], [1.0531421, 0.817873, 0.6712953, 1.6730146], rtol=2e-4)
    assert_allclose(table["df"], [142.317628, 142.2590207, 129.6095047, 132.879415], rtol=2e-3)


def dense_kenward_roger(covariance_at, at, weights=None):
    """The adjusted errors and the degrees of freedom, from matrices over all pairs of rows."""
    steps = 1e-5 * np.eye(len(at))
    changes = np.array([covariance_at(at + h) - covariance_at(at - h) for h in steps]) / 2e-5
    inverse = np.linalg.inv(covariance_at(at))
    phi = np.linalg.inv(X.T @ inverse @ X)
    projection = inverse - inverse @ X @ phi @ X.T @ inverse
    if weights is None:
        weights = np.linalg.inv(np.einsum("iab,jba->ij", *[projection @ changes] * 2) / 2)
    moved = changes @ inverse @ X @ phi
    added = np.einsum("ij,ina,jna->a", weights, moved, projection @ moved)
    slopes = np.einsum("na,ina->ia", inverse @ X @ phi, moved)
    freedom = 2 * np.diag(phi) ** 2 / np.einsum("ia,ij,ja->a", slopes, weights, slopes)
    return np.sqrt(np.diag(phi) + 2 * added), freedom


@pytest.mark.parametrize("name", LINEAR)
def test_kenward_roger_against_dense_matrices(name):
    results = linear(name, reml=True)
    found, at = kenward_roger(results, np.eye(2)), results.params.to_numpy()[2:]
    expected = dense_kenward_roger(lambda p: sum(covariances(name, p)), at)
    assert_allclose([found["se"], found["df"]], expected, rtol=1e-5)


def test_kenward_roger_with_correlated_residuals_and_an_effect():
    g, k, t, w = (DATA[name].to_numpy() for name in "gktw")

    def covariance(p):
        within = np.equal.outer(g, g) * p[2] ** np.abs(np.subtract.outer(t, t))
        return p[0] * np.equal.outer(k, k) + p[1] * within / np.sqrt(np.outer(w, w))

    options = {"residual_cov": "ar1(t|g)", "var_weights": "w"}
    results = hglm.hglm("y ~ x + (1|k)", DATA, **options).fit(reml=True)
    at, weights = results.params.to_numpy()[2:], results.cov_params().to_numpy()[2:, 2:]
    found = kenward_roger(results, np.eye(2))
    assert_allclose([found["se"], found["df"]], dense_kenward_roger(covariance, at, weights), 1e-5)


def test_kenward_roger_with_known_variances_and_with_frequencies():
    same, noise = np.equal.outer(*[DATA.g.to_numpy()] * 2), np.diag(1 / DATA.w)
    results = hglm.hglm("y ~ x + (1|g)", DATA, var_weights="w", scale=1).fit(reml=True)
    found = kenward_roger(results, np.eye(2))
    expected = dense_kenward_roger(lambda p: p[0] * same + noise, results.params.to_numpy()[2:])
    assert_allclose([found["se"], found["df"]], expected, rtol=1e-5)
    fits = (fit.model.fit(reml=True) for fit in by_frequency("y ~ x + (1|g)", "gaussian"))
    assert_allclose(*(np.hstack([*kenward_roger(fit, np.eye(2)).values()]) for fit in fits), 1e-4)
