"""Further modes of v | y, which a rule of integration around the first one may not see.

Heavy tails give a group with an outlier one mode at the outlier and one at its other rows. Two
rules that both stop short of the second mode agree with each other, and both are wrong. So each
effect is moved alone, the others staying at their mode, out to where its own density is negligible.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.extended import Point
from hglm.numerics.rules import Rule, log_normal_density

_NEAREST = 2.0  # conditional standard deviations; any rule sees a mode that is nearer
_REACH = 7.0  # standard deviations of the effect's own distribution
_STOPS = 14  # on each side, in geometric steps: a heavy tail gives a mode a wide basin
_BISECTIONS = 10  # which place a mode to a thousandth of its distance
_STEP = 0.05  # of a difference, in conditional standard deviations
_NEGLIGIBLE = 1e-7  # of the mass around the first mode
_PLACES = 4  # one of which is within an eighth of a step of the worst
_SAMPLED_REACH = 4.0  # conditional standard deviations, past which draws are too rare to count on


class FarMode(NamedTuple):
    """A mode as a normal bump, measured in the first mode's mass and standard deviation."""

    is_leading: bool  # whether its effect is of the leading grouping
    mass: float
    distance: float
    width: float


def find_far_modes(point: Point) -> list[FarMode]:
    """Search along each effect, on both sides of the mode at one θ."""
    random, found = point.joint.random, []
    for index, term in enumerate(random.terms):
        for column in range(term.width * term.is_plain):
            along, reach = _line(point, index, column)
            for side in (1, -1):
                bumps = _highest_bumps(along, side * reach)
                found += [FarMode(index == random.leading, *bump) for bump in bumps.T.tolist()]
    return found


def missed_by(rule: Rule | None, modes: Sequence[FarMode]) -> float:
    """Give the error in ℓ from these modes, under a rule in one dimension or under sampling."""
    if not modes:
        return 0.0
    _, mass, distance, width = np.array(modes).T
    seen = 1.0 * (distance < _SAMPLED_REACH)[None]
    if rule is not None:
        # Whether a node hits a narrow mode is luck, so try it at several places between two nodes.
        e, weights = rule.points[0], np.exp(rule.log_weights - log_normal_density(rule.points[0]))
        places = np.outer(np.geomspace(1, e[-1] / e[-2], _PLACES, endpoint=False), distance)
        seen = (
            np.exp(log_normal_density((places[..., None] - e) / width[:, None])) @ weights / width
        )
    return float(np.abs(np.log1p(mass * seen) - np.log1p(mass)).max(axis=0).sum())


def _line(point: Point, index: int, column: int) -> tuple[Callable[[Array], Array], Array]:
    """Give each level's change in ℓe as one of its effects moves, and how far that need go."""
    joint, term = point.joint, point.joint.random.terms[index]
    nodes, levels = term.nodes[column], term.levels
    unit = np.zeros_like(point.z)
    unit[nodes] = 1
    direction = joint.z_times(unit)
    value, slope, bend = (x[nodes] for x in point.prior[:3])
    bent = levels.sum(
        point.rows[2][term.predictor, term.predictor] * direction[term.predictor] ** 2
    )
    deviation = 1 / np.sqrt(-(bent + bend))

    def along(distance: Array) -> Array:
        move = distance * deviation
        rows = joint.density(point.eta + direction * levels.expand(move), 0)[0] - point.rows[0]
        if term.effects[column].is_normal:  # and perhaps tied to other levels, which stay
            return np.asarray(levels.sum(rows) + move * (slope + 0.5 * move * bend))
        z = point.z.copy()
        z[nodes] += move
        return np.asarray(levels.sum(rows) + joint.prior(z, 0)[0][nodes] - value)

    return along, np.maximum((_REACH + np.abs(point.z[nodes])) / deviation, 2 * _NEAREST)


def _highest_bumps(along: Callable[[Array], Array], reach: Array) -> Array:
    """Give the mass, distance and width of the best peak of each level that has one, as (3, n)."""
    # 1. Look for a rise on the way out.
    stops = np.geomspace(np.copysign(_NEAREST, reach), reach, _STOPS)
    values = np.stack([along(stop) for stop in stops])
    heights = np.where(values[1:] > values[:-1], values[1:], -np.inf)
    has_peak = np.isfinite(heights.max(axis=0))
    if not has_peak.any():
        return np.zeros((3, 0))
    # 2. Bisect on the slope, between the stops on either side of the highest.
    best = heights.argmax(axis=0)[None]
    take = partial(np.take_along_axis, stops, axis=0)
    near, far = take(best)[0], take(np.minimum(best + 2, _STOPS - 1))[0]
    step = np.copysign(_STEP, reach)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (near + far)
        is_rising = along(middle + step) > along(middle)
        near, far = np.where(is_rising, middle, near), np.where(is_rising, far, middle)
    # 3. Take the peak as normal.
    below, top, above = (along(near + k * step) for k in (-1, 0, 1))
    width = np.fmin(_STEP / np.sqrt(2 * top - below - above), np.abs(near))
    mass = width * np.exp(np.minimum(top, -np.log(_NEGLIGIBLE)))
    is_kept = has_peak & (mass > _NEGLIGIBLE)
    return np.stack([x[is_kept] for x in (mass, np.abs(near), width)])
