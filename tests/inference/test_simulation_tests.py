import numpy as np
import pytest
import statsmodels.api as sm

import hglm
from hglm.errors import ModelError
from tests.families import oracle
from tests.results.analysis_models import DATA, X, by_frequency, counts, linear


def test_without_effects_the_statistic_is_pearson_s():
    glm = sm.GLM(DATA["count"], X, sm.families.Poisson()).fit()
    test = counts("count ~ x").test_overdispersion(nsim=39)
    assert test.statistic == pytest.approx(glm.pearson_chi2 / glm.df_resid, rel=1e-4)
    assert test.expected == pytest.approx(1, abs=0.08)
    assert (test.pvalue, test.nsim) == (1 / 40, 39)


def test_it_finds_the_overdispersion_of_the_epilepsy_counts():
    data = hglm.datasets.load("epilepsy")
    results = hglm.hglm(
        "y ~ lbase + (1|subject)", data, family="poisson", random_dist="gamma"
    ).fit()
    assert results.test_overdispersion(nsim=19).pvalue == 0.05


@pytest.mark.slow
def test_it_holds_its_level():
    results = counts(random_dist="gamma")
    draws = results.simulate(60)
    p = [results.refit(y).test_overdispersion(nsim=3, seed=i).pvalue for i, y in draws.items()]
    assert np.mean(p) == pytest.approx(0.625, abs=0.1)  # uniform on 1/4, ..., 1


def test_it_stops_once_the_answer_is_clear():
    test = counts().test_overdispersion()
    assert test.nsim < 199
    assert test.pvalue == 20 / test.nsim


def test_frequencies_count_as_rows():
    weighted, repeated = (
        f.test_overdispersion(9) for f in by_frequency("count ~ x + (1|g)", "poisson")
    )
    assert vars(weighted) == pytest.approx(vars(repeated), rel=1e-3)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: linear("intercept"), "its own scale"),
        (lambda: counts("I(y > 3) ~ x", "binomial"), "0 and 1"),
        (lambda: counts("count ~ x + (1|g:t)"), "each row"),
    ],
)
def test_refusals(fit, message):
    with pytest.raises(ModelError, match=message):
        fit().test_overdispersion()


def test_without_effects_the_expected_zeros_are_the_glm_s():
    table = oracle.DATA
    means = sm.GLM(table.zip, sm.add_constant(table.x), sm.families.Poisson()).fit().mu
    test = oracle.fit("zip ~ x", family="poisson").test_zero_inflation(nsim=39)
    zeros, fitted = (table.zip == 0).sum(), np.exp(-means).sum()
    assert (test.zeros, test.fitted_zeros) == pytest.approx((zeros, fitted), rel=1e-3)
    assert test.statistic == pytest.approx(zeros / fitted, rel=1e-3)
    assert test.expected == pytest.approx(1, abs=0.05)
    assert (test.pvalue, test.nsim) == (1 / 40, 39)


@pytest.mark.parametrize(
    ("response", "family"), [("zip", "poisson"), ("cbind(some, n - some)", "betabinomial")]
)
def test_it_finds_excess_zeros_beside_random_effects(response, family):
    results = oracle.fit(f"{response} ~ x + (1|g)", "laplace", family=family)
    assert results.test_zero_inflation(nsim=19).pvalue == 0.05


@pytest.mark.slow
def test_the_test_of_zeros_holds_its_level():
    results = oracle.fit("zip ~ x + (1|g)", "laplace", family="poisson")
    draws = results.simulate(40)
    p = [results.refit(y).test_zero_inflation(nsim=3, seed=i).pvalue for i, y in draws.items()]
    assert np.mean(p) == pytest.approx(0.625, abs=0.1)  # uniform on 1/4, ..., 1


def test_a_response_without_zeros_has_no_excess():
    test = oracle.fit("I(zip + 1) ~ x", family="poisson").test_zero_inflation()
    assert (test.zeros, test.pvalue) == (0, 1)


def test_zeros_are_counted_with_their_frequencies():
    fits = by_frequency("count ~ x + (1|g)", "poisson")
    weighted, repeated = (f.test_zero_inflation(9) for f in fits)
    assert vars(weighted) == pytest.approx(vars(repeated), rel=1e-3)


def test_overdispersion_is_found_beyond_the_excess_zeros():
    results = oracle.fit("nb1 ~ z", family="poisson", zero_inflation="~ 1")
    assert results.test_overdispersion(nsim=19).pvalue == 0.05


@pytest.mark.parametrize(
    ("response", "options", "message"),
    [
        ("zip", {"family": "poisson", "zero_inflation": "~ 1"}, "has a model for its zeros"),
        ("amount", {"family": "gamma", "hurdle": "~ 1"}, "has a model for its zeros"),
        ("share", {"family": "beta"}, "use hurdle"),
        ("rating", {"family": "ordinal"}, "is for counts"),
        ("I(zip > 0)", {"family": "binomial"}, "several trials"),
    ],
)
def test_refusals_to_test_the_zeros(response, options, message):
    with pytest.raises(ModelError, match=message):
        oracle.fit(f"{response} ~ x", **options).test_zero_inflation()
