import numpy as np
import pytest
from scipy import stats

import hglm
from hglm.errors import DataError, ModelError
from hglm.families import get_family
from tests.families import oracle
from tests.families.oracle import DATA, fit

STUDENT = get_family("t")


@pytest.mark.parametrize("df", [0.05, 1, 4.5, 1e5])
def test_density_and_derivatives(df):
    given = STUDENT, [-30, 0.2, 0.5, 3], [1, 2, 0.5, 1], 0.5, [0.7, df]
    oracle.check_density(*given)
    oracle.check_derivatives(*given)
    oracle.check_density(STUDENT, [1e12, 1e-12], 1, 0, [1e-9, df])


@pytest.mark.parametrize("df", [1e13, 1e40])
def test_endless_degrees_of_freedom_give_the_normal_density(df):
    y = np.array([-4.0, 0, 1])
    oracle.check_density(STUDENT, y, 1, 0, [4, df], stats.norm.logpdf(y, 0, 2))


def test_cdf_moments_and_draws_follow_the_density():
    oracle.check_distribution(STUDENT, 2, 1.5, [0.7, 4.5])


def test_fits_reach_the_maximum():
    oracle.check_maximum(fit("heavy ~ x + (1|g)", family="t"))
    results = fit("heavy ~ x + (1|g)", family="t", var_weights="w", offset="z", dispersion="~ x")
    oracle.check_maximum(results, weights=DATA.w, offset=DATA.z)
    oracle.check_frequencies("heavy ~ x + (1|g)", family="t")


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_fit_follows_the_response_s_units(unit):
    plain = fit("heavy ~ x + (1|g)", family="t")
    results = hglm.hglm("y ~ x + (1|g)", DATA.assign(y=unit * (DATA.heavy + 1e3)), family="t").fit()
    expected = (plain.params + np.array([1e3, 0, 0, 0, 0])) * unit ** np.array([1, 1, 2, 2, 0])
    np.testing.assert_allclose(results.params, expected, rtol=1e-3)
    assert results.llf == pytest.approx(plain.llf - len(DATA) * np.log(unit), abs=1e-3)


def test_light_tails_give_the_gaussian_fit():
    data = DATA.assign(y=DATA.g % 4 + DATA.x + DATA.t % 3)
    results, plain = (hglm.hglm("y ~ x + (1|g)", data, family=f).fit() for f in ("t", "gaussian"))
    assert results.llf == pytest.approx(plain.llf, abs=1e-3)
    np.testing.assert_allclose(results.params[:4], plain.params, rtol=1e-3)
    np.testing.assert_allclose(results.bse[:4], plain.bse, rtol=1e-3)
    assert 1e3 < results.params["df"] < np.inf
    assert np.isnan(results.bse["df"])
    assert "the fit is that of the gaussian family" in oracle.notes(results)
    found, expected = (r.get_prediction(data[:3]).summary_frame() for r in (results, plain))
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_what_needs_a_variance_is_refused_where_there_is_none():
    data = DATA.assign(y=DATA.g + np.random.default_rng(0).standard_cauchy(len(DATA)))
    results = hglm.hglm("y ~ x + (1|g)", data, family="t").fit()
    assert results.params["df"] < 2
    for ask in (results.icc, results.r_squared, lambda: results.resid_pearson):
        with pytest.raises(ModelError, match="it has no variance"):
            ask()
    assert stats.kstest(results.resid_quantile(), "norm").pvalue > 0.1
    assert np.isfinite(results.get_prediction(data[:3]).summary_frame()).all(axis=None)


def test_laplace_agrees_with_r():
    oracle.check_laplace("heavy ~ x + (1|g)", (-152.79014, 0.37859, 0.06506), family="t")


def test_a_response_that_is_mostly_one_value_is_refused():
    data = DATA.assign(y=DATA.heavy.where(DATA.t > 7, 1))
    with pytest.raises(DataError, match="in over half of the rows"):
        hglm.hglm("y ~ 1 + (1|g)", data, family="t").fit()
