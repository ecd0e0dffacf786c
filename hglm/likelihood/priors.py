"""The density of one grouping's standardised effects z, shaped (columns, levels, B).

A prior has one kind of parameter of its own, its *shape*: σ where the effects are not normal, and
ρ where the levels are correlated. Values and slopes come for each effect, so that callers can sum
them over any block.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.structures import Structure
from hglm.families import Effect
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import Groups


class IndependentPrior:
    """Independent effects, with one distribution for each column."""

    def __init__(self, effects: Sequence[Effect], loading: Array) -> None:
        self._columns = [(effect, loading[a, a]) for a, effect in enumerate(effects)]
        self.has_shape = not all(effect.is_normal for effect in effects)
        self.off_diagonal = np.zeros((len(effects), 0, 1))

    def log_density(self, z: Array, order: int) -> list[Array]:
        """Give the value and, up to `order`, the derivatives of each effect in itself."""
        return _stack([e.log_density(z[a], s, order) for a, (e, s) in enumerate(self._columns)])

    def shape_score(self, z: Array) -> Array:
        """Differentiate the log density in the shape."""
        return self._sigma_derivatives(z, 0)[0]

    def shape_correction(self, z: Array, pull: Array, diagonal: Array, off: Array) -> Array:
        """Differentiate pull′∇log f + ½⟨K, ∇²log f⟩ in the shape, where K = (diagonal, off)."""
        _, first, second = self._sigma_derivatives(z, 2)
        return np.asarray(pull * first + 0.5 * diagonal * second)

    def _sigma_derivatives(self, z: Array, order: int) -> list[Array]:
        columns = enumerate(self._columns)
        return _stack([e.sigma_derivatives(z[a], s, order) for a, (e, s) in columns])


class Neighbours:
    """Products with symmetric matrices that have a structure's pattern."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._rows = Groups(structure.rows, structure.n_levels)
        self._cols = Groups(structure.cols, structure.n_levels)

    def multiply(self, diagonal: Array, off: Array, z: Array) -> Array:
        rows, cols = self._rows, self._cols
        spill = [rows.sum(off * cols.spread(x)) + cols.sum(off * rows.spread(x)) for x in z]
        return np.asarray(diagonal * z + np.stack(spill))

    def row_sums(self, off: Array) -> Array:
        return np.stack([self._rows.sum(column) for column in off])


class CorrelatedPrior:
    """Normal effects whose levels have the sparse precision Q(ρ), in each column alike."""

    def __init__(self, neighbours: Neighbours, width: int, rho: Array | None) -> None:
        self._neighbours, self._structure, self._rho = neighbours, neighbours.structure, rho
        self._precision = self._structure.precision(rho)
        self.has_shape = rho is not None
        self.off_diagonal = np.broadcast_to(self._precision[1], (width, *self._precision[1].shape))

    def log_density(self, z: Array, order: int) -> list[Array]:
        slope = -self._neighbours.multiply(*self._precision, z)
        value = 0.5 * (z * slope + self._log_det[0] / z.shape[1] - LOG_2PI)
        curvature = np.broadcast_to(-self._precision[0], value.shape)
        return [value, slope, curvature, np.zeros_like(value)][: order + 1]

    def shape_score(self, z: Array) -> Array:
        quadratic = z * self._neighbours.multiply(*self._slope, z)
        return np.asarray(0.5 * (self._log_det[1] / z.shape[1] - quadratic))

    def shape_correction(self, z: Array, pull: Array, diagonal: Array, off: Array) -> Array:
        trace = diagonal * self._slope[0] + 2 * self._neighbours.row_sums(off * self._slope[1])
        return np.asarray(-pull * self._neighbours.multiply(*self._slope, z) - 0.5 * trace)

    @cached_property
    def _log_det(self) -> tuple[Array, Array]:
        return self._structure.log_det(self._rho)

    @cached_property
    def _slope(self) -> tuple[Array, Array]:
        return self._structure.precision_slope(self._rho)


Prior = IndependentPrior | CorrelatedPrior


def _stack(columns: list[list[Array]]) -> list[Array]:
    if len(columns) == 1:
        return [part[None] for part in columns[0]]
    return [np.stack(parts) for parts in zip(*columns, strict=True)]
