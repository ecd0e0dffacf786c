"""What a random term can be beyond what formulas write: any sparse Z, and several ρs."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from hglm.covariance.structures import Structure
from hglm.families import get_effect, get_family
from hglm.fitting import estimate
from hglm.formula import build_design
from hglm.likelihood.local import LocalProblem
from hglm.likelihood.problem import Recipe
from tests.likelihood import oracle


class TwoLinks(Structure):
    """A chain whose odd and even links each have a strength of their own."""

    name = title = "two links"
    bounds = (-0.5, 0.5)

    def __init__(self, n_levels):
        self.n_levels, self.rows = n_levels, np.arange(n_levels - 1)
        self.cols = self.rows + 1

    @property
    def ranges(self):
        return {"even": self.bounds, "odd": self.bounds}

    def dense(self, rho):
        return np.eye(self.n_levels) - sum(np.diag(rho[self.rows % 2], k) for k in (1, -1))

    def precision(self, rho):
        return np.ones((self.n_levels, rho.shape[1])), -rho[self.rows % 2]

    def precision_slope(self, rho):
        off = -1.0 * (self.rows % 2 == np.arange(2)[:, None])
        return np.zeros((2, self.n_levels, 1)), off[:, :, None]

    def log_det(self, rho):
        def at(rho):
            return np.linalg.slogdet(self.dense(rho))[1]

        slopes = np.column_stack([oracle.gradient(at, x) for x in rho.T])
        return np.array([at(x) for x in rho.T]), slopes


def problem_with(family, link, data, **changes):
    design, _ = build_design("y ~ x + (1|g)", data)
    design = replace(design, groupings=(replace(design.groupings[0], **changes),))
    return LocalProblem(design, get_family(family, link), [(get_effect("normal"),)])


def memberships(data):
    """Put each row in its own level and in one other, and give that Z in full."""
    rng, n_levels = np.random.default_rng(1), data.g.nunique()
    levels = np.column_stack([data.g, (data.g + rng.integers(1, n_levels, len(data))) % n_levels])
    weights = rng.dirichlet([3, 1], len(data))
    return (levels, weights), (np.eye(n_levels)[levels] * weights[:, :, None]).sum(axis=1)


def assert_is_maximum(problem, found, loglike, tolerance):
    params = problem.parameters.natural(found.theta)
    assert found.converged
    assert found.loglike == pytest.approx(loglike(params), abs=tolerance)
    score = oracle.gradient(loglike, params)
    assert 0 <= score @ np.linalg.solve(-oracle.hessian(loglike, params), score) < tolerance


def normal_loglike(data, params, covariance):
    mean = params[0] + params[1] * data.x
    return stats.multivariate_normal.logpdf(
        data.y, mean, covariance + params[-1] * np.eye(len(data))
    )


def test_rows_in_several_levels_of_a_linear_model():
    data = oracle.simulate("gaussian", "identity")
    members, z = memberships(data)
    problem = problem_with("gaussian", "identity", data, memberships=members)
    found = estimate(problem, Recipe("exact"))
    assert_is_maximum(problem, found, lambda p: normal_loglike(data, p, p[2] * z @ z.T), 1e-6)

    intercept, slope, variance, scale = problem.parameters.natural(found.theta)
    ridge = z.T @ z + scale / variance * np.eye(z.shape[1])
    effects = np.linalg.solve(ridge, z.T @ (data.y - intercept - slope * data.x))
    posterior = problem.posterior(found.theta)
    assert_allclose(posterior.effect_modes(0)[:, 0], effects, atol=1e-8)
    assert_allclose(posterior.fitted(posterior.rows()), intercept + slope * data.x + z @ effects)


def test_rows_in_several_levels_of_a_poisson_model():
    data = oracle.simulate("poisson", groups=3, size=5, spread=0.8, seed=2)
    members, z = memberships(data)
    nodes = np.linspace(-5, 5, 41)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    log_weights = (stats.norm.logpdf(grid) + np.log(nodes[1] - nodes[0])).sum(axis=0)

    def loglike(p):
        eta = (p[0] + p[1] * data.x.to_numpy())[:, None] + np.sqrt(p[2]) * z @ grid
        rows = data.y.to_numpy() @ eta - np.exp(eta).sum(axis=0) - special.gammaln(data.y + 1).sum()
        return special.logsumexp(rows + log_weights)

    problem = problem_with("poisson", "log", data, memberships=members)
    assert_is_maximum(problem, estimate(problem, Recipe("ela")), loglike, 5e-3)


def test_a_precision_with_two_parameters():
    data, structure = oracle.simulate("gaussian", "identity", groups=40, size=4), TwoLinks(40)
    problem = problem_with("gaussian", "identity", data, structure=structure)
    assert problem.parameters.names[3:5] == ["even(g)", "odd(g)"]

    def loglike(p):
        levels = np.linalg.inv(structure.dense(p[3:5]))
        return normal_loglike(data, p, p[2] * levels[np.ix_(data.g, data.g)])

    assert_is_maximum(problem, estimate(problem, Recipe("exact")), loglike, 1e-6)


def test_laplace_s_score_in_two_parameters_of_a_precision():
    data = oracle.simulate("poisson")
    problem = problem_with("poisson", "log", data, structure=TwoLinks(12))
    likelihood, theta = problem.likelihood(Recipe("laplace")), np.array([0.1, 0, 0.6, 0.4, -0.7])
    want = oracle.gradient(
        lambda x: likelihood.evaluate(x[:, None], score=False)[0][0], theta, 1e-4
    )
    assert_allclose(likelihood.evaluate(theta[:, None])[1][:, 0], want, atol=1e-5)
