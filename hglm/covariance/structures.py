"""Correlation between the levels of a grouping, as a sparse precision: Cov(v) = λ Q(ρ)⁻¹.

Every method takes the r parameters ρ as (r, B), and its answer has that batch as the last axis. A
derivative has a first axis over the parameters, which is left out where there is only one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.numerics.linalg import Cholesky, Pattern

# Up to this many levels, one dense eigendecomposition beats a sparse factor at every ρ.
_DENSE_SPECTRUM = 1_500
_LANCZOS_TOLERANCE = 1e-3  # of each round, relative to the distance from its shift
_SHIFT_MARGINS = 1e-2, 1e-4, 1e-6, 1e-8  # above the last estimate of the largest eigenvalue


class Structure(ABC):
    """A sparse precision Q(ρ) over the levels of one grouping.

    Attributes
    ----------
    n_levels : int
        The order L of Q.
    rows, cols : Array
        The off-diagonal entries of Q, each pair once, with ``rows < cols``.
    bounds : tuple of float or None
        The open range in which Q(ρ) is positive definite, or None if there is no ρ.
    spacing : float
        How many steps typically part two neighbours, whose correlation is ρ to that power.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    # The constructor's arguments, which are kept as attributes of the same names.
    _state: ClassVar[tuple[str, ...]]
    n_levels: int
    rows: Array
    cols: Array
    bounds: tuple[float, float] | None
    spacing = 1.0
    has_unit_variance = False  # whether Q⁻¹ has ones on its diagonal
    has_distances = False  # whether its one parameter is a range, in the units of some sites

    @property
    def description(self) -> str:
        """What a summary calls it."""
        return self.title

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The name and the open range of each parameter."""
        return {} if self.bounds is None else {"rho": self.bounds}

    @abstractmethod
    def precision(self, rho: Array | None) -> tuple[Array, Array]:
        """Return the diagonal (L, B) and the off-diagonal entries (nnz, B) of Q."""

    @abstractmethod
    def precision_slope(self, rho: Array | None) -> tuple[Array, Array]:
        """Return dQ/dρ, laid out as `precision` lays out Q."""

    @abstractmethod
    def log_det(self, rho: Array | None) -> tuple[Array, Array]:
        """Return log |Q| and its derivative in ρ, each of shape (B,)."""

    def at_share(self, share: Array | float) -> Array:
        """Give the ρ, (r, 1), that lie this share of the way from zero to an end of their range."""
        low, high = np.array(list(self.ranges.values())).T
        rho = np.where(share > 0, high, low) * np.abs(share) ** (1 / self.spacing)
        return np.asarray(rho)[:, None]

    def factor(self, rho: Array | None) -> Cholesky:
        """Return the sparse Cholesky factor of Q, for draws and marginal variances."""
        return self._pattern.factor(*self.precision(rho))

    def bridge(self, rho: Array | None, series: Array, times: Array) -> tuple[Array, Array, Array]:
        """Write the effects at new times in terms of the fitted ones; see `AR1.bridge`."""
        raise ModelError(f"The levels of a {self.name} structure have no times.")

    def to_state(self) -> tuple[str, dict[str, Array]]:
        """Return the name and the plain arrays that `structure_from_state` reads."""
        return self.name, {key: np.asarray(getattr(self, key)) for key in self._state}

    def __reduce__(self) -> tuple[Any, ...]:
        # Cached factors are large, and are rebuilt on demand.
        return structure_from_state, self.to_state()

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self.n_levels, self.rows, self.cols)


class Known(Structure):
    """A fixed precision, given by its entries and its log-determinant."""

    name, title = "known", "known covariance"
    _state = ("diagonal", "rows", "cols", "off", "log_determinant")

    def __init__(
        self, diagonal: Array, rows: Array, cols: Array, off: Array, log_determinant: float
    ) -> None:
        self.diagonal, self.off = np.asarray(diagonal, float), np.asarray(off, float)
        self.rows, self.cols = np.asarray(rows, np.intp), np.asarray(cols, np.intp)
        self.log_determinant = float(log_determinant)
        self.n_levels, self.bounds = len(self.diagonal), None

    @classmethod
    def from_matrix(cls, precision: sparse.csr_array, log_determinant: float) -> Known:
        """Take the entries from a symmetric sparse matrix."""
        return cls(precision.diagonal(), *upper_entries(precision), log_determinant)

    def precision(self, rho: Array | None = None) -> tuple[Array, Array]:
        return self.diagonal[:, None].copy(), self.off[:, None].copy()

    def precision_slope(self, rho: Array | None = None) -> tuple[Array, Array]:
        return np.zeros((self.n_levels, 1)), np.zeros((len(self.off), 1))

    def log_det(self, rho: Array | None = None) -> tuple[Array, Array]:
        return np.array([self.log_determinant]), np.zeros(1)


class AR1(Structure):
    """Independent stationary series with unit variance and correlation ρ^|s − t|.

    `series` and `times` hold one whole number for each level, sorted by series and then time.
    """

    name, title = "ar1", "AR(1)"
    has_unit_variance = True
    _state = ("series", "times")

    def __init__(self, series: Array, times: Array) -> None:
        self.series, self.times = np.asarray(series, np.int64), np.asarray(times, np.int64)
        self.n_levels, self.bounds = len(self.times), (-1.0, 1.0)
        self.rows = np.flatnonzero(np.diff(self.series) == 0)
        self.cols = self.rows + 1
        gaps = np.diff(self.times)[self.rows]
        if (gaps <= 0).any() or (np.diff(self.series) < 0).any():
            raise ModelError("AR(1) levels must be distinct, and sorted by series and then time.")
        self.spacing = float(np.median(gaps)) if len(gaps) else 1.0
        self._gaps, self._gap_of_link, self._gap_counts = np.unique(
            gaps, return_inverse=True, return_counts=True
        )

    def precision(self, rho: Array | None) -> tuple[Array, Array]:
        r, s = _decay(rho, self._gaps)
        diagonal, off = self._at_levels(r**2 / s, -r / s)
        return 1 + diagonal, off

    def precision_slope(self, rho: Array | None) -> tuple[Array, Array]:
        r, s = _decay(rho, self._gaps)
        slope = self._decay_slope(rho) / s**2
        return self._at_levels(2 * r * slope, -(1 + r**2) * slope)

    def log_det(self, rho: Array | None) -> tuple[Array, Array]:
        r, s = _decay(rho, self._gaps)
        slopes = 2 * r * self._decay_slope(rho) / s
        return -self._gap_counts @ np.log(s), self._gap_counts @ slopes

    def bridge(self, rho: Array | None, series: Array, times: Array) -> tuple[Array, Array, Array]:
        """Write the effect at any (series, time) in terms of the fitted levels on either side.

        Returns
        -------
        index : Array, shape (2, n)
            The levels before and after. Where there is none, a valid index with weight 0.
        weight : Array, shape (2, n, B)
            Their weights in the conditional mean.
        variance : Array, shape (n, B)
            The conditional variance, in units of λ. It is 1 for an unseen series (−1).
        """
        series, times = np.asarray(series, np.int64), np.asarray(times, np.int64)
        # Ranks stand in for times, so that one sort key cannot overflow.
        distinct, rank = np.unique(np.concatenate([self.times, times]), return_inverse=True)
        key = np.concatenate([self.series, series]) * len(distinct) + rank
        after = np.searchsorted(key[: self.n_levels], key[self.n_levels :], side="right")
        wanted = np.stack([after - 1, after])
        index = wanted.clip(0, self.n_levels - 1)
        found = (index == wanted) & (self.series[index] == series)
        r, s = _decay(rho, np.abs(self.times[index] - times))
        r, s = np.where(found[..., None], r, 0.0), np.where(found[..., None], s, 1.0)
        across = s[0] + r[0] ** 2 * s[1]  # 1 − (r₀r₁)², without cancellation
        return index, r * s[::-1] / across, s[0] * s[1] / across

    def _decay_slope(self, rho: Array | None) -> Array:
        return np.asarray(self._gaps[:, None] * _decay(rho, self._gaps - 1)[0])

    def _at_levels(self, at_ends: Array, off: Array) -> tuple[Array, Array]:
        """Turn values for each distinct lag into sums at the levels and values on the links."""
        at_ends = at_ends[self._gap_of_link]
        diagonal = np.zeros((self.n_levels, at_ends.shape[1]))
        diagonal[self.rows] = at_ends
        diagonal[self.cols] += at_ends
        return diagonal, off[self._gap_of_link]


class CAR(Structure):
    """Q = I − ρA, for symmetric non-negative weights A with a zero diagonal."""

    name, title = "car", "CAR"
    _state = ("n_levels", "rows", "cols", "weights")

    def __init__(self, n_levels: int, rows: Array, cols: Array, weights: Array) -> None:
        self.n_levels, self.weights = int(n_levels), np.asarray(weights, float)
        self.rows, self.cols = np.asarray(rows, np.intp), np.asarray(cols, np.intp)
        upper = sparse.csr_array((self.weights, (self.rows, self.cols)), (self.n_levels,) * 2)
        self.adjacency = upper + upper.T
        self._spectrum: Array | None = None
        if self.n_levels <= _DENSE_SPECTRUM:
            self._spectrum = spectrum = np.linalg.eigvalsh(self.adjacency.toarray())
            low, high = spectrum[0], spectrum[-1]
        else:
            low, high = -_top_eigenvalue(-self.adjacency), _top_eigenvalue(self.adjacency)
        self.bounds = (float(1 / low), float(1 / high))

    def precision(self, rho: Array | None) -> tuple[Array, Array]:
        rho = _batch(rho)
        return np.ones((self.n_levels, len(rho))), -np.outer(self.weights, rho)

    def precision_slope(self, rho: Array | None) -> tuple[Array, Array]:
        ones = np.ones_like(_batch(rho))
        return np.zeros((self.n_levels, len(ones))), -np.outer(self.weights, ones)

    def log_det(self, rho: Array | None) -> tuple[Array, Array]:
        if self._spectrum is None:
            factor = self.factor(rho)
            slope = -2 * self.weights @ factor.selected_inverse()[1]  # −tr(Q⁻¹A)
            valid = factor.positive
            return np.where(valid, factor.logdet, np.nan), np.where(valid, slope, np.nan)
        shift = -np.outer(self._spectrum, _batch(rho))
        shift[shift <= -1] = np.nan
        return np.log1p(shift).sum(axis=0), -self._spectrum @ (1 / (1 + shift))


class SAR(Structure):
    """Q = (I − ρA)′(I − ρA) = I − 2ρA + ρ²A², for the same weights A as `CAR` takes."""

    name, title = "sar", "SAR"

    def __init__(self, n_levels: int, rows: Array, cols: Array, weights: Array) -> None:
        self._root = CAR(n_levels, rows, cols, weights)
        self.n_levels, self.bounds = self._root.n_levels, self._root.bounds
        adjacency = self._root.adjacency
        square = adjacency @ adjacency
        # The complex sum lays A and A² on one pattern.
        self.rows, self.cols, both = upper_entries(adjacency + 1j * square)
        self._linear, self._quadratic = -2 * both.real[:, None], both.imag[:, None]
        self._degree = square.diagonal()[:, None]

    def precision(self, rho: Array | None) -> tuple[Array, Array]:
        rho = _batch(rho)
        return 1 + self._degree * rho**2, (self._linear + self._quadratic * rho) * rho

    def precision_slope(self, rho: Array | None) -> tuple[Array, Array]:
        rho = _batch(rho)
        return 2 * self._degree * rho, self._linear + 2 * self._quadratic * rho

    def log_det(self, rho: Array | None) -> tuple[Array, Array]:
        value, slope = self._root.log_det(rho)
        return 2 * value, 2 * slope

    def to_state(self) -> tuple[str, dict[str, Array]]:
        return self.name, self._root.to_state()[1]


def structure_from_state(name: str, arrays: Mapping[str, Any]) -> Structure:
    """Rebuild the structure whose `Structure.to_state` gave this name and these arrays."""
    kinds = {getattr(kind, "name", ""): kind for kind in Structure.__subclasses__()}
    if name not in kinds:
        raise ModelError(f"Unknown covariance structure {name!r}; there are {', '.join(kinds)}.")
    return kinds[name](**arrays)


def upper_entries(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Return the rows, columns and values above the diagonal, in row order."""
    upper = sparse.triu(matrix, 1, format="csr").sorted_indices().tocoo()
    return upper.row.astype(np.intp), upper.col.astype(np.intp), upper.data


def _batch(rho: Array | None) -> Array:
    if rho is None:
        raise ModelError("This covariance structure needs a value of rho.")
    return np.asarray(rho, float).ravel()


def _decay(rho: Array | None, distance: Array) -> tuple[Array, Array]:
    """Return r = ρ^distance and 1 − r², which stays accurate as |ρ| nears 1."""
    rho, distance = _batch(rho), distance[..., None]
    log_size = np.log(np.maximum(np.abs(rho), np.finfo(float).tiny))
    return rho**distance, -np.expm1(2 * log_size * distance)


def _top_eigenvalue(matrix: sparse.csr_array) -> float:
    """Return the largest eigenvalue of a symmetric matrix, which must be positive."""
    start = np.random.default_rng(0).uniform(0.5, 1.5, matrix.shape[0])
    options = {"k": 1, "tol": _LANCZOS_TOLERANCE, "v0": start, "return_eigenvectors": False}
    top = eigsh(matrix, which="LA", **options)[0]
    # Lanczos crawls where eigenvalues cluster, as on a lattice. Inverting about a point just
    # above the estimate parts them, and each round gains at least two digits.
    for margin in _SHIFT_MARGINS:
        top = eigsh(matrix, sigma=top * (1 + margin), **options)[0]
    return float(top)
