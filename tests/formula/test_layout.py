import json

import formulaic
import numpy as np
import pandas as pd
import patsy
import pytest

from hglm.errors import DataError, DataWarning
from hglm.formula import build_design, design_from_arrays, encoder_from_state

MAKERS = {
    "patsy": patsy.dmatrix,
    "patsy frame": lambda f, d: patsy.dmatrix(f, d, return_type="dataframe"),
    "formulaic": formulaic.model_matrix,
    "formulaic array": lambda f, d: formulaic.model_matrix(f, d, output="numpy"),
    "formulaic sparse": lambda f, d: formulaic.model_matrix(f, d, output="sparse"),
}


@pytest.mark.parametrize("maker", MAKERS)
def test_matrices_keep_their_names_and_terms(sleep, assert_same, maker):
    make = MAKERS[maker]
    endog = sleep.y if "sparse" in maker else make("0 + y", sleep)
    design, encoder = design_from_arrays(endog, make("h + x", sleep), sleep.g, make("x", sleep))
    expected, by_formula = build_design("y ~ h + x + (x|g)", sleep)
    assert_same(design, expected)
    assert (design.fixed.names, design.response_name) == (expected.fixed.names, "y")
    assert encoder.terms == by_formula.terms
    assert (design.groupings[0].name, design.groupings[0].columns.names) == (
        "g",
        ("Intercept", "x"),
    )


def test_plain_arrays(sleep):
    exog = np.c_[np.ones(180), sleep.x]
    exog[7, 1] = np.nan
    design, encoder = design_from_arrays(sleep.y.tolist(), exog, sleep.g.to_numpy(), offset=sleep.z)
    assert (design.fixed.names, design.n_dropped) == (("const", "x1"), 1)
    assert not np.shares_memory(design.fixed.values, exog)
    state, arrays = encoder.to_state()
    loaded = encoder_from_state(json.loads(json.dumps(state)), arrays)
    new = loaded.encode([[1, 2], [1, 3]], groups=[309.0, 5], offset=1)
    assert (new.fixed.tolist(), new.groupings[0].codes.tolist()) == ([[1, 2], [1, 3]], [1, -1])
    assert loaded.encode([1, 2], offset=0, effects=False).fixed.tolist() == [[1, 2]]
    with pytest.raises(DataError, match="Pass groups="):
        loaded.encode([[1, 2]], offset=0)
    with pytest.raises(DataError, match="3 columns"):
        loaded.encode([[1, 2, 3]], offset=0, effects=False)


def test_several_groups_and_columns_found_by_name(sleep, assert_same):
    arrays = (sleep[["x", "z"]], sleep[["g", "h"]], {"h": sleep[["x"]]})
    design, encoder = design_from_arrays(sleep.y, *arrays)
    assert_same(design, build_design("y ~ 0 + x + z + (1|g) + (0 + x|h)", sleep)[0])
    new = encoder.encode(sleep[["z", "y", "x"]], groups=sleep[["h", "g"]], exog_re=arrays[2])
    np.testing.assert_array_equal(new.fixed, design.fixed.values)
    np.testing.assert_array_equal(new.groupings[1].codes, design.groupings[1].codes)
    with pytest.raises(DataError, match="'z'"):
        encoder.encode(sleep[["x", "y"]], effects=False, exog_re=arrays[2])


def test_two_columns_are_successes_and_failures(herds):
    endog = np.c_[herds.y, herds.n - herds.y]
    design = design_from_arrays(endog, herds.x, None, binary=True, dispersion=np.ones(56))[0]
    np.testing.assert_array_equal(design.response, herds.y / herds.n)
    assert (design.groupings, design.dispersion.names) == ((), ("Intercept",))


def test_terms_skip_a_redundant_column(sleep):
    exog = patsy.dmatrix("x + I(2*x) + z", sleep)
    with pytest.warns(DataWarning, match="Redundant"):
        encoder = design_from_arrays(sleep.y, exog, None)[1]
    assert encoder.terms == {"Intercept": [0], "x": [1], "z": [2]}


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (lambda d: (d.y, d[["x", "f"]], d.g), "'f' holds text"),
        (lambda d: (d.y, np.ones(179), d.g), "179 values"),
        (lambda d: (d.y, d.x, "g"), "pass groups as an array"),
        (lambda d: (d.y, d.x, d[["g", "h"]], d.x), "dict from group"),
        (lambda d: (d.y[::-1], d.x, d.g), "index"),
        (lambda d: (patsy.dmatrix("0 + f", d), d.x, d.g), "two levels of a factor"),
        (lambda d: (d.y, pd.DataFrame(np.ones((1, 5001))), d.g), "transposed"),
    ],
)
def test_refused_with_the_cause(sleep, arrays, message):
    with pytest.raises(ValueError, match=message):
        design_from_arrays(*arrays(sleep), binary=True)
