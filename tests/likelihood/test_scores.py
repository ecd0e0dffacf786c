"""Every analytic derivative of every likelihood, against differences of its value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.likelihood.problem import Recipe
from tests.likelihood import oracle

WEIGHTED = {"var_weights": "w", "freq_weights": "f", "offset": "o"}
RING = oracle.ring(6)
KNOWN = pd.DataFrame(np.eye(6) + 0.2 * RING)
BY_LEVEL = {"random_dispersion": {"g": "~ z"}}

# Each model is a family, its random terms and its options.
LINEAR = {
    "intercept": ("gaussian", "(1|g)", {}),
    "weighted slopes": ("gaussian", "(x + time|g)", WEIGHTED),
    "crossed slopes": ("gaussian", "(x|g) + (x||h)", WEIGHTED),
    "nested": ("gaussian", "(1|g/k)", {}),
    "ar1": ("gaussian", "ar1(time|g) + (1|h)", WEIGHTED),
    "car": ("gaussian", "(x|g)", {"random_cov": {"g": hglm.CAR(RING)}}),
    "sar": ("gaussian", "(1|g) + (1|h)", {"random_cov": {"g": hglm.SAR(RING)}}),
    "known": ("gaussian", "(1|g)", {"random_cov": {"g": KNOWN}}),
    "variance model": ("gaussian", "(1|g) + (x|h)", BY_LEVEL),
    "scale model": ("gaussian", "(x|g)", {"dispersion": "~ x", **WEIGHTED}),
    "no effects": ("gaussian", "1", {"dispersion": "~ x", **WEIGHTED}),
}
OTHER_EXACT = {
    "glm": ("negativebinomial", "time", {"dispersion": "~ x", **WEIGHTED}),
    "poisson-gamma": ("poisson", "(1|g)", {"random_dist": "gamma", **WEIGHTED, **BY_LEVEL}),
    "gamma-inverse-gamma": (
        "gamma",
        "(1|g)",
        {"random_dist": "inverse_gamma", "dispersion": "~ x", **WEIGHTED, **BY_LEVEL},
    ),
    "exponential": ("exponential", "(1|g)", {"random_dist": "inverse_gamma", **WEIGHTED}),
}
ONE_FACTOR = {
    "logit": ("binomial", "(1|g)", {}),
    "probit slopes": ("binomial", "(x|g)", {"link": "probit", "freq_weights": "f"}),
    "cloglog beta": ("binomial", "(1|g)", {"link": "cloglog", "random_dist": "beta"}),
    "gamma and slope": ("poisson", "(x||g)", {"random_dist": "gamma", **WEIGHTED}),
    "scale models": (
        "negativebinomial",
        "(1|g)",
        {"random_dist": "gamma", "dispersion": "~ x", **WEIGHTED, **BY_LEVEL},
    ),
    "inverse gaussian": ("inverse_gaussian", "(1|g)", {"random_dist": "inverse_gamma"}),
    "gaussian log": ("gaussian", "(1|g)", {"link": "log", **WEIGHTED}),
    "collapsed": ("poisson", "(1|row) + (1|g)", {"random_dist": "gamma", "offset": "o"}),
}
NESTED = {
    "nested": ("poisson", "(1|g/k)", {**WEIGHTED, **BY_LEVEL}),
    "nested skewed": ("gamma", "(1|g/k)", {"random_dist": {"g": "beta", "g:k": "inverse_gamma"}}),
}
SAMPLED = {
    "crossed": ("binomial", "(1|g) + (1|h)", {}),
    "crossed slopes": ("poisson", "(x|g) + (1|h)", {"random_dist": {"h": "gamma"}, **WEIGHTED}),
    "crossed scales": ("gamma", "(1|g) + (1|h)", {"dispersion": "~ x", **BY_LEVEL}),
    "ar1": ("poisson", "ar1(time|g)", WEIGHTED),
    "car": ("poisson", "(1|g)", {"random_cov": {"g": hglm.CAR(RING)}}),
    "sar": ("negativebinomial", "(1|g) + (1|k)", {"random_cov": {"g": hglm.SAR(RING)}}),
}
APPROXIMATE = ONE_FACTOR | NESTED | SAMPLED


def each(models):
    return pytest.mark.parametrize("model", models.values(), ids=list(models))


def build(model, recipe):
    """Give the problem, its likelihood and a θ with no special value in it."""
    family, terms, options = model
    data = oracle.simulate(family, "logit" if family == "binomial" else "log", groups=6)
    formula = f"{oracle.response(family)} ~ x + {terms}"
    problem = hglm.hglm(formula, data, family=family, **options)._problem
    nudge = np.random.default_rng(1).uniform(0.05, 0.2, problem.parameters.size)
    return problem, problem.likelihood(recipe), problem.start + nudge


def assert_score(objective, theta, tolerance=1e-6, step=1e-4):
    def value(at):
        return objective.evaluate(at[:, None], score=False)[0][0]

    with_score, score = objective.evaluate(theta[:, None])
    assert np.isfinite(with_score[0])
    assert with_score[0] == pytest.approx(value(theta), abs=1e-8)
    expected = oracle.gradient(value, theta, step)
    assert_allclose(score[:, 0], expected, atol=tolerance * max(1, np.abs(expected).max()), rtol=0)


def assert_batch_equals_singles(objective, theta):
    batch = theta[:, None] + np.random.default_rng(2).uniform(-0.1, 0.1, (len(theta), 3))
    values, scores = objective.evaluate(batch)
    for member, value, score in zip(batch.T, values, scores.T, strict=True):
        alone = objective.evaluate(member[:, None])
        assert value == pytest.approx(alone[0][0], abs=1e-7)
        assert_allclose(score, alone[1][:, 0], atol=1e-6)


@each(LINEAR | OTHER_EXACT)
def test_closed_forms(model):
    _, likelihood, theta = build(model, Recipe("exact"))
    assert_score(likelihood, theta)
    assert_batch_equals_singles(likelihood, theta)
    slopes = oracle.gradient(lambda at: likelihood.evaluate(at[:, None])[1][:, 0], theta)
    p = likelihood.n_coefficients
    assert_allclose(
        likelihood.coefficient_information(theta[:, None])[0], -slopes[:p, :p], rtol=1e-6, atol=1e-6
    )


@each(LINEAR)
@pytest.mark.parametrize("reml", [False, True])
def test_gaussian_profiles(model, reml):
    _, likelihood, theta = build(model, Recipe("exact"))
    profile, dispersions = likelihood.profile(theta, reml=reml), theta[2:]
    assert_score(profile, dispersions)
    assert_batch_equals_singles(profile, dispersions)


@each(LINEAR)
def test_laplace_is_exact_in_a_linear_model(model):
    problem, likelihood, theta = build(model, Recipe("exact"))
    laplace = problem.likelihood(Recipe("laplace")).evaluate(theta[:, None])
    for found, expected in zip(laplace, likelihood.evaluate(theta[:, None]), strict=True):
        assert_allclose(found, expected, atol=1e-7)


@each(APPROXIMATE)
def test_laplace(model):
    _, likelihood, theta = build(model, Recipe("laplace"))
    assert_score(likelihood, theta)
    assert_batch_equals_singles(likelihood, theta)


@each(ONE_FACTOR | NESTED)
def test_quadrature(model):
    _, likelihood, theta = build(model, Recipe("ela", inner=33, outer=33))
    assert_score(likelihood, theta)
    assert_batch_equals_singles(likelihood, theta)


@each(SAMPLED)
def test_sobol_score_estimates_the_slope_of_the_value(model):
    # The two differ by a rotation of the points, which is as large as the error of sampling.
    _, likelihood, theta = build(model, Recipe("ela", inner=7, outer=512))
    assert_score(likelihood, theta, tolerance=3e-3)


@each(APPROXIMATE)
@pytest.mark.parametrize("proposal", ["normal", "conjugate"])
def test_plain_draws(model, proposal):
    _, likelihood, theta = build(model, Recipe("ela", draws=5, proposal=proposal, collapse=False))
    assert_score(likelihood, theta)


def test_plain_draws_in_several_chunks():
    recipe = Recipe("ela", draws=2500, proposal="conjugate")
    _, likelihood, theta = build(NESTED["nested skewed"], recipe)
    assert_score(likelihood, theta)
    assert_batch_equals_singles(likelihood, theta)


@pytest.mark.parametrize(
    ("model", "recipe"),
    [
        (LINEAR["scale model"], Recipe("laplace")),
        (OTHER_EXACT["gamma-inverse-gamma"], Recipe("exact")),
        (SAMPLED["car"], Recipe("laplace")),
        (ONE_FACTOR["scale models"], Recipe("ela", inner=33)),
        (ONE_FACTOR["collapsed"], Recipe("ela", draws=5, proposal="conjugate")),
    ],
    ids=["scale model", "conjugate", "laplace", "quadrature", "draws"],
)
def test_restricted(model, recipe):
    # This score holds second differences, whose own error is near one part in ten thousand.
    _, likelihood, theta = build(model, recipe)
    restricted = likelihood.profile(theta, reml=True)
    assert_score(restricted, theta[2:], tolerance=3e-4, step=2e-3)
