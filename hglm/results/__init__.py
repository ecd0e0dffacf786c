"""What a fit gives the user, as labelled pandas objects."""

import sys
from typing import Any

from hglm.fitting.accuracy import Integration
from hglm.inference.simulation_tests import OverdispersionTest, ZeroInflationTest
from hglm.results.delta import DeltaResults
from hglm.results.joint import HConfidence
from hglm.results.marginal_results import MarginalResults
from hglm.results.prediction_results import PredictionResults
from hglm.results.results import HGLMResults

__all__ = [
    "DeltaResults",
    "HConfidence",
    "HGLMResults",
    "Integration",
    "MarginalResults",
    "OverdispersionTest",
    "PredictionResults",
    "ZeroInflationTest",
]


def __getattr__(name: str) -> Any:
    if name == "load":  # an earlier path of `hglm.load`
        return sys.modules["hglm"].load
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
