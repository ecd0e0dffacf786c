"""R's functions against R 4.2.2, whose values r_functions.R wrote."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hglm.errors import FormulaError
from hglm.formula import build_design

HERE = Path(__file__).parent
MATRICES = pd.read_csv(HERE / "r_functions.csv")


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
