"""Polynomials that stand in for the smooth part of a costly log density."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.linalg import null_space

from hglm._support.typing import Array

Monomial = tuple[int, ...]  # the rows that it is the product of

_SCORE_BOUND = 4  # limits extrapolation
POINTS_PER_TERM = 2  # against overfitting
_PENALTIES = np.geomspace(1e-3, 100, 16)  # over the mean square of the terms that they shrink
_LEAST_FREEDOM = 1e-9  # makes the error of a saturated fit large but finite


def soft_clip(scores: Array) -> Array:
    """Bound standard scores smoothly, so that no polynomial in them can run away."""
    return np.asarray(_SCORE_BOUND * np.tanh(scores / _SCORE_BOUND))


def monomials(rows: Sequence[int]) -> Iterator[list[Monomial]]:
    """Yield the monomials in some rows in stages, those that matter most first."""
    yield from ([(a,) * degree for a in rows] for degree in (1, 2))
    yield list(combinations(rows, 2))
    yield from ([(a,) * degree for a in rows] for degree in (3, 4))
    yield [(a, a, b) for a in rows for b in rows if a != b]


def within_reach(stages: Iterable[list[Monomial]], most: int) -> list[Monomial]:
    """List a constant, the first stage, and each further one that keeps within so many terms."""
    first, *others = stages
    chosen = [(), *first]
    for stage in others:
        if len(chosen) + len(stage) <= most:
            chosen += stage
    return chosen


def evaluate(x: Array, terms: Sequence[Monomial]) -> Array:
    """Give some monomials in the rows of x."""
    values = np.ones((len(terms), x.shape[1]))
    for value, term in zip(values, terms, strict=True):
        for row in term:
            value *= x[row]
    return values


def polynomial(x: Array, n_points: int, wide: Sequence[int] = ()) -> Array:
    """Give as many monomials in the rows of x as this many points can support.

    The cubes and fourth powers of the `wide` rows come before any product of two rows, and
    the terms by which they change the others' spread come soon after.
    """
    stages = list(monomials(range(len(x))))
    early = [(a,) * degree for a in wide for degree in (3, 4)]
    funnels: list[Monomial] = [(a, a, b) for a in range(len(x)) for b in wide if a != b]
    later = [[term for term in stage if term not in early + funnels] for stage in stages[2:]]
    later.insert(1, funnels + [(b, b, a) for a, _, b in funnels if a not in wide])
    later[-1] = [term for term in later[-1] if term not in later[1]]
    later.append([(a, a, b, b) for a, _, b in funnels if a not in wide])
    later.append([(a,) * degree for a in wide for degree in (5, 6)])
    return evaluate(x, within_reach([*stages[:2], early, *later], n_points // POINTS_PER_TERM))


def regress(features: Array, values: Array, weights: Array) -> Array:
    """Give the coefficients of weighted least squares."""
    root = np.sqrt(weights)
    return np.asarray(np.linalg.lstsq((features * root).T, (values * root).T, rcond=None)[0].T)


def fit(features: Array, values: Array, weights: Array) -> tuple[Array, float]:
    """Regress, and estimate the root mean square error at a new point."""
    weights = weights / weights.sum()
    fitted = regress(features, values, weights)
    freedom = max(1 - len(features) / max(len(values), 1), _LEAST_FREEDOM)
    return fitted, float(np.sqrt((values - fitted @ features) ** 2 @ weights) / freedom)


def smoother(x: Array, values: Array) -> tuple[Callable[[Array], Array], float]:
    """Fit a polynomial in the rows of x, and estimate the root mean square error at a new point."""
    d, n = x.shape
    if d + 1 <= n // POINTS_PER_TERM < math.comb(d + 2, 2):
        return _ridge_quadratic(x, values)  # if left out, its terms would be noise in the slopes
    fitted, error = fit(polynomial(x, n), values, np.ones(n))
    return lambda z: fitted @ polynomial(z, n), error


def _ridge_quadratic(x: Array, values: Array) -> tuple[Callable[[Array], Array], float]:
    """Shrink the second-order terms, by the penalty with the least leave-one-out error."""
    linear, kernel = np.vstack([np.ones(len(values)), x]), (x.T @ x) ** 2
    contrasts = null_space(linear)  # of the points, in which the free terms vanish
    sizes, axes = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
    axes, shares = contrasts @ axes, 1 / np.add.outer(sizes, _PENALTIES * np.diag(kernel).mean())
    # The second-order part is Σ α (x′x)² over the points, and a point's own error is α / ∂α/∂y.
    alphas = axes @ (shares * (values @ axes)[:, None])
    errors = np.sqrt(((alphas / (axes**2 @ shares)) ** 2).mean(axis=0))
    alpha = alphas[:, np.argmin(errors)]
    level, *slopes = regress(linear, values - kernel @ alpha, linear[0])
    form = (x * alpha) @ x.T
    return lambda z: level + slopes @ z + (z * (form @ z)).sum(axis=0), float(errors.min())
