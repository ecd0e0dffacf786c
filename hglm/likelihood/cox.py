"""The Cox model's ℓ: the marginal likelihood, maximised over the log jumps a of the baseline.

By the envelope theorem its score is that of the marginal likelihood at â, and the differences of
that score give an information that allows for the baseline. Any method can supply the marginal
likelihood, as a function of θ with a appended.

ℓe has a diagonal curvature D in a. Integrating the effects out takes CH⁻¹C′ from it, where C is
the block between a and z. That part is large along only a few smooth directions, above all the
level of the baseline, which the mean of the effects can stand in for.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.conjugate import ConjugateLikelihood
from hglm.likelihood.extended import Point
from hglm.likelihood.hazards import BreslowHazard
from hglm.likelihood.laplace import LaplaceLikelihood
from hglm.likelihood.likelihood import Likelihood
from hglm.numerics.newton import maximise_batch
from hglm.numerics.optimize import ROUNDING
from hglm.numerics.risk_sets import RiskSets
from hglm.numerics.stacks import inner_products, positive_cholesky

Marginal: TypeAlias = LaplaceLikelihood | ConjugateLikelihood

# Distances from â, in standard errors. The value's error is half the square of its distance.
_FOR_SCORE, _FOR_VALUE, FOR_DRAWS = 3e-8, 1e-4, 0.02
_FOR_COSTLY_SCORE = 1e-6  # the search for θ̂ then stops sooner too
_MOST_STEPS, _MOST_ROUGH_STEPS = 300, 30  # a draw that needs more is far out in a tail
_DISAGREEMENT = 50  # times a rule's noise: its value may fall so far against its score, far from θ̂
_COSINES = 4  # smooth directions; the quasi-Newton updates learn the rest
_MEMORY = 8  # steps that those updates remember
_LONGEST_STEP, _STALE = 2.0, 0.7  # in any log jump; and the move that outdates a curvature
_PASSES = 4  # of the marginal likelihood, in a typical search for â
_INDEPENDENT = 1e-8  # a singular value, relative to the largest, that is more than rounding
_MOST_CELLS = 4_000_000  # rows times directions that are held at once


class BaselineCurvature:
    """I_aa = D − CH⁻¹C′ at a mode, with its second part kept along `directions`, (K, r), only."""

    def __init__(self, point: Point, directions: Array) -> None:
        joint, hazard = point.joint, point.joint.extended.hazard
        assert isinstance(hazard, BreslowHazard)
        self.point, self.risk, self.directions = point, hazard.risk, directions
        self.jumps = np.exp(joint.baseline)
        self.rates = hazard.rates(-point.rows[2][0, 0], joint.hazard_offsets)
        self.diagonal = self.jumps * self.risk.over_risk_sets(self.rates)

    def sums(self, changes: Array) -> Array:
        """Give Z′W times what these changes of a, (K, c, B), add to each row's η."""
        random, width = self.point.joint.random, max(1, _MOST_CELLS // self.rates.size)
        rates, jumps, at_risk = self.rates[:, None], self.jumps[:, None], self.risk.while_at_risk
        chunks = np.split(changes, range(width, changes.shape[1], width), axis=1)
        parts = [random.zt_times((rates * at_risk(jumps * x))[None]) for x in chunks]
        return np.concatenate(parts, axis=1)

    def loaded_sums(self, changes: Array) -> Array:
        """Give C′·changes."""
        return self.point.joint.loaded(self.sums(changes))

    def mode_moves(self, changes: Array) -> Array:
        """Give −H⁻¹C′·changes: how the mode follows them."""
        return np.asarray(-self.point.factor.solve(self.loaded_sums(changes)))

    def from_rows(self, changes: Array) -> Array:
        """Give the information between a and some changes of the rows' η, (rows, c, B)."""
        totals = self.risk.over_risk_sets(self.rates[:, None] * changes)
        return np.asarray(self.jumps[:, None] * totals)

    @cached_property
    def gram(self) -> Array:
        """D along the directions, as (B, r, r)."""
        return inner_products(np.sqrt(self.diagonal)[:, None] * self.directions[:, :, None])

    @cached_property
    def roots(self) -> tuple[Array, Array]:
        """Roots of the inverses of I_aa and of D along the directions, each as (B, r, r)."""
        linked = self.point.factor.whiten(self.loaded_sums(self.directions[:, :, None]))
        both = self.gram - inner_products(linked), self.gram
        first, second = (np.linalg.inv(positive_cholesky(x)).transpose(0, 2, 1) for x in both)
        return first, second

    def solve(self, scores: Array) -> Array:
        """Multiply (K, c, B) by I_aa⁻¹."""
        solved: Array = scores / self.diagonal[:, None]
        if len(self.point.z):
            along = np.tensordot(self.directions, scores, (0, 0))
            excess = np.einsum("bij,jcb->icb", self._excess, along)
            solved += np.tensordot(self.directions, excess, 1)
        return solved

    @cached_property
    def coefficient_links(self) -> Array:
        """I_aβ in the working coefficients, as (K, p, B)."""
        point, extended = self.point, self.point.joint.extended
        columns = extended.parameters.unit * extended.columns[:, :, None]
        return self.from_rows(point.joint.z_times(point.coefficient_slopes)[0] + columns)

    @cached_property
    def _excess(self) -> Array:
        first, second = (root @ root.transpose(0, 2, 1) for root in self.roots)
        return np.asarray(first - second)


def cosines(risk: RiskSets, count: int) -> Array:
    """Give at most `count` cosines of the share of its stratum's events before each time."""
    before = risk.running(risk.counts)[:-1] - 0.5 * risk.counts
    shares = before / np.bincount(risk.strata, risk.counts)[risk.strata]
    return independent(np.cos(np.pi * np.outer(shares, np.arange(count))))


def independent(columns: Array) -> Array:
    """Give orthonormal columns with the same span."""
    sizes, axes = np.linalg.eigh(columns.T @ columns)
    is_kept = sizes > _INDEPENDENT * sizes.max(initial=0)
    return np.asarray(columns @ (axes[:, is_kept] / np.sqrt(sizes[is_kept])))


@dataclass
class Trail:
    """Where the last search for â ended. The likelihoods of one fit share it.

    Given `home`, every search starts from the â of that θ, so none depends on those before it.
    """

    home: Array | None = None
    coefficients: Array | None = None
    baseline: Array | None = None
    rates: Array | None = None


class CoxLikelihood(Likelihood):
    """max over a of ℓ(θ, a)."""

    difference_step = 0.01  # long, since the score is only as exact as â
    _is_rough = False

    def __init__(self, marginal: Marginal, trail: Trail) -> None:
        self.marginal, self.extended = marginal, marginal.extended
        assert isinstance(self.extended.hazard, BreslowHazard)
        self._hazard, self._is_settled = self.extended.hazard, trail.home is not None
        self._trail = trail if trail.home is None else replace(trail)
        self.knows_exactly = not self.extended.random.terms
        work = marginal.work * (1 if self.knows_exactly else _PASSES)
        # A θ takes so many passes that threads repay their memory on a larger table too.
        super().__init__(marginal.parameters, work, marginal.n_rows // _PASSES)
        self.noise, self.coarse = marginal.noise, marginal.coarse

    @property
    def batch_size(self) -> int:
        return self.marginal.batch_size

    def effective_size(self, theta: Array) -> float | None:
        return self.marginal.effective_size(self.complete(theta[:, None], FOR_DRAWS)[:, 0])

    def near_best(self, theta: Array, rough: float) -> tuple[Array, Array, Array, Array]:
        other = copy.copy(self)
        other._is_rough, other._last = True, None
        return Likelihood.near_best(other, theta, rough)

    def complete(self, theta: Array, tolerance: float = _FOR_SCORE) -> Array:
        """Append â to each θ of a batch."""
        parts = self._in_chunks(lambda x: self._maximise(x, tolerance, False).whole, theta)
        return np.hstack(parts)

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        tolerance = _FOR_VALUE if follow else FOR_DRAWS
        if score:
            tolerance = _FOR_SCORE if self.batch_size > 1 else _FOR_COSTLY_SCORE
        best = self._maximise(theta, FOR_DRAWS if self._is_rough else tolerance, follow)
        return best.value, best.score[: len(theta)]

    def _coefficient_information(self, theta: Array) -> Array:
        point = self.marginal.mode(self.complete(theta, FOR_DRAWS))
        curvature = BaselineCurvature(point, self._directions)
        links = curvature.coefficient_links
        explained = links.transpose(2, 1, 0) @ curvature.solve(links).transpose(2, 0, 1)
        return np.asarray(point.coefficient_information() - explained)

    @cached_property
    def _directions(self) -> Array:
        return cosines(self._hazard.risk, _COSINES)

    def _maximise(self, theta: Array, tolerance: float, follow: bool) -> _Iterate:
        if (home := self._trail.home) is not None and not self.knows_exactly:
            self._search(home[:, None], _FOR_SCORE, follow=True)
            self._trail.home = None
        return self._search(theta, tolerance, follow and not self._is_settled)

    def _search(self, theta: Array, tolerance: float, follow: bool) -> _Iterate:
        # 1. Start from Breslow's estimate, with the effects as they were at the last θ.
        hazard, trail, extended = self._hazard, self._trail, self.extended
        coefficients = self.parameters.unpack(theta).coefficients
        if self.knows_exactly or trail.rates is None:
            start = hazard.start(extended.columns @ coefficients + extended.offset)
        else:
            moved = trail.rates * np.exp(extended.columns @ (coefficients - trail.coefficients))
            start = trail.baseline + hazard.for_rates(moved)
        best = _Iterate.of(self.marginal, np.vstack([theta, start]), follow)
        if self.knows_exactly:
            return best

        # 2. Take quasi-Newton steps.
        curvature = BaselineCurvature(self.marginal.mode(best.whole), self._directions)
        most_steps = _MOST_STEPS if tolerance < FOR_DRAWS else _MOST_ROUGH_STEPS
        best, found = maximise_batch(replace(best, curvature=curvature), tolerance, most_steps)
        if follow and found.all():
            rates = BaselineCurvature(self.marginal.mode(best.whole), self._directions).rates
            shift = best.position - hazard.for_rates(rates)
            trail.coefficients, trail.baseline, trail.rates = coefficients, shift, rates
        return replace(best, value=np.where(found, best.value, -np.inf))


@dataclass
class _Iterate:
    """A batch of baselines on their way to â, by L-BFGS from `BaselineCurvature`."""

    marginal: Marginal
    whole: Array  # θ and a
    value: Array
    score: Array
    follow: bool
    curvature: BaselineCurvature | None = None
    steps: tuple[tuple[Array, Array, Array], ...] = ()  # each with the score's fall, and 1/(s′y)

    @classmethod
    def of(cls, marginal: Marginal, whole: Array, follow: bool) -> _Iterate:
        value, score = marginal._evaluate(whole, True, follow)
        is_valid = np.isfinite(value) & np.isfinite(score.sum(axis=0))
        return cls(marginal, whole, np.where(is_valid, value, -np.inf), score, follow)

    @property
    def position(self) -> Array:
        return self.whole[self.marginal.parameters.size :]

    @property
    def gradient(self) -> Array:
        return self.score[self.marginal.parameters.size :]

    def newton_step(self) -> tuple[Array, Array]:
        assert self.curvature is not None
        if np.abs(self.position - self.curvature.point.joint.baseline).max() > _STALE:
            point = self.marginal.mode(self.whole)
            self.curvature, self.steps = BaselineCurvature(point, self.curvature.directions), ()
        rest, shares = self.gradient.copy(), []
        for step, fall, weight in reversed(self.steps):
            shares.append(weight * _dot(step, rest))
            rest -= shares[-1] * fall
        move = self.curvature.solve(rest[:, None])[:, 0]
        for (step, fall, weight), share in zip(self.steps, reversed(shares), strict=True):
            move += (share - weight * _dot(fall, move)) * step
        length = np.sqrt(np.abs(_dot(move, self.gradient)))
        move /= np.maximum(np.abs(move).max(axis=0) / _LONGEST_STEP, 1)
        return move, np.where(np.isfinite(self.value), length, np.nan)

    def at(self, position: Array) -> _Iterate:
        theta = self.whole[: self.marginal.parameters.size]
        whole, moved = np.vstack([theta, position]), (position != self.position).any(axis=0)
        if moved.all():
            new = self.of(self.marginal, whole, self.follow)
        else:
            new = replace(self, whole=whole, value=self.value.copy(), score=self.score.copy())
            if moved.any():
                some = self.of(self.marginal, whole[:, moved], False)
                new.value[moved], new.score[:, moved] = some.value, some.score
        step, fall = position - self.position, self.gradient - new.gradient
        product = _dot(step, fall)
        is_curved = (product > 0) & np.isfinite(self.value + new.value + product)
        if not is_curved.all():
            step, fall = np.where(is_curved, step, 0), np.where(is_curved, fall, 0)
        learnt = step, fall, 1 / np.where(is_curved, product, np.inf)
        return replace(new, curvature=self.curvature, steps=(*self.steps, learnt)[-_MEMORY:])

    def fall(self, start: _Iterate) -> Array:
        # Where the value is too noisy to show a rise, the mean of the two slopes decides.
        noise = _DISAGREEMENT * self.marginal.noise + ROUNDING * (1 + np.abs(start.value))
        moves = self.position - start.position
        slopes = _dot(start.gradient + self.gradient, moves)
        falls = start.value - self.value + np.where(slopes >= 0, -noise, noise)
        return np.where(moves.any(axis=0), falls, 0)[None]


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("kb,kb->b", left, right))
