"""The results of a fit."""

from __future__ import annotations

from hglm.results.checking import Checking
from hglm.results.confidence import Confidence
from hglm.results.delta import Delta
from hglm.results.description import Description
from hglm.results.plots import Plots
from hglm.results.prediction import Prediction
from hglm.results.storage import Storage
from hglm.results.summary import Summarising


class HGLMResults(
    Description,
    Plots,
    Checking,
    Summarising,
    Prediction,
    Delta,
    Confidence,
    Storage,
):
    """The results of `HGLM.fit`: estimates, intervals, predictions, tests and reports."""
