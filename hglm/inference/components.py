"""Split the variance of the linear predictor, as Nakagawa and Schielzeth and then Johnson do.

Each part is a mean over the observations, so that slopes, weights and dispersion models all fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.families.response import INFINITE_VARIANCE, or_one
from hglm.likelihood.conditional import DesignPosterior


def fixed_variance(posterior: DesignPosterior) -> float:
    """Give the sample variance of Xβ and any smooths, without the offset."""
    fixed, counts = posterior.design.fixed.values, posterior.design.freq_weights
    fitted = fixed @ posterior.parameters.natural(posterior.theta)[: fixed.shape[1]]
    if posterior.has_smooths:  # they belong to the mean
        rows = replace(posterior.rows(), is_fresh=True)
        fitted = posterior.modes(rows) - (
            0 if posterior.design.offset is None else posterior.design.offset
        )
    count = len(fixed) if counts is None else counts.sum()
    variance = _mean(posterior, (fitted - _mean(posterior, fitted)) ** 2)
    return float(variance * count / (count - 1) if count > 1 else variance)


def effect_variances(posterior: DesignPosterior) -> Array:
    """Give the mean over the rows of Var(z′v), for each grouping."""
    rows, variances = replace(posterior.rows(), is_fresh=True), []
    for index, grouping in rows.groupings.items():
        effects = posterior.unseen(replace(rows, groupings={index: grouping}))
        variances.append(sum(_mean(posterior, e.variance(sigma**2)) for e, sigma in effects))
    return np.array(variances, float)


def residual_variance(posterior: DesignPosterior) -> float:
    """Give the variance of one observation on the scale of the link, at the mean response."""
    design, family = posterior.design, posterior.family
    weights = or_one(design.var_weights)
    eta, parameters = posterior.arguments(posterior.rows())
    means = design.response if family.has_linked_mean else family.link.inverse(eta)
    mean = np.array(_mean(posterior, means * weights) / _mean(posterior, weights))
    with np.errstate(all="ignore"):
        result = _mean(
            posterior, family.latent_variance(weights, family.link.link(mean), parameters)
        )
    if result == np.inf and family.has_outliers:
        raise ModelError(INFINITE_VARIANCE + " Report the variances and the scale themselves.")
    if not np.isfinite(result):
        raise ModelError(
            f"The mean response is {float(mean):g}, where the {family.link.name} link gives the "
            "residual variance no finite value."
        )
    return result


def _mean(posterior: DesignPosterior, values: Array) -> float:
    design = posterior.design
    return float(
        np.average(np.broadcast_to(values, len(design.response)), weights=design.freq_weights)
    )
