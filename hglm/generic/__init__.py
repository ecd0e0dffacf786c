"""Models that no formula covers, from the user's own log densities.

Arrays here lead with the batch, as the user's functions see it: θ is (B, size) and the effects
are (B, blocks, terms).
"""

from hglm.generic.model import GenericHLikelihoodModel
from hglm.generic.results import GenericHLikelihoodResults

__all__ = ["GenericHLikelihoodModel", "GenericHLikelihoodResults"]
