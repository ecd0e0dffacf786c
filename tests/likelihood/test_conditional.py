import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.design.rows import with_response
from hglm.errors import LimitError, ModelError
from hglm.fitting import refit
from hglm.likelihood import conditional
from hglm.likelihood.extended import Joint
from tests.results.analysis_models import (
    DATA,
    LINEAR,
    X,
    by_frequency,
    counts,
    fitted_covariances,
    linear,
)


@pytest.mark.parametrize("name", LINEAR)
def test_draws_have_the_model_s_mean_and_covariance(name):
    results, covariance = linear(name), sum(fitted_covariances(name))
    centred = results.simulate(500).to_numpy() - (X @ results.fe_params.to_numpy())[:, None]
    squares = (np.linalg.solve(np.linalg.cholesky(covariance), centred) ** 2).mean(axis=1)
    assert stats.chi2.sf(250 * ((squares - 1) ** 2).sum(), len(squares)) > 1e-3


@pytest.mark.parametrize(
    ("effect", "law"),
    [
        ("gamma", lambda lam: stats.gamma(1 / lam, scale=lam)),
        ("inverse_gamma", lambda lam: stats.invgamma(1 + 1 / lam, scale=1 / lam)),
        ("beta", lambda lam: stats.betaprime(0.5 / lam, 0.5 / lam)),
    ],
)
@pytest.mark.parametrize("sigma", [0.9, -0.9])
def test_effects_that_are_not_normal(effect, law, sigma):
    problem, rng = (
        hglm.hglm("count ~ (1|g)", DATA, family="poisson", random_dist=effect)._problem,
        np.random.default_rng(0),
    )
    theta = np.array([0, sigma / problem.parameters.unit])
    joint = Joint(problem._extended, theta[:, None])
    z = np.concatenate([joint.draw_effects(rng) for _ in range(150)])
    assert stats.kstest(np.exp(sigma * z), law(sigma**2).cdf).pvalue > 0.01


def test_a_frequency_stands_for_independent_observations():
    weighted, repeated = by_frequency("count ~ x + (1|g)", "poisson")
    draws = weighted.simulate()
    assert draws.index.equals(repeated.fittedvalues.index)
    assert_allclose(draws, repeated.simulate())
    expected = repeated.refit(draws)
    assert_allclose(weighted.refit(draws).params, expected.params, rtol=1e-3)
    problem = weighted._problem
    found = refit(
        problem.on(with_response(problem.design, draws[0].to_numpy())), weighted._estimate
    )
    assert found.loglike == pytest.approx(expected.llf, abs=1e-3)


@pytest.mark.parametrize(("factor", "error"), [(0.5, ModelError), (1e9, LimitError)])
def test_frequencies_that_cannot_be_simulated(factor, error):
    with pytest.raises(error, match="freq_weights"):
        hglm.hglm("y ~ x", DATA, freq_weights=factor * DATA.f).fit().simulate()


def test_a_refit_leaves_a_boundary():
    old = linear("boundary", reml=True)
    problem = old._problem
    found = refit(problem.on(with_response(problem.design, DATA.y.to_numpy())), old._estimate)
    assert_allclose(problem.parameters.natural(found.theta), linear("intercept", True).params, 1e-4)


def test_the_same_effects_give_the_fitted_means():
    results = counts()
    draws, mean = results.simulate(400, effects="same"), results.fittedvalues
    assert stats.kstest((draws.mean(axis=1) - mean) / np.sqrt(mean / 400), "norm").pvalue > 0.01


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_one_search_for_modes_serves_every_grouping(family, monkeypatch):
    rng = np.random.default_rng(0)
    g, h = np.divmod(np.arange(120), 8)
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.5, 15)[g] + rng.normal(0, 0.5, 8)[h]))
    model = hglm.hglm("y ~ (1|g) + (1|h)", {"y": y, "g": g, "h": h}, family=family)
    sizes, mixtures = [], conditional.DesignPosterior._mixtures

    def counted(self, every, sample):
        sizes.append([targets.size for targets in every])
        return mixtures(self, every, sample)

    monkeypatch.setattr(conditional.DesignPosterior, "_mixtures", counted)
    together = model.fit().ranef(draws=256)
    monkeypatch.setattr(conditional, "_MOST_SHARED", 0)
    apart = model.fit().ranef(draws=256)
    assert sizes == [[15, 8], [15], [8]]
    assert_allclose(together[["lower", "upper"]], apart[["lower", "upper"]], atol=1e-5)
