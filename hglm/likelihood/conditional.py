"""v | y, θ for a design in memory: from the mode and the curvature of ℓe."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse

from hglm._support.threads import map_threads, one_blas_thread
from hglm._support.typing import Array
from hglm.design import Design, NewRows
from hglm.design.rows import observation_rows
from hglm.families import Effect
from hglm.families.predictor import UncertainPredictor
from hglm.families.response import or_one
from hglm.likelihood import pinned
from hglm.likelihood.ep import Propagation
from hglm.likelihood.ep_marginals import EpMarginals
from hglm.likelihood.extended import Joint, Point
from hglm.likelihood.far_modes import FarMode, find_far_modes
from hglm.likelihood.gaussian import GaussianLikelihood, LinearPoint
from hglm.likelihood.levelwise import Levelwise
from hglm.likelihood.likelihood import CALL_SECONDS, batch_size
from hglm.likelihood.lines import Lines, shifted_normal, unseen_laws
from hglm.likelihood.marginal_covariance import MarginalCovariance
from hglm.likelihood.mode import ModeSearch
from hglm.likelihood.posterior import Group, LocalPosterior, Pin
from hglm.likelihood.priors import ReferencePriors
from hglm.likelihood.targets import Linear, Targets
from hglm.likelihood.working import WorkingModel
from hglm.numerics.sampling.laws import Laws
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.sample import Sample, weighted_quantiles
from hglm.numerics.stacks import semidefinite_cholesky, sparse_product

if TYPE_CHECKING:
    import pandas as pd

_STEP = 1e-5  # of a central difference in the working dispersions
_MOST_SHARED = 300_000  # effects times draws whose laws are kept
# The time of the laws at one θ: in calls, in values of a linear model's ℓ, and for an entry of X
_CALLS, _LINEAR_PASSES, _SLOPE_SECONDS = 3, 4, 1e-8
# Past this in all, the laws' departure from normal is found at one θ only. So many rows mean many
# levels, which fix the variances, or many rows in each, whose laws are then nearly normal.
_MOST_SECONDS = 1.2

LawsOf = Callable[[Point, Linear], Laws]


class DesignPosterior(LocalPosterior):
    """Its targets are `Targets`: effects, or the linear predictors of fitted or new rows."""

    is_at_edge = False

    def __init__(self, design: Design, search: ModeSearch, theta: Array, part: int = 0) -> None:
        self.design, self.theta, self.part = design, theta, part
        self._search, self._extended = search, search.extended
        self.family, self.parameters = self._extended.observations.family, self._extended.parameters
        terms = self._extended.random.terms
        self.n_effects = self._extended.random.n_nodes
        self.random_places = self._extended.observations.random  # among η and the parameters
        self.groups = [
            Group(grouping.name, grouping.columns.names, term.effects, term.is_smooth)
            for grouping, term in zip(design.groupings, terms, strict=True)
        ]
        are_normal = all(effect.is_normal for term in terms for effect in term.effects)
        self.has_smooths = any(term.is_smooth for term in terms)
        self._is_linear = self.family.is_linear and len(self.random_places) == 1
        self.is_normal = not terms or (are_normal and self._is_linear)

    def at(self, theta: Array) -> Self:
        return type(self)(self.design, self._search, theta, self.part)

    @property
    def mode_work(self) -> int:
        """The numbers that one θ takes in a search for ṽ."""
        return self._extended.work

    @property
    def description(self) -> str:
        if self.is_normal:
            return "exact (normal)"
        if self._lines.is_exact:
            return "exact (quadrature)"
        with np.errstate(all="ignore"):
            is_corrected = self._marginals_at(self.theta[:, None])[1] is not None
        return "expectation propagation" if is_corrected else "Laplace's marginal density"

    def levels(self, index: int) -> pd.Index:
        return self.design.groupings[index].levels

    # Targets

    def effects(self, index: int) -> Targets:
        return Targets.of_effects(self._extended, index)

    def rows(self, new: NewRows | None = None) -> Targets:
        """Give η of the fitted rows, or of new ones."""
        if new is None:
            return Targets.of_fitted_rows(self._extended, self.design)
        return Targets.of_new_rows(self._extended, self.design, new)

    def uncentred(self, rows: Targets) -> Targets:
        """Give the rows' η as the user sees it, where the fit centres X."""
        if self.design.fixed.means is None:
            return rows
        means = self.parameters.means @ self.parameters.basis
        offset = rows.offset + means @ self.parameters.centre
        return replace(rows, columns=rows.columns + means, offset=offset)

    def distinct(self, targets: Targets) -> tuple[Array, Array]:
        # Two targets are the same if they agree at a point with nothing special about it.
        rng = np.random.default_rng(0)
        theta = self.theta + rng.uniform(0.1, 0.2, len(self.theta))
        linear = targets.linear(Joint(self._extended, theta[:, None]))
        values = linear.at(rng.standard_normal((self.n_effects, 1))) + 1j * linear.unseen_variance
        _, first, places = np.unique(values[:, 0], return_index=True, return_inverse=True)
        return first, places

    # The normal approximation at `theta`

    def modes(self, targets: Targets) -> Array:
        return self._seen(targets).at(self._mode.z)[:, 0]

    def variances(self, targets: Targets) -> Array:
        return np.asarray(np.maximum(self._seen(targets).variance(self._mode.factor)[:, 0], 0))

    def unseen(self, targets: Targets) -> list[tuple[Effect, Array]]:
        return [(effect, sigma[:, 0]) for effect, sigma in targets.linear(self._mode.joint).unseen]

    def unseen_peak(self, targets: Targets) -> tuple[Array, Array]:
        return pinned.unseen_peak(targets.linear(self._mode.joint))

    def coefficient_slopes(self, targets: Targets, n_coefficients: int) -> Array:
        return targets.coefficient_slopes(self._seen(targets), self._mode)[:, :, 0]

    def slopes(self, targets: Targets) -> Array:
        coefficients = self.coefficient_slopes(targets, self.parameters.n_coefficients)
        return np.hstack([coefficients, self._differences(targets) / (2 * _STEP)])

    def _differences(self, targets: Targets) -> Array:
        """Give the change of the targets across each pair of `_neighbours`."""
        ends = [targets.linear(joint, with_unseen=False).at(z) for joint, z in self._neighbours]
        changes = (ahead - behind for ahead, behind in zip(ends[::2], ends[1::2], strict=True))
        return np.hstack([np.zeros((targets.size, 0)), *changes])

    def mode_and_slopes(self) -> tuple[Point, Array]:
        """Give the mode, and the slopes of z̃ in the working θ as (nodes, size)."""
        ends = np.hstack([self._mode.z[:, :0], *(z for _, z in self._neighbours)])
        changes = (ends[:, ::2] - ends[:, 1::2]) / (2 * _STEP)
        return self._mode, np.hstack([self._mode.coefficient_slopes[:, :, 0], changes])

    def covariance_times(self, matrix: Array) -> Array:
        solved = self._mode.factor.solve(sparse_product(self._to_effects.T, matrix)[..., None])
        return sparse_product(self._to_effects, solved[..., 0])

    def correlation_roots(self, rows: Targets) -> Array:
        """Give a root of the correlation of each row's K predictors under I_vv⁻¹, as (K, K, n)."""
        parts, factor = rows.predictors(self._mode.joint, with_unseen=False), self._mode.factor
        variances = [np.maximum(part.variance(factor)[:, 0], 0) for part in parts]
        correlations = np.eye(len(parts))[:, :, None] * np.ones(rows.size)
        for a, b in combinations(range(len(parts)), 2):
            is_wide = parts[a].is_wide or parts[b].is_wide
            nodes = np.concatenate([parts[a].nodes, parts[b].nodes])
            weights = np.concatenate([parts[a].weights, parts[b].weights])
            both = Linear(parts[a].fixed, nodes, weights, [], is_wide)
            twice = both.variance(factor)[:, 0] - variances[a] - variances[b]
            scale = 2 * np.sqrt(variances[a] * variances[b])
            correlations[a, b] = correlations[b, a] = twice / np.where(scale > 0, scale, np.inf)
        return semidefinite_cholesky(correlations)

    def pin(self, targets: Targets) -> Pin:
        return partial(pinned.pin, self._search, targets)

    def departures(self, targets: Targets, offsets: Array) -> list[tuple[Array, Array]]:
        return pinned.departures(self._mode, targets.linear(self._mode.joint), offsets)

    def far_modes(self) -> list[FarMode]:
        with np.errstate(all="ignore"):
            return find_far_modes(self._mode)

    # The laws at many θ

    def work(self, with_coefficients: bool = False) -> int:
        return self._row_work(with_coefficients) + (0 if self.is_normal else self._lines.work)

    def seconds(self, with_coefficients: bool = False) -> float:
        if not self.n_effects or self.family.is_semiparametric:
            return super().seconds(with_coefficients)
        calls = _CALLS * CALL_SECONDS / batch_size(self._row_work(with_coefficients))
        return calls + self._mode_seconds + (0 if self.is_normal else self._lines.seconds)

    @property
    def _mode_seconds(self) -> float:
        slopes = _SLOPE_SECONDS * np.prod(self._extended.x.shape)
        return ModeSearch.seconds_for(self._extended) + slopes

    def mixture(self, targets: Targets, sample: Sample) -> Mixture:
        # Where the modes are most of the work, one search serves the effects of every grouping.
        is_shared = len(self.groups) > 1 and self.n_effects * len(sample.weights) < _MOST_SHARED
        if is_shared and not targets.columns.any():
            every = list(map(self.effects, range(len(self.groups))))
            if targets.digest in (digests := [own.digest for own in every]):
                key = sample.theta.tobytes(), sample.weights.tobytes()
                mixtures = self.remember(key, lambda: self._mixtures(every, sample))
                return mixtures[digests.index(targets.digest)]
        return self._mixtures([targets], sample)[0]

    def _mixtures(self, every: list[Targets], sample: Sample) -> list[Mixture]:
        size, p = len(sample.weights), self.parameters.n_coefficients
        n_targets = sum(targets.size for targets in every)
        step = batch_size(self._row_work(sample.normal is not None) + n_targets * (1 + p // 4))
        may_be_costly = bool(sample.normal) and not self.is_normal
        is_costly = may_be_costly and size * self._lines.seconds > _MOST_SECONDS
        is_dense = bool(self.n_effects) and self._extended.random.pattern.is_dense
        with np.errstate(all="ignore"), nullcontext() if is_dense else one_blas_thread:
            centre = weighted_quantiles(sample.theta, sample.weights, np.array([0.5]))
            linears = (partial(targets.linear, with_unseen=False) for targets in every)
            each = [self._seen_laws(centre, linear_at, is_costly) for linear_at in linears]
            chunks = np.split(np.arange(size), range(step, size, step))
            parts = map_threads(partial(self._laws, every, sample, each), chunks)
        mixtures, is_found = [], np.concatenate([found for _, found in parts])
        for own in zip(*(laws for laws, _ in parts), strict=True):
            laws = Laws.side_by_side(own)
            is_usable = is_found & np.isfinite(laws.mean + laws.sd).all(axis=0)
            weights = sample.weights * is_usable
            mixtures.append(Mixture(laws.cleared(~is_usable), weights / weights.sum()))
        return mixtures

    def _seen_laws(
        self, centre: Array, linear_at: Callable[[Joint], Linear], is_costly: bool = False
    ) -> LawsOf:
        """Prepare the laws of some targets' seen parts at any θ, corrected as they are at one."""

        def rough(point: Point, linear: Linear) -> Laws:
            if self.is_normal or not linear.weights.any():
                return Laws(linear.at(point.z), linear.deviation(point.factor))
            return (shifted_normal if is_costly else self._lines.laws)(point, linear)

        if self.is_normal or (self._lines.is_exact and not is_costly):
            return rough
        point, marginals = self.remember(centre.tobytes(), partial(self._marginals_at, centre))
        if not ((linear := linear_at(point.joint)).weights.any() and (marginals or is_costly)):
            return rough
        if marginals:
            accurate = marginals.laws(linear, *self._lines.homes(linear))
        else:
            accurate = self._lines.laws(point, linear)
        known = rough(point, linear).correction(accurate)
        return lambda point, linear: rough(point, linear).corrected(*known)

    def _marginals_at(self, theta: Array) -> tuple[Point, EpMarginals | None]:
        point, found = self._mode_at(theta)
        if not found[0] or self._lines.is_exact:
            return point, None
        return point, EpMarginals.at(Propagation(self._search), point.joint.theta)

    def _laws(
        self, every: list[Targets], sample: Sample, each: list[LawsOf], draws: Array
    ) -> tuple[list[Laws], Array]:
        theta, normal = sample.theta[:, draws], sample.normal and sample.normal.take(draws)
        if normal is not None:
            theta[: len(normal.centres)] = normal.centres
        if not (self.n_effects or self.family.is_semiparametric):  # then the rows play no part
            (targets,) = every
            linear = targets.linear(Joint(self._extended, theta))
            deviations = np.zeros(1) if normal is None else normal.deviations(targets.columns)
            deviations = self.parameters.unit * deviations
            return [Laws(linear.fixed, deviations + 0 * linear.fixed)], np.ones(len(draws), bool)

        (point, found), results = self._mode_at(theta), []
        roots = None if normal is None else normal.roots[normal.which]
        for targets, laws_of in zip(every, each, strict=True):
            # 1. The effects that the data saw
            linear = targets.linear(point.joint)
            laws = laws_of(point, linear)
            # 2. Those that they did not
            for effect, sigma in linear.unseen:
                laws = laws.plus(unseen_laws(effect, sigma + 0 * laws.mean))
            # 3. The coefficients, where they are normal given the dispersions
            if (variances := self._other_variances(targets, linear, point, roots)) is not None:
                laws = laws.widened(variances)
            results.append(laws)
        return results, found

    def _mode_at(self, theta: Array) -> tuple[Point, Array]:
        mode = self._search.find(theta)
        return mode.point, mode.found

    def _other_variances(
        self, targets: Targets, linear: Linear, point: Point, roots: Array | None
    ) -> Array | None:
        """Give what the targets owe to unknowns that are integrated out as normal, if any are."""
        if roots is None:
            return None
        slopes = targets.coefficient_slopes(linear, point).transpose(2, 0, 1)
        return np.asarray(((slopes.copy() @ roots) ** 2).sum(axis=2).T)

    def draw(self, theta: Array, standard: Array) -> list[Array]:
        step, parts = batch_size(self._extended.work), []
        with np.errstate(all="ignore"):
            laws_of = self._seen_laws(np.median(theta, axis=1, keepdims=True), _every_node)
            for some in (slice(start, start + step) for start in range(0, theta.shape[1], step)):
                point = self._mode_at(theta[:, some])[0]
                z = self._draw_at(point, standard[:, some], laws_of)
                parts.append(point.joint.user_effects(z))
        return [np.concatenate(group, axis=2) for group in zip(*parts, strict=True)]

    def _draw_at(self, point: Point, standard: Array, laws_of: LawsOf) -> Array:
        moves = point.factor.colour(standard)
        if self.is_normal:
            return np.asarray(point.z + moves)
        scores = moves / np.sqrt(point.factor.selected_inverse()[0])
        return laws_of(point, _every_node(point.joint)).at_scores(scores)

    # The response

    def predictor_modes(self, rows: Targets) -> list[Array]:
        """Give η and each parameter's predictor at ṽ, as (n or 1, 1)."""
        joint = self._mode.joint
        eta = np.stack([x.at(self._mode.z) for x in rows.predictors(joint, with_unseen=False)])
        return replace(joint.density, values=rows.values(joint)).predictors(eta)

    def arguments(self, rows: Targets) -> tuple[Array, list[Array]]:
        """Give η and the response's natural parameters at ṽ, as a `Response` takes them."""
        eta, *others = self.predictor_modes(rows)
        with np.errstate(all="ignore"):
            return eta[:, 0], [x[..., 0] + np.zeros(rows.size) for x in self.family.natural(others)]

    def fitted(self, rows: Targets) -> Array:
        """Give the rows' means at ṽ."""
        if self.family.has_linked_mean:  # which needs no covariates of the other parameters
            return np.asarray(self.family.link.inverse(self.modes(rows)))
        return self.family.expected(or_one(rows.var_weights), *self.arguments(rows))

    def residuals(self, rows: Targets) -> Array:
        """Give the fitted rows' responses less their means at ṽ."""
        return np.asarray(self.design.response - self.fitted(rows))

    def parameters_at(self, rows: Targets, theta: Array) -> list[Array]:
        """Give the response's natural parameters for a batch of θ, as (n, B), with v at zero."""
        values = self.family.natural(rows.values_at(self.parameters, theta))
        return [np.broadcast_to(x, (rows.size, theta.shape[1])) for x in values]

    def before_data(
        self, rows: Targets, theta: Array, scores: Array | None = None
    ) -> list[UncertainPredictor]:
        """Give the laws of η and of each parameter's predictor when the effects are drawn anew.

        Each is flattened from (n, B). Smooths are not drawn anew: in each of the K predictors they
        are `scores`, (K, B), standard deviations from their modes.
        """
        joint, zeros = Joint(self._extended, theta), np.zeros((rows.size, theta.shape[1]))
        flattened = ((x + zeros).reshape(*x.shape[:-2], -1) for x in rows.values(joint))
        laws = [UncertainPredictor(x, ()) for x in flattened]
        laws.insert(0, UncertainPredictor.of(np.zeros(0), []))
        parts = replace(rows, is_fresh=True).predictors(joint)
        if self.has_smooths:
            point = self._mode_at(theta)[0]
            for k, part in enumerate(parts):
                moves = 0 if scores is None else scores[k] * np.sqrt(part.variance(point.factor))
                parts[k] = replace(part, fixed=part.at(point.z) + moves)
        for place, part in zip(joint.density.random, parts, strict=True):
            laws[place] = UncertainPredictor.of(part.fixed, part.unseen)
        return laws

    def simulate(self, rng: np.random.Generator, *, keep_effects: bool = False) -> Array:
        """Draw a response for each of `observation_rows`, with new effects or at ṽ."""
        joint = Joint(self._extended, self.theta[:, None])
        z = self._mode.z if keep_effects else self._new_effects(joint, rng)
        if joint.residual_inverse is not None:
            noise = joint.residual_inverse.colour(rng.standard_normal((len(joint.fixed[0]), 1, 1)))
            return np.asarray(joint.predictors(z)[0, :, 0] + noise[:, 0, 0])
        rows, zeros = observation_rows(self.design), np.zeros((len(self.design.response), 1))
        with np.errstate(all="ignore"):
            eta, others = joint.density.arguments(joint.predictors(z))
            weights = or_one(self._extended.observations.var_weights)
            weights, eta, *others = ((x + zeros)[..., rows, 0] for x in (weights, eta, *others))
            return np.asarray(self.family.simulate(rng, weights, eta, others), float)

    def _new_effects(self, joint: Joint, rng: np.random.Generator) -> Array:
        """Draw z anew. A smooth belongs to the mean, and so stays as it was fitted."""
        z = joint.draw_effects(rng)[:, None]
        for term in joint.random.terms:
            if term.is_smooth:
                z[term.span] = self._mode.z[term.span]
        return z

    @cached_property
    def working_model(self) -> WorkingModel:
        return WorkingModel(self.design, self._search, self._mode)

    @property
    def marginal_covariance(self) -> MarginalCovariance:
        return MarginalCovariance(self.design, self._mode)

    @cached_property
    def priors(self) -> ReferencePriors:
        # A linear model's weights are free of η, so its priors need no mode.
        eta = self._extended.offset[None] if self._is_linear else self._mode.eta
        return ReferencePriors(self._extended, self.theta, eta)

    def levelwise(self, theta: Array, covariance_root: Array) -> Levelwise:
        """Take each level by itself at one θ, given a root of Cov β."""
        return Levelwise.at(self._search.find(theta).point, covariance_root)

    @cached_property
    def _mode(self) -> Point:
        return self._search.find(self.theta[:, None]).point

    @cached_property
    def _lines(self) -> Lines:
        return Lines(self._extended, self.rows())

    @cached_property
    def _neighbours(self) -> list[tuple[Joint, Array]]:
        """The modes a small step to either side of each dispersion, without their rows' arrays."""
        steps = _STEP * np.eye(len(self.theta))[self.parameters.n_coefficients :]
        thetas = (self.theta + sign * step for step in steps for sign in (1, -1))
        return [(p.joint, p.z) for p in (self._search.find(t[:, None]).point for t in thetas)]

    @cached_property
    def _to_effects(self) -> sparse.csr_array:
        """The map from z to all of v."""
        maps = []
        for targets in map(self.effects, range(len(self.groups))):
            linear = self._seen(targets)
            places = np.tile(np.arange(targets.size), len(linear.nodes)), linear.nodes.ravel()
            shape = targets.size, self.n_effects
            maps.append(sparse.csr_array((linear.weights.ravel(), places), shape))
        return sparse.csr_array(sparse.vstack(maps))

    def _seen(self, targets: Targets) -> Linear:
        return targets.linear(self._mode.joint, with_unseen=False)

    def _row_work(self, with_coefficients: bool) -> int:
        return self._extended.work + int(np.prod(self._extended.x.shape)) // 4 * with_coefficients


class LinearPosterior(DesignPosterior):
    """That of a linear model with a fixed R, whose laws at many θ need no pass over the rows."""

    def __init__(
        self,
        design: Design,
        search: ModeSearch,
        theta: Array,
        likelihood: GaussianLikelihood,
        part: int,
    ) -> None:
        super().__init__(design, search, theta, part)
        self._likelihood = likelihood

    def at(self, theta: Array) -> Self:
        return type(self)(self.design, self._search, theta, self._likelihood, self.part)

    def levelwise(self, theta: Array, covariance_root: Array) -> Levelwise:
        point = LinearPoint(self._likelihood, Joint(self._extended, theta))
        return Levelwise.at(point, covariance_root, point.squares)

    @property
    def _mode_seconds(self) -> float:
        return _LINEAR_PASSES * self._likelihood.seconds

    def _mode_at(self, theta: Array) -> tuple[Point, Array]:
        point = LinearPoint(self._likelihood, Joint(self._extended, theta))
        return point, point.factor.positive

    def _row_work(self, with_coefficients: bool) -> int:
        return self._likelihood.work


def _every_node(joint: Joint) -> Linear:
    ones = np.ones((1, joint.random.n_nodes, joint.theta.shape[1]))
    return Linear(0 * ones[0], np.arange(joint.random.n_nodes)[None], ones, [])
