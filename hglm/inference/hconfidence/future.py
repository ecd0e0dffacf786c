"""Limits for a future response, with θ and the linear predictor both averaged out."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from hglm._support.typing import Array
from hglm.families import Family
from hglm.inference.future import mixture_quantile, response_means
from hglm.inference.hconfidence.laws import Laws
from hglm.inference.hconfidence.mixture import Mixture
from hglm.inference.hconfidence.warp import normal_points

_CELLS = 400_000  # targets times nodes


def response_limits(
    family: Family, predictor: Mixture, scales: Array, weights: Array, alpha: float
) -> Array:
    """Give the limits as (2, n). `scales` holds φ for each target at each draw of θ."""
    n = len(weights)
    if (family.name, family.link.name) == ("gaussian", "identity"):
        noise = Laws(np.zeros_like(scales), np.sqrt(scales / weights[:, None]))
        return np.array(Mixture(predictor.laws.plus(noise), predictor.weights).limits(alpha))

    # Nodes at evenly spaced normal scores of η, through a few of its exact quantiles.
    reach = max(4.0, 1.5 - special.ndtri(alpha / 2))
    anchors = np.linspace(-reach, reach, 13)
    quantiles = predictor.quantile(np.tile(anchors, n), np.repeat(np.arange(n), len(anchors)))
    scores = np.linspace(-reach, reach, int(np.clip(_CELLS // n, 129, 2049)))
    shares = special.softmax(-0.5 * scores**2)
    limits, step = np.empty((2, n)), _CELLS // len(scores)
    for rows in np.split(np.arange(n), range(step, n, step)):
        eta = PchipInterpolator(anchors, quantiles.reshape(n, -1)[rows], axis=1)(scores)
        scale = _scales_at(predictor, scales, rows, scores) if family.has_scale else 1 + 0 * eta
        with np.errstate(all="ignore"):
            means = response_means(family, eta)
            for side, p in enumerate((alpha / 2, 1 - alpha / 2)):
                limits[side, rows] = mixture_quantile(
                    family, means, scale, shares, weights[rows], p
                )
    return limits


def _scales_at(predictor: Mixture, scales: Array, rows: Array, scores: Array) -> Array:
    """Give each node the φ of the joint draw whose η has its rank: a large φ makes η less sure."""
    standard = normal_points(1, len(predictor.weights), np.random.default_rng(0))
    standard = np.random.default_rng(0).permutation(standard, axis=1)
    order = np.argsort(predictor.laws.take(rows).at_scores(standard), axis=1)
    # With each row's running weight raised by its number, one search serves all rows.
    lift = np.arange(len(rows))[:, None]
    below = np.cumsum(predictor.weights[order], axis=1) + 2 * lift
    places = np.searchsorted(below.ravel(), special.ndtr(scores) * (1 - 1e-9) + 2 * lift)
    return np.asarray(scales[rows[:, None], order.ravel()[places]])
