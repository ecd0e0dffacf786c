"""Each target's distribution with θ averaged out: a weighted mixture of its conditional laws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.numerics.sampling.laws import Laws
from hglm.numerics.sampling.sample import weighted_quantiles

_CELLS = 40_000  # targets times draws in one pass, to stay in the cache
_TOLERANCE = 1e-4  # in the normal score, before a last Newton step
_CLOSED_BRACKET = 1e-9  # of the scale: the distribution function jumps there
_NEWTON_STEPS, _MOST_STEPS = 8, 200  # after the first so many, every other step bisects
_LARGEST_SCORE, _TINY, _ALMOST_ONE = 38, 1e-300, 1 - 1e-16  # the range of Φ in floating point
_SD_PER_MEAN_DEVIATION = 1.25  # √(π/2), for a normal distribution


@dataclass(frozen=True)
class Mixture:
    """n distributions. Every method takes one value for each of `rows`, which may repeat."""

    laws: Laws
    weights: Array

    @cached_property
    def mean(self) -> Array:
        return np.asarray(self.laws.mean @ self.weights)

    @cached_property
    def sd(self) -> Array:
        squares = self.laws.sd**2 + (self.laws.mean - self.mean[:, None]) ** 2
        return np.asarray(np.sqrt(squares @ self.weights))

    def limits(self, alpha: float) -> tuple[Array, Array]:
        """Give each target's equal-tailed interval."""
        rows, score = np.arange(len(self.mean)), -special.ndtri(alpha / 2)
        lower, upper = (self.quantile(np.full(len(rows), s), rows) for s in (-score, score))
        return lower, upper

    def tail(self, x: Array, rows: Array, sign: Array) -> tuple[Array, Array]:
        """Give the probability below x where `sign` is 1 and above it where −1, and the density."""
        tails, densities = np.empty(len(x)), np.empty(len(x))
        step = max(1, _CELLS // len(self.weights))
        for start in range(0, len(x), step):
            part = slice(start, start + step)
            scores, slopes = self.laws.score(x[part, None], rows[part])
            scores = np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)
            tails[part] = special.ndtr(sign[part, None] * scores) @ self.weights
            densities[part] = (np.exp(-0.5 * scores**2) * slopes) @ self.weights
        return tails, densities / np.sqrt(2 * np.pi)

    def quantile(self, scores: Array, rows: Array) -> Array:
        """Give the quantiles that have these normal scores, by Newton's method in a bracket."""
        is_atomic = np.asarray(~self.laws.sd.any(axis=1))[rows]
        centre, scale = self.mean[rows], self._robust_scale[rows]
        x, sign = centre + scores * scale, np.where(scores > 0, -1.0, 1.0)
        for score in np.unique(scores[is_atomic]):
            chosen = is_atomic & (scores == score)
            levels = special.ndtr(np.array([score]))
            x[chosen] = weighted_quantiles(self.laws.mean[rows[chosen]], self.weights, levels)[:, 0]
        low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
        live = np.flatnonzero(~is_atomic)
        for steps in range(_MOST_STEPS):
            if not len(live):
                break
            at = x[live]
            tail, density = self.tail(at, rows[live], sign[live])
            reached = sign[live] * special.ndtri(np.clip(tail, _TINY, _ALMOST_ONE))
            miss = reached - scores[live]
            low[live[miss <= 0]], high[live[miss > 0]] = at[miss <= 0], at[miss > 0]
            slope = np.sqrt(2 * np.pi) * density * np.exp(0.5 * reached**2)
            longest = 2 * (scale[live] + np.abs(at - centre[live]))
            newton = at - miss / np.maximum(slope, np.abs(miss) / longest + _TINY)
            width = high[live] - low[live]
            is_done = (np.abs(miss) < _TOLERANCE) | (width < _CLOSED_BRACKET * scale[live])
            is_inside = (newton >= low[live]) & (newton <= high[live])
            is_slow = steps > _NEWTON_STEPS and steps % 2 == 0
            halve = np.isfinite(width) & (~is_inside | is_slow) & ~is_done
            x[live] = np.clip(newton, low[live], high[live])
            x[live[halve]] = 0.5 * (low[live[halve]] + high[live[halve]])
            live = live[~is_done]
        return np.asarray(x)

    @cached_property
    def _robust_scale(self) -> Array:
        """Like `sd`, but not at the mercy of a few draws far out in a heavy tail."""
        between = _SD_PER_MEAN_DEVIATION * np.abs(self.laws.mean - self.mean[:, None])
        return np.asarray(np.hypot(self.laws.sd @ self.weights, between @ self.weights))
