"""Sparse Cholesky factors of many matrices that share one pattern."""

from hglm.linalg.cholesky import Cholesky
from hglm.linalg.pattern import Pattern

__all__ = ["Cholesky", "Pattern"]
