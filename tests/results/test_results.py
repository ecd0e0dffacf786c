"""The work after the fit, for the responses that have thresholds or parameters of their own."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import hglm
from hglm.errors import ModelError
from tests.families import oracle
from tests.families.oracle import DATA, fit

MODELS = {
    "zip": {"family": "poisson", "zero_inflation": "~ z + (1|g)"},
    "zinb": {"family": "nbinom2", "hurdle": "~ z", "dispersion": "~ z"},
    "cover": {"family": "beta", "hurdle": "~ z"},
    "cbind(some, n - some)": {"family": "betabinomial", "zero_inflation": "~ z"},
    "nb1": {"family": "nbinom1"},
    "claim": {"family": sm.families.Tweedie(var_power=1.4)},
    "heavy": {"family": "t"},
    "rating": {"family": "ordinal", "link": "probit"},
}
every_response = pytest.mark.parametrize("response", MODELS)


def fitted(response):
    return fit(f"{response} ~ x + (1|g)", "laplace", **MODELS[response])


@every_response
def test_copies_give_the_same_answers(response, tmp_path):
    results = fitted(response)
    results.save(tmp_path / "fit.hglm")
    expected = results.get_prediction(DATA[:2]).summary_frame()
    for copy in (hglm.load(tmp_path / "fit.hglm"), pickle.loads(pickle.dumps(results))):
        assert str(copy.summary()) == str(results.summary())
        pd.testing.assert_frame_equal(copy.get_prediction(DATA[:2]).summary_frame(), expected)
        pd.testing.assert_frame_equal(copy.simulate(), results.simulate())


@every_response
def test_refitting_a_simulated_response_is_fitting_it_afresh(response):
    results = fitted(response)
    y = results.simulate(seed=2)[0]
    options = MODELS[response] | ({"var_weights": "n"} if "cbind" in response else {})
    expected = hglm.hglm("y ~ x + (1|g)", DATA.assign(y=y), **options).fit("laplace")
    found = results.refit(y)
    assert found.llf == pytest.approx(expected.llf, abs=1e-5)
    assert_allclose(found.fe_params, expected.fe_params, atol=1e-3)


@every_response
def test_simulations_have_the_predicted_means(response):
    results = fitted(response)
    for effects, marginal in (("same", False), ("new", True)):
        draws, expected = results.simulate(150, effects), results.predict(marginal=marginal)
        if response == "rating":
            assert draws[0].dtype == DATA.rating.dtype
            draws, expected = draws == "fair", expected["fair"]
        for weights in (np.ones(len(DATA)), DATA.z > 0):
            totals = weights @ draws.astype(float)
            assert totals.mean() == pytest.approx(weights @ expected, abs=3.5 * totals.sem())


@every_response
def test_quantile_residuals_are_near_normal(response):
    assert stats.kstest(fitted(response).resid_quantile(), "norm").pvalue > 0.05


@every_response
def test_the_summary_shows_the_family_and_every_estimate(response):
    results = fitted(response)
    text = str(results.summary())
    assert results.model.family.title in text
    shown = [float(word) for word in text.split() if word.lstrip("-").replace(".", "", 1).isdigit()]
    for value in results.params:
        assert np.isclose(shown, value, rtol=2e-3, atol=6e-4).any()


@pytest.mark.parametrize("absent", ["good", pytest.param("best", marks=pytest.mark.slow)])
def test_a_refit_without_one_of_the_levels(absent):
    y = DATA.rating.where(DATA.rating != absent, "fair")
    data = DATA.assign(rating=y.cat.remove_unused_categories())
    expected = hglm.hglm("rating ~ x + (1|g)", data, **MODELS["rating"]).fit("laplace")
    results = fitted("rating").refit(y)
    assert results.llf == pytest.approx(expected.llf, abs=1e-3)
    assert_allclose(results.params[:2], expected.params[:2], atol=2e-3)
    assert_allclose(results.bse[:2], expected.bse[:2], rtol=0.01)
    assert results.predict()[absent].max() < 1e-3
    assert "Some level of the response has no rows" in oracle.notes(results)


def test_ratios():
    results, ordinal = fitted("zip"), fit("rating ~ x + (1|g)", "laplace", family="ordinal")
    for model, which, names, kind in [
        (results, "mean", ["Intercept", "x"], "rate ratio"),
        (results, "zero", ["zero[Intercept]", "zero[z]"], "odds ratio"),
        (ordinal, "mean", ["x"], "odds ratio"),
    ]:
        table = model.ratios(which=which)
        assert (list(table.index), table.columns.name) == (names, kind)
        margins = np.outer(model.bse[names], stats.norm.ppf([0.5, 0.025, 0.975]))
        assert_allclose(np.log(table), model.params[names].to_numpy()[:, None] + margins)
    with pytest.raises(ModelError, match="which"):
        ordinal.ratios(which="zero")


def test_shares_of_variance_leave_out_the_zero_part():
    results = fitted("zip")
    variance, fixed = results.params["var(Intercept|g)"], (results.params["x"] * DATA.x).var()
    residual = np.log1p(1 / results.predict(which="conditional").mean())
    assert results.icc() == results.icc("g") == pytest.approx(variance / (variance + residual))
    expected = np.array([fixed, fixed + variance]) / (fixed + variance + residual)
    assert_allclose(results.r_squared(), expected)
    assert list(results.coef()) == ["g"]
    with pytest.raises(ModelError, match="not in the mean's linear predictor"):
        results.icc("zero:g")
    with pytest.raises(ModelError, match="in the formula of the mean"):
        fit("zip ~ x", "laplace", **MODELS["zip"]).icc()


def test_latent_variances():
    t, beta = fitted("heavy"), fit("share ~ x + (1|g)", "laplace", family="beta")
    shapes = np.array([DATA.share.mean(), 1 - DATA.share.mean()]) / beta.scale
    for results, residual in [
        (fitted("rating"), 1),
        (t, stats.t.var(t.params["df"], scale=t.scale**0.5)),
        (beta, special.polygamma(1, shapes).sum()),
    ]:
        variance = results.params["var(Intercept|g)"]
        assert results.icc() == pytest.approx(variance / (variance + residual))


def test_an_ordinal_level_s_coefficients_have_its_effect_for_an_intercept():
    results = fitted("rating")
    table = results.coef()["g"]
    assert_allclose(table["x"], results.params["x"])
    assert_allclose(table["Intercept"], results.random_effects["g"]["Intercept"])


@pytest.mark.parametrize("response", ["zinb", "rating"])
def test_influence_is_the_change_without_a_group(response):
    results = fitted(response)
    rest = hglm.hglm(results.model.formula, DATA[DATA.g != 4], **MODELS[response]).fit("laplace")
    refitted, stepped = (results.influence(method=m)["dfb_x"] for m in ("refit", "one-step"))
    expected = (results.params["x"] - rest.params["x"]) / results.bse["x"]
    assert refitted[4] == pytest.approx(expected, abs=1e-3)
    assert np.corrcoef(refitted, stepped)[0, 1] > 0.9


@pytest.mark.parametrize("response", ["zinb", "cover", "heavy", "rating"])
def test_arrays_give_the_fit_of_the_formula(response):
    matrices = {"~ z": sm.add_constant(DATA[["z"]])}
    options = {name: matrices.get(value, value) for name, value in MODELS[response].items()}
    exog = DATA[["x"]] if response == "rating" else sm.add_constant(DATA[["x"]])
    results, expected = (
        hglm.HGLM(DATA[response], exog, DATA.g, **options).fit("laplace"),
        fitted(response),
    )
    assert_allclose(results.params, expected.params, atol=1e-4)
    assert_allclose(results.predict(), expected.predict(), atol=1e-4)
    found = results.predict(exog[:3], "linear", groups=DATA.g[:3])
    assert_allclose(found, expected.predict(DATA[:3], "linear"), atol=1e-4)
