"""The factor of any sparse pattern: rounds of nodes of low degree, and then dense fronts.

It is held as U'DU with U unit triangular, so that an isolated node needs no work.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from itertools import pairwise

import numpy as np

from hglm._support.threads import one_blas_thread
from hglm._support.typing import Array
from hglm.numerics.linalg import dense
from hglm.numerics.linalg.fronts import Front, link
from hglm.numerics.linalg.indexing import Index
from hglm.numerics.linalg.layout import Layout
from hglm.numerics.linalg.ordering import IndependentSet, peel
from hglm.numerics.linalg.rounds import CompiledRounds, Round
from hglm.numerics.linalg.tree import dense_components, supernodes

# A fit repays numba's import from this many entries, with as many pairs in the rounds' cliques, or
# else from this many pairs. Rounds with no pairs are whole-array arithmetic, which NumPy does well.
_COMPILED_ENTRIES, _COMPILED_PAIRS = 20_000, 500_000
_MANY_FRONTS = 8  # past this many small blocks, it pays to turn BLAS threads off
_LONE_BLOCK = 100  # rows from which a block's copies out of a batch cost more than the calls saved


class Multifrontal:
    """The plan for a graph whose nodes below `first` must go first."""

    def __init__(self, n: int, low: Array, high: Array, first: int) -> None:
        sets: list[IndependentSet] = []
        blocks = dense_components(n, low, high, first)
        if not blocks:
            sets, low_left, high_left = peel(n, low, high, first)
            blocks = supernodes(n, low_left, high_left)
        layout = Layout(n, sets, blocks)
        self.locate, self.spare = layout.locate, layout.spare
        self.diagonal, self.entries = Index(np.arange(n)), Index(layout.locate(low, high))
        degree = layout.rows[1, : layout.count] - layout.rows[0, : layout.count]
        pairs = int(degree @ (degree - 1)) // 2
        is_large = min(len(low), pairs) >= _COMPILED_ENTRIES or pairs >= _COMPILED_PAIRS
        ranks = pairwise(np.cumsum([0, *(len(step.nodes) for step in sets)]))
        self.rounds: list[Round | CompiledRounds] = (
            [CompiledRounds(layout)] if is_large else [Round(slice(*r), layout) for r in ranks]
        )
        self.fronts = link(blocks, layout, is_compiled=is_large)
        self.largest_block = max((front.k + front.m for front in self.fronts), default=0)
        workspaces = [step.workspace for step in self.rounds] + [3 * f.m**2 for f in self.fronts]
        self.workspace = max(workspaces, default=0)
        self.members = 1 if is_large or self.largest_block >= _LONE_BLOCK else None

    def _each_front(self, *, backward: bool = False) -> Iterator[Front]:
        """Go through the dense blocks. BLAS threads make many small ones far slower, not faster."""
        is_serial = len(self.fronts) > _MANY_FRONTS and self.largest_block < dense.THREADED_BLOCK
        with one_blas_thread if is_serial else nullcontext():
            yield from reversed(self.fronts) if backward else self.fronts

    def factor(self, diagonal: Array, off: Array) -> tuple[Array, Array]:
        """The slots of the factor, and log det H."""
        n, batch = diagonal.shape
        values = np.zeros((self.spare + 1, batch))
        values[:n] = diagonal
        self.entries.put(values, off)
        for step in self.rounds:
            step.factor(values)
        updates: dict[Front, Array] = {}
        for front in self._each_front():
            front.factor(values, updates)
        return values, np.log(values[:n]).sum(axis=0)

    def substitute(self, values: Array, x: Array, *, forward: bool, backward: bool) -> None:
        """Solve with L, with L', or with one and then the other, in place."""
        if forward:
            for step in self.rounds:
                step.forward(values, x)
            for front in self._each_front():
                front.forward(values, x)
        pivots = values[: len(x), None]
        x /= pivots if forward and backward else np.sqrt(pivots)
        if backward:
            for front in self._each_front(backward=True):
                front.backward(values, x)
            for step in reversed(self.rounds):
                step.backward(values, x)

    def invert(self, values: Array) -> Array:
        """H⁻¹ in the same slots, by Takahashi's recurrence from the last node back."""
        inverse, n = np.empty_like(values), len(self.diagonal.positions)
        inverse[self.spare] = 0
        np.reciprocal(values[:n], out=inverse[:n])
        known: dict[Front, Array] = {}
        for front in self._each_front(backward=True):
            front.invert(values, inverse, known)
        for step in reversed(self.rounds):
            step.invert(values, inverse)
        return inverse
