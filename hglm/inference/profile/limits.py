"""Where the profile likelihood of each of some functions of θ has fallen by a given amount."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, warn
from hglm.numerics.chains import Chains, Peak, Stretched
from hglm.numerics.optimize import Objective

Coordinate = Callable[[Array, Array], tuple[Array, Array]]  # g and ∇g, of θ and the chains

_MOST_ROUNDS = 40
_NEAR = 0.01  # in depth; one Newton step from here is good to about its square
_FAR = 1e4  # standard errors, past which a limit counts as infinite


def profile_limits(
    objective: Objective,
    peak: Peak,
    coordinate: Coordinate,
    edges: Array,
    alpha: float,
    names: Sequence[str],
) -> tuple[Array, Array]:
    """Raise each chain's g until the likelihood ratio test rejects it at level alpha.

    A lower limit is the upper limit of −g. The result is infinite for a chain that passes its
    edge first, or whose profile levels out, and NaN for one that cannot be followed. The
    second result is θ at each limit.
    """
    depth, count = -special.ndtri(alpha / 2), len(edges)
    chains = Chains(peak, partial(_stretch, objective, coordinate), count, 1e-7)
    going, limits = np.arange(count), np.full(count, np.nan)
    with np.errstate(all="ignore"):
        origin = coordinate(chains.theta, going)[0]
        slopes = peak.root.T @ coordinate(peak.off_saddles(chains.theta), going)[1]
        error = np.linalg.norm(slopes, axis=0)
        inside, outside = origin.copy(), np.full(count, np.inf)  # they bracket the limit
        wanted, slacks, tensions = origin + depth * error, 0.2 * error, depth / error
        limits[origin >= edges] = np.inf
        going = going[origin < edges]
        for _ in range(_MOST_ROUNDS):
            if not going.size:
                break
            slack = slacks[going]
            aim = wanted[going] + slack**2 * tensions[going]
            start = _start(peak, coordinate, chains.theta[:, going], going, edges[going])
            rest = chains.pull(going, aim, slack, start)
            g, is_short = rest.reached, rest.depth < depth
            inside[going] = np.where(is_short, np.fmax(inside[going], g), inside[going])
            outside[going] = np.where(is_short, outside[going], np.fmin(outside[going], g))

            distance = np.abs(g - origin[going])
            is_sloped = (rest.tension > 0) & (rest.depth > _NEAR)
            rate = np.where(is_sloped, rest.depth / rest.tension, np.inf)  # dg/d(depth)
            newton = g + (depth - rest.depth) * rate
            is_found = (np.abs(rest.depth - depth) < _NEAR) & np.isfinite(rate) & rest.converged
            is_level = (distance > 20 * error[going]) & (rest.tension * distance < 1e-3)
            is_past = (g >= edges[going]) | (distance > _FAR * error[going])
            is_open = is_short & np.isinf(outside[going]) & (is_level | is_past) & ~is_found
            limits[going] = np.where(is_found, newton, np.where(is_open, np.inf, np.nan))

            low, high = inside[going], outside[going]
            stride = 2 * np.maximum(distance, error[going])
            furthest = np.minimum(low + stride, edges[going] + error[going])
            fallback = np.where(np.isinf(high), furthest, 0.5 * (low + high))
            is_usable = (newton > low) & (newton < np.where(np.isinf(high), furthest, high))
            wanted[going] = np.where(is_usable, newton, fallback)
            span = np.abs(wanted[going] - origin[going]) / depth
            rate = np.fmax(rate, 1e-3 * span)
            slacks[going], tensions[going] = 0.2 * np.minimum(rate, 2 * span), depth / rate
            going = going[~is_found & ~is_open]
    if going.size:
        lost = ", ".join(dict.fromkeys(names[chain] for chain in going.tolist()))
        warn(
            f"The profile likelihood of {lost} could not be followed to its limit, which is NaN. "
            "It may end where a mean leaves its range. Try another method of interval.",
            ApproximationWarning,
        )
    return limits, chains.theta


def _stretch(
    objective: Objective,
    coordinate: Coordinate,
    theta: Array,
    chains: Array,
    aim: Array,
    slack: Array,
) -> Stretched:
    (value, score), (g, slope) = objective.evaluate(theta), coordinate(theta, chains)
    stretch = (aim - g) / slack
    value, score = value - 0.5 * stretch**2, score + stretch * slope / slack
    is_valid = np.isfinite(value) & np.isfinite(score).all(axis=0)
    return Stretched(np.where(is_valid, value, -np.inf), score, g, slope / slack)


def _start(peak: Peak, coordinate: Coordinate, theta: Array, chains: Array, edges: Array) -> Array:
    """Leave saddles in the direction that raises g, but never retreat from an edge."""
    moved = peak.off_saddles(theta)
    for place in np.flatnonzero((moved != theta).any(axis=1)):
        flipped = moved.copy()
        flipped[place] *= np.where(moved[place] == theta[place], 1, -1)
        is_better = coordinate(flipped, chains)[0] > coordinate(moved, chains)[0]
        moved = np.where(is_better, flipped, moved)
    retreat = coordinate(theta, chains)[0] - coordinate(moved, chains)[0]
    return np.where(np.isfinite(edges) & (retreat > 1), theta, moved)
