"""The symbolic factorisation: what depends on where the entries are, not on their values."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import nullcontext
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from hglm._support.threads import one_blas_thread
from hglm._support.typing import Array
from hglm.numerics.linalg.cholesky import Cholesky
from hglm.numerics.linalg.fronts import Front, link
from hglm.numerics.linalg.indexing import Index, incidence
from hglm.numerics.linalg.layout import Layout
from hglm.numerics.linalg.ordering import peel
from hglm.numerics.linalg.rounds import Round, split
from hglm.numerics.linalg.tree import supernodes

_THREADED_BLOCK = 800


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
        sets, low, high = peel(n, low, high, first)
        parts = [part for whole in sets for part in split(whole)]
        blocks = supernodes(n, low, high)
        self.layout = layout = Layout(n, parts, blocks)
        self.entries = Index(layout.locate(self.rows, self.cols))
        occupied = np.zeros(layout.size, dtype=bool)
        self.entries.put(occupied, np.ones(len(self.rows), dtype=bool))
        if np.count_nonzero(occupied) < len(self.rows):
            raise ValueError("Each pair of nodes may be listed only once.")
        self.rounds = [Round(part, layout.starts[k], layout) for k, part in enumerate(parts)]
        self.fronts = link(blocks, layout.starts[len(parts) :], layout)
        workspaces = [step.workspace for step in self.rounds] + [3 * f.m**2 for f in self.fronts]
        self.cost = 2 * layout.size + max(workspaces, default=0)
        self.is_dense = any(front.k + front.m >= _THREADED_BLOCK for front in self.fronts)

    def each_front(self, *, backward: bool = False) -> Iterator[Front]:
        """Go through the dense blocks. BLAS threads make many small ones far slower, not faster."""
        with one_blas_thread if len(self.fronts) > 8 and not self.is_dense else nullcontext():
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
