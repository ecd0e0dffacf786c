"""Plots of survival curves and of scaled Schoenfeld residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hglm.errors import LimitError, ModelError
from hglm.results.plots import drawing
from hglm.results.survival import Survival

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 200
_MOST_BANDS = 6  # more would hide each other


class SurvivalPlots(Survival):
    """Plots of a fit with `family="cox"` or `"weibull"`."""

    def plot_survival(
        self,
        data: Any,
        times: Any = None,
        *,
        labels: Sequence[Any] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw the survival curve of each row, with a pointwise band if there are at most six.

        Parameters
        ----------
        data, times, alpha, **options
            As for `predict_survival`, such as ``marginal=True`` or ``method="h"``.
        labels : sequence, optional
            One for each row, for the legend. The default is the index of `data`.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        posterior = self._survival("plot_survival()")
        table, hazard = self.predict_survival(data, times, alpha=alpha, **options), posterior.hazard
        n_times = len(self._default_times(posterior)) if times is None else np.size(times)
        curves = table[["time", "survival", "lower", "upper"]].to_numpy().reshape(-1, n_times, 4)
        if len(curves) > _MOST_CURVES:
            raise LimitError(
                f"That would be {len(curves):,} curves. Give at most {_MOST_CURVES} rows."
            )
        names = list(table["row"][::n_times] if labels is None else labels)
        if len(names) != len(curves):
            raise ModelError(f"labels has {len(names)} values, but there are {len(curves)} rows.")
        figure, (one,) = drawing.panels(ax, 1, height=3.8)
        has_bands, lines = len(curves) <= _MOST_BANDS, []
        step: Any = "post" if hazard.is_profiled else None
        for curve in curves:
            at, chance, lower, upper = curve[np.argsort(curve[:, 0])].T
            lines += one.plot(at, chance, drawstyle="steps-post" if step else "default")
            if has_bands:
                colour = lines[-1].get_color()
                one.fill_between(at, lower, upper, step=step, color=colour, alpha=0.2, lw=0)
        one.set_ylim(0, 1.02)
        if has_bands and (len(curves) > 1 or labels is not None):
            drawing.legend(one, lines, names)
        title = f"Survival, with {drawing.percent(alpha)} intervals" if has_bands else "Survival"
        drawing.name_axes(one, "Time", "Probability", title)
        return figure

    def plot_schoenfeld(self, *, ax: Any = None) -> Figure:
        """Draw the scaled Schoenfeld residuals against time, with their trend and the estimate.

        A trend that leaves the estimate shows how the coefficient changes with time.

        Parameters
        ----------
        ax : Axes or sequence of Axes, optional
            Where to draw. The default is a panel for each coefficient.

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.resid_schoenfeld(scaled=True)
        if table.columns.empty:
            raise ModelError("The model has no covariates, so it has no Schoenfeld residuals.")
        times = table.index.get_level_values("time").to_numpy()
        figure, axes = drawing.panels(ax, table.shape[1])
        for one, (name, values) in zip(axes, table.items(), strict=False):
            drawing.points(one, times, values.to_numpy())
            drawing.trend(one, times, values.to_numpy())
            one.axhline(self.params[name], **drawing.GUIDE)
            drawing.name_axes(one, "Time", "Scaled Schoenfeld residual", str(name))
        return figure
