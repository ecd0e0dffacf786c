"""The mode z̃ of z | y and the curvature there, by Newton's method on each block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.extended import Extended, Joint, Point
from hglm.numerics.newton import maximise_batch
from hglm.numerics.stacks import contract

_TOLERANCE = 1e-9  # of a step, in conditional standard deviations
_ROW_SECONDS, _ENTRY_SECONDS = 1.6e-7, 4e-8  # over all steps, for a row and a number of the factor


@dataclass(frozen=True)
class Mode:
    """The mode for each θ of a batch, and whether it was found."""

    point: Point
    found: Array


@dataclass(frozen=True)
class _Quadratic:
    """A model of the rows' log densities, −½ η′·weights·η + linear′η, whose mode is a start."""

    weights: Array
    linear: Array
    cross: list[Array]


class ModeSearch:
    """Finds modes, starting each search from the last one that it was told to follow.

    `values` are rough values of the response's parameters, for the first search.
    """

    def __init__(self, extended: Extended, values: Sequence[Array]) -> None:
        self.extended, self._values = extended, values
        self._last: Mode | None = None
        self._quadratic: _Quadratic | None = None
        self._home: Array | None = None  # the θ that every search starts from, once settled
        self._settled = False

    @staticmethod
    def seconds_for(extended: Extended) -> float:
        """Roughly what a search takes for one θ of a batch."""
        observations, entries = extended.observations, extended.random.pattern.cost
        rows = _ROW_SECONDS * observations.family.cost * observations.n_rows
        return rows + _ENTRY_SECONDS * entries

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
            joint = Joint(self.extended, theta)
            if not joint.random.terms:
                point = joint.point(np.zeros((0, theta.shape[1])))
                return Mode(point, np.isfinite(point.value))
            point, found = maximise_batch(self._start(joint), _TOLERANCE)
            mode = Mode(point, found & point.factor.positive)
        if follow and mode.found.all():
            self._last = mode
            if self.extended.visits is None:
                self._quadratic = self._quadratic_at(point)
        return mode

    def _start(self, joint: Joint) -> Point:
        zero = np.zeros((joint.random.n_nodes, joint.theta.shape[1]))
        # An event indicator is no guide to its row's η, and a linear model needs none.
        if self._quadratic is None and (self.extended.hazard or self.extended.visits):
            return joint.point(zero)
        model = self._quadratic = self._quadratic or self._quadratic_at_data()
        _, slope, curvature = joint.prior(zero, 2)
        sums = joint.random.zt_times(model.linear - contract(model.weights, joint.fixed))
        z = joint.factor(model.cross, curvature).solve(joint.gradient(sums, slope))
        point = Point(joint, z)
        if np.isfinite(point.value).all():
            return point
        valid = joint.random.node_blocks.expand(np.isfinite(point.block_values))
        return Point(joint, np.where(valid, z, 0))

    def _quadratic_at(self, point: Point) -> _Quadratic:
        weights = point.positive_weights
        is_concave = len(weights) == 1 and point.rows[2].max() <= 0
        cross = point.cross if is_concave else self.extended.random.cross(weights)
        return _Quadratic(weights, point.rows[1] + contract(weights, point.eta), cross)

    def _quadratic_at_data(self) -> _Quadratic:
        observations, family = self.extended.observations, self.extended.observations.family
        density = observations.density(self._values)
        mean = family.start(observations.y, observations.var_weights)
        eta = density.with_mean(family.link.link(mean))
        weights, slope = observations.working_weights(eta, self._values), density(eta, 1)[1]
        weights[1:] = slope[1:] = 0  # the effects of other predictors start at zero
        linear = slope + contract(weights, eta)
        return _Quadratic(weights, linear, self.extended.random.cross(weights))
