import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    ImproperError,
    ModelError,
)

R = json.loads(Path(__file__).with_name("survival_reference.json").read_text())
KIDNEY = hglm.datasets.load("kidney").eval("entry = (id % 3) * time / 4")
NEW = pd.DataFrame({"age": 50, "disease": "GN", "sex": [2, 1], "id": [3, 99]}, index=["a", "b"])
FAMILIES = pytest.mark.parametrize("family", ["cox", "weibull"])


def fit(terms, family="cox", data=KIDNEY, response="time, status", **options):
    return hglm.hglm(f"Surv({response}) ~ {terms}", data, family=family, **options).fit()


def test_a_stratified_fit_with_entry_times_agrees_with_coxph():
    ours = fit("age + disease + strata(sex)", response="entry, time, status")
    assert_allclose(
        [ours.llf, ours.bic, *ours.params], [*R["llf"], *R["bic"], *R["params"]], atol=1e-6
    )
    curve = ours.predict_survival(NEW[:1], [20, 100, 300])
    for name in ("survival", "se", "lower", "upper"):
        assert_allclose(curve[name], R[name], rtol=1e-4)
    assert_allclose(ours.resid_martingale[:8], R["martingale"], atol=1e-6)
    assert_allclose(ours.resid_deviance[:8], R["deviance"], atol=1e-6)
    for transform, name in ("log", "log"), ("identity", "identity"), ("km", "km_strata"):
        table = ours.test_proportional_hazards(transform)
        assert table.df.to_dict() == {"age": 1, "disease": 3, "GLOBAL": 4}
        assert_allclose(table.statistic, R[name], rtol=1e-4)


def test_schoenfeld_residuals_and_interactions_with_strata_agree_with_coxph():
    plain = fit("age + sex")
    assert_allclose(plain.test_proportional_hazards().statistic, R["km"], rtol=1e-4)
    assert_allclose(
        plain.resid_schoenfeld(True).xs(2, level="time"), [R["scaled_first"]], rtol=1e-5
    )
    both = fit("disease * strata(sex)")
    assert (both.llf, len(both.params)) == (pytest.approx(R["interaction_llf"][0], abs=1e-6), 6)


def test_each_stratum_has_a_weibull_baseline_of_its_own():
    ours = fit("age * strata(sex)", "weibull")
    assert ours.llf == pytest.approx(R["weibull_llf"][0], abs=1e-6)
    women, baseline = (
        fit("age", "weibull", KIDNEY.query("sex == 2")),
        ours.baseline_hazard([10, 50]),
    )
    assert ours.params["shape[2]"] == pytest.approx(women.params["shape"], rel=1e-5)
    assert_allclose(
        baseline.query("stratum == 2").iloc[:, 1:], women.baseline_hazard([10, 50]), rtol=1e-3
    )
    intercept, _, shape = women.params
    assert baseline.hazard.iloc[-1] == pytest.approx(
        shape * 50 ** (shape - 1) * np.exp(intercept), rel=1e-4
    )


def test_with_no_terms_the_baseline_is_nelson_and_aalens():
    data = pd.DataFrame({"time": [1, 2, 2, 3, 4], "status": [1, 1, 1, 0, 1]})
    null = fit("1", data=data)
    baseline = null.baseline_hazard()
    assert_allclose(baseline.hazard, [1 / 5, 2 / 4, 1])
    assert_allclose(baseline.se**2, np.cumsum([1 / 25, 2 / 16, 1]))
    assert null.llf == pytest.approx(-np.log(5 * 4 * 4))
    assert "Events:       4" in str(null.summary())
    assert null.baseline_hazard([0.5, 2.5]).hazard.tolist() == [0, 0]


def test_schoenfeld_residuals_sum_to_the_score_under_a_normal_frailty():
    residuals = fit("age + sex + (1|id)").resid_schoenfeld()
    assert residuals.shape == (58, 2)
    sums = residuals.sum() / residuals.std()
    assert sums.abs().max() < 1e-4


def test_the_weibull_test_is_near_the_likelihood_ratio_for_a_shape_by_level():
    rng = np.random.default_rng(0)
    g, x = np.arange(3000) // 10, np.arange(3000) % 2
    times = (rng.exponential(size=3000) / rng.gamma(2, 0.5, 300)[g]) ** (1 / (1 + 0.12 * x))
    data = pd.DataFrame({"entry": 0.2 * (g % 2), "time": times.clip(max=3), "status": times < 3})
    data = data.assign(g=g, x=x).query("time > entry")
    options = {"response": "entry, time, status", "random_dist": "gamma"}
    small, large = (fit(f"{x} + (1|g)", "weibull", data, **options) for x in ("x", "strata(x)"))
    ratio = hglm.anova(small, large).statistic.iloc[1]
    assert ratio > 2
    assert small.test_proportional_hazards().statistic["x"] == pytest.approx(ratio, rel=0.03)


@FAMILIES
def test_no_frailty_is_tested_on_its_boundary(family):
    small, large = fit("sex", family), fit("sex + (1|id)", family, random_dist="gamma")
    row = hglm.anova(small, large).iloc[1]
    assert row.reference == "0.5 chi2(0) + 0.5 chi2(1)"
    assert row.pvalue == pytest.approx(0.5 * stats.chi2.sf(2 * (large.llf - small.llf), 1))
    assert large.ratios().columns.name == "hazard ratio"
    assert_allclose(large.ratios().ratio, np.exp(large.fe_params))


def test_fits_that_cannot_be_compared_are_refused():
    small = fit("age")
    with pytest.raises(ModelError, match="different strata"):
        hglm.anova(small, fit("age + disease + strata(sex)"))
    with pytest.raises(ModelError, match="different responses"):
        hglm.anova(small, fit("age + sex", response="entry, time, status"))
    with pytest.raises(ModelError, match="not nested"):
        hglm.anova(small, fit("age + sex", "weibull"))
    assert hglm.anova(fit("1"), fit("age", data=KIDNEY[::-1])).df.iloc[1] == 1


@FAMILIES
def test_predictions_are_relative_to_covariates_of_zero(family):
    ours = fit("age + sex + (1|id)", family)
    eta = NEW[["age", "sex"]] @ ours.params[["age", "sex"]] + ours.params.get("Intercept", 0)
    eta += [ours.random_effects["id"].Intercept[3], 0]
    assert_allclose(ours.predict(NEW, "linear"), eta)
    assert_allclose(ours.get_prediction(NEW).summary_frame()["mean"], np.exp(eta))
    assert_allclose(ours.fittedvalues, ours.predict(KIDNEY))
    baseline = ours.baseline_hazard(100).cumulative_hazard[0] / np.exp(
        ours.params.get("Intercept", 0)
    )
    assert_allclose(ours.predict_survival(NEW, 100).survival, np.exp(-baseline * np.exp(eta)))


@FAMILIES
@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.parametrize("method", ["wald", "h"])
def test_curves_start_at_one_and_fall_within_their_limits(family, marginal, method):
    ours = fit("age + strata(sex) + (1|id)", family, random_dist="gamma")
    new = pd.concat([NEW, NEW[:1].assign(age=np.nan).set_axis(["c"])])
    draws = {"draws": 512} if method == "h" else {}
    table = ours.predict_survival(new, [0, 30, 150], marginal=marginal, method=method, **draws)
    assert table.row.tolist() == list("aaabbbccc")
    assert table.iloc[6:, 2:].isna().all(axis=None)
    assert table.iloc[[0, 3], 2:].to_numpy().tolist() == [[1, 0, 1, 1]] * 2
    later = table.iloc[[1, 2, 4, 5]]
    assert (
        (later.lower > 0) & (later.lower < later.survival) & (later.survival < later.upper)
    ).all()
    assert (later.upper < 1).all()


def test_a_crossed_variance_of_zero_leaves_the_marginal_curve_as_it_was():
    fits = [fit("sex + (1|id)" + more, data=KIDNEY.eval("h = id % 2")) for more in ("", " + (1|h)")]
    assert fits[1].params.iloc[-1] == 0
    curves = [one.predict_survival(NEW, 100, marginal=True).iloc[:, 2:] for one in fits]
    assert_allclose(*curves, rtol=0.01)


def test_a_cox_curve_stops_with_the_follow_up():
    with pytest.warns(DataWarning, match="past the end of the follow-up, at 536"):
        table = fit("age + strata(sex)").predict_survival(NEW, 550)
    assert table.survival.isna().tolist() == [True, False]


@FAMILIES
def test_simulated_times_give_back_the_model(family):
    rng = np.random.default_rng(1)
    g, x = np.arange(4000) // 8, rng.normal(size=4000)
    times = (rng.exponential(size=4000) / rng.gamma(2, 0.5, 500)[g] / np.exp(x / 2 + g % 2)) ** 0.7
    ends = rng.uniform(0.3, 2, 4000)
    data = pd.DataFrame(
        {"entry": rng.uniform(-0.3, 0.2, 4000).clip(0), "time": np.minimum(times, ends)}
    )
    data = data.assign(status=times < ends, g=g, x=x, s=g % 2).query("time > entry")
    ours = fit("x + strata(s) + (1|g)", family, data, "entry, time, status", random_dist="gamma")
    draws = ours.simulate(4)
    assert draws[0].columns.tolist() == ["time", "event"]
    assert draws.equals(ours.simulate(4))
    assert draws.xs("event", axis=1, level=1).mean(axis=None) == pytest.approx(
        data.status.mean(), abs=0.02
    )
    refits = pd.DataFrame([ours.refit(draws[i]).params for i in range(4)])
    assert ((refits.mean() - ours.params).abs() < 1.5 * ours.bse).all()
    plain = fit("x + strata(s)", family, data, "entry, time, status")
    assert stats.kstest(plain.refit(plain.simulate()[0]).resid_quantile(), "norm").pvalue > 0.01
    with pytest.raises(DataError, match="one response"):
        ours.refit(draws)


@FAMILIES
def test_a_saved_or_pickled_fit_gives_the_same_answers(family, tmp_path):
    ours = fit("age + strata(sex) + (1|id)", family, response="entry, time, status")
    ours.save(tmp_path / "fit.hglm")
    for other in hglm.load(tmp_path / "fit.hglm"), pickle.loads(pickle.dumps(ours)):
        assert str(other.summary()) == str(ours.summary())
        assert_allclose(
            other.predict_survival(NEW, 50).iloc[:, 2:],
            ours.predict_survival(NEW, 50).iloc[:, 2:],
            rtol=1e-5,
        )
        assert_allclose(other.simulate(), ours.simulate(), rtol=1e-5)


@FAMILIES
def test_every_spelling_of_the_response_gives_one_fit(family):
    data = KIDNEY.assign(
        flag=KIDNEY.status == 1, two=KIDNEY.status + 1, text=KIDNEY.status.astype(str)
    )
    data = data.assign(
        word=np.where(data.flag, "infected", "removed"), kind=data.two.astype("category")
    )
    expected = fit("sex", family).llf
    for event in "flag", "two", "text", "kind", "word == 'infected'", "event = two":
        assert fit("sex", family, data, f"time, {event}").llf == pytest.approx(expected)
    assert fit("sex", family, data, "event=flag, time2=time, time=0 * time").llf == pytest.approx(
        expected
    )
    assert fit(".", family, data[["time", "status", "sex"]]).llf == pytest.approx(expected)
    assert fit("sex", family, data, "time").llf == fit("sex", family, data.assign(status=2)).llf
    exog = data.assign(one=1)[["one", "sex"][family == "cox" :]]
    arrays = hglm.HGLM(data[["time", "two"]], exog, None, family=family).fit()
    assert arrays.llf == pytest.approx(expected)
    assert_allclose(
        arrays.predict_survival(exog[:2], 9), fit("sex", family).predict_survival(data[:2], 9)
    )


def test_strata_of_several_columns_are_their_combinations():
    joined = fit(
        "age + strata(both)", data=KIDNEY.assign(both=KIDNEY.disease + KIDNEY.sex.astype(str))
    )
    for terms in "strata(sex, disease)", "strata(sex) + strata(disease)":
        assert fit(f"age + {terms}").llf == pytest.approx(joined.llf)


def test_a_users_own_strata_and_surv_keep_their_meanings():
    context = {"strata": np.sqrt, "Surv": np.multiply}
    own = hglm.hglm("Surv(time, status) ~ strata(age)", KIDNEY, context=context).fit()
    assert own.llf == pytest.approx(hglm.hglm("I(time * status) ~ sqrt(age)", KIDNEY).fit().llf)
    assert (
        fit("age + strata(strata)", data=KIDNEY.eval("strata = sex")).llf
        == fit("age + strata(sex)").llf
    )


@FAMILIES
@pytest.mark.parametrize("random", ["", " + (1|id)"])
def test_a_level_with_no_events_is_separation(family, random):
    data = KIDNEY.assign(safe=1 * ((KIDNEY.status == 0) & (KIDNEY.id % 2 == 0)))
    with pytest.warns(ConvergenceWarning, match="Separation.*safe"):
        assert not fit("sex + safe" + random, family, data).converged


def test_a_covariate_that_orders_the_events_is_separation():
    with pytest.warns(ConvergenceWarning, match="Separation"):
        assert not fit("x", data=KIDNEY.eval("x = time < 20")).converged
    with pytest.warns(ConvergenceWarning, match="Separation"):
        assert not fit("x", data=KIDNEY.eval("x = -time")).converged
    with pytest.warns(ConvergenceWarning, match="Separation"):
        assert not fit(
            "x + (1|id)", "cox", KIDNEY.eval("x = -time"), "entry, time, status"
        ).converged


def test_frailties_of_single_rows_have_no_bound_in_a_cox_model():
    data = KIDNEY.assign(row=np.arange(76), time=KIDNEY.time + np.arange(76) / 100)
    with pytest.raises(ImproperError, match="none among those of other levels"):
        fit("sex + (1|row)", data=data, random_dist="gamma").conf_int(method="h")


@FAMILIES
@pytest.mark.parametrize(
    ("response", "changes", "error", "message"),
    [
        ("time, status", {"time": KIDNEY.time - 9}, DataError, "cannot be negative"),
        ("entry, time, status", {"entry": 8}, DataError, "stop must be after its start"),
        ("time, status", {"status": 0}, DataError, "no events"),
        ("time, status", {"status": KIDNEY.id % 3}, DataError, r"status == 2"),
        ("time, status", {"status": KIDNEY.status / 2}, DataError, "which value is the event"),
        ("time, disease", {}, DataError, "which value is the event"),
        ("time, status", {"time": pd.Timedelta(days=1)}, DataError, "dates or durations"),
        ("time, status", {"time": np.inf}, DataError, "infinite"),
        ("time, status, type='left'", {}, FormulaError, "censored on the right"),
        ("entry, time, status, age", {}, FormulaError, "Surv"),
    ],
)
def test_a_bad_response_is_refused(family, response, changes, error, message):
    with pytest.raises(error, match=message):
        fit("age", family, KIDNEY.assign(**changes), response)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit("age", "poisson"), 'needs family="cox"'),
        (lambda: hglm.hglm("time ~ age", KIDNEY, family="cox"), r"is Surv\(time, event\)"),
        (lambda: hglm.hglm("time ~ strata(sex)", KIDNEY), "baseline hazard"),
        (lambda: fit("age + frailty(id)"), r"\(1\|g\)"),
        (lambda: fit("age + sex + strata(sex)"), r"\['sex'\] cannot be estimated"),
        (lambda: fit("strata(id) + (1|id)"), "takes up that level's intercept"),
        (lambda: fit("age", var_weights="age"), "freq_weights"),
        (lambda: fit("age", exposure="age"), "exposure already"),
        (lambda: fit("age", zero_inflation="~ 1"), "no zeros"),
        (lambda: fit("age", "weibull", KIDNEY.eval("time = time - 2")), "at time 0"),
        (lambda: fit("age", "weibull", KIDNEY.assign(time=3)), "Weibull shape"),
        (lambda: fit("age").model.fit(reml=True), "REML is not available"),
        (lambda: fit("age").predict_survival(NEW, [-1]), "not negative"),
        (lambda: fit("age").get_prediction(NEW).conf_int(obs=True), "predict_survival"),
        (lambda: fit("strata(sex)").predict_survival({"sex": [3]}), "no baseline hazard"),
        (lambda: fit("age + strata(sex)").predict_survival({"age": [3]}), "sex"),
        (lambda: hglm.hglm("time ~ age", KIDNEY).fit().baseline_hazard(), "survival response"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@FAMILIES
def test_plots_show_the_curves_and_the_residuals(family):
    from matplotlib.figure import Figure

    ours, (left, right) = fit("age + sex + (1|id)", family), Figure().subplots(1, 2)
    ours.plot_survival(NEW, ax=left, marginal=True, labels=["woman", "man"])
    expected = ours.predict_survival(NEW, marginal=True).query("row == 'b'")
    assert_allclose(left.lines[1].get_xydata(), expected[["time", "survival"]])
    assert [text.get_text() for text in left.get_legend().get_texts()] == ["woman", "man"]
    ours.plot_schoenfeld(ax=right)
    assert right.get_title() == "age"
