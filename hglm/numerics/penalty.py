"""Many constrained maximisations at once, by BFGS along the batch axis.

This is the quadratic penalty method. Each search maximises ℓ − ½((g − aim)/width)² for one quantity
g. Its solution is exactly a point of the profile of g, and the Lagrange multiplier (aim − g)/width²
is the slope of the profile's fall there. Unlike a hard constraint, the penalty stays smooth where a
variance of zero fixes g.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.optimize import ROUNDING

_LEAST_CURVATURE = 0.25  # in working units: a flatter direction still starts with short steps
_MOST_STEPS = 150
_SINGULAR = 1e-12  # a whitened curvature that is rounding error
_FIRST_RADIUS = 3.0  # standard errors: a little past a 95% limit
_BACKTRACK, _LEAST_FRACTION = 0.25, 1e-5  # of a step: what a failure leaves, and when to give up
_CONVERGED, _NOISE_MARGIN = 1e-3, 10  # a gain too small to move a limit, or to tell from noise
_HIGHER = 0.05  # a rise in ℓ that no error of integration explains
_VANISHED, _RESTART = 0.05, 0.4  # standard errors from zero: where the score fades, and is clear
_DAMPING = 0.2  # Powell's value for the least share of a curvature that an update keeps
RELATIVE_WIDTH = 0.2  # of a penalty, in g's standard errors: g ends near its aim, yet BFGS copes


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
        is_stuck = self.may_vanish[:, None] & (np.abs(theta) < _VANISHED * errors)
        return np.where(is_stuck, _RESTART * errors, theta)


@dataclass
class Penalised:
    """The log-likelihood with its penalty, for some searches."""

    value: Array  # (B,) with the penalty taken off; −inf where θ is not valid
    score: Array  # (size, B)
    reached: Array  # (B,) g
    penalty_root: Array  # (size, B) whose outer product is roughly the penalty's curvature


# A function of θ, the numbers of the searches, and their aims and widths
PenalisedObjective = Callable[[Array, Array, Array, Array], Penalised]


@dataclass(frozen=True)
class ProfilePoints:
    """Where searches ended: one point of each one's profile."""

    reached: Array  # g
    root_deviance: Array  # √(2·fall from the peak), the root of the likelihood ratio statistic
    multiplier: Array  # the slope of that fall in g
    converged: Array
    is_above_peak: Array  # which shows that the peak is not the highest


class PenaltyMethod:
    """The positions of `count` searches, and what each has learnt of the curvature."""

    def __init__(
        self, peak: Peak, objective: PenalisedObjective, count: int, tolerance: float
    ) -> None:
        self.theta = np.tile(peak.theta[:, None], count)
        self._peak, self._objective, self._tolerance = peak, objective, tolerance
        self._curvature = np.tile(np.eye(len(peak.theta)), (count, 1, 1))  # without the penalty's

    def restart(self, searches: Array, theta: Array) -> None:
        """Move these searches to θ, and forget the curvature that they learnt elsewhere."""
        self.theta[:, searches], self._curvature[searches] = theta, np.eye(len(theta))

    def solve(self, searches: Array, aim: Array, width: Array, start: Array) -> ProfilePoints:
        """Run these searches from `start` or, where that is not valid, from where they ended."""
        theta, root = start.copy(), self._peak.root
        now = self._objective(theta, searches, aim, width)
        if (bad := np.flatnonzero(~np.isfinite(now.value))).size:
            theta[:, bad] = self.theta[:, searches[bad]]
            _put(now, bad, self._objective(theta[:, bad], searches[bad], aim[bad], width[bad]))
        fraction, trust_radius = np.ones(len(searches)), np.full(len(searches), _FIRST_RADIUS)
        gains = np.full(len(searches), np.inf)
        moving = np.flatnonzero(np.isfinite(now.value))
        for _ in range(_MOST_STEPS):
            # 1. Propose quasi-Newton steps, in coordinates that `root` whitens.
            added = _outer(now.penalty_root[:, moving].T @ root)
            slope = now.score[:, moving].T @ root
            step, curvature = _newton(self._curvature[searches[moving]] + added, slope)
            gains[moving] = (step * slope).sum(axis=1)
            goes = (gains[moving] > self._tolerance) & (fraction[moving] > _LEAST_FRACTION)
            moving, step, slope, curvature = (x[goes] for x in (moving, step, slope, curvature))
            if not moving.size:
                break
            # 2. Try them, within the trust radius.
            length = np.linalg.norm(step, axis=1)
            step *= (fraction[moving] * np.minimum(1, trust_radius[moving] / length))[:, None]
            ahead = theta[:, moving] + root @ step.T
            new = self._objective(ahead, searches[moving], aim[moving], width[moving])
            new_slope, rise = new.score.T @ root, new.value - now.value[moving]
            noise = self._peak.noise + ROUNDING * (1 + abs(self._peak.value))
            is_uphill = ((slope + new_slope) * step).sum(axis=1) > 0
            rose = (rise > noise) | ((rise > -noise) & is_uphill)

            # 3. Keep those that rose and learn from them. Shorten the others.
            kept = moving[rose]
            learnt = _bfgs(curvature[rose], step[rose], (slope - new_slope)[rose])
            self._curvature[searches[kept]] = learnt - _outer(new.penalty_root[:, rose].T @ root)
            theta[:, kept] = ahead[:, rose]
            _put(now, kept, new, rose)
            taken = np.linalg.norm(step[rose], axis=1)
            trust_radius[kept] = np.maximum(trust_radius[kept], 2 * taken)
            fraction[moving] = np.where(rose, 1, _BACKTRACK * fraction[moving])
        self.theta[:, searches] = theta
        violation = (aim - now.reached) / width
        fall, noise = self._peak.value - now.value - 0.5 * violation**2, self._peak.noise
        return ProfilePoints(
            reached=now.reached,
            root_deviance=np.sqrt(2 * np.maximum(fall, 0)),
            multiplier=violation / width,
            converged=gains < max(_CONVERGED, _NOISE_MARGIN * noise),
            is_above_peak=-fall > max(_HIGHER, _NOISE_MARGIN * noise),
        )


def _put(whole: Penalised, places: Array, part: Penalised, which: Array | None = None) -> None:
    for name, values in vars(part).items():
        getattr(whole, name)[..., places] = values if which is None else values[..., which]


def _outer(vectors: Array) -> Array:
    return np.asarray(vectors[:, :, None] * vectors[:, None, :])


def _newton(curvature: Array, slope: Array) -> tuple[Array, Array]:
    """Give uphill steps, and the positive definite curvatures that they used."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
    sizes = np.maximum(np.abs(sizes), _SINGULAR)[:, None]
    step = (axes / sizes) @ (slope[:, None] @ axes).transpose(0, 2, 1)
    return step[:, :, 0], (axes * sizes) @ axes.transpose(0, 2, 1)


def _bfgs(curvature: Array, step: Array, change: Array) -> Array:
    """Update by Powell's damped formula, which lengthens the steps where ℓ is not concave."""
    predicted = (curvature @ step[:, :, None])[:, :, 0]
    expected, seen = (step * predicted).sum(axis=1), (step * change).sum(axis=1)
    damped = (1 - _DAMPING) * expected / (expected - seen)
    share = np.where(seen < _DAMPING * expected, damped, 1)[:, None]
    change = share * change + (1 - share) * predicted
    gained = _outer(change) / (step * change).sum(axis=1)[:, None, None]
    return np.asarray(curvature - _outer(predicted) / expected[:, None, None] + gained)
