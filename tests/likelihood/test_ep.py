"""EP and its correction: exact with one site in a block, and near long sampling otherwise."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.likelihood import ep, ep_correction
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


def crossed_slopes(family):
    rng = np.random.default_rng(3)
    g, h = np.divmod(np.arange(120), 8)
    x = rng.normal(size=120)
    eta = 0.5 * x + rng.normal(size=15)[g] * (1 + 0.3 * x) + rng.normal(size=8)[h]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else 1 * (eta > rng.logistic(size=120))
    data = {"y": y, "x": x, "g": g, "h": h}
    return hglm.hglm("y ~ x + (x|g) + (1|h)", data, family=family)._problem


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("loadings", [[1.1, 0.5, -0.3, 0.8], [1.1, 0, 0.4, 0]])
def test_the_information_is_the_slope_of_the_score_even_where_singular(
    family, loadings, monkeypatch
):
    monkeypatch.setattr(ep, "FOR_SCORE", 1e-7)
    problem = crossed_slopes(family)
    theta, likelihood = np.append([0.1, -0.2], loadings), problem.likelihood(EP)
    scores = [
        likelihood.evaluate((theta + sign * step)[:, None])[1][:, 0]
        for step in 1e-3 * np.eye(6)
        for sign in (-1, 1)
    ]
    want = (np.array(scores[::2]) - scores[1::2]) / 2e-3
    sizes = np.sqrt(np.abs(np.outer(np.diag(want), np.diag(want))))
    assert_allclose(likelihood.exact_information(theta) / sizes, want / sizes, atol=2e-3)


def test_rows_that_share_a_site_have_no_closed_information():
    problem = hglm.hglm("I(y > 0) ~ x + (1|g) + (1|h)", DATA, family="binomial")._problem
    assert problem.likelihood(EP).exact_information(problem.start).size == 0


def test_one_pass_gives_the_score_and_a_guide_to_the_coefficients_information():
    problem = crossed_slopes("binomial")
    theta = np.array([0.1, -0.2, 1.1, 0.5, -0.3, 0.8])
    likelihood = problem.likelihood(EP.anchored_at(theta))
    value, score, guide = likelihood.informed(theta[:, None])
    want, want_score = likelihood.evaluate(theta[:, None])
    assert_allclose(value, want, atol=1e-3)
    assert_allclose(score[:2], want_score[:2], atol=0.05)
    assert_allclose(guide[0], likelihood.exact_information(theta)[:2, :2], rtol=0.1, atol=0.1)
