"""Starting values: a GLM for the coefficients, then moments of its residuals for the variances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.arrays import Columns
from hglm.design.parameters import ModelParameters
from hglm.design.random_part import RandomPart
from hglm.errors import DataError
from hglm.families import Response
from hglm.families.links import Log, Logit
from hglm.likelihood.observations import Observations

_SCORING_STEPS, _HALVINGS = 15, 10
_LONGEST_STEP = 2.0  # in any coefficient, on the scale of a logarithm or a logit
_NEAR_ENOUGH = 0.1  # a step, relative to η, after which the fit itself can take over
_OUTLIER = 4.0  # median absolute residuals, which is 2.7 normal standard deviations
_ROWS_AT_ONCE = 20_000
_NO_VARIATION = 1e-13  # of the residuals, relative to the response: rounding error
_LEAST_RESIDUAL_SHARE = 0.01
_START_RANGE = 0.05, 2.0  # of an effect's working standard deviation
# A GLM sees logit effects flattened: β by √(1 + 0.346σ²) (Zeger, Liang and Albert), and their
# moment estimate by about 1 + 0.9 times itself.
_ATTENUATION, _FLATTENING = 0.346, 0.9


@dataclass(frozen=True)
class Baseline:
    """A rough fit with no random effects."""

    centre: Array  # its coefficients
    constant: Array  # unless it is linear, the coefficients that come nearest to adding one to η
    unit: float  # a typical size of the variation in η
    values: list[Array]  # each parameter of the response under its link, as (1, 1)
    slope: Array  # (K, rows, 1) of each row's log density in the predictors
    weights: Array  # (K, K, rows, 1)


@dataclass(frozen=True)
class Moments:
    """Moment equations for the entries of each grouping's covariance, and lastly the residual.

    With Vᵢ the slope of the working covariance in entry i, and s the baseline's score in η,
    `gram` is tr(WVᵢWVⱼ) and `target` is s′Vᵢs.
    """

    gram: Array
    target: Array


def fit_baseline(observations: Observations, x: Columns, offset: Array) -> Baseline:
    """Take a few steps of Fisher scoring."""
    family, y = observations.family, observations.y
    constant = np.zeros(x.shape[1]) if family.is_linear else x.whole.mean(axis=0)
    guesses = zip(family.parameters, family.starting_values(y), strict=True)
    values = [
        p.link.link(np.ones((1, 1)) * x) + bool(p.ordered) * offset.mean() for p, x in guesses
    ]
    if family.scale is not None and family.known_scale is not None:
        known = family.scale.link.link(np.full((1, 1), family.known_scale))
        values[family.parameters.index(family.scale)] = known
    if family.is_linear:
        weights, residuals = observations.weights, y - offset
        if weights.strides[0]:
            centre = _least_squares(x.whole, weights, weights * residuals)
        else:  # the columns are orthogonal
            centre = x.project(lambda columns: columns @ residuals) / len(y)
        residuals -= x.times(centre)
    elif family.has_outliers:
        centre, residuals = _huber(x.whole, y - offset)
        weights = observations.working_weights(residuals[None], values)[0, 0]
    else:
        centre, residuals, weights = _score(observations, x.whole, offset, constant, values)

    unit = 1.0
    if family.link.keeps_units:
        unit = float(np.sqrt(np.vdot(residuals, residuals) / len(y)))
        unit = unit if 0 < unit < np.inf else 1.0
    if family.is_linear and family.known_scale is not None:
        weights = weights / family.known_scale
    elif family.scale is not None and family.has_residual_scale and family.estimates_scale:
        size = np.abs(family.link.link(np.array([y.min(), y.max()])))
        size = size[np.isfinite(size)].max(initial=unit)
        if not max(residuals.max(), -residuals.min()) > _NO_VARIATION * size:
            where = " in over half of the rows" * family.has_outliers
            raise DataError(
                f"The response is constant, or an exact function of the covariates{where}, so "
                "there is no variation to model. Check that the response is not among the "
                "covariates."
            )
        pearson = np.vdot(_times(weights, residuals), residuals) / observations.count
        scale = np.full((1, 1), family.scale.start * pearson)
        values[family.parameters.index(family.scale)] = family.scale.link.link(scale)
        weights = np.broadcast_to(_distinct(weights) / pearson, y.shape)
    residuals *= weights
    if len(observations.random) == 1:
        return Baseline(centre[:, 0], constant, unit, values, residuals[None], weights[None, None])
    density = observations.density(values)
    eta = density.with_mean(x.times(centre) + offset)
    slope, weights = density(eta, 1)[1], observations.working_weights(eta, values)
    return Baseline(centre[:, 0], constant, unit, values, slope, weights)


def _distinct(weights: Array) -> Array:
    """Undo the broadcasting of one weight to all rows."""
    return weights if weights.strides[0] else weights[:1]


def _times(weights: Array, values: Array) -> Array:
    return values if np.array_equal(_distinct(weights), [[1]]) else weights * values


def _huber(columns: Array, y: Array) -> tuple[Array, Array]:
    """Give Huber's robust coefficients, and the residuals as that estimate clips them."""
    centre, ones = columns.mean(axis=0)[:, None] * np.median(y), np.ones_like(y)
    for _ in range(_SCORING_STEPS):
        residuals = y - columns @ centre
        limit = _OUTLIER * (np.median(np.abs(residuals)) or np.abs(residuals).mean())
        residuals = np.clip(residuals, -limit, limit)
        centre = centre + _least_squares(columns, ones, residuals)
    return centre, residuals


def _score(
    observations: Observations, columns: Array, offset: Array, constant: Array, values: list[Array]
) -> tuple[Array, Array, Array]:
    """Give a GLM's coefficients, and each row's working residual and weight there."""
    family, density = observations.family, observations.density(values)
    parameters, is_regular = family.natural(values), family.is_concave or not family.has_linked_mean

    def working_weights(eta: Array) -> Array:
        return np.asarray(observations.working_weights(density.with_mean(eta), values)[0, 0])

    def at(eta: Array) -> tuple[float, Array, Array]:
        if density.terms:  # the link is canonical, so the observed weights are the expected ones
            value, slope, bend = density(eta[None], 2)
            return float(value.sum()), slope[0], -bend[0, 0]
        (value, slope), weights = density(density.with_mean(eta), 1), working_weights(eta)
        if is_regular:
            return float(value.sum()), slope[0], weights
        # The quasi-likelihood's score shows how far out a row is, as a heavy tail's does not.
        residuals = observations.y - family.mean(eta, parameters)
        residuals = residuals / family.mean_slope(eta, parameters)
        return float(value.sum()), residuals * weights, weights

    data_mean = family.start(observations.y, observations.var_weights)
    level = family.link.link(np.full(1, data_mean.mean())) - offset.mean()
    centre = constant[:, None] * level
    eta = columns @ centre + offset
    best, slope, weights = at(eta)
    if not (is_regular and np.isfinite(best)):
        # The flat start may be out of the link's range, or on a plateau; aim at the data.
        aim = family.link.link(data_mean) - offset
        aimed = _least_squares(columns, np.ones_like(aim), aim)
        if np.isfinite(at(columns @ aimed + offset)[0]):
            centre, eta = aimed, columns @ aimed + offset
            best, slope, weights = at(eta)
    for _ in range(_SCORING_STEPS if is_regular else 1):
        step = _least_squares(columns, weights, slope)
        if not family.link.keeps_units:
            step /= max(1, np.abs(step).max(initial=0) / _LONGEST_STEP)
        for _ in range(_HALVINGS):
            trial = columns @ (centre + step) + offset
            value, *derivatives = at(trial)
            if value >= best:
                break
            step /= 3
        else:
            break
        size = np.sqrt(np.mean(eta**2)) if family.link.keeps_units else 1
        change = np.abs(step).max(initial=0) / size
        centre, eta, best, (slope, weights) = centre + step, trial, value, derivatives
        if change < _NEAR_ENOUGH:
            break
    return centre, np.nan_to_num(slope / weights, posinf=0, neginf=0), weights


def _least_squares(columns: Array, weights: Array, slope: Array) -> Array:
    """Solve X′WX·b = X′slope."""
    if np.ptp(_distinct(weights)) == 0:  # the columns are orthogonal
        return np.asarray(columns.T @ slope / (len(columns) * weights[0]))
    gram = np.zeros((columns.shape[1],) * 2)
    for start in range(0, len(columns), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        gram += columns[some].T @ (weights[some] * columns[some])
    return _solve(gram, columns.T @ slope)


def score_moments(
    observations: Observations, random: RandomPart, parameters: ModelParameters, baseline: Baseline
) -> Moments:
    """Form the moment equations, as if the levels of every grouping were independent."""
    patterns = [loading.patterns for loading in parameters.loadings]
    ends = np.cumsum([0, *map(len, patterns)])
    gram, target = np.zeros((ends[-1] + 1,) * 2), np.zeros(ends[-1] + 1)
    level_sums = random.zt_times(baseline.slope)[:, 0]
    for pair, block in zip(random.pairs, random.cross(baseline.weights), strict=True):
        left, right = (slice(ends[index], ends[index + 1]) for index in pair.indices)
        first, other = (patterns[index] for index in pair.indices)
        flat = block.reshape(-1, block.shape[2])
        squares = (flat @ flat.T).reshape(block.shape[:2] * 2)
        along_first = np.tensordot(first, squares, ([1, 2], [0, 2]))
        gram[left, right] = np.tensordot(along_first, other, ([1, 2], [1, 2]))
        gram[right, left] = gram[left, right].T
        if pair.is_square:
            sums = pair.left.view(level_sums)
            gram[left, -1] = gram[-1, left] = np.tensordot(first, block.sum(axis=(2, 3)))
            target[left] = np.tensordot(first, sums @ sums.T)
    gram[-1, -1] = target[-1] = observations.count
    return Moments(gram, target)


def starting_theta(
    family: Response,
    random: RandomPart,
    parameters: ModelParameters,
    baseline: Baseline,
    moments: Moments,
) -> Array:
    """Give the working θ to start from."""
    theta, unit = np.zeros(parameters.size), baseline.unit
    gram, target, residual_share = moments.gram, moments.target, 1.0
    if family.has_residual_scale and family.estimates_scale:
        entries = _solve(gram, target)
        residual_share = float(np.clip(entries[-1], _LEAST_RESIDUAL_SHARE, 1))
    else:
        entries = _solve(gram[:-1, :-1], target[:-1] - gram[:-1, -1])

    normal_variance = 0.0
    groupings = zip(random.terms, parameters.loadings, parameters.correlations, strict=True)
    for term, loading, correlation in groupings:
        first, entries = np.split(entries, [len(loading.patterns)])
        variances, axes = np.linalg.eigh(np.tensordot(first, loading.patterns, 1))
        variances = np.maximum(variances, 0)
        if term.predictor:
            variances = np.clip(variances, _START_RANGE[0], 1.0)
        else:
            if family.link == Log() and term.effects[0].is_normal:
                variances = np.log1p(variances)
            elif family.has_trials or family.levels:
                variances *= 1 + _FLATTENING * variances
            variances = np.clip(variances, *(unit * np.array(_START_RANGE)) ** 2)
            normal_variance += variances.sum() * term.effects[0].is_normal
        limits = np.sqrt([[effect.limit_variance] for effect in term.effects])
        root = np.linalg.cholesky((axes * variances) @ axes.T) / limits
        theta[parameters.spans[loading]] = loading.start(root)
        if correlation is not None:
            theta[parameters.spans[correlation]] = correlation.start()
    for block, value in zip(parameters.response, baseline.values, strict=True):
        shift = np.log(residual_share) if block is parameters.scale else 0.0
        theta[parameters.spans[block]] = block.start(value.squeeze() + shift)

    # The GLM estimates the mean over the effects; undo what that does to the coefficients.
    coefficients = baseline.centre
    if family.link == Logit():
        coefficients = coefficients * np.sqrt(1 + _ATTENUATION * normal_variance)
    elif family.link == Log():
        coefficients = coefficients - 0.5 * normal_variance * baseline.constant
    theta[: parameters.n_coefficients] = (coefficients - parameters.centre) / parameters.unit
    return theta


def with_visits(
    theta: Array, design: Design, parameters: ModelParameters, baseline: Baseline
) -> Array:
    """Start the covariance between visits from that of the baseline's residuals."""
    assert design.visits is not None
    assert parameters.visits is not None
    patterns = design.visits.patterns
    residuals = (baseline.slope[0] / np.sqrt(baseline.weights[0, 0]))[:, 0]
    counts = patterns.together()
    covariance = (patterns.products(residuals) + np.eye(len(counts))) / (counts + 1)
    variances, theta = np.diag(covariance), theta.copy()
    correlations = covariance / np.sqrt(np.outer(variances, variances))
    if design.groupings:  # they take a share
        correlations = 0.5 * (correlations + np.eye(len(counts)))
    theta[parameters.spans[parameters.visits]] = parameters.visits.start(correlations)
    if design.visits.is_heterogeneous:
        theta[parameters.spans[parameters.response[0]]] += np.log(variances)
    return theta


def _solve(gram: Array, target: Array) -> Array:
    """Solve a semidefinite system in any units; give zeros if it is not finite."""
    sizes = np.sqrt(np.diag(gram))
    scaled, right = gram / np.outer(sizes, sizes), (target.T / sizes).T
    if not (np.isfinite(scaled).all() and np.isfinite(right).all()):
        return np.zeros_like(target)
    return np.asarray((np.linalg.lstsq(scaled, right, rcond=1e-12)[0].T / sizes).T)
