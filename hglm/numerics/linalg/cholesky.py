"""The symbolic and the numerical factorisation, with solves and entries of the inverse."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from hglm._support.threads import one_blas_thread
from hglm._support.typing import Array
from hglm.numerics.linalg.fronts import Front, link
from hglm.numerics.linalg.indexing import Index, incidence
from hglm.numerics.linalg.layout import Layout
from hglm.numerics.linalg.ordering import peel
from hglm.numerics.linalg.rounds import Round, split
from hglm.numerics.linalg.tree import supernodes

_THREADED_BLOCK = 800  # rows from which a dense block repays BLAS threads
_MANY_FRONTS = 8  # past this many small blocks, it pays to turn those threads off
_SOLVE_CELLS = 2**22  # floats in one solve for columns of the inverse, which bounds its memory


class Pattern:
    """The pattern of a sparse symmetric matrix, with a plan for its Cholesky factor.

    Nodes of low degree go in rounds, many at once. The rest go in dense blocks.

    Parameters
    ----------
    n : int
        The number of rows, or nodes.
    rows, cols : array_like of int
        The entries off the diagonal: each unordered pair once, in any order and orientation.
    first : int
        Nodes below this number, which should form small cliques, are eliminated before the
        others. The rest of the factor is then that of the others' marginal precision.

    Attributes
    ----------
    cost : int
        Roughly how many floats one member of a batch needs, with its selected inverse.
    is_dense : bool
        Whether some dense block is large enough to repay BLAS threads.

    Raises
    ------
    LimitError
        If the factor needs a dense block of more than ``limits.DENSE_BLOCK`` rows.
    """

    def __init__(self, n: int, rows: ArrayLike, cols: ArrayLike, first: int = 0) -> None:
        self.n = n
        self.rows, self.cols = np.array(rows, dtype=np.intp), np.array(cols, dtype=np.intp)
        low, high = np.minimum(self.rows, self.cols), np.maximum(self.rows, self.cols)
        if len(low) and (low.min() < 0 or high.max() >= n or (low == high).any()):
            raise ValueError(f"Entries must lie off the diagonal of a matrix with {n} rows.")
        # Order the nodes: rounds of low degree, and then dense blocks.
        sets, low, high = peel(n, low, high, first)
        parts = [part for whole in sets for part in split(whole)]
        blocks = supernodes(n, low, high)
        # Give each entry of the factor a slot.
        self.layout = layout = Layout(n, parts, blocks)
        self.entries = Index(layout.locate(self.rows, self.cols))
        occupied = np.zeros(layout.size, dtype=bool)
        self.entries.put(occupied, np.ones(len(self.rows), dtype=bool))
        if np.count_nonzero(occupied) < len(self.rows):
            raise ValueError("Each pair of nodes may be listed only once.")
        # Plan each step's arithmetic on those slots.
        self.rounds = [Round(part, layout.starts[k], layout) for k, part in enumerate(parts)]
        self.fronts = link(blocks, layout.starts[len(parts) :], layout)
        workspaces = [step.workspace for step in self.rounds] + [3 * f.m**2 for f in self.fronts]
        self.cost = 2 * layout.size + max(workspaces, default=0)
        self.is_dense = any(front.k + front.m >= _THREADED_BLOCK for front in self.fronts)

    def each_front(self, *, backward: bool = False) -> Iterator[Front]:
        """Go through the dense blocks. BLAS threads make many small ones far slower, not faster."""
        is_serial = len(self.fronts) > _MANY_FRONTS and not self.is_dense
        with one_blas_thread if is_serial else nullcontext():
            yield from reversed(self.fronts) if backward else self.fronts

    @cached_property
    def components(self) -> Array:
        """The connected component of each node, numbered from 0."""
        if not len(self.rows):
            return np.arange(self.n)
        graph = incidence(self.rows, self.cols, (self.n, self.n))
        return np.asarray(connected_components(graph, directed=False)[1], dtype=np.intp)

    @property
    def n_components(self) -> int:
        """The number of connected components."""
        return int(self.components.max(initial=-1)) + 1

    def factor(self, diagonal: Array, off: Array) -> Cholesky:
        """Factorise a batch of B matrices.

        Parameters
        ----------
        diagonal : ndarray of shape (n, B)
        off : ndarray of shape (len(rows), B)
            The entries off the diagonal, in the order of `rows` and `cols`.

        Returns
        -------
        Cholesky
        """
        return Cholesky(self, diagonal, off)


class Cholesky:
    """The factors H = LL' of a batch of B matrices, made by `Pattern.factor`.

    Everything is indexed by the original nodes, and the batch is the last axis. Right-hand sides
    have shape (n, B) or (n, c, B), or any shape (n, ...) if B is 1. A member that is not positive
    definite raises nothing: its results mean nothing, and those of the others are unaffected.

    Attributes
    ----------
    logdet : ndarray of shape (B,)
        log det H.
    positive : ndarray of bool, of shape (B,)
        Whether each member is positive definite.
    """

    def __init__(self, pattern: Pattern, diagonal: Array, off: Array) -> None:
        n, size = pattern.n, len(pattern.rows)
        if (diagonal.ndim, off.ndim, len(diagonal), len(off)) != (2, 2, n, size):
            raise ValueError(
                f"Expected entries of shapes ({n}, B) and ({size}, B), "
                f"not {diagonal.shape} and {off.shape}."
            )
        self.pattern = pattern
        # Held as U'DU with U unit triangular, so that an isolated node needs no work.
        self._values = values = np.zeros((pattern.layout.size, diagonal.shape[1]))
        values[:n] = diagonal
        pattern.entries.put(values, off)
        updates: dict[Front, Array] = {}
        with np.errstate(all="ignore"):
            for step in pattern.rounds:
                step.factor(values)
            for front in pattern.each_front():
                front.factor(values, updates)
            self.logdet: Array = np.log(values[:n]).sum(axis=0)
        self.positive: Array = np.isfinite(self.logdet)
        self.logdet[~self.positive] = np.nan
        self._inverse: Array | None = None
        self._selected: tuple[Array, Array] | None = None

    def solve(self, b: Array) -> Array:
        """H⁻¹ b."""
        return self._substitute(b, forward=True, backward=True)

    def whiten(self, b: Array) -> Array:
        """L⁻¹ b, whose squared length is b'H⁻¹b."""
        return self._substitute(b, forward=True, backward=False)

    def colour(self, e: Array) -> Array:
        """L⁻ᵀ e, which has covariance H⁻¹ if e is white noise."""
        return self._substitute(e, forward=False, backward=True)

    def selected_inverse(self) -> tuple[Array, Array]:
        """The entries of H⁻¹ on the pattern of H.

        Returns
        -------
        diagonal, off : ndarray
            Shaped like the arguments of `Pattern.factor`. They are cached, and so read-only.
        """
        if self._selected is None:
            inverse = self._filled_inverse()
            diagonal, off = inverse[: self.pattern.n], self.pattern.entries.take(inverse)
            diagonal.flags.writeable = off.flags.writeable = False
            self._selected = diagonal, off
        return self._selected

    def inverse_entries(self, i: ArrayLike, j: ArrayLike) -> Array:
        """Any entries of H⁻¹, with shape (len(i), B).

        Those in the pattern of the factor are looked up, and the others are solved for.
        """
        i, j = np.asarray(i, dtype=np.intp), np.asarray(j, dtype=np.intp)
        layout = self.pattern.layout
        slots = np.where(i == j, i, layout.locate(i, j))
        entries = self._filled_inverse().take(slots, axis=0)
        absent = np.flatnonzero(slots == layout.spare)
        if len(absent):
            component = self.pattern.components
            absent = absent[component[i[absent]] == component[j[absent]]]
        if len(absent):
            entries[absent] = self._solve_entries(i[absent], j[absent])
        return entries

    def _solve_entries(self, i: Array, j: Array) -> Array:
        """Entries within components, from as few columns of the inverse as is easy."""
        n, batch = self.pattern.n, self._values.shape[1]
        demand = np.bincount(np.concatenate([i, j]), minlength=n)
        swap = demand[i] > demand[j]
        i, j = np.where(swap, j, i), np.where(swap, i, j)
        # Sources in different components do not interfere, so they share a right-hand side.
        sources = np.unique(j)
        sources = sources[np.argsort(self.pattern.components[sources], kind="stable")]
        component = self.pattern.components[sources]
        column = np.empty(n, dtype=np.intp)
        column[sources] = np.arange(len(sources)) - np.searchsorted(component, component)
        column = column[j]
        count = column.max() + 1
        width = min(count, max(1, _SOLVE_CELLS // (self.pattern.cost if batch > 1 else n) // batch))
        entries = np.empty((len(i), batch))
        for start in range(0, count, width):
            wanted = np.flatnonzero((column >= start) & (column < start + width))
            units = np.zeros((n, width, batch))
            units[j[wanted], column[wanted] - start] = 1
            entries[wanted] = self.solve(units)[i[wanted], column[wanted] - start]
        return entries

    def _filled_inverse(self) -> Array:
        """H⁻¹ on the pattern of the factor, by Takahashi's recurrence from the last node back."""
        if self._inverse is None:
            pattern, values = self.pattern, self._values
            inverse = np.empty_like(values)
            inverse[pattern.layout.spare] = 0
            known: dict[Front, Array] = {}
            with np.errstate(all="ignore"):
                np.reciprocal(values[: pattern.n], out=inverse[: pattern.n])
                for front in pattern.each_front(backward=True):
                    front.invert(values, inverse, known)
                for step in reversed(pattern.rounds):
                    step.invert(values, inverse)
            self._inverse = inverse
        return self._inverse

    def _substitute(self, b: Array, *, forward: bool, backward: bool) -> Array:
        """Solve with L, with L', or with one and then the other, in a copy of `b`."""
        pattern, values = self.pattern, self._values
        n, batch = pattern.n, values.shape[1]
        if len(b) != n or (batch != 1 and (b.ndim < 2 or b.shape[-1] not in (1, batch))):
            raise ValueError(f"Expected an array of shape ({n}, ..., {batch}), not {b.shape}.")
        result = np.empty(b.shape if batch == 1 else (*b.shape[:-1], batch))
        result[...] = b
        if not result.size:
            return result
        x, pivots = result.reshape(n, -1, batch), values[:n, None]
        with np.errstate(all="ignore"):
            if forward:
                for step in pattern.rounds:
                    step.forward(values, x)
                for front in pattern.each_front():
                    front.forward(values, x)
            x /= pivots if forward and backward else np.sqrt(pivots)
            if backward:
                for front in pattern.each_front(backward=True):
                    front.backward(values, x)
                for step in reversed(pattern.rounds):
                    step.backward(values, x)
        return result
