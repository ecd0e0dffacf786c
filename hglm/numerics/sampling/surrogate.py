"""A costly density, evaluated at few points and extended to many draws by regression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.sampling import regression
from hglm.numerics.sampling.pilot import (
    FEW_DRAWS,
    LEAST_DRAWS,
    MOST_DRAWS,
    NARROW,
    NO_WEIGHT,
    Density,
    PilotRun,
    adapt,
    keep,
    pilot_run,
    pilot_size,
    power_of_two,
    require_some,
    scaled_like,
)
from hglm.numerics.sampling.proposals import SinhProposal, normal_points
from hglm.numerics.sampling.regression import Monomial, soft_clip
from hglm.numerics.sampling.sample import Sample, effective_size, normalise

# What a shift of one standard deviation does to a 2.5% tail, and the deviation of its indicator
_TAIL_SHIFT, _TAIL_NOISE = 0.06, 0.16
_MOST_EXCESS = 0.5  # of a fitted log weight over any that was seen
_TEMPERING = 0.5  # the power of the weights in a regression, since the limits lie in the tails
_SMOOTH, _ROUGH = 0.04, 0.12  # errors of a log density in each dimension: aimed at, and allowed
_SHARE, _MOST_ROUNDS = 1 / 5, 3  # of the budget in a pilot run, and the most such runs
_COVERED = 0.5  # an efficiency at which a pilot run has seen all that a regression needs
_HEAVY_EDGE, _WIDENING = 1.3, 1.15  # times the mean weight: shows a missed tail; then times the scale
_POINTS_PER_DIMENSION = 5  # the fewest that can fit a slope and a curvature in each
_MANY_WIDE = 3  # coordinates, from which a proposal is better adapted on `Density.rough`
_ROUGH_ROUNDS, _ROUGH_DRAWS = 5, 2048  # of that adaptation
# The coefficients
_NORMALITY_POINTS, _MOST_POINTS = 16, 512  # at which they are checked, and at most corrected
_NORMAL_ENOUGH, _MOST_LEFT = 0.015, 0.6  # of a log density: for each one before that, and after it
_ROUGH_TAIL = 0.005  # what that correction may add to the error of a 2.5% tail


class _Smoothed(NamedTuple):
    """Many draws of ψ, with what a regression on some evaluated points gives for them."""

    pilot: PilotRun
    psi: Array
    log_marginals: Array
    log_weights: Array
    error: float  # in each dimension


def by_surrogate(
    density: Density, proposal: SinhProposal, rng: np.random.Generator
) -> tuple[Sample | None, SinhProposal]:
    """Give the sample, or None if no regression fits, and the best proposal that was found."""
    # 1. The dispersions. A costly density is smoothed even roughly; the error says how roughly.
    d, p = len(proposal.centre), density.n_coefficients
    standard = normal_points(d + p, MOST_DRAWS, rng)
    allowed = _SMOOTH if density.affordable >= 2 * LEAST_DRAWS else _ROUGH
    if density.rough and (proposal.scale >= NARROW).sum() >= _MANY_WIDE:
        found = _from_rough(density, proposal, standard[:d], rng)
    else:
        found = _from_pilots(density, proposal, standard[:d], allowed, rng)
    pilot = found.pilot
    assert isinstance(pilot.proposal, SinhProposal)
    if not found.error < allowed:
        return None, pilot.proposal
    normal = pilot.normal_at(found.psi, density)
    sample = keep(normal.colour(standard[d:]), found.psi, found.log_weights, normal)
    note = f"The likelihood was evaluated at {len(pilot.psi.T)} values of the dispersions"
    sample = replace(sample, misfit=_TAIL_SHIFT * found.error, notes=(note + " and smoothed.",))
    if density.is_normal or not p:
        return sample, pilot.proposal

    # 2. The coefficients given them
    known = found.log_marginals - np.linalg.slogdet(normal.roots)[1][normal.which]
    known -= 0.5 * (standard[d:] ** 2).sum(axis=0)
    known = known[normalise(found.log_weights) > NO_WEIGHT]
    return _with_coefficients(density, sample, known), pilot.proposal


def reweight(
    density: Density, sample: Sample, log_ratio: Callable[[Array], Array], size: int
) -> tuple[Sample, float]:
    """Reweight by a smooth log ratio of densities that is affordable at only `size` draws.

    `log_ratio` takes the draws' positions. Also give the root mean square of what is left.
    """
    chosen, counts = _sites(sample, size)
    ratios, p = log_ratio(chosen), density.n_coefficients
    chosen, counts, ratios = (x[np.isfinite(ratios)] for x in (chosen, counts, ratios))
    scores = soft_clip(sample.standardised(density.smooth(sample.theta[p:])))
    stages, d = list(regression.monomials(range(len(scores)))), len(scores)
    if (near := sample.nearly_normal) and p:
        # A coefficient's limits feel its own mean, skewness and spread, and how those follow ψ.
        basis = np.eye(p) if density.basis is None else density.basis
        own = basis @ (sample.theta[:p] - near.centres) / near.deviations(basis)
        scores, rows = np.vstack([scores, soft_clip(sample.standardised(own))]), range(d, d + p)
        linear, squares, pairs, cubes, fourths, _ = regression.monomials(rows)
        crossed: list[Monomial] = [(a, b) for a in range(d) for b in rows]
        stages[1:1], stages[4:4] = (linear, cubes), [squares]
        stages += crossed, fourths, pairs
        if p**3 < size:
            stages.append([x for x in combinations_with_replacement(rows, 3) if x[0] != x[2]])
    terms = regression.within_reach(stages, len(chosen) // regression.POINTS_PER_TERM)
    features = regression.evaluate(scores, terms)
    fitted, error = regression.fit(features[:, chosen], ratios, counts)
    with np.errstate(divide="ignore"):
        changes = np.minimum(fitted @ features, ratios.max(initial=-np.inf) + 2 * _MOST_EXCESS)
        weights = normalise(np.log(sample.weights) + changes)
    # Noise in the fit, and the share of what it leaves that any one parameter may feel
    unknown = error * np.hypot(_TAIL_NOISE / np.sqrt(size), _TAIL_SHIFT / (len(sample.theta) + 1))
    return replace(sample, weights=weights, misfit=float(np.hypot(sample.misfit, unknown))), error


def _with_coefficients(density: Density, sample: Sample, known: Array) -> Sample | None:
    """Check that β is normal given ψ, or else correct it. `known` is the sample's log density."""
    p, affordable, note = density.n_coefficients, density.affordable, sample.notes[0][:-1]

    def log_ratio(places: Array) -> Array:
        beta, psi = np.split(sample.theta[:, places], [p])
        return np.asarray(density.log_density(beta, psi) - known[places])

    departure = float(np.std(log_ratio(sample.resample(_NORMALITY_POINTS))) / np.sqrt(p))
    least = _POINTS_PER_DIMENSION * (1 + len(sample.theta))
    if departure < (_NORMAL_ENOUGH if affordable >= least else _ROUGH):
        misfit = float(np.hypot(sample.misfit, _TAIL_SHIFT * departure))
        note += ", and the coefficients are normal given them."
        return replace(sample, misfit=misfit, notes=(note,))

    # Take more points if the fewest leave the limits rough.
    size = max(min(2 * affordable // 3, _MOST_POINTS), least)
    drawn = replace(sample, normal=None, nearly_normal=sample.normal)
    corrected, left = reweight(density, drawn, log_ratio, size)
    if corrected.misfit - sample.misfit > _ROUGH_TAIL and size < FEW_DRAWS:
        corrected, left = reweight(density, drawn, log_ratio, size := 2 * size)
    if not left < _MOST_LEFT and affordable >= FEW_DRAWS:
        return None
    note += f", and the coefficients were corrected by regression on {size} draws."
    return replace(corrected, notes=(note,))


def _fewest_points(d: int) -> int:
    """Allow for a whole quadratic, unless that has too many terms."""
    return max(_POINTS_PER_DIMENSION * (d + 1), (d + 1) * (d + 2) * (d <= _MANY_WIDE + 1))


def _from_pilots(
    density: Density,
    proposal: SinhProposal,
    standard: Array,
    allowed: float,
    rng: np.random.Generator,
) -> _Smoothed:
    """Adapt the proposal on the density itself, and double the points until a regression fits."""
    d, affordable, most = len(standard), density.affordable, pilot_size(proposal, 0)
    size = power_of_two(2 * _fewest_points(d) - 1, 1, LEAST_DRAWS) if d else 1
    size = power_of_two(_SHARE * affordable, size, max(size, most))
    found = _extend(density, adapt(density, proposal, size, rng, _COVERED, _MOST_ROUNDS), standard)
    for _ in range(_MOST_ROUNDS):
        if not _falls_short(found, standard):
            break
        proposal = SinhProposal.fit(found.psi, found.log_weights)
        proposal = replace(proposal, scale=_WIDENING * proposal.scale)
        found = _extend(density, pilot_run(density, proposal, size, rng), standard)
    while not found.error < (_SMOOTH if 4 * size <= affordable else allowed) and 2 * size <= most:
        proposal, size = SinhProposal.fit(found.psi, found.log_weights), 2 * size
        found = _extend(density, pilot_run(density, proposal, size, rng), standard)
    return found


def _falls_short(found: _Smoothed, standard: Array) -> bool:
    """Say whether the weights are high beyond the pilot's points on some side of some axis."""
    (low, high), weights = _ranges(found.pilot.standard), normalise(found.log_weights)
    beyond = np.vstack([standard < low, standard > high])
    return bool((beyond @ weights > _HEAVY_EDGE * beyond.mean(axis=1)).any())


def _extend(density: Density, pilot: PilotRun, standard: Array) -> _Smoothed:
    """Fit the log density in ψ or in smooth coordinates, or the log weight in the normal points."""
    (d, size), weights = pilot.psi.shape, normalise(_TEMPERING * pilot.log_weights)
    psi, log_proposal = pilot.proposal(standard)
    if not d:
        return _Smoothed(pilot, psi, pilot.log_marginals + log_proposal, log_proposal, 0.0)
    fits, wide = [], np.flatnonzero(pilot.proposal.scale >= NARROW).tolist()
    wide *= len(wide) < _MANY_WIDE
    # Past the pilot's points a polynomial means nothing, so a weight may fall there but not rise.
    inside = np.clip(standard, *_ranges(pilot.standard))
    (points, log_proposals), count = pilot.proposal(both := np.hstack([standard, inside])), len(psi.T)
    smooth = scaled_like(density.smooth(pilot.psi), density.smooth(points))
    jacobians = density.log_jacobian(pilot.psi), density.log_jacobian(points)
    for (inputs, other), known, offset in (
        (scaled_like(pilot.psi, points), pilot.log_marginals, log_proposals),
        (smooth, pilot.log_marginals - jacobians[0], log_proposals - jacobians[1]),
        ((soft_clip(pilot.standard), soft_clip(both)), pilot.log_weights, 0.0),
    ):
        fitted, misfit = regression.fit(regression.polynomial(inputs, size, wide), known, weights)
        fits.append((misfit, fitted, other, offset))
    misfit, fitted, other, offset = min(fits, key=lambda fit: fit[0])
    guesses = (fitted @ regression.polynomial(other, size, wide) - offset).reshape(2, count)
    log_weights = np.minimum(guesses.min(axis=0), pilot.log_weights.max() + _MOST_EXCESS)
    return _Smoothed(pilot, psi, log_weights + log_proposal, log_weights, misfit / np.sqrt(d))


def _from_rough(
    density: Density, proposal: SinhProposal, standard: Array, rng: np.random.Generator
) -> _Smoothed:
    """Adapt the proposal on the rough density, and fit only what that lacks."""
    rough, d, seen = density.rough, len(standard), []
    assert rough is not None
    wanted = (1 + density.is_normal) * _SHARE * density.affordable  # no search for β halves a cost
    size = int(np.clip(wanted, _fewest_points(d), LEAST_DRAWS))
    lack: Callable[[Array], Array] = _nothing
    for _ in range(_MOST_ROUNDS):
        # 1. Adapt the proposal to the surrogate, and draw from that.
        for _ in range(_ROUGH_ROUNDS):
            psi, log_proposal = proposal(normal_points(d, _ROUGH_DRAWS, rng))
            proposal = SinhProposal.fit(psi, rough(psi) + lack(psi) - log_proposal)
        psi, log_proposal = proposal(standard)
        roughs = rough(psi)
        before = Sample(psi, normalise(roughs + lack(psi) - log_proposal))
        # 2. Evaluate the density itself at a few of the draws, and fit what it adds.
        chosen = _sites(before, size)[0]
        centres, roots, values = density.conditional(psi[:, chosen])
        require_some(valid := np.isfinite(values))
        seen.append([x[valid] for x in (psi.T[chosen], centres.T, roots, values, roughs[chosen])])
        points, centres, roots, values, known = map(np.concatenate, zip(*seen, strict=True))
        lack, misfit = _fit_lack(density, points.T, values - known)
        log_marginals = roughs + lack(psi)
        if effective_size(normalise(log_marginals - log_proposal)) > _COVERED * before.ess:
            break
    pilot = PilotRun(proposal, standard[:, :0], points.T, centres.T, roots, values, 0 * values, 1.0)
    return _Smoothed(pilot, psi, log_marginals, log_marginals - log_proposal, misfit / d)


def _ranges(points: Array) -> tuple[Array, Array]:
    return points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)


def _sites(sample: Sample, size: int) -> tuple[Array, Array]:
    """Pick draws to regress on, which reach further into the tails, and count each one's turns."""
    tempered = sample.weights**_TEMPERING
    return np.unique(replace(sample, weights=tempered).resample(size), return_counts=True)


def _nothing(psi: Array) -> Array:
    return np.zeros(1)


def _fit_lack(
    density: Density, points: Array, values: Array
) -> tuple[Callable[[Array], Array], float]:
    def features(psi: Array) -> Array:
        scores = scaled_like(density.smooth(points), density.smooth(psi))[1]
        return regression.polynomial(soft_clip(scores), len(values))

    fitted, misfit = regression.fit(features(points), values, np.ones(len(values)))
    most = values.max() + _MOST_EXCESS
    return lambda psi: np.minimum(fitted @ features(psi), most), misfit
