"""The covariance φR of a Gaussian response given its effects, seen through the whitened data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.extended import Extended


@dataclass(frozen=True)
class Whitened:
    """The cross-products of R^−½·[X, y] and R^−½·Z. The last axis is B, or 1 if R is fixed."""

    gram: Array  # (p + 1, p + 1, B) of [X, y]
    linked: Array  # (nodes, p + 1, B) of Z with [X, y]
    cross: Sequence[Array]  # of Z, as blocks
    log_det: Array  # log |R|


class Residual(ABC):
    """A model of φR. `values` are those of its parameter blocks."""

    is_fixed: bool  # whether R is free of θ
    work: int  # the numbers that one θ takes

    def __init__(self, extended: Extended) -> None:
        self._extended, self._observations = extended, extended.observations
        self._columns = [*extended.columns.T, (self._observations.y - extended.offset)[:, 0]]

    @abstractmethod
    def whiten(self, values: Sequence[Array]) -> tuple[Array, Whitened]:
        """Give φ as (B,), and the whitened data."""

    @abstractmethod
    def slopes(
        self, values: Sequence[Array], in_scale: Array, moments: Callable[[], Array]
    ) -> list[Array]:
        """Differentiate ℓ in each of `values`.

        `in_scale` is its slope in log φ, and `moments` gives E((y − Xβ − Zv)² | y) for each row.
        """

    def row_residuals(self, combinations: Array) -> Array:
        """Give [X, y]·combinations, as (rows, columns, B)."""
        return np.tensordot(np.column_stack(self._columns), combinations, 1)

    def _whitened(self, log_variances: Array | None) -> Whitened:
        """Whiten rows that are independent, with variances exp(log_variances) / var_weights."""
        observations, random, x = self._observations, self._extended.random, self._extended.columns
        weights, log_det = observations.weights, np.zeros(1)
        if observations.var_weights is not None:
            log_det = -(observations.counts * np.log(observations.var_weights)).sum(axis=0)
        if log_variances is not None:
            weights = weights * np.exp(-log_variances)
            log_det = log_det + (observations.counts * log_variances).sum(axis=0)
        size, batch = len(self._columns), weights.shape[1]
        gram = np.empty((size, size, batch))
        linked = np.empty((size, random.n_nodes, batch)).swapaxes(0, 1)  # each column together
        is_unweighted = not weights.strides[0]
        if is_unweighted:  # one product is far quicker than one for each column
            gram[:-1, :-1, 0] = x.T @ x
            gram[-1, :-1, 0] = gram[:-1, -1, 0] = self._columns[-1] @ x
            gram[-1, -1] = self._columns[-1] @ self._columns[-1]
        for place, column in enumerate(self._columns):
            weighted = column[:, None] if is_unweighted else weights * column[:, None]
            linked[:, place] = random.zt_times(weighted[None])
            if not is_unweighted:
                gram[place:-1, place] = x[:, place:].T @ weighted
                gram[-1, place] = self._columns[-1] @ weighted
                gram[place, place:] = gram[place:, place]
        return Whitened(gram, linked, random.cross(weights[None, None]), log_det)


class KnownWeights(Residual):
    """One φ, and a diagonal R from `var_weights`. No evaluation touches the rows."""

    is_fixed, work = True, 0

    def __init__(self, extended: Extended) -> None:
        super().__init__(extended)
        self._products = self._whitened(None)

    def whiten(self, values: Sequence[Array]) -> tuple[Array, Whitened]:
        return np.exp(values[0][0]), self._products

    def slopes(
        self, values: Sequence[Array], in_scale: Array, moments: Callable[[], Array]
    ) -> list[Array]:
        return [in_scale[None]]


class RowVariances(Residual):
    """Independent rows whose log variances have a linear model."""

    is_fixed = False

    def __init__(self, extended: Extended) -> None:
        super().__init__(extended)
        self.work = self._observations.n_rows * (1 + len(self._columns) // 4)

    def whiten(self, values: Sequence[Array]) -> tuple[Array, Whitened]:
        return np.ones(values[0].shape[1]), self._whitened(values[0])

    def slopes(
        self, values: Sequence[Array], in_scale: Array, moments: Callable[[], Array]
    ) -> list[Array]:
        observations = self._observations
        return [0.5 * (observations.weights * np.exp(-values[0]) * moments() - observations.counts)]
