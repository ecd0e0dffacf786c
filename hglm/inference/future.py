"""Quantiles of a future response whose linear predictor is uncertain."""

from __future__ import annotations

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.families import Family
from hglm.inference.spread import Spread, invert

_TINY, _HUGE = 1e-150, 1e150


def response_quantile(
    family: Family, predictor: Spread, scale: Array, weights: Array, p: float
) -> Array:
    """Give the quantile of y, where y | η follows the family and η follows `predictor`."""
    score = float(special.ndtri(p))
    if (family.name, family.link.name) == ("gaussian", "identity"):
        (normal, variance), *others = predictor.parts
        noisy = Spread(predictor.centre, ((normal, variance + scale / weights), *others))
        return noisy.quantile(p)

    quantiles = np.full(len(scale), np.nan)
    with np.errstate(all="ignore"):
        # The nodes must resolve the response's own noise wherever the quantile may lie.
        reach = (abs(score) + 0.5) * np.sqrt(predictor.variance)
        ends = _within_domain(family, predictor.mean + np.array([[-1], [0], [1]]) * reach)
        noise = np.fmin.reduce(family.working_weights(ends, scale, weights) ** -0.5)
        detail = np.fmin(noise, 1.0) if family.link.domain(0, np.inf)[0] < 0 else noise
        detail = np.fmax(detail, reach / 200)  # finer nodes cannot move a quantile by much
        for rows, nodes, shares in predictor.grids(detail, abs(score) + 3.5, 1.1):
            means = response_means(family, nodes)
            quantiles[rows] = mixture_quantile(
                family, means, scale[rows, None], shares, weights[rows], p
            )
    return quantiles


def response_means(family: Family, eta: Array) -> Array:
    """Give the mean at each η, held where the family's distribution can be evaluated."""
    lowest, highest = family.mean_range
    means = family.link.inverse(_within_domain(family, eta))
    return np.asarray(np.clip(means, _TINY if lowest == 0 else -_HUGE, min(highest, _HUGE)))


def mixture_quantile(
    family: Family, means: Array, scales: Array, shares: Array, weights: Array, p: float
) -> Array:
    """Give the quantile of each y that is a mixture over nodes, in these shares.

    `means` is (n, nodes). `scales` holds φ for each node too, or is (n, 1). The search is over
    counts, over log y for a positive response, or else over y.
    """
    is_positive = not family.discrete and family.mean_range[0] == 0

    def response(x: Array, rows: Array | slice) -> Array:
        return np.asarray(x / weights[rows] if family.discrete else np.exp(x) if is_positive else x)

    def cdf(x: Array, rows: Array) -> Array:
        y = response(x, rows)[:, None]
        return np.asarray(family.cdf(y, means[rows], scales[rows], weights[rows, None]) @ shares)

    order = np.argsort(means, axis=1)
    place = (np.cumsum(shares[order], axis=1) < p).sum(axis=1).clip(max=len(shares) - 1)
    every = np.arange(len(means))
    mean = means[every, order[every, place]]
    noise = np.sqrt(family.variance(mean, np.median(scales, axis=1)) / weights)
    middle = means[:, len(shares) // 2]
    step = np.hypot(noise, 0.2 * (mean - middle))
    if family.discrete:
        guess = np.maximum(
            middle + np.hypot(mean - middle, special.ndtri(p) * noise) * np.sign(p - 0.5), 0
        )
        guess, step = np.rint(guess * weights), np.maximum(0.3 * step * weights, 1)
    elif is_positive:
        guess, step = np.log(mean), np.minimum(step / mean, 2)
    else:
        guess = mean
    return response(invert(cdf, p, guess, step, whole=family.discrete), slice(None))


def _within_domain(family: Family, eta: Array) -> Array:
    lowest, highest = family.link.domain(*family.mean_range)
    return np.asarray(np.clip(eta, lowest + _TINY, highest))
