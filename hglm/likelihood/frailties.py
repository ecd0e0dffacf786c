"""v | y in a survival model, and the cumulative hazards and event times that go with it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.rows import observation_rows
from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.likelihood.conditional import DesignPosterior, LawsOf
from hglm.likelihood.cox import FOR_DRAWS, BaselineCurvature, CoxLikelihood, cosines, independent
from hglm.likelihood.extended import Joint, Point
from hglm.likelihood.hazards import BaselineHazard, BreslowHazard
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.mode import ModeSearch
from hglm.likelihood.posterior import Pin
from hglm.likelihood.priors import ReferencePriors
from hglm.likelihood.targets import Linear, Targets
from hglm.numerics.risk_sets import SAME_TIME, RiskSets
from hglm.numerics.sampling.proposals import normal_points
from hglm.numerics.stacks import inner_products, positive_cholesky, sparse_product

_STEP = 1e-3  # in the working θ; long, since â is found only so exactly
# Shares of the information in a direction of the baseline that the effects take
_NEGLIGIBLE, _NOTABLE = 0.01, 0.3
_NEARLY_ONE = 1 - 1e-15  # stands in for a certain censoring, whose logarithm is infinite
_FIRST_DIRECTIONS, _ROUNDS = 12, 2  # and the rounds of subspace iteration
_MOST_DIRECTIONS, _MOST_CELLS = 768, 4e7  # and the most times the number of event times


class SurvivalPosterior(DesignPosterior):
    """Targets with `times` are log cumulative hazards. `likelihood` is the one that was fitted."""

    def __init__(
        self,
        design: Design,
        search: ModeSearch,
        theta: Array,
        likelihood: Likelihood,
        part: int = 0,
    ) -> None:
        super().__init__(design, search, theta, part)
        assert search.extended.hazard is not None
        self.hazard: BaselineHazard = search.extended.hazard
        self._likelihood = likelihood

    def at(self, theta: Array) -> Self:
        return type(self)(self.design, self._search, theta, self._likelihood, self.part)

    @property
    def baseline(self) -> Array:
        """The values of the baseline hazard at `theta`, as (size, 1)."""
        return self._mode.joint.baseline

    def fitted(self, rows: Targets) -> Array:
        """Give the rows' relative hazards at ṽ."""
        return super().fitted(self.uncentred(rows))

    def arguments(self, rows: Targets) -> tuple[Array, list[Array]]:
        """Give the log cumulative hazard of each fitted row, over its time at risk."""
        return self._mode.eta[0, :, 0], []

    def residuals(self, rows: Targets) -> Array:
        """Give the martingale residuals at ṽ."""
        return np.asarray(self.design.response - np.exp(self.arguments(rows)[0]))

    def expected_events(self, theta: Array) -> tuple[Array, Array]:
        """Give the baseline at one θ, and each row's events as expected over v | y."""
        whole, n_rows = self._whole(theta[:, None]), len(self.design.response)
        with np.errstate(all="ignore"):
            score = self._marginal.evaluate(np.vstack([whole, np.zeros((n_rows, 1))]))[1]
        return whole[-self.hazard.size :], self.hazard.events - score[-n_rows:]

    def explained(self, sums: Array, links: Array | None) -> Array:
        """Give the information in some changes of the model that estimating v uses up.

        `sums` is W times what they add to each row's η, as (rows, c). `links` is their information
        with a baseline that is maximised out, which then uses some too.
        """
        return np.asarray(inner_products(self._mode.factor.whiten(self._loaded(sums)))[0])

    def curves_before_data(self, rows: Targets, theta: Array) -> tuple[Linear, Array]:
        """Write cumulative hazards with new effects at a batch of θ, with their errors given θ."""
        if self.has_smooths:
            return self._before_data_at(rows, self._mode_at(theta)[0])
        linear = replace(rows, is_fresh=True).linear(Joint(self._extended, theta))
        return linear, np.zeros_like(linear.fixed)

    def _before_data_at(self, rows: Targets, point: Point) -> tuple[Linear, Array]:
        linear = replace(rows, is_fresh=True).linear(point.joint)
        variances = linear.variance(point.factor)  # of the smooths, which are not drawn anew
        if (others := self._other_variances(rows, linear, point, None)) is not None:
            variances += others
        return replace(linear, fixed=linear.at(point.z)), np.sqrt(variances)

    def simulate(self, rng: np.random.Generator, *, keep_effects: bool = False) -> Array:
        """Draw a time and an event indicator for each of `observation_rows`, as (n, 2)."""
        joint, rows = self._mode.joint, observation_rows(self.design)
        z = self._mode.z if keep_effects else self._new_effects(joint, rng)
        eta = (joint.predictors(z)[0] - joint.hazard_offsets)[rows, 0]
        with np.errstate(all="ignore"):
            hazards = rng.standard_exponential(len(rows)) * np.exp(-eta)
            times = self.hazard.time_after(joint.baseline, rows, hazards)
        start, ends = self.hazard.follow_up.start, self._censoring_times(rng, rows)
        if start is not None:  # a time so near its start would count as equal to it
            times = np.maximum(times, start[rows] * (1 + 4 * SAME_TIME))
        return np.column_stack([np.minimum(times, ends), times <= ends])

    def _censoring_times(self, rng: np.random.Generator, rows: Array) -> Array:
        """Keep a censored row's time; for the others, draw a later one by Kaplan–Meier."""
        follow_up, hazard = self.hazard.follow_up, self.hazard
        strata, stop = follow_up.strata[rows], follow_up.stop[rows]
        censored = (hazard.counts - hazard.events)[:, 0]
        risk = RiskSets(follow_up.start, follow_up.stop, follow_up.strata, censored)
        shares = np.minimum(risk.counts / risk.over_risk_sets(hazard.counts[:, 0]), _NEARLY_ONE)
        totals = risk.running(-np.log1p(-shares))
        aims = totals[risk.last[rows]] + rng.standard_exponential(len(rows))
        places = np.searchsorted(risk.strata + 1j * totals[:-1], strata + 1j * aims)
        is_found = np.append(risk.strata, -1)[places] == strata
        drawn = np.where(is_found, np.append(risk.times, 0)[places], follow_up.last_times[strata])
        return np.where(self.design.response[rows] > 0, drawn, stop)

    @property
    def _marginal(self) -> Likelihood:
        """ℓ as a function of `_whole`."""
        return self._likelihood

    def _whole(self, theta: Array) -> Array:
        """Give θ with all the values of the baseline."""
        return theta

    def _loaded(self, values: Array) -> Array:
        joint = self._mode.joint
        return joint.loaded(joint.random.zt_times(values[None, :, :, None]))


class CoxPosterior(SurvivalPosterior):
    """The baseline follows θ, and its error given θ is normal, with the covariance I_aa⁻¹.

    Its level does the work of an intercept: with few groups, it is most of each frailty's error.
    `cheap` stands in for the likelihood at draws of θ, moved to agree with it at `theta`.
    """

    hazard: BreslowHazard
    _likelihood: CoxLikelihood

    def __init__(
        self,
        design: Design,
        search: ModeSearch,
        theta: Array,
        likelihood: Likelihood,
        cheap: Likelihood,
    ) -> None:
        super().__init__(design, search, theta, likelihood)
        assert isinstance(cheap, CoxLikelihood)
        self._cheap = cheap

    def at(self, theta: Array) -> Self:
        return type(self)(self.design, self._search, theta, self._likelihood, self._cheap)

    def variances(self, targets: Targets) -> Array:
        extra = self._baseline_variances(self._curvature, targets, self._seen(targets))
        return np.asarray(super().variances(targets) + extra[:, 0])

    def coefficient_slopes(self, targets: Targets, n_coefficients: int) -> Array:
        return self.slopes(targets)[:, :n_coefficients]

    def slopes(self, targets: Targets) -> Array:
        return self._differences(targets) / (2 * _STEP)

    def covariance_times(self, matrix: Array) -> Array:
        root = sparse_product(self._to_effects, self._mode_root(self._curvature)[..., 0])
        return np.asarray(super().covariance_times(matrix) + root @ (root.T @ matrix))

    def pin(self, targets: Targets) -> Pin:
        raise ModelError(
            'In a Cox model, method="profile" is for the parameters only. For effects and '
            'predictions use "h" or "wald".'
        )

    def explained(self, sums: Array, links: Array | None) -> Array:
        assert links is not None
        point, curvature = self._mode, self._curvature
        moves = point.joint.z_times(point.factor.solve(self._loaded(sums)))[0]
        links = links[:, :, None] - curvature.from_rows(moves)
        by_baseline = links[..., 0].T @ curvature.solve(links)[..., 0]
        return np.asarray(super().explained(sums, None) + by_baseline)

    def curves_before_data(self, rows: Targets, theta: Array) -> tuple[Linear, Array]:
        is_near = np.abs(theta - self.theta[:, None]).max(initial=0) < 2 * _STEP  # a difference
        point = self._search.find((self._whole if is_near else self._roughly_whole)(theta)).point
        return self._before_data_at(rows, point)

    def work(self, with_coefficients: bool = False) -> int:
        by_direction = self._extended.work * self._directions.shape[1] // 8
        return int(super().work(with_coefficients) + self._cheap.work + by_direction)

    def draw(self, theta: Array, standard: Array) -> list[Array]:
        rng = np.random.default_rng(np.abs(standard[0, :1]).view(np.int64))  # one seed, one answer
        extra = normal_points(self._directions.shape[1], theta.shape[1], rng)
        extra = rng.permutation(extra, axis=1)
        return super().draw(theta, np.vstack([standard, extra]))

    @cached_property
    def priors(self) -> ReferencePriors:
        return _CoxPriors(self._curvature, self.theta)

    # At draws of θ

    def _mode_at(self, theta: Array) -> tuple[Point, Array]:
        return super()._mode_at(self._roughly_whole(theta))

    def _draw_at(self, point: Point, standard: Array, laws_of: LawsOf) -> Array:
        standard, extra = np.split(standard, [self.n_effects])
        moves = np.einsum("nrb,rb->nb", self._mode_root(self._curvature_at(point)), extra)
        return np.asarray(super()._draw_at(point, standard, laws_of) + moves)

    def _other_variances(
        self, targets: Targets, linear: Linear, point: Point, roots: Array | None
    ) -> Array:
        curvature = self._curvature_at(point)
        variances = self._baseline_variances(curvature, targets, linear)
        if roots is None:
            return variances
        slopes = targets.coefficient_slopes(linear, point)
        changes = curvature.solve(curvature.coefficient_links)
        slopes -= self._moves(curvature, targets, linear, changes)
        return np.asarray(variances + _variances(slopes, roots))

    def _roughly_whole(self, theta: Array) -> Array:
        return np.asarray(self._cheap.complete(theta, FOR_DRAWS) + self._correction)

    @cached_property
    def _correction(self) -> Array:
        return np.asarray(self._mode.joint.theta - self._cheap.complete(self.theta[:, None]))

    # At `theta`

    @property
    def _marginal(self) -> Likelihood:
        return self._likelihood.marginal

    def _whole(self, theta: Array) -> Array:
        return self._likelihood.complete(theta)

    @cached_property
    def _mode(self) -> Point:
        return self._search.find(self._whole(self.theta[:, None])).point

    @cached_property
    def _neighbours(self) -> list[tuple[Joint, Array]]:
        steps = (sign * step for step in _STEP * np.eye(len(self.theta)) for sign in (1, -1))
        points = (self._search.find(self._whole((self.theta + x)[:, None])).point for x in steps)
        return [(point.joint, point.z) for point in points]

    # The error of the baseline

    @cached_property
    def _curvature(self) -> BaselineCurvature:
        return self._curvature_at(self._mode)

    def _curvature_at(self, point: Point) -> BaselineCurvature:
        return BaselineCurvature(point, self._directions)

    @cached_property
    def _directions(self) -> Array:
        """The leading eigenvectors of CH⁻¹C′ against D, where the variances are not small."""
        risk, rng = self.hazard.risk, np.random.default_rng(0)
        if not self.n_effects:
            return cosines(risk, 1)
        whole, parameters = self._mode.joint.theta.copy(), self.parameters
        for loading in parameters.loadings:
            if loading.may_vanish:
                x = whole[parameters.spans[loading], 0]
                x[:] = np.copysign(np.maximum(np.abs(x), loading.restart(x, 1.0)), x)
        curvature = BaselineCurvature(self._search.find(whole).point, np.zeros((risk.size, 0)))
        affordable = max(int(_MOST_CELLS / risk.size), _FIRST_DIRECTIONS)
        most = min(risk.size, self.n_effects, _MOST_DIRECTIONS, affordable)
        count = _FIRST_DIRECTIONS
        while True:
            shares, directions = _leading(curvature, min(count, most), rng)
            if count >= most or len(shares) < count or shares.min() < 2 * _NEGLIGIBLE:
                break
            count *= 4
        if len(shares) == most < min(risk.size, self.n_effects) and shares.min() > _NOTABLE:
            warn(
                f"With {self.hazard.follow_up.n_strata:,} strata, the errors of the frailties and "
                "of survival curves leave out some of the error of the baselines, and are too "
                "small. Those of the coefficients are not affected.",
                ApproximationWarning,
            )
        # The level is kept exactly, since with a large variance the data all but fail to fix it.
        notable = independent(directions[:, shares > _NEGLIGIBLE])
        return independent(np.hstack([cosines(risk, 1), notable]))

    def _mode_root(self, curvature: BaselineCurvature) -> Array:
        """Give a root of the covariance that the baseline adds to z, as (nodes, r, B)."""
        moves = curvature.mode_moves(self._directions[:, :, None])
        return np.asarray(np.einsum("nrb,brs->nsb", moves, curvature.roots[0]))

    def _moves(
        self, curvature: BaselineCurvature, targets: Targets, linear: Linear, changes: Array
    ) -> Array:
        """Give how the targets follow some changes of a, (K, c, B), as (n, c, B)."""
        moves, in_z = _mean_until(curvature, targets, changes), curvature.mode_moves(changes)
        for nodes, weights in zip(linear.nodes, linear.weights, strict=True):
            moves += weights[:, None] * in_z[nodes]
        return moves

    def _baseline_variances(
        self, curvature: BaselineCurvature, targets: Targets, linear: Linear
    ) -> Array:
        """Give the targets' variances along the directions, plus those of the jumps across them."""
        directions, (with_effects, alone) = self._directions[:, :, None], curvature.roots
        variances = _variances(self._moves(curvature, targets, linear, directions), with_effects)
        if targets.times is not None and targets.strata is not None:
            jumps = _mean_until(curvature, targets, (curvature.jumps / curvature.diagonal)[:, None])
            baseline = curvature.point.joint.baseline
            totals = self.hazard.log_cumulative(baseline, targets.strata, targets.times)
            along = _variances(_mean_until(curvature, targets, directions), alone)
            variances += np.maximum(jumps[:, 0] * np.exp(-totals) - along, 0)
        return variances


class _CoxPriors(ReferencePriors):
    """Each prior has the factor |I_aa|^−½, which integrates the baseline out as β is."""

    def __init__(self, curvature: BaselineCurvature, theta: Array) -> None:
        super().__init__(curvature.point.joint.extended, theta, curvature.point.eta)
        self._gram, self._sums = curvature.gram, curvature.sums(curvature.directions[:, :, None])

    def work(self, method: str) -> int:
        return super().work(method) + self._random.pattern.cost + self._sums.size // 4

    def _common_factor(self, theta: Array, *, flat: bool) -> Array:
        factor, random = super()._common_factor(theta, flat=flat), self._random
        if not random.terms:
            return factor
        state = self._parameters.unpack(theta)
        priors = random.priors(state.loadings, state.rhos)
        curvature = random.pattern.factor(*random.curvature(self._cross, state.loadings, priors))
        linked = curvature.whiten(random.load(state.loadings, self._sums, transposed=True))
        root = positive_cholesky(self._gram - inner_products(linked))
        return np.asarray(factor - np.log(np.einsum("bii->bi", root)).sum(axis=1))


def _variances(slopes: Array, roots: Array) -> Array:
    """Give the variances of (n, c, B) slopes in unknowns whose covariances have these roots."""
    return np.asarray(((slopes.transpose(2, 0, 1) @ roots) ** 2).sum(axis=2).T)


def _mean_until(curvature: BaselineCurvature, targets: Targets, values: Array) -> Array:
    """Average (K, c, B) over the jumps up to each target's time; zero if it has none."""
    risk, jumps = curvature.risk, curvature.jumps[:, None]
    if targets.times is None or targets.strata is None:
        return np.zeros((targets.size, values.shape[1], jumps.shape[2]))
    places = risk.locate(targets.strata, targets.times)
    totals = risk.running(jumps)[places]
    return np.asarray(risk.running(jumps * values)[places] / np.where(totals > 0, totals, 1))


def _leading(
    curvature: BaselineCurvature, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Find eigenvalues and eigenvectors of D⁻¹CH⁻¹C′ at one θ, by subspace iteration."""
    joint, root = curvature.point.joint, np.sqrt(curvature.diagonal)

    def times(columns: Array) -> Array:
        moves = curvature.mode_moves((columns / root)[:, :, None])
        parts = np.array_split(moves, 1 + moves.shape[1] // _FIRST_DIRECTIONS, axis=1)
        linked = [curvature.from_rows(joint.z_times(part)[0])[..., 0] for part in parts]
        return np.asarray(-np.hstack(linked) / root)

    images = times(rng.standard_normal((len(root), count)))
    for _ in range(_ROUNDS):
        basis = independent(images)
        images = times(basis)
    shares, axes = np.linalg.eigh(basis.T @ images)
    return shares, images @ axes / root
