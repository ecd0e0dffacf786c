"""From a problem to its estimates: choose the rule, maximise, and say how it went."""

from hglm.fitting.accuracy import Integration, cheap_recipe, recipe_for
from hglm.fitting.estimate import Estimate, accurate_recipe, estimate, refit, rough_laplace

__all__ = [
    "Estimate",
    "Integration",
    "accurate_recipe",
    "cheap_recipe",
    "estimate",
    "recipe_for",
    "refit",
    "rough_laplace",
]
