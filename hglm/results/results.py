"""The results of a fit."""

from __future__ import annotations

from hglm.results.checking import Checking
from hglm.results.delta import Delta
from hglm.results.description import Description
from hglm.results.format2 import Storage
from hglm.results.plots import Plots
from hglm.results.prediction import Predicting
from hglm.results.summary import Summarising


class HGLMResults(
    Description,
    Plots,
    Checking,
    Summarising,
    Predicting,
    Delta,
    Storage,
):
    """The results of `HGLM.fit`: estimates, intervals, predictions, tests and reports."""
