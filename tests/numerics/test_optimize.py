import numpy as np
import pytest

from hglm.numerics.optimize import Objective, maximise, measure_information


class Function(Objective):
    def __init__(self, value, gradient, batch):
        self._value, self._gradient, self._batch = value, gradient, batch

    @property
    def batch_size(self):
        return self._batch

    def evaluate(self, theta, *, score=True):
        return self._value(*theta), np.array(self._gradient(*theta))


@pytest.fixture(params=[1, 100], ids=["quasi-newton", "newton"])
def function(request):
    return lambda value, gradient: Function(value, gradient, request.param)


def test_follows_a_curved_valley_and_measures_its_curvature(function):
    banana = function(
        lambda x, y: -100 * (y - x**2) ** 2 - (1 - x) ** 2,
        lambda x, y: [400 * x * (y - x**2) + 2 * (1 - x), -200 * (y - x**2)],
    )
    optimum = maximise(banana, np.array([-1.2, 1.0]))
    assert optimum.converged
    np.testing.assert_allclose(optimum.theta, [1, 1], atol=1e-4)
    np.testing.assert_allclose(optimum.information, [[802, -400], [-400, 200]], rtol=2e-3)


def test_leaves_a_saddle_where_the_score_is_zero(function):
    wells = function(lambda x, y: x**2 - x**4 - y**2, lambda x, y: [2 * x - 4 * x**3, -2 * y])
    optimum = maximise(wells, np.zeros(2))
    assert optimum.converged
    assert optimum.value == pytest.approx(0.25)


def test_steps_back_from_invalid_values(function):
    edge = function(lambda x: np.where(x > 0, np.log(x) - 50 * x, -np.inf), lambda x: [1 / x - 50])
    assert maximise(edge, np.array([0.9])).theta[0] == pytest.approx(0.02, rel=1e-4)


@pytest.mark.parametrize(
    ("value", "gradient", "options", "message"),
    [
        (lambda x: x, lambda x: [np.ones_like(x)], {}, "without bound"),
        (lambda x: -((x - 50) ** 2), lambda x: [100 - 2 * x], {"maxiter": 1}, "limit of 1"),
        (lambda x: -(x**2), lambda x: [5 - x], {}, "no step improves"),
        (lambda x: x - np.inf, lambda x: [x], {}, "not finite"),
    ],
)
def test_says_why_it_failed(function, value, gradient, options, message):
    optimum = maximise(function(value, gradient), np.zeros(1), **options)
    assert not optimum.converged
    assert message in optimum.message


def test_a_stiff_direction_does_not_drown_a_soft_one(function):
    ridge = function(
        lambda x, y: -0.5 * (1e10 * (x + y) ** 2 + 3 * (x - y) ** 2),
        lambda x, y: [-1e10 * (x + y) - 3 * (x - y), -1e10 * (x + y) + 3 * (x - y)],
    )
    guide = 1e10 * np.ones((2, 2)) + np.eye(2)
    information = measure_information(ridge, np.zeros(2), np.zeros(2), guide)
    assert np.linalg.eigvalsh(information) == pytest.approx([6, 2e10], rel=1e-5)
