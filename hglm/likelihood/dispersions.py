"""The dispersion parameters: from free working values to variances, and back.

Each class maps its own rows `x` of θ, shaped (size, B). Working values are unconstrained and of
order one; natural values are the ones that users see.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hglm._support.typing import Array
from hglm.design import Grouping, Matrix
from hglm.errors import ModelError

Kind = Literal["coefficient", "variance", "covariance", "rho", "scale", "log_variance", "log_scale"]

_LEAST_SCALE = 1e-13  # stands in for a negative binomial φ of zero


@dataclass(frozen=True)
class Parameter:
    """What one element of the natural θ means."""

    name: str
    kind: Kind
    group: str | None = None
    columns: tuple[str, ...] = ()  # one for a variance or a coefficient, two for a covariance


class Loading:
    """A grouping's Λ in v = Λz: lower triangular and free, so zero is an ordinary variance."""

    def __init__(self, grouping: Grouping, unit: float) -> None:
        names, group = grouping.columns.names, grouping.name
        block = np.repeat(np.arange(len(grouping.blocks)), grouping.blocks)
        pairs = [(b, a) for a in range(len(names)) for b in range(a + 1, len(names))]
        entries = [(a, a) for a in range(len(names))]
        entries += [(b, a) for b, a in pairs if block[a] == block[b]]
        self.rows, self.cols = np.array(entries).T
        self.width, self._unit, self._group = len(names), unit, group
        self._basis = grouping.columns.basis
        # The symmetric matrices whose combinations are the possible covariances.
        self.patterns = np.zeros((len(entries), self.width, self.width))
        places = np.arange(len(entries))
        self.patterns[places, self.rows, self.cols] = self.patterns[
            places, self.cols, self.rows
        ] = 1
        self.labels = [
            Parameter(f"var({names[a]}|{group})", "variance", group, (names[a],))
            if a == b
            else Parameter(
                f"cov({names[a]},{names[b]}|{group})", "covariance", group, (names[a], names[b])
            )
            for b, a in entries
        ]

    def value(self, x: Array) -> Array:
        loading = np.zeros((self.width, self.width, 1, x.shape[1]), x.dtype)
        loading[self.rows, self.cols, 0] = self._unit * x
        return loading

    def pullback(self, x: Array, slope: Array) -> Array:
        return np.asarray(self._unit * slope[self.rows, self.cols].sum(axis=1))

    def start(self, root: Array) -> Array:
        return np.asarray(root[self.rows, self.cols] / self._unit)

    def natural(self, x: Array) -> Array:
        root = np.tensordot(self._basis, self.value(x)[:, :, 0], 1)
        return np.asarray((root[self.rows] * root[self.cols]).sum(axis=1))

    def working(self, natural: Array) -> Array:
        covariance = np.zeros((natural.shape[1], self.width, self.width))
        covariance[:, self.rows, self.cols] = covariance[:, self.cols, self.rows] = natural.T
        inverse = np.linalg.inv(self._basis) / self._unit
        covariance = inverse @ covariance @ inverse.T
        root = _semidefinite_cholesky(covariance)
        error = np.abs(root @ root.transpose(0, 2, 1) - covariance).max(axis=(1, 2))
        if not np.all(error <= 1e-6 * np.abs(covariance).max(axis=(1, 2))):
            raise ModelError(
                f"The variances and covariances of {self._group!r} do not form a covariance "
                "matrix. Variances must not be negative, and correlations must lie in [-1, 1]."
            )
        return root[:, self.rows, self.cols].T


class LogLinear:
    """A variance for each row or level, whose logarithm is linear in covariates."""

    def __init__(self, matrix: Matrix, group: str | None = None) -> None:
        self.columns, self._basis = matrix.values @ matrix.basis, matrix.basis
        self.labels = [
            Parameter(f"log_scale[{name}]", "log_scale", None, (name,))
            if group is None
            else Parameter(f"log_var({group})[{name}]", "log_variance", group, (name,))
            for name in matrix.names
        ]

    def value(self, x: Array) -> Array:
        return np.asarray(np.exp(self.columns @ x))

    def value_for(self, x: Array, covariates: Array) -> Array:
        """Give the variances that go with other rows of covariates."""
        return np.asarray(np.exp(covariates @ self.natural(x)))

    def pullback(self, x: Array, slope: Array) -> Array:
        """`slope` is in the logarithm of the variance."""
        return np.asarray(self.columns.T @ slope)

    def start(self, variance: float) -> Array:
        return np.asarray(self.columns.mean(axis=0) * np.log(variance))

    def natural(self, x: Array) -> Array:
        return np.asarray(self._basis @ x)

    def working(self, natural: Array) -> Array:
        return np.linalg.solve(self._basis, natural)


class LogLinearLoading:
    """The 1 × 1 Λ of each level, where log λ has a model."""

    def __init__(self, grouping: Grouping, matrix: Matrix) -> None:
        self._variance = LogLinear(matrix, grouping.name)
        self._column_scale = float(grouping.columns.basis[0, 0])
        self.labels, self.patterns = self._variance.labels, np.ones((1, 1, 1))
        self.natural, self.working = self._variance.natural, self._variance.working

    def value(self, x: Array) -> Array:
        return np.asarray(np.sqrt(self._variance.value(x))[None, None] / self._column_scale)

    def value_for(self, x: Array, covariates: Array) -> Array:
        return np.asarray(np.sqrt(self._variance.value_for(x, covariates)) / self._column_scale)

    def pullback(self, x: Array, slope: Array) -> Array:
        return self._variance.pullback(x, (0.5 * slope * self.value(x))[0, 0])

    def start(self, root: Array) -> Array:
        return self._variance.start((root[0, 0] * self._column_scale) ** 2)


class Correlation:
    """The ρ of a structure, kept inside its valid range by tanh."""

    def __init__(self, group: str, bounds: tuple[float, float], spacing: float) -> None:
        self.bounds, self._spacing = bounds, spacing
        self._middle, self._half = (bounds[1] + bounds[0]) / 2, (bounds[1] - bounds[0]) / 2
        self.labels = [Parameter(f"rho({group})", "rho", group)]

    def natural(self, x: Array) -> Array:
        return np.asarray(self._middle + self._half * np.tanh(x))

    def pullback(self, x: Array, slope: Array) -> Array:
        return np.asarray(slope * self._half / np.cosh(x) ** 2)

    def start(self, strength: float = 0.5) -> Array:
        """Give the ρ that ties typical neighbours with this share of the most that is valid."""
        share = abs(strength) ** (1 / self._spacing)
        return self.working(np.array([share * self.bounds[strength > 0]]))

    def working(self, natural: Array) -> Array:
        low, high = self.bounds
        if not np.all((natural > low) & (natural < high)):
            raise ModelError(f"{self.labels[0].name} must lie between {low:.6g} and {high:.6g}.")
        return np.asarray(np.arctanh((natural - self._middle) / self._half))


class Scale:
    """One φ, on the log scale."""

    def __init__(self) -> None:
        self.labels = [Parameter("scale", "scale")]

    def value(self, x: Array) -> Array:
        return self.natural(x)

    def pullback(self, x: Array, slope: Array) -> Array:
        """`slope` is in log φ, for each row."""
        return np.asarray(slope.sum(axis=0, keepdims=True))

    def start(self, scale: float) -> Array:
        return self.working(np.array([scale]))

    def natural(self, x: Array) -> Array:
        return np.asarray(np.exp(x))

    def working(self, natural: Array) -> Array:
        if not np.all(natural > 0):
            raise ModelError("The scale must be positive.")
        return np.asarray(np.log(natural))


class VanishingScale(Scale):
    """One φ that may be zero, as a square: the negative binomial's, which is then Poisson."""

    def value(self, x: Array) -> Array:
        return np.asarray(x**2 + _LEAST_SCALE)

    def pullback(self, x: Array, slope: Array) -> Array:
        return np.asarray(super().pullback(x, slope) * 2 * x / self.value(x))

    def natural(self, x: Array) -> Array:
        return x**2

    def working(self, natural: Array) -> Array:
        if not np.all(natural >= 0):
            raise ModelError("The scale must not be negative.")
        return np.asarray(np.sqrt(natural))


def _semidefinite_cholesky(matrices: Array) -> Array:
    """Factor a (B, k, k) stack, leaving a zero column where a pivot vanishes."""
    root, rest = np.zeros_like(matrices), matrices.copy()
    for j in range(matrices.shape[1]):
        pivot = rest[:, j, j, None]
        usable = pivot > 1e-14 * np.abs(matrices[:, j, j, None])
        root[:, j:, j] = usable * rest[:, j:, j] / np.sqrt(np.where(usable, pivot, 1))
        rest -= root[:, :, j, None] * root[:, None, :, j]
    return root
