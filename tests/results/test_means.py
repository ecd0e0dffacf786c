from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

import hglm
from hglm.errors import ConvergenceWarning, DataError, DataWarning, LimitError, ModelError
from hglm.inference import averages
from tests.results.analysis_models import DATA, by_frequency, cbpp, counts
from tests.results.means_models import (
    CAKE,
    SEIZURES,
    R,
    assert_matches,
    binomial,
    cake,
    count,
    ordinal,
    two_part,
)

FORMAT1 = Path(__file__).parents[1] / "fixtures" / "format1"
TABLE = DATA.assign(arm=np.where(DATA.side, "new", "old"), big=DATA["count"] > 2)
NUMBERS = ["estimate", "se"]


@cache
def smooth():
    return hglm.hglm("y ~ arm + s(t, k=6) + s(w, k=4) + (1|g)", TABLE.eval("y = y + 3*sin(t)")).fit(
        reml=True
    )


def test_binomial_means_are_those_of_emmeans():
    want, fit = R["binomial"], binomial()
    linear, response = (
        fit.marginal_means("livch", "urban", which=w) for w in ("linear", "response")
    )
    assert_matches(linear, want["linear"])
    assert_matches(response, want["response"])
    assert_matches(linear.contrast(), want["log_odds"])
    assert_matches(response.contrast(), want["differences"])
    assert_matches(fit.marginal_means("urban", at={"age": 5}, which="response"), want["equal"])
    for weights in ("proportional", "cells"):
        assert_matches(
            fit.marginal_means("urban", weights=weights, which="response"), want[weights]
        )


def test_counts_with_a_logarithm_and_an_offset_are_those_of_emmeans():
    means = count().marginal_means("trt", which="response")
    assert_matches(means, R["count"]["response"])
    assert_matches(means.contrast(), R["count"]["differences"])
    at = {"base": 20, "age": 1}
    assert_matches(
        count().marginal_means("factor(period)", "trt", at, which="response"), R["count"]["at"]
    )


def test_two_parts_and_ordinal_levels_are_those_of_emmeans():
    for which, want in R["two_part"].items():
        assert_matches(two_part().marginal_means("trt", which=which), want)
    table = ordinal().marginal_means("temp", which="response").summary_frame()
    assert list(table)[:2] == ["temp", "rating"]
    assert_allclose(table[NUMBERS].T, [R["ordinal"][name] for name in NUMBERS], rtol=2e-3)


def test_an_empty_cell_spoils_only_what_needs_it():
    with pytest.warns(DataWarning, match="Redundant"):
        fit = cake.__wrapped__(empty_cell=True)
    with pytest.warns(DataWarning, match="cannot estimate 'A'"):
        means = fit.marginal_means("recipe")
    assert_matches(means, R["empty_cell"]["means"])
    with pytest.warns(DataWarning, match="'A - B', 'A - C'"):
        assert_matches(means.contrast(), R["empty_cell"]["pairs"])
    with pytest.warns(DataWarning, match="cannot estimate"):
        assert fit.marginal_effects("recipe").summary_frame()["estimate"].isna().all()
    assert fit.marginal_means("recipe", weights="cells").summary_frame().notna().all(axis=None)


def test_a_difference_can_be_estimable_where_its_means_are_not():
    data = CAKE.assign(oven=np.where(CAKE.temp == 175, "cool", "hot"))
    with pytest.warns(DataWarning):  # noqa: PT031
        fit = hglm.hglm("angle ~ recipe + heat + oven", data).fit()
        means = fit.marginal_means("recipe")
    assert means.summary_frame()["estimate"].isna().all()
    found = means.contrast("reference").summary_frame()["estimate"]
    assert_allclose(found, fit.params[["recipe[T.B]", "recipe[T.C]"]])


@pytest.mark.parametrize(
    ("fit", "of", "new"),
    [
        (cbpp, "period", {"period": [1, 2, 3, 4]}),
        (two_part, "trt", {"trt": ["placebo", "progabide"], "lbase": 0, "lage": 0}),
        (smooth, "t", {"t": [0.5, 3, 6], "arm": "new", "w": 1}),
        (lambda: counts("count ~ x + (x|g)"), "x", {"x": [-1, 2]}),
    ],
)
def test_a_population_mean_of_one_cell_is_the_marginal_prediction(fit, of, new):
    table = fit().marginal_means(of, at=new, which="population").summary_frame()
    want = fit().get_prediction(new, marginal=True).summary_frame(obs=False)
    assert_allclose(table[[*NUMBERS, "lower", "upper"]], want, rtol=1e-5)


def test_population_means_are_averaged_after_the_link():
    cells = pd.DataFrame({"period": [1, 2, 3, 4]})
    found = cbpp().marginal_means(which="population").summary_frame()["estimate"]
    assert_allclose(found, cbpp().predict(cells, marginal=True).mean())


def test_a_difference_along_a_smooth_has_the_error_of_the_curve():
    fit, at = smooth(), [1.0, 4.0]
    spline = fit._splines["s(t)"][1]
    change = np.subtract(*spline.at(np.array(at)))
    want = fit.delta_method(lambda p, v: -3 * p["s(t)"] + change @ v["s(t)"].to_numpy()[:, 0])
    found = fit.marginal_means("t", at={"t": at}).contrast().summary_frame()
    assert_allclose(found[NUMBERS].iloc[0], [want.estimate, want.se], rtol=1e-5)
    arms = fit.marginal_means("arm", ddf="kenward-roger").contrast("reference").summary_frame()
    test = fit.t_test("arm[T.old]", ddf="kenward-roger")
    assert_allclose(arms[["se", "df"]].iloc[0], [test.sd[0], test.df_denom])
    new = {"t": [1.0, 4.0], "arm": "new", "w": 1}
    drawn = fit.marginal_means("t", at=new, method="c3", draws=2048).summary_frame()
    mixed = fit.get_prediction(new, effects=False, method="c3", draws=2048).conf_int()
    assert_allclose(drawn[["lower", "upper"]], mixed, atol=0.15 * drawn["se"].min())


def test_many_factors_need_no_full_grid():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice(list("abcde"), (300, 12))).add_prefix("f")
    fit = hglm.hglm("y ~ . + f1:f2", data.assign(y=rng.poisson(3, 300)), family="poisson").fit()
    shares = [0.2 ** name.count("[") * ("f0" not in name) for name in fit.params.index]
    assert fit.marginal_means("f0").summary_frame()["estimate"][0] == pytest.approx(
        shares @ fit.params
    )
    with pytest.raises(LimitError, match="cells"):
        fit.marginal_means("f0", which="population")


def test_frequencies_count_as_rows():
    fits = by_frequency("count ~ C(h) + x + (1|g)", "poisson")
    for ask in (lambda f: f.marginal_means(weights="proportional"), lambda f: f.marginal_effects()):
        assert_frame_equal(*(ask(fit).summary_frame() for fit in fits), rtol=1e-4)


def test_a_refit_that_splits_rows_keeps_their_covariates():
    fit = hglm.hglm("count ~ log(w)", DATA, family="poisson", freq_weights="f").fit()
    y = fit.simulate(1)[0]
    repeated = DATA.loc[y.index].assign(count=y.to_numpy())
    fits = fit.refit(y), hglm.hglm("count ~ log(w)", repeated, family="poisson").fit()
    assert_frame_equal(*(each.marginal_effects().summary_frame() for each in fits), rtol=1e-4)


def test_effects_of_a_logit_model_are_those_of_statsmodels():
    data = TABLE.astype({"big": int})
    ours = hglm.hglm("big ~ arm + x + w", data, family="binomial").fit().marginal_effects()
    theirs = smf.logit("big ~ arm + x + w", data).fit(disp=0).get_margeff(dummy=True)
    table = ours.summary_frame()
    assert table["contrast"].tolist() == ["old - new", "slope", "slope"]
    assert_allclose(table[NUMBERS].T, [theirs.margeff, theirs.margeff_se], rtol=1e-4)


def test_a_slope_goes_through_every_term_and_over_the_effects():
    fit = count()

    def slopes(params):
        eta = fit.model.exog @ params.iloc[:-1] + np.log(SEIZURES.age)
        each = np.exp(eta + params.iloc[-1] / 2) * params["log(base)"] / SEIZURES.base
        return each.groupby(SEIZURES.trt).mean()

    want, found = fit.delta_method(slopes), fit.marginal_effects("base", by="trt")
    assert_allclose(found.summary_frame()[NUMBERS].T, [want.estimate, want.se], rtol=2e-4)
    assert_allclose(found.cov(), want.cov, rtol=4e-4)


def test_effects_keep_each_rows_trials_and_each_levels_variance():
    kin = pd.DataFrame(np.diag(np.linspace(0.2, 3, 12)))
    known = hglm.hglm("count ~ arm + (1|g)", TABLE, family="poisson", random_cov={"g": kin})
    trials = TABLE.assign(n=TABLE["count"] + TABLE.f)
    hurdle = hglm.hglm("cbind(count, n - count) ~ arm", trials, family="binomial", hurdle="~ arm")
    for fit in (known.fit(method="laplace"), hurdle.fit()):
        old, new = (fit.predict(trials.assign(arm=arm), marginal=True) for arm in ("old", "new"))
        assert_allclose(fit.marginal_effects().summary_frame()["estimate"], (old - new).mean())


def test_the_h_confidence_of_a_difference_is_that_of_its_coefficient():
    fit = counts("count ~ C(side) + x + (1|g)")
    found = fit.marginal_means("side", method="h").contrast("reference").summary_frame().iloc[0]
    name, joint = "C(side)[T.1]", fit.h_confidence()
    assert_allclose(found[["lower", "upper"]].astype(float), joint.interval(name), rtol=1e-5)
    one_draw = joint._distribution.sample.weights.max()  # over which `cdf` interpolates
    assert found["pvalue"] == pytest.approx(1 - abs(1 - 2 * joint.cdf(name, 0)), abs=one_draw)

    def difference(params, _):
        eta = params["Intercept"] + params["x"] * DATA.x.mean() + params.iloc[-1] / 2
        return np.exp(eta) * np.expm1(params[name])

    means = fit.marginal_means("side", which="population", method="c3", draws=512)
    want = fit.h_confidence("c3", 512).interval(difference)
    assert_allclose(means.contrast("reference").summary_frame()[["lower", "upper"]], [want], 1e-6)


def test_with_few_balanced_groups_the_h_confidence_is_students():
    rng, g = np.random.default_rng(3), np.repeat(np.arange(6), 5)
    data = pd.DataFrame(
        {"g": g, "arm": g % 2 == 0, "y": 3 * rng.normal(size=6)[g] + rng.normal(size=30)}
    )
    fit = hglm.hglm("y ~ arm + (1|g)", data).fit(reml=True)
    found = fit.marginal_effects("arm", method="h").summary_frame().iloc[0]
    width = (found["upper"] - found["lower"]) / 2 / found["se"]
    assert width == pytest.approx(special.stdtrit(4, 0.975), rel=0.05)


def test_a_share_of_the_rows_serves_for_the_draws(monkeypatch):
    ask = lambda: counts().marginal_effects("x", method="c3", draws=512).summary_frame()  # noqa: E731
    whole = ask()
    monkeypatch.setattr(averages, "_MOST_ROWS", 40)
    thinned = ask()
    assert thinned["upper"][0] != whole["upper"][0]
    assert_allclose(
        thinned[["lower", "upper"]], whole[["lower", "upper"]], atol=0.02 * whole["se"][0]
    )


def test_survival_means_are_log_relative_hazards():
    kidney = hglm.datasets.load("kidney")
    for family in ("cox", "weibull"):
        fit = hglm.hglm("Surv(time, status) ~ age + sex", kidney, family=family).fit()
        table, columns = fit.marginal_means("sex").summary_frame(), fit.fe_params.index
        rows = pd.DataFrame({"Intercept": 1, "age": kidney.age.mean(), "sex": [1, 2]})[columns]
        test = fit.t_test(rows)
        assert_allclose(table[NUMBERS].T, [test.effect, test.sd], rtol=1e-5)


def test_strata_are_not_compared():
    formula = "Surv(time, status) ~ age*strata(sex)"
    fit = hglm.hglm(formula, hglm.datasets.load("kidney"), family="cox").fit()
    slopes = fit.marginal_effects(by="sex", which="linear").summary_frame()
    assert_allclose(slopes["estimate"], fit.params.cumsum())
    with pytest.raises(ModelError, match="baseline hazard of its own"):
        fit.marginal_means("sex")


def test_arrays_give_what_the_formula_does():
    columns = DATA[["x", "w"]].assign(const=1)
    options = {"family": "poisson", "exposure": DATA.f.to_numpy()}
    arrays = hglm.HGLM(
        DATA["count"], columns, DATA.g, columns[["const", "x"]].to_numpy(), **options
    )
    fits = [
        m.fit(method="laplace")
        for m in (arrays, hglm.hglm("count ~ x + w + (x|g)", DATA, **options))
    ]
    assert_frame_equal(*(f.marginal_effects().summary_frame() for f in fits), rtol=2e-3)
    means = (f.marginal_means("x", at={"x": [0, 1], "exposure": 2}) for f in fits)
    assert_frame_equal(*(m.summary_frame() for m in means), rtol=2e-3)
    products = hglm.HGLM(DATA.y, columns.assign(**{"x:w": DATA.x * DATA.w}), None).fit()
    with pytest.raises(ModelError, match="cannot change without 'x:w'"):
        products.marginal_effects("x")


def test_loaded_fits(tmp_path):
    count().save(tmp_path / "fit")
    frames = (f.marginal_effects().summary_frame() for f in (count(), hglm.load(tmp_path / "fit")))
    assert_frame_equal(*frames, rtol=1e-5)
    old = hglm.load(FORMAT1 / "binomial.hglm")
    found = old.marginal_means("period").summary_frame()["estimate"]
    assert_allclose(found, old.predict({"period": [1, 2, 3, 4]}, "linear", effects=False))
    old = hglm.load(FORMAT1 / "slopes.hglm")
    with pytest.raises(DataError, match=r"earlier release.*'Days'"):
        old.marginal_means()
    found = old.marginal_means("Days", at={"Days": [0, 9]}).summary_frame()["estimate"]
    assert_allclose(found, old.predict({"Days": [0, 9]}, effects=False))


def test_only_a_separated_level_loses_its_error():
    data = TABLE.assign(count=TABLE["count"] * (TABLE.h != 2))
    with pytest.warns(ConvergenceWarning):
        fit = hglm.hglm("count ~ C(h)", data, family="poisson").fit()
    with pytest.warns(ConvergenceWarning, match="may mean nothing"):
        table = fit.marginal_means("h").summary_frame()
    assert table["se"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: count().marginal_means("treat"), "no variable 'treat'.*'trt', 'period', 'base'"),
        (lambda: count().marginal_means("trt", at={"period": 7}), "levels are 1, 2, 3, 4"),
        (lambda: count().marginal_means("trt", at={"base": []}), "distinct values"),
        (lambda: count().marginal_means("trt", at=[3]), "takes a dict"),
        (lambda: count().marginal_means("base"), "say where"),
        (lambda: count().marginal_means("trt", by="trt"), "once"),
        (lambda: count().marginal_means("trt", which="zero"), "which must be"),
        (lambda: count().marginal_means("trt", method="profile"), "method must be"),
        (lambda: count().marginal_means("trt", ddf="satterthwaite"), "linear mixed model"),
        (lambda: count().marginal_effects("subject"), "no variable 'subject'"),
        (lambda: hglm.hglm("y ~ x + I(x > 0)", DATA).fit().marginal_effects(), "step function"),
        (lambda: hglm.hglm("y ~ sqrt(t)", DATA).fit().marginal_effects(), "no slope"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ModelError, DataError), match=message):
        call()
