"""Every kind of parameter block, through the maps that all of them offer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hglm
from tests.likelihood import oracle

DATA = oracle.simulate("poisson")
MODELS = {
    "slopes and a scale": ("y ~ x + (x|g) + (1|h)", {}),
    "series": ("y ~ x + ar1(time|g)", {"family": "negativebinomial"}),
    "dispersions": ("y ~ x + (1|g)", {"dispersion": "~ x", "random_dispersion": {"g": "~ z"}}),
    "thresholds": ("y ~ I(x + 3) + (1|g)", {"family": "ordinal"}),
    "a bounded power": ("y ~ x + (1|g)", {"family": "tweedie"}),
    "zeros": ("y ~ x + (1|g)", {"family": "poisson", "hurdle": "~ z + (1|h)"}),
}


@pytest.fixture(params=MODELS, scope="module")
def at(request):
    formula, options = MODELS[request.param]
    parameters = hglm.hglm(formula, DATA, **options)._problem.parameters
    return parameters, np.random.default_rng(0).uniform(0.2, 0.8, parameters.size)


def test_working_values_come_back_from_natural_ones(at):
    parameters, theta = at
    assert_allclose(parameters.working(parameters.natural(theta)), theta, rtol=1e-9)


def test_the_jacobian_is_that_of_differences(at):
    parameters, theta = at
    assert_allclose(parameters.jacobian(theta), oracle.gradient(parameters.natural, theta), 0, 1e-7)


def test_sampling_coordinates_describe_the_same_model(at):
    parameters, theta = at
    again = parameters.from_sampling(parameters.to_sampling(theta))
    assert_allclose(parameters.natural(again), parameters.natural(theta), rtol=1e-9)


def test_stored_values_and_directions_come_back(at):
    parameters, theta = at
    for block, span in parameters.spans.items():
        axes = np.eye(len(block.labels))
        x, moves = block.from_stored(*block.to_stored(theta[span, None], axes))
        assert_allclose(x[:, 0], theta[span], rtol=1e-9)
        assert_allclose(moves, axes, atol=1e-9)


def test_a_small_share_of_each_size_is_a_small_change_of_the_covariance():
    # A covariance or a log φ near zero is no boundary, but a small conditional variance is.
    parameters = hglm.hglm("y ~ 1 + (x|g)", DATA)._problem.parameters
    theta = np.array([0.0, 0.9, 0.05, 0.0, 0.0])
    (block,), span = parameters.loadings, parameters.spans[parameters.loadings[0]]
    sizes, root = parameters.sizes(theta), block.value(theta[span, None])[:, :, 0, 0]
    moves = block.value(np.diag(sizes[span]))[:, :, 0].transpose(2, 0, 1)
    assert_allclose(np.linalg.norm(np.linalg.solve(root, moves), axis=(1, 2)), 1)
    assert_allclose(sizes[[0, -1]], 1)
