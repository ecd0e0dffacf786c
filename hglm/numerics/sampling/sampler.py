"""Importance sampling of θ = (β, ψ): first the dispersions ψ, then the coefficients β given them.

With few groups the variance of β depends on ψ, and ψ has long tails, so no normal proposal for
the whole of θ works. Nothing here knows the model: a `Density` is all that it needs.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ImproperError
from hglm.numerics.sampling import regression
from hglm.numerics.sampling.proposals import MixtureProposal, SinhProposal, normal_points
from hglm.numerics.sampling.sample import Normal, Sample, effective_size, normalise

DRAWS, MOST_DRAWS = 4096, 16384
_LEAST_DRAWS = 1024  # fewer than this cannot place a 95% limit
_MOST_ROUNDS, _MIXTURE_ROUNDS = 8, 4
NARROW = 0.12  # a scale of ψ below which its distribution is close to normal
_SMOOTH = 0.04  # error of a log density, in each dimension, that a surrogate may have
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
_HEAVY_WEIGHT = 3  # times the mean: shows a missed tail
_NO_WEIGHT = 1e-12  # of the total: such draws are dropped
_TAIL_POINTS, _TAIL_WIDENING, _TAIL_CLIP = 64, 1.7, 2.2  # to 3.7, the largest score in `DRAWS`
# Regression surrogates
_ROUGHER = 3  # times `_SMOOTH`, where sampling would be rougher still
_TREND_REACH = 2  # limits the extrapolation of β
_COSTLY_SHARE, _COSTLY_ROUNDS = 1 / 5, 3  # of the budget in a pilot run, and the most such runs
_COVERED = 0.5  # an efficiency at which a pilot run has seen all that a regression needs
_NORMALITY_POINTS, _MOST_POINTS = 16, 512  # at which β is checked, and at most corrected
_NORMAL_ENOUGH, _MOST_LEFT = 0.015, 0.6  # of a log density: for each β before that, and after it
_ROUGH_TAIL = 0.004  # what that correction may add to the error of a 2.5% tail
_MANY_WIDE = 3  # coordinates, from which a proposal is better adapted on `Density.rough`
_ROUGH_ROUNDS, _ROUGH_DRAWS = 5, 2048  # of that adaptation
_POINTS_PER_DIMENSION = 5  # the fewest that can fit a slope and a curvature in each


class Density(ABC):
    """An unnormalised density of (β, ψ) on all of space, for batches along the last axis."""

    n_coefficients: int
    affordable: int  # how many evaluations of `log_density` the budget allows
    basis: Array | None = None  # takes β to the coefficients that users see
    rough: Callable[[Array], Array] | None = None  # near the log density of ψ, at little cost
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
        trend = regression.regress(features, self.centres, normalise(self.log_weights))[:, 1:]
        offsets = np.clip(other - known[:, which], -_TREND_REACH, _TREND_REACH)
        return Normal(self.centres[:, which] + trend @ offsets, self.roots, which)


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
            sample, proposal = _by_surrogate(density, proposal, rng)
            if sample is not None:
                return sample
        # 2. Adapt a proposal for ψ on pilot runs.
        pilot = _adapt(density, proposal, _pilot_size(proposal, _PILOT_SHARE * affordable), rng)
        # 3. Sample the density itself.
        size = power_of_two(affordable, _LEAST_DRAWS, DRAWS)
        size = draws or power_of_two(affordable / (_EFFORT * pilot.efficiency), size, MOST_DRAWS)
        sample = _draw(density, pilot, size, rng)
        # One component usually does. A cheaper density must give more even weights.
        allowed = _UNEVEN if affordable >= _LEAST_DRAWS else _UNEVEN_IF_COSTLY
        if len(start) < 2 or _unevenness(sample) < allowed:
            return sample
        # 4. Try a mixture proposal, and keep the sample with the more even weights.
        share = 1 / _EFFORT if not density.is_normal or affordable < MOST_DRAWS else 1
        pilot = _adapt_mixture(density, sample, int(share * min(size, DRAWS)), rng)
        size = draws or power_of_two(affordable, size, MOST_DRAWS)
        return min(sample, _draw(density, pilot, size, rng), key=_unevenness)


def power_of_two(wanted: float, least: int, most: int) -> int:
    """Round down to a power of two, within limits."""
    return max(least, min(most, 1 << max(int(wanted).bit_length() - 1, 0)))


def is_narrow(psi: Array, weights: Array) -> bool:
    """Say whether the dispersions are so well known that a few points can stand for them."""
    centred = psi - (psi @ weights)[:, None]
    return bool(np.all(centred**2 @ weights < NARROW**2))


def _pilot_size(proposal: SinhProposal, wanted: float) -> int:
    d, n_wide = len(proposal.centre), int((proposal.scale >= NARROW).sum())
    least = d * d + min(_PILOT_LEAST * d + _PILOT_WIDE * n_wide**2, _PILOT_ENOUGH * d)
    return (
        power_of_two(wanted, power_of_two(2 * least, 1, _LEAST_DRAWS), _PILOT_MOST * d) if d else 1
    )


def _adapt(
    density: Density,
    proposal: SinhProposal,
    size: int,
    rng: np.random.Generator,
    enough: float = _EFFICIENT,
    rounds: int = _MOST_ROUNDS,
) -> _PilotRun:
    """Refit the proposal to its weighted points until it stops improving."""
    best = latest = _pilot_run(density, proposal, size, rng)
    for _ in range(rounds):
        if best.efficiency > enough:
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
        samples.append(_keep(beta, psi, log_weights, normal, is_exact=False))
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


def _by_surrogate(
    density: Density, proposal: SinhProposal, rng: np.random.Generator
) -> tuple[Sample | None, SinhProposal]:
    """Evaluate the density at few points, and extend it by regression if the fit is good.

    Also give the best proposal that was found.
    """
    # 1. The dispersions
    d, p, affordable = len(proposal.centre), density.n_coefficients, density.affordable
    least = max(_POINTS_PER_DIMENSION * (d + 1), (d + 1) * (d + 2) * (d <= _MANY_WIDE + 1))
    standard = normal_points(d + p, MOST_DRAWS, rng)
    # A costly density is smoothed even roughly; the error says how roughly.
    allowed = _SMOOTH * (1 if affordable >= _LEAST_DRAWS else _ROUGHER)
    if density.rough and (proposal.scale >= NARROW).sum() >= _MANY_WIDE:
        size = int(
            np.clip((1 + density.is_normal) * _COSTLY_SHARE * affordable, least, _LEAST_DRAWS)
        )
        pilot, psi, log_marginals, log_weights, error = _from_rough(
            density, proposal, size, standard[:d], rng
        )
    else:
        size = power_of_two(2 * least - 1, 1, _LEAST_DRAWS) if d else 1
        size = power_of_two(_COSTLY_SHARE * affordable, size, max(size, _pilot_size(proposal, 0)))
        pilot = _adapt(density, proposal, size, rng, _COVERED, _COSTLY_ROUNDS)
        psi, log_marginals, log_weights, error = _smooth(pilot, standard[:d])
        while not error < (_SMOOTH if 4 * size <= affordable else allowed):
            if (size := 2 * size) > _pilot_size(proposal, 0):
                break
            pilot = _pilot_run(density, SinhProposal.fit(pilot.psi, pilot.log_weights), size, rng)
            psi, log_marginals, log_weights, error = _smooth(pilot, standard[:d])
    assert isinstance(pilot.proposal, SinhProposal)
    if not error < allowed:
        return None, pilot.proposal
    normal, kept = pilot.normal_at(psi), np.flatnonzero(normalise(log_weights) > _NO_WEIGHT)
    sample = _keep(normal.colour(standard[d:]), psi, log_weights, normal)
    note = (
        f"The likelihood was evaluated at {len(pilot.psi.T)} values of the dispersions and smoothed"
    )
    sample = replace(sample, misfit=regression.TAIL_SHIFT * error, notes=(note + ".",))
    if density.is_normal or not p:
        return sample, pilot.proposal

    # 2. The coefficients: are they normal given the dispersions?
    known = log_marginals - np.linalg.slogdet(normal.roots)[1][normal.which]
    known = (known - 0.5 * (standard[d:] ** 2).sum(axis=0))[kept]

    def log_ratio(places: Array) -> Array:
        beta, psi = np.split(sample.theta[:, places], [p])
        return np.asarray(density.log_density(beta, psi) - known[places])

    departure = float(np.std(log_ratio(sample.resample(_NORMALITY_POINTS))) / np.sqrt(p))
    least = _POINTS_PER_DIMENSION * (1 + d + p)
    if departure < (_NORMAL_ENOUGH if affordable >= least else _ROUGHER * _SMOOTH):
        misfit = float(np.hypot(sample.misfit, regression.TAIL_SHIFT * departure))
        note += ", and the coefficients are normal given them."
        return replace(sample, misfit=misfit, notes=(note,)), pilot.proposal

    # 3. If not, correct them too, with more points if the fewest leave the limits rough.
    size = max(min(2 * affordable // 3, _MOST_POINTS), least)
    sample = replace(sample, normal=None, nearly_normal=sample.normal)
    basis = np.eye(p) if density.basis is None else density.basis
    corrected, left = regression.reweight(sample, log_ratio, size, basis)
    if corrected.misfit - sample.misfit > _ROUGH_TAIL and size < _FEW_DRAWS:
        corrected, left = regression.reweight(sample, log_ratio, size := _EFFORT * size, basis)
    if not left < _MOST_LEFT and affordable >= _FEW_DRAWS:
        return None, pilot.proposal
    note += f", and the coefficients were corrected by regression on {size} draws."
    return replace(corrected, notes=(note,)), pilot.proposal


def _smooth(pilot: _PilotRun, standard: Array) -> tuple[Array, Array, Array, float]:
    """Extend a pilot run to many points: give them, their log density and weights, and an error."""
    (d, size), weights = pilot.psi.shape, normalise(pilot.log_weights)
    psi, log_proposal = pilot.proposal(standard)
    if not d:
        return psi, pilot.log_marginals + log_proposal, log_proposal, 0.0
    # Either the log density is nearly a polynomial in ψ, or the log weight is in the points.
    scaled = [pilot.standardised(x) for x in (pilot.psi, psi)]
    bounded = [regression.soft_clip(x) for x in (pilot.standard, standard)]
    fits, wide = [], np.flatnonzero(pilot.proposal.scale >= NARROW).tolist()
    wide *= len(wide) < _MANY_WIDE
    for (inputs, other), known, offset in (
        (scaled, pilot.log_marginals, log_proposal),
        (bounded, pilot.log_weights, 0.0),
    ):
        fitted, misfit = regression.fit(regression.polynomial(inputs, size, wide), known, weights)
        guess = fitted @ regression.polynomial(other, size, wide) - offset
        fits.append((misfit, np.minimum(guess, pilot.log_weights.max() + regression.MOST_EXCESS)))
    misfit, log_weights = min(fits, key=lambda fit: fit[0])
    return psi, log_weights + log_proposal, log_weights, misfit / np.sqrt(d)


def _from_rough(
    density: Density, proposal: SinhProposal, size: int, standard: Array, rng: np.random.Generator
) -> tuple[_PilotRun, Array, Array, Array, float]:
    """Do as `_smooth` does, from the rough density and a regression for what that lacks."""
    rough, d, seen = density.rough, len(standard), []
    assert rough is not None
    lack: Callable[[Array], Array | float] = lambda psi: 0.0  # noqa: E731
    for _ in range(_COSTLY_ROUNDS):
        # 1. Adapt the proposal to the surrogate, and draw from that.
        for _ in range(_ROUGH_ROUNDS):
            psi, log_proposal = proposal(normal_points(d, _ROUGH_DRAWS, rng))
            proposal = SinhProposal.fit(psi, rough(psi) + lack(psi) - log_proposal)
        psi, log_proposal = proposal(standard)
        log_roughs = rough(psi)
        before = Sample(psi, normalise(log_roughs + lack(psi) - log_proposal))
        # 2. Evaluate the density itself at a few of the draws, and fit what it adds.
        chosen = np.unique(before.resample(size))
        centres, roots, values = density.conditional(psi[:, chosen])
        valid = np.isfinite(values)
        _require_some(valid)
        chosen = chosen[valid]
        seen.append(
            (psi[:, chosen].T, centres.T[valid], roots[valid], values[valid], log_roughs[chosen])
        )
        points, centres, roots, values, roughs = map(np.concatenate, zip(*seen, strict=True))
        lack, misfit = _fit_lack(proposal, points.T, values - roughs)
        log_marginals = log_roughs + lack(psi)
        if effective_size(normalise(log_marginals - log_proposal)) > _COVERED * before.ess:
            break
    pilot = _PilotRun(
        proposal, standard[:, :0], points.T, centres.T, roots, values, 0 * values, 1.0
    )
    return pilot, psi, log_marginals, log_marginals - log_proposal, misfit / d


def _fit_lack(
    proposal: SinhProposal, points: Array, values: Array
) -> tuple[Callable[[Array], Array], float]:
    def features(psi: Array) -> Array:
        scores = regression.soft_clip((psi - proposal.centre) / proposal.scale)
        return regression.polynomial(scores, len(values))

    fitted, misfit = regression.fit(features(points), values, np.ones(len(values)))
    most = values.max() + regression.MOST_EXCESS
    return lambda psi: np.minimum(fitted @ features(psi), most), misfit


def _keep(
    beta: Array, psi: Array, log_weights: Array, normal: Normal, *, is_exact: bool = True
) -> Sample:
    """Make a sample of the draws that carry any weight. `is_exact` says whether `normal` is."""
    weights, lost = normalise(log_weights), float(np.mean(~np.isfinite(log_weights)))
    _require_some(weights > 0)
    sample = Sample(np.vstack([beta, psi]), weights, normal, lost=lost)
    if not is_exact:
        sample = replace(sample, normal=None, nearly_normal=normal)
    return sample.take(np.flatnonzero(weights > _NO_WEIGHT))


def _require_some(valid: Array) -> None:
    if not valid.any():
        raise ImproperError(
            "The likelihood cannot be evaluated anywhere near the estimates, so there is no "
            'confidence distribution. Check that the fit converged, or use method="wald".'
        )
