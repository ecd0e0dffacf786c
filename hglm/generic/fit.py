"""The fit of a user's model, as inference sees it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import Parameters
from hglm.errors import ModelError
from hglm.generic import priors
from hglm.generic.densities import Function
from hglm.generic.fitting import Maximum
from hglm.generic.marginal import Marginal, MarginalObjective
from hglm.generic.modes import Modes, find_modes
from hglm.generic.posterior import GenericPosterior
from hglm.generic.priors import Prior, Simulator
from hglm.generic.ranges import FrameBlock
from hglm.inference.protocol import Fit, Replicate
from hglm.inference.wald import Wald
from hglm.numerics.optimize import Objective, maximise
from hglm.numerics.penalty import Peak
from hglm.numerics.sampling import sampler
from hglm.numerics.sampling.proposals import normal_points
from hglm.numerics.sampling.sample import Sample

_BUDGET = 1e8  # `Marginal.work` that takes a few seconds
_STRANDED = 4  # working units beyond `inward`, where ℓ is too level to lead a search back
_WIDEST_START = 2  # the standard deviation of a logarithm's first draws, so that they stay valid
_LEAST_EVALUATIONS = 256  # however costly: with fewer the sampler would accept a rough surrogate
_NEAR = 0.3  # standard errors from β̂; the weights correct a proposal that is centred so far off


class GenericFit(Fit):
    """`simulator` and `log_prior` stand for the user's functions, if the model has them."""

    profile_work = 1.0  # so that every effect has a search of its own

    def __init__(
        self, found: Maximum, simulator: Simulator | None, log_prior: Callable[[], Function | None]
    ) -> None:
        parameters = Parameters([FrameBlock(found.frame, found.inward)])
        posterior = GenericPosterior(found.marginal, found.frame, found.estimate.theta)
        super().__init__(Wald(parameters, found.estimate, found.root), posterior)
        self._found, self._simulator, self._log_prior = found, simulator, log_prior

    @cached_property
    def objective(self) -> Objective:
        return self._found.objective

    @cached_property
    def peak(self) -> Peak:
        theta, found = self.estimate.theta, self._found
        noise, value = self.objective.noise, self.estimate.loglike
        return _Peak(theta, value, found.rough_root, theta > 0, noise, found.inward)

    def normalised(self, method: str, draws: int | None, seed: int) -> Sample:
        found, frame, rng = self._found, self._found.frame, np.random.default_rng(seed)
        with np.errstate(all="ignore"):
            prior = priors.flat(found) if method == "c2" else self._prior(seed)
            priors.check_proper(found, prior, method)
            errors = np.linalg.norm(found.rough_root, axis=1) * frame.unit
            shrinkage = np.where(frame.ranges.is_bounded, np.minimum(1, _WIDEST_START / errors), 1)
            root = found.rough_root * shrinkage[:, None]
            standard = normal_points(len(root), sampler.START_DRAWS, rng)
            start = found.inward[:, None] + sampler.START_INFLATION * root @ standard
            density = _Density(found, prior)
            sample = sampler.draw(density, start[frame.ranges.is_bounded], draws, rng)
        notes = prior.note, *sample.notes
        return Sample(sample.theta[density.order], sample.weights, None, sample.misfit, notes)

    def check_asymptotic(self) -> None:
        if not self.wald.is_regular.all():
            raise ModelError(
                "C3 needs a standard error for every parameter, and one on its bound or not "
                'determined has none. Use method="h" or "profile".'
            )

    def replicator(self) -> Replicate:
        from joblib import wrap_non_picklable_objects

        if self._simulator is None:
            raise ModelError("The bootstrap needs the model's simulate(self, params, rng).")
        # The multiprocessing back end cannot send a lambda or a local class by itself.
        replicate: Replicate = wrap_non_picklable_objects(
            partial(_replicate, self._found, self._simulator)
        )
        return replicate

    def _prior(self, seed: int) -> Prior:
        if (function := self._log_prior()) is not None:
            return priors.given(self._found, function)
        if self._simulator is None:
            return priors.default(self._found)
        return priors.jeffreys(self._found, self._simulator, seed)


@dataclass(frozen=True)
class _Peak(Peak):
    """On a log scale it is a parameter at its bound, not at zero, that has no slope."""

    inward: Array

    def off_saddles(self, theta: Array) -> Array:
        inward = self.inward[:, None]
        return np.where(np.sign(inward) * (inward - theta) > _STRANDED, inward, theta)


class _Density(sampler.Density):
    """ℓ plus a log prior. The unbounded parameters take the part of the coefficients."""

    def __init__(self, found: Maximum, prior: Prior) -> None:
        self._objective, self._prior = found.objective, prior
        is_bounded = found.frame.ranges.is_bounded
        self.n_coefficients = p = int((~is_bounded).sum())
        self.order = np.argsort(np.argsort(is_bounded, kind="stable"))  # θ is (β, ψ)[order]
        self.affordable = max(int(_BUDGET / found.marginal.work), _LEAST_EVALUATIONS)
        self.is_normal = p == 0

    def conditional(self, psi: Array) -> tuple[Array, Array, Array]:
        p, count = self.n_coefficients, psi.shape[1]
        if not p:
            return psi[:0], np.zeros((count, 0, 0)), self.log_density(psi[:0], psi)

        def height(live: Array, beta: Array) -> Array:
            flat = beta.reshape(-1, p).T
            repeated = np.tile(psi[:, live], flat.shape[1] // len(live))
            return self.log_density(flat, repeated).reshape(beta.shape[:-1])

        best = find_modes(height, Modes.at_zero(1, p), count, _NEAR)
        roots = best.root[:, 0]
        return best.v[:, 0].T, roots, best.values[:, 0] + np.linalg.slogdet(roots)[1]

    def log_density(self, beta: Array, psi: Array) -> Array:
        theta = np.vstack([beta, psi])[self.order]
        values = self._objective.values(theta) + self._prior.log_density(theta)
        return np.where(np.isfinite(values), values, -np.inf)


def _replicate(found: Maximum, simulator: Simulator, rng: np.random.Generator) -> Array | str:
    joint, _ = simulator(found.frame.params, rng)
    marginal = Marginal(joint, found.marginal.rule, found.marginal.start_modes)
    information = np.linalg.inv(found.rough_root @ found.rough_root.T)
    objective = MarginalObjective(marginal, found.frame, follow=True)
    optimum = maximise(objective, found.inward, information)
    return optimum.theta if optimum.converged else "did not converge"
