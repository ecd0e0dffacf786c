"""Split the variance of the linear predictor, as Nakagawa and Schielzeth and then Johnson do.

Each part is a mean over the observations, so that slopes, weights and dispersion models all fit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.families.response import INFINITE_VARIANCE, or_one
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Posterior

_Question = Callable[[DesignPosterior], list[Array]]


def fixed_variance(posterior: Posterior[DesignPosterior]) -> float:
    """Give the sample variance of Xβ and any smooths, without the offset."""
    (mean,), count = _means(posterior, lambda part: [_fixed_part(part)])
    (variance,), _ = _means(posterior, lambda part: [(_fixed_part(part) - mean) ** 2])
    return float(variance * count / (count - 1) if count > 1 else variance)


def effect_variances(posterior: Posterior[DesignPosterior]) -> Array:
    """Give the mean over the rows of Var(z′v), for each grouping."""
    return _means(posterior, _effect_variances)[0]


def residual_variance(posterior: Posterior[DesignPosterior]) -> float:
    """Give the variance of one observation on the scale of the link, at the mean response."""
    family, mean = posterior.population.family, np.divide(*_means(posterior, _weighted_means)[0])
    (result,), _ = _means(posterior, partial(_latent_variances, np.array(mean)))
    if result == np.inf and family.has_outliers:
        raise ModelError(INFINITE_VARIANCE + " Report the variances and the scale themselves.")
    if not np.isfinite(result):
        raise ModelError(
            f"The mean response is {float(mean):g}, where the {family.link.name} link gives the "
            "residual variance no finite value."
        )
    return float(result)


def _fixed_part(part: DesignPosterior) -> Array:
    fixed, offset = part.design.fixed.values, part.design.offset
    if part.has_smooths:  # they belong to the mean
        return part.modes(replace(part.rows(), is_fresh=True)) - (0 if offset is None else offset)
    return np.asarray(fixed @ part.parameters.natural(part.theta)[: fixed.shape[1]])


def _effect_variances(part: DesignPosterior) -> list[Array]:
    rows = replace(part.rows(), is_fresh=True)
    each = (part.unseen(replace(rows, groupings={i: g})) for i, g in rows.groupings.items())
    return [np.asarray(sum(e.variance(sigma**2) for e, sigma in effects)) for effects in each]


def _weighted_means(part: DesignPosterior) -> list[Array]:
    family, weights, means = part.family, or_one(part.design.var_weights), part.design.response
    if not family.has_linked_mean:
        means = family.link.inverse(part.arguments(part.rows())[0])
    return [means * weights, weights]


@np.errstate(all="ignore")
def _latent_variances(mean: Array, part: DesignPosterior) -> list[Array]:
    family, parameters = part.family, part.arguments(part.rows())[1]
    weights = or_one(part.design.var_weights)
    return [family.latent_variance(weights, family.link.link(mean), parameters)]


def _means(posterior: Posterior[DesignPosterior], question: _Question) -> tuple[Array, float]:
    """Average some values for each row over the observations, and count those."""
    sums = posterior.total(partial(_sums, question))
    return sums[1:] / sums[0], sums[0]


def _sums(question: _Question, part: DesignPosterior) -> Array:
    counts = np.broadcast_to(or_one(part.design.freq_weights), part.design.response.shape)
    return np.array([(counts * values).sum() for values in (1, *question(part))])
