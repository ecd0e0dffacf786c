"""Plots of a fit. Each takes `ax` and returns the figure."""

from hglm.results.plots.fit import FitPlots
from hglm.results.plots.intervals import IntervalPlots
from hglm.results.plots.surfaces import SurfacePlots
from hglm.results.plots.survival import SurvivalPlots

__all__ = ["Plots"]


class Plots(FitPlots, IntervalPlots, SurfacePlots, SurvivalPlots):
    """Plots, by matplotlib.

    Without `ax`, each makes a figure with all its panels. With one `Axes` it draws the first
    panel there, and with several it fills them in order.
    """
