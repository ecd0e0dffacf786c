"""Where each entry of the filled pattern is stored.

A factor, or a selected inverse, is one array with a row (a *slot*) for each entry and a column
for each member of the batch. The slots hold, in order: the diagonal, by node; for each node of
each round, its neighbours; for each supernode, its square block and then the block that links it
to its boundary; and one spare, which stands for every entry outside the pattern.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.numerics.linalg.indexing import offsets
from hglm.numerics.linalg.ordering import IndependentSet
from hglm.numerics.linalg.tree import Supernode


class Layout:
    """The slots of a factor, given its elimination order.

    Attributes
    ----------
    order, rank : ndarray
        The nodes in the order of elimination, and each node's place in it.
    count : int
        The number of nodes in rounds. Those that need no work follow, and then the supernodes.
    later : ndarray
        Sorted lists of ranks: the neighbours of each node of each round, and then each boundary.
    rows : ndarray of shape (5, n)
        By rank: `start`, `stop`, `end`, `square` and `side`. The row's entry for a rank j below
        `end` is in slot ``square + j``; that for ``later[a]``, with a from `start` to `stop`, is
        in slot ``side + a``.
    starts : list of int
        The first slot of each supernode.
    """

    def __init__(self, n: int, rounds: list[IndependentSet], fronts: list[Supernode]) -> None:
        early, late = [step.nodes for step in rounds], [step.nodes for step in fronts]
        idle = np.ones(n, dtype=bool)
        for nodes in early + late:
            idle[nodes] = False
        self.order = np.concatenate([*early, np.flatnonzero(idle), *late], dtype=np.intp)
        self.rank = np.empty(n, dtype=np.intp)
        self.rank[self.order] = np.arange(n)
        self.count, self._simple = sum(map(len, early)), n - sum(map(len, late))

        # One list for each node outside the supernodes, and one for each supernode.
        none = np.zeros(self._simple - self.count, dtype=np.intp)
        lengths = [np.diff(step.neighbours.indptr) for step in rounds]
        bounds = offsets(np.concatenate([*lengths, none, *([len(f.boundary)] for f in fronts)]))
        lists = [step.neighbours.indices for step in rounds] + [f.boundary for f in fronts]
        self.later, self._bounds = self.rank.take(np.concatenate([*lists, none[:0]])), bounds
        if len(self.later) > self.count:  # some list may be out of order
            self.later = self._matrix(self.later).sorted_indices().indices.astype(np.intp)

        self.rows = rows = np.empty((5, n), dtype=np.intp)
        rank, slot = self._simple, n + int(bounds[self._simple])
        rows[0, :rank], rows[1, :rank] = bounds[:rank], bounds[1 : rank + 1]
        rows[2:4, :rank], rows[4, :rank] = 0, n
        self.starts = []
        for start, (nodes, boundary) in zip(bounds[rank:-1], fronts, strict=True):
            self.starts.append(slot)
            k, m = len(nodes), len(boundary)
            own = rows[:, rank : rank + k]
            own.T[...] = start, start + m, rank + k, slot - rank, slot + k * k - start
            own[3:] += np.outer([k, m], np.arange(k))
            rank, slot = rank + k, slot + k * (k + m)
        self.spare = slot
        self._sizes = np.array([len(front.nodes) for front in fronts], dtype=np.intp)

    def _matrix(self, data: Array) -> sparse.csr_array:
        shape = len(self._bounds) - 1, len(self.order)
        return sparse.csr_array((data, self.later, self._bounds), shape=shape)

    @cached_property
    def _search(self) -> tuple[Array, sparse.csr_array]:
        """Each rank's list, and a table of the places in `later`, from 1 so that 0 is absent."""
        lists = np.arange(len(self.order))
        lists[self._simple :] = self._simple + np.repeat(np.arange(len(self._sizes)), self._sizes)
        return lists, self._matrix(np.arange(1, len(self.later) + 1))

    def locate(self, i: Array, j: Array) -> Array:
        """The slots of entries off the diagonal, in either orientation."""
        i, j = self.rank.take(i), self.rank.take(j)
        i, j = np.minimum(i, j), np.maximum(i, j)
        _, _, end, square, side = self.rows
        # Where every list is of one node, as for nested groups or one slope, the place is the rank.
        is_plain = len(self.later) == self.count > i.max(initial=0)
        if is_plain and (self.later.take(i) == j).all():
            return np.asarray(len(self.order) + i)
        within = j < end.take(i)
        if within.all():
            return np.asarray(square.take(i) + j)
        lists, table = self._search
        place = table[lists.take(i), j]
        beside = np.where(place, side.take(i) + place - 1, self.spare)
        return np.where(within, square.take(i) + j, beside) if within.any() else beside
