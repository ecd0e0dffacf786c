import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import hglm
from hglm.families.effects import NormalEffect
from hglm.families.links import Logit
from hglm.families.predictor import UncertainPredictor, average_mean
from hglm.inference import interpolation

CENTRES = np.outer(np.linspace(-1, 1.5, 200), [0, 1, 4, 60])  # the last are too wide for a series


def interpolated(function, sigma):
    law = UncertainPredictor.of(CENTRES, [(NormalEffect(), sigma + 0 * CENTRES)])
    return interpolation.interpolated(lambda laws: function(*laws), [law], len(CENTRES))[0]


@pytest.mark.parametrize("by_row", [1.0, np.linspace(1, 2, 200)[:, None]], ids=["shared", "uneven"])
def test_averages_agree_with_adaptive_quadrature(by_row):
    sigma, sizes = by_row * np.array([2.0, 0.1, 1.0, 0.5]), []

    def log_mean(law):
        sizes.append(len(law.centre))
        return np.log(average_mean(Logit(), law))

    found = np.exp(interpolated(log_mean, sigma))
    exact = integrate.quad_vec(
        lambda z: special.expit(CENTRES + sigma * z) * stats.norm.pdf(z), -12, 12, epsrel=1e-12
    )[0]
    assert_allclose(found, exact, rtol=2e-7)
    assert (sum(sizes) < CENTRES.size) == (np.ndim(by_row) == 0)


def test_a_kink_or_a_missing_value_is_kept():
    def rough(x):
        return np.where(x > 5, np.nan, np.abs(x))

    assert_allclose(interpolated(lambda law: rough(law.centre), 1.0), rough(CENTRES), atol=1e-14)


def ordinal_effects():
    wine = hglm.datasets.load("wine").assign(x=np.sin(np.arange(72)))
    fit = hglm.hglm("rating ~ temp + x + (1|judge)", wine, family="ordinal").fit()
    return lambda: fit.marginal_effects("x", method="c3", draws=256).summary_frame()


def survival_curve():
    kidney = hglm.datasets.load("kidney")
    fit = hglm.hglm("Surv(time, status) ~ sex + (1|id)", kidney, family="weibull").fit()
    return lambda: fit.predict_survival({"sex": [2]}, marginal=True, method="c3", draws=256)


@pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")
@pytest.mark.parametrize("prepare", [ordinal_effects, survival_curve])
def test_limits_are_those_of_a_quadrature_for_every_row(monkeypatch, prepare):
    ask = prepare()
    found = ask()[["lower", "upper"]]
    monkeypatch.setattr(interpolation, "_SIZES", (10**6,))
    exact = ask()[["lower", "upper"]]
    assert not found.equals(exact)
    assert_allclose(found, exact, rtol=1e-5)
