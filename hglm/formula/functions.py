"""The functions and constants that every formula knows, in R's and patsy's spellings.

Each has R's arguments in R's order, or fewer. NumPy's own would take a further one as `out`.
"""

from __future__ import annotations

from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm.formula import _formulaic, curves, factors
from hglm.formula.factors import unlabelled


def _real(x: Any) -> Any:
    """NumPy would compute on booleans in half precision."""
    return x.astype(float) if getattr(x, "dtype", None) == np.bool_ else x


def _elementwise(function: Any, x: Any) -> Any:
    return function(_real(x))


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(_real(x)) if base is None else np.log(_real(x)) / np.log(base)


def _round(x: Any, digits: int = 0, *, decimals: int = 0) -> Any:
    """The nearer of the two neighbours as floats have them, so 0.15 goes to 0.1, as in R."""
    digits = digits or decimals
    if digits <= 0 or np.asarray(x).dtype.kind != "f":
        return np.round(x, digits)
    unit = 10.0**digits
    down, up = np.floor(x * unit), np.ceil(x * unit)
    below, above = x - down / unit, up / unit - x
    return (down + ((above < below) | ((above == below) & (down % 2 == 1))) * (up - down)) / unit


def _plogis(q: Any, location: Any = 0, scale: Any = 1) -> Any:
    return special.expit((q - location) / scale)


def _qlogis(p: Any, location: Any = 0, scale: Any = 1) -> Any:
    return location + scale * special.logit(_real(p))


def _parallel(function: Any, *columns: Any, na_rm: bool = True) -> Any:
    return reduce(function, columns)


def _summary(function: Any, x: Any, *, na_rm: bool = True) -> Any:
    """Missing values are gone before any function runs, so R's na.rm changes nothing."""
    return function(x)


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> Any:
    return np.quantile(_real(x), probs)


def _range(*arguments: Any, na_rm: bool = True) -> Any:
    """R's, of a column, and Python's, of numbers."""
    if len(arguments) == 1 and np.ndim(arguments[0]):
        return np.array([np.min(arguments[0]), np.max(arguments[0])])
    return range(*arguments)


def _concatenate(*parts: Any) -> Any:
    """R's `c`, which flattens. Numbers make an array, so that arithmetic acts on each."""
    if any(isinstance(unlabelled(part), pd.Series) for part in parts):
        raise ValueError("c() takes constants, not columns.")
    nested = (list, range, np.ndarray)
    values = [v for part in parts for v in (part if isinstance(part, nested) else [part])]
    is_numbers = values and all(isinstance(v, int | float | np.number) for v in values)
    return np.array(values) if is_numbers else values


_ELEMENTWISE = "abs ceil cos exp exp2 expm1 floor log10 log1p log2 sign sin sqrt tan tanh"
_UNARY = {name: getattr(np, name) for name in _ELEMENTWISE.split()}
_UNARY |= {"asin": np.arcsin, "ceiling": np.ceil, "logit": special.logit, "expit": special.expit}
_SUMMARIES = {
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "sum": np.sum,
    "var": partial(np.var, ddof=1),
    "mean": np.mean,
    "min": np.min,
    "max": np.max,
}
_ON_NUMBERS: dict[str, Any] = {
    **{name: partial(_elementwise, function) for name, function in _UNARY.items()},
    **{name: partial(_summary, function) for name, function in _SUMMARIES.items()},
    **_formulaic.STATEFUL,
    "bs": curves.b_spline,
    "cut": factors.cut,
    "log": _log,
    "ns": curves.natural_spline,
    "plogis": _plogis,
    "pmax": partial(_parallel, np.maximum),
    "pmin": partial(_parallel, np.minimum),
    "poly": curves.poly,
    "qlogis": _qlogis,
    "quantile": _quantile,
    "range": _range,
    "round": _round,
}
FUNCTIONS: dict[str, Any] = {
    **_ON_NUMBERS,
    **_formulaic.CONTRASTS,
    "as.factor": factors.as_factor,
    "as.character": factors.as_character,
    "as.integer": lambda x: np.trunc(factors.as_numeric(x)),
    "as.numeric": factors.as_numeric,
    "ave": factors.ave,
    "C": factors.categorical,
    "I": lambda x: x,
    "c": _concatenate,
    "factor": factors.factor,
    "ifelse": lambda test, yes, no: np.where(test, unlabelled(yes), unlabelled(no)),
    "interaction": factors.interaction,
    "len": len,
    "list": list,
    "ordered": partial(factors.factor, ordered=True),
    "relevel": factors.relevel,
}
OVERRIDABLE = {"ave"}  # programs that define their own function of this name go on using it
MODULES = {"np": np, "pd": pd, "contr": _formulaic.CONTR}
CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "pi": np.pi, "Inf": np.inf}
CONSTANTS |= {**_formulaic.CONTRASTS, "int": int, "float": float, "str": str, "bool": bool}
NUMERIC = {*_ON_NUMBERS, "power", "square", "std", "clip"}
BASES = [FUNCTIONS[name] for name in ("bs", "cc", "cr", "ns", "poly")]
