"""Made format1_encoders.npz with the first release. Like every saved fixture, it stays as it is.

It holds encoders in format 1, and the columns that the release coded with them.
"""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd

from hglm.formula import build_design, design_from_arrays

PATH = Path(__file__).with_name("format1_encoders.npz")
ROW = np.arange(36)
TABLE = pd.DataFrame(
    {
        "y": np.cos(ROW),
        "x": np.sin(ROW),
        "z": 1 + ROW * 7 % 36 / 9,
        "n": 3 + ROW % 5,
        "f": np.array(["a", "b", "c"])[ROW * 5 % 7 % 3],
        "g": ROW // 6,
        "day": pd.date_range("2024-03-29", periods=6, tz="Europe/Paris")[ROW % 6],
        "month": pd.date_range("2024-01-31", periods=6, freq="ME")[ROW % 6],
    }
)
CONTEXT = {"knots": [2.0, 3.0], "codes": {"a": 1, "b": 2, "c": 7}, "math": math, "root": np.sqrt}
FORMULAS = {
    "splines": ("y ~ bs(z, knots=knots) + ns(x, 3) + cr(n, df=3, constraints='center')", {}),
    "transforms": ("y ~ poly(x, 3) + scale(z) + I(n - mean(n)) + (center(x)|g)", {}),
    "contrasts": ("y ~ C(f, Sum) * x + relevel(factor(n), ref=4) + (1|g/f)", {}),
    "cut": ("y ~ cut(z, 3, labels=FALSE) + cut(x, c(-1, 0, 1)) + (x||g)", {}),
    "context": ("y ~ I(f.map(codes) * math.pi) + root(z) + offset(x)", {"exposure": "n"}),
    "dates": ("y ~ I((day - day.min()).dt.days) + ar1(day|g) + ar1(month)", {}),
    "dispersion": ("y ~ x + (1|g)", {"dispersion": "~ f", "random_dispersion": {"g": "~ g"}}),
    "trials": ("cbind(g, 9 - g) ~ x + I(2 * x) + (1|f)", {"binary": True}),
}
ARRAYS = {"groups": TABLE[["g", "f"]], "exog_re": {"g": TABLE[["n"]]}}


def coded(name, encoder):
    """Everything that an encoder makes of the table, side by side."""
    new = encoder.encode(TABLE[["z", "x"]], **ARRAYS) if name == "arrays" else encoder.encode(TABLE)
    scale = new.dispersion if hasattr(new, "dispersion") else new.predictors.get("scale")
    parts = [new.fixed, new.offset, new.var_weights, scale]
    for grouping in new.groupings:
        parts += [grouping.codes, grouping.columns, grouping.dispersion, grouping.times]
    return np.column_stack([part for part in parts if part is not None])


if __name__ == "__main__":
    encoders = {"arrays": design_from_arrays(TABLE.y, TABLE[["x", "z"]], **ARRAYS)[1]}
    for name, (formula, options) in FORMULAS.items():
        encoders[name] = build_design(formula, TABLE, context=CONTEXT, **options)[1]
    saved = {}
    for name, encoder in encoders.items():
        state, arrays = encoder.to_state()
        entries = {**arrays, "state": np.bytes_(json.dumps(state)), "coded": coded(name, encoder)}
        saved |= {f"{name}/{key}": values for key, values in entries.items()}
    np.savez_compressed(PATH, **saved)
