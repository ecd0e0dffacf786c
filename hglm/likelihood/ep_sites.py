"""The factors of f(y | z) f(z) that are not normal, which expectation propagation calls *sites*.

The rows that have the same effects form one site, whose argument is the K predictors of the first
of them. So does the density of each effect that is not normal. Arrays have an axis for each
argument in front, and the sites last.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.design.terms import RandomTerm
from hglm.likelihood.extended import Extended, Joint, Point, Slopes
from hglm.likelihood.observations import RowDensity
from hglm.numerics.rules import Rule, matched_rule
from hglm.numerics.stacks import Groups, contract, product, semidefinite_cholesky, transpose

_TILE = 60_000  # rows times nodes: few enough for the cache
_LEAST_VARIANCE = 1e-8  # of a site's squared width, so that a variance of zero still shows it


@dataclass(frozen=True)
class Quadratics:
    """What stands in for each site's log: slope′d − ½ d′·weights·d, at d from the centre."""

    centre: Array  # (K, n)
    slope: Array  # (K, n)
    weights: Array  # (K, K, n)

    def about(self, centre: Array) -> Quadratics:
        slope = self.slope - contract(self.weights, centre - self.centre)
        return Quadratics(centre, slope, self.weights)


@dataclass(frozen=True)
class Tilted:
    """Each site's law under q, with the true factor put back in place of its quadratic.

    Its argument is centre + root·x, where x is standard normal under q.
    """

    quadratics: Quadratics  # about the mean under q
    root: Array  # (K, K, n)
    widths: Array  # (K, n) of the site itself, in standard deviations under q, but at least one
    rule: Rule
    log_mass: Array  # (n,) of the true factor over its quadratic, under q
    shares: Array  # (nodes, n) the probability at each point of the rule


class Sites(ABC):
    """Sites of one kind."""

    count: int
    is_heavy: bool
    blocks: Array  # the independent block of z | y that each is in
    _units: Array  # of the arguments

    @abstractmethod
    def at_mode(self, point: Point) -> Quadratics:
        """Give Laplace's quadratics."""

    @abstractmethod
    def loadings(self, joint: Joint) -> list[sparse.sparray]:
        """Give the slopes of each argument in z, as (n, nodes)."""

    @abstractmethod
    def add_slopes(self, slopes: Slopes, joint: Joint, tilted: Tilted) -> None:
        """Put into a score the tilted means of the slopes of the sites' own parameters."""

    @abstractmethod
    def _marginals(self, point: Point) -> tuple[Array, Array]:
        """Give the mean and the covariance of the arguments."""

    @abstractmethod
    def _tiles(self, n_nodes: int) -> list[slice]: ...

    @abstractmethod
    def _log_factors(self, joint: Joint, some: slice, arguments: Array) -> Array:
        """Give (nodes, n) values, for arguments shaped (K, nodes, n)."""

    def tilt(self, point: Point, quadratics: Quadratics, n_nodes: int) -> Tilted:
        """Integrate each site against its marginal under `point`'s normal law."""
        mean, covariance = self._marginals(point)
        own, k = quadratics.about(mean), len(mean)
        squares = 1 / (np.abs(np.diagonal(own.weights).T) + self._units[:, None] ** -2.0)
        root = semidefinite_cholesky(covariance + _LEAST_VARIANCE * np.eye(k)[:, :, None] * squares)
        widths = np.maximum(np.sqrt(squares) / np.diagonal(root).T, 1)
        rule = matched_rule(n_nodes, k, self.is_heavy)
        x, shares = rule.points, np.empty((len(rule.log_weights), self.count))
        powers = np.vstack([x, (x[:, None] * x).reshape(k * k, -1), rule.log_weights]).T
        bend = 0.5 * product(transpose(root), product(own.weights, root)).reshape(k * k, -1)
        removed = np.vstack([-contract(root, own.slope), bend, np.ones(self.count)])

        def integrate(some: slice) -> Array:
            logs = self._log_factors(point.joint, some, _arguments(mean, root, rule, some))
            logs = np.fmax(logs + powers @ removed[:, some], -np.inf)  # NaN is out of range
            top = logs.max(axis=0)
            logs -= top
            total = np.exp(logs, out=logs).sum(axis=0)
            np.divide(logs, total, out=shares[:, some])
            return np.asarray(top + np.log(total))

        log_mass = np.concatenate(map_threads(integrate, self._tiles(len(shares))))
        return Tilted(own, root, widths, rule, log_mass, shares)


class RowSites(Sites):
    """The rows' densities."""

    def __init__(self, extended: Extended) -> None:
        self._random = random = extended.random
        arbitrary = np.random.default_rng(0).standard_normal((random.n_nodes, 1))
        keys = random.z_times(arbitrary).sum(axis=0)[:, 0]
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        self._first, self.count = np.sort(first), len(first)  # so the levels' order plays no part
        self._cells = Groups(np.argsort(np.argsort(first))[codes], self.count)
        self._sizes = np.bincount(self._cells.codes)
        self._order = np.argsort(self._cells.codes, kind="stable")
        self._starts = np.append(0, self._sizes.cumsum())
        self.blocks = random.row_blocks.codes[self._first]
        self.is_heavy = len(random.predictors) > 1 or not extended.observations.family.is_concave
        self._units = np.append(extended.parameters.unit, np.ones(len(random.predictors) - 1))

    def at_mode(self, point: Point) -> Quadratics:
        weights = -point.rows[2] if point.factor.positive[0] else point.positive_weights
        slope, weights = (self._sum(x[..., 0]) for x in (point.rows[1], weights))
        return Quadratics(point.eta[:, self._first, 0], slope, weights)

    def by_row(self, values: Array) -> Array:
        """Share each site's values equally among its rows, as (..., rows, 1)."""
        if self.count == len(self._order):
            return values[..., None]
        return (values / self._sizes).take(self._cells.codes, axis=-1)[..., None]

    def of_first_rows(self, eta: Array) -> Array:
        return eta[:, self._first, 0]

    def loadings(self, joint: Joint) -> list[sparse.sparray]:
        entries = [
            np.broadcast_arrays(loading[..., 0], term.nodes[:, None], term.nodes[None])
            for term, loading in zip(self._random.terms, joint.loadings, strict=True)
        ]
        values, rows, cols = (np.concatenate(x, axis=None) for x in zip(*entries, strict=True))
        whole = sparse.csr_array((values, (rows, cols)), (self._random.n_nodes,) * 2)
        return [sparse.csr_array(z)[self._first] @ whole for z in self._random.matrices]

    def add_slopes(self, slopes: Slopes, joint: Joint, tilted: Tilted) -> None:
        own = tilted.quadratics
        slopes.predictors = self.by_row(own.slope)
        if self.count == len(self._order) and not joint.density.held:
            return
        means, held = np.empty_like(slopes.predictors), np.empty_like(slopes.held)
        bends = np.empty_like(means)

        def average(some: slice) -> None:
            rows, eta = self._rows(
                joint, some, _arguments(own.centre, tilted.root, tilted.rule, some)
            )
            _, first, others = _of_rows(joint, rows).with_slopes(eta)
            shares = tilted.shares[:, some].repeat(self._sizes[some], axis=1)[..., None]
            first, others = (np.where(shares > 0, x, 0) for x in (first, others))
            means[:, rows], held[:, rows] = ((x * shares).sum(axis=1) for x in (first, others))
            bends[:, rows] = (np.abs(first - means[:, None, rows]) * shares).sum(axis=1)

        map_threads(average, self._tiles(len(tilted.shares)))
        # A site's rows must add up to its own slope, or huge counts would magnify the rule's error.
        bends += np.finfo(float).tiny
        missing = (own.slope - self._sum(means[..., 0])) / self._sum(bends[..., 0])
        slopes.predictors = means + bends * missing[:, self._cells.codes, None]
        slopes.held = held

    def _sum(self, values: Array) -> Array:
        return np.moveaxis(self._cells.sum(np.moveaxis(values, -1, 0)), 0, -1)

    def _marginals(self, point: Point) -> tuple[Array, Array]:
        blocks = self._random.blocks(point.factor.selected_inverse())
        covariances = self._random.row_covariances(point.joint.loadings, blocks)
        return self.of_first_rows(point.eta), covariances[:, :, self._first, 0]

    def _tiles(self, n_nodes: int) -> list[slice]:
        cuts = np.flatnonzero(np.diff(self._starts[:-1] * n_nodes // _TILE)) + 1
        return [slice(start, stop) for start, stop in pairwise([0, *cuts, self.count])]

    def _rows(self, joint: Joint, some: slice, arguments: Array) -> tuple[Array, Array]:
        """Give some sites' rows, and their predictors as (K, nodes, rows, 1)."""
        rows, eta = self._order[self._starts[some.start] : self._starts[some.stop]], arguments
        if len(rows) > arguments.shape[2]:
            offsets = (
                joint.fixed[:, rows, 0] - joint.fixed[:, self._first[self._cells.codes[rows]], 0]
            )
            eta = arguments.repeat(self._sizes[some], axis=2) + offsets[:, None]
        return rows, eta[..., None]

    def _log_factors(self, joint: Joint, some: slice, arguments: Array) -> Array:
        rows, eta = self._rows(joint, some, arguments)
        values = _of_rows(joint, rows)(eta, 0)[0][..., 0]
        if len(rows) == arguments.shape[2]:
            return values
        return np.add.reduceat(values, self._starts[some] - self._starts[some.start], axis=1)


class EffectSites(Sites):
    """The densities of one random column whose effects are not normal."""

    is_heavy, _units = True, np.ones(1)

    def __init__(self, extended: Extended, index: int, column: int) -> None:
        term: RandomTerm = extended.random.terms[index]
        self._index, self._column, self._effect = index, column, term.effects[column]
        self.nodes, self.count = term.nodes[column], term.n_levels
        self.blocks = extended.random.node_blocks.codes[self.nodes]

    def at_mode(self, point: Point) -> Quadratics:
        z, slope, bend = (x[None, self.nodes, 0] for x in (point.z, *point.prior[1:3]))
        return Quadratics(z, slope, -bend[None])

    def loadings(self, joint: Joint) -> list[sparse.sparray]:
        return [sparse.eye_array(joint.random.n_nodes, format="csr")[self.nodes]]

    def add_slopes(self, slopes: Slopes, joint: Joint, tilted: Tilted) -> None:
        z = _arguments(tilted.quadratics.centre, tilted.root, tilted.rule, slice(None))[0]
        own = self._effect.sigma_derivatives(z, self._sigma(joint), 0)[0]
        means = (np.where(tilted.shares > 0, own, 0) * tilted.shares).sum(axis=0)
        slopes.shapes[self._index][self._column, :, 0] = means

    def _sigma(self, joint: Joint) -> Array:
        return joint.loadings[self._index][self._column, self._column, :, 0]

    def _marginals(self, point: Point) -> tuple[Array, Array]:
        variances = point.factor.selected_inverse()[0]
        return point.z[None, self.nodes, 0], variances[None, None, self.nodes, 0]

    def _tiles(self, n_nodes: int) -> list[slice]:
        return [slice(None)]

    def _log_factors(self, joint: Joint, some: slice, arguments: Array) -> Array:
        return self._effect.log_density(arguments[0], self._sigma(joint), 0)[0]


def _of_rows(joint: Joint, rows: Array) -> RowDensity:
    return joint.density.select(lambda x: x if x.shape[-2] == 1 else x[..., rows, :])


def _arguments(mean: Array, root: Array, rule: Rule, some: slice) -> Array:
    """Give some sites' arguments at each point of a rule, as (K, nodes, n)."""
    affine = np.concatenate([mean[:, None, some], root[:, :, some]], axis=1)
    return np.asarray(np.vstack([np.ones(len(rule.log_weights)), rule.points]).T @ affine)
