"""Polynomials that stand in for the smooth part of a costly log density."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, combinations_with_replacement

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.sampling.sample import Sample, normalise

Monomial = tuple[int, ...]  # the rows that it is the product of

TAIL_SHIFT = 0.06  # φ(1.96): what a shift of one standard deviation does to a 2.5% tail
_TAIL_NOISE = 0.16  # the standard deviation of the indicator of such a tail
MOST_EXCESS = 0.5  # of a fitted log weight over any that was seen
_SCORE_BOUND = 4  # limits extrapolation
_POINTS_PER_TERM = 2  # against overfitting
_LEAST_FREEDOM = 1e-9  # makes the error of a saturated fit large but finite


def reweight(
    sample: Sample, log_ratio: Callable[[Array], Array], size: int, basis: Array
) -> tuple[Sample, float]:
    """Reweight by a smooth log ratio of densities that is affordable at only `size` draws.

    `log_ratio` takes the draws' positions, and `basis` takes the coefficients to those that users
    see. Also give the root mean square of what the regression leaves.
    """
    chosen, counts = np.unique(sample.resample(size), return_counts=True)
    ratios, p = log_ratio(chosen), len(basis)
    chosen, counts, ratios = (x[np.isfinite(ratios)] for x in (chosen, counts, ratios))
    scores = soft_clip(sample.standardised(sample.theta[p:]))
    stages, d = list(monomials(range(len(scores)))), len(scores)
    if sample.normal is None and p:
        # A coefficient's limits feel its own mean, skewness and spread, and how those follow ψ.
        beta, near = sample.theta[:p], sample.nearly_normal
        own = basis @ (beta - near.centres) / near.deviations(basis) if near else basis @ beta
        scores = np.vstack([scores, soft_clip(sample.standardised(own))])
        linear, squares, pairs, cubes, fourths, _ = monomials(range(d, d + p))
        crossed: list[Monomial] = [(a, b) for a in range(d) for b in range(d, d + p)]
        triples: list[Monomial] = (
            [x for x in combinations_with_replacement(range(d, d + p), 3) if x[0] != x[2]]
            if p**3 < size
            else []
        )
        stages[1:1] = linear, cubes
        stages[4:4] = [squares]
        stages += crossed, fourths, pairs, triples
    features = evaluate(scores, within_reach(stages, len(chosen) // _POINTS_PER_TERM))
    fitted, error = fit(features[:, chosen], ratios, counts)
    with np.errstate(divide="ignore"):
        changes = np.minimum(fitted @ features, ratios.max(initial=-np.inf) + 2 * MOST_EXCESS)
        weights = normalise(np.log(sample.weights) + changes)
    # Noise in the fit, and the share of what it leaves that any one parameter may feel
    unknown = error * np.hypot(_TAIL_NOISE / np.sqrt(size), TAIL_SHIFT / (len(sample.theta) + 1))
    return replace(sample, weights=weights, misfit=float(np.hypot(sample.misfit, unknown))), error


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
    return evaluate(x, within_reach([*stages[:2], early, *later], n_points // _POINTS_PER_TERM))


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
