"""A new row is read as the same row was read in the fit."""

import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hglm
from hglm.errors import DataError, FormulaError
from hglm.formula import build_design

SIZE = 72
DOSES = ["low", "mid", "high"]
DAYS = pd.date_range("2024-03-27", periods=6)  # the clocks change in Paris on the 31st
# Ways to store each column, as functions of its codes or values
DTYPES = {
    "x": [lambda v: v, lambda v: v.astype("float32"), lambda v: v.astype("Float32")],
    "k": [lambda v: v, lambda v: v.astype(float), lambda v: v.astype("Int8")],
    "b": [lambda v: v, lambda v: v.astype("boolean"), lambda v: v.astype(object)],
    "f": [
        lambda v: v,
        lambda v: v.astype(object),
        lambda v: pd.Categorical(v, ["r", "unused", "p", "q"]),
    ],
    "day": [
        lambda v: v,
        lambda v: v.dt.tz_localize("Europe/Paris"),
        lambda v: v.dt.as_unit("s"),
        lambda v: v.dt.date,
    ],
    "g": [
        lambda v: v,
        lambda v: (v + 1) / 10,
        lambda v: ((v + 1) / 7).astype("float32"),
        lambda v: "site " + v.astype(str),
        lambda v: v.astype(str),
        lambda v: pd.Categorical(v, range(8)[::-1]),
        lambda v: pd.Series(DAYS[v]),
        lambda v: pd.Series(DAYS[v]).dt.tz_localize("Europe/Paris"),
        lambda v: pd.Series(DAYS[v].to_period("D")),
        lambda v: pd.to_timedelta(v, unit="D"),
    ],
}
ROW_BY_ROW = [
    *("x", "log(x)", "scale(x)", "poly(x, 2)", "bs(x, df=4)", "ns(x, 2)", "cut(x, 3)", "x:f"),
    *("I(x > median(x))", "I(x >= 0.7)", "I(x - ave(x, g))", "ave(x, f, b)", "offset(log(x))"),
    *("k", "factor(k)", "relevel(factor(k), 2)", "C(k, contr.sum(3))", "as.character(k)"),
    *("I(k.astype(str) == '2')", "b", "ifelse(b, x, 0)", "I(!b)", "interaction(f, b)"),
    *("f", "relevel(f, ref='q')", "I(f %in% c('p', 'r'))", "I(f.str.upper() == 'P')"),
    *("o", "I(o >= 'mid')", "I(o.cat.codes)", "as.numeric(o)", "ordered(o)"),
    *("C(day)", "I(day.dt.day)", "I((day - day.min()).dt.days)", "g.map(x.groupby(g).max())"),
]
MIXING = [
    "x.rank()",
    "I(x > 1.5 * x.groupby(g).transform('mean'))",
    "I(x == x.groupby(g).transform('max'))",
    "I(x > x.shift(1, fill_value=0))",
    "g.duplicated()",
    "I(pd.factorize(f)[0])",
    "I(k.astype('category').cat.codes)",
    "clip_largest(x)",
]
RANDOM = ["(1|g)", "(1|factor(g))", "(1|g:f)", "(1|interaction(g, b))", "(0 + scale(x)|g)"]
RANDOM += ["(1|day)", "ar1(o + 0|g)", "ar1(factor(k) + 0|g)"]


def clip_largest(x):
    return x.clip(upper=x.nlargest(2).iloc[-1])


def base_table():
    rng = np.random.default_rng(0)
    g = np.arange(SIZE) % 6
    return pd.DataFrame(
        {
            "x": rng.integers(1, 30, SIZE) / 10,
            "k": rng.choice([2, 3, 10], SIZE),
            "b": rng.random(SIZE) < 0.5,
            "f": rng.choice(["p", "q", "r"], SIZE),
            "o": pd.Categorical(rng.choice(DOSES, SIZE), DOSES, ordered=True),
            "day": DAYS[rng.integers(0, 6, SIZE)],
            "g": g,
            "y": 2 * rng.normal(size=6)[g] + rng.normal(size=SIZE),
        }
    )


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv(index=False)), float_precision="round_trip")


def in_other_dtypes(table):
    def convert(column):
        if getattr(column.dtype, "tz", None):
            return column.dt.tz_convert("Asia/Tokyo")
        if column.dtype.kind == "f":
            return column.astype("float64" if column.dtype.itemsize == 4 else "float32")
        return column.astype(float if column.dtype.kind in "ib" else object)

    return pd.DataFrame({name: convert(column) for name, column in table.items()})


FORMS = [
    lambda table: table,
    lambda table: table.astype(str),
    lambda table: table.astype(object),
    lambda table: table.astype(object).astype("category"),
    lambda table: table.to_dict("list"),
    through_csv,
    in_other_dtypes,
]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    terms=st.lists(st.sampled_from(ROW_BY_ROW + MIXING), min_size=1, max_size=4, unique=True),
    random=st.sampled_from(RANDOM),
    dtypes=st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in DTYPES.items()}),
    rows=st.lists(st.integers(0, SIZE - 1), min_size=1, max_size=8),
    saved=st.booleans(),
)
@pytest.mark.slow
def test_fitted_rows_get_their_fitted_values_or_a_refusal(terms, random, dtypes, rows, saved):
    table = base_table()
    table = table.assign(**{name: store(table[name]) for name, store in dtypes.items()})
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        fit = hglm.hglm(f"y ~ {' + '.join(terms)} + {random}", table).fit()
        expected = fit.fittedvalues.to_numpy()[rows]
        if saved:
            fit.save(Path(folder, "fit.hglm"))
            fit = hglm.load(Path(folder, "fit.hglm"))
        for form in FORMS:
            new = form(table.iloc[rows].drop(columns="y"))
            if set(terms) & set(MIXING):
                with pytest.raises(FormulaError, match="depends on the other rows"):
                    fit.predict(new)
            else:  # float32 keeps seven digits of a covariate
                np.testing.assert_allclose(fit.predict(new), expected, atol=1e-5)


@pytest.mark.parametrize("term", MIXING)
def test_each_term_that_mixes_rows_is_refused(term):
    table = base_table()
    encoder = build_design(f"y ~ {term}", table, context={"clip_largest": clip_largest})[1]
    with pytest.raises(FormulaError, match="depends on the other rows"):
        encoder.encode(table)


def test_times_that_a_term_computes_on_need_the_fitted_time_zone():
    table = base_table()
    fitted = table.assign(day=table.day.dt.tz_localize("Europe/Paris"))
    with pytest.raises(DataError, match="time zone"):
        build_design("y ~ I(day.dt.day)", fitted)[1].encode(table)
