import numpy as np
import pytest
from numpy.testing import assert_allclose

from hglm.confidence import future_value
from hglm.errors import ApproximationWarning
from tests.confidence.cdfs import gamma_scale


def test_noisy_functions_are_reported():
    def noisy(u, theta):
        return np.round(gamma_scale(1)(u, theta), 7)

    joint = future_value(2.0, gamma_scale(3), noisy)
    with pytest.warns(ApproximationWarning, match="too noisy"):
        assert_allclose(joint.u.cdf(2), 7 / 8, rtol=1e-6)
