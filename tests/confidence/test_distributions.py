import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hglm.confidence import exponential_future
from hglm.errors import LimitError, ModelError

Y = [0.4, 2.1, 1.0]


def test_the_confidence_curve_gives_the_level_of_each_interval():
    u = exponential_future(pd.Series(Y, dtype="Float64")).u
    assert_allclose(u.confidence_curve([*u.interval(0.8), u.median()]), [0.8, 0.8, 0], atol=1e-14)
    assert repr(u) == "<u: median 0.9097, 95% interval (0.02966, 8.47)>"
    with pytest.raises(ModelError, match=r"such as 0\.95"):
        u.interval(95)
    with pytest.raises(LimitError, match="draws"):
        u.rvs((10**6, 10**6))


def test_global_random_state_is_left_alone():
    before = pickle.dumps(np.random.get_state())  # noqa: NPY002
    joint = exponential_future(Y)
    assert joint.u.rvs() != joint.rvs()[1]
    assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
