"""C1 and C2 for a design: the likelihood times a prior, as a density for the sampler."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hglm._support.threads import map_threads, share_cores
from hglm._support.typing import Array
from hglm.fitting import Estimate, cheap_recipe, recipe_for
from hglm.inference.hconfidence.propriety import check_predictors, check_tails
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.levelwise import Levelwise
from hglm.likelihood.likelihood import Likelihood, batch_size
from hglm.likelihood.posterior import Posterior
from hglm.likelihood.priors import LogPrior
from hglm.likelihood.problem import Problem
from hglm.numerics.sampling import regression, sampler
from hglm.numerics.sampling.proposals import normal_points
from hglm.numerics.sampling.sample import Sample
from hglm.numerics.sampling.surrogate import reweight
from hglm.numerics.spline import natural_spline
from hglm.numerics.stacks import positive_cholesky

# Times are in seconds on one core, as `Likelihood.seconds` estimates them.
_BUDGET, _PRIOR_SECONDS = 0.6, 4e-8  # for each stage; and for one number of a prior's work
_ROOT_SECONDS = 3e-9  # times p³: the root of β's covariance, at each draw of a linear model
_FEW_EVALUATIONS = 64  # in the budget: too few to spend on a larger rule or on an exact prior
# How many times cheaper a surrogate must be, if it moves θ by under a standard error, and if not
_WORTHWHILE_SAVING = 4, 30
_MOST_CORRECTIONS = 512  # draws at which the accurate likelihood corrects its surrogate
_NEAR = 0.77  # standard errors from β̂, within which the last Newton step is taken on trust
_RUN_OFF = 0.01  # the curvature of a logarithm that has run towards a boundary
_PRIOR_STEP = 0.02  # of a difference of the log prior in a narrow coordinate
_PRIOR_POINTS = 10  # values of the prior that sampling takes for each dispersion
_AT_ONCE = 1024  # draws of the levelwise model, to stay in the cache
_PRIOR_KNOTS = np.array([-4, -2, -0.9, 0.9, 2, 4])  # standard deviations along a wide one
_LEAST_CORRECTIONS = 6, 3  # draws, and more for each dispersion
_CORRECTION_SHARES = 0.4, 6  # of the budget for them: by default, and where the user sets the draws
_UPPER, _FURTHEST = 0.975, 3  # the rule is sized twice as far out as this quantile of ψ, at most
_STEP = 1e-6  # of a forward difference of the map from ψ to the working values
_MILD_CALIBRATION = 0.5  # a larger log ratio of standard errors would not hold away from θ̂
_LOCAL = 0.3  # a scale of ψ below which what holds at θ̂ is a fair guide at every draw
_LEAST_CURVATURE = 0.5  # in working units, so that the first draws stay in range
_PRIOR_BATCHING = 16  # a prior's batches are so many times those of a likelihood of equal work


def normalised(
    problem: Problem,
    estimate: Estimate,
    posterior: Posterior[DesignPosterior],
    method: str,
    draws: int | None,
    seed: int,
) -> Sample:
    """Sample C1 or C2."""
    check_predictors(problem, estimate)
    check_tails(problem, posterior, method)
    p, rng = problem.parameters.n_coefficients, np.random.default_rng(seed)
    with np.errstate(all="ignore"), share_cores(with_blas=problem.is_dense):
        density = _Density(problem, estimate, posterior, method, rng)
        sample = sampler.draw(density, density.start, draws, rng)
        least = _LEAST_CORRECTIONS[0] + _LEAST_CORRECTIONS[1] * len(density.start)
        notes = list(sample.notes)
        if (accurate := density.accurate_likelihood) is not None:
            size = int(_affordable(accurate) * _CORRECTION_SHARES[draws is not None])
            size = max(least, min(size, _MOST_CORRECTIONS) * bool(draws or not density.is_narrow))
            shortfall = partial(density.shortfall, sample.theta)
            sample = reweight(density, sample, shortfall, size)[0]
            notes.append(
                f"Laplace's approximation was corrected to the ELA by regression on {size} draws."
            )
        if (size := density.n_exact_priors or 0) >= least / 2:
            shortfall, size = partial(density.prior_shortfall, sample.theta), max(size, least)
            sample = reweight(density, sample, shortfall, size)[0]
            notes.append(f"The prior was extended by regression from {size} draws.")
        elif density.n_exact_priors is not None:
            notes.append("The prior takes each level by itself.")
    theta = density.working(sample.theta[:p], sample.theta[p:])
    vars(density).clear()  # it holds its own methods, and so would keep the table alive
    return replace(sample, theta=theta, notes=tuple(notes))


class _Density(sampler.Density):
    """ℓ plus a log prior. A cheap ℓ, corrected to the same score, may stand in for a costly one."""

    n_exact_priors: int | None = None  # that are affordable, where the levelwise prior stands in

    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        posterior: Posterior[DesignPosterior],
        method: str,
        rng: np.random.Generator,
    ) -> None:
        # 1. Place the bulk of the dispersions ψ.
        self.n_coefficients = p = problem.parameters.n_coefficients
        self._dispersions, self.is_normal = problem.parameters.dispersions, problem.is_linear
        rough = _rough_draws(estimate, problem.start, rng)
        self.start = self._dispersions.to_sampling(rough[p:])
        is_wide = self.start.std(axis=1) >= sampler.NARROW
        self.is_narrow = not is_wide.any()
        self._is_local = bool(np.all(self.start.std(axis=1) < _LOCAL))
        self._beta = estimate.theta[:p, None]
        self._psi = np.median(self.start, axis=1, keepdims=True)

        # 2. Choose the likelihood: one that holds where the variances are as large as they may be.
        self._likelihood = likelihood = problem.likelihood(estimate.recipe)
        if _affordable(likelihood) >= _FEW_EVALUATIONS and not problem.has_closed_form:
            upper = np.quantile(self.start, _UPPER, axis=1, keepdims=True)
            reach = np.minimum(2 * (upper - self._psi), _FURTHEST)
            far = self.working(self._beta, self._psi + reach)
            recipe = recipe_for(problem, estimate.recipe, far[:, 0], rough=True)
            self._likelihood = likelihood = problem.likelihood(recipe)
        self.accurate_likelihood: Likelihood | None = None
        correction = np.zeros(len(rough))
        cheap = problem.likelihood(cheap_recipe(problem, estimate.recipe))
        is_worthwhile = likelihood.seconds > cheap.seconds * _WORTHWHILE_SAVING[0]
        if is_worthwhile and _affordable(likelihood) < sampler.DRAWS / 2:
            difference = self._score_difference(likelihood, cheap)
            draws = np.vstack([rough[:p], self.smooth(self.start)])
            bias = np.std(difference @ draws)  # in standard errors
            if likelihood.seconds > cheap.seconds * _WORTHWHILE_SAVING[not bias < 1]:
                self._likelihood, self.accurate_likelihood = cheap, likelihood
                correction = difference
        self._correction = correction[p:]
        if self.accurate_likelihood or not self._likelihood.knows_exactly:
            calibration = self._calibrate(estimate)
            self._likelihood = _Corrected(self._likelihood, self._beta, correction[:p], calibration)
        # Where the dispersions are fairly well known, so is the way that the best β follows them.
        self._trend = np.zeros((p, len(self._psi)))
        if self._is_local:
            features = np.vstack([np.ones(len(rough.T)), self.start - self._psi])
            self._trend = regression.regress(features, rough[:p], features[0])[:, 1:]

        # 3. Choose the prior.
        n_effects = problem.counts.n_levels @ [len(effects) for effects in problem.effects]
        is_saturated = bool(n_effects + p >= problem.counts.n_observations)
        self._posterior, self._prior_of = posterior, partial(_prior, method, is_saturated)
        prior_seconds = _PRIOR_SECONDS * posterior.total(partial(_prior_work, method))
        root_seconds = _ROOT_SECONDS * p**3 * self.is_normal
        self.affordable = _affordable(self._likelihood, prior_seconds + root_seconds)
        self.basis = problem.parameters.basis
        self._log_prior: Callable[[Array], Array] = self._exact_prior
        if self.affordable >= sampler.DRAWS:
            return
        d, n_priors = len(is_wide), int(_BUDGET / 2 / max(prior_seconds, _PRIOR_SECONDS))
        is_additive = self.is_narrow or (is_wide.sum() == 1 and self.affordable < _FEW_EVALUATIONS)
        is_additive_cheap = is_additive and n_priors > d + len(_PRIOR_KNOTS) * is_wide.sum()
        if method == "c1" and not is_additive_cheap and _has_levels_alone(problem):
            root = _covariance_roots(estimate.information[None, :p, :p])[0]
            anchor = self.working(self._beta, self._psi)
            self._levelwise = posterior.total(partial(_levelwise, anchor, root))
            self.rough = lambda psi: np.add(*self._by_levels(psi))
            if n_priors < _PRIOR_POINTS * (d + 1):
                self._log_prior, self.n_exact_priors = self._levelwise_prior, n_priors
        elif is_additive:
            self._log_prior = self._additive_prior(is_wide)
        if self._log_prior != self._exact_prior:  # such a prior is itself too slow for every draw
            self.affordable = min(_affordable(self._likelihood, root_seconds), sampler.DRAWS - 1)

    def working(self, beta: Array, psi: Array) -> Array:
        beta = np.broadcast_to(beta, (len(beta), psi.shape[1]))
        return np.vstack([beta, self._dispersions.from_sampling(psi)])

    def conditional(self, psi: Array) -> tuple[Array, Array, Array]:
        start = self._beta + self._trend @ (psi - self._psi)
        theta, tolerance = self.working(start, psi), np.inf if self.is_normal else _NEAR
        theta, value, score, information = self._likelihood.near_best(theta, tolerance)
        roots = _covariance_roots(information)
        whitened = np.einsum("bji,jb->ib", roots, score)
        gain = 0.5 * (whitened**2).sum(axis=0)
        step = np.einsum("bij,jb->ib", roots, whitened) * (gain < max(tolerance**2, 1))
        value = value + (gain if self.is_normal else np.minimum(gain, 1))
        value += np.log(np.einsum("bii->bi", roots)).sum(axis=1) + self._in_dispersions(psi)
        value += self._log_prior(psi)
        return theta[: len(step)] + step, roots, np.where(np.isfinite(value), value, -np.inf)

    def log_density(self, beta: Array, psi: Array) -> Array:
        return np.asarray(self._loglike(beta, psi) + self._log_prior(psi))

    def smooth(self, psi: Array) -> Array:
        dispersions = self._dispersions
        return dispersions.to_smooth(*map(dispersions.from_sampling, (psi, self._psi)))

    def log_jacobian(self, psi: Array) -> Array:
        return self._dispersions.sampling_log_jacobian(psi)

    def shortfall(self, values: Array, places: Array) -> Array:
        """Give the accurate ℓ less its surrogate, at some draws of (β, ψ)."""
        assert self.accurate_likelihood is not None
        beta, psi = np.split(values[:, places], [self.n_coefficients])
        accurate = self.accurate_likelihood.evaluate(self.working(beta, psi), score=False)[0]
        return np.asarray(accurate - self._loglike(beta, psi))

    def _loglike(self, beta: Array, psi: Array) -> Array:
        value = self._likelihood.evaluate(self.working(beta, psi), score=False)[0]
        return np.asarray(value + self._in_dispersions(psi))

    def _in_dispersions(self, psi: Array) -> Array:
        """Give the part of the surrogate's correction that `_Corrected` leaves."""
        return np.asarray(self._correction @ np.tanh(self.smooth(psi) - self.smooth(self._psi)))

    def _calibrate(self, estimate: Estimate) -> Array:
        """Give the C that makes the h-information's I_ββ that of ℓ at the estimate, as C·I·C′."""
        p = self.n_coefficients
        if self._likelihood.knows_exactly:
            return np.eye(p)
        guide = self._likelihood.near_best(estimate.theta[:, None], np.inf)[3]
        true, rough = positive_cholesky(np.vstack([estimate.information[None, :p, :p], guide]))
        if not np.isfinite(true + rough).all():
            return np.eye(p)
        calibration = true @ np.linalg.inv(rough)
        is_mild = np.all(np.abs(np.log(np.diag(calibration))) < _MILD_CALIBRATION)
        return calibration if is_mild or self._is_local else np.eye(p)

    def _exact_prior(self, psi: Array) -> Array:
        value = self._posterior.total(partial(self._prior_of, self.working(self._beta, psi))).value
        return np.asarray(value + self._dispersions.sampling_log_jacobian(psi))

    def _by_levels(self, psi: Array) -> tuple[Array, Array]:
        """Give ℓ with β integrated out, and the log prior, taking each level by itself."""
        parts = np.array_split(self.working(self._beta, psi), 1 + psi.shape[1] // _AT_ONCE, axis=1)
        value, prior = np.hstack(map_threads(self._levelwise.evaluate, parts))
        return value, prior + self._dispersions.sampling_log_jacobian(psi)

    def _levelwise_prior(self, psi: Array) -> Array:
        return self._by_levels(psi)[1]

    def prior_shortfall(self, values: Array, places: Array) -> Array:
        """Give the exact log prior less the levelwise one, at some draws of (β, ψ)."""
        psi = values[self.n_coefficients :, places]
        return np.asarray(self._exact_prior(psi) - self._levelwise_prior(psi))

    def _additive_prior(self, is_wide: Array) -> Callable[[Array], Array]:
        """Take the log prior as linear in the narrow coordinates, plus a curve in a wide one."""
        axes = np.eye(len(self._psi))
        knots = _PRIOR_KNOTS * self.start[is_wide].std(axis=1)[:, None]
        steps = [0 * self._psi, _PRIOR_STEP * axes[:, ~is_wide], axes[:, is_wide] @ knots]
        values = self._exact_prior(self._psi + np.hstack(steps[: 2 + is_wide.any()]))
        near, far = np.split(values[1:] - values[0], [np.count_nonzero(~is_wide)])

        def log_prior(psi: Array) -> Array:
            moves, middle = psi - self._psi, len(_PRIOR_KNOTS) // 2
            total: Array = near / _PRIOR_STEP @ moves[~is_wide]
            for x, move in zip(knots, moves[is_wide], strict=True):
                total += natural_spline(np.insert(x, middle, 0), np.insert(far, middle, 0))(move)
            return total

        return log_prior

    def _score_difference(self, accurate: Likelihood, cheap: Likelihood) -> Array:
        """Give what the cheap score lacks, in β and the smooth coordinates."""
        p, theta, step = self.n_coefficients, self.working(self._beta, self._psi), _STEP
        slope = (accurate.evaluate(theta)[1] - cheap.evaluate(theta)[1])[:, 0]
        moved = self._psi + step * np.eye(len(self._psi))
        changes = slope[p:] @ (self._dispersions.from_sampling(moved) - theta[p:])
        slope[p:] = changes @ np.linalg.pinv(self.smooth(moved) - self.smooth(self._psi))
        return np.asarray(np.nan_to_num(slope, posinf=0, neginf=0))


class _Corrected(Likelihood):
    """ℓ plus a bounded term that adds `correction` to its score in the coefficients at `beta`.

    Its guide I to the information in them becomes C·I·C′, for the `calibration` C.
    """

    def __init__(
        self, likelihood: Likelihood, beta: Array, correction: Array, calibration: Array
    ) -> None:
        super().__init__(likelihood.parameters, likelihood.work)
        self._likelihood, self._beta, self._correction = likelihood, beta, correction
        self._calibration = calibration

    @property
    def seconds(self) -> float:
        return self._likelihood.seconds

    def _in_chunks(self, function: Callable[[Array], Any], theta: Array) -> list[Any]:
        return [function(theta)]

    def informed(self, theta: Array) -> tuple[Array, Array, Array]:
        value, slope, guide = self._likelihood.informed(theta)
        return *self._corrected(theta, value, slope), self._calibrated(guide)

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        return self._corrected(theta, *self._likelihood.evaluate(theta, score=score))

    def _coefficient_information(self, theta: Array) -> Array:
        return self._calibrated(self._likelihood.coefficient_information(theta))

    def _corrected(self, theta: Array, value: Array, slope: Array) -> tuple[Array, Array]:
        moves = np.tanh(theta[: len(self._beta)] - self._beta)
        if len(slope):
            slope[: len(moves)] += self._correction[:, None] * (1 - moves**2)
        return value + self._correction @ moves, slope

    def _calibrated(self, guide: Array) -> Array:
        return np.asarray(self._calibration @ guide @ self._calibration.T)


def _prior(method: str, is_saturated: bool, theta: Array, posterior: DesignPosterior) -> LogPrior:
    priors, step = posterior.priors, batch_size(_prior_work(method, posterior) // _PRIOR_BATCHING)
    may_vanish = is_saturated or not posterior.family.has_residual_scale
    flat = partial(priors.flat, scale_may_vanish=may_vanish)
    function = priors.jeffreys if method == "c1" else flat
    with np.errstate(all="ignore"):
        parts = [function(theta[:, at : at + step]) for at in range(0, theta.shape[1], step)]
        return LogPrior.joined(parts)


def _has_levels_alone(problem: Problem) -> bool:
    """Say whether the dispersions are covariances of independent normal levels, and a linear φ."""
    parameters, groupings = problem.parameters, problem.outline.groupings
    n_others = parameters.dispersions.size - sum(len(block.labels) for block in parameters.loadings)
    is_plain = not any(g.structure or g.dispersion or g.is_smooth or g.predictor for g in groupings)
    is_normal = all(effect.is_normal for effects in problem.effects for effect in effects)
    family, scale = problem.family, parameters.scale
    has_scale = problem.is_linear and scale is not None and scale.covariates is None
    is_special = family.has_edge or family.is_survival or problem.outline.visits
    is_regular = family.is_concave and not is_special
    return bool(groupings) and is_plain and is_normal and is_regular and n_others == has_scale


def _levelwise(theta: Array, root: Array, posterior: DesignPosterior) -> Levelwise:
    return posterior.levelwise(theta, root)


def _prior_work(method: str, posterior: DesignPosterior) -> int:
    return posterior.priors.work(method)


def _rough_draws(estimate: Estimate, start: Array, rng: np.random.Generator) -> Array:
    """Draw from the Wald approximation, a little widened, with flat directions cut short."""
    curvatures, axes = np.linalg.eigh(estimate.information)
    # A logarithm that ran off towards a boundary says nothing of where the mass is.
    flat = axes[:, np.abs(curvatures) < _RUN_OFF]
    centre = estimate.theta + flat @ (flat.T @ (start - estimate.theta))
    curvatures = np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
    root = sampler.START_INFLATION * axes / np.sqrt(curvatures)
    return np.asarray(centre[:, None] + root @ normal_points(len(root), sampler.START_DRAWS, rng))


def _affordable(likelihood: Likelihood, extra_seconds: float = 0.0) -> int:
    return int(_BUDGET / (likelihood.seconds + extra_seconds))


def _covariance_roots(information: Array) -> Array:
    root = positive_cholesky(information)
    valid = np.isfinite(root).all(axis=(1, 2), keepdims=True)
    inverse = np.linalg.inv(np.where(valid, root, np.eye(root.shape[1])))
    return np.where(valid, inverse.transpose(0, 2, 1), np.nan)
