"""Repeated measures and known scales, against mmrm, nlme and dense matrices."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import hglm
from hglm.errors import DataError, DataWarning, FormulaError, ModelError

R = json.loads((Path(__file__).parents[1] / "results" / "covariance_reference.json").read_text())
FEV = hglm.datasets.load("fev").assign(w=1 + np.arange(1, 801) % 3)
SLEEP, BCG = hglm.datasets.load("sleepstudy"), hglm.datasets.load("bcg").eval("w = 1 / variance")
STRUCTURES = pytest.mark.parametrize("structure", ["us", "cs", "csh", "ar1", "ar1h", "toep"])


def trial(structure, data=FEV, terms="SEX + ARMCD*AVISIT", **options):
    return hglm.hglm(
        f"FEV1 ~ {terms}", data, residual_cov=f"{structure}(AVISIT|USUBJID)", **options
    )


@STRUCTURES
@pytest.mark.parametrize("kind", ["reml", "weighted"])
def test_each_structure_agrees_with_mmrm_in_any_order_of_rows(structure, kind):
    weights = "w" if kind == "weighted" else None
    fit = trial(structure, FEV.sample(frac=1, random_state=0), var_weights=weights).fit(
        reml=not weights
    )
    llf, *row = R[f"{structure}_{kind}"]
    assert fit.converged
    assert fit.llf == pytest.approx(llf, abs=1e-4)
    assert_allclose(
        fit.summary_frame(ddf="satterthwaite")
        .loc["ARMCD[T.TRT]", ["estimate", "se", "df"]]
        .astype(float),
        row[:3],
        rtol=1e-3,
    )
    assert_allclose(fit.cov_resid.loc["VIS2"], row[3:], rtol=2e-3, atol=2e-3)
    if weights:
        assert fit.model.loglike(fit.params) == pytest.approx(fit.llf)


def test_a_random_slope_beside_serial_residuals_agrees_with_lme():
    fit = hglm.hglm(
        "Reaction ~ Days + (0 + Days|Subject)", SLEEP, residual_cov="ar1(Days|Subject)"
    ).fit(reml=True)
    ours = [fit.llf, *fit.bse_fe, *fit.random_effects["Subject"].Days[:3]]
    assert_allclose(ours, R["lme"], rtol=1e-3)


@pytest.fixture(scope="module")
def crossed():
    """Centres that hold whole subjects, and raters who change between a subject's visits."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(160) // 4, "visit": np.arange(160) % 4})
    data = data.assign(centre=data.id // 5, rater=rng.integers(5, size=160), x=rng.normal(size=160))
    noise = rng.normal(size=(40, 4)).cumsum(axis=1).ravel()
    effects = rng.normal(size=8)[data.centre] * 2 + rng.normal(size=5)[data.rater] * (1 + data.x)
    data = data.assign(y=data.x + effects + noise, w=rng.uniform(0.5, 2, 160)).sample(
        130, random_state=1
    )
    formula = "y ~ x + (1|centre) + (x||rater)"
    fit = hglm.hglm(formula, data, residual_cov="ar1h(visit|id)", var_weights="w").fit()
    centres, raters = (pd.get_dummies(data[name]).to_numpy(float) for name in ("centre", "rater"))
    z = np.hstack([centres, np.dstack([raters, raters * data[["x"]].to_numpy()]).reshape(130, -1)])
    x, visit, ids = (
        np.column_stack([np.ones(130), data.x]),
        data.visit.to_numpy(),
        data.id.to_numpy(),
    )

    def parts(params):
        deviations = np.sqrt(params[5:9][visit] / data.w.to_numpy())
        residual = np.outer(deviations, deviations) * params[9] ** np.abs(visit[:, None] - visit)
        return np.diag(np.append([params[2]] * 8, [*params[3:5]] * 5)), residual * (
            ids[:, None] == ids
        )

    def loglike(params):
        prior, residual = parts(params)
        return stats.multivariate_normal.logpdf(data.y, x @ params[:2], z @ prior @ z.T + residual)

    return fit, data, x, z, parts, loglike


def test_random_terms_that_cross_the_subjects_against_dense_matrices(crossed):
    fit, data, x, z, parts, loglike = crossed
    params = fit.params.to_numpy()
    assert fit.llf == pytest.approx(loglike(params))
    assert np.abs(optimize.approx_fprime(params, loglike, 1e-7) * fit.bse).max() < 1e-3
    prior, residual = parts(params)
    joint = np.hstack([x, z])
    information = joint.T @ np.linalg.solve(residual, joint)
    covariance = np.linalg.inv(information + np.diag([0, 0, *1 / np.diag(prior)]))
    effects = fit.ranef(method="plugin")
    assert_allclose(
        effects.estimate, (covariance @ joint.T @ np.linalg.solve(residual, data.y))[2:], atol=1e-6
    )
    assert_allclose(
        effects.se**2, np.diag(np.linalg.inv(information[2:, 2:] + np.linalg.inv(prior)))
    )
    assert_allclose(fit.bse_fe**2, np.diag(covariance)[:2])
    conditional = stats.multivariate_normal.logpdf(fit.resid, cov=residual)
    assert fit.conditional_aic() == pytest.approx(
        2 * (np.trace(covariance @ information) + 5 - conditional)
    )


def test_the_h_information_with_correlated_residuals(crossed):
    fit, *_, loglike = crossed
    inverse = np.linalg.inv(fit.model.h_information(fit.params, fit.random_effects))
    assert_allclose(
        inverse[:10, :10],
        np.linalg.inv(-approx_hess(fit.params.to_numpy(), loglike)),
        rtol=2e-2,
        atol=1e-4,
    )


def test_simulated_responses_have_the_fitted_covariance(crossed):
    fit, _, _, z, parts, _ = crossed
    prior, residual = parts(fit.params.to_numpy())
    draws = fit.simulate(3000).to_numpy() - fit.predict(effects=False).to_numpy()[:, None]
    whitened = np.linalg.solve(np.linalg.cholesky(z @ prior @ z.T + residual), draws)
    assert np.abs(whitened @ whitened.T / 3000 - np.eye(130)).max() < 0.1


def test_with_complete_data_the_h_interval_of_a_visits_mean_is_students():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(14, 3)).cumsum(axis=1)
    data = pd.DataFrame({"y": y.ravel(), "id": np.arange(42) // 3, "visit": list("abc") * 14})
    fit = hglm.hglm("y ~ 0 + visit", data, residual_cov="us(visit|id)").fit(reml=True)
    assert_allclose(fit.cov_resid, np.cov(y.T), rtol=1e-5)
    assert_allclose(fit.summary_frame(ddf="satterthwaite").df[:3], 13, rtol=1e-3)
    # Under Jeffreys' prior it is a t with n − T degrees of freedom.
    margin = stats.t.ppf(0.975, 11) * y.std(axis=0) / np.sqrt(11)
    assert_allclose(fit.conf_int(method="h")[1][:3] - y.mean(axis=0), margin, rtol=0.02)


def test_structures_are_compared_where_one_contains_the_other():
    fits = {name: trial(name).fit(reml=True) for name in ("us", "cs", "csh", "ar1", "ar1h", "toep")}
    fits["none"] = hglm.hglm("FEV1 ~ SEX + ARMCD*AVISIT", FEV).fit(reml=True)
    fits["intercept"] = hglm.hglm("FEV1 ~ SEX + ARMCD*AVISIT + (1|USUBJID)", FEV).fit(reml=True)
    assert fits["intercept"].llf == pytest.approx(fits["cs"].llf)
    for small, large, df in (
        ("none", "ar1", 1),
        ("ar1", "toep", 2),
        ("csh", "us", 5),
        ("intercept", "us", 8),
        ("intercept", "csh", 3),
    ):
        assert hglm.anova(fits[small], fits[large]).reference.iloc[1] == f"chi2({df})"
    for small, large in ("cs", "ar1h"), ("toep", "csh"), ("intercept", "ar1h"):
        with pytest.raises(ModelError, match="not nested"):
            hglm.anova(fits[small], fits[large])


def test_the_summary_shows_the_matrix_and_limits_stay_in_range():
    fit = trial("us").fit(reml=True)
    text, matrix = str(fit.summary()), fit.cov_resid.to_numpy()
    assert "us(AVISIT|USUBJID): 197 subjects at 4 visits" in text
    line = next(line for line in text.splitlines() if line.startswith("VIS3"))
    expected = [*matrix[2, :3], matrix[2, 3] / np.sqrt(matrix[2, 2] * matrix[3, 3])]
    assert_allclose(list(map(float, line.split()[1:])), expected, atol=0.006)
    for method in "wald", "profile":
        limits = fit.conf_int(method=method).filter(like="rho", axis=0)
        assert_allclose(limits, fit.conf_int(method="h").filter(like="rho", axis=0), atol=0.025)


def test_a_future_response_has_the_variance_of_its_visit():
    fit, new = trial("csh").fit(), FEV[:4]
    table = fit.get_prediction(new).summary_frame()
    variances = (
        (table.obs_ci_upper - table["mean"]) / stats.norm.ppf(0.975)
    ) ** 2 - table.mean_se**2
    assert_allclose(variances, np.diag(fit.cov_resid))


def test_visits_are_ordered_by_their_numbers_or_their_categories():
    expected = hglm.hglm("Reaction ~ Days", SLEEP, residual_cov="ar1(Days|Subject)").fit().llf
    weeks, words = (
        "Week " + (SLEEP.Days + 5).astype(str),
        SLEEP.Days.map(dict(enumerate("qwertyuiop"))),
    )

    def fit(visit, structure="ar1"):
        return hglm.hglm(
            "Reaction ~ Days", SLEEP.assign(v=visit), residual_cov=f"{structure}(v|Subject)"
        ).fit()

    for visit in weeks, (SLEEP.Days - 3).astype(str), pd.Categorical(words, list("qwertyuiop")):
        assert fit(visit).llf == pytest.approx(expected)
    assert "one step apart, whatever their numbers" in " ".join(
        str(fit(SLEEP.Days**2).summary()).split()
    )
    with pytest.warns(DataWarning, match="alphabetical order"):
        fit(weeks.astype("category"))
    with pytest.raises(DataError, match="needs the order"):
        fit(words)
    assert fit(words, "csh").llf == pytest.approx(fit(SLEEP.Days, "csh").llf)


APART = FEV[np.where(np.arange(800) < 400, FEV.AVISIT != "VIS1", FEV.AVISIT != "VIS4")]
TIMED = FEV.assign(t=np.arange(800) % 4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: trial("cs", pd.concat([FEV, FEV[1:2]])),
            DataError,
            "'PT1' has AVISIT 'VIS2' more than once",
        ),
        (lambda: trial("us", APART), DataError, "both 'VIS1' and 'VIS4'"),
        (lambda: trial("toep", APART), DataError, "3 steps apart"),
        (lambda: trial("ar1", FEV[1::4], "1"), DataError, "more than one visit"),
        (lambda: trial("cs", terms="(1|USUBJID)"), ModelError, "cannot be told apart"),
        (lambda: trial("csh", terms="(1|USUBJID)"), ModelError, "cannot be told apart"),
        (lambda: trial("toep", terms="(1|USUBJID)"), ModelError, "cannot be told apart"),
        (lambda: trial("us", TIMED, "(0 + t|USUBJID)"), ModelError, "cannot be told apart"),
        (lambda: trial("ar1", TIMED, "ar1(t|USUBJID)"), ModelError, "cannot be told apart"),
        (
            lambda: trial("ar1", TIMED.query("t < 2"), "(1|USUBJID)"),
            ModelError,
            "cannot be told apart",
        ),
        (lambda: trial("us", family="gamma"), ModelError, "for the gaussian family"),
        (lambda: trial("us", freq_weights="w"), ModelError, "freq_weights"),
        (lambda: trial("cs", dispersion="~ SEX"), ModelError, "leave `dispersion` out"),
        (lambda: trial("cs", scale=1), ModelError, "leave scale= out"),
        (lambda: trial("un"), FormulaError, "The structures are us"),
        (
            lambda: hglm.hglm("FEV1 ~ 1", FEV, residual_cov="us(AVISIT|ARMCD/USUBJID)"),
            FormulaError,
            "group:subject",
        ),
        (lambda: hglm.hglm("FEV1 ~ us(AVISIT|USUBJID)", FEV), FormulaError, "residual_cov="),
        (lambda: hglm.hglm("FEV1 ~ 1", FEV, scale=0), ModelError, "one positive number"),
        (lambda: hglm.hglm("FEV1 ~ 1", FEV, scale=FEV.w), ModelError, "reciprocals as var_weights"),
        (lambda: hglm.hglm("w ~ 1", FEV, scale=1, family="poisson"), ModelError, "no scale to fix"),
        (
            lambda: hglm.hglm("w ~ 1", FEV, scale=1, dispersion="~ SEX"),
            ModelError,
            "leave out `dispersion`",
        ),
    ],
)
def test_what_cannot_be_estimated_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_meta_analysis_and_its_interval_for_a_new_study_against_closed_forms():
    fit = hglm.hglm("log_risk_ratio ~ 1 + (1|trial)", BCG, var_weights="w", scale=1).fit(reml=True)
    y, variances = BCG.log_risk_ratio.to_numpy(), BCG.variance.to_numpy()
    between = np.append(fit.params.iloc[1], np.exp(np.linspace(-12, 5, 4000)))
    weights = 1 / (variances + between[:, None])
    totals = weights.sum(axis=1)
    means = weights @ y / totals
    squares = (weights * (y - means[:, None]) ** 2).sum(axis=1)
    restricted = 0.5 * (
        np.log(weights).sum(axis=1) - np.log(totals) - squares - 12 * np.log(2 * np.pi)
    )
    assert list(fit.params.index) == ["Intercept", "var(Intercept|trial)"]
    assert restricted.argmax() == 0
    assert_allclose(
        [fit.llf, fit.params.iloc[0], fit.bse.iloc[0], fit.scale],
        [restricted[0], means[0], totals[0] ** -0.5, 1],
    )
    assert round(between[0], 3) == 0.313

    mass = (np.exp(restricted) * np.sqrt((weights**2).sum(axis=1)) * between)[1:]  # Jeffreys' prior
    limits = fit.get_prediction({"trial": ["new"]}, method="h").conf_int()[0]
    tails = [
        mass @ stats.norm.cdf(x, means, np.sqrt(between + 1 / totals))[1:] / mass.sum()
        for x in limits
    ]
    assert_allclose(tails, [0.025, 0.975], atol=1e-3)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gamma", {"random_dist": "inverse_gamma"}),
        ("student_t", {}),
        ("nbinom2", {"zero_inflation": "~ 1"}),
    ],
)
def test_fixing_the_scale_at_its_estimate_changes_no_estimate(family, options, tmp_path):
    data = (
        hglm.datasets.load("epilepsy").eval("Reaction = y")
        if family == "nbinom2"
        else SLEEP.eval("subject = Subject")
    )
    formula, options = "Reaction ~ 1 + (1|subject)", options | {"family": family}
    free = hglm.hglm(formula, data, **options).fit()
    hglm.hglm(formula, data, scale=free.scale, **options).fit().save(tmp_path / "fit.hglm")
    known = hglm.load(tmp_path / "fit.hglm")
    assert (known.scale, known.method) == (free.scale, free.method)
    assert known.llf == pytest.approx(free.llf, abs=2e-3)
    assert ((known.params - free.params.drop("scale")).abs() < 0.02 * known.bse).all()
    assert hglm.anova(known, free).df.iloc[1] == 1


def test_equal_known_variances_leave_room_for_an_effect_in_each_row():
    fit = hglm.hglm("log_risk_ratio ~ 1 + (1|trial)", BCG, scale=0.1).fit(reml=True)
    assert fit.converged
    assert fit.params.iloc[1] == pytest.approx(BCG.log_risk_ratio.var() - 0.1)


def test_the_higher_of_two_peaks_in_a_correlation_is_found():
    # Three subjects alone link the first visit to the last, and their values are all small.
    rng = np.random.default_rng(8)
    y = rng.normal(size=(24, 1)) + 0.8 * rng.normal(size=(24, 3))
    y[:12, 0] = y[12:21, 2] = np.nan
    y[21:] *= 0.3
    data = pd.DataFrame(y).stack().dropna().rename_axis(["g", "v"]).reset_index(name="y")
    model = hglm.hglm("y ~ 1", data, residual_cov="toep(v|g)")
    fit = model.fit()
    starts = [[0, 1.5, 0.5, rho] for rho in (-0.45, 0.95)]
    peaks = [model.fit(start_params=start).llf for start in starts]
    assert np.ptp(peaks) > 1
    assert fit.llf == pytest.approx(max(peaks), abs=1e-5)


def test_too_few_subjects_for_the_matrix_are_named_as_the_cause():
    few = SLEEP[SLEEP.Subject.isin(SLEEP.Subject.unique()[:3]) & (SLEEP.Days < 5)]
    with pytest.warns(hglm.errors.ConvergenceWarning, match="becoming singular"):
        assert (
            not hglm.hglm("Reaction ~ Days", few, residual_cov="us(Days|Subject)").fit().converged
        )
