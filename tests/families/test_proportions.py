import mpmath
import numpy as np
import pytest

import hglm
from hglm.errors import DataError
from hglm.families import get_family
from tests.families import oracle
from tests.families.oracle import DATA, fit

NAMES = pytest.mark.parametrize("name", ["beta", "betabinomial"])
LINKS = pytest.mark.parametrize("link", [link.name for link in get_family("beta").links])
Y = {"beta": [1e-9, 0.1, 0.5, 0.93, 1 - 1e-9], "betabinomial": np.array([0, 1, 4, 7, 8]) / 8}


@NAMES
@LINKS
def test_density_and_derivatives(name, link):
    given = get_family(name, link), Y[name], 8, [0.3, 0.05, 0.6, 0.9, 0.4], [0.4]
    oracle.check_density(*given)
    oracle.check_derivatives(*given)


@NAMES
@pytest.mark.parametrize("mu", [1e-9, 0.3, 1 - 1e-6])
@pytest.mark.parametrize("phi", [1e-5, 1e4])
def test_density_at_extremes(name, mu, phi):
    oracle.check_density(get_family(name), Y[name], 8, mu, [phi], tolerance=1e-7)


@pytest.mark.parametrize("phi", [1e-30, 1e-12, 1e-4, 3.0])
def test_many_trials_and_a_vanishing_scale_match_mpmath(phi):
    n, successes = 10**6, [0, 299_000, 10**6]
    with mpmath.workdps(80):
        a, b = mpmath.mpf("0.3") / phi, mpmath.mpf("0.7") / phi
        chances = [mpmath.binomial(n, k) * mpmath.beta(k + a, n - k + b) for k in successes]
        expected = [float(mpmath.log(x / mpmath.beta(a, b))) for x in chances]
    y = np.array(successes) / n
    oracle.check_density(get_family("betabinomial"), y, n, 0.3, [phi], expected, 1e-7)


@NAMES
@pytest.mark.parametrize("weight", [3, 25])
def test_cdf_moments_and_draws_follow_the_density(name, weight):
    oracle.check_distribution(get_family(name), weight, 0.35, [0.4])


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_beta_fits_reach_the_maximum(link):
    options = {"var_weights": "w", "offset": "z", "dispersion": "~ x"}
    results = fit("share ~ x + (1|g)", family="beta", link=link, **options)
    oracle.check_maximum(results, weights=DATA.w, offset=DATA.z)


@pytest.mark.parametrize("options", [{"link": "probit"}, {"dispersion": "~ z"}])
def test_beta_binomial_fits_reach_the_maximum(options):
    results = fit("cbind(wins, n - wins) ~ x + (1|g)", family="betabinomial", **options)
    oracle.check_maximum(results, weights=10)
    shares = fit("I(wins / n) ~ x + (1|g)", family="betabinomial", var_weights="n", **options)
    assert shares.llf == pytest.approx(results.llf)


def test_frequencies_count_as_rows():
    oracle.check_frequencies("share ~ x + (1|g)", family="beta")
    oracle.check_frequencies("cbind(wins, n - wins) ~ x + (1|g)", family="betabinomial")


def test_without_overdispersion_the_fit_is_the_binomial_one():
    data = DATA.assign(y=3 + DATA.g % 5 + DATA.t % 2)
    results, plain = (
        hglm.hglm("cbind(y, n - y) ~ x + (1|g)", data, family=name).fit()
        for name in ("betabinomial", "binomial")
    )
    assert (results.llf, results.scale) == pytest.approx((plain.llf, 0), abs=1e-5)
    np.testing.assert_allclose(results.bse[:3], plain.bse, rtol=1e-3)
    assert "binomial" in oracle.notes(results).split("zero")[-1]
    found, expected = (r.get_prediction(data[:3]).summary_frame() for r in (results, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    np.testing.assert_allclose(results.resid_quantile(), plain.resid_quantile(), atol=1e-3)
    np.testing.assert_allclose(results.resid_deviance, plain.resid_deviance, atol=1e-3)
    assert results.simulate(50).stack().var() == pytest.approx(
        plain.simulate(50).stack().var(), 0.1
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cover ~ x", {"family": "beta"}, "exactly 0 or 1.*hurdle='~ 1'"),
        ("I(1 - cover) ~ x", {"family": "beta"}, "exactly 0 or 1.*1 - y"),
        ("I(some / 10) ~ x", {"family": "beta", "hurdle": "~ 1"}, "exactly 0 or 1"),
        ("I(100 * share) ~ x", {"family": "beta"}, "Divide percentages by 100"),
        ("I(wins > 4) ~ x", {"family": "betabinomial"}, "one trial"),
        ("share ~ x", {"family": "betabinomial", "var_weights": "n"}, "whole"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(DataError, match=message):
        hglm.hglm(formula, DATA, **options)


def test_laplace_agrees_with_r():
    formula, expected = "share ~ x + (1|g) + (0 + z|g)", (36.72765, 0.39020, 0.07685)
    oracle.check_laplace(formula, expected, family="beta", dispersion="~ z")


def test_trials_that_always_agree_are_reported():
    data = DATA.assign(y=10 * (DATA.wins > 5))
    results = hglm.hglm("cbind(y, n - y) ~ x", data, family="betabinomial").fit()
    single = hglm.hglm("I(y > 0) ~ x", data, family="binomial").fit()
    np.testing.assert_allclose(results.fe_params, single.params, atol=1e-3)
    assert "the trials of a row always agree" in oracle.notes(results)
