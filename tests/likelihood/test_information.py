"""The information of a linear mixed model, against differences and dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.design import arrays, terms
from hglm.likelihood.problem import Recipe
from hglm.numerics.optimize import measure_information
from tests.likelihood import oracle

DATA = oracle.simulate("gaussian", "identity", groups=9).sample(frac=0.9, random_state=0)


def profile_of(formula, **options):
    problem = hglm.hglm(formula, DATA, **options)._problem
    p, theta = problem.parameters.n_coefficients, problem.start + 0.2
    return problem, problem.likelihood(Recipe("exact")).profile(theta, reml=False), theta[p:]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z + (1|g)", {}),
        ("y ~ x + (x + o|g)", {"var_weights": "w", "freq_weights": "f"}),
        ("y ~ 0 + (x||g)", {}),
        ("y ~ x + (x|g)", {"scale": 0.4}),
    ],
)
def test_one_grouping_has_the_observed_information_in_closed_form(formula, options):
    _, profile, tau = profile_of(formula, **options)
    want = -oracle.gradient(lambda x: profile.evaluate(x[:, None])[1][:, 0], tau)
    assert_allclose(profile.exact_information(tau), want, atol=1e-6)


def test_crossed_terms_have_the_average_information():
    problem, profile, tau = profile_of("y ~ x + (x|g) + (1|h)")
    x, same = np.column_stack([np.ones(len(DATA)), DATA.x]), np.equal.outer

    def covariance(tau):
        a, b, c, d, scale = problem.parameters.dispersions.natural(tau)
        within = x @ np.array([[a, c], [c, b]]) @ x.T * same(*[DATA.g.to_numpy()] * 2)
        return within + d * same(*[DATA.h.to_numpy()] * 2) + scale * np.eye(len(x))

    inverse = np.linalg.inv(covariance(tau))
    projection = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    u = projection @ DATA.y.to_numpy()
    moved = np.einsum("ijc,j->ic", oracle.gradient(covariance, tau), u)
    slope = 0.5 * (np.outer(u, u) - inverse)
    bends = oracle.hessian(lambda tau: (slope * covariance(tau)).sum(), tau)
    assert_allclose(
        profile.guess_information(tau), 0.5 * moved.T @ projection @ moved - bends, atol=1e-4
    )


def test_a_singular_covariance_falls_back_on_differences():
    _, profile, tau = profile_of("y ~ x + (x|g)")
    assert profile.exact_information(tau * [1, 0, 1, 1]).size == 0


@pytest.mark.parametrize("shift", [0, 1e7])
def test_the_short_cuts_of_a_large_table_change_nothing(monkeypatch, shift):
    data = DATA.sort_values("g").assign(o=lambda d: d.o + shift)
    want = hglm.hglm("y ~ x + o + (x|g)", data).fit()
    monkeypatch.setattr(arrays, "_MANY_CELLS", 0)
    monkeypatch.setattr(terms, "_MANY_ROWS", 0)
    got = hglm.hglm("y ~ x + o + (x|g)", data).fit()
    assert got._fit.problem._extended.x.is_lazy == (not shift)
    assert got.llf == pytest.approx(want.llf, abs=1e-9)
    assert_allclose(got.params, want.params, rtol=1e-6)
    assert_allclose(got.predict(), want.predict(), atol=1e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("terms", ["(x|g) + (1|h)", "ar1(time|g)"])
def test_the_curvature_along_a_change_of_units_needs_no_difference(terms, reml):
    problem, _, tau = profile_of(f"y ~ x + {terms}")
    profile = problem.likelihood(Recipe("exact")).profile(problem.start, reml=reml)
    score = profile.evaluate(tau[:, None])[1][:, 0]
    want = -oracle.gradient(lambda x: profile.evaluate(x[:, None])[1][:, 0], tau)
    direction, curvature = profile.known_curvature(tau, score)
    assert curvature == pytest.approx(direction @ want @ direction, rel=1e-6)
    assert_allclose(measure_information(profile, tau, score, want), want, atol=1e-3)
