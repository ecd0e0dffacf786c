"""Joint draws of all of a row's predictors, for whatever is not a function of one of them alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.inference.wald import Wald
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.targets import Targets
from hglm.numerics.sampling.proposals import normal_points
from hglm.numerics.sampling.sample import Sample
from hglm.numerics.sampling.sampler import is_narrow

_MODES = 1024  # values of θ at which v | y is found anew: the fewest that place a 95% limit
_COST = 8  # numbers that one draw of one row takes, so that a chunk's tables fit in memory
_POINTS_PER_DIMENSION = 4  # with fewer, matching the moments would distort the tails


def _matched_points(dimension: int, size: int) -> Array:
    """Give normal points of mean 0 and covariance I, so that a linear function's SD is exact."""
    points = normal_points(dimension, size, np.random.default_rng(0))
    if size < _POINTS_PER_DIMENSION * dimension:
        return points
    points -= points.mean(axis=1, keepdims=True)
    return np.asarray(np.linalg.solve(np.linalg.cholesky(points @ points.T / size), points))


def joint_draws(
    wald: Wald, sample: Sample | None, posterior: DesignPosterior, rows: Targets, size: int
) -> Iterator[tuple[slice, list[Array], Array, Array]]:
    """Yield some rows, draws of η and the other predictors, as (rows, size), θ and weights.

    θ comes from `sample`, or without one from the normal approximation. Where θ is well known, ṽ
    follows it linearly. The predictors are correlated as in the normal approximation to v | y.
    """
    parameters, places = posterior.parameters, posterior.random_places
    n_columns = sum(len(group.terms) for group in posterior.groups)
    standard = _matched_points(parameters.size + len(places) + n_columns, size)
    for_theta, for_seen, for_unseen = np.split(standard, np.cumsum([parameters.size, len(places)]))
    is_linear, order = True, np.arange(size)
    if sample is None:
        moves = wald.root_for_draws @ for_theta
        sample = Sample(posterior.theta[:, None] + moves, np.full(size, 1 / size))
    else:
        dispersions = parameters.dispersions.to_sampling(sample.theta[parameters.n_coefficients :])
        is_linear = is_narrow(dispersions, sample.weights) or not posterior.n_effects
        few = sample.take(np.arange(min(len(sample.weights), size if is_linear else _MODES, size)))
        sample = Sample(few.theta, few.weights)
        # A sample's own points are evenly spread in the same first coordinates, so shuffle these.
        order = np.random.default_rng(1).permutation(size)
    which = np.arange(size) % len(sample.weights)
    which = which if len(sample.weights) == size else np.sort(which)
    theta, weights = sample.theta[:, which], sample.weights[which] / np.bincount(which)[which]

    for some, chunk in rows.in_chunks(_COST * size):
        predictors = [np.zeros(0), *chunk.values_at(parameters, theta)]
        scores = np.einsum("abn,bs->ans", posterior.correlation_roots(chunk), for_seen[:, order])
        uniforms = iter(special.ndtr(for_unseen[:, order]))
        for place, score in zip(places, scores, strict=True):
            targets = chunk.of_predictor(place)
            if not is_linear:
                mixture = posterior.mixture(targets, sample)
                predictors[place] = mixture.laws.at_draws(which).at_scores(score)
                weights = weights * (mixture.weights[which] > 0)
                continue
            draws = posterior.slopes(targets) @ (theta - posterior.theta[:, None])
            deviations = np.sqrt(posterior.variances(targets))
            draws += posterior.modes(targets)[:, None] + deviations[:, None] * score
            for effect, sigma in posterior.unseen(targets):
                variances, inverse = np.unique(sigma**2, return_inverse=True)
                draws += effect.ppf(next(uniforms), variances[:, None])[inverse]
            predictors[place] = draws
        yield some, predictors, theta, weights / weights.sum()
