import numpy as np
import pytest

from hglm.errors import DataError, ModelError
from hglm.formula import build_design


def test_one_mask_for_everything(sleep):
    data = sleep.assign(w=2.0, t=3.0, d=sleep.z**2, u=sleep.g % 2.0)
    for row, name in enumerate(["y", "x", "g", "w", "t", "z", "d", "u"]):
        data[name] = data[name].where(data.index != row)
    options = {
        "var_weights": "w",
        "exposure": "t",
        "freq_weights": np.where(data.index == 8, np.nan, 1),
        "dispersion": "~ d",
        "random_dispersion": {"g": "~ u"},
    }
    design = build_design("y ~ center(x) + offset(z) + (1|g)", data, **options)[0]
    assert (design.n_dropped, design.index.tolist()) == (9, list(range(9, 180)))
    np.testing.assert_allclose(design.offset, sleep.z[9:] + np.log(3))
    np.testing.assert_allclose(design.fixed.values[:, 1], sleep.x[9:] - sleep.x[9:].mean())
    np.testing.assert_allclose(design.dispersion.values[:, 1], sleep.z[9:] ** 2)


def test_missing_raise(sleep, put):
    with pytest.raises(DataError, match=r"'x' in 1 of 180 rows.*index 7"):
        build_design("y ~ x", put(sleep, "x", None), missing="raise")
    with pytest.raises(ModelError, match="'drop', 'raise'"):
        build_design("y ~ x", sleep, missing="none")


def test_rows_of_no_weight_leave_with_their_levels(sleep):
    weights = 1.0 * ((sleep.g != 308) & (sleep.h != "p"))
    design = build_design("y ~ h + (1|g)", sleep, freq_weights=weights)[0]
    assert design.fixed.names == ("Intercept", "h[T.r]")
    assert 308 not in design.groupings[0].levels
    assert (len(design.response), design.n_dropped) == (weights.sum(), 0)
    assert "weight of zero" in design.notes[0]


def test_a_series_is_matched_by_its_labels(sleep):
    weights, shuffled = 1 + sleep.x, sleep.sample(frac=1, random_state=0)
    for data, given in [(shuffled[:50], weights), (sleep, weights[::-1])]:
        design = build_design("y ~ x", data, var_weights=given)[0]
        np.testing.assert_array_equal(design.var_weights, 1 + data.x)
    with pytest.raises(DataError, match=r"index of var_weights.*to_numpy"):
        build_design("y ~ x", shuffled, var_weights=weights)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_weights": "z"}, "negative.*'z'"),
        ({"freq_weights": "f"}, "'f' holds text"),
        ({"exposure": "x"}, "positive.*'x'"),
        ({"offset": "zz"}, "no column 'zz'"),
        ({"offset": [1, 2]}, "offset has 2 values"),
        ({"offset": np.ones((180, 2))}, "one column"),
        ({"offset": np.full(180, np.inf)}, "'offset' is infinite"),
        ({"var_weights": 0}, "no row.*weight of zero"),
    ],
)
def test_bad_weights_and_offsets(sleep, options, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ x", sleep, **options)
