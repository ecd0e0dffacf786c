"""Random terms are nested when their cones of covariances are, however they are spelt."""

import tracemalloc
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import hglm
from hglm.errors import ApproximationWarning, ConvergenceWarning, ModelError
from tests.families import oracle


def table(n_groups=24):
    rng = np.random.default_rng(5)
    g, t = np.repeat(np.arange(n_groups), 12), np.tile(np.arange(12), n_groups)
    x, level = rng.normal(size=len(g)), t % 3
    cells = rng.normal(size=(n_groups, 3)) * [0.5, 1, 0.7]
    y = rng.normal(size=n_groups)[g] + cells[g, level] + 0.4 * rng.normal(size=n_groups)[g] * x
    data = pd.DataFrame({"g": g, "t": t, "x": x, "step": level, "f": np.array(list("abc"))[level]})
    return data.assign(
        y=y + 0.5 * rng.normal(size=len(g)),
        two=np.where(t < 6, "early", "late"),
        sign=np.where(t < 6, -1, 1),
        arm=np.where(g % 2, "drug", "placebo"),
        cell=rng.permutation(3 * n_groups)[3 * g + level],
        site=[f"site {99 - i}" for i in g],
        k=rng.integers(0, 9, len(g)),
    )


DATA = table()


@cache
def fit(terms, by_arm=False):
    options = {"random_dispersion": {"g": "~ arm"}} if by_arm else {}
    with warnings.catch_warnings(action="ignore"):
        return hglm.hglm(f"y ~ f + {terms}", DATA, **options).fit()


def mixture(df):
    return f"0.5 chi2({df - 1}) + 0.5 chi2({df})"


@pytest.mark.parametrize(
    ("small", "large", "reference"),
    [
        ("(1|g/f)", "(f|g)", "chi2(4)"),
        ("(1|site) + (1|cell)", "(0 + f|g)", "chi2(4)"),
        ("(1|g/f)", "(C(f, Sum)|site)", "chi2(4)"),
        ("(1|g/f)", "(1|g) + (0 + f||g)", "chi2(2)"),
        ("(1|g) + (0 + f||g)", "(0 + f|g)", "chi2(2)"),
        ("(1|g:f)", "(0 + f||g)", "chi2(2)"),
        ("(1|g:f)", "(f|g)", "chi2(5)"),
        ("(f||g)", "(0 + f|g)", "chi2(3)"),
        ("(1|g)", "(0 + arm||g)", "chi2(1)"),
        ("(x||g)", "(I(2000 + 3 * x)|g)", "chi2(1)"),
        ("(1|g) + (0 + x|site)", "(x|g)", "chi2(1)"),
        ("(I(x + 2000)||g)", "(x|g)", "chi2(1)"),
        ("(x|g:two)", "(0 + two + two:x|g)", "chi2(7)"),
        ("ar1(step|g)", "(0 + f|g)", "chi2(4)"),
        ("(1|g/f)", "(1|g) + ar1(step|g)", "chi2(1)"),
        ("ar1(t|g)", "x + ar1(t|site)", "chi2(1)"),
        ("(0 + f||g)", "(1|g) + (0 + f||g)", mixture(1)),
        ("(1|g:f)", "(1|g) + (0 + f||g)", mixture(3)),
        ("(0 + I(x + 1)|g)", "(x|g)", mixture(2)),
        ("(0 + sign|g)", "(0 + two|g)", mixture(2)),
        ("(step|g)", "(f|g)", mixture(3)),
        ("(1|g/f)", "(f + x|g)", mixture(8)),
        ("(1|g/f)", "(f|g) + (1|k)", mixture(5)),
        ("(1|g)", "(f|g)", mixture(5) + ", upper bound"),
        ("(1|g)", "(1|g) + (0 + f||g)", mixture(3) + ", upper bound"),
    ],
)
def test_nested_terms(small, large, reference):
    row = hglm.anova(fit(large), fit(small)).iloc[1]
    assert row.reference == reference
    assert fit(large).llf > fit(small).llf - 1e-6


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("(1|g)", "(0 + f||g)"),
        ("(1|g:f)", "(f||g)"),
        ("(1|g/f)", "(x|g)"),
        ("(1|g:two)", "(f|g)"),
        ("(0 + I(x + 1)|g)", "(x||g)"),
        ("(I(x + 1)||g)", "x + (x||g)"),
        ("ar1(step|g)", "(1|g) + (0 + f||g)"),
        ("ar1(t|g)", "x + ar1(step|g)"),
        # Each of these lies in the other's linear span, but needs a negative variance there.
        ("(0 + sign|g)", "(1|g/two)"),
        ("(1|g)", "(0 + sign|g) + (0 + two||g)"),
        ("(0 + two|g)", "x + (1|g) + (0 + two||g)"),
        ("(x|g)", "x + (x||g) + (0 + I(x + 1)|g)"),
        ("ar1(I(t // 6)|g)", "x + (1|g/two)"),
    ],
)
def test_terms_that_are_not_nested(small, large):
    with pytest.raises(ModelError, match="not nested"):
        hglm.anova(fit(small), fit(large))


def test_one_row_in_another_group_is_noticed():
    moved = DATA.assign(g=np.where(DATA.index == 0, 1, DATA.g))
    with pytest.raises(ModelError, match="not nested"):
        hglm.anova(hglm.hglm("y ~ f + (1|g/f)", moved).fit(), fit("(f|g)"))


def test_the_refusal_names_the_term_that_is_lacking():
    with pytest.raises(ModelError, match="effects of 'k'"):
        hglm.anova(fit("(1|g) + (1|k)"), fit("x + ar1(t|g)"))


@pytest.mark.parametrize(
    "pair", [("(f|g)", "(0 + f|site)"), ("(1|g) + (0 + two||g)", "(two|g)"), ("(1|g)", "(1|g/arm)")]
)
def test_equal_spans_leave_nothing_to_test(pair):
    with pytest.raises(ModelError, match="nothing to test"):
        hglm.anova(*map(fit, pair))


def test_a_model_for_the_variance_lies_in_a_variance_for_each_arm():
    small = fit("(1|g)", by_arm=True)
    assert hglm.anova(small, fit("x + (0 + arm||g)")).reference.iloc[1] == "chi2(1)"
    with pytest.raises(ModelError, match="not nested"):
        hglm.anova(small, fit("x + (1|g) + (0 + I(1 * (arm == 'drug'))|g)"))


def test_a_known_covariance_in_other_units_is_the_same():
    kinship = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(24), range(24))))
    small, large = (
        hglm.hglm(formula, DATA, random_cov={"g": matrix}).fit()
        for formula, matrix in [("y ~ (1|g)", kinship), ("y ~ x + (1|g)", 2 * kinship)]
    )
    assert hglm.anova(small, large).reference.iloc[1] == "chi2(1)"


def test_a_confounded_variance_is_no_degree_of_freedom():
    visits = DATA[DATA.t < 3]
    with warnings.catch_warnings(action="ignore"):
        symmetric, free, with_x = (
            hglm.hglm(f"y ~ f + {terms}", visits).fit()
            for terms in ("(1|g)", "(0 + f|g)", "x + (0 + f|g)")
        )
    with pytest.warns(ConvergenceWarning):
        rows = hglm.anova(symmetric, free, with_x).iloc[1:]
    # A 3 x 3 covariance matrix has 6 parameters, and compound symmetry has 2.
    assert rows.df.tolist() == [4, 1]
    assert rows.pvalue.to_numpy() == pytest.approx(stats.chi2.sf(rows.statistic, [4, 1]))


def test_against_lme4():
    terms = ["(1|g:f)", "(1|g/f)", "(1|g) + (0 + f||g)", "(f|g)"]
    rows = hglm.anova(*map(fit, terms)).iloc[1:]
    # anova() of lmer(REML = FALSE) in lme4 1.1.31, with dummy(f, level) for (0 + f||g).
    assert rows.statistic.to_numpy() == pytest.approx([21.22423, 7.14745, 0.38225], abs=1e-4)
    assert rows.df.tolist() == [1, 2, 2]


def test_memory_is_linear_in_the_rows():
    data = table(2_000)
    fits = [hglm.hglm(f"y ~ f + {terms}", data).fit() for terms in ("(1|g/f)", "(f|g)")]
    tracemalloc.start()
    try:
        assert hglm.anova(*fits).reference.iloc[1] == "chi2(4)"
        assert tracemalloc.get_traced_memory()[1] < 1_000 * len(data)
    finally:
        tracemalloc.stop()


def counts(family="poisson", terms="x + (1|g)", response="zinb", **options):
    return oracle.fit(f"{response} ~ {terms}", "laplace", family=family, **options)


def inflated(zeros="~ 1", family="poisson", terms="x + (1|g)", **options):
    return counts(family, terms, zero_inflation=zeros, **options)


def of(response, family, terms="x + (1|g)", **options):
    return counts(family, terms, response, **options)


TRIALS, FIXED_POWER = "cbind(some, n - some)", sm.families.Tweedie(var_power=1.3)


@pytest.mark.parametrize(
    ("pair", "reference"),
    [
        (lambda: (counts(), inflated()), mixture(1)),
        (lambda: (counts(), counts("nbinom1")), mixture(1)),
        (lambda: (inflated(), inflated(family="nbinom2")), mixture(1)),
        (lambda: (counts(), inflated(family="nbinom2")), mixture(2) + ", upper bound"),
        (lambda: (inflated(), inflated("~ z")), "chi2(1)"),
        (lambda: (inflated(), inflated("~ (1|g)")), mixture(1)),
        (lambda: (inflated("~ (1|g)", terms="x"), inflated("~ (1|g)")), mixture(1)),
        (lambda: (counts(hurdle="~ 1"), counts("nbinom2", hurdle="~ z")), mixture(2)),
        (lambda: (of("heavy", "gaussian"), of("heavy", "t")), mixture(1)),
        (lambda: (of(TRIALS, "binomial"), of(TRIALS, "betabinomial")), mixture(1)),
        (lambda: (of("claim", FIXED_POWER), of("claim", "tweedie")), "chi2(1)"),
        (lambda: (of("share", "beta"), of("share", "beta", dispersion="~ z")), "chi2(1)"),
        (lambda: (of("rating", "ordinal", "1"), of("rating", "ordinal")), mixture(2)),
        (lambda: (of("rating", "ordinal", "offset(x)"), of("rating", "ordinal", "x")), "chi2(1)"),
    ],
)
def test_nested_families(pair, reference):
    small, large = pair()
    test = hglm.anova(large, small).iloc[1]
    assert test["reference"] == reference
    assert test["statistic"] == pytest.approx(2 * (large.llf - small.llf), abs=1e-5)


@pytest.mark.parametrize("zeros", ["~ z", "~ (1|g)"])
def test_a_zero_model_is_lost_without_the_inflation(zeros):
    with pytest.warns(ApproximationWarning, match="have no effect"):
        assert "approximate" in hglm.anova(counts(), inflated(zeros))["reference"].iloc[1]


@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (lambda: (counts(), counts(hurdle="~ 1")), "its poisson family"),
        (lambda: (inflated(), counts(hurdle="~ z")), "its zero-inflated poisson family"),
        (lambda: (counts("nbinom1"), inflated(family="nbinom2")), "its negativebinomial1 family"),
        (lambda: (counts("nbinom2"), inflated("~ z")), "its negativebinomial family"),
        (lambda: (inflated("~ z"), inflated("~ x + t")), "its zero model"),
        (lambda: (inflated(), inflated("~ z + (1|g)", terms="x")), "effects of 'g'"),
        (lambda: (inflated("~ (1|g)", terms="x"), inflated("~ z")), "effects of 'zero:g'"),
        (lambda: (of("rating", "ordinal", "x", link="probit"), of("rating", "ordinal")), "probit"),
        (lambda: (counts(var_weights="w"), inflated(var_weights="w")), "as exposures"),
        (lambda: (counts(var_weights="w"), counts("nbinom1", var_weights="w")), "as exposures"),
    ],
)
def test_families_that_are_not_nested(pair, message):
    with pytest.raises(ModelError, match=message):
        hglm.anova(*pair())


def test_rates_can_be_tested_for_zero_inflation():
    small, large = (f(response="rate", var_weights="w") for f in (counts, inflated))
    whole = [f(response="I(rate * w)", exposure="w") for f in (counts, inflated)]
    np.testing.assert_allclose(hglm.anova(small, large)["llf"], hglm.anova(*whole)["llf"])
