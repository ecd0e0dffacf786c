"""The enhanced Laplace approximation: the importance sum around the mode, with chosen points.

The *inner* effects, those of the leading grouping, are integrated level by level by quadrature.
The *outer* ones, all the rest, take quadrature or Sobol points in each independent block. Both
follow the normal approximation at the mode as θ moves, while their standard points stay fixed.

The score is Fisher's identity, E ∂ℓe/∂θ, plus the change that comes from the points following θ.
That change has mean zero, by E ∇ℓe = 0 and E ∇ℓe·(z − z̃)′ = −I, and it cancels all the noise of a
normal integrand. What is left to estimate is only the small difference from Laplace.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.design.random_part import Entries
from hglm.likelihood.extended import Point, Slopes
from hglm.likelihood.laplace import LaplaceLikelihood, add_moving_mode
from hglm.likelihood.levels import Levels
from hglm.likelihood.likelihood import Likelihood, batch_size
from hglm.likelihood.mode import Mode, ModeSearch
from hglm.numerics.rules import REPLICATES, BlockPoints, Rule
from hglm.numerics.stacks import product, transpose

_WAVE_ROWS = 400_000  # over the chunks of outer points whose results are held at once
_WAVE_CHUNKS = 32  # enough to keep every thread busy
OUTER_NANOSECONDS = 35.0  # for each number of work, where many points share one search for a mode
_NODE_NANOSECONDS = 30.0  # for a row at one node
_SAME_WEIGHTS = 1e-3  # a move in the working θ that leaves the effective sample size as it was
_MOST_SHIFT = 1.5  # standard deviations: past this the first-order mean cannot be trusted
# The score differs from the value's slope by about the rule's error.
QUADRATURE_NOISE, _OUTER_NOISE = 0.02, 0.5


@dataclass
class _Means:
    """Means under z | y, or under the inner effects given each of some outer points."""

    slopes: Slopes
    gradient: Array  # of ∇ℓe
    moments: Entries  # of H⁻¹∇ℓe·(z − z̃)′, symmetrised: −H⁻¹ if the rule were exact

    def map(self, function: Callable[..., Array], *others: _Means) -> _Means:
        slopes, gradient, moments = zip(*(vars(x).values() for x in (self, *others)), strict=True)
        diagonal, off = map(function, *moments)
        return _Means(slopes[0].map(function, *slopes[1:]), function(*gradient), (diagonal, off))


@dataclass(frozen=True)
class _Sum:
    """The importance sum of each block over some outer points."""

    log_total: Array
    log_squares: Array
    means: _Means | None


class ElaLikelihood(LaplaceLikelihood):
    """ℓ by an inner rule, outer points, or both. `proposal` may stand in for the mode."""

    is_replicate = False  # whether its points are a share of another's
    _kept: tuple[Array, _Sum] | None = None  # if so, its last θ and sum

    def __init__(
        self,
        search: ModeSearch,
        inner: tuple[Levels, Rule] | None,
        outer: BlockPoints | None,
        proposal: Callable[..., Mode] | None = None,
    ) -> None:
        super().__init__(search)
        self._find = proposal or search.find
        self._inner, self._outer = inner, outer
        self.replicates: Callable[[], list[Likelihood | None]] = list
        self._n_inner = 0 if inner is None else inner[0].term.span.stop
        self._weighed: tuple[Array, float] | None = None  # the last θ and its effective size
        self._chunk = batch_size((self.n_rows + len(self.extended.random.rows)) // 5)
        self.noise = QUADRATURE_NOISE if outer is None else _OUTER_NOISE
        if inner is not None:
            search_time = self.nanoseconds * self.work
            n_points = self.n_rows * len(inner[1].log_weights)
            self.work += n_points // 8
            cost = self.extended.observations.family.cost
            self.nanoseconds = (search_time + _NODE_NANOSECONDS * cost * n_points) / self.work
        if outer is not None:
            self.work *= outer.size
            self.nanoseconds = OUTER_NANOSECONDS * self.extended.observations.family.cost
            nodes, links = self.extended.random.node_blocks.codes, self.extended.random.rows
            self._blocks = _Means(self.extended.slope_blocks, nodes, (nodes, nodes[links]))

    @property
    def batch_size(self) -> int:
        return super().batch_size if self._outer is None else 1

    def effective_size(self, theta: Array) -> float:
        """Give the least effective sample size of any block's outer points."""
        if self._weighed is None or np.abs(self._weighed[0] - theta).max() > _SAME_WEIGHTS:
            self._weighed = None
            with np.errstate(all="ignore"):
                self._evaluate(theta[:, None], score=False, follow=True)
        return np.nan if self._weighed is None else self._weighed[1]

    def _at(self, mode: Mode, score: bool, follow: bool) -> tuple[Array, Array]:
        point, theta = mode.point, mode.point.joint.theta
        if not mode.found.any():
            return np.full(theta.shape[1], -np.inf), theta
        if self._outer is None:
            terms, means = self._given_outer(point, self._root(point), point.z, point.eta, score)
        else:
            total = self._from_replicates(theta) if score else None
            total = total or self._sum_outer(point, score)
            if self.is_replicate and score and follow and total.means is not None:
                self._kept = theta.copy(), replace(total, means=total.means.map(np.asarray))
            terms, means = total.log_total, total.means
            if follow:
                sizes = np.exp(2 * terms - total.log_squares)
                self._weighed = theta[:, 0].copy(), float(sizes.min())
        value = terms.sum(axis=0) + point.joint.constant - 0.5 * point.factor.logdet
        value = np.where(mode.found, value, -np.inf)
        if means is None:
            return value, theta
        diagonal, off = point.factor.selected_inverse()
        covariance = (diagonal + means.moments[0], off + means.moments[1])
        add_moving_mode(means.slopes, point, means.gradient, covariance)
        return value, point.joint.score(means.slopes)

    def _from_replicates(self, theta: Array) -> _Sum | None:
        """Join the replicates' sums, if they have just been found here to measure the error."""
        parts = [part for part in self.replicates() if isinstance(part, ElaLikelihood)]
        sums = [x._kept[1] for x in parts if x._kept and np.array_equal(x._kept[0], theta)]
        if len(sums) < REPLICATES:
            return None
        for part in parts:
            part._kept = None
        total, log_share = reduce(self._merge, sums), -np.log(REPLICATES)
        return _Sum(total.log_total + log_share, total.log_squares + 2 * log_share, total.means)

    def _root(self, point: Point) -> Array | None:
        """Give C for each inner level, where CC′ is its covariance given the outer effects."""
        if self._inner is None:
            return None
        term = self._inner[0].term
        units = np.zeros((len(point.z), term.width, point.z.shape[1]))
        term.view(units)[...] = np.eye(term.width)[:, None, :, None]
        return term.view(point.factor.colour(units)).swapaxes(1, 2)

    def _given_outer(
        self, point: Point, root: Array | None, z: Array, eta: Array, score: bool
    ) -> tuple[Array, _Means | None]:
        """Integrate the inner effects around z, and give each block's log integrand and means."""
        joint, random = point.joint, point.joint.random
        prior, batch = joint.prior(z, int(score)), z.shape[1]
        blocks: list[Array | None] = [None] * len(random.pairs)
        if self._inner is None or root is None:
            rows = joint.density.with_slopes(eta) if score else joint.density(eta, 0)
            terms = random.row_blocks.sum(rows[0]) + random.node_blocks.sum(prior[0])
            if not score:
                return terms, None
            sums = random.zt_times(rows[1])
            slopes = joint.slopes(z, rows[1], sums, rows[2])
            gradient = joint.gradient(sums, prior[1])
            return terms, _Means(slopes, gradient, random.entries(blocks, batch))

        quadrature, rule = self._inner
        term, index = quadrature.term, quadrature.index
        affine = np.empty((term.width, 1 + term.width, term.n_levels, batch))
        affine[:, 0], affine[:, 1:] = term.view(z), root
        levels = quadrature.integrate(joint, eta, affine, rule, score)
        prior[0][term.span] = 0
        term.view(prior[0])[0] = levels.log_integral
        terms = random.node_blocks.sum(prior[0])
        if not score:
            return terms, None

        slope = levels.slope[:, :-1]
        # Only the outer effects need these sums; the inner ones' are in the moments.
        sums = np.zeros_like(z) if self._outer is None else random.zt_times(slope)
        slopes = joint.slopes(z, slope, sums, levels.held[:, :-1])
        slopes.loadings[index] = product(levels.data_moments, transpose(affine))
        slopes.shapes[index] = levels.shapes
        moments = product(transpose(joint.loadings[index]), levels.data_moments)
        moments += levels.prior_moments
        gradient = joint.gradient(sums, prior[1])
        term.view(gradient)[...] = moments[:, 0]
        block = product(product(root, transpose(root)), product(moments[:, 1:], transpose(root)))
        blocks[index] = 0.5 * (block + transpose(block))
        return terms, _Means(slopes, gradient, random.entries(blocks, batch))

    def _sum_outer(self, point: Point, score: bool) -> _Sum:
        outer, joint, random = self._outer, point.joint, point.joint.random
        assert outer is not None
        root, centre = self._root(point), self._centre(point)

        def sum_chunk(start: int) -> _Sum:
            points, log_weights = outer.take(start, start + self._chunk)
            standard = np.zeros((len(point.z), points.shape[1]))
            standard[self._n_inner :] = points + centre
            # With zeros for the inner effects, this puts them at their mean given the outer ones.
            deviation = point.factor.colour(standard)
            z = point.z + deviation
            terms, means = self._given_outer(point, root, z, joint.predictors(z), score)
            if means is not None:
                gradient = means.gradient.copy()
                gradient[: self._n_inner] = 0
                diagonal, off = random.outer(point.factor.solve(gradient), deviation)
                means.moments = (means.moments[0] + diagonal, means.moments[1] + off)
            terms += log_weights
            return self._pool(terms, 2 * terms, means)

        starts, total = range(0, outer.size, self._chunk), None
        wave = int(np.clip(_WAVE_ROWS // self.n_rows, 1, _WAVE_CHUNKS))
        for first in range(0, len(starts), wave):
            for part in map_threads(sum_chunk, starts[first : first + wave]):
                total = part if total is None else self._merge(total, part)
        assert total is not None
        return total

    def _centre(self, point: Point) -> Array:
        """Give the outer effects' mean, to first order, in standard deviations from their mode."""
        shifts = point.factor.whiten(point.mode_skewness[0])[self._n_inner :]
        return np.asarray(np.clip(shifts, -_MOST_SHIFT, _MOST_SHIFT))

    def _pool(self, log_weights: Array, log_squares: Array, means: _Means | None) -> _Sum:
        """Average over the last axis, with each block's own weights."""
        log_total = np.logaddexp.reduce(log_weights, axis=1, keepdims=True)
        if means is not None and log_weights.shape[1] > 1:
            shares = np.nan_to_num(np.exp(log_weights - log_total))

            def average(x: Array, blocks: Array) -> Array:
                if len(shares) == 1:
                    return np.asarray(x @ shares.T)
                return np.asarray((x * shares[blocks]).sum(axis=-1, keepdims=True))

            means = means.map(average, self._blocks)
        return _Sum(log_total, np.logaddexp.reduce(log_squares, axis=1, keepdims=True), means)

    def _merge(self, total: _Sum, part: _Sum) -> _Sum:
        log_total, means = np.logaddexp(total.log_total, part.log_total), None
        if total.means is not None and part.means is not None:
            share = np.nan_to_num(np.exp(part.log_total - log_total))

            def mix(old: Array, new: Array, blocks: Array) -> Array:
                weight = share if len(share) == 1 else share[blocks]
                return np.asarray((1 - weight) * old + weight * new)

            means = total.means.map(mix, part.means, self._blocks)
        return _Sum(log_total, np.logaddexp(total.log_squares, part.log_squares), means)
