"""The enhanced Laplace approximation: the importance sum around the mode, with chosen points.

The *inner* effects, those of the leading grouping, are integrated level by level by quadrature.
The *outer* ones, all the rest, take quadrature or Sobol points in each independent block. Both
follow the normal approximation at the mode as θ moves, while their standard points stay fixed.

The score is Fisher's identity, E ∂ℓe/∂θ, plus the change that comes from the points following θ.
That change has mean zero, by E ∇ℓe = 0 and E ∇ℓe·(z − z̃)′ = −I, and it cancels all the noise of a
normal integrand. What is left to estimate is only the small difference from Laplace.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.likelihood.extended import Slopes
from hglm.likelihood.laplace import LaplaceLikelihood, add_moving_mode, skewness_pull
from hglm.likelihood.levels import LevelQuadrature
from hglm.likelihood.mode import ModeSearch, Point
from hglm.likelihood.protocol import batch_size
from hglm.likelihood.random_part import Entries, RandomPart
from hglm.numerics.rules import BlockPoints, Rule
from hglm.numerics.stacks import product, transpose

_WAVE = 400_000  # rows, over the chunks of outer points whose results are held at once


@dataclass
class _Means:
    """Means under z | y, or under the inner effects given each of some outer points."""

    slopes: Slopes
    gradient: Array  # of ∇ℓe
    spread: Entries  # of H⁻¹∇ℓe·(z − z̃)′, symmetrised: −H⁻¹ if the rule were exact

    def arrays(self) -> list[Array]:
        """List the means of rows, then of levels, of nodes and of entries."""
        slopes = self.slopes
        rows = [slopes.predictor] + ([] if slopes.log_scale is None else [slopes.log_scale])
        return [*rows, *slopes.loadings, slopes.shape, self.gradient, *self.spread]

    def holding(self, arrays: list[Array]) -> _Means:
        *rest, shape, gradient, diagonal, off = arrays
        log_scale = None if self.slopes.log_scale is None else rest.pop(1)
        return _Means(Slopes(rest[0], log_scale, rest[1:], shape), gradient, (diagonal, off))


@dataclass(frozen=True)
class _Sum:
    """The importance sum of each block over some outer points."""

    log_total: Array
    log_squares: Array
    means: _Means | None


class ElaLikelihood(LaplaceLikelihood):
    """ℓ by an inner rule, outer points, or both."""

    def __init__(
        self,
        search: ModeSearch,
        inner: tuple[LevelQuadrature, Rule] | None,
        outer: BlockPoints | None,
    ) -> None:
        super().__init__(search)
        self._inner, self._outer = inner, outer
        self._n_inner = 0 if inner is None else inner[0].factor.span.stop
        self._weighed: tuple[Array, float] | None = None  # the last θ and its effective size
        self._chunk = batch_size((self.n_rows + len(self.extended.random.rows)) // 5)
        # The score differs from the value's slope by about the rule's error.
        self.slack = 0.02 if outer is None else 0.5
        if inner is not None:
            self.work += self.extended.observations.n_rows * len(inner[1].log_weights) // 8
        if outer is not None:
            self.work *= outer.size
            self._block_codes = _block_codes(self.extended.random, self.extended.parameters.scale)

    @property
    def batch_size(self) -> int:
        return super().batch_size if self._outer is None else 1

    def effective_size(self, theta: Array) -> float:
        """Give the least effective sample size of any block's outer points."""
        if self._weighed is None or not np.array_equal(self._weighed[0], theta):
            self._weighed = None
            with np.errstate(all="ignore"):
                self._evaluate(theta[:, None], score=False, follow=True)
        return np.nan if self._weighed is None else self._weighed[1]

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        mode = self.search.find(theta, follow=follow)
        point = mode.point
        if not mode.found.any():
            return np.full(theta.shape[1], -np.inf), theta
        if self._outer is None:
            terms, means = self._given_outer(point, self._root(point), point.z, point.eta, score)
        else:
            total = self._sum_outer(point, score)
            terms, means = total.log_total, total.means
            if follow:
                self._weighed = (
                    theta[:, 0].copy(),
                    float(np.exp(2 * terms - total.log_squares).min()),
                )
        value = terms.sum(axis=0) + point.joint.constant - 0.5 * point.factor.logdet
        value = np.where(mode.found, value, -np.inf)
        if means is None:
            return value, theta
        diagonal, off = point.factor.selected_inverse()
        spread = (diagonal + means.spread[0], off + means.spread[1])
        add_moving_mode(means.slopes, point, means.gradient, spread)
        return value, point.joint.score(means.slopes)

    def _root(self, point: Point) -> Array | None:
        """Give C for each inner level, where CC′ is its covariance given the outer effects."""
        if self._inner is None:
            return None
        factor = self._inner[0].factor
        units = np.zeros((len(point.z), factor.width, point.z.shape[1]))
        factor.view(units)[...] = np.eye(factor.width)[:, None, :, None]
        return factor.view(point.factor.colour(units)).swapaxes(1, 2)

    def _given_outer(
        self, point: Point, root: Array | None, z: Array, eta: Array, score: bool
    ) -> tuple[Array, _Means | None]:
        """Integrate the inner effects around z, and give each block's log integrand and means."""
        joint, random = point.joint, point.joint.random
        prior, batch = joint.prior(z, int(score)), z.shape[1]
        blocks: list[Array | None] = [None] * len(random.pairs)
        if self._inner is None or root is None:
            rows = joint.rows(eta, int(score))
            terms = random.row_blocks.sum(rows[0]) + random.node_blocks.sum(prior[0])
            if not score:
                return terms, None
            collected, scale = random.collect(rows[1]), joint.scale_slopes(eta, 0)
            slopes = joint.slopes(z, rows[1], collected, scale[0] if scale else None)
            gradient = joint.gradient(collected, prior[1])
            return terms, _Means(slopes, gradient, random.entries(blocks, batch))

        quadrature, rule = self._inner
        factor, index = quadrature.factor, quadrature.index
        affine = np.empty((factor.width, 1 + factor.width, factor.n_levels, batch))
        affine[:, 0], affine[:, 1:] = factor.view(z), root
        levels = quadrature.integrate(joint, eta, affine, rule, score)
        prior[0][factor.span] = 0
        factor.view(prior[0])[0] = levels.log_integral
        terms = random.node_blocks.sum(prior[0])
        if not score:
            return terms, None

        slope, log_scale = levels.slope[:-1], None if joint.scale is None else levels.log_scale[:-1]
        # Only the outer effects need these sums; the inner ones' are in the moments.
        collected = np.zeros_like(z) if self._outer is None else random.collect(slope)
        slopes = joint.slopes(z, slope, collected, log_scale)
        slopes.loadings[index] = product(levels.data_moments, transpose(affine))
        factor.view(slopes.shape)[...] = levels.shape
        moments = product(transpose(joint.loadings[index]), levels.data_moments)
        moments += levels.prior_moments
        gradient = joint.gradient(collected, prior[1])
        factor.view(gradient)[...] = moments[:, 0]
        spread = product(product(root, transpose(root)), product(moments[:, 1:], transpose(root)))
        blocks[index] = 0.5 * (spread + transpose(spread))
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
            terms, means = self._given_outer(point, root, z, joint.predictor(z), score)
            if means is not None:
                gradient = means.gradient.copy()
                gradient[: self._n_inner] = 0
                diagonal, off = random.outer(point.factor.solve(gradient), deviation)
                means.spread = (means.spread[0] + diagonal, means.spread[1] + off)
            terms += log_weights
            return self._pool(terms, 2 * terms, means)

        starts, total = range(0, outer.size, self._chunk), None
        wave = int(np.clip(_WAVE // self.n_rows, 1, 32))
        for first in range(0, len(starts), wave):
            for part in map_threads(sum_chunk, starts[first : first + wave]):
                total = part if total is None else self._merge(total, part)
        assert total is not None
        return total

    def _centre(self, point: Point) -> Array:
        """Give the outer effects' mean, to first order, in standard deviations from their mode."""
        inverse = point.factor.selected_inverse()
        pull, _ = skewness_pull(point, point.joint.random.blocks(inverse), inverse[0])
        return np.asarray(np.clip(point.factor.whiten(pull)[self._n_inner :], -1.5, 1.5))

    def _pool(self, log_weights: Array, log_squares: Array, means: _Means | None) -> _Sum:
        """Average over the last axis, with each block's own weights."""
        log_total = np.logaddexp.reduce(log_weights, axis=1, keepdims=True)
        if means is not None and log_weights.shape[1] > 1:
            shares = np.nan_to_num(np.exp(log_weights - log_total))
            pooled = [
                x @ shares.T if len(shares) == 1 else (x * shares[codes]).sum(-1, keepdims=True)
                for x, codes in zip(means.arrays(), self._block_codes, strict=True)
            ]
            means = means.holding(pooled)
        return _Sum(log_total, np.logaddexp.reduce(log_squares, axis=1, keepdims=True), means)

    def _merge(self, total: _Sum, part: _Sum) -> _Sum:
        log_total, means = np.logaddexp(total.log_total, part.log_total), None
        if total.means is not None and part.means is not None:
            share = np.nan_to_num(np.exp(part.log_total - log_total))
            merged = []
            for old, new, codes in zip(
                total.means.arrays(), part.means.arrays(), self._block_codes, strict=True
            ):
                own = share if len(share) == 1 else share[codes]
                merged.append((1 - own) * old + own * new)
            means = total.means.holding(merged)
        return _Sum(log_total, np.logaddexp(total.log_squares, part.log_squares), means)


def _block_codes(random: RandomPart, scale: object) -> list[Array]:
    """Give the block of each element of the arrays that `_Means.arrays` lists."""
    nodes = random.node_blocks.codes
    rows = [random.row_blocks.codes] * (1 if scale is None else 2)
    levels = [nodes[factor.nodes[0]] for factor in random.factors]
    return [*rows, *levels, nodes, nodes, nodes, nodes[random.rows]]
