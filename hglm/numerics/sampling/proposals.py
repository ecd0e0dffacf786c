"""Proposals for importance sampling: skewed, correlated, heavy-tailed maps of normal points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.numerics.sampling.sample import effective_size, normalise, weighted_quantiles

_ANCHOR = 1.6  # the normal score of the outer quantiles that the map matches
_COMPONENTS, _EM_STEPS = 8, 4
_DEFENSIVE = 0.12  # the share of one component over all the points, and of a wider copy
_SOBOL_DIMENSIONS = 1_000  # later coordinates gain nothing from an even spread
_HALF_CELL = 2.0**-31  # of the Sobol grid, so that no point lies at zero
_TAIL_WEIGHT, _TAIL_DECAY = 0.7, 0.4  # κ in one dimension, and the power by which more lower it
_INFLATION, _INFLATION_POINTS = 1.04, 2  # too wide costs less than too narrow; more if ESS is low
_MOST_SKEW = 0.8  # at 1 the map would stop rising
_LEAST_RANGE, _LEAST_TAIL, _RIDGE = 1e-12, 1e-9, 1e-6  # keep a fit to coincident points finite
_SHRINKAGE = 0.5  # points' worth of weight that draws the correlations towards zero
_HEAVY_SEEDS = 3  # components that start at the largest weights, where the proposal falls short
_LEAST_SHARE, _WIDENING = 0.02, 2.5  # keep every component alive, and the tails covered
_TEMPERING = 0.7 ** np.arange(60)  # powers of the weights, down to where all are equal


def normal_points(dimension: int, size: int, rng: np.random.Generator) -> Array:
    """Give evenly spread standard normal points, as (dimension, size)."""
    from scipy.stats import qmc

    even = min(dimension, _SOBOL_DIMENSIONS)
    rest = rng.standard_normal((dimension - even, size))
    if not even:
        return rest
    uniform = qmc.Sobol(even, seed=rng).random_base2((size - 1).bit_length())[:size]
    return np.vstack([special.ndtri(uniform.T + _HALF_CELL), rest])


@dataclass(frozen=True)
class SinhProposal:
    """x = centre + scale·(t + skew·(√(1 + t²) − 1)), where t = root·sinh(κe)/κ.

    The sinh makes the tails heavier than exponential, which keeps importance weights bounded.
    """

    centre: Array  # (d, 1), as are the next two
    scale: Array
    skew: Array
    root: Array  # (d, d), of a correlation matrix
    tail_weight: float  # κ

    @classmethod
    def standard(cls, dimension: int) -> Self:
        """Give a proposal for a nearly standard normal target."""
        zeros, tail_weight = np.zeros((dimension, 1)), _tail_weight(dimension)
        scale = np.sqrt(tail_weight * _ANCHOR / np.sinh(tail_weight * _ANCHOR))
        return cls(zeros, zeros + scale, zeros, np.eye(dimension), tail_weight)

    @classmethod
    def fit(cls, points: Array, log_weights: Array) -> Self:
        """Match three quantiles of each coordinate, and the correlation of the normal scores."""
        dimension, weights = len(points), _tempered(log_weights, _points_needed(len(points)))
        if not dimension:
            return cls.standard(0)
        levels = special.ndtr(np.array([-_ANCHOR, 0, _ANCHOR]))
        low, centre, high = weighted_quantiles(points, weights, levels).T[:, :, None]
        tail_weight = _tail_weight(dimension)
        reach = np.sinh(tail_weight * _ANCHOR) / tail_weight
        # A few lucky points must not make the next proposal narrow.
        inflation = _INFLATION + _INFLATION_POINTS / effective_size(weights)
        scale = np.maximum(high - low, _LEAST_RANGE) / (2 * reach) * inflation
        skew = (0.5 * (high + low) - centre) / scale / (np.hypot(1, reach) - 1)
        skew = np.clip(skew, -_MOST_SKEW, _MOST_SKEW)

        order = np.argsort(points, axis=1)
        ranks = np.empty_like(points)
        np.put_along_axis(ranks, order, np.cumsum(weights[order], axis=1), axis=1)
        scores = special.ndtri(np.clip(ranks - 0.5 * weights, _LEAST_TAIL, 1 - _LEAST_TAIL))
        covariance = (scores * weights) @ scores.T + _RIDGE * np.eye(dimension)
        covariance += _SHRINKAGE / effective_size(weights) * np.diag(np.diag(covariance))
        root = np.linalg.cholesky(covariance) / np.sqrt(np.diag(covariance))[:, None]
        return cls(centre, scale, skew, root, tail_weight)

    def __call__(self, standard: Array) -> tuple[Array, Array]:
        """Map standard points, and give the log density of the result up to a constant."""
        t = self.root @ (np.sinh(self.tail_weight * standard) / self.tail_weight)
        hyperbola = np.hypot(1, t)
        log_slopes = np.log(np.cosh(self.tail_weight * standard) * (1 + self.skew * t / hyperbola))
        points = self.centre + self.scale * (t + self.skew * (hyperbola - 1))
        return points, -(0.5 * standard**2 + log_slopes).sum(axis=0) - self._log_volume

    def log_density(self, points: Array) -> Array:
        """Give the log density at any points, with the constant of `__call__`."""
        u, skew = (points - self.centre) / self.scale + self.skew, self.skew
        t = (u - skew * np.sqrt(u**2 + 1 - skew**2)) / (1 - skew**2)
        stretched = self.tail_weight * (np.linalg.inv(self.root) @ t)
        slopes = np.sqrt(1 + stretched**2) * (1 + skew * t / np.sqrt(1 + t**2))
        standard = np.arcsinh(stretched) / self.tail_weight
        return np.asarray(-(0.5 * standard**2 + np.log(slopes)).sum(axis=0) - self._log_volume)

    @property
    def n_inputs(self) -> int:
        return len(self.centre)

    @property
    def _log_volume(self) -> float:
        return float(np.log(self.scale[:, 0] * np.diag(self.root)).sum())


@dataclass(frozen=True)
class MixtureProposal:
    """A defensive mixture, for a target that is bent or funnels. Component 0 spans all of it.

    That happens when a correlation is free only while its variance is small, or when either of two
    variances can explain the data.
    """

    components: tuple[SinhProposal, ...]
    shares: Array

    @classmethod
    def fit(cls, points: Array, log_weights: Array) -> Self:
        """Run a few steps of EM, from clusters around the heaviest and some typical points."""
        whole = SinhProposal.fit(points, log_weights)
        weights = _tempered(log_weights, _COMPONENTS * _points_needed(len(points)))
        points, weights = points[:, weights > 0], weights[weights > 0]
        typical = np.searchsorted(np.cumsum(weights), (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS)
        seeds = np.append(typical[_HEAVY_SEEDS:], np.argsort(-weights)[:_HEAVY_SEEDS])
        scaled = (points - whole.centre) / whole.scale
        fits = -((scaled[:, None] - scaled[:, seeds, None]) ** 2).sum(axis=0)
        for _ in range(_EM_STEPS):
            memberships = special.log_softmax(fits, axis=0) + np.log(weights)
            components = [SinhProposal.fit(points, part) for part in memberships]
            shares = np.exp(memberships).sum(axis=1) + _LEAST_SHARE
            fits = np.stack([component.log_density(points) for component in components])
            fits += np.log(shares)[:, None]
        wide = replace(whole, scale=_WIDENING * whole.scale, skew=0 * whole.skew)
        shares *= (1 - 2 * _DEFENSIVE) / shares.sum()
        return cls((whole, wide, *components), np.append([_DEFENSIVE, _DEFENSIVE], shares))

    def __call__(self, standard: Array) -> tuple[Array, Array]:
        """Map standard points, whose first coordinate picks the component."""
        which = np.searchsorted(np.cumsum(self.shares)[:-1], special.ndtr(standard[0]))
        points = np.empty_like(standard[1:])
        for place, component in enumerate(self.components):
            points[:, which == place] = component(standard[1:, which == place])[0]
        each = np.stack([component.log_density(points) for component in self.components])
        return points, special.logsumexp(each + np.log(self.shares)[:, None], axis=0)

    @property
    def n_inputs(self) -> int:
        return self.components[0].n_inputs + 1

    @property
    def scale(self) -> Array:
        return self.components[0].scale


def _tail_weight(dimension: int) -> float:
    """Choose κ. Each coordinate's heavy tail costs some efficiency, so many can afford less."""
    return float(_TAIL_WEIGHT / max(dimension, 1) ** _TAIL_DECAY)


def _points_needed(dimension: int) -> int:
    """Give an effective size that can fit each coordinate's centre, scale and skew, with room."""
    return 6 + 3 * dimension


def _tempered(log_weights: Array, least: float) -> Array:
    """Flatten the weights until enough points count for a fit."""
    least = min(least, 0.5 * np.isfinite(log_weights).sum())
    for power in _TEMPERING:
        weights = normalise(power * log_weights)
        if effective_size(weights) >= least:
            break
    return weights
