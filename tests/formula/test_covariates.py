import numpy as np
import pandas as pd
import pytest

from hglm.formula import build_design, encoder_from_state
from hglm.formula.covariates import read_covariate

ROWS = np.arange(24)
TABLE = pd.DataFrame({"y": np.sin(ROWS), "x": 1 + np.cos(ROWS) ** 2, "n": ROWS % 3, "g": ROWS // 4})
TABLE = TABLE.assign(
    f=np.array(list("cab"))[ROWS // 8], on=ROWS % 2 == 0, text=(ROWS / 2).astype(str)
)
TABLE = TABLE.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS, unit="D"))
TABLE.loc[5, "y"] = np.nan


@pytest.mark.parametrize(
    ("terms", "name", "levels", "is_copied"),
    [
        ("x", "x", None, False),
        ("log(x)", "x", None, True),
        ("f:x", "f", ["a", "b", "c"], True),
        ("C(f, Poly)", "f", ["a", "b", "c"], False),
        ("relevel(f, 'c')", "f", ["c", "a", "b"], True),
        ("C(n)", "n", [0, 1, 2], False),
        ("n + x:factor(n)", "n", [0, 1, 2], False),
        ("n + (0 + C(n)|g)", "n", None, False),
        ("cut(x, 3)", "x", None, True),
        ("on", "on", [False, True], False),
        ("x + x:on", "on", [False, True], True),
        ("x:text", "text", None, True),
        ("offset(x)", "x", None, False),
        ("I(day.dt.day)", "day", None, True),
    ],
)
def test_a_column_comes_back(terms, name, levels, is_copied):
    design, encoder = build_design(f"y ~ {terms}", TABLE)
    assert (name in encoder.covariates) == is_copied
    encoder = encoder_from_state(*encoder.to_state())
    found, want = read_covariate(encoder, design, name, [encoder.fixed]), TABLE[name].drop(5)
    want = want.astype(float) if name == "text" else want
    assert list(found.take(np.arange(23))) == want.tolist()
    assert found.is_factor == (levels is not None)
    if levels is None:
        assert abs(found.mean(None)[0] - want.mean()) < (want.max() - want.min()) * 1e-6
    else:
        assert found.levels.tolist() == levels
