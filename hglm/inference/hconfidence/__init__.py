"""The approximate h-confidences C1, C2 and C3, the parametric bootstrap, and the plug-in method.

`sample`, `warp`, `sampler`, `laws` and `mixture` know nothing of the model.
"""

from hglm.inference.hconfidence.distribution import Distribution

__all__ = ["Distribution"]
