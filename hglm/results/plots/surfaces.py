"""Plots of smooths, and maps of fields."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hglm._support.options import check_alpha, position, whole_number
from hglm._support.typing import Array
from hglm.covariance.matern import Matern
from hglm.design import NewGrouping
from hglm.errors import ModelError
from hglm.likelihood.targets import Targets
from hglm.results.plots import drawing
from hglm.results.smooths import Smooths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SITES = 1000  # that a map marks; more would hide it


class SurfacePlots(Smooths):
    """Plots of `s(x)` and `matern()` terms."""

    def plot_smooth(
        self, term: str | None = None, *, alpha: float = 0.05, ax: Any = None, **options: Any
    ) -> Figure:
        """Draw each smooth with its pointwise band.

        Parameters
        ----------
        term, alpha, **options
            As for `smooth`, such as ``method="h"``.
        ax : Axes or sequence of Axes, optional
            Where to draw. One `Axes` gets the first panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        curves = self.smooth(term, alpha=alpha, **options).groupby("term", sort=False)
        edf, what = self.edf, f"Effect, with {drawing.percent(alpha)} intervals"
        figure, axes = drawing.panels(ax, len(curves))
        for one, (name, curve) in zip(axes, curves, strict=False):
            drawing.curve(one, *curve[["x", "estimate", "lower", "upper"]].to_numpy().T)
            _, spline = self._splines[name]
            drawing.name_axes(one, spline.x.name, what, f"{name}, edf {edf[name]:.1f}")
        return figure

    def plot_field(
        self,
        group: str | None = None,
        *,
        resolution: int = 50,
        method: str = "wald",
        alpha: float = 0.05,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Map a field over its sites, beside its standard error. One in a line gets a band.

        It is on the scale of the link. To map the response, predict for a grid of your own.

        Parameters
        ----------
        group : str, optional
            The field's name in `cov_re`. The default is the first.
        resolution : int
            The number of points along the longer side.
        method, alpha, **options
            As for `get_prediction`.
        ax : Axes or sequence of Axes, optional
            Where to draw. One `Axes` gets the field.

        Returns
        -------
        matplotlib.figure.Figure
        """
        groupings = enumerate(self._outline.groupings)
        fields = {g.name: (i, g.structure) for i, g in groupings if isinstance(g.structure, Matern)}
        if not fields:
            raise ModelError("The model has no field. Add one to the formula, as in matern(x, y).")
        name = list(fields)[0 if group is None else position("field", group, fields)]
        index, field = fields[name]
        if field.sites.shape[1] > 2:
            raise ModelError("A field in three dimensions has no map. Predict for a slice of it.")
        grids = _grids(field.sites, whole_number("resolution", resolution, least=2))
        sites = np.column_stack([x.ravel() for x in np.meshgrid(*grids)])
        posterior, size = self._fit.posterior.local("plot_field()"), len(sites)
        grouping = NewGrouping(np.full(size, -1), np.arange(size), np.ones((size, 1)), sites=sites)
        nothing = np.zeros((size, len(self.fe_params))), np.zeros((1, 1))
        targets = Targets(*nothing, {index: grouping}, None)
        intervals, alpha = self._intervals(method, **options), check_alpha(alpha)
        chunks = (some for _, some in targets.in_chunks(field.n_kriging))
        bands = [[posterior.modes(x), *intervals.targets(posterior, x, alpha)] for x in chunks]
        values, errors, lower, upper = np.hstack(bands)
        labels = self._outline.groupings[index].levels.names
        figure, axes = drawing.panels(ax, len(grids), height=3.6)
        if len(grids) == 1:
            drawing.curve(axes[0], grids[0], values, lower, upper)
            drawing.name_axes(axes[0], labels[0], f"Field, with {drawing.percent(alpha)} intervals")
            return figure
        reach = np.abs(values).max() or 1
        maps: list[tuple[str, Array, dict[str, Any]]] = [
            ("Field", values, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}),
            ("Standard error", errors, {"cmap": "viridis"}),
        ]
        for one, (title, shown, style) in zip(axes, maps, strict=False):
            cells = shown.reshape(len(grids[1]), -1)
            mesh = one.pcolormesh(*grids, cells, rasterized=True, **style)
            one.figure.colorbar(mesh, ax=one, shrink=0.8)
            if field.n_levels <= _MOST_SITES:
                one.plot(*field.sites.T, ".", color="black", markersize=1.5)
            one.set_aspect("equal")
            drawing.name_axes(one, labels[0], labels[1], title)
        return figure


def _grids(sites: Array, resolution: int) -> list[Array]:
    """Cover the sites with square cells."""
    low, high = sites.min(axis=0), sites.max(axis=0)
    counts = np.maximum(np.rint(resolution * (high - low) / (high - low).max()), 2).astype(int)
    return [np.linspace(*ends) for ends in zip(low, high, counts, strict=True)]
