"""The factor of small cliques with a dense border, as crossed factors give, in a few BLAS calls.

H = [[A, C], [C', D]], where A is block diagonal. The slots hold R, where A = R'R; X = R⁻ᵀC; and
the root of the Schur complement D − X'X. Node a of clique g is numbered a · count + g. In memory
the batch comes first, so that each member's blocks go to BLAS as they lie.
"""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.linalg import dense
from hglm.numerics.linalg.indexing import Index

_PRODUCTS_PER_PAIR = 80  # multiplications in BLAS that take as long as a sparse update of one pair
_WIDEST_CLIQUE = 50  # the cliques are factorised row by row, which suits only small ones
_CELLS_AT_ONCE = 2**17  # floats in the members that go together, which then stay in the cache


def count_cliques(n: int, low: Array, high: Array, first: int) -> int:
    """The number of leading cliques, or 0 if the pattern does not suit dense blocks."""
    rest = n - first
    # A dense border has more entries than this, so sparse ones are refused without a pass.
    if first <= 0 or rest <= 0 or first * rest > _PRODUCTS_PER_PAIR * len(low):
        return 0
    inside = high < first
    count = int(np.gcd.reduce(high[inside] - low[inside], initial=first))
    degree = np.bincount(low, minlength=first)[:first].astype(float)
    pays = (first + rest / 3) * rest**2 <= _PRODUCTS_PER_PAIR * (degree @ (degree - 1)) / 2
    return count if pays and first // count <= _WIDEST_CLIQUE else 0


class Bordered:
    """The plan for `count` leading cliques, which together hold `first` nodes."""

    def __init__(self, n: int, low: Array, high: Array, first: int, count: int) -> None:
        self._first, self._count, self._width, self._rest = first, count, first // count, n - first
        self.spare = self._width * first + n * self._rest
        self.largest_block = self._rest
        self.workspace = 4 * n * self._rest  # the entries in and out, a transpose and a product
        self.members = max(1, _CELLS_AT_ONCE // self.spare)
        self.diagonal = Index(self.locate(np.arange(n), np.arange(n)))
        self.entries = Index(self.locate(low, high))

    def locate(self, i: Array, j: Array) -> Array:
        """The slots of entries, in either orientation."""
        first, count = self._first, self._count
        i, j = np.minimum(i, j), np.maximum(i, j)
        slots: Array = i * self._rest + j + (self._width - 1) * first
        inside = np.flatnonzero(j < first)
        i, j = i[inside], j[inside]
        slots[inside] = np.where((j - i) % count, self.spare, i // count * first + j)
        return slots

    def _blocks(self, values: Array) -> tuple[Array, Array, Array]:
        """Views of the cliques, (B, w, w, count); the border, (B, first, r); and the corner."""
        width, first, batch = self._width, self._first, values.shape[1]
        cliques = values.T[:, : width * first].reshape(batch, width, width, self._count)
        columns = values.T[:, width * first : -1].reshape(batch, -1, self._rest)
        return cliques, columns[:, :first], columns[:, first:]

    def _by_clique(self, x: Array) -> Array:
        return x.reshape(len(x), self._width, self._count, -1)

    def factor(self, diagonal: Array, off: Array) -> tuple[Array, Array]:
        """The slots of the factor, and log det H."""
        values = np.zeros((diagonal.shape[1], self.spare + 1)).T
        self.diagonal.put(values, diagonal)
        self.entries.put(values, off)
        cliques, border, corner = self._blocks(values)
        for a in range(self._width):
            row = cliques[:, a, a:]
            if a:
                row -= np.einsum("bkg,bkjg->bjg", cliques[:, :a, a], cliques[:, :a, a:])
            row /= np.sqrt(row[:, :1])
        _solve(cliques, self._by_clique(border), transpose=True)
        corner -= border.swapaxes(1, 2) @ border
        dense.factorise(corner.transpose(1, 2, 0))
        return values, 2 * np.log(values.T.take(self.diagonal.positions, axis=1)).sum(axis=1)

    def substitute(self, values: Array, x: Array, *, forward: bool, backward: bool) -> None:
        """Solve with L, with L', or with one and then the other, in place."""
        cliques, border, corner = self._blocks(values)
        head, tail = x[: self._first].transpose(2, 0, 1), x[self._first :]
        root = corner.transpose(1, 2, 0)
        if forward:
            _solve(cliques, self._by_clique(head), transpose=True)
            tail -= (border.swapaxes(1, 2) @ head).transpose(1, 2, 0)
            dense.substitute(root, tail, transpose=True)
        if backward:
            dense.substitute(root, tail, transpose=False)
            head -= border @ tail.transpose(2, 0, 1)
            _solve(cliques, self._by_clique(head), transpose=False)

    def invert(self, values: Array) -> Array:
        """H⁻¹ in the same slots: Z in the corner, Y = −R⁻¹XZ beside it, and R⁻¹(R⁻ᵀ − XY')."""
        inverse = np.empty_like(values)
        inverse[self.spare] = 0
        cliques, border, corner = self._blocks(values)
        blocks, cross, z = self._blocks(inverse)
        dense.invert(corner.transpose(1, 2, 0), z.transpose(1, 2, 0))
        np.negative(dense.times_symmetric(border, z), out=cross)
        border, cross = self._by_clique(border), self._by_clique(cross)
        _solve(cliques, cross, transpose=False)
        blocks[...] = np.eye(self._width)[:, :, None]
        blocks = blocks.swapaxes(2, 3)
        _solve(cliques, blocks, transpose=True)
        blocks -= np.einsum("bagr,bcgr->bagc", border, cross)
        _solve(cliques, blocks, transpose=False)
        return inverse


def _solve(roots: Array, x: Array, *, transpose: bool) -> None:
    """Overwrite x, of shape (B, w, count, c), by R⁻¹x or R⁻ᵀx in each clique."""
    width = roots.shape[1]
    for a in range(width) if transpose else reversed(range(width)):
        known, row = slice(0, a) if transpose else slice(a + 1, width), x[:, a]
        if known.start < known.stop:
            weights = roots[:, known, a] if transpose else roots[:, a, known]
            row -= np.einsum("bkg,bkgc->bgc", weights, x[:, known])
        row /= roots[:, a, a, :, None]
