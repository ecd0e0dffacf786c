"""The h-confidence c(θ) f(v | y, θ) of a fit, in arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, warn
from hglm.inference.hconfidence import methods
from hglm.inference.hconfidence.bootstrap import bootstrap
from hglm.inference.hconfidence.conditional import Conditional
from hglm.inference.hconfidence.future import response_limits
from hglm.inference.hconfidence.laws import Laws
from hglm.inference.hconfidence.mixture import Mixture
from hglm.inference.hconfidence.priors import FlatDeviations, Jeffreys
from hglm.inference.hconfidence.propriety import check_estimate, check_tails, effect_bounds
from hglm.inference.hconfidence.sample import Sample, weighted_quantiles
from hglm.inference.hconfidence.warp import normal_points
from hglm.inference.targets import Targets
from hglm.inference.wald import Wald
from hglm.likelihood.dispersions import LogLinear
from hglm.likelihood.h import user_effects
from hglm.likelihood.protocol import batch_size

_LEAST_ESS = 100
_WORST_ERROR = 0.01  # in the 2.5% beyond a 95% limit
_MOST_LOST = 0.1  # the proposal's long tails may stray a little
_REMEMBERED = 16  # sets of targets


class Distribution:
    """A sample of θ, with v | y at each draw. It meets `Intervals`."""

    def __init__(
        self, wald: Wald, method: str, draws: int | None, seed: int, n_jobs: int, progress: bool
    ) -> None:
        self.problem, self.method = wald.problem, method
        self.sample = sample_theta(wald, method, draws, seed, n_jobs, progress)
        self.conditional = Conditional(self.problem, self.sample, use_all=draws is not None)
        self._limits: dict[tuple[bytes, float], Array] = {}
        self._review(wald)

    @cached_property
    def natural(self) -> Array:
        """The draws of θ in the values that users see."""
        return self.problem.parameters.natural(self.sample.theta)

    @cached_property
    def mc_error(self) -> float:
        """The largest standard error, over θ, of the probability beyond a 95% limit."""
        is_integrated = self.sample.normal is not None
        return self.sample.tail_error(self.natural[self._p * is_integrated :])

    def parameter_mixture(self, places: Array) -> Mixture:
        """Give the distributions of some natural values, with β integrated out where it can be."""
        sample, parameters = self.sample, self.problem.parameters
        mean, sd = self.natural[places], np.zeros((len(places), len(sample.weights)))
        if sample.normal is not None:
            own, rows = places < self._p, parameters.basis[places[places < self._p]]
            mean[own] = rows @ (
                parameters.centre[:, None] + parameters.unit * sample.normal.centres
            )
            sd[own] = parameters.unit * sample.normal.deviations(rows)
        return Mixture(Laws(mean, sd), sample.weights)

    def parameters(self, alpha: float) -> tuple[Array, Array]:
        limits = self.parameter_mixture(np.arange(len(self.natural))).limits(alpha)
        return np.where(self.is_held, np.nan, limits[0]), np.where(self.is_held, np.nan, limits[1])

    def limits_of(self, values: Array, alpha: float) -> Array:
        """Give the limits, (n, 2), of functions of θ that have these values at the draws."""
        levels = np.array([alpha / 2, 1 - alpha / 2])
        return weighted_quantiles(values, self.sample.weights, levels)

    def targets(self, targets: Targets, alpha: float) -> tuple[Array, Array, Array]:
        key = _digest(targets), alpha
        if key not in self._limits:
            band = np.empty((3, targets.size))
            for rows, mixture in self.conditional.mixtures(targets):
                band[:, rows] = mixture.sd, *mixture.limits(alpha)
            self._limits = dict([*self._limits.items(), (key, band)][-_REMEMBERED:])
        errors, lower, upper = self._limits[key].copy()
        return errors, lower, upper

    def observations(
        self, targets: Targets, var_weights: Array | None, dispersion: Array | None, alpha: float
    ) -> tuple[Array, Array]:
        parameters, theta = self.problem.parameters, self.conditional.sample.theta
        weights = np.ones(targets.size) if var_weights is None else var_weights
        model, limits = parameters.scale, np.empty((2, targets.size))
        for rows, mixture in self.conditional.mixtures(targets):
            scales = np.ones_like(mixture.laws.mean)
            if isinstance(model, LogLinear):
                assert dispersion is not None
                scales *= model.value_for(theta[parameters.spans[model]], dispersion[rows])
            elif model is not None:
                scales *= model.value(theta[parameters.spans[model]])
            limits[:, rows] = response_limits(
                self.problem.family, mixture, scales, weights[rows], alpha
            )
        return limits[0], limits[1]

    def resample(self, size: int, rng: np.random.Generator) -> Array:
        """Pick draws of θ in proportion to their weights, as evenly as can be."""
        below = np.cumsum(self.sample.weights)
        places = np.searchsorted(below, (np.arange(size) + rng.random()) / size * below[-1])
        return rng.permutation(places)

    def draw_effects(self, draws: Array, rng: np.random.Generator) -> list[Array]:
        """Draw v once at each of these draws of θ: (levels, columns, size) for each grouping.

        Each effect has its own conditional law, and they depend on each other as in the normal
        approximation. That is exact in a linear model, and wherever a block is a single effect.
        """
        random, step = self.problem.extended.random, batch_size(self.problem.extended.work)
        if not random.factors:
            return []
        standard, parts = normal_points(random.n_nodes, len(draws), rng), []
        for start in range(0, len(draws), step):
            with np.errstate(all="ignore"):
                point = self.problem.search.find(self.sample.theta[:, draws[start:][:step]]).point
                moves = point.factor.colour(standard[:, start : start + step])
                scores = moves / np.sqrt(point.factor.selected_inverse()[0])
                z = self.conditional.of_nodes(point).at_scores(scores)
            parts.append(user_effects(point.joint, z))
        return [np.concatenate(own, axis=2) for own in zip(*parts, strict=True)]

    def _review(self, wald: Wald) -> None:
        """Record what limits the trust in the sample, and warn of it."""
        self.is_held = methods.held_by_c3(wald) & (self.method == "c3")
        self.cautions = () if self.method == "plugin" else tuple(self._cautions(wald))
        for caution in self.cautions:
            warn(caution, ApproximationWarning)

    def _cautions(self, wald: Wald) -> Iterator[str]:
        sample, labels = self.sample, self.problem.parameters.labels
        if not wald.estimate.converged:
            yield f"The fit did not converge, so the {self.method} intervals cannot be trusted."
        if self.is_held.any():
            names = ", ".join(labels[place].name for place in np.flatnonzero(self.is_held))
            yield (
                f"C3 holds {names} at the estimate, where no normal approximation exists, so its "
                'intervals are too narrow. Use method="h".'
            )
        if sample.lost > _MOST_LOST and self.problem.design.groupings:
            yield (
                f"The likelihood could not be evaluated at {sample.lost:.0%} of the draws, as when "
                f"the link lets a mean leave its range. The {self.method} intervals leave them out."
            )
        if sample.ess < _LEAST_ESS or self.mc_error > _WORST_ERROR:
            yield (
                f"The {self.method} intervals are rough: the effective sample size is "
                f"{sample.ess:.0f} of {len(sample.weights)} draws, and the 2.5% beyond a 95% limit "
                f"may be off by {100 * self.mc_error:.1f} points. Ask for more draws."
            )

    @property
    def _p(self) -> int:
        return self.problem.parameters.n_coefficients


def sample_theta(
    wald: Wald, method: str, draws: int | None, seed: int, n_jobs: int, progress: bool
) -> Sample:
    """Draw θ by one method, if that gives a proper distribution."""
    if method == "plugin":
        return methods.plug_in(wald.estimate)
    check_estimate(wald.estimate, method)
    if method == "bootstrap":
        return bootstrap(wald.problem, wald.estimate, draws, seed, n_jobs, progress)
    rng = np.random.default_rng(seed)
    if method == "c3":
        return methods.asymptotic(wald, draws, rng)
    problem = wald.problem
    check_tails(problem, method, partial(effect_bounds, problem))
    prior = Jeffreys(problem, wald.mode.eta) if method == "c1" else FlatDeviations(problem)
    return methods.normalised(wald, prior, draws, rng)


def _digest(targets: Targets) -> bytes:
    digest = hashlib.blake2b(repr((list(targets.groupings), targets.is_fresh)).encode())
    arrays = [x for grouping in targets.groupings.values() for x in vars(grouping).values()]
    for array in (targets.columns, targets.offset, *arrays):
        digest.update(b"-" if array is None else np.ascontiguousarray(array).tobytes())
    return digest.digest()
