import math
import pickle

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


def test_bases_agree_with_r():
    # R 4: predict(ns(x, df=3), c(-1, 3, 14)), predict(poly(x, 2), 3), predict(bs(x, df=4), 3)
    data = {"x": [0, 1, 2, 4, 7, 9, 12], "y": [3, 1, 4, 1, 5, 9, 2]}

    def at(term, x):
        return build_design(f"y ~ 0 + {term}", data)[1].encode({"x": x}).fixed

    natural = [
        [0.0869656553479, -0.260896966044, 0.173931310696],
        [-0.0300480204527, 0.538286918501, -0.357524612334],
        [-0.5714285714286, 0.514285714286, 1.057142857143],
    ]
    np.testing.assert_allclose(at("ns(x, df=3)", [-1, 3, 14]), natural)
    np.testing.assert_allclose(at("poly(x, 2)", [3]), [[-0.182574185835, -0.278158134004]])
    np.testing.assert_allclose(at("bs(x, df=4)", [3]), [[0.609375, 0.328125, 0.046875, 0]])


def test_cut_remembers_its_breaks(sleep):
    design, encoder = build_design("y ~ cut(x, 3)", sleep)
    np.testing.assert_array_equal(encoder.encode(sleep[4:6]).fixed, design.fixed.values[4:6])


@pytest.mark.parametrize(
    "term", ["I(z - z.groupby(g).transform('mean'))", "z.rank()", "np.cumsum(z)", "pd.qcut(z, 3)"]
)
def test_a_term_that_mixes_rows_fits_but_does_not_predict(sleep, term):
    encoder = build_design(f"y ~ {term}", sleep)[1]
    with pytest.raises(FormulaError, match="depends on the other rows"):
        encoder.encode(sleep.head())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(x)", r"log\(x\) is infinite or undefined in 18 rows.*x is 0"),
        ("sqrt(z)", r"sqrt\(z\)"),
        ("I(f * 2)", "'f' holds text"),
        ("C(h, levels=['p', 'q'])", "'r'"),
        ("relevel(h, 's')", "reference 's'"),
        ("cut(x, [2, 5, 9])", "undefined"),
    ],
)
def test_values_that_do_not_exist(sleep, term, message):
    with pytest.raises(DataError, match=message):
        build_design(f"y ~ {term}", sleep)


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


def test_a_function_cannot_change_the_table(sleep):
    def spoil(values):
        values[:] = values + 1
        return values

    before = sleep.copy()
    build_design("y ~ spoil(z)", sleep, context={"spoil": spoil})
    pd.testing.assert_frame_equal(sleep, before)
