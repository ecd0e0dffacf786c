"""The dense part of the elimination order: a tree of supernodes.

Work is counted as Σc² over the columns of the factor, where c is a column's length.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from hglm._support import limits
from hglm._support.typing import Array
from hglm.numerics.linalg.indexing import incidence, offsets, renumber
from hglm.numerics.linalg.ordering import check_dense_block

# No order saves much on a graph with so few nodes, so large a share of all edges, or a wavefront
# that holds so large a share of its nodes.
_ALWAYS_DENSE, _DENSE_SHARE, _WAVEFRONT_SHARE = 300, 0.5, 0.8
_HUB_QUANTILE = 0.9  # of the degrees; hubs widen the wavefront, but cost little if eliminated last
# The work that takes as long as the calls for a front, and as passing on one entry of an update.
_FRONT_WORK = 1e6
_UPDATE_WORK = 40
# The same for a sparse update of one pair; and the pairs that repay a search for components.
_PAIR_WORK, _FEWEST_PAIRS = 50, 50_000
# For each edge, the dense work below which a search does not repay itself.
_SEARCH_WORK = 6000
_WORTH_A_SECOND_ORDER = 2e9  # work below which the diffusion costs more than it saves
# Sloan's order finds a narrower wavefront than its guide: up to this much less work, by counting a
# lag of one wavefront behind the guide as so many new nodes.
_SLOAN_GAIN, _SLOAN_LAG = 2, 4
_DIFFUSION_STEPS = 150  # the order needs only the rough shape of the Fiedler vector


class Supernode(NamedTuple):
    """Nodes eliminated as one dense block, and the later nodes that they touch, both in order."""

    nodes: Array
    boundary: Array


def supernodes(n: int, low: Array, high: Array) -> list[Supernode]:
    """Cover the graph by supernodes, children before their parents."""
    if not len(low):
        return []
    nodes, ends = renumber(np.concatenate([low, high]), n)
    size, low, high = len(nodes), ends[: len(low)], ends[len(low) :]
    # This many edges cannot lie in two components.
    if len(low) > (size - 1) * (size - 2) // 2:
        check_dense_block(size)
        return [Supernode(nodes, nodes[:0])]
    graph = incidence(low, high, (size, size))
    label = connected_components(graph, directed=False)[1]
    parts = np.split(np.argsort(label, kind="stable"), offsets(np.bincount(label))[1:-1])
    result = []
    for part, edges in zip(parts, np.bincount(label, np.diff(graph.indptr)), strict=True):
        names = nodes[part]
        if not _worth_a_search(len(part), edges):
            result.append(Supernode(names, names[:0]))
        else:
            upper = graph[part][:, part]
            result += [Supernode(names[k], names[m]) for k, m in _best_tree(upper + upper.T)]
    check_dense_block(max(len(k) + len(m) for k, m in result))
    return result


def dense_components(n: int, low: Array, high: Array, first: int) -> list[Supernode]:
    """Each component as one block, if that beats sparse updates by the leading nodes; else none.

    This suits separate tables of crossed factors. In a block, the leading nodes still come first.
    """
    if len(low) <= first:  # about one neighbour each
        return []
    degree = np.bincount(low)[:first].astype(float)
    pairs = degree @ (degree - 1) / 2
    if pairs < _FEWEST_PAIRS:
        return []
    label = connected_components(incidence(low, high, (n, n)), directed=False)[1]
    sizes = np.bincount(label)
    work = sizes[sizes > 1] ** 3.0 / 3 + _FRONT_WORK
    if work.sum() > _PAIR_WORK * pairs or sizes.max() > limits.DENSE_BLOCK:
        return []
    parts = np.split(np.argsort(label, kind="stable"), offsets(sizes)[1:-1])
    return [Supernode(nodes, nodes[:0]) for nodes in parts if len(nodes) > 1]


def _worth_a_search(size: int, edges: float) -> bool:
    """Whether a tree might save, over the course of a fit, the time that it takes to find."""
    if size <= _ALWAYS_DENSE or 2 * edges > _DENSE_SHARE * size**2:
        return False
    return _dense_work(size, 0) > _SEARCH_WORK * edges


def _best_tree(graph: sparse.csr_array) -> list[Supernode]:
    """The cheapest of one dense block and the trees of two orders, if each is worth trying."""
    best = [_whole(graph)]
    if _has_wide_wavefront(graph):
        return best
    best = min(best, _tree(graph, _minimum_degree(graph), _work(best)), key=_work)
    if _work(best) > _WORTH_A_SECOND_ORDER:
        guide = np.argsort(_spectral_order(graph))
        widths = _wavefronts(graph, guide).astype(float)
        if widths @ widths < _SLOAN_GAIN * _work(best):
            order = _sloan_order(graph, _SLOAN_LAG * guide / widths.max())
            best = min(best, _tree(graph, order, _work(best)), key=_work)
    return best


def _whole(graph: sparse.csr_array) -> Supernode:
    return Supernode(np.arange(graph.shape[0]), np.arange(0))


def _has_wide_wavefront(graph: sparse.csr_array) -> bool:
    """Whether the widest front of a breadth-first order is too wide for a search to pay."""
    degree = np.diff(graph.indptr)
    kept = np.flatnonzero(degree <= np.quantile(degree, _HUB_QUANTILE))
    core, size = graph[kept][:, kept], len(kept)
    rank = np.argsort(reverse_cuthill_mckee(core, symmetric_mode=True))
    return bool(_wavefronts(core, rank).max() > min(_WAVEFRONT_SHARE * size, limits.DENSE_BLOCK))


def _wavefronts(graph: sparse.csr_array, rank: Array) -> Array:
    """After each node is eliminated, how many of the later ones touch those that have gone."""
    entered = rank.copy()
    np.minimum.at(entered, graph.indices, np.repeat(rank, np.diff(graph.indptr)))
    return np.cumsum(np.bincount(entered, minlength=len(rank)) - 1)


def _minimum_degree(graph: sparse.csr_array) -> Array:
    """SuperLU's order. SciPy gives it only with a factor, so ask for one that drops everything."""
    dominant = 1e30  # a diagonal beside which every other entry is dropped
    matrix = sparse.csc_matrix(graph + sparse.identity(graph.shape[0]) * dominant)
    factor = spilu(
        matrix,
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def _spectral_order(graph: sparse.csr_array) -> Array:
    """An order from one end of a thick graph to the other, as through a pedigree's generations.

    Diffusion smooths noise towards the Fiedler vector, which varies slowly along the graph.
    """
    degree = np.diff(graph.indptr)
    adjacency = graph.astype(float)
    height = np.random.default_rng(0).standard_normal(len(degree))
    for _ in range(_DIFFUSION_STEPS):
        height += adjacency @ height / degree
        height -= np.average(height, weights=degree)
        height /= abs(height).max()
    return np.argsort(height, kind="stable")


def _sloan_order(graph: sparse.csr_array, distance: Array) -> Array:
    """Sloan's order: next is the node with the least distance plus growth of the wavefront."""
    size = len(distance)
    closed = graph + sparse.identity(size, dtype=bool, format="csr")
    around = np.split(closed.indices.astype(np.intp), closed.indptr[1:-1])
    priority = distance + np.diff(closed.indptr)
    order, outside = np.empty(size, dtype=np.intp), np.ones(size, dtype=bool)
    for step in range(size):
        order[step] = node = priority.argmin()
        priority[node] = np.inf
        for entering in around[node][outside[around[node]]]:
            outside[entering] = False
            priority[around[entering]] -= 1
    return order


def _dense_work(k: int, m: int) -> float:
    return k * (k * k / 3 + k * m + m * m)


def _overhead(m: int) -> float:
    return _FRONT_WORK + _UPDATE_WORK * m * m


def _work(tree: list[Supernode]) -> float:
    return sum(_dense_work(len(k), len(m)) + _overhead(len(m)) for k, m in tree)


@dataclass
class _Branch:
    """A supernode that may still grow, with the work that its columns need without padding."""

    nodes: list[int]
    boundary: Array
    needed: float


def _tree(graph: sparse.csr_array, order: Array, budget: float) -> list[Supernode]:
    """Eliminate symbolically, merging a child into its parent while the padding costs less.

    Past the budget of work or the limit of size, give up and return one dense block.
    """
    upper = sparse.triu(graph[order][:, order], 1, format="csr")
    size = len(order)
    waiting: list[list[_Branch]] = [[] for _ in range(size)]
    done = []
    reached = np.zeros(size, dtype=bool)
    for node in range(size):
        # A node's boundary is its later neighbours, with the boundaries of its children.
        children = sorted(waiting[node], key=lambda child: -len(child.boundary))
        waiting[node].clear()
        reached[upper.indices[upper.indptr[node] : upper.indptr[node + 1]]] = True
        for child in children:
            reached[child.boundary] = True
        boundary = reached[node + 1 :].nonzero()[0] + (node + 1)
        reached[node:] = False
        m = len(boundary)
        branch = _Branch([node], boundary, _dense_work(1, m))
        budget -= branch.needed
        if budget < 0 or m >= limits.DENSE_BLOCK:
            return [_whole(graph)]
        # Relaxed amalgamation: take in each child whose zeros cost less than a front would.
        for child in children:
            needed = branch.needed + child.needed
            padding = _dense_work(len(branch.nodes) + len(child.nodes), m) - needed
            if padding < _overhead(len(child.boundary)):
                child.nodes += branch.nodes
                branch = _Branch(child.nodes, boundary, needed)
            else:
                done.append(child)
        (waiting[boundary[0]] if m else done).append(branch)
    return [Supernode(order[branch.nodes], order[branch.boundary]) for branch in done]
