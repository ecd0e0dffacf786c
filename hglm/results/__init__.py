"""What a fit gives the user, as labelled pandas objects."""

from hglm.results.results import HGLMResults

__all__ = ["HGLMResults"]
