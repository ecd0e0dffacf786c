import formulaic
import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.errors import DataError, ModelError
from hglm.formula import build_design

PAIR = "cbind(y, n - y) ~ x"


def test_successes_and_failures(herds):
    data = herds.copy()
    data.loc[3, ["y", "n"]] = 0
    design, encoder = build_design(PAIR, data, binary=True)
    np.testing.assert_array_equal(design.response, (herds.y / herds.n).drop(3))
    np.testing.assert_array_equal(design.var_weights, herds.n.drop(3))
    assert "no trials" in design.notes[0]
    np.testing.assert_array_equal(encoder.encode(herds[["x", "n"]]).var_weights, herds.n)
    assert encoder.encode(herds[["x"]]).var_weights is None


@pytest.mark.parametrize(("value", "message"), [(99, "n - y is negative"), (2.5, r"2\.5")])
def test_counts_are_checked(herds, put, value, message):
    with pytest.raises(DataError, match=message):
        build_design(PAIR, put(herds, "y", value), binary=True)


@pytest.mark.parametrize("options", [{}, {"binary": True, "var_weights": "n"}])
def test_cbind_is_binomial_and_has_its_own_trials(herds, options):
    with pytest.raises(ModelError):
        build_design(PAIR, herds, **options)


@pytest.mark.parametrize(
    ("code", "success"),
    [
        (lambda slow: slow, "True"),
        (lambda slow: slow.astype(object), "True"),
        (lambda slow: slow.map({True: "yes", False: "no"}), "yes"),
        (lambda slow: pd.Categorical(np.where(slow, "a", "b"), ["b", "c", "a"]), "a"),
        (lambda slow: pd.Categorical(slow + 1), "2"),
        (lambda slow: slow.astype(int).astype(str), None),
    ],
)
def test_two_levels(sleep, code, success):
    slow = sleep.y > 300
    design, encoder = build_design("y ~ x", sleep.assign(y=code(slow)), binary=True)
    np.testing.assert_array_equal(design.response, slow)
    assert design.success == success
    for values in (code(slow)[::-1], 1.0 * slow[::-1]):
        np.testing.assert_array_equal(encoder.response(values)[0], slow[::-1])


def test_labels_that_are_no_response(sleep, put):
    with pytest.raises(DataError, match="family='binomial'"):
        build_design("f ~ x", sleep)
    with pytest.raises(DataError, match="two levels, but 'h' has 3"):
        build_design("h ~ x", sleep, binary=True)
    with pytest.raises(DataError, match=r"'y' holds text.*'n.d.'"):
        build_design("y ~ x", put(sleep, "y", "n.d."))


def test_a_new_response(herds, sleep):
    encoder = build_design(PAIR, herds, binary=True)[1]
    np.testing.assert_array_equal(encoder.response([[1, 3], [2, 0]]), [[0.25, 1], [4, 2]])
    for bad, message in [([[0, 0]], "no trials"), ([1, np.nan], "missing"), (np.eye(3), "shape")]:
        with pytest.raises(DataError, match=message):
            encoder.response(bad)
    with pytest.raises(DataError, match="'prime'"):
        build_design("f ~ x", sleep, binary=True)[1].response(["odd", "prime"])


def test_sparse_formulaic_matrices_fit_as_dense_ones(sleep):
    y, x = formulaic.model_matrix("y ~ x + f", sleep, output="sparse")
    results, expected = hglm.HGLM(y, x, sleep.g).fit(), hglm.hglm("y ~ x + f + (1|g)", sleep).fit()
    assert results.fe_params.to_dict() == pytest.approx(expected.fe_params.to_dict())
