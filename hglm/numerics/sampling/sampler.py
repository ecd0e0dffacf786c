"""Importance sampling of θ = (β, ψ): first the dispersions ψ, then the coefficients β given them.

With few groups the variance of β depends on ψ, and ψ has long tails, so no normal proposal for
the whole of θ works. Nothing here knows the model: a `Density` is all that it needs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ImproperError
from hglm.numerics.sampling.proposals import MixtureProposal, SinhProposal, normal_points
from hglm.numerics.sampling.sample import Normal, Sample, effective_size, normalise

DRAWS, MOST_DRAWS = 4096, 16384
_LEAST_DRAWS = 1024  # fewer than this cannot place a 95% limit
_MOST_ROUNDS, _MIXTURE_ROUNDS = 8, 4
NARROW = 0.12  # a scale of ψ below which its distribution is close to normal
_SMOOTH = 0.04  # error of a log density, in each dimension, that a surrogate may have
_TAIL_SHIFT = 0.06  # φ(1.96): what a shift of one standard deviation does to a 2.5% tail
_FEW_DRAWS = 256  # the fewest that can fit a mixture, or check a surrogate closely
_EFFORT = 4  # the factor by which a hard density may overrun its budget, or an easy one save
_CELLS = 2**18  # distances that are held at once
START_DRAWS, START_INFLATION = 256, 1.1  # for `start`; Wald's errors tend to be too small
# The size of a pilot run: points for each dimension of ψ, and for each pair of wide ones
_PILOT_LEAST, _PILOT_ENOUGH, _PILOT_MOST, _PILOT_WIDE = 8, 32, 128, 24
_PILOT_SHARE = 1 / 16  # of the budget, so that all the rounds take about half
# Efficiency is the effective sample size for each draw.
_EFFICIENT, _EFFICIENT_MIXTURE = 0.8, 0.7  # another round could gain little
_FAIR, _PROGRESS = 0.3, 1.2  # a fair proposal is final once a round gains less than this factor
_KEPT_EFFICIENCY, _MOST_ATTEMPTS = 0.4, 3  # refit if drawing β too keeps less of the pilot's
_UNEVEN, _UNEVEN_IF_COSTLY = 2.5, 10  # of `_unevenness`: enough to pay for a mixture
_HEAVY_WEIGHT, _SLIGHT_WEIGHT = 3, 1e-3  # times the mean: shows a missed tail; cannot matter
_NO_WEIGHT = 1e-12  # of the total: such draws are dropped
_TAIL_POINTS, _TAIL_WIDENING, _TAIL_CLIP = 64, 1.7, 2.2  # to 3.7, the largest score in `DRAWS`
# Regression surrogates
_ROUGHER = 3  # times `_SMOOTH`, where sampling would be rougher still
_TREND_REACH, _SCORE_BOUND, _MOST_EXCESS = 2, 4, 0.5  # limit extrapolation: of β, ψ, log weights
_POINTS_PER_TERM, _POINTS_PER_EXTRA = 2, 3  # against overfitting: in ψ, and with terms in β
_NORMALITY_SITES, _NORMALITY_POINTS = 4, 16  # β is checked at the heaviest ψ, by so many in all
_LEAST_FREEDOM = 1e-9  # makes the error of a saturated fit large but finite


class Density(ABC):
    """An unnormalised density of (β, ψ) on all of space, for batches along the last axis."""

    n_coefficients: int
    affordable: int  # how many evaluations of `log_density` take about a second
    is_normal = False  # whether β given ψ is exactly normal, so that `conditional` is exact

    @abstractmethod
    def conditional(self, psi: Array) -> tuple[Array, Array, Array]:
        """Approximate β given ψ by a normal distribution, and so integrate it out.

        Give the centres (p, B), the roots of the covariances (B, p, p), and the log density of ψ:
        `log_density` at the centre plus log |root|, or −inf where there is none.
        """

    @abstractmethod
    def log_density(self, beta: Array, psi: Array) -> Array:
        """Give the log density, or −inf."""


@dataclass(frozen=True)
class _PilotRun:
    """A proposal for ψ, and `Density.conditional` at the valid ones among some of its points."""

    proposal: SinhProposal | MixtureProposal
    standard: Array
    psi: Array
    centres: Array
    roots: Array
    log_marginals: Array
    log_weights: Array
    efficiency: float

    def standardised(self, psi: Array) -> Array:
        return np.asarray((psi - np.median(self.psi, axis=1, keepdims=True)) / self.proposal.scale)

    def normal_at(self, psi: Array) -> Normal:
        """Borrow the nearest point's distribution of β, moved along the trend of the centres."""
        known, other = self.standardised(self.psi), self.standardised(psi)
        parts = np.array_split(other.T, 1 + psi.shape[1] * known.shape[1] // _CELLS)
        lengths = 0.5 * (known**2).sum(axis=0)
        which = np.concatenate([np.argmin(lengths - part @ known, axis=1) for part in parts])
        features = np.vstack([np.ones(known.shape[1]), known])
        trend = _regress(features, self.centres, normalise(self.log_weights))[:, 1:]
        offsets = np.clip(other - known[:, which], -_TREND_REACH, _TREND_REACH)
        return Normal(self.centres[:, which] + trend @ offsets, self.roots, which)


def draw(density: Density, start: Array, draws: int | None, rng: np.random.Generator) -> Sample:
    """Sample (β, ψ). `start`, (d, any), holds rough draws of ψ, as from a Wald approximation.

    Given `draws`, the density is evaluated at every one. Otherwise a costly density is evaluated at
    few points and smoothed, provided that it proves smooth.
    """
    with np.errstate(all="ignore"):
        # 1. Adapt a proposal for ψ on pilot runs.
        affordable = density.affordable if draws is None else draws
        pilot = _adapt(density, SinhProposal.fit(start, np.zeros(start.shape[1])), affordable, rng)
        # 2. Where the density is costly, try a regression surrogate for it.
        if draws is None and affordable < DRAWS and (sample := _smooth(density, pilot, rng)):
            return sample
        # 3. Sample the density itself.
        size = power_of_two(affordable, _LEAST_DRAWS, DRAWS)
        size = draws or power_of_two(affordable / (_EFFORT * pilot.efficiency), size, MOST_DRAWS)
        sample = _draw(density, pilot, size, rng)
        # One component usually does. A cheaper density must give more even weights.
        allowed = _UNEVEN if affordable >= _LEAST_DRAWS else _UNEVEN_IF_COSTLY
        if len(start) < 2 or _unevenness(sample) < allowed:
            return sample
        # 4. Try a mixture proposal, and keep the sample with the more even weights.
        pilot = _adapt_mixture(
            density, sample, min(size, DRAWS) // (1 if density.is_normal else _EFFORT), rng
        )
        size = draws or power_of_two(_EFFORT * affordable, size, MOST_DRAWS)
        return min(sample, _draw(density, pilot, size, rng), key=_unevenness)


def reweight(sample: Sample, log_ratio: Callable[[Array], Array], size: int, p: int) -> Sample:
    """Reweight by a smooth log ratio of densities that is affordable at only `size` draws."""
    chosen = np.flatnonzero(sample.weights > _SLIGHT_WEIGHT / len(sample.weights))[:size]
    ratios = log_ratio(sample.theta[:, chosen])
    chosen, ratios = chosen[np.isfinite(ratios)], ratios[np.isfinite(ratios)]
    centred = sample.theta - (sample.theta @ sample.weights)[:, None]
    scores = _soft_clip(centred / np.sqrt(centred**2 @ sample.weights)[:, None])
    features = _polynomial(scores[p:], len(chosen))
    if sample.normal is None:
        crossed = (scores[:p, None] * scores[None, p:]).reshape(-1, scores.shape[1])
        for extra in (scores[:p], scores[:p] ** 2, crossed):
            if _POINTS_PER_EXTRA * (len(features) + len(extra)) <= len(chosen):
                features = np.vstack([features, extra])
    fitted, error = _fit(features[:, chosen], ratios, sample.weights[chosen])
    with np.errstate(divide="ignore"):
        weights = normalise(np.log(sample.weights) + fitted @ features)
    misfit = np.hypot(sample.misfit, _TAIL_SHIFT * error / np.sqrt(len(scores)))
    return replace(sample, weights=weights, misfit=float(misfit))


def power_of_two(wanted: float, least: int, most: int) -> int:
    """Round down to a power of two, within limits."""
    return max(least, min(most, 1 << max(int(wanted).bit_length() - 1, 0)))


def is_narrow(psi: Array, weights: Array) -> bool:
    """Say whether the dispersions are so well known that a few points can stand for them."""
    centred = psi - (psi @ weights)[:, None]
    return bool(np.all(centred**2 @ weights < NARROW**2))


def _adapt(
    density: Density, proposal: SinhProposal, affordable: int, rng: np.random.Generator
) -> _PilotRun:
    """Refit the proposal to its weighted points until it stops improving."""
    d = len(proposal.centre)
    n_wide = int((proposal.scale >= NARROW).sum())
    least = d * d + min(_PILOT_LEAST * d + _PILOT_WIDE * n_wide**2, _PILOT_ENOUGH * d)
    least = power_of_two(2 * least, 1, _LEAST_DRAWS)
    size = power_of_two(_PILOT_SHARE * affordable, least, _PILOT_MOST * d) if d else 1
    best = latest = _pilot_run(density, proposal, size, rng)
    for _ in range(_MOST_ROUNDS):
        if best.efficiency > _EFFICIENT:
            break
        latest = _pilot_run(density, SinhProposal.fit(latest.psi, latest.log_weights), size, rng)
        has_settled = best.efficiency > _FAIR and latest.efficiency < _PROGRESS * best.efficiency
        best = max(best, latest, key=lambda pilot: pilot.efficiency)
        if has_settled:
            break
    return best


def _adapt_mixture(
    density: Density, sample: Sample, size: int, rng: np.random.Generator
) -> _PilotRun:
    """Fit a mixture to all the points so far, each round counting for its effective size."""
    psi, log_weights = sample.theta[density.n_coefficients :], np.log(sample.weights * sample.ess)
    for _ in range(_MIXTURE_ROUNDS):
        pilot = _pilot_run(
            density, MixtureProposal.fit(psi, log_weights), max(size, _FEW_DRAWS), rng
        )
        if pilot.efficiency > _EFFICIENT_MIXTURE:
            break
        weights = normalise(pilot.log_weights)
        psi = np.hstack([psi, pilot.psi])
        log_weights = np.append(log_weights, np.log(weights * effective_size(weights)))
    return pilot


def _pilot_run(
    density: Density, proposal: SinhProposal | MixtureProposal, size: int, rng: np.random.Generator
) -> _PilotRun:
    standard = normal_points(proposal.n_inputs, size, rng)
    psi, log_proposal = proposal(standard)
    centres, roots, log_marginals = density.conditional(psi)
    valid = np.isfinite(log_marginals)
    _require_some(valid)
    log_weights = (log_marginals - log_proposal)[valid]
    efficiency = effective_size(normalise(log_weights)) / size
    points = standard[:, valid], psi[:, valid], centres[:, valid]
    return _PilotRun(proposal, *points, roots[valid], log_marginals[valid], log_weights, efficiency)


def _draw(density: Density, pilot: _PilotRun, size: int, rng: np.random.Generator) -> Sample:
    return (_draw_dispersions if density.is_normal else _draw_all)(density, pilot, size, rng)


def _draw_dispersions(
    density: Density, pilot: _PilotRun, size: int, rng: np.random.Generator
) -> Sample:
    proposal, d = pilot.proposal, pilot.proposal.n_inputs
    standard = normal_points(d + density.n_coefficients, size, rng)
    psi, log_proposal = proposal(standard[:d])
    centres, roots, log_marginals = density.conditional(psi)
    normal = Normal(centres, roots, np.arange(size))
    return _keep(normal.colour(standard[d:]), psi, log_marginals - log_proposal, normal)


def _draw_all(density: Density, pilot: _PilotRun, size: int, rng: np.random.Generator) -> Sample:
    d, p = pilot.proposal.n_inputs, density.n_coefficients
    outer, inner = pilot.proposal, SinhProposal.standard(p)
    if d and size >= DRAWS:
        pilot = _with_tail_points(density, pilot, rng)
    log_volumes = np.linalg.slogdet(pilot.roots)[1]
    samples = []
    for _ in range(_MOST_ATTEMPTS):
        standard = normal_points(d + p, size, rng)
        (psi, log_outer), (residuals, log_inner) = outer(standard[:d]), inner(standard[d:])
        normal = pilot.normal_at(psi)
        beta = normal.colour(residuals)
        log_proposal = log_outer + log_inner - log_volumes[normal.which]
        log_weights = density.log_density(beta, psi) - log_proposal
        samples.append(_keep(beta, psi, log_weights, None))
        # A tail that the proposal serves badly shows as a few large weights.
        is_cheap = density.affordable >= 2 * size
        is_even = samples[-1].weights.max() * size < _HEAVY_WEIGHT + d + p
        if samples[-1].ess > _KEPT_EFFICIENCY * size * pilot.efficiency and (
            is_even or not is_cheap
        ):
            break
        outer, inner = outer.fit(psi, log_weights), inner.fit(residuals, log_weights)
    return min(samples, key=_unevenness)


def _with_tail_points(density: Density, pilot: _PilotRun, rng: np.random.Generator) -> _PilotRun:
    """Add points far out in ψ, where β varies more than at any point of the pilot."""
    standard = normal_points(pilot.proposal.n_inputs, _TAIL_POINTS, rng)
    psi, _ = pilot.proposal(_TAIL_WIDENING * standard.clip(-_TAIL_CLIP, _TAIL_CLIP))
    centres, roots, log_marginals = density.conditional(psi)
    valid = np.isfinite(log_marginals)
    return replace(
        pilot,
        psi=np.hstack([pilot.psi, psi[:, valid]]),
        centres=np.hstack([pilot.centres, centres[:, valid]]),
        roots=np.concatenate([pilot.roots, roots[valid]]),
        log_weights=np.append(pilot.log_weights, np.full(valid.sum(), -np.inf)),
    )


def _unevenness(sample: Sample) -> float:
    """Give 1 for equal weights. A few large ones raise this more than they lower the ESS."""
    return float(len(sample.weights) * np.sqrt((sample.weights**3).sum()))


def _smooth(density: Density, pilot: _PilotRun, rng: np.random.Generator) -> Sample | None:
    """Extend the pilot's log weights over many points by regression, if the fit is good."""
    (d, size), p = pilot.psi.shape, density.n_coefficients
    weights, error = normalise(pilot.log_weights), 0.0
    if not density.is_normal and p:
        error = _departure_from_normal(density, pilot, rng) / np.sqrt(p)
    # A costly density is smoothed even roughly; the error says how roughly.
    allowed = _SMOOTH * (1 if density.affordable >= _FEW_DRAWS else _ROUGHER)
    standard = normal_points(d + p, MOST_DRAWS, rng)
    psi, log_proposal = pilot.proposal(standard[:d])
    log_weights = np.zeros(psi.shape[1])
    if d:
        # Either the log density is nearly a polynomial in ψ, or the log weight is in the points.
        scaled = [pilot.standardised(x) for x in (pilot.psi, psi)]
        bounded = [_soft_clip(x) for x in (pilot.standard, standard[:d])]
        fits = []
        for (inputs, other), known, offset in (
            (scaled, pilot.log_marginals, log_proposal),
            (bounded, pilot.log_weights, 0.0),
        ):
            fitted, misfit = _fit(_polynomial(inputs, size), known, weights)
            guess = fitted @ _polynomial(other, size) - offset
            fits.append((misfit, np.minimum(guess, pilot.log_weights.max() + _MOST_EXCESS)))
        misfit, log_weights = min(fits, key=lambda fit: fit[0])
        error = np.hypot(error, misfit / np.sqrt(d))
    if not error < allowed:
        return None
    normal = pilot.normal_at(psi)
    note = f"The likelihood was evaluated at {size} values of the dispersions and smoothed"
    note += "." if density.is_normal else ", and the coefficients are normal given them."
    sample = _keep(normal.colour(standard[d:]), psi, log_weights, normal)
    return replace(sample, misfit=float(_TAIL_SHIFT * error), notes=(note,))


def _departure_from_normal(density: Density, pilot: _PilotRun, rng: np.random.Generator) -> float:
    """Give the root mean square log ratio of β's density to its normal approximation."""
    which = np.resize(np.argsort(-pilot.log_weights)[:_NORMALITY_SITES], _NORMALITY_POINTS)
    standard = normal_points(density.n_coefficients, len(which), rng)
    beta = Normal(pilot.centres[:, which], pilot.roots, which).colour(standard)
    peaks = pilot.log_marginals[which] - np.linalg.slogdet(pilot.roots[which])[1]
    ratios = density.log_density(beta, pilot.psi[:, which]) - peaks + 0.5 * (standard**2).sum(0)
    return float(np.sqrt(np.mean(ratios**2)))


def _keep(beta: Array, psi: Array, log_weights: Array, normal: Normal | None) -> Sample:
    """Make a sample of the draws that carry any weight."""
    weights = normalise(log_weights)
    _require_some(weights > 0)
    sample = Sample(
        np.vstack([beta, psi]), weights, normal, lost=float(np.mean(~np.isfinite(log_weights)))
    )
    return sample.take(np.flatnonzero(weights > _NO_WEIGHT))


def _require_some(valid: Array) -> None:
    if not valid.any():
        raise ImproperError(
            "The likelihood cannot be evaluated anywhere near the estimates, so there is no "
            'confidence distribution. Check that the fit converged, or use method="wald".'
        )


def _soft_clip(scores: Array) -> Array:
    """Bound standard scores smoothly, so that no polynomial in them can run away."""
    return np.asarray(_SCORE_BOUND * np.tanh(scores / _SCORE_BOUND))


def _polynomial(x: Array, n_points: int) -> Array:
    """Give as many monomials of the rows of x as this many points can support."""
    rows, d = [np.ones((1, x.shape[1])), x], range(len(x))
    stages: list[list[tuple[int, ...]]] = [
        list(combinations_with_replacement(d, 2)),
        [(a, a, a) for a in d],
        [(a, a, a, a) for a in d],
        [(a, a, b) for a in d for b in d if a != b],
    ]
    for monomials in filter(None, stages):
        if _POINTS_PER_TERM * (sum(map(len, rows)) + len(monomials)) > n_points:
            break
        rows.append(x[np.array(monomials)].prod(axis=1))
    return np.vstack(rows)


def _regress(features: Array, values: Array, weights: Array) -> Array:
    root = np.sqrt(weights)
    return np.asarray(np.linalg.lstsq((features * root).T, (values * root).T, rcond=None)[0].T)


def _fit(features: Array, values: Array, weights: Array) -> tuple[Array, float]:
    """Regress, and estimate the root mean square error at a new point."""
    weights = weights / weights.sum()
    fitted = _regress(features, values, weights)
    freedom = max(1 - len(features) / len(values), _LEAST_FREEDOM)
    return fitted, float(np.sqrt((values - fitted @ features) ** 2 @ weights) / freedom)
