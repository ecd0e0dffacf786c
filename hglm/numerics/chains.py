"""Many constrained maximisations at once, by BFGS along the batch axis.

Each *chain* maximises a log-likelihood less ½((g − aim)/slack)², a spring that pulls one quantity
g towards an aim. Wherever it comes to rest is exactly a point of the profile of g, and the
spring's tension is the profile's slope there. Unlike a hard constraint, the spring stays smooth
where a variance of zero pins g.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array

_LEAST_CURVATURE = 0.25  # in working units: a flatter direction still starts with short steps
_MOST_STEPS = 150
_LEAST_FRACTION = 1e-5


@dataclass(frozen=True)
class Peak:
    """The maximum that every profile starts from."""

    theta: Array
    value: float
    root: Array  # root·root′ is roughly Cov θ̂
    may_vanish: Array  # which working values are square roots of variances
    noise: float  # how far the value may disagree with its score

    @staticmethod
    def root_of(information: Array) -> Array:
        curvatures, axes = np.linalg.eigh(np.nan_to_num(information))
        return np.asarray(axes / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE)))

    def off_saddles(self, theta: Array) -> Array:
        """Move vanished variances off zero, where the score is zero whether or not ℓ peaks."""
        errors = np.minimum(np.linalg.norm(self.root, axis=1), 1)[:, None]
        is_stuck = self.may_vanish[:, None] & (np.abs(theta) < 0.05 * errors)
        return np.where(is_stuck, 0.4 * errors, theta)


@dataclass
class Stretched:
    """The log-likelihood with its spring, for some chains."""

    value: Array  # (B,) with the spring's energy taken off; −inf where θ is not valid
    score: Array  # (size, B)
    reached: Array  # (B,) g
    stiffness: Array  # (size, B) whose outer product is roughly the spring's curvature


Spring = Callable[[Array, Array, Array, Array], Stretched]  # of θ, the chains, aim and slack


@dataclass(frozen=True)
class Rest:
    """Where chains came to rest: one point of each one's profile."""

    reached: Array  # g
    depth: Array  # √(2·fall from the peak)
    tension: Array  # the slope of that fall in g
    converged: Array


class Chains:
    """The positions of `count` chains, and what each has learnt of the curvature."""

    def __init__(self, peak: Peak, spring: Spring, count: int, tolerance: float) -> None:
        self.theta = np.tile(peak.theta[:, None], count)
        self._peak, self._spring, self._tolerance = peak, spring, tolerance
        self._curvature = np.tile(np.eye(len(peak.theta)), (count, 1, 1))  # without the spring's

    def pull(self, chains: Array, aim: Array, slack: Array, start: Array) -> Rest:
        """Let these chains come to rest, from `start` or, where that is not valid, as they lie."""
        theta, root = start.copy(), self._peak.root
        now = self._spring(theta, chains, aim, slack)
        if (bad := np.flatnonzero(~np.isfinite(now.value))).size:
            theta[:, bad] = self.theta[:, chains[bad]]
            _put(now, bad, self._spring(theta[:, bad], chains[bad], aim[bad], slack[bad]))
        fraction, radius = np.ones(len(chains)), np.full(len(chains), 3.0)
        gains = np.full(len(chains), np.inf)
        moving = np.flatnonzero(np.isfinite(now.value))
        for _ in range(_MOST_STEPS):
            spring = _outer(now.stiffness[:, moving].T @ root)
            slope = now.score[:, moving].T @ root
            step, curvature = _newton(self._curvature[chains[moving]] + spring, slope)
            gains[moving] = (step * slope).sum(axis=1)
            goes = (gains[moving] > self._tolerance) & (fraction[moving] > _LEAST_FRACTION)
            moving, step, slope, curvature = (x[goes] for x in (moving, step, slope, curvature))
            if not moving.size:
                break
            length = np.linalg.norm(step, axis=1)
            step *= (fraction[moving] * np.minimum(1, radius[moving] / length))[:, None]
            ahead = theta[:, moving] + root @ step.T
            new = self._spring(ahead, chains[moving], aim[moving], slack[moving])
            new_slope, rise = new.score.T @ root, new.value - now.value[moving]
            noise = self._peak.noise + 1e-11 * (1 + abs(self._peak.value))
            is_uphill = ((slope + new_slope) * step).sum(axis=1) > 0
            rose = (rise > noise) | ((rise > -noise) & is_uphill)

            kept = moving[rose]
            learnt = _bfgs(curvature[rose], step[rose], (slope - new_slope)[rose])
            self._curvature[chains[kept]] = learnt - _outer(new.stiffness[:, rose].T @ root)
            theta[:, kept] = ahead[:, rose]
            _put(now, kept, new, rose)
            radius[kept] = np.maximum(radius[kept], 2 * np.linalg.norm(step[rose], axis=1))
            fraction[moving] = np.where(rose, 1, 0.25 * fraction[moving])
        self.theta[:, chains] = theta
        stretch = (aim - now.reached) / slack
        fall = np.maximum(self._peak.value - now.value - 0.5 * stretch**2, 0)
        converged = gains < max(1e-3, 10 * self._peak.noise)
        return Rest(now.reached, np.sqrt(2 * fall), stretch / slack, converged)


def _put(whole: Stretched, places: Array, part: Stretched, which: Array | None = None) -> None:
    for name, values in vars(part).items():
        getattr(whole, name)[..., places] = values if which is None else values[..., which]


def _outer(vectors: Array) -> Array:
    return np.asarray(vectors[:, :, None] * vectors[:, None, :])


def _newton(curvature: Array, slope: Array) -> tuple[Array, Array]:
    """Give uphill steps, and the positive definite curvatures that they used."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
    sizes = np.maximum(np.abs(sizes), 1e-12)[:, None]
    step = (axes / sizes) @ (slope[:, None] @ axes).transpose(0, 2, 1)
    return step[:, :, 0], (axes * sizes) @ axes.transpose(0, 2, 1)


def _bfgs(curvature: Array, step: Array, change: Array) -> Array:
    """Update by Powell's damped formula, which lengthens the steps where ℓ is not concave."""
    pushed = (curvature @ step[:, :, None])[:, :, 0]
    expected, seen = (step * pushed).sum(axis=1), (step * change).sum(axis=1)
    share = np.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1)[:, None]
    change = share * change + (1 - share) * pushed
    gained = _outer(change) / (step * change).sum(axis=1)[:, None, None]
    return np.asarray(curvature - _outer(pushed) / expected[:, None, None] + gained)
