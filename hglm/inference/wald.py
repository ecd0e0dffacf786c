"""Errors from the inverse h-information.

Its blocks are Cov θ̂ = I⁻¹, where I is the information of ℓ, and
Cov(v̂ − v) = I_vv⁻¹ + (dṽ/dθ) I⁻¹ (dṽ/dθ)′. No matrix over all of v is ever formed.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import Parameters
from hglm.fitting import Estimate
from hglm.likelihood.posterior import LocalPosterior

_NO_INFORMATION = 1e-7  # a curvature in working units that rounding could give
_LOST_VARIANCE = 100  # in working units: such a logarithm or ρ has run to a boundary
_NEGLIGIBLE = 1e-4  # the share of a slope that may lie along a coefficient with no error
_CHUNK = 1_000_000  # slopes of targets in θ that are held at once


class Wald:
    """The normal approximation around an estimate.

    `root` has the principal axes of Cov θ̂ in the working values, each one standard error long. By
    default it comes from the estimate's information, and a flat direction counts as fixed.
    """

    def __init__(
        self, parameters: Parameters, estimate: Estimate, root: Array | None = None
    ) -> None:
        self.parameters, self.estimate = parameters, estimate
        self.root = _covariance_root(estimate) if root is None else root

    @cached_property
    def covariance(self) -> Array:
        return np.asarray(self.root @ self.root.T)

    @cached_property
    def is_regular(self) -> Array:
        """Which natural values have a Wald error that means something."""
        mask = np.ones(len(self.estimate.theta), bool)
        mask[[place for finding in self.estimate.findings for place in finding.parameters]] = False
        return mask

    @cached_property
    def is_lost(self) -> Array:
        """Which logarithms, logits or ρs have run to a boundary, where they are far from normal."""
        is_lost = ~self.is_regular | (np.diag(self.covariance) > _LOST_VARIANCE)
        is_lost[: self.parameters.n_coefficients] = False
        return np.asarray(is_lost & ~self.parameters.may_vanish)

    @cached_property
    def root_for_draws(self) -> Array:
        """A root without the axes on which a lost value runs off, unless coefficients go with it.

        The other axes may move a lost value too, as they do the zeros' intercept when only its
        sum with a contrast is finite.
        """
        parts = self.root[self.is_lost], self.root[: self.parameters.n_coefficients]
        is_lost, is_separated = ((x**2).sum(axis=0) > _LOST_VARIANCE for x in parts)
        kept = self.root[:, ~is_lost | is_separated]
        # The symmetric root is the same whichever signs rounding has given to the axes.
        return np.asarray(kept @ (kept / np.linalg.norm(kept, axis=0)).T)

    @cached_property
    def natural_root(self) -> Array:
        """A, with Cov θ̂ = AA′ in the natural values. It keeps digits that the product loses."""
        return np.asarray(self.parameters.jacobian(self.estimate.theta) @ self.root)

    @cached_property
    def natural_covariance(self) -> Array:
        """Cov θ̂ in the natural values, with NaN where a value is not regular."""
        covariance = self.natural_root @ self.natural_root.T
        return np.where(np.outer(self.is_regular, self.is_regular), covariance, np.nan)

    def rests_on_irregular(self, slopes: Array) -> Array:
        """Say which quantities, with these (n, size) slopes, follow a coefficient with no error."""
        labels = self.parameters.labels
        own = np.flatnonzero([x.is_coefficient or x.kind == "threshold" for x in labels])
        if self.is_regular[own].all():
            return np.zeros(len(slopes), bool)
        jacobian = self.parameters.jacobian(self.estimate.theta)[np.ix_(own, own)]
        moves = np.linalg.pinv(jacobian)[:, ~self.is_regular[own]]
        along = np.abs(slopes[:, own] @ moves) / np.linalg.norm(moves, axis=0)
        return np.asarray(~(along.max(axis=1) < _NEGLIGIBLE * np.linalg.norm(slopes, axis=1)))

    def variances(self, posterior: LocalPosterior, targets: Any) -> Array:
        """Give the variance of each target's estimate less its value, without unseen effects."""
        variances, length = np.empty(targets.size), max(_CHUNK // (len(self.root) or 1), 1)
        for rows in (slice(start, start + length) for start in range(0, targets.size, length)):
            chunk = targets.subset(rows)
            variances[rows] = posterior.variances(chunk) + self.propagate(posterior.slopes(chunk))
        return variances

    def propagate(self, slopes: Array) -> Array:
        """Give the variance that θ̂ passes on to quantities with these (n, size) slopes."""
        return np.asarray(((slopes @ self.root) ** 2).sum(axis=1))


def _covariance_root(estimate: Estimate) -> Array:
    if not np.isfinite(estimate.information).all():
        return np.full_like(estimate.information, np.nan)
    curvatures, axes = np.linalg.eigh(estimate.information)
    curvatures = np.abs(curvatures)
    if any(finding.kind == "separation" for finding in estimate.findings):
        curvatures = np.maximum(curvatures, 2 * _NO_INFORMATION)  # here flat means unknown
    is_curved = curvatures > _NO_INFORMATION
    return np.asarray(axes[:, is_curved] / np.sqrt(curvatures[is_curved]))
