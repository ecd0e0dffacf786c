import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links as sm

from hglm.families.lookup import LINKS

STATSMODELS = {
    "identity": sm.Identity,
    "log": sm.Log,
    "logit": sm.Logit,
    "probit": sm.Probit,
    "cloglog": sm.CLogLog,
    "loglog": sm.LogLog,
    "cauchit": sm.Cauchy,
    "inverse": sm.InversePower,
    "inverse_squared": sm.InverseSquared,
    "sqrt": sm.Sqrt,
}
MU = np.array([0.02, 0.3, 0.5, 0.8, 0.97])


@pytest.mark.parametrize("name", LINKS)
def test_link_and_inverse_match_statsmodels(name):
    link = LINKS[name]()
    assert_allclose(link.link(MU), STATSMODELS[name]()(MU), rtol=1e-12, atol=1e-15)
    assert_allclose(link.inverse(link.link(MU)), MU, rtol=1e-12)


@pytest.mark.parametrize("method", ["derivatives", "log_mean", "log_complement", "log_odds"])
@pytest.mark.parametrize("name", LINKS)
def test_derivatives_match_finite_differences(name, method):
    link = LINKS[name]()
    function, eta, step = getattr(link, method), link.link(MU), 1e-6
    values = {
        "derivatives": MU,
        "log_mean": np.log(MU),
        "log_complement": np.log1p(-MU),
        "log_odds": np.log(MU / (1 - MU)),
    }
    terms = function(eta, 3)
    assert_allclose(terms[0], values[method], rtol=1e-12, atol=1e-15)
    differences = np.subtract(function(eta + step, 2), function(eta - step, 2)) / (2 * step)
    assert_allclose(terms[1:], differences, rtol=1e-6, atol=1e-9)
    for order in range(3):
        assert_allclose(function(eta, order), terms[: order + 1], rtol=1e-15)


@pytest.mark.parametrize(
    ("name", "log_mean", "points"),
    [
        ("logit", lambda x: -mp.log1p(mp.exp(-x)), [-3000, -40, 40]),
        ("probit", lambda x: mp.log(mp.ncdf(x)), [-3000, -40, -8.1, -7.9, 7.9, 8.1, 12]),
        ("cauchit", lambda x: mp.log(0.5 + mp.atan(x) / mp.pi), [-3000, 3000]),
        ("cloglog", lambda x: mp.log(-mp.expm1(-mp.exp(x))), [-3000, -40, -9.3, -9.1, 4]),
        ("loglog", lambda x: -mp.exp(-x), [-100, 100]),
    ],
)
def test_tails_keep_their_relative_accuracy(name, log_mean, points):
    with mp.workdps(80):
        exact = [[float(mp.diff(log_mean, x, k)) for x in points] for k in range(4)]
    assert_allclose(LINKS[name]().log_mean(np.array(points, float), 3), exact, 1e-9, 1e-70)


def test_the_identity_link_returns_a_copy():
    eta = np.ones(3)
    link = LINKS["identity"]()
    assert not np.shares_memory(link.inverse(eta), eta)
    assert not np.shares_memory(link.link(eta), eta)
