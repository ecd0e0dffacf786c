"""Quadrature over the leading grouping's effects, level by level.

Levels of like size are packed into rectangles, padded with rows of zero weight, so that a sum over
a level's rows is a sum along an axis. Work proceeds in tiles of (nodes, rows, levels, batch) that
fit the cache, so memory does not grow with the rule.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.design.terms import IndependentPrior, RandomTerm
from hglm.families import Rows
from hglm.likelihood.extended import Extended, Joint
from hglm.numerics.rules import Rule, log_normal_density
from hglm.numerics.special import MAX_EXPONENT
from hglm.numerics.stacks import product

_TILE = 180_000  # numbers: enough that threads seldom wait for the GIL
_LARGEST_TILE = 2_000_000  # a single level past this takes its nodes in turns
_FREE_PADDING = 400  # rows: cheaper to compute than another rectangle is to set up
_LONG_AXIS = 32  # along which NumPy has little overhead for each number


@dataclass(frozen=True)
class _Rectangle:
    levels: Array  # (G,)
    rows: Array  # (m, G); padding repeats a real row
    targets: Array  # (m, G); padding points one past the last row
    prepared: Rows  # each (m, G, 1)
    columns: list[Array | None]  # each (m, G, 1), or None for ones


@dataclass(frozen=True)
class LevelIntegrals:
    """Each level's integral over e, and means under its integrand. Moments are against (1, e)."""

    log_integral: Array  # (L, M)
    slope: Array  # (K, rows + 1, M) of each row's slopes in the predictors
    held: Array  # (P, rows + 1, M) of its slopes in the response's other parameters
    data_moments: Array  # (k, 1 + k, L, M) of Z′slope
    prior_moments: Array  # (k, 1 + k, L, M) of the prior's gradient
    shapes: Array  # (k or 0, L, M) of the prior's slopes in σ

    @classmethod
    def empty(cls, joint: Joint, index: int, eta: Array) -> LevelIntegrals:
        (n_rows, batch), term = eta.shape[1:], joint.random.terms[index]
        by_level = term.n_levels, batch
        return cls(
            np.empty(by_level),
            np.empty((len(eta), n_rows + 1, batch)),
            np.empty((len(joint.density.held), n_rows + 1, batch)),
            np.empty((term.width, 1 + term.width, *by_level)),
            np.empty((term.width, 1 + term.width, *by_level)),
            np.empty((joint.priors[index].n_shapes, *by_level)),
        )


class Levels(Protocol):
    """Integrates f(y | z) f(z) over each level of the leading grouping."""

    index: int
    term: RandomTerm

    def integrate(
        self, joint: Joint, eta: Array, affine: Array, rule: Rule, score: bool
    ) -> LevelIntegrals:
        """Integrate over e, where z = affine·(1, e) and `eta` is the predictor at e = 0."""


class LevelQuadrature:
    """The `Levels` of any model, for a batch of θ or of the other effects."""

    def __init__(self, extended: Extended) -> None:
        assert extended.random.leading is not None
        self.index = extended.random.leading
        self.term = extended.random.terms[self.index]
        self._observations = extended.observations
        codes = self.term.levels.codes
        order = np.argsort(codes, kind="stable")
        self._sizes = np.bincount(codes)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self._is_pooled = self._observations.family.is_log_poisson and self.term.is_ones == [True]
        self._rectangles = [self._pack(order, *span) for span in _size_classes(self._sizes)]

    def integrate(
        self, joint: Joint, eta: Array, affine: Array, rule: Rule, score: bool
    ) -> LevelIntegrals:
        batch, k, nodes = eta.shape[2], self.term.width, rule.powers.T.copy()
        result = LevelIntegrals.empty(joint, self.index, eta)
        log_weights = rule.log_weights - log_normal_density(rule.points).sum(axis=0)
        loading, kind = joint.loadings[self.index], _PooledRows if self._is_pooled else _TileRows

        def integrate_tile(where: tuple[_Rectangle, slice, slice]) -> None:
            tile = _Tile(*where, self.term.predictor)
            tile_loading, tile_affine = tile.by_level(loading), tile.by_level(affine)
            rows = kind(tile, joint, eta, product(tile_loading, tile_affine[:, 1:]), nodes, score)
            prior = IndependentPrior(self.term.effects, tile_loading)
            z = (nodes @ tile_affine.reshape(k, 1 + k, -1)).reshape(k, -1, *tile_affine.shape[2:])
            densities = prior.log_density(z, int(score))

            weights = rows.log_densities()
            weights += densities[0].sum(axis=0)
            weights += log_weights[:, None, None]
            top = weights.max(axis=0)
            weights -= top
            total = np.exp(weights, out=weights).sum(axis=0)
            place = (tile.levels, tile.batch)
            result.log_integral[place] = top + np.log(total)
            if not score:
                return
            weights /= total
            slopes, held = rows.moments(weights)
            result.slope[:, tile.targets, tile.batch] = slopes[0]
            result.held[:, tile.targets, tile.batch] = held
            slope = slopes[:, self.term.predictor]
            for a, column in enumerate(tile.columns):
                weighted = slope if column is None else slope * column
                result.data_moments[a, :][:, *place] = weighted.sum(axis=1)
                result.prior_moments[a, :][:, *place] = _moments(nodes, densities[1][a] * weights)
            result.shapes[:, *place] = (prior.shape_score(z) * weights).sum(axis=1)

        map_threads(integrate_tile, list(self._tiles(len(nodes), batch)))
        return result

    def _tiles(self, n_nodes: int, batch: int) -> Iterator[tuple[_Rectangle, slice, slice]]:
        for rectangle in self._rectangles:
            height, count = rectangle.rows.shape
            per_level = 2 * (height + n_nodes) if self._is_pooled else height * n_nodes
            room = max(1, _TILE // per_level)
            # NumPy is quick along a long last axis: the batch if it is long, else the levels.
            is_by_batch = batch >= _LONG_AXIS or count < _LONG_AXIS
            depth = min(batch, room if is_by_batch else max(1, room // count))
            width = -(-count // -(-count // max(1, room // depth)))
            for start in range(0, count, width):
                for first in range(0, batch, depth):
                    yield rectangle, slice(start, start + width), slice(first, first + depth)

    def _pack(self, order: Array, smallest: int, height: int) -> _Rectangle:
        observations = self._observations
        levels = np.flatnonzero((self._sizes >= smallest) & (self._sizes <= height))
        depth = np.arange(height)[:, None]
        is_real = depth < self._sizes[levels]
        rows = order[self._starts[levels] + depth * is_real]
        counts = None
        if observations.freq_weights is not None or smallest < height:
            counts = observations.counts[rows] * is_real[:, :, None]
        weights = None if observations.var_weights is None else observations.var_weights[rows]
        targets = rows if smallest == height else np.where(is_real, rows, observations.n_rows)
        prepared = observations.prepare(observations.y[rows], weights, counts)
        pairs = zip(self.term.columns, self.term.is_ones, strict=True)
        columns = [None if is_ones else column[rows, None] for column, is_ones in pairs]
        return _Rectangle(levels, rows, targets, prepared, columns)


class _Tile:
    """Some levels of a rectangle, for some of the batch."""

    def __init__(self, rectangle: _Rectangle, levels: slice, batch: slice, predictor: int) -> None:
        self.predictor = predictor  # which of the K the levels add to
        self.levels, self.batch = rectangle.levels[levels], batch
        self.rows, self.targets = rectangle.rows[:, levels], rectangle.targets[:, levels]
        self.prepared = tuple(x if x is None else x[:, levels] for x in rectangle.prepared)
        self.columns = [x if x is None else x[:, levels] for x in rectangle.columns]

    def by_level(self, values: Array) -> Array:
        return self._select(values, self.levels)

    def by_row(self, values: Array) -> Array:
        return self._select(values, self.rows)

    def _select(self, values: Array, index: Array) -> Array:
        """Index the last two axes, but leave alone one that is there to broadcast."""
        values = values if values.shape[-1] == 1 else values[..., self.batch]
        return values if values.shape[-2] == 1 else values[..., index, :]


class _TileRows:
    """The response's log density in a tile, at every node."""

    def __init__(
        self, tile: _Tile, joint: Joint, eta: Array, directions: Array, nodes: Array, score: bool
    ) -> None:
        self._density, self._score = joint.density.select(tile.by_row, tile.prepared), score
        centre = tile.by_row(eta)
        self._affine = np.zeros((nodes.shape[1], *centre.shape))  # η = (1, e)·affine
        self._affine[0] = centre
        for column, loadings in zip(tile.columns, directions, strict=True):
            moves = loadings[:, None] if column is None else loadings[:, None] * column
            self._affine[1:, tile.predictor] += moves
        turn = max(1, _LARGEST_TILE // centre.size)
        self._nodes = nodes
        self._turns = [slice(start, start + turn) for start in range(0, len(nodes), turn)]
        self._kept = self._compute(self._turns[0]) if len(self._turns) == 1 else None

    def log_densities(self) -> Array:
        """Sum each level's rows: (nodes, levels, batch)."""
        sums = [(self._kept or self._compute(turn))[0].sum(axis=1) for turn in self._turns]
        return sums[0] if self._kept else np.concatenate(sums)

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Average each row's slopes in the predictors against (1, e), and its other slopes."""
        slopes, held = np.zeros(1), np.zeros(1)
        for turn in self._turns:
            _, first, others = self._kept or self._compute(turn)
            first *= weights[turn, None]
            slopes = slopes + _moments(self._nodes[turn], first.swapaxes(0, 1))
            held = held + np.einsum("pjmgb,jgb->pmgb", others, weights[turn])
        return slopes, held

    def _compute(self, turn: slice) -> list[Array]:
        flat = self._nodes[turn] @ self._affine.reshape(len(self._affine), -1)
        eta = flat.reshape(-1, *self._affine.shape[1:]).swapaxes(0, 1)
        return self._density.with_slopes(eta) if self._score else self._density(eta, 0)


class _PooledRows:
    """As `_TileRows`, for a Poisson intercept: exp(η + d) = exp(η)·exp(d), so sums are enough."""

    def __init__(
        self, tile: _Tile, joint: Joint, eta: Array, directions: Array, nodes: Array, score: bool
    ) -> None:
        value, slope, bend = joint.density.select(tile.by_row, tile.prepared)(tile.by_row(eta), 2)
        self._rows = value, slope[0], bend[0, 0]
        self._nodes, self._shift = nodes, nodes[:, 1, None, None] * directions[0, 0]
        self._growth = np.expm1(np.minimum(self._shift, MAX_EXPONENT))

    def log_densities(self) -> Array:
        value, slope, bend = (part.sum(axis=0) for part in self._rows)
        return np.asarray(value + slope * self._shift + bend * (self._growth - self._shift))

    def moments(self, weights: Array) -> tuple[Array, Array]:
        plain, grown = (_moments(self._nodes, w) for w in (weights, weights * self._growth))
        slopes = plain[:, None] * self._rows[1] + grown[:, None] * self._rows[2]
        return slopes[:, None], slopes[:0]


def _moments(nodes: Array, weighted: Array) -> Array:
    flat: Array = nodes.T @ weighted.reshape(len(nodes), -1)
    return flat.reshape(-1, *weighted.shape[1:])


def _size_classes(sizes: Array) -> list[tuple[int, int]]:
    """Split the sizes of levels into ranges, from the top, each of which needs little padding."""
    distinct, counts = np.unique(sizes, return_counts=True)
    classes: list[tuple[int, int]] = []
    height = padding = real = 0
    for size, count in zip(distinct[::-1].tolist(), counts[::-1].tolist(), strict=True):
        padding, real = padding + (height - size) * count, real + size * count
        if classes and padding <= max(_FREE_PADDING, real // 12):
            classes[-1] = (size, height)
        else:
            height, padding, real = size, 0, size * count
            classes.append((size, size))
    return classes
