"""The plain Monte Carlo ELA: ℓ_B = Σ over blocks of log mean Le(z_b)/q(z_b), for independent draws.

The proposal q has the mode and curvature of z | y. It follows θ while its random numbers stay
fixed, so ℓ_B is smooth, and the score here is its derivative.

The normal proposal is N(z̃, H⁻¹). The conjugate one draws each effect that is not normal from the
law of its skewed kind that has its mode and curvature given the others, and the normal effects from
their normal approximation given those. For a gamma effect of a Poisson response, or an
inverse-gamma effect of a gamma response, that law is the effect's conditional distribution.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.likelihood.extended import Point, Slopes
from hglm.likelihood.laplace import LaplaceLikelihood, add_moving_mode
from hglm.likelihood.mode import Mode, ModeSearch
from hglm.likelihood.proposals import CONJUGATE_LAWS, Law, Stack, find_stacks
from hglm.numerics.rules import log_normal_density

_CHUNK_WORK = 40_000  # numbers in one array of a chunk of draws
_WAVE = 16  # chunks whose results are held at once
_STEP = 1e-4  # of the differences in a law's skew and mode

Key = str | tuple[str, int]


@dataclass(frozen=True)
class _Skewed:
    """The nodes of one random column that are drawn from a conjugate law."""

    law: Law
    grouping: int
    column: int
    nodes: Array


@dataclass(frozen=True)
class _Sum:
    """Each block's sum of weights and of their squares, and the weighted means of a score."""

    log_total: Array
    log_squares: Array
    means: dict[Key, tuple[Array, Array]]  # each with the block of its first axis
    slopes: tuple[Slopes, Slopes] | None = None  # likewise

    def merge(self, other: _Sum) -> _Sum:
        log_total = np.logaddexp(self.log_total, other.log_total)
        share = np.nan_to_num(np.exp(other.log_total - log_total))

        def mix(old: Array, new: Array, blocks: Array, trailing: int = 1) -> Array:
            weight = share[blocks].reshape(-1, *[1] * trailing)
            return np.asarray((1 - weight) * old + weight * new)

        means = {
            key: (mix(old, other.means[key][0], blocks, old.ndim - 1), blocks)
            for key, (old, blocks) in self.means.items()
        }
        slopes = self.slopes
        if slopes and other.slopes:
            slopes = slopes[0].map(mix, other.slopes[0], slopes[1]), slopes[1]
        return _Sum(log_total, np.logaddexp(self.log_squares, other.log_squares), means, slopes)


class MonteCarloLikelihood(LaplaceLikelihood):
    """ℓ_B for one seed. Each `replicate` of that seed has independent draws of its own."""

    noise = 1e-7  # ℓ_B feels the tolerance of the mode
    batch_size = 1

    def __init__(
        self, search: ModeSearch, draws: int, proposal: str | None, seed: int, replicate: int | None
    ) -> None:
        super().__init__(search)
        random = self.extended.random
        self._draws, self._seed = draws, (seed, 0 if replicate is None else 1 + replicate)
        self._skewed = [
            _Skewed(CONJUGATE_LAWS[effect.name], index, column, term.nodes[column])
            for index, term in enumerate(random.terms)
            for column, effect in enumerate(term.effects)
            if proposal == "conjugate" and not effect.is_normal
        ]
        self._is_normal = np.ones(random.n_nodes, bool)
        for skewed in self._skewed:
            self._is_normal[skewed.nodes] = False
        self._stacks = find_stacks(random, self._is_normal)
        widest = max(stack.nodes.shape[1] for stack in self._stacks)
        self._chunk = max(_CHUNK_WORK // max(len(self.extended.offset), random.n_nodes), widest)
        self._chunk = min(self._chunk, max(1, 50 * _CHUNK_WORK // len(self.extended.offset)))
        self.work *= draws

    def effective_size(self, theta: Array) -> float:
        """Give the least effective sample size of any block."""
        with np.errstate(all="ignore"):
            total = self._sum(self._proposal(self.search.find(theta[:, None]).point), score=False)
            return float(np.exp(2 * total.log_total - total.log_squares).min())

    def _at(self, mode: Mode, score: bool, follow: bool) -> tuple[Array, Array]:
        theta = mode.point.joint.theta
        if not mode.found[0]:
            return np.full(1, -np.inf), theta
        proposal = self._proposal(mode.point)
        total = self._sum(proposal, score)
        value = (total.log_total - np.log(self._draws)).sum() + np.log(proposal.widths).sum()
        value = value + mode.point.joint.constant
        if total.slopes is None:
            return value, theta
        means = {key: mean for key, (mean, _) in total.means.items()}
        return value, proposal.score(total.slopes[0], means)

    def _proposal(self, point: Point) -> _Proposal:
        return _Proposal(point, self._stacks, self._skewed, self._is_normal)

    def _sum(self, proposal: _Proposal, score: bool) -> _Sum:
        def sum_chunk(start: int) -> _Sum:
            rng = np.random.default_rng([*self._seed, start])
            return proposal.sample(rng, min(self._chunk, self._draws - start), score)

        starts, total = range(0, self._draws, self._chunk), None
        for first in range(0, len(starts), _WAVE):
            for part in map_threads(sum_chunk, starts[first : first + _WAVE]):
                total = part if total is None else total.merge(part)
        assert total is not None
        return total


class _Proposal:
    """q at one θ: it samples, and turns the means of a sample into the score."""

    def __init__(
        self, point: Point, stacks: list[Stack], skewed: list[_Skewed], is_normal: Array
    ) -> None:
        self._point, self._stacks, self._skewed, self._is_normal = point, stacks, skewed, is_normal
        entries = point.curvature()
        self._roots = [stack.root(entries) for stack in stacks]
        self.widths = np.empty_like(point.z)  # the diagonal of T
        for stack, root in zip(stacks, self._roots, strict=True):
            self.widths[stack.nodes, 0] = np.einsum("sii->si", root)
        self._sigma = np.zeros_like(point.z)
        for column in skewed:
            loading = point.joint.loadings[column.grouping]
            self._sigma[column.nodes] = loading[column.column, column.column]

    def sample(self, rng: np.random.Generator, count: int, score: bool) -> _Sum:
        joint, random = self._point.joint, self._point.joint.random
        standard, log_density = np.empty((2, random.n_nodes, count))
        normal = rng.standard_normal((int(self._is_normal.sum()), count))
        standard[self._is_normal], log_density[self._is_normal] = normal, log_normal_density(normal)
        numbers = [skewed.law.numbers(rng, (len(skewed.nodes), count)) for skewed in self._skewed]
        for skewed, fixed in zip(self._skewed, numbers, strict=True):
            standard[skewed.nodes], log_density[skewed.nodes] = self._draw(skewed, fixed)
        z = np.repeat(self._point.z, count, axis=1)
        for stack, root in zip(self._stacks, self._roots, strict=True):
            multiply = np.multiply if root.shape[1] == 1 else np.matmul
            z[stack.nodes] += multiply(root, standard[stack.nodes])

        eta = joint.predictors(z)
        rows, prior = joint.density(eta, int(score)), joint.prior(z, int(score))
        logs = random.row_blocks.sum(rows[0]) + random.node_blocks.sum(prior[0] - log_density)
        top = np.fmax.reduce(logs, axis=1, keepdims=True)
        weights = np.nan_to_num(np.exp(logs - top))  # a draw outside the mean's range has none
        total, top = weights.sum(axis=1), np.nan_to_num(top[:, 0])
        sums = top + np.log(total), 2 * top + np.log((weights**2).sum(axis=1))
        if not score:
            return _Sum(*sums, {})

        weights /= np.maximum(total, 1)[:, None]
        row_blocks, blocks = random.row_blocks.codes, random.node_blocks.codes
        by_row, by_node = weights[row_blocks], weights[blocks]
        slope, held = _weigh(by_row, rows[1]), _weigh(by_row, joint.density.held_slopes(eta, 0)[0])
        in_levels, places = random.zt_times(slope), joint.extended.slope_blocks
        slopes = joint.slopes(z, slope, in_levels, held)
        shapes = zip(slopes.shapes, places.shapes, strict=True)
        slopes.shapes = [_weigh(weights[b], x) for x, b in shapes]
        gradient = joint.gradient(in_levels, _weigh(by_node, prior[1]))
        terms: dict[Key, tuple[Array, Array]] = {"gradient": (gradient, blocks)}
        for i, (skewed, fixed) in enumerate(zip(self._skewed, numbers, strict=True)):
            adjoint = gradient[skewed.nodes] * self.widths[skewed.nodes]
            for name in ("skew", "mode")[: skewed.law.n_gammas]:  # only the beta law feels ṽ
                ahead, behind = (self._draw(skewed, fixed, **{name: h}) for h in (_STEP, -_STEP))
                change = adjoint * (ahead[0] - behind[0])
                change -= _weigh(by_node[skewed.nodes], ahead[1] - behind[1])
                terms[name, i] = change / (2 * _STEP), blocks[skewed.nodes]
        means = {key: (x.sum(axis=-1, keepdims=True), codes) for key, (x, codes) in terms.items()}
        for i, stack in enumerate(self._stacks):
            moments = gradient[stack.nodes] @ standard[stack.nodes].swapaxes(1, 2)
            means["root", i] = moments, blocks[stack.nodes[:, 0]]
        return _Sum(*sums, means, (slopes.map(lambda x: x.sum(axis=-1, keepdims=True)), places))

    def score(self, slopes: Slopes, means: dict[Key, Array]) -> Array:
        """Add to the mean score of ℓe what comes from the draws following z̃, H and σ."""
        point, random = self._point, self._point.joint.random
        gradient, covariance = means["gradient"], random.entries([None] * len(random.pairs), 1)
        for i, (stack, root) in enumerate(zip(self._stacks, self._roots, strict=True)):
            stack.pull_back(root, means["root", i], covariance)
        for i, skewed in enumerate(self._skewed):
            sigma, width = self._sigma[skewed.nodes], self.widths[skewed.nodes]
            in_skew, in_mode = means["skew", i], means.get(("mode", i), 0.0)
            in_sigma = in_skew * width + in_mode * point.z[skewed.nodes]
            slopes.shapes[skewed.grouping][skewed.column] += in_sigma
            covariance[0][skewed.nodes] += in_skew * sigma * width**3
            gradient[skewed.nodes] += in_mode * sigma
        add_moving_mode(slopes, point, gradient, covariance)
        return point.joint.score(slopes)

    def _draw(
        self, skewed: _Skewed, numbers: Array, skew: float = 0.0, mode: float = 0.0
    ) -> tuple[Array, Array]:
        """Draw from a conjugate law, whose κ and ṽ may be nudged."""
        sigma, width, z = (x[skewed.nodes] for x in (self._sigma, self.widths, self._point.z))
        return skewed.law.draw(numbers, sigma * width + skew, sigma * z + mode)


def _weigh(weights: Array, values: Array) -> Array:
    """Multiply, so that a draw of no weight counts for nothing even if its values are infinite."""
    return np.multiply(weights, values, out=np.zeros(values.shape), where=weights > 0)
