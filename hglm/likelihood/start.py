"""Starting values: a GLM for the coefficients, then moments of its residuals for the variances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.errors import DataError
from hglm.families import Family
from hglm.likelihood.extended import Observations
from hglm.likelihood.parameters import Parameters
from hglm.likelihood.random_part import RandomPart

_POWER_LINKS = ("identity", "inverse", "inverse_squared", "sqrt")  # η has the response's units
_START_DISPERSION = 0.2  # of a negative binomial
_SCORING_STEPS = 15
_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Baseline:
    """A rough fit with no random effects."""

    centre: Array  # its coefficients
    constant: Array  # the coefficients that come nearest to adding one to η
    unit: float  # a typical size of the variation in η
    scale: Array | None  # (1, 1)
    slope: Array  # of each row's log density in η
    weights: Array


@dataclass(frozen=True)
class Moments:
    """Moment equations for the entries of each grouping's covariance, and lastly the residual.

    With Vᵢ the slope of the working covariance in entry i, and s the baseline's score in η,
    `gram` is tr(WVᵢWVⱼ) and `target` is s′Vᵢs.
    """

    gram: Array
    target: Array


def fit_baseline(observations: Observations, columns: Array, offset: Array) -> Baseline:
    """Take a few steps of Fisher scoring."""
    family, y, constant = observations.family, observations.y, columns.mean(axis=0)
    scale = None
    if family.has_scale:
        scale = np.full((1, 1), _START_DISPERSION if family.scale_may_vanish else 1.0)
    if (family.name, family.link.name) == ("gaussian", "identity"):
        weights = observations.weights
        residuals = y - offset
        centre = _least_squares(columns, weights, _times(weights, residuals))
        residuals -= columns @ centre
    else:
        centre, slope, weights = _score(observations, columns, offset, constant, scale)
        residuals = np.nan_to_num(slope / weights, posinf=0, neginf=0)

    unit = 1.0
    if family.link.name in _POWER_LINKS:
        unit = float(np.sqrt(np.vdot(residuals, residuals) / len(y)))
        unit = unit if 0 < unit < np.inf else 1.0
    if scale is not None and not family.scale_may_vanish:
        size = np.abs(family.link.link(np.array([y.min(), y.max()])))
        if not max(residuals.max(), -residuals.min()) > 1e-13 * size[np.isfinite(size)].max(
            initial=unit
        ):
            raise DataError(
                "The response is constant, or an exact function of the covariates, so there is no "
                "variation to model. Check that the response is not among the covariates."
            )
        scale = np.full((1, 1), np.vdot(_times(weights, residuals), residuals) / observations.count)
        weights = np.broadcast_to(_distinct(weights) / scale, y.shape)
    residuals *= weights
    return Baseline(centre[:, 0], constant, unit, scale, residuals, weights)


def _distinct(weights: Array) -> Array:
    """Undo the broadcasting of one weight to all rows."""
    return weights if weights.strides[0] else weights[:1]


def _times(weights: Array, values: Array) -> Array:
    return values if np.array_equal(_distinct(weights), [[1]]) else weights * values


def _score(
    observations: Observations, columns: Array, offset: Array, constant: Array, scale: Array | None
) -> tuple[Array, Array, Array]:
    """Give a GLM's coefficients, and each row's slope and expected curvature there."""
    family = observations.family

    def at(eta: Array) -> tuple[float, Array]:
        value, slope = family.kernel(observations.rows, eta, scale, 1)
        return float(value.sum()), slope

    data_mean = family.start(observations.y, observations.var_weights)
    level = family.link.link(np.full(1, data_mean.mean())) - offset.mean()
    centre = constant[:, None] * level
    eta = columns @ centre + offset
    best, slope = at(eta)
    if not (family.is_concave and np.isfinite(best)):
        # The flat start may be out of the link's range, or on a plateau; aim at the data.
        aim = family.link.link(data_mean) - offset
        aimed = _least_squares(columns, np.ones_like(aim), aim)
        if np.isfinite(at(columns @ aimed + offset)[0]):
            centre, eta = aimed, columns @ aimed + offset
            best, slope = at(eta)
    weights = observations.working_weights(eta, scale)
    for _ in range(_SCORING_STEPS if family.is_concave else 1):
        step = _least_squares(columns, weights, slope)
        if family.link.name not in _POWER_LINKS:
            step /= max(1, np.abs(step).max(initial=0) / 2)
        for _ in range(10):
            trial = columns @ (centre + step) + offset
            value, new_slope = at(trial)
            if value >= best:
                break
            step /= 3
        else:
            break
        change = np.abs(step).max(initial=0) / np.sqrt(
            np.mean(eta**2) if family.link.name in _POWER_LINKS else 1
        )
        centre, eta, best, slope = centre + step, trial, value, new_slope
        weights = observations.working_weights(eta, scale)
        if change < 0.1:
            break
    return centre, slope, weights


def _least_squares(columns: Array, weights: Array, pull: Array) -> Array:
    """Solve X′WX·b = X′pull."""
    if np.ptp(_distinct(weights)) == 0:  # the columns are orthogonal
        return np.asarray(columns.T @ pull / (len(columns) * weights[0]))
    gram = np.zeros((columns.shape[1],) * 2)
    for start in range(0, len(columns), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        gram += columns[some].T @ (weights[some] * columns[some])
    return _solve(gram, columns.T @ pull)


def score_moments(
    observations: Observations, random: RandomPart, parameters: Parameters, baseline: Baseline
) -> Moments:
    """Form the moment equations, as if the levels of every grouping were independent."""
    patterns = [loading.patterns for loading in parameters.loadings]
    ends = np.cumsum([0, *map(len, patterns)])
    gram, target = np.zeros((ends[-1] + 1,) * 2), np.zeros(ends[-1] + 1)
    collected = random.collect(baseline.slope)[:, 0]
    for pair, block in zip(random.pairs, random.cross(baseline.weights), strict=True):
        left, right = (slice(ends[index], ends[index + 1]) for index in pair.indices)
        own, other = (patterns[index] for index in pair.indices)
        flat = block.reshape(-1, block.shape[2])
        squares = (flat @ flat.T).reshape(block.shape[:2] * 2)
        gram[left, right] = np.tensordot(
            np.tensordot(own, squares, ([1, 2], [0, 2])), other, ([1, 2], [1, 2])
        )
        gram[right, left] = gram[left, right].T
        if pair.is_square:
            sums = pair.left.view(collected)
            gram[left, -1] = gram[-1, left] = np.tensordot(own, block.sum(axis=(2, 3)))
            target[left] = np.tensordot(own, sums @ sums.T)
    gram[-1, -1] = target[-1] = observations.count
    return Moments(gram, target)


def starting_theta(
    family: Family, random: RandomPart, parameters: Parameters, baseline: Baseline, moments: Moments
) -> Array:
    """Give the working θ to start from."""
    theta, unit = np.zeros(parameters.size), baseline.unit
    gram, target, residual_share = moments.gram, moments.target, 1.0
    if family.has_scale and not family.scale_may_vanish:
        entries = _solve(gram, target)
        residual_share = float(np.clip(entries[-1], 0.01, 1))
    else:
        entries = _solve(gram[:-1, :-1], target[:-1] - gram[:-1, -1])

    normal_variance = 0.0
    for factor, loading, correlation in zip(
        random.factors, parameters.loadings, parameters.correlations, strict=True
    ):
        own, entries = np.split(entries, [len(loading.patterns)])
        variances, axes = np.linalg.eigh(np.tensordot(own, loading.patterns, 1))
        variances = np.maximum(variances, 0)
        if family.link.name == "log" and factor.effects[0].is_normal:
            variances = np.log1p(variances)
        elif family.name == "binomial":
            variances *= 1 + 0.9 * variances  # a GLM sees the effects flattened
        variances = np.clip(variances, (0.05 * unit) ** 2, (2 * unit) ** 2)
        limits = np.sqrt([[effect.limit_variance] for effect in factor.effects])
        root = np.linalg.cholesky((axes * variances) @ axes.T) / limits
        theta[parameters.spans[loading]] = loading.start(root)
        normal_variance += variances.sum() * factor.effects[0].is_normal
        if correlation is not None:
            theta[parameters.spans[correlation]] = correlation.start()
    if parameters.scale is not None and baseline.scale is not None:
        scale = residual_share * float(baseline.scale[0, 0])
        theta[parameters.spans[parameters.scale]] = parameters.scale.start(scale)

    # The GLM estimates the mean over the effects; undo what that does to the coefficients.
    coefficients = baseline.centre
    if family.link.name == "logit":
        coefficients = coefficients * np.sqrt(1 + 0.346 * normal_variance)
    elif family.link.name == "log":
        coefficients = coefficients - 0.5 * normal_variance * baseline.constant
    theta[: parameters.n_coefficients] = (coefficients - parameters.centre) / parameters.unit
    return theta


def _solve(gram: Array, target: Array) -> Array:
    """Solve a semidefinite system in any units; give zeros if it is not finite."""
    sizes = np.sqrt(np.diag(gram))
    scaled, right = gram / np.outer(sizes, sizes), (target.T / sizes).T
    if not (np.isfinite(scaled).all() and np.isfinite(right).all()):
        return np.zeros_like(target)
    return np.asarray((np.linalg.lstsq(scaled, right, rcond=1e-12)[0].T / sizes).T)
