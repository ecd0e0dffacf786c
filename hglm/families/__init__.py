"""Distributions of the response and of the random effects, and the links between them."""

from hglm.families.effects import Effect
from hglm.families.family import Family
from hglm.families.links import Link
from hglm.families.lookup import get_effect, get_family
from hglm.families.response import Response, ResponseParameter, Rows

__all__ = [
    "Effect",
    "Family",
    "Link",
    "Response",
    "ResponseParameter",
    "Rows",
    "get_effect",
    "get_family",
]
