import csv
import io
import re

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import hglm
from hglm.errors import ConvergenceWarning, ModelError
from tests.results.analysis_models import DATA, LINEAR, cbpp, counts, linear, sleepstudy


def numbers(summary, label):
    (row,) = [row for row in csv.reader(io.StringIO(summary.as_csv())) if row[:1] == [label]]
    return [float(cell) for cell in row[1:] if cell and cell != "<0.001"]


def flowing(summary):
    return " ".join(str(summary).split())


@pytest.mark.parametrize("name", LINEAR)
def test_every_estimate_is_shown_within_80_columns(name):
    results = linear(name)
    summary = results.summary()
    assert isinstance(summary, Summary)
    assert max(map(len, str(summary).splitlines())) <= 80
    assert "nan" not in str(summary)
    shown = np.array(re.findall(r"-?\d[\d.]*(?:e[-+]\d+)?", str(summary)), float)
    for value in [*results.params.filter(regex="^(?!cov)"), results.llf, results.aic, results.bic]:
        assert np.abs(shown - value).min() < 6e-5


def test_sleepstudy_against_lme4():
    summary = sleepstudy().summary(ddf="satterthwaite")
    half = 2.109816 * 1.5458  # t on 17 degrees of freedom
    want = [10.4673, 1.5458, 17, 6.771, 10.4673 - half, 10.4673 + half]
    np.testing.assert_allclose(numbers(summary, "Days"), want, rtol=1e-4)
    assert numbers(summary, "var(Intercept|Subject)")[-1] == pytest.approx(24.74, abs=0.005)
    assert "REML" in str(summary)
    assert "-871.8141" in str(summary)


def test_a_correlation_has_fishers_interval():
    def correlation(params):
        return params.iloc[4] / np.sqrt(params.iloc[2] * params.iloc[3])

    plain = sleepstudy().delta_method(correlation)
    limits = sleepstudy().delta_method(lambda p: np.arctanh(correlation(p))).conf_int(0.1)
    got = numbers(sleepstudy().summary(0.1), "corr(Intercept,Days|Subject)")
    np.testing.assert_allclose(got, [plain.estimate, plain.se, *np.tanh(limits)], atol=1e-4)


def test_what_a_reader_must_know():
    data = DATA.assign(y=np.where(DATA.y > 3, "sick", "well"), x=DATA.x.mask(DATA.t == 0))
    text = flowing(hglm.hglm("y ~ x + (1|g)", data, family="binomial").fit().summary())
    for part in ("success is well", f"Rows dropped: {data.x.isna().sum()}", "g: 12 levels"):
        assert part in text
    assert "estimated error" in text
    assert 'method="h"' in text
    assert "is zero" in flowing(linear("boundary").summary())
    assert "log variance of g" in str(linear("random dispersion").summary())
    assert 'method="h"' not in str(linear("fixed only").summary())
    assert 'method="h"' not in str(cbpp().summary(method="profile"))
    with pytest.warns(ConvergenceWarning):
        stopped = cbpp().model.fit("laplace", maxiter=0)
    assert "Converged: NO" in flowing(stopped.summary())
    assert "NOT converged" in repr(stopped)


@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 0), (1e60, 0), (-1, -1e7)])
def test_numbers_of_any_size_keep_their_figures(unit, shift):
    results = hglm.hglm("y ~ x + (x|g)", DATA.assign(y=DATA.y * unit + shift)).fit(reml=True)
    summary = results.summary(ddf="satterthwaite")
    assert max(map(len, str(summary).splitlines())) <= 80
    for name, error in results.bse.filter(regex="^(?!cov)").items():
        estimate, shown_error = numbers(summary, name)[:2]
        assert abs(estimate - results.params[name]) < 0.01 * error
        assert shown_error == pytest.approx(error, rel=0.01, abs=0)


def test_a_model_with_no_coefficient():
    summary = hglm.hglm("y ~ 0 + (1|g)", DATA).fit().summary()
    assert [table.title for table in summary.tables[1:]] == ["Variance components"]


def test_summary_col_takes_results():
    fits = [linear("fixed only"), linear("slopes"), linear("boundary"), counts()]
    table = summary_col(fits, stars=True, info_dict={"N": lambda r: r.nobs}).tables[0]
    assert table.loc["Intercept"].iloc[1] == f"{fits[1].params['Intercept']:.4f}***"
    assert table.loc["var(x|g)"].iloc[0] == ""
    assert "scale" in summary_col(fits).as_latex()


def test_bad_options():
    with pytest.raises(ModelError, match="linear mixed model"):
        cbpp().summary(ddf="satterthwaite")
    with pytest.raises(ModelError, match="alpha"):
        cbpp().summary(95)


def test_sampled_intervals_come_with_their_error():
    results = sleepstudy()
    summary, confidence = results.summary(method="c3", seed=2), results.h_confidence("c3", seed=2)
    assert f"effective sample size {confidence.ess:.0f}; Monte Carlo error" in flowing(summary)
    want = confidence.interval(lambda p, _: p.iloc[4] / np.sqrt(p.iloc[2] * p.iloc[3]))
    got = numbers(summary, "corr(Intercept,Days|Subject)")[2:]
    np.testing.assert_allclose(got, want, atol=0.01)


@pytest.mark.parametrize("count", [1, 100, 10**4, 10**7])
def test_likelihoods_keep_their_decimals_at_any_size(count):
    data = DATA.assign(n=count)
    fits = [hglm.hglm(formula, data, freq_weights="n").fit() for formula in ("y ~ 1", "y ~ x")]
    summary, table = fits[1].summary(), hglm.anova(*fits)
    texts = [str(summary), summary.as_html(), summary.as_latex(), summary.as_csv()]
    for text in [*texts, repr(table), table._repr_html_()]:
        for value in (fits[1].llf, fits[1].aic, fits[1].bic):
            assert f"{abs(value):.4f}" in text
    assert table["aic"].tolist() == [fit.aic for fit in fits]


@pytest.mark.parametrize("unit", 10.0 ** np.arange(-7, 8, 2))
def test_tests_and_functions_print_their_figures(unit):
    results = hglm.hglm("y ~ x + (1|g)", DATA.assign(y=DATA.y * unit)).fit()
    want = [results.params["x"], results.bse["x"]]
    for shown in (results.t_test("x = 0"), results.delta_method(lambda p: p["x"])):
        row = [line for line in repr(shown).splitlines() if "." in line][-1]
        got = re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", row)[:2]
        np.testing.assert_allclose(np.array(got, float), want, rtol=0.005)


def test_only_coefficients_have_pvalues():
    for results in map(linear, LINEAR):
        frame = results.summary_frame()
        np.testing.assert_allclose(results.pvalues, frame["pvalue"], rtol=1e-9)
        assert results.pvalues[frame["kind"].isin(["variance", "covariance", "scale"])].isna().all()
    assert "*" not in summary_col([sleepstudy()], stars=True).tables[0].loc["scale"].iloc[0]


def test_a_fit_that_did_not_converge_prints_estimates_alone():
    with pytest.warns(ConvergenceWarning):
        stopped = cbpp().model.fit("laplace", maxiter=0)
    summary = stopped.summary()
    assert numbers(summary, "Intercept") == pytest.approx([stopped.params.iloc[0]], abs=1e-4)
    assert "standard errors, tests and Wald limits are left out" in flowing(summary)
    assert stopped.summary_frame()[["se", "pvalue", "lower", "upper"]].isna().all(axis=None)
