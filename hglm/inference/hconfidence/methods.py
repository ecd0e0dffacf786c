"""The distribution of θ under C1, C2, C3 and the plug-in method, for a fitted problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from hglm._support.typing import Array
from hglm.fitting import Estimate
from hglm.inference.hconfidence import sampler
from hglm.inference.hconfidence.coordinates import Coordinates
from hglm.inference.hconfidence.priors import LogPrior
from hglm.inference.hconfidence.sample import Normal, Sample
from hglm.inference.hconfidence.warp import normal_points
from hglm.inference.wald import Wald
from hglm.likelihood.gaussian import GaussianLikelihood
from hglm.likelihood.problem import Problem, Recipe
from hglm.likelihood.protocol import Likelihood, batch_size
from hglm.numerics.rules import node_ladder
from hglm.numerics.stacks import positive_cholesky

_BUDGET = 2e7  # `Likelihood.work` that takes about a second
_OVERHEAD = 30_000  # the same, for what a call costs when it cannot be batched
_DEAR = 64  # evaluations in the budget
_NEWTON_STEPS = 12
_FLAT = 0.01  # a standard error of 10 in working units


def plug_in(estimate: Estimate) -> Sample:
    """Put all the confidence at the estimate."""
    return Sample(estimate.theta[:, None], np.ones(1))


def held_by_c3(wald: Wald) -> Array:
    """Mark each logarithm or ρ that has run to a boundary, where it has no normal distribution."""
    parameters = wald.problem.parameters
    is_lost = ~wald.is_regular | (np.diag(wald.covariance) > 1 / _FLAT)
    is_lost[: parameters.n_coefficients] = False
    return np.asarray(is_lost & ~parameters.may_vanish)


def asymptotic(wald: Wald, draws: int | None, rng: np.random.Generator) -> Sample:
    """Sample C3, which is normal in the working values: standard deviations, and log φ."""
    theta, p = wald.estimate.theta, wald.problem.parameters.n_coefficients
    size, is_free = draws or 4 * sampler.DRAWS, ~held_by_c3(wald)
    covariance = wald.covariance * np.outer(is_free, is_free)
    standard = normal_points(len(theta), size, rng)
    moves = _root(covariance[p:, p:]) @ standard[: len(theta) - p]
    trend = covariance[:p, p:] @ np.linalg.pinv(covariance[p:, p:], hermitian=True)
    root = _root(covariance[:p, :p] - trend @ covariance[p:, :p])
    normal = Normal(theta[:p, None] + trend @ moves, root[None], np.zeros(size, np.intp))
    values = np.vstack([normal.colour(standard[len(theta) - p :]), theta[p:, None] + moves])
    return Sample(values, np.full(size, 1 / size), normal)


def normalised(wald: Wald, prior: LogPrior, draws: int | None, rng: np.random.Generator) -> Sample:
    """Sample C1 or C2: the likelihood times a prior."""
    problem, p = wald.problem, wald.problem.parameters.n_coefficients
    with np.errstate(all="ignore"):
        density = _ModelDensity(problem, wald.estimate, prior, rng)
        sample = sampler.draw(density, density.start, draws, rng)
        if density.dear is not None:
            least = 8 * (1 + len(density.start))
            size = (
                least if density.is_narrow else max(least, min(3 * _affordable(density.dear), 512))
            )
            sample = sampler.correct(sample, density.shortfall, size, p)
            note = (
                f"Laplace's approximation was corrected to the ELA by regression on {size} draws."
            )
            sample = replace(sample, notes=(*sample.notes, note))
    return replace(sample, theta=density.working(sample.theta[:p], sample.theta[p:]))


class _ModelDensity(sampler.Density):
    """ℓ plus a log prior. Laplace's ℓ, tilted to have the same slope, stands in for a dear ELA."""

    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        prior: LogPrior,
        rng: np.random.Generator,
    ) -> None:
        self.n_coefficients = p = problem.parameters.n_coefficients
        self._coordinates, self._prior = Coordinates(problem.parameters), prior
        self.is_normal = problem.is_linear
        rough = _rough_draws(estimate, problem.start, rng)
        self.start = self._coordinates.free(rough[p:])
        is_wide = self.start.std(axis=1) >= sampler.NARROW
        self.is_narrow = not is_wide.any()
        self._beta = estimate.theta[:p, None]
        self._psi = np.median(self.start, axis=1, keepdims=True)

        recipe = estimate.recipe
        if recipe.method == "ela":
            recipe = _enlarged(problem, recipe, self._stressed())
        self._likelihood = problem.likelihood(recipe)
        self.dear: Likelihood | None = None
        self._tilt = np.zeros(problem.parameters.size)
        if recipe.method == "ela" and _affordable(self._likelihood) < sampler.DRAWS / 2:
            laplace = problem.likelihood(Recipe("laplace", collapse=recipe.collapse))
            tilt = self._slope_of_difference(self._likelihood, laplace)
            bias = np.std(tilt @ np.vstack([rough[:p], self.start]))  # in standard errors
            if self._likelihood.work > laplace.work * (4 if bias < 1 else 30):
                self.dear, self._likelihood, self._tilt = self._likelihood, laplace, tilt
        self.affordable = _affordable(self._likelihood, prior.work)
        self._calibration = self._calibrate(estimate)
        self._log_prior: Callable[[Array], Array] = self._exact_prior
        is_dear = self.affordable < (sampler.DRAWS if self.is_narrow else _DEAR)
        if is_dear and is_wide.sum() <= 1:
            self._log_prior = self._additive_prior(is_wide)

    def working(self, beta: Array, psi: Array) -> Array:
        beta = np.broadcast_to(beta, (len(beta), psi.shape[1]))
        return np.vstack([beta, self._coordinates.working(psi)])

    def conditional(self, psi: Array) -> tuple[Array, Array, Array]:
        likelihood, p, theta = self._likelihood, self.n_coefficients, self.working(self._beta, psi)
        if isinstance(likelihood, GaussianLikelihood):
            theta, value, _ = likelihood.profile(theta[p:], reml=False, score=False)
            beta, roots = theta[:p], _covariance_roots(likelihood.coefficient_information(theta))
        else:
            beta, roots, value = self._climb(theta)
        value = value + np.log(np.einsum("bii->bi", roots)).sum(axis=1)
        value += self._tilt[p:] @ np.tanh(psi - self._psi) + self._log_prior(psi)
        return beta, roots, np.where(np.isfinite(value), value, -np.inf)

    def log_density(self, beta: Array, psi: Array) -> Array:
        return np.asarray(self._loglike(beta, psi) + self._log_prior(psi))

    def shortfall(self, values: Array) -> Array:
        """Give the dear ℓ less its stand-in, at draws of (β, ψ)."""
        assert self.dear is not None
        beta, psi = np.split(values, [self.n_coefficients])
        dear = self.dear.evaluate(self.working(beta, psi), score=False)[0]
        return np.asarray(dear - self._loglike(beta, psi))

    def _loglike(self, beta: Array, psi: Array) -> Array:
        value = self._likelihood.evaluate(self.working(beta, psi), score=False)[0]
        moves = np.vstack([beta - self._beta, psi - self._psi])
        return np.asarray(value + self._tilt @ np.tanh(moves))

    def _climb(self, theta: Array) -> tuple[Array, Array, Array]:
        """Find β̂ roughly: the last Newton step, of under a standard error, is taken on trust."""
        likelihood, p, size = self._likelihood, self.n_coefficients, theta.shape[1]
        beta, roots = theta[:p].copy(), np.full((size, p, p), np.nan)
        peaks, values = np.full(size, -np.inf), np.full(size, -np.inf)
        last, live = beta.copy(), np.arange(size)
        for _ in range(_NEWTON_STEPS):
            at = theta[:, live]
            value, score = likelihood.evaluate(at)
            bend = np.tanh(at[:p] - self._beta)
            value = value + self._tilt[:p] @ bend
            root = self._calibration @ _covariance_roots(likelihood.coefficient_information(at))
            pull = np.einsum("bji,jb->ib", root, score[:p] + self._tilt[:p, None] * (1 - bend**2))
            gain = 0.5 * (pull**2).sum(axis=0)
            rose = (value > values[live] - 0.01) & np.isfinite(gain + value)
            kept = live[rose]
            last[:, kept], values[kept], roots[kept] = at[:p, rose], value[rose], root[rose]
            beta[:, kept] = (at[:p] + np.einsum("bij,jb->ib", root, pull))[:, rose]
            peaks[kept] = (value + (gain if self.is_normal else np.minimum(gain, 1)))[rose]
            theta[:p, live] = np.where(rose, beta[:, live], 0.7 * last[:, live] + 0.3 * at[:p])
            is_done = rose & ((gain < 0.3) | self.is_normal)
            live = live[~is_done & np.isfinite(values[live])]
            if not len(live):
                break
        beta[:, live] = last[:, live]
        return beta, roots, peaks

    def _calibrate(self, estimate: Estimate) -> Array:
        """Give the map that turns the h-information's Cov β into that of ℓ, at the estimate."""
        p = self.n_coefficients
        if self._likelihood.knows_exactly:
            return np.eye(p)
        guide = self._likelihood.coefficient_information(estimate.theta[:, None])
        true = _covariance_roots(estimate.information[None, :p, :p])
        calibration = (true @ positive_cholesky(guide).transpose(0, 2, 1))[0]
        is_mild = np.all(np.abs(np.log(np.diag(calibration))) < 0.5)
        return calibration if is_mild else np.eye(p)

    def _exact_prior(self, psi: Array) -> Array:
        theta, step = self.working(self._beta, psi), batch_size(self._prior.work // 16)
        parts = [self._prior(theta[:, at : at + step]) for at in range(0, theta.shape[1], step)]
        return np.asarray(np.concatenate(parts) + self._coordinates.log_jacobian(psi))

    def _additive_prior(self, is_wide: Array) -> Callable[[Array], Array]:
        """Take the log prior as linear in the narrow coordinates, plus a curve in a wide one."""
        axes = np.eye(len(self._psi))
        knots = np.array([-4, -2, -0.9, 0.9, 2, 4]) * self.start[is_wide].std(axis=1)[:, None]
        steps = [0 * self._psi, 0.02 * axes[:, ~is_wide], axes[:, is_wide] @ knots]
        values = self._exact_prior(self._psi + np.hstack(steps[: 2 + is_wide.any()]))
        near, far = np.split(values[1:] - values[0], [np.count_nonzero(~is_wide)])

        def log_prior(psi: Array) -> Array:
            moves = psi - self._psi
            total: Array = near / 0.02 @ moves[~is_wide]
            for own, move in zip(knots, moves[is_wide], strict=True):
                curve = CubicSpline(np.insert(own, 3, 0), np.insert(far, 3, 0), bc_type="natural")
                inside = np.clip(move, own[0], own[-1])
                total = total + curve(inside) + curve(inside, 1) * (move - inside)
            return total

        return log_prior

    def _slope_of_difference(self, dear: Likelihood, cheap: Likelihood) -> Array:
        p, theta = self.n_coefficients, self.working(self._beta, self._psi)
        slope = (dear.evaluate(theta)[1] - cheap.evaluate(theta)[1])[:, 0]
        moved = self._coordinates.working(self._psi + 1e-6 * np.eye(len(self._psi)))
        slope[p:] = slope[p:] @ (moved - theta[p:]) / 1e-6
        return np.asarray(np.nan_to_num(slope, posinf=0, neginf=0))

    def _stressed(self) -> Array:
        """Give a θ whose variances are about as large as the data allow."""
        upper = np.quantile(self.start, 0.975, axis=1, keepdims=True)
        return self.working(self._beta, self._psi + np.minimum(2 * (upper - self._psi), 3))


def _enlarged(problem: Problem, recipe: Recipe, theta: Array) -> Recipe:
    """Enlarge the quadrature, which was sized for the estimate, until it holds at this θ too."""
    shape = problem.shape(recipe)
    if shape.outer or _affordable(problem.likelihood(recipe)) < 64:
        return recipe
    value = problem.likelihood(recipe).evaluate(theta, score=False)[0][0]
    for nodes in [size for size in node_ladder(shape.inner_is_heavy) if size > recipe.inner][:5]:
        larger = replace(recipe, inner=nodes)
        better = problem.likelihood(larger).evaluate(theta, score=False)[0][0]
        if not abs(better - value) > 0.01:
            break
        recipe, value = larger, better
    return recipe


def _rough_draws(estimate: Estimate, start: Array, rng: np.random.Generator) -> Array:
    """Draw from the Wald approximation, a little widened, with flat directions cut short."""
    curvatures, axes = np.linalg.eigh(estimate.information)
    # A logarithm that ran off towards a boundary says nothing of where the mass is.
    flat = axes[:, np.abs(curvatures) < _FLAT]
    centre = estimate.theta + flat @ (flat.T @ (start - estimate.theta))
    root = 1.1 * axes / np.sqrt(np.maximum(np.abs(curvatures), 0.5))
    return np.asarray(centre[:, None] + root @ normal_points(len(root), 256, rng))


def _affordable(likelihood: Likelihood, extra: int = 0) -> int:
    return int(_BUDGET / (likelihood.work + extra + _OVERHEAD / likelihood.batch_size))


def _covariance_roots(information: Array) -> Array:
    root = positive_cholesky(information)
    valid = np.isfinite(root).all(axis=(1, 2), keepdims=True)
    inverse = np.linalg.inv(np.where(valid, root, np.eye(root.shape[1])))
    return np.where(valid, inverse.transpose(0, 2, 1), np.nan)


def _root(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray((axes * np.sqrt(np.maximum(variances, 0))) @ axes.T)
