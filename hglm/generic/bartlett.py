"""A numerical check of the first two Bartlett identities of ℓe."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from hglm._support.typing import Array
from hglm.generic.differences import line_derivatives, stencil
from hglm.generic.marginal import Marginal, Rule, is_sampled
from hglm.generic.priors import Simulator

_SIZES = {1: 129, 2: 49, 3: 25}  # nodes; otherwise draws
_DRAWS = 8192
_LEAST_TOLERANCE = 0.01
_ERRORS = 4.5  # Monte Carlo errors within which an identity holds
_NO_WEIGHT = 1e-30  # so far out, differences of the density are rounding error


def of_effects(marginal: Marginal, params: Array, scale: str) -> pd.DataFrame:
    """Average each term's score, and its square plus its slope, over v | y, in the worst block.

    Both are in units of the effect's conditional standard deviation.
    """
    modes = marginal.start_modes
    joint, layout, widths = marginal.joint, marginal.joint.layout, modes.deviations
    k = marginal.k
    pieces = marginal.using(Rule(_SIZES.get(k, _DRAWS))).weighted_points(params[None], modes)
    v, log_weights = map(np.concatenate, zip(*pieces, strict=True))
    weights = special.softmax(log_weights, axis=0)[..., None]
    near = v + widths * stencil(k, mixed=False)[:, None, None, None]
    # On the u scale the density loses the Jacobian J, and d/du = (1/J) d/dv.
    log_jacobian = layout.support.log_slope(near) * (scale == "u")
    slope, second = line_derivatives(joint(params, near) - log_jacobian.sum(axis=-1))
    growth = line_derivatives(log_jacobian.sum(axis=-1))[0]
    stretch = np.exp(layout.support.log_slope(modes.v) * (scale == "u") - log_jacobian[0])
    terms = np.stack([slope * stretch, (slope**2 + second - slope * growth) * stretch**2])
    terms = np.where(np.isfinite(terms) & (weights > _NO_WEIGHT), terms, 0)
    means = (weights * terms).sum(axis=1, keepdims=True)
    errors = np.sqrt(((weights * (terms - means)) ** 2).sum(axis=1)) * is_sampled(k)
    means, errors = means[:, 0, 0], errors[:, 0]
    worst = (np.abs(means) / (_LEAST_TOLERANCE + _ERRORS * errors)).argmax(axis=1)[:, None]
    names = [layout.name] if k == 1 else [f"{layout.name}:{term}" for term in layout.terms]
    means, errors = (np.take_along_axis(x, worst, 1)[:, 0] for x in (means, errors))
    return _table(means, errors, names)


def of_parameters(
    simulator: Simulator, params: Array, steps: Array, names: list[str], draws: int, seed: int
) -> pd.DataFrame:
    """Average the same over simulated (y, v), in units of the score's standard deviation."""
    rng, near = np.random.default_rng(seed), params + steps * stencil(len(params), mixed=False)
    pairs = (simulator(params, rng) for _ in range(draws))
    values = np.stack([joint(near, v).sum(axis=1) for joint, v in pairs], axis=1)
    slope, second = line_derivatives(values)
    variance = np.maximum((slope**2).mean(axis=0), np.finfo(float).tiny)
    terms = np.stack([slope / np.sqrt(variance), (slope**2 + second) / variance])
    return _table(terms.mean(axis=1), terms.std(axis=1) / np.sqrt(draws), names)


def _table(means: Array, errors: Array, names: list[str]) -> pd.DataFrame:
    holds = (np.abs(means) < _LEAST_TOLERANCE + _ERRORS * errors).all(axis=0)
    columns = {"first": means[0], "first_se": errors[0], "second": means[1], "second_se": errors[1]}
    return pd.DataFrame(columns | {"holds": holds}, index=names)
