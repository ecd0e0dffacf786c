import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hglm.errors import ModelError
from hglm.results.constraints import read_constraints

NAMES = ["x", "x2", "I(x ** 2)", "trt[T.a, b=1]", "x:trt[T.a, b=1]", "e", "cov(Intercept,x|g)"]


@pytest.mark.parametrize(
    ("hypothesis", "rows", "values"),
    [
        ("x", [{0: 1}], [0]),
        ("x2 = 1e-2", [{1: 1}], [0.01]),
        ("I(x ** 2) == 3, I(x**2) = x", [{2: 1}, {2: 1, 0: -1}], [3, 0]),
        ("trt[T.a, b=1] + x:trt[T.a, b=1] = 0", [{3: 1, 4: 1}], [0]),
        ("(x = 0), (x2 = 1)", [{0: 1}, {1: 1}], [0, 1]),
        ("x = x2 = 2", [{0: 1, 1: -1}, {1: 1}], [0, 2]),
        ("-(x + 2*x2)/4 + 1 = e*3", [{0: -0.25, 1: -0.5, 5: -3}], [-1]),
        ("cov(Intercept, x|g) = `x2`", [{6: 1, 1: -1}], [0]),
        (["x = 1", "e"], [{0: 1}, {5: 1}], [1, 0]),
        ({"x2": 4}, [{1: 1}], [4]),
        ([0, 1, 0, 0, 0, -1], [{1: 1, 5: -1}], [0]),
        ((np.eye(7)[[0, 6]], [[1], [2]]), [{0: 1}, {6: 1}], [1, 2]),
        (pd.Series({"e": 2, "x": 1}), [{5: 2, 0: 1}], [0]),
    ],
)
def test_forms(hypothesis, rows, values):
    found = read_constraints(hypothesis, NAMES, 6)
    assert_allclose(found.matrix, [[row.get(j, 0) for j in range(7)] for row in rows])
    assert_allclose(found.values, values)
    assert_allclose(read_constraints(found.names, NAMES, 6).matrix, found.matrix)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x3 = 0", "no parameter 'x3'"),
        ("trt = 0", r"no parameter 'trt'.*trt\[T"),
        ("p1 = 0", "no parameter 'p1'"),
        ("x * x2 = 0", "not a set of linear"),
        ("x ** 2 = 0", "not a set of linear"),
        ("x = ", "not a set of linear"),
        ("x / 0", "not finite"),
        ("1 = 2", "must involve a parameter"),
        ("", "must involve a parameter"),
        (np.eye(3), "shape"),
        ((np.eye(6), [1, 2]), "6 rows but 2 values"),
        (object(), "A hypothesis is"),
    ],
)
def test_refusals(hypothesis, message):
    with pytest.raises(ModelError, match=message):
        read_constraints(hypothesis, NAMES, 6)
