"""Other places to start from, for fits whose likelihood may have a higher peak."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.problem import Problem

_WEAK = 0.15  # standard error of a working dispersion
_SMALL_ROOT, _LOG_SCALE_DROP = 0.05, 2.5  # a φ that leaves nearly all variation to the effects
_SMALL = 5_000  # rows; with more, a second peak in the variances is too rare to look for
_LEAST_CURVATURE = 1e-12  # gives a flat direction a large, finite error
_SHRINKAGE = 0.02  # of a standard deviation: nearly no effects, but off the saddle at zero
# Pairs of ρ and a standard deviation, which cover both signs and both ends
_CORRELATED_STARTS = (-0.95, 0.2), (-0.4, 0.6), (0.2, 0.8), (0.95, 0.3)


def other_starts(problem: Problem, theta: Array, information: Array) -> Iterator[Array]:
    """Suggest starts, but only where the data say too little to rule another peak out."""
    parameters, p = problem.parameters, problem.parameters.n_coefficients
    if not (parameters.loadings and np.isfinite(information).all()):
        return
    curvatures, axes = np.linalg.eigh(information[p:, p:])
    errors = np.sqrt(axes**2 @ (1 / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)))
    is_weak = np.append(np.zeros(p, bool), errors > _WEAK)
    yield from _correlation_starts(problem, is_weak)
    is_doubtful = (is_weak | (theta == 0))[parameters.may_vanish].any()
    is_doubtful |= not problem.family.is_concave
    if is_doubtful and problem.counts.n_rows <= _SMALL:
        yield from _variance_starts(problem, theta)


def _correlation_starts(problem: Problem, is_weak: Array) -> Iterator[Array]:
    # At a variance of zero ρ has no slope, so a search cannot find its way to another sign.
    parameters = problem.parameters
    for loading, correlation in zip(parameters.loadings, parameters.correlations, strict=True):
        if correlation is None or not is_weak[parameters.spans[correlation]].any():
            continue
        for strength, size in _CORRELATED_STARTS:
            start = problem.start.copy()
            start[parameters.spans[correlation]] = correlation.start(strength)
            span = parameters.spans[loading]
            start[span] = loading.restart(start[span], size)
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
