"""Predictions for some rows, with their errors and limits, on the scale that was asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, DataError, DataWarning, ModelError, warn
from hglm.families import Link, Response
from hglm.families.family import is_whole
from hglm.families.links import Identity, Logit
from hglm.families.predictor import UncertainPredictor, average_function, average_mean
from hglm.families.quantiles import mixture_quantile
from hglm.families.response import Quantity, or_one
from hglm.inference.interpolation import interpolated
from hglm.inference.joint_draws import joint_draws
from hglm.inference.protocol import Intervals
from hglm.inference.wald import Wald
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.targets import Targets
from hglm.numerics.sampling.proposals import normal_points
from hglm.numerics.sampling.sample import Sample, weighted_quantiles

_STEP = 1e-4  # of a central difference in the working θ, or as a share of a draw's deviation
_BATCH = 1_000_000  # rows times values of θ that are held at once
_DRAWS, _RESPONSE_DRAWS = 4096, 512  # of the predictors: for a quantity, and for a future response


@dataclass(frozen=True)
class Prediction:
    """What to predict, given the effects or averaged over their distribution.

    A quantity of None stands for η. One with `labels` gives a value for each, along a first axis.
    """

    family: Response
    which: str | None
    is_marginal: bool

    @property
    def quantity(self) -> Quantity:
        if self.which is None:
            return Quantity(lambda weights, eta, parameters: eta, 0)
        return self.family.quantities()[self.which]

    def values(self, posterior: DesignPosterior, rows: Targets) -> Array:
        rows, place = self.uncentred(posterior, rows), self.quantity.place
        if self.quantity.needs_trials and rows.var_weights is None:
            raise DataError(
                "With a hurdle, the mean proportion depends on the number of trials. Give the new "
                "rows the fit's columns of trials, or use get_prediction(data, var_weights=trials)."
            )
        if not self.is_marginal:
            with np.errstate(all="ignore"):
                if place is not None:
                    return np.asarray(self._link.inverse(posterior.modes(rows.of_predictor(place))))
                return self.quantity.function(or_one(rows.var_weights), *posterior.arguments(rows))
        values = self._averages(posterior, rows, posterior.theta[:, None])[..., 0]
        if count := np.count_nonzero(~np.isfinite(values)):
            warn(
                f"The marginal mean does not exist in {count:,} of {len(values):,} rows: under the "
                f"{self._link.name} link, the effects reach means so large that their average is "
                "infinite. Use effects=False for the mean at v = 0.",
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
        """Give the standard errors and the limits of `values`, along a first axis."""
        rows, place, sample = self.uncentred(posterior, rows), self.quantity.place, intervals.draws
        if self.is_marginal:
            if sample is None:
                return self._by_delta_method(wald, posterior, rows, alpha)
            return self._by_sample(posterior, rows, sample, alpha)
        # A sample is thinned for the law of η, too far for a predictor that θ alone may set.
        if place is None or (place and sample is not None):
            return self._by_joint_draws(wald, sample, posterior, rows, alpha)
        targets = rows.of_predictor(place)
        band = posterior.modes(targets), *intervals.targets(posterior, targets, alpha)
        return self._through_link(*band)

    @property
    def _link(self) -> Link:
        """The scale on which the quantity is linear, or at least free of its bounds."""
        if self.which is None:
            return Identity()
        if place := self.quantity.place:
            return self.family.parameters[place - 1].link
        return self.family.link if self.quantity.labels is None else Logit()

    def is_linear(self, posterior: DesignPosterior) -> bool:
        """Say whether the quantity is surely η itself, less any effects that are averaged over."""
        is_eta = self.quantity.place == 0 and self._link == Identity()
        return is_eta and (posterior.is_normal or not self.is_marginal)

    def limits(self, values: Array, errors: Array, multiple: Array | float) -> Array:
        """Give limits, (2, ...), at a multiple of the errors on the scale of the link."""
        with np.errstate(all="ignore"):
            eta = self._link.link(values)
            linked = errors / np.abs(self._link.derivatives(eta, 1)[1])
            margin = multiple * np.where(np.isinf(eta), 0, linked)
            return self._through_link(eta, linked, eta - margin, eta + margin)[1:]

    def average(self, rows: Targets, laws: Sequence[UncertainPredictor]) -> Array:
        """Average the quantity over the laws of `before_data`."""
        if (place := self.quantity.place) is not None:
            return average_mean(self._link, laws[place])
        batch = len(laws[0].centre) // rows.size
        weights = np.broadcast_to(or_one(rows.var_weights), rows.size).repeat(batch)
        return average_function(self.family, self.quantity.function, weights, laws)

    def average_at_draws(self, rows: Targets, laws: Sequence[UncertainPredictor]) -> Array:
        """Do the same, but interpolate the chances of ordinal levels, which are costly."""
        is_ordinal = self.which is not None and self.family.levels is not None
        if not (is_ordinal and laws[0].variance.any()):
            return self.average(rows, laws)
        first = rows.subset(slice(1))
        return np.exp(interpolated(lambda x: np.log(self.average(first, x)), laws, rows.size))

    def uncentred(self, posterior: DesignPosterior, rows: Targets) -> Targets:
        is_of_eta = self.which is None or self.family.is_survival
        return posterior.uncentred(rows) if is_of_eta else rows

    def _averages(
        self, posterior: DesignPosterior, rows: Targets, theta: Array, scores: Array | None = None
    ) -> Array:
        """Average each row over v, for a batch of θ, as (..., n, B)."""
        parts = []
        with np.errstate(all="ignore"):
            for some in batches(posterior, rows, theta.shape[1]):
                own = None if scores is None else scores[:, some]
                means = self.average(rows, posterior.before_data(rows, theta[:, some], own))
                parts.append(means.reshape(*means.shape[:-1], rows.size, -1))
        return np.concatenate(parts, axis=-1)

    def _by_delta_method(
        self, wald: Wald, posterior: DesignPosterior, rows: Targets, alpha: float
    ) -> Array:
        """Give limits of a marginal prediction that are symmetric on the scale of its link."""
        parameters, theta, parts = posterior.parameters, posterior.theta[:, None], []
        # The coefficients act only through Xβ, so one difference serves them all, unless a smooth
        # follows them. Its own error then counts too.
        first = 0 if posterior.has_smooths else parameters.n_coefficients
        n_scores = len(posterior.random_places) * posterior.has_smooths
        steps, scores = np.split(_STEP * np.eye(len(theta) + n_scores)[:, first:], [len(theta)])
        root = block_diag(wald.root, np.eye(n_scores))

        def moved(chunk: Targets, sign: int) -> Array:
            shifted = replace(chunk, offset=chunk.offset + sign * _STEP * parameters.unit)
            ends = [self._averages(posterior, shifted, theta)]
            if steps.size:
                ends.append(self._averages(posterior, chunk, theta + sign * steps, sign * scores))
            return np.concatenate(ends, axis=-1)

        with np.errstate(all="ignore"):
            for _, chunk in rows.in_chunks(2 * len(theta)):
                slopes = (moved(chunk, 1) - moved(chunk, -1)) / (2 * _STEP)
                by_coefficients = slopes[..., :1] * chunk.columns[:, :first]
                slopes = np.concatenate([by_coefficients, slopes[..., 1:]], axis=-1)
                parts.append(np.linalg.norm(slopes @ root, axis=-1))
        errors = np.concatenate(parts, axis=-1)
        values = self._averages(posterior, rows, theta)[..., 0]
        return np.stack([errors, *self.limits(values, errors, -special.ndtri(alpha / 2))])

    def _by_sample(
        self, posterior: DesignPosterior, rows: Targets, sample: Sample, alpha: float
    ) -> Array:
        chunks = rows.in_chunks(len(sample.weights) * len(self.quantity.labels or [0]))
        # Sobol coordinates past those that gave θ (and picked a mixture's component) keep the
        # points evenly spread over both.
        used, rng = len(sample.theta) + 1, np.random.default_rng(0)
        scores = normal_points(used + len(posterior.random_places), len(sample.weights), rng)[used:]
        draws = (self._averages(posterior, chunk, sample.theta, scores) for _, chunk in chunks)
        return np.concatenate([_summarised(x, x, sample.weights, alpha) for x in draws], axis=-1)

    def _by_joint_draws(
        self,
        wald: Wald,
        sample: Sample | None,
        posterior: DesignPosterior,
        rows: Targets,
        alpha: float,
    ) -> Array:
        weights, parts = np.broadcast_to(or_one(rows.var_weights), rows.size)[:, None], []

        def at(some: slice, predictors: list[Array]) -> Array:
            eta, parameters = predictors[0], self.family.natural(predictors[1:])
            return np.asarray(self.quantity.function(weights[some], eta, parameters) + 0 * eta)

        with np.errstate(all="ignore"):
            for some, draws, theta, shares in joint_draws(wald, sample, posterior, rows, _DRAWS):
                # The standard error is the delta method's: that of draws pulled close to the fit.
                chunk, theta = rows.subset(some), _pulled(theta, posterior.theta[:, None])
                near = [draws[0], *chunk.values_at(posterior.parameters, theta)]
                centres = posterior.predictor_modes(chunk)
                for place in posterior.random_places:
                    near[place] = _pulled(draws[place], centres[place])
                parts.append(_summarised(at(some, draws), at(some, near) / _STEP, shares, alpha))
        return np.concatenate(parts, axis=-1)

    def _through_link(self, eta: Array, errors: Array, lower: Array, upper: Array) -> Array:
        """Map errors and limits of η, stopping at the edge of the mean's range or at a pole."""
        link, limits = self._link, np.stack([lower, upper])
        if self.which is not None:
            lowest, highest = link.domain(*self.family.mean_range)
            is_inside = (eta >= lowest) & (eta <= highest)
            limits = np.where(is_inside, np.clip(limits, lowest, highest), limits)
        if link.has_pole:
            limits = np.where(limits * np.sign(eta) <= 0, np.copysign(0.0, eta), limits)
        with np.errstate(all="ignore"):
            first, second = link.inverse(limits)
            errors = errors * np.abs(link.derivatives(eta, 1)[1])
        return np.stack([errors, np.minimum(first, second), np.maximum(first, second)])


def batches(posterior: DesignPosterior, rows: Targets, count: int) -> Iterator[slice]:
    """Split so many values of θ, to bound the memory that the rows' averages take."""
    work = posterior.mode_work if posterior.has_smooths else len(posterior.design.response)
    size = max(_BATCH // max(work, rows.size), 1)
    return (slice(start, start + size) for start in range(0, count, size))


def _pulled(draws: Array, centre: Array) -> Array:
    return np.asarray(centre + _STEP * (draws - centre))


def _summarised(draws: Array, for_errors: Array, weights: Array, alpha: float) -> Array:
    """Give a standard deviation and two quantiles over the last axis."""
    with np.errstate(all="ignore"):
        errors = np.sqrt((for_errors - (for_errors @ weights)[..., None]) ** 2 @ weights)
        levels = np.array([alpha / 2, 1 - alpha / 2])
        limits = weighted_quantiles(draws.reshape(-1, len(weights)), weights, levels).T
    has_value = ~np.isnan(draws).all(axis=-1).ravel()
    limits = np.where(np.isnan(limits) & has_value, np.inf, limits)  # where there is no mean
    return np.stack([errors, *limits.reshape(2, *errors.shape)])


def observation_limits(
    wald: Wald, intervals: Intervals, alpha: float, posterior: DesignPosterior, rows: Targets
) -> Array:
    """Give limits for a future response, as (2, n); NaN where a row does not describe one."""
    family = posterior.family
    if family.is_survival:
        raise ModelError(
            "For the time of a future event, use predict_survival(), which gives its distribution."
        )
    if family.levels is not None:
        raise ModelError(
            "A future ordinal response has no limits. Its distribution is the chance of each "
            "level, which predict() gives."
        )
    limits = np.full((2, rows.size), np.nan)
    weights = np.ones(rows.size) if rows.var_weights is None else rows.var_weights
    with np.errstate(invalid="ignore"):
        known = np.isfinite(weights) & (weights > 0) & (is_whole(weights) | (not family.has_trials))
    for covariates in rows.covariates or ():
        known &= covariates is None or ~np.isnan(covariates).any(axis=1)
    if not known.all():
        warn(
            f"{np.count_nonzero(~known):,} of {len(known):,} rows get no limits for a future "
            "response, which needs a positive weight (for the binomial family, whole trials) "
            "and the covariates of any dispersion model.",
            DataWarning,
        )
    places = np.flatnonzero(known)
    rows = replace(rows, var_weights=weights).subset(places)
    if rows.size and family.has_linked_mean and len(posterior.random_places) == 1:
        limits[:, places] = intervals.observations(posterior, rows, alpha)
        return limits
    draws = joint_draws(wald, intervals.draws, posterior, rows, _RESPONSE_DRAWS)
    with np.errstate(all="ignore"):
        for some, (eta, *others), _, shares in draws:
            parameters = [np.broadcast_to(x, eta.shape) for x in family.natural(others)]
            given = family, eta, parameters, shares, weights[places[some]]
            for side, p in enumerate((alpha / 2, 1 - alpha / 2)):
                limits[side, places[some]] = mixture_quantile(*given, p)
    return limits
