"""Importance sampling of θ = (β, ψ): first the dispersions ψ, then the coefficients β given them.

With few groups the variance of β depends on ψ, and ψ has long tails, so no normal proposal for
the whole of θ works. Nothing here knows the model: a `Density` is all that it needs.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.sampling.pilot import (
    DRAWS,
    EFFORT,
    FEW_DRAWS,
    LEAST_DRAWS,
    MOST_DRAWS,
    NARROW,
    Density,
    PilotRun,
    adapt,
    keep,
    pilot_at,
    pilot_run,
    pilot_size,
    power_of_two,
)
from hglm.numerics.sampling.proposals import MixtureProposal, SinhProposal, normal_points
from hglm.numerics.sampling.sample import Normal, Sample, effective_size, normalise
from hglm.numerics.sampling.surrogate import by_surrogate

__all__ = ["DRAWS", "MOST_DRAWS", "NARROW", "Density", "draw", "is_narrow", "power_of_two"]

START_DRAWS, START_INFLATION = 256, 1.1  # for `start`; Wald's standard errors tend to be small
_PILOT_SHARE = 1 / 16  # of the budget, so that all the rounds take about half
_MIXTURE_ROUNDS, _EFFICIENT_MIXTURE = 4, 0.7  # at most; and where another could gain little
_KEPT_EFFICIENCY, _MOST_ATTEMPTS = 0.4, 3  # refit if drawing β too keeps less of the pilot's
_UNEVEN, _UNEVEN_IF_COSTLY = 2.5, 10  # of `_unevenness`: enough to pay for a mixture
_HEAVY_WEIGHT = 3  # times the mean: shows a missed tail
_TAIL_POINTS, _TAIL_WIDENING, _TAIL_CLIP = 64, 1.7, 2.2  # to 3.7, the largest score in `DRAWS`


def draw(density: Density, start: Array, draws: int | None, rng: np.random.Generator) -> Sample:
    """Sample (β, ψ). `start`, (d, any), holds rough draws of ψ, as from a Wald approximation.

    Given `draws`, the density is evaluated at every one. Otherwise a costly density is evaluated at
    few points and smoothed, provided that it proves smooth.
    """
    with np.errstate(all="ignore"):
        # 1. Where the density is costly, try a regression surrogate for it.
        affordable = density.affordable if draws is None else draws
        proposal = SinhProposal.fit(start, np.zeros(start.shape[1]))
        if draws is None and affordable < DRAWS:
            sample, proposal = by_surrogate(density, proposal, rng)
            if sample is not None:
                return sample
        # 2. Adapt a proposal for ψ on pilot runs.
        pilot = adapt(density, proposal, pilot_size(proposal, _PILOT_SHARE * affordable), rng)
        # 3. Sample the density itself.
        size = power_of_two(affordable, LEAST_DRAWS, DRAWS)
        size = draws or power_of_two(affordable / (EFFORT * pilot.efficiency), size, MOST_DRAWS)
        sample = _draw(density, pilot, size, rng)
        # One component usually does. A cheaper density must give more even weights.
        allowed = _UNEVEN if affordable >= LEAST_DRAWS else _UNEVEN_IF_COSTLY
        if len(start) < 2 or _unevenness(sample) < allowed:
            return sample
        # 4. Try a mixture proposal, and keep the sample with the more even weights.
        share = 1 / EFFORT if not density.is_normal or affordable < 2 * DRAWS else 1
        pilot = _adapt_mixture(density, sample, int(share * min(size, DRAWS)), rng)
        size = draws or power_of_two(2 * affordable, size, MOST_DRAWS)
        return min(sample, _draw(density, pilot, size, rng), key=_unevenness)


def is_narrow(psi: Array, weights: Array) -> bool:
    """Say whether the dispersions are so well known that a few points can stand for them."""
    centred = psi - (psi @ weights)[:, None]
    return bool(np.all(centred**2 @ weights < NARROW**2))


def _adapt_mixture(
    density: Density, sample: Sample, size: int, rng: np.random.Generator
) -> PilotRun:
    """Fit a mixture to all the points so far, each round counting for its effective size."""
    psi, log_weights = sample.theta[density.n_coefficients :], np.log(sample.weights * sample.ess)
    for _ in range(_MIXTURE_ROUNDS):
        pilot = pilot_run(density, MixtureProposal.fit(psi, log_weights), max(size, FEW_DRAWS), rng)
        if pilot.efficiency > _EFFICIENT_MIXTURE:
            break
        weights = normalise(pilot.log_weights)
        psi = np.hstack([psi, pilot.psi])
        log_weights = np.append(log_weights, np.log(weights * effective_size(weights)))
    return pilot


def _draw(density: Density, pilot: PilotRun, size: int, rng: np.random.Generator) -> Sample:
    return (_draw_dispersions if density.is_normal else _draw_all)(density, pilot, size, rng)


def _draw_dispersions(
    density: Density, pilot: PilotRun, size: int, rng: np.random.Generator
) -> Sample:
    proposal, d = pilot.proposal, pilot.proposal.n_inputs
    standard = normal_points(d + density.n_coefficients, size, rng)
    psi, log_proposal = proposal(standard[:d])
    centres, roots, log_marginals = density.conditional(psi)
    normal = Normal(centres, roots, np.arange(size))
    return keep(normal.colour(standard[d:]), psi, log_marginals - log_proposal, normal)


def _draw_all(density: Density, pilot: PilotRun, size: int, rng: np.random.Generator) -> Sample:
    d, p = pilot.proposal.n_inputs, density.n_coefficients
    outer, inner = pilot.proposal, SinhProposal.standard(p)
    if d and size >= DRAWS:
        pilot = _with_tail_points(density, pilot, rng)
    samples = []
    for _ in range(_MOST_ATTEMPTS):
        standard = normal_points(d + p, size, rng)
        (psi, log_outer), (residuals, log_inner) = outer(standard[:d]), inner(standard[d:])
        normal = pilot.normal_at(psi, density)
        beta = normal.colour(residuals)
        log_proposal = log_outer + log_inner - normal.log_volumes
        log_weights = density.log_density(beta, psi) - log_proposal
        samples.append(keep(beta, psi, log_weights, normal, is_exact=False))
        # A tail that the proposal serves badly shows as a few large weights.
        is_cheap = density.affordable >= 2 * size
        is_even = samples[-1].weights.max() * size < _HEAVY_WEIGHT + d + p
        is_efficient = samples[-1].ess > _KEPT_EFFICIENCY * size * pilot.efficiency
        if is_efficient and (is_even or not is_cheap):
            break
        outer, inner = outer.fit(psi, log_weights), inner.fit(residuals, log_weights)
    return min(samples, key=_unevenness)


def _with_tail_points(density: Density, pilot: PilotRun, rng: np.random.Generator) -> PilotRun:
    """Add points far out in ψ, where β varies more than at any point of the pilot."""
    standard = normal_points(pilot.proposal.n_inputs, _TAIL_POINTS, rng)
    far = pilot_at(density, pilot.proposal, _TAIL_WIDENING * standard.clip(-_TAIL_CLIP, _TAIL_CLIP))
    return pilot.joined(replace(far, log_weights=far.log_weights - np.inf))


def _unevenness(sample: Sample) -> float:
    """Give 1 for equal weights. A few large ones raise this more than they lower the ESS."""
    return float(len(sample.weights) * np.sqrt((sample.weights**3).sum()))
