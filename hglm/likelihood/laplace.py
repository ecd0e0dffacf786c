"""The Laplace approximation, and the part of its score that the ELA shares."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.design.random_part import Entries
from hglm.likelihood.extended import Point, Slopes
from hglm.likelihood.information import Changes
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.mode import Mode, ModeSearch
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import contract


class LaplaceLikelihood(Likelihood):
    """ℓ ≈ ℓe(θ, z̃) − ½ log |H / 2π|: exact with no effects, and in a linear mixed model."""

    def __init__(self, search: ModeSearch, *, is_exact: bool = False) -> None:
        extended = search.extended
        super().__init__(extended.parameters, extended.work, extended.observations.n_rows)
        self.search, self.extended = search, extended
        self.knows_exactly = is_exact
        self._find: Callable[..., Mode] = search.find  # the normal approximation to z | y
        if self.extended.random.terms:
            self.nanoseconds = 1e9 * search.seconds_for(self.extended) / self.work

    def informed(self, theta: Array) -> tuple[Array, Array, Array]:
        def of_chunk(chunk: Array) -> tuple[Array, Array, Array]:
            mode = self._find(chunk)
            return *self._at(mode, True, False), mode.point.coefficient_information()

        return self._informed_by(of_chunk, theta)

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        return self._at(self._find(theta, follow=follow), score, follow)

    def _at(self, mode: Mode, score: bool, follow: bool) -> tuple[Array, Array]:
        """Give ℓ and its score, from the normal approximation to z | y at a batch of θ."""
        point = mode.point
        value = point.value + 0.5 * (len(point.z) * LOG_2PI - point.factor.logdet)
        value = np.where(mode.found, value, -np.inf)
        return value, point.joint.score(laplace_slopes(point)) if score else point.joint.theta

    def _coefficient_information(self, theta: Array) -> Array:
        return self.mode(theta).coefficient_information()

    def mode(self, theta: Array) -> Point:
        return self.search.find(theta).point

    @property
    def _has_covariances_alone(self) -> bool:
        """Whether θ is β and one Λ for each term, whose effects are independent and normal."""
        terms, parameters = self.extended.random.terms, self.parameters
        size = sum(len(block.labels) for block in parameters.loadings if block.may_vanish)
        return size == parameters.dispersions.size and all(
            effect.is_normal and not term.structure for term in terms for effect in term.effects
        )

    def guess_information(self, theta: Array) -> Array | None:
        """Give the average information of the working linear model, if Λ is all that θ adds."""
        random, parameters = self.extended.random, self.parameters
        changes = Changes.at(random, parameters, theta) if self._has_covariances_alone else None
        if changes is None:
            return None
        point = self._normal_law(theta[:, None])
        z, blocks = point.z[:, 0], point.covariance_blocks()
        slopes = [
            0.5 * (t.view(z) @ t.view(z).T + block.sum(axis=(2, 3)) - t.n_levels * np.eye(t.width))
            for t, block in zip(random.terms, blocks, strict=False)
        ]
        average = changes.average(point.factor, point.joint.priors, z)[0]
        in_loadings = average - changes.second_order(slopes)
        return np.asarray(block_diag(point.coefficient_information()[0], in_loadings))

    def _normal_law(self, theta: Array) -> Point:
        """Give the normal approximation to z | y that `evaluate` has just found."""
        return self.mode(theta)


def laplace_slopes(point: Point) -> Slopes:
    """Give the score of Laplace's ℓ at a mode."""
    slopes = point.slopes()
    if point.joint.random.terms:
        add_moving_mode(slopes, point, point.gradient, point.factor.selected_inverse())
    return slopes


def add_moving_mode(slopes: Slopes, point: Point, gradient: Array, covariance: Entries) -> None:
    """Add to a score the total derivative of gradient′z̃ − ½⟨C, H⟩, as z̃ and H follow θ.

    Laplace has C = H⁻¹. The mode moves by H⁻¹ ∂∇ℓe/∂θ, so one adjoint solve serves all of θ.
    """
    # 1. Solve for the adjoint, and carry it to the rows.
    joint, random = point.joint, point.joint.random
    blocks = random.blocks(covariance)
    skew, halves = point.skewness(blocks, covariance[0])
    adjoint = point.factor.solve(gradient + skew)
    shift = joint.z_times(adjoint)
    halves *= 0.5

    # 2. The rows: θ changes their slopes, which move z̃, and their curvatures, which make up H.
    def change(second: Array, third: Array) -> Array:
        total = contract(second, shift)
        total += contract(third, halves, 2)
        return total

    slopes.held = slopes.held + change(*joint.density.held_slopes(point.eta, 2)[1:])
    predictors = change(*point.rows[2:])
    sums = random.zt_times(predictors)
    slopes.predictors = np.add(predictors, slopes.predictors, out=predictors)

    # 3. Each term's Λ and shapes
    traces = random.trace_slopes(point.cross, joint.loadings, blocks)
    for index, (term, prior) in enumerate(zip(random.terms, joint.priors, strict=True)):
        z, trace = term.view(point.z), traces[index]
        slope = slopes.loadings[index] + term.view(sums)[:, None] * z
        slope += term.view(point.sums)[:, None] * term.view(adjoint)
        slope[:, :, : trace.shape[2]] += trace  # one level holds a slope that all of them share
        slopes.loadings[index] = slope
        if prior.n_shapes:
            entries = random.prior_entries(index, covariance)
            correction = prior.shape_correction(z, term.view(adjoint), *entries)
            slopes.shapes[index] = slopes.shapes[index] + correction
