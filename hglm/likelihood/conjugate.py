"""Closed forms for the Poisson–gamma and gamma–inverse-gamma models, with the log link.

In both, exp(±v) given y is gamma, with shape 1/λ + S and rate 1/λ + R for group sums S and R. So
the mode is explicit, and ℓ − ℓe(ṽ) is the Laplace term plus Stirling's remainder at that shape.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.extended import Extended, Joint
from hglm.likelihood.mode import Point
from hglm.likelihood.protocol import Likelihood
from hglm.numerics.special import LOG_2PI, stirling_remainder, stirling_remainder_slope

# The effect distribution that is conjugate to each family.
CONJUGATE_EFFECTS = {"poisson": "gamma", "gamma": "inverse_gamma", "exponential": "inverse_gamma"}

_LEAST_VARIANCE = 1e-60  # keeps 1/λ finite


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


def gamma_posterior(joint: Joint, index: int, predictor: Array) -> GammaPosterior:
    """Give the distribution of one grouping's effects, given the rest of the linear predictor."""
    observations, levels = joint.extended.observations, joint.random.factors[index].levels
    weights, sigma = observations.weights, joint.loadings[index][0, 0]
    if joint.family.name == "poisson":
        shapes, rates = weights * observations.y, weights * np.exp(predictor)
        return GammaPosterior(1, sigma, shapes, levels.sum(shapes), levels.sum(rates))
    shapes = weights if joint.scale is None else weights / joint.scale
    rates = shapes * observations.y * np.exp(-predictor)
    return GammaPosterior(-1, sigma, shapes, 1 + levels.sum(shapes), levels.sum(rates))


class ConjugateLikelihood(Likelihood):
    """ℓ for one random intercept with the family's conjugate distribution."""

    knows_exactly = True  # ℓ − ℓe(ṽ) is free of β

    def __init__(self, extended: Extended) -> None:
        self.extended, self.work = extended, extended.work
        self.n_rows = extended.observations.n_rows
        self.n_coefficients = extended.parameters.n_coefficients

    def _mode(self, theta: Array) -> tuple[Point, GammaPosterior]:
        joint = Joint(self.extended, theta)
        posterior = gamma_posterior(joint, 0, joint.fixed)
        return Point(joint, posterior.mode), posterior

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        point, posterior = self._mode(theta)
        lam, total, shape = posterior.variance, posterior.shape_sum, posterior.shape
        modification = 0.5 * (LOG_2PI - np.log1p(lam * total)) + stirling_remainder(shape)
        value = point.value + modification.sum(axis=0)
        if not score:
            return value, theta
        # With huge counts the rounding of ṽ shows in the rows' slopes; a Newton step removes it.
        joint, remainder = point.joint, stirling_remainder_slope(shape)
        slope = point.rows[1] + point.rows[2] * joint.random.spread(
            joint.effects(point.newton_step())
        )
        scale = joint.scale_slopes(point.eta, 0)
        slopes = joint.slopes(
            point.z, slope, joint.random.collect(slope), scale[0] if scale else None
        )
        slopes.shape -= posterior.sigma * (total / (1 + lam * total) + 2 * remainder / lam**2)
        if slopes.log_scale is not None:
            in_total = joint.random.factors[0].levels.spread(remainder - 0.5 / shape)
            slopes.log_scale = slopes.log_scale - posterior.row_shapes * in_total
        return value, joint.score(slopes)

    def _coefficient_information(self, theta: Array) -> Array:
        point, _ = self._mode(theta)
        return point.joint.coefficient_information(-point.rows[2], point.factor)
