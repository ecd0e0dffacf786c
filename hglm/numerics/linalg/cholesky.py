"""The numerical factor, and what it gives: determinants, solves and entries of the inverse."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hglm._support.typing import Array
from hglm.numerics.linalg.fronts import Front

if TYPE_CHECKING:
    from hglm.numerics.linalg.pattern import Pattern

_SOLVE_CELLS = 2**22

_P = ParamSpec("_P")
_R = TypeVar("_R")


def _quiet(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Silence floating-point warnings. As a decorator, NumPy 1's errstate is not thread-safe."""

    @wraps(function)
    def quiet(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return quiet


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

    @_quiet
    def __init__(self, pattern: Pattern, diagonal: Array, off: Array) -> None:
        n = pattern.n
        if (
            diagonal.ndim != 2
            or off.ndim != 2
            or (len(diagonal), len(off)) != (n, len(pattern.rows))
        ):
            raise ValueError(
                f"Expected entries of shapes ({n}, B) and ({len(pattern.rows)}, B), "
                f"not {diagonal.shape} and {off.shape}."
            )
        self.pattern = pattern
        # Held as U'DU with U unit triangular, so that an isolated node needs no work.
        self._values = values = np.zeros((pattern.layout.size, diagonal.shape[1]))
        values[:n] = diagonal
        pattern.entries.put(values, off)
        for step in pattern.rounds:
            step.factor(values)
        updates: dict[Front, Array] = {}
        for front in pattern.each_front():
            front.factor(values, updates)
        self.logdet: Array = np.log(values[:n]).sum(axis=0)
        self.positive: Array = np.isfinite(self.logdet)
        self.logdet[~self.positive] = np.nan
        self._inverse: Array | None = None
        self._selected: tuple[Array, Array] | None = None

    @property
    def _pivots(self) -> Array:
        return self._values[: self.pattern.n, None]

    @property
    def log_pivots(self) -> Array:
        """The logarithms of the diagonal of L, of shape (n, B)."""
        with np.errstate(all="ignore"):
            return np.asarray(0.5 * np.log(self._pivots[:, 0]))

    @_quiet
    def solve(self, b: Array) -> Array:
        """H⁻¹ b."""
        x, columns = self._copy(b)
        self._forward(columns)
        columns /= self._pivots
        self._backward(columns)
        return x

    @_quiet
    def whiten(self, b: Array) -> Array:
        """L⁻¹ b, whose squared length is b'H⁻¹b."""
        x, columns = self._copy(b)
        self._forward(columns)
        columns /= np.sqrt(self._pivots)
        return x

    @_quiet
    def colour(self, e: Array) -> Array:
        """L⁻ᵀ e, which has covariance H⁻¹ if e is white noise."""
        x, columns = self._copy(e)
        columns /= np.sqrt(self._pivots)
        self._backward(columns)
        return x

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

    @_quiet
    def _filled_inverse(self) -> Array:
        if self._inverse is None:
            pattern, values = self.pattern, self._values
            inverse = np.empty_like(values)
            inverse[pattern.layout.spare] = 0
            np.reciprocal(values[: pattern.n], out=inverse[: pattern.n])
            known: dict[Front, Array] = {}
            for front in pattern.each_front(backward=True):
                front.invert(values, inverse, known)
            for step in reversed(pattern.rounds):
                step.invert(values, inverse)
            self._inverse = inverse
        return self._inverse

    def _copy(self, b: Array) -> tuple[Array, Array]:
        """A copy of a right-hand side, and a view of it with shape (n, c, B)."""
        n, batch = self.pattern.n, self._values.shape[1]
        if len(b) != n or (batch != 1 and (b.ndim < 2 or b.shape[-1] not in (1, batch))):
            raise ValueError(f"Expected an array of shape ({n}, ..., {batch}), not {b.shape}.")
        x = np.empty(b.shape if batch == 1 else (*b.shape[:-1], batch))
        x[...] = b
        return x, x.reshape(n, x.size // max(n * batch, 1), batch)

    def _forward(self, x: Array) -> None:
        if x.size:
            for step in self.pattern.rounds:
                step.forward(self._values, x)
            for front in self.pattern.each_front():
                front.forward(self._values, x)

    def _backward(self, x: Array) -> None:
        if x.size:
            for front in self.pattern.each_front(backward=True):
                front.backward(self._values, x)
            for step in reversed(self.pattern.rounds):
                step.backward(self._values, x)
