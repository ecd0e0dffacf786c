"""What `scale`, `poly`, splines and summaries such as `mean` learn, from all parts of a table."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.distributed.parts import Parts
from hglm.distributed.statistics import SortedColumn
from hglm.errors import DataError, FormulaError
from hglm.formula.columns import is_numeric
from hglm.formula.evaluate import Call
from hglm.formula.expressions import Expression
from hglm.formula.functions import FUNCTIONS
from hglm.formula.plan import Plan
from hglm.formula.table import Table

State = dict[str, Any]


def learn_transforms(plan: Plan, frames: Parts[pd.DataFrame], largest: int) -> None:
    """Fill the plan's memory with what it would learn from the whole table, inner calls first."""
    for expression in plan.expressions:
        if expression.code is None:
            continue
        memory = plan.scope.memory.setdefault(expression.name, {})
        probe = frames.select([largest])
        while call := probe.map(partial(_describe, plan, expression)).gather()[0]:
            argument = frames.map(partial(_argument, plan, expression, call.place))
            try:
                memory[call.place] = _learn(call, expression, argument)
            except (TypeError, ValueError) as error:
                if isinstance(error, DataError):
                    raise
                raise FormulaError(f"Cannot compute {expression.name}: {error}") from error


def _next_call(
    plan: Plan, expression: Expression, place: int | None, frame: pd.DataFrame
) -> tuple[Call | None, int]:
    rows, _ = plan.rows(Table(frame))
    if not len(rows):
        return None, 0
    return plan.scope.next_call(expression, rows.inputs(expression), place), len(rows)


def _arguments(call: Call) -> tuple[Any, ...]:
    owner = getattr(call.function, "__self__", None)
    return (owner, *call.args) if isinstance(owner, pd.Series) else call.args


def _describe(plan: Plan, expression: Expression, frame: pd.DataFrame) -> Call | None:
    """The next call without its column, and with the name of its learner as its function."""
    call, _ = _next_call(plan, expression, None, frame)
    if call is None:
        return None
    function, args = call.function, _arguments(call)[1:]
    spelt = getattr(function, "__name__", "")
    if isinstance(getattr(function, "__self__", None), pd.Series):
        name = f"Series.{spelt}"
    elif function is getattr(np, spelt, None):
        name = f"np.{spelt}"
    else:
        name = next((name for name, known in FUNCTIONS.items() if known is function), "")
    options = {key: value for key, value in call.options.items() if key != "na_rm"}
    if any(isinstance(value, pd.Series) for value in (*args, *options.values())):
        raise _cannot_learn(expression)
    try:
        inspect.signature(_LEARNERS[name]).bind(None, *args, **options)
    except (KeyError, TypeError):
        raise _cannot_learn(expression) from None
    return Call(call.place, name, args, options)


def _cannot_learn(expression: Expression) -> FormulaError:
    return FormulaError(
        f"{expression.name} learns something from all the rows that cannot be put together from "
        "partitions. Compute it as a column, or give its constants in the formula. These can be: "
        "center, scale, standardize, poly, bs, ns, cut, cr and cc with knots, and the mean, sd, "
        "var, sum, min, max, range, median and quantile of a whole column."
    )


def _argument(plan: Plan, expression: Expression, place: int, frame: pd.DataFrame) -> pd.Series:
    call, size = _next_call(plan, expression, place, frame)
    if call is None:
        return pd.Series([], dtype=float)
    values = _arguments(call)[0]
    if np.shape(values) != (size,):
        raise _cannot_learn(expression)
    return pd.Series(values)


def _learn(call: Call, expression: Expression, argument: Parts[pd.Series]) -> Any:
    learner = _LEARNERS[call.function]
    if learner in (_least, _greatest):  # these keep the type, and so serve for dates
        return learner(argument)
    column = SortedColumn(argument.map(partial(_sorted, expression)).persist())
    return learner(column, *call.args, **call.options)


def _sorted(expression: Expression, values: pd.Series) -> Array:
    if not is_numeric(values):
        raise _cannot_learn(expression)
    numbers = np.sort(values.to_numpy(dtype=float))
    if not np.isfinite(numbers).all():
        raise DataError(
            f"{expression.name} is infinite or undefined in some rows. Change the term, or leave "
            "those rows out."
        )
    return numbers


def _least(parts: Parts[pd.Series]) -> Any:
    return min(x for x in parts.map(pd.Series.min).gather() if not pd.isna(x))


def _greatest(parts: Parts[pd.Series]) -> Any:
    return max(x for x in parts.map(pd.Series.max).gather() if not pd.isna(x))


def _scale(x: SortedColumn, center: Any = True, scale: Any = True, ddof: float = 1) -> State:
    center = x.mean if center is True else None if center is False else center
    if scale is True:
        scale = np.sqrt(x.variance(ddof, center or 0))
    return {"ddof": ddof, "center": center, "scale": None if scale is False else scale}


def _poly(x: SortedColumn, degree: int = 1, raw: bool = False) -> State:
    if raw:
        return {}
    if degree >= (distinct := x.distinct(degree + 1)):
        raise ValueError(f"the degree must be below the number of distinct values, {distinct}.")
    alphas, norms = x.recurrence(degree)
    return {"alpha": dict(enumerate(alphas)), "norms2": dict(enumerate(norms))}


def _from_extremes(name: str, x: SortedColumn, *args: Any, **options: Any) -> State:
    """Let a transform learn for itself, where only the least and greatest values matter."""
    state: State = {}
    FUNCTIONS[name](x.extremes, *args, **options, _state=state)
    return state


def _spline(name: str, x: SortedColumn, *args: Any, **options: Any) -> State:
    def quantiles(low: float, high: float, probabilities: Array) -> Array:
        return x.between(low, high).quantiles(probabilities) if len(probabilities) else np.zeros(0)

    return _from_extremes(name, x, *args, **options, _quantiles=quantiles)


def _cubic_spline(
    name: str,
    x: SortedColumn,
    *,
    knots: Any,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
) -> State:
    bounds = {"lower_bound": lower_bound, "upper_bound": upper_bound}
    return _from_extremes(name, x, knots=knots, extrapolation=extrapolation, **bounds)


_SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": lambda x: x.mean,
    "sum": lambda x: x.mean * len(x),
    "median": lambda x: x.quantiles(0.5)[()],
    "quantile": lambda x, q: x.quantiles(np.asarray(q, float))[()],
    "min": _least,
    "max": _greatest,
}
# Each takes a column, and then the arguments of the function that it speaks for.
_LEARNERS: dict[str, Callable[..., Any]] = {
    **{on + name: each for name, each in _SUMMARIES.items() for on in ("", "np.", "Series.")},
    **dict.fromkeys(["sd", "Series.std"], lambda x, *, ddof=1: np.sqrt(x.variance(ddof))),
    **dict.fromkeys(["var", "Series.var"], lambda x, *, ddof=1: x.variance(ddof)),
    "np.std": lambda x, *, ddof=0: np.sqrt(x.variance(ddof)),
    "np.var": lambda x, *, ddof=0: x.variance(ddof),
    "len": len,
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1): _SUMMARIES["quantile"](x, probs),
    "range": lambda x: x.extremes[[0, -1]],
    "center": lambda x: _scale(x, scale=False),
    "scale": _scale,
    "standardize": lambda x, center=True, rescale=True, ddof=0: _scale(x, center, rescale, ddof),
    "poly": _poly,
    "bs": partial(_spline, "bs"),
    "ns": partial(_spline, "ns"),
    "cr": partial(_cubic_spline, "cr"),
    "cc": partial(_cubic_spline, "cc"),
    "cut": partial(_from_extremes, "cut"),
}
