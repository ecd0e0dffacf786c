"""The distribution of targets given θ, averaged over as many draws of θ as it needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from hglm._support.typing import Array
from hglm.design.parameters import Parameters
from hglm.likelihood.posterior import LocalPosterior
from hglm.numerics.sampling import regression
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.sample import Normal, Sample
from hglm.numerics.sampling.sampler import DRAWS, MOST_DRAWS, power_of_two
from hglm.numerics.stacks import semidefinite_cholesky

_BUDGET = 0.3  # seconds, as `LocalPosterior.seconds` counts them, for one set of targets
_CELLS, _TABLE_CELLS = 4_000_000, 500_000  # targets times draws that are held at once
_ENOUGH = 512  # draws that are as good as the largest rule of matched moments
_MOST_MATCHED, _CANDIDATES = 200, 1024  # points in such a rule, and those that it picks among
_LOW_DIMENSION = 3  # up to which such a rule is as good as thousands of draws
_FEW = 6  # coordinates; with more, no one tail matters enough to pay for its fourth moment
_VERY_NARROW = 0.05  # a scale of ψ below which its mean and its variance are all that matter


def thinned(
    posterior: LocalPosterior, parameters: Parameters, whole: Sample, use_all: bool
) -> Sample:
    """Choose the draws to average over. With β integrated out, few are needed."""
    p, normal = parameters.n_coefficients, whole.normal
    if normal is not None and p == parameters.size:
        return whole.take(np.arange(1))
    if normal is None and (use_all or not posterior.n_effects):
        return whole
    affordable = _BUDGET / posterior.seconds(normal is not None)
    size = affordable * len(whole.weights) / whole.ess
    enough = _ENOUGH if parameters.size - p > _LOW_DIMENSION else DRAWS // 2
    if normal is None:  # to take the coefficients as normal has an error of its own
        enough = _ENOUGH // 2
    if affordable >= enough or not posterior.n_effects or not (normal or whole.nearly_normal):
        size = power_of_two(size, _ENOUGH, MOST_DRAWS if use_all else DRAWS)
        return whole.take(np.arange(min(size, len(whole.weights))))
    dispersions, x = parameters.dispersions, whole.theta[p:]
    psi = dispersions.to_sampling(x)
    typical = dispersions.from_sampling(psi @ whole.weights[:, None])
    scores = regression.soft_clip(whole.standardised(dispersions.to_smooth(x, typical)))
    is_wide = (psi - psi @ whole.weights[:, None]) ** 2 @ whole.weights > _VERY_NARROW**2
    return _matched(_as_normal(whole, scores), scores, is_wide, int(min(affordable, _MOST_MATCHED)))


def mixtures(
    posterior: LocalPosterior, targets: Any, sample: Sample
) -> Iterator[tuple[slice, Mixture]]:
    """Give the targets' distributions, some at a time."""
    length = max((_CELLS if posterior.is_normal else _TABLE_CELLS) // len(sample.weights), 1)
    for rows in (slice(start, start + length) for start in range(0, targets.size, length)):
        yield rows, posterior.mixture(targets.subset(rows), sample)


def _as_normal(whole: Sample, scores: Array) -> Sample:
    """Take the coefficients as normal given the dispersions, with the moments of their draws."""
    if whole.normal is not None or (near := whole.nearly_normal) is None:
        return whole
    features = regression.polynomial(scores, 0)
    residuals = near.whiten(whole.theta[: len(near.centres)])
    means = regression.regress(features, residuals, whole.weights) @ features
    residuals -= means
    root = semidefinite_cholesky((residuals * whole.weights) @ residuals.T)
    normal = Normal(near.colour(means), near.roots @ root, near.which)
    return replace(whole, normal=normal, nearly_normal=None)


def _matched(whole: Sample, scores: Array, is_wide: Array, size: int) -> Sample:
    """Weigh about `size` draws so that their dispersions have as many moments as can be of all.

    A solution with no negative weight has no more draws than moments, as a Gauss rule has.
    """
    linear, squares, pairs, *_ = regression.monomials(range(len(scores)))
    _, _, wide_pairs, cubes, fourths, mixed = regression.monomials(np.flatnonzero(is_wide).tolist())
    higher = ([term + term[:extra] for term in fourths] for extra in (1, 2))
    stages = [linear + squares, cubes, fourths, wide_pairs, *higher, mixed]
    stages.append([pair for pair in pairs if pair not in wide_pairs])
    least = 1 + len(stages[0]) + len(cubes) + len(fourths) * (len(fourths) <= _FEW)
    moments = regression.evaluate(scores, regression.within_reach(stages, max(size, least)))
    moments[1:] = whole.standardised(moments[1:])
    candidates = np.unique(whole.resample(_CANDIDATES))
    weights = nnls(moments[:, candidates], np.eye(len(moments))[0], maxiter=_CANDIDATES * 30)[0]
    few = whole.take(candidates[weights > 0])
    return replace(few, weights=weights[weights > 0] / weights.sum())
