import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hglm
from hglm.errors import ApproximationWarning, ModelError
from tests.results.analysis_models import DATA, cbpp, counts, linear, sleepstudy

FORMULA = "count ~ C(h) + x + t"


@pytest.fixture(scope="module")
def glm():
    return smf.glm(FORMULA, DATA, family=sm.families.Poisson()).fit(tol=1e-13)


def test_t_test_matches_statsmodels(glm):
    hypothesis = "x = 0.2, x + 2 * t = 0"
    ours, theirs = counts(FORMULA).t_test(hypothesis), glm.t_test(hypothesis)
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-4)
    assert "x + 2 * t = 0" in str(ours)


def test_wald_test_matches_statsmodels_and_ignores_implied_constraints(glm):
    theirs = glm.wald_test("x = 0.2, t = 0", scalar=True)
    ours = counts(FORMULA).wald_test("x = 0.2, t = 0, x + t = 0.2")
    assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-4)
    assert ours.df_denom == 2
    as_f = counts(FORMULA).f_test("x = 0.2, t = 0")
    assert_allclose([2 * as_f.fvalue, as_f.pvalue], [ours.statistic, ours.pvalue])
    assert "chi2" in str(ours)
    assert "F=" in str(as_f)


@pytest.mark.parametrize("options", [{}, {"skip_single": True}, {"combine_terms": ["t"]}])
def test_terms_match_statsmodels(glm, options):
    theirs = glm.wald_test_terms(scalar=True, **options).table.astype(float)
    ours = counts(FORMULA).wald_test_terms(**options).table
    assert_allclose(ours.sort_index(kind="stable"), theirs.sort_index(kind="stable"), rtol=1e-4)


def test_satterthwaite_gives_the_f_tests_of_least_squares():
    theirs = smf.ols("y ~ C(h) + x", DATA).fit()
    ours = hglm.hglm("y ~ C(h) + x", DATA).fit(reml=True)
    expected = theirs.wald_test_terms(scalar=True).summary_frame().astype(float)
    assert_allclose(ours.wald_test_terms(ddf="satterthwaite").summary_frame(), expected, rtol=1e-4)
    test = ours.t_test("x = 1, Intercept", ddf="satterthwaite")
    assert_allclose(test.summary_frame(), theirs.t_test("x = 1, Intercept").summary_frame(), 1e-4)
    assert "P>|t|" in str(test)


def test_a_joint_test_is_free_of_the_units_and_origin_of_covariates():
    data = DATA.assign(year=2000 + DATA.t, tiny=1e-9 * DATA.x)
    plain = hglm.hglm("y ~ x + t + I(t**2) + (1|g)", data).fit()
    awkward = hglm.hglm("y ~ tiny + year + I(year**2) + (1|g)", data).fit()
    found, expected = (fit.wald_test(np.eye(4)[1:]) for fit in (awkward, plain))
    assert (found.statistic, found.df_denom) == pytest.approx((expected.statistic, 3), rel=1e-5)


def test_any_parameter_can_be_tested():
    results, name = sleepstudy(), "cov(Intercept,Days|Subject)"
    assert results.t_test(f"{name} = 0").tvalue[0] == pytest.approx(results.tvalues[name])
    with pytest.warns(ApproximationWarning, match="anova"):
        results.t_test("var(Days|Subject) = 0")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cbpp().t_test("Intercept", ddf="satterthwaite"), "linear mixed model"),
        (lambda: cbpp().wald_test_terms(ddf="satterthwaite"), "linear mixed model"),
        (lambda: sleepstudy().t_test("Days", ddf="containment"), "ddf must be"),
        (lambda: linear("intercept").t_test("x", ddf="kenward-roger"), "reml=True"),
        (lambda: sleepstudy().t_test("scale = 600", ddf="satterthwaite"), "coefficients only"),
        (lambda: sleepstudy().wald_test("Days = 0, Days = 1"), "contradict"),
        (lambda: sleepstudy().wald_test_terms(combine_terms=["age"]), "No term contains"),
        (lambda: linear("boundary").t_test("var(Intercept|g) = 1"), "no meaning"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_a_boundary_leaves_the_coefficients_testable():
    results = linear("boundary")
    assert results.t_test("x").pvalue == pytest.approx(results.pvalues["x"])
