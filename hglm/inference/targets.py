"""Quantities that are linear in β and v: effects, and the linear predictor of old or new rows."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from hglm._typing import Array
from hglm.design import NewGrouping, NewRows
from hglm.errors import DataError
from hglm.families import Effect
from hglm.families.structures import AR1
from hglm.likelihood.dispersions import LogLinearLoading
from hglm.likelihood.extended import Joint
from hglm.likelihood.problem import Problem
from hglm.linalg import Cholesky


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

    def terms(self, joint: Joint) -> Terms:
        fixed = self.columns @ joint.state.coefficients + self.offset
        nodes, weights = [np.zeros((0, len(fixed)), np.intp)], [np.zeros((0, *fixed.shape))]
        unseen: list[tuple[Effect, Array]] = []
        for index, grouping in self.groupings.items():
            factor = joint.random.factors[index]
            loading = _loading(joint, index, grouping)
            columns = (grouping.columns @ factor.basis).T
            loaded = (columns[:, None, :, None] * loading).sum(axis=0)  # (k, n, B)
            levels, shares, rest = _place(joint, index, grouping)
            for level, share in zip(levels, shares, strict=True):
                nodes.append(factor.nodes[:, level])
                weights.append(loaded * share)
            if rest.any():
                unseen += zip(factor.effects, loaded * np.sqrt(rest), strict=True)
        return Terms(fixed, np.concatenate(nodes), np.concatenate(weights), unseen)


def _seen(codes: Array, columns: Array) -> NewGrouping:
    return NewGrouping(codes, np.full(len(codes), -1), columns)


def _place(joint: Joint, index: int, grouping: NewGrouping) -> tuple[Array, Array, Array]:
    """Write each row's z as shares of fitted levels' z, plus noise with the variance that is left."""
    neighbours, rho = joint.random.factors[index].neighbours, joint.state.rhos[index]
    structure = neighbours and neighbours.structure
    if isinstance(structure, AR1) and grouping.series is not None and grouping.times is not None:
        assert rho is not None
        return structure.bridge(rho, grouping.series, grouping.times)
    is_seen = (grouping.codes >= 0)[:, None] * 1.0
    return np.maximum(grouping.codes, 0)[None], is_seen[None], 1 - is_seen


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
