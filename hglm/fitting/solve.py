"""Maximise one likelihood, by ML or REML, and give the whole θ and its information."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.design.parameters import ModelParameters
from hglm.likelihood.likelihood import Likelihood
from hglm.numerics.optimize import MOST_ITERATIONS, Objective, Optimum, maximise

# Gains at which a rough search stops: to start another, and to compare the heights of peaks
_NEAR, _ROUGH, _ROUGH_IF_CLOSED = 0.5, 1e-3, 1e-4
_ROUGH_STEPS = 30  # a start that needs more is not near a peak
_VANISHED = 0.01  # standard errors from zero, within which zero itself is tried
_NO_LOSS, _NOISE_SHARE = 1e-7, 1e-3  # what that may cost ℓ; little of a rule's noise acts so near
_LEAST_CURVATURE = 1e-12  # gives a flat direction a large, finite error
_SINGULAR = 1e-15  # a relative eigenvalue that is rounding error


@dataclass(frozen=True)
class Solver:
    """The options of one fit that every maximisation in it shares."""

    parameters: ModelParameters
    is_linear: bool
    reml: bool
    maxiter: int
    report: Callable[[float], None]

    def approach(
        self,
        likelihood: Likelihood,
        start: Array,
        guide: Array | None = None,
        most_steps: int = MOST_ITERATIONS,
    ) -> Optimum:
        """Come within about a standard error of the maximum likelihood, in `most_steps` steps."""
        maxiter = min(self.maxiter, most_steps)
        return maximise(likelihood, start, guide, rough=_NEAR, maxiter=maxiter, report=self.report)

    def rough_peak(
        self, likelihood: Likelihood, start: Array, most_steps: int = _ROUGH_STEPS
    ) -> tuple[float, Array]:
        """Give the height and the place of the peak above `start`, roughly and quickly."""
        maxiter, p = min(self.maxiter, most_steps), self.parameters.n_coefficients
        if likelihood.has_closed_profile:
            profile = likelihood.profile(start, reml=self.reml)
            optimum = maximise(profile, start[p:], rough=_ROUGH_IF_CLOSED, maxiter=maxiter)
            return optimum.value, np.append(start[:p], optimum.theta)
        optimum = maximise(likelihood, start, rough=_ROUGH, maxiter=maxiter, report=self.report)
        return optimum.value, optimum.theta

    def solve(self, likelihood: Likelihood, start: Array, guide: Array | None = None) -> Optimum:
        p = self.parameters.n_coefficients
        if likelihood.has_closed_profile:
            profile = likelihood.profile(start, reml=self.reml)
            optimum = self._maximise(profile, start[p:], None)
            theta, coefficients, _ = profile.complete(optimum.theta)
            return replace(
                optimum, theta=theta, information=block_diag(coefficients, optimum.information)
            )
        if not self.reml:
            optimum = self._maximise(likelihood, start, guide)
            coefficients, mixed = optimum.information[:p, :p], optimum.information[p:, :p]
            if not self.is_linear:
                return optimum
            profiled = optimum.information[p:, p:] - explained_by_coefficients(coefficients, mixed)
            return replace(optimum, information=block_diag(coefficients, profiled))

        start = self.approach(likelihood, start, guide).theta
        restricted = likelihood.profile(start, reml=True)
        optimum = self._maximise(restricted, start[p:], None)
        theta, coefficients, mixed = restricted.complete(optimum.theta)
        if not (optimum.converged or optimum.iterations):
            # β̂ may be infinite. Where the likelihood's own search ends shows the cause.
            ended = self._maximise(likelihood, start, None)
            return replace(ended, value=np.nan, converged=False, message=optimum.message)
        mixed = mixed * (not self.is_linear)
        # ℓ gives the rows of β; the corner makes REML's curvature the Schur complement.
        corner = optimum.information + explained_by_coefficients(coefficients, mixed)
        information = np.block([[coefficients, mixed.T], [mixed, corner]])
        return replace(optimum, theta=theta, information=information)

    def _maximise(self, objective: Objective, start: Array, guide: Array | None) -> Optimum:
        """Maximise over the last values of θ; a variance that is all but zero becomes zero."""
        optimum = maximise(objective, start, guide, maxiter=self.maxiter, report=self.report)
        may_vanish = self.parameters.may_vanish[self.parameters.size - len(start) :]
        sizes = np.abs(optimum.theta) * np.sqrt(1 + np.abs(np.diag(optimum.information)))
        vanishing = may_vanish & (sizes < _VANISHED)
        if not vanishing.any():
            return optimum
        theta = np.where(vanishing, 0, optimum.theta)
        value = float(objective.evaluate(theta[:, None], score=False)[0][0])
        if not value > optimum.value - _NO_LOSS - _NOISE_SHARE * objective.noise:
            return optimum
        return replace(optimum, theta=theta, value=value)


def rough_errors(information: Array) -> Array:
    """Give standard errors that are finite, if large, even away from a maximum."""
    curvatures, axes = np.linalg.eigh(information)
    return np.asarray(np.sqrt(axes**2 @ (1 / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))))


def explained_by_coefficients(coefficients: Array, mixed: Array) -> Array:
    """Give I_τβ I_ββ⁻¹ I_βτ, the information in the dispersions that estimating β uses up."""
    if not np.isfinite(coefficients).all():
        return np.full((len(mixed), len(mixed)), np.nan)
    return np.asarray(
        mixed @ np.linalg.pinv(coefficients, rcond=_SINGULAR, hermitian=True) @ mixed.T
    )
