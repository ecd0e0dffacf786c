"""The distribution of targets given θ, averaged over as many draws of θ as it needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hglm.design.parameters import Parameters
from hglm.likelihood.posterior import LocalPosterior
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.sample import Sample
from hglm.numerics.sampling.sampler import DRAWS, MOST_DRAWS, is_narrow, power_of_two

_BUDGET = 1e7  # of `LocalPosterior.work`, for one set of effects
_CELLS, _TABLE_CELLS = 4_000_000, 500_000  # targets times draws that are held at once
# The fewest draws: of all θ, or of the dispersions alone; and the most whose moments are matched
_LEAST_DRAWS, _LEAST_DISPERSIONS, _MOST_MATCHED = 512, 64, 256
_JITTER = 1e-14  # lets a singular covariance of the draws be factored
_PER_DISPERSION, _LEAST_MATCHED = 4, 8  # draws, so that their covariance has full rank with room
_MATCHED_BUDGET = 0.2 * _BUDGET  # with matched moments, more draws add little


def thinned(
    posterior: LocalPosterior, parameters: Parameters, whole: Sample, use_all: bool
) -> Sample:
    """Choose the draws to average over. With β integrated out, few are needed."""
    dispersions, work = whole.theta[parameters.n_coefficients :], posterior.work(bool(whole.normal))
    use_all |= not posterior.n_effects
    least, most = _LEAST_DRAWS, MOST_DRAWS if use_all else DRAWS
    if whole.normal is not None:
        if not len(dispersions):
            return whole.take(np.arange(1))
        if is_narrow(parameters.dispersions.to_sampling(dispersions), whole.weights):
            least = power_of_two(
                _PER_DISPERSION * (len(dispersions) + 1) - 1, _LEAST_MATCHED, DRAWS
            )
            return _matched(whole, power_of_two(_MATCHED_BUDGET / work, least, _MOST_MATCHED))
        least = _LEAST_DISPERSIONS
    elif use_all:
        return whole
    size = power_of_two(_BUDGET / work * whole.weights.size / whole.ess, least, most)
    return whole.take(np.arange(min(size, len(whole.weights))))


def mixtures(
    posterior: LocalPosterior, targets: Any, sample: Sample
) -> Iterator[tuple[slice, Mixture]]:
    """Give the targets' distributions, some at a time."""
    length = max((_CELLS if posterior.is_normal else _TABLE_CELLS) // len(sample.weights), 1)
    for rows in (slice(start, start + length) for start in range(0, targets.size, length)):
        yield rows, posterior.mixture(targets.subset(rows), sample)


def _matched(whole: Sample, size: int) -> Sample:
    """Move a few draws so that their dispersions have the mean and covariance of all."""
    few = whole.take(np.arange(min(size, len(whole.weights))))
    assert whole.normal is not None
    assert few.normal is not None
    p = len(few.normal.centres)
    means = [sample.theta[p:] @ sample.weights[:, None] for sample in (whole, few)]
    centred = [sample.theta[p:] - mean for sample, mean in zip((whole, few), means, strict=True)]
    covariances = [(x * s.weights) @ x.T for x, s in zip(centred, (whole, few), strict=True)]
    jitter = _JITTER * np.eye(len(means[0]))
    wanted, actual = (np.linalg.cholesky(covariance + jitter) for covariance in covariances)
    moves = wanted @ np.linalg.solve(actual, centred[1])
    centre = whole.normal.centres @ whole.weights[:, None]
    linked = ((whole.normal.centres - centre) * whole.weights) @ centred[0].T
    centres = centre + linked @ np.linalg.solve(covariances[0] + jitter, moves)
    theta = np.vstack([centres, means[0] + moves])
    return replace(few, theta=theta, normal=replace(few.normal, centres=centres))
