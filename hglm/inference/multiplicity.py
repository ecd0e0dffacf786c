"""Adjustments for several comparisons, as maps of each one's own two-sided tail probability."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from hglm._support.typing import Array

# The trapezoidal rule in normal scores, which here gives about seven digits
_SCORES = np.linspace(-8, 8, 161)
_MASSES = np.exp(-0.5 * _SCORES**2) / np.exp(-0.5 * _SCORES**2).sum()
_RANGES = np.linspace(0, 16, 641)  # of standard normals: past these, only one pair is so far apart
_BISECTIONS = 40


@dataclass(frozen=True)
class Family:
    """Some comparisons among `n_means` means. `method` is "tukey", "holm" or "bonferroni"."""

    method: str
    rows: Array  # their places among all the comparisons
    n_means: int

    def pvalues(self, tails: Array, freedom: Array) -> Array:
        """Adjust the p-values of these rows."""
        if self.method == "tukey":
            return _tukey(tails, freedom, self.n_means, _scales(freedom))
        if self.method == "bonferroni":
            return np.asarray(np.minimum(tails * len(tails), 1))
        order = np.argsort(tails)
        stepped = np.maximum.accumulate(tails[order] * np.arange(len(tails), 0, -1))
        return np.asarray(np.minimum(stepped, 1)[np.argsort(order)])

    def levels(self, alpha: float, freedom: Array) -> Array:
        """Give the alpha of each interval, so that all hold together. Holm's are Bonferroni's."""
        if self.method != "tukey":
            return np.full(len(freedom), alpha / len(freedom))
        distinct, places = np.unique(freedom, return_inverse=True)
        bonferroni = alpha / special.comb(self.n_means, 2)
        low, high = np.log([[bonferroni], [alpha]]) + np.zeros(len(distinct))
        scales = _scales(distinct)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_over = _tukey(np.exp(middle), distinct, self.n_means, scales) > alpha
            low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
        return np.asarray(np.exp(low)[places])


def _tukey(tails: Array, freedom: Array, n_means: int, scales: Array) -> Array:
    """Give the chance that the studentised range passes a pair with this tail probability."""
    ranges = -np.sqrt(2) * special.stdtrit(freedom, tails / 2)[:, None] * scales
    pairs = special.ndtr(-ranges / np.sqrt(2)) * _MASSES
    ratios = _range_over_pair(n_means)(np.clip(ranges, 0, _RANGES[-1]))
    # As a ratio of two integrals, it keeps its digits in a tail that the nodes do not reach.
    total = pairs.sum(axis=1)
    ratio = (pairs * ratios).sum(axis=1) / np.where(total > 0, total, np.inf)
    return np.asarray(np.minimum(tails * np.where(total > 0, ratio, special.comb(n_means, 2)), 1))


def _scales(freedom: Array) -> Array:
    """Give the estimated standard deviation over the true one, at each normal score."""
    half = np.where(np.isinf(freedom), 1, freedom)[:, None] / 2
    scales = np.sqrt(special.gammaincinv(half, special.ndtr(_SCORES)) / half)
    return np.where(np.isinf(freedom)[:, None], 1, scales)


@cache
def _range_over_pair(n_means: int) -> Any:
    """Tabulate P(the range of n normals > w) over the same chance for two of them."""
    top = _SCORES + _RANGES[:, None] / 2  # the largest, around where it then lies
    below, far_below = special.log_ndtr(top), special.log_ndtr(top - _RANGES[:, None])
    with np.errstate(divide="ignore"):
        some_far = -np.expm1((n_means - 1) * np.log1p(-np.exp(far_below - below)))
    density = n_means * np.exp((n_means - 1) * below - 0.5 * top**2) / np.sqrt(2 * np.pi)
    chances = (density * some_far).sum(axis=1) * (_SCORES[1] - _SCORES[0])
    return CubicSpline(_RANGES, chances / (2 * special.ndtr(-_RANGES / np.sqrt(2))))
