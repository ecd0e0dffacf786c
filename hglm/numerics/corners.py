"""Finish a search that has stalled at a corner, where ℓ is the least of several smooth pieces.

This is the proximal bundle method. Each point that is tried gives one piece: its value and score,
with a curvature that all share. The next point is the maximum of the least of those pieces.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from hglm._support.typing import Array
from hglm.numerics.optimize import Objective, Optimum, measure_information
from hglm.numerics.stacks import positive_cholesky

AT_CORNER = "converged at a corner"

_MOST_PIECES = 100
_CONVERGED = 2e-5  # the rise still promised: the estimates are within 0.01 standard errors
_ASIDE, _SIDES = 0.3, 3  # standard errors from the corner to measure at; pairs of such places
_SHORTER = 100  # than the usual differences, so that few of them cross a corner
_DOUBT = 0.1  # of the shared curvature, so that a distant piece cannot stop the search
_HEAVY = 1e3  # the weight that makes the pieces' shares sum to one


def climb_corner(objective: Objective, stalled: Optimum) -> Optimum:
    """Reach the maximum, and give the information of the pieces there. Or give `stalled` back."""
    information = stalled.information
    for _ in range(2):  # the first guide was measured across the corner
        information = _beside(objective, stalled.theta, information)
    root = positive_cholesky(information[None])[0]
    if not np.isfinite(root).all():
        return stalled
    to_theta, best = np.linalg.inv(root).T, stalled
    places, values, scores = [best.theta], [best.value], [best.score]
    for tries in range(_MOST_PIECES):
        # 1. Carry each piece to the best point, in standard errors.
        moves = (best.theta - np.array(places)) @ root
        slopes, squares = np.array(scores) @ to_theta, (moves**2).sum(axis=1)
        gaps = values + (slopes * moves).sum(axis=1) - 0.5 * squares - best.value
        slopes, gaps = slopes - moves, np.maximum(np.abs(gaps), _DOUBT * squares)
        # 2. Mix the pieces so as to leave the least rise.
        shares = _least_mixture(slopes, gaps)
        step = shares @ slopes
        if 0.5 * step @ step + shares @ gaps < _CONVERGED:
            score, iterations = root @ step, stalled.iterations + tries
            return Optimum(best.theta, best.value, score, information, True, iterations, AT_CORNER)
        # 3. Try the step that this gives.
        theta = best.theta + to_theta @ step
        value, score = (x[..., 0] for x in objective.evaluate(theta[:, None]))
        if not np.isfinite(value):
            break
        places, values, scores = [*places, theta], [*values, float(value)], [*scores, score]
        if value > best.value - objective.noise:
            best = replace(best, theta=theta, value=float(value), score=score)
    return stalled


def _beside(objective: Objective, theta: Array, guide: Array) -> Array:
    """Measure the information on several sides. Take the middle one: some may cross a corner."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(guide))
    turns = np.random.default_rng(0).normal(size=(len(theta), _SIDES))
    moves = _ASIDE * (axes / np.sqrt(np.maximum(np.abs(curvatures), 1))) @ turns
    places = theta[:, None] + np.hstack([moves, -moves])
    pairs = zip(places.T, objective.evaluate(places)[1].T, strict=True)
    found = np.array([measure_information(objective, *x, _SHORTER**2 * guide) for x in pairs])
    sizes = np.log(np.einsum("bii->bi", positive_cholesky(found))).sum(axis=1)
    return np.asarray(found[np.argsort(sizes)[max(np.isfinite(sizes).sum() - 1, 0) // 2]])


def _least_mixture(slopes: Array, gaps: Array) -> Array:
    """Minimise ½|Σ w·slope|² + Σ w·gap over shares w, as non-negative least squares."""
    # One row makes the shares sum to one. For a large H, ½(Σ w·gap + H)²/H is Σ w·gap + H/2.
    rows = np.vstack([slopes.T, gaps / _HEAVY**0.5, np.full(len(gaps), _HEAVY**1.5)])
    aims = np.append(np.zeros(slopes.shape[1]), [-(_HEAVY**0.5), _HEAVY**1.5])
    shares = nnls(rows, aims, maxiter=_MOST_PIECES**2)[0]
    return np.asarray(shares / shares.sum())
