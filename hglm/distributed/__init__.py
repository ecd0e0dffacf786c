"""The Dask back end: ℓ is a sum over partitions that hold whole outermost groups.

`hglm.hglm` comes here by itself when its table is a Dask DataFrame.
"""

import sys
from typing import Any

from hglm.distributed.backend import DaskBackend
from hglm.results import HGLMResults as DaskResults
from hglm.results import PredictionResults as DaskPredictionResults

__all__ = ["DaskBackend", "DaskPredictionResults", "DaskResults"]


def __getattr__(name: str) -> Any:
    if name == "DaskHGLM":  # like the two above, an earlier name of the class that all fits share
        return sys.modules["hglm"].HGLM
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
