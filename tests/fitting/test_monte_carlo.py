import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.errors import ApproximationWarning, LimitError
from hglm.likelihood.problem import Recipe
from tests.likelihood import oracle

FORMULA = "y ~ lbase*trt + lage + V4 + (1|subject)"

no_warning = pytest.mark.filterwarnings("error::hglm.errors.ApproximationWarning")
few_draws = pytest.mark.filterwarnings("ignore::hglm.errors.ApproximationWarning")


@pytest.fixture(scope="module")
def two_gammas():
    data = hglm.datasets.load("epilepsy")
    return hglm.hglm(f"{FORMULA} + (1|subject:period)", data, family="poisson", random_dist="gamma")


def assert_same_fit(fit, expected, tolerance):
    assert fit.converged
    assert_allclose((fit.params - expected.params) / expected.bse, 0, atol=tolerance)
    assert_allclose(fit.bse, expected.bse, rtol=tolerance)


@no_warning
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("family", "effect"), [("poisson", "gamma"), ("gamma", "inverse_gamma")])
def test_one_conjugate_draw_is_exact_in_a_conjugate_model(family, effect, reml):
    options = {"family": family, "random_dist": effect, "var_weights": "w", "offset": "o"}
    model = hglm.hglm("y ~ x + (1|g)", oracle.simulate(family), **options)
    fit, exact = model.fit(draws=1, proposal="conjugate", reml=reml, seed=3), model.fit(reml=reml)
    assert (fit.method, fit.integration.size) == ("ela", 1)
    assert max(fit.integration.error, abs(fit.llf - exact.llf)) < (1e-4 if reml else 1e-8)
    assert_same_fit(fit, exact, 2e-3)


@no_warning
def test_one_conjugate_draw_is_exact_in_the_beta_binomial():
    data = oracle.simulate("binomial", "logit", spread=1, intercept=0)
    formula = f"{oracle.response('binomial')} ~ 0 + (1|g)"
    model = hglm.hglm(formula, data, family="binomial", random_dist="beta")
    fit = model.fit(draws=1, proposal="conjugate")
    assert fit.llf == pytest.approx(model.loglike(fit.params), abs=1e-7)
    assert_same_fit(fit, model.fit(), 2e-3)


@no_warning
def test_normal_draws_are_exact_in_a_linear_model():
    model = hglm.hglm("y ~ x + (1|g) + (1|h)", oracle.simulate("gaussian", "identity"))
    fit = model.fit(draws=10)
    assert fit.llf == pytest.approx(model.fit().llf, abs=1e-7)
    assert fit.integration.ess == pytest.approx(10)


def test_one_normal_draw_is_laplace(two_gammas):
    fit = two_gammas.fit(draws=1)
    assert fit.method == "laplace"
    assert fit.llf == two_gammas.fit(method="laplace").llf


@no_warning
@pytest.mark.parametrize("options", [{"collapse": False}, {"proposal": "conjugate"}], ids=str)
def test_many_draws_reach_the_maximum_likelihood(two_gammas, options):
    fit, truth = two_gammas.fit(draws=2000, **options), two_gammas.fit()
    assert_same_fit(fit, truth, 0.03)
    assert abs(fit.llf - truth.llf) < fit.integration.error < 0.2
    assert fit.integration.rule == f"2,000 {options.get('proposal', 'normal')} draws"
    assert 50 < fit.integration.ess < 2000


@few_draws
def test_the_estimates_maximise_the_sampled_likelihood(two_gammas):
    fit = two_gammas.fit(draws=10, collapse=False)
    likelihood = fit._problem.likelihood(fit._estimate.recipe)

    def value(params):
        theta = fit._problem.parameters.working(params)
        return likelihood.evaluate(theta[:, None], score=False)[0][0]

    params = fit.params.to_numpy()
    assert value(params) == pytest.approx(fit.llf, abs=1e-7)
    assert_allclose(oracle.gradient(value, params) * fit.bse, 0, atol=1e-3)


@few_draws
def test_one_seed_gives_one_answer(two_gammas):
    first, again, other = (two_gammas.fit(draws=5, seed=seed).params for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@few_draws
@pytest.mark.parametrize("draws", [4, 200])
def test_the_reported_error_is_the_real_one_in_small_groups_with_heavy_tails(draws):
    data = oracle.simulate("poisson", groups=60, size=2, intercept=-1.5, spread=2)
    model = hglm.hglm("y ~ x + (1|g)", data, family="poisson", random_dist="gamma")
    truth = model.fit(method="exact")
    for seed in range(4):
        fit = model.fit(draws=draws, seed=seed)
        shift = ((fit.params - truth.params) / fit.bse).abs().max()
        assert fit.integration.parameter_error == pytest.approx(shift, rel=0.01)
        assert fit.integration.error == pytest.approx(abs(fit.llf - truth.llf), abs=1e-6)


@few_draws
def test_the_reported_error_covers_that_of_the_fit_which_measures_it():
    data = oracle.simulate("binomial", "logit", groups=40, size=2, spread=2)
    model = hglm.hglm(f"{oracle.response('binomial')} ~ x + (1|g)", data, family="binomial")
    fit, (a, b, lam) = model.fit(draws=4), model.fit().params
    truth = oracle.marginal("binomial", "logit", "normal", data.y, a + b * data.x, data.g, lam)
    assert 0 < fit.integration.error - abs(fit.llf - truth) < 0.01


@pytest.mark.parametrize("draws", [5, 600])
def test_uneven_weights_warn(two_gammas, draws):
    with pytest.warns(ApproximationWarning, match="Monte Carlo error.*effective sample size"):
        two_gammas.fit(draws=draws, proposal="conjugate", collapse=False)


@few_draws
def test_a_search_that_is_cut_short_says_so(two_gammas):
    with pytest.warns(hglm.errors.ConvergenceWarning):
        assert not two_gammas.fit(draws=5, maxiter=1).converged


def test_memory_does_not_grow_with_the_draws(monkeypatch):
    monkeypatch.setenv("HGLM_NUM_THREADS", "1")  # each thread holds a chunk of its own
    problem = hglm.hglm("y ~ 1 + (1|g)", oracle.simulate("poisson"), family="poisson")._problem
    peaks = []
    for draws in (10_000, 200_000):
        likelihood = problem.likelihood(Recipe("ela", draws=draws, proposal="normal"))
        tracemalloc.start()
        likelihood.evaluate(problem.start[:, None])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    assert peaks[1] < 8 * 12 * 200_000 / 2  # half of one number for each group and draw


def test_a_huge_block_is_refused():
    data = pd.DataFrame({"time": np.arange(3000), "y": np.arange(3000) % 3})
    with pytest.raises(LimitError, match="Leave out draws"):
        hglm.hglm("y ~ ar1(time)", data, family="poisson").fit(draws=10)
