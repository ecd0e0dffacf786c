"""One pass over a matrix that finds its redundant columns and an orthogonal basis for the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from hglm._support.threads import map_threads, one_blas_thread
from hglm._support.typing import Array

_CHUNK_CELLS = 2**16  # fits the cache
_CHUNK_ASPECT = 4  # rows for each column at least, so that QR does not redo its triangle too often
_CELLS_PER_PART, _MOST_PARTS = 2**21, 4  # that repay a thread; each holds a Gram matrix
_GRAM_INFLATION = 1e6  # a Gram matrix loses this factor of precision; past it, use QR
_SAFE_NORM = 1e140  # its square, and the reciprocal of that, are far from overflow
_MEAN_ROWS = 200  # enough to find a value near a column's mean
_COLLINEAR = 1e-7  # of a centred column's norm, as in R's lm
_ROUNDING = 1e-13  # of the size of the terms that cancel
_CLEAR_VARIATION = 1e3 * _ROUNDING  # of a column's mean


class Span(NamedTuple):
    """`values[:, kept] @ basis` is orthogonal, and `values[:, kept] @ aliases` is the rest."""

    kept: Array
    basis: Array
    aliases: Array


@dataclass(frozen=True)
class Moments:
    """A matrix's size, its mean, and R, where R′R is the cross-product of the centred columns."""

    count: int
    mean: Array
    root: Array

    @classmethod
    def of(cls, values: Array) -> Self:
        mean, varies = np.zeros(values.shape[1]), np.zeros(values.shape[1], bool)
        for j, column in enumerate(values.T if len(values) else ()):
            steps = column - column[0]  # so that a constant's mean is exact
            mean[j], varies[j] = column[0] + steps.mean(), steps.any()
        root = np.zeros((np.count_nonzero(varies), len(mean)))
        if varies.any():
            if (inverse := _inverse_by_gram(values[:, varies], mean[varies])) is None:
                return cls(len(values), mean, _triangular_factor(values, mean))
            root[:, varies] = lapack.dtrtri(inverse)[0]
        return cls(len(values), mean, root)

    def __add__(self, other: Moments) -> Moments:
        if not (self.count and other.count):
            return self if self.count else other
        count, difference = self.count + other.count, other.mean - self.mean
        between = difference * np.sqrt(self.count * other.count / count)
        mean = self.mean + difference * (other.count / count)
        stack = np.vstack([self.root, other.root, between])
        return Moments(count, mean, _triangular_factor(stack, np.zeros(len(mean))))

    def stand_in(self) -> Array:
        """Give a few rows with the same mean and mean cross-product, so the same span and basis."""
        if not len(self.root):
            return self.mean[None]
        steps = self.root * np.sqrt(len(self.root) / self.count)
        return np.vstack([self.mean + steps, self.mean - steps])


def find_span(values: Array) -> Span:
    """Keep each column that the ones before it do not determine."""
    size, width = values.shape
    if width == 0:
        return Span(np.arange(0), np.empty((0, 0)), np.empty((0, 0)))
    # Taking a multiple of a leading constant off the other columns is a triangular change of
    # basis. Any value near the mean serves, and the subtraction loses nothing.
    shift = np.zeros(width)
    constant = values[0, 0]
    if constant != 0 and (values[:, 0] == constant).all():
        sample = values[:: max(size // _MEAN_ROWS, 1), 1:]
        shift[1:] = sample[0] + (sample - sample[0]).mean(axis=0)
    kept, aliases = np.arange(width), np.empty((width, 0))
    inverse = _inverse_by_gram(values, shift)
    if inverse is None:
        kept, inverse, aliases = _inverse_by_qr(values, shift)
    if shift.any():
        inverse[0] -= shift[kept] @ inverse / constant
        aliases[0] += (np.delete(shift, kept) - shift[kept] @ aliases) / constant
    return Span(kept, inverse * np.sqrt(size), aliases)


def _chunks(values: Array) -> list[Array]:
    step = max(_CHUNK_CELLS // values.shape[1], _CHUNK_ASPECT * values.shape[1])
    return [values[start : start + step] for start in range(0, len(values), step)]


@one_blas_thread
def _inverse_by_gram(values: Array, shift: Array) -> Array | None:
    """R⁻¹, where R′R is the Gram matrix, if that is accurate."""

    def products(rows: Array) -> Array:
        shifted = (chunk - shift for chunk in _chunks(rows))
        return sum((x.T @ x for x in shifted), np.zeros((len(shift),) * 2))

    with np.errstate(all="ignore"):
        parts = np.array_split(values, np.clip(values.size // _CELLS_PER_PART, 1, _MOST_PARTS))
        gram = np.sum(map_threads(products, parts), axis=0)
    norms = np.sqrt(np.diag(gram))
    if not ((norms > 1 / _SAFE_NORM) & (norms < _SAFE_NORM)).all():
        return None
    triangle, failed = lapack.dpotrf(gram / np.outer(norms, norms))
    if failed:
        return None
    inverse: Array = lapack.dtrtri(triangle)[0]
    accurate = np.abs(inverse).max() < np.sqrt(_GRAM_INFLATION)
    # Variation in the last few digits may be rounding, which QR can judge.
    varied = (norms > _CLEAR_VARIATION * np.abs(shift) * np.sqrt(len(values))).all()
    return inverse / norms[:, None] if accurate and varied else None


def _triangular_factor(values: Array, shift: Array) -> Array:
    """R of the QR decomposition of `values - shift`, found without a copy of them."""
    triangle = np.empty((0, len(shift)))
    for chunk in _chunks(values) if values.size else ():
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, chunk - shift]), mode="r"))
    return triangle


def _inverse_by_qr(values: Array, shift: Array) -> tuple[Array, Array, Array]:
    width, triangle = len(shift), _triangular_factor(values, shift)
    norms = np.hypot.reduce(triangle, axis=0, initial=0.0)
    norms[norms == 0] = 1
    triangle /= norms
    sizes = np.hypot(1, shift * np.sqrt(len(values)) / norms)

    # Gram–Schmidt on the small triangle, in order, passing over what adds nothing.
    q, inverse = np.zeros((width, len(triangle))), np.zeros((width, width))
    kept: list[int] = []
    for j, column in enumerate(triangle.T):
        k = len(kept)
        rest = column - (q[:k] @ column) @ q[:k]
        rest -= (q[:k] @ rest) @ q[:k]
        length, weights = np.linalg.norm(rest), inverse[:k, :k] @ (q[:k] @ column)
        if length > max(_COLLINEAR, _ROUNDING * (sizes[j] + np.abs(weights) @ sizes[kept])):
            q[k], inverse[:k, k], inverse[k, k] = rest / length, -weights / length, 1 / length
            kept.append(j)
    k = len(kept)
    inverse = inverse[:k, :k] / norms[kept, None]
    aliases = inverse @ q[:k] @ np.delete(triangle * norms, kept, axis=1)
    return np.array(kept, dtype=np.intp), inverse, aliases
