"""Quantities that are linear in β and v: effects, and the linear predictors of old or new rows."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.matern import Matern
from hglm.design import Design, NewGrouping, NewRows
from hglm.design.parameters import ModelParameters
from hglm.errors import DataError
from hglm.families import Effect
from hglm.likelihood.extended import Extended, Joint, Point
from hglm.numerics.linalg import Cholesky

_CHUNK = 2_000_000  # numbers in the largest array of one chunk of targets
_SOLVE = 20_000_000  # and in the sides of one solve, which has a large cost of its own
# What `_place` gives for rows that owe nothing to a fitted level
_NOWHERE: tuple[Array, Array, Array] = np.zeros(0, np.intp), np.zeros(0), np.ones((1, 1))


@dataclass(frozen=True)
class Linear:
    """n targets at a batch of θ: fixed + Σ weights·z[nodes] + effects that the data never saw."""

    fixed: Array  # (n, B)
    nodes: Array  # (r, n)
    weights: Array  # (r, n, B)
    unseen: list[tuple[Effect, Array]]  # independent effects, each with its σ as (n, B)
    is_wide: bool = False  # whether they are kriged, from many nodes that H need not join

    def at(self, z: Array) -> Array:
        """Give the targets with the unseen effects at zero."""
        return np.asarray(self.fixed + (self.weights * z[self.nodes]).sum(axis=0))

    def variance(self, factor: Cholesky) -> Array:
        """Give the variance of the seen part, where z has the covariance H⁻¹."""
        total = np.zeros(self.fixed.shape)
        if self.is_wide:
            (n, batch), size = self.fixed.shape, factor.pattern.n
            step = max(_SOLVE // (size * batch), 1)
            for some in (slice(start, start + step) for start in range(0, n, step)):
                nodes = self.nodes[:, some]
                columns = np.zeros((size, nodes.shape[1], batch))
                np.add.at(columns, (nodes, np.arange(nodes.shape[1])), self.weights[:, some])
                total[some] = (factor.whiten(columns) ** 2).sum(axis=0)
            return total
        for a, b in combinations_with_replacement(range(len(self.nodes)), 2):
            both = self.weights[a] * self.weights[b]
            used = np.flatnonzero(both.any(axis=1))
            covariance = factor.inverse_entries(self.nodes[a, used], self.nodes[b, used])
            total[used] += (1 if a == b else 2) * both[used] * covariance
        return total

    def deviation(self, factor: Cholesky) -> Array:
        """Give the root of `variance`, which rounding may have taken below zero."""
        return np.asarray(np.sqrt(np.maximum(self.variance(factor), 0)))

    @property
    def unseen_variance(self) -> Array:
        variances = (effect.variance(sigma**2) for effect, sigma in self.unseen)
        return sum(variances, np.zeros(self.fixed.shape))


@dataclass(frozen=True)
class Targets:
    """n rows, each standing for a predictor; or with no `covariates`, for its effects alone."""

    columns: Array  # (n, p) in the orthogonal basis
    offset: Array  # (n or 1, 1), with the centre of the coefficients
    groupings: dict[int, NewGrouping]  # by position in the design
    covariates: list[Array | None] | None  # for each parameter of the response that has a model
    var_weights: Array | None = None
    is_fresh: bool = False  # whether the effects are drawn anew, with their levels' variances
    place: int = 0  # of the predictor that they stand for, among η and the parameters
    strata: Array | None = None  # of a survival model
    times: Array | None = None  # with `strata`, they make η the log cumulative hazard by then

    @classmethod
    def of_fitted_rows(cls, extended: Extended, design: Design) -> Self:
        groupings = {
            index: _seen(g.codes, g.columns.values, g.memberships)
            for index, g in enumerate(design.groupings)
        }
        models = [design.predictors.get(p.name) for p in extended.observations.family.parameters]
        covariates = [None if matrix is None else matrix.values for matrix in models]
        strata = None if design.follow_up is None else design.follow_up.strata
        given = groupings, covariates, design.var_weights
        return cls(extended.columns, extended.offset, *given, strata=strata)

    @classmethod
    def of_new_rows(cls, extended: Extended, design: Design, rows: NewRows) -> Self:
        parameters = extended.parameters
        columns = design.fixed.orthogonal(rows.fixed)
        offset = columns @ parameters.centre + (0 if rows.offset is None else rows.offset)
        covariates = [rows.predictors.get(p.name) for p in extended.observations.family.parameters]
        given = dict(enumerate(rows.groupings)), covariates, rows.var_weights
        return cls(columns, offset[:, None], *given, strata=rows.strata)

    @classmethod
    def of_effects(cls, extended: Extended, index: int) -> Self:
        """One grouping's effects, level by level, with each level's columns together."""
        term = extended.random.terms[index]
        codes = np.repeat(np.arange(term.n_levels), term.width)
        grouping = _seen(codes, np.tile(np.eye(term.width), (term.n_levels, 1)))
        nothing = np.broadcast_to(0.0, (len(codes), extended.parameters.n_coefficients))
        return cls(nothing, np.zeros((1, 1)), {index: grouping}, None)

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def digest(self) -> bytes:
        digest = hashlib.blake2b(repr((list(self.groupings), self.is_fresh, self.place)).encode())
        arrays = [x for grouping in self.groupings.values() for x in vars(grouping).values()]
        arrays += [self.strata, self.times]
        offset = np.broadcast_to(self.offset, (self.size, 1))  # as in a subset of them all
        for array in (self.columns, offset, *arrays, *(self.covariates or ())):
            digest.update(b"-" if array is None else np.ascontiguousarray(array).tobytes())
        return digest.digest()

    def in_chunks(self, cost: int) -> Iterator[tuple[slice, Targets]]:
        """Split the targets to bound memory, where each takes `cost` numbers."""
        length = max(_CHUNK // max(cost, 1), 1)
        for start in range(0, self.size, length):
            rows = slice(start, start + length)
            yield rows, self.subset(rows)

    def subset(self, rows: slice | Array) -> Self:
        def take(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        groupings = {
            index: replace(g, **{k: v[rows] for k, v in vars(g).items() if v is not None})
            for index, g in self.groupings.items()
        }
        return replace(
            self,
            columns=self.columns[rows],
            offset=np.broadcast_to(self.offset, (self.size, 1))[rows],
            groupings=groupings,
            covariates=self.covariates and list(map(take, self.covariates)),
            var_weights=take(self.var_weights),
            strata=take(self.strata),
            times=take(self.times),
        )

    def of_predictor(self, place: int) -> Self:
        """Give the same rows, standing for one of their predictors."""
        return replace(self, columns=self.columns * (place == 0), place=place) if place else self

    def values(self, joint: Joint) -> list[Array]:
        return self.values_at(joint.extended.parameters, joint.theta)

    def values_at(self, parameters: ModelParameters, theta: Array) -> list[Array]:
        """Give the fixed part of each response parameter's predictor, as (n or 1, B)."""
        pairs = zip(parameters.response, self.covariates or (), strict=True)
        return [block.value_for(theta[parameters.spans[block]], x) for block, x in pairs]

    def linear(self, joint: Joint, *, with_unseen: bool = True) -> Linear:
        """Write the targets in z. Point estimates can do without the unseen effects."""
        return self._predictor(joint, self.place, with_unseen)

    def predictors(self, joint: Joint, *, with_unseen: bool = True) -> list[Linear]:
        """Write in z each of the rows' K predictors that have random terms."""
        return [self._predictor(joint, place, with_unseen) for place in joint.density.random]

    def coefficient_slopes(self, linear: Linear, mode: Point) -> Array:
        """Differentiate the targets in the working β as the mode follows it, giving (n, p, B)."""
        direct = mode.joint.extended.parameters.unit + 0 * linear.fixed
        slopes: Array = self.columns[:, :, None] * direct[:, None]
        for nodes, weights in zip(linear.nodes, linear.weights, strict=True):
            slopes += weights[:, None] * mode.coefficient_slopes[nodes]
        return slopes

    def _predictor(self, joint: Joint, place: int, with_unseen: bool) -> Linear:
        if place:
            fixed = self.values(joint)[place - 1] + np.zeros((self.size, 1))
        else:
            fixed = self.columns @ joint.state.coefficients + self.offset
        if (hazard := joint.extended.hazard) and self.strata is not None and self.times is not None:
            fixed = fixed + hazard.log_cumulative(joint.baseline, self.strata, self.times)
        nodes, weights = [np.zeros((0, len(fixed)), np.intp)], [np.zeros((0, *fixed.shape))]
        unseen: list[tuple[Effect, Array]] = []
        is_wide = False
        for index, grouping in self.groupings.items():
            term = joint.random.terms[index]
            if joint.density.random[term.predictor] != place and self.covariates is not None:
                continue
            is_fresh = self.is_fresh and not term.is_smooth
            levels, shares, rest = _NOWHERE if is_fresh else _place(joint, index, grouping)
            is_wide |= grouping.sites is not None and len(levels) > 1
            if not with_unseen:
                grouping = replace(grouping, codes=np.maximum(grouping.codes, 0))
            loaded = _loaded(joint, index, grouping)
            for level, share in zip(levels, shares, strict=True):
                nodes.append(term.nodes[:, level])
                weights.append(loaded * share)
            if with_unseen and rest.any():
                sigmas = loaded * np.sqrt(rest * _prior_variance(joint, index, grouping))
                unseen += zip(term.effects, sigmas, strict=True)
        return Linear(fixed, np.concatenate(nodes), np.concatenate(weights), unseen, is_wide)


def _seen(codes: Array, columns: Array, members: tuple[Array, Array] | None = None) -> NewGrouping:
    levels, weights = members or (None, None)
    return NewGrouping(codes, np.full(len(codes), -1), columns, levels=levels, weights=weights)


def _place(joint: Joint, index: int, grouping: NewGrouping) -> tuple[Array, Array, Array]:
    """Write each row's z as shares of fitted levels' z, and give the variance that is left."""
    if grouping.levels is not None and grouping.weights is not None:
        return grouping.levels.T, grouping.weights.T[:, :, None], np.zeros((1, 1))
    structure = joint.random.terms[index].structure
    if structure and grouping.series is not None and grouping.times is not None:
        return structure.bridge(joint.state.rhos[index], grouping.series, grouping.times)
    if isinstance(structure, Matern) and grouping.sites is not None and grouping.codes.min() < 0:
        return structure.krige(joint.state.rhos[index], grouping.sites)
    is_seen = (grouping.codes >= 0)[:, None] * 1.0
    return np.maximum(grouping.codes, 0)[None], is_seen[None], 1 - is_seen


def _prior_variance(joint: Joint, index: int, grouping: NewGrouping) -> Array:
    """Give Var z for each row, before any data. A new level gets the mean of the fitted ones."""
    structure = joint.random.terms[index].structure
    if grouping.weights is not None:
        return np.asarray((grouping.weights**2).sum(axis=1, keepdims=True))
    if structure is None or structure.has_unit_variance:
        return np.ones((1, 1))
    variances = structure.factor(joint.state.rhos[index]).selected_inverse()[0]
    return np.asarray(np.vstack([variances, variances.mean(axis=0)])[grouping.codes])


def _loaded(joint: Joint, index: int, grouping: NewGrouping) -> Array:
    """Give the weight of each of a level's z in each row, as (k, n, B)."""
    columns = (grouping.columns @ joint.random.terms[index].basis).T
    return np.asarray((columns[:, None, :, None] * _loading(joint, index, grouping)).sum(axis=0))


def _loading(joint: Joint, index: int, grouping: NewGrouping) -> Array:
    """Give Λ, for each row where log λ has a model."""
    parameters, loading = joint.extended.parameters, joint.loadings[index]
    block = parameters.loadings[index]
    if block.covariates is None:
        return loading
    loading, is_new = loading[:, :, grouping.codes], grouping.codes < 0
    if is_new.any():
        if grouping.dispersion is None or np.isnan(grouping.dispersion[is_new]).any():
            raise DataError(
                f"The variance of a new level of {block.labels[0].group!r} depends on the "
                "covariates of random_dispersion. Give them for every row with a new level."
            )
        x = joint.theta[parameters.spans[block]]
        loading[:, :, is_new] = block.value_for(x, grouping.dispersion[is_new])
    return loading
