import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError, FormulaError
from hglm.formula import build_design


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x^2)", lambda d: d.x**2),
        ("I((x + 1)^-1)", lambda d: 1 / (d.x + 1)),
        ("I((x + 1700000000)^3)", lambda d: (d.x + 1.7e9) ** 3),
        ("I(x %% 3 + x %/% 4)", lambda d: d.x % 3 + d.x // 4),
        ("I(x > 2 & z < 0 | f == 'odd')", lambda d: (d.x > 2) & (d.z < 0) | (d.f == "odd")),
        ("I(!(2 < x <= 5))", lambda d: ~d.x.between(3, 5)),
        ("I((x > 2) + (x > 5))", lambda d: 1 * (d.x > 2) + (d.x > 5)),
        ("I(-(x > 2))", lambda d: -1 * (d.x > 2)),
        ("I(h %in% c('p', 'r'))", lambda d: d.h != "q"),
        ("I(x == '3')", lambda d: d.x == 3),
        ("ifelse(f != 'odd', x, 0)", lambda d: d.x * (1 - d.x % 2)),
        ("log10(x + 1)", lambda d: np.log10(d.x + 1)),
        ("log(x + 1, base = 2)", lambda d: np.log2(d.x + 1)),
        ("scale(x, center=TRUE, scale=F)", lambda d: d.x - 4.5),
        ("as.numeric(factor(x))", lambda d: d.x),
        ("I((z - mean(z, na.rm=TRUE)) / sd(z))", lambda d: (d.z - d.z.mean()) / d.z.std()),
        ("I(z - z.mean() + np.median(x))", lambda d: d.z - d.z.mean() + 4.5),
        ("I(h.str.upper() == 'P')", lambda d: d.h == "p"),
        ("I((day - day.min()).dt.days)", lambda d: d.x),
    ],
)
def test_values_at_fit_and_at_prediction(sleep, term, expected):
    data = sleep.assign(day=pd.to_datetime(sleep.x + 9000, unit="D"))
    design, encoder = build_design(f"y ~ 0 + {term}", data)
    want = expected(data).to_numpy(float)
    np.testing.assert_allclose(design.fixed.values[:, 0], want)
    np.testing.assert_allclose(encoder.encode(data.iloc[[13, 7]]).fixed[:, 0], want[[13, 7]])


@pytest.mark.parametrize(
    "term", ["I(z - z.groupby(g).transform('mean'))", "z.rank()", "np.cumsum(z)", "pd.qcut(z, 3)"]
)
def test_a_term_that_mixes_rows_fits_but_does_not_predict(sleep, term):
    encoder = build_design(f"y ~ {term}", sleep)[1]
    with pytest.raises(FormulaError, match="depends on the other rows"):
        encoder.encode(sleep.head())


def test_a_function_cannot_change_the_table(sleep):
    def spoil(values):
        values[:] = values + 1
        return values

    before = sleep.copy()
    build_design("y ~ spoil(z)", sleep, context={"spoil": spoil})
    pd.testing.assert_frame_equal(sleep, before)


def test_a_new_label_is_refused_only_where_its_place_matters(table):
    new = {"o": ["low", "extreme"]}
    assert build_design("y ~ I(o == 'low')", table)[1].encode(new).fixed[:, 1].tolist() == [1, 0]
    for term in ("I(o >= 'mid')", "I(o.cat.codes)", "as.numeric(o)"):
        with pytest.raises(DataError, match="place of 'extreme'"):
            build_design(f"y ~ {term}", table)[1].encode(new)
