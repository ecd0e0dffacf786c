"""The distribution of θ under each method, for a user's model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.generic.fitting import Fit
from hglm.generic.marginal import Marginal, Working
from hglm.generic.modes import Modes, find_modes
from hglm.generic.priors import Prior, Simulator, check_proper
from hglm.inference.hconfidence import sampler
from hglm.inference.hconfidence.bootstrap import run_replicates
from hglm.inference.hconfidence.sample import Sample
from hglm.inference.hconfidence.warp import normal_points
from hglm.numerics.optimize import maximise

BUDGET = 1e8  # `Marginal.work` that takes a few seconds


class _Posterior(sampler.Density):
    """ℓ plus a log prior. The unbounded parameters take the part of the coefficients."""

    def __init__(self, fit: Fit, prior: Prior) -> None:
        self._objective, self._prior = Working(fit.marginal, fit.frame), prior
        is_bounded = fit.frame.ranges.is_bounded
        self.n_coefficients = p = int((~is_bounded).sum())
        self.order = np.argsort(np.argsort(is_bounded, kind="stable"))  # θ is (β, ψ)[order]
        self.affordable, self.is_normal = max(int(BUDGET / fit.marginal.work), 256), p == 0

    def conditional(self, psi: Array) -> tuple[Array, Array, Array]:
        p, count = self.n_coefficients, psi.shape[1]
        if not p:
            return psi[:0], np.zeros((count, 0, 0)), self.log_density(psi[:0], psi)

        def height(live: Array, beta: Array) -> Array:
            flat = beta.reshape(-1, p).T
            own = np.tile(psi[:, live], flat.shape[1] // len(live))
            return self.log_density(flat, own).reshape(beta.shape[:-1])

        best = find_modes(height, Modes.at_zero(1, p), count, tolerance=0.3)
        roots = best.root[:, 0]
        return best.v[:, 0].T, roots, best.values[:, 0] + np.linalg.slogdet(roots)[1]

    def log_density(self, beta: Array, psi: Array) -> Array:
        theta = np.vstack([beta, psi])[self.order]
        values = self._objective.evaluate(theta, score=False)[0] + self._prior.log_density(theta)
        return np.where(np.isfinite(values), values, -np.inf)


def normalised(fit: Fit, prior: Prior, method: str, draws: int | None, seed: int) -> Sample:
    """Sample C1 or C2."""
    check_proper(fit, prior, method)
    rng, frame = np.random.default_rng(seed), fit.frame
    root, errors = fit.rough_root, np.linalg.norm(fit.rough_root, axis=1) * frame.unit
    root = root * np.where(frame.ranges.is_bounded, np.minimum(1, 2 / errors), 1)[:, None]
    start = fit.inward[:, None] + 1.1 * root @ normal_points(len(root), 256, rng)
    density = _Posterior(fit, prior)
    sample = sampler.draw(density, start[frame.ranges.is_bounded], draws, rng)
    notes = prior.note, *sample.notes
    return replace(sample, theta=sample.theta[density.order], normal=None, notes=notes)


def asymptotic(fit: Fit, draws: int | None, seed: int) -> Sample:
    """Sample C3, which is normal in the free values."""
    if not fit.is_regular.all():
        raise ModelError(
            "C3 needs a standard error for every parameter, and one on its bound or not determined "
            'has none. Use method="h" or "profile".'
        )
    size = draws or sampler.DRAWS
    theta = fit.root @ normal_points(len(fit.root), size, np.random.default_rng(seed))
    return Sample(theta, np.full(size, 1 / size))


def bootstrap(
    fit: Fit, simulator: Simulator, draws: int | None, seed: int, n_jobs: int, progress: bool
) -> Sample:
    """Refit simulated responses. Each has its own stream, so `n_jobs` cannot change the result."""
    from joblib import wrap_non_picklable_objects

    # The multiprocessing back end cannot send a lambda or a local class by itself.
    refits = wrap_non_picklable_objects(partial(_refits, fit, simulator))
    return run_replicates(refits, draws, seed, n_jobs, progress)


def _refits(
    fit: Fit, simulator: Simulator, seeds: list[np.random.SeedSequence]
) -> list[Array | str]:
    information = np.linalg.inv(fit.rough_root @ fit.rough_root.T)
    outcomes: list[Array | str] = []
    with np.errstate(all="ignore"):  # a worker does not inherit the caller's setting
        for seed in seeds:
            joint, _ = simulator(fit.params, np.random.default_rng(seed))
            marginal = Marginal(joint, fit.marginal.rule, fit.marginal.home)
            optimum = maximise(Working(marginal, fit.frame, follow=True), fit.inward, information)
            outcomes.append(optimum.theta if optimum.converged else "did not converge")
    return outcomes
