"""Split the variance of the linear predictor, as Nakagawa and Schielzeth and then Johnson do.

Each part is a mean over the observations, so that slopes, weights and dispersion models all fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.inference.targets import Targets
from hglm.likelihood.extended import Joint
from hglm.likelihood.problem import Problem

# The variance of the latent error whose threshold gives a binary response.
_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6, "loglog": np.pi**2 / 6}


def fixed_variance(joint: Joint) -> float:
    """Give the sample variance of Xβ, without the offset."""
    extended = joint.extended
    fitted = extended.columns @ (extended.parameters.centre[:, None] + joint.state.coefficients)
    count = extended.observations.counts.sum()
    spread = _mean(joint, (fitted - _mean(joint, fitted)) ** 2)
    return float(spread * count / (count - 1) if count > 1 else spread)


def effect_variances(problem: Problem, joint: Joint) -> Array:
    """Give the mean over the rows of Var(z′v), for each grouping."""
    rows = replace(Targets.of_fitted_rows(problem), is_fresh=True)
    alone = [replace(rows, groupings={index: own}) for index, own in rows.groupings.items()]
    return np.array([_mean(joint, own.terms(joint).unseen_variance) for own in alone])


def residual_variance(joint: Joint) -> float:
    """Give the variance of one observation on the scale of the link; of one trial if binomial."""
    observations, family, link = joint.extended.observations, joint.family, joint.family.link
    weights = 1.0 if observations.var_weights is None else observations.var_weights
    scale = 1.0 if joint.scale is None else joint.scale
    if link.name == "cauchit":
        raise ModelError(
            "The latent error of the cauchit link has no variance, so there is no share of it to "
            "report. Use the logit or probit link."
        )
    if link.name in _LATENT:
        return float(_LATENT[link.name])
    if link.name == "log" and family.name in ("gamma", "exponential"):
        return _mean(joint, special.polygamma(1, weights / scale))  # Var log y, exactly

    mean = np.array(_mean(joint, observations.y * weights) / _mean(joint, weights))
    variance = family.variance(mean, scale) / (1.0 if family.name == "binomial" else weights)
    with np.errstate(all="ignore"):
        if link.name == "log":  # as if y were lognormal
            result = _mean(joint, np.log1p(variance / mean**2))
        else:  # the delta method, which is exact for the identity
            result = _mean(joint, variance / link.derivatives(link.link(mean), 1)[1] ** 2)
    if not np.isfinite(result):
        raise ModelError(
            f"The mean response is {float(mean):g}, where the {link.name} link gives the residual "
            "variance no finite value."
        )
    return result


def _mean(joint: Joint, values: Array | float) -> float:
    counts = joint.extended.observations.counts
    return float((counts * values).sum() / counts.sum())
