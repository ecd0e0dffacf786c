"""Weighted draws of θ, and what can be read from them directly."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hglm._support.typing import Array

_PARTS = 8  # consecutive runs of Sobol points, each of which is a sample in its own right
_TAILS = np.array([0.025, 0.975])
_CALL = 10_000  # multiplications that take as long as a turn of a loop
_CELLS = 2**22  # elements of roots that are gathered at once


@dataclass(frozen=True)
class Normal:
    """A normal distribution of the p coefficients for each of N draws of the rest of θ."""

    centres: Array  # (p, N)
    roots: Array  # (M, p, p); a covariance is root·root′
    which: Array  # (N,) each draw's root

    @property
    def log_volumes(self) -> Array:
        """Log |root| for each draw."""
        return np.asarray(np.linalg.slogdet(self.roots)[1][self.which])

    def take(self, index: Array) -> Normal:
        return Normal(self.centres[:, index], self.roots, self.which[index])

    def colour(self, standard: Array) -> Array:
        """Turn standard points, (p, N), into coefficients."""
        if len(self.which) * self.roots[0].size > _CALL * len(self.roots):  # many share each root
            order, moved = np.argsort(self.which), self.centres.T.copy()
            ends = np.bincount(self.which, minlength=len(self.roots)).cumsum()
            for root, own in zip(self.roots, np.split(order, ends), strict=False):
                moved[own] += standard.T[own] @ root.T
            return moved.T
        step = max(1, _CELLS // max(self.roots[0].size, 1))
        parts = (slice(at, at + step) for at in range(0, len(self.which), step))
        moves = [np.einsum("bij,jb->ib", self.roots[self.which[s]], standard[:, s]) for s in parts]
        return np.asarray(self.centres + np.hstack(moves))

    def deviations(self, rows: Array) -> Array:
        """Give the standard deviations of rows·β, as (len(rows), N)."""
        return np.asarray(np.linalg.norm(rows @ self.roots, axis=2).T[:, self.which])

    def whiten(self, coefficients: Array) -> Array:
        """Invert `colour`."""
        inverse = Normal(0 * self.centres, np.linalg.inv(self.roots), self.which)
        return inverse.colour(coefficients - self.centres)


@dataclass(frozen=True)
class Sample:
    """A distribution of θ. Any leading power of two of the draws is itself evenly spread.

    `normal` is there if the coefficients are normal given the rest, so that they can be integrated
    out. `misfit` estimates the error in a tail probability that comes from standing a smooth or a
    normal function in for the likelihood, and `notes` say where that was done.
    """

    theta: Array  # (size, N), the coefficients first
    weights: Array  # (N,) summing to one
    normal: Normal | None = None
    misfit: float = 0.0
    notes: tuple[str, ...] = ()
    lost: float = 0.0  # the share of the draws at which the density could not be evaluated
    nearly_normal: Normal | None = None  # without `normal`, what the coefficients were drawn around

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    def take(self, index: Array) -> Self:
        weights = self.weights[index]
        normal, near = (x and x.take(index) for x in (self.normal, self.nearly_normal))
        theta, weights = self.theta[:, index], weights / weights.sum()
        return replace(self, theta=theta, weights=weights, normal=normal, nearly_normal=near)

    def resample(self, size: int) -> Array:
        """Pick positions in proportion to their weights, from the fewest draws that can serve."""
        count = 1 << int(np.ceil(np.log2(size * len(self.weights) / self.ess)))
        below = np.cumsum(self.weights[:count])
        return np.asarray(np.searchsorted(below, (np.arange(size) + 0.5) / size * below[-1]))

    def standardised(self, values: Array) -> Array:
        """Give each row of values at the draws a mean of zero and a variance of one."""
        centred = values - (values @ self.weights)[:, None]
        deviations = np.sqrt(centred**2 @ self.weights)[:, None]
        return np.asarray(centred / np.where(deviations > 0, deviations, 1))

    def tail_error(self, values: Array) -> float:
        """Estimate the error in the probability beyond a 95% limit, for the worst row of values."""
        if len(self.weights) < 2 * _PARTS or not len(values):
            return self.misfit
        limits = weighted_quantiles(values, self.weights, _TAILS)
        below = values[:, None] <= limits[:, :, None]
        excess = (below - (below @ self.weights)[:, :, None]) * self.weights
        parts = np.stack([part.sum(axis=2) for part in np.array_split(excess, _PARTS, axis=2)])
        variance = (parts**2).sum(axis=0).mean(axis=1).max() * _PARTS / (_PARTS - 1)
        return float(np.sqrt(variance + self.misfit**2))


def normalise(log_weights: Array) -> Array:
    """Turn log weights into weights that sum to one; all zero if none is finite."""
    is_valid = np.isfinite(log_weights)
    if not is_valid.any():
        return np.zeros(len(log_weights))
    weights = np.exp(np.where(is_valid, log_weights - log_weights[is_valid].max(), -np.inf))
    return np.asarray(weights / weights.sum())


def effective_size(weights: Array) -> float:
    """Give Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def weighted_quantiles(values: Array, weights: Array, probabilities: Array) -> Array:
    """Give the quantiles of each row of values, (n, N), as (n, len(probabilities))."""
    values, weights = values[:, weights > 0], weights[weights > 0]
    order = np.argsort(values, axis=1)
    positions = np.cumsum(weights[order], axis=1) - 0.5 * weights[order]
    above = np.column_stack([(positions < p * weights.sum()).sum(axis=1) for p in probabilities])
    rows = np.arange(len(values))[:, None]
    low, high = np.maximum(above - 1, 0), np.minimum(above, len(weights) - 1)
    width = positions[rows, high] - positions[rows, low]
    rest = probabilities * weights.sum() - positions[rows, low]
    share = rest / np.where(width > 0, width, np.inf)
    first, second = values[rows, order[rows, low]], values[rows, order[rows, high]]
    return np.asarray(first + share * (second - first))
