"""The mode z̃ of z | y and the curvature there, by Newton's method on each block."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.extended import Extended, Joint
from hglm.numerics.linalg import Cholesky

_TOLERANCE = 1e-9  # of a step, in conditional standard deviations
_STALLED = 1e-5  # below this, a step that stops shrinking is rounding error
_SAFE = 1e-3  # a step this short cannot overshoot
_MOST_STEPS = 100
_MOST_RETREATS = 25
_EDGE_RETREATS = 6  # a step that is still out of the link's range then has the mode on its edge


class Point:
    """ℓe and its derivatives at one z for each θ of a batch."""

    def __init__(self, joint: Joint, z: Array) -> None:
        self.joint, self.z = joint, z
        self.eta = joint.predictor(z)
        self.rows = joint.rows(self.eta, 3)
        self.prior = joint.prior(z, 3)

    @cached_property
    def value(self) -> Array:
        return np.asarray(
            self.rows[0].sum(axis=0) + self.prior[0].sum(axis=0) + self.joint.constant
        )

    @cached_property
    def block_values(self) -> Array:
        random = self.joint.random
        return random.row_blocks.sum(self.rows[0]) + random.node_blocks.sum(self.prior[0])

    @cached_property
    def collected(self) -> Array:
        return self.joint.random.collect(self.rows[1])

    @cached_property
    def gradient(self) -> Array:
        return self.joint.gradient(self.collected, self.prior[1])

    @cached_property
    def cross(self) -> list[Array]:
        """Z′WZ, with the observed weights."""
        return [-block for block in self.joint.random.cross(self.rows[2])]

    @cached_property
    def factor(self) -> Cholesky:
        """The factor of H = −∇²ℓe."""
        return self.joint.factor(self.cross, self.prior[2])

    def newton_step(self) -> Array:
        factor = self.factor
        if not factor.positive.all():  # some links are not concave far from the mode
            weights = np.where(factor.positive, -self.rows[2], np.abs(self.rows[2]))
            factor = self.joint.factor(self.joint.random.cross(weights), self.prior[2])
        return factor.solve(self.gradient)


@dataclass(frozen=True)
class Mode:
    """The mode for each θ of a batch, and whether it was found."""

    point: Point
    found: Array


@dataclass(frozen=True)
class _Anchor:
    """A quadratic model of the rows' log densities, −½ weights·η² + pull·η, to start from."""

    weights: Array
    pull: Array
    cross: list[Array]


class ModeSearch:
    """Finds modes, starting each search from the last one that it was told to follow."""

    def __init__(self, extended: Extended, scale: Array | None) -> None:
        self.extended, self._scale = extended, scale
        self._last: Mode | None = None
        self._anchor: _Anchor | None = None
        self._home: Array | None = None  # the θ that every search starts from, once settled
        self._settled = False

    def find(self, theta: Array, *, follow: bool = False) -> Mode:
        if self._home is not None and not self._settled:
            self._find(self._home, follow=True)
            self._settled = True
        return self._find(theta, follow=follow and not self._settled)

    def settle(self, theta: Array) -> None:
        """Start from this θ for good, so that no later answer depends on the calls before it."""
        self._home, self._settled = theta[:, None], False

    def _find(self, theta: Array, *, follow: bool) -> Mode:
        last = self._last
        if last is not None and np.array_equal(last.point.joint.theta, theta):
            return last
        if not self._settled:
            self._last = last = None  # its rows would double the memory of this search
        with np.errstate(all="ignore"):
            mode = _climb(self._start(Joint(self.extended, theta)))
        if follow and mode.found.all():
            self._last, self._anchor = mode, self._anchor_at(mode.point)
        return mode

    def _start(self, joint: Joint) -> Point:
        zero = np.zeros((joint.random.n_nodes, joint.theta.shape[1]))
        if not joint.random.factors:
            return Point(joint, zero)
        anchor = self._anchor = self._anchor or self._anchor_at_data()
        _, slope, curvature = joint.prior(zero, 2)
        collected = joint.random.collect(anchor.pull - anchor.weights * joint.fixed)
        z = joint.factor(anchor.cross, curvature).solve(joint.gradient(collected, slope))
        point = Point(joint, z)
        if np.isfinite(point.value).all():
            return point
        valid = joint.random.node_blocks.spread(np.isfinite(point.block_values))
        return Point(joint, np.where(valid, z, 0))

    def _anchor_at(self, point: Point) -> _Anchor:
        weights = np.abs(point.rows[2])
        concave = point.rows[2].max() <= 0
        cross = point.cross if concave else self.extended.random.cross(weights)
        return _Anchor(weights, point.rows[1] + weights * point.eta, cross)

    def _anchor_at_data(self) -> _Anchor:
        observations = self.extended.observations
        family = observations.family
        eta = family.link.link(family.start(observations.y, observations.var_weights))
        weights = observations.working_weights(eta, self._scale)
        slope = family.kernel(observations.rows, eta, self._scale, 1)[1]
        return _Anchor(weights, slope + weights * eta, self.extended.random.cross(weights))


def _climb(point: Point) -> Mode:
    if not point.joint.random.factors:
        return Mode(point, np.isfinite(point.value))
    found, hopeless = np.zeros((2, point.z.shape[1]), bool)
    previous = np.full(len(found), np.inf)
    for _ in range(_MOST_STEPS):
        step = point.newton_step()
        size = np.sqrt(np.abs(step * point.gradient).max(axis=0))
        found |= (size < _TOLERANCE) | ((size < _STALLED) & (size > 0.9 * previous))
        hopeless |= ~np.isfinite(size + point.value)
        if (found | hopeless).all():
            break
        step[:, found | hopeless] = 0
        point, is_stuck = _advance(point, step, is_short=size.max() < _SAFE)
        hopeless, previous = hopeless | is_stuck, size
    return Mode(point, found & ~hopeless & point.factor.positive)


def _advance(point: Point, step: Array, is_short: bool) -> tuple[Point, Array]:
    """Take the step, shortened in each block until that block's value does not fall.

    Also say for which θ some block could not move, as at the edge of a link's range.
    """
    trial = Point(point.joint, point.z + step)
    if is_short and np.isfinite(trial.value).all():
        return trial, np.zeros(step.shape[1], bool)
    floor = point.block_values - 1e-7 * (1 + np.abs(point.block_values))
    for retreats in range(_MOST_RETREATS):
        fell = ~(trial.block_values >= floor) & np.isfinite(floor)
        is_at_edge = retreats >= _EDGE_RETREATS and np.isinf(trial.block_values[fell]).all()
        if is_at_edge or not fell.any():
            break
        step = np.where(point.joint.random.node_blocks.spread(fell), 0.3 * step, step)
        trial = Point(point.joint, point.z + step)
    return trial, fell.any(axis=0)
