"""`h_confidence` and what it returns."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import hglm
from hglm.errors import LimitError, ModelError
from tests.inference.hconfidence import direct


@pytest.fixture(scope="module")
def data():
    return direct.one_way("gaussian", 6, seed=1)


@pytest.fixture(scope="module")
def results(data):
    return hglm.hglm("y ~ 1 + (1|g)", data).fit()


def test_it_is_computed_once_and_one_seed_gives_one_answer(results, data):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    assert results.h_confidence() is results.h_confidence("C1", n_jobs=2)
    again = hglm.hglm("y ~ 1 + (1|g)", data).fit()
    pd.testing.assert_frame_equal(again.ranef(), results.ranef(), check_exact=True)
    pd.testing.assert_frame_equal(again.h_confidence().draws(5), results.h_confidence().draws(5))
    assert not results.conf_int(method="h", seed=1).equals(results.conf_int(method="h"))
    results.h_confidence().marginal("scale").rvs(3)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_results_that_hold_it_can_be_pickled(results):
    table = results.ranef()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(results)).ranef(), table)


@pytest.mark.parametrize(
    ("what", "name"), [("Intercept",) * 2, ("var(Intercept|g)",) * 2, (("g", 0), "effect")]
)
def test_a_marginal_is_a_distribution(results, data, what, name):
    marginal = results.h_confidence().marginal(what)
    exact, levels = direct.normal_normal(data, "c1")[name], np.array([0.05, 0.3, 0.5, 0.9])
    x = marginal.ppf(levels)
    assert_allclose([exact(value) for value in x], levels, atol=2e-3)
    assert_allclose(marginal.cdf(x), levels, atol=1e-6)
    assert_allclose(marginal.confidence_curve(x), np.abs(1 - 2 * levels), atol=1e-5)
    grid = np.linspace(x[0], x[-1], 200)
    assert integrate.trapezoid(marginal.pdf(grid), grid) == pytest.approx(0.85, abs=0.015)
    assert stats.kstest(marginal.rvs(2000, random_state=0), marginal.cdf).pvalue > 0.01
    assert isinstance(marginal.rvs(random_state=0), float)


def test_the_shortcuts_agree_with_the_tables(results):
    confidence, effects = results.h_confidence(), results.ranef(alpha=0.2)
    assert confidence.conf_int(0.2).equals(results.conf_int(0.2, "h"))
    assert_allclose(confidence.interval("scale", 0.2), confidence.conf_int(0.2).loc["scale"])
    assert_allclose(
        confidence.interval(("g", 3), 0.2), effects.loc[3, ["lower", "upper"]].astype(float)
    )
    assert confidence.marginal(("g", 3, "Intercept")).std() == pytest.approx(effects.loc[3, "se"])
    assert confidence.pdf("scale", -1) == confidence.cdf("scale", -1) == 0


def test_a_function_of_the_parameters_has_the_exact_f_interval(results, data):
    # Under C1, (φ + mλ)/φ is the observed F ratio over an F variable, cut off at λ = 0.
    observed = stats.f_oneway(*data["y"].to_numpy().reshape(6, 5)).statistic
    ratios = np.array(results.h_confidence().interval(lambda p, _: 1 + 5 * p.iloc[1] / p["scale"]))
    exact = stats.f(5, 24)
    assert_allclose(1 - exact.cdf(observed / ratios) / exact.cdf(observed), direct.TAILS, atol=2e-3)


def test_joint_draws_keep_the_dependence_of_the_intercept_and_an_effect():
    data = direct.one_way("poisson", 6, seed=3, variance=1.5)
    results = hglm.hglm("y ~ 1 + (1|g)", data, family="poisson", random_dist="gamma").fit()
    confidence = results.h_confidence()
    row = results.get_prediction(which="linear", method="h").conf_int()[0]
    mean = confidence.marginal(lambda p, v: p["Intercept"] + v["g"].loc[0, "Intercept"])
    assert_allclose(mean.cdf(row), direct.TAILS, atol=4e-3)
    draws = confidence.draws(4000)
    assert list(draws.columns[:3]) == ["Intercept", "var(Intercept|g)", "g[0]"]
    sums = (draws["Intercept"] + draws["g[0]"]).to_numpy()
    assert_allclose((sums[:, None] <= row).mean(axis=0), direct.TAILS, atol=8e-3)


def test_terms_are_named():
    data = hglm.datasets.load("sleepstudy")
    results = hglm.hglm("Reaction ~ Days + (Days|Subject)", data).fit()
    confidence, effects = results.h_confidence(), results.ranef()
    limits = effects.loc[3, ["lower", "upper"]].astype(float)
    assert_allclose(confidence.interval(("Subject", 309, "Days")), limits)
    assert_allclose(
        confidence.draws(2000)["Subject[309]:Days"].std(), effects.loc[3, "se"], rtol=0.05
    )
    with pytest.raises(ModelError, match="Name one of"):
        confidence.marginal(("Subject", 309))


@pytest.mark.parametrize(
    ("what", "message"),
    [
        ("slope", "names no unknown"),
        (["g", 0], "names no unknown"),
        (("h", 0), "no group 'h'"),
        (("g", 77), "no level 77"),
        (lambda params, effects: params, "one number"),
        (lambda params, effects: np.nan, "not finite"),
    ],
)
def test_a_bad_unknown_is_explained(results, what, message):
    with pytest.raises(ModelError, match=message):
        results.h_confidence().marginal(what)


@pytest.mark.parametrize(
    "options",
    [{"method": "wald"}, {"draws": 0}, {"draws": 1.5}, {"seed": -1}, {"seed": None}, {"n_jobs": 0}],
)
def test_bad_options_are_explained(results, options):
    with pytest.raises(ModelError, match=next(iter(options))):
        results.h_confidence(**options)


def test_sizes_are_limited(results):
    with pytest.raises(LimitError):
        results.h_confidence(draws=10**9)
    with pytest.raises(LimitError):
        results.h_confidence().draws(10**9)
