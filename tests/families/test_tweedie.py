import numpy as np
import pytest
import statsmodels.api as sm

import hglm
from hglm.errors import DataError, ModelError
from hglm.families import get_family
from tests.families import oracle
from tests.families.oracle import DATA, fit

TWEEDIE = get_family("tweedie")


@pytest.mark.parametrize("link", [link.name for link in TWEEDIE.links])
@pytest.mark.parametrize("power", [1.1, 1.7])
def test_density_and_derivatives(link, power):
    given = get_family("tweedie", link), [0, 0.01, 1, 6], [1, 2, 0.5, 1], [2, 0.3, 1, 3]
    oracle.check_density(*given, [0.9, power])
    oracle.check_derivatives(*given, [0.9, power], step=1e-6)


@pytest.mark.parametrize("power", [1.002, 1.05, 1.5, 1.99])
@pytest.mark.parametrize("phi", [0.02, 1, 300])
def test_density_at_extremes(power, phi):
    y = np.array([0, 1e-8, 0.03, 1, 2.5, 40, 300])
    expected = oracle.tweedie(y, 1, y + 0.1, phi, power, terms=20_000)
    oracle.check_density(TWEEDIE, y, 1, y + 0.1, [phi, power], expected, tolerance=1e-7)


@pytest.mark.parametrize(("phi", "power"), [(2, 1.1), (1.5, 1.5), (0.4, 1.8)])
def test_cdf_moments_and_draws_follow_the_density(phi, power):
    oracle.check_distribution(TWEEDIE, 2, 2.0, [phi, power])


def test_fits_reach_the_maximum():
    options = {"var_weights": "w", "exposure": "w", "dispersion": "~ z"}
    results = fit("claim ~ x + (1|g)", family="tweedie", **options)
    oracle.check_maximum(results, weights=DATA.w, offset=np.log(DATA.w))
    oracle.check_frequencies("claim ~ x + (1|g)", family="tweedie")


def test_a_statsmodels_family_fixes_the_power():
    family = sm.families.Tweedie(var_power=1.4)
    results = hglm.hglm("claim ~ x", DATA, family=family).fit()
    glm = sm.GLM(DATA.claim, sm.add_constant(DATA.x), family).fit()
    assert list(results.params.index) == ["Intercept", "x", "scale"]
    np.testing.assert_allclose(results.fe_params, glm.params, atol=1e-5)
    np.testing.assert_allclose(results.resid_pearson, glm.resid_pearson, atol=1e-4)
    np.testing.assert_allclose(results.resid_deviance, glm.resid_deviance, atol=1e-4)
    rows = oracle.tweedie(DATA.claim.to_numpy(), 1, glm.mu, results.scale, 1.4)
    assert results.llf == pytest.approx(rows.sum())


@pytest.mark.parametrize(
    ("response", "power", "advice"),
    [("np.exp(x + z)", 2, "family='gamma'"), ("I(wins // 3)", 1, "family='poisson'")],
)
def test_a_power_at_its_bound_is_reported(response, power, advice):
    results = hglm.hglm(f"{response} ~ x", DATA, family="tweedie").fit()
    assert results.params["power"] == pytest.approx(power, abs=0.002)
    assert np.isnan(results.bse["power"])
    assert np.isfinite([results.llf, *results.bse_fe]).all()
    assert advice in oracle.notes(results)


def test_refusals():
    with pytest.raises(DataError, match="negative values"):
        hglm.hglm("heavy ~ x", DATA, family="tweedie")
    with pytest.raises(DataError, match="zero in every row"):
        hglm.hglm("I(0 * claim) ~ x", DATA, family="tweedie")
    with pytest.raises(ModelError, match="between 1 and 2, not 1"):
        hglm.hglm("claim ~ x", DATA, family=sm.families.Tweedie())


def test_laplace_agrees_with_r():
    oracle.check_laplace("claim ~ x + (1|g/w)", (-280.50673, 0.33255, 0.08346), family="tweedie")
