"""Array helpers: sums by group, and stacks of small matrices held in the two leading axes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from hglm._support.typing import Array

_LEAST_PIVOT = 1e-14  # relative to its diagonal entry; a smaller one is rounding error
_LONG_STACK = 1000  # matrices, from which BLAS is the quicker to multiply them all by one
_CHUNK = 100_000  # products that are held at once, to stay in the cache


class Groups:
    """A partition of the first axis."""

    def __init__(self, codes: Array, count: int) -> None:
        self.codes, self.count = codes, count
        self.is_sorted = bool(np.all(codes[1:] >= codes[:-1]))

    @cached_property
    def starts(self) -> Array:
        """Where each group would start if the members were sorted, and then their number."""
        return np.append(0, np.bincount(self.codes, minlength=self.count).cumsum())

    @cached_property
    def indicator(self) -> sparse.sparray:
        size = len(self.codes)
        index, shape = index_type(max(size, self.count)), (self.count, size)
        ones, members = np.ones(size), np.arange(size + 1, dtype=index)
        if self.is_sorted:  # each sum is then a run, which is quicker to add
            return sparse.csr_array((ones, members[:-1], self.starts.astype(index)), shape=shape)
        return sparse.csc_array((ones, self.codes.astype(index), members), shape=shape)

    def sum(self, values: Array) -> Array:
        return sparse_product(self.indicator, values)

    def expand(self, values: Array) -> Array:
        """Each member's copy of its group's value."""
        return values.take(self.codes, axis=0)


class Memberships(Groups):
    """Like `Groups`, where a member is in several groups. `codes` and `weights` are (size, m)."""

    def __init__(self, codes: Array, weights: Array, count: int) -> None:
        self.codes, self.count = codes[:, 0], count
        starts = codes.shape[1] * np.arange(len(codes) + 1)
        entries = np.broadcast_to(weights, codes.shape).ravel(), codes.ravel(), starts
        self.indicator = sparse.csc_array(entries, shape=(count, len(codes)))

    def expand(self, values: Array) -> Array:
        return sparse_product(self.indicator.T, values)


class Products(Groups):
    """Like `Memberships`, where a member's weight in group c is left[:, a[c]]·right[:, b[c]].

    Those are formed for a few members at a time, since each member is in every group.
    """

    def __init__(self, left: Array, right: Array, pairs: tuple[Array, ...]) -> None:
        self._left, self._right, self._pairs = left, right, pairs
        self._members = np.flatnonzero(left.any(axis=1) & right.any(axis=1))
        self.count = len(pairs[0]) if len(self._members) else 0

    def sum(self, values: Array) -> Array:
        sums = (np.tensordot(weights, values[some], (0, 0)) for some, weights in self._chunks())
        return sum(sums, np.zeros((self.count, *values.shape[1:])))

    def expand(self, values: Array) -> Array:
        result = np.zeros((len(self._left), *values.shape[1:]))
        for some, weights in self._chunks():
            result[some] = np.tensordot(weights, values, 1)
        return result

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        step = max(_CHUNK // max(self.count, 1), 1)
        for start in range(0, len(self._members), step):
            some = self._members[start : start + step]
            yield some, self._left[some][:, self._pairs[0]] * self._right[some][:, self._pairs[1]]


def index_type(largest: int) -> type[np.int32 | np.int64]:
    """Choose the narrower type for sparse indices where it is wide enough."""
    return np.int32 if largest < 2**31 - 1 else np.int64


def sparse_product(matrix: sparse.sparray, values: Array) -> Array:
    """Multiply the first axis of `values`, however many follow it."""
    trailing = values.shape[1:]
    flat: Array = matrix @ values.reshape(len(values), math.prod(trailing))
    return flat.reshape(len(flat), *trailing)


def product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices, broadcasting the trailing axes."""
    if left.shape[1] == 1:
        return left * right
    n_left, n_right = math.prod(left.shape[2:]), math.prod(right.shape[2:])
    if n_left == 1 and n_right > _LONG_STACK:
        return np.tensordot(left.reshape(left.shape[:2]), right, 1)
    if n_right == 1 and n_left > _LONG_STACK and left.ndim == right.ndim:
        flat = right.reshape(right.shape[:2]).T @ left.reshape(*left.shape[:2], -1)
        return np.asarray(flat.reshape(*flat.shape[:2], *left.shape[2:]))
    result: Array = np.einsum("ij...,jk...->ik...", left, right)
    return result


def transpose(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return stack.swapaxes(0, 1)


def contract(tensor: Array, other: Array, axes: int = 1) -> Array:
    """Sum tensor·other over the leading `axes` of both, which have one length."""
    first, *rest = np.ndindex(other.shape[:axes])
    total: Array = tensor[first] * other[first]
    for index in rest:
        total += tensor[index] * other[index]
    return total


def inverse(stack: Array) -> Array:
    """Invert each matrix of a stack whose leading minors are not zero, by Gauss–Jordan."""
    result = stack.copy()
    for j in range(len(result)):
        column = result[:, j].copy()
        result[:, j], result[j, j] = 0, 1
        result[j] /= column[j]
        column[j] = 0
        result -= column[:, None] * result[j]
    return result


def semidefinite_cholesky(stack: Array) -> Array:
    """Factor each matrix of a stack, leaving a column of zeros where its pivot vanishes."""
    root, rest = np.zeros_like(stack), stack.copy()
    for j in range(len(root)):
        is_positive = rest[j, j] > _LEAST_PIVOT * np.abs(stack[j, j])
        root[j:, j] = rest[j:, j] / np.sqrt(np.where(is_positive, rest[j, j], np.inf))
        rest -= root[:, None, j] * root[None, :, j]
    return root


def inner_products(columns: Array) -> Array:
    """Form columns′columns for each member of a batch: (n, c, B) gives (B, c, c)."""
    stack = np.ascontiguousarray(columns.transpose(2, 0, 1))
    return np.asarray(stack.transpose(0, 2, 1) @ stack)


def positive_cholesky(matrices: Array) -> Array:
    """Factor a (B, p, p) stack; a member that is not positive definite gives NaN."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([positive_cholesky(half) for half in np.array_split(matrices, 2)])
