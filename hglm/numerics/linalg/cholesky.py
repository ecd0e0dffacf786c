"""The symbolic and the numerical factorisation, with solves and entries of the inverse."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from hglm._support import limits
from hglm._support.typing import Array
from hglm.numerics.linalg import dense
from hglm.numerics.linalg.bordered import Bordered, count_cliques
from hglm.numerics.linalg.indexing import Index, incidence
from hglm.numerics.linalg.multifrontal import Multifrontal

_SOLVE_CELLS = 2**22  # floats in one solve for columns of the inverse, which bounds its memory


class Pattern:
    """The pattern of a sparse symmetric matrix, with a plan for its Cholesky factor.

    The plan is `Bordered` where the leading cliques meet many of the other nodes, and else
    `Multifrontal`. It depends on the pattern alone.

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
        count = count_cliques(n, low, high, first) if n - first <= limits.DENSE_BLOCK else 0
        self.plan = plan = (
            Bordered(n, low, high, first, count) if count else Multifrontal(n, low, high, first)
        )
        occupied = np.zeros(plan.spare, dtype=bool)
        plan.entries.put(occupied, np.ones(len(low), dtype=bool))
        if np.count_nonzero(occupied) < len(low):
            raise ValueError("Each pair of nodes may be listed only once.")
        self.cost = 2 * (plan.spare + 1) + plan.workspace
        self.is_dense = plan.largest_block >= dense.THREADED_BLOCK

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
        # A plan takes the whole batch as it lies, or so many `members` with each one contiguous.
        self._batch = batch = diagonal.shape[1]
        self._is_split = pattern.plan.members is not None and batch > 1
        step = pattern.plan.members or max(batch, 1)
        self._parts = [slice(start, start + step) for start in range(0, batch, step)]
        self._values: list[Array] = []
        self.logdet: Array = np.empty(batch)
        diagonal, off = self._arranged(diagonal), self._arranged(off)
        with np.errstate(all="ignore"):
            for part in self._parts:
                values, self.logdet[part] = pattern.plan.factor(diagonal[:, part], off[:, part])
                self._values.append(values)
        self.positive: Array = np.isfinite(self.logdet)
        self.logdet[~self.positive] = np.nan
        self._inverse: list[Array] | None = None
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
            plan = self.pattern.plan
            diagonal, off = self._inverse_at(plan.diagonal), self._inverse_at(plan.entries)
            diagonal.flags.writeable = off.flags.writeable = False
            self._selected = diagonal, off
        return self._selected

    def inverse_entries(self, i: ArrayLike, j: ArrayLike) -> Array:
        """Any entries of H⁻¹, with shape (len(i), B).

        Those in the pattern of the factor are looked up, and the others are solved for.
        """
        i, j = np.asarray(i, dtype=np.intp), np.asarray(j, dtype=np.intp)
        plan, n = self.pattern.plan, self.pattern.n
        if len(i) and (min(i.min(), j.min()) < 0 or max(i.max(), j.max()) >= n):
            raise IndexError(f"Entries must lie in a matrix with {n} rows.")
        slots = np.where(i == j, plan.diagonal.positions[i], plan.locate(i, j))
        entries = self._inverse_at(Index(slots)).copy()
        absent = np.flatnonzero(slots == plan.spare)
        if len(absent):
            component = self.pattern.components
            absent = absent[component[i[absent]] == component[j[absent]]]
        if len(absent):
            entries[absent] = self._solve_entries(i[absent], j[absent])
        return entries

    def _solve_entries(self, i: Array, j: Array) -> Array:
        """Entries within components, from as few columns of the inverse as is easy."""
        n, batch = self.pattern.n, self._batch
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

    def _inverse_at(self, slots: Index) -> Array:
        """These slots of H⁻¹, which is found once on the whole pattern of the factor."""
        if self._inverse is None:
            with np.errstate(all="ignore"):
                self._inverse = [self.pattern.plan.invert(values) for values in self._values]
        if len(self._inverse) == 1 and not self._is_split:
            return slots.take(self._inverse[0])
        stack = np.empty((self._batch, len(slots.positions)))
        for part, inverse in zip(self._parts, self._inverse, strict=True):
            stack[part] = inverse.T.take(slots.positions, axis=1)
        return dense.batch_last(stack)

    def _arranged(self, array: Array) -> Array:
        """The same array, in the order of memory that the plan takes."""
        return np.moveaxis(dense.batch_first(array), 0, -1) if self._is_split else array

    def _substitute(self, b: Array, *, forward: bool, backward: bool) -> Array:
        """Solve with L, with L', or with one and then the other, in a copy of `b`."""
        plan, n, batch = self.pattern.plan, self.pattern.n, self._batch
        if len(b) != n or (batch != 1 and (b.ndim < 2 or b.shape[-1] not in (1, batch))):
            raise ValueError(f"Expected an array of shape ({n}, ..., {batch}), not {b.shape}.")
        result = np.empty(b.shape if batch == 1 else (*b.shape[:-1], batch))
        result[...] = b
        if not result.size:
            return result
        x = self._arranged(result.reshape(n, -1, batch))
        with np.errstate(all="ignore"):
            for part, values in zip(self._parts, self._values, strict=True):
                plan.substitute(values, x[:, :, part], forward=forward, backward=backward)
        if self._is_split:
            return dense.batch_last(x.transpose(2, 0, 1)).reshape(result.shape)
        return result
