"""The h-confidence against closed forms and direct integration."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import ApproximationWarning
from tests.inference.hconfidence import direct
from tests.likelihood import oracle

NEW_GROUP = pd.DataFrame({"g": [-1]})


def limits(results, method="h"):
    table = results.conf_int(method=method)
    new = results.get_prediction(NEW_GROUP, which="linear", method=method)
    found = {name: table.loc[name].to_numpy() for name in table.index}
    found["effect"] = results.ranef(method=method).loc[0, ["lower", "upper"]].to_numpy(float)
    found["new group"] = new.conf_int()[0]
    found["new response"] = results.get_prediction(NEW_GROUP, method=method).conf_int(obs=True)[0]
    return found


def assert_tails(found, cdfs, tolerance):
    for name, cdf in cdfs.items():
        assert_allclose([cdf(x) for x in found[name]], direct.TAILS, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("method", ["h", "c2"])
def test_a_linear_model_has_the_exact_t_and_chi_squared_intervals(method):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=7), "y": rng.normal(size=7)})
    results, ols = hglm.hglm("y ~ x", data).fit(), smf.ols("y ~ x", data).fit()
    table = results.conf_int(method=method).to_numpy()
    assert_allclose(table[:2], ols.conf_int(), rtol=1e-4)
    assert_allclose(table[2], ols.ssr / stats.chi2.isf(direct.TAILS, 5), rtol=3e-3)
    for obs in (False, True):
        ours = results.get_prediction(method=method).conf_int(0.1, obs=obs)
        assert_allclose(ours, ols.get_prediction().conf_int(alpha=0.1, obs=obs), atol=1e-4)


@pytest.mark.parametrize("n", [1, 2, 10])
def test_a_future_exponential_value_has_its_exact_interval(n):
    y = np.random.default_rng(n).exponential(2, n)
    results = hglm.hglm("y ~ 1", pd.DataFrame({"y": y}), family="exponential").fit()
    future = y.sum() * ((1 - np.array(direct.TAILS)) ** (-1 / n) - 1)
    assert_allclose(results.get_prediction(method="h").conf_int(obs=True)[0], future, rtol=3e-3)
    mean = y.sum() / stats.gamma.isf(direct.TAILS, n)
    assert_allclose(np.exp(results.conf_int(method="h").iloc[0]), mean, rtol=5e-3)


def test_a_future_value_with_an_unknown_scale_has_the_t_interval_in_the_limit():
    # With so little noise, the log link is the identity in disguise.
    y = 1000 + np.random.default_rng(0).normal(size=6)
    results = hglm.hglm("y ~ 1", pd.DataFrame({"y": y}), link="log").fit()
    exact = stats.t(5, y.mean(), y.std(ddof=1) * np.sqrt(1 + 1 / 6))
    ours = results.get_prediction(method="h").conf_int(obs=True)[0]
    assert_allclose(exact.cdf(ours), direct.TAILS, atol=2e-3)


@pytest.mark.parametrize(
    ("groups", "variance", "method", "reml"),
    [(3, 0.5, "c1", False), (5, 0.5, "c1", True), (5, 0.5, "c2", False), (6, 0.0, "c1", False)],
)
def test_the_normal_one_way_model_matches_direct_integration(groups, variance, method, reml):
    data = direct.one_way("gaussian", groups, seed=1, variance=variance)
    results = hglm.hglm("y ~ 1 + (1|g)", data).fit(reml=reml)
    assert_tails(limits(results, method), direct.normal_normal(data, method), 1e-3)


@pytest.mark.parametrize("seed", [0, 3])  # a variance of zero, and a large one
def test_the_poisson_gamma_model_matches_direct_integration(seed):
    data = direct.one_way("poisson", 5, seed, variance=0.5 + seed % 2)
    results = hglm.hglm("y ~ 1 + (1|g)", data, family="poisson", random_dist="gamma").fit()
    totals = results.fittedvalues.groupby(data["g"]).sum().to_numpy()
    assert_tails(limits(results), direct.poisson_gamma(data, totals), 1e-3)


def test_the_binary_model_matches_direct_integration():
    data = direct.one_way("binomial", 8, seed=2)
    results = hglm.hglm("y ~ 1 + (1|g)", data, family="binomial").fit()
    mean = results.fittedvalues
    weights = (mean * (1 - mean)).groupby(data["g"]).sum().to_numpy()
    assert_tails(limits(results), direct.binomial_normal(data, weights), 1e-3)


def test_smoothing_a_large_model_agrees_with_direct_integration():
    data = direct.one_way("gaussian", 3000, seed=0)
    results = hglm.hglm("y ~ 1 + (1|g)", data).fit()
    assert "smoothed" in results.h_confidence().notes[0]
    assert_tails(limits(results), direct.normal_normal(data, "c1", width=0.2), 1e-3)


def test_c3_marks_the_epilepsy_patients():
    data = hglm.datasets.load("epilepsy")
    formula = "y ~ lbase*trt + lage + V4 + (1|subject)"
    results = hglm.hglm(formula, data, family="poisson", random_dist="gamma").fit()
    table = results.ranef(scale="u", method="c3").set_index("level").drop(29)
    assert list(table.index[table["lower"] > 1]) == [10, 25, 35, 49, 56]
    assert list(table.index[table["upper"] < 1]) == [16, 17, 38, 41, 52, 54, 57, 58]
    below = results.h_confidence("c3").cdf(("subject", 29), 0)
    assert max(below, 1 - below) == pytest.approx(0.974, abs=0.001)


def test_c3_is_the_normal_approximation_in_standard_deviations():
    results = hglm.hglm("y ~ 1 + (1|g)", direct.one_way("gaussian", 30, seed=0)).fit()
    table = results.conf_int(method="c3").to_numpy()
    deviation = np.sqrt(results.params.iloc[1])
    normal = stats.norm(deviation, results.bse.iloc[1] / (2 * deviation))
    assert_allclose(table[0], results.conf_int().iloc[0], rtol=1e-6)
    assert_allclose(np.sqrt(table[1]), normal.interval(0.95), rtol=2e-3)


def test_c3_has_no_limits_for_a_logarithm_at_its_boundary():
    data = direct.one_way("gaussian", 8, seed=0).assign(kind=lambda d: d["g"] % 2)
    data["y"] -= data.groupby("g")["y"].transform("mean") * data["kind"]
    results = hglm.hglm("y ~ kind + (1|g)", data, random_dispersion={"g": "~ kind"}).fit()
    with pytest.warns(ApproximationWarning, match="C3 holds"):
        table = results.conf_int(method="c3")
    assert table.loc["log_var(g)[kind]"].isna().all()
    assert np.isfinite(results.conf_int(method="h").to_numpy()).all()


def test_at_a_variance_of_zero_only_the_plug_in_interval_collapses():
    results = hglm.hglm("Yield ~ 1 + (1|Batch)", hglm.datasets.load("dyestuff2")).fit()
    assert not results.ranef(method="plugin")[["se", "lower", "upper"]].any(axis=None)
    for method in ("h", "c2", "c3"):
        table = results.ranef(method=method)
        assert (table["lower"] < -0.1).all()
        assert (table["upper"] > 0.1).all()


def test_too_few_draws_are_reported():
    results = hglm.hglm("y ~ 1 + (1|g)", direct.one_way("gaussian", 5, seed=0)).fit()
    with pytest.warns(ApproximationWarning, match="effective sample size"):
        assert results.h_confidence(draws=32).ess <= 32


@pytest.fixture(scope="module")
def table():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(8), 5)
    data = pd.DataFrame({"g": g, "h": g // 2, "t": np.tile(np.arange(5), 8), "z": g % 2})
    data["x"] = rng.normal(size=40)
    eta = 0.3 * data["x"] + rng.normal(0, 0.7, 8)[g]
    data["y"], data["count"] = rng.normal(eta), rng.poisson(np.exp(1 + eta))
    return data.assign(size=rng.gamma(4, np.exp(eta) / 4), hit=data["y"] > 0)


CHAIN = hglm.CAR(pd.DataFrame({"a": range(7), "b": range(1, 8)}))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ 0 + (1|g)", {}),
        ("y ~ x + (x|g)", {}),
        ("y ~ x + ar1(t|g)", {}),
        ("y ~ x + (1|g)", {"dispersion": "~ x", "random_dispersion": {"g": "~ z"}}),
        ("y ~ x + (1|g)", {"random_dist": "gamma"}),
        ("count ~ x + (x||g)", {"family": "poisson"}),
        ("count ~ x + (1|h/g)", {"family": "poisson", "random_dist": "gamma"}),
        ("count ~ x + (1|g)", {"family": "poisson", "random_cov": {"g": CHAIN}}),
        ("count ~ x + (1|g)", {"family": "negativebinomial"}),
        ("hit ~ x + (1|g)", {"family": "binomial", "random_dist": "beta"}),
        ("size ~ x + (1|g)", {"family": "gamma", "random_dist": "inverse_gamma"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The c1 intervals are rough")
def test_every_kind_of_model_has_intervals_around_its_estimates(table, formula, options):
    results = hglm.hglm(formula, table, **options).fit()
    effects = results.ranef(draws=256)
    assert (effects["lower"] < effects["estimate"]).all()
    assert (effects["estimate"] < effects["upper"]).all()
    new = table.iloc[[0, 0]].assign(g=[0, 99])
    frame = results.get_prediction(new, method="h", draws=256).summary_frame()
    assert np.isfinite(frame.to_numpy()).all()
    assert (frame["mean_ci_lower"] < frame["mean"]).all()
    assert (frame["mean"] < frame["mean_ci_upper"]).all()
    assert np.isfinite(results.h_confidence(draws=256).draws(8).to_numpy()).all()


def test_a_dear_prior_is_interpolated_without_moving_the_limits(monkeypatch):
    data = direct.one_way("gaussian", 6, seed=1, rows=60)
    exact = hglm.hglm("y ~ 1 + (1|g)", data).fit().h_confidence()
    monkeypatch.setattr("hglm.inference.hconfidence.density._FEW_EVALUATIONS", np.inf)
    monkeypatch.setattr("hglm.inference.hconfidence.density._BUDGET", 0.01)
    table = hglm.hglm("y ~ 1 + (1|g)", data).fit().conf_int(method="h")
    assert not table.equals(exact.conf_int())
    for name, row in table.iterrows():
        assert_allclose(exact.cdf(name, row), direct.TAILS, atol=1e-3)


def test_slopes_with_large_variances_have_the_t_interval_of_the_groups_own_lines():
    rng, g, x = np.random.default_rng(0), np.repeat(np.arange(8), 6), np.tile(np.arange(6.0), 8)
    y = rng.normal(0, 300, 8)[g] + rng.normal(0, 100, 8)[g] * x + rng.normal(size=48)
    results = hglm.hglm("y ~ x + (x|g)", pd.DataFrame({"y": y, "x": x, "g": g})).fit()
    lines = np.polynomial.polynomial.polyfit(x[:6], y.reshape(8, 6).T, 1)
    for limits, own in zip(results.conf_int(method="h").to_numpy(), lines, strict=False):
        exact = stats.t(7, own.mean(), stats.sem(own))
        assert_allclose(exact.cdf(limits), direct.TAILS, atol=1e-3)


def as_if_costly(monkeypatch, budget):
    monkeypatch.setattr("hglm.inference.hconfidence.density._BUDGET", budget)
    monkeypatch.setattr("hglm.inference.hconfidence.conditional._BUDGET", budget / 10)


@pytest.mark.parametrize(
    ("family", "terms", "budget", "note"),
    [
        ("gaussian", "(x|g) + (1|time)", 0.004, "each level by itself"),
        ("gaussian", "(1|g) + (1|k) + (1|h)", 0.02, "smoothed"),
        ("binomial", "(1|g)", 0.1, "corrected by regression"),
    ],
)
@pytest.mark.slow
def test_the_short_cuts_for_a_costly_model_agree_with_every_draw(
    monkeypatch, family, terms, budget, note
):
    link = "logit" if family == "binomial" else "identity"
    data = oracle.simulate(
        family, link, groups=20, size=12 if "time" in terms else 6, intercept=-3, spread=1
    )
    model = hglm.hglm(f"{oracle.response(family)} ~ x + z + {terms}", data, family=family)
    with monkeypatch.context() as patch:
        as_if_costly(patch, budget)
        results = model.fit()
        table, effects = results.conf_int(method="h"), results.ranef("g")
    assert note in " ".join(results.h_confidence().notes)
    exact = model.fit().h_confidence(draws=4096)
    tails = [exact.cdf(name, row) for name, row in table.iterrows()]
    tails += [
        exact.cdf(("g", x.level, x.term), [x.lower, x.upper]) for x in effects[:4].itertuples()
    ]
    errors = np.array(tails) - direct.TAILS
    assert np.sqrt(np.mean(errors**2)) < 0.003
    assert np.abs(errors).max() < 0.008


def test_with_many_levels_the_shape_of_a_law_at_one_theta_serves(monkeypatch):
    data = oracle.simulate("binomial", "logit", groups=400, size=2, intercept=-1, spread=1.5)
    model = hglm.hglm("cbind(y, 5 - y) ~ x + (1|g)", data, family="binomial")
    as_if_costly(monkeypatch, 0.05)
    want = model.fit().ranef()
    monkeypatch.setattr("hglm.likelihood.conditional._MOST_SECONDS", 0)
    gaps = (model.fit().ranef()[["lower", "upper"]] - want[["lower", "upper"]]).div(want.se, axis=0)
    assert 0 < gaps.abs().max(axis=None) < 0.02  # which is 0.001 in the tail
