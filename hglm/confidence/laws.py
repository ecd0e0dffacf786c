"""Quantiles, densities and mixtures of distributions known only by their distribution functions.

The work is done on the log-odds of the probability, against the variable stretched over the whole
real line. On those scales most distributions are close to a straight line.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, warn

# A double cannot tell a probability from 1 beyond these log-odds.
_EDGE = 36.0
# The change in log-odds across one step of a finite difference.
_STEP = 0.01
_CHUNK = 1_000


@dataclass(frozen=True)
class Support:
    """An open interval, and an increasing map from the real line onto it."""

    low: float
    high: float

    @property
    def reaches(self) -> Array:
        """Ever larger distances from zero on the line, for bracketing."""
        unbounded = np.isinf(self.low) and np.isinf(self.high)
        return 4.0 ** np.arange(100) if unbounded else 2.0 ** np.arange(10)

    def contains(self, x: Array) -> Array:
        return (x > self.low) & (x < self.high)

    def from_line(self, z: Array) -> Array:
        if np.isinf(self.low):
            return z if np.isinf(self.high) else self.high - np.exp(-z)
        beyond: Array = np.exp(z) if np.isinf(self.high) else (self.high - self.low) * expit(z)
        return self.low + beyond

    def to_line(self, x: Array) -> tuple[Array, Array]:
        """Return z and dz/dx."""
        if np.isinf(self.low) and np.isinf(self.high):
            return x, np.ones_like(x)
        z, slope = np.zeros_like(x), np.zeros_like(x)
        for sign, distance in (1, x - self.low), (-1, self.high - x):
            if np.isfinite(distance).all():
                z, slope = z + sign * np.log(distance), slope + 1 / distance
        return z, slope


@dataclass(frozen=True)
class Law:
    """A continuous distribution for each value of something `given`.

    ``log_odds(x, given)`` is logit P(X ≤ x | given), for two flat arrays of one length.
    """

    log_odds: Callable[[Array, Array], Array]
    support: Support

    def quantile(self, log_odds: ArrayLike, given: ArrayLike) -> Array:
        """Return the x at which the distribution function has these log-odds."""
        shape, target, given = _flatten(log_odds, given)

        def miss(z: Array, which: Array) -> Array:
            return np.asarray(self._on_line(z, given[which]) - target[which])

        ends, misses = self._bracket(miss, len(target))
        root, live = ends.mean(axis=0), np.arange(len(target))
        for turn in range(400):
            if not len(live):
                break
            (low, high), (below, above) = ends[:, live], misses[:, live]
            middle = (low + high) / 2
            with np.errstate(all="ignore"):
                secant = low - below * (high - low) / (above - below)
            # Secants are quick, and halving on every other turn makes them safe.
            usable = (turn % 2 == 0) & (secant > low) & (secant < high)
            z = root[live] = np.where(usable, secant, middle)
            error = miss(z, live)
            side = (error > 0).astype(np.intp)
            ends[side, live], misses[side, live] = z, error
            live = live[(np.abs(error) > 1e-13) & (middle > low) & (middle < high)]
        return self.support.from_line(root).reshape(shape)

    def density(self, x: ArrayLike, given: ArrayLike) -> Array:
        """Return the derivative of the distribution function, by a five-point difference."""
        shape, x, given = _flatten(x, given)
        density = np.zeros(len(x))
        inside = np.flatnonzero(self.support.contains(x))
        centre = self.log_odds(x[inside], given[inside])
        inside, centre = inside[np.isfinite(centre)], centre[np.isfinite(centre)]
        (z, stretch), given = self.support.to_line(x[inside]), given[inside]
        step = self._step(z, given)
        with np.errstate(invalid="ignore"):
            near, far = (self._rise(z, k * step, given) for k in (1, 2))
            slope = (8 * near - far) / (12 * step)
        slope = np.where(np.isfinite(slope), slope.clip(0), 0)
        density[inside] = expit(centre) * expit(-centre) * slope * stretch
        return density.reshape(shape)

    def _on_line(self, z: Array, given: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.log_odds(self.support.from_line(z), given)

    def _rise(self, z: Array, step: Array, given: Array) -> Array:
        return np.asarray(self._on_line(z + step, given) - self._on_line(z - step, given))

    def _step(self, z: Array, given: Array) -> Array:
        """Fit the step to the local scale, in powers of two so that z ± step is exact."""
        step, live = np.full(len(z), 2.0**-8), np.arange(len(z))
        for _ in range(20):
            if not len(live):
                break
            with np.errstate(all="ignore"):
                rise = np.abs(self._rise(z[live], step[live], given[live]))
                doublings = np.trunc(np.nan_to_num(np.log2(_STEP / rise), nan=-4).clip(-4, 4))
            step[live] *= 2**doublings
            live = live[doublings != 0]
        return step

    def _bracket(self, miss: Callable[[Array, Array], Array], n: int) -> tuple[Array, Array]:
        """Walk out from zero until each root lies between two ends."""
        live, ends = np.arange(n), np.zeros((2, n))
        misses = np.tile(miss(ends[0], live), (2, 1))
        side = (misses[0] <= 0).astype(np.intp)
        for reach in self.support.reaches:
            outer, sign = side[live], 2 * side[live] - 1
            ends[1 - outer, live], misses[1 - outer, live] = ends[outer, live], misses[outer, live]
            ends[outer, live] = sign * reach
            misses[outer, live] = miss(sign * reach, live)
            live = live[sign * misses[outer, live] < 0]
            if not len(live):
                break
        return ends, misses


class Mixture:
    """The distribution of `second`, given a value drawn from `first`, given `t`.

    Its distribution function is the mean of the second's over the quantiles of the first. Panels
    of Clenshaw–Curtis nodes are halved where they disagree with every other node. Their nodes
    include the ends, so a steep step inside a panel cannot go unseen.
    """

    def __init__(self, first: Law, second: Law, t: float) -> None:
        self._first, self._second, self._t = first, second, t
        self._nodes, self._weights = _clenshaw_curtis(32)
        self._coarse = _clenshaw_curtis(16)[1]
        self._quantiles: dict[tuple[float, float], Array] = {}

    def log_odds(self, x: Array, given: Array) -> Array:
        """Return logit P(X ≤ x). Nothing is left to be `given`."""
        chunks = np.array_split(x, len(x) // _CHUNK + 1)
        below, above = np.concatenate([self._tails(chunk) for chunk in chunks], axis=1)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(below) - np.log(above))

    def _tails(self, x: Array) -> Array:
        tails, width = np.zeros((2, len(x))), _EDGE / 8
        owner, start = (a.ravel() for a in np.meshgrid(np.arange(len(x)), np.arange(-8, 8) * width))
        while len(owner):
            level = start[:, None] + width * self._nodes
            given = self._first_quantiles(start, width)
            odds = self._second.log_odds(np.repeat(x[owner], len(self._nodes)), given.ravel())
            values = expit([odds, -odds]).reshape(2, *level.shape)
            values *= width * expit(level) * expit(-level)
            fine = values @ self._weights
            error = np.abs(fine - values[..., ::2] @ self._coarse)
            estimate = tails + _add_up(fine, owner, len(x))
            rough = (error > 1e-12 * estimate[:, owner] + 1e-15).any(axis=0)
            if rough.sum() > 100 * len(x):
                warn(
                    "The distribution functions are too noisy or jagged to integrate to full "
                    f"accuracy; probabilities may be off by {error.sum() / len(x):.0e}.",
                    ApproximationWarning,
                )
                return np.asarray(estimate)
            tails += _add_up(fine[:, ~rough], owner[~rough], len(x))
            width /= 2
            owner, start = np.tile(owner[rough], 2), np.r_[start[rough], start[rough] + width]
        return tails

    def _first_quantiles(self, start: Array, width: float) -> Array:
        """Look the panels up, because every x and every call meets the same few."""
        distinct, back = np.unique(start, return_inverse=True)
        if new := [left for left in distinct if (left, width) not in self._quantiles]:
            found = self._first.quantile(np.add.outer(new, width * self._nodes), self._t)
            self._quantiles.update(zip([(left, width) for left in new], found, strict=True))
        return np.stack([self._quantiles[left, width] for left in distinct])[back]


def _flatten(values: ArrayLike, given: ArrayLike) -> tuple[tuple[int, ...], Array, Array]:
    values, given = np.broadcast_arrays(np.asarray(values, float), np.asarray(given, float))
    return values.shape, values.ravel(), given.ravel()


def _add_up(parts: Array, owner: Array, n: int) -> Array:
    return np.stack([np.bincount(owner, part, n) for part in parts])


def _clenshaw_curtis(n: int) -> tuple[Array, Array]:
    """Return n + 1 nodes on [0, 1], and the weights that integrate Chebyshev polynomials."""
    degree, integrals = np.arange(n + 1), np.zeros(n + 1)
    angle = np.pi * degree / n
    integrals[::2] = 1 / (1 - degree[::2] ** 2)
    return (1 - np.cos(angle)) / 2, np.linalg.solve(np.cos(np.outer(degree, angle)), integrals)
