"""The functions and constants that every formula knows, in R's and patsy's spellings."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm.formula import _formulaic
from hglm.formula.labels import Labelled, as_index, as_text, distinct_values, match, show


def unlabelled(value: Any) -> Any:
    """The values under a `C(...)`."""
    return value.values if isinstance(value, Labelled) else value


def is_among(values: Any, wanted: Any) -> pd.Series:
    """R's `%in%`, under which 1 and "1" are one label."""
    codes, distinct = distinct_values(pd.Series(unlabelled(values)))
    wanted = as_index(list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]).unique()
    return pd.Series((match(wanted, as_index(np.asarray(distinct))) >= 0)[codes])


def _labels(given: Any) -> tuple[Any, ...]:
    labels = tuple(given)
    if not all(isinstance(label, Hashable) for label in labels):
        raise TypeError("a level must be a label in quotes, not a column.")
    return labels


def _categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Labelled:
    value = data if isinstance(data, Labelled) else Labelled(pd.Series(data))
    levels = value.levels if levels is None else _labels(levels)
    return replace(value, contrasts=contrasts, levels=levels, spans_intercept=spans_intercept)


def _factor(data: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Labelled:
    if labels is not None:
        if levels is None or len(levels) != len(labels):
            raise ValueError("give levels too, one for each of the labels.")
        codes, distinct = distinct_values(pd.Series(unlabelled(data)))
        places = match(as_index(list(levels)), as_index(np.asarray(distinct)))
        if (places < 0).any():
            raise ValueError(f"its levels leave out {show(np.asarray(distinct)[places < 0])}.")
        data, levels = np.array(labels, dtype=object)[places[codes]], labels
    return _categorical(data, _formulaic.CONTRASTS["Poly"] if ordered else None, levels=levels)


def _interaction(*columns: Any, sep: str = ".") -> Labelled:
    """R's `interaction`: one label for each combination."""
    texts = []
    for column in columns:
        codes, distinct = distinct_values(pd.Series(unlabelled(column)))
        texts.append(pd.Series(np.array(list(map(as_text, distinct)), dtype=object)[codes]))
    joined = texts[0].str.cat(texts[1:], sep=sep) if texts[1:] else texts[0]
    if joined.nunique() < len(pd.concat(texts, axis=1).drop_duplicates()):
        raise ValueError("two combinations get the same label. Choose another sep.")
    return Labelled(joined)


def _relevel(data: Any, ref: Any) -> Labelled:
    return replace(_categorical(data), reference=_labels([ref])[0])


@_formulaic.stateful
def _cut(x: Any, breaks: Any, *, _state: dict[str, Any], **options: Any) -> Labelled:
    values, _state["breaks"] = pd.cut(x, _state.get("breaks", breaks), retbins=True, **options)
    return Labelled(pd.Series(values))


@_formulaic.stateful
def _poly(x: Any, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Any:
    # Past the number of distinct values, the recurrence would scale rounding error up to a column.
    if not (raw or _state) and degree >= (distinct := len(np.unique(x))):
        raise ValueError(f"the degree must be below the number of distinct values, {distinct}.")
    return _formulaic.STATEFUL["poly"](x, degree, raw, _state=_state)


@_formulaic.stateful
def _natural_spline(
    x: Any,
    df: int = 1,
    knots: Any = None,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> pd.DataFrame:
    """R's `ns`: cubic B-splines with no curvature at the boundary knots, and linear past them."""
    from scipy.interpolate import BSpline  # slow to import, and seldom needed

    x = np.asarray(x, dtype=float)
    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else Boundary_knots
        if knots is None:
            knots = np.quantile(x[(x >= low) & (x <= high)], np.arange(1, df) / df)
        _state["knots"] = np.r_[[low] * 4, np.sort(np.atleast_1d(knots)), [high] * 4].astype(float)
    knots = _state["knots"]
    splines = BSpline(knots, np.eye(len(knots) - 4)[:, 1:], 3)
    inside = np.clip(x, knots[0], knots[-1])
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    uncurved = np.linalg.qr(splines(knots[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return pd.DataFrame(basis @ uncurved, columns=range(1, uncurved.shape[1] + 1))


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _real(x: Any) -> Any:
    return pd.Series(unlabelled(x)).astype(float)


def _summary(function: Any, x: Any, *arguments: Any, na_rm: bool = True) -> Any:
    """Gaps are gone before any function runs, so R's na.rm changes nothing."""
    return function(x, *arguments)


_ELEMENTWISE = "abs ceil cos exp exp2 expm1 floor log10 log1p log2 round sign sin sqrt tan tanh"
_SUMMARIES = {
    "mean": np.mean,
    "median": np.median,
    "quantile": np.quantile,
    "sd": partial(np.std, ddof=1),
    "sum": np.sum,
    "var": partial(np.var, ddof=1),
    "min": lambda x: np.min(x),
    "max": lambda x: np.max(x),
}
_ON_NUMBERS: dict[str, Any] = {
    **{name: getattr(np, name) for name in _ELEMENTWISE.split()},
    **{name: partial(_summary, function) for name, function in _SUMMARIES.items()},
    **_formulaic.STATEFUL,
    **dict.fromkeys(["logit", "qlogis"], special.logit),
    **dict.fromkeys(["expit", "plogis"], special.expit),
    "as.integer": lambda x: np.trunc(_real(x)),
    "as.numeric": _real,
    "asin": np.arcsin,
    "ceiling": np.ceil,
    "cut": _cut,
    "log": _log,
    "ns": _natural_spline,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "poly": _poly,
}
FUNCTIONS: dict[str, Any] = {
    **_ON_NUMBERS,
    **_formulaic.CONTRASTS,
    **dict.fromkeys(["factor", "as.factor", "as.character"], _factor),
    "C": _categorical,
    "I": lambda x: x,
    "c": lambda *values: list(values),
    "ifelse": lambda test, yes, no: np.where(test, unlabelled(yes), unlabelled(no)),
    "interaction": _interaction,
    "len": len,
    "list": list,
    "ordered": partial(_factor, ordered=True),
    "range": range,
    "relevel": _relevel,
}
MODULES = {"np": np, "pd": pd, "contr": _formulaic.CONTRAST_REGISTRY}
CONSTANTS: dict[str, Any] = {"TRUE": True, "FALSE": False, "pi": np.pi, "Inf": np.inf}
CONSTANTS |= {**_formulaic.CONTRASTS, "int": int, "float": float, "str": str, "bool": bool}
NUMERIC = {name.replace(".", "_") for name in _ON_NUMBERS} | {"power", "square", "std", "clip"}
BASES = [FUNCTIONS[name] for name in ("bs", "cc", "cr", "ns", "poly")]
