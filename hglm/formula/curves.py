"""R's bases for a curve: orthogonal polynomials, B-splines and natural splines."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataWarning, warn
from hglm.formula import _formulaic

# From two bounds and probabilities to the quantiles of the values between the bounds. A table in
# partitions gives a spline this and the extremes, in place of the column.
Quantiles: TypeAlias = Callable[[float, float, Array], Array]


@_formulaic.stateful
def poly(x: Any, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Any:
    """R's `poly`, of one variable."""
    if np.ndim(degree):
        raise ValueError("it takes one variable. For two, write poly(x, 2) * poly(z, 2).")
    # Past the number of distinct values, the recurrence would scale rounding error up to a column.
    if not (raw or _state) and degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"the degree must be below the number of distinct values, {distinct}.")
    return _formulaic.STATEFUL["poly"](x, degree, raw, _state=_state)


def _knots(
    x: Array, count: int, knots: Any, bounds: Any, degree: int, quantiles: Quantiles | None
) -> Array:
    """All the knots, with each boundary `degree + 1` times. `count` go at quantiles by default."""
    if np.shape(bounds) != (2,):
        raise ValueError("Boundary.knots takes two numbers.")
    low, high = np.sort(bounds)
    if knots is None:
        if count < 0:
            raise ValueError(f"df is too small: raise it by {-count}.")
        probabilities = np.linspace(0, 1, count + 2)[1:-1]
        if quantiles is None:
            knots = np.quantile(x[(x >= low) & (x <= high)], probabilities)
        else:
            knots = quantiles(low, high, probabilities)
    inner = np.sort(np.atleast_1d(knots)).astype(float)
    if low == high or ((inner < low) | (inner > high)).any():
        raise ValueError(f"its knots must lie between distinct boundaries, now {low} and {high}.")
    return np.pad(np.concatenate([[low], inner, [high]]), degree, mode="edge")


@_formulaic.stateful
def b_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: dict[str, Any],
    _quantiles: Quantiles | None = None,
) -> pd.DataFrame:
    """R's `bs`, which takes formulaic's options too."""
    x = np.asarray(x, dtype=float)
    if np.ndim(lower_bound):  # R has Boundary.knots in this position
        Boundary_knots, lower_bound = lower_bound, None
    if not _state:
        if Boundary_knots is None:
            low = x.min() if lower_bound is None else lower_bound
            Boundary_knots = low, x.max() if upper_bound is None else upper_bound
        count = df - degree - (intercept or include_intercept) if df else 0
        if knots is None and count > 0 and extrapolation == "extend":  # formulaic uses every row
            knots = _knots(x, count, None, (-np.inf, np.inf), 0, _quantiles)[1:-1]
        every = _knots(x, count, knots, Boundary_knots, degree, _quantiles).tolist()
        _state |= {"lower_bound": every[0], "upper_bound": every[-1], "knots": every}
    low, high = _state["lower_bound"], _state["upper_bound"]
    if extrapolation is None and ((x < low) | (x > high)).any():
        warn(
            f"bs() was given values outside its boundary knots, {low:.6g} and {high:.6g}. It "
            "extends the polynomial at each end, which soon departs from any data. ns() continues "
            "in a straight line.",
            DataWarning,
        )
    # Each inner knot on the lower boundary gives a column of zeros, and would stop extrapolation.
    tied = max(_state["knots"].count(low) - degree - 1, 0) if extrapolation is None else 0
    options = {"include_intercept": True, "extrapolation": extrapolation or "extend"}
    state = _state | {"knots": _state["knots"][tied:]}
    columns = _formulaic.unwrap(
        _formulaic.STATEFUL["bs"](x, degree=degree, **options, _state=state)
    )
    basis = pd.DataFrame(np.pad(columns, ((0, 0), (tied, 0))))
    if intercept:  # R keeps every column beside the model's intercept
        return basis.rename(columns=lambda j: j + 1)
    basis.attrs["spans_intercept"] = include_intercept
    return basis if include_intercept else basis.iloc[:, 1:]


@_formulaic.stateful
def natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
    _quantiles: Quantiles | None = None,
) -> pd.DataFrame:
    """R's `ns`: cubic B-splines with no curvature at the boundary knots, and linear past them."""
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    x = np.asarray(x, dtype=float)
    if np.ndim(intercept):  # two numbers here can only be the boundary knots
        Boundary_knots, intercept = intercept, False
    if not _state:
        bounds = (x.min(), x.max()) if Boundary_knots is None else Boundary_knots
        count = 0 if df is None else df - 1 - intercept
        _state["knots"] = _knots(x, count, knots, bounds, 3, _quantiles)
        if _state["knots"][-5] == _state["knots"][-1]:
            raise ValueError("a knot falls on the upper boundary. Lower df, or give the knots.")
    knots = _state["knots"]
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 0 if intercept else 1 :], 3)
    inside = np.clip(x, knots[0], knots[-1])
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    uncurved = np.linalg.qr(splines(knots[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return pd.DataFrame(basis @ uncurved, columns=range(1, uncurved.shape[1] + 1))
