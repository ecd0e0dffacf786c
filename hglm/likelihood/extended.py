"""The extended likelihood ℓe(θ, z) = log f(y | z) + log f(z), and its score in θ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.families import Family
from hglm.likelihood.parameters import Parameters, State
from hglm.likelihood.random_part import RandomPart
from hglm.numerics.linalg import Cholesky
from hglm.numerics.stacks import inner_products

_MOST_WEIGHTED = 3_000_000  # elements of WX to hold at once


class Observations:
    """The response, its weights and its family, as columns that broadcast over a batch."""

    def __init__(self, design: Design, family: Family) -> None:
        self.family, self.n_rows = family, len(design.response)
        self.y = design.response[:, None]
        self.var_weights = None if design.var_weights is None else design.var_weights[:, None]
        self.freq_weights = None if design.freq_weights is None else design.freq_weights[:, None]

    @cached_property
    def rows(self) -> Any:
        return self.family.prepare(self.y, self.var_weights, self.freq_weights)

    @cached_property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        return (
            np.broadcast_to(1.0, self.y.shape) if self.freq_weights is None else self.freq_weights
        )

    @property
    def count(self) -> float:
        return float(self.n_rows if self.freq_weights is None else self.freq_weights.sum())

    @property
    def weights(self) -> Array:
        """The product of the two kinds of weight."""
        return self.counts if self.var_weights is None else self.counts * self.var_weights

    def working_weights(self, eta: Array, scale: Array | None) -> Array:
        """Give the expected curvature of each row's log density in η."""
        return np.asarray(self.counts * self.family.working_weights(eta, scale, self.var_weights))

    def constant(self, scale: Array | None) -> tuple[Array, Array | None]:
        """Sum the part of log f(y | z) that is free of η, and give each row's slope in log φ."""
        if scale is None:
            return self._fixed_constant, None
        value, slope = self.family.constant(self.y, self.var_weights, self.freq_weights, scale)
        shape = (self.n_rows, scale.shape[1])
        return np.broadcast_to(value, shape).sum(axis=0), np.broadcast_to(slope, shape)

    @cached_property
    def _fixed_constant(self) -> Array:
        value, _ = self.family.constant(self.y, self.var_weights, self.freq_weights, None)
        return np.asarray(np.broadcast_to(value, self.y.shape).sum(axis=0))


@dataclass
class Slopes:
    """A score before it is summed: slopes for each row, level or node."""

    predictor: Array  # (rows, B) in η
    log_scale: Array | None  # (rows, B), without the family's constant
    loadings: list[Array]  # for each grouping, (k, k, levels or 1, B)
    shape: Array  # (nodes, B) in each prior's own parameter


@dataclass(frozen=True)
class Extended:
    """Everything that defines ℓe."""

    observations: Observations
    columns: Array  # X in its orthogonal basis
    offset: Array  # (rows, 1), with X times the centre of the coefficients
    random: RandomPart
    parameters: Parameters

    @property
    def work(self) -> int:
        """Roughly how many numbers one pass handles."""
        return int(self.observations.n_rows + self.random.pattern.cost)


class Joint:
    """ℓe at a batch of θ, as a function of z. With one θ, z may have a batch of its own."""

    def __init__(self, extended: Extended, theta: Array) -> None:
        self.extended, self.random, self.theta = extended, extended.random, theta
        self.family, self._rows = extended.observations.family, extended.observations.rows
        self.state = extended.parameters.unpack(theta)
        self.loadings, self.scale = self.state.loadings, self.state.scale
        self.fixed: Array = extended.columns @ self.state.coefficients
        self.fixed += extended.offset
        parts = zip(self.random.factors, self.loadings, self.state.rhos, strict=True)
        self.priors = [factor.prior(loading, rho) for factor, loading, rho in parts]

    @cached_property
    def _constant(self) -> tuple[Array, Array | None]:
        return self.extended.observations.constant(self.scale)

    @property
    def constant(self) -> Array:
        """The part of ℓe that `rows` and `prior` leave out."""
        return self._constant[0]

    def effects(self, z: Array) -> Array:
        """Give v = Λz, in the groupings' orthogonal bases."""
        return self.random.load(self.loadings, z)

    def predictor(self, z: Array) -> Array:
        eta = self.random.spread(self.effects(z))
        eta += self.fixed
        return eta

    def rows(self, eta: Array, order: int) -> list[Array]:
        """Give each row's log density, less its constant, and the derivatives in η."""
        return self.family.kernel(self._rows, eta, self.scale, order)

    def scale_slopes(self, eta: Array, order: int) -> list[Array] | None:
        """Differentiate what `rows` gives in log φ."""
        if self.scale is None:
            return None
        return self.family.scale_derivatives(self._rows, eta, self.scale, order)

    def prior(self, z: Array, order: int) -> list[Array]:
        """Give each node's share of log f(z), and the derivatives of the whole in that node."""
        result = [np.empty_like(z) for _ in range(order + 1)]
        for factor, prior in zip(self.random.factors, self.priors, strict=True):
            for whole, part in zip(result, prior.log_density(factor.view(z), order), strict=True):
                factor.view(whole)[...] = part
        return result

    def value(self, z: Array) -> Array:
        rows = self.rows(self.predictor(z), 0)[0]
        return np.asarray(rows.sum(axis=0) + self.prior(z, 0)[0].sum(axis=0) + self.constant)

    def gradient(self, collected: Array, prior_slope: Array) -> Array:
        """Give ∇ℓe in z, from Z′ times the rows' slopes."""
        return np.asarray(self.random.load(self.loadings, collected, transposed=True) + prior_slope)

    def factor(self, cross: Sequence[Array], prior_curvature: Array) -> Cholesky:
        """Factor H = −∇²ℓe in z, from Z′WZ and the prior's second derivatives."""
        entries = self.random.curvature(cross, self.loadings, self.priors, -prior_curvature)
        return self.random.pattern.factor(*entries)

    def slopes(self, z: Array, slope: Array, collected: Array, log_scale: Array | None) -> Slopes:
        """Give the score of ℓe in θ at a fixed z, where `collected` is Z′slope."""
        shape, loadings = np.zeros_like(z), []
        for factor, prior in zip(self.random.factors, self.priors, strict=True):
            loadings.append(factor.view(collected)[:, None] * factor.view(z)[None])
            if prior.has_shape:
                factor.view(shape)[...] = prior.shape_score(factor.view(z))
        return Slopes(slope, log_scale, loadings, shape)

    def score(self, slopes: Slopes) -> Array:
        """Sum slopes into the score in θ."""
        loadings: list[Array] = []
        rhos: list[Array | None] = []
        for factor, prior, slope in zip(
            self.random.factors, self.priors, slopes.loadings, strict=True
        ):
            shape = factor.view(slopes.shape)
            if prior.has_shape and factor.neighbours is None:
                slope = slope + np.eye(factor.width)[:, :, None, None] * shape
            loadings.append(slope)
            rhos.append(None if factor.neighbours is None else shape.sum(axis=(0, 1)))
        log_scale = None if slopes.log_scale is None else slopes.log_scale + self._constant[1]
        gradient = State(self.extended.columns.T @ slopes.predictor, loadings, rhos, log_scale)
        return self.extended.parameters.pullback(self.theta, gradient)

    def coefficient_information(self, weights: Array, factor: Cholesky) -> Array:
        """Give X′WX − X′WZΛ H⁻¹ Λ′Z′WX in the working coefficients, as (B, p, p)."""
        columns, unit = self.extended.columns, self.extended.parameters.unit
        (n_rows, p), batch = columns.shape, weights.shape[1]
        gram, collected = np.empty((p, p, batch)), np.empty((self.random.n_nodes, p, batch))
        width = max(1, _MOST_WEIGHTED // (n_rows * batch))
        for some in (slice(start, start + width) for start in range(0, p, width)):
            weighted = np.multiply(columns[:, some, None], weights[:, None], order="C")
            gram[:, some] = (columns.T @ weighted.reshape(n_rows, -1)).reshape(p, -1, batch)
            collected[:, some] = self.random.collect(weighted)
        linked = self.random.load(self.loadings, collected, transposed=True)
        whitened = factor.whiten(linked)
        return np.asarray(unit**2 * (gram.transpose(2, 0, 1) - inner_products(whitened)))
