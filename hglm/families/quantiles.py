"""Quantiles of a future response whose linear predictor is uncertain."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.families.predictor import UncertainPredictor, invert
from hglm.families.response import Response

_TINY, _HUGE = 1e-150, 1e150  # means whose squares are finite
_FINEST = 1 / 200  # of the reach of η: finer nodes cannot move a quantile by much
_FURTHER, _COARSEST = 3.5, 1.1  # normal scores: the nodes' reach past the quantile, and their step
_STRIDE_SHARES = 0.2, 0.3  # of the effects' part in a first stride, and of that stride for counts


def response_quantile(
    family: Response,
    predictor: UncertainPredictor,
    parameters: Sequence[Array],
    weights: Array,
    p: float,
) -> Array:
    """Give the quantile of y, where y | η follows the family and η follows `predictor`."""
    score = float(special.ndtri(p))
    if family.is_linear:
        (normal, variance), *others = predictor.parts
        noise = family.response_variance(weights, predictor.centre, parameters)
        parts = (normal, variance + noise), *others
        return UncertainPredictor(predictor.centre, parts).quantile(p)

    quantiles = np.full(len(weights), np.nan)
    with np.errstate(all="ignore"):
        # The nodes must resolve the response's own noise wherever the quantile may lie.
        reach = (abs(score) + 0.5) * np.sqrt(predictor.variance)
        ends = predictor.mean + np.array([[-1], [0], [1]]) * reach
        ends = family.link.within(ends, *family.mean_range)
        noise = np.fmin.reduce(family.information(weights, ends, parameters) ** -0.5)
        detail = np.fmax(noise if family.link.keeps_units else np.fmin(noise, 1.0), reach * _FINEST)
        for rows, nodes, shares in predictor.grids(detail, abs(score) + _FURTHER, _COARSEST):
            given = [values[rows, None] for values in parameters]
            quantiles[rows] = mixture_quantile(family, nodes, given, shares, weights[rows], p)
    return quantiles


def mixture_quantile(
    family: Response,
    eta: Array,
    parameters: Sequence[Array],
    shares: Array,
    weights: Array,
    p: float,
) -> Array:
    """Give the quantile of each y that is a mixture over nodes, in these shares.

    `eta` is (n, nodes), and each parameter is that or (n, 1). The search is over counts, over
    log y for a positive response, or else over y.
    """
    lowest, highest = family.mean_range
    is_positive, eta = not family.discrete and lowest == 0, family.link.within(eta, lowest, highest)

    def response(x: Array, rows: Array | slice) -> Array:
        return np.asarray(x / weights[rows] if family.discrete else np.exp(x) if is_positive else x)

    def cdf(x: Array, rows: Array) -> Array:
        given = weights[rows, None], eta[rows], [values[rows] for values in parameters]
        return np.asarray(family.distribution_function(response(x, rows)[:, None], *given) @ shares)

    # Start from the node whose mean has this rank, and stride by the noise there.
    floor = _TINY if lowest == 0 else -_HUGE
    means = np.clip(family.expected(weights[:, None], eta, parameters), floor, _HUGE)
    order, every = np.argsort(means, axis=1), np.arange(len(means))
    place = (np.cumsum(shares[order], axis=1) < p).sum(axis=1).clip(max=len(shares) - 1)
    node = every, order[every, place]
    mean, middle = means[node], means[:, len(shares) // 2]
    typical = [np.median(values, axis=1) for values in parameters]
    noise = np.sqrt(family.response_variance(weights, eta[node], typical))
    information = family.information(weights, eta[node], typical)
    noise = np.where(np.isinf(noise), information**-0.5, noise)
    step = np.hypot(noise, _STRIDE_SHARES[0] * (mean - middle))
    if family.discrete:
        distance = np.hypot(mean - middle, special.ndtri(p) * noise)
        guess = np.rint(np.maximum(middle + distance * np.sign(p - 0.5), 0) * weights)
        step = np.maximum(_STRIDE_SHARES[1] * step * weights, 1)
    elif is_positive:
        guess, step = np.log(mean), np.minimum(step / mean, 2)
    else:
        guess = mean
    is_zero = is_positive and family.takes_zeros and cdf(np.full(len(eta), -np.inf), every) >= p
    found = invert(cdf, p, np.where(is_zero, np.nan, guess), step, whole=family.discrete)
    return np.where(is_zero, 0.0, response(found, slice(None)))
