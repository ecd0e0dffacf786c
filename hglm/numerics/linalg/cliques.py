"""The work on the cliques that a round makes: each node's neighbours, taken two at a time.

With u a node's column of the matrix and l = u / pivot, elimination subtracts l u' from the
clique, and the selected inverse needs Z l over the same clique. Both classes here do the part of
these that is off the diagonal, one by listing the pairs and one by dense products.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.numerics.linalg import dense
from hglm.numerics.linalg.indexing import Index, narrow, offsets, renumber
from hglm.numerics.linalg.layout import Layout
from hglm.numerics.linalg.ordering import IndependentSet

_SPARSE_PRODUCT_FROM = 20_000  # pairs that repay building a sparse matrix


class PairList:
    """Cliques that are small beside their union."""

    def __init__(self, part: IndependentSet, layout: Layout) -> None:
        neighbours = part.neighbours
        entries = np.arange(neighbours.nnz)
        later = np.repeat(neighbours.indptr[1:], np.diff(neighbours.indptr)) - entries - 1
        starts = offsets(later)
        left = np.repeat(entries, later)
        right = np.arange(starts[-1]) + np.repeat(entries + 1 - starts[:-1], later)
        self._slots = Index(narrow(layout.locate_pairs(neighbours.indices, left, right)))
        self._left, self._right = Index(narrow(left)), Index(narrow(right))
        self._starts = starts.astype(self._right.positions.dtype)
        self.workspace = 3 * len(left)

    def update(self, values: Array, multipliers: Array, columns: Array) -> None:
        """Subtract each l u' from the matrix."""
        self._slots.subtract(values, self._left.take(multipliers) * self._right.take(columns))

    def subtract_product(self, out: Array, inverse: Array, multipliers: Array) -> None:
        """Subtract each Z l from `out`."""
        shared = self._slots.take(inverse)
        if out.shape[1] == 1 and len(shared) > _SPARSE_PRODUCT_FROM:
            structure = shared[:, 0], self._right.positions, self._starts
            upper = sparse.csr_array(structure, shape=(len(out), len(out)))
            out -= upper @ multipliers + upper.T @ multipliers
        else:
            self._left.subtract(out, shared * self._right.take(multipliers))
            self._right.subtract(out, shared * self._left.take(multipliers))


class DenseProduct:
    """Cliques that each cover much of their union."""

    def __init__(self, part: IndependentSet, layout: Layout) -> None:
        self._nodes, neighbours = Index(part.nodes), part.neighbours
        count, n = neighbours.shape
        reached, column = renumber(neighbours.indices, n)
        size = len(reached)
        self._shape = count, size
        degree = np.diff(neighbours.indptr)
        self._cells = Index(narrow(np.repeat(size * np.arange(count), degree) + column))
        i, j = np.triu_indices(size, 1)
        self._upper, self._lower = Index(narrow(i * size + j)), Index(narrow(j * size + i))
        self._slots = Index(narrow(layout.locate_pairs(reached, i, j)))
        self.workspace = 2 * size * (count + size)

    def _as_dense(self, entries: Array) -> Array:
        count, size = self._shape
        if len(entries) == count * size:
            return entries.reshape(count, size, -1)
        matrix = np.zeros((count * size, entries.shape[1]))
        self._cells.put(matrix, entries)
        return matrix.reshape(count, size, -1)

    def update(self, values: Array, multipliers: Array, columns: Array) -> None:
        """Subtract each l u' from the matrix."""
        total = dense.gram(self._as_dense(columns) / np.sqrt(self._nodes.take(values))[:, None])
        self._slots.subtract(values, self._upper.take(total.reshape(-1, values.shape[1])))

    def subtract_product(self, out: Array, inverse: Array, multipliers: Array) -> None:
        """Subtract each Z l from `out`."""
        size, batch = self._shape[1], out.shape[1]
        shared, block = self._slots.take(inverse), np.zeros((size * size, batch))
        self._upper.put(block, shared)
        self._lower.put(block, shared)
        total = dense.product(self._as_dense(multipliers), block.reshape(size, size, batch))
        out -= self._cells.take(total.reshape(-1, batch))
