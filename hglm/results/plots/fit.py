"""Plots of the effects and the residuals."""

from __future__ import annotations

from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np

from hglm._support import limits
from hglm._support.options import check_choice, position, whole_number
from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.families.links import Log
from hglm.inference.freedom import hat_trace
from hglm.likelihood.conditional import DesignPosterior
from hglm.results.checking import Checking, quantile_residuals, stream
from hglm.results.intervals import Limits
from hglm.results.plots import drawing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESIDUAL_PLOTS = ("fitted", "qq", "spread")


class FitPlots(Checking, Limits):
    """Plots that show and check a fit."""

    def plot_ranef(
        self,
        group: str | None = None,
        term: str | None = None,
        scale: str = "v",
        method: str = "h",
        alpha: float = 0.05,
        *,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """Draw the caterpillar plot: the effects in order, with their intervals.

        Parameters
        ----------
        group, term : str, optional
            The default is a panel for each random column of each group.
        scale, method, alpha, **options
            As for `ranef`.
        ax : Axes or sequence of Axes, optional
            Where to draw. One `Axes` gets the first panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        wanted, groupings = self._random_columns(group, term), self._outline.groupings
        scale = check_choice("scale", scale, ("v", "u"))
        names = dict.fromkeys(groupings[index].name for index, _ in wanted)
        tables = {name: self.ranef(name, scale, method, alpha, **options) for name in names}
        sizes = [len(groupings[index].levels) for index, _ in wanted]
        height = max(1.6 + 0.16 * size if size <= drawing.MOST_LABELS else 4.5 for size in sizes)
        figure, axes = drawing.panels(ax, len(wanted), height=height)
        for one, (index, column) in zip(axes, wanted, strict=False):
            name, terms = groupings[index].name, groupings[index].columns.names
            table = tables[name].iloc[column :: len(terms)]
            null = self._problem.effects[index][column].to_u(np.zeros(1))[0] * (scale == "u")
            values = table[["estimate", "lower", "upper"]].to_numpy()
            drawing.caterpillar(one, table["level"].to_numpy(object), values, null)
            levels = name if len(table) <= drawing.MOST_LABELS else f"{len(table):,} levels"
            what = f"Effect {scale}, with {drawing.percent(alpha)} interval"
            drawing.name_axes(one, what, levels, f"{terms[column]} | {name}")
        return figure

    def plot_residuals(self, kind: str | None = None, seed: int = 0, *, ax: Any = None) -> Figure:
        """Draw the quantile residuals, which look alike under every family that fits.

        The guides allow for the spread that fitting the effects takes out of the residuals. A
        Dask fit draws at most 200,000 rows, evenly spaced.

        Parameters
        ----------
        kind : {"fitted", "qq", "spread"}, optional
            Against the fitted mean, against normal quantiles, or in absolute value against the
            fitted mean. The default is all three. An ordinal response uses η for the mean.
        seed : int
            As for `resid_quantile`.
        ax : Axes or sequence of Axes, optional
            Where to draw. One `Axes` gets the first panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        kinds = _RESIDUAL_PLOTS if kind is None else [check_choice("kind", kind, _RESIDUAL_PLOTS)]
        posterior, is_ordinal = self._fit.posterior, self.model.family.levels is not None
        step = 1 if posterior.is_local else -(-self._problem.counts.n_rows // limits.GATHERED_ROWS)
        question = partial(_residuals_and_fitted, whole_number("seed", seed, least=0), step)
        residuals, fitted = np.hstack(posterior.total(question))
        deviation = np.sqrt(max(1 - hat_trace(posterior) / self.nobs, 0))
        figure, axes = drawing.panels(ax, len(kinds))
        for one, own in zip(axes, kinds, strict=False):
            if own == "qq":
                drawing.normal_quantiles(one, residuals, deviation)
                drawing.name_axes(one, "Expected normal quantile", "Quantile residual")
                continue
            is_signed = own == "fitted"
            values = residuals if is_signed else np.abs(residuals)
            drawing.points(one, fitted, values)
            drawing.trend(one, fitted, values)
            one.axhline(0 if is_signed else deviation * np.sqrt(2 / np.pi), **drawing.GUIDE)
            if self.model.family.link == Log() and fitted.max() > 30 * fitted.min() > 0:
                one.set_xscale("log")
            name = "Quantile residual" if is_signed else "Absolute quantile residual"
            across = "Relative hazard" if self.model.family.is_survival else "Fitted mean"
            drawing.name_axes(one, "Linear predictor" if is_ordinal else across, name)
        return figure

    def plot_effect_distribution(
        self,
        group: str | None = None,
        term: str | None = None,
        nsim: int = 99,
        seed: int = 0,
        *,
        ax: Any = None,
        progress: bool = True,
    ) -> Figure:
        """Draw the sorted effects against where their assumed distribution would put them.

        Predictions v̂ are shrunk, so they do not follow that distribution even when it is right.
        The line and the pointwise 95% band come from predictions in data drawn from the model.

        Parameters
        ----------
        group, term : str, optional
            The default is a panel for each random column of each group.
        nsim, seed : int
            How many responses to draw, and from which seed.
        ax : Axes or sequence of Axes, optional
            Where to draw. One `Axes` gets the first panel.
        progress : bool
            Whether a slow simulation shows a progress bar.

        Returns
        -------
        matplotlib.figure.Figure
        """
        wanted, nsim = self._random_columns(group, term), whole_number("nsim", nsim, least=2)
        problem, rng, modes = self._problem.nearest, stream(seed, "effects"), []
        posterior = problem.posterior(self._estimate.theta, self._estimate.recipe)
        with Progress("Simulating", enabled=progress, total=nsim) as bar:
            for _ in range(nsim):
                drawn = problem.simulated(posterior, rng).posterior(posterior.theta)
                indices = range(len(drawn.groups))
                modes.append([drawn.by_level(i, methodcaller("effect_modes", i)) for i in indices])
                bar.advance()
        figure, axes = drawing.panels(ax, len(wanted))
        for one, (index, column) in zip(axes, wanted, strict=False):
            name = self._outline.groupings[index].name
            own = self.random_effects[name].iloc[:, column]
            ordered = np.sort([mode[index][:, column] for mode in modes], axis=1)
            band = np.nanquantile(ordered, [0.5, 0.025, 0.975], axis=0)
            drawing.quantiles(one, own.to_numpy(), *band)
            law = self._problem.effects[index][column].name.replace("_", " ")
            title = f"{own.name} | {name}" + ("" if own.any() else ": the variance is 0")
            drawing.name_axes(one, f"Expected under {law} effects", "Predicted effect v", title)
        return figure

    def _random_columns(self, group: str | None, term: str | None) -> list[tuple[int, int]]:
        """Give the places of the groupings and the columns that were asked for."""
        groupings, indices = self._outline.groupings, self._group_indices(group)
        if not indices:
            raise ModelError("The model has no random term, so there are no effects to draw.")
        names = {(i, j): n for i in indices for j, n in enumerate(groupings[i].columns.names)}
        if term is not None:
            position("random term", term, dict.fromkeys(names.values()))
        return [place for place, name in names.items() if term in (None, name)]


def _residuals_and_fitted(seed: int, step: int, posterior: DesignPosterior) -> list[Array]:
    rows, is_ordinal = posterior.rows(), posterior.family.levels is not None
    fitted = posterior.modes(posterior.uncentred(rows)) if is_ordinal else posterior.fitted(rows)
    return [np.stack([quantile_residuals(seed, posterior, rows), fitted])[:, ::step].copy()]
