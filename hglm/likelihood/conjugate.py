"""Closed forms for the Poisson–gamma and gamma–inverse-gamma models, with the log link.

In both, exp(±v) given y is gamma, with shape 1/λ + S and rate 1/λ + R for group sums S and R. So
the mode is explicit, and ℓ − ℓe(ṽ) is the Laplace term plus Stirling's remainder at that shape.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.families import Effect, Response, get_family
from hglm.families.links import Log
from hglm.likelihood.extended import Extended, Joint, Point
from hglm.likelihood.likelihood import Likelihood
from hglm.numerics.special import LOG_2PI, stirling_remainder, stirling_remainder_slope

_CONJUGATE_EFFECTS = {"gamma": "inverse_gamma", "exponential": "inverse_gamma"}
_LEAST_VARIANCE = 1e-60  # keeps 1/λ finite


def is_conjugate(family: Response, effects: Sequence[Sequence[Effect]]) -> bool:
    """Say whether a model has one random intercept, of the family's conjugate distribution."""
    names = [effect.name for columns in effects for effect in columns]
    if family.is_log_poisson:
        return names == ["gamma"]
    return names == [_CONJUGATE_EFFECTS.get(family.name)] and (
        type(family) is type(get_family(family.name)) and family.link == Log()
    )


@dataclass(frozen=True)
class GammaPosterior:
    """exp(sign·v) | y ~ Gamma(shape 1/λ + shape_sum, rate 1/λ + rate_sum), for each level."""

    sign: int
    sigma: Array
    row_shapes: Array
    shape_sum: Array
    rate_sum: Array

    @property
    def variance(self) -> Array:
        return np.asarray(np.maximum(self.sigma**2, _LEAST_VARIANCE))

    @property
    def shape(self) -> Array:
        return np.asarray(1 / self.variance + self.shape_sum)

    @property
    def mode(self) -> Array:
        """The mode of z = v/σ."""
        lam = self.variance
        log_ratio = np.log1p(lam * self.shape_sum) - np.log1p(lam * self.rate_sum)
        return np.asarray(self.sign * self.sigma * log_ratio / lam)


def _gamma_posterior(joint: Joint) -> GammaPosterior:
    observations, levels = joint.extended.observations, joint.random.terms[0].levels
    weights, sigma = observations.weights, joint.loadings[0][0, 0]
    if observations.family.discrete:
        shapes, rates = weights * observations.y, weights * np.exp(joint.fixed[0])
        return GammaPosterior(1, sigma, shapes, levels.sum(shapes), levels.sum(rates))
    shapes = weights * np.exp(-sum(joint.state.response))  # w/φ
    rates = shapes * observations.y * np.exp(-joint.fixed[0])
    return GammaPosterior(-1, sigma, shapes, 1 + levels.sum(shapes), levels.sum(rates))


class ConjugateLikelihood(Likelihood):
    """ℓ for one random intercept with the family's conjugate distribution."""

    knows_exactly = True  # ℓ − ℓe(ṽ) is free of β
    _last_mode: tuple[Point, GammaPosterior] | None = None

    def __init__(self, extended: Extended) -> None:
        super().__init__(extended.parameters, extended.work, extended.observations.n_rows)
        self.extended = extended

    def mode(self, theta: Array) -> Point:
        return self._mode(theta)[0]

    def _mode(self, theta: Array) -> tuple[Point, GammaPosterior]:
        last = self._last_mode
        if last is None or not np.array_equal(last[0].joint.theta, theta):
            joint = Joint(self.extended, theta.copy())
            posterior = _gamma_posterior(joint)
            self._last_mode = last = Point(joint, posterior.mode), posterior
        return last

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        point, posterior = self._mode(theta)
        lam, total, shape = posterior.variance, posterior.shape_sum, posterior.shape
        modification = 0.5 * (LOG_2PI - np.log1p(lam * total)) + stirling_remainder(shape)
        value = point.value + modification.sum(axis=0)
        if not score:
            return value, theta
        # With huge counts the rounding of ṽ shows in the rows' slopes; a Newton step removes it.
        joint, remainder = point.joint, stirling_remainder_slope(shape)
        slope = point.rows[1] + point.rows[2][0] * joint.z_times(point.newton_step()[0])
        held = joint.density.held_slopes(point.eta, 0)[0]
        slopes = joint.slopes(point.z, slope, joint.random.zt_times(slope), held)
        slopes.shapes[0] -= posterior.sigma * (total / (1 + lam * total) + 2 * remainder / lam**2)
        if len(held):
            levels = joint.random.terms[0].levels
            held -= posterior.row_shapes * levels.expand(remainder - 0.5 / shape)
        return value, joint.score(slopes)

    def _coefficient_information(self, theta: Array) -> Array:
        return self.mode(theta).coefficient_information()
