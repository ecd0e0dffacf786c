"""Limits for a future response, with θ and the linear predictor both averaged out."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from hglm._support.typing import Array
from hglm.families import Response
from hglm.families.quantiles import mixture_quantile
from hglm.numerics.sampling.laws import Laws
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.proposals import normal_points

_CELLS = 400_000  # targets times nodes
_LEAST_REACH, _BEYOND_LIMIT = 4.0, 1.5  # normal scores: the mass further out moves no limit
_ANCHORS = 13  # exact quantiles, which are nearly linear in the score
_LEAST_NODES, _MOST_NODES = 129, 2049  # more help where the response is far sharper than η
_BELOW_ONE = 1 - 1e-9  # a sum of weights may round to just under one


def response_limits(
    family: Response, predictor: Mixture, parameters: list[Array], weights: Array, alpha: float
) -> Array:
    """Give the limits as (2, n). Each parameter is given for each target at each draw of θ."""
    n = len(weights)
    if family.is_linear:
        variances = family.response_variance(weights[:, None], predictor.laws.mean, parameters)
        noise = Laws(np.zeros_like(variances), np.sqrt(variances))
        return np.array(Mixture(predictor.laws.plus(noise), predictor.weights).limits(alpha))

    # Nodes at evenly spaced normal scores of η, through a few of its exact quantiles.
    reach = max(_LEAST_REACH, _BEYOND_LIMIT - special.ndtri(alpha / 2))
    anchors = np.linspace(-reach, reach, _ANCHORS)
    quantiles = predictor.quantile(np.tile(anchors, n), np.repeat(np.arange(n), len(anchors)))
    scores = np.linspace(-reach, reach, int(np.clip(_CELLS // n, _LEAST_NODES, _MOST_NODES)))
    shares = special.softmax(-0.5 * scores**2)
    limits, step = np.empty((2, n)), _CELLS // len(scores)
    for rows in np.split(np.arange(n), range(step, n, step)):
        eta = PchipInterpolator(anchors, quantiles.reshape(n, -1)[rows], axis=1)(scores)
        draws = _draws_at(predictor, rows, scores) if parameters else 0
        given = [values[rows[:, None], draws] for values in parameters]
        with np.errstate(all="ignore"):
            for side, p in enumerate((alpha / 2, 1 - alpha / 2)):
                limits[side, rows] = mixture_quantile(family, eta, given, shares, weights[rows], p)
    return limits


def _draws_at(predictor: Mixture, rows: Array, scores: Array) -> Array:
    """Give each node the joint draw whose η has its rank, since a large φ makes η less sure."""
    standard = normal_points(1, len(predictor.weights), np.random.default_rng(0))
    standard = np.random.default_rng(0).permutation(standard, axis=1)
    order = np.argsort(predictor.laws.take(rows).at_scores(standard), axis=1)
    # With each row's running weight raised by its number, one search serves all rows.
    lift = np.arange(len(rows))[:, None]
    below = np.cumsum(predictor.weights[order], axis=1) + 2 * lift
    places = np.searchsorted(below.ravel(), special.ndtr(scores) * _BELOW_ONE + 2 * lift)
    return np.asarray(order.ravel()[places])
