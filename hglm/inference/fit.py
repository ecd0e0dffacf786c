"""The fit of a design, in memory or in partitions."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import ModelParameters
from hglm.design.rows import observation_rows
from hglm.errors import HGLMError
from hglm.fitting import Estimate, recipe_for, refit
from hglm.fitting.restarts import other_starts
from hglm.inference.hconfidence.density import normalised
from hglm.inference.profile.adjusted import AdjustedLikelihood
from hglm.inference.protocol import Fit, Replicate
from hglm.inference.wald import Wald
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.posterior import Posterior
from hglm.likelihood.problem import Problem
from hglm.numerics.optimize import Objective
from hglm.numerics.sampling.sample import Sample

# The work of a profile's step, in passes of the likelihood: a share of one, or under a differenced
# REML so many, and so many more for each coefficient
_PASS_SHARE, _REML_PASSES = 0.2, (10, 4)
_FEW_ROWS = 1_000  # with which a sharp peak does not rule out another ridge near a confidence limit


class DesignFit(Fit):
    """A problem with its estimate."""

    parameters: ModelParameters
    posterior: Posterior[DesignPosterior]

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        posterior = problem.posterior(estimate.theta, estimate.recipe)
        super().__init__(Wald(problem.parameters, estimate), posterior)
        self.problem = problem

    @property
    def likelihood(self) -> Likelihood:
        return self.problem.likelihood(self.estimate.recipe)

    @cached_property
    def objective(self) -> Objective:
        if self.estimate.reml:
            return AdjustedLikelihood(self.likelihood, self.estimate.theta)
        return self.likelihood

    @property
    def profile_work(self) -> float:
        likelihood, passes = self.likelihood, 1
        if self.estimate.reml and not likelihood.has_closed_profile:
            passes = _REML_PASSES[0] + _REML_PASSES[1] * likelihood.n_coefficients
        return self.posterior.local("A profile").mode_work + _PASS_SHARE * passes * likelihood.work

    @property
    def restarts(self) -> list[Array]:
        # A correlation, or a density that is not concave, lets variances stand in for each other,
        # and a logarithm that has run to its bound has no slope by which to come back.
        problem, estimate, is_lost = self.problem, self.estimate, self.wald.is_lost.any()
        if problem.family.is_concave and not (any(self.parameters.correlations) or is_lost):
            return []
        is_doubtful = is_lost or problem.counts.n_rows < _FEW_ROWS
        starts = other_starts(problem, estimate.theta, estimate.information * (not is_doubtful))
        p, usual = self.parameters.n_coefficients, [problem.start] if is_lost else []
        return [np.append(estimate.theta[:p], x[p:]) for x in (*starts, *usual)]

    def refine(self, theta: Array) -> Fit:
        recipe = recipe_for(self.problem, self.estimate.recipe, theta)
        if recipe == self.estimate.recipe:
            return self
        return DesignFit(self.problem, replace(self.estimate, recipe=recipe))

    def normalised(self, method: str, draws: int | None, seed: int) -> Sample:
        return normalised(self.problem, self.estimate, self.posterior, method, draws, seed)

    @property
    def is_portable(self) -> bool:
        return self.problem.can_gather

    def replicator(self) -> Replicate:
        problem = self.problem.nearest
        problem.total(lambda design: len(observation_rows(design)))  # refuses what gives no draws
        # The caches that a problem gathers are large, and of no use to a refit.
        return partial(_replicate, problem.fresh(), self.estimate)


def _replicate(problem: Problem, estimate: Estimate, rng: np.random.Generator) -> Array | str:
    posterior = problem.posterior(estimate.theta, estimate.recipe)
    try:
        found = refit(problem.simulated(posterior, rng), estimate)
    except HGLMError:
        return "gave a response that the model cannot fit"
    if any(finding.kind == "separation" for finding in found.findings):
        return "were separated"
    return found.theta if found.converged else "did not converge"
