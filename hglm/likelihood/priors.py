"""What multiplies the likelihood in C1 and C2. Both are flat in the coefficients.

Each is a log density, up to a constant, in the variances and covariances of the groupings, a φ that
may vanish, and the working values of everything else.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from hglm._support.typing import Array
from hglm.design.blocks import ParameterBlock
from hglm.design.parameters import State
from hglm.design.terms import Prior
from hglm.likelihood.extended import Extended, Joint
from hglm.numerics.linalg import Cholesky
from hglm.numerics.stacks import positive_cholesky, product, semidefinite_cholesky, transpose

_STEP = 1e-3  # a relative change in V
_MOST_LOG_RATIO = 3.0  # of an importance weight, so that no one row can set a prior
_LEAST_TRACE = 1e-13  # of a change in log |V|: rounding error
_LEAST_CURVATURE = 1e-6  # of an information with a unit diagonal: the error of its differences


@dataclass(frozen=True)
class LogPrior:
    """factor + Σ ½ log |matrix|, for each θ of a batch. The matrices add over parts of a table."""

    factor: Array
    matrices: list[Array]  # each (B, d, d)
    is_differenced: bool = False  # whether the last matrix comes from differences
    # For each block of correlated effects, Cov(z | y) and I summed over levels: (B, 2, k, k)
    sums: list[Array] = field(default_factory=list)

    def __add__(self, other: LogPrior) -> LogPrior:
        matrices = list(map(np.add, self.matrices, other.matrices))
        return replace(self, matrices=matrices, sums=list(map(np.add, self.sums, other.sums)))

    @staticmethod
    def joined(parts: Sequence[LogPrior]) -> LogPrior:
        """Join those of several batches."""
        matrices = [np.concatenate(x) for x in zip(*(part.matrices for part in parts), strict=True)]
        sums = [np.concatenate(x) for x in zip(*(part.sums for part in parts), strict=True)]
        factor = np.concatenate([part.factor for part in parts])
        return replace(parts[0], factor=factor, matrices=matrices, sums=sums)

    @property
    def value(self) -> Array:
        total = self.factor + sum(few_groups_factor(x[:, 0] / x[:, 1, :1, :1]) for x in self.sums)
        for matrix in self.matrices:
            floor = _LEAST_CURVATURE * (self.is_differenced and matrix is self.matrices[-1])
            scales = np.sqrt(np.einsum("bii->bi", matrix))
            valid = np.isfinite(matrix).all(axis=(1, 2)) & (scales > 0).all(axis=1)
            unit = matrix / scales[:, :, None] / scales[:, None]
            curvatures = np.linalg.eigvalsh(np.where(valid[:, None, None], unit, 0))
            logs = 0.5 * np.log(np.maximum(curvatures, floor)) + np.log(scales)
            total = np.where(valid, total + logs.sum(axis=1), -np.inf)
        return total


def few_groups_factor(covariances: Array) -> Array:
    """Give the log of (|B|^½ / tr(I − B))^(k − 1), where B is the mean Cov(z | y) of k effects.

    With m groups Jeffreys' prior gives each coefficient a t law on m − k degrees of freedom, and
    |B| makes that the exact m − 1. The trace offsets how little volume lies near a zero covariance.
    """
    k = covariances.shape[1]
    shares = np.maximum(k - np.einsum("bii->b", covariances), _LEAST_TRACE)
    log_roots = np.log(np.einsum("bii->bi", positive_cholesky(covariances))).sum(axis=1)
    return np.asarray((k - 1) * (log_roots - np.log(shares)))


@dataclass(frozen=True)
class _Direction:
    """A change in one part of V: a grouping's covariance, or φ if `part` is past the groupings."""

    part: int
    change: Array
    rank: float  # roughly how many eigenvalues of V it moves


class ReferencePriors:
    """The priors of a model whose estimate is `theta`, with the predictors `eta` at the mode."""

    def __init__(self, extended: Extended, theta: Array, eta: Array) -> None:
        self._random, self._observations = extended.random, extended.observations
        self._parameters = parameters = extended.parameters
        self._eta, self._values = eta, parameters.unpack(theta[:, None]).response
        # φ is a part of V, unless it has random terms of its own. Correlated residuals are held
        # at each draw's values, and their own priors are in closed form.
        self._extended, is_correlated = extended, extended.visits is not None
        is_held = "scale" in self._random.predictors or is_correlated
        self._scale = None if is_held else parameters.scale
        self._is_proportional = (
            self._scale is not None
            and self._scale.covariates is None
            and self._observations.family.is_exponential_dispersion
        )
        free = [] if is_correlated else [b for b in parameters.response if b.labels]
        self._others = [b for b in free if b is not self._scale and not b.is_location]
        self._shapes_work = self._observations.n_rows * len(self._others)

    def work(self, method: str) -> int:
        """Count the numbers that one θ takes."""
        rows, d = self._observations.n_rows, self._parameters.dispersions.size
        if (patterns := self._extended.visits) is not None:
            per_pair = patterns.n_entries + 4 * self._random.pattern.cost
            return per_pair * len(self._random.pairs) + 1
        if method == "c2":
            is_by_row = self._scale is not None and self._scale.covariates is not None
            return rows * is_by_row + self._random.n_nodes + self._shapes_work
        rows *= self._scale is not None and not self._is_proportional
        differences = (1 + d * (d + 5) // 2) * int(self._random.pattern.cost + rows + 1)
        return differences // 4 + self._shapes_work

    def jeffreys(self, theta: Array) -> LogPrior:
        """Give |I_ττ|^½ of the working linear model, whose weights are those of the fit.

        Each block of correlated effects multiplies it by `few_groups_factor`.

        V is linear in φ and the covariances, so I_ττ is −½ the Hessian of log |V| along straight
        lines in them. Each ρ is held fixed in this, and has the arcsine law on its range.
        """
        state = self._parameters.unpack(theta)
        parts, slopes, factor = self._variances(state)
        factor = factor + self._common_factor(theta, flat=False)
        ranks = [term.n_levels for term in self._random.terms] + [self._observations.n_rows]
        directions = []
        for part, (block, slope) in enumerate(zip(self._blocks, slopes, strict=True)):
            changes, log_volume = block.directions(slope)
            rank = ranks[part] * (block.covariates is None)
            directions += [_Direction(part, change, rank) for change in changes]
            factor = factor - log_volume
        matrices, sums = self._shape_information(state), []
        if directions:
            priors, cross = self._random.priors(state.loadings, state.rhos), self._cross
            if self._extended.visits and (inverse := Joint(self._extended, theta).residual_inverse):
                cross = self._random.cross(inverse.entries[None, None])
            log_det, centre = self._log_det(parts, priors, cross)
            matrices.append(self._information(parts, directions, priors, cross, log_det))
            sums = [] if centre is None else list(self._correlated_sums(centre))
        return LogPrior(factor, matrices, bool(directions), sums)

    def _correlated_sums(self, factor: Cholesky) -> Iterator[Array]:
        random = self._random
        pairs = zip(random.terms, self._parameters.loadings, strict=True)
        for index, (term, block) in enumerate(pairs):
            for own in () if term.structure else block.correlated:
                total = random.blocks(factor.selected_inverse())[index][own, own].sum(axis=2).T
                yield np.stack([total, 0 * total + term.n_levels * np.eye(total.shape[1])], axis=1)

    def flat(self, theta: Array, scale_may_vanish: bool) -> LogPrior:
        """Be flat in the standard deviations and correlations of the effects, in ρ, and in log φ.

        Where the likelihood does not fall as φ goes to zero, √φ takes the place of log φ.
        """
        state = self._parameters.unpack(theta)
        parts, slopes, factor = self._variances(state)
        factor = factor + self._common_factor(theta, flat=True)
        matrices = self._shape_information(state)
        for block, variance, slope in zip(self._blocks, parts, slopes, strict=True):
            if block is self._scale and not scale_may_vanish:
                continue
            if block.covariates is None:
                factor = factor + block.log_flat_prior(variance)
            else:  # the area that a step in the coefficients sweeps in the standard deviations
                weights = (slope**2 / variance).reshape(variance.shape[-2:])
                x = block.covariates
                matrices.append(np.einsum("ia,ib,in->nab", x, x, weights, optimize=True))
        return LogPrior(factor, matrices)

    def _common_factor(self, theta: Array, *, flat: bool) -> Array:
        return np.asarray(self._parameters.log_prior(theta, flat=flat) + np.zeros(theta.shape[1]))

    @property
    def _blocks(self) -> list[ParameterBlock]:
        """Those that give a part of V."""
        return [*self._parameters.loadings, *filter(None, [self._scale])]

    def _variances(self, state: State) -> tuple[list[Array], list[Array], Array]:
        """Give each part of V, its slope in a log variance, and the log Jacobian of the parts.

        An effect whose spread stays bounded enters as λ/(1 + λ). The likelihood levels off as λ
        grows, and a prior that treated λ as a variance would leave infinite mass there.
        """
        parts, slopes, log_jacobian = [], [], np.zeros(1)
        groupings = zip(self._random.terms, self._blocks, state.loadings, strict=False)
        for term, block, loading in groupings:
            covariance = slope = product(loading, transpose(loading))
            for a in np.flatnonzero([effect.is_bounded for effect in term.effects]):
                if block.covariates is None:
                    log_jacobian = log_jacobian - 2 * np.log1p(covariance[a, a, 0])
                covariance[a, a] /= 1 + covariance[a, a]
                slope = covariance if block.covariates is None else covariance * (1 - covariance)
            parts.append(covariance)
            slopes.append(slope)
        if self._scale is not None:
            parts.append(np.exp(state.response[self._parameters.response.index(self._scale)]))
            slopes.append(parts[-1])
        return parts, slopes, log_jacobian

    def _shape_information(self, state: State) -> list[Array]:
        """Give the Fisher information in each other block of the response, given ṽ.

        It is the mean squared score, over the observed rows as importance draws from the fit. It
        dies away wherever the likelihood levels off, as when a t distribution becomes normal.
        """
        if not self._others:
            return []
        density, batch = self._observations.density(state.response), state.coefficients.shape[1]
        eta = self._eta + np.zeros(batch)
        for k, place in enumerate(density.random[1:], 1):
            eta[k] += state.response[place - 1] - self._values[place - 1]
        scores = [*density(eta, 1)[1], *density.held_slopes(eta, 0)[0]]
        by_place = dict(zip([*density.random, *density.held], scores, strict=True))
        log_densities, constants = self._log_densities(eta, state.response)
        log_ratios = (log_densities - self._fitted_log_densities) / self._observations.counts
        ratios, matrices = np.exp(np.minimum(log_ratios, _MOST_LOG_RATIO)), []
        for place, block in enumerate(self._parameters.response):
            if block in self._others:
                score = by_place[place + 1] + constants[place]
                score = score * np.exp(-state.response[place] * block.may_vanish)
                x = np.ones((len(score), 1)) if block.covariates is None else block.covariates
                squares = ratios * score**2 / self._observations.counts
                matrices.append(np.einsum("ia,ib,in->nab", x, x, squares, optimize=True))
        return matrices

    def _log_densities(self, eta: Array, values: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Give each row's whole log density, and the slopes of its normaliser."""
        rows = self._observations
        constant, *slopes = rows.row_normaliser(values)
        return rows.density(values)(eta, 0)[0] + constant, slopes

    @cached_property
    def _fitted_log_densities(self) -> Array:
        return self._log_densities(self._eta, self._values)[0]

    def _information(
        self,
        parts: list[Array],
        directions: list[_Direction],
        priors: Sequence[Prior],
        cross: list[Array],
        centre: Array,
    ) -> Array:
        """Difference log |V| forwards, which keeps V valid."""

        def log_det(*moves: tuple[_Direction, Array | float]) -> Array:
            moved = list(parts)
            for direction, step in moves:
                moved[direction.part] = moved[direction.part] + step * direction.change
            return self._log_det(moved, priors, cross)[0]

        moves = []
        for direction in directions:
            # A variance that is small beside the others needs a longer step to show in V.
            trace = np.abs(log_det((direction, _STEP)) - centre)
            longer = np.sqrt(direction.rank) * _STEP / np.maximum(trace, _LEAST_TRACE)
            moves.append((direction, _STEP * np.maximum(longer, 1)))
        single = [log_det(move) for move in moves]
        information = np.empty((len(centre), len(moves), len(moves)))
        for a, b in combinations_with_replacement(range(len(moves)), 2):
            bend = single[a] + single[b] - centre - log_det(moves[a], moves[b])
            information[:, a, b] = information[:, b, a] = bend / (moves[a][1] * moves[b][1])
        return information

    def _log_det(
        self, parts: Sequence[Array], priors: Sequence[Prior], cross: list[Array]
    ) -> tuple[Array, Cholesky | None]:
        """Give log |V|, less what does not depend on φ and the covariances, and H's factor."""
        random, counts = self._random, self._observations.counts
        if self._scale is None:
            total = np.zeros(1)
        elif self._is_proportional:
            cross = [block / parts[-1] for block in cross]
            total = self._observations.count * np.log(parts[-1][0])
        else:
            weights = self._weights_at(np.log(parts[-1]))
            ratios = np.where(self._weights[0, 0] > 0, weights[0, 0] / self._weights[0, 0], 1)
            cross, total = random.cross(weights), -(counts * np.log(ratios)).sum(axis=0)
        if not priors:
            return total, None
        loadings = [semidefinite_cholesky(covariance) for covariance in parts[: len(priors)]]
        factor = random.pattern.factor(*random.curvature(cross, loadings, priors))
        return total + factor.logdet, factor

    def _weights_at(self, log_scale: Array) -> Array:
        pairs = zip(self._parameters.response, self._values, strict=True)
        values = [log_scale if block is self._scale else value for block, value in pairs]
        return self._observations.working_weights(self._eta, values)

    @cached_property
    def _weights(self) -> Array:
        return self._weights_at(np.zeros((1, 1)))

    @cached_property
    def _cross(self) -> list[Array]:
        return self._random.cross(self._weights)
