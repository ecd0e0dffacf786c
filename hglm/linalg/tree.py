"""The dense part of the elimination order: a tree of supernodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from hglm._typing import Array
from hglm.linalg.indexing import incidence, offsets, renumber
from hglm.linalg.ordering import check_dense_block


class Supernode(NamedTuple):
    """Nodes eliminated as one dense block, and the later nodes that they touch, both in order."""

    nodes: Array
    boundary: Array


def supernodes(n: int, low: Array, high: Array) -> list[Supernode]:
    """Cover the graph by supernodes, children before their parents."""
    if not len(low):
        return []
    nodes, ends = renumber(np.concatenate([low, high]), n)
    graph = incidence(ends[: len(low)], ends[len(low) :], (len(nodes), len(nodes)))
    _, label = connected_components(graph, directed=False)
    sizes = np.bincount(label)
    check_dense_block(sizes.max())
    parts = np.split(nodes[np.argsort(label, kind="stable")], offsets(sizes)[1:-1])
    return [Supernode(part, part[:0]) for part in parts]
