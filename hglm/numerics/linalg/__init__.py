"""Sparse Cholesky factors of many matrices that share one pattern."""

from hglm.numerics.linalg.cholesky import Cholesky, Pattern

__all__ = ["Cholesky", "Pattern"]
