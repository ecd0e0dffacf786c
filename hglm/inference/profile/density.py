"""Normalised profile h-likelihoods, each held as values on a grid of the signed root deviance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hglm._support.typing import Array

ROOT_GRID = np.linspace(0, 8, 81)  # r = √(2·fall of h)
_SIGNED = np.concatenate([-ROOT_GRID[:0:-1], ROOT_GRID])
LARGEST_ROOT = 50  # exp(−r²/2) has long underflowed
_LEAST_WIDTH = 1e-200  # lets a point mass be normalised
_STEP = 0.1  # of a difference in r: one cell of the grid
_MOST_TREND, _TREND_REACH = 0.3, 3  # one point's slope is trusted only so much, and to this r


@dataclass(frozen=True)
class Densities:
    """n densities, each ∝ exp(−r²/2) at its `values`, which rise along the second axis."""

    values: Array  # (n, 2·len(ROOT_GRID) − 1)

    @classmethod
    def around(cls, centre: Array, below: Array, above: Array) -> Densities:
        """Join the distances from the centre, each (n, len(ROOT_GRID)), on its two sides."""
        below, above = (np.maximum.accumulate(side, axis=1) for side in (below, above))
        return cls(centre[:, None] + np.hstack([-below[:, :0:-1], above]))

    @cached_property
    def middles(self) -> Array:
        return np.asarray(0.5 * (self.values[:, 1:] + self.values[:, :-1]))

    @cached_property
    def masses(self) -> Array:
        """The probability between each value and the next."""
        heights = np.diff(special.ndtr(-np.abs(_SIGNED))) * -np.sign(_SIGNED[1:] + _SIGNED[:-1])
        masses = heights * np.maximum(np.diff(self.values, axis=1), _LEAST_WIDTH)
        return np.asarray(masses / masses.sum(axis=1, keepdims=True))

    @property
    def deviation(self) -> Array:
        mean = (self.masses * self.middles).sum(axis=1, keepdims=True)
        # Sheppard's correction takes off what grouping into cells adds.
        squares = (self.middles - mean) ** 2 - np.diff(self.values, axis=1) ** 2 / 12
        return np.asarray(np.sqrt(np.maximum((self.masses * squares).sum(axis=1), 0)))

    @property
    def centre(self) -> Array:
        return self.values[:, len(ROOT_GRID) - 1]

    def at_signed_roots(self, signed_roots: Array) -> Array:
        """Give the values at (n, k) signed roots, which are negative below the centre."""
        return interpolate(signed_roots, np.broadcast_to(_SIGNED, self.values.shape), self.values)

    def through(self, signed_roots: Array, values: Array, multipliers: Array) -> Densities:
        """Stretch each side of each profile to pass through one point, with h's slope there."""
        centre, side = self.centre[:, None], (_SIGNED > 0).astype(np.intp)
        with np.errstate(all="ignore"):
            behind, here, ahead = (
                self.at_signed_roots(signed_roots + k * _STEP) - centre for k in (-1, 0, 1)
            )
            ratios = np.log((values - centre) / here)
            slopes = np.abs(signed_roots / multipliers) / (values - centre)
            slopes -= np.log(ahead / behind) / (2 * _STEP)
            is_usable = np.isfinite(ratios + slopes)
        ratios, slopes = (np.where(is_usable, x, 0)[:, side] for x in (ratios, slopes))
        beyond = np.clip(_SIGNED, -_TREND_REACH, _TREND_REACH) - signed_roots[:, side]
        stretch = ratios + np.clip(slopes, -_MOST_TREND, _MOST_TREND) * beyond
        return Densities(np.sort(centre + np.exp(stretch) * (self.values - centre), axis=1))

    def at_scores(self, scores: Array) -> Array:
        """Give the quantiles, as (n, k), at the probabilities Φ(scores)."""
        below = np.cumsum(self.masses, axis=1)[:, :-1]
        above = np.cumsum(self.masses[:, ::-1], axis=1)[:, -2::-1]
        known = np.copysign(special.ndtri(np.minimum(below, above)), below - above)
        return interpolate(scores[None], known, self.values[:, 1:-1])


def interpolate(at: Array, x: Array, y: Array) -> Array:
    """Do `np.interp` for each row, for an x that rises within ±`LARGEST_ROOT`."""
    if not len(x):
        return np.empty((0, at.shape[1]))
    x = np.clip(x, -LARGEST_ROOT, LARGEST_ROOT)
    lanes = (2 * LARGEST_ROOT + 1) * np.arange(len(x))[:, None]
    inside = np.clip(at, x[:, :1], x[:, -1:])
    return np.asarray(np.interp(inside + lanes, (x + lanes).ravel(), y.ravel()))
