"""v | y, θ for a user's model, whose targets are its effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.generic.differences import line_derivatives, stencil
from hglm.generic.marginal import Marginal, is_sampled
from hglm.generic.modes import Modes, find_modes
from hglm.generic.ranges import Frame, Ranges
from hglm.likelihood.posterior import Group, LocalPosterior, Pin
from hglm.numerics.rules import log_normal_density, product_rule
from hglm.numerics.sampling.laws import KNOTS, Laws
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.sample import Sample

_CELLS = 50_000  # effects times θ in one pass
_UNIT = 0.5  # of the knots, in standard deviations: close enough for the cliff of a log-gamma
_ACROSS = 7  # nodes in each of a block's other dimensions
_LEAST_FOUND = 0.99  # of the weight of θ, at which the effects must have a mode
_CHEAPER = 10  # how many of a user's densities count as one row of a design, in budgets of time


@dataclass(frozen=True)
class Places:
    """Some of the flattened effects."""

    places: Array

    @property
    def size(self) -> int:
        return len(self.places)

    @property
    def digest(self) -> bytes:
        return self.places.tobytes()

    def subset(self, rows: slice | Array) -> Places:
        return Places(self.places[rows])


class GenericPosterior(LocalPosterior):
    """Independent blocks of effects, whose derivatives are differences of the user's density."""

    def __init__(self, marginal: Marginal, frame: Frame, theta: Array) -> None:
        self._marginal, self._frame, self.theta = marginal, frame, theta
        self._layout = layout = marginal.joint.layout
        supports = zip(layout.support.low[:, None], layout.support.high[:, None], strict=True)
        self.groups = [Group(layout.name, layout.terms, [Ranges(*ends) for ends in supports])]
        self.n_effects, self._k = int(np.prod(layout.size)), len(layout.terms)

    @property
    def description(self) -> str:
        if is_sampled(self._k):
            return "approximated along the line of the other effects' conditional means"
        return "integrated numerically"

    def at(self, theta: Array) -> Self:
        return type(self)(self._marginal, self._frame, theta)

    def levels(self, index: int) -> pd.Index:
        return self._layout.levels

    def effects(self, index: int) -> Places:
        return Places(np.arange(self.n_effects))

    def modes(self, targets: Places) -> Array:
        return np.asarray(self._modes.v.ravel()[targets.places])

    def variances(self, targets: Places) -> Array:
        return np.asarray(self._modes.deviations.ravel()[targets.places] ** 2)

    def slopes(self, targets: Places) -> Array:
        return np.asarray(self._slopes[targets.places])

    def covariance_times(self, matrix: Array) -> Array:
        root = self._modes.root[0]  # which is symmetric
        return np.asarray(root @ root @ matrix.reshape(*root.shape[:2], -1)).reshape(matrix.shape)

    def work(self, with_coefficients: bool = False) -> int:
        points = self._k * len(KNOTS) * _other_dimensions(self._k)[1].size
        return self._marginal.joint.work * points // _CHEAPER

    def mixture(self, targets: Places, sample: Sample) -> Mixture:
        laws, modes = self.remember(sample.theta.tobytes(), partial(self._laws, sample.theta))
        weights = sample.weights * modes.found
        if weights.sum() < _LEAST_FOUND:
            raise ModelError(
                "The effects have no mode at over 1% of the draws of the parameters. Give `bounds` "
                "that keep the parameters where the model is defined."
            )
        return Mixture(laws.take(targets.places), weights / weights.sum())

    def draw(self, theta: Array, standard: Array) -> list[Array]:
        laws, modes = self._laws(theta)
        scores = (modes.around(standard.T.reshape(modes.v.shape)) - modes.v) / modes.deviations
        v = np.where(modes.found, laws.at_scores(scores.reshape(theta.shape[1], -1).T), np.nan)
        return [v.reshape(*self._layout.size, -1)]

    def pin(self, targets: Places) -> Pin:
        return partial(self._pin, targets.places)

    def _pin(
        self, places: Array, theta: Array, rows: Array, aim: Array, width: Array
    ) -> tuple[Array, Array, Array, Array]:
        marginal, frame, members = self._marginal, self._frame, np.arange(len(rows))
        (blocks, terms), params = np.divmod(places[rows], self._k), frame.natural(theta).T

        def height(live: Array, v: Array) -> Array:
            values, each = marginal.joint(params[live], v), np.arange(len(live))
            violation = (aim[live] - v[..., each, blocks[live], terms[live]]) / width[live]
            values[..., each, blocks[live]] -= 0.5 * violation**2
            return values

        free = marginal.modes(params)
        pinned = find_modes(height, free, len(rows))
        offsets = frame.unit * stencil(len(theta), mixed=False)[:, None]
        near = frame.ranges.bounded(frame.free(theta) + offsets)
        falls = (marginal.joint(near, pinned.v) - marginal.joint(near, free.v))[:, members, blocks]
        return (
            (pinned.values - free.values)[members, blocks],
            line_derivatives(falls)[0].T,
            pinned.v[members, blocks, terms],
            width**2 + free.deviations[members, blocks, terms] ** 2,
        )

    @cached_property
    def _modes(self) -> Modes:
        if not self.theta.any():
            return self._marginal.start_modes
        return self._marginal.modes(self._frame.natural(self.theta)[None])

    @cached_property
    def _slopes(self) -> Array:
        near = self._frame.natural((self.theta + stencil(len(self.theta), mixed=False)).T).T
        return line_derivatives(self._marginal.modes(near).v.reshape(len(near), -1))[0]

    def _laws(self, theta: Array) -> tuple[Laws, Modes]:
        """Give the laws of all the effects at each θ, and the modes."""
        params, step = self._frame.natural(theta).T, max(_CELLS // self.n_effects, 1)
        modes = self._marginal.modes(params)
        pieces = [slice(start, start + step) for start in range(0, len(params), step)]
        with np.errstate(all="ignore"):
            parts = [_laws(self._marginal, params[x], modes.take(x)) for x in pieces]
            return Laws.side_by_side(parts).cleared(~modes.found), modes


def _laws(marginal: Marginal, params: Array, modes: Modes) -> Laws:
    (count, blocks, k), deviations = modes.v.shape, modes.deviations
    nodes, log_weights = _other_dimensions(k)
    log_density = np.empty((len(KNOTS), count, blocks, k))
    for term in range(k):
        # A reflection takes the first axis of the standard points to the one that moves this term.
        along = modes.root[:, :, term] / deviations[:, :, term, None]
        sign = np.where(along[..., :1] < 0, -1, 1)
        mirror = along + sign * np.eye(k)[0]
        mirror /= np.linalg.norm(mirror, axis=-1, keepdims=True)
        projections = (mirror @ nodes.T).transpose(2, 0, 1)[..., None]
        across = nodes[:, None, None] - 2 * mirror * projections
        for place, knot in enumerate(_UNIT * KNOTS):
            values = marginal.joint(params, modes.around(knot * along + across))
            values += log_weights[:, None, None]
            log_density[place, :, :, term] = special.logsumexp(values, axis=0)
    laws = Laws.from_log_density(log_density.reshape(len(KNOTS), count, -1).swapaxes(1, 2))
    return laws.affine(modes.v.reshape(count, -1).T, _UNIT * deviations.reshape(count, -1).T)


def _other_dimensions(k: int) -> tuple[Array, Array]:
    """Give points (S, k) whose first coordinate is zero, and their log weights."""
    if k == 1 or is_sampled(k):
        return np.zeros((1, k)), np.zeros(1)
    rule = product_rule(_ACROSS, k - 1, False)
    log_weights = rule.log_weights - log_normal_density(rule.points).sum(axis=0)
    return np.insert(rule.points.T, 0, 0, axis=1), log_weights
