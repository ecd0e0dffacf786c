"""The coefficients maximised out of any likelihood, or integrated out as REML does."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.protocol import Likelihood
from hglm.numerics.optimize import Objective
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import positive_cholesky

_STEP = 0.02  # standard errors; large enough for a second difference of the score


@dataclass(frozen=True)
class Curvature:
    """Derivatives of ℓ along p directions in β, for each θ of a batch."""

    information: Array  # (B, p, p) the observed I_ββ
    mixed: Array  # (B, dispersions, p) I_τβ
    bend: Array  # (size, B) the gradient of tr(guide⁻¹ ∂²ℓ/∂β²)


def coefficient_curvature(
    likelihood: Likelihood, theta: Array, score: Array, guide: Array
) -> Curvature:
    """Difference the score along directions in which `guide`, a guess at I_ββ, is the identity."""
    (size, batch), p = theta.shape, likelihood.n_coefficients
    if p == 0:
        return Curvature(guide, np.zeros((batch, size, 0)), np.zeros_like(theta))
    root = positive_cholesky(guide)
    steps = np.zeros((size, p, batch))
    steps[:p] = _STEP * np.linalg.inv(root).transpose(2, 1, 0)
    points = theta[:, None, None] + np.stack([steps, -steps], axis=1)
    values, scores = likelihood.evaluate(points.reshape(size, -1))
    scores = np.where(np.isfinite(values), scores, np.nan).reshape(points.shape)
    slopes = (scores[:, 1] - scores[:, 0]).transpose(2, 0, 1) / (2 * _STEP)
    columns = slopes @ root.transpose(0, 2, 1)
    information = 0.5 * (columns[:, :p] + columns[:, :p].transpose(0, 2, 1))
    bend = (scores.sum(axis=1) - 2 * score[:, None]).sum(axis=1) / _STEP**2
    return Curvature(guide if likelihood.knows_exactly else information, columns[:, p:], bend)


def maximise_coefficients(
    likelihood: Likelihood, theta: Array, *, tolerance: float = 1e-14
) -> tuple[Array, Array, Array, Array]:
    """Maximise over β for each θ of a batch: give θ, ℓ, the score and I_ββ near the maximum."""
    p, theta = likelihood.n_coefficients, theta.copy()
    with np.errstate(all="ignore"):
        value, score = likelihood.evaluate(theta)
        information = likelihood.coefficient_information(theta)
        slack = likelihood.slack + 1e-11 * (1 + np.abs(value))
        drift = np.full(len(value), np.inf)  # standard errors moved since I_ββ was measured
        fraction = np.ones(len(value))
        for _ in range(60):
            step, gain = _newton_step(information, score[:p])
            stale = (drift > 0.01) & ((gain < 0.01) | np.isfinite(drift)) & np.isfinite(value)
            if stale.any():
                measured = likelihood.coefficient_information(theta[:, stale])
                if not likelihood.knows_exactly:
                    at = (theta[:, stale], score[:, stale], measured)
                    measured = coefficient_curvature(likelihood, *at).information
                information[stale], drift[stale] = measured, 0
                step, gain = _newton_step(information, score[:p])
            active = np.flatnonzero((gain * fraction > tolerance) & np.isfinite(value))
            if len(active) == 0:
                break
            trial = theta[:, active]
            trial[:p] += fraction[active] * step[:, active]
            new_value, new_score = likelihood.evaluate(trial)
            rise = new_value - value[active]
            is_uphill = ((score[:p, active] + new_score[:p]) * step[:, active]).sum(axis=0) > 0
            rose = (rise > slack[active]) | ((rise > -slack[active]) & is_uphill)
            kept = active[rose]
            theta[:, kept], score[:, kept] = trial[:, rose], new_score[:, rose]
            value[kept] = new_value[rose]
            drift[kept] += np.sqrt(gain[kept])
            fraction[active] = np.where(rose, 1, 0.2 * fraction[active])
            if (far := kept[gain[kept] > 0.01]).size:
                information[far] = likelihood.coefficient_information(theta[:, far])
                drift[far] = np.where(gain[far] < 1, 1.0, np.inf)
    return theta, value, score, information


class RestrictedLikelihood(Objective):
    """The adjusted profile ℓ(β̂, τ) − ½ log |I_ββ / 2π| of the dispersions τ."""

    difference_step = 0.05

    def __init__(self, likelihood: Likelihood, theta: Array, log_volume: float) -> None:
        self._likelihood, self._log_volume = likelihood, log_volume
        self._coefficients = theta[: likelihood.n_coefficients, None]
        self.slack = likelihood.slack + 1e-5  # the error of a difference

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        p = self._likelihood.n_coefficients
        whole, value, slope, curvature = self.at(theta)
        root = positive_cholesky(curvature.information)
        value = value + 0.5 * p * LOG_2PI + self._log_volume
        value -= np.log(np.einsum("bii->bi", root)).sum(axis=1)
        # The penalty's gradient is ½ bend, and β̂ follows τ at the rate −I_ββ⁻¹ I_βτ.
        carried, _ = _newton_step(curvature.information, 0.5 * curvature.bend[:p])
        total = slope[p:] + 0.5 * curvature.bend[p:]
        total -= np.einsum("btp,pb->tb", curvature.mixed, carried)
        is_valid = np.isfinite(value) & np.isfinite(total).all(axis=0)
        if theta.shape[1] == 1 and is_valid[0]:
            self._coefficients = whole[:p]
        return np.where(is_valid, value, -np.inf), total

    def at(self, dispersions: Array) -> tuple[Array, Array, Array, Curvature]:
        """Give θ, ℓ, its score and its curvature at the best β for each τ of a batch."""
        start = np.vstack([np.tile(self._coefficients, dispersions.shape[1]), dispersions])
        theta, value, score, guide = maximise_coefficients(self._likelihood, start)
        with np.errstate(all="ignore"):
            if self._likelihood.knows_exactly:
                guide = self._likelihood.coefficient_information(theta)
            else:  # `bend` needs I_ββ at this very θ: one from nearby spoils REML's curvature
                guide = coefficient_curvature(self._likelihood, theta, score, guide).information
            return theta, value, score, coefficient_curvature(self._likelihood, theta, score, guide)


def _newton_step(information: Array, score: Array) -> tuple[Array, Array]:
    inverse_root = np.linalg.inv(positive_cholesky(information))
    whitened = np.einsum("bij,jb->ib", inverse_root, score)
    return np.einsum("bij,ib->jb", inverse_root, whitened), (whitened**2).sum(axis=0)
