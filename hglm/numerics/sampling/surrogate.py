"""A costly density, evaluated at few points and extended to many draws by regression.

The density is evaluated at a few values of the dispersions and smoothed. The coefficients are
normal given those, or are corrected by regression where they are not. The smoothing is checked
against the density in its own tails, and its misfit is part of the reported Monte Carlo error. If
the check fails, every draw is evaluated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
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
    pilot_at,
    pilot_run,
    pilot_size,
    power_of_two,
    require_some,
    scaled_like,
)
from hglm.numerics.sampling.proposals import SinhProposal, normal_points
from hglm.numerics.sampling.regression import Monomial, soft_clip
from hglm.numerics.sampling.sample import Sample, normalise

# What a shift of one standard deviation does to a 2.5% tail, and the deviation of its indicator
_TAIL_SHIFT, _TAIL_NOISE = 0.06, 0.16
_MOST_EXCESS = 0.5  # of a fitted log weight over any that was seen
_TEMPERING = 0.5  # the power of the weights in a regression, since intervals end in the tails
_SMOOTH, _ROUGH = 0.04, 0.12  # errors of a log density in each dimension: aimed at, and allowed
_SHARE, _MOST_ROUNDS = 1 / 5, 3  # of the budget in a pilot run, and the most such runs
_COVERED = 0.5  # an efficiency at which a pilot run has seen all that a regression needs
_HEAVY_EDGE = 1.3  # times the mean weight: shows a missed tail
_WIDENING = 1.15  # of the proposal's scale, to reach that tail
_BACK = 0.1  # of the way past the pilot's points: the step back that gives the slope there
_TAIL_LEVELS, _MOST_CHECKS = (0.002, 0.008, 0.02), 4  # where the tails are checked, and how often
_TAIL_MISS, _TAIL_SHARE = 0.1, 0.2  # of a log density there: enough; and what it counts as in all
_POINTS_PER_DIMENSION = 5  # the fewest that can fit a slope and a curvature in each
_MANY_WIDE = 3  # coordinates, from which a proposal is better adapted on `Density.rough`
_ROUGH_DRAWS, _ROUGH_ROUNDS, _LATER_ROUNDS = 2048, 5, 2  # of that adaptation, and of any repeat
_STILL_COVERED = 0.25  # of the effective size: a fit that leaves it has moved about one deviation
# The coefficients
_NORMALITY_POINTS, _MOST_POINTS = 16, 512  # at which they are checked, and at most corrected
_NORMAL_ENOUGH, _MOST_LEFT = 0.015, 0.6  # of a log density: for each one before that, and after it
_FAR_FROM_NORMAL = 0.3  # and before it, where no polynomial would follow the tails
_ROUGH_TAIL = 0.005  # what that correction may add to the error of a 2.5% tail


class _Smoothed(NamedTuple):
    """Many draws of ψ, with what a regression on some evaluated points gives for them."""

    pilot: PilotRun
    psi: Array
    log_marginals: Array
    log_weights: Array
    error: float  # in each dimension
    noise: float = 0.0  # in a 2.5% tail, where `error` is too small to cover that of the fit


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
    misfit = float(np.hypot(_TAIL_SHIFT * found.error, found.noise))
    sample = replace(sample, misfit=misfit, notes=(note + " and smoothed.",))
    if density.is_normal or not p:
        return sample, pilot.proposal

    # 2. The coefficients given them
    known = found.log_marginals - normal.log_volumes
    is_kept = normalise(found.log_weights) > NO_WEIGHT
    whole = _with_coefficients(density, sample, known[is_kept], standard[d:, is_kept])
    return whole, pilot.proposal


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


def _with_coefficients(
    density: Density, sample: Sample, peaks: Array, standard: Array
) -> Sample | None:
    """Check that β is normal given ψ, or else correct it.

    `standard` are the normal points that gave β, and `peaks` is the log density where they are 0.
    """
    p, affordable, note = density.n_coefficients, density.affordable, sample.notes[0][:-1]
    assert sample.normal is not None

    def log_ratio(theta: Array, residuals: Array, places: Array) -> Array:
        values = density.log_density(*np.split(theta[:, places], [p])) - peaks[places]
        return np.asarray(values + 0.5 * (residuals[:, places] ** 2).sum(axis=0))

    ratios = log_ratio(sample.theta, standard, places := sample.resample(_NORMALITY_POINTS))
    least = _POINTS_PER_DIMENSION * (1 + len(sample.theta))
    if affordable < least and np.std(ratios) >= _ROUGH * np.sqrt(p):
        # What the smoothing of ψ left is counted already, and a few more points would not mend it.
        centres = np.vstack([sample.normal.centres, sample.theta[p:]])
        ratios -= log_ratio(centres, 0 * standard, places)
    departure = float(np.std(ratios) / np.sqrt(p))
    if departure < (_NORMAL_ENOUGH if affordable >= least else _ROUGH):
        misfit = float(np.hypot(sample.misfit, _TAIL_SHIFT * departure))
        note += ", and the coefficients are normal given them."
        return replace(sample, misfit=misfit, notes=(note,))

    if not departure < _FAR_FROM_NORMAL:
        return None

    # Draw β again with heavier tails. Take more points if the fewest leave the limits rough.
    residuals, log_proposal = SinhProposal.standard(p)(standard)
    theta = np.vstack([sample.normal.colour(residuals), sample.theta[p:]])
    weights = normalise(np.log(sample.weights) - 0.5 * (residuals**2).sum(axis=0) - log_proposal)
    drawn = replace(sample, theta=theta, weights=weights, normal=None, nearly_normal=sample.normal)
    size = max(min(2 * affordable // 3, _MOST_POINTS), least)
    ratio = partial(log_ratio, theta, residuals)
    corrected, left = reweight(density, drawn, ratio, size)
    if corrected.misfit - sample.misfit > _ROUGH_TAIL and size < FEW_DRAWS:
        corrected, left = reweight(density, drawn, ratio, size := 2 * size)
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
    return _with_tails_checked(density, found, standard)


def _with_tails_checked(density: Density, found: _Smoothed, standard: Array) -> _Smoothed:
    """Evaluate the density in the fitted tails, and fit again, until it was foreseen there.

    A polynomial can fit its points closely, and yet put mass where there is no point.
    """
    wide, miss = found.pilot.proposal.scale[:, 0] >= NARROW, 0.0
    for _ in range(_MOST_CHECKS * bool(wide.any())):
        chosen = _in_tails(found.psi[wide], found.log_weights, _TAIL_LEVELS)
        new = pilot_at(density, found.pilot.proposal, standard[:, chosen])
        if len(new.psi.T) < len(chosen):  # the density ends there, and no polynomial follows that
            return found._replace(error=np.inf)
        miss = float(np.sqrt(np.mean((new.log_marginals - found.log_marginals[chosen]) ** 2)))
        found = _extend(density, found.pilot.joined(new), standard)
        if miss < _TAIL_MISS:
            break
    return found._replace(error=float(np.hypot(found.error, _TAIL_SHARE * miss)))


def _in_tails(psi: Array, log_weights: Array, levels: Sequence[float]) -> Array:
    """Pick the draws at which each coordinate has so much weight beyond it, on either side."""
    order, weights = np.argsort(psi, axis=1), normalise(log_weights)
    marks = np.append(levels, np.subtract(1, levels))
    return np.unique([own[np.searchsorted(np.cumsum(weights[own]), marks)] for own in order])


def _falls_short(found: _Smoothed, standard: Array) -> bool:
    """Say whether the weights are high beyond the pilot's points on some side of some axis."""
    (low, high), weights = _ranges(found.pilot.standard), normalise(found.log_weights)
    beyond = np.vstack([standard < low, standard > high])
    return bool((beyond @ weights > _HEAVY_EDGE * beyond.mean(axis=1)).any())


def _extend(density: Density, pilot: PilotRun, standard: Array) -> _Smoothed:
    """Give many draws the log density of a regression on a pilot run."""
    psi, log_proposal = pilot.proposal(standard)
    if not len(psi):
        return _Smoothed(pilot, psi, pilot.log_marginals + log_proposal, log_proposal, 0.0)
    wide = np.flatnonzero(pilot.proposal.scale >= NARROW).tolist()
    log_marginal, misfit = _best_polynomial(density, pilot, wide * (len(wide) < _MANY_WIDE))
    # Past the pilot's points a high power means nothing. The tail of a variance is exponential in
    # ψ, and is no heavier than the proposal's.
    inside = np.clip(standard, *_ranges(pilot.standard))
    (edge, log_edge), at_edge = pilot.proposal(inside), log_marginal(inside)
    if wide:
        inner = inside - _BACK * (standard - inside)
        lengths = [np.linalg.norm(x - edge, axis=0) for x in (psi, pilot.proposal(inner)[0])]
        beyond = at_edge + (at_edge - log_marginal(inner)) * np.nan_to_num(np.divide(*lengths))
    else:
        beyond = log_marginal(standard)
    log_weights = np.minimum(beyond - log_proposal, at_edge - log_edge)
    log_weights = np.minimum(log_weights, pilot.log_weights.max() + _MOST_EXCESS)
    return _Smoothed(pilot, psi, log_weights + log_proposal, log_weights, misfit / len(psi) ** 0.5)


def _best_polynomial(
    density: Density, pilot: PilotRun, wide: list[int]
) -> tuple[Callable[[Array], Array], float]:
    """Fit the log density in ψ or in smooth coordinates, or the log weight in the normal points.

    Give the log density as a function of those points, and the misfit.
    """

    def terms(way: int, standard: Array) -> tuple[Array, Array | float]:
        psi, log_proposal = pilot.proposal(standard)
        offset: Array | float
        if way == 2:
            x, offset = soft_clip(standard), log_proposal
        else:
            to_x, offset = (density.smooth, density.log_jacobian(psi)) if way else (np.asarray, 0.0)
            x = scaled_like(to_x(pilot.psi), to_x(psi))[1]
        return regression.polynomial(x, len(pilot.psi.T), wide), offset

    weights = normalise(_TEMPERING * pilot.log_weights)
    own = (terms(way, pilot.standard) for way in range(3))
    fits = [regression.fit(x, pilot.log_marginals - offset, weights) for x, offset in own]
    best = int(np.argmin([misfit for _, misfit in fits]))

    def log_marginal(standard: Array) -> Array:
        features, offset = terms(best, standard)
        return np.asarray(fits[best][0] @ features + offset)

    return log_marginal, fits[best][1]


def _from_rough(
    density: Density, proposal: SinhProposal, standard: Array, rng: np.random.Generator
) -> _Smoothed:
    """Adapt the proposal on the rough density, and fit only what that lacks."""
    rough, d = density.rough, len(standard)
    seen: list[list[Array]] = []
    assert rough is not None
    wanted = (1 + density.is_normal) * _SHARE * density.affordable  # no search for β halves a cost
    size = int(np.clip(wanted, _fewest_points(d), LEAST_DRAWS))
    lack: Callable[[Array], Array] = _nothing

    def evaluate(chosen: Array) -> tuple[PilotRun, Callable[[Array], Array], float]:
        centres, roots, values = density.conditional(psi[:, chosen])
        new = psi.T[chosen], centres.T, roots, values, roughs[chosen]
        seen.append([x[np.isfinite(values)] for x in new])
        points, centres, roots, values, known = map(np.concatenate, zip(*seen, strict=True))
        require_some(np.isfinite(values))
        pilot = PilotRun(proposal, points.T, points.T, centres.T, roots, values, 0 * values, 1.0)
        return pilot, *_fit_lack(density, points.T, values - known)

    def adapted(proposal: SinhProposal, rounds: int) -> tuple[SinhProposal, Array, Array, Array]:
        for _ in range(rounds):
            psi, log_proposal = proposal(normal_points(d, _ROUGH_DRAWS, rng))
            proposal = SinhProposal.fit(psi, rough(psi) + lack(psi) - log_proposal)
        psi, log_proposal = proposal(standard)
        return proposal, psi, log_proposal, rough(psi)

    def weighted() -> Sample:
        return Sample(psi, normalise(roughs + lack(psi) - log_proposal))

    # 1. Adapt the proposal to the surrogate, and draw from that.
    proposal, psi, log_proposal, roughs = adapted(proposal, _ROUGH_ROUNDS)
    for _ in range(_MOST_ROUNDS):
        # 2. Evaluate the density itself at a few of the draws, and fit what it adds.
        before = weighted()
        _, lack, _ = evaluate(_sites(before, size)[0])
        if (share := weighted().ess / before.ess) < _COVERED:
            proposal, psi, log_proposal, roughs = adapted(proposal, _LATER_ROUNDS)
        if share > _STILL_COVERED:
            break
    # 3. Pin the fit down in each tail.
    tails = _in_tails(psi, roughs + lack(psi) - log_proposal, _TAIL_LEVELS[1:2])
    pilot, lack, misfit = evaluate(tails)
    log_marginals, noise = roughs + lack(psi), _TAIL_NOISE * misfit / len(pilot.psi.T) ** 0.5
    return _Smoothed(pilot, psi, log_marginals, log_marginals - log_proposal, misfit / d, noise)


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
    def scores(psi: Array) -> Array:
        return soft_clip(scaled_like(density.smooth(points), density.smooth(psi))[1])

    function, misfit = regression.smoother(scores(points), values)
    most = values.max() + _MOST_EXCESS
    return lambda psi: np.minimum(function(scores(psi)), most), misfit
