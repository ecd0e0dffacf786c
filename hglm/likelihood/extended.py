"""The extended likelihood ℓe(θ, z) = log f(y | z) + log f(z), and its score in θ."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.design.arrays import Columns
from hglm.design.parameters import ModelParameters, State
from hglm.design.random_part import Entries, RandomPart
from hglm.likelihood.hazards import BaselineHazard
from hglm.likelihood.observations import Observations
from hglm.numerics.linalg import Cholesky
from hglm.numerics.newton import fall_below
from hglm.numerics.patterns import BlockInverse, VisitPatterns
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import contract, inner_products

_MOST_WEIGHTED = 3_000_000  # elements of WX to hold at once
_SAFE_STEP = 1e-3  # conditional standard deviations: a Newton step this short cannot overshoot
_LONGEST_STEP = 1e4  # in z; a beta or gamma effect's flat tail gives steps too long to cut back
_BLOCK_ROUNDING = 1e-7  # relative error of a block's ℓe, which huge counts can reach


@dataclass
class Slopes:
    """A score before it is summed. The last two axes of each array are rows or levels, and B."""

    predictors: Array  # (K, rows, B)
    held: Array  # (P, rows, B) in the response's other parameters, without the normaliser
    loadings: list[Array]  # for each term, (k, k, levels, B)
    shapes: list[Array]  # for each term, (shapes, levels, B)

    def map(self, function: Callable[..., Array], *others: Slopes) -> Slopes:
        """Apply a function to each array, together with its counterparts in the others."""
        fields = (vars(x).values() for x in (self, *others))
        predictors, held, loadings, shapes = zip(*fields, strict=True)
        by_term = (list(map(function, *lists)) for lists in (loadings, shapes))
        return Slopes(function(*predictors), function(*held), *by_term)


@dataclass(frozen=True)
class Extended:
    """Everything that defines ℓe."""

    observations: Observations
    x: Columns
    offset: Array  # (rows, 1), with X times the centre of the coefficients
    random: RandomPart
    parameters: ModelParameters
    hazard: BaselineHazard | None = None
    visits: VisitPatterns | None = None  # within which a linear model's residuals are correlated

    @property
    def columns(self) -> Array:
        """X in its orthogonal basis."""
        return self.x.whole

    @property
    def baseline_span(self) -> slice:
        """Where the values of the baseline hazard are in θ, or follow it."""
        assert self.hazard is not None
        stop = self.parameters.size + self.hazard.size * self.hazard.is_profiled
        return slice(stop - self.hazard.size, stop)

    @property
    def work(self) -> int:
        """Roughly how many numbers one pass handles."""
        links = self.visits.n_entries * (1 + len(self.random.pairs)) if self.visits else 0
        return int(self.observations.n_rows + self.random.pattern.cost + links)

    @cached_property
    def slope_blocks(self) -> Slopes:
        """The independent block of v | y that each row or level of a `Slopes` belongs to."""
        rows, nodes = self.random.row_blocks.codes, self.random.node_blocks.codes
        levels = [nodes[term.nodes[0]] for term in self.random.terms]
        return Slopes(rows, rows, levels, levels)


class Joint:
    """ℓe at a batch of θ, as a function of z. With one θ, z may have a batch of its own.

    In a survival model, more rows may follow θ: those of a baseline that is maximised out, and then
    a number to add to each row's η, whose scores are the rows' own.
    """

    _fixed: Array | None = None

    def __init__(self, extended: Extended, theta: Array) -> None:
        self.extended, self.random, self.theta = extended, extended.random, theta
        self.state = state = extended.parameters.unpack(theta)
        self.loadings, self.density = state.loadings, extended.observations.density(state.response)
        if (hazard := extended.hazard) is not None:
            span = extended.baseline_span
            self.baseline = theta[span] if len(theta) >= span.stop else hazard.start(self._mean())
            self.hazard_offsets = hazard.offsets(self.baseline)
        self.priors = self.random.priors(self.loadings, state.rhos)

    def _mean(self) -> Array:
        mean: Array = self.extended.columns @ self.state.coefficients
        mean += self.extended.offset
        return mean

    @property
    def fixed(self) -> Array:
        """The predictors at z = 0, as (K, rows, B)."""
        if self._fixed is None:
            mean = self._mean()
            if self.extended.hazard is not None:
                mean += self.hazard_offsets
                if len(self.theta) > (stop := self.extended.baseline_span.stop):
                    mean += self.theta[stop:]
            self._fixed = self.density.with_mean(mean)
        return self._fixed

    @cached_property
    def residual_inverse(self) -> BlockInverse | None:
        """R⁻¹, where residuals are correlated."""
        patterns, weights = self.extended.visits, self.extended.observations.var_weights
        if patterns is None or self.state.visits is None:
            return None
        return BlockInverse(patterns, self.state.visits, None if weights is None else weights[:, 0])

    def point(self, z: Array) -> Point:
        return Point(self, z) if self.extended.visits is None else _CorrelatedPoint(self, z)

    @cached_property
    def _normaliser(self) -> tuple[Array, list[Array]]:
        return self.extended.observations.normaliser(self.state.response)

    @cached_property
    def constant(self) -> Array:
        """The part of ℓe that `density` and `prior` leave out."""
        if self.residual_inverse is not None:
            return -0.5 * (len(self.fixed[0]) * LOG_2PI + self.residual_inverse.log_det)
        if (hazard := self.extended.hazard) is None:
            return self._normaliser[0]
        events = hazard.event_term(self.baseline, self.hazard_offsets)
        return np.asarray(self._normaliser[0] + events)

    def z_times(self, z: Array) -> Array:
        """Give ZΛz, for z shaped (nodes, B) or (nodes, columns, B)."""
        return self.random.z_times(self.random.load(self.loadings, z))

    def loaded(self, sums: Array) -> Array:
        """Give Λ′·sums, which turns slopes in v into slopes in z."""
        return self.random.load(self.loadings, sums, transposed=True)

    def user_effects(self, z: Array) -> list[Array]:
        """Give v for each term as (levels, columns, B), in the units of the user's columns."""
        v = self.random.load(self.loadings, z)
        return [np.einsum("ab,blB->laB", t.basis, t.view(v)) for t in self.random.terms]

    def draw_effects(self, rng: np.random.Generator) -> Array:
        """Draw z from its distribution at one θ, as (nodes,)."""
        z = rng.standard_normal(self.random.n_nodes)
        for term, prior in zip(self.random.terms, self.priors, strict=True):
            term.view(z)[...] = prior.draw(rng, term.view(z))
        return z

    def predictors(self, z: Array) -> Array:
        eta = self.z_times(z)
        eta += self.fixed
        return eta

    def prior(self, z: Array, order: int) -> list[Array]:
        """Give each node's share of log f(z), and the derivatives of the whole in that node."""
        result = [np.empty_like(z) for _ in range(order + 1)]
        for term, prior in zip(self.random.terms, self.priors, strict=True):
            for whole, part in zip(result, prior.log_density(term.view(z), order), strict=True):
                term.view(whole)[...] = part
        return result

    def gradient(self, sums: Array, prior_slope: Array | float) -> Array:
        """Give ∇ℓe in z, where `sums` is Z′ times the rows' slopes."""
        return np.asarray(self.loaded(sums) + prior_slope)

    def factor(self, cross: Sequence[Array], prior_curvature: Array) -> Cholesky:
        """Factor H = −∇²ℓe in z, from Z′WZ and the prior's second derivatives."""
        entries = self.random.curvature(cross, self.loadings, self.priors, -prior_curvature)
        return self.random.pattern.factor(*entries)

    def slopes(self, z: Array, slope: Array, sums: Array, held: Array) -> Slopes:
        """Give the score of ℓe in θ at a fixed z, where `sums` is Z′slope."""
        terms = self.random.terms
        loadings = [term.view(sums)[:, None] * term.view(z)[None] for term in terms]
        shapes = [p.shape_score(term.view(z)) for term, p in zip(terms, self.priors, strict=True)]
        return Slopes(slope, held, loadings, shapes)

    def score(self, slopes: Slopes) -> Array:
        """Sum slopes into the score in θ."""
        by_term = zip(self.priors, slopes.loadings, slopes.shapes, strict=True)
        pairs = [prior.gradient(loading, shapes) for prior, loading, shapes in by_term]
        coefficients = self.extended.columns.T @ slopes.predictors[0]
        gradient = State(coefficients, [x for x, _ in pairs], [x for _, x in pairs], [])
        if self.extended.visits is not None:
            gradient = replace(gradient, visits=slopes.held)
            return self.extended.parameters.pullback(self.theta, gradient)
        places = [*self.density.random, *self.density.held]
        by_place = dict(zip(places, [*slopes.predictors, *slopes.held], strict=True))
        response = [by_place[i] + slope for i, slope in enumerate(self._normaliser[1], 1)]
        response = self.density.family.parameter_slopes(self.extended.observations.y, response)
        score = self.extended.parameters.pullback(self.theta, replace(gradient, response=response))
        if (hazard := self.extended.hazard) is not None:
            span = self.extended.baseline_span
            score[span] += hazard.score(self.baseline, self.hazard_offsets, by_place[0])
            if len(score) > span.stop:
                score[span.stop :] = by_place[0]
        return score


class Point:
    """ℓe and its derivatives at one z for each θ of a batch. It is an `Iterate` towards z̃."""

    def __init__(self, joint: Joint, z: Array) -> None:
        self.joint, self.position = joint, z
        self.z, self.eta = z, joint.predictors(z)
        self.rows = self._rows()
        self.prior = joint.prior(z, 3)
        self._step_length = np.inf

    def _rows(self) -> list[Array]:
        return self.joint.density(self.eta, 3)

    def weigh(self, changes: Array) -> Array:
        """Multiply changes of the K predictors, (K, rows, c, B), by the observed weights."""
        return -contract(self.rows[2][:, :, :, None], changes)

    def _bent(self, columns: Array) -> Array:
        """Give −W times some columns of the mean's predictor, as (K, rows, c, B)."""
        return np.multiply(columns[:, :, None], self.rows[2][0, :, :, None], order="C")

    @cached_property
    def value(self) -> Array:
        densities = self.rows[0].sum(axis=0) + self.prior[0].sum(axis=0)
        return np.asarray(densities + self.joint.constant)

    @cached_property
    def block_values(self) -> Array:
        random = self.joint.random
        return random.row_blocks.sum(self.rows[0]) + random.node_blocks.sum(self.prior[0])

    @cached_property
    def sums(self) -> Array:
        """Z′ times the rows' slopes."""
        return self.joint.random.zt_times(self.rows[1])

    @cached_property
    def gradient(self) -> Array:
        return self.joint.gradient(self.sums, self.prior[1])

    @cached_property
    def cross(self) -> list[Array]:
        """Z′WZ, with the observed weights."""
        return [-block for block in self.joint.random.cross(self.rows[2])]

    @cached_property
    def factor(self) -> Cholesky:
        """The factor of H = −∇²ℓe."""
        return self.joint.factor(self.cross, self.prior[2])

    def curvature(self) -> Entries:
        """Give H itself."""
        joint = self.joint
        return joint.random.curvature(self.cross, joint.loadings, joint.priors, -self.prior[2])

    def covariance_blocks(self) -> list[Array]:
        """Give H⁻¹ on the pattern of H, as blocks."""
        return self.joint.random.blocks(self.factor.selected_inverse())

    def row_covariances(self) -> Array:
        """Give the covariance of each row's K predictors under H⁻¹."""
        return self.joint.random.row_covariances(self.joint.loadings, self.covariance_blocks())

    def skewness(self, blocks: list[Array], diagonal: Array) -> tuple[Array, Array]:
        """Differentiate −½⟨C, H⟩ in z, and give the rows' blocks of ZΛCΛ′Z′ that this takes."""
        joint = self.joint
        covariances = joint.random.row_covariances(joint.loadings, blocks)
        sums = joint.random.zt_times(contract(self.rows[3], covariances, 2))
        return 0.5 * joint.gradient(sums, diagonal * self.prior[3]), covariances

    @cached_property
    def mode_skewness(self) -> tuple[Array, Array]:
        """`skewness` with C = H⁻¹. H⁻¹ times its first part is the leading term of E(z | y) − z̃."""
        return self.skewness(self.covariance_blocks(), self.factor.selected_inverse()[0])

    @property
    def positive_weights(self) -> Array:
        """Weights that make H positive definite where the log density is not concave."""
        weights = np.abs(self.rows[2])
        return weights if len(weights) == 1 else weights * np.eye(len(weights))[:, :, None, None]

    @property
    def uphill_factor(self) -> Cholesky:
        """`factor`, or for a θ where H is not positive definite, that of a matrix which is."""
        if self.factor.positive.all():
            return self.factor
        weights = np.where(self.factor.positive, -self.rows[2], self.positive_weights)
        return self.joint.factor(self.joint.random.cross(weights), self.prior[2])

    def slopes(self) -> Slopes:
        """Give the score of ℓe in θ with z held here."""
        held = self.joint.density.held_slopes(self.eta, 0)[0]
        return self.joint.slopes(self.z, self.rows[1], self.sums, held)

    def coefficient_information(self) -> Array:
        """Give X′WX − X′WZΛ H⁻¹ Λ′Z′WX in the working coefficients, as (B, p, p)."""
        gram, linked = self._coefficient_products()
        schur = gram.transpose(2, 0, 1) + inner_products(self.factor.whiten(linked))
        return np.asarray(-(self.joint.extended.parameters.unit**2) * schur)

    @cached_property
    def coefficient_slopes(self) -> Array:
        """At the mode, dz̃/dβ = −H⁻¹Λ′Z′WX in the working coefficients, as (nodes, p, B)."""
        unit = self.joint.extended.parameters.unit
        return np.asarray(unit * self.factor.solve(self._coefficient_products()[1]))

    def _coefficient_products(self) -> tuple[Array, Array]:
        """Give −X′WX and −Λ′Z′WX."""
        joint, columns = self.joint, self.joint.extended.columns
        (n_rows, p), batch = columns.shape, self.eta.shape[-1]
        gram, sums = np.empty((p, p, batch)), np.empty((joint.random.n_nodes, p, batch))
        if joint.extended.observations.is_large and self.eta.size == n_rows:
            from hglm.numerics import level_loops

            bend = np.require(self.rows[2].reshape(1, -1), requirements=["C", "W"])
            same, rows = np.zeros((p, p), np.intp), np.ascontiguousarray(columns.T)
            gram[..., 0] = level_loops.gram(rows, bend, same)
            sums[..., 0] = joint.random.times_z(rows, bend[0]).T
            return gram, joint.loaded(sums)
        width = max(1, _MOST_WEIGHTED // (n_rows * batch))
        for some in (slice(start, start + width) for start in range(0, p, width)):
            weighted = self._bent(columns[:, some])
            gram[:, some] = (columns.T @ weighted[0].reshape(n_rows, -1)).reshape(p, -1, batch)
            sums[:, some] = joint.random.zt_times(weighted)
        return gram, joint.loaded(sums)

    def newton_step(self) -> tuple[Array, Array]:
        step = self.uphill_factor.solve(self.gradient)
        lengths = np.sqrt(np.abs(step * self.gradient).max(axis=0))
        self._step_length = lengths.max()
        step /= np.maximum(np.abs(step).max(axis=0) / _LONGEST_STEP, 1)
        return step, np.where(np.isfinite(self.value), lengths, np.nan)

    def at(self, position: Array) -> Point:
        return self.joint.point(position)

    def fall(self, start: Point) -> Array:
        if start._step_length < _SAFE_STEP and np.isfinite(self.value).all():
            return np.zeros_like(self.value)
        falls = fall_below(self.block_values, start.block_values, _BLOCK_ROUNDING)
        return self.joint.random.node_blocks.expand(falls)


class _CorrelatedPoint(Point):
    """A `Point` of a linear model whose W is R⁻¹. Its `held` slopes are those in Σ."""

    @property
    def _inverse(self) -> BlockInverse:
        assert self.joint.residual_inverse is not None
        return self.joint.residual_inverse

    def _rows(self) -> list[Array]:
        self._residuals = self.joint.extended.observations.y - self.eta[0]
        slope = self._inverse.times(self._residuals[:, None])[:, 0]
        return [-0.5 * self._residuals * slope, slope[None]]

    def weigh(self, changes: Array) -> Array:
        return self._inverse.times(changes[0])[None]

    def _bent(self, columns: Array) -> Array:
        return -self._inverse.times(columns[:, :, None])[None]

    @cached_property
    def cross(self) -> list[Array]:
        random = self.joint.random
        return random.cross(self._inverse.entries[None, None]) if random.terms else []

    @property
    def uphill_factor(self) -> Cholesky:
        return self.factor

    def slopes(self) -> Slopes:
        held = self._inverse.gradient(self._residuals[:, None])
        return self.joint.slopes(self.z, self.rows[1], self.sums, held)
