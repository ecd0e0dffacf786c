from itertools import combinations_with_replacement

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from hglm.errors import ModelError
from hglm.numerics.autodiff import Jet, with_lower_orders

KEYS = [key for order in range(4) for key in combinations_with_replacement((0, 1), order)]
POINT = np.array([[0.3, 1.7, 2.2], [1.1, 0.6, 3.0]])
UNARY = [np.exp, np.expm1, np.log, np.log1p, np.sqrt, np.square, np.reciprocal, np.tanh, np.arctan]
UNARY += [special.expit, special.log_expit, special.gammaln, special.ndtr, special.log_ndtr]
FUNCTIONS = {f.__name__: lambda a, b, f=f: f(a * b + a / 2) for f in UNARY} | {
    f.__name__: f for f in (np.subtract, np.divide, np.power, np.logaddexp, special.betaln)
}
FUNCTIONS |= {
    "constant powers": lambda a, b: a**3 * b ** np.array([0.0, 1.0, -1.5]) + 2.0**a,
    "branches": lambda a, b: np.where(a > b, a * a, b) * abs(a - 1) * np.maximum(a, b),
    "minimum": lambda a, b: np.minimum(a, b) ** 4,
}


def terms(function, point, keys=KEYS):
    result = function(*(Jet.variable(x, index, keys) for index, x in enumerate(point))).terms
    return {key: result.get(key, 0) + np.zeros(3) for key in keys}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_each_derivative_is_the_slope_of_the_one_below(function):
    got = terms(function, POINT)
    assert_allclose(got[()], function(*POINT), rtol=1e-10)
    for *lower, last in KEYS[1:]:
        step = 1e-5 * np.eye(2)[last, :, None]
        ahead, behind = (terms(function, POINT + h)[*lower,] for h in (step, -step))
        assert_allclose(got[*lower, last], (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-7)


def test_a_jet_carries_only_what_its_keys_need():
    keys = with_lower_orders([(0, 0, 1)])
    assert keys == [(), (0,), (0, 0), (0, 0, 1), (0, 1), (1,)]
    assert_allclose(terms(np.power, POINT, keys)[0, 0, 1], terms(np.power, POINT)[0, 0, 1])


@pytest.mark.parametrize("function", [np.sin, np.sum, np.asarray, special.i0])
def test_an_unknown_function_is_refused(function):
    with pytest.raises(ModelError, match="cannot differentiate"):
        function(Jet.variable(POINT[0], 0, KEYS))
