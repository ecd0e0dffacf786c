"""Profile intervals for a user's model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.generic.differences import slopes_and_bends, stencil
from hglm.generic.marginal import Working
from hglm.generic.modes import find_modes
from hglm.generic.wald import Wald
from hglm.inference.profile.chains import Peak, Stretched
from hglm.inference.profile.density import Densities
from hglm.inference.profile.limits import profile_limits
from hglm.inference.profile.paths import follow

_END = 25.0  # a bounded parameter whose free value has moved this far has reached its bound


@dataclass(frozen=True)
class _Peak(Peak):
    """On a log scale it is a parameter at its bound, not at zero, that has no slope."""

    inward: Array

    def off_saddles(self, theta: Array) -> Array:
        inward = self.inward[:, None]
        return np.where(np.sign(inward) * (inward - theta) > 4, inward, theta)


class Profile:
    """The profile likelihood for θ, and the normalised profile h-likelihood for v."""

    def __init__(self, wald: Wald) -> None:
        self._wald, self._fit = wald, wald.fit
        fit = wald.fit
        self._objective = Working(fit.marginal, fit.frame)
        zero, noise = np.zeros(len(fit.root)), self._objective.slack
        self._peak = _Peak(zero, fit.loglike, fit.rough_root, zero > 0, noise, fit.inward)
        self._limits: dict[float, Array] = {}

    def parameters(self, alpha: float) -> tuple[Array, Array]:
        frame, size = self._fit.frame, len(self._fit.root)
        if alpha not in self._limits:
            axes = np.hstack([-np.eye(size), np.eye(size)])
            inward = axes.T @ self._fit.inward
            edges = np.tile(np.where(frame.ranges.is_bounded, _END / frame.unit, np.inf), 2)

            def coordinate(theta: Array, chains: Array) -> tuple[Array, Array]:
                return (axes[:, chains] * theta).sum(axis=0), axes[:, chains]

            edges = np.where(inward < 0, 0, edges + inward)
            reached, _ = profile_limits(
                self._objective, self._peak, coordinate, edges, alpha, frame.names * 2
            )
            self._limits[alpha] = frame.natural(reached.reshape(2, size).T * [-1, 1]).T
        lower, upper = self._limits[alpha].copy()
        return lower, upper

    def effects(self, alpha: float) -> tuple[Array, Array, Array]:
        lower, upper = self._densities.at_scores(special.ndtri(alpha / 2) * np.array([1, -1])).T
        return self._densities.deviation, lower, upper

    @cached_property
    def _densities(self) -> Densities:
        fit, wald = self._fit, self._wald
        spread = fit.marginal.modes(fit.frame.natural(fit.inward)[None]).deviations.ravel()
        return follow(self._peak, self._pinned, wald.modes.v.ravel(), wald.slopes.T, spread)

    def _pinned(self, theta: Array, chains: Array, aim: Array, slack: Array) -> Stretched:
        """Maximise h over v at each θ, while a spring pulls on one effect."""
        marginal, frame, count = self._fit.marginal, self._fit.frame, len(chains)
        places, members = chains % self._wald.modes.v.size, np.arange(count)
        blocks, terms = np.divmod(places, len(marginal.joint.layout.terms))
        params = frame.natural(theta).T

        def height(live: Array, v: Array) -> Array:
            values, own = marginal.joint(params[live], v), np.arange(len(live))
            stretch = (aim[live] - v[..., own, blocks[live], terms[live]]) / slack[live]
            values[..., own, blocks[live]] -= 0.5 * stretch**2
            return values

        free = marginal.modes(params)
        pinned = find_modes(height, free, count)
        near = frame.ranges.bounded(
            frame.free(theta) + frame.unit * stencil(len(theta), mixed=False)[:, None]
        )
        falls = (marginal.joint(near, pinned.v) - marginal.joint(near, free.v))[:, members, blocks]
        value, score = self._objective.evaluate(theta)
        value = value + (pinned.values - free.values)[members, blocks]
        score = score + slopes_and_bends(falls)[0].T
        is_valid = np.isfinite(value) & np.isfinite(score).all(axis=0)
        spread = np.hypot(slack, free.deviations[members, blocks, terms])
        reached = pinned.v[members, blocks, terms]
        stiffness = self._wald.slopes[places].T / spread
        return Stretched(np.where(is_valid, value, -np.inf), score, reached, stiffness)
