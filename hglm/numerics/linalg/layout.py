"""Where each entry of the filled pattern is stored.

A factor, or a selected inverse, is one array with a row (a *slot*) for each entry and a column
for each member of the batch. The slots hold, in order: the diagonal, by node; for each node of
each round, its neighbours; for each supernode, its square block and then the block that links it
to its boundary; and one spare, which stands for every entry outside the pattern.
"""

from __future__ import annotations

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
    rank : ndarray
        Each node's place in the elimination order.
    starts : list of int
        The first slot of each round, then of each supernode.
    size : int
        The number of slots.
    """

    def __init__(self, n: int, rounds: list[IndependentSet], fronts: list[Supernode]) -> None:
        steps = [step.nodes for step in rounds] + [step.nodes for step in fronts]
        isolated = np.ones(n, dtype=bool)
        for nodes in steps:
            isolated[nodes] = False
        self.rank = np.empty(n, dtype=np.intp)
        self.rank[np.concatenate([*steps, np.flatnonzero(isolated)])] = np.arange(n)

        # Entry (i, j), with i the earlier, is in slot _square[i] + rank[j] if both are of one
        # supernode, and else in slot _side[i] + _table[_group[i], j].
        self._square = np.zeros(n, dtype=np.intp)
        self._side = np.zeros(n, dtype=np.intp)
        self._group = np.empty(n, dtype=np.intp)
        self.starts = []
        counts, columns, places = [], [], []
        slot, group = n, 0
        for nodes, neighbours in rounds:
            self.starts.append(slot)
            self._group[nodes] = np.arange(group, group + len(nodes))
            counts.append(np.diff(neighbours.indptr))
            columns.append(neighbours.indices)
            places.append(np.arange(slot, slot + neighbours.nnz))
            slot, group = slot + neighbours.nnz, group + len(nodes)
        for nodes, boundary in fronts:
            self.starts.append(slot)
            k, m = len(nodes), len(boundary)
            self._group[nodes] = group
            self._square[nodes] = slot + k * np.arange(k) - self.rank[nodes[0]]
            self._side[nodes] = slot + k * k + m * np.arange(k) - 1
            counts.append(np.array([m]))
            columns.append(boundary)
            places.append(np.arange(1, m + 1))
            slot, group = slot + k * (k + m), group + 1
        self.spare = slot
        self.size = slot + 1
        self._group[isolated] = group
        none = np.zeros(0, dtype=np.intp)
        self._table = sparse.csr_array(
            (
                np.concatenate([*places, none]),
                np.concatenate([*columns, none]),
                offsets(np.concatenate([*counts, [0]])),
            ),
            shape=(group + 1, max(n, 1)),
        )
        self._table.sort_indices()
        self._no_group = group

    def locate(self, i: Array, j: Array) -> Array:
        """The slots of entries off the diagonal, in either orientation."""
        swap = self.rank.take(i) > self.rank.take(j)
        if swap.all():
            i, j = j, i
        elif swap.any():
            i, j = np.where(swap, j, i), np.where(swap, i, j)
        group = self._group.take(i)
        apart = (group != self._group.take(j)) | (group == self._no_group)
        if len(i) and apart.all():
            return self._look_up(group, i, j)
        slots: Array = self._square.take(i) + self.rank.take(j)
        if apart.any():
            slots[apart] = self._look_up(group[apart], i[apart], j[apart])
        return slots

    def locate_pairs(self, nodes: Array, left: Array, right: Array) -> Array:
        """``locate(nodes[left], nodes[right])``, quicker when all are of one supernode."""
        group = self._group.take(nodes)
        if (group != group[0]).any():
            return self.locate(nodes.take(left), nodes.take(right))
        row, column = self._square.take(nodes), self.rank.take(nodes)
        # Of an entry and its mirror image, the one above the diagonal has the lower slot.
        slots = row.take(left) + column.take(right)
        return np.asarray(np.minimum(slots, row.take(right) + column.take(left)))

    def _look_up(self, group: Array, i: Array, j: Array) -> Array:
        place = self._table[group, j]
        slots: Array = self._side.take(i) + place
        slots[place == 0] = self.spare
        return slots
