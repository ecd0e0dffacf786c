"""The sparse algebra of Z: products with it, and the pattern of H = Λ′Z′WZΛ + Q.

All effects form one vector of *nodes*. A term with k columns and L levels holds k·L of them, column
by column. Symmetric matrices on the pattern of H come in two forms: as `Entries`, which the
factorisation takes, and as one stack of small blocks for each pair of terms.

K linear predictors have random terms, the mean's first. So values for the rows have a first axis of
length K, and the weights W have two.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import combinations, pairwise, starmap
from operator import iadd

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.design.arrays import Grouping
from hglm.design.terms import Prior, RandomTerm
from hglm.families import Effect
from hglm.numerics.linalg import Pattern
from hglm.numerics.stacks import (
    Groups,
    Memberships,
    Products,
    index_type,
    product,
    sparse_product,
    transpose,
)

Entries = tuple[Array, Array]  # the diagonal (nodes, B) and the rest of the pattern (entries, B)

# Eliminating a few large levels first would tie together every correlated effect in them.
_LEAST_LEADING_SHARE = 1 / 8  # of the levels of the largest term
_MOST_PRODUCTS = 500_000  # of two terms' columns to keep; with more rows, calls cost little


class Pair:
    """Two terms, or one with itself, and the *cells*: the pairs of levels that share rows.

    A *square* pair has the cells that join each level of one term to itself.
    """

    def __init__(
        self,
        left: Sequence[RandomTerm],
        right: Sequence[RandomTerm],
        indices: tuple[int, int],
        is_square: bool,
    ) -> None:
        self.indices, self.is_square = indices, is_square
        self.left, self.right = left[indices[0]], right[indices[1]]
        self.predictors = self.left.predictor, self.right.predictor
        self.cells, self.levels = _find_cells(self.left, self.right, is_square)
        shape = (self.left.width, self.right.width)
        stored = np.tri(*shape, -1) if is_square else np.ones(shape)
        self.stored = np.nonzero(stored)  # the elements of a block that are off H's diagonal
        self._distinct = [(a, b) for a, b in np.ndindex(*shape) if a >= b or not is_square]

    def node_pairs(self) -> tuple[Array, Array]:
        rows = self.left.nodes[self.stored[0]][:, self.levels[0]]
        return rows.ravel(), self.right.nodes[self.stored[1]][:, self.levels[1]].ravel()

    @cached_property
    def _products(self) -> sparse.sparray | None:
        """The map from the rows' weights to the whole block, where it is small and saves calls."""
        left, right, n_rows = self.left, self.right, self.left.columns.shape[1]
        size = left.width * right.width
        if not (left.is_plain and right.is_plain and size > 2 and size * n_rows < _MOST_PRODUCTS):
            return None
        products = (left.columns[:, None] * right.columns).reshape(size, n_rows)
        cells = self.cells.codes[:, None] + self.cells.count * np.arange(size)
        return Memberships(cells, products.T, size * self.cells.count).indicator

    @cached_property
    def _products_transposed(self) -> sparse.sparray | None:
        return None if self._products is None else self._products.T

    def cross(self, weights: Array) -> Array:
        weights = weights[self.predictors]
        if self._products is not None:
            shape = self.left.width, self.right.width, self.cells.count, -1
            return sparse_product(self._products, weights).reshape(shape)
        block = np.empty((self.left.width, self.right.width, self.cells.count, weights.shape[1]))
        for a, b in self._distinct:
            block[a, b] = self.cells.sum(self.left.weigh(a, self.right.weigh(b, weights)))
            if self.is_square:
                block[b, a] = block[a, b]
        return block

    def quadratic_forms(self, block: Array) -> Array:
        """Give this pair's share of the diagonal of Z·block·Z′."""
        if self._products_transposed is not None:
            forms = sparse_product(self._products_transposed, block.reshape(-1, block.shape[3]))
            return forms if self.is_square else 2 * forms

        def share(a: int, b: int) -> Array:
            twice = block[a, b] if self.is_square and a == b else 2 * block[a, b]
            return self.left.weigh(a, self.right.weigh(b, self.cells.expand(twice)))

        return reduce(iadd, starmap(share, self._distinct))

    def loadings(self, loadings: Sequence[Array]) -> list[Array]:
        """Pick the two Λ, for each cell where they vary by level."""
        return [
            loadings[index] if loadings[index].shape[2] == 1 else loadings[index][:, :, levels]
            for index, levels in zip(self.indices, self.levels, strict=True)
        ]


class RandomPart:
    """Z, for all terms at once.

    The *leading* term is the largest with independent levels. Its nodes come first and are
    eliminated first, and the ELA integrates it level by level.

    Where residuals are correlated, `links` lists the pairs of rows that W joins. `cross` then takes
    W on those, and `row_covariances` answers on them, up to the order within each pair.
    """

    def __init__(
        self,
        groupings: Sequence[Grouping],
        effects: Sequence[Sequence[Effect]],
        n_rows: int,
        links: tuple[Array, Array] | None = None,
    ) -> None:
        self.leading, self._n_rows = _find_leading(groupings), n_rows
        # The response's parameter that each predictor gives; None stands for the mean.
        self.predictors = list(dict.fromkeys([None, *(g.predictor for g in groupings)]))
        indices, first_nodes, self.n_nodes = range(len(groupings)), {}, 0
        for index in sorted(indices, key=lambda index: index != self.leading):
            first_nodes[index] = self.n_nodes
            self.n_nodes += len(groupings[index].levels) * len(effects[index])
        self.terms = terms = [
            RandomTerm(g, effects[i], first_nodes[i], self.predictors.index(g.predictor))
            for i, g in enumerate(groupings)
        ]
        self._links = links
        left = right = terms
        if links is not None:
            left, right = ([term.on_rows(rows) for term in terms] for rows in links)
        self.pairs = [Pair(left, right, (index, index), True) for index in indices]
        others = [*combinations(indices, 2), *((i, i) for i in indices if not left[i].is_plain)]
        pairs = (Pair(left, right, two, False) for two in others)
        self.pairs += [pair for pair in pairs if pair.cells.count]

    @cached_property
    def _entries(self) -> tuple[Array, Array, list[slice]]:
        """The entries of H off its diagonal: those of each pair, then those of each prior."""
        links = [pair.node_pairs() for pair in self.pairs] + [t.prior_links for t in self.terms]
        ends = np.cumsum([0, *(len(rows) for rows, _ in links)])
        none = np.zeros(0, np.intp)
        rows, cols = map(np.concatenate, zip((none, none), *links, strict=True))
        return rows, cols, [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def rows(self) -> Array:
        return self._entries[0]

    @property
    def cols(self) -> Array:
        return self._entries[1]

    @property
    def pair_spans(self) -> list[slice]:
        return self._entries[2][: len(self.pairs)]

    @property
    def prior_spans(self) -> list[slice]:
        return self._entries[2][len(self.pairs) :]

    @property
    def n_leading(self) -> int:
        """How many nodes the leading term has."""
        return 0 if self.leading is None else self.terms[self.leading].span.stop

    @property
    def effect_nodes(self) -> Array:
        """The node of each effect in the user's order, where a level's columns lie together."""
        return np.concatenate([np.zeros(0, np.intp), *(t.nodes.T.ravel() for t in self.terms)])

    @cached_property
    def pattern(self) -> Pattern:
        """The plan of H's factor. The fit of a large Gaussian field does without it."""
        return Pattern(self.n_nodes, self.rows, self.cols, first=self.n_leading)

    @cached_property
    def matrices(self) -> list[sparse.sparray]:
        """Z, for each predictor."""
        return [
            _design_matrix([t for t in self.terms if t.predictor == k], self._n_rows, self.n_nodes)
            for k in range(len(self.predictors))
        ]

    @cached_property
    def node_blocks(self) -> Groups:
        """The independent blocks of v | y."""
        if len(self.terms) == 1 and self.leading is not None:
            only = self.terms[0]
            return Groups(np.tile(np.arange(only.n_levels), only.width), only.n_levels)
        return Groups(self.pattern.components, self.pattern.n_components)

    @cached_property
    def row_blocks(self) -> Groups:
        first, blocks = self.terms[0], self.node_blocks
        codes = blocks.codes[first.nodes[0]][first.levels.codes]
        for term in self.terms[1:]:
            if term.is_smooth:  # the curves for the levels of a factor share no row
                codes[term.weights.any(axis=1)] = blocks.codes[term.span.start]
        return Groups(codes, blocks.count)

    def without_rows(self) -> RandomPart:
        """Keep what works on nodes and blocks: all that a model needs once it has Z′WZ."""
        lean = object.__new__(RandomPart)
        kept = "leading", "predictors", "n_nodes", "_entries", "pattern"
        vars(lean).update({name: getattr(self, name) for name in kept})
        lean.terms, lean.pairs = list(map(copy.copy, self.terms)), list(map(copy.copy, self.pairs))
        for term in lean.terms:
            del term.codes, term.weights, term.levels, term.columns
        for pair in lean.pairs:
            pair.left, pair.right = (lean.terms[index] for index in pair.indices)
            pair.cells, pair._products = Groups(np.zeros(0, np.intp), pair.cells.count), None
        return lean

    def priors(self, loadings: Sequence[Array], rhos: Sequence[Array | None]) -> list[Prior]:
        """Give the density of each term's z."""
        parts = zip(self.terms, loadings, rhos, strict=True)
        return [term.prior(loading, rho) for term, loading, rho in parts]

    def z_times(self, v: Array) -> Array:
        """Zv, as (K, rows, ...)."""
        first, *others = (sparse_product(matrix, v) for matrix in self.matrices)
        return np.stack([first, *others]) if others else first[None]

    def zt_times(self, values: Array) -> Array:
        """Z′values, for values shaped (K, rows, ...)."""
        result = np.empty((self.n_nodes, *values.shape[2:]))
        for term in self.terms:
            for a, sums in enumerate(term.view(result)):
                sums[...] = term.levels.sum(term.weigh(a, values[term.predictor]))
        return result

    def times_z(self, rows: Array, weights: Array | None = None) -> Array:
        """rows·W·Z for a (c, rows) array, where there is one predictor."""
        result = np.empty((len(rows), self.n_nodes))
        for term in self.terms:
            shape = len(rows), term.nodes.size
            result[:, term.span] = term.level_sums(rows, weights).reshape(shape)
        return result

    def load(self, loadings: Sequence[Array], nodes: Array, *, transposed: bool = False) -> Array:
        """Λ·nodes or Λ′·nodes, for (nodes, B) or (nodes, columns, B)."""
        batch = max([nodes.shape[-1], *(loading.shape[-1] for loading in loadings)])
        result = np.empty((*nodes.shape[:-1], batch))
        for term, loading in zip(self.terms, loadings, strict=True):
            matrix = transpose(loading) if transposed else loading
            matrix = matrix[:, :, :, None] if nodes.ndim == 3 else matrix
            term.view(result)[...] = product(matrix, term.view(nodes)[:, None])[:, 0]
        return result

    def cross(self, weights: Array) -> list[Array]:
        """Z′WZ, as blocks."""
        if self._links is not None:
            first, second = self._links
            if weights.shape[2] != len(first):  # a weight for each row
                weights = weights[:, :, first] * (first == second)[:, None]
        elif weights.size == weights.shape[2] and not weights.strides[2]:  # one weight, broadcast
            return [weights.flat[0] * block for block in self._unweighted_cross]
        return [pair.cross(weights) for pair in self.pairs]

    @cached_property
    def _unweighted_cross(self) -> list[Array]:
        ones = np.broadcast_to(1.0, (1, 1, self._n_rows, 1))
        return [
            pair.left.level_sums(pair.left.columns)[..., None]
            if pair.is_square and pair.left.is_plain and not all(pair.left.is_ones)
            else pair.cross(ones)
            for pair in self.pairs
        ]

    def curvature(
        self,
        cross: Sequence[Array],
        loadings: Sequence[Array],
        priors: Sequence[Prior],
        prior_precision: Array | None = None,
    ) -> Entries:
        """H = Λ′·cross·Λ + Q. The diagonal of Q is by default that of normal effects."""
        blocks = []
        for pair, block in zip(self.pairs, cross, strict=True):
            left, right = pair.loadings(loadings)
            blocks.append(product(transpose(left), product(block, right)))
        batches = [1 if prior_precision is None else prior_precision.shape[1]]
        diagonal, off = self.entries(blocks, max(batches + [block.shape[3] for block in blocks]))
        if prior_precision is None:
            for term, prior in zip(self.terms, priors, strict=True):
                term.view(diagonal)[...] += prior.normal_precision[0]
        else:
            diagonal += prior_precision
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

    def prior_entries(self, index: int, entries: Entries) -> Entries:
        """Select the entries on one term's prior precision, each with a first axis of columns."""
        term, (diagonal, off) = self.terms[index], entries
        links = off[self.prior_spans[index]]
        return term.view(diagonal), links.reshape(term.width, -1, off.shape[1])

    def outer(self, left: Array, right: Array) -> Entries:
        """Give the symmetric part of left·right′ on the pattern."""
        off = left.take(self.rows, axis=0) * right.take(self.cols, axis=0)
        if left is not right:
            off += right.take(self.rows, axis=0) * left.take(self.cols, axis=0)
            off *= 0.5
        return left * right, off

    def row_covariances(self, loadings: Sequence[Array], blocks: Sequence[Array]) -> Array:
        """Give each row's K × K block of ZΛCΛ′Z′; with C = H⁻¹, the covariance of its Zv."""
        sums: dict[tuple[int, int], Array] = {}
        for pair, block in zip(self.pairs, blocks, strict=True):
            left, right = pair.loadings(loadings)
            share = pair.quadratic_forms(product(left, product(block, transpose(right))))
            if pair.predictors in sums:
                share += sums[pair.predictors]
            sums[pair.predictors] = share
        if (k := len(self.predictors)) == 1:
            return sums.get((0, 0), np.zeros((1, 1)))[None, None]
        covariances = np.zeros((k, k, *share.shape))
        for predictors, total in sums.items():
            covariances[predictors] = total
        return np.asarray(0.5 * (covariances + transpose(covariances)))

    def trace_slopes(
        self, cross: Sequence[Array], loadings: Sequence[Array], blocks: Sequence[Array]
    ) -> list[Array]:
        """Differentiate −½⟨C, Λ′·cross·Λ⟩ in each Λ; with C = H⁻¹ this is −½ log |H|."""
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
    free = [i for i, g in enumerate(groupings) if g.structure is None and g.memberships is None]
    leading = max(free, key=sizes.__getitem__, default=None)
    is_small = leading is None or sizes[leading] < _LEAST_LEADING_SHARE * max(sizes)
    return None if is_small else leading


def _find_cells(
    left: RandomTerm, right: RandomTerm, is_square: bool
) -> tuple[Groups, tuple[Array, Array]]:
    """Give each row's cells, and each cell's level of the two terms."""
    if not (left.is_plain and right.is_plain):
        return _weighted_cells(left, right, is_square)
    if is_square:
        return left.levels, (np.arange(left.n_levels),) * 2
    for inner, outer in ((left, right), (right, left)):
        parents = np.full(inner.n_levels, -1)
        parents[inner.levels.codes] = outer.levels.codes
        if parents.min() >= 0 and np.array_equal(inner.levels.expand(parents), outer.levels.codes):
            each = np.arange(inner.n_levels)
            return inner.levels, (each, parents) if inner is left else (parents, each)
    keys = left.levels.codes.astype(np.int64) * right.n_levels + right.levels.codes
    distinct, codes = np.unique(keys, return_inverse=True)
    return Groups(codes, len(distinct)), np.divmod(distinct, right.n_levels)


def _weighted_cells(
    left: RandomTerm, right: RandomTerm, is_square: bool
) -> tuple[Groups, tuple[Array, Array]]:
    """Pair each of a row's levels in one term with each in the other."""
    is_own = left.span == right.span
    if left.is_smooth and right.is_smooth:
        shape = left.n_levels, right.n_levels
        levels = np.nonzero(np.tri(*shape, k=-1) if is_own else np.ones(shape))
        levels = (np.arange(left.n_levels),) * 2 if is_square else levels
        return Products(left.weights, right.weights, levels), (levels[0], levels[1])
    first, second = np.broadcast_arrays(left.codes[:, :, None], right.codes[:, None])
    weights = left.weights[..., None] * right.weights[..., None, :]
    if is_square:
        cells = first.reshape(len(first), -1), (weights * (first == second)).reshape(len(first), -1)
        return Memberships(*cells, left.n_levels), (np.arange(left.n_levels),) * 2
    is_kept = first > second if is_own else np.ones(first.shape, bool)
    keys = first.astype(np.int64) * right.n_levels + second
    distinct = np.unique(keys[is_kept])
    if not len(distinct):
        return Groups(distinct, 0), (distinct, distinct)
    codes = np.searchsorted(distinct, keys * is_kept).reshape(len(keys), -1)
    weights = (weights * is_kept).reshape(codes.shape)
    return Memberships(codes, weights, len(distinct)), np.divmod(distinct, right.n_levels)


def _design_matrix(terms: Sequence[RandomTerm], n_rows: int, n_nodes: int) -> sparse.csr_array:
    if [(term.is_ones, term.n_levels) for term in terms] == [([True], n_nodes)]:
        return terms[0].levels.indicator.T
    entries = [(t, a, m) for t in terms for a in range(t.width) for m in range(t.codes.shape[1])]
    index = index_type(max(n_rows * len(entries), n_nodes))
    values, nodes = np.empty((n_rows, len(entries))), np.empty((n_rows, len(entries)), index)
    for position, (term, a, m) in enumerate(entries):
        if term.is_plain:
            values[:, position] = term.columns[a]
        else:
            values[:, position] = term.weigh(a, term.weights[:, m])
        nodes[:, position] = term.codes[:, m] + term.nodes[a, 0]
    starts = len(entries) * np.arange(n_rows + 1, dtype=index)
    return sparse.csr_array((values.ravel(), nodes.ravel(), starts), shape=(n_rows, n_nodes))
