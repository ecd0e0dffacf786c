"""The work on the cliques that a round makes: each node's neighbours, taken two at a time.

With u a node's column of the matrix and l = u / pivot, elimination subtracts l u' from the
clique, and the selected inverse needs Z l over the same clique. Both classes here do the part of
these that is off the diagonal, one by listing the pairs and one by dense products.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hglm._typing import Array
from hglm.linalg import dense
from hglm.linalg.indexing import Index, offsets, renumber
from hglm.linalg.layout import Layout


class PairList:
    """Cliques that are small beside their union."""

    def __init__(self, neighbours: sparse.csr_array, layout: Layout) -> None:
        entries = np.arange(neighbours.nnz)
        later = np.repeat(neighbours.indptr[1:], np.diff(neighbours.indptr)) - entries - 1
        starts = offsets(later)
        left = np.repeat(entries, later)
        right = np.arange(starts[-1]) + np.repeat(entries + 1 - starts[:-1], later)
        ends = neighbours.indices.astype(np.intp)
        self._slots = Index(layout.locate(ends[left], ends[right]))
        self._left, self._right = Index(left), Index(right)
        self.workspace = 3 * len(left)

    def update(self, values: Array, multipliers: Array, columns: Array) -> None:
        """Subtract each l u' from the matrix."""
        self._slots.subtract(values, self._left.take(multipliers) * self._right.take(columns))

    def subtract_product(self, out: Array, inverse: Array, multipliers: Array) -> None:
        """Subtract each Z l from `out`."""
        shared = self._slots.take(inverse)
        self._left.subtract(out, shared * self._right.take(multipliers))
        self._right.subtract(out, shared * self._left.take(multipliers))


class DenseProduct:
    """Cliques that each cover much of their union."""

    def __init__(self, neighbours: sparse.csr_array, layout: Layout) -> None:
        count, n = neighbours.shape
        reached, column = renumber(neighbours.indices, n)
        size = len(reached)
        self._shape = count, size
        self._cells = Index(np.repeat(size * np.arange(count), np.diff(neighbours.indptr)) + column)
        i, j = np.triu_indices(size, 1)
        self._upper, self._lower = Index(i * size + j), Index(j * size + i)
        self._slots = Index(layout.locate(reached[i], reached[j]))
        self.workspace = 2 * size * (count + size)

    def _spread(self, entries: Array) -> Array:
        count, size = self._shape
        if len(entries) == count * size:
            return entries.reshape(count, size, -1)
        matrix = np.zeros((count * size, entries.shape[1]))
        self._cells.put(matrix, entries)
        return matrix.reshape(count, size, -1)

    def update(self, values: Array, multipliers: Array, columns: Array) -> None:
        """Subtract each l u' from the matrix."""
        total = dense.product(self._spread(multipliers).transpose(1, 0, 2), self._spread(columns))
        self._slots.subtract(values, self._upper.take(total.reshape(-1, values.shape[1])))

    def subtract_product(self, out: Array, inverse: Array, multipliers: Array) -> None:
        """Subtract each Z l from `out`."""
        size, batch = self._shape[1], out.shape[1]
        shared, block = self._slots.take(inverse), np.zeros((size * size, batch))
        self._upper.put(block, shared)
        self._lower.put(block, shared)
        total = dense.product(self._spread(multipliers), block.reshape(size, size, batch))
        out -= self._cells.take(total.reshape(-1, batch))
