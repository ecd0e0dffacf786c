import numpy as np
import pytest
from scipy import integrate, special, stats

from hglm.families import get_effect, get_family
from hglm.families.predictor import UncertainPredictor, average_mean

DENSITIES = {  # of v
    "normal": lambda v, lam: np.exp(-0.5 * v**2 / lam) / np.sqrt(2 * np.pi * lam),
    "gamma": lambda v, lam: np.exp(
        (v - np.log(lam) - np.exp(np.minimum(v, 50))) / lam - special.gammaln(1 / lam)
    ),
    "beta": lambda v, lam: np.exp(
        (special.log_expit(v) + special.log_expit(-v)) / (2 * lam)
        - special.betaln(0.5 / lam, 0.5 / lam)
    ),
}


def average(link, eta, effect, lam):
    link = get_family("gamma" if link in ("sqrt", "inverse") else "binomial", link).link
    predictor = UncertainPredictor.of(np.array([eta]), [(get_effect(effect), np.sqrt([lam]))])
    return link, average_mean(link, predictor)[0]


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog", "cauchit"])
@pytest.mark.parametrize(
    ("effect", "lam"),
    [("normal", 1e-3), ("normal", 2), ("normal", 900), ("gamma", 0.2), ("gamma", 4), ("beta", 3)],
)
def test_against_brute_force(link, effect, lam):
    v = np.linspace(-400, 400, 80_001)
    link, got = average(link, -1.3, effect, lam)
    want = integrate.trapezoid(link.inverse(v - 1.3) * DENSITIES[effect](v, lam), v)
    assert got == pytest.approx(want, rel=1e-6)


@pytest.mark.parametrize("link", ["identity", "log", "sqrt"])
@pytest.mark.parametrize("effect", DENSITIES)
def test_closed_forms(link, effect):
    v = np.linspace(-40, 40, 8001)
    link, got = average(link, 2.0, effect, 0.1)
    want = integrate.trapezoid(link.inverse(v + 2) * DENSITIES[effect](v, 0.1), v)
    assert got == pytest.approx(want, rel=1e-8)


def test_a_pole_far_in_the_tail_is_passed_over_and_a_near_one_gives_nan():
    want = stats.norm(4e-3, 5e-4).expect(lambda eta: 1 / eta, lb=5e-4, ub=8e-3)
    assert average("inverse", 4e-3, "normal", 25e-8)[1] == pytest.approx(want, rel=1e-6)
    assert np.isnan(average("inverse", 1.0, "normal", 1.0)[1])
