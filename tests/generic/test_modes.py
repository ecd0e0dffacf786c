import numpy as np
import pytest
from numpy.testing import assert_allclose

from hglm.generic.modes import Modes, find_modes

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_log_gamma_modes_are_found_from_far_away():
    shapes, rates = np.array([0.5, 3, 400]), np.array([[1e-12], [1.0], [1e12]])

    def height(live, v):
        return shapes * v[..., 0] - rates[live] * np.exp(v[..., 0])

    modes = find_modes(height, Modes.at_zero(3, 1), 3)
    assert modes.found.all()
    assert_allclose(modes.v[..., 0], np.log(shapes / rates), atol=1e-5)
    assert_allclose(modes.deviations[..., 0], np.tile(shapes**-0.5, (3, 1)), rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_correlated_block_in_any_unit(unit):
    covariance, mean = np.array([[2, 1.3], [1.3, 1]]), np.array([5.0, -3])

    def height(live, v):
        residual = v / unit - mean
        return -0.5 * (residual @ np.linalg.inv(covariance) * residual).sum(axis=-1)

    modes = find_modes(height, Modes.at_zero(1, 2), 1)
    assert_allclose(modes.v[0, 0] / unit, mean, atol=1e-6)
    assert_allclose(modes.root[0, 0] @ modes.root[0, 0] / unit**2, covariance, rtol=1e-5)


def test_members_without_a_mode_do_not_spoil_the_others():
    curvatures = np.array([[1.0], [0.0], [np.nan]])

    def height(live, v):
        return v[..., 0] - 0.5 * curvatures[live] * v[..., 0] ** 2

    modes = find_modes(height, Modes.at_zero(1, 1), 3)
    assert modes.found.tolist() == [True, False, False]
    assert (modes.v[0].item(), modes.values[0].item()) == pytest.approx((1, 0.5))
