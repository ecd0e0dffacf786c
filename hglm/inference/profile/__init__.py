"""The profile likelihood of θ, and the normalised profile h-likelihood of a random unknown."""

from hglm.inference.profile.intervals import ProfileIntervals

__all__ = ["ProfileIntervals"]
