"""Predictions for some rows, with their errors and limits, on the scale that was asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, DataWarning, ModelError, warn
from hglm.families import Link
from hglm.families.family import is_whole
from hglm.families.links import Identity
from hglm.families.predictor import average_response
from hglm.inference.protocol import Intervals
from hglm.inference.wald import Wald
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.targets import Targets
from hglm.numerics.sampling.sample import Sample, weighted_quantiles

_STEP = 1e-4  # of a central difference in the working θ
_BATCH = 1_000_000  # rows times values of θ that are held at once


@dataclass(frozen=True)
class Prediction:
    """What to predict: η or the mean, given the effects or averaged over their distribution."""

    is_linear: bool
    is_marginal: bool

    def values(self, posterior: DesignPosterior, rows: Targets) -> Array:
        if not self.is_marginal:
            with np.errstate(all="ignore"):
                return posterior.modes(rows) if self.is_linear else posterior.fitted(rows)
        values = self._averages(posterior, rows, posterior.theta[:, None])[:, 0]
        if count := np.count_nonzero(~np.isfinite(values)):
            warn(
                f"The marginal mean does not exist in {count:,} of {len(values):,} rows: under the "
                f"{self._link(posterior).name} link, the effects reach means so large that their "
                "average is infinite. Use effects=False for the mean at v = 0.",
                ApproximationWarning,
            )
        return values

    def band(
        self,
        wald: Wald,
        intervals: Intervals,
        alpha: float,
        posterior: DesignPosterior,
        rows: Targets,
    ) -> Array:
        """Give the standard errors and the limits of `values`, as (3, n)."""
        if not self.is_marginal:
            targets = rows if self.is_linear else posterior.means(rows)
            band = intervals.targets(posterior, targets, alpha)
            return self._through_link(posterior, posterior.modes(targets), *band)
        if intervals.draws is not None:
            return self._sampled(posterior, rows, intervals.draws, alpha)
        # The delta method, with limits that are symmetric on the scale of the link
        link, errors = self._link(posterior), self._errors(wald, posterior, rows)
        with np.errstate(all="ignore"):
            eta = link.link(self._averages(posterior, rows, posterior.theta[:, None])[:, 0])
            linked = errors / np.abs(link.derivatives(eta, 1)[1])
            margin = -special.ndtri(alpha / 2) * np.where(np.isinf(eta), 0, linked)
        return np.vstack(
            [errors, self._through_link(posterior, eta, linked, eta - margin, eta + margin)[1:]]
        )

    def _link(self, posterior: DesignPosterior) -> Link:
        return Identity() if self.is_linear else posterior.family.link

    def _averages(self, posterior: DesignPosterior, rows: Targets, theta: Array) -> Array:
        """Average each row over v, for a batch of θ, as (n, B)."""
        values = np.empty((rows.size, theta.shape[1]))
        batch = max(_BATCH // max(posterior.mode_work, rows.size), 1)
        with np.errstate(all="ignore"):
            for some in (slice(start, start + batch) for start in range(0, theta.shape[1], batch)):
                laws = posterior.before_data(rows, theta[:, some])
                means = laws[0].mean if self.is_linear else average_response(posterior.family, laws)
                values[:, some] = means.reshape(values[:, some].shape)
        return values

    def _errors(self, wald: Wald, posterior: DesignPosterior, rows: Targets) -> Array:
        parameters, theta = posterior.parameters, posterior.theta[:, None]
        steps = _STEP * np.eye(len(theta))[:, parameters.n_coefficients :]
        errors = np.empty(rows.size)
        for some, chunk in rows.in_chunks(2 * len(theta)):
            # The coefficients act only through Xβ, so one difference serves them all.
            ends = []
            for sign in (1, -1):
                shifted = replace(chunk, offset=chunk.offset + sign * _STEP * parameters.unit)
                by_step = self._averages(posterior, chunk, theta + sign * steps)
                ends.append(np.hstack([self._averages(posterior, shifted, theta), by_step]))
            with np.errstate(all="ignore"):
                slopes = (ends[0] - ends[1]) / (2 * _STEP)
                slopes = np.hstack([slopes[:, :1] * chunk.columns, slopes[:, 1:]])
                errors[some] = np.sqrt(wald.propagate(slopes))
        return errors

    def _sampled(
        self, posterior: DesignPosterior, rows: Targets, sample: Sample, alpha: float
    ) -> Array:
        band, weights = np.empty((3, rows.size)), sample.weights
        for some, chunk in rows.in_chunks(len(weights)):
            values = self._averages(posterior, chunk, sample.theta)
            with np.errstate(all="ignore"):
                band[0, some] = np.sqrt((values - (values @ weights)[:, None]) ** 2 @ weights)
                limits = weighted_quantiles(values, weights, np.array([alpha / 2, 1 - alpha / 2]))
            band[1:, some] = np.where(np.isnan(limits), np.inf, limits).T  # where there is no mean
        return band

    def _through_link(
        self, posterior: DesignPosterior, eta: Array, errors: Array, lower: Array, upper: Array
    ) -> Array:
        """Map errors and limits of η, stopping at the edge of the mean's range or at a pole."""
        link, limits = self._link(posterior), np.stack([lower, upper])
        if not self.is_linear:
            lowest, highest = link.domain(*posterior.family.mean_range)
            is_inside = (eta >= lowest) & (eta <= highest)
            limits = np.where(is_inside, np.clip(limits, lowest, highest), limits)
        if link.has_pole:
            limits = np.where(limits * np.sign(eta) <= 0, np.copysign(0.0, eta), limits)
        with np.errstate(all="ignore"):
            first, second = link.inverse(limits)
            errors = errors * np.abs(link.derivatives(eta, 1)[1])
        return np.stack([errors, np.minimum(first, second), np.maximum(first, second)])


def observation_limits(
    intervals: Intervals, alpha: float, posterior: DesignPosterior, rows: Targets
) -> Array:
    """Give limits for a future response, as (2, n); NaN where a row does not describe one."""
    if any(grouping.predictor for grouping in posterior.design.groupings):
        raise ModelError(
            "Limits for a future response take random terms in the mean only. Pass obs=False, or "
            "take quantiles of results.simulate()."
        )
    limits, known = np.full((2, rows.size), np.nan), np.ones(rows.size, bool)
    weights = np.ones(rows.size) if rows.var_weights is None else rows.var_weights
    with np.errstate(invalid="ignore"):
        known &= np.isfinite(weights) & (weights > 0)
        known &= is_whole(weights) | (not posterior.family.has_trials)
    for covariates in rows.covariates or ():
        known &= covariates is None or ~np.isnan(covariates).any(axis=1)
    if not known.all():
        warn(
            f"{np.count_nonzero(~known):,} of {len(known):,} rows get no limits for a future "
            "response, which needs a positive weight (for the binomial family, whole trials) "
            "and the covariates of any dispersion model.",
            DataWarning,
        )
    if known.any():
        rows = replace(rows, var_weights=weights).subset(np.flatnonzero(known))
        limits[:, known] = intervals.observations(posterior, rows, alpha)
    return limits
