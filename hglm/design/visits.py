"""The parameter blocks of a residual covariance between visits: variances and correlations."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from hglm._support.typing import Array
from hglm.design.arrays import Matrix, Visits
from hglm.design.blocks import (
    TANH_SATURATES,
    Parameter,
    ParameterBlock,
    Positive,
    ResponseBlock,
    complex_step,
)
from hglm.errors import ModelError
from hglm.numerics.stacks import positive_cholesky

_LEAST_EIGENVALUE, _LARGEST_START = 0.02, 0.95  # of the correlations that a search starts from


class VisitScales(Positive, ResponseBlock):
    """A residual variance for each visit, by its logarithm. `matrix` has a column for each."""

    covariates: Array
    _subject = "scale of each visit"

    def __init__(self, matrix: Matrix, levels: Sequence[Any]) -> None:
        self.covariates = matrix.values
        self.labels = [Parameter(f"scale[{level}]", "scale") for level in levels]

    def value(self, x: Array) -> Array:
        return self.value_for(x, self.covariates)

    def value_for(self, x: Array, covariates: Array | None) -> Array:
        assert covariates is not None
        return np.asarray(covariates @ x)

    def start(self, value: Any) -> Array:
        return np.full(len(self.labels), value)


class VisitCorrelation(ParameterBlock):
    """Its `value` is the correlation matrix, (T, T, B), which is valid at every working value."""

    def __init__(self, visits: Visits) -> None:
        self.n_visits = size = len(visits.levels)
        self.lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        self.labels = self._labels(visits)

    @abstractmethod
    def _labels(self, visits: Visits) -> list[Parameter]: ...

    @abstractmethod
    def start(self, correlations: Array) -> Array:
        """Give working values near these correlations, which need not form a valid matrix."""

    def pullback(self, x: Array, slope: Array) -> Array:
        return np.asarray(np.einsum("stkb,stb->kb", complex_step(self.value, x), slope))

    def log_prior(self, x: Array, *, flat: bool) -> Array:
        """Give each correlation, or partial correlation, the uniform law or the arcsine law."""
        return np.asarray(-(1 + flat) * np.logaddexp(x, -x).sum(axis=0))

    def _arctanh(self, values: Array) -> Array:
        if not np.all(np.abs(values) < 1):
            raise ModelError("The correlations between visits do not form a valid matrix.")
        return np.asarray(np.arctanh(values))

    def _lag_one(self, correlations: Array) -> float:
        return float(np.clip(correlations[self.lags == 1].mean(), -_LARGEST_START, _LARGEST_START))


class Autoregressive(VisitCorrelation):
    """ρ to the power of the number of steps between two visits."""

    def _labels(self, visits: Visits) -> list[Parameter]:
        return [Parameter(f"rho({visits.name})", "rho", is_transformed=True)]

    @property
    def ends(self) -> Array:
        return np.asarray(np.sign(super().ends) * TANH_SATURATES)

    def natural(self, x: Array) -> Array:
        return np.asarray(np.tanh(x))

    def working(self, natural: Array) -> Array:
        return self._arctanh(natural)

    def value(self, x: Array) -> Array:
        powers = np.cumprod(np.vstack([1 + 0 * x, *[np.tanh(x)] * (self.n_visits - 1)]), axis=0)
        return np.asarray(powers[self.lags])

    def start(self, correlations: Array) -> Array:
        # At zero, ρ has no slope unless some subject was seen at two visits in a row.
        return np.arctanh([self._lag_one(correlations) or _LARGEST_START / 2])


class Exchangeable(Autoregressive):
    """One ρ for every pair of visits, between −1/(T − 1) and 1."""

    def natural(self, x: Array) -> Array:
        low = -1 / (self.n_visits - 1)
        return np.asarray(low + (1 - low) * 0.5 * (1 + np.tanh(x)))

    def working(self, natural: Array) -> Array:
        low = -1 / (self.n_visits - 1)
        return self._arctanh(2 * (natural - low) / (1 - low) - 1)

    def value(self, x: Array) -> Array:
        return np.where(self.lags[:, :, None] == 0, 1, self.natural(x))

    def start(self, correlations: Array) -> Array:
        return self.working(np.clip([correlations[self.lags > 0].mean()], 0, _LARGEST_START))


class Toeplitz(VisitCorrelation):
    """A correlation for each lag, from the partial autocorrelations tanh(x), by Durbin–Levinson."""

    def _labels(self, visits: Visits) -> list[Parameter]:
        lags = range(1, self.n_visits)
        return [Parameter(f"rho{lag}({visits.name})", "correlation") for lag in lags]

    def natural(self, x: Array) -> Array:
        return self._recursion(np.tanh(x), is_partial=True)

    def working(self, natural: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._arctanh(self._recursion(natural, is_partial=False))

    def value(self, x: Array) -> Array:
        return np.asarray(np.vstack([1 + 0 * x[:1], self.natural(x)])[self.lags])

    def start(self, correlations: Array) -> Array:
        means = [[correlations[self.lags == lag].mean()] for lag in range(1, self.n_visits)]
        matrix = np.append(1, means)[self.lags]
        least = np.linalg.eigvalsh(matrix)[0]
        share = (1 - _LEAST_EIGENVALUE) / (1 - min(least, _LEAST_EIGENVALUE))
        return self.working(share * np.array(means))[:, 0]

    @staticmethod
    def _recursion(given: Array, *, is_partial: bool) -> Array:
        """Give the autocorrelations from the partial ones, or the reverse."""
        rhos, partials, weights, variance = given.copy(), given.copy(), given[:0], 1 + 0 * given[0]
        for k in range(len(given)):
            predicted = (weights * rhos[:k][::-1]).sum(axis=0)
            if is_partial:
                rhos[k] = predicted + partials[k] * variance
            else:
                partials[k] = (rhos[k] - predicted) / variance
            weights = np.vstack([weights - partials[k] * weights[::-1], partials[k]])
            variance = variance * (1 - partials[k] ** 2)
        return rhos if is_partial else partials


class Unstructured(VisitCorrelation):
    """A correlation for each pair of visits. tanh(x) is theirs given the visits before both."""

    def _labels(self, visits: Visits) -> list[Parameter]:
        self._earlier, self._later = np.triu_indices(self.n_visits, 1)
        pairs = zip(visits.levels[self._earlier], visits.levels[self._later], strict=True)
        return [Parameter(f"rho({first},{second})", "correlation") for first, second in pairs]

    def natural(self, x: Array) -> Array:
        return np.asarray(self.value(x)[self._later, self._earlier])

    def working(self, natural: Array) -> Array:
        matrix = np.tile(np.eye(self.n_visits), (natural.shape[1], 1, 1))
        matrix[:, self._later, self._earlier] = matrix[:, self._earlier, self._later] = natural.T
        root = positive_cholesky(matrix)
        lengths = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=2)[..., ::-1])
        places = slice(None), self._later, self._earlier
        return self._arctanh((root[places] / lengths[places]).T)

    def value(self, x: Array) -> Array:
        partials, lengths = self._parts(x)
        root = partials * lengths
        return np.asarray((root @ root.transpose(0, 2, 1)).transpose(1, 2, 0))

    def pullback(self, x: Array, slope: Array) -> Array:
        partials, lengths = self._parts(x)
        root = partials * lengths
        in_root = (slope + slope.swapaxes(0, 1)).transpose(2, 0, 1) @ root
        products = in_root * root
        beyond = np.cumsum(products[..., ::-1], axis=2)[..., ::-1] - products
        slopes = in_root * (1 - partials**2) * lengths - partials * beyond
        return np.asarray(slopes[:, self._later, self._earlier].T)

    def start(self, correlations: Array) -> Array:
        values, axes = np.linalg.eigh(correlations)
        matrix = (axes * np.maximum(values, _LEAST_EIGENVALUE)) @ axes.T
        matrix /= np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        return self.working(matrix[self._later, self._earlier, None])[:, 0]

    def log_prior(self, x: Array, *, flat: bool) -> Array:
        """Give the uniform law over the matrices, or Jeffreys' |Σ|^−(T + 1)/2."""
        powers = self._earlier - self.n_visits if flat else self._earlier + 1
        return np.asarray(powers @ np.logaddexp(x, -x))

    def _parts(self, x: Array) -> tuple[Array, Array]:
        """Give two (B, T, T) stacks whose product, entry by entry, is the Cholesky factor."""
        shape = x.shape[1], self.n_visits, self.n_visits
        partials = np.eye(self.n_visits, dtype=x.dtype) + np.zeros(shape)
        shares = np.ones(shape, x.dtype)
        partials[:, self._later, self._earlier] = np.tanh(x.T)
        shares[:, self._later, self._earlier + 1] = 1 / np.cosh(x.T)
        return partials, np.cumprod(shares, axis=2)


_CORRELATIONS: dict[str, type[VisitCorrelation]] = {
    "us": Unstructured,
    "cs": Exchangeable,
    "ar1": Autoregressive,
    "toep": Toeplitz,
}


def visit_correlation(visits: Visits) -> VisitCorrelation:
    """Give the block of a structure's correlations."""
    return _CORRELATIONS[visits.correlation](visits)
