"""One grouping of normal effects in a large table: ℓ, its score and its information in one pass.

η = Xβ + ZΛz is linear in β and Λ, with slopes u(z), and the density of z is free of them. So with
s = Σ u·∂log f/∂η over a level's rows, and means under z | y by adaptive quadrature,

    score = Σ E s                                        (Fisher's identity)
    information = Σ −E Σ uu′·∂²log f/∂η² − Var s         (Louis' identity)
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.likelihood.ela import QUADRATURE_NOISE
from hglm.likelihood.extended import Extended, Joint, Slopes
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.sorted_levels import Nodes, SortedLevels, Tile, TileRows
from hglm.numerics import level_loops as loops
from hglm.numerics.rules import Rule
from hglm.numerics.stacks import product, transpose

_TINY = 1e-300  # keeps the logarithm of a level's total mean finite
_NANOSECONDS = 90.0  # for each number of work
_POOLED_NODES = 4  # that a row costs as much as, where a level's rows are pooled


class Modes:
    """Shares the levels' normal laws among rules, as `affine` in `Levels.integrate`.

    Every search starts from the modes at `start`, so none depends on the searches before it.
    """

    def __init__(self, extended: Extended, levels: SortedLevels, start: Array) -> None:
        self.extended, self.levels, self.start = extended, levels, start[:, None]
        self.first: Array | None = None
        self.last: tuple[Joint, Array] | None = None


class LouisLikelihood(Likelihood):
    """ℓ by one rule. The information is exact in β and Λ."""

    noise, knows_exactly, is_by_louis = QUADRATURE_NOISE, True, True
    batch_size = 1

    def __init__(self, modes: Modes, rule: Rule) -> None:
        self._modes, self._rule, self._extended = modes, rule, modes.extended
        parameters, observations = self._extended.parameters, self._extended.observations
        term, n_rows, n_nodes = modes.levels.term, observations.n_rows, len(rule.log_weights)
        self._is_pooled = observations.family.is_log_poisson and term.is_ones == [True]
        if self._is_pooled:
            n_nodes = _POOLED_NODES + n_nodes * term.n_levels // n_rows
        super().__init__(parameters, n_rows * (4 + n_nodes) // 8, n_rows)
        self.nanoseconds = _NANOSECONDS * observations.family.cost
        self._tiles = modes.levels.tiles(n_nodes)
        # Each working value of the loading is a multiple of one entry of Λ.
        (loading,) = parameters.loadings
        _, self._rows, self._cols = entries = np.nonzero(slopes := loading.slopes)
        self._units = np.append(np.full(self.n_coefficients, parameters.unit), slopes[entries])
        self.has_information = len(self._units) == parameters.size
        self._known: tuple[Array, Array] | None = None  # the last θ, and its information

    def step_to(self, theta: Array) -> tuple[Array, Array]:
        if self.has_information:
            self.exact_information(theta[:, 0])
        return self.evaluate(theta)

    def exact_information(self, theta: Array) -> Array:
        if (known := self._known) is None or not np.array_equal(known[0], theta):
            value, score, information = self._pass(theta[:, None], 2, len(self._units))
            self._known = known = theta.copy(), information
            if np.isfinite(value + score.sum()):
                self._last = theta[:, None].copy(), value, score
        return known[1]

    def _coefficient_information(self, theta: Array) -> Array:
        p = self.n_coefficients
        return self.exact_information(theta[:, 0])[None, :p, :p]

    def informed(self, theta: Array) -> tuple[Array, Array, Array]:
        def of_one(theta: Array) -> tuple[Array, Array, Array]:
            value, score, information = self._pass(theta, 2, self.n_coefficients)
            return value, score, information[None]

        return self._informed_by(of_one, theta)

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        return self._pass(theta, int(score))[:2]

    def _pass(self, theta: Array, order: int, n_known: int = 0) -> tuple[Array, Array, Array]:
        """Give ℓ and its derivatives up to `order`, the second in the first `n_known` values."""
        modes, term = self._modes, self._modes.levels.term
        k, size = term.width, len(self._units)
        if modes.first is None and not np.array_equal(theta, modes.start):
            self._pass(modes.start, 0)
        last, first, p = modes.last, modes.first, self.n_coefficients
        known = slice(1, 1 + n_known)
        is_known = last is not None and np.array_equal(last[0].theta, theta)
        if last is None or not is_known:
            last = Joint(self._extended, theta.copy()), np.zeros((k, 1 + k, term.n_levels))
        joint, affine = last
        slopes = np.empty((1 + len(joint.density.held), self.n_rows * bool(order), 1))

        def of_tile(tile: Tile) -> Array:
            """Give ℓ, the score in Λ and the information as one bordered matrix."""
            levels = (_PooledLevels if self._is_pooled else _Levels)(tile, joint, order)
            rows, own, terms = levels.rows, affine[..., tile.levels], np.zeros((1 + size,) * 2)
            if not is_known:
                start = own[:, 0] if first is None else first[:, tile.levels]
                own[...] = rows.find_modes(levels.fixed, start)
            centre = loops.predict(rows.starts, levels.fixed, rows.moves, own[:, 0].T.copy())
            nodes = Nodes(rows, centre, own, self._rule, order)
            log_widths = np.log(np.diagonal(own, 1)).sum()
            terms[0, 0] = nodes.log_integral.sum() + log_widths + levels.constant
            if order:
                sums = loops.level_sums(rows.starts, nodes.slope, levels.columns)
                sums = sums if np.isfinite(sums.sum()) else np.nan_to_num(sums)
                pulls = product(transpose(joint.loadings[0]), sums[-k:, None])[:, 0]
                self._calibrate(nodes, pulls, own)
                in_loading = sums[self._rows - k] * nodes.z[self._cols]
                terms[0, 1 + p :] = np.tensordot(in_loading, nodes.shares)
                slopes[:, tile.rows, 0] = levels.row_slopes(nodes)
            if n_known:
                s = sums[:p] if n_known == p else np.concatenate([sums[:p], in_loading])
                terms[known, known] = self._louis(levels, nodes, s)
            return terms

        # Pooled steps are too short for threads.
        each: Any = map if self._is_pooled else map_threads
        with np.errstate(all="ignore"):
            terms = np.sum(list(each(of_tile, self._tiles)), axis=0)
        modes.last = joint, affine
        if first is None:
            modes.first = np.nan_to_num(affine[:, 0])
        value = terms[0, 0] + joint.constant
        if not order:
            return value, theta, terms
        in_loading = np.zeros((k, k, 1, 1))
        in_loading[self._rows, self._cols, 0, 0] = terms[0, 1 + p :]
        score = joint.score(Slopes(slopes[:1], slopes[1:], [in_loading], [in_loading[:0]]))
        return value, score, terms[known, known] * np.outer(*2 * [self._units[:n_known]])

    def _calibrate(self, nodes: Nodes, pulls: Array, affine: Array) -> None:
        """Adjust the shares towards E ∇ℓe = 0 and E ∇ℓe·e′ = −I, which hold for an exact rule.

        That takes out the rule's error in the mean of any quadratic, and so most of that in s.
        `pulls` is the rows' part of ∇ℓe in z.
        """
        powers, k = self._rule.powers, len(affine)
        pulls -= nodes.z
        pulls *= nodes.shares
        misses = product(transpose(affine[:, 1:]), powers @ pulls)  # (k, 1 + k, levels)
        misses[:, 1:] = 0.5 * (misses[:, 1:] + np.eye(k)[:, :, None])
        monomials = (powers[1:, None] * powers).reshape(k * (1 + k), -1)
        changes = np.dot(monomials.T, misses.reshape(len(monomials), -1))
        changes -= np.einsum("jg,jg->g", changes, nodes.shares) - 1
        nodes.shares *= changes

    def _louis(self, levels: _Levels, nodes: Nodes, s: Array) -> Array:
        """Give a tile's information in β and any entries of Λ, from s in those at each node."""
        p, size, starts = self.n_coefficients, len(s), levels.rows.starts
        # 1. Var s
        means = np.einsum("cjg,jg->cg", s, nodes.shares)
        same = np.zeros((size, size), np.intp)
        variance = loops.gram(s.reshape(size, -1), nodes.shares.reshape(1, -1), same)
        variance -= loops.gram(means, np.ones((1, means.shape[1])), same)
        # 2. The mean curvature. Each u is a column of X or Z times one of (1, z).
        powers = np.append(np.zeros(p, np.intp), 1 + self._cols)[:size]
        left, right = np.tril_indices(count := 1 + powers.max())
        pairs, factors = np.empty((count, count), np.intp), [1.0, *nodes.z]
        pairs[left, right] = pairs[right, left] = np.arange(len(left))
        weights = np.empty((len(left), *nodes.shares.shape))
        for own, a, b in zip(weights, left, right, strict=True):
            np.multiply(weights[pairs[a, 0]] if b else nodes.shares, factors[b or a], out=own)
        bends = loops.row_sums(starts, nodes.bend, weights)
        columns = levels.columns[np.append(np.arange(p), self._rows - len(nodes.z))[:size]]
        curvature = loops.gram(columns, bends, pairs[np.ix_(powers, powers)].copy())
        curvature[:p, :p] += levels.curvature_within(bends[0])
        return np.asarray(-curvature - variance)


class _Levels:
    """A tile's rows at one θ. `columns` are those of Z, after those of X if the order is two."""

    constant = 0.0  # what `rows` leaves out of the log densities

    def __init__(self, tile: Tile, joint: Joint, order: int) -> None:
        self.rows, self.columns = tile.rows_at(joint, 0), tile.columns
        self.fixed = np.ascontiguousarray(joint.fixed[0, tile.rows, 0])
        if order == 2:
            x = tile.of_rows(joint.extended.columns.T)
            self.columns = np.empty((len(x) + len(tile.columns), x.shape[1]))
            np.concatenate([x, tile.columns], out=self.columns)

    def row_slopes(self, nodes: Nodes) -> list[Array]:
        return nodes.row_slopes()

    def curvature_within(self, bends: Array) -> Array | float:
        """Give what `rows` leaves out of the mean curvature in β, from their own."""
        return 0.0


class _PooledLevels(_Levels):
    """A Poisson intercept: exp(η + v) = exp(η)·exp(v), so a level's totals stand for its rows."""

    def __init__(self, tile: Tile, joint: Joint, order: int) -> None:
        super().__init__(tile, joint, order)
        rows, self._x = self.rows, self.columns[:-1]
        value, self._slope, self._bend = map(np.ravel, rows.density(self.fixed[None, :, None], 2))
        self._sizes, count = np.diff(rows.starts).astype(np.intp), len(rows.starts) - 1
        sums = loops.level_sums(rows.starts, self._bend[None], self.columns)[:, 0]
        self._means = np.maximum(-sums[-1], _TINY)
        counts = loops.level_sums(rows.starts, rows.density.rows[2].T, tile.columns)[0, 0]

        prepared = joint.extended.observations.prepare(counts[:, None], None, None)
        terms = None if prepared[4] is not None else rows.density.terms
        density = replace(rows.density, rows=prepared, terms=terms)
        starts = np.arange(count + 1, dtype=np.uint64)
        self.rows = TileRows(starts, density, (np.full(count, rows.moves[0][0]),))
        self.fixed, self.columns = np.log(self._means), sums / -self._means
        self.constant = value.sum() - density(self.fixed[None, :, None], 0)[0].sum()

    def row_slopes(self, nodes: Nodes) -> list[Array]:
        # The slope of a level's total is its count less its mean, which grows as each row's does.
        growth = (self.rows.density.rows[2][:, 0] - nodes.row_slopes()[0]) / self._means
        return [self._slope + self._bend * (growth - 1).repeat(self._sizes)]

    def curvature_within(self, bends: Array) -> Array | float:
        by_row = self._bend * (bends / -self._means).repeat(self._sizes)
        same = np.zeros((len(self._x),) * 2, np.intp)
        pooled = loops.gram(self.columns[:-1], bends[None], same)
        return np.asarray(loops.gram(self._x, by_row[None], same) - pooled)
