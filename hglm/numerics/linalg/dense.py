"""Dense kernels on stacks of matrices, with the batch as the last axis.

Each kernel loops over whichever is cheaper: the members, calling LAPACK, or the rows, with all
members at once. Symmetric and triangular matrices are held in their upper triangles, which
LAPACK sees as the lower triangle of the transpose. What lies below the diagonal is arbitrary.
"""

from __future__ import annotations

from math import prod

import numpy as np
from scipy.linalg import blas, lapack

from hglm._support.typing import Array

THREADED_BLOCK = 800  # rows from which a dense block repays BLAS threads
_LARGEST_BY_ROWS = 40  # past this size, LAPACK's speed outweighs a call for each member
_LARGEST_EINSUM = 1500  # multiplications a member, past which BLAS repays two transposes
_STRIP_CELLS, _LEAST_STRIP_ROWS = 2**14, 64  # a strip stays in the cache, yet repays its call


def _by_rows(matrix: Array) -> bool:
    size, _, batch = matrix.shape
    return bool(size <= _LARGEST_BY_ROWS and batch > 2 * size)


def diagonal(matrix: Array) -> Array:
    """A writable view of the diagonals of a contiguous stack."""
    size = len(matrix)
    return matrix.reshape(size * size, -1)[:: size + 1]


def product(left: Array, right: Array) -> Array:
    """The matrix product of each member."""
    if left.shape[2] == 1:
        return np.asarray(left[:, :, 0] @ right[:, :, 0])[:, :, None]
    if left.shape[0] * left.shape[1] * right.shape[1] <= _LARGEST_EINSUM or right.shape[1] == 1:
        return np.asarray(np.einsum("ikb,kjb->ijb", left, right))
    return batch_last(batch_first(left) @ batch_first(right))


def times_symmetric(left: Array, upper: Array) -> Array:
    """The product of each member with a symmetric matrix. Here the batch is the first axis."""
    if len(left) == 1:
        return np.asarray(blas.dsymm(1.0, upper[0].T, left[0].T, lower=1).T[None])
    below = np.tri(upper.shape[1], k=-1, dtype=bool)
    return np.asarray(left @ np.where(below, upper.swapaxes(1, 2), upper))


def subtract_product(total: Array, left: Array, right: Array) -> None:
    """Subtract each member's left·right' from a contiguous stack."""
    if total.shape[2] > 1:
        total -= product(left, right.transpose(1, 0, 2))
    else:
        a, b, c = right[:, :, 0].T, left[:, :, 0].T, total[:, :, 0].T
        blas.dgemm(-1.0, a, b, 1.0, c, trans_a=1, overwrite_c=1)


def subtract_gram(total: Array, matrix: Array) -> None:
    """Subtract each member's X'X from a contiguous stack."""
    if total.shape[2] > 1:
        total -= product(matrix.transpose(1, 0, 2), matrix)
    else:
        blas.dsyrk(-1.0, matrix[:, :, 0].T, 1.0, total[:, :, 0].T, lower=1, overwrite_c=1)


def batch_first(array: Array) -> Array:
    """The same numbers, contiguous, with the last axis moved to the front."""
    *shape, batch = array.shape
    return _transposed(array.reshape(prod(shape), batch)).reshape(batch, *shape)


def batch_last(stack: Array) -> Array:
    """The same numbers, contiguous, with the first axis moved to the back."""
    batch, *shape = stack.shape
    return _transposed(stack.reshape(batch, prod(shape))).reshape(*shape, batch)


def _transposed(matrix: Array) -> Array:
    """A contiguous transpose, copied in strips."""
    if min(matrix.shape) < 2:
        return np.ascontiguousarray(matrix.T)
    result = np.empty(matrix.shape[::-1])
    step = max(_LEAST_STRIP_ROWS, _STRIP_CELLS // matrix.shape[1])
    for start in range(0, len(matrix), step):
        result[:, start : start + step] = matrix[start : start + step].T
    return result


def factorise(matrix: Array) -> None:
    """Overwrite A by R, where A = R'R. A member that is not positive definite gets NaN."""
    if _by_rows(matrix):
        for j in range(len(matrix)):
            row = matrix[j, j:]
            if j:
                row -= np.einsum("kb,kjb->jb", matrix[:j, j], matrix[:j, j:])
            row /= np.sqrt(row[0])
        return
    for member in range(matrix.shape[2]):
        lower = matrix[:, :, member].T
        root, failed = lapack.dpotrf(lower, lower=1, clean=0, overwrite_a=1)
        if failed or root is not lower:
            lower[...] = np.nan if failed else root


def solve(root: Array, right: Array, *, transpose: bool) -> Array:
    """R⁻¹ right, or R⁻ᵀ right."""
    result = right.copy()
    substitute(root, result, transpose=transpose)
    return result


def substitute(root: Array, x: Array, *, transpose: bool) -> None:
    """Overwrite x by R⁻¹x, or by R⁻ᵀx."""
    if _by_rows(root):
        size = len(root)
        for j in range(size) if transpose else reversed(range(size)):
            known = slice(0, j) if transpose else slice(j + 1, size)
            weights = root[known, j] if transpose else root[j, known]
            x[j] -= np.einsum("kb,kcb->cb", weights, x[known])
            x[j] /= root[j, j]
        return
    for member in range(root.shape[2]):
        lower, columns = root[:, :, member].T, x[:, :, member].T
        if len(columns) == 1:
            columns[0] = blas.dtrsv(lower, columns[0], lower=1, trans=not transpose)
        else:
            columns[...] = blas.dtrsm(
                1.0, lower, columns, side=1, lower=1, trans_a=transpose, overwrite_b=1
            )


def invert(root: Array, out: Array) -> None:
    """Write the upper triangle of (R'R)⁻¹ to `out`."""
    if _by_rows(root):
        for j in reversed(range(len(root))):
            rest = slice(j + 1, None)
            weights = root[j, rest] / -root[j, j]
            out[j, rest] = out[rest, j] = np.einsum("kb,kjb->jb", weights, out[rest, rest])
            out[j, j] = root[j, j] ** -2 + np.einsum("kb,kb->b", weights, out[j, rest])
        return
    out[...] = root
    for member in range(root.shape[2]):
        lower = out[:, :, member].T
        inverse, _ = lapack.dpotri(lower, lower=1, overwrite_c=1)
        if inverse is not lower:
            lower[...] = inverse


def inverse(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log determinants of a (B, n, n) stack; NaN where not positive definite."""
    inverses, log_dets = np.full_like(matrices, np.nan), np.full(len(matrices), np.nan)
    for member, matrix in enumerate(matrices):
        root, failed = lapack.dpotrf(matrix.T, lower=1)
        if not failed:
            log_dets[member] = 2 * np.log(np.diag(root)).sum()
            lower = lapack.dpotri(root, lower=1, overwrite_c=1)[0]
            np.add(lower, lower.T, out=inverses[member])
            np.einsum("ii->i", inverses[member])[...] /= 2
    return inverses, log_dets
