"""A random term: its columns of Z, and the density of its standardised effects z.

z is shaped (columns, levels, B). Its density may have parameters of its own, its *shapes*: each
column's σ where the effects are not normal, and ρ where the levels are correlated. Values and
slopes come for each level, so that callers can sum them over any block.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.structures import Structure
from hglm.design.arrays import Grouping
from hglm.families import Effect
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import Groups, Memberships

_MANY_ROWS = 100_000  # from which a compiled loop over the levels repays loading it
_LEAST_SIGMA = 1e-100  # z = v/σ has a limit at σ = 0, which any tiny σ gives


class RandomTerm:
    """One grouping's columns, in their orthogonal basis, and its place among all the effects.

    Z has an entry for each column and each level that a row belongs to. Most rows belong to one
    level with weight one; with `Grouping.memberships`, Z is any sparse matrix.
    """

    def __init__(
        self, grouping: Grouping, effects: Sequence[Effect], first_node: int, predictor: int
    ) -> None:
        self.effects, self.basis, self.predictor = tuple(effects), grouping.columns.basis, predictor
        self.n_levels, self.width = len(grouping.levels), len(effects)
        self.structure, self.is_plain = grouping.structure, grouping.memberships is None
        members: tuple[Array, Array] = grouping.memberships or (grouping.codes[:, None], np.ones(1))
        self.codes, self.weights = members
        self.levels = (
            Groups(grouping.codes, self.n_levels)
            if self.is_plain
            else Memberships(self.codes, self.weights, self.n_levels)
        )
        columns = np.dot(self.basis.T, grouping.columns.values.T)
        self.is_ones = [bool(np.all(column == 1)) for column in columns]
        # (width, rows)
        self.columns: Array = np.broadcast_to(1.0, columns.shape) if all(self.is_ones) else columns
        self.span = slice(first_node, first_node + self.width * self.n_levels)
        self.nodes = np.arange(self.span.start, self.span.stop).reshape(self.width, -1)
        self.is_smooth = grouping.is_smooth

    @cached_property
    def _neighbours(self) -> _Neighbours | None:
        return None if self.structure is None else _Neighbours(self.structure)

    def on_rows(self, rows: Array) -> RandomTerm:
        """Give what a `Pair` needs of this term in some rows, which may repeat."""
        term = copy.copy(self)
        term.is_plain, term.columns = False, self.columns[:, rows]
        term.codes = (
            np.broadcast_to(self.codes[:1], (len(rows), self.n_levels))
            if self.is_smooth
            else self.codes[rows]
        )
        term.weights = np.broadcast_to(self.weights, self.codes.shape)[rows]
        return term

    def view(self, nodes: Array) -> Array:
        """Select this term's part of a vector of all effects, as (width, levels, ...)."""
        return nodes[self.span].reshape(self.width, self.n_levels, *nodes.shape[1:])

    def weigh(self, column: int, values: Array) -> Array:
        if self.is_ones[column]:
            return values
        return np.asarray(self.columns[column].reshape(-1, *[1] * (values.ndim - 1)) * values)

    def level_sums(self, rows: Array, weights: Array | None = None) -> Array:
        """Sum each of (c, rows) times each column within levels, giving (c, width, levels)."""
        if rows.shape[1] < _MANY_ROWS or not (self.is_plain and self.levels.is_sorted):
            weighted = iter(rows) if weights is None else (x * weights for x in rows)
            sums = [self.levels.sum(self.weigh(a, x)) for x in weighted for a in range(self.width)]
            return np.reshape(sums, (len(rows), self.width, self.n_levels))
        from hglm.numerics.level_loops import level_sums

        own = self.columns if weights is None else self.columns * weights
        starts, own = self.levels.starts.astype(np.uint64), np.require(own, requirements=["C", "W"])
        return level_sums(starts, own, np.require(rows, requirements=["C", "W"]))

    def prior(self, loading: Array, rho: Array | None) -> Prior:
        if self._neighbours is None:
            return IndependentPrior(self.effects, loading)
        return CorrelatedPrior(self._neighbours, self.width, rho)

    @property
    def prior_links(self) -> tuple[Array, Array]:
        """The pairs of effects that the prior's precision joins."""
        none = np.zeros(0, np.intp)
        rows, cols = (self.structure.rows, self.structure.cols) if self.structure else (none, none)
        return self.nodes[:, rows].ravel(), self.nodes[:, cols].ravel()


class Prior(ABC):
    """The density of one term's z, for a batch of θ."""

    n_shapes: int

    @property
    @abstractmethod
    def off_diagonal(self) -> Array:
        """The precision off its diagonal, as (columns, links, B or 1)."""

    @abstractmethod
    def log_density(self, z: Array, order: int) -> list[Array]:
        """Give the value and, up to `order`, the derivatives of the whole in each effect."""

    @abstractmethod
    def shape_score(self, z: Array) -> Array:
        """Differentiate the log density in each shape, as (shapes, levels, B)."""

    @abstractmethod
    def shape_correction(self, z: Array, adjoint: Array, diagonal: Array, off: Array) -> Array:
        """Differentiate adjoint′∇log f + ½⟨K, ∇²log f⟩ in each shape, for K = (diagonal, off)."""

    @abstractmethod
    def gradient(self, in_loading: Array, in_shapes: Array) -> tuple[Array, Array | None]:
        """Give the slopes in Λ and in ρ, with those in the shapes put where they belong."""

    @property
    @abstractmethod
    def normal_precision(self) -> tuple[Array, Array]:
        """The diagonal and half the log determinant of Q, where z is taken as normal."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, standard: Array) -> Array:
        """Draw z at one θ, as (columns, levels), using these standard normal draws if it can."""


class IndependentPrior(Prior):
    """Independent effects, with one distribution for each column."""

    def __init__(self, effects: Sequence[Effect], loading: Array) -> None:
        self._columns = [(effect, loading[a, a]) for a, effect in enumerate(effects)]
        self.n_shapes = 0 if all(effect.is_normal for effect in effects) else len(effects)

    @property
    def off_diagonal(self) -> Array:
        return np.zeros((len(self._columns), 0, 1))

    def log_density(self, z: Array, order: int) -> list[Array]:
        if not self.n_shapes:  # normal columns are all alike
            effect, sigma = self._columns[0]
            return effect.log_density(z, sigma, order)
        return _stack([e.log_density(z[a], s, order) for a, (e, s) in enumerate(self._columns)])

    def shape_score(self, z: Array) -> Array:
        return self._sigma_derivatives(z, 0)[0] if self.n_shapes else z[:0]

    def shape_correction(self, z: Array, adjoint: Array, diagonal: Array, off: Array) -> Array:
        _, first, second = self._sigma_derivatives(z, 2)
        return np.asarray(adjoint * first + 0.5 * diagonal * second)

    def gradient(self, in_loading: Array, in_shapes: Array) -> tuple[Array, Array | None]:
        if self.n_shapes:
            in_loading = in_loading + np.eye(self.n_shapes)[:, :, None, None] * in_shapes
        return in_loading, None

    @property
    def normal_precision(self) -> tuple[Array, Array]:
        return np.array([[[1 / effect.limit_variance]] for effect, _ in self._columns]), np.zeros(1)

    def draw(self, rng: np.random.Generator, standard: Array) -> Array:
        z = standard.copy()
        for column, (effect, sigma) in enumerate(self._columns):
            if not effect.is_normal:
                sigma = np.where(np.abs(sigma[:, 0]) < _LEAST_SIGMA, _LEAST_SIGMA, sigma[:, 0])
                z[column] = effect.draw(rng, sigma**2, z.shape[1]) / sigma
        return z

    def _sigma_derivatives(self, z: Array, order: int) -> list[Array]:
        columns = enumerate(self._columns)
        return _stack([e.sigma_derivatives(z[a], s, order) for a, (e, s) in columns])


class _Neighbours:
    """Products with symmetric matrices that have a structure's pattern."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure

    @cached_property
    def _rows(self) -> Groups:
        return Groups(self.structure.rows, self.structure.n_levels)

    @cached_property
    def _cols(self) -> Groups:
        return Groups(self.structure.cols, self.structure.n_levels)

    def multiply(self, diagonal: Array, off: Array, z: Array) -> Array:
        rows, cols = self._rows, self._cols
        linked = [rows.sum(off * cols.expand(x)) + cols.sum(off * rows.expand(x)) for x in z]
        return np.asarray(diagonal * z + np.stack(linked))

    def row_sums(self, off: Array) -> Array:
        return np.stack([self._rows.sum(column) for column in off])


class CorrelatedPrior(Prior):
    """Normal effects whose levels have the sparse precision Q(ρ), in each column alike."""

    def __init__(self, neighbours: _Neighbours, width: int, rho: Array | None) -> None:
        self._neighbours, self._structure, self._rho = neighbours, neighbours.structure, rho
        self.n_shapes, self._width = 0 if rho is None else len(rho), width

    @cached_property
    def _precision(self) -> tuple[Array, Array]:
        return self._structure.precision(self._rho)

    @property
    def off_diagonal(self) -> Array:
        return np.broadcast_to(self._precision[1], (self._width, *self._precision[1].shape))

    def log_density(self, z: Array, order: int) -> list[Array]:
        slope = -self._neighbours.multiply(*self._precision, z)
        value = 0.5 * (z * slope + self._log_det[0] / z.shape[1] - LOG_2PI)
        curvature = np.broadcast_to(-self._precision[0], value.shape)
        return [value, slope, curvature, np.zeros_like(value)][: order + 1]

    def shape_score(self, z: Array) -> Array:
        if not self.n_shapes:
            return z[:0]
        quadratics = np.stack([z * self._neighbours.multiply(*slope, z) for slope in self._slopes])
        traces = self._log_det[1].reshape(self.n_shapes, 1, 1, -1) / z.shape[1]
        return np.asarray(0.5 * (traces - quadratics).sum(axis=1))

    def shape_correction(self, z: Array, adjoint: Array, diagonal: Array, off: Array) -> Array:
        multiply, row_sums = self._neighbours.multiply, self._neighbours.row_sums
        changes = [
            adjoint * multiply(*slope, z) + 0.5 * diagonal * slope[0] + row_sums(off * slope[1])
            for slope in self._slopes
        ]
        return np.asarray(-np.sum(changes, axis=1))

    def gradient(self, in_loading: Array, in_shapes: Array) -> tuple[Array, Array | None]:
        return in_loading, in_shapes.sum(axis=1) if self.n_shapes else None

    @property
    def normal_precision(self) -> tuple[Array, Array]:
        return self._precision[0], 0.5 * self._width * self._log_det[0]

    def draw(self, rng: np.random.Generator, standard: Array) -> Array:
        return self._structure.factor(self._rho).colour(standard.T).T

    @cached_property
    def _log_det(self) -> tuple[Array, Array]:
        return self._structure.log_det(self._rho)

    @cached_property
    def _slopes(self) -> list[tuple[Array, Array]]:
        """dQ/dρ for each ρ."""
        slopes = self._structure.precision_slope(self._rho)
        diagonals, offs = (x.reshape(self.n_shapes, *x.shape[-2:]) for x in slopes)
        return list(zip(diagonals, offs, strict=True))


def _stack(columns: list[list[Array]]) -> list[Array]:
    if len(columns) == 1:
        return [part[None] for part in columns[0]]
    return [np.stack(parts) for parts in zip(*columns, strict=True)]
