"""Errors from the inverse h-information.

Its blocks are Cov θ̂ = I⁻¹, where I is the information of ℓ, and
Cov(v̂ − v) = I_vv⁻¹ + (dṽ/dθ) I⁻¹ (dṽ/dθ)′. No matrix over all of v is ever formed.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.fitting import Estimate
from hglm.inference.targets import Targets
from hglm.likelihood.extended import Joint
from hglm.likelihood.mode import Point
from hglm.likelihood.problem import Problem

_FLAT = 1e-7  # curvature in working units, below which a direction carries no information
_STEP = 1e-5


class Wald:
    """The normal approximation around a fit."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self.problem, self.estimate = problem, estimate

    @cached_property
    def covariance(self) -> Array:
        """Cov θ̂ in the working values. A flat direction counts as fixed."""
        return self.root @ self.root.T

    @cached_property
    def root(self) -> Array:
        """The principal axes of `covariance`, each one standard error long."""
        information = self.estimate.information
        if not np.isfinite(information).all():
            return np.full_like(information, np.nan)
        curvatures, axes = np.linalg.eigh(information)
        if any(finding.kind == "separation" for finding in self.estimate.findings):
            curvatures = np.maximum(np.abs(curvatures), 2 * _FLAT)  # here flat means unknown
        is_curved = np.abs(curvatures) > _FLAT
        return np.asarray(axes[:, is_curved] / np.sqrt(np.abs(curvatures[is_curved])))

    @cached_property
    def is_regular(self) -> Array:
        """Which natural values have a Wald error that means something."""
        mask = np.ones(len(self.estimate.theta), bool)
        mask[[place for finding in self.estimate.findings for place in finding.parameters]] = False
        return mask

    @cached_property
    def natural_covariance(self) -> Array:
        """Cov θ̂ in the natural values, with NaN where a value is not regular."""
        jacobian = self.problem.parameters.jacobian(self.estimate.theta)
        covariance = jacobian @ self.covariance @ jacobian.T
        return np.where(np.outer(self.is_regular, self.is_regular), covariance, np.nan)

    @cached_property
    def mode(self) -> Point:
        """ℓe at (θ̂, ẑ)."""
        return self.problem.search.find(self.estimate.theta[:, None]).point

    def estimates(self, targets: Targets) -> Array:
        return _values(targets, self.mode.joint, self.mode.z)[:, 0]

    def sensitivity(self, targets: Targets) -> Array:
        """Differentiate the targets' estimates in the working θ, as (n, size)."""
        terms = targets.terms(self.mode.joint, with_unseen=False)
        coefficients = self.problem.parameters.unit * targets.columns
        for nodes, weights in zip(terms.nodes, terms.weights, strict=True):
            coefficients += weights * self._mode_slopes[nodes]
        ends = [_values(targets, joint, z) for joint, z in self._neighbours]
        slopes = [
            (ahead - behind) / (2 * _STEP)
            for ahead, behind in zip(ends[::2], ends[1::2], strict=True)
        ]
        return np.hstack([coefficients, *slopes])

    def variances(self, targets: Targets, *, with_unseen: bool = True) -> Array:
        """Give the variance of each target's estimate less its true value."""
        variances = np.empty(targets.size)
        for rows, chunk in targets.in_chunks(2 * len(self.estimate.theta)):
            terms = chunk.terms(self.mode.joint, with_unseen=with_unseen)
            given_theta = terms.variance(self.mode.factor) + terms.unseen_variance
            variances[rows] = given_theta[:, 0] + self.propagate(self.sensitivity(chunk))
        return np.asarray(np.maximum(variances, 0))

    def propagate(self, slopes: Array) -> Array:
        """Give the variance that θ̂ passes on to quantities with these (n, size) slopes."""
        return np.asarray(((slopes @ self.covariance) * slopes).sum(axis=1))

    @cached_property
    def _mode_slopes(self) -> Array:
        return mode_slopes(self.mode)

    @cached_property
    def _neighbours(self) -> list[tuple[Joint, Array]]:
        """The modes a small step to either side of each dispersion, without their rows' arrays."""
        theta, search = self.estimate.theta, self.problem.search
        search.find(theta[:, None])
        steps = _STEP * np.eye(len(theta))[self.problem.parameters.n_coefficients :]
        points = (search.find((theta + s * step)[:, None]).point for step in steps for s in (1, -1))
        return [(point.joint, point.z) for point in points]


def mode_slopes(mode: Point) -> Array:
    """Give dz̃/dβ = −H⁻¹Λ′Z′WX at one θ, in the working coefficients."""
    joint, extended = mode.joint, mode.joint.extended
    collected = joint.random.collect(mode.rows[2] * extended.columns)
    loaded = joint.random.load(joint.loadings, collected[:, :, None], transposed=True)
    return np.asarray(extended.parameters.unit * mode.factor.solve(loaded)[:, :, 0])


def _values(targets: Targets, joint: Joint, z: Array) -> Array:
    return targets.terms(joint, with_unseen=False).at(z)
