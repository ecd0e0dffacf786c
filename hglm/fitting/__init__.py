"""From a problem to its estimates: choose the rule, maximise, and say how it went."""

from hglm.fitting.accuracy import Integration, accurate_recipe
from hglm.fitting.estimate import Estimate, estimate

__all__ = ["Estimate", "Integration", "accurate_recipe", "estimate"]
