"""Elimination of the sparse columns, which hold a unit triangle.

With u a node's column of the matrix and l = u / pivot, elimination subtracts l u' from the clique
of its neighbours. NumPy takes many independent nodes at once, and compiled loops one at a time.
"""

from __future__ import annotations

from types import ModuleType

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.numerics.linalg.indexing import Index, offsets
from hglm.numerics.linalg.layout import Layout

_SPARSE_PRODUCT_FROM = 30_000  # multiplications that repay building a sparse matrix


class Round:
    """Nodes of consecutive ranks, of which no two are neighbours."""

    def __init__(self, ranks: slice, layout: Layout) -> None:
        nodes, (starts, stops) = layout.order[ranks], layout.rows[:2, ranks]
        degree, n, start, stop = stops - starts, len(layout.order), starts[0], stops[-1]
        neighbours = layout.order[layout.later[start:stop]]
        self._slots = slice(n + start, n + stop)
        self._nodes, self._neighbours = Index(nodes), Index(neighbours)
        self._has_pairs = len(neighbours) > len(nodes)
        self._owners = Index(np.repeat(nodes, degree)) if self._has_pairs else self._nodes
        self._structure = neighbours, np.append(starts, stop) - start
        self.workspace = 2 * len(neighbours)
        if self._has_pairs:  # list each node's neighbours, two at a time
            entries = np.arange(len(neighbours))
            after = np.repeat(stops - start, degree) - entries - 1
            bounds = offsets(after)
            left = np.repeat(entries, after)
            right = np.arange(bounds[-1]) + np.repeat(entries + 1 - bounds[:-1], after)
            self._left, self._right = Index(left), Index(right)
            self._pairs = Index(layout.locate(neighbours[left], neighbours[right]))
            self.workspace += 3 * len(left)

    def factor(self, values: Array) -> None:
        """Eliminate the nodes, in place."""
        columns = values[self._slots]
        multipliers = columns / self._owners.take(values)
        self._neighbours.subtract(values, multipliers * columns)
        if self._has_pairs:
            self._pairs.subtract(values, self._left.take(multipliers) * self._right.take(columns))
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
        if self._has_pairs:
            shared = self._pairs.take(inverse)
            self._left.subtract(columns, shared * self._right.take(multipliers))
            self._right.subtract(columns, shared * self._left.take(multipliers))
        self._owners.subtract(inverse, multipliers * columns)

    def _many_columns(self, x: Array) -> bool:
        """Whether a sparse product, which passes over all of x, beats a gather and a scatter."""
        n, columns, batch = x.shape
        entries = self._slots.stop - self._slots.start
        return bool(batch == 1 and entries * columns > max(_SPARSE_PRODUCT_FROM, n * columns // 2))

    def _matrix(self, values: Array, n: int) -> sparse.csr_array:
        shape = len(self._nodes.positions), n
        return sparse.csr_array((values[self._slots, 0], *self._structure), shape=shape)


class CompiledRounds:
    """All the rounds of a large pattern, for one member, with no list of pairs."""

    def __init__(self, layout: Layout) -> None:
        self._columns = layout.count, layout.order, layout.later, layout.rows
        self.workspace = 2 * len(layout.later)

    def factor(self, values: Array) -> None:
        """Eliminate the nodes, in place."""
        compiled().eliminate(values[:, 0], *self._columns)

    def forward(self, values: Array, x: Array) -> None:
        """Solve with the unit lower triangle."""
        compiled().substitute(values[:, 0], x[:, :, 0], True, *self._columns)

    def backward(self, values: Array, x: Array) -> None:
        """Solve with the unit upper triangle."""
        compiled().substitute(values[:, 0], x[:, :, 0], False, *self._columns)

    def invert(self, values: Array, inverse: Array) -> None:
        """Extend the inverse from the supernodes to these columns."""
        compiled().invert(values[:, 0], inverse[:, 0], *self._columns)


def compiled() -> ModuleType:
    """The kernels, which are imported only when a large pattern is first factorised."""
    from hglm.numerics.linalg import kernels

    return kernels
