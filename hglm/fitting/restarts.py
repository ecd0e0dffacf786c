"""Other places to start from, for fits whose likelihood may have a higher peak."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hglm._support.typing import Array
from hglm.fitting.solve import rough_errors
from hglm.likelihood.problem import Problem

_WEAK = 0.15  # standard error of a working dispersion
_SMALL_ROOT, _LOG_SCALE_DROP = 0.05, 2.5  # a φ that leaves nearly all variation to the effects
_SMALL = 5_000  # rows; with more, a second peak in the variances is too rare to look for
_TINY = 1_000  # rows; with no more, any weak variance or covariance may hide one
_WEAK_IF_LARGE = 0.5  # standard error of a working ρ: with many rows, a sign of almost no variance
_SHRINKAGE = 0.02  # of a standard deviation: nearly no effects, but off the saddle at zero
# A logit and its slope in a standardised covariate: zeros only in that covariate's last tenth
_STEEP_LEVEL, _STEEP_SLOPE, _MOST_STEEP = -4.0, 3.0, 3  # and the most covariates to try so
_STEEPER, _VERY_WEAK = 5.0, 1.0  # times the estimates, if a slope has such a standard error
_STRONG, _MOST_FLIPS = 2.0, 2  # a working correlation of 0.96, and how many to try at its far end
# A working Tweedie power, of 1.18 and of 1.1, and the moves in log φ to try from below the first
_LUMPY_POWER, _LUMPY_START, _LUMP_MOVES = -1.5, -2.2, (-0.6, -0.3, 0.3, 0.6)


def other_starts(problem: Problem, theta: Array, information: Array) -> Iterator[Array]:
    """Suggest starts, but only where the data say too little to rule another peak out."""
    parameters, p = problem.parameters, problem.parameters.n_coefficients
    if not np.isfinite(information).all():
        return
    errors = np.append(np.zeros(p), rough_errors(information[p:, p:]))
    is_weak = errors > _WEAK
    yield from _correlation_starts(problem, errors)
    if problem.counts.n_rows > _SMALL:
        return
    is_lost = (is_weak | (theta == 0)) & parameters.may_vanish
    is_doubtful = is_lost.any()
    if problem.counts.n_rows > _TINY:
        # A singular covariance is then no sign of another peak, if its first variance is clear.
        is_doubtful = any(is_lost[span][:1].any() for span in parameters.spans.values())
    if parameters.loadings and (is_doubtful or not problem.family.is_concave):
        yield from _variance_starts(problem, theta)
    if not problem.family.is_concave:
        yield from _steep_starts(problem, theta, errors)
    yield from _lump_starts(problem, theta)
    yield from _visit_starts(problem, theta, errors)


def _correlation_starts(problem: Problem, errors: Array) -> Iterator[Array]:
    # At a variance of zero ρ has no slope, so a search cannot find its way to another sign.
    # At a φ of zero the series stands in for the noise, and ρ only seems well known.
    parameters, scale = problem.parameters, problem.parameters.scale
    is_scale_weak = scale is not None and (errors[parameters.spans[scale]] > _WEAK).any()
    is_small = problem.counts.n_rows <= _SMALL
    least, is_forced = (0.0, is_scale_weak) if is_small else (_WEAK_IF_LARGE, False)
    for loading, correlation in zip(parameters.loadings, parameters.correlations, strict=True):
        if correlation is None:
            continue
        error = errors[parameters.spans[correlation]].max()
        if not (is_forced or error > max(correlation.doubtful_error, least)):
            continue
        for strength, size in correlation.other_starts:
            start = problem.start.copy()
            start[parameters.spans[correlation]] = correlation.start(strength)
            span = parameters.spans[loading]
            start[span] = loading.restart(start[span], size)
            yield start


def _steep_starts(problem: Problem, theta: Array, errors: Array) -> Iterator[Array]:
    # With few excess zeros, a chance run of zeros at either end of a covariate makes a peak.
    parameters = problem.parameters
    for block in parameters.response:
        if block.covariates is None or block is parameters.scale:
            continue
        span = parameters.spans[block]
        doubts = errors[span] * (np.abs(block.start(1.0)) < 0.5)  # but not of the intercept
        for column in np.argsort(-doubts)[: min(_MOST_STEEP, np.sum(doubts > _WEAK))]:
            for slope in (_STEEP_SLOPE, -_STEEP_SLOPE):
                start = problem.start.copy()
                start[span] = block.start(_STEEP_LEVEL)
                start[span.start + column] += slope
                yield start
        if doubts.max() > _VERY_WEAK:
            start = problem.start.copy()
            start[span] = _STEEPER * theta[span]
            yield start


def _lump_starts(problem: Problem, theta: Array) -> Iterator[Array]:
    # Near a power of 1 the Tweedie density has lumps at the multiples of φ, and so ℓ has in φ.
    kinds = np.array([label.kind for label in problem.parameters.labels])
    if (theta[kinds == "power"] < _LUMPY_POWER).any():
        for move in _LUMP_MOVES:
            yield np.where(kinds == "power", _LUMPY_START, theta + move * (kinds == "scale"))


def _visit_starts(problem: Problem, theta: Array, errors: Array) -> Iterator[Array]:
    # A correlation that few pairs of visits inform can have a peak towards each of its ends.
    if (block := problem.parameters.visits) is None:
        return
    places = np.arange(len(theta))[problem.parameters.spans[block]]
    doubts = np.maximum(errors[places] / _WEAK, np.abs(theta[places]))
    for place in places[np.argsort(-doubts)[: min(_MOST_FLIPS, np.sum(doubts > 1))]]:
        start = problem.start.copy()
        start[place] = -np.copysign(_STRONG, theta[place])
        yield start


def _variance_starts(problem: Problem, theta: Array) -> Iterator[Array]:
    # The variation can belong to the effects or to the response, and each can make a peak.
    parameters, large = problem.parameters, problem.start.copy()
    for loading in parameters.loadings:
        span = parameters.spans[loading]
        large[span] = loading.restart(large[span], 1.0)
    if parameters.scale is not None and parameters.scale.covariates is None:
        span = parameters.spans[parameters.scale]
        large[span] = _SMALL_ROOT if parameters.scale.may_vanish else large[span] - _LOG_SCALE_DROP
    yield large
    small = np.where(parameters.may_vanish, _SHRINKAGE * large, problem.start)
    if theta[parameters.may_vanish].any():
        yield small
    if len(parameters.loadings) > 1:
        for loading in parameters.loadings:
            alone = small.copy()
            alone[parameters.spans[loading]] = large[parameters.spans[loading]]
            yield alone
