"""The search for the mode of v | y."""

import numpy as np
import pandas as pd

import hglm
from hglm.likelihood.extended import Joint, Point
from hglm.numerics.newton import maximise_batch


def test_the_mode_is_found_from_the_flat_tail_of_a_beta_effect():
    data = pd.DataFrame({"y": [0, 1, 1, 1, 0, 0], "g": [0, 0, 1, 1, 2, 2]})
    problem = hglm.hglm("y ~ 1 + (1|g)", data, family="binomial", random_dist="beta")._problem
    joint = Joint(problem._extended, np.array([[0.0], [2.0]]))
    with np.errstate(all="ignore"):
        near, _ = maximise_batch(Point(joint, np.zeros((3, 1))), 1e-9)
        far, found = maximise_batch(Point(joint, np.full((3, 1), 25.0)), 1e-9)
    assert found.all()
    np.testing.assert_allclose(far.z, near.z, atol=1e-7)
