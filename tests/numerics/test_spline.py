import numpy as np
from numpy.testing import assert_allclose

from hglm.numerics.spline import natural_spline


def test_the_spline_goes_on_straight_beyond_its_ends():
    # On [0, 1] the natural spline through these points is (3x² − x³)/2, and it is even.
    curve = natural_spline(np.array([-1.0, 0, 1]), np.array([1.0, 0, 1]))
    assert_allclose(curve(np.array([-3, 0.5, 2])), [4, 0.3125, 2.5])
