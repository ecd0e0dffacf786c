"""h at a batch of θ, maximised over the effects with a quadratic penalty on one target each.

h = ℓ(θ) + ℓe(θ, z) − ℓe(θ, z̃). An effect that the data never saw joins ℓe by its own density; its
standardised value is called w.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.extended import Joint, Point
from hglm.likelihood.likelihood import batch_size
from hglm.likelihood.mode import ModeSearch
from hglm.likelihood.targets import Linear, Targets
from hglm.numerics.newton import fall_below, maximise_batch

_STEP = 1e-7  # of a forward difference in the working θ
_TOLERANCE = 1e-5  # of a Newton step, in standard deviations
_ROUNDING = 1e-9  # relative, of ℓe
_MOST_BATCH = 128  # every target of a batch is formed at every θ of it
_MOST_SKEW_WORK = 3e7  # rows × directions; past it, blocks are large and v | y is close to normal


def pin(
    search: ModeSearch, targets: Targets, theta: Array, rows: Array, aim: Array, width: Array
) -> tuple[Array, Array, Array, Array]:
    """Meet `Pin`, a few θ at a time."""
    size = min(batch_size(search.extended.work), _MOST_BATCH)
    pieces = [slice(start, start + size) for start in range(0, len(rows), size)]
    parts = [_pin(search, targets.subset(rows[x]), theta[:, x], aim[x], width[x]) for x in pieces]
    change, score, reached, variance = (np.concatenate(x, -1) for x in zip(*parts, strict=True))
    return change, score, reached, variance


def _pin(
    search: ModeSearch, targets: Targets, theta: Array, aim: Array, width: Array
) -> tuple[Array, Array, Array, Array]:
    mode = search.find(theta)
    joint, parameters = mode.point.joint, search.extended.parameters
    line = _Line(targets, joint)
    start = _Penalised(mode.point, _unseen_modes(line.linear), line, aim, width)
    best = maximise_batch(start, _TOLERANCE)[0] if start.position.size else start
    multiplier = (aim - best.reached) / width**2

    def direct(line: _Line) -> Array:  # what depends on θ other than through ℓe
        unseen = line.unseen(best.w) - line.unseen(start.w)
        return np.asarray(multiplier * line.at(best.point.z, best.w) + unseen)

    score, here = joint.score(best.point.slopes()) - joint.score(mode.point.slopes()), direct(line)
    p = parameters.n_coefficients
    score[:p] += multiplier * parameters.unit * targets.columns.T
    for place in range(p, len(theta)):
        ahead = Joint(joint.extended, theta + _STEP * np.eye(len(theta))[:, [place]])
        score[place] += (direct(_Line(targets, ahead)) - here) / _STEP
    change = best.height - mode.point.value - line.unseen(start.w)
    return np.where(mode.found, change, -np.inf), score, best.reached, best.newton[2]


class _Line:
    """Target b at the b-th θ of a batch, as a linear function of z and w."""

    def __init__(self, targets: Targets, joint: Joint) -> None:
        every = targets.linear(joint)
        self._batch = batch = np.arange(len(every.fixed))

        def diagonal(x: Array) -> Array:
            shape = *np.shape(x)[:-2], len(batch), len(batch)
            return np.broadcast_to(x, shape)[..., batch, batch]

        unseen = [(effect, diagonal(sigma)) for effect, sigma in every.unseen]
        weights = diagonal(every.weights)
        self.linear = Linear(diagonal(every.fixed), every.nodes, weights, unseen)
        self.sigmas = _sigmas(self.linear)
        self.direction = np.zeros((joint.random.n_nodes, len(batch)))  # the gradient in z
        np.add.at(self.direction, (every.nodes, batch), weights)

    def at(self, z: Array, w: Array) -> Array:
        seen = (self.linear.weights * z[self.linear.nodes, self._batch]).sum(axis=0)
        return np.asarray(self.linear.fixed + seen + (self.sigmas * w).sum(axis=0))

    def unseen(self, w: Array) -> Array:
        return np.asarray(_unseen_density(self.linear, w, 0)[0].sum(axis=0))


@dataclass(frozen=True)
class _Penalised:
    """ℓe less the penalty ½((target − aim) / width)²: an `Iterate` in (z, w)."""

    point: Point
    w: Array
    line: _Line
    aim: Array
    width: Array

    @property
    def position(self) -> Array:
        return np.vstack([self.point.z, self.w])

    @cached_property
    def reached(self) -> Array:
        return self.line.at(self.point.z, self.w)

    @cached_property
    def height(self) -> Array:
        miss = (self.aim - self.reached) / self.width
        return np.asarray(self.point.value + self.line.unseen(self.w) - 0.5 * miss**2)

    @cached_property
    def newton(self) -> tuple[Array, Array, Array]:
        """The step, its length, and width² + Var(target): the penalty adds rank one to H."""
        line, point, shortfall = self.line, self.point, self.aim - self.reached
        _, slope, curvature = _unseen_density(line.linear, self.w, 2)
        gradient = np.vstack([point.gradient, slope])
        direction = np.vstack([line.direction, line.sigmas])
        factor = point.uphill_factor
        free = np.vstack([factor.solve(point.gradient), -slope / curvature])
        along = np.vstack([factor.solve(line.direction), -line.sigmas / curvature])
        variance = self.width**2 + (direction * along).sum(axis=0)
        step = free + (shortfall - (direction * free).sum(axis=0)) / variance * along
        gain = ((gradient + shortfall / self.width**2 * direction) * step).sum(axis=0)
        return step, np.sqrt(np.abs(gain)), variance

    def newton_step(self) -> tuple[Array, Array]:
        return self.newton[:2]

    def at(self, position: Array) -> _Penalised:
        z, w = np.split(position, [len(self.point.z)])
        return replace(self, point=self.point.at(z), w=w)

    def fall(self, start: _Penalised) -> Array:
        return fall_below(self.height, start.height, _ROUNDING)


def _sigmas(linear: Linear) -> Array:
    """Stack the σ of the unseen effects, as (effects, n, B)."""
    sigmas = np.zeros((len(linear.unseen), *linear.fixed.shape))
    for index, (_, sigma) in enumerate(linear.unseen):
        sigmas[index] = sigma
    return sigmas


def _unseen_density(linear: Linear, w: Array, order: int) -> Array:
    """Give log f(w) and its derivatives as (order + 1, *w.shape)."""
    result = np.zeros((order + 1, *w.shape))
    for index, (effect, sigma) in enumerate(linear.unseen):
        result[:, index] = effect.log_density(w[index], sigma, order)
    return result


def _unseen_modes(linear: Linear) -> Array:
    modes = _sigmas(linear)
    for mode, (effect, sigma) in zip(modes, linear.unseen, strict=True):
        mode[...] = effect.standard_mode(sigma)
    return modes


def _unseen_normal(linear: Linear) -> tuple[Array, Array, Array]:
    """Give the σ, the mode and the standard deviation at the mode of each w."""
    modes = _unseen_modes(linear)
    return _sigmas(linear), modes, (-_unseen_density(linear, modes, 2)[2]) ** -0.5


def unseen_peak(linear: Linear) -> tuple[Array, Array]:
    """Meet `LocalPosterior.unseen_peak`."""
    sigmas, modes, deviations = _unseen_normal(linear)
    return (sigmas * modes).sum(axis=0)[:, 0], ((sigmas * deviations) ** 2).sum(axis=0)[:, 0]


def departures(mode: Point, linear: Linear, offsets: Array) -> list[tuple[Array, Array]]:
    """Meet `LocalPosterior.departures`."""
    sigmas, modes, deviations = _unseen_normal(linear)
    steps, top = np.sign(sigmas) * deviations * offsets, _unseen_density(linear, modes, 0)[0]
    falls = np.stack([top - _unseen_density(linear, modes + s * steps, 0)[0] for s in (-1, 1)], 1)
    unseen = zip(np.abs(sigmas * deviations)[:, :, 0], np.sqrt(2 * falls), strict=True)
    return [*_seen_departures(mode, linear, offsets), *unseen]


def _seen_departures(mode: Point, linear: Linear, offsets: Array) -> list[tuple[Array, Array]]:
    """Move z along H⁻¹ times each target. Targets in different blocks move at the same time."""
    joint, random, weights = mode.joint, mode.joint.random, linear.weights[:, :, 0]
    if not weights.size or joint.extended.visits is not None:  # which leaves v | y normal
        return []
    codes = random.node_blocks.codes[linear.nodes]
    blocks = np.where(weights != 0, codes, -1).max(axis=0)
    deviations = linear.deviation(mode.factor)[:, 0]
    moved = np.flatnonzero(((codes == blocks) | (weights == 0)).all(axis=0) & (deviations > 0))
    keys = np.vstack([blocks, linear.nodes, weights])[:, moved]
    _, first, inverse = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    distinct = moved[first]  # in order of their blocks
    turns = np.arange(len(distinct)) - np.searchsorted(blocks[distinct], blocks[distinct])
    if not moved.size or (turns.max() + 1) * joint.extended.work > _MOST_SKEW_WORK:
        return []
    found = np.empty((2, len(distinct), len(offsets)))
    for turn in range(turns.max() + 1):
        now, direction = distinct[turns == turn], np.zeros(len(mode.z))
        np.add.at(direction, linear.nodes[:, now], weights[:, now] / deviations[now])
        steps = mode.factor.solve(direction[:, None]) * offsets
        for side, sign in enumerate((-1, 1)):
            z = mode.z + sign * steps
            values = random.row_blocks.sum(joint.density(joint.predictors(z), 0)[0])
            values += random.node_blocks.sum(joint.prior(z, 0)[0])
            found[side, turns == turn] = np.sqrt(2 * (mode.block_values - values))[blocks[now]]
    root_deviances = np.tile(offsets, (2, len(deviations), 1))
    root_deviances[:, moved] = found[:, inverse.ravel()]
    return [(deviations, root_deviances)]
