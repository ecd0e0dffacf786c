import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import hglm
from hglm.errors import ApproximationWarning, DataError, DataWarning, ModelError
from hglm.likelihood import targets
from tests.results.analysis_models import (
    DATA,
    KINSHIP,
    LINEAR,
    X,
    cbpp,
    counts,
    covariances,
    linear,
)

Z = special.ndtri(0.975)
REGULAR = [name for name in LINEAR if name != "boundary"]


def slopes(function, params):
    steps = 1e-5 * np.diag(np.maximum(np.abs(params), 0.1))
    changes = [(function(params + s) - function(params - s)) / (2 * s.sum()) for s in steps]
    return np.column_stack(changes)


def passed_on(function, results):
    gradient = slopes(function, results.params.to_numpy())
    return np.einsum("ij,jk,ik->i", gradient, results.cov_params(), gradient)


@pytest.mark.parametrize("name", REGULAR)
def test_held_out_rows_against_dense_kriging(name):
    """Some rows are in a new group, and under AR(1) at a time between or beyond the fitted ones."""
    is_new = ((DATA.g == 4) | ((DATA.g < 3) & DATA.t.isin([0, 3, 4, 7]))).to_numpy()
    formula, options, _ = LINEAR[name]
    results, y = hglm.hglm(formula, DATA[~is_new], **options).fit(), DATA.y.to_numpy()

    def kriged(params):
        effects, errors = covariances(name, params[2:])
        link, fixed = effects[np.ix_(is_new, ~is_new)], X @ params[:2]
        gain = link @ np.linalg.inv((effects + errors)[np.ix_(~is_new, ~is_new)])
        rest = np.diag(effects)[is_new] - (gain * link).sum(axis=1)
        return fixed[is_new] + gain @ (y - fixed)[~is_new], rest, np.diag(errors)[is_new]

    mean, rest, noise = kriged(results.params.to_numpy())
    variance = rest + passed_on(lambda params: kriged(params)[0], results)
    frame = results.get_prediction(DATA[is_new]).summary_frame()
    np.testing.assert_allclose(results.predict(DATA[is_new]), mean, rtol=1e-7)
    np.testing.assert_allclose(frame.mean_se**2, variance, rtol=1e-5)
    np.testing.assert_allclose(frame.mean_ci_upper - mean, Z * np.sqrt(variance), rtol=1e-5)
    np.testing.assert_allclose(mean - frame.obs_ci_lower, Z * np.sqrt(variance + noise), rtol=1e-5)


@pytest.mark.parametrize("name", LINEAR)
def test_a_marginal_prediction_has_the_whole_variance_of_a_row(name):
    results = linear(name)
    effects, errors = covariances(name, results.params.iloc[2:])
    fixed = np.einsum("ij,jk,ik->i", X, results.cov_params().iloc[:2, :2], X)
    for data in (None, DATA):
        frame = results.get_prediction(data, marginal=True).summary_frame()
        np.testing.assert_allclose(frame["mean"], X @ results.fe_params)
        np.testing.assert_allclose(frame.mean_se**2, fixed, rtol=1e-6)
        width = (frame.obs_ci_upper - frame["mean"]) / Z
        np.testing.assert_allclose(width**2, fixed + np.diag(effects + errors), rtol=1e-6)


def test_a_level_outside_a_known_matrix_has_its_mean_variance():
    kinship = pd.DataFrame(100 * KINSHIP)
    results = hglm.hglm("y ~ 1 + (1|g)", DATA, random_cov={"g": kinship}).fit()
    want = results.bse.iloc[0] ** 2 + results.params.iloc[1] * np.diag(kinship).mean()
    assert results.get_prediction({"g": [99]}).se_mean[0] ** 2 == pytest.approx(want)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    "family", [sm.families.Poisson(), sm.families.Poisson(sm.families.links.Sqrt())]
)
def test_a_glm_against_statsmodels(family):
    want = smf.glm("count ~ x", DATA, family=family).fit(method="newton").get_prediction(DATA)
    got = hglm.hglm("count ~ x", DATA, family=family).fit().get_prediction(DATA)
    np.testing.assert_allclose(got.summary_frame(0.1, obs=False), want.summary_frame(0.1), 1e-4)
    assert list(got.summary_frame(obs=False)) == list(want.summary_frame())


def test_rows_and_index_are_kept():
    results = counts()
    new = pd.DataFrame({"x": [0.5, np.nan, 0.5, 1], "g": [3, 3, 77, None]}, index=list("aabc"))
    fixed, v = results.fe_params @ [1, 0.5], results.random_effects["g"].loc[3, "Intercept"]
    want = pd.Series([fixed + v, np.nan, fixed, np.nan], new.index)
    pd.testing.assert_series_equal(results.predict(new, "link"), want)
    pd.testing.assert_series_equal(results.predict(new, "response"), np.exp(want))
    frame = results.get_prediction(new).summary_frame()
    assert frame.index.equals(new.index)
    assert frame.isna().sum(axis=1).tolist() == [0, 6, 0, 6]
    assert results.predict(new[["x"]], "linear", effects=False).iloc[0] == pytest.approx(fixed)
    pd.testing.assert_series_equal(results.predict(), results.fittedvalues)


@pytest.mark.parametrize("marginal", [False, True])
def test_tables_with_no_complete_row(marginal):
    for new in (DATA.head(0), DATA.head(2).assign(x=np.nan)):
        frame = counts().get_prediction(new, marginal=marginal).summary_frame()
        assert frame.shape == (len(new), 6)
        assert frame.isna().all(axis=None)


def test_the_marginal_mean_and_its_error_against_quadrature():
    results, (nodes, weights) = cbpp(), special.roots_hermitenorm(60)

    def marginal(params):
        eta = params[0] + np.append(0, params[1:4])
        return special.expit(eta[:, None] + np.sqrt(params[4]) * nodes) @ weights / weights.sum()

    got = results.get_prediction({"period": [1, 2, 3, 4]}, marginal=True)
    np.testing.assert_allclose(got.predicted_mean, marginal(results.params.to_numpy()), rtol=1e-8)
    np.testing.assert_allclose(got.se**2, passed_on(marginal, results), rtol=1e-5)
    assert (np.diff(np.insert(got.conf_int(), 1, got.predicted_mean, axis=1)) > 0).all()


def test_a_gamma_effect_keeps_its_own_distribution():
    results, new = counts(random_dist="gamma"), {"x": [0.0], "g": [99]}
    intercept, lam = results.params.iloc[[0, 2]]
    assert results.predict(new, marginal=True)[0] == pytest.approx(np.exp(intercept))
    mean_log = special.digamma(1 / lam) + np.log(lam)
    assert results.predict(new, "linear", True)[0] == pytest.approx(intercept + mean_log)
    rng = np.random.default_rng(0)
    means = rng.lognormal(intercept, results.bse.iloc[0], 10**6) * rng.gamma(1 / lam, lam, 10**6)
    limits = results.get_prediction(new).conf_int()[0]
    np.testing.assert_allclose(limits, np.quantile(means, [0.025, 0.975]), rtol=0.01)


def test_marginal_variances_follow_slopes_and_structures():
    results = counts("count ~ x + (x|g)")
    variance = np.einsum("ij,jk,ik->i", X, results.cov_re["g"], X)
    want = np.exp(X @ results.fe_params + variance / 2)
    np.testing.assert_allclose(results.predict(DATA[["x"]], marginal=True), want)

    options = {"family": "poisson", "random_cov": {"g": pd.DataFrame(KINSHIP)}}
    results = hglm.hglm("count ~ 1 + (1|g)", DATA, **options).fit("laplace")
    variances = results.params.iloc[1] * np.diag(KINSHIP)
    want = np.exp(results.params.iloc[0] + np.append(variances[[11, 0]], variances.mean()) / 2)
    np.testing.assert_allclose(results.predict({"g": [11, 0, None]}, marginal=True), want)
    np.testing.assert_allclose(results.predict({"x": [1]}, marginal=True), want[-1])


def test_a_marginal_mean_that_does_not_exist_warns():
    data = DATA.assign(y=np.exp(0.9 * (DATA.g % 4) + 0.1 * DATA.x))
    results = hglm.hglm("y ~ 1 + (1|g)", data, family="gamma", link="inverse").fit("laplace")
    with pytest.warns(ApproximationWarning, match="does not exist"):
        assert results.predict(marginal=True).isna().all()
    # The link decreases, and the interval of a new group reaches its pole.
    frame = results.get_prediction({"g": [0, 99]}).summary_frame()
    assert (frame.mean_ci_lower < frame["mean"]).all()
    assert (frame.mean_ci_lower > 0).all()
    assert frame["mean"][0] < frame.mean_ci_upper[0] < frame.mean_ci_upper[1] == np.inf


def test_binomial_trials_come_from_the_table_or_the_call_or_are_one():
    results, new = cbpp(), pd.DataFrame({"period": [1], "herd": [1]})
    assert results.get_prediction(new).conf_int(obs=True).tolist() == [[0, 1]]
    limits = results.get_prediction(new.assign(size=50)).conf_int(obs=True)
    np.testing.assert_array_equal(
        limits, results.get_prediction(new, var_weights=50).conf_int(obs=True)
    )
    linear_part = results.get_prediction(new, "linear")
    eta = stats.norm.ppf((np.arange(2000) + 0.5) / 2000, linear_part.predicted, linear_part.se)
    cdf = stats.binom.cdf(np.arange(51)[:, None], 50, special.expit(eta)).mean(axis=1)
    np.testing.assert_allclose(limits[0], np.searchsorted(cdf, [0.025, 0.975]) / 50)
    with pytest.raises(DataError, match="one for each"):
        results.get_prediction(new, var_weights=[1, 2])


def test_covariates_of_a_dispersion_are_needed_only_where_they_count():
    new = {"x": [0.0], "g": [99]}
    with pytest.warns(DataWarning, match="future response"):
        frame = linear("dispersion").get_prediction(new).summary_frame()
    assert frame.isna().iloc[0].tolist() == [False] * 4 + [True] * 2
    results = linear("random dispersion")
    assert results.predict(new)[0] == pytest.approx(results.params.iloc[0])
    with pytest.raises(DataError, match="random_dispersion"):
        results.get_prediction(new).conf_int()


def test_an_array_model_predicts_as_its_formula_does():
    options = {"family": "poisson", "exposure": DATA.w.to_numpy()}
    arrays = hglm.HGLM(DATA["count"].to_numpy(), X, DATA.g.to_numpy(), X, **options).fit()
    formula = hglm.hglm("count ~ x + (x|g)", DATA, family="poisson", exposure="w").fit()
    new = {"groups": DATA.g.to_numpy()[:9], "exog_re": X[:9], "exposure": DATA.w.to_numpy()[:9]}
    want = formula.get_prediction(DATA.head(9)).summary_frame()
    np.testing.assert_allclose(arrays.get_prediction(X[:9], **new).summary_frame(), want, 1e-5)


def test_chunks_do_not_change_the_answer(monkeypatch):
    def frames():
        return [
            linear("ar1").get_prediction(DATA, marginal=m).summary_frame() for m in (False, True)
        ]

    whole = frames()
    monkeypatch.setattr(targets, "_CHUNK", 100)
    np.testing.assert_allclose(frames(), whole, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "prob"}, "'linear'"),
        ({"marginal": "wald"}, "True or False"),
        ({"marginal": True, "effects": False}, "Choose one"),
        ({"offset": 1.0}, "pass their `data`"),
        ({"marginal": True, "method": "plugin"}, "marginal"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        counts().get_prediction(**options)


def test_sampled_marginal_limits_are_those_of_the_same_function_of_the_draws():
    results = counts()
    got = results.get_prediction({"x": [1.0]}, marginal=True, method="h", draws=512, seed=1)
    want = results.h_confidence(draws=512, seed=1).interval(lambda p, _: np.exp(p @ [1, 1, 0.5]))
    np.testing.assert_allclose(got.conf_int()[0], want, rtol=1e-6)


def test_h_confidence_gives_the_t_intervals_of_a_linear_model():
    data = DATA.head(8)
    got = hglm.hglm("y ~ x", data).fit().get_prediction(data, method="h").summary_frame()
    want = smf.ols("y ~ x", data).fit().get_prediction(data).summary_frame()
    np.testing.assert_allclose(got.iloc[:, 2:], want.iloc[:, 2:], atol=0.01 * want.mean_se.min())


def test_no_effects_need_no_groups_or_slopes():
    sleep = hglm.datasets.load("sleepstudy").assign(z=np.tile([0.0, 1, 3, 1, 2], 36))
    fit = hglm.hglm("Reaction ~ Days + (0 + z|Subject)", sleep).fit()
    expected = fit.fe_params["Intercept"] + fit.fe_params["Days"] * np.array([1, 4])
    for new in ({"Days": [1, 4]}, {"Days": [1, 4], "z": [np.nan, 2]}):
        np.testing.assert_allclose(fit.predict(new, effects=False), expected)
        assert fit.get_prediction(new, effects=False).summary_frame().notna().all(axis=None)
    with pytest.raises(DataError, match=r"no column 'Subject'.*effects=False"):
        fit.predict({"Days": [1], "z": [1]})
    with pytest.raises(DataError, match=r"no column 'Days'(?!.*effects)"):
        fit.predict({"z": [1]})

    arrays = hglm.HGLM(sleep.Reaction, fit.model.exog, sleep.Subject, sleep.z).fit()
    np.testing.assert_allclose(arrays.predict([[1, 1], [1, 4]], effects=False), expected)
    with pytest.raises(DataError, match="effects=False"):
        arrays.predict([[1, 1]], exog_re=[1])


def test_a_covariate_keeps_the_name_of_another_parameter():
    sleep = hglm.datasets.load("sleepstudy")
    plain = hglm.hglm("Reaction ~ Days + (1|Subject)", sleep).fit()
    for name in ("scale", "var(Intercept|Subject)"):
        fit = hglm.hglm(f"Reaction ~ `{name}` + (1|Subject)", sleep.assign(**{name: sleep.Days}))
        assert len(set(fit.param_names)) == 4
    fit = hglm.hglm("Reaction ~ scale + (1|Subject)", sleep.assign(scale=sleep.Days)).fit()
    assert list(fit.params.index) == ["Intercept", "scale", "var(Intercept|Subject)", "scale_"]
    np.testing.assert_allclose(fit.params, plain.params)
    assert fit.scale == pytest.approx(plain.scale)
    assert fit.model.loglike(fit.params) == pytest.approx(plain.llf)


def test_refit_finds_the_fitted_rows_under_a_repeated_index(tmp_path):
    sleep = hglm.datasets.load("sleepstudy").set_axis(np.zeros(180, int))
    sleep = sleep.assign(Days=sleep.Days.mask(np.arange(180) == 3), root=np.sqrt(sleep.Reaction))
    hglm.hglm("Reaction ~ Days + (1|Subject)", sleep).fit().save(tmp_path / "fit.hglm")
    expected = hglm.hglm("root ~ Days + (1|Subject)", sleep).fit().llf
    assert hglm.load(tmp_path / "fit.hglm").refit(sleep.root).llf == pytest.approx(expected)


def test_some_groups_effects_can_be_kept():
    fit = linear("crossed")
    want = fit.predict(effects=False) + fit.random_effects["k"]["Intercept"][DATA.k].to_numpy()
    np.testing.assert_allclose(fit.predict(effects=["k"]), want)
    np.testing.assert_allclose(fit.get_prediction(DATA[["x", "k"]], effects="k").predicted, want)
    np.testing.assert_allclose(fit.predict(DATA[["x"]], effects=[]), fit.predict(effects=False))
    arrays = hglm.HGLM(DATA.y, X, DATA[["g", "k"]]).fit()
    np.testing.assert_allclose(arrays.predict(X, groups=DATA[["k"]], effects=["k"]), want, 1e-5)
    with pytest.raises(ModelError, match="The model has 'g', 'k'"):
        fit.predict(effects=["h"])
    with pytest.raises(ModelError, match="Choose one"):
        fit.predict(marginal=True, effects=["k"])
