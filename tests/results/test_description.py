import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hglm
from hglm.errors import ConvergenceWarning, ModelError
from tests.results.analysis_models import (
    DATA,
    LINEAR,
    R,
    X,
    by_frequency,
    cbpp,
    counts,
    fitted_covariances,
    gls,
    linear,
    sleepstudy,
)


def test_sleepstudy_against_lme4():
    results, expected = sleepstudy(), R["sleepstudy"]
    fixed, random, residual = expected["variances"]
    total = fixed + random + residual
    assert_allclose(results.r_squared(), [fixed / total, (fixed + random) / total], rtol=1e-5)
    assert results.icc() == pytest.approx(random / (random + residual), rel=1e-5)
    criterion = -2 * expected["conditional_llf"] + 2 * (expected["hat_trace"] + 1)
    assert results.conditional_aic() == pytest.approx(criterion, abs=1e-3)
    assert_allclose(results.coef()["Subject"], expected["coef"], atol=1e-3)


def test_cbpp_against_lme4():
    results, expected = cbpp(), R["cbpp"]
    assert_allclose(results.coef()["herd"], expected["coef"], atol=1e-3)
    assert_allclose(results.ratios(), expected["odds_ratios"], rtol=1e-3)
    assert results.ratios().columns.name == "odds ratio"
    variance = results.cov_re["herd"].iloc[0, 0]
    assert results.icc() == pytest.approx(variance / (variance + stats.logistic.var()))


@pytest.mark.parametrize("name", LINEAR)
def test_linear_models_against_dense_matrices(name):
    results, (effects, errors) = linear(name), fitted_covariances(name)
    parts = np.array(
        [np.var(X @ results.fe_params, ddof=1), *(np.diag(m).mean() for m in (effects, errors))]
    )
    assert_allclose(results.r_squared(), parts.cumsum()[:2] / parts.sum())
    if name != "fixed only":
        assert results.icc() == pytest.approx(parts[1] / parts[1:].sum())

    identity, y = np.eye(len(X)), results.model.endog
    residual_maker = errors @ np.linalg.solve(
        effects + errors, identity - X @ gls(X, identity, effects + errors)[0]
    )
    llf = stats.norm.logpdf(residual_maker @ y, scale=np.sqrt(np.diag(errors))).sum()
    freedom = np.trace(identity - residual_maker) + (2 if name == "dispersion" else 1)
    assert results.conditional_aic() == pytest.approx(-2 * llf + 2 * freedom)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.slow
def test_the_corrected_conditional_aic_counts_how_the_fit_follows_each_row(reml):
    results = hglm.hglm("y ~ x + (1|g)", DATA.iloc[:36], var_weights="w").fit(reml=reml)
    y, fitted, step = results.model.endog, results.fittedvalues.to_numpy(), 0.02
    divergence = sum(
        (results.refit(y + step * unit).fittedvalues - results.refit(y - step * unit).fittedvalues)
        @ unit
        for unit in np.eye(len(y))
    ) / (2 * step)
    llf = stats.norm.logpdf(y, fitted, np.sqrt(results.scale / DATA.w.iloc[:36])).sum()
    found = results.conditional_aic(corrected=True)
    assert found == pytest.approx(-2 * llf + 2 * (divergence + 1), abs=2e-3)
    assert found > results.conditional_aic() + 0.1


def test_without_effects_the_conditional_aic_is_the_aic():
    for results in (counts("count ~ x"), linear("fixed only")):
        assert results.conditional_aic() == pytest.approx(results.aic)
        assert results.conditional_aic(corrected=True) == pytest.approx(results.aic)


def test_poisson_gamma_in_closed_form():
    results = counts(random_dist="gamma")
    lam, mean = results.params.iloc[2], results.fittedvalues.to_numpy()
    between = stats.loggamma.var(1 / lam)
    assert results.icc() == pytest.approx(between / (between + np.log1p(1 / DATA["count"].mean())))
    columns = np.hstack([X, np.eye(12)[DATA.g]])
    data = columns.T @ (mean[:, None] * columns)
    prior = np.diag([0, 0, *np.exp(results.random_effects["g"].iloc[:, 0]) / lam])
    freedom = np.trace(np.linalg.solve(data + prior, data))
    llf = stats.poisson.logpmf(DATA["count"], mean).sum()
    assert results.conditional_aic() == pytest.approx(-2 * llf + 2 * freedom)


@pytest.mark.parametrize(
    ("formula", "family", "link", "residual"),
    [
        ("I(y > 3) ~ x + (1|g)", "binomial", "probit", lambda mean, phi: 1),
        ("I(y > 3) ~ x + (1|g)", "binomial", "cloglog", lambda mean, phi: stats.gumbel_l.var()),
        ("I(count + 1) ~ x + (1|g)", "gamma", "log", lambda mean, phi: stats.loggamma.var(1 / phi)),
        (
            "count ~ 1 + (1|g)",
            "negativebinomial",
            "log",
            lambda mean, phi: np.log(1 + 1 / mean + phi),
        ),
        ("I(count + 3) ~ x + (1|g)", "poisson", "sqrt", lambda mean, phi: 0.25),
    ],
)
def test_residual_variance_on_the_link_scale(formula, family, link, residual):
    results = counts(formula, family, link=link)
    between, within = (
        results.cov_re["g"].iloc[0, 0],
        residual(results.model.endog.mean(), results.scale),
    )
    assert between > 0
    assert results.icc() == pytest.approx(between / (between + within))


def test_the_shares_of_the_groups_add_up():
    results = linear("crossed")
    variances = results.params.iloc[2:]
    assert_allclose([results.icc("g"), results.icc("k")], variances.iloc[:2] / variances.sum())


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_frequencies_count_as_rows(response, family):
    weighted, repeated = (
        [fit.icc(), *fit.r_squared(), fit.conditional_aic(), fit.conditional_aic(True)]
        for fit in by_frequency(f"{response} ~ x + (1|g)", family)
    )
    assert_allclose(weighted, repeated, rtol=1e-4)


@pytest.mark.parametrize("formula", ["y ~ C(h) + (0 + C(h)|g)", "y ~ t + (x|g)", "y ~ 0 + (1|g)"])
def test_each_level_s_coefficients_give_its_fitted_values(formula):
    results = hglm.hglm(formula, DATA).fit()
    own = results.coef()["g"].loc[DATA.g]
    columns = pd.DataFrame(results.model.exog, columns=results.model.exog_names)
    columns = columns.assign(x=DATA.x.to_numpy(), Intercept=1.0)[own.columns]
    assert_allclose((own.to_numpy() * columns.to_numpy()).sum(axis=1), results.fittedvalues)
    assert "t" not in own or own["t"].nunique() == 1


def test_a_rate_ratio_is_a_ratio_of_means():
    means = DATA.groupby("side")["count"].mean()
    table = counts("count ~ side").ratios(alpha=0.1)
    error = np.sqrt((1 / DATA.groupby("side")["count"].sum()).sum())
    expected = means[1] / means[0] * np.exp(error * special.ndtri([0.5, 0.05, 0.95]))
    assert_allclose(table.loc["side"], expected, rtol=1e-5)
    assert table.columns.name == "rate ratio"


def test_a_figure_from_a_separated_fit_comes_with_a_warning():
    with pytest.warns(ConvergenceWarning):
        results = counts("I(x > 0) ~ x", "binomial")
    with pytest.warns(ConvergenceWarning, match="may mean nothing"):
        results.r_squared()


def test_summary_frame():
    results = sleepstudy()
    table = results.summary_frame()
    assert list(table.index) == list(results.params.index)
    assert_allclose(table[["lower", "upper"]], results.conf_int())
    assert_allclose(table.pvalue.iloc[:2], results.pvalues.iloc[:2])
    assert table.pvalue.iloc[2:].isna().all()
    days = results.summary_frame(0.1, ddf="satterthwaite").loc["Days"]
    slopes = hglm.datasets.load("sleepstudy").groupby("Subject", observed=True)[
        ["Days", "Reaction"]
    ]
    exact = stats.ttest_1samp(slopes.apply(lambda d: np.polyfit(d.Days, d.Reaction, 1)[0]), 0)
    expected = [exact.statistic, 17, exact.pvalue, *exact.confidence_interval(0.9)]
    assert_allclose(days["statistic":].astype(float), expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linear("fixed only").icc(), "needs a random term"),
        (lambda: sleepstudy().icc("herd"), "no group 'herd'"),
        (lambda: sleepstudy().ratios(), "identity link"),
        (lambda: counts("I(y > 3) ~ x", "binomial", link="cauchit").r_squared(), "no variance"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ModelError, match=message):
        call()
