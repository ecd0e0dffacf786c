import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hglm
from hglm.errors import DataError
from hglm.families import get_family
from tests.families import oracle
from tests.families.oracle import DATA, fit

LINEAR = get_family("nbinom1")


@pytest.mark.parametrize("link", [link.name for link in LINEAR.links])
def test_density_and_derivatives(link):
    given = get_family("nbinom1", link), [0, 0.5, 3, 20], [1, 2, 3, 1], [0.3, 2, 1, 9], [0.7]
    oracle.check_density(*given)
    oracle.check_derivatives(*given, step=1e-6)


@pytest.mark.parametrize("mu", [1e-10, 1e6])
@pytest.mark.parametrize("phi", [0.01, 1e5])
def test_density_at_extremes(mu, phi):
    oracle.check_density(LINEAR, [0, 1, 40, 10**6], 1, mu, [phi], tolerance=1e-7)


@pytest.mark.parametrize("phi", [1e-14, 1e-40])
def test_a_vanishing_scale_gives_the_poisson_density(phi):
    y = np.array([0, 1, 40])
    oracle.check_density(LINEAR, y, 1, 3.0, [phi], stats.poisson.logpmf(y, 3.0))


@pytest.mark.parametrize("weight", [1, 2.5])
def test_cdf_moments_and_draws_follow_the_density(weight):
    oracle.check_distribution(LINEAR, weight, 3.0, [1.5])


def test_fits_reach_the_maximum():
    results = fit("nb1 ~ x + (1|g)", family="nbinom1", dispersion="~ z", exposure="w")
    oracle.check_maximum(results, offset=np.log(DATA.w))
    oracle.check_frequencies("nb1 ~ x + (1|g)", family="nbinom1")


def test_rates_with_weights_are_counts_with_exposure():
    rates = fit("rate ~ x + (1|g)", family="nbinom1", var_weights="w")
    counts = fit("I(rate * w) ~ x + (1|g)", family="nbinom1", exposure="w")
    assert rates.llf == pytest.approx(counts.llf)
    np.testing.assert_allclose(rates.params, counts.params, atol=1e-4)


def test_without_overdispersion_the_fit_is_the_poisson_one():
    data = DATA.assign(y=2 + DATA.g + DATA.t % 2)
    results, plain = (
        hglm.hglm("y ~ x + (1|g)", data, family=name).fit() for name in ("nbinom1", "poisson")
    )
    assert (results.llf, results.scale) == pytest.approx((plain.llf, 0), abs=1e-5)
    assert "poisson" in oracle.notes(results).lower()
    found, expected = (r.get_prediction(data[:3]).summary_frame() for r in (results, plain))
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    np.testing.assert_allclose(results.resid_deviance, plain.resid_deviance, atol=1e-3)


def test_a_refusal_names_the_family():
    with pytest.raises(DataError, match="negativebinomial1 family is for counts"):
        hglm.hglm("amount ~ x", DATA, family="nbinom1")


def test_laplace_agrees_with_r():
    oracle.check_laplace(
        "nb1 ~ x + (1|g) + (1|t)", (-265.19919, 0.45837, 0.07483), family="nbinom1"
    )


def test_a_fit_with_nested_terms_reaches_the_maximum():
    results = fit("zinb ~ x + (1|g/w)", family="nbinom1")
    (points,), masses = oracle.normal_grid(41)
    cells = DATA.groupby(["g", "w"]).ngroup().to_numpy()

    def loglike(params):
        outer, inner = np.sqrt(params.filter(like="var("))
        eta = oracle.predictor(params, DATA) + np.add.outer(outer * points, inner * points).ravel()
        sums = pd.DataFrame(oracle.row_loglikes(results, params, eta)).groupby(cells).sum()
        by_cell = special.logsumexp(sums.to_numpy().reshape(-1, 41, 41), b=masses, axis=2)
        return oracle.integrated(by_cell, masses, DATA.g.groupby(cells).first())

    oracle.check_maximum(results, loglike)
