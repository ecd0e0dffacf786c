import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import ApproximationWarning, ConvergenceWarning, ModelError
from tests.results.analysis_models import DATA, R, counts, linear

HALF = "0.5 chi2(0) + 0.5 chi2(1)"


def fit(formula, data=DATA, reml=False, **options):
    return hglm.hglm(formula, data, **options).fit(reml=reml)


def test_against_lme4():
    data = hglm.datasets.load("sleepstudy")
    sides = [
        "1 + (1|Subject)",
        "Days + (1|Subject)",
        "Days + (Days||Subject)",
        "Days + (Days|Subject)",
    ]
    formulas = [f"Reaction ~ {side}" for side in sides]
    table, expected = hglm.anova(*(fit(f, data) for f in reversed(formulas))), R["anova"]
    assert list(table.index) == formulas
    for column in ("npar", "aic", "bic"):
        assert_allclose(table[column], expected[column], rtol=1e-7)
    assert_allclose(table.statistic.iloc[1:], expected["statistic"], atol=1e-5)
    # lme4 makes no allowance for the slope's variance, which halves its p-value.
    assert_allclose(table.pvalue.iloc[1:], np.multiply(expected["pvalue"], [1, 0.5, 1]), rtol=1e-4)
    assert list(table.reference) == ["", "chi2(1)", HALF, "chi2(1)"]


@pytest.mark.parametrize(
    ("small", "large", "reference"),
    [
        ("fixed only", "intercept", HALF),
        ("fixed only", "known", HALF),
        ("intercept", "nested", HALF),
        ("intercept", "crossed", HALF),
        ("intercept", "ar1", HALF),
        ("intercept", "slopes", "0.5 chi2(1) + 0.5 chi2(2)"),
        ("fixed only", "crossed", "0.5 chi2(1) + 0.5 chi2(2), upper bound"),
        ("intercept", "car", "chi2(1)"),
        ("intercept", "dispersion", "chi2(1)"),
        ("intercept", "random dispersion", "chi2(1)"),
    ],
)
@pytest.mark.parametrize("reml", [False, True])
def test_references(small, large, reference, reml):
    row = hglm.anova(linear(small, reml), linear(large, reml)).iloc[1]
    assert row.reference == reference
    tails = np.nan_to_num(stats.chi2.sf(row.statistic, [row.df - 1, row.df]))
    assert row.pvalue == pytest.approx(tails.mean() if "+" in reference else tails[1], abs=0)


def test_families_and_spellings_that_nest():
    poisson = counts()
    assert hglm.anova(poisson, counts(family="negativebinomial")).reference.iloc[1] == HALF
    assert hglm.anova(counts("count ~ x"), counts(random_dist="gamma")).reference.iloc[1] == HALF
    exponential, gamma = (fit("w ~ x", family=name) for name in ("exponential", "gamma"))
    assert hglm.anova(exponential, gamma).reference.iloc[1] == "chi2(1)"
    assert hglm.anova(fit("y ~ offset(x) + (1|g)"), linear("intercept")).df.iloc[1] == 1
    other = DATA.assign(site=DATA.g.map("site {}".format)).sample(frac=1, random_state=0)
    table = hglm.anova(linear("intercept"), fit("y ~ poly(x, 2) + (1|site)", other))
    assert table.reference.iloc[1] == "chi2(1)"


def test_a_variance_estimated_at_zero_has_a_p_value_of_one():
    row = hglm.anova(fit("flat ~ x"), linear("boundary")).iloc[1]
    assert (row.statistic, row.pvalue) == (0, 1)


@pytest.mark.slow
def test_the_mixture_holds_its_level():
    null, larger = linear("fixed only", reml=True), linear("intercept", reml=True)
    draws = null.simulate(150)
    p = np.array(
        [hglm.anova(null.refit(y), larger.refit(y)).pvalue.iloc[1] for _, y in draws.items()]
    )
    assert 0.18 < (p < 0.25).mean() < 0.32  # 0.125 under plain chi-squared


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fit("y ~ x + t + (1|g)", DATA.iloc[1:]), "different rows: 87 and 86"),
        (lambda: fit("flat ~ x + t + (1|g)"), "different responses"),
        (lambda: linear("weights"), "different var_weights"),
        (lambda: linear("slopes", reml=True), "REML fit cannot"),
        (lambda: fit("y ~ t + w + (1|g)"), "not nested.*fixed terms"),
        (lambda: fit("y ~ x + t + (1|k)"), "not nested.*effects of 'g'"),
        (lambda: fit("y ~ x + t + (0 + x|g)"), "not nested.*effects of 'g'"),
        (lambda: fit("y ~ x + t + (1|g)", random_dist="gamma"), "not nested.*effects of 'g'"),
        (lambda: linear("known"), "not nested"),
        (lambda: fit("y ~ I(2 * x) + (1|g)"), "same model"),
        (lambda: "y ~ x", "two or more results"),
    ],
)
def test_refusals(other, message):
    with pytest.raises(ModelError, match=message):
        hglm.anova(linear("intercept"), other())


def test_more_refusals():
    with pytest.raises(ModelError, match="different rows"):
        hglm.anova(fit("y ~ 1", DATA.iloc[1:]), fit("y ~ x", DATA.iloc[:-1]))
    with pytest.raises(ModelError, match="poisson family"):
        hglm.anova(counts(), fit("count ~ x + t + (1|g)"))
    with pytest.raises(ModelError, match="dispersion model"):
        hglm.anova(linear("dispersion"), linear("slopes"))
    with pytest.raises(ModelError, match="effects of 'g'"):
        hglm.anova(linear("slopes"), fit("y ~ x + t + w + (x||g)"))
    for formula in ("y ~ x + t + (x|g)", "y ~ I(2 * x) + (x|g)"):
        with pytest.raises(ModelError, match="same coefficients"):
            hglm.anova(linear("intercept", reml=True), fit(formula, reml=True))


def test_warnings():
    with pytest.warns(ApproximationWarning, match="no mixture"):
        assert "approximate" in hglm.anova(linear("fixed only"), linear("ar1")).reference.iloc[1]
    laplace = hglm.hglm("count ~ 1 + (1|g)", DATA, family="poisson").fit("laplace")
    with pytest.warns(ApproximationWarning, match="Laplace"):
        hglm.anova(laplace, counts())
    with warnings.catch_warnings(action="error"):
        hglm.anova(counts("count ~ 1"), laplace)
    with warnings.catch_warnings(action="ignore"):
        stopped = linear("slopes").model.fit(maxiter=0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        hglm.anova(linear("fixed only"), stopped)
