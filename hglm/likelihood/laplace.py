"""The Laplace approximation, and the part of its score that the ELA shares."""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.extended import Slopes
from hglm.likelihood.mode import ModeSearch, Point
from hglm.likelihood.protocol import Likelihood
from hglm.likelihood.random_part import Entries
from hglm.numerics.special import LOG_2PI


class LaplaceLikelihood(Likelihood):
    """ℓ ≈ ℓe(θ, z̃) − ½ log |H / 2π|: exact with no effects, and in a linear mixed model."""

    def __init__(self, search: ModeSearch, *, is_exact: bool = False) -> None:
        self.search, self.extended = search, search.extended
        self.n_coefficients = self.extended.parameters.n_coefficients
        self.work, self.n_rows = self.extended.work, self.extended.observations.n_rows
        self.knows_exactly = is_exact

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        mode = self.search.find(theta, follow=follow)
        point = mode.point
        value = point.value + 0.5 * (len(point.z) * LOG_2PI - point.factor.logdet)
        value = np.where(mode.found, value, -np.inf)
        if not score:
            return value, theta
        slopes = slopes_at(point)
        if point.joint.random.factors:
            add_moving_mode(slopes, point, point.gradient, point.factor.selected_inverse())
        return value, point.joint.score(slopes)

    def _coefficient_information(self, theta: Array) -> Array:
        point = self.search.find(theta).point
        return point.joint.coefficient_information(-point.rows[2], point.factor)


def slopes_at(point: Point) -> Slopes:
    """Give the score of ℓe in θ with z held at the point."""
    scale = point.joint.scale_slopes(point.eta, 0)
    return point.joint.slopes(point.z, point.rows[1], point.collected, scale[0] if scale else None)


def skewness_pull(point: Point, blocks: list[Array], diagonal: Array) -> tuple[Array, Array]:
    """Differentiate −½⟨K, H⟩ in z, and give the diagonal of ZΛKΛ′Z′ that this takes.

    With K = H⁻¹, H⁻¹ times the first result is the leading term of E(z | y) − z̃.
    """
    joint = point.joint
    leverage = joint.random.leverage(joint.loadings, blocks)
    collected = joint.random.collect(point.rows[3] * leverage)
    return 0.5 * joint.gradient(collected, diagonal * point.prior[3]), leverage


def add_moving_mode(slopes: Slopes, point: Point, gradient: Array, spread: Entries) -> None:
    """Add to a score the total derivative of gradient′z̃ − ½⟨spread, H⟩, as z̃ and H follow θ.

    Laplace has `spread` = H⁻¹. The mode moves by H⁻¹ ∂∇ℓe/∂θ, so one solve serves all of θ.
    """
    joint, random = point.joint, point.joint.random
    blocks = random.blocks(spread)
    skew, leverage = skewness_pull(point, blocks, spread[0])
    pull = point.factor.solve(gradient + skew)
    shift = random.spread(joint.effects(pull))

    leverage *= 0.5
    if (scale := joint.scale_slopes(point.eta, 2)) is not None:
        slopes.log_scale = slopes.log_scale + scale[1] * shift + scale[2] * leverage
    predictor = np.multiply(shift, point.rows[2], out=shift)
    predictor += np.multiply(leverage, point.rows[3], out=leverage)
    collected = random.collect(predictor)
    slopes.predictor = np.add(predictor, slopes.predictor, out=predictor)
    traces = random.trace_slopes(point.cross, joint.loadings, blocks)
    for index, (factor, prior) in enumerate(zip(random.factors, joint.priors, strict=True)):
        z, own_pull, trace = factor.view(point.z), factor.view(pull), traces[index]
        slope = slopes.loadings[index] + factor.view(collected)[:, None] * z
        slope += factor.view(point.collected)[:, None] * own_pull
        slope[:, :, : trace.shape[2]] += trace  # one level holds a slope that all of them share
        slopes.loadings[index] = slope
        if prior.has_shape:
            off = spread[1][random.prior_spans[index]].reshape(factor.width, -1, z.shape[2])
            own = factor.view(spread[0])
            factor.view(slopes.shape)[...] += prior.shape_correction(z, own_pull, own, off)
