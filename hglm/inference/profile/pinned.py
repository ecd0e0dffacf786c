"""h at a batch of θ, maximised over the effects while a spring pulls on one target for each θ.

h = ℓ(θ) + ℓe(θ, z) − ℓe(θ, z̃). An effect that the data never saw joins ℓe by its own density.
"""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.inference.profile.chains import Stretched
from hglm.inference.targets import Targets, Terms
from hglm.likelihood.extended import Joint
from hglm.likelihood.laplace import slopes_at
from hglm.likelihood.mode import ModeSearch, Point
from hglm.likelihood.protocol import batch_size
from hglm.numerics.optimize import Objective

_STEP = 1e-7  # in the working θ
_MOST_STEPS = 60
_MOST_BATCH = 128  # every target of a batch is formed at every θ of it


def unseen_density(terms: Terms, w: Array, order: int) -> Array:
    """Give log f(w) and its derivatives as (order + 1, *w.shape), for the unseen effects' z."""
    result = np.zeros((order + 1, *w.shape))
    for index, (effect, sigma) in enumerate(terms.unseen):
        result[:, index] = effect.log_density(w[index], sigma, order)
    return result


def unseen_modes(terms: Terms) -> tuple[Array, Array]:
    """Give the σ of the unseen effects and the modes of their z, each as (effects, n, B)."""
    sigmas = np.zeros((len(terms.unseen), *terms.fixed.shape))
    for index, (_, sigma) in enumerate(terms.unseen):
        sigmas[index] = sigma
    w = np.zeros_like(sigmas)
    for _ in range(_MOST_STEPS):
        _, slope, curvature = unseen_density(terms, w, 2)
        if not np.any(np.abs(slope) > 1e-10):
            break
        w -= slope / curvature / np.maximum(np.abs(sigmas * slope / curvature), 1)
    return sigmas, w


class PinnedH:
    """The spring of `paths.follow`, for linear targets of a formula model."""

    def __init__(
        self, objective: Objective, search: ModeSearch, targets: Targets, slopes: Array
    ) -> None:
        self._objective, self._search = objective, search
        self._targets, self._slopes = targets, slopes

    def __call__(self, theta: Array, chains: Array, aim: Array, slack: Array) -> Stretched:
        rows = chains % self._targets.size
        size = min(batch_size(self._search.extended.work), _MOST_BATCH)
        pieces = [slice(start, start + size) for start in range(0, len(rows), size)]
        parts = [self._pin(theta[:, at], rows[at], aim[at], slack[at]) for at in pieces]
        change, slope, reached, spread = (np.concatenate(x, -1) for x in zip(*parts, strict=True))
        value, score = self._objective.evaluate(theta)
        value, score = value + change, score + slope
        is_valid = np.isfinite(value) & np.isfinite(score).all(axis=0)
        stiffness = self._slopes[:, rows] / np.sqrt(spread)
        return Stretched(np.where(is_valid, value, -np.inf), score, reached, stiffness)

    def _pin(
        self, theta: Array, rows: Array, aim: Array, slack: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Give h − ℓ with the spring, its score, the target, and the variance that resists."""
        mode, targets = self._search.find(theta), self._targets.subset(rows)
        joint = mode.point.joint
        line = _Line(targets, joint)
        sigmas, modes = unseen_modes(line.terms)
        point, w, spread = _climb(mode.point, modes, line, sigmas, aim, slack)
        reached = line.at(point.z, w)
        tension = (aim - reached) / slack**2

        def direct(line: _Line) -> Array:  # what depends on θ other than through ℓe
            return np.asarray(tension * line.at(point.z, w) + line.unseen(w) - line.unseen(modes))

        score = joint.score(slopes_at(point)) - joint.score(slopes_at(mode.point))
        parameters, here = joint.extended.parameters, direct(line)
        score[: parameters.n_coefficients] += tension * parameters.unit * targets.columns.T
        for place in range(parameters.n_coefficients, len(theta)):
            ahead = Joint(joint.extended, theta + _STEP * np.eye(len(theta))[:, [place]])
            score[place] += (direct(_Line(targets, ahead)) - here) / _STEP
        change = point.value - mode.point.value + line.unseen(w) - line.unseen(modes)
        change -= 0.5 * (tension * slack) ** 2
        return np.where(mode.found, change, -np.inf), score, reached, spread


class _Line:
    """Target b at the b-th θ of a batch, as a linear function of z and of the unseen effects w."""

    def __init__(self, targets: Targets, joint: Joint) -> None:
        every = targets.terms(joint)
        self._batch = own = np.arange(len(every.fixed))

        def diagonal(x: Array) -> Array:
            return np.broadcast_to(x, (*x.shape[:-2], len(own), len(own)))[..., own, own]

        unseen = [(effect, diagonal(sigma)) for effect, sigma in every.unseen]
        self.terms = Terms(diagonal(every.fixed), every.nodes, diagonal(every.weights), unseen)

    def at(self, z: Array, w: Array) -> Array:
        terms = self.terms
        seen = terms.fixed + (terms.weights * z[terms.nodes, self._batch]).sum(axis=0)
        return np.asarray(seen + sum(s * x for (_, s), x in zip(terms.unseen, w, strict=True)))

    def unseen(self, w: Array) -> Array:
        return np.asarray(unseen_density(self.terms, w, 0)[0].sum(axis=0))

    def direction(self, z: Array) -> Array:
        """Give the target's gradient in z."""
        direction = np.zeros_like(z)
        np.add.at(direction, (self.terms.nodes, self._batch), self.terms.weights)
        return direction


def _climb(
    point: Point, w: Array, line: _Line, sigmas: Array, aim: Array, slack: Array
) -> tuple[Point, Array, Array]:
    """Maximise ℓe with the spring by Newton's method, in which the spring has rank one."""
    joint, direction = point.joint, line.direction(point.z)

    def height(point: Point, w: Array) -> Array:
        stretch = (aim - line.at(point.z, w)) / slack
        return np.asarray(point.value + line.unseen(w) - 0.5 * stretch**2)

    if not direction.size and not w.size:
        return point, w, slack**2
    for _ in range(_MOST_STEPS):
        factor = point.factor
        if not factor.positive.all():  # some links are not concave far from the mode
            factor = joint.factor(joint.random.cross(np.abs(point.rows[2])), point.prior[2])
        _, slope, curvature = unseen_density(line.terms, w, 2)
        free, along = factor.solve(point.gradient), factor.solve(direction)
        spread = slack**2 + (direction * along).sum(axis=0) - (sigmas**2 / curvature).sum(axis=0)
        gap = aim - line.at(point.z, w)
        tension = (gap - line.at(free, -slope / curvature) + line.terms.fixed) / spread
        step, w_step = free + tension * along, -(slope + tension * sigmas) / curvature
        gain = ((point.gradient + gap / slack**2 * direction) * step).sum(axis=0)
        gain += ((slope + gap / slack**2 * sigmas) * w_step).sum(axis=0)
        if not np.any(gain > 1e-10):
            break
        floor = height(point, w) - 1e-9 * (1 + np.abs(point.value))
        fraction = np.ones(len(aim))
        for _ in range(_MOST_STEPS // 2):
            trial = Point(joint, point.z + fraction * step), w + fraction * w_step
            fell = ~(height(*trial) >= floor) & np.isfinite(floor + gain)
            if not fell.any():
                break
            fraction[fell] *= 0.3
        point, w = trial
    return point, w, spread
