"""Plots of confidence distributions and of predictions with their bands."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hglm._support.options import check_alpha, check_choice, did_you_mean
from hglm.errors import DataError, ModelError
from hglm.results.plots import drawing
from hglm.results.prediction import Predicting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXIS_NAMES = {
    "linear": "Linear predictor",
    "link": "Linear predictor",
    "conditional": "Conditional mean",
    "zero": "Probability of the zero part",
}

_CONFIDENCE_PLOTS = ("curve", "density")


class IntervalPlots(Predicting):
    """Plots that show uncertainty."""

    def plot_confidence(
        self,
        what: Any = None,
        kind: str = "curve",
        method: str | Sequence[str] = "h",
        alpha: float = 0.05,
        *,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw confidence curves or densities.

        A curve is |1 − 2C(x)|, where C is the confidence distribution. It crosses the height
        1 − alpha at the limits of that interval.

        Parameters
        ----------
        what : optional
            Whatever ``h_confidence().marginal`` takes, or a list of such for several panels. The
            default is all of `params`.
        kind : {"curve", "density", "both"}
        method : str or list of str
            As for `h_confidence`. Several are drawn together.
        alpha : float
            One less the level that is marked.
        ax : Axes or sequence of Axes, optional
            Where to draw. One `Axes` gets the first panel.
        **options
            Passed to `h_confidence`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        alpha, kind = check_alpha(alpha), check_choice("kind", kind, (*_CONFIDENCE_PLOTS, "both"))
        what = self.params.index if what is None else what
        targets = list(what) if isinstance(what, list | pd.Index) else [what]
        methods = [method] if isinstance(method, str) else list(method)
        if not targets or not methods:
            raise ModelError("Name at least one parameter and one method to draw.")
        joints = [self.h_confidence(own, **options) for own in methods]
        laws = [(_name(own), [joint.marginal(own) for joint in joints]) for own in targets]
        wanted = list(product(laws, _CONFIDENCE_PLOTS if kind == "both" else [kind]))
        figure, axes = drawing.panels(ax, len(wanted), height=3.0)
        for one, ((name, marginals), own) in zip(axes, wanted, strict=False):
            lines = drawing.confidence(one, marginals, alpha, as_density=own == "density")
            drawing.name_axes(one, name, "Confidence level" if own == "curve" else "Density")
            if len(methods) > 1 and one is axes[0]:
                drawing.legend(one, lines, methods)
        return figure

    def plot_prediction(
        self,
        data: Any,
        x: Any = None,
        by: Any = None,
        alpha: float = 0.05,
        obs: bool = False,
        *,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw the predictions for some rows against one of their columns, with a band.

        They are joined by a line where `x` is a number or a date along which they trace a curve,
        and are otherwise points with bars.

        Parameters
        ----------
        data : table or array
            The rows to predict, as for `predict`.
        x : str or array_like, optional
            The horizontal axis. The default is the only column, apart from `by`, that varies.
        by : str or array_like, optional
            Draws a line for each value. Past ten, the lines are plain and have no bands. An
            ordinal response has a line for the probability of each level instead.
        alpha : float
            One less the level.
        obs : bool
            Whether to add a paler band for a future response.
        ax : Axes, optional
            Where to draw.
        **options
            Passed to `get_prediction`, such as ``marginal=True`` or ``method="h"``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if (prediction := self.get_prediction(data, **options)).row_labels is None:
            raise DataError("plot_prediction draws a table in memory, such as a grid of values.")
        table = prediction.summary_frame(alpha, obs=obs)
        x = self._varying(data, by) if x is None else x
        across, lines = _column(data, x, len(table)), _column(data, by, len(table))
        what = "Relative hazard" if self.model.family.is_survival else self.model.endog_names
        what = _AXIS_NAMES.get(options.get("which", "mean").lower(), what)
        if table.columns.nlevels > 1:  # a probability for each level of an ordinal response
            if by is not None:
                raise ModelError(
                    "An ordinal response has a line for each of its levels, so by has no room. "
                    "Draw the rows of each of its values in an ax of their own."
                )
            levels = table["mean"].columns
            codes = np.repeat(np.arange(len(levels)), len(table))
            lines = pd.Series(pd.Categorical.from_codes(codes, levels), name=what)
            across, what = pd.concat([across] * len(levels), ignore_index=True), "Probability"
            table = pd.concat([table.xs(level, axis=1, level=1) for level in levels])
        values = table.drop(columns="mean_se").to_numpy()
        kept = ~np.isnan(values[:, 0]) & across.notna().to_numpy() & lines.notna().to_numpy()
        if not kept.any():
            raise DataError("There is nothing to draw: no row of the table is complete.")
        figure, (one,) = drawing.panels(ax, 1, height=3.8)
        has_bands = drawing.predictions(one, across[kept], lines[kept], values[kept])
        title = "Prediction" + f", with {drawing.percent(alpha)} intervals" * has_bands
        drawing.name_axes(one, str(across.name or ""), what, title)
        return figure

    def _varying(self, data: Any, by: Any) -> str:
        encoder = self.model._backend.encoder
        taken = [name for part in encoder.outcome.parts for name in part.variables]
        taken += [by] if isinstance(by, str) else []
        others = [x for x in _columns(data) if x in encoder.variables and x not in taken]
        varying = [name for name in others if pd.Series(data[name]).nunique() > 1]
        if len(varying) != 1:
            raise DataError(
                f"Name the column for the horizontal axis with x=; those that vary are {varying}."
            )
        return str(varying[0])


def _columns(data: Any) -> list[Any]:
    if isinstance(data, dict):
        return list(data)
    return list(getattr(data, "column_names", None) or getattr(data, "columns", ()))


def _column(data: Any, given: Any, length: int) -> pd.Series:
    """Read a column by its name, or take the values that were given. None is a constant."""
    if given is None:
        return pd.Series(np.zeros(length))
    if isinstance(given, str) and given not in _columns(data):
        hint = did_you_mean(given, _columns(data))
        raise DataError(f"The table has no column {given!r}; it has {_columns(data)[:20]}.{hint}")
    values = data[given] if isinstance(given, str) else given
    name = given if isinstance(given, str) else getattr(given, "name", None)
    values = values.array if isinstance(values, pd.Series) else np.asarray(values)
    if values.shape not in ((), (length,)):
        raise DataError(f"x and by need a value for each of {length} rows; got {values.shape}.")
    return pd.Series(values if values.shape else values.repeat(length), name=name)


def _name(what: Any) -> str:
    if isinstance(what, tuple):
        return f"{what[0]}[{what[1]}]" + "".join(f": {part}" for part in what[2:])
    return str(getattr(what, "__name__", what)).replace("<lambda>", "Value")
