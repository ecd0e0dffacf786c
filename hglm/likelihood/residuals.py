"""The covariance φR of a Gaussian response given its effects, seen through the whitened data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import State
from hglm.likelihood.extended import Extended
from hglm.numerics.patterns import BlockInverse


@dataclass(frozen=True)
class Whitened:
    """The cross-products of R^−½·[X, y] and R^−½·Z. The last axis is B, or 1 if R is fixed."""

    gram: Array  # (p + 1, p + 1, B) of [X, y]
    linked: Array  # (nodes, p + 1, B) of Z with [X, y]
    cross: Sequence[Array]  # of Z, as blocks
    log_det: Array  # log |R|
    factor: Any = None  # whatever else the `Residual` keeps for its slopes


@dataclass(frozen=True)
class Fitted:
    """What the slopes of ℓ in R depend on: the residuals [X, y]·combinations, over √φ."""

    combinations: Array  # (p + 1, columns, B)
    in_scale: Array  # the slope of ℓ in log φ
    effects: Callable[[], tuple[Array, Array]]  # E(Zv | y) for each column, and Cov(Zv | y)


class Residual(ABC):
    """A model of φR. `random` has the terms that are not a part of it."""

    is_fixed: bool  # whether R is free of θ
    is_dense = False  # whether it factors a block that is large enough to repay BLAS threads
    work: int  # the numbers that one θ takes

    def __init__(self, extended: Extended) -> None:
        self._extended, self._observations = extended, extended.observations
        self.random = extended.random
        self._response = (self._observations.y - extended.offset)[:, 0]

    @property
    def _columns(self) -> list[Array]:
        return [*self._extended.columns.T, self._response]

    @abstractmethod
    def whiten(self, state: State) -> tuple[Array, Whitened]:
        """Give φ as (B,), and the whitened data."""

    @abstractmethod
    def slopes(self, state: State, data: Whitened, fitted: Fitted, gradient: State) -> State:
        """Fill in the parts of ℓ's gradient that belong to R."""

    def information(self, theta: Array, data: Whitened) -> Array | None:
        """Give the Fisher information in the working dispersions at one θ, if it is at hand."""
        return None

    def row_residuals(self, combinations: Array) -> Array:
        """Give [X, y]·combinations, as (rows, columns, B)."""
        return np.tensordot(np.column_stack(self._columns), combinations, 1)

    def _whitened(self, log_variances: Array | None) -> Whitened:
        """Whiten rows that are independent, with variances exp(log_variances) / var_weights."""
        observations, random, x = self._observations, self._extended.random, self._extended.x
        weights, log_det = observations.weights, np.zeros(1)
        if observations.var_weights is not None:
            log_det = -(observations.counts * np.log(observations.var_weights)).sum(axis=0)
        if log_variances is not None:
            weights = weights * np.exp(-log_variances)
            log_det = log_det + (observations.counts * log_variances).sum(axis=0)
        size, batch, y = 1 + x.shape[1], weights.shape[1], self._response
        gram = np.empty((size, size, batch))
        linked = np.empty((size, random.n_nodes, batch)).swapaxes(0, 1)  # each column together
        if not weights.strides[0]:  # they are all one
            gram[:-1, :-1, 0] = len(y) * np.eye(size - 1) if x.is_lazy else x.whole.T @ x.whole
            gram[-1, :-1, 0] = gram[:-1, -1, 0] = x.project(lambda columns: columns @ y)
            gram[-1, -1], linked[:, -1] = y @ y, random.times_z(y[None]).T
            linked[:, :-1, 0] = x.project(random.times_z).T
        else:
            for place, column in enumerate(self._columns):
                weighted = weights * column[:, None]
                linked[:, place] = random.zt_times(weighted[None])
                gram[place:-1, place] = x.whole[:, place:].T @ weighted
                gram[-1, place] = y @ weighted
                gram[place, place:] = gram[place:, place]
        return Whitened(gram, linked, random.cross(weights[None, None]), log_det)


class KnownWeights(Residual):
    """One φ, and a diagonal R from `var_weights`. No evaluation touches the rows."""

    is_fixed, work = True, 0

    def __init__(self, extended: Extended) -> None:
        super().__init__(extended)
        self.products = self._whitened(None)

    def without_rows(self) -> KnownWeights:
        lean = object.__new__(KnownWeights)
        lean.products, lean.random = self.products, self.random.without_rows()
        return lean

    def whiten(self, state: State) -> tuple[Array, Whitened]:
        return np.exp(state.response[0][0]), self.products

    def slopes(self, state: State, data: Whitened, fitted: Fitted, gradient: State) -> State:
        return replace(gradient, response=[fitted.in_scale[None]])


class RowVariances(Residual):
    """Independent rows whose log variances have a linear model."""

    is_fixed = False

    def __init__(self, extended: Extended) -> None:
        super().__init__(extended)
        self.work = self._observations.n_rows * (1 + len(self._columns) // 4)

    def whiten(self, state: State) -> tuple[Array, Whitened]:
        return np.ones(state.response[0].shape[1]), self._whitened(state.response[0])

    def slopes(self, state: State, data: Whitened, fitted: Fitted, gradient: State) -> State:
        observations, (effects, variances) = self._observations, fitted.effects()
        squares = ((self.row_residuals(fitted.combinations) - effects) ** 2).sum(axis=1) + variances
        slope = observations.weights * np.exp(-state.response[0]) * squares - observations.counts
        return replace(gradient, response=[0.5 * slope])


class CorrelatedVisits(Residual):
    """Subjects whose residuals have the covariance Σ between their visits."""

    is_fixed = False

    def __init__(self, extended: Extended) -> None:
        super().__init__(extended)
        assert extended.visits is not None
        self._patterns, self._data = extended.visits, np.column_stack(self._columns)
        weights, self._log_det = self._observations.var_weights, 0.0
        self._weights = None if weights is None else weights[:, 0]
        if not self.random.terms:  # then a few subjects can stand for all those of a pattern
            if weights is not None:
                self._data, self._log_det = self._data * np.sqrt(weights), -np.log(weights).sum()
            (self._patterns, self._data), self._weights = self._patterns.reduced(self._data), None
        self.work = self._data.size // 2 + self._patterns.n_entries * (1 + len(self.random.pairs))

    def whiten(self, state: State) -> tuple[Array, Whitened]:
        assert state.visits is not None
        inverse = BlockInverse(self._patterns, state.visits, self._weights)
        weighted, random = inverse.times(self._data[:, :, None]), self.random
        gram = (self._data.T @ weighted.transpose(2, 0, 1)).transpose(1, 2, 0)
        cross = random.cross(inverse.entries[None, None]) if random.terms else []
        parts = gram, random.zt_times(weighted[None]), cross, inverse.log_det + self._log_det
        return np.ones(gram.shape[2]), Whitened(*parts, inverse)

    def slopes(self, state: State, data: Whitened, fitted: Fitted, gradient: State) -> State:
        residuals, covariances = np.tensordot(self._data, fitted.combinations, 1), None
        if self.random.terms:
            effects, covariances = fitted.effects()
            residuals -= effects
        return replace(gradient, visits=data.factor.gradient(residuals, covariances))
