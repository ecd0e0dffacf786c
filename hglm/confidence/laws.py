"""Quantiles, densities and mixtures of distributions known only by their distribution functions.

The work is done on the log-odds of the probability, against the variable mapped onto the whole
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

_ROOT_TOLERANCE = 1e-13  # in log-odds, a little above their rounding
_MOST_ROOT_STEPS = 400  # half are bisections, more than a double's digits need
# A five-point difference loses least to truncation and rounding when a step moves the log-odds
# this much. The step is found in a few rounds, each of a few doublings or halvings.
_RISE_PER_STEP = 0.01
_FIRST_STEP, _STEP_ROUNDS, _MOST_DOUBLINGS = 2.0**-8, 20, 4
_LARGEST_LOG_ODDS = 36.0  # beyond this, a double cannot tell a probability from 1
_PANELS_PER_SIDE, _DEGREE = 8, 32  # enough that a smooth mixture needs few halvings
_RTOL, _ATOL = 1e-12, 1e-15  # of a panel, near the rounding of a distribution function
_MOST_PANELS = 100  # for each value; only noise keeps so many from converging
_CHUNK = 1_000  # values integrated at once, which bounds the memory


@dataclass(frozen=True)
class Support:
    """An open interval, and an increasing map from the real line onto it."""

    low: float
    high: float

    @property
    def radii(self) -> Array:
        """Ever larger distances from zero on the line, for bracketing. exp(2⁹) is finite."""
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

        def error_at(z: Array, which: Array) -> Array:
            return np.asarray(self._on_line(z, given[which]) - target[which])

        ends, errors = self._bracket(error_at, len(target))
        root, active = ends.mean(axis=0), np.arange(len(target))
        for iteration in range(_MOST_ROOT_STEPS):
            if not len(active):
                break
            (low, high), (below, above) = ends[:, active], errors[:, active]
            middle = (low + high) / 2
            with np.errstate(all="ignore"):
                secant = low - below * (high - low) / (above - below)
            # Secants are quick, and halving on every other step makes them safe.
            usable = (iteration % 2 == 0) & (secant > low) & (secant < high)
            z = root[active] = np.where(usable, secant, middle)
            error = error_at(z, active)
            side = (error > 0).astype(np.intp)
            ends[side, active], errors[side, active] = z, error
            active = active[(np.abs(error) > _ROOT_TOLERANCE) & (middle > low) & (middle < high)]
        return self.support.from_line(root).reshape(shape)

    def density(self, x: ArrayLike, given: ArrayLike) -> Array:
        """Return the derivative of the distribution function, by a five-point difference."""
        shape, x, given = _flatten(x, given)
        density = np.zeros(len(x))
        inside = np.flatnonzero(self.support.contains(x))
        centre = self.log_odds(x[inside], given[inside])
        inside, centre = inside[np.isfinite(centre)], centre[np.isfinite(centre)]
        (z, jacobian), given = self.support.to_line(x[inside]), given[inside]
        step = self._step(z, given)
        with np.errstate(invalid="ignore"):
            near, far = (self._rise(z, k * step, given) for k in (1, 2))
            slope = (8 * near - far) / (12 * step)
        slope = np.where(np.isfinite(slope), slope.clip(0), 0)
        density[inside] = expit(centre) * expit(-centre) * slope * jacobian
        return density.reshape(shape)

    def _on_line(self, z: Array, given: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.log_odds(self.support.from_line(z), given)

    def _rise(self, z: Array, step: Array, given: Array) -> Array:
        return np.asarray(self._on_line(z + step, given) - self._on_line(z - step, given))

    def _step(self, z: Array, given: Array) -> Array:
        """Fit the step to the local scale, in powers of two so that z ± step is exact."""
        step, active = np.full(len(z), _FIRST_STEP), np.arange(len(z))
        for _ in range(_STEP_ROUNDS):
            if not len(active):
                break
            with np.errstate(all="ignore"):
                rise = np.abs(self._rise(z[active], step[active], given[active]))
                wanted = np.nan_to_num(np.log2(_RISE_PER_STEP / rise), nan=-_MOST_DOUBLINGS)
            doublings = np.trunc(wanted.clip(-_MOST_DOUBLINGS, _MOST_DOUBLINGS))
            step[active] *= 2**doublings
            active = active[doublings != 0]
        return step

    def _bracket(self, error_at: Callable[[Array, Array], Array], n: int) -> tuple[Array, Array]:
        """Walk out from zero until each root lies between two ends."""
        active, ends = np.arange(n), np.zeros((2, n))
        errors = np.tile(error_at(ends[0], active), (2, 1))
        side = (errors[0] <= 0).astype(np.intp)
        for radius in self.support.radii:
            outer, sign = side[active], 2 * side[active] - 1
            ends[1 - outer, active] = ends[outer, active]
            errors[1 - outer, active] = errors[outer, active]
            ends[outer, active] = sign * radius
            errors[outer, active] = error_at(sign * radius, active)
            active = active[sign * errors[outer, active] < 0]
            if not len(active):
                break
        return ends, errors


class Mixture:
    """The distribution of `second`, given a value drawn from `first`, given `t`.

    Its distribution function is the mean of the second's over the quantiles of the first. Panels
    of Clenshaw–Curtis nodes are halved where they disagree with every other node. Their nodes
    include the ends, so a steep step inside a panel cannot go unseen.
    """

    def __init__(self, first: Law, second: Law, t: float) -> None:
        self._first, self._second, self._t = first, second, t
        self._nodes, self._weights = _clenshaw_curtis(_DEGREE)
        self._coarse = _clenshaw_curtis(_DEGREE // 2)[1]
        self._quantiles: dict[tuple[float, float], Array] = {}

    def log_odds(self, x: Array, given: Array) -> Array:
        """Return logit P(X ≤ x). Nothing is left to be `given`."""
        chunks = np.array_split(x, len(x) // _CHUNK + 1)
        below, above = np.concatenate([self._tails(chunk) for chunk in chunks], axis=1)
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(below) - np.log(above))

    def _tails(self, x: Array) -> Array:
        """Return P(X ≤ x) and P(X > x). Each panel belongs to the x at the position `owner`."""
        tails, width = np.zeros((2, len(x))), _LARGEST_LOG_ODDS / _PANELS_PER_SIDE
        starts = width * np.arange(-_PANELS_PER_SIDE, _PANELS_PER_SIDE)
        owner, start = (a.ravel() for a in np.meshgrid(np.arange(len(x)), starts))
        while len(owner):
            # Integrate each panel, over the log-odds of the first distribution.
            level = start[:, None] + width * self._nodes
            given = self._first_quantiles(start, width)
            odds = self._second.log_odds(np.repeat(x[owner], len(self._nodes)), given.ravel())
            values = expit([odds, -odds]).reshape(2, *level.shape)
            values *= width * expit(level) * expit(-level)
            fine = values @ self._weights
            # Keep the panels on which the coarser rule agrees, and halve the rest.
            error = np.abs(fine - values[..., ::2] @ self._coarse)
            estimate = tails + _add_up(fine, owner, len(x))
            rough = (error > _RTOL * estimate[:, owner] + _ATOL).any(axis=0)
            if rough.sum() > _MOST_PANELS * len(x):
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
