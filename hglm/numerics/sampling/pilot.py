"""A density of θ = (β, ψ), and pilot runs that adapt a proposal for ψ to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ImproperError
from hglm.numerics.sampling import regression
from hglm.numerics.sampling.proposals import MixtureProposal, SinhProposal, normal_points
from hglm.numerics.sampling.sample import Normal, Sample, effective_size, normalise

DRAWS, MOST_DRAWS = 4096, 16384
LEAST_DRAWS = 1024  # fewer than this cannot place a 95% limit
FEW_DRAWS = 256  # the fewest that can fit a mixture, or check a surrogate closely
EFFORT = 4  # the factor by which a hard density may overrun its budget, or an easy one save
NARROW = 0.12  # a scale of ψ below which its distribution is close to normal
NO_WEIGHT = 1e-12  # of the total: such draws are dropped
_MOST_ROUNDS = 8
_CELLS = 2**18  # distances that are held at once
# The size of a pilot run: points for each dimension of ψ, and for each pair of wide ones
_PILOT_LEAST, _PILOT_ENOUGH, _PILOT_MOST, _PILOT_WIDE = 8, 32, 128, 24
# Efficiency is the effective sample size for each draw.
_EFFICIENT = 0.8  # another round could gain little
_FAIR, _PROGRESS = 0.3, 1.2  # a fair proposal is final once a round gains less than this factor
_TREND_REACH = 2  # limits the extrapolation of β
_NONE_NEAR, _MOST_ROOT_CELLS = 8, 2**22  # dimensions of ψ, and numbers in a root for every draw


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

    def smooth(self, psi: Array) -> Array:
        """Give coordinates in which ℓ is nearly a polynomial, and levels off where it does."""
        return psi

    def log_jacobian(self, psi: Array) -> Array | float:
        """Give the part of the log density that is known, and is not smooth in those."""
        return 0.0


@dataclass(frozen=True)
class PilotRun:
    """A proposal for ψ, and `Density.conditional` at the valid ones among some of its points."""

    proposal: SinhProposal | MixtureProposal
    standard: Array
    psi: Array
    centres: Array
    roots: Array
    log_marginals: Array
    log_weights: Array
    efficiency: float

    def joined(self, other: PilotRun) -> PilotRun:
        """Add further points of the same proposal."""
        names = "standard", "psi", "centres", "log_marginals", "log_weights"
        arrays: dict[str, Any] = {n: np.hstack([vars(self)[n], vars(other)[n]]) for n in names}
        return replace(self, roots=np.concatenate([self.roots, other.roots]), **arrays)

    def normal_at(self, psi: Array, density: Density) -> Normal:
        """Borrow the nearest point's distribution of β, moved along the trend of the centres.

        In many dimensions no point is near, so the covariances follow their trend too.
        """
        known, other = scaled_like(density.smooth(self.psi), density.smooth(psi))
        parts = np.array_split(other.T, 1 + psi.shape[1] * known.shape[1] // _CELLS)
        lengths = 0.5 * (known**2).sum(axis=0)
        which = np.concatenate([np.argmin(lengths - part @ known, axis=1) for part in parts])
        features = np.vstack([np.ones(known.shape[1]), known])
        offsets = np.clip(other - known[:, which], -_TREND_REACH, _TREND_REACH)

        def moved(values: Array) -> Array:
            trend = regression.regress(features, values, normalise(self.log_weights))[:, 1:]
            return np.asarray(values[:, which] + trend @ offsets)

        n, p, _ = self.roots.shape
        if len(psi) < _NONE_NEAR or not 0 < len(which) * p**2 <= _MOST_ROOT_CELLS:
            return Normal(moved(self.centres), self.roots, which)
        # The diagonal of a triangular or a symmetric root is positive, and so moves as a logarithm.
        scales = np.einsum("bii->bi", self.roots)
        shapes = moved((self.roots / scales[:, None]).reshape(n, -1).T).T.reshape(-1, p, p)
        roots = shapes * np.exp(moved(np.log(scales).T)).T[:, None]
        return Normal(moved(self.centres), roots, np.arange(len(which)))


def scaled_like(known: Array, other: Array) -> tuple[Array, Array]:
    """Standardise two sets of points by the mean and the spread of the first."""
    centre, scale = known.mean(axis=1, keepdims=True), known.std(axis=1, keepdims=True)
    scale[~(scale > 0)] = 1
    return (known - centre) / scale, (other - centre) / scale


def power_of_two(wanted: float, least: int, most: int) -> int:
    """Round down to a power of two, within limits."""
    return max(least, min(most, 1 << max(int(wanted).bit_length() - 1, 0)))


def pilot_size(proposal: SinhProposal, wanted: float) -> int:
    """Round a number of points to one that can fit a proposal in so many dimensions."""
    d, n_wide = len(proposal.centre), int((proposal.scale >= NARROW).sum())
    least = d * d + min(_PILOT_LEAST * d + _PILOT_WIDE * n_wide**2, _PILOT_ENOUGH * d)
    least = power_of_two(2 * least, 1, LEAST_DRAWS)
    return power_of_two(wanted, least, _PILOT_MOST * d) if d else 1


def adapt(
    density: Density,
    proposal: SinhProposal,
    size: int,
    rng: np.random.Generator,
    enough: float = _EFFICIENT,
    rounds: int = _MOST_ROUNDS,
) -> PilotRun:
    """Refit the proposal to its weighted points until it stops improving."""
    best = latest = pilot_run(density, proposal, size, rng)
    for _ in range(rounds):
        if best.efficiency > enough:
            break
        latest = pilot_run(density, SinhProposal.fit(latest.psi, latest.log_weights), size, rng)
        has_settled = best.efficiency > _FAIR and latest.efficiency < _PROGRESS * best.efficiency
        best = max(best, latest, key=lambda pilot: pilot.efficiency)
        if has_settled:
            break
    return best


def pilot_run(
    density: Density, proposal: SinhProposal | MixtureProposal, size: int, rng: np.random.Generator
) -> PilotRun:
    """Evaluate `Density.conditional` at some points of a proposal."""
    pilot = pilot_at(density, proposal, normal_points(proposal.n_inputs, size, rng))
    require_some(np.isfinite(pilot.log_marginals))
    return pilot


def pilot_at(
    density: Density, proposal: SinhProposal | MixtureProposal, standard: Array
) -> PilotRun:
    """Do the same at the given normal points."""
    psi, log_proposal = proposal(standard)
    centres, roots, log_marginals = density.conditional(psi)
    valid = np.isfinite(log_marginals)
    log_weights = (log_marginals - log_proposal)[valid]
    efficiency = effective_size(normalise(log_weights)) / len(valid)
    points = standard[:, valid], psi[:, valid], centres[:, valid]
    return PilotRun(proposal, *points, roots[valid], log_marginals[valid], log_weights, efficiency)


def keep(
    beta: Array, psi: Array, log_weights: Array, normal: Normal, *, is_exact: bool = True
) -> Sample:
    """Make a sample of the draws that carry any weight. `is_exact` says whether `normal` is."""
    weights, lost = normalise(log_weights), float(np.mean(~np.isfinite(log_weights)))
    require_some(weights > 0)
    sample = Sample(np.vstack([beta, psi]), weights, normal, lost=lost)
    if not is_exact:
        sample = replace(sample, normal=None, nearly_normal=normal)
    return sample.take(np.flatnonzero(weights > NO_WEIGHT))


def require_some(valid: Array) -> None:
    """Refuse a density that is nowhere finite."""
    if not valid.any():
        raise ImproperError(
            "The likelihood cannot be evaluated anywhere near the estimates, so there is no "
            'confidence distribution. Check that the fit converged, or use method="wald".'
        )
