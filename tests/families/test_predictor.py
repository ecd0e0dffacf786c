import numpy as np
import pytest
from scipy import stats

from hglm.families import get_effect
from hglm.families.predictor import UncertainPredictor, invert


def spread(centre, variance, **effects):
    centre = np.atleast_1d(np.asarray(centre, float))
    unseen = [(get_effect(name), np.sqrt(lam) + 0 * centre) for name, lam in effects.items()]
    return UncertainPredictor.of(centre, unseen, variance)


@pytest.mark.parametrize("lam", [1e-6, 0.3, 5.0])
@pytest.mark.parametrize("variance", [0.0, 1e-4, 0.2, 30.0])
@pytest.mark.parametrize("p", [0.005, 0.975])
def test_quantile_of_a_normal_plus_a_log_gamma(lam, variance, p):
    x = spread(1.0, variance, gamma=lam).quantile(p)[0] - 1
    law = stats.gamma(1 / lam, scale=lam)
    t = np.linspace(-7, 7, 4001)
    if lam < 0.01 and variance:  # average over the narrower of the two
        below = stats.norm.cdf(x, np.log(law.ppf(stats.norm.cdf(t))), variance**0.5)
    else:
        below = law.cdf(np.exp(x - variance**0.5 * t))
    reached = np.average(below, weights=stats.norm.pdf(t))
    assert reached == pytest.approx(p, abs=2e-5)


def test_two_effects_that_are_not_normal_against_simulation():
    rng, n = np.random.default_rng(0), 1_000_000
    u = rng.beta(2, 2, n)
    draws = np.log(rng.gamma(0.5, 2, n)) + np.log(u / (1 - u)) + rng.normal(0, 0.5, n)
    for p in (0.025, 0.975):
        x = spread(0.0, 0.25, gamma=2.0, beta=0.25).quantile(p)[0]
        assert np.mean(draws <= x) == pytest.approx(p, abs=6e-4)


def test_each_row_is_in_one_grid_with_its_own_moments():
    variances = np.array([0.0, 1e-8, 1.0, 400.0, 1.0])
    predictor, seen = spread(np.arange(5), variances), []
    for rows, nodes, weights in predictor.grids(0.5, 8.0, 0.6):
        seen += list(rows)
        np.testing.assert_allclose(nodes @ weights, rows, atol=1e-12)
        np.testing.assert_allclose((nodes - rows[:, None]) ** 2 @ weights, variances[rows], 1e-7)
    assert sorted(seen) == list(range(5))


def test_inversion_from_a_poor_guess():
    means = np.array([0.01, 3.0, 1e4, 1e9, np.nan])
    ones = np.ones(5)
    counts = invert(lambda x, at: stats.poisson.cdf(x, means[at]), 0.975, 0 * ones, ones, True)
    np.testing.assert_array_equal(counts, stats.poisson.ppf(0.975, means))
    values = invert(lambda x, at: stats.logistic.cdf(x, means[at]), 0.025, 0 * ones, ones)
    np.testing.assert_allclose(values, stats.logistic.ppf(0.025, means), rtol=1e-8)
