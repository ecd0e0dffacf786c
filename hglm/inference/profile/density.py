"""Normalised profile h-likelihoods, each held as the values at which it falls to set depths."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hglm._support.typing import Array

DEPTHS = np.linspace(0, 8, 81)  # √(2·fall of h)
_SIGNED = np.concatenate([-DEPTHS[:0:-1], DEPTHS])


@dataclass(frozen=True)
class Densities:
    """n densities, each ∝ exp(−depth²/2) at its `values`, which rise along the second axis."""

    values: Array  # (n, 2·len(DEPTHS) − 1)

    @classmethod
    def around(cls, centre: Array, below: Array, above: Array) -> Densities:
        """Join the distances from the centre, each (n, len(DEPTHS)), on its two sides."""
        below, above = (np.maximum.accumulate(side, axis=1) for side in (below, above))
        return cls(centre[:, None] + np.hstack([-below[:, :0:-1], above]))

    @cached_property
    def middles(self) -> Array:
        return np.asarray(0.5 * (self.values[:, 1:] + self.values[:, :-1]))

    @cached_property
    def masses(self) -> Array:
        """The probability between each value and the next."""
        heights = np.diff(special.ndtr(-np.abs(_SIGNED))) * -np.sign(_SIGNED[1:] + _SIGNED[:-1])
        masses = heights * np.maximum(np.diff(self.values, axis=1), 1e-200)
        return np.asarray(masses / masses.sum(axis=1, keepdims=True))

    @property
    def deviation(self) -> Array:
        mean = (self.masses * self.middles).sum(axis=1, keepdims=True)
        # Sheppard's correction takes off what grouping into cells adds.
        squares = (self.middles - mean) ** 2 - np.diff(self.values, axis=1) ** 2 / 12
        return np.asarray(np.sqrt(np.maximum((self.masses * squares).sum(axis=1), 0)))

    @property
    def centre(self) -> Array:
        return self.values[:, len(DEPTHS) - 1]

    def at_depths(self, depths: Array) -> Array:
        """Give the values at (n, k) depths, which are negative below the centre."""
        return interpolate(depths, np.broadcast_to(_SIGNED, self.values.shape), self.values)

    def through(self, depths: Array, values: Array, tensions: Array) -> Densities:
        """Stretch each side of each profile to pass through one point, with h's slope there."""
        centre, side = self.centre[:, None], (_SIGNED > 0).astype(np.intp)
        with np.errstate(all="ignore"):
            behind, own, ahead = (self.at_depths(depths + step) - centre for step in (-0.1, 0, 0.1))
            ratios = np.log((values - centre) / own)
            slopes = np.abs(depths / tensions) / (values - centre) - np.log(ahead / behind) / 0.2
            is_usable = np.isfinite(ratios + slopes)
        ratios, slopes = (np.where(is_usable, x, 0)[:, side] for x in (ratios, slopes))
        stretch = ratios + np.clip(slopes, -0.3, 0.3) * (np.clip(_SIGNED, -3, 3) - depths[:, side])
        return Densities(np.sort(centre + np.exp(stretch) * (self.values - centre), axis=1))

    def at_scores(self, scores: Array) -> Array:
        """Give the quantiles, as (n, k), at the probabilities Φ(scores)."""
        below = np.cumsum(self.masses, axis=1)[:, :-1]
        above = np.cumsum(self.masses[:, ::-1], axis=1)[:, -2::-1]
        own = np.copysign(special.ndtri(np.minimum(below, above)), below - above)
        return interpolate(scores[None], own, self.values[:, 1:-1])


def interpolate(at: Array, x: Array, y: Array) -> Array:
    """Do `np.interp` for each row, for an x that rises within ±50."""
    x, lanes = np.clip(x, -50, 50), 101 * np.arange(len(x))[:, None]
    if not len(x):
        return np.empty((0, at.shape[1]))
    inside = np.clip(at, x[:, :1], x[:, -1:])
    return np.asarray(np.interp(inside + lanes, (x + lanes).ravel(), y.ravel()))
