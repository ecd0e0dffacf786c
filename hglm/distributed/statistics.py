"""Exact statistics of a column that is held in parts."""

from __future__ import annotations

import operator
from functools import cached_property, partial

import numpy as np

from hglm._support.typing import Array
from hglm.distributed.parts import Parts
from hglm.formula.basis import Moments

_PIVOT_BITS = 8  # of a float's 64 that one round of a search for a rank settles
_SIGN = np.uint64(1 << 63)


class SortedColumn:
    """A column of finite floats, each part of it sorted."""

    def __init__(self, parts: Parts[Array]) -> None:
        self._parts = parts

    @cached_property
    def _moments(self) -> Moments:
        return self._parts.map(lambda values: Moments.of(values[:, None])).reduce(operator.add)

    def __len__(self) -> int:
        return self._moments.count

    @property
    def mean(self) -> float:
        return float(self._moments.mean[0])

    def variance(self, ddof: float, centre: float | None = None) -> float:
        """Give the sum of squares about `centre`, or else the mean, over n − ddof."""
        shift = 0 if centre is None else self.mean - centre
        squares = (self._moments.root**2).sum() + len(self) * shift**2
        return float(squares / (len(self) - ddof)) if len(self) > ddof else np.nan

    @cached_property
    def extremes(self) -> Array:
        return self._parts.map(_ends).reduce(lambda a, b: _ends(np.sort(np.r_[a, b])))

    def distinct(self, most: int) -> int:
        """Count the distinct values, up to `most`."""
        firsts = self._parts.map(lambda values: np.unique(values)[:most])
        return len(firsts.reduce(lambda a, b: np.union1d(a, b)[:most]))

    def between(self, low: float, high: float) -> SortedColumn:
        return SortedColumn(
            self._parts.map(lambda values: values[(values >= low) & (values <= high)])
        )

    def quantiles(self, probabilities: Array) -> Array:
        """Give what `numpy.quantile` would."""
        ranks = np.ravel(probabilities) * (len(self) - 1)
        if not np.all((ranks >= 0) & (ranks <= len(self) - 1)):
            raise ValueError("probabilities must lie between 0 and 1.")
        below, above = self._ranked(np.r_[np.floor(ranks), np.ceil(ranks)]).reshape(2, -1)
        return np.reshape(below + (above - below) * (ranks % 1), np.shape(probabilities))

    def _ranked(self, ranks: Array) -> Array:
        """Find the values of these ranks, by settling their bits from the highest down."""
        found, digits = np.zeros(len(ranks), np.uint64), np.arange(2**_PIVOT_BITS, dtype=np.uint64)
        for shift in range(64 - _PIVOT_BITS, -1, -_PIVOT_BITS):
            pivots = found[:, None] + (digits << np.uint64(shift))
            counts = self._parts.map(partial(_count_below, pivots)).reduce(operator.add)
            found = pivots[np.arange(len(ranks)), (counts <= ranks[:, None]).sum(axis=1) - 1]
        return np.where(found & _SIGN, found ^ _SIGN, ~found).view(np.float64)

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        """Give α and ‖P‖² of the monic orthogonal polynomials, by Stieltjes' procedure."""
        alphas, norms = np.zeros(0), np.zeros(0)
        for _ in range(degree + 1):
            sums = self._parts.map(partial(_next_polynomial, alphas, norms)).reduce(operator.add)
            alphas, norms = np.append(alphas, sums[1] / sums[0]), np.append(norms, sums[0])
        return alphas[:degree], norms


def _ends(values: Array) -> Array:
    return np.concatenate([values[:1], values[-1:]])


def _count_below(pivots: Array, values: Array) -> Array:
    bits = (values + 0.0).view(np.uint64)  # −0 becomes 0
    return np.asarray(np.searchsorted(np.where(bits & _SIGN, ~bits, bits | _SIGN), pivots))


def _next_polynomial(alphas: Array, norms: Array, x: Array) -> Array:
    previous, current = np.zeros_like(x), np.ones_like(x)
    for k, alpha in enumerate(alphas):
        previous, current = current, (x - alpha) * current - norms[k] / norms[k - 1] * previous
    return np.array([current @ current, x @ current**2])
