"""Importance sampling of θ = (β, ψ): first the dispersions ψ, then the coefficients β given them.

With few groups the spread of β depends on ψ, and ψ has long tails, so no normal proposal for the
whole of θ works. Nothing here knows the model: a `Density` is all that it needs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ImproperError
from hglm.numerics.sampling.sample import Normal, Sample, effective_size, normalise
from hglm.numerics.sampling.warp import Blend, Warp, normal_points

DRAWS = 4096
_LEAST_DRAWS = 1024  # fewer than this cannot place a 95% limit
_MOST_ROUNDS, _BLEND_ROUNDS = 8, 4
NARROW = 0.12  # a scale of ψ below which its distribution is close to normal
_SMOOTH = 0.04  # error of a log density, in each dimension, that a stand-in may have
_TAIL_SHIFT = 0.06  # φ(1.96): what a tilt of one standard deviation does to a 2.5% tail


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
class _Pilot:
    """A proposal for ψ, and `Density.conditional` at the valid ones among some of its points."""

    warp: Warp | Blend
    standard: Array
    psi: Array
    centres: Array
    roots: Array
    log_marginals: Array
    log_weights: Array
    efficiency: float

    def standardised(self, psi: Array) -> Array:
        return np.asarray((psi - np.median(self.psi, axis=1, keepdims=True)) / self.warp.scale)

    def normal_at(self, psi: Array) -> Normal:
        """Borrow the nearest point's distribution of β, moved along the trend of the centres."""
        own, other = self.standardised(self.psi), self.standardised(psi)
        parts = np.array_split(other.T, 1 + psi.shape[1] * own.shape[1] // 2**18)
        lengths = 0.5 * (own**2).sum(axis=0)
        which = np.concatenate([np.argmin(lengths - part @ own, axis=1) for part in parts])
        features = np.vstack([np.ones(own.shape[1]), own])
        trend = _regress(features, self.centres, normalise(self.log_weights))[:, 1:]
        gap = np.clip(other - own[:, which], -2, 2)
        return Normal(self.centres[:, which] + trend @ gap, self.roots, which)


def draw(density: Density, start: Array, draws: int | None, rng: np.random.Generator) -> Sample:
    """Sample (β, ψ). `start`, (d, any), holds rough draws of ψ, as from a Wald approximation.

    Given `draws`, the density is evaluated at every one. Otherwise a dear density is evaluated at
    few points and smoothed, provided that it proves smooth.
    """
    with np.errstate(all="ignore"):
        affordable = density.affordable if draws is None else draws
        pilot = _adapt(density, Warp.fit(start, np.zeros(start.shape[1])), affordable, rng)
        if draws is None and affordable < DRAWS and (sample := _smooth(density, pilot, rng)):
            return sample
        size = power_of_two(affordable, _LEAST_DRAWS, DRAWS)
        size = draws or power_of_two(affordable / (4 * pilot.efficiency), size, 4 * DRAWS)
        sample = _draw(density, pilot, size, rng)
        # One warp is usually enough. The cheaper the density, the less unevenness is put up with.
        allowed = 2.5 if affordable >= _LEAST_DRAWS else 10
        if len(start) < 2 or _unevenness(sample) < allowed:
            return sample
        pilot = _blend(density, sample, min(size, DRAWS) // (1 if density.is_normal else 4), rng)
        size = draws or power_of_two(4 * affordable, size, 4 * DRAWS)
        return min(sample, _draw(density, pilot, size, rng), key=_unevenness)


def correct(sample: Sample, log_ratio: Callable[[Array], Array], size: int, p: int) -> Sample:
    """Reweight by a smooth log ratio of densities that is affordable at only `size` draws."""
    chosen = np.flatnonzero(sample.weights > 1e-3 / len(sample.weights))[:size]
    ratios = log_ratio(sample.theta[:, chosen])
    chosen, ratios = chosen[np.isfinite(ratios)], ratios[np.isfinite(ratios)]
    centred = sample.theta - (sample.theta @ sample.weights)[:, None]
    scores = 4 * np.tanh(centred / (4 * np.sqrt(centred**2 @ sample.weights)[:, None]))
    features = _polynomial(scores[p:], len(chosen))
    if sample.normal is None:
        crossed = (scores[:p, None] * scores[None, p:]).reshape(-1, scores.shape[1])
        for extra in (scores[:p], scores[:p] ** 2, crossed):
            if 3 * (len(features) + len(extra)) <= len(chosen):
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


def _adapt(density: Density, warp: Warp, affordable: int, rng: np.random.Generator) -> _Pilot:
    """Refit the proposal to its own weighted points until it stops improving."""
    d = len(warp.centre)
    least = 8 * d + d * d + 24 * int((warp.scale >= NARROW).sum()) ** 2
    least = min(least, 32 * d + d * d)
    size = power_of_two(affordable / 16, power_of_two(2 * least, 1, 1024), 128 * d) if d else 1
    best = latest = _explore(density, warp, size, rng)
    for _ in range(_MOST_ROUNDS):
        if best.efficiency > 0.8:
            break
        latest = _explore(density, Warp.fit(latest.psi, latest.log_weights), size, rng)
        has_settled = best.efficiency > 0.3 and latest.efficiency < 1.2 * best.efficiency
        best = max(best, latest, key=lambda pilot: pilot.efficiency)
        if has_settled:
            break
    return best


def _blend(density: Density, sample: Sample, size: int, rng: np.random.Generator) -> _Pilot:
    """Fit a mixture to all the points so far, each round counting for its effective size."""
    psi, log_weights = sample.theta[density.n_coefficients :], np.log(sample.weights * sample.ess)
    for _ in range(_BLEND_ROUNDS):
        pilot = _explore(density, Blend.fit(psi, log_weights), max(size, 256), rng)
        if pilot.efficiency > 0.7:
            break
        weights = normalise(pilot.log_weights)
        psi = np.hstack([psi, pilot.psi])
        log_weights = np.append(log_weights, np.log(weights * effective_size(weights)))
    return pilot


def _explore(density: Density, warp: Warp | Blend, size: int, rng: np.random.Generator) -> _Pilot:
    standard = normal_points(warp.n_inputs, size, rng)
    psi, log_proposal = warp(standard)
    centres, roots, log_marginals = density.conditional(psi)
    valid = np.isfinite(log_marginals)
    _require_some(valid)
    log_weights = (log_marginals - log_proposal)[valid]
    efficiency = effective_size(normalise(log_weights)) / size
    points = standard[:, valid], psi[:, valid], centres[:, valid]
    return _Pilot(warp, *points, roots[valid], log_marginals[valid], log_weights, efficiency)


def _draw(density: Density, pilot: _Pilot, size: int, rng: np.random.Generator) -> Sample:
    return (_draw_dispersions if density.is_normal else _draw_all)(density, pilot, size, rng)


def _draw_dispersions(
    density: Density, pilot: _Pilot, size: int, rng: np.random.Generator
) -> Sample:
    warp, d = pilot.warp, pilot.warp.n_inputs
    standard = normal_points(d + density.n_coefficients, size, rng)
    psi, log_proposal = warp(standard[:d])
    centres, roots, log_marginals = density.conditional(psi)
    normal = Normal(centres, roots, np.arange(size))
    return _keep(normal.colour(standard[d:]), psi, log_marginals - log_proposal, normal)


def _draw_all(density: Density, pilot: _Pilot, size: int, rng: np.random.Generator) -> Sample:
    d, p = pilot.warp.n_inputs, density.n_coefficients
    outer, inner = pilot.warp, Warp.standard(p)
    if d and size >= DRAWS:
        pilot = _with_outposts(density, pilot, rng)
    log_volumes = np.linalg.slogdet(pilot.roots)[1]
    samples = []
    for _ in range(3):
        standard = normal_points(d + p, size, rng)
        (psi, log_outer), (residuals, log_inner) = outer(standard[:d]), inner(standard[d:])
        normal = pilot.normal_at(psi)
        beta = normal.colour(residuals)
        log_proposal = log_outer + log_inner - log_volumes[normal.which]
        log_weights = density.log_density(beta, psi) - log_proposal
        samples.append(_keep(beta, psi, log_weights, None))
        # A tail that the proposal serves badly shows as a few large weights.
        is_cheap = density.affordable >= 2 * size
        is_even = samples[-1].weights.max() * size < 3 + d + p
        if samples[-1].ess > 0.4 * size * pilot.efficiency and (is_even or not is_cheap):
            break
        outer, inner = outer.fit(psi, log_weights), inner.fit(residuals, log_weights)
    return min(samples, key=_unevenness)


def _with_outposts(density: Density, pilot: _Pilot, rng: np.random.Generator) -> _Pilot:
    """Add points far out in ψ, where β spreads more than at any point of the pilot."""
    psi, _ = pilot.warp(1.7 * normal_points(pilot.warp.n_inputs, 64, rng).clip(-2.2, 2.2))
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


def _smooth(density: Density, pilot: _Pilot, rng: np.random.Generator) -> Sample | None:
    """Extend the pilot's log weights over many points by regression, if the fit is good."""
    (d, size), p = pilot.psi.shape, density.n_coefficients
    weights, error = normalise(pilot.log_weights), 0.0
    if not density.is_normal and p:
        error = _departure_from_normal(density, pilot, rng) / np.sqrt(p)
    # A dear density is smoothed even roughly; the error says how roughly.
    allowed = _SMOOTH * (1 if density.affordable >= _LEAST_DRAWS // 4 else 3)
    standard = normal_points(d + p, 4 * DRAWS, rng)
    psi, log_proposal = pilot.warp(standard[:d])
    log_weights = np.zeros(psi.shape[1])
    if d:
        # Either the log density is nearly a polynomial in ψ, or the log weight is in the points.
        scaled = [pilot.standardised(x) for x in (pilot.psi, psi)]
        bounded = [4 * np.tanh(x / 4) for x in (pilot.standard, standard[:d])]
        fits = []
        for (own, other), known, offset in (
            (scaled, pilot.log_marginals, log_proposal),
            (bounded, pilot.log_weights, 0.0),
        ):
            fitted, misfit = _fit(_polynomial(own, size), known, weights)
            guess = fitted @ _polynomial(other, size) - offset
            fits.append((misfit, np.minimum(guess, pilot.log_weights.max() + 0.5)))
        misfit, log_weights = min(fits, key=lambda fit: fit[0])
        error = np.hypot(error, misfit / np.sqrt(d))
    if not error < allowed:
        return None
    normal = pilot.normal_at(psi)
    note = f"The likelihood was evaluated at {size} values of the dispersions and smoothed"
    note += "." if density.is_normal else ", and the coefficients are normal given them."
    sample = _keep(normal.colour(standard[d:]), psi, log_weights, normal)
    return replace(sample, misfit=float(_TAIL_SHIFT * error), notes=(note,))


def _departure_from_normal(density: Density, pilot: _Pilot, rng: np.random.Generator) -> float:
    """Give the spread of the log ratio of β's density to its normal approximation."""
    which = np.resize(np.argsort(-pilot.log_weights)[:4], 16)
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
    return sample.take(np.flatnonzero(weights > 1e-12))


def _require_some(valid: Array) -> None:
    if not valid.any():
        raise ImproperError(
            "The likelihood cannot be evaluated anywhere near the estimates, so there is no "
            'confidence distribution. Check that the fit converged, or use method="wald".'
        )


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
        if 2 * (sum(map(len, rows)) + len(monomials)) > n_points:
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
    freedom = max(1 - len(features) / len(values), 1e-9)
    return fitted, float(np.sqrt((values - fitted @ features) ** 2 @ weights) / freedom)
