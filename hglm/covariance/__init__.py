"""Correlation between the levels of a grouping: series, known matrices, pedigrees and space."""

from hglm.covariance.matrices import CAR, SAR, Covariance, Precision, resolve
from hglm.covariance.pedigree import pedigree_precision

__all__ = ["CAR", "SAR", "Covariance", "Precision", "pedigree_precision", "resolve"]
