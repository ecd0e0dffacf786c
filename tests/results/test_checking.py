import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import DataError, ModelError
from tests.results.analysis_models import (
    DATA,
    LINEAR,
    R,
    X,
    cbpp,
    counts,
    fitted_covariances,
    linear,
    moves,
    sleepstudy,
)

LOG = sm.families.links.Log()


@pytest.mark.parametrize("fit", [sleepstudy, cbpp])
def test_residuals_and_deletions_against_lme4(fit):
    results, expected = fit(), R[fit.__name__]
    for kind in ("response", "pearson", "deviance"):
        assert_allclose(getattr(results, f"resid_{kind}").iloc[:8], expected[kind], atol=1e-3)
    table, changes = results.influence(), results.fe_params.to_numpy() - expected["deleted"]
    assert set(table.method) == {"refit"}
    assert_allclose(moves(results, table), changes, atol=1e-3)
    p = changes.shape[1]
    distances = np.diag(changes @ np.linalg.solve(results.cov_params().iloc[:p, :p], changes.T))
    assert_allclose(table.cooks_d, distances / p, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("gaussian", lambda phi: sm.families.Gaussian()),
        ("poisson", lambda phi: sm.families.Poisson()),
        ("negativebinomial", lambda phi: sm.families.NegativeBinomial(alpha=phi)),
        ("gamma", lambda phi: sm.families.Gamma(LOG)),
        ("inverse_gaussian", lambda phi: sm.families.InverseGaussian(LOG)),
    ],
)
def test_residuals_against_statsmodels(name, family):
    ours = counts("I(count + 1) ~ x", name, var_weights="w")
    theirs = sm.GLM(DATA["count"] + 1, X, family(ours.scale), var_weights=DATA.w).fit(tol=1e-12)
    for kind in ("resid_response", "resid_pearson", "resid_deviance"):
        assert_allclose(getattr(ours, kind), getattr(theirs, kind), atol=1e-4)
        assert getattr(ours, kind).index.equals(DATA.index)


@pytest.mark.parametrize("name", ["weights", "dispersion"])
def test_gaussian_residuals_are_standardised_row_by_row(name):
    results = linear(name)
    expected = results.resid / np.sqrt(np.diag(fitted_covariances(name)[1]))
    assert_allclose(results.resid_quantile(), expected, atol=1e-9)
    assert_allclose(results.resid_pearson / np.sqrt(results.scale), expected)
    assert_allclose(results.resid_deviance, results.resid_pearson)


def test_quantile_residuals_are_normal_even_with_the_seed_of_the_data():
    y = np.random.default_rng(0).random(3000) < 0.3
    results = hglm.hglm("y ~ 1", {"y": y}, family="binomial").fit()
    assert stats.kstest(results.resid_quantile(seed=0), "norm").pvalue > 0.01
    assert results.resid_quantile(1).equals(results.resid_quantile(1))
    assert not results.resid_quantile(1).equals(results.resid_quantile(2))


def test_quantile_residuals_stay_within_their_step():
    results, data = cbpp(), hglm.datasets.load("cbpp")
    law, found = (
        stats.binom(data["size"], results.fittedvalues),
        stats.norm.cdf(results.resid_quantile()),
    )
    assert np.all((law.cdf(data.incidence - 1) <= found) & (found <= law.cdf(data.incidence)))


def test_refit_takes_what_simulate_gives_for_trials():
    results, data = cbpp(), hglm.datasets.load("cbpp")
    draws = results.simulate(2, seed=3)
    assert draws[[0]].equals(results.simulate(seed=3))
    data = data.assign(incidence=np.rint(draws[1] * data["size"]))
    expected = hglm.hglm(results.model.formula, data, family="binomial").fit().params
    pair = np.column_stack([data.incidence, data["size"] - data.incidence])
    for response in (draws[1], draws[[1]], draws[1].iloc[::-1], pair):
        assert_allclose(results.refit(response).params, expected, atol=1e-6)
    with pytest.raises(DataError, match="one column"):
        results.refit(draws)


def test_refit_takes_two_levels():
    data = DATA.assign(answer=np.where(DATA.y > 3, "yes", "no"))
    results = hglm.hglm("answer ~ x + (1|g)", data, family="binomial").fit("laplace")
    draws = results.simulate()
    coded, labelled = results.refit(draws), results.refit(draws[0].map({0: "no", 1: "yes"}))
    assert_allclose(coded.params, labelled.params)
    assert coded.method == "laplace"


@pytest.mark.parametrize("name", LINEAR)
def test_refit_is_a_fresh_fit_in_any_units(name):
    results = linear(name, reml=True)
    new = results.refit(1e6 * results.model.endog)
    assert new.reml
    assert_allclose(new.fittedvalues, 1e6 * results.fittedvalues, atol=200)
    assert_allclose(results.model.endog, DATA[LINEAR[name][0].split()[0]])


def test_refit_matches_the_rows_that_were_used():
    data = DATA.assign(x=DATA.x.mask(DATA.t == 2))
    results = hglm.hglm("flat ~ x + (1|g)", data).fit()
    assert results.refit(data.y).llf == pytest.approx(hglm.hglm("y ~ x + (1|g)", data).fit().llf)
    with pytest.raises(DataError, match="87 values"):
        results.refit(data.y.to_numpy())
    with pytest.raises(DataError, match="index"):
        results.refit(results.resid.rename(str))
    with pytest.raises(DataError, match="negative"):
        counts().refit(-DATA["count"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linear("fixed only").influence(), "random term"),
        (lambda: cbpp().influence("cow"), "no group"),
        (lambda: cbpp().influence(method="exact"), "method must"),
        (lambda: cbpp().simulate(0), "nsim must"),
        (lambda: cbpp().simulate(effects="old"), "effects must"),
        (lambda: cbpp().resid_quantile(seed=None), "seed must"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ModelError, match=message):
        call()
