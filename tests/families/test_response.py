"""Families that a user adds as one class, with no other change."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import hglm
from hglm.errors import ModelError
from hglm.families import Response, ResponseParameter
from hglm.families.links import Identity, Log
from tests.likelihood import oracle


class Weibull(Response):
    """A parameter of its own, and a mean that is not the inverse link."""

    name, links = "my_weibull", (Log,)
    concave_links = ("log",)
    parameters = (ResponseParameter("shape"),)

    def log_density(self, y, weights, eta, parameters):
        (shape,) = parameters
        z = shape * (np.log(y) - eta)
        return np.log(shape / y) + z - np.exp(z)

    def mean(self, eta, parameters):
        return np.exp(eta + special.gammaln(1 + 1 / parameters[0]))

    def distribution_function(self, y, weights, eta, parameters):
        return -np.expm1(-((np.maximum(y, 0) * np.exp(-eta)) ** parameters[0]))

    def response_variance(self, weights, eta, parameters):
        return stats.weibull_min.var(parameters[0], scale=np.exp(eta))

    def simulate(self, rng, weights, eta, parameters):
        return np.exp(eta) * rng.weibull(parameters[0], eta.shape)


class Logistic(Response):
    """Two predictors, each with a random intercept."""

    name, links, mean_range = "my_logistic", (Identity,), (-np.inf, np.inf)
    concave_links = ("identity",)
    parameters = (ResponseParameter("width", formula="~ z + (1|g)"),)

    def log_density(self, y, weights, eta, parameters):
        z = (y - eta) / parameters[0]
        return special.log_expit(z) + special.log_expit(-z) - np.log(parameters[0])

    def distribution_function(self, y, weights, eta, parameters):
        return special.expit((y - eta) / parameters[0])

    def response_variance(self, weights, eta, parameters):
        return (np.pi * parameters[0]) ** 2 / 3 + 0 * eta

    def simulate(self, rng, weights, eta, parameters):
        return rng.logistic(eta, parameters[0])


GROUPS, SIZE = 12, 8
_RNG = np.random.default_rng(4)
G = np.repeat(np.arange(GROUPS), SIZE)
X, Z = _RNG.normal(size=(2, len(G)))
_ETA = 0.5 + 0.4 * X + _RNG.normal(0, 0.8, GROUPS)[G]
DATA = pd.DataFrame({"g": G, "x": X, "z": Z, "life": np.exp(_ETA) * _RNG.weibull(2, len(G))})
DATA["y"] = _RNG.logistic(_ETA, np.exp(-0.7 + 0.3 * Z + _RNG.normal(0, 0.6, GROUPS)[G]))
NODES = np.linspace(-5.5, 5.5, 111)
LOG_WEIGHTS = stats.norm.logpdf(NODES) + np.log(NODES[1] - NODES[0])


def integrated(log_densities, log_weights):
    """Sum each group's rows, and then sum over a grid of its effects."""
    by_group = log_densities.reshape(GROUPS, SIZE, -1).sum(axis=1)
    return special.logsumexp(by_group + log_weights.ravel(), axis=1).sum()


def weibull_loglike(params):
    intercept, slope, variance, shape = params
    scale = np.exp((intercept + slope * X)[:, None] + np.sqrt(variance) * NODES)
    life = DATA.life.to_numpy()[:, None]
    return integrated(stats.weibull_min.logpdf(life, shape, scale=scale), LOG_WEIGHTS)


def logistic_loglike(params):
    intercept, slope, variance, width_variance, width_intercept, width_slope = params
    residuals = (DATA.y.to_numpy() - intercept - slope * X)[:, None] - np.sqrt(variance) * NODES
    log_widths = (width_intercept + width_slope * Z)[:, None] + np.sqrt(width_variance) * NODES[::3]
    z = np.abs(residuals[:, :, None]) * np.exp(-log_widths[:, None])
    densities = -z - 2 * np.log1p(np.exp(-z)) - log_widths[:, None]
    return integrated(densities, np.add.outer(LOG_WEIGHTS, LOG_WEIGHTS[::3] + np.log(3)))


CASES = {"weibull": ("life", Weibull, weibull_loglike), "two": ("y", Logistic, logistic_loglike)}
each_case = pytest.mark.parametrize("case", CASES)


@cache
def fit(case):
    response, family, _ = CASES[case]
    return hglm.hglm(f"{response} ~ x + (1|g)", DATA, family=family).fit()


def test_the_parameters_are_named_after_the_class():
    assert list(fit("weibull").params.index[2:]) == ["var(Intercept|g)", "shape"]
    assert list(fit("two").params.index[3:]) == [
        "var(Intercept|log_width:g)",
        "log_width[Intercept]",
        "log_width[z]",
    ]
    assert "log width" in str(fit("two").summary())


@each_case
def test_the_fit_is_the_maximum_by_brute_force(case):
    results, loglike = fit(case), CASES[case][2]
    params = results.params.to_numpy()
    assert results.converged
    assert results.llf == pytest.approx(loglike(params), abs=2e-3)
    covariance = np.linalg.inv(-oracle.hessian(loglike, params))
    assert_allclose(results.bse, np.sqrt(np.diag(covariance)), rtol=0.01)
    assert np.abs(covariance @ oracle.gradient(loglike, params) / results.bse).max() < 0.01


@pytest.mark.parametrize(("case", "name"), [("weibull", "shape"), ("two", "log_width[z]")])
def test_a_profile_limit_is_where_the_likelihood_has_fallen_enough(case, name):
    results, loglike = fit(case), CASES[case][2]
    limit = results.conf_int(method="profile").loc[name, 1]
    start, errors = results.params.to_numpy()[:-1], results.bse.to_numpy()[:-1]

    def fall(steps):  # the parameter is the last, and steps of the others are in standard errors
        others = start + errors * steps
        return results.llf - loglike([*others[:2], *np.abs(others[2:4]), *others[4:], limit])

    best = optimize.minimize(fall, 0 * start, method="L-BFGS-B", options={"ftol": 1e-5})
    assert 2 * best.fun == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


@each_case
def test_h_confidence_is_near_the_profile_and_covers_every_effect(case):
    results = fit(case)
    options = {"method": "h", "draws": 512}
    limits, profile = results.conf_int(**options), results.conf_int(method="profile")
    regular = ~results.params.index.str.startswith("var(")
    assert np.abs(limits - profile).div(results.bse, axis=0)[regular].to_numpy().max() < 0.6
    effects = results.ranef(**options)
    assert len(effects) == GROUPS * len(results.cov_re)
    assert ((effects.lower < effects.estimate) & (effects.estimate < effects.upper)).all()


def test_predictions_use_the_mean_of_the_class():
    results, new = fit("weibull"), pd.DataFrame({"x": [0.0, 1.0], "g": [3, 99]})
    intercept, slope, variance, shape = results.params
    means = np.exp(intercept + slope * new.x) * special.gamma(1 + 1 / shape)
    effect = results.random_effects["g"].loc[3, "Intercept"]
    assert_allclose(results.predict(new), means * np.exp([effect, 0]))
    assert_allclose(results.predict(new, marginal=True), means * np.exp(variance / 2), rtol=1e-6)


def test_limits_for_a_future_response_use_both_predictors():
    results, new = fit("two"), pd.DataFrame({"x": 0.0, "z": [-2.0, 2.0], "g": 99})
    intercept, _, variance, width_variance, width_intercept, width_slope = results.params
    limits = results.get_prediction(new, method="plugin").conf_int(obs=True)
    rng, size = np.random.default_rng(0), (2, 400_000)
    log_widths = width_intercept + width_slope * new[["z"]].to_numpy()
    widths = np.exp(rng.normal(log_widths, np.sqrt(width_variance), size))
    draws = rng.logistic(rng.normal(intercept, np.sqrt(variance), size), widths)
    assert_allclose(
        (draws[:, None] < limits[..., None]).mean(axis=2), [[0.025, 0.975]] * 2, 0, 3e-3
    )


@each_case
def test_simulated_responses_have_the_model_s_mean_and_can_be_fitted(case):
    results = fit(case)
    draws = results.simulate(400)
    errors = (draws.mean(axis=1) - results.predict(marginal=True)) / draws.sem(axis=1)
    assert np.abs(errors).max() < 4.5
    assert results.refit(draws[0]).converged


def test_a_saved_fit_needs_its_class(tmp_path):
    fit("two").save(path := tmp_path / "fit.hglm")
    assert_allclose(hglm.load(path).predict(DATA), fit("two").fittedvalues)
    with pytest.raises(hglm.errors.HGLMError, match="my_logistic"):
        hglm.load(path, context={})


def test_a_function_with_no_derivative_is_refused():
    class Opaque(Weibull):
        def log_density(self, y, weights, eta, parameters):
            return stats.weibull_min.logpdf(y, parameters[0], scale=np.exp(eta))

    with pytest.raises(ModelError, match="cannot differentiate"):
        hglm.hglm("life ~ x + (1|g)", DATA, family=Opaque)
