"""What a fit gives the user, as labelled pandas objects."""

from hglm.results.delta import DeltaResults
from hglm.results.prediction_results import PredictionResults
from hglm.results.results import HGLMResults
from hglm.results.storage import load

__all__ = ["DeltaResults", "HGLMResults", "PredictionResults", "load"]
