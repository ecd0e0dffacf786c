"""Follow the profile h-likelihood of each target outwards from its maximum, on both sides."""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, ImproperError, warn
from hglm.inference.profile.density import ROOT_GRID, Densities
from hglm.numerics.penalty import RELATIVE_WIDTH, Peak, PenalisedObjective, PenaltyMethod

_STRIDE = 1.1  # of the root deviance, between the points that are computed
_FIRST_STRIDE = 0.7 * _STRIDE  # shorter, as the rate at the peak is a guess
_FOLLOWED_TO, _CHECKED_TO = 4.0, 3.5  # root deviances; a failure further out moves no limit
_TAIL = 1e-4  # share of the mass that may be left to extrapolation
_MOST_POINTS = 16
_TOLERANCE, _ROUGH_TOLERANCE = 1e-5, 1e-3  # of the deviance: along a path, and for one point
_LEAST_STRIDE, _LEAST_MOVE = 1e-3, 1e-12  # keep the points apart, in root deviance and in rates
_SHORT_STRIDE = 0.5  # a shorter one says too little of how θ moves to extrapolate from
_MONOTONE = 3  # Fritsch and Carlson's bound on a cubic's slope over its chord's
_MOST_SPEEDUP, _GROWTH_RANGE = 10, (-1.5, 1.5)  # keep one level stretch from causing a leap
_LEAST_DECAY = 0.1  # of the log density in r, so that a heavy tail counts as large but finite


def trace_profiles(
    peak: Peak, objective: PenalisedObjective, centre: Array, slopes: Array, deviation: Array
) -> Densities:
    """Give the normalised profiles of n targets, of which search c belongs to target c mod n.

    `slopes` (size, n) is how each estimate moves with θ, and `deviation` its rough error given θ.
    """
    n = len(centre)
    signs, origin = np.repeat([-1.0, 1.0], n), np.tile(centre, 2)
    scale, theta_rate = _first_rates(peak, slopes, deviation)
    # Each search's points: the root deviance r, the distance from the centre, and its rate in r.
    points = np.full((3, 2 * n, _MOST_POINTS + 1), np.nan)
    points[:2, :, 0], points[2, :, 0] = 0, scale
    solver, going = PenaltyMethod(peak, objective, 2 * n, _TOLERANCE), np.flatnonzero(scale > 0)
    mass, is_rough = np.zeros(2 * n), False
    with np.errstate(all="ignore"):
        growth = np.zeros(2 * n)  # d log(rate)/dr
        for index in range(_MOST_POINTS):
            if not going.size:
                break
            # 1. Predict the next point, and solve for a true one near it.
            root, distance, rate = points[:, going, index]
            stride = _STRIDE if index else _FIRST_STRIDE
            factor = np.exp(0.5 * stride * growth[going])
            width = RELATIVE_WIDTH * rate * factor**2 / np.sqrt(1 + root)
            aim = distance + stride * rate * factor + width**2 * (root + stride) / rate / factor**2
            before = solver.theta[:, going]
            start = peak.off_saddles(before + stride * theta_rate[:, going])
            point = solver.solve(going, origin[going] + signs[going] * aim, width, start)

            # 2. Record it, with a rate that keeps the spline monotone.
            next_distance = signs[going] * (point.reached - origin[going])
            next_root = np.maximum(point.root_deviance, root + _LEAST_STRIDE)
            chord = np.maximum(next_distance - distance, _LEAST_MOVE * rate) / (next_root - root)
            new_rate = np.nan_to_num(next_root / np.abs(point.multiplier))
            new_rate = np.clip(new_rate, chord / _MONOTONE, _MONOTONE * chord)
            new_rate = np.minimum(new_rate, _MOST_SPEEDUP * rate * factor**2)
            points[:, going, index + 1] = next_root, np.maximum(next_distance, distance), new_rate
            advance = next_root - root
            growth[going] = np.clip(2 * np.log(new_rate / chord) / advance, *_GROWTH_RANGE)
            moved = solver.theta[:, going] - before
            theta_rate[:, going] = moved / np.maximum(advance, _SHORT_STRIDE)

            # 3. Stop where the tail beyond holds too little mass to matter.
            mass[going] += (next_distance - distance) * np.exp(-0.125 * (root + next_root) ** 2)
            decay = np.maximum(next_root - growth[going], _LEAST_DECAY)
            tail = np.exp(-0.5 * next_root**2) * new_rate / decay
            is_rough |= bool(np.any(~point.converged & (next_root < _CHECKED_TO)))
            going = going[~((next_root > _FOLLOWED_TO) & (tail < _TAIL * mass[going]))]
    if going.size:
        raise ImproperError(
            "The profile h-likelihood falls too slowly to be normalised, as it does under "
            "separation or with very few groups. conf_int(method='profile') still gives "
            "one-sided limits for the parameters."
        )
    if is_rough:
        warn(
            "The search along a profile h-likelihood did not converge everywhere, so some "
            "intervals may be too short.",
            ApproximationWarning,
        )
    distances = np.zeros((2 * n, len(ROOT_GRID)))
    distances[scale > 0] = _join(*points[:, scale > 0])
    return Densities.around(centre, distances[:n], distances[n:])


def profile_points(
    peak: Peak,
    objective: PenalisedObjective,
    centre: Array,
    slopes: Array,
    deviation: Array,
    aims: Array,
) -> tuple[Array, Array, Array]:
    """Give a signed root, a value and a slope of each profile, near each of its (n, 2) aims."""
    count, (scale, theta_rate) = 2 * len(centre), _first_rates(peak, slopes, deviation)
    with np.errstate(all="ignore"):
        start = peak.off_saddles(peak.theta[:, None] + 2 * theta_rate)
        width = np.where(scale > 0, RELATIVE_WIDTH * scale, 1)
        solver = PenaltyMethod(peak, objective, count, _ROUGH_TOLERANCE)
        point = solver.solve(np.arange(count), aims.T.ravel(), width, start)
    roots, values, slopes = (
        x.reshape(2, -1).T for x in (point.root_deviance, point.reached, point.multiplier)
    )
    return roots * [-1, 1], values, slopes


def _first_rates(peak: Peak, slopes: Array, deviation: Array) -> tuple[Array, Array]:
    """Guess how fast each search's target and its θ move with the root deviance, as Wald would."""
    whitened = peak.root.T @ np.hstack([-slopes, slopes])
    scale = np.sqrt(np.tile(deviation, 2) ** 2 + (whitened**2).sum(axis=0))
    return scale, peak.root @ whitened / np.where(scale > 0, scale, 1)


def _join(roots: Array, distances: Array, rates: Array) -> Array:
    """Pass a cubic Hermite spline through each search's points, and give it on the whole grid."""
    # The rate at the peak was only a guess, so the first piece is a parabola.
    rates[:, 0] = np.maximum(2 * distances[:, 1] / roots[:, 1] - rates[:, 1], 0)
    last = np.isfinite(roots).sum(axis=1, keepdims=True) - 1
    left = np.minimum((roots[:, :, None] <= ROOT_GRID).sum(axis=1) - 1, last - 1)
    (r0, r1), (t0, t1), (m0, m1) = (
        [np.take_along_axis(x, left + k, axis=1) for k in (0, 1)] for x in (roots, distances, rates)
    )
    width = r1 - r0
    s = np.minimum((ROOT_GRID - r0) / width, 1)
    bends = width * s * (1 - s) * (m0 * (1 - s) - m1 * s)
    beyond = m1 * np.maximum(ROOT_GRID - r1, 0)
    return np.asarray(t0 + (t1 - t0) * s * s * (3 - 2 * s) + bends + beyond)
