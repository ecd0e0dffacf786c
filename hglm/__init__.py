"""Hierarchical generalised linear models by the h-likelihood."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hglm import datasets, errors
from hglm._version import __version__
from hglm.covariance import CAR, SAR, Covariance, Precision
from hglm.covariance.pedigree import pedigree_precision
from hglm.io import load
from hglm.model import HGLM, hglm
from hglm.results import HGLMResults
from hglm.results.comparison import anova

if TYPE_CHECKING:
    from hglm.generic import GenericHLikelihoodModel

__all__ = [
    "CAR",
    "HGLM",
    "SAR",
    "Covariance",
    "GenericHLikelihoodModel",
    "HGLMResults",
    "Precision",
    "__version__",
    "anova",
    "datasets",
    "errors",
    "hglm",
    "load",
    "pedigree_precision",
]


def __getattr__(name: str) -> Any:
    if name in ("confidence", "neural", "sklearn"):  # slow to import, so loaded on first use
        return import_module(f"hglm.{name}")
    if name == "GenericHLikelihoodModel":
        return import_module("hglm.generic").GenericHLikelihoodModel
    raise AttributeError(f"module 'hglm' has no attribute {name!r}")
