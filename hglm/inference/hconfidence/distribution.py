"""The h-confidence c(θ) f(v | y, θ) of a fit, in arrays."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, warn
from hglm.inference.hconfidence.bootstrap import bootstrap
from hglm.inference.hconfidence.conditional import mixtures, thinned
from hglm.inference.hconfidence.future import response_limits
from hglm.inference.hconfidence.propriety import check_estimate
from hglm.inference.protocol import Fit
from hglm.inference.wald import Wald
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import LocalPosterior
from hglm.likelihood.targets import Targets
from hglm.numerics.sampling.laws import Laws
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.proposals import normal_points
from hglm.numerics.sampling.sample import Normal, Sample, weighted_quantiles
from hglm.numerics.sampling.sampler import DRAWS, MOST_DRAWS

_LEAST_ESS = 100  # with fewer, only two or three draws lie beyond a 95% limit
_WORST_ERROR = 0.01  # in the 2.5% beyond a 95% limit
_MOST_LOST = 0.1  # the proposal's long tails may stray a little


class Sampling(NamedTuple):
    """What fixes an h-confidence, and so the key that it is remembered by."""

    method: str
    draws: int | None
    seed: int


class Distribution:
    """A sample of θ, with v | y at each draw. It meets `Intervals`."""

    def __init__(self, fit: Fit, sampling: Sampling, n_jobs: int, progress: bool) -> None:
        self.sampling, self._parameters = sampling, fit.parameters
        self._p = fit.parameters.n_coefficients
        self.is_held = fit.wald.is_lost & (sampling.method == "c3")
        self.progress = progress
        with Progress("Sampling the parameters", enabled=progress):
            self.sample = self._draw(fit, n_jobs, progress)
        self.cautions = () if sampling.method == "plugin" else tuple(self._cautions(fit))
        for caution in self.cautions:
            warn(caution, ApproximationWarning)

    def _draw(self, fit: Fit, n_jobs: int, progress: bool) -> Sample:
        method, draws, seed = self.sampling
        if method == "plugin":
            return Sample(fit.estimate.theta[:, None], np.ones(1))
        check_estimate(fit.estimate, method)
        if method == "bootstrap":
            n_jobs = n_jobs if fit.is_portable else 1
            return bootstrap(fit.replicator(), draws, seed, n_jobs, progress)
        if method == "c3":
            fit.check_asymptotic()
            return _asymptotic(fit.wald, ~self.is_held, draws or MOST_DRAWS, seed)
        return fit.normalised(method, draws, seed)

    @cached_property
    def natural(self) -> Array:
        """The draws of θ in the values that users see."""
        return self._parameters.natural(self.sample.theta)

    @cached_property
    def mc_error(self) -> float:
        """The largest standard error, over θ, of the probability beyond a 95% limit."""
        is_integrated = self.sample.normal is not None
        return self.sample.tail_error(self.natural[self._p * is_integrated :])

    @property
    def draws(self) -> Sample:
        size = len(self.sample.weights)
        return self.sample.take(np.arange(size if self.sampling.draws else min(size, DRAWS)))

    def parameter_mixture(self, places: Array) -> Mixture:
        """Give the distributions of some natural values, with β integrated out where it can be."""
        sample, p = self.sample, self._p
        mean, sd = self.natural[places], np.zeros((len(places), len(sample.weights)))
        if sample.normal is not None and p:
            coefficients = places[places < p]
            centres = self._parameters.natural(np.vstack([sample.normal.centres, sample.theta[p:]]))
            mean[places < p] = centres[coefficients]
            slopes = self._parameters.jacobian(sample.theta[:, 0])[coefficients, :p]
            sd[places < p] = sample.normal.deviations(slopes)
        return Mixture(Laws(mean, sd), sample.weights)

    def parameters(self, alpha: float) -> tuple[Array, Array]:
        limits = self.parameter_mixture(np.arange(len(self.natural))).limits(alpha)
        return np.where(self.is_held, np.nan, limits[0]), np.where(self.is_held, np.nan, limits[1])

    def limits_of(self, values: Array, alpha: float) -> Array:
        """Give the limits, (n, 2), of functions of θ that have these values at the draws."""
        levels = np.array([alpha / 2, 1 - alpha / 2])
        return weighted_quantiles(values, self.sample.weights, levels)

    def targets(self, posterior: LocalPosterior, targets: Any, alpha: float) -> Array:
        def compute() -> Array:
            band = np.empty((3, targets.size))
            with Progress("Intervals", enabled=self.progress):
                for rows, mixture in mixtures(posterior, targets, self._thinned(posterior)):
                    band[:, rows] = mixture.sd, *mixture.limits(alpha)
            return band

        return posterior.remember((self.sampling, targets.digest, alpha), compute).copy()

    def observations(self, posterior: DesignPosterior, rows: Targets, alpha: float) -> Array:
        sample, limits = self._thinned(posterior), np.empty((2, rows.size))
        assert rows.var_weights is not None
        with Progress("Intervals", enabled=self.progress):
            for some, mixture in mixtures(posterior, rows, sample):
                parameters = posterior.parameters_at(rows.subset(some), sample.theta)
                given = mixture, parameters, rows.var_weights[some]
                limits[:, some] = response_limits(posterior.family, *given, alpha)
        return limits

    def of_effect(self, index: int, term: int, posterior: LocalPosterior, level: int) -> Mixture:
        """Give the distribution of one effect of one group."""
        place = np.array([level * len(posterior.groups[index].terms) + term])
        return posterior.mixture(posterior.effects(index).subset(place), self._thinned(posterior))

    def resample(self, size: int, rng: np.random.Generator) -> Array:
        """Pick draws of θ in proportion to their weights, as evenly as can be."""
        below = np.cumsum(self.sample.weights)
        places = np.searchsorted(below, (np.arange(size) + rng.random()) / size * below[-1])
        return rng.permutation(places)

    def draw_effects(
        self, posterior: LocalPosterior, draws: Array, rng: np.random.Generator
    ) -> list[Array]:
        """Draw v once at each of these draws of θ: (levels, terms, size) for each group."""
        if not posterior.n_effects:
            return []
        standard = normal_points(posterior.n_effects, len(draws), rng)
        if posterior.part:  # evenly spread points would otherwise move together in all the parts
            standard = rng.permutation(standard, axis=1)
        return posterior.draw(self.sample.theta[:, draws], standard)

    def _thinned(self, posterior: LocalPosterior) -> Sample:
        given = self._parameters, self.sample, self.sampling.draws is not None
        return posterior.remember(self.sampling, lambda: thinned(posterior, *given))

    def _cautions(self, fit: Fit) -> Iterator[str]:
        """Say what limits the trust in the sample."""
        sample, method = self.sample, self.sampling.method
        if not fit.estimate.converged:
            yield f"The fit did not converge, so the {method} intervals cannot be trusted."
        if self.is_held.any():
            names = ", ".join(np.array(self._parameters.names)[self.is_held])
            yield (
                f"C3 holds {names} at the estimate, where no normal approximation exists, so its "
                'intervals are too narrow. Use method="h".'
            )
        if sample.lost > _MOST_LOST and fit.posterior.groups:
            yield (
                f"The likelihood could not be evaluated at {sample.lost:.0%} of the draws, as when "
                f"the link lets a mean leave its range. The {method} intervals leave them out."
            )
        if sample.ess < _LEAST_ESS or self.mc_error > _WORST_ERROR:
            yield (
                f"The {method} intervals are rough: the effective sample size is "
                f"{sample.ess:.0f} of {len(sample.weights)} draws, and the 2.5% beyond a 95% limit "
                f"may be off by {100 * self.mc_error:.1f} points. Ask for more draws."
            )


def _asymptotic(wald: Wald, is_free: Array, size: int, seed: int) -> Sample:
    """Sample C3, which is normal in the working values: standard deviations, and log φ."""
    theta, p = wald.estimate.theta, wald.parameters.n_coefficients
    covariance = wald.covariance * np.outer(is_free, is_free)
    standard = normal_points(len(theta), size, np.random.default_rng(seed))
    moves = _symmetric_root(covariance[p:, p:]) @ standard[: len(theta) - p]
    trend = covariance[:p, p:] @ np.linalg.pinv(covariance[p:, p:], hermitian=True)
    root = _symmetric_root(covariance[:p, :p] - trend @ covariance[p:, :p])
    normal = Normal(theta[:p, None] + trend @ moves, root[None], np.zeros(size, np.intp))
    values = np.vstack([normal.colour(standard[len(theta) - p :]), theta[p:, None] + moves])
    return Sample(values, np.full(size, 1 / size), normal if p else None)


def _symmetric_root(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray((axes * np.sqrt(np.maximum(variances, 0))) @ axes.T)
