"""Distributions of the response and of the random effects, and the links between them."""

from hglm.families.effects import Effect
from hglm.families.family import Family, Rows
from hglm.families.links import Link
from hglm.families.lookup import get_effect, get_family

__all__ = ["Effect", "Family", "Link", "Rows", "get_effect", "get_family"]
