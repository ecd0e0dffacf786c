"""The distribution of a linear function of z given y and one θ, by expectation propagation.

Given that a target is e standard deviations from its mean under EP's normal law, the sites are
nearly independent. So its density is the normal one times each site's mean, given e, of the true
factor over its quadratic (Cseke and Heskes, 2011). The rows near the target take quadrature, each
together with its effects that are not normal. A site further off, with correlation r and third
cumulant c, adds c·r³ to the target's own, and that sum takes a few solves, as in `ep_correction`.
"""

from __future__ import annotations

from functools import reduce
from itertools import combinations
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.likelihood.ep import Propagation, Sweep
from hglm.likelihood.ep_correction import cumulants, directions, standard_loadings
from hglm.likelihood.ep_sites import RowSites, Sites
from hglm.likelihood.targets import Linear
from hglm.numerics.rules import matched_rule
from hglm.numerics.sampling.laws import KNOTS, Laws
from hglm.numerics.stacks import Groups, contract

_NODES = 17, 17, 11, 7  # in each dimension, by their number; any further ones matter least
_TOLERANCE = 3e-3  # of the sites' moments: far less than would show in a tail
_CLASSES, _CLASS_WORK = (31, 61, 127, 251), 1e7  # primes, so no grid repeats; times the effects
_KNOWN = 1e-4  # the variance of a direction that needs no quadrature
_SMALL = 1e6  # effects times sites: so few that a dense root of their covariance is cheap
_TILE = 200_000  # evaluations of a density at once
_LEAST_SKEW = 1e-3  # avoids 0/0
_TAIL, _LEAST_DECAY = 3.0, 0.5  # where a tail begins, and the least slope of its logarithm


class EpMarginals:
    """Gives the laws of targets from EP's fixed point."""

    def __init__(self, every: list[Sites], sweep: Sweep) -> None:
        self._every, self._sweep, self._point = every, sweep, sweep.point
        # The first directions of a site are its own arguments.
        loadings, n_nodes = standard_loadings(every, sweep), len(sweep.point.z)
        self._loadings, self._directions = loadings, [directions(len(x.root)) for x in sweep.tilted]
        sizes = [len(x) * sites.count for x, sites in zip(self._directions, every, strict=True)]
        self._starts = np.cumsum(sizes) - sizes
        assert isinstance(every[0], RowSites)
        self._first_rows = every[0].first
        self._touched = reduce(add, map(abs, every[0].loadings(sweep.point.joint)))
        # 1. Deal the sites into classes in the order of their effects, to part neighbours.
        count = max(c for c in _CLASSES if c * n_nodes < _CLASS_WORK or c == _CLASSES[0])
        places = (abs(loadings) > 0) @ np.arange(n_nodes)
        self._classes = np.argsort(np.argsort(places, kind="stable")) % count
        # 2. Solve for each class's sum of random cube roots of the cumulants, times correlations.
        turns = np.random.default_rng(0).integers(3, size=len(places))
        self._roots = np.cbrt(cumulants(sweep, 3)) * np.exp(2j * np.pi * turns / 3)
        by_class = self._roots, (np.arange(len(places)), self._classes)
        sums = (loadings.T @ sparse.csr_array(by_class, (len(places), count))).toarray()
        real, imaginary = (sweep.point.factor.solve(x.copy()) for x in (sums.real, sums.imag))
        self._solved = (real + 1j * imaginary).astype(np.complex64)

    @classmethod
    def at(cls, propagation: Propagation, theta: Array) -> EpMarginals | None:
        """Find them at one θ, unless EP has no fixed point there."""
        nodes = _NODES[min(len(propagation.extended.random.predictors), len(_NODES) - 1)]
        sweep = propagation.find(theta, nodes, _TOLERANCE, follow=False)
        return None if sweep is None else cls(propagation.sites, sweep)

    def laws(self, linear: Linear, homes: Array, counts: Array) -> Laws:
        """Give the laws of the targets' seen parts. The rows of a home with a count are near."""
        # 1. Pair each target with the sites of its near rows.
        deviation = linear.deviation(self._point.factor)
        unit = linear.weights / np.where(deviation > 0, deviation, np.inf)
        shape = n, _ = len(deviation), len(self._point.z)
        places = np.tile(np.arange(n), len(unit)), linear.nodes.ravel()
        targets = sparse.csr_array((unit.ravel(), places), shape)
        targets.eliminate_zeros()
        near = sparse.csr_array((np.sign(counts), homes, np.arange(n + 1)), shape)
        owners, rows = (near @ self._touched.T).nonzero()
        members = [sites.in_rows(self._first_rows[rows]) for sites in self._every]
        kinds = zip(self._every, members, self._starts, self._directions, strict=True)
        arguments = [
            self._loadings[start + k * sites.count + some]
            for sites, some, start, units in kinds
            for k in range(units.shape[1])
        ]
        correlations = np.array([self._covariances(targets[owners], x) for x in arguments])

        # 2. Count an effect with the one of its rows that is nearest, and no near site twice.
        order, distant = np.argsort(-np.abs(correlations[0])), targets @ self._solved
        is_counted = np.zeros((len(members), len(rows)), bool)
        for kind, own in enumerate(self._by_kind(correlations)):
            count = self._every[kind].count
            first = order[
                np.unique((owners * np.int64(count) + members[kind])[order], return_index=True)[1]
            ]
            is_counted[kind, first] = True
            for k, along in enumerate(self._directions[kind] @ own[:, first]):
                some = self._starts[kind] + k * count + members[kind][first]
                places = owners[first], self._classes[some]
                np.subtract.at(distant, places, self._roots[some] * along)

        log_density = _skewing((distant**3).real.sum(axis=1)) - 0.5 * KNOTS[:, None] ** 2
        if len(rows):
            rest, by_target = self._rest(arguments, correlations), Groups(owners, n)
            logs, *moments = self._near(members, is_counted, correlations, rest)
            log_density += by_target.sum(logs.T).T
            if shape[1] * self._every[0].count <= _SMALL:
                log_density += self._dependence(by_target, arguments, correlations, rest, moments)
        laws = Laws.from_log_density(_with_falling_tails(log_density)[:, :, None])
        return laws.affine(linear.at(self._point.z), deviation)

    def _by_kind(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([x.shape[1] for x in self._directions])[:-1])

    def _covariances(self, left: Any, right: Any) -> Array:
        """Give the covariance of the functions of z in each row of two sparse matrices."""
        b = right.tocoo()
        a = left[b.row].tocoo()
        entries = self._point.factor.inverse_entries(a.col, b.col[a.row])[:, 0]
        return np.bincount(b.row[a.row], a.data * b.data[a.row] * entries, left.shape[0])

    def _rest(self, arguments: list[Any], correlations: Array) -> Array:
        """Factor the arguments' covariance given the target: (direction, argument, pair)."""
        covariance = np.eye(len(arguments))[:, :, None] - correlations[:, None] * correlations
        for a, b in combinations(range(len(arguments)), 2):
            covariance[[a, b], [b, a]] += self._covariances(arguments[a], arguments[b])
        variances, axes = np.linalg.eigh(np.nan_to_num(covariance.T))
        rank = np.clip((variances.max(axis=0) > _KNOWN).sum(), 1, len(_NODES) - 1)
        return np.asarray((axes * np.sqrt(np.maximum(variances, 0))[:, None]).T[-rank:])

    def _dependence(
        self, owners: Groups, arguments: list[Any], slopes: Array, rest: Array, moments: list[Array]
    ) -> Array:
        """Give what the correlations ρ that the target leaves between near rows add to its log.

        That is Σ ρ·m·m over pairs of rows, where m is the mean that a row's own factor gives it.
        It is less where those factors also narrow the rows' laws.
        """
        *means, squares = moments
        lengths = (rest**2).sum(axis=1, keepdims=True)
        forces = np.einsum("dap,dkp->kap", rest / np.maximum(lengths, _KNOWN), means)
        own = (np.einsum("dap,kap->dkp", rest, forces) ** 2).sum(axis=0)
        narrowing = np.clip(len(rest) - squares + np.square(means).sum(axis=0), 0, 1)
        own, narrowed = (owners.sum(x.T).T for x in (own, own * narrowing))
        whole = -(owners.sum((forces * slopes).sum(axis=1).T).T ** 2)
        root = self._point.factor.colour(np.eye(len(self._point.z)))
        for knot, force in enumerate(forces):
            total = sum(sparse.diags_array(f) @ x for f, x in zip(force, arguments, strict=True))
            whole[knot] += ((owners.indicator @ total @ root) ** 2).sum(axis=1)
        damping = np.maximum(whole - own, 0) * narrowed / np.maximum(own, _KNOWN) ** 2
        return np.asarray(0.5 * (whole - own) / (1 + damping))

    def _near(self, members: list[Array], is_counted: Array, slopes: Array, rest: Array) -> Array:
        """Give the log of each pair's mean factor, and the moments that it gives along `rest`.

        They are the means and then the mean squared length, each as (knots, pairs).
        """
        is_heavy = any(sites.is_heavy for sites in self._every)
        rule = matched_rule(_NODES[len(rest)], len(rest), is_heavy)
        powers = np.vstack([rule.points, (rule.points**2).sum(axis=0)])

        def integrate(pairs: Array) -> Array:
            across = contract(rest[:, :, None, pairs], rule.points[:, :, None])
            x = across[:, None] + slopes[:, None, None, pairs] * KNOTS[:, None, None]
            logs = np.zeros(x.shape[1:]) + rule.log_weights[:, None]
            for kind, own in enumerate(self._by_kind(x.reshape(len(x), -1, len(pairs)))):
                given = self._point.joint, self._sweep.tilted[kind], members[kind][pairs]
                ratios = self._every[kind].log_ratios(*given, own).reshape(logs.shape)
                np.add(logs, ratios, out=logs, where=is_counted[kind, pairs])
            top = np.maximum(logs.max(axis=1), np.finfo(float).min)
            shares = np.exp(logs - top[:, None])
            total = shares.sum(axis=1)
            means = np.nan_to_num(np.tensordot(powers, shares, (1, 1)) / total)
            return np.concatenate([[top + np.log(total)], means])

        work = np.cumsum(self._every[0].sizes[members[0]]) * len(KNOTS) * len(rule.log_weights)
        tiles = np.split(np.arange(len(work)), np.flatnonzero(np.diff(work // _TILE)) + 1)
        return np.concatenate(map_threads(integrate, tiles), axis=2)


def _skewing(skew: Array) -> Array:
    """Give a term for a normal log density that begins as skew·He₃(e)/6, and leaves it concave."""
    s, e = np.where(np.abs(skew) > _LEAST_SKEW, -skew, _LEAST_SKEW), KNOTS[:, None]
    return np.asarray(e / s + 0.5 * e**2 - np.expm1(s * e - 0.5 * s**2) / s**2)


def _with_falling_tails(log_density: Array) -> Array:
    """Keep the tails concave: far out, sites that each widen a tail are no longer independent."""
    for side in (log_density, log_density[::-1]):
        slope = np.full(side.shape[1], -_LEAST_DECAY)
        for knot in np.flatnonzero(KNOTS > _TAIL):
            spacing = KNOTS[knot] - KNOTS[knot - 1]
            slope = np.fmin(slope, (side[knot] - side[knot - 1]) / spacing)
            side[knot] = side[knot - 1] + slope * spacing
    return log_density
