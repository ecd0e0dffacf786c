"""Elimination of supernodes by the multifrontal method.

A supernode with boundary has the front [[A, C], [C', U]]. Its slots hold R, where A = R'R, and
X = R⁻ᵀC. The update U − X'X goes to its parent, whose front covers the whole boundary.
"""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.linalg import dense
from hglm.numerics.linalg.indexing import Index
from hglm.numerics.linalg.layout import Layout
from hglm.numerics.linalg.rounds import compiled
from hglm.numerics.linalg.tree import Supernode


class Front:
    """One supernode."""

    def __init__(self, supernode: Supernode, start: int, is_compiled: bool) -> None:
        self._is_compiled = is_compiled
        self.k, self.m = k, m = len(supernode.nodes), len(supernode.boundary)
        self._nodes, self._boundary = Index(supernode.nodes), Index(supernode.boundary)
        self._square = slice(start, start + k * k)
        self._side = slice(start + k * k, start + k * (k + m))
        # Each child, with the places of its boundary among our nodes and in our boundary.
        self.children: list[tuple[Front, Array, Array]] = []

    def _blocks(self, values: Array) -> tuple[Array, Array]:
        batch = values.shape[1]
        return (
            values[self._square].reshape(self.k, self.k, batch),
            values[self._side].reshape(self.k, self.m, batch),
        )

    def factor(self, values: Array, updates: dict[Front, Array]) -> None:
        """Eliminate the nodes in place, taking the children's updates and leaving ours."""
        # Assemble the front.
        square, side = self._blocks(values)
        diagonal = dense.diagonal(square)
        diagonal[...] = self._nodes.take(values)
        corner = np.zeros((self.m, self.m, values.shape[1]))
        for child, inner, outer in self.children:
            self._exchange(updates.pop(child), inner, outer, (square, side, corner), add=True)
        # Factorise it, and form the update for the parent.
        dense.factorise(square)
        self._nodes.put(values, diagonal**2)
        if self.m:
            dense.substitute(square, side, transpose=True)
            dense.subtract_gram(corner, side)
            updates[self] = corner

    def forward(self, values: Array, x: Array) -> None:
        """Take this supernode's step of the solve with the unit lower triangle."""
        root, side = self._blocks(values)
        solved = dense.solve(root, self._nodes.take(x), transpose=True)
        if self.m:
            remainder = self._boundary.take(x) - dense.product(side.transpose(1, 0, 2), solved)
            self._boundary.put(x, remainder)
        self._nodes.put(x, solved * dense.diagonal(root)[:, None])

    def backward(self, values: Array, x: Array) -> None:
        """Take this supernode's step of the solve with the unit upper triangle."""
        root, side = self._blocks(values)
        right = self._nodes.take(x) * dense.diagonal(root)[:, None]
        if self.m:
            right -= dense.product(side, self._boundary.take(x))
        self._nodes.put(x, dense.solve(root, right, transpose=False))

    def invert(self, values: Array, inverse: Array, known: dict[Front, Array]) -> None:
        """Extend the inverse from the boundary to the nodes, and pass it on to the children."""
        root, side = self._blocks(values)
        square, cross = self._blocks(inverse)
        dense.invert(root, square)
        corner = known.pop(self) if self.m else cross[:0]
        if self.m:
            weights = dense.solve(root, side, transpose=False)
            product = dense.times_symmetric(dense.batch_first(weights), dense.batch_first(corner))
            np.negative(dense.batch_last(product), out=cross)
            dense.subtract_product(square, cross, weights)
        self._nodes.put(inverse, dense.diagonal(square))
        for child, inner, outer in self.children:
            known[child] = block = np.empty((child.m, child.m, values.shape[1]))
            self._exchange(block, inner, outer, (square, cross, corner), add=False)

    def _exchange(
        self, child: Array, inner: Array, outer: Array, blocks: tuple[Array, ...], *, add: bool
    ) -> None:
        """Add a child's upper triangle to its places in our three blocks, or fill it from them."""
        if self._is_compiled:
            compiled().exchange(child[:, :, 0], inner, outer, *(b[:, :, 0] for b in blocks), add)
            return
        head, tail = (slice(len(inner)), inner), (slice(len(inner), None), outer)
        parts = (head, head), (head, tail), (tail, tail)
        for block, ((rows, i), (cols, j)) in zip(blocks, parts, strict=True):
            if add:
                _add_block(block, i, j, child[rows, cols])
            else:
                child[rows, cols] = block.take(i, axis=0).take(j, axis=1)


def _add_block(matrix: Array, rows: Array, cols: Array, block: Array) -> None:
    if matrix.shape[2] == 1:
        cells = rows[:, None] * matrix.shape[1] + cols
        np.add.at(matrix.reshape(-1), cells.ravel(), block.ravel())
    else:
        matrix[rows[:, None], cols] += block


def link(supernodes: list[Supernode], layout: Layout, *, is_compiled: bool) -> list[Front]:
    """The fronts of the supernodes, each knowing its children."""
    fronts = [Front(*pair, is_compiled) for pair in zip(supernodes, layout.starts, strict=True)]
    firsts = np.array([layout.rank[node.nodes[0]] for node in supernodes])
    for front, supernode in zip(fronts, supernodes, strict=True):
        if front.m:
            ranks = layout.rank[supernode.boundary]
            parent = int(np.searchsorted(firsts, ranks[0], side="right")) - 1
            cut = np.searchsorted(ranks, firsts[parent] + fronts[parent].k)
            outer = np.searchsorted(layout.rank[supernodes[parent].boundary], ranks[cut:])
            fronts[parent].children.append((front, ranks[:cut] - firsts[parent], outer))
    return fronts
