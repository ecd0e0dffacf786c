import pandas as pd
import pytest

import hglm
from hglm.errors import FormulaError
from tests.distributed.test_coding import assert_same_columns


@pytest.mark.parametrize(
    "formula",
    [
        "scale(y) ~ center(x) + standardize(z) + scale(log(z), center=False)",
        "y ~ poly(x, 3) + poly(z, 2, raw=True) + cut(time, 3)",
        "y ~ bs(x, df=6) + ns(scale(z), 3) + bs(time, degree=1, df=2)",
        "y ~ cr(z, knots=[1, 2]) - 1 + bs(x, knots=quantile(x, c(0.3, 0.6)))",
        "y ~ I((x - mean(x)) / sd(x) * log(2)) + I(z > median(z)) + I(z / z.max() - np.std(z))",
        "y ~ C(f, Sum) * x + relevel(factor(time), 2) + ifelse(z > 6, 'high', 'low')",
        "y ~ bs(x, df=5, Boundary.knots=range(x)) + ns(z, df=3, Boundary.knots=c(1, 6))",
        "y ~ cut(x, quantile(x), include.lowest=TRUE) + relevel(f, 2):z + interaction(f, time)",
        "y ~ I((day - day.min()).dt.days) + C(incomplete)",
    ],
)
def test_transforms_learn_from_the_whole_table(in_parts, table, formula):
    data = table.sort_values("z").assign(
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(table.g, "D"),
        incomplete=table.time.mask(table.index == 150),
    )
    assert_same_columns(f"{formula} + (1|g)", in_parts(data), data)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("cr(z, df=4)", "cannot be put together"),
        ("ave(z, f)", "cannot be put together"),
        ("I(z - np.average(z, weights=w))", "cannot be put together"),
        ("I(z - mean(z[w > 1]))", "cannot be put together"),
        ("I(z / time.nunique())", "cannot be put together"),
        ("np.cumsum(z)", "depends on the other rows"),
        ("poly(inner, 2)", "number of distinct values, 2"),
        ("(1|cut(z, 3))", "depends on the whole table"),
    ],
)
def test_what_cannot_be_learnt_in_parts_is_refused(in_parts, table, term, words):
    with pytest.raises(FormulaError, match=words):
        hglm.hglm(f"y ~ {term}", in_parts(table))
