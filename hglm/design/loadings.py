"""The parameter blocks that give a grouping's covariance factor Λ, in v = Λz."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement, pairwise

import numpy as np
from scipy.linalg import solve_triangular

from hglm._support.typing import Array
from hglm.design.arrays import Grouping, Matrix
from hglm.design.blocks import LEAST_ROOT, LinearPredictor, Parameter, ParameterBlock
from hglm.errors import ModelError
from hglm.numerics.stacks import product, semidefinite_cholesky, transpose

_RIDGE = 1e-3  # of the trace: keeps the directions of a nearly singular covariance apart
_COVARIANCE_TOLERANCE = 1e-6  # relative: lets a singular matrix be typed to six digits


class Loading(ParameterBlock):
    """Its `value` is Λ, as (columns, columns, levels or 1, B), in the grouping's basis."""

    patterns: Array  # the symmetric matrices whose combinations are the possible covariances
    correlated: Sequence[slice] = ()  # each block of two or more columns

    @abstractmethod
    def start(self, root: Array) -> Array:
        """Give the working values that come nearest to this Λ."""

    @property
    def slopes(self) -> Array:
        """∂Λ/∂x as (size, columns, columns), where Λ is linear in x, as it is if it may vanish."""
        return self.value(np.eye(len(self.labels)))[:, :, 0].transpose(2, 0, 1)


class CholeskyLoading(Loading):
    """Λ is lower triangular and free, so zero is an ordinary variance.

    Its sampling coordinates are log standard deviations and the atanh of partial correlations.
    """

    may_vanish = True

    def __init__(self, grouping: Grouping, unit: float) -> None:
        names, group = grouping.columns.names, grouping.name
        block = np.repeat(np.arange(len(grouping.blocks)), grouping.blocks)
        variances = [(a, a) for a in range(len(names))]  # these come first
        pairs = [(a, b) for a, b in combinations(range(len(names)), 2) if block[a] == block[b]]
        entries = variances + [(b, a) for a, b in pairs]
        self._rows, self._cols = rows, cols = np.array(entries).T
        self._width, self._unit, self._group = len(names), unit, group
        self._blocks = grouping.blocks
        spans = pairwise(np.cumsum([0, *grouping.blocks]))
        self.correlated = [slice(start, stop) for start, stop in spans if stop > start + 1]
        self._basis, places = grouping.columns.basis, np.arange(len(entries))
        self.patterns = np.zeros((len(entries), len(names), len(names)))
        self.patterns[places, rows, cols] = self.patterns[places, cols, rows] = 1
        # The places of each row of Λ, from left to right
        self._by_row = [places[rows == a][np.argsort(cols[rows == a])] for a in range(len(names))]
        self.labels = [Parameter(f"var({x}|{group})", "variance", group, (x,)) for x in names]
        for x, y in ((names[a], names[b]) for a, b in pairs):
            self.labels.append(Parameter(f"cov({x},{y}|{group})", "covariance", group, (x, y)))

    def natural(self, x: Array) -> Array:
        root = np.tensordot(self._basis, self.value(x)[:, :, 0], 1)
        return np.asarray((root[self._rows] * root[self._cols]).sum(axis=1))

    def working(self, natural: Array) -> Array:
        inverse = np.linalg.inv(self._basis) / self._unit
        covariance = np.tensordot(inverse @ self.patterns @ inverse.T, natural, (0, 0))
        root = semidefinite_cholesky(covariance)
        error = np.abs(product(root, transpose(root)) - covariance).max(axis=(0, 1))
        if not np.all(error <= _COVARIANCE_TOLERANCE * np.abs(covariance).max(axis=(0, 1))):
            raise ModelError(
                f"The variances and covariances of {self._group!r} do not form a covariance "
                "matrix. Variances must not be negative, and correlations must lie in [-1, 1]."
            )
        return np.asarray(root[self._rows, self._cols])

    def sizes(self, x: Array) -> Array:
        # An entry changes the variance of its row given those before, whose root is the diagonal.
        return np.asarray(np.abs(x[self._rows]))

    def value(self, x: Array) -> Array:
        loading = np.zeros((self._width, self._width, 1, x.shape[1]), x.dtype)
        loading[self._rows, self._cols, 0] = self._unit * x
        return loading

    def pullback(self, x: Array, slope: Array) -> Array:
        return np.asarray(self._unit * slope[self._rows, self._cols].sum(axis=1))

    def start(self, root: Array) -> Array:
        return np.asarray(root[self._rows, self._cols] / self._unit)

    def restart(self, x: Array, size: float) -> Array:
        return np.asarray(size * (self._rows == self._cols))

    def boundaries(self, x: Array) -> list[tuple[str, Sequence[int]]]:
        found: list[tuple[str, Sequence[int]]] = []
        is_zero = self.natural(x[:, None])[: self._width, 0] == 0
        if is_zero.any():
            *others, last = (self.labels[a].name for a in np.flatnonzero(is_zero))
            text = (
                f"The estimate of {', '.join(others)}{' and ' * bool(others)}{last} is zero: the "
                "groups differ no more than chance would make them. This is a valid maximum on "
                "the boundary, where a standard error has no meaning."
            )
            found.append((text, np.flatnonzero(is_zero[self._rows] | is_zero[self._cols]).tolist()))
        if np.sum(x[: self._width] == 0) > is_zero.sum():
            text = (
                f"The covariance matrix of {self._group!r} is singular, as with a correlation of "
                "1 or -1. This is a valid maximum on the boundary, and standard errors hold it "
                "there. The data may not support so many random terms."
            )
            found.append((text, []))
        return found

    def directions(self, variance: Array) -> tuple[list[Array], Array | float]:
        changes, log_volume, ends = [], np.zeros(1), np.cumsum(self._blocks)
        for start, stop in zip(ends - self._blocks, ends, strict=True):
            root, size = np.zeros_like(variance[:, start:stop]), stop - start
            ridge = _RIDGE * np.trace(variance) * np.eye(size)[:, :, None, None]
            root[start:stop] = semidefinite_cholesky(variance[start:stop, start:stop] + ridge)
            for a, b in combinations_with_replacement(range(size), 2):
                u = root[:, a] + root[:, b] * (a != b)
                changes.append(u[:, None] * u[None])
            log_root = np.log(np.einsum("aalb->ab", root[start:stop])).sum(axis=0)
            log_volume = log_volume + (size + 1) * log_root
        return changes, log_volume

    def log_flat_prior(self, variance: Array) -> Array:
        variances = np.einsum("ac,ad,cdlb->ab", self._basis, self._basis, variance)
        return np.asarray(-0.5 * np.repeat(self._blocks, self._blocks) @ np.log(variances))

    @property
    def n_stored(self) -> int:
        return self._width**2

    def to_stored(self, x: Array, moves: Array) -> tuple[Array, Array]:
        """Store a square root of the covariance matrix, in the units of the user's columns."""
        roots = np.tensordot(self._basis, self.value(np.hstack([x, moves]))[:, :, 0], 1)
        flat = roots.reshape(self.n_stored, -1)
        return flat[:, :1], flat[:, 1:]

    def from_stored(self, values: Array, moves: Array) -> tuple[Array, Array]:
        roots = solve_triangular(self._basis, np.hstack([values, moves]).reshape(self._width, -1))
        x = roots.reshape(self._width, self._width, -1)[self._rows, self._cols] / self._unit
        return x[:, :1], x[:, 1:]

    def to_sampling(self, x: Array) -> Array:
        x = x * np.where(x[self._cols] < 0, -1, 1)  # the sign of a column means nothing
        psi = np.empty_like(x)
        for *others, diagonal in self._by_row:
            radius = np.maximum(np.abs(x[diagonal]), LEAST_ROOT)
            for place in reversed(others):
                psi[place], radius = np.arcsinh(x[place] / radius), np.hypot(radius, x[place])
            psi[diagonal] = np.log(radius)
        return psi

    def from_sampling(self, psi: Array) -> Array:
        x = np.empty_like(psi)
        for *others, diagonal in self._by_row:
            radius = np.exp(psi[diagonal])
            for place in others:
                x[place], radius = radius * np.tanh(psi[place]), radius / np.cosh(psi[place])
            x[diagonal] = radius
        return x

    def to_smooth(self, x: Array, typical: Array) -> Array:
        root, usual = self.value(x)[:, :, 0], self.value(typical)[:, :, 0]
        variances = (root**2).sum(axis=1) + (usual**2).sum(axis=1)
        rows, cols = self._rows[self._width :], self._cols[self._width :]
        covariances = (root[rows] * root[cols]).sum(axis=1)
        correlations = covariances / np.sqrt(variances[rows] * variances[cols])
        return np.vstack([np.log(variances), correlations])

    def sampling_log_jacobian(self, psi: Array) -> Array:
        total = np.zeros(psi.shape[1])
        for *others, diagonal in self._by_row:
            log_radius = psi[diagonal]
            total += log_radius
            for place in others:
                log_radius = log_radius - np.logaddexp(psi[place], -psi[place])
                total += log_radius
            total += np.count_nonzero(self._cols == diagonal) * log_radius  # from Λ to ΛΛ′
        return total


class LogLinearLoading(Loading):
    """The 1 × 1 Λ of each level, where log λ has a model."""

    def __init__(self, grouping: Grouping, matrix: Matrix) -> None:
        name = grouping.name
        self._log_variance = LinearPredictor(matrix, f"log_var({name})", "log_variance", name)
        self._column_scale = float(grouping.columns.basis[0, 0])
        self.labels, self.covariates = self._log_variance.labels, self._log_variance.covariates
        self.patterns = np.ones((1, 1, 1))

    def natural(self, x: Array) -> Array:
        return self._log_variance.natural(x)

    def working(self, natural: Array) -> Array:
        return self._log_variance.working(natural)

    def value(self, x: Array) -> Array:
        return self._root(self._log_variance.value(x))

    def value_for(self, x: Array, covariates: Array | None) -> Array:
        return self._root(self._log_variance.value_for(x, covariates))

    def pullback(self, x: Array, slope: Array) -> Array:
        return self._log_variance.pullback(x, (0.5 * slope * self.value(x))[0, 0])

    def start(self, root: Array) -> Array:
        return self._log_variance.start(2 * np.log(abs(root[0, 0] * self._column_scale)))

    def _root(self, log_variance: Array) -> Array:
        return np.asarray(np.exp(0.5 * log_variance)[None, None] / self._column_scale)
