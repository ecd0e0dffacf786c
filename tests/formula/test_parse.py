import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hglm.errors import FormulaError, HGLMError, LimitError
from hglm.formula import build_design


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y ~ (1 | g) +\n  x", "y ~ x + (1|g)"),
        ("y ~ x + (x||g)", "y ~ x + (1|g) + (0 + x|g)"),
        ("y ~ x + (1|g) - 1", "y ~ 0 + x + (1|g)"),
        ("y ~ -1 + x + (x - 1|g)", "y ~ 0 + x + (0 + x|g)"),
        ("y ~ (x + (1|g))", "y ~ x + (1|g)"),
        ("y ~ (x + z + f)^2", "y ~ x + z + f + x:z + x:f + z:f"),
        ("y ~ x + f %in% h", "y ~ x + f:h"),
        ("y ~ x %in% (f + h)", "y ~ x:f:h"),
        ("y ~ x*f - x:f + x", "y ~ x + f"),
        ("y ~ . + (1|g)", "y ~ x + f + h + z + (1|g)"),
        ("y ~ . - h - g + offset(z)", "y ~ x + f"),
        ("y ~ (1|g/f/h)", "y ~ (1|g) + (1|g:f) + (1|g:f:h)"),
        ("y ~ (1|factor(g))", "y ~ (1|g)"),
        ("y ~ (1|g:f) + (0 + x|f:g)", "y ~ (x||g:f)"),
    ],
)
def test_spellings_of_one_model(sleep, assert_same, typed, meant):
    assert_same(build_design(typed, sleep)[0], build_design(meant, sleep)[0])


def test_awkward_column_names(sleep, assert_same):
    clean = build_design("y ~ x + log(z + 9) + f + h + (1|g)", sleep)[0]
    data = sleep.set_axis(["time (ms)", "day.no", "a | b ~ c", "class", "आयु", "2nd"], axis=1)
    formula = "`time (ms)` ~ day.no + log(2nd + 9) + class + आयु + (1|`a | b ~ c`)"
    design = build_design(formula, data)[0]
    assert_same(design, clean)
    assert (design.response_name, design.groupings[0].name) == ("time (ms)", "a | b ~ c")


def test_bars_and_tildes_in_quotes_are_text(sleep):
    data = sleep.assign(f=sleep.f.replace("odd", "(a|b) ~ c"))
    design = build_design("y ~ 0 + I(f == '(a|b) ~ c') + (1|g)", data)[0]
    np.testing.assert_array_equal(design.fixed.values[:, 0], sleep.x % 2)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + 1|g", r"\(1\|g\)"),
        ("y ~ x + (1|g", "closing"),
        ("y ~ x)", "no bracket"),
        ("y ~ `x", "never closed"),
        ("~ x", "response"),
        ("y = x", "one ~"),
        ("y ~ x +", "missing"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x z", "backticks"),
        ("y ~ 'x'", "backticks"),
        ("y ~ 2*x", r"I\(\.\.\.\)"),
        ("y ~ x*(1|g)", "only be added"),
        ("y ~ x - offset(z)", "only be added"),
        ("y ~ (0|g)", "no effect"),
        ("y ~ (1|1)", "must be a column"),
        ("y ~ (1|g|f)", "one bar"),
        ("y ~ x + y", "also a term"),
        ("y ~ ar1(x + z|g)", "one of each"),
        ("y ~ us(x|g)", "not a known structure"),
        ("y ~ x(1|g)", r"calls x\(\)"),
        ("y ~ log(2)", "no column"),
        ("y ~ poly(x, 10)", "distinct values, 10"),
        ("y ~ I(log(z) > 0)", "undefined"),
        ("y ~ relevel(f, h)", "not a column"),
        ("y ~ I(C(f) | g)", "Cannot compute"),
        ("cbind(y) ~ x", "two counts"),
        (None, "is text"),
    ],
)
def test_slips_are_explained(sleep, formula, message):
    with pytest.raises(FormulaError, match=message):
        build_design(formula, sleep)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + " + ".join(["x"] * 30_000),
        "y ~ " + "(" * 31 + "x" + ")" * 31,
        "y ~ " + "*".join(f"I(x + {k})" for k in range(40)),
        "y ~ " + ":".join(f"C(x + {k})" for k in range(40)),
        "y ~ bs(z, df=10**9)",
    ],
    ids=["length", "depth", "terms", "columns", "basis"],
)
def test_limits(sleep, formula):
    with pytest.raises(LimitError):
        build_design(formula, sleep)


PIECES = [
    *"xygf~+-*/:^|(),.01`'\"[]{}=!&<\\ \n",
    *("||", "**", "%in%", "(1|g)", "(x|g)", "ar1(", "offset(", "cbind(", "log(", "C(", "I("),
    *("poly(", "bs(", "ns(", "Q(", "relevel(", "scale(", "TRUE", "Sum", "None", " not ", "2"),
]
ATOMS = st.sampled_from(["x", "y", "g", "f", "0", "1", "2", ".", "'a'", "Sum", "None", "[1]"])
CALLS = ["", "I", "C", "log", "offset", "ar1", "poly", "scale", "relevel", "cut", "ns", "bs", "c"]
OPERATORS = [*"+-*/:^|,&<", "||", "%in%", "=="]
GRAMMATICAL = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(OPERATORS), inner).map(" ".join),
        st.builds("{}({})".format, st.sampled_from(CALLS), inner),
    ),
    max_leaves=6,
)
SOUP = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
TABLE = pd.DataFrame(
    {"y": np.arange(12.0) ** 2, "x": [1, 2, 3, 5] * 3, "g": [1, 2, 3] * 4, "f": ["a", "b"] * 6}
)


@settings(max_examples=1000, derandomize=True, deadline=None, database=None)
@given(
    st.one_of(
        st.text(max_size=30),
        SOUP,
        st.one_of(SOUP, GRAMMATICAL, st.text(max_size=10)).map("y ~ {}".format),
        GRAMMATICAL.map("{} ~ x".format),
    )
)
@pytest.mark.slow
def test_any_text_gives_a_design_or_our_own_error(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            design, encoder = build_design(formula, TABLE)
        except HGLMError:
            return
    assert np.isfinite(design.fixed.values).all()
    assert design.fixed.values.shape == (12, sum(map(len, encoder.terms.values())))
