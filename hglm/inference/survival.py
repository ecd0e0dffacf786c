"""Survival curves, Schoenfeld's residuals and the test of proportional hazards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.families.links import CLogLog
from hglm.families.predictor import UncertainPredictor, average_mean
from hglm.inference.interpolation import interpolated
from hglm.inference.protocol import Intervals
from hglm.inference.wald import Wald
from hglm.likelihood.frailties import SurvivalPosterior
from hglm.likelihood.hazards import WeibullHazard
from hglm.likelihood.likelihood import batch_size
from hglm.likelihood.targets import Targets
from hglm.numerics.risk_sets import RiskSets
from hglm.numerics.sampling.laws import Laws
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.sample import Sample
from hglm.numerics.sampling.sampler import is_narrow

TRANSFORMS = ("km", "rank", "log", "identity")
_STEP = 1e-3  # of a central difference in the working θ, or in a log hazard
_SHORT_AXIS = 0.1  # a standard error below which the step is a share of it
_DRAWS = 1024  # of θ: the fewest that place a 95% limit
_NEARLY_ONE = 1 - 1e-12  # a chance of an event past which its complement has no digits
_FAR_BELOW = -30.0  # a log cumulative hazard whose survival is one, to thirteen digits
_COST = 16  # numbers that one target takes at one θ of a difference
_DRAW_COST = 2  # and at one draw; few, since a Cox model finds its baseline anew for each chunk


def log_cumulative_hazards(
    wald: Wald, intervals: Intervals, posterior: SurvivalPosterior, rows: Targets, alpha: float
) -> Array:
    """Give log(−log S), its standard error and its limits, as (4, n).

    Where the effects are drawn anew, S is the survival averaged over them.
    """
    if not rows.is_fresh or not rows.groupings:
        return np.vstack([posterior.modes(rows), intervals.targets(posterior, rows, alpha)])
    cost = 0 if intervals.draws is None else _DRAW_COST * _DRAWS
    chunks = rows.in_chunks(max(cost, _COST * 2 * len(posterior.theta)))
    bands = [_marginal_band(wald, intervals.draws, posterior, x, alpha) for _, x in chunks]
    return np.hstack(bands)


def _marginal_band(
    wald: Wald, sample: Sample | None, posterior: SurvivalPosterior, rows: Targets, alpha: float
) -> Array:
    theta, parameters = posterior.theta[:, None], posterior.parameters
    centre, deviation = _averaged(posterior, rows, theta)
    if sample is not None:
        sample = sample.take(np.arange(min(len(sample.weights), _DRAWS)))
        dispersions = parameters.dispersions.to_sampling(sample.theta[parameters.n_coefficients :])
        if not is_narrow(dispersions, sample.weights):
            means, deviations = _averaged(posterior, rows, sample.theta, at_draws=True)
            is_usable = np.isfinite(means + deviations).all(axis=0)
            weights = sample.weights * is_usable
            mixture = Mixture(Laws(means, deviations).cleared(~is_usable), weights / weights.sum())
            return np.vstack([centre[:, 0], mixture.sd, *mixture.limits(alpha)])

    steps = _STEP * np.eye(len(theta))
    ahead, behind = (_averaged(posterior, rows, theta + sign * steps)[0] for sign in (1, -1))
    slopes = (ahead - behind) / (2 * _STEP)
    if sample is None:
        errors = np.sqrt(wald.propagate(slopes) + deviation[:, 0] ** 2)
        margin = -special.ndtri(alpha / 2) * errors
        return np.vstack([centre[:, 0], errors, centre[:, 0] - margin, centre[:, 0] + margin])
    means = centre + slopes @ (sample.theta - theta)
    mixture = Mixture(Laws(means, deviation + 0 * means), sample.weights)
    return np.vstack([centre[:, 0], mixture.sd, *mixture.limits(alpha)])


def _averaged(
    posterior: SurvivalPosterior, rows: Targets, theta: Array, *, at_draws: bool = False
) -> tuple[Array, Array]:
    """Give log(−log E S) at a batch of θ, and its standard error given θ, each as (n, B)."""
    size, parts = batch_size(posterior.mode_work + rows.size), []
    with np.errstate(all="ignore"):
        for some in np.split(theta, range(size, theta.shape[1], size), axis=1):
            linear, deviations = posterior.curves_before_data(rows, some)
            steps = (0, _STEP) if deviations.any() else (0,)
            centres, average = np.maximum(linear.fixed, _FAR_BELOW), partial(_log_hazards, steps)
            ends = np.empty((len(steps), *centres.shape))
            # Times before any hazard go by themselves, or they would stretch the others' series.
            is_far = (centres == _FAR_BELOW).all(axis=1)
            for own in filter(np.any, (is_far, ~is_far)):
                unseen = [(effect, sigma[own]) for effect, sigma in linear.unseen]
                laws = [UncertainPredictor.of(centres[own], unseen)]
                values = interpolated(average, laws, own.sum()) if at_draws else average(laws)
                ends[:, own] = values.reshape(len(steps), own.sum(), -1)
            ends += np.minimum(linear.fixed - _FAR_BELOW, 0)
            parts.append([ends[0], deviations * (ends[-1] - ends[0]) / _STEP])
    means, deviations = np.concatenate(parts, axis=2)
    return means, deviations


def _log_hazards(steps: Sequence[float], laws: Sequence[UncertainPredictor]) -> Array:
    """Give log(−log E S) with the log hazard moved by each step."""
    (law,) = laws
    chances = [average_mean(CLogLog(), replace(law, centre=law.centre + step)) for step in steps]
    return np.asarray(np.log(-np.log1p(-np.minimum(chances, _NEARLY_ONE))))


def risk_sets(posterior: SurvivalPosterior) -> RiskSets:
    """Give the event times of the fitted rows."""
    follow_up = posterior.hazard.follow_up
    events = posterior.hazard.events[:, 0]
    return RiskSets(follow_up.start, follow_up.stop, follow_up.strata, events)


def schoenfeld_residuals(posterior: SurvivalPosterior, columns: Array) -> Array:
    """Give each event's covariates less their mean over its risk set, weighted by the hazards."""
    risk, hazard = risk_sets(posterior), posterior.hazard
    baseline, expected = posterior.expected_events(posterior.theta)
    rates = expected * np.exp(-hazard.offsets(baseline))
    columns = columns - columns.mean(axis=0)
    means = risk.over_risk_sets(rates * columns) / risk.over_risk_sets(rates)
    is_event = posterior.design.response > 0
    return np.asarray(columns[is_event] - means[risk.last[is_event]])


def transformed_times(posterior: SurvivalPosterior, transform: str) -> Array:
    """Give g at each event time of `risk_sets`. Kaplan–Meier's and the ranks pool the strata."""
    hazard, risk = posterior.hazard, risk_sets(posterior)
    if transform in ("log", "identity"):
        return np.asarray(np.log(risk.times) if transform == "log" else risk.times)
    follow_up = hazard.follow_up
    pooled = RiskSets(follow_up.start, follow_up.stop, 0 * follow_up.strata, hazard.events[:, 0])
    if transform == "rank":
        values = np.cumsum(pooled.counts) - 0.5 * pooled.counts
    else:  # one less the survival just before each time
        shares = pooled.counts / pooled.over_risk_sets(hazard.counts[:, 0])
        values = 1 - np.cumprod(np.append(1, 1 - shares))[:-1]
    return np.asarray(values[pooled.locate(0 * risk.strata, risk.times)])


def proportional_hazards_scores(
    wald: Wald, posterior: SurvivalPosterior, columns: Array, transform: str
) -> tuple[Array, Array]:
    """Give the score for γ = 0 in coefficients β + γ·g(t), and its variance.

    The score is that of the marginal likelihood. Its variance allows for estimating θ, by its
    differences in θ, and for the effects and the baseline, by the h-information.
    """
    hazard, risk, theta = posterior.hazard, risk_sets(posterior), posterior.theta
    columns = columns - columns.mean(axis=0)
    g = transformed_times(posterior, transform)
    centre = np.average(g, weights=risk.counts)
    g = (g - centre)[:, None]
    observed = (hazard.events * np.append(g, 0)[risk.last, None]).T @ columns

    def moments(baseline: Array) -> tuple[Array, Array]:
        """Give each row's means of g and g² over its hazard."""
        if isinstance(hazard, WeibullHazard):
            mean, variance = hazard.log_time_moments(baseline)
            return mean - centre, variance + (mean - centre) ** 2
        inverse, jumps = np.exp(-hazard.offsets(baseline)), np.exp(baseline)
        return inverse * risk.while_at_risk(jumps * g), inverse * risk.while_at_risk(jumps * g**2)

    def score(theta: Array) -> Array:
        baseline, expected = posterior.expected_events(theta)
        return np.asarray(observed - (expected * moments(baseline)[0]).T @ columns).ravel()

    baseline, (first, second) = posterior.baseline, moments(posterior.baseline)
    weights = hazard.counts * np.exp(posterior.arguments(posterior.rows())[0])[:, None]
    links = None
    if hazard.is_profiled:
        rates = weights * np.exp(-hazard.offsets(baseline))
        links = g * np.exp(baseline) * risk.over_risk_sets(rates * columns)
    information = columns.T @ (weights * second * columns)
    information -= posterior.explained(weights * first * columns, links)

    for axis in wald.root.T:  # each is one standard error long
        share = _STEP / max(float(np.linalg.norm(axis)), _SHORT_AXIS)
        slope = (score(theta + share * axis) - score(theta - share * axis)) / (2 * share)
        information -= np.outer(slope, slope)
    return score(theta), information
