"""What plain Monte Carlo draws from: z = z̃ + Ts, where TT′ = H⁻¹ and s has a standard law.

A standard law has its mode at 0 and curvature 1 there. For an effect with v = σz it is skewed by
κ = σ/√H, the conditional standard deviation of v. The random numbers behind s never depend on θ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from hglm._support import limits
from hglm._support.typing import Array
from hglm.design.random_part import Entries, RandomPart
from hglm.errors import LimitError
from hglm.families import get_effect
from hglm.numerics.special import LOG_2PI, reciprocal_stirling
from hglm.numerics.stacks import positive_cholesky

_REACH = 6.0  # normal scores are clipped here, which one in 500 million passes
_DEGREES = (22, 24)  # of the quantile's Chebyshev series, in the normal score and in κ
_LEAST_SKEW = 1e-7  # any law is a valid proposal, and this one is normal to rounding error


@dataclass(frozen=True)
class Law:
    """A standard law. `draw` maps random numbers, κ and ṽ to s and its log density."""

    draw: Callable[[Array, Array, Array], tuple[Array, Array]]
    n_gammas: int

    def numbers(self, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
        """Draw a normal score and an exponential for each gamma variate."""
        size = (self.n_gammas, *shape)
        scores = np.clip(rng.standard_normal(size), -_REACH, _REACH)
        return np.stack([scores, rng.standard_exponential(size)], axis=1)


def _gamma(numbers: Array, skew: Array, mode: Array) -> tuple[Array, Array]:
    s = _log_gamma(numbers[0], skew)
    return s, get_effect("gamma").log_density(s, skew, 0)[0]


def _inverse_gamma(numbers: Array, skew: Array, mode: Array) -> tuple[Array, Array]:
    return _gamma(numbers, -skew, mode)


def _beta(numbers: Array, skew: Array, mode: Array) -> tuple[Array, Array]:
    """Draw the logit of Beta(a, b), whose mode log(a/b) is ṽ and curvature ab/(a + b) is 1/κ²."""
    skew, p, q = _nonzero(skew), special.expit(mode), special.expit(-mode)
    s = np.sqrt(q) * _log_gamma(numbers[0], skew * np.sqrt(q))
    s += np.sqrt(p) * _log_gamma(numbers[1], -skew * np.sqrt(p))
    lam, rarer = skew**2, np.minimum(p, q)
    remainders = reciprocal_stirling(lam * p * q)
    remainders = remainders - reciprocal_stirling(lam * p) - reciprocal_stirling(lam * q)
    away = np.where(p < q, skew, -skew) * s
    fall = np.log1p(rarer * np.expm1(away)) - rarer * away
    return s, remainders - 0.5 * LOG_2PI - fall / (lam * p * q)


# The law that is conjugate to each effect distribution but the normal.
CONJUGATE_LAWS = {
    "gamma": Law(_gamma, 1),
    "inverse_gamma": Law(_inverse_gamma, 1),
    "beta": Law(_beta, 2),
}


def _log_gamma(numbers: Array, skew: Array) -> Array:
    """Give log(G/a)/κ, where G is gamma with shape a = 1/κ².

    G(a) is G(a + 1)·exp(−E/a), so quantiles are needed only for shapes above 1, where one
    Chebyshev series gives them far faster than the inverse incomplete gamma function does.
    """
    (score, exponential), skew = numbers, _nonzero(skew)
    shrink = 1 / np.sqrt(1 + skew**2)
    series = _quantile_series() @ chebyshev.chebvander((skew * shrink)[:, 0], _DEGREES[1]).T
    x, quantile = score / _REACH, np.zeros_like(score)
    for coefficient in series[::-1, :, None]:
        quantile *= x
        quantile += coefficient
    return np.asarray(shrink * quantile + np.log1p(skew**2) / skew - skew * exponential)


@cache
def _quantile_series() -> Array:
    """Interpolate log(G/a)/κ for |κ| ≤ 1: powers of the normal score by Chebyshev terms in κ."""
    x = chebyshev.chebpts1(_DEGREES[0] + 1)
    skew = chebyshev.chebpts1(_DEGREES[1] + 2)  # an even count leaves out κ = 0
    score, shape = _REACH * x[:, None] * np.sign(skew), 1 / skew**2
    tail = special.ndtr(-np.abs(score))
    lower, upper = special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
    quantile = np.where(score < 0, lower, upper)
    in_skew = chebyshev.chebfit(skew, (np.log(quantile / shape) / skew).T, _DEGREES[1])
    return np.linalg.solve(np.vander(x, increasing=True), in_skew.T)


def _nonzero(skew: Array) -> Array:
    return np.asarray(np.copysign(np.maximum(np.abs(skew), _LEAST_SKEW), skew))


@dataclass(frozen=True)
class Stack:
    """Sets of effects that are drawn together, all of one size, with their entries of H."""

    nodes: Array  # (sets, size)
    entries: Array  # places in the pattern of H
    where: tuple[Array, Array, Array]  # of those entries: the set, the row and the column

    def root(self, curvature: Entries) -> Array:
        """Give T = L⁻ᵀ for each set, where LL′ is its part of H."""
        matrices = curvature[0][self.nodes] * np.eye(self.nodes.shape[1])
        sets, rows, cols = self.where
        matrices[sets, rows, cols] = matrices[sets, cols, rows] = curvature[1][self.entries, 0]
        return np.linalg.inv(positive_cholesky(matrices)).swapaxes(1, 2)

    def pull_back(self, root: Array, slope: Array, covariance: Entries) -> None:
        """Write into `covariance` the K for which ⟨slope, T⟩ + log |T| changes by −½⟨K, dH⟩."""
        lower = np.tril(slope.swapaxes(1, 2) @ root)
        middle = np.eye(root.shape[1]) + lower + np.tril(lower, -1).swapaxes(1, 2)
        matrices = root @ middle @ root.swapaxes(1, 2)
        covariance[0][self.nodes, 0] = np.einsum("sii->si", matrices)
        covariance[1][self.entries, 0] = matrices[self.where]


def find_stacks(random: RandomPart, is_normal: Array) -> list[Stack]:
    """Group the effects into sets: connected normal ones together, and each other one alone."""
    kept = np.flatnonzero(is_normal[random.rows] & is_normal[random.cols])
    rows, cols, n = random.rows[kept], random.cols[kept], random.n_nodes
    graph = sparse.coo_matrix((np.ones(len(kept)), (rows, cols)), shape=(n, n))
    labels = connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels)[labels]
    if sizes.max() > limits.SAMPLED_BLOCK:
        raise LimitError(
            f"A block of {sizes.max():,} dependent effects is past the {limits.SAMPLED_BLOCK:,} "
            "that plain Monte Carlo can draw together. Leave out draws, and fit chooses a rule."
        )
    order, rank, stacks = np.argsort(labels, kind="stable"), np.empty(n, np.intp), []
    for size in np.unique(sizes):
        nodes, is_inside = order[sizes[order] == size], sizes[rows] == size
        rank[nodes] = np.arange(len(nodes))
        where = (*np.divmod(rank[rows[is_inside]], size), rank[cols[is_inside]] % size)
        stacks.append(Stack(nodes.reshape(-1, size), kept[is_inside], where))
    return stacks
