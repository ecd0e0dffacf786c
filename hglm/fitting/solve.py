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
from hglm.numerics.restricted import Penalised, Penalty

# Gains at which a rough search stops: to start another, and to compare the heights of peaks
_NEAR, _ROUGH, _ROUGH_IF_CLOSED = 0.5, 1e-3, 1e-4
_ROUGH_STEPS = 30  # a start that needs more is not near a peak
# REML
_MOST_PENALTIES = 12  # times that its penalty is fitted
_NEAR_REML = 0.02  # the gain of a rough search
_NEAR_PENALTY, _SAME_INFORMATION = 0.1, 0.002  # in the working θ
_FLAT = 1e-4  # a curvature along which a last step would mean nothing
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
        gain: float = _NEAR,
    ) -> Optimum:
        """Come within about √gain standard errors of the maximum likelihood, in `most_steps`."""
        maxiter = min(self.maxiter, most_steps)
        return maximise(likelihood, start, guide, rough=gain, maxiter=maxiter, report=self.report)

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
            information = block_diag(coefficients, optimum.information)
            return replace(optimum, theta=theta, information=information)
        if self.reml:
            near = self.approach(likelihood, start, guide)
            optimum = self._by_penalty(likelihood, near) or self._by_profile(likelihood, near.theta)
        else:
            optimum = self._maximise(likelihood, start, guide)
        if not self.is_linear:
            return optimum
        coefficients, mixed = optimum.information[:p, :p], optimum.information[p:, :p]
        profiled = optimum.information[p:, p:] - explained_by_coefficients(coefficients, mixed)
        return replace(optimum, information=block_diag(coefficients, profiled))

    def _by_penalty(self, likelihood: Likelihood, optimum: Optimum) -> Optimum | None:
        """Find REML's maximum by fitting its penalty and maximising, in turn, if they settle."""
        theta, information, iterations = optimum.theta, optimum.information, optimum.iterations
        is_near = is_measured = False
        for _ in range(_MOST_PENALTIES):
            penalty = Penalty.guess(likelihood, theta, information)
            if is_measured and penalty.is_finite:
                penalty = penalty.corrected(likelihood, information)
            if not penalty.is_finite:
                return None
            objective = Penalised(likelihood, penalty)
            whole = information + penalty.information(theta)
            if is_measured and (last := _short_step(objective, theta, whole)):
                theta, value = last[0], last[1] + self.parameters.log_volume
                optimum = replace(optimum, theta=theta, value=value)
                return replace(optimum, information=whole, iterations=iterations)
            if is_near:
                optimum, is_measured = self._maximise(objective, theta, whole), True
                if not optimum.converged:
                    return None
            else:
                optimum = maximise(objective, theta, whole, rough=_NEAR_REML, maxiter=self.maxiter)
                is_near = np.abs(optimum.theta - theta).max() < _NEAR_PENALTY
            theta, iterations = optimum.theta, iterations + optimum.iterations
            information = optimum.information - penalty.information(theta)
        return None

    def _by_profile(self, likelihood: Likelihood, start: Array) -> Optimum:
        """Maximise the restricted likelihood itself, which is slower and surer."""
        p = self.parameters.n_coefficients
        restricted = likelihood.profile(start, reml=True)
        optimum = self._maximise(restricted, start[p:], None)
        theta, coefficients, mixed = restricted.complete(optimum.theta)
        if not (optimum.converged or optimum.iterations):
            # β̂ may be infinite. Where the likelihood's own search ends shows the cause.
            ended = self._maximise(likelihood, start, None)
            return replace(ended, value=np.nan, converged=False, message=optimum.message)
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


def _short_step(
    objective: Objective, theta: Array, information: Array
) -> tuple[Array, float] | None:
    """Give where Newton's step ends and the value there, if it leaves the information as it is."""
    value, score = (x[..., 0] for x in objective.evaluate(theta[:, None]))
    curvatures, axes = np.linalg.eigh(information)
    step = axes @ (axes.T @ score / np.where(curvatures > _FLAT, curvatures, np.inf))
    if not (np.abs(step).max(initial=0) < _SAME_INFORMATION and curvatures[0] > -_FLAT):
        return None
    return theta + step * (theta != 0), float(value + 0.5 * score @ step)


def rough_errors(information: Array) -> Array:
    """Give standard errors that are finite, if large, even away from a maximum."""
    curvatures, axes = np.linalg.eigh(information)
    return np.asarray(np.sqrt(axes**2 @ (1 / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))))


def explained_by_coefficients(coefficients: Array, mixed: Array) -> Array:
    """Give I_τβ I_ββ⁻¹ I_βτ, the information in the dispersions that estimating β uses up."""
    if not np.isfinite(coefficients).all():
        return np.full((len(mixed), len(mixed)), np.nan)
    inverse = np.linalg.pinv(coefficients, rcond=_SINGULAR, hermitian=True)
    return np.asarray(mixed @ inverse @ mixed.T)
