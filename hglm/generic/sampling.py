"""The distribution of θ under each method, for a user's model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hglm._support.progress import Progress
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.generic.fitting import Fit
from hglm.generic.marginal import Marginal, Working
from hglm.generic.modes import Modes, find_modes
from hglm.generic.priors import Prior, Simulator, check_proper
from hglm.inference.hconfidence import sampler
from hglm.inference.hconfidence.bootstrap import REPLICATES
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
    from joblib import Parallel, delayed

    draws = draws or REPLICATES
    tasks = (delayed(_refit)(fit, simulator, s) for s in np.random.SeedSequence(seed).spawn(draws))
    thetas, notes = [], []
    with Progress("Bootstrap", enabled=progress, total=draws) as bar:
        for theta in Parallel(n_jobs=n_jobs, return_as="generator")(tasks):
            thetas += [] if theta is None else [theta]
            bar.advance(steps=1)
    if dropped := draws - len(thetas):
        notes.append(
            f"{dropped} of {draws} bootstrap replicates did not converge and were dropped."
        )
        if 2 * dropped > draws:
            raise ModelError(f'{notes[0]} The rest say too little; use method="h".')
        if dropped > 0.01 * draws:
            warn(f"{notes[0]} The intervals may be too narrow.", ApproximationWarning)
    return Sample(
        np.column_stack(thetas), np.full(len(thetas), 1 / len(thetas)), notes=tuple(notes)
    )


def _refit(fit: Fit, simulator: Simulator, seed: np.random.SeedSequence) -> Array | None:
    joint, _ = simulator(fit.params, np.random.default_rng(seed))
    objective = Working(
        Marginal(joint, fit.marginal.rule, fit.marginal.home), fit.frame, follow=True
    )
    optimum = maximise(objective, fit.inward, np.linalg.inv(fit.rough_root @ fit.rough_root.T))
    return optimum.theta if optimum.converged else None
