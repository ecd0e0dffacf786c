"""The results of a fit."""

from __future__ import annotations

from hglm.results.anova import Anova
from hglm.results.checking import Checking
from hglm.results.delta import Delta
from hglm.results.format2 import Storage
from hglm.results.means import Means
from hglm.results.plots import Plots
from hglm.results.prediction import Predicting
from hglm.results.ranks import Ranking
from hglm.results.summary import Summarising


class HGLMResults(
    Plots,
    Checking,
    Summarising,
    Means,
    Anova,
    Ranking,
    Predicting,
    Delta,
    Storage,
):
    """The results of `HGLM.fit`: estimates, intervals, predictions, tests and reports."""
