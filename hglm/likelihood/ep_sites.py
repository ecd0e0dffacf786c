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
from hglm.numerics.rules import matched_rule, truncated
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
        return Quadratics(centre, self.slopes_at(centre[..., None])[..., 0], self.weights)

    def slopes_at(self, arguments: Array) -> Array:
        """Give the slopes at a batch of arguments, (K, n, B)."""
        moves = arguments - self.centre[..., None]
        return self.slope[..., None] - contract(self.weights[..., None], moves)


@dataclass(frozen=True)
class Tilted:
    """Each site's law under q, with the true factor put back in place of its quadratic.

    Its argument is centre + root·x, where x is standard normal under q.
    """

    quadratics: Quadratics  # about the mean under q
    root: Array  # (K, K, n)
    widths: Array  # (K, n) of the site itself, in standard deviations under q, but at least one
    points: Array  # x, as (K, nodes, n), or with 1 for n where the sites share them
    log_mass: Array  # (n,) of the true factor over its quadratic, under q
    shares: Array  # (nodes, n) the probability at each point of the rule

    def mean(self, values: Array) -> Array:
        """Average a function of `points` over the nodes."""
        if values.shape[-1] == 1:
            return np.asarray(values[..., 0] @ self.shares)
        return np.asarray((values * self.shares).sum(axis=-2))

    def arguments(self, some: slice) -> Array:
        return _arguments(self.quadratics.centre, self.root, self.points, some)


class Sites(ABC):
    """Sites of one kind."""

    count: int
    is_heavy: bool
    sizes: Array  # how many densities each holds
    blocks: Array  # the independent block of z | y that each is in
    _units: Array  # of the arguments

    @abstractmethod
    def at_mode(self, point: Point) -> Quadratics:
        """Give Laplace's quadratics."""

    @abstractmethod
    def in_rows(self, rows: Array) -> Array:
        """Give the site of this kind that each of some rows has."""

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
    def _log_factors(self, joint: Joint, some: slice | Array, arguments: Array) -> Array:
        """Give (nodes, n) values, for arguments shaped (K, nodes, n)."""

    def _range(self, joint: Joint) -> Array | None:
        """Give the ends of the first argument, (2, n), if the factor is zero past some."""
        return None

    def log_ratios(self, joint: Joint, tilted: Tilted, some: Array, x: Array) -> Array:
        """Give the log of some true factors over their quadratics, at (K, nodes, n) points."""
        own = tilted.quadratics
        moves = contract(transpose(tilted.root)[:, :, None, some], x)
        slopes = own.slope[:, None, some] - 0.5 * contract(own.weights[:, :, None, some], moves)
        logs = self._log_factors(joint, some, own.centre[:, None, some] + moves)
        return np.asarray(np.fmax(logs - contract(slopes, moves), -np.inf))

    def tilt(self, point: Point, quadratics: Quadratics, n_nodes: int) -> Tilted:
        """Integrate each site against its marginal under `point`'s normal law."""
        mean, covariance = self._marginals(point)
        own, k = quadratics.about(mean), len(mean)
        squares = 1 / (np.abs(np.diagonal(own.weights).T) + self._units[:, None] ** -2.0)
        root = semidefinite_cholesky(covariance + _LEAST_VARIANCE * np.eye(k)[:, :, None] * squares)
        widths = np.maximum(np.sqrt(squares) / np.diagonal(root).T, 1)
        rule = matched_rule(n_nodes, k, self.is_heavy)
        x, log_weights = rule.points[..., None], rule.log_weights[:, None]
        log_inside = np.zeros(self.count)
        if (ends := self._range(point.joint)) is not None:
            x = x.repeat(self.count, axis=2)
            x[0], log_inside = truncated(x[0], *(ends - mean[0]) / root[0, 0])
        shares = np.empty((len(log_weights), self.count))
        bend = 0.5 * product(transpose(root), product(own.weights, root)).reshape(k * k, -1)
        removed = np.vstack([-contract(root, own.slope), bend])

        def integrate(some: slice) -> Array:
            e = x if x.shape[2] == 1 else x[..., some]
            logs = _combined(np.vstack([e, *(e[:, None] * e)]), removed[:, some]) + log_weights
            logs += self._log_factors(point.joint, some, _arguments(mean, root, x, some))
            np.fmax(logs, -np.inf, out=logs)  # NaN is out of range
            top = logs.max(axis=0)
            logs -= top
            total = np.exp(logs, out=logs).sum(axis=0)
            np.divide(logs, total, out=shares[:, some])
            return np.asarray(top + np.log(total))

        log_mass = np.concatenate(map_threads(integrate, self._tiles(len(shares))))
        return Tilted(own, root, widths, x, log_mass + log_inside, shares)


class RowSites(Sites):
    """The rows' densities."""

    def __init__(self, extended: Extended) -> None:
        self._random = random = extended.random
        arbitrary = np.random.default_rng(0).standard_normal((random.n_nodes, 1))
        keys = random.z_times(arbitrary).sum(axis=0)[:, 0]
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        self.first, self.count = np.sort(first), len(first)  # so the levels' order plays no part
        self._cells = Groups(np.argsort(np.argsort(first))[codes], self.count)
        self.sizes = np.bincount(self._cells.codes)
        self._order = np.argsort(self._cells.codes, kind="stable")
        self._starts = np.append(0, self.sizes.cumsum())
        self.blocks = random.row_blocks.codes[self.first]
        family = extended.observations.family
        self._domain = np.array(family.link.domain(*family.mean_range)) if family.has_edge else None
        self.is_heavy = len(random.predictors) > 1 or not family.is_concave or family.has_edge
        self._units = np.append(extended.parameters.unit, np.ones(len(random.predictors) - 1))

    def at_mode(self, point: Point) -> Quadratics:
        weights = -point.rows[2] if point.factor.positive[0] else point.positive_weights
        slope, weights = (self._sum(x[..., 0]) for x in (point.rows[1], weights))
        return Quadratics(point.eta[:, self.first, 0], slope, weights)

    def by_row(self, values: Array) -> Array:
        """Share each site's values equally among its rows, as (..., rows, B)."""
        if self.count == len(self._order):
            return values
        return (values / self.sizes[:, None]).take(self._cells.codes, axis=-2)

    def in_rows(self, rows: Array) -> Array:
        return np.asarray(self._cells.codes[rows])

    def of_first_rows(self, eta: Array) -> Array:
        return eta[:, self.first]

    def loadings(self, joint: Joint) -> list[sparse.sparray]:
        entries = [
            np.broadcast_arrays(loading[..., 0], term.nodes[:, None], term.nodes[None])
            for term, loading in zip(self._random.terms, joint.loadings, strict=True)
        ]
        values, rows, cols = (np.concatenate(x, axis=None) for x in zip(*entries, strict=True))
        whole = sparse.csr_array((values, (rows, cols)), (self._random.n_nodes,) * 2)
        return [sparse.csr_array(z)[self.first] @ whole for z in self._random.matrices]

    def add_slopes(self, slopes: Slopes, joint: Joint, tilted: Tilted) -> None:
        own = tilted.quadratics
        slopes.predictors = self.by_row(own.slope[..., None])
        if self.count == len(self._order) and not joint.density.held:
            return
        means, held = np.empty_like(slopes.predictors), np.empty_like(slopes.held)
        bends = np.empty_like(means)

        def average(some: slice) -> None:
            rows, eta = self._rows(joint, some, tilted.arguments(some))
            _, first, others = joint.density.of_rows(rows).with_slopes(eta)
            shares = tilted.shares[:, some].repeat(self.sizes[some], axis=1)[..., None]
            first, others = (np.where(shares > 0, x, 0) for x in (first, others))
            means[:, rows], held[:, rows] = ((x * shares).sum(axis=1) for x in (first, others))
            moves = eta - (eta * shares).sum(axis=1, keepdims=True)
            bends[:, rows] = (first * moves * shares).sum(axis=1)

        map_threads(average, self._tiles(len(tilted.shares)))
        if self._domain is not None:
            self._add_edges(means[0, :, 0], self._sum(bends[0, :, 0]), joint, tilted)
        # A site's rows must add up to its own slope, or huge counts would magnify the rule's error.
        bends = np.abs(bends) + np.finfo(float).tiny ** 0.5
        missing = (own.slope - self._sum(means[..., 0])) / self._sum(bends[..., 0])
        slopes.predictors = means + bends * missing[:, self._cells.codes, None]
        slopes.held = held

    def _add_edges(self, slopes: Array, moments: Array, joint: Joint, tilted: Tilted) -> None:
        """Add the density at each end of a site's range to the slope of the row that sets it.

        By parts, those densities are what the mean slope and its moment lack of the quadratic's.
        """
        own, (lowest, highest) = tilted.quadratics, self._extremes(joint)
        low, high = self._range(joint) - own.centre[0]
        net = own.slope[0] - self._sum(slopes)
        moment = -contract(own.weights[0], tilted.root[:, 0]) * tilted.root[0, 0] - moments
        below = np.where(np.isinf(high), net, (high * net - moment) / (high - low))
        slopes[lowest] += below
        slopes[highest] += net - below

    def _extremes(self, joint: Joint) -> tuple[Array, Array]:
        """Give each site's rows of least and of greatest η."""
        order = np.lexsort([joint.fixed[0, :, 0], self._cells.codes])
        return order[self._starts[:-1]], order[self._starts[1:] - 1]

    def _range(self, joint: Joint) -> Array | None:
        if self._domain is None:
            return None
        fixed = joint.fixed[0, :, 0]
        extremes = fixed[np.array(self._extremes(joint))]
        return np.asarray(self._domain[:, None] + fixed[self.first] - extremes)

    def _sum(self, values: Array) -> Array:
        return np.moveaxis(self._cells.sum(np.moveaxis(values, -1, 0)), 0, -1)

    def _marginals(self, point: Point) -> tuple[Array, Array]:
        return point.eta[:, self.first, 0], point.row_covariances()[:, :, self.first, 0]

    def _tiles(self, n_nodes: int) -> list[slice]:
        cuts = np.flatnonzero(np.diff(self._starts[:-1] * n_nodes // _TILE)) + 1
        return [slice(start, stop) for start, stop in pairwise([0, *cuts, self.count])]

    def _rows(self, joint: Joint, some: slice | Array, arguments: Array) -> tuple[Array, Array]:
        """Give some sites' rows, and their predictors as (K, nodes, rows, 1)."""
        first, sizes = self.first[some], self.sizes[some]
        if (total := sizes.sum()) == len(first):
            return first, arguments[..., None]
        shifts = self._starts[1:][some] - sizes.cumsum()
        rows = self._order[shifts.repeat(sizes) + np.arange(total)]
        offsets = joint.fixed[:, rows, 0] - joint.fixed[:, first.repeat(sizes), 0]
        return rows, (arguments.repeat(sizes, axis=2) + offsets[:, None])[..., None]

    def _log_factors(self, joint: Joint, some: slice | Array, arguments: Array) -> Array:
        rows, eta = self._rows(joint, some, arguments)
        values = joint.density.of_rows(rows)(eta, 0)[0][..., 0]
        if len(rows) == arguments.shape[2]:
            return values
        return np.add.reduceat(values, self.sizes[some].cumsum() - self.sizes[some], axis=1)


class EffectSites(Sites):
    """The densities of one random column whose effects are not normal."""

    is_heavy, _units = True, np.ones(1)

    def __init__(self, extended: Extended, index: int, column: int) -> None:
        term: RandomTerm = extended.random.terms[index]
        self._index, self._column, self._effect = index, column, term.effects[column]
        self.nodes, self.count = term.nodes[column], term.n_levels
        self.sizes, self._codes = np.ones(self.count, np.intp), term.levels.codes
        self.blocks = extended.random.node_blocks.codes[self.nodes]

    def at_mode(self, point: Point) -> Quadratics:
        z, slope, bend = (x[None, self.nodes, 0] for x in (point.z, *point.prior[1:3]))
        return Quadratics(z, slope, -bend[None])

    def in_rows(self, rows: Array) -> Array:
        return np.asarray(self._codes[rows])

    def loadings(self, joint: Joint) -> list[sparse.sparray]:
        return [sparse.eye_array(joint.random.n_nodes, format="csr")[self.nodes]]

    def add_slopes(self, slopes: Slopes, joint: Joint, tilted: Tilted) -> None:
        z = tilted.arguments(slice(None))[0]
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

    def _log_factors(self, joint: Joint, some: slice | Array, arguments: Array) -> Array:
        sigma = self._sigma(joint)
        sigma = sigma[some] if len(sigma) > 1 else sigma
        return self._effect.log_density(arguments[0], sigma, 0)[0]


def _arguments(mean: Array, root: Array, points: Array, some: slice) -> Array:
    """Give some sites' arguments at each of their points, as (K, nodes, n)."""
    x = points if points.shape[2] == 1 else points[..., some]
    x = np.vstack([np.ones_like(x[:1]), x])
    return _combined(x, np.concatenate([mean[:, None, some], root[:, :, some]], axis=1))


def _combined(values: Array, multiples: Array) -> Array:
    """Sum (c, nodes, n or 1) values times (..., c, n) multiples over c."""
    if values.shape[2] == 1:
        return np.asarray(values[..., 0].T @ multiples)
    return np.asarray(np.einsum("cjn,...cn->...jn", values, multiples))
