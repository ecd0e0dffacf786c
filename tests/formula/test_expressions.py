import math
import pickle

import numpy as np
import pytest

from hglm.errors import DataError, FormulaError
from hglm.formula import build_design


def test_the_callers_functions_and_constants(sleep):
    context = {"twice": lambda v: 2 * v, "k": 3, "x": 99, "unused": 1, "log": math.log, "m": math}
    design, encoder = build_design("y ~ 0 + I(twice(x) * k + log(x + m.e))", sleep, context=context)
    np.testing.assert_allclose(design.fixed.values[:, 0], 6 * sleep.x + np.log(sleep.x + np.e))
    assert set(encoder.scope.context) == {"twice", "k", "m"}
    assert "k = 3" in design.notes[0]
    with pytest.raises(FormulaError, match="'twice'"):
        pickle.loads(pickle.dumps(encoder)).encode(sleep)


@pytest.mark.parametrize(
    "term",
    ["id", "time", "dose", "log(dose)", "I(x*id)", "I(x*time)", "I(x*w)", "I(x*Z)", "I(x*T)"],
)
def test_a_missing_column_is_never_something_else(sleep, term):
    context = {"time": math, "dose": 2.0, "w": np.ones(180), "Z": 1.0}
    with pytest.raises(DataError, match="no column"):
        build_design(f"y ~ {term}", sleep, context=context)
