import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.errors import DataWarning, FormulaError
from hglm.formula import build_design

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.DataWarning")


def test_interaction_and_relabelled_factors(sleep):
    joined, crossed = (hglm.hglm(f"y ~ (1|{g})", sleep).fit() for g in ("interaction(g, f)", "g:f"))
    assert joined.llf == pytest.approx(crossed.llf)
    np.testing.assert_allclose(joined.predict(sleep.tail(3)), crossed.fittedvalues.tail(3), 1e-6)
    term = "factor(f, levels=c('odd', 'even'), labels=c('o', 'e'))"
    fixed = build_design(f"y ~ {term}", sleep)[0].fixed
    assert fixed.names[1].endswith("[T.e]")
    np.testing.assert_array_equal(fixed.values[:, 1], sleep.f == "even")


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("as.factor(h)", ["q", "r"]),
        ("relevel(factor(h), ref = 'q')", ["p", "r"]),
        ("factor(h, levels = c('r', 'none', 'q', 'p'))", ["q", "p"]),
    ],
)
def test_factors_in_r_spelling(sleep, term, columns):
    values = build_design(f"y ~ {term}", sleep)[0].fixed.values
    np.testing.assert_array_equal(values[:, 1:], pd.get_dummies(sleep.h)[columns])


def test_cut_remembers_its_breaks(sleep):
    design, encoder = build_design("y ~ cut(x, 3)", sleep)
    np.testing.assert_array_equal(encoder.encode(sleep[4:6]).fixed, design.fixed.values[4:6])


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


def test_numbers_as_labels_of_a_factor_stay_numbers_with_a_warning(table):
    with pytest.warns(DataWarning, match="R gives the levels' positions"):
        design = build_design("y ~ as.numeric(factor(k))", table)[0]
    np.testing.assert_array_equal(design.fixed.values[:, 1], table.k)


def test_ave_knows_only_the_fitted_groups_and_gives_way_to_the_callers(table):
    with pytest.raises(FormulaError, match="never saw the group 'w'"):
        build_design("y ~ ave(x, h)", table)[1].encode({"x": [1], "h": ["w"]})
    design = build_design("y ~ ave(x, k)", table, context={"ave": lambda a, b: (a + b) / 2})[0]
    np.testing.assert_allclose(design.fixed.values[:, 1], (table.x + table.k) / 2)
