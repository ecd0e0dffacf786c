"""Elimination of many independent nodes at once."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from hglm._support.typing import Array
from hglm.numerics.linalg.cliques import DenseProduct, PairList
from hglm.numerics.linalg.indexing import Index, incidence, renumber
from hglm.numerics.linalg.layout import Layout
from hglm.numerics.linalg.ordering import IndependentSet

_PAIRS_AT_ONCE, _CELLS_AT_ONCE = 2**17, 2**19  # bound a part's workspace, listed or dense
_FEWEST_DENSE_PAIRS = 1000  # fewer do not repay the calls of a dense product
_DENSE_SHARE = 0.17  # of their union that cliques cover, from which that product is quicker
_LARGEST_LISTED_DEGREE = 150  # past this, a list of pairs takes too much memory
_SPARSE_PRODUCT_FROM = 4000  # multiplications that repay building a sparse matrix
_FEWEST_CLUSTER_PAIRS = 20  # smaller cliques do not repay a search for clusters
# A part has a fixed cost, so every 16 clusters raise the size that is worth one, up to 20 times.
_CLUSTERS_PER_RISE, _LARGEST_RISE = 16, 20


class Round:
    """Nodes of which no two are neighbours. Their slots hold columns of a unit triangle."""

    def __init__(self, part: IndependentSet, start: int, layout: Layout) -> None:
        nodes, neighbours = part
        degree = np.diff(neighbours.indptr)
        self._slots = slice(start, start + neighbours.nnz)
        self._nodes = Index(nodes)
        self._owners = Index(np.repeat(nodes, degree))
        self._neighbours = Index(neighbours.indices.astype(np.intp))
        self._structure = neighbours.indices, neighbours.indptr
        self._cliques: PairList | DenseProduct | None = None
        self.workspace = 2 * neighbours.nnz
        if neighbours.nnz > len(nodes):
            self._cliques = (DenseProduct if _is_dense(neighbours) else PairList)(part, layout)
            self.workspace += self._cliques.workspace

    def factor(self, values: Array) -> None:
        """Eliminate the nodes, in place."""
        columns = values[self._slots]
        multipliers = columns / self._owners.take(values)
        self._neighbours.subtract(values, multipliers * columns)
        if self._cliques is not None:
            self._cliques.update(values, multipliers, columns)
        columns[...] = multipliers

    def forward(self, values: Array, x: Array) -> None:
        """Take this round's step of the solve with the unit lower triangle."""
        if self._many_columns(x):
            x[:, :, 0] -= self._matrix(values, len(x)).T @ self._nodes.take(x)[:, :, 0]
        else:
            self._neighbours.subtract(x, values[self._slots, None] * self._owners.take(x))

    def backward(self, values: Array, x: Array) -> None:
        """Take this round's step of the solve with the unit upper triangle."""
        if self._many_columns(x):
            self._nodes.subtract(x, (self._matrix(values, len(x)) @ x[:, :, 0])[:, :, None])
        else:
            self._owners.subtract(x, values[self._slots, None] * self._neighbours.take(x))

    def invert(self, values: Array, inverse: Array) -> None:
        """Takahashi's recurrence: the column is z = −Z l, and the diagonal 1/pivot − l'z."""
        multipliers, columns = values[self._slots], inverse[self._slots]
        np.multiply(multipliers, self._neighbours.take(inverse), out=columns)
        np.negative(columns, out=columns)
        if self._cliques is not None:
            self._cliques.subtract_product(columns, inverse, multipliers)
        self._owners.subtract(inverse, multipliers * columns)

    def _many_columns(self, x: Array) -> bool:
        """Whether a sparse product, which passes over all of x, beats a gather and a scatter."""
        n, columns, batch = x.shape
        entries = self._slots.stop - self._slots.start
        return bool(batch == 1 and entries * columns > max(_SPARSE_PRODUCT_FROM, n * columns // 2))

    def _matrix(self, values: Array, n: int) -> sparse.csr_array:
        shape = len(self._nodes.positions), n
        return sparse.csr_array((values[self._slots, 0], *self._structure), shape=shape)


def _pairs(neighbours: sparse.csr_array) -> Array:
    degree: Array = np.diff(neighbours.indptr).astype(np.intp)
    return np.asarray(degree * (degree - 1) // 2)


def _union_size(neighbours: sparse.csr_array) -> int:
    return len(renumber(neighbours.indices, neighbours.shape[1])[0])


def _is_dense(neighbours: sparse.csr_array) -> bool:
    """Whether dense products are cheaper than a list of pairs, in time or in memory."""
    pairs = _pairs(neighbours).mean()
    if pairs * neighbours.shape[0] < _FEWEST_DENSE_PAIRS:
        return False
    threshold = min(_DENSE_SHARE * _union_size(neighbours), _LARGEST_LISTED_DEGREE)
    return bool(np.sqrt(2 * pairs) > threshold)


def split(whole: IndependentSet) -> Iterator[IndependentSet]:
    """Cut a round into parts that each suit one kind of product, and have a bounded workspace."""
    if whole.neighbours.nnz == len(whole.nodes):
        yield whole
        return
    for nodes, neighbours in _clusters(whole):
        if _is_dense(neighbours):
            size = _union_size(neighbours)
            label = np.arange(len(nodes)) // max(size, _CELLS_AT_ONCE // size)
        else:
            label = np.cumsum(_pairs(neighbours)) // _PAIRS_AT_ONCE
        cuts = [0, *(np.flatnonzero(np.diff(label)) + 1), len(nodes)]
        if len(cuts) == 2:
            yield IndependentSet(nodes, neighbours)
            continue
        for start, stop in pairwise(cuts):
            yield IndependentSet(nodes[start:stop], neighbours[start:stop])


def _clusters(whole: IndependentSet) -> Iterator[IndependentSet]:
    """Set apart each cluster of nodes that shares its neighbours, and the nodes of high degree."""
    nodes, neighbours = whole
    pairs, degree = _pairs(neighbours), np.diff(neighbours.indptr)
    if pairs.max() < _FEWEST_CLUSTER_PAIRS or _is_dense(neighbours):
        yield whole
        return
    n = neighbours.shape[1]
    anchor = neighbours.indices[neighbours.indptr[:-1]]
    links = incidence(np.repeat(anchor, degree), neighbours.indices, (n, n))
    cluster = connected_components(links, directed=False)[1][anchor]
    work = np.bincount(cluster, pairs)
    rise = min(1 + np.count_nonzero(work) / _CLUSTERS_PER_RISE, _LARGEST_RISE)
    large = work >= _FEWEST_DENSE_PAIRS * rise
    label = np.where(large[cluster], 2 * cluster + 2, 0) + (degree > _LARGEST_LISTED_DEGREE)
    for part in np.unique(label):
        members = np.flatnonzero(label == part)
        yield IndependentSet(nodes[members], neighbours[members])
