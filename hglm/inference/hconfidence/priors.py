"""What multiplies the likelihood in C1 and C2. Both are flat in the coefficients.

Each is a log density, up to a constant, in the variances and covariances of the groupings, a φ that
may vanish, and the working values of everything else.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.dispersions import Loading, LogLinear, VanishingScale
from hglm.likelihood.parameters import State
from hglm.likelihood.priors import Prior
from hglm.likelihood.problem import Problem
from hglm.numerics.stacks import positive_cholesky, product, transpose

_STEP = 1e-3  # a relative change in V


class LogPrior(Protocol):
    """A log density for each θ of a batch."""

    work: int  # for one θ, as `Likelihood.work` counts it

    def __call__(self, theta: Array) -> Array: ...


@dataclass(frozen=True)
class Direction:
    """A change in one part of V: a grouping's covariance, or φ if `part` is past the groupings."""

    part: int
    change: Array
    rank: float  # roughly how many eigenvalues of V it moves


class Jeffreys:
    """|I_ττ|^½ of the working linear model, whose weights are those of the fit.

    V is linear in φ and the covariances, so I_ττ is −½ the Hessian of log |V| along straight lines
    in them. Each ρ is held fixed in this, and has the arcsine law on its range.
    """

    def __init__(self, problem: Problem, eta: Array) -> None:
        self._problem, self._eta = problem, eta
        self._random, self._observations = problem.extended.random, problem.extended.observations
        self._parameters = parameters = problem.parameters
        self._by_row = isinstance(parameters.scale, LogLinear | VanishingScale)
        self._weights = self._observations.working_weights(eta, None)
        self._cross = self._random.cross(self._weights)
        d = parameters.size - parameters.n_coefficients
        rows = self._observations.n_rows * self._by_row
        self.work = (1 + d * (d + 5) // 2) * int(self._random.pattern.cost + rows + 1) // 4

    def __call__(self, theta: Array) -> Array:
        state = self._parameters.unpack(theta)
        parts, total = _covariances(self._problem, state)
        total = total + _arcsine(self._problem, theta)
        if state.scale is not None:
            parts.append(state.scale)
        directions, log_volume = self._directions(parts)
        if not directions:
            return np.asarray(total + np.zeros(theta.shape[1]))
        groupings = zip(self._random.factors, state.loadings, state.rhos, strict=True)
        priors = [factor.prior(loading, rho) for factor, loading, rho in groupings]
        information, log_steps = self.information(parts, directions, priors)
        scales = np.sqrt(np.einsum("bii->bi", information))
        valid = np.isfinite(information).all(axis=(1, 2)) & (scales > 0).all(axis=1)
        unit = information / scales[:, :, None] / scales[:, None]
        curvatures = np.linalg.eigvalsh(np.where(valid[:, None, None], unit, 0))
        log_root = (0.5 * np.log(np.maximum(curvatures, 1e-6)) + np.log(scales)).sum(axis=1)
        return np.where(valid, total + log_root - log_steps - log_volume, -np.inf)

    def information(
        self, parts: list[Array], directions: list[Direction], priors: Sequence[Prior]
    ) -> tuple[Array, Array]:
        """Difference log |V| forwards, which keeps V valid. Give the steps' log volume too."""

        def log_det(*moves: tuple[Direction, Array | float]) -> Array:
            moved = list(parts)
            for direction, step in moves:
                moved[direction.part] = moved[direction.part] + step * direction.change
            return self._log_det(moved, priors)

        centre, steps = log_det(), []
        for direction in directions:
            # A variance that is small beside the others needs a longer step to show in V.
            trace = np.abs(log_det((direction, _STEP)) - centre)
            longer = np.sqrt(direction.rank) * _STEP / np.maximum(trace, 1e-13)
            steps.append(_STEP * np.maximum(longer, 1))
        moves = list(zip(directions, steps, strict=True))
        single = [log_det(move) for move in moves]
        information = np.empty((len(centre), len(moves), len(moves)))
        for a, b in combinations_with_replacement(range(len(moves)), 2):
            bend = single[a] + single[b] - centre - log_det(moves[a], moves[b])
            information[:, a, b] = information[:, b, a] = bend
        return information, np.log(steps).sum(axis=0)

    def _directions(self, parts: list[Array]) -> tuple[list[Direction], Array | float]:
        """Span the changes in V, and give the log volume that they span in the parameters."""
        design, scale = self._problem.design, self._parameters.scale
        directions: list[Direction] = []
        log_volume: Array | float = 0.0
        for index, grouping in enumerate(design.groupings):
            covariance, rank = parts[index], len(grouping.levels)
            if grouping.dispersion is not None:
                columns = (grouping.dispersion.values @ grouping.dispersion.basis).T[:, :, None]
                slope = covariance * (1 - covariance * _is_bounded(self._problem, index)[0])
                directions += [Direction(index, slope * x, 0) for x in columns]
                continue
            ends = np.cumsum(grouping.blocks)
            for start, stop in zip(ends - grouping.blocks, ends, strict=True):
                root = np.zeros_like(covariance[:, start:stop])
                floor = 1e-3 * np.trace(covariance) * np.eye(stop - start)[:, :, None, None]
                root[start:stop] = _root(covariance[start:stop, start:stop] + floor)
                for a, b in combinations_with_replacement(range(stop - start), 2):
                    u = root[:, a] + root[:, b] * (a != b)
                    directions.append(Direction(index, u[:, None] * u[None], rank))
                log_root = np.log(np.einsum("aalb->ab", root[start:stop])).sum(axis=0)
                log_volume = log_volume + (stop - start + 1) * log_root
        if isinstance(scale, LogLinear):
            changes = [parts[-1] * x[:, None] for x in scale.columns.T]
            directions += [Direction(len(parts) - 1, change, 0) for change in changes]
        elif scale is not None:
            directions.append(Direction(len(parts) - 1, parts[-1], self._observations.n_rows))
            if isinstance(scale, VanishingScale):
                log_volume = log_volume + np.log(parts[-1][0])
        return directions, log_volume

    def _log_det(self, parts: Sequence[Array], priors: Sequence[Prior]) -> Array:
        """Give log |V|, less what does not depend on φ and the covariances."""
        random, observations = self._random, self._observations
        cross, total = self._cross, np.zeros(1)
        if self._by_row:
            weights = observations.working_weights(self._eta, parts[-1])
            cross = random.cross(weights)
            ratios = np.where(self._weights > 0, weights / self._weights, 1)
            total = -(observations.counts * np.log(ratios)).sum(axis=0)
        elif self._parameters.scale is not None:
            cross = [block / parts[-1] for block in cross]
            total = observations.counts.sum() * np.log(parts[-1][0])
        if not priors:
            return total
        own = np.empty((random.n_nodes, parts[0].shape[-1]))
        for factor, prior in zip(random.factors, priors, strict=True):
            if factor.neighbours is None:
                factor.view(own)[...] = [[[1 / e.limit_variance]] for e in factor.effects]
            else:
                factor.view(own)[...] = -prior.log_density(np.zeros_like(factor.view(own)), 2)[2]
        loadings = [_root(covariance) for covariance in parts[: len(random.factors)]]
        entries = random.curvature(cross, loadings, priors, own)
        return np.asarray(total + random.pattern.factor(*entries).logdet)


class FlatDeviations:
    """Flat in the standard deviations and correlations of the effects, in ρ, and in log φ.

    Where the likelihood does not fall as φ goes to zero, √φ takes the place of log φ. That is found
    from the problem, unless `scale_may_vanish` is given, as it must be for a part of a table.
    """

    def __init__(self, problem: Problem, scale_may_vanish: bool | None = None) -> None:
        self._problem, extended = problem, problem.extended
        self.work = (
            extended.work * (problem.design.dispersion is not None) + extended.random.n_nodes
        )
        if scale_may_vanish is None:
            explained = extended.random.n_nodes + problem.parameters.n_coefficients
            is_saturated = explained >= extended.observations.counts.sum()
            scale_may_vanish = bool(is_saturated or problem.family.scale_may_vanish)
        self._scale_may_vanish = scale_may_vanish

    def __call__(self, theta: Array) -> Array:
        problem, scale = self._problem, self._problem.parameters.scale
        state = problem.parameters.unpack(theta)
        covariances, total = _covariances(problem, state)
        total = total + 2 * _arcsine(problem, theta)
        for index, grouping in enumerate(problem.design.groupings):
            covariance, basis = covariances[index], grouping.columns.basis
            if grouping.dispersion is not None:
                variances = covariance[0, 0]
                shrinkage = 1 - variances * _is_bounded(problem, index)[0]
                total = total + _log_area(grouping.dispersion.values, variances * shrinkage**2)
            else:
                variances = np.einsum("ac,ad,cdlb->ab", basis, basis, covariance)
                total = total - 0.5 * np.repeat(grouping.blocks, grouping.blocks) @ np.log(
                    variances
                )
        if state.scale is not None and self._scale_may_vanish:
            if isinstance(scale, LogLinear):
                total = total + _log_area(scale.columns, state.scale)
            else:
                sign = -1 if isinstance(scale, VanishingScale) else 1
                total = total + 0.5 * sign * np.log(state.scale[0])
        return np.asarray(total)


def _covariances(problem: Problem, state: State) -> tuple[list[Array], Array | float]:
    """Give each grouping's covariance in the working model, and its log Jacobian in the true one.

    An inverse-gamma effect enters as λ/(1 + λ). Its spread stays bounded as λ grows, and so the
    likelihood levels off; a prior that treated λ as a variance would leave infinite mass there.
    """
    covariances, log_jacobian = [], np.zeros(1)
    for index, loading in enumerate(state.loadings):
        covariance = product(loading, transpose(loading))
        for a in np.flatnonzero(_is_bounded(problem, index)):
            if isinstance(problem.parameters.loadings[index], Loading):
                log_jacobian = log_jacobian - 2 * np.log1p(covariance[a, a, 0])
            covariance[a, a] /= 1 + covariance[a, a]
        covariances.append(covariance)
    return covariances, log_jacobian


def _is_bounded(problem: Problem, index: int) -> list[bool]:
    return [effect.name == "inverse_gamma" for effect in problem.effects[index]]


def _arcsine(problem: Problem, theta: Array) -> Array:
    """Give the log density of the working ρs under the arcsine law; twice it is the uniform law."""
    parameters = problem.parameters
    x = theta[[parameters.spans[part].start for part in parameters.correlations if part]]
    return np.asarray(-np.logaddexp(x, -x).sum(axis=0))


def _log_area(columns: Array, variances: Array) -> Array:
    """Give the area that a step in the coefficients of log variances sweeps in their roots."""
    gram = np.einsum("ia,ib,in->nab", columns, columns, variances, optimize=True)
    return np.asarray(np.log(np.einsum("nii->ni", positive_cholesky(gram))).sum(axis=1))


def _root(covariance: Array) -> Array:
    """Factor a stack of small matrices that is held in the two leading axes."""
    root, rest = np.zeros_like(covariance), covariance.copy()
    for j in range(len(root)):
        pivot = np.sqrt(np.maximum(rest[j, j], 0))
        root[j:, j] = rest[j:, j] / np.where(pivot > 0, pivot, np.inf)
        rest -= root[:, None, j] * root[None, :, j]
    return root
