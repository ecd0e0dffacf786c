"""A quadratic less a lasso penalty, whose maximum is known."""

import numpy as np
from numpy.testing import assert_allclose

from hglm.numerics.corners import climb_corner
from hglm.numerics.optimize import Objective, maximise

CURVATURES, CENTRE, PENALTY = (
    np.array([[30.0, 80, 200, 50]]).T,
    np.array([[0.2, -1, 0.05, 2]]).T,
    20,
)


class Lasso(Objective):
    def evaluate(self, theta, *, score=True):
        value = -0.5 * CURVATURES * (theta - CENTRE) ** 2 - PENALTY * np.abs(theta)
        return value.sum(axis=0), CURVATURES * (CENTRE - theta) - PENALTY * np.sign(theta)


def test_a_stalled_search_ends_at_the_soft_threshold_with_the_smooth_curvature():
    stalled = maximise(Lasso(), np.ones(4))
    assert stalled.is_stalled
    found = climb_corner(Lasso(), stalled)
    assert found.converged
    assert_allclose(found.theta, [0, -0.75, 0, 1.6], atol=1e-3)
    assert_allclose(found.information, np.diag(CURVATURES[:, 0]), atol=1e-3)
