"""Fit a Dask DataFrame: ℓ is a sum over partitions that hold whole outermost groups.

`hglm.hglm` comes here by itself when its table is a Dask DataFrame.
"""

from hglm.distributed.model import DaskHGLM
from hglm.distributed.prediction import DaskPredictionResults
from hglm.distributed.results import DaskResults

__all__ = ["DaskHGLM", "DaskPredictionResults", "DaskResults"]
