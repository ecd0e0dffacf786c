"""The compiled passes, on small tables, against brute force and against the plain ELA."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hglm
from hglm.likelihood import local, sorted_levels
from hglm.likelihood.louis import LouisLikelihood
from hglm.likelihood.problem import Recipe
from tests.likelihood import oracle

RECIPE = Recipe("ela", inner=21)
WEIGHTS = {"var_weights": "w", "freq_weights": "f", "offset": "o"}


def table(family):
    data = oracle.simulate(family, "logit" if family == "binomial" else "log", groups=14)
    return data.sample(frac=0.8, random_state=0)  # unsorted and unbalanced


@pytest.fixture
def large(monkeypatch):
    def switch():
        monkeypatch.setattr(local, "_LARGE_TABLE", dict.fromkeys((1, 2, 3), 0))
        monkeypatch.setattr(sorted_levels, "_TILE", 300)

    return switch


def model(family, terms, data_family=None, **options):
    formula = f"{oracle.response(family)} ~ x + z + {terms}"
    return hglm.hglm(formula, table(data_family or family), family=family, **options)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negativebinomial"])
def test_the_value_and_the_information_match_brute_force(large, family):
    large()
    results, data = model(family, "(1|g)").fit(), table(family)
    assert isinstance(results._fit.likelihood, LouisLikelihood)

    def loglike(p):
        eta, link = p[0] + p[1] * data.x + p[2] * data.z, results.model.family.link.name
        return oracle.marginal(family, link, "normal", data.y, eta, data.g, *p[3:], points=301)

    params = results.params.to_numpy()
    assert results.llf == pytest.approx(loglike(params), abs=2e-4)
    assert np.abs(oracle.gradient(loglike, params) * results.bse).max() < 2e-3
    covariance = np.linalg.inv(-oracle.hessian(loglike, params))
    assert_allclose(results.bse, np.sqrt(np.diag(covariance)), rtol=2e-3)


@pytest.mark.parametrize(
    ("family", "terms", "options"),
    [
        ("binomial", "(x|g)", {}),
        ("binomial", "(1|g)", {"link": "probit"}),
        ("poisson", "(1|g)", WEIGHTS),
        ("poisson", "(x||g)", {"offset": "o"}),
        ("poisson", "(0 + x|g)", {}),
        ("poisson", "(1|g)", {"zero_inflation": "~ x"}),
        ("gamma", "(1|g)", {"dispersion": "~ x", **WEIGHTS}),
        ("ordinal", "(1|g)", {"data_family": "binomial"}),
    ],
)
def test_a_pass_agrees_with_the_plain_rule_and_its_differences(large, family, terms, options):
    plain = model(family, terms, **options)._problem
    is_heavy = plain.shape(RECIPE).inner_is_heavy
    recipe, theta = Recipe("ela", inner=65) if is_heavy else RECIPE, plain.start + 0.1
    large()
    ours, theirs = (x.likelihood(recipe) for x in (model(family, terms, **options)._problem, plain))
    assert isinstance(ours, LouisLikelihood)
    assert not isinstance(theirs, LouisLikelihood)
    for got, want in zip(*(x.evaluate(theta[:, None]) for x in (ours, theirs)), strict=True):
        assert_allclose(got, want, atol=1e-5)
    known = ours.exact_information(theta)
    want = -oracle.gradient(lambda x: theirs.evaluate(x[:, None])[1][:, 0], theta)
    assert ours.has_information == (len(known) == len(theta))
    assert_allclose(known, want[: len(known), : len(known)], atol=1e-3)
    p = ours.n_coefficients
    assert_allclose(ours.informed(theta[:, None])[2][0], want[:p, :p], atol=1e-3)


@pytest.mark.parametrize("terms", ["(1|g) + (1|h)", "(1|g/k)"])
def test_the_compiled_levels_serve_within_other_effects(large, terms):
    plain = model("binomial", terms)._problem
    large()
    problem = model("binomial", terms)._problem
    recipe = Recipe("ela", inner=7, outer=7 if "/" in terms else 16)
    got, want = (x.likelihood(recipe).evaluate(plain.start[:, None]) for x in (problem, plain))
    assert isinstance(problem.likelihood(recipe)._inner[0], sorted_levels.SortedLevels)
    assert_allclose(np.append(*got), np.append(*want), atol=1e-9)


@pytest.mark.parametrize("terms", ["(1|g)", "(x|g)"])
def test_huge_counts_and_a_large_variance_lose_nothing(large, terms):
    rng, data = np.random.default_rng(1), table("poisson")
    data["y"] = rng.poisson(
        np.exp(6 + (0.3 * rng.normal(size=14)[data.g]) * data.x + 1.2 * (data.g - 8))
    )
    want = hglm.hglm(f"y ~ x + {terms}", data, family="poisson").fit()
    large()
    got = hglm.hglm(f"y ~ x + {terms}", data, family="poisson").fit()
    assert data.y.max() > 1e5
    assert got.converged
    assert got.llf == pytest.approx(want.llf, abs=2e-3)
    assert_allclose(got.params / want.bse, want.params / want.bse, atol=5e-3)
    assert_allclose(got.bse, want.bse, rtol=5e-3)


@pytest.mark.parametrize("options", [{"reml": True}, {"method": "laplace"}])
def test_other_methods_give_what_they_give_on_a_small_table(large, options):
    want = model("binomial", "(1|g)").fit(**options)
    large()
    got = model("binomial", "(1|g)").fit(**options)
    assert got.llf == pytest.approx(want.llf, abs=1e-3)
    assert_allclose(got.params / want.bse, want.params / want.bse, atol=5e-3)


def test_no_result_depends_on_the_threads(large, monkeypatch):
    large()
    fits = []
    for threads in "13":
        monkeypatch.setenv("HGLM_NUM_THREADS", threads)
        results = model("binomial", "(x|g)").fit()
        fits.append(np.hstack([results.llf, results.params, results.bse]))
    assert_array_equal(*fits)
