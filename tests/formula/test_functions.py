"""R's functions against R 4.2.2, whose values r_functions.R wrote."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError, DataWarning, FormulaError
from hglm.formula import build_design

HERE = Path(__file__).parent
MATRICES = pd.read_csv(HERE / "r_functions.csv")


@pytest.fixture
def table():
    data = pd.read_csv(HERE / "r_functions_data.csv")
    return data.assign(
        f=pd.Categorical(data.f, ["mid", "none", "low", "high"]),
        o=pd.Categorical(data.f, ["low", "mid", "high"], ordered=True),
        b=data.x > 4,
        y=np.sin(data.x),
    )


@pytest.mark.filterwarnings("ignore:bs")
@pytest.mark.parametrize(("terms", "size", "values"), MATRICES.to_numpy(), ids=MATRICES.terms)
def test_columns_are_those_of_r(table, terms, size, values):
    expected = np.array(values.split(), float).reshape(-1, size).T
    design, encoder = build_design(f"y ~ {terms}", table[:12])
    np.testing.assert_allclose(design.fixed.values, expected[:12], atol=1e-8)
    for row in (0, 4, size - 2, size - 1):
        alone = encoder.encode(table.iloc[[row]].astype(str)).fixed
        np.testing.assert_allclose(alone[0], expected[row], atol=1e-8)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("C(k, contr.treatment(2))", r"there are 2.*Treatment\(reference"),
        ("C(k, contr.helmert(4))", "there are 4"),
        ("C(k, contr.treatment(3, base=10))", "position"),
        ("C(k, contr.sum(3, contrasts=FALSE))", "only n"),
        ("C(k, 'contr.sum')", "without quotes"),
        ("factor(k, c(2, 3, 10), c(1, 2, 3), 10)", "To exclude"),
        ("as.numeric(factor(h))", "list them"),
        ("sqrt(x, k)", "more arguments"),
        ("I(x - mean(x, 0.1))", "more arguments"),
        ("I(ordered(h) > 'u')", "list its levels"),
        ("factor(k, levels=2:10)", r"write c\(1, 2, 3\)"),
        ("splines::ns(x, 2)", "package"),
        ("I(x - x[1])", "count from 1"),
        ("I(x - quantile(x)[2])", "count from 1"),
        ("I(x - mean(c(x, k)))", "not columns"),
        ("poly(x, k)", "one variable"),
        ("bs(x, df=2)", "too small"),
        ("ns(x, knots=20)", "between"),
        ("ns(pmin(x, 5), 4)", "upper boundary"),
        ("ave(x, h, FUN=np.cumsum)", "one number"),
    ],
)
def test_what_would_differ_from_r_is_refused(table, term, message):
    with pytest.raises(FormulaError, match=message):
        build_design(f"y ~ {term}", table)


@pytest.mark.parametrize(
    ("term", "reference"),
    [
        ("C(k, contr.treatment(base=3))", 3),
        ("C(k, Treatment(3))", 3),
        ("relevel(k, 3)", 3),
        ("relevel(factor(k), 10)", 10),
    ],
)
def test_a_number_is_a_label_in_calls_that_r_refuses(table, term, reference):
    values = build_design(f"y ~ {term}", table)[0].fixed.values
    np.testing.assert_array_equal(values[:, 1:], pd.get_dummies(table.k).drop(columns=reference))


@pytest.mark.parametrize("terms", ["0 + b", "x:b", "b/x", "h:b", "x:I(k > 2)", "x + (0 + b|h)"])
def test_a_boolean_says_where_r_fits_more(table, terms):
    with pytest.warns(DataWarning, match=r"For R's model write factor\("):
        design = build_design(f"y ~ {terms}", table)[0]
    assert "counts as 0 or 1" in design.notes[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", ["b*x", "x/b", "0 + b + h", "x:as.numeric(b)", "x:factor(b)"])
def test_a_boolean_is_silent_where_the_models_agree(table, terms):
    assert not build_design(f"y ~ {terms}", table)[0].notes


def test_numbers_as_labels_of_a_factor_stay_numbers_with_a_warning(table):
    with pytest.warns(DataWarning, match="R gives the levels' positions"):
        design = build_design("y ~ as.numeric(factor(k))", table)[0]
    np.testing.assert_array_equal(design.fixed.values[:, 1], table.k)


def test_b_spline_warns_outside_its_boundaries(table):
    encoder = build_design("y ~ bs(x, 4)", table[:12])[1]
    with pytest.warns(DataWarning, match="outside its boundary knots, 1 and 9") as caught:
        encoder.encode(table)
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore")
def test_b_spline_extrapolates_past_a_knot_on_its_boundary():
    x = [0, 0, 0, 0, 0, 0, 1, 2, 3, 4, 5, 5, 5, 5, 5, 5]
    encoder = build_design("y ~ 0 + bs(x, df=6)", {"x": x, "y": np.sin(x)})[1]
    expected = [2.744, -2.032, 0.304, -0.016, 0]  # R: predict(bs(x, df=6), -1), less a zero column
    np.testing.assert_allclose(encoder.encode({"x": [-1]}).fixed[0], expected, atol=1e-12)


def test_ordered_numbers_are_compared_by_size_only_where_the_orders_agree(table):
    rising, falling = (
        table.assign(k=pd.Categorical(table.k, order, ordered=True))
        for order in ([2, 3, 10], [10, 3, 2])
    )
    design, encoder = build_design("y ~ I(k > 2)", rising)
    np.testing.assert_array_equal(design.fixed.values[:, 1], table.k > 2)
    assert encoder.encode({"k": [10, 1]}).fixed[:, 1].tolist() == [1, 0]
    with pytest.raises(FormulaError, match="by size or by the order"):
        build_design("y ~ I(k > 2)", falling)


def test_ave_knows_only_the_fitted_groups_and_yields_to_the_callers(table):
    with pytest.raises(FormulaError, match="never saw the group 'w'"):
        build_design("y ~ ave(x, h)", table)[1].encode({"x": [1], "h": ["w"]})
    design = build_design("y ~ ave(x, k)", table, context={"ave": lambda a, b: (a + b) / 2})[0]
    np.testing.assert_allclose(design.fixed.values[:, 1], (table.x + table.k) / 2)


def test_a_new_label_is_refused_only_where_its_place_matters(table):
    new = {"o": ["low", "extreme"]}
    assert build_design("y ~ I(o == 'low')", table)[1].encode(new).fixed[:, 1].tolist() == [1, 0]
    for term in ("I(o >= 'mid')", "I(o.cat.codes)", "as.numeric(o)"):
        with pytest.raises(DataError, match="place of 'extreme'"):
            build_design(f"y ~ {term}", table)[1].encode(new)
