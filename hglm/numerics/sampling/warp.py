"""Cheap maps from standard normal points to skewed, correlated, heavy-tailed proposals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.numerics.sampling.sample import effective_size, normalise, weighted_quantiles

_ANCHOR = 1.6  # the normal score of the outer quantiles that the map matches
_COMPONENTS, _EM_STEPS = 8, 4
_DEFENSIVE = 0.12  # the share of one warp over all the points, and of a wider copy of it
_SOBOL_DIMENSIONS = 1_000  # later coordinates gain nothing from an even spread


def normal_points(dimension: int, size: int, rng: np.random.Generator) -> Array:
    """Give evenly spread standard normal points, as (dimension, size)."""
    from scipy.stats import qmc

    even = min(dimension, _SOBOL_DIMENSIONS)
    rest = rng.standard_normal((dimension - even, size))
    if not even:
        return rest
    uniform = qmc.Sobol(even, seed=rng).random_base2((size - 1).bit_length())[:size]
    return np.vstack([special.ndtri(uniform.T + 2.0**-31), rest])


@dataclass(frozen=True)
class Warp:
    """x = centre + scale·(t + skew·(√(1 + t²) − 1)), where t = root·sinh(κe)/κ.

    The sinh makes the tails heavier than exponential, which keeps importance weights bounded.
    """

    centre: Array  # (d, 1), as are the next two
    scale: Array
    skew: Array
    root: Array  # (d, d), of a correlation matrix
    stretch: float  # κ

    @classmethod
    def standard(cls, dimension: int) -> Self:
        """Give a proposal for a nearly standard normal target."""
        zeros, stretch = np.zeros((dimension, 1)), _stretch(dimension)
        scale = np.sqrt(stretch * _ANCHOR / np.sinh(stretch * _ANCHOR))
        return cls(zeros, zeros + scale, zeros, np.eye(dimension), stretch)

    @classmethod
    def fit(cls, points: Array, log_weights: Array) -> Self:
        """Match three quantiles of each coordinate, and the correlation of the normal scores."""
        dimension, weights = len(points), _tempered(log_weights, 6 + 3 * len(points))
        if not dimension:
            return cls.standard(0)
        levels = special.ndtr(np.array([-_ANCHOR, 0, _ANCHOR]))
        low, centre, high = weighted_quantiles(points, weights, levels).T[:, :, None]
        stretch = _stretch(dimension)
        reach = np.sinh(stretch * _ANCHOR) / stretch
        # A few lucky points must not make the next proposal narrow.
        scale = np.maximum(high - low, 1e-12) / (2 * reach) * (1.04 + 2 / effective_size(weights))
        skew = np.clip((0.5 * (high + low) - centre) / scale / (np.hypot(1, reach) - 1), -0.8, 0.8)

        order = np.argsort(points, axis=1)
        ranks = np.empty_like(points)
        np.put_along_axis(ranks, order, np.cumsum(weights[order], axis=1), axis=1)
        scores = special.ndtri(np.clip(ranks - 0.5 * weights, 1e-9, 1 - 1e-9))
        covariance = (scores * weights) @ scores.T + 1e-6 * np.eye(dimension)
        covariance += 0.5 / effective_size(weights) * np.diag(np.diag(covariance))
        root = np.linalg.cholesky(covariance) / np.sqrt(np.diag(covariance))[:, None]
        return cls(centre, scale, skew, root, stretch)

    def __call__(self, standard: Array) -> tuple[Array, Array]:
        """Map standard points, and give the log density of the result up to a constant."""
        t = self.root @ (np.sinh(self.stretch * standard) / self.stretch)
        bend = np.hypot(1, t)
        log_slopes = np.log(np.cosh(self.stretch * standard) * (1 + self.skew * t / bend))
        points = self.centre + self.scale * (t + self.skew * (bend - 1))
        return points, -(0.5 * standard**2 + log_slopes).sum(axis=0) - self._log_volume

    def log_density(self, points: Array) -> Array:
        """Give the log density at any points, with the constant of `__call__`."""
        u, skew = (points - self.centre) / self.scale + self.skew, self.skew
        t = (u - skew * np.sqrt(u**2 + 1 - skew**2)) / (1 - skew**2)
        stretched = self.stretch * (np.linalg.inv(self.root) @ t)
        slopes = np.sqrt(1 + stretched**2) * (1 + skew * t / np.sqrt(1 + t**2))
        standard = np.arcsinh(stretched) / self.stretch
        return np.asarray(-(0.5 * standard**2 + np.log(slopes)).sum(axis=0) - self._log_volume)

    @property
    def n_inputs(self) -> int:
        return len(self.centre)

    @property
    def _log_volume(self) -> float:
        return float(np.log(self.scale[:, 0] * np.diag(self.root)).sum())


@dataclass(frozen=True)
class Blend:
    """A mixture of warps, for a target that is bent or funnels. The first one spans all of it.

    That happens when a correlation is free only while its variance is small, or when either of two
    variances can explain the data.
    """

    warps: tuple[Warp, ...]
    shares: Array

    @classmethod
    def fit(cls, points: Array, log_weights: Array) -> Self:
        """Run a few steps of EM, from clusters around the heaviest and some typical points."""
        whole = Warp.fit(points, log_weights)
        weights = _tempered(log_weights, _COMPONENTS * (6 + 3 * len(points)))
        points, weights = points[:, weights > 0], weights[weights > 0]
        typical = np.searchsorted(np.cumsum(weights), (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS)
        seeds = np.append(typical[3:], np.argsort(-weights)[:3])
        scaled = (points - whole.centre) / whole.scale
        fits = -((scaled[:, None] - scaled[:, seeds, None]) ** 2).sum(axis=0)
        for _ in range(_EM_STEPS):
            own = special.log_softmax(fits, axis=0) + np.log(weights)
            warps = [Warp.fit(points, part) for part in own]
            shares = np.exp(own).sum(axis=1) + 0.02
            fits = np.stack([warp.log_density(points) for warp in warps]) + np.log(shares)[:, None]
        wide = replace(whole, scale=2.5 * whole.scale, skew=0 * whole.skew)
        shares *= (1 - 2 * _DEFENSIVE) / shares.sum()
        return cls((whole, wide, *warps), np.append([_DEFENSIVE, _DEFENSIVE], shares))

    def __call__(self, standard: Array) -> tuple[Array, Array]:
        """Map standard points, whose first coordinate picks the warp."""
        which = np.searchsorted(np.cumsum(self.shares)[:-1], special.ndtr(standard[0]))
        points = np.empty_like(standard[1:])
        for place, warp in enumerate(self.warps):
            points[:, which == place] = warp(standard[1:, which == place])[0]
        each = np.stack([warp.log_density(points) for warp in self.warps])
        return points, special.logsumexp(each + np.log(self.shares)[:, None], axis=0)

    @property
    def n_inputs(self) -> int:
        return self.warps[0].n_inputs + 1

    @property
    def scale(self) -> Array:
        return self.warps[0].scale


def _stretch(dimension: int) -> float:
    """Choose κ. Each coordinate's stretch costs some efficiency, so many can afford less."""
    return float(0.7 / max(dimension, 1) ** 0.4)


def _tempered(log_weights: Array, least: float) -> Array:
    """Flatten the weights until enough points count for a fit."""
    least = min(least, 0.5 * np.isfinite(log_weights).sum())
    for power in 0.7 ** np.arange(60):
        weights = normalise(power * log_weights)
        if effective_size(weights) >= least:
            break
    return weights
