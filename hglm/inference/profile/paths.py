"""Follow the profile h-likelihood of each target outwards from its maximum, on both sides."""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, ImproperError, warn
from hglm.inference.profile.density import DEPTHS, Densities
from hglm.numerics.chains import Chains, Peak, Spring

_STRIDE = 1.1  # in depth, between the points that are computed
_LEAST_DEPTH = 4.0
_TAIL = 1e-4  # share of the mass that may be left to extrapolation
_MOST_POINTS = 16


def follow(peak: Peak, spring: Spring, centre: Array, slopes: Array, deviation: Array) -> Densities:
    """Give the normalised profiles of n targets, of which chain c belongs to target c mod n.

    `slopes` (size, n) is how each estimate moves with θ, and `deviation` its rough error given θ.
    """
    n = len(centre)
    signs, origin = np.repeat([-1.0, 1.0], n), np.tile(centre, 2)
    scale, heading = _first_rates(peak, slopes, deviation)
    # Each chain's points: the depth, the distance from the centre, and its rate in the depth.
    points = np.full((3, 2 * n, _MOST_POINTS + 1), np.nan)
    points[:2, :, 0], points[2, :, 0] = 0, scale
    chains, going = Chains(peak, spring, 2 * n, 1e-5), np.flatnonzero(scale > 0)
    mass, is_rough = np.zeros(2 * n), False
    with np.errstate(all="ignore"):
        growth = np.zeros(2 * n)  # d log(rate)/d(depth)
        for index in range(_MOST_POINTS):
            if not going.size:
                break
            depth, distance, rate = points[:, going, index]
            stride = _STRIDE if index else 0.7 * _STRIDE
            factor = np.exp(0.5 * stride * growth[going])
            slack = 0.2 * rate * factor**2 / np.sqrt(1 + depth)
            aim = distance + stride * rate * factor + slack**2 * (depth + stride) / rate / factor**2
            before = chains.theta[:, going]
            start = peak.off_saddles(before + stride * heading[:, going])
            rest = chains.pull(going, origin[going] + signs[going] * aim, slack, start)

            gone = signs[going] * (rest.reached - origin[going])
            deeper = np.maximum(rest.depth, depth + 1e-3)
            chord = np.maximum(gone - distance, 1e-12 * rate) / (deeper - depth)
            new_rate = np.clip(np.nan_to_num(deeper / np.abs(rest.tension)), chord / 3, 3 * chord)
            new_rate = np.minimum(new_rate, 10 * rate * factor**2)
            points[:, going, index + 1] = deeper, np.maximum(gone, distance), new_rate
            growth[going] = np.clip(2 * np.log(new_rate / chord) / (deeper - depth), -1.5, 1.5)
            heading[:, going] = (chains.theta[:, going] - before) / np.maximum(deeper - depth, 0.5)
            mass[going] += (gone - distance) * np.exp(-0.125 * (depth + deeper) ** 2)
            tail = np.exp(-0.5 * deeper**2) * new_rate / np.maximum(deeper - growth[going], 0.1)
            is_rough |= bool(np.any(~rest.converged & (deeper < _LEAST_DEPTH - 0.5)))
            going = going[~((deeper > _LEAST_DEPTH) & (tail < _TAIL * mass[going]))]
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
    distances = np.zeros((2 * n, len(DEPTHS)))
    distances[scale > 0] = _join(*points[:, scale > 0])
    return Densities.around(centre, distances[:n], distances[n:])


def reach(
    peak: Peak, spring: Spring, centre: Array, slopes: Array, deviation: Array, aims: Array
) -> tuple[Array, Array, Array]:
    """Give a signed depth, a value and a slope of each profile, near each of its (n, 2) aims."""
    count, (scale, heading) = 2 * len(centre), _first_rates(peak, slopes, deviation)
    with np.errstate(all="ignore"):
        start = peak.off_saddles(peak.theta[:, None] + 2 * heading)
        slack = np.where(scale > 0, 0.2 * scale, 1)
        rest = Chains(peak, spring, count, 1e-3).pull(
            np.arange(count), aims.T.ravel(), slack, start
        )
    depths, values, slopes = (x.reshape(2, -1).T for x in (rest.depth, rest.reached, rest.tension))
    return depths * [-1, 1], values, slopes


def _first_rates(peak: Peak, slopes: Array, deviation: Array) -> tuple[Array, Array]:
    """Guess how fast each chain's target and its θ move with the depth, as Wald would."""
    whitened = peak.root.T @ np.hstack([-slopes, slopes])
    scale = np.sqrt(np.tile(deviation, 2) ** 2 + (whitened**2).sum(axis=0))
    return scale, peak.root @ whitened / np.where(scale > 0, scale, 1)


def _join(depths: Array, distances: Array, rates: Array) -> Array:
    """Pass a cubic Hermite spline through each chain's points, and give it at every depth."""
    # The rate at the peak was only a guess, so the first piece is a parabola.
    rates[:, 0] = np.maximum(2 * distances[:, 1] / depths[:, 1] - rates[:, 1], 0)
    last = np.isfinite(depths).sum(axis=1, keepdims=True) - 1
    left = np.minimum((depths[:, :, None] <= DEPTHS).sum(axis=1) - 1, last - 1)
    (r0, r1), (t0, t1), (m0, m1) = (
        [np.take_along_axis(x, left + k, axis=1) for k in (0, 1)]
        for x in (depths, distances, rates)
    )
    width = r1 - r0
    s = np.minimum((DEPTHS - r0) / width, 1)
    bends = width * s * (1 - s) * (m0 * (1 - s) - m1 * s)
    return np.asarray(
        t0 + (t1 - t0) * s * s * (3 - 2 * s) + bends + m1 * np.maximum(DEPTHS - r1, 0)
    )
