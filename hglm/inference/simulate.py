"""Draw responses from a model, and fit the model to them.

A row of frequency f stands for f independent observations, so it gets f draws, side by side.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support import limits
from hglm._support.options import whole_number
from hglm._support.typing import Array
from hglm.design import Design
from hglm.errors import LimitError, ModelError
from hglm.families.family import is_whole
from hglm.fitting import Estimate
from hglm.fitting import estimate as fit
from hglm.likelihood.extended import Joint
from hglm.likelihood.h import user_effects
from hglm.likelihood.problem import Problem

_LEAST_START = 0.05  # a working standard deviation; at zero its score vanishes whatever the data


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Start random numbers that cannot repeat those behind the user's own simulated data."""
    return np.random.default_rng([whole_number("seed", seed, least=0), *purpose.encode()])


def simulate_response(
    problem: Problem, theta: Array, rng: np.random.Generator, z: Array | None = None
) -> tuple[Array, Array]:
    """Draw a response at the working θ, given the standardised effects z or with new ones.

    Returns
    -------
    y : Array
        One value for each of `observation_rows(problem.design)`.
    z : Array, shape (nodes,)
        The effects behind it.
    """
    joint = Joint(problem.extended, theta[:, None])
    z = draw_effects(joint, rng) if z is None else z
    rows, weights = observation_rows(problem.design), problem.design.var_weights
    with np.errstate(all="ignore"):
        mean = problem.family.link.inverse(joint.predictor(z[:, None])[:, 0])
        scale = None if joint.scale is None else np.broadcast_to(joint.scale[:, 0], len(mean))[rows]
        y = problem.family.draw(rng, mean[rows], scale, None if weights is None else weights[rows])
    return y, z


def draw_effects(joint: Joint, rng: np.random.Generator) -> Array:
    """Draw the standardised effects from their distribution at one θ, as (nodes,)."""
    z = rng.standard_normal(joint.random.n_nodes)
    for factor, loading, rho in zip(
        joint.random.factors, joint.loadings, joint.state.rhos, strict=True
    ):
        own = factor.view(z)
        if factor.neighbours is not None:
            own[...] = factor.neighbours.structure.factor(rho).colour(own.T).T
        for column, effect in enumerate(factor.effects):
            if not effect.is_normal:
                # z = v/σ has a limit at σ = 0, which any tiny σ gives.
                sigma = loading[column, column, :, 0]
                sigma = np.where(np.abs(sigma) < 1e-100, 1e-100, sigma)
                own[column] = effect.draw(rng, sigma**2, factor.n_levels) / sigma
    return z


def simulate_modes(problem: Problem, theta: Array, rng: np.random.Generator) -> list[Array]:
    """Draw a response, and give the v̂ that θ predicts from it: (levels, columns) by grouping."""
    y, _ = simulate_response(problem, theta, rng)
    mode = problem_like(problem, with_response(problem.design, y)).search.find(theta[:, None]).point
    return [v[:, :, 0] for v in user_effects(mode.joint, mode.z)]


def refit(problem: Problem, estimate: Estimate, y: Array) -> tuple[Problem, Estimate]:
    """Fit a response, with one value for each row or each observation, as `estimate` was fitted.

    The new problem shares the old one's working θ and nodes, so the same `Targets` serve both.
    """
    return refit_design(problem, estimate, with_response(problem.design, y))


def refit_design(problem: Problem, estimate: Estimate, design: Design) -> tuple[Problem, Estimate]:
    """Fit the same model to other rows or another response, starting from `estimate`."""
    new = problem_like(problem, design)
    return new, fit(new, estimate.recipe, reml=estimate.reml, start=restart(new, estimate.theta))


def problem_like(problem: Problem, design: Design) -> Problem:
    """Set up the same model on another design, in the same working θ."""
    return Problem(
        design,
        problem.family,
        problem.effects,
        frame=(problem.parameters.centre, problem.parameters.unit),
        like=problem if design.fixed is problem.design.fixed else None,
    )


def restart(problem: Problem, theta: Array) -> Array:
    """Move estimates off any boundary, so that a new search can start from them."""
    is_stuck = problem.parameters.may_vanish & (np.abs(theta) < _LEAST_START)
    return np.where(is_stuck & (problem.start != 0), problem.start, theta)


def observation_rows(design: Design) -> Array:
    """Give the row of each observation: every row, as many times as its frequency."""
    rows, counts = np.arange(len(design.response)), design.freq_weights
    if counts is None:
        return rows
    if not is_whole(counts).all():
        raise ModelError(
            "Only whole freq_weights count observations that can be simulated, and "
            f"{counts[~is_whole(counts)][0]:g} is not whole. For precisions, use var_weights."
        )
    if counts.sum() > max(limits.DRAWS, len(rows)):
        raise LimitError(
            f"The freq_weights stand for {counts.sum():,.0f} observations, and at most "
            f"{limits.DRAWS:,} can be simulated. Sum them into counts with trials or exposure."
        )
    return np.repeat(rows, np.rint(counts).astype(np.intp))


def with_response(design: Design, y: Array, trials: Array | None = None) -> Design:
    """Put in a new response, with one value for each row or each observation, and its trials."""
    if len(y) == len(design.response):
        return replace(
            design, response=y, var_weights=design.var_weights if trials is None else trials
        )
    # Equal observations of one row become one row again.
    rows = observation_rows(design)
    keys = np.column_stack([rows, y] if trials is None else [rows, y, trials])
    _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
    design = replace(take_rows(design, rows[first]), freq_weights=counts.astype(float))
    return with_response(design, y[first], None if trials is None else trials[first])


def take_rows(design: Design, rows: Array) -> Design:
    """Select rows by position. The levels and the bases stay, so θ and z mean what they did."""

    def take(values: Array | None) -> Array | None:
        return None if values is None else values[rows]

    groupings = tuple(
        replace(g, codes=g.codes[rows], columns=replace(g.columns, values=g.columns.values[rows]))
        for g in design.groupings
    )
    dispersion = design.dispersion
    return replace(
        design,
        response=design.response[rows],
        fixed=replace(design.fixed, values=design.fixed.values[rows]),
        groupings=groupings,
        offset=take(design.offset),
        var_weights=take(design.var_weights),
        freq_weights=take(design.freq_weights),
        dispersion=dispersion and replace(dispersion, values=dispersion.values[rows]),
        index=design.index[rows],
    )
