"""Starting values: a GLM for the coefficients, then moments of its residuals for the variances."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hglm._typing import Array
from hglm.errors import DataError
from hglm.likelihood.extended import Observations
from hglm.likelihood.parameters import Parameters
from hglm.likelihood.random_part import RandomPart

_POWER_LINKS = ("identity", "inverse", "inverse_squared", "sqrt")  # η has the response's units
_START_DISPERSION = 0.2  # of a negative binomial


@dataclass(frozen=True)
class Baseline:
    """A rough fit with no random effects."""

    centre: Array  # its coefficients
    unit: float  # a typical size of the variation in η
    scale: Array | None  # (1, 1)
    slope: Array  # of each row's log density in η
    weights: Array


def fit_baseline(observations: Observations, columns: Array, offset: Array) -> Baseline:
    """Take a few steps of Fisher scoring."""
    family, y = observations.family, observations.y
    scale = None
    if family.has_scale:
        scale = np.full((1, 1), _START_DISPERSION if family.scale_may_vanish else 1.0)

    def scoring_step(eta: Array) -> Array:
        weights = observations.working_weights(eta, scale)
        pull = family.kernel(observations.rows, eta, scale, 1)[1] + weights * (eta - offset)
        is_even = weights.min() == weights.max()  # the columns are orthogonal
        gram = len(y) * weights[0] * np.eye(p) if is_even else columns.T @ (weights * columns)
        return _solve(gram, columns.T @ pull)

    def value(coefficients: Array) -> float:
        eta = columns @ coefficients + offset
        return float(family.kernel(observations.rows, eta, scale, 0)[0].sum())

    p, data_mean = columns.shape[1], family.start(y, observations.var_weights)
    centre = scoring_step(family.link.link(data_mean))
    if not (family.name == "gaussian" and family.link.name == "identity"):
        level = family.link.link(np.full(1, data_mean.mean()))
        flat = (columns * (level - offset)).mean(axis=0)[:, None]
        best, centre = max((value(flat), flat), (value(centre), centre), key=lambda pair: pair[0])
        for _ in range(2):
            trial = scoring_step(columns @ centre + offset)
            if (reached := value(trial)) > best:
                best, centre = reached, trial

    eta = columns @ centre + offset
    mean, derivative = family.link.derivatives(eta, 1)
    unit = 1.0
    if family.link.name in _POWER_LINKS:
        unit = float(np.sqrt(np.mean(((y - mean) / derivative) ** 2)))
        unit = unit if 0 < unit < np.inf else 1.0
    if scale is not None and not family.scale_may_vanish:
        if np.abs(y - mean).max() <= 1e-13 * np.abs(y).max():
            raise DataError(
                "The response is constant, or an exact function of the covariates, so there is no "
                "variation to model. Check that the response is not among the covariates."
            )
        pearson = observations.working_weights(eta, scale) * ((y - mean) / derivative) ** 2
        scale = np.full((1, 1), pearson.sum() / observations.counts.sum())
    slope = family.kernel(observations.rows, eta, scale, 1)[1]
    return Baseline(centre[:, 0], unit, scale, slope, observations.working_weights(eta, scale))


def starting_theta(
    observations: Observations, random: RandomPart, parameters: Parameters, baseline: Baseline
) -> Array:
    """Give the working θ to start from."""
    family, theta = observations.family, np.zeros(parameters.size)
    theta[: parameters.n_coefficients] = (baseline.centre - parameters.centre) / parameters.unit
    has_free_scale = family.has_scale and not family.scale_may_vanish
    variances, residual_share = _match_moments(observations, random, baseline, has_free_scale)
    if family.link.name == "log":
        variances = np.log1p(variances)
    elif family.name == "binomial":
        variances = variances * (1 + 0.8 * variances)  # a GLM sees the effects flattened
    deviations = np.clip(np.sqrt(variances), 0.05 * baseline.unit, 2 * baseline.unit)

    for factor, loading, correlation in zip(
        random.factors, parameters.loadings, parameters.correlations, strict=True
    ):
        own, deviations = deviations[: factor.width], deviations[factor.width :]
        limits = np.sqrt([effect.limit_variance for effect in factor.effects])
        theta[parameters.spans[loading]] = loading.start(own / limits)
        if correlation is not None:
            theta[parameters.spans[correlation]] = correlation.start()
    if parameters.scale is not None and baseline.scale is not None:
        scale = residual_share * float(baseline.scale[0, 0])
        theta[parameters.spans[parameters.scale]] = parameters.scale.start(scale)
    return theta


def _match_moments(
    observations: Observations, random: RandomPart, baseline: Baseline, has_free_scale: bool
) -> tuple[Array, float]:
    """Equate sums of squares of the score to their means, as if every column were independent.

    For columns i and j of Z, E ‖Zᵢ′s‖² = Σⱼ λⱼ ‖Zᵢ′WZⱼ‖² + share·tr Zᵢ′WZᵢ.
    """
    firsts = np.cumsum([0, *(factor.width for factor in random.factors)])
    size, collected = int(firsts[-1]), random.collect(baseline.slope)
    if size == 0:
        return np.zeros(0), 1.0
    matrix, target = np.zeros((size + 1, size + 1)), np.zeros(size + 1)
    for pair, block in zip(random.pairs, random.cross(baseline.weights), strict=True):
        left, right = (slice(firsts[index], firsts[index + 1]) for index in pair.indices)
        matrix[left, right] = np.einsum("abcn,abcn->ab", block, block)
        matrix[right, left] = matrix[left, right].T
        if pair.is_square:
            matrix[left, -1] = matrix[-1, left] = np.einsum("aacn->a", block)
            target[left] = (pair.left.view(collected) ** 2).sum(axis=(1, 2))
    matrix[-1, -1] = target[-1] = observations.counts.sum()
    if not has_free_scale:
        return np.maximum(_solve(matrix[:-1, :-1], target[:-1] - matrix[:-1, -1]), 0), 1.0
    solution = _solve(matrix, target)
    return np.maximum(solution[:-1], 0), float(np.clip(solution[-1], 0.01, 1))


def _solve(gram: Array, target: Array) -> Array:
    """Solve a semidefinite system in any units; give zeros if it is not finite."""
    sizes = np.sqrt(np.diag(gram))
    scaled, right = gram / np.outer(sizes, sizes), (target.T / sizes).T
    if not (np.isfinite(scaled).all() and np.isfinite(right).all()):
        return np.zeros_like(target)
    return np.asarray((np.linalg.lstsq(scaled, right, rcond=1e-12)[0].T / sizes).T)
