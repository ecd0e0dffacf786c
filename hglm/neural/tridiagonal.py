"""Symmetric positive definite tridiagonal matrices, by LAPACK, at a cost linear in their size.

A training step may need a log-determinant and its gradient, and PyTorch has no banded routines.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from hglm._support.typing import Array


class Tridiagonal(NamedTuple):
    """The diagonal, and the entries next to it."""

    diagonal: Tensor  # (size,)
    off: Tensor  # (size − 1,)

    def log_det(self) -> Tensor:
        """The log-determinant, which autograd can differentiate once."""
        return _LogDet.apply(*self)  # type: ignore[no-untyped-call, no-any-return]

    def solve(self, right: Tensor) -> Tensor:
        """A⁻¹ right, for a vector or a matrix, outside autograd."""
        pivots, multipliers = _factor(*map(to_numpy, self))
        if len(pivots) < 2:
            return right.detach() / self.diagonal.detach().reshape(-1, *[1] * (right.ndim - 1))
        return right.new_tensor(lapack.dpttrs(pivots, multipliers, to_numpy(right))[0])

    def selected_inverse(self) -> Tridiagonal:
        """The same entries of A⁻¹, outside autograd."""
        diagonal, off = map(to_numpy, self)
        pivots, multipliers = _factor(diagonal, off)
        # Eliminate from both ends: 1 / (A⁻¹)ᵢᵢ is what both leave of Aᵢᵢ.
        from_below = _factor(diagonal[::-1], off[::-1])[0][::-1]
        inverse = 1 / (pivots + from_below - diagonal)
        new = self.diagonal.new_tensor
        return Tridiagonal(new(inverse), new(-multipliers * inverse[1:]))


class _LogDet(torch.autograd.Function):
    """d log|A| = tr(A⁻¹ dA), which needs A⁻¹ on the three bands only."""

    @staticmethod
    def forward(ctx: Any, diagonal: Tensor, off: Tensor) -> Tensor:
        ctx.save_for_backward(diagonal, off)
        pivots, _ = _factor(to_numpy(diagonal), to_numpy(off))
        return diagonal.new_tensor(np.log(pivots).sum())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, Tensor]:
        inverse = Tridiagonal(*ctx.saved_tensors).selected_inverse()
        return slope * inverse.diagonal, 2 * slope * inverse.off


def to_numpy(values: Tensor) -> Array:
    """A tensor's values in double precision on the host."""
    return values.detach().cpu().double().numpy()


def _factor(diagonal: Array, off: Array) -> tuple[Array, Array]:
    """D and the band of L in A = L D L′. The pivots are NaN where A is not positive definite."""
    if len(diagonal) < 2:
        return diagonal, off
    pivots, multipliers, failed = lapack.dpttrf(diagonal, off)
    return np.full_like(pivots, np.nan) if failed else pivots, multipliers
