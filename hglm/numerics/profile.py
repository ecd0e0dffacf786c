"""The coefficients β maximised out of a likelihood, or integrated out as REML does."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.newton import maximise_batch
from hglm.numerics.optimize import ROUNDING, Objective
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import positive_cholesky

_STEP = 0.02  # standard errors; large enough for a second difference of the score
_TOLERANCE = 1e-7  # standard errors: REML differences what it finds at β̂
_SAME_INFORMATION = 0.01  # standard errors that β may move before I_ββ is found again
_NEAR = 0.1  # standard errors from β̂, within which I_ββ is worth measuring exactly
_DIFFERENCE_ERROR = 1e-5  # of the restricted likelihood, from differencing for I_ββ
_MOST_STEPS, _MOST_ROUGH_STEPS = 60, 12  # only a β̂ that is infinite needs more


class Profile(Objective):
    """The profile or the restricted likelihood, as a function of the dispersions τ."""

    @abstractmethod
    def complete(self, dispersions: Array) -> tuple[Array, Array, Array]:
        """Give the whole θ that goes with one τ, and I_ββ and I_τβ there."""


@dataclass
class BestCoefficients:
    """A batch of θ on their way to the best β for their τ."""

    likelihood: Objective
    position: Array
    value: Array
    score: Array
    information: Array  # (B, p, p)
    drift: Array  # standard errors moved since I_ββ was measured
    last_step: Array  # the last step's length
    is_precise: bool  # whether to measure I_ββ by differences, where it is known only roughly

    @classmethod
    def find(cls, likelihood: Objective, theta: Array, rough: float = 0.0) -> BestCoefficients:
        """Maximise over β; with `rough`, only to within so many standard errors."""
        far = np.full(theta.shape[1], np.inf)
        tolerance = rough or max(_TOLERANCE, likelihood.score_error)
        with np.errstate(all="ignore"):
            value, score, information = _evaluate(likelihood, theta, is_precise=not rough)
            drift = np.where(np.isnan(information).any(axis=(1, 2)), far, 0)
            start = cls(likelihood, theta, value, score, information, drift, far, not rough)
            return maximise_batch(start, tolerance, _MOST_ROUGH_STEPS if rough else _MOST_STEPS)[0]

    def newton_step(self) -> tuple[Array, Array]:
        likelihood, p = self.likelihood, self.likelihood.n_coefficients
        is_stale = (self.drift > _SAME_INFORMATION) & (self.last_step > 0) & np.isfinite(self.value)
        if is_stale.any():
            guides = likelihood.coefficient_information(self.position[:, is_stale])
            self.information[is_stale] = guides
        step, gain = _newton_step(self.information, self.score[:p])
        if self.is_precise and not likelihood.knows_exactly:
            is_stale &= (gain < _NEAR**2) | (self.last_step < 1)
            if is_stale.any():
                at = self.position[:, is_stale], self.score[:, is_stale], self.information[is_stale]
                self.information[is_stale] = coefficient_curvature(likelihood, *at).information
                step, gain = _newton_step(self.information, self.score[:p])
        self.drift = np.where(is_stale, 0, self.drift)
        self.last_step = np.zeros_like(self.last_step)
        step = np.vstack([step, np.zeros_like(self.score[p:])])
        return step, np.where(np.isfinite(self.value), np.sqrt(gain), np.nan)

    def at(self, position: Array) -> BestCoefficients:
        change = (position - self.position)[: self.likelihood.n_coefficients]
        moved, value, score = change.any(axis=0), self.value.copy(), self.score.copy()
        at = _evaluate(self.likelihood, position[:, moved], self.is_precise)
        value[moved], score[:, moved], guides = at
        length = np.sqrt(np.abs(np.einsum("ib,bij,jb->b", change, self.information, change)))
        drift, last_step = self.drift + length, self.last_step + length
        is_given, information = ~np.isnan(guides).any(axis=(1, 2)), self.information.copy()
        given = np.flatnonzero(moved)[is_given]
        information[given], drift[given] = guides[is_given], 0
        found = position, value, score, information, drift, last_step
        return BestCoefficients(self.likelihood, *found, self.is_precise)

    def fall(self, start: BestCoefficients) -> Array:
        # Where the value is too noisy to show a rise, the mean of the two slopes decides.
        noise = self.likelihood.noise + ROUNDING * (1 + np.abs(start.value))
        slopes = ((start.score + self.score) * (self.position - start.position)).sum(axis=0)
        falls = start.value - self.value + np.where(slopes >= 0, -noise, noise)
        return np.where((self.position != start.position).any(axis=0), falls, 0)[None]


def _evaluate(likelihood: Objective, theta: Array, is_precise: bool) -> tuple[Array, Array, Array]:
    """A precise search seldom measures I_ββ, so it does not ask for it with every score."""
    return Objective.informed(likelihood, theta) if is_precise else likelihood.informed(theta)


@dataclass(frozen=True)
class Curvature:
    """Derivatives of ℓ along p directions in β, for each θ of a batch."""

    information: Array  # (B, p, p) the observed I_ββ
    mixed: Array  # (B, dispersions, p) I_τβ
    trace_gradient: Array  # (size, B) the gradient of tr(guide⁻¹ ∂²ℓ/∂β²)


def coefficient_curvature(
    likelihood: Objective, theta: Array, score: Array, guide: Array
) -> Curvature:
    """Difference the score along directions in which `guide`, a guess at I_ββ, is the identity."""
    (size, batch), p = theta.shape, likelihood.n_coefficients
    if p == 0:
        return Curvature(guide, np.zeros((batch, size, 0)), np.zeros_like(theta))
    root = positive_cholesky(guide)
    steps = np.zeros((size, p, batch))
    step = max(_STEP, likelihood.difference_step)
    steps[:p] = step * np.linalg.inv(root).transpose(2, 1, 0)
    points = theta[:, None, None] + np.stack([steps, -steps], axis=1)
    values, scores = likelihood.evaluate(points.reshape(size, -1))
    scores = np.where(np.isfinite(values), scores, np.nan).reshape(points.shape)
    slopes = (scores[:, 1] - scores[:, 0]).transpose(2, 0, 1) / (2 * step)
    columns = slopes @ root.transpose(0, 2, 1)
    observed = 0.5 * (columns[:, :p] + columns[:, :p].transpose(0, 2, 1))
    information = guide if likelihood.knows_exactly else observed
    trace_gradient = (scores.sum(axis=1) - 2 * score[:, None]).sum(axis=1) / step**2
    return Curvature(information, columns[:, p:], trace_gradient)


class NumericalProfile(Profile):
    """ℓ(β̂, τ) by Newton's method; under REML, Cox and Reid's ℓ(β̂, τ) − ½ log |I_ββ / 2π|.

    `log_volume` is log |∂β/∂θ|, since REML integrates over the natural coefficients.
    """

    difference_step = 0.05  # long, since this score holds differences already

    def __init__(self, likelihood: Objective, theta: Array, log_volume: float, reml: bool) -> None:
        self._likelihood, self._log_volume, self._reml = likelihood, log_volume, reml
        self._coefficients = theta[: likelihood.n_coefficients, None]
        self.noise = likelihood.noise + _DIFFERENCE_ERROR * reml

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        p, best = self._likelihood.n_coefficients, self._best(theta)
        value, slope = best.value, best.score[p:]
        if self._reml:
            curvature = self._curvature(best)
            root = positive_cholesky(curvature.information)
            value = value + 0.5 * p * LOG_2PI + self._log_volume
            value -= np.log(np.einsum("bii->bi", root)).sum(axis=1)
            # The penalty's gradient is ½ trace_gradient, and β̂ follows τ at the rate −I_ββ⁻¹ I_βτ.
            carried, _ = _newton_step(curvature.information, 0.5 * curvature.trace_gradient[:p])
            slope = slope + 0.5 * curvature.trace_gradient[p:]
            slope -= np.einsum("btp,pb->tb", curvature.mixed, carried)
        is_valid = np.isfinite(value) & np.isfinite(slope).all(axis=0)
        if theta.shape[1] == 1 and is_valid[0]:
            self._coefficients = best.position[:p]
        return np.where(is_valid, value, -np.inf), slope

    def complete(self, dispersions: Array) -> tuple[Array, Array, Array]:
        curvature = self._curvature(best := self._best(dispersions[:, None]))
        return best.position[:, 0], curvature.information[0], curvature.mixed[0]

    def _best(self, dispersions: Array) -> BestCoefficients:
        start = np.vstack([np.tile(self._coefficients, dispersions.shape[1]), dispersions])
        return BestCoefficients.find(self._likelihood, start)

    def _curvature(self, best: BestCoefficients) -> Curvature:
        at = self._likelihood, best.position, best.score
        with np.errstate(all="ignore"):
            if self._likelihood.knows_exactly:
                guide = self._likelihood.coefficient_information(best.position)
            else:
                # `trace_gradient` needs I_ββ at this very θ: one nearby spoils REML's curvature.
                guide = coefficient_curvature(*at, best.information).information
            return coefficient_curvature(*at, guide)


def _newton_step(information: Array, score: Array) -> tuple[Array, Array]:
    inverse_root = np.linalg.inv(positive_cholesky(information))
    whitened = np.einsum("bij,jb->ib", inverse_root, score)
    return np.einsum("bij,ib->jb", inverse_root, whitened), (whitened**2).sum(axis=0)
