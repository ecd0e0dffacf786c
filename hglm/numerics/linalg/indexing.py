"""Gathers and scatters along the first axis, by the cheapest means that the positions allow."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from hglm._support.typing import Array


class Index:
    """Fixed positions along the first axis of C-contiguous arrays. They may repeat."""

    def __init__(self, positions: Array) -> None:
        self.positions = positions
        self.run = _as_slice(positions)

    def take(self, array: Array) -> Array:
        """``array[positions]``, which may be a view."""
        return array.take(self.positions, axis=0) if self.run is None else array[self.run]

    def put(self, array: Array, values: Array) -> None:
        """``array[positions] = values``."""
        if self.run is not None:
            array[self.run] = values
        elif array.size == len(array):
            array.ravel()[self.positions] = values.ravel()
        else:
            array[self.positions] = values

    def subtract(self, array: Array, values: Array) -> None:
        """``array[positions] -= values``, summing over repeats."""
        if self.run is not None:
            array[self.run] -= values
        elif array.size == len(array):
            np.subtract.at(array.ravel(), self.positions, values.ravel())
        else:
            distinct, summation = self._repeats
            if summation is not None:
                values = summation @ values.reshape(len(values), -1)
            array[distinct] -= values.reshape(len(values), *array.shape[1:])

    @cached_property
    def _repeats(self) -> tuple[Array | slice, sparse.csr_array | None]:
        """The distinct positions, and the matrix that sums onto them if any repeats."""
        distinct, label = np.unique(self.positions, return_inverse=True)
        size = len(label)
        if len(distinct) == size:
            return self.positions, None
        summation = sparse.csc_array((np.ones(size), label, np.arange(size + 1))).tocsr()
        return _as_slice(distinct) or distinct, summation


def _as_slice(positions: Array) -> slice | None:
    if not len(positions):
        return slice(0, 0)
    start, stop = int(positions[0]), int(positions[-1]) + 1
    if stop - start == len(positions) and (positions[1:] > positions[:-1]).all():
        return slice(start, stop)
    return None


def offsets(counts: Array) -> Array:
    """Where each of consecutive runs of these lengths starts, and where the last one ends."""
    result = np.zeros(len(counts) + 1, dtype=np.intp)
    np.cumsum(counts, out=result[1:])
    return result


def incidence(rows: Array, cols: Array, shape: tuple[int, int]) -> sparse.csr_array:
    """The Boolean matrix that is true at the given entries."""
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, cols)), shape=shape)


def renumber(labels: Array, size: int) -> tuple[Array, Array]:
    """``np.unique(labels, return_inverse=True)`` without a sort, for labels below `size`."""
    present = np.zeros(size, dtype=bool)
    present[labels] = True
    distinct = np.flatnonzero(present)
    number = np.empty(size, dtype=np.intp)
    number[distinct] = np.arange(len(distinct))
    return distinct, number[labels]
