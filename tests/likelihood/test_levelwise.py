import numpy as np
import pytest
from numpy.testing import assert_allclose

import hglm
from tests.likelihood import oracle


@pytest.mark.parametrize("terms", ["(time|g)", "(time||g)"])
def test_it_is_exact_for_one_balanced_term_and_no_coefficients(terms):
    results = hglm.hglm(
        f"y ~ 0 + {terms}", oracle.simulate("gaussian", "identity"), scale=0.3
    ).fit()
    fit, start = results._fit, results._fit.problem.start[:, None]
    theta = start + np.random.default_rng(0).uniform(0, 0.5, (len(start), 6))
    value, prior = fit.posterior.levelwise(start, np.zeros((0, 0))).evaluate(theta)
    assert np.ptp(value - fit.likelihood.evaluate(theta)[0]) < 1e-9
    assert np.ptp(prior - fit.posterior.priors.jeffreys(theta).value) < 5e-3  # which is differenced


def test_it_follows_the_scale_and_adds_over_tables():
    data = oracle.simulate("gaussian", "identity")
    fit = hglm.hglm("y ~ 0 + (time|g)", data).fit()._fit
    start = fit.problem.start[:, None]
    theta = start + np.random.default_rng(0).uniform(0, 0.5, (len(start), 6))
    levelwise = fit.posterior.levelwise(start, np.zeros((0, 0)))
    value = levelwise.evaluate(theta)[0]
    assert np.ptp(value - fit.likelihood.evaluate(theta)[0]) < 1e-9
    assert_allclose((levelwise + levelwise).evaluate(theta)[0], 2 * value)
