"""Quantities that are linear in β and v: effects, and the linear predictor of old or new rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import NewGrouping, NewRows
from hglm.errors import DataError
from hglm.families import Effect
from hglm.likelihood.dispersions import LogLinearLoading
from hglm.likelihood.extended import Joint
from hglm.likelihood.problem import Problem
from hglm.numerics.linalg import Cholesky

_CHUNK = 2_000_000  # numbers in the largest array of one chunk of targets
# What `_place` gives for rows that owe nothing to a fitted level
_NOWHERE: tuple[Array, Array, Array] = np.zeros(0, np.intp), np.zeros(0), np.ones((1, 1))


@dataclass(frozen=True)
class Terms:
    """n targets at a batch of θ: fixed + Σ weights·z[nodes] + effects that the data never saw."""

    fixed: Array  # (n, B)
    nodes: Array  # (r, n)
    weights: Array  # (r, n, B)
    unseen: list[tuple[Effect, Array]]  # independent effects, each with its σ as (n, B)

    def at(self, z: Array) -> Array:
        """Give the targets with the unseen effects at zero."""
        return np.asarray(self.fixed + (self.weights * z[self.nodes]).sum(axis=0))

    def variance(self, factor: Cholesky) -> Array:
        """Give the variance of the seen part, where z has the covariance H⁻¹."""
        total = np.zeros(self.fixed.shape)
        for a, b in combinations_with_replacement(range(len(self.nodes)), 2):
            both = self.weights[a] * self.weights[b]
            used = np.flatnonzero(both.any(axis=1))
            covariance = factor.inverse_entries(self.nodes[a, used], self.nodes[b, used])
            total[used] += (1 if a == b else 2) * both[used] * covariance
        return total

    @property
    def unseen_variance(self) -> Array:
        total = np.zeros(self.fixed.shape)
        for effect, sigma in self.unseen:
            total += effect.variance(sigma**2)
        return total


@dataclass(frozen=True)
class Targets:
    """n linear functions of β and v."""

    columns: Array  # (n, p) in the orthogonal basis
    offset: Array  # (n, 1), with the centre of the coefficients
    groupings: dict[int, NewGrouping]  # by position in the design
    is_fresh: bool = False  # whether the effects are drawn anew, with their levels' variances

    @classmethod
    def of_fitted_rows(cls, problem: Problem) -> Self:
        groupings = {
            index: _seen(grouping.codes, grouping.columns.values)
            for index, grouping in enumerate(problem.design.groupings)
        }
        return cls(problem.extended.columns, problem.extended.offset, groupings)

    @classmethod
    def of_new_rows(cls, problem: Problem, rows: NewRows) -> Self:
        columns = rows.fixed @ problem.parameters.basis
        offset = columns @ problem.parameters.centre + (0 if rows.offset is None else rows.offset)
        return cls(columns, offset[:, None], dict(enumerate(rows.groupings)))

    @classmethod
    def of_effects(cls, problem: Problem, index: int) -> Self:
        """One grouping's effects, level by level, with each level's columns together."""
        factor = problem.extended.random.factors[index]
        codes = np.repeat(np.arange(factor.n_levels), factor.width)
        own = _seen(codes, np.tile(np.eye(factor.width), (factor.n_levels, 1)))
        nothing = np.broadcast_to(0.0, (len(codes), problem.parameters.n_coefficients))
        return cls(nothing, np.zeros((len(codes), 1)), {index: own})

    @property
    def size(self) -> int:
        return len(self.columns)

    def in_chunks(self, cost: int) -> Iterator[tuple[slice, Targets]]:
        """Split the targets to bound memory, where each takes `cost` numbers."""
        length = max(_CHUNK // max(cost, 1), 1)
        for start in range(0, self.size, length):
            rows = slice(start, start + length)
            yield rows, self.subset(rows)

    def subset(self, rows: slice | Array) -> Self:
        groupings = {
            index: replace(g, **{k: v[rows] for k, v in vars(g).items() if v is not None})
            for index, g in self.groupings.items()
        }
        offset = np.broadcast_to(self.offset, (self.size, 1))[rows]
        return replace(self, columns=self.columns[rows], offset=offset, groupings=groupings)

    def terms(self, joint: Joint, *, with_unseen: bool = True) -> Terms:
        """Write the targets in z. Point estimates can do without the unseen effects."""
        fixed = self.columns @ joint.state.coefficients + self.offset
        nodes, weights = [np.zeros((0, len(fixed)), np.intp)], [np.zeros((0, *fixed.shape))]
        unseen: list[tuple[Effect, Array]] = []
        for index, grouping in self.groupings.items():
            factor = joint.random.factors[index]
            levels, shares, rest = _NOWHERE if self.is_fresh else _place(joint, index, grouping)
            if not with_unseen:
                grouping = replace(grouping, codes=np.maximum(grouping.codes, 0))
            loaded = _loaded(joint, index, grouping)
            for level, share in zip(levels, shares, strict=True):
                nodes.append(factor.nodes[:, level])
                weights.append(loaded * share)
            if with_unseen and rest.any():
                sigmas = loaded * np.sqrt(rest * _prior_variance(joint, index, grouping))
                unseen += zip(factor.effects, sigmas, strict=True)
        return Terms(fixed, np.concatenate(nodes), np.concatenate(weights), unseen)

    def marginal_terms(self, joint: Joint) -> Terms:
        """Write the targets as if no effect had been seen, each with its own distribution."""
        return replace(self, is_fresh=True).terms(joint)


def _seen(codes: Array, columns: Array) -> NewGrouping:
    return NewGrouping(codes, np.full(len(codes), -1), columns)


def _place(joint: Joint, index: int, grouping: NewGrouping) -> tuple[Array, Array, Array]:
    """Write each row's z as shares of fitted levels' z, and give the variance that is left."""
    neighbours, rho = joint.random.factors[index].neighbours, joint.state.rhos[index]
    structure = neighbours and neighbours.structure
    if isinstance(structure, AR1) and grouping.series is not None and grouping.times is not None:
        assert rho is not None
        return structure.bridge(rho, grouping.series, grouping.times)
    is_seen = (grouping.codes >= 0)[:, None] * 1.0
    return np.maximum(grouping.codes, 0)[None], is_seen[None], 1 - is_seen


def _prior_variance(joint: Joint, index: int, grouping: NewGrouping) -> Array:
    """Give Var z for each row, before any data. A new level gets the mean of the fitted ones."""
    neighbours = joint.random.factors[index].neighbours
    if neighbours is None or isinstance(neighbours.structure, AR1):
        return np.ones((1, 1))
    variances = neighbours.structure.factor(joint.state.rhos[index]).selected_inverse()[0]
    return np.asarray(np.vstack([variances, variances.mean(axis=0)])[grouping.codes])


def _loaded(joint: Joint, index: int, grouping: NewGrouping) -> Array:
    """Give the weight of each of a level's z in each row, as (k, n, B)."""
    columns = (grouping.columns @ joint.random.factors[index].basis).T
    return np.asarray((columns[:, None, :, None] * _loading(joint, index, grouping)).sum(axis=0))


def _loading(joint: Joint, index: int, grouping: NewGrouping) -> Array:
    """Give Λ, for each row where log λ has a model."""
    parameters, loading = joint.extended.parameters, joint.loadings[index]
    model = parameters.loadings[index]
    if not isinstance(model, LogLinearLoading):
        return loading
    loading, is_new = loading[:, :, grouping.codes], grouping.codes < 0
    if is_new.any():
        if grouping.dispersion is None or np.isnan(grouping.dispersion[is_new]).any():
            raise DataError(
                f"The variance of a new level of {model.labels[0].group!r} depends on the "
                "covariates of random_dispersion. Give them for every row with a new level."
            )
        own = joint.theta[parameters.spans[model]]
        loading[0, 0, is_new] = model.value_for(own, grouping.dispersion[is_new])
    return loading
