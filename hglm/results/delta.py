"""Estimates and errors of the user's own functions of θ and v."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._support import limits
from hglm._support.options import Checked, check_alpha
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, LimitError, ModelError, warn
from hglm.inference.delta import Linearised
from hglm.results.estimates import Estimates
from hglm.results.summary_tables import estimate_cells


class DeltaResults(Checked):
    """What `delta_method` returns. Each part is a number, an array or labelled, as f's value is.

    Attributes
    ----------
    estimate
        f at the estimates.
    se
        The standard error of the estimate less the true value.
    """

    def __init__(self, linearised: Linearised, index: pd.Index | None, is_scalar: bool) -> None:
        self._linearised, self._index, self._is_scalar = linearised, index, is_scalar
        self.estimate = self._shaped(linearised.value)
        self.se = self._shaped(np.sqrt(linearised.variances))

    def __repr__(self) -> str:
        table = self.summary_frame()
        return repr(pd.DataFrame(map(estimate_cells, table.to_numpy()), table.index, table.columns))

    @property
    def cov(self) -> Any:
        """The covariance matrix of the errors; their variance if f gives one number."""
        if (size := len(self._linearised.value)) > limits.DENSE_BLOCK:
            raise LimitError(f"The covariance of {size:,} values is too large to hold. Use `se`.")
        covariance, index = self._linearised.covariance(), self._index
        if self._is_scalar:
            return float(covariance[0, 0])
        return covariance if index is None else pd.DataFrame(covariance, index, index)

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Give the normal limits at level 1 − alpha: a pair, or a row for each value."""
        bounds = self.summary_frame(alpha)[["lower", "upper"]].to_numpy(copy=True)
        if self._is_scalar:
            return bounds[0]
        return bounds if self._index is None else pd.DataFrame(bounds, self._index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give a table of `estimate`, `se`, and the `lower` and `upper` limits."""
        value, error = self._linearised.value, np.sqrt(self._linearised.variances)
        margin = -special.ndtri(check_alpha(alpha) / 2) * error
        columns = {"estimate": value, "se": error, "lower": value - margin, "upper": value + margin}
        return pd.DataFrame(columns, self._index)

    def _shaped(self, values: Array) -> Any:
        if self._is_scalar:
            return float(values[0])
        return values.copy() if self._index is None else pd.Series(values, self._index, copy=True)


class Delta(Estimates):
    """The delta method."""

    def delta_method(self, f: Callable[..., Any]) -> DeltaResults:
        """Estimate a smooth function of θ and v, with its error from the inverse h-information.

        Parameters
        ----------
        f : callable
            ``f(params, effects)`` or ``f(params)``, where `params` is a Series like `params` and
            `effects` a dict like `random_effects`. It gives a number, a vector or a Series.

        Returns
        -------
        DeltaResults
            With `estimate`, `se`, `cov`, `conf_int(alpha)` and `summary_frame(alpha)`.
        """
        uses_effects = _takes_effects(f)
        posterior = self._fit.posterior.local("A function of the effects") if uses_effects else None
        names, tables = self.params.index, self.random_effects if uses_effects else {}
        ends = np.cumsum([table.size for table in tables.values()], dtype=np.intp)

        def call(natural: Array, v: Array) -> Any:
            effects = {
                group: pd.DataFrame(part.reshape(table.shape), *table.axes, copy=True)
                for (group, table), part in zip(tables.items(), np.split(v, ends), strict=False)
            }
            params = pd.Series(natural, names, copy=True)
            return f(params, effects) if uses_effects else f(params)

        v = np.concatenate([[], *(table.to_numpy().ravel() for table in tables.values())])
        first = call(self._natural, v)
        size = len(_value_numbers(first, None))
        with np.errstate(all="ignore"):
            linearised = Linearised(
                self._wald, posterior, lambda *at: _value_numbers(call(*at), size)
            )
        results = DeltaResults(linearised, _value_labels(first), np.ndim(first) == 0 and size == 1)
        if linearised.is_irregular.any():
            warn(
                "f depends on a parameter that has no standard error, such as a variance of zero, "
                "so it has none either. Use results.h_confidence() for its interval.",
                ApproximationWarning,
            )
        elif not np.isfinite(linearised.variances).all():
            warn("f is not finite at or beside the estimates.", ApproximationWarning)
        return results


def _takes_effects(f: Any) -> bool:
    """Tell ``f(params, effects)`` from ``f(params)``."""
    if not callable(f):
        raise ModelError(
            'delta_method takes a function, such as lambda params: params["x"] / params["z"]; '
            f"got {f!r:.60}."
        )
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):  # a built-in function may not tell
        return False
    is_open = any(p.kind == p.VAR_POSITIONAL for p in parameters)
    rest = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    return (rest[0].default is rest[0].empty or rest[0].name == "effects") if rest else is_open


def _value_labels(value: Any) -> pd.Index | None:
    """Give the labels of what f returned, if it has any."""
    if isinstance(value, pd.DataFrame):
        return value.stack(future_stack=True).index
    if isinstance(value, dict):
        return pd.Index(list(value))
    return value.index if isinstance(value, pd.Series) else None


def _value_numbers(value: Any, size: int | None) -> Array:
    """Flatten what f returned, which must be `size` numbers once that is known."""
    demand = "f must give a number, a vector or a Series of numbers"
    try:
        numbers = np.array(list(value.values()) if isinstance(value, dict) else value, float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or value is None:
        raise ModelError(f"{demand}; it gave {value!r:.60}.")
    if size not in (None, numbers.size):
        raise ModelError(f"{demand}, always of one length; it gave {size} and {numbers.size}.")
    return numbers.ravel()
