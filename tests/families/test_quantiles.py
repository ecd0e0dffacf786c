import numpy as np
import pytest
from scipy import stats

from hglm.families import get_effect, get_family
from hglm.families.predictor import UncertainPredictor
from hglm.families.quantiles import response_quantile


@pytest.mark.parametrize("p", [0.025, 0.5, 0.975])
@pytest.mark.parametrize("lam", [0.01, 0.5, 4.0])
def test_poisson_gamma_is_negative_binomial(lam, p):
    means, ones = np.array([0.01, 0.7, 6.0, 90.0, 1e7]), np.ones(5)
    predictor = UncertainPredictor.of(np.log(means), [(get_effect("gamma"), np.sqrt(lam) * ones)])
    got = response_quantile(get_family("poisson"), predictor, [], ones, p)
    want = stats.nbinom.ppf(p, 1 / lam, 1 / (1 + lam * means))
    np.testing.assert_array_equal(got[:-1], want[:-1])
    # Where the count's own noise is far below the nodes' spacing
    assert stats.nbinom.cdf(got[-1], 1 / lam, 1 / (1 + lam * 1e7)) == pytest.approx(p, rel=0.01)


@pytest.mark.parametrize(
    ("name", "link", "eta", "deviation", "scale", "weight"),
    [
        ("gaussian", "identity", -3.0, 2.0, 5.0, 2.0),
        ("gaussian", "log", 1.0, 0.7, 0.3, 1.0),
        ("gamma", "log", -20.0, 1.0, 0.4, 3.0),
        ("gamma", "log", 2.0, 0.1, 8.0, 1.0),
        ("gamma", "inverse", 4e-3, 4e-4, 0.01, 1.0),
        ("exponential", "log", 0.0, 0.0, 1.0, 1.0),
        ("inverse_gaussian", "inverse_squared", 2.0, 0.3, 0.5, 1.0),
        ("negativebinomial", "log", 2.0, 0.8, 0.6, 1.0),
        ("poisson", "sqrt", 4.0, 0.8, 1.0, 2.0),
        ("binomial", "logit", -1.0, 1.5, 1.0, 40.0),
        ("binomial", "cloglog", -4.0, 0.5, 1.0, 1.0),
    ],
)
def test_against_simulation(name, link, eta, deviation, scale, weight):
    family, rng = get_family(name, link), np.random.default_rng(1)
    y = family.draw(rng, family.link.inverse(rng.normal(eta, deviation, 300_000)), scale, weight)
    predictor = UncertainPredictor.of(np.array([eta]), [], deviation**2)
    for p in (0.025, 0.975):
        (limit,) = response_quantile(family, predictor, [np.array([scale])], np.array([weight]), p)
        assert np.mean(y < limit) - 0.0012 < p < np.mean(y <= limit) + 0.0012
