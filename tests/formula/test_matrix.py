import formulaic
import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError, DataWarning, LimitError
from hglm.formula import build_design


@pytest.mark.parametrize(
    "terms",
    [
        "x + z",
        "z:x + x + 0",
        "x*f*h",
        "0 + f*h",
        "f:h",
        "f:x + h",
        "h/x",
        "(x + z + h)**2",
        "b*h + {x**2} + I(x/10) + np.log(x+1)",
        "C(x)*z",
        "C(h, Treatment(reference='q')) + Q(\"z\")",
        "C(h, Sum):x + x + C(f, contr.helmert)",
        "C(h, Poly) + C(x, Diff)",
        "C(h, levels=['r', 'p', 'q'])",
        "C(h, [[1, 0], [0, 2], [1, 1]])",
        "poly(x, 2)*f + poly(z, 3, raw=True)",
        "bs(z, df=5) + scale(x):h",
        "bs(z, df=5, include_intercept=True)",
        "0 + cr(z, df=4) + center(x) + standardize(x*z):f",
    ],
)
def test_names_order_and_values_are_formulaics(sleep, terms):
    data = sleep.assign(b=sleep.z > 0)
    expected = formulaic.model_matrix(terms, data)
    design, encoder = build_design(f"y ~ {terms}", data)
    assert design.fixed.names == tuple(expected.columns)
    np.testing.assert_allclose(design.fixed.values, expected.to_numpy(float), atol=1e-12)
    assert list(encoder.terms.values()) == list(expected.model_spec.term_indices.values())
    few = encoder.encode(data.iloc[[5, 2]])
    np.testing.assert_allclose(few.fixed, design.fixed.values[[5, 2]], atol=1e-12)


def test_values_are_new_fortran_floats(sleep):
    data = sleep.assign(w=1.5)
    design = build_design("y ~ 0 + z + (0 + z|g)", data, var_weights="w", offset="z")[0]
    assert design.fixed.values.flags.f_contiguous
    assert design.fixed.values.dtype == np.float64
    arrays = [design.response, design.fixed.values, design.var_weights, design.offset]
    for ours in [*arrays, design.groupings[0].columns.values]:
        assert not any(np.shares_memory(ours, data[name].to_numpy()) for name in "yzw")


def test_no_fixed_column(sleep):
    design, encoder = build_design("y ~ 0 + (1|g)", sleep)
    assert design.fixed.values.shape == encoder.encode(sleep).fixed.shape == (180, 0)
    assert design.fixed.basis.shape == (0, 0)


def test_a_redundant_column_is_named_and_dropped(sleep):
    with pytest.warns(DataWarning, match="hours"):
        design, encoder = build_design("y ~ x + hours + f", sleep.assign(hours=24 * sleep.x + 3))
    assert design.fixed.names == ("Intercept", "x", "f[T.odd]")
    assert encoder.terms == {"Intercept": [0], "x": [1], "f": [2]}
    assert "hours" in design.notes[0]


@pytest.mark.filterwarnings("error")
def test_prediction_in_an_empty_cell_warns(sleep):
    data = sleep[(sleep.f != "odd") | (sleep.h != "r")]
    with pytest.warns(DataWarning, match="Redundant"):
        design, encoder = build_design("y ~ x + f*h", data)
    np.testing.assert_array_equal(encoder.encode(data).fixed, design.fixed.values)
    with pytest.warns(DataWarning, match=r"could not estimate 'f\[T.odd\]:h\[T.r\]'"):
        encoder.encode(sleep)


def test_a_factor_of_one_level_warns(sleep):
    with pytest.warns(DataWarning, match="'f' is 'odd' in every row"):
        design = build_design("y ~ x*f", sleep[sleep.f == "odd"])[0]
    assert design.fixed.names == ("Intercept", "x")


def test_category_order_is_kept_and_unused_levels_go(sleep):
    data = sleep.assign(h=pd.Categorical(sleep.h, ["absent", "r", "p", "q"]))
    assert build_design("y ~ h", data)[0].fixed.names == ("Intercept", "h[T.p]", "h[T.q]")


def test_an_unseen_level_is_refused(sleep):
    encoder = build_design("y ~ f", sleep)[1]
    with pytest.raises(DataError, match="prime"):
        encoder.encode({"f": ["prime"]})
    with pytest.raises(DataError, match="'Odd' looks like 'odd'"):
        encoder.encode({"f": ["Odd"]})


def test_an_identifier_as_a_covariate_is_refused():
    data = pd.DataFrame({"y": np.sin(np.arange(6000)), "id": [f"p{i}" for i in range(6000)]})
    with pytest.raises(LimitError, match=r"6,000 levels.*\(1\|id\)"):
        build_design("y ~ id", data)


@pytest.mark.parametrize("terms", ["0 + b", "x:b", "b/x", "h:b", "x:I(k > 2)", "x + (0 + b|h)"])
def test_a_boolean_says_where_r_fits_more(table, terms):
    with pytest.warns(DataWarning, match=r"For R's model write factor\("):
        design = build_design(f"y ~ {terms}", table)[0]
    assert "counts as 0 or 1" in design.notes[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", ["b*x", "x/b", "0 + b + h", "x:as.numeric(b)", "x:factor(b)"])
def test_a_boolean_is_silent_where_the_models_agree(table, terms):
    assert not build_design(f"y ~ {terms}", table)[0].notes
