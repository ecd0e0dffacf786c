"""The mean of a response over the distribution of its random effects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.families import Link
from hglm.inference.spread import Spread
from hglm.inference.targets import Targets
from hglm.inference.wald import Wald
from hglm.likelihood.extended import Joint
from hglm.likelihood.problem import Problem

_STEP = 1e-4
_POLE_SHARE = 1e-3  # the most that may be left out beside a pole of the mean


def average_mean(link: Link, predictor: Spread) -> Array:
    """Give E g⁻¹(η): inf where it diverges, and NaN where η can reach a pole of g⁻¹."""
    if link.name == "identity":
        return predictor.mean
    if link.name == "sqrt":
        return np.asarray(predictor.mean**2 + predictor.variance)
    if link.name == "log":
        factors = [effect.mean_exp(lam) for effect, lam in predictor.parts]
        return np.asarray(np.exp(predictor.centre) * np.prod(factors, axis=0))
    if link.name == "probit" and predictor.is_normal:
        return np.asarray(special.ndtr(predictor.centre / np.sqrt(1 + predictor.variance)))

    has_pole = link.name in ("inverse", "inverse_squared")
    detail = 0.01 * np.abs(predictor.centre) if has_pole else 0.35
    means = np.empty_like(predictor.centre)
    for rows, nodes, weights in predictor.grids(detail, 8.0, 0.6):
        if not has_pole:
            means[rows] = link.inverse(nodes) @ weights
            continue
        # Strictly there is no mean. Where the pole is far out in the tail, the rest has one.
        centre = predictor.centre[rows, None]
        kept = special.ndtr((nodes / centre - 0.1) / 0.015) * (nodes / centre > 0.01) * weights
        values = link.inverse(np.where(kept > 0, nodes, centre))
        share = kept.sum(axis=1)
        means[rows] = np.where(share > 1 - _POLE_SHARE, (values * kept).sum(axis=1) / share, np.nan)
    return means


def marginal_values(problem: Problem, targets: Targets, theta: Array, link: Link) -> Array:
    """Average g⁻¹ of each target over v, for a batch of θ, as (n, B)."""
    values = np.empty((targets.size, theta.shape[1]))
    batch = max(1_000_000 // max(problem.extended.work, targets.size), 1)
    with np.errstate(all="ignore"):
        for start in range(0, theta.shape[1], batch):
            members = slice(start, start + batch)
            terms = targets.marginal_terms(Joint(problem.extended, theta[:, members]))
            means = average_mean(link, Spread.of(terms.fixed, terms.unseen))
            values[:, members] = means.reshape(terms.fixed.shape)
    return values


def marginal_errors(wald: Wald, targets: Targets, link: Link) -> Array:
    """Give the standard errors of `marginal_values` at the estimate, by the delta method."""
    problem, theta = wald.problem, wald.estimate.theta[:, None]
    steps = _STEP * np.eye(len(theta))[:, problem.parameters.n_coefficients :]
    shift, errors = _STEP * problem.parameters.unit, np.empty(targets.size)
    for rows, chunk in targets.in_chunks(2 * len(theta)):
        # The coefficients act only through the fixed part of η, so one difference serves them all.
        ends = []
        for sign in (1, -1):
            shifted = replace(chunk, offset=chunk.offset + sign * shift)
            by_shift = marginal_values(problem, shifted, theta, link)
            by_step = marginal_values(problem, chunk, theta + sign * steps, link)
            ends.append(np.hstack([by_shift, by_step]))
        with np.errstate(all="ignore"):
            slopes = (ends[0] - ends[1]) / (2 * _STEP)
            slopes = np.hstack([slopes[:, :1] * chunk.columns, slopes[:, 1:]])
            errors[rows] = np.sqrt(wald.propagate(slopes))
    return errors
