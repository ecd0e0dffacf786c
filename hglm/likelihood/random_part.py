"""The sparse algebra of Z: products with it, and the pattern of H = Λ′Z′WZΛ + Q.

All effects form one vector of *nodes*. A grouping with k columns and L levels holds k·L of them,
column by column. Symmetric matrices on the pattern of H come in two forms: as `Entries`, which the
factorisation takes, and as one stack of small blocks for each pair of groupings.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import combinations, pairwise, starmap
from operator import iadd

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.design import Grouping
from hglm.families import Effect
from hglm.likelihood.priors import CorrelatedPrior, IndependentPrior, Neighbours, Prior
from hglm.numerics.linalg import Pattern
from hglm.numerics.stacks import Groups, index_type, product, sparse_product, transpose

Entries = tuple[Array, Array]  # the diagonal (nodes, B) and the rest of the pattern (entries, B)


class Factor:
    """One grouping's columns, in their orthogonal basis, and its place among the nodes."""

    def __init__(self, grouping: Grouping, effects: Sequence[Effect], first_node: int) -> None:
        self.effects, self.basis = tuple(effects), grouping.columns.basis
        self.n_levels, self.width = len(grouping.levels), len(effects)
        self.levels = Groups(grouping.codes, self.n_levels)
        columns = self.basis.T @ grouping.columns.values.T
        self.is_ones = [bool(np.all(column == 1)) for column in columns]
        # (width, rows)
        self.columns: Array = np.broadcast_to(1.0, columns.shape) if all(self.is_ones) else columns
        self.span = slice(first_node, first_node + self.width * self.n_levels)
        self.nodes = np.arange(self.span.start, self.span.stop).reshape(self.width, -1)
        self.neighbours = None if grouping.structure is None else Neighbours(grouping.structure)

    def view(self, nodes: Array) -> Array:
        """Select this grouping's part of a vector of nodes, as (width, levels, ...)."""
        return nodes[self.span].reshape(self.width, self.n_levels, *nodes.shape[1:])

    def weigh(self, column: int, values: Array) -> Array:
        if self.is_ones[column]:
            return values
        return np.asarray(self.columns[column].reshape(-1, *[1] * (values.ndim - 1)) * values)

    def prior(self, loading: Array, rho: Array | None) -> Prior:
        if self.neighbours is None:
            return IndependentPrior(self.effects, loading)
        return CorrelatedPrior(self.neighbours, self.width, rho)


class Pair:
    """Two groupings, or one with itself, and the *cells*: the pairs of levels that share rows."""

    def __init__(self, factors: Sequence[Factor], left: int, right: int) -> None:
        self.indices, self.is_square = (left, right), left == right
        self.left, self.right = factors[left], factors[right]
        self.cells, self.levels = _find_cells(self.left, self.right)
        shape = (self.left.width, self.right.width)
        stored = np.tri(*shape, -1) if self.is_square else np.ones(shape)
        self.stored = np.nonzero(stored)  # the elements of a block that are off H's diagonal
        self._distinct = list(np.ndindex(*shape))
        if self.is_square:
            self._distinct = [(a, b) for a, b in self._distinct if a >= b]

    def node_pairs(self) -> tuple[Array, Array]:
        rows = self.left.nodes[self.stored[0]][:, self.levels[0]]
        return rows.ravel(), self.right.nodes[self.stored[1]][:, self.levels[1]].ravel()

    def cross(self, weights: Array) -> Array:
        block = np.empty((self.left.width, self.right.width, self.cells.count, weights.shape[1]))
        for a, b in self._distinct:
            block[a, b] = self.cells.sum(self.left.weigh(a, self.right.weigh(b, weights)))
            if self.is_square:
                block[b, a] = block[a, b]
        return block

    def quadratic_forms(self, block: Array) -> Array:
        """Give this pair's share of the diagonal of Z·block·Z′."""

        def share(a: int, b: int) -> Array:
            twice = block[a, b] if self.is_square and a == b else 2 * block[a, b]
            return self.left.weigh(a, self.right.weigh(b, self.cells.spread(twice)))

        return reduce(iadd, starmap(share, self._distinct))

    def loadings(self, loadings: Sequence[Array]) -> list[Array]:
        """Pick the two Λ, for each cell where they vary by level."""
        return [
            loadings[index] if loadings[index].shape[2] == 1 else loadings[index][:, :, levels]
            for index, levels in zip(self.indices, self.levels, strict=True)
        ]


class RandomPart:
    """Z, for all groupings at once.

    The *leading* grouping is the largest with independent levels. Its nodes come first and are
    eliminated first, and the ELA integrates it level by level.
    """

    def __init__(
        self, groupings: Sequence[Grouping], effects: Sequence[Sequence[Effect]], n_rows: int
    ) -> None:
        self.leading = _find_leading(groupings)
        first_nodes, self.n_nodes = {}, 0
        for index in sorted(range(len(groupings)), key=lambda index: index != self.leading):
            first_nodes[index] = self.n_nodes
            self.n_nodes += len(groupings[index].levels) * len(effects[index])
        self.factors = [Factor(g, effects[i], first_nodes[i]) for i, g in enumerate(groupings)]
        indices = range(len(groupings))
        self.pairs = [Pair(self.factors, index, index) for index in indices]
        self.pairs += [Pair(self.factors, *two) for two in combinations(indices, 2)]

        empty = np.zeros(0, np.intp)
        links = [pair.node_pairs() for pair in self.pairs]
        links += [
            _prior_links(factor) if factor.neighbours else (empty, empty) for factor in self.factors
        ]
        ends = np.cumsum([0, *(len(rows) for rows, _ in links)])
        spans = [slice(start, stop) for start, stop in pairwise(ends)]
        self.pair_spans, self.prior_spans = spans[: len(self.pairs)], spans[len(self.pairs) :]
        self.rows = np.concatenate([empty, *(rows for rows, _ in links)])
        self.cols = np.concatenate([empty, *(cols for _, cols in links)])
        first = 0 if self.leading is None else self.factors[self.leading].span.stop
        self.pattern = Pattern(self.n_nodes, self.rows, self.cols, first=first)
        self._n_rows = n_rows

    @cached_property
    def matrix(self) -> sparse.sparray:
        """Z."""
        return _design_matrix(self.factors, self._n_rows, self.n_nodes)

    @cached_property
    def node_blocks(self) -> Groups:
        """The independent blocks of v | y."""
        if len(self.factors) == 1 and self.leading is not None:
            only = self.factors[0]
            return Groups(np.tile(np.arange(only.n_levels), only.width), only.n_levels)
        return Groups(self.pattern.components, self.pattern.n_components)

    @cached_property
    def row_blocks(self) -> Groups:
        factor, blocks = self.factors[0], self.node_blocks
        return Groups(factor.levels.spread(blocks.codes[factor.nodes[0]]), blocks.count)

    def spread(self, v: Array) -> Array:
        """Zv."""
        return sparse_product(self.matrix, v)

    def collect(self, values: Array) -> Array:
        """Z′values."""
        result = np.empty((self.n_nodes, *values.shape[1:]))
        for factor in self.factors:
            for a, sums in enumerate(factor.view(result)):
                sums[...] = factor.levels.sum(factor.weigh(a, values))
        return result

    def load(self, loadings: Sequence[Array], nodes: Array, *, transposed: bool = False) -> Array:
        """Λ·nodes or Λ′·nodes, for (nodes, B) or (nodes, columns, B)."""
        batch = max([nodes.shape[-1], *(loading.shape[-1] for loading in loadings)])
        result = np.empty((*nodes.shape[:-1], batch))
        for factor, loading in zip(self.factors, loadings, strict=True):
            matrix = transpose(loading) if transposed else loading
            matrix = matrix[:, :, :, None] if nodes.ndim == 3 else matrix
            factor.view(result)[...] = product(matrix, factor.view(nodes)[:, None])[:, 0]
        return result

    def cross(self, weights: Array) -> list[Array]:
        """Z′WZ, as blocks."""
        if weights.shape[1] == 1 and not weights.strides[0]:  # one weight, broadcast
            return [weights[0, 0] * block for block in self._unweighted_cross]
        return [pair.cross(weights) for pair in self.pairs]

    @cached_property
    def _unweighted_cross(self) -> list[Array]:
        ones = np.ones((self._n_rows, 1))
        return [pair.cross(ones) for pair in self.pairs]

    def curvature(
        self, cross: Sequence[Array], loadings: Sequence[Array], priors: Sequence[Prior], own: Array
    ) -> Entries:
        """H = Λ′·cross·Λ + Q, where `own` is the diagonal of Q."""
        blocks = []
        for pair, block in zip(self.pairs, cross, strict=True):
            left, right = pair.loadings(loadings)
            blocks.append(product(transpose(left), product(block, right)))
        diagonal, off = self.entries(blocks, max([own.shape[1], *(b.shape[3] for b in blocks)]))
        diagonal += own
        for span, prior in zip(self.prior_spans, priors, strict=True):
            off[span].reshape(*prior.off_diagonal.shape[:2], off.shape[1])[...] = prior.off_diagonal
        return diagonal, off

    def entries(self, blocks: Sequence[Array | None], batch: int) -> Entries:
        """Turn blocks into entries; what no block covers is zero."""
        diagonal, off = np.zeros((self.n_nodes, batch)), np.zeros((len(self.rows), batch))
        for pair, span, block in zip(self.pairs, self.pair_spans, blocks, strict=True):
            if block is not None:
                off[span] = block[pair.stored].reshape(-1, batch)
                if pair.is_square:
                    pair.left.view(diagonal)[...] = np.einsum("aa...->a...", block)
        return diagonal, off

    def blocks(self, entries: Entries) -> list[Array]:
        """Turn entries into blocks."""
        diagonal, off = entries
        blocks = []
        for pair, span in zip(self.pairs, self.pair_spans, strict=True):
            shape = (pair.left.width, pair.right.width, pair.cells.count, off.shape[1])
            if pair.is_square:
                block = np.empty(shape)
                block[pair.stored] = block[pair.stored[::-1]] = off[span].reshape(-1, *shape[2:])
                np.einsum("aa...->a...", block)[...] = pair.left.view(diagonal)
            else:
                block = off[span].reshape(shape)
            blocks.append(block)
        return blocks

    def outer(self, left: Array, right: Array) -> Entries:
        """Give the symmetric part of left·right′ on the pattern."""
        off = left.take(self.rows, axis=0) * right.take(self.cols, axis=0)
        if left is not right:
            off += right.take(self.rows, axis=0) * left.take(self.cols, axis=0)
            off *= 0.5
        return left * right, off

    def leverage(self, loadings: Sequence[Array], blocks: Sequence[Array]) -> Array:
        """Give the diagonal of ZΛKΛ′Z′; with K = H⁻¹, the variance of each row's Zv."""

        def share(pair: Pair, block: Array) -> Array:
            left, right = pair.loadings(loadings)
            return pair.quadratic_forms(product(left, product(block, transpose(right))))

        return reduce(iadd, map(share, self.pairs, blocks)) if self.pairs else np.zeros(1)

    def trace_slopes(
        self, cross: Sequence[Array], loadings: Sequence[Array], blocks: Sequence[Array]
    ) -> list[Array]:
        """Differentiate −½⟨K, Λ′·cross·Λ⟩ in each Λ; with K = H⁻¹ this is −½ log |H|."""
        batch = blocks[0].shape[3] if blocks else 1
        slopes = [np.zeros((*loading.shape[:3], batch)) for loading in loadings]
        for pair, data, block in zip(self.pairs, cross, blocks, strict=True):
            left, right = pair.loadings(loadings)
            shares = [product(product(data, right), transpose(block))]
            if not pair.is_square:
                shares.append(product(product(transpose(data), left), block))
            for index, levels, share in zip(pair.indices, pair.levels, shares, strict=False):
                if slopes[index].shape[2] == 1:
                    slopes[index] -= share.sum(axis=2, keepdims=True)
                else:
                    np.subtract.at(slopes[index][0, 0], levels, share[0, 0])
        return slopes


def _find_leading(groupings: Sequence[Grouping]) -> int | None:
    sizes = [len(grouping.levels) for grouping in groupings]
    free = [index for index, grouping in enumerate(groupings) if grouping.structure is None]
    leading = max(free, key=sizes.__getitem__, default=None)
    # Eliminating a few large levels first would tie together every correlated effect in them.
    return None if leading is None or 8 * sizes[leading] < max(sizes) else leading


def _find_cells(left: Factor, right: Factor) -> tuple[Groups, tuple[Array, Array]]:
    """Give each row's cell, and each cell's level of the two groupings."""
    if left is right:
        return left.levels, (np.arange(left.n_levels),) * 2
    for inner, outer in ((left, right), (right, left)):
        parents = np.full(inner.n_levels, -1)
        parents[inner.levels.codes] = outer.levels.codes
        if parents.min() >= 0 and np.array_equal(inner.levels.spread(parents), outer.levels.codes):
            own = np.arange(inner.n_levels)
            return inner.levels, (own, parents) if inner is left else (parents, own)
    keys = left.levels.codes.astype(np.int64) * right.n_levels + right.levels.codes
    distinct, codes = np.unique(keys, return_inverse=True)
    return Groups(codes, len(distinct)), np.divmod(distinct, right.n_levels)


def _prior_links(factor: Factor) -> tuple[Array, Array]:
    assert factor.neighbours is not None
    structure = factor.neighbours.structure
    return factor.nodes[:, structure.rows].ravel(), factor.nodes[:, structure.cols].ravel()


def _design_matrix(factors: Sequence[Factor], n_rows: int, n_nodes: int) -> sparse.csr_array:
    if [factor.is_ones for factor in factors] == [[True]]:
        return factors[0].levels.indicator.T
    width = sum(factor.width for factor in factors)
    index = index_type(max(n_rows * width, n_nodes))
    values, nodes = np.empty((n_rows, width)), np.empty((n_rows, width), index)
    columns = [(factor, a) for factor in factors for a in range(factor.width)]
    for position, (factor, a) in enumerate(columns):
        values[:, position] = factor.columns[a]
        nodes[:, position] = factor.levels.codes + factor.nodes[a, 0]
    starts = width * np.arange(n_rows + 1, dtype=index)
    return sparse.csr_array((values.ravel(), nodes.ravel(), starts), shape=(n_rows, n_nodes))
