"""Further modes of v | y, which a rule of integration around the first one may not see.

Heavy tails give a group with an outlier one mode at the outlier and one at its other rows. Two
rules that both stop short of the second mode agree with each other, and both are wrong. So each
effect is moved alone, the others staying at their mode, out to where its own density is negligible.
A level with several effects is also moved towards the fit that its outliers alone would give.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hglm._support.typing import Array
from hglm.design.terms import RandomTerm
from hglm.likelihood.extended import Point
from hglm.numerics.rules import Rule, log_normal_density

_NEAREST = 2.0  # conditional standard deviations; any rule sees a mode that is nearer
_REACH = 7.0  # standard deviations of the effect's own distribution
_STOPS = 14  # on each side, in geometric steps: a heavy tail gives a mode a wide basin
_STEP = 0.05  # of a difference and of the last bisection, in conditional standard deviations
_MOST_BISECTIONS, _REWEIGHTINGS = 40, 12
_HEAVY_TAILS = 2.0  # the Cauchy's mass is 1.8 times that of a normal with the same peak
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
        for unit in _directions(point, term) if term.is_plain else []:
            along, reach = _line(point, term, unit)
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
        bumps = np.exp(log_normal_density((places[..., None] - e) / width[:, None]))
        seen = bumps @ weights / width
    return float(np.abs(np.log1p(mass * seen) - np.log1p(mass)).max(axis=0).sum())


def _directions(point: Point, term: RandomTerm) -> list[Array]:
    """List the directions to search in, each as a unit vector for every level: (k, levels, 1)."""
    axes = [axis[:, None, None] * np.ones((term.n_levels, 1)) for axis in np.eye(term.width)]
    observations = point.joint.extended.observations
    if term.width == 1 or not observations.family.has_outliers:
        return axes
    # Outliers can share a slope as well as a level. Fit them, and then reweight the rows in turn.
    columns = np.hstack([_moves_in_eta(point, term, axis)[0] for axis in axes])
    residuals, z = observations.y - point.eta[0], term.view(point.z)[..., 0].T
    weights = np.nan_to_num(point.rows[1][0] / residuals)
    sizes = (weights > 0) * residuals**2
    weights = weights.max() * sizes / term.levels.expand(term.levels.sum(sizes))
    for _ in range(_REWEIGHTINGS):
        weighted = np.nan_to_num(weights) * columns
        gram = term.levels.sum(weighted[:, :, None] * columns[:, None]) + np.eye(term.width)
        move = np.linalg.solve(gram, (term.levels.sum(weighted * residuals) - z)[..., None])
        eta = point.eta + _moves_in_eta(point, term, move.swapaxes(0, 1))
        weights = np.abs(point.joint.density(eta, 1)[1][0] / (observations.y - eta[0]))
    return [*axes, (move / np.linalg.norm(move, axis=1, keepdims=True)).swapaxes(0, 1)]


def _moves_in_eta(point: Point, term: RandomTerm, move: Array) -> Array:
    z = np.zeros_like(point.z)
    term.view(z)[...] = move
    return point.joint.z_times(z)


def _line(point: Point, term: RandomTerm, unit: Array) -> tuple[Callable[[Array], Array], Array]:
    """Give each level's change in ℓe as its effects move along `unit`, and how far that need go."""
    joint, levels, direction = point.joint, term.levels, _moves_in_eta(point, term, unit)
    value, slope, bend = ((term.view(point.prior[k]) * unit**k).sum(axis=0) for k in range(3))
    own = term.predictor
    bent = levels.sum(point.rows[2][own, own] * direction[own] ** 2)
    deviation = 1 / np.sqrt(-(bent + bend))

    def along(distance: Array) -> Array:
        move = distance * deviation
        rows = joint.density(point.eta + direction * levels.expand(move), 0)[0] - point.rows[0]
        if all(effect.is_normal for effect in term.effects):  # perhaps tied to levels that stay
            return np.asarray(levels.sum(rows) + move * (slope + 0.5 * move * bend))
        z = point.z.copy()
        term.view(z)[...] += move * unit
        return np.asarray(levels.sum(rows) + term.view(joint.prior(z, 0)[0]).sum(axis=0) - value)

    offset = np.abs((term.view(point.z) * unit).sum(axis=0))
    return along, np.maximum((_REACH + offset) / deviation, 2 * _NEAREST)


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
    for _ in range(_MOST_BISECTIONS):
        if not (np.abs(far - near)[has_peak] > _STEP).any():
            break
        middle = 0.5 * (near + far)
        is_rising = along(middle + step) > along(middle)
        near, far = np.where(is_rising, middle, near), np.where(is_rising, far, middle)
    # 3. Take the peak as normal.
    below, top, above = (along(near + k * step) for k in (-1, 0, 1))
    width = np.fmin(_STEP / np.sqrt(2 * top - below - above), np.abs(near))
    mass = _HEAVY_TAILS * width * np.exp(np.minimum(top, -np.log(_NEGLIGIBLE)))
    is_kept = has_peak & (mass > _NEGLIGIBLE)
    return np.stack([x[is_kept] for x in (mass, np.abs(near), width)])
