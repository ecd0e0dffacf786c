"""Where the profile likelihood of each of some functions of θ has fallen by a given amount.

The likelihood may have a second maximum, as when a few short series cannot tell an AR(1) effect
from the residual. So with a ρ, a density that is not concave or a parameter at its edge, each limit
is tried again from several starts.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, ConvergenceWarning, warn
from hglm.numerics.optimize import Objective
from hglm.numerics.penalty import RELATIVE_WIDTH, Peak, Penalised, PenaltyMethod

Coordinate = Callable[[Array, Array], tuple[Array, Array]]  # g and ∇g, of θ and the searches

_MOST_ROUNDS = 60
_NEAR = 0.01  # in the root deviance; one Newton step from here is good to about its square
_FAR = 1e4  # standard errors, past which a limit counts as infinite
_TOLERANCE = 1e-7  # of the gain of a step in θ, which is the error of the deviance
_ROUGH_TOLERANCE = 1e-4  # the same, for a search that only has to show a higher ridge
_LEVEL_FROM, _LEVEL_FALL = 20, 1e-3  # level: so many errors out, as far again costs ℓ this little
_LEAST_RATE = 1e-3  # of g's mean rate so far, so that no penalty has a width of zero


def profile_limits(
    objective: Objective,
    peak: Peak,
    coordinate: Coordinate,
    edges: Array,
    alpha: float,
    names: Sequence[str],
    restarts: Sequence[Array] = (),
) -> tuple[Array, Array]:
    """Raise each search's g until the likelihood ratio test rejects it at level alpha.

    A lower limit is the upper limit of −g. The result is infinite for a search that passes its
    edge first, or whose profile levels out, and NaN for one that cannot be followed. The
    second result is θ at each limit. A path from the peak can stay on a lower ridge of the
    likelihood, and so stop short: each limit is therefore tried again from the `restarts`.
    """
    critical, count = -special.ndtri(alpha / 2), len(edges)
    solver = PenaltyMethod(peak, partial(_penalised, objective, coordinate), count, _TOLERANCE)
    going, limits, is_above_peak = np.arange(count), np.full(count, np.nan), False
    with np.errstate(all="ignore"):
        origin = coordinate(solver.theta, going)[0]
        sites = [peak.off_saddles(solver.theta), *(np.tile(x[:, None], count) for x in restarts)]
        errors = [np.linalg.norm(peak.root.T @ coordinate(x, going)[1], axis=0) for x in sites]
        # A variance that has run to zero on the log scale has no error there to measure "far" by.
        error, far_error = errors[0], np.fmax.reduce(errors)
        inside, outside = origin.copy(), np.full(count, np.inf)  # they bracket the limit
        wanted = origin + critical * error
        widths, multipliers = RELATIVE_WIDTH * error, critical / error
        limits[origin >= edges] = np.inf
        going = going[origin < edges]
        is_unchecked, last_inside = np.ones(count, bool), solver.theta.copy()
        for rounds in range(_MOST_ROUNDS):
            if not going.size or rounds == _MOST_ROUNDS // 2:  # one may never finish
                found = np.flatnonzero(np.isfinite(limits) & is_unchecked)
                # Where a variance has reached zero within its limits, its ρ is free.
                open_ends = solver.theta[:, np.isinf(limits) & (origin < edges)].T
                starts = [*restarts, *open_ends] if len(restarts) else []
                falls, theta = _retry(objective, peak, coordinate, starts, found, limits, widths)
                is_higher = falls < 0.5 * (critical - _NEAR) ** 2
                again, is_unchecked[found] = found[is_higher], is_higher
                solver.theta[:, again], outside[again] = theta[:, is_higher], np.inf
                wanted[again], limits[again], going = limits[again], np.nan, np.append(going, again)
            if not going.size:
                break
            # 1. Find a point of each profile near the wanted g, and narrow the bracket.
            width = widths[going]
            aim = wanted[going] + width**2 * multipliers[going]
            start = _start(peak, coordinate, solver.theta[:, going], going, edges[going])
            point = solver.solve(going, aim, width, start)
            g, is_short = point.reached, point.root_deviance < critical
            is_above_peak |= bool(point.is_above_peak.any())
            inside[going] = np.where(is_short, np.fmax(inside[going], g), inside[going])
            outside[going] = np.where(is_short, outside[going], np.fmin(outside[going], g))
            last_inside[:, going[is_short]] = solver.theta[:, going[is_short]]

            # 2. Stop at a limit, or where there can be none.
            distance = np.abs(g - origin[going])
            is_sloped = (point.multiplier > 0) & (point.root_deviance > _NEAR)
            # The rate is dg/d(root deviance).
            rate = np.where(is_sloped, point.root_deviance / point.multiplier, np.inf)
            newton = g + (critical - point.root_deviance) * rate
            is_near = np.abs(point.root_deviance - critical) < _NEAR
            is_found = is_near & np.isfinite(rate) & point.converged
            is_level = distance > _LEVEL_FROM * far_error[going]
            is_level &= point.multiplier * distance < _LEVEL_FALL
            is_past = (g >= edges[going]) | (distance > _FAR * far_error[going])
            is_open = is_short & np.isinf(outside[going]) & (is_level | is_past) & ~is_found
            limits[going] = np.where(is_found, newton, np.where(is_open, np.inf, np.nan))
            is_unchecked |= is_open.any()  # there is a new place to try again from

            # 3. Go on by Newton's method, or else bisect or extend the bracket.
            low, high = inside[going], outside[going]
            stride = 2 * np.maximum(distance, error[going])
            furthest = np.minimum(low + stride, edges[going] + error[going])
            fallback = np.where(np.isinf(high), furthest, 0.5 * (low + high))
            is_usable = (newton > low) & (newton < np.where(np.isinf(high), furthest, high))
            wanted[going] = np.where(is_usable, newton, fallback)
            span = np.abs(wanted[going] - origin[going]) / critical
            rate = np.fmax(rate, _LEAST_RATE * span)
            widths[going] = RELATIVE_WIDTH * np.min([rate, 2 * span, np.abs(high - low)], axis=0)
            multipliers[going] = critical / rate

            # 4. A search that climbs again past its limit is on a lower ridge: take it back.
            strayed = going[~is_short & (point.multiplier < 0)]
            solver.restart(strayed, last_inside[:, strayed])
            outside[strayed] = np.inf
            going = going[~is_found & ~is_open]
    if is_above_peak:
        warn(
            "A profile passed through a higher likelihood than the fit's, so the estimates are "
            "not its highest maximum and these limits are wrong. Fit again from other "
            "start_params, or simplify the model.",
            ConvergenceWarning,
        )
    if going.size:
        lost = ", ".join(dict.fromkeys(names[search] for search in going.tolist()))
        warn(
            f"The profile likelihood of {lost} could not be followed to its limit, which is NaN. "
            "It may end where a mean leaves its range. Try another method of interval.",
            ApproximationWarning,
        )
    return limits, solver.theta


def _retry(
    objective: Objective,
    peak: Peak,
    coordinate: Coordinate,
    restarts: Sequence[Array],
    searches: Array,
    limits: Array,
    widths: Array,
) -> tuple[Array, Array]:
    """Give the least fall from the peak that any restart finds at each limit, and its θ."""
    if not (len(restarts) and len(searches)):
        return np.full(len(searches), np.inf), np.zeros((len(peak.theta), len(searches)))
    each = np.tile(searches, len(restarts))
    penalised = partial(_penalised, objective, lambda theta, tries: coordinate(theta, each[tries]))
    solver = PenaltyMethod(peak, penalised, len(each), _ROUGH_TOLERANCE)
    starts = np.column_stack(restarts).repeat(len(searches), axis=1)
    # Where g is linear, start on the limit: a large penalty would pay for a move off the ridge.
    g, slope = coordinate(starts, each)
    moved = starts + slope * (limits[each] - g) / (slope**2).sum(axis=0)
    is_on_limit = np.abs(coordinate(moved, each)[0] - limits[each]) < widths[each]
    starts = np.where(is_on_limit, moved, starts)
    point = solver.solve(np.arange(len(each)), limits[each], widths[each], starts)
    falls = 0.5 * point.root_deviance**2 + point.multiplier * (limits[each] - point.reached)
    falls = np.where(np.isfinite(falls), falls, np.inf)
    winners = falls.reshape(len(restarts), -1).argmin(axis=0)
    best = winners * len(searches) + np.arange(len(searches))
    return falls[best], solver.theta[:, best]


def _penalised(
    objective: Objective,
    coordinate: Coordinate,
    theta: Array,
    searches: Array,
    aim: Array,
    width: Array,
) -> Penalised:
    (value, score), (g, slope) = objective.evaluate(theta), coordinate(theta, searches)
    violation = (aim - g) / width
    value, score = value - 0.5 * violation**2, score + violation * slope / width
    is_valid = np.isfinite(value) & np.isfinite(score).all(axis=0)
    return Penalised(np.where(is_valid, value, -np.inf), score, g, slope / width)


def _start(
    peak: Peak, coordinate: Coordinate, theta: Array, searches: Array, edges: Array
) -> Array:
    """Leave saddles in the direction that raises g, but never retreat from an edge."""
    moved = peak.off_saddles(theta)
    for place in np.flatnonzero((moved != theta).any(axis=1)):
        flipped = moved.copy()
        flipped[place] *= np.where(moved[place] == theta[place], 1, -1)
        is_better = coordinate(flipped, searches)[0] > coordinate(moved, searches)[0]
        moved = np.where(is_better, flipped, moved)
    retreat = coordinate(theta, searches)[0] - coordinate(moved, searches)[0]
    return np.where(np.isfinite(edges) & (retreat > 1), theta, moved)
