"""EP and its correction: exact with one site in a block, and near long sampling otherwise."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.likelihood import ep_correction
from hglm.likelihood.problem import Recipe
from tests.likelihood import oracle

EP = Recipe("ela", ep_nodes=17)
DATA = oracle.simulate("negativebinomial", groups=20, size=4, intercept=0, spread=1.2)
DATA = DATA.assign(h=np.random.default_rng(1).integers(12, size=80), wait=1 / (DATA.y + DATA.w))
MODELS = {
    "crossed": ("y ~ x + (1|g) + (1|h)", {"family": "negativebinomial"}),
    "gamma effects": (
        "y ~ x + (1|g) + (1|h)",
        {"family": "poisson", "random_dist": {"g": "gamma"}},
    ),
    "slopes and a series": ("I(y > 0) ~ x + (x|h) + ar1(time|g)", {"family": "binomial"}),
    "two predictors": ("y ~ x + (1|g) + (1|h)", {"family": "poisson", "hurdle": "~ 1 + (1|g)"}),
    "ordinal": ("I(np.minimum(y, 2)) ~ x + (1|g) + (1|h)", {"family": "ordinal"}),
    "cox": ("Surv(wait) ~ x + (1|g) + (1|h)", {"family": "cox"}),
}


def set_up(name):
    formula, options = MODELS[name]
    problem = hglm.hglm(formula, DATA, **options)._problem
    return problem, np.where(problem.parameters.may_vanish, 0.8, problem.start)


@pytest.mark.parametrize(("family", "link"), [("binomial", "logit"), ("gamma", "log")])
def test_rows_with_the_same_effects_are_one_site_and_so_exact(family, link):
    data = oracle.simulate(family, link, groups=6, size=3, spread=2)
    problem = hglm.hglm(f"{oracle.response(family)} ~ x + (1|g)", data, family=family)._problem

    def truth(theta):
        a, b, variance, *scale = problem.parameters.natural(theta)
        return oracle.marginal(
            family, link, "normal", data.y, a + b * data.x, data.g, variance, *scale
        )

    value, score = problem.likelihood(replace(EP, ep_nodes=49)).evaluate(problem.start[:, None])
    assert value[0] == pytest.approx(truth(problem.start), abs=1e-5)
    assert_allclose(score[:, 0], oracle.gradient(truth, problem.start), atol=2e-3)


@pytest.mark.parametrize("name", MODELS)
def test_the_score_is_the_slope_of_the_value(name):
    problem, theta = set_up(name)
    likelihood = problem.likelihood(replace(EP, ep_nodes=25))
    slope = oracle.gradient(lambda x: likelihood.evaluate(x[:, None])[0][0], theta, 1e-3)
    assert_allclose(likelihood.evaluate(theta[:, None])[1][:, 0], slope, atol=3e-3)


@pytest.mark.parametrize("name", MODELS)
def test_the_correction_takes_away_most_of_the_error(name):
    problem, theta = set_up(name)
    inner = 7 if name == "slopes and a series" else 17
    recipes = replace(EP, inner=inner, outer=2048), EP, EP.anchored_at(theta)
    truth, plain, corrected = (
        problem.likelihood(recipe).evaluate(theta[:, None], score=False)[0][0] for recipe in recipes
    )
    assert abs(corrected - truth) < 0.25 * abs(plain - truth) + 0.003


def test_random_classes_give_the_sum_over_all_pairs(monkeypatch):
    problem, theta = set_up("two predictors")

    def correction(seed):
        likelihood = problem.fresh().likelihood(replace(EP, seed=seed).anchored_at(theta))
        return likelihood.evaluate(theta[:, None])[0][0] - plain

    plain = problem.likelihood(EP).evaluate(theta[:, None])[0][0]
    exact = correction(0)
    monkeypatch.setattr(ep_correction, "_MOST_CLASSES", 16)
    found = np.array([correction(seed) for seed in range(12)])
    assert 0 < found.std() < 0.5 * exact
    assert found.mean() == pytest.approx(exact, abs=found.std())


def test_a_variance_of_zero_leaves_the_score_of_the_other_model():
    problem, theta = set_up("two predictors")
    theta[problem.parameters.may_vanish] = 0
    scores = [problem.likelihood(r).evaluate(theta[:, None])[1] for r in (EP, Recipe("laplace"))]
    assert_allclose(*scores, atol=2e-3)
