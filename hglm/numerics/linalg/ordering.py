"""The sparse part of the elimination order: rounds of nodes, no two of which are neighbours.

A graph is a pair of arrays, ``low < high``, with the two ends of each edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hglm._support import limits
from hglm._support.typing import Array
from hglm.errors import LimitError
from hglm.numerics.linalg.indexing import incidence, renumber

_LARGEST_DEGREE = 16  # dense blocks suit higher degrees better
# A round has a fixed cost, so it must take this many nodes and this share of them, or the large
# share if their degree is high.
_SMALLEST_ROUND, _SMALLEST_SHARE, _LARGE_SHARE = 4, 0.03, 0.2
_DEGREE_SLACK = 1.3  # times the lowest decile: a little more fill buys a larger round
_LUBY_PASSES = 4  # each settles most of the nodes that are left
_BITS = 64  # in a word
_PAIRS_PER_WORD = 0.4  # pairs that a sparse product joins in the time of one union of two words
_GOLDEN_RATIO = 0.6180339887498949


class IndependentSet(NamedTuple):
    """Nodes eliminated together, and a row for each with its neighbours at that time."""

    nodes: Array
    neighbours: sparse.csr_array


def check_dense_block(size: int) -> None:
    """Refuse a dense block that is past the limit."""
    if size > limits.DENSE_BLOCK:
        raise LimitError(
            f"The random effects are so interlinked that fitting them needs a dense matrix of "
            f"about {size:,} rows; the limit is {limits.DENSE_BLOCK:,}. Check whether a grouping "
            "column is really a row identifier or a continuous variable, and whether factors "
            "that look crossed are nested, as in (1|a/b). Otherwise merge levels or drop a term."
        )


def peel(n: int, low: Array, high: Array, first: int) -> tuple[list[IndependentSet], Array, Array]:
    """Eliminate the leading nodes, then nodes of low degree for as long as that is cheap.

    Returns the rounds, and the graph that is left. A node with no neighbours needs no work, and
    is in neither.
    """
    rounds = []
    while len(low):
        if low.min() < first:
            chosen = _leading(n, low, high, first)
        else:
            chosen = _low_degree(n, low, high)
            if not chosen.any():
                break
        eliminated, low, high = _eliminate(chosen, low, high)
        rounds.append(eliminated)
    return rounds, low, high


def _leading(n: int, low: Array, high: Array, first: int) -> Array:
    """Mark the lowest node that is left in each leading clique."""
    chosen = np.zeros(n, dtype=bool)
    chosen[low] = True
    chosen[high] = False
    chosen[first:] = False
    return chosen


def _low_degree(n: int, low: Array, high: Array) -> Array:
    """Mark an independent set of nodes of low degree, or none if a round would not pay."""
    degree = np.bincount(low, minlength=n) + np.bincount(high, minlength=n)
    nodes = np.flatnonzero(degree)
    decile = np.partition(degree[nodes], len(nodes) // 10)[len(nodes) // 10]
    chosen = np.zeros(n, dtype=bool)
    if decile > len(nodes) / 2:
        return chosen
    if decile <= _LARGEST_DEGREE:
        ceiling, share = min(_DEGREE_SLACK * decile + 1, _LARGEST_DEGREE), _SMALLEST_SHARE
    else:
        ceiling, share = 2 * decile, _LARGE_SHARE
    free = (degree > 0) & (degree <= ceiling)
    # Luby's algorithm: a node joins if no free neighbour has a lower degree. A low-discrepancy
    # sequence breaks ties, so that a chain has many local minima.
    priority = degree.astype(float)
    priority[nodes] += np.arange(len(nodes)) * _GOLDEN_RATIO % 1
    for _ in range(_LUBY_PASSES):
        contested = free[low] & free[high]
        low, high = low[contested], high[contested]
        winners = free.copy()
        winners[np.where(priority[low] < priority[high], high, low)] = False
        chosen |= winners
        free &= ~winners
        free[low[winners[high]]] = False
        free[high[winners[low]]] = False
    count = np.count_nonzero(chosen)
    if count < max(_SMALLEST_ROUND, share * len(nodes)) or count < degree[chosen].mean():
        chosen[:] = False
    return chosen


def _eliminate(chosen: Array, low: Array, high: Array) -> tuple[IndependentSet, Array, Array]:
    """Remove the chosen nodes, and join the neighbours of each."""
    n = len(chosen)
    at_low, at_high = chosen[low], chosen[high]
    nodes, owner = renumber(np.concatenate([low[at_low], high[at_high]]), n)
    neighbours = incidence(owner, np.concatenate([high[at_low], low[at_high]]), (len(nodes), n))
    kept = ~(at_low | at_high)
    low, high = low[kept], high[kept]
    if neighbours.nnz > len(nodes):
        graph = _fill(neighbours)
        if len(low):
            graph = graph + incidence(low, high, (n, n))
        low = np.repeat(np.arange(n, dtype=graph.indices.dtype), np.diff(graph.indptr))
        upper = low < graph.indices
        low, high = low[upper], graph.indices[upper]
    return IndependentSet(nodes, neighbours), low, high


def _fill(neighbours: sparse.csr_array) -> sparse.csr_array:
    """A matrix that is true, above its diagonal, where two nodes share an eliminated neighbour."""
    count, n = neighbours.shape
    degree = np.diff(neighbours.indptr).astype(float)
    check_dense_block(int(degree.max()))
    reached, column = renumber(neighbours.indices, n)
    size, work = len(reached), degree @ degree
    if work > limits.DENSE_BLOCK**2:
        check_dense_block(size)
    words = -(-size // _BITS)
    if work < _PAIRS_PER_WORD * (words * neighbours.nnz + size**2):
        return neighbours.T.tocsr() @ neighbours
    # As sets of bits: a node's new neighbours are the union of the cliques that hold it.
    owner = np.repeat(np.arange(count), np.diff(neighbours.indptr))
    cliques = np.zeros(words * count, dtype=np.uint64)
    np.add.at(cliques, column // _BITS * count + owner, 1 << (column % _BITS).astype(np.uint64))
    holders = sparse.csr_array((neighbours.data, column, neighbours.indptr)).tocsc()
    owner, union = holders.indices.astype(np.intp), np.empty((size, words), dtype="<u8")
    for word, bits in enumerate(cliques.reshape(words, count)):
        union[:, word] = np.bitwise_or.reduceat(bits.take(owner), holders.indptr[:-1])
    joined = np.unpackbits(union.view(np.uint8), axis=1, count=size, bitorder="little").view(bool)
    low, high = np.divmod(np.flatnonzero(np.triu(joined, 1)), size)
    return incidence(reached[low], reached[high], (n, n))
