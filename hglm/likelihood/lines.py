"""The distribution of a linear function of z given y and θ, where z | y is not normal.

As a target moves e standard deviations from its mode, the normal approximation moves every effect
along a line. The true density on that line is the normal one times what a quadratic leaves out of
each site of ℓe.

With one grouping of independent levels only the target's own level matters. Its other effects are
integrated by quadrature, and the result is exact. Otherwise the sites of the target's own level are
integrated over the other effects by Laplace's method, and distant sites only shift the mean.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from hglm._support.typing import Array
from hglm.families import Effect
from hglm.likelihood.extended import Extended, Point
from hglm.likelihood.sites import Others, Sites, find_sites
from hglm.likelihood.targets import Linear, Targets
from hglm.numerics.rules import log_normal_density, product_rule
from hglm.numerics.sampling.laws import KNOTS, Laws
from hglm.numerics.stacks import contract

_ACROSS = {1: 5, 2: 4}  # nodes in each direction across the line, by the number of directions
_MANY_ROWS = 200  # a level with more may count as normal when a great many targets lie in it
_MOST_GAIN = 0.3  # the share of the fall from the peak that one Newton step may undo
_MOST_SHIFT = 1.5  # standard deviations: past this a first-order mean cannot be trusted
_PAIRS = 500_000  # of a target and a row, times the batch, in one pass
_MANY_TARGETS, _ROWS_PER_TARGET = 1000, 20  # what counts as a great many, in a small or large table
_NODE_WORK = 50  # numbers that one effect's table takes
_SECONDS = 3e-7, 8e-8  # for one number: with other effects to integrate out, and without
_ENDLESS_FALL = 1e3  # stands in for an infinite fall from the peak


class Lines:
    """Finds conditional distributions in one problem."""

    def __init__(self, extended: Extended, fitted: Targets) -> None:
        random, self._fitted = extended.random, fitted
        self._rows_of = sparse.hstack([m.T for m in random.matrices], "csr")
        self._rows_of.indices %= fitted.size
        self._sizes = np.diff(self._rows_of.indptr)
        self._is_smooth = np.zeros(random.n_nodes, bool)
        for term in random.terms:
            self._is_smooth[term.span] = term.is_smooth
        width = sum(term.width for term in random.terms)
        is_one_term = len(random.terms) == 1 and random.leading is not None
        self.is_exact = is_one_term and width - 1 <= max(_ACROSS)
        across = (width - 1) * self.is_exact
        self._points, self._log_weights = np.zeros((0, 1)), np.zeros(1)
        if across:
            rule = product_rule(_ACROSS[across], across, False)
            self._points = rule.points
            self._log_weights = rule.log_weights - log_normal_density(rule.points).sum(axis=0)
        per_row = width * len(self._log_weights) * (1 if self.is_exact else 3)
        self.work = 4 * per_row * extended.observations.n_rows + _NODE_WORK * random.n_nodes
        self.seconds = self.work * _SECONDS[self.is_exact] * extended.observations.family.cost

    def laws(self, point: Point, linear: Linear) -> Laws:
        """Give the laws of the targets' seen parts."""
        # What many rows or many effects determine is near normal, but not about its mode.
        if self._is_diffuse(linear):
            return shifted_normal(point, linear)
        if len(linear.nodes) == 1:  # targets on one node share its law
            nodes, places = np.unique(linear.nodes[0], return_inverse=True)
            return self._of_nodes(point, nodes).take(places).affine(linear.fixed, linear.weights[0])
        return self._laws(point, linear)

    def homes(self, linear: Linear) -> tuple[Array, Array]:
        """Give each target's node that has the fewest rows, and how many of those to follow."""
        if self._is_diffuse(linear):
            return np.zeros((2, len(linear.fixed)), np.intp)  # type: ignore[return-value]
        sizes = np.where(linear.weights.any(axis=2), self._sizes[linear.nodes], np.inf)
        homes = np.take_along_axis(linear.nodes, sizes.argmin(axis=0)[None], axis=0)[0]
        counts = self._sizes[homes] * linear.weights.any(axis=(0, 2))
        many = max(len(homes), _MANY_TARGETS, self._fitted.size // _ROWS_PER_TARGET)
        if counts.sum() > _MANY_ROWS * many:
            counts[counts > _MANY_ROWS] = 0
        return homes, counts

    def _is_diffuse(self, linear: Linear) -> bool:
        return linear.is_wide or not linear.weights[~self._is_smooth[linear.nodes]].any()

    def _of_nodes(self, point: Point, nodes: Array) -> Laws:
        """Give the laws of single elements of z."""
        every = nodes[None]
        if len(self._points):  # the quadrature needs the other effects of each level
            (term,) = point.joint.random.terms
            every = term.nodes[:, nodes % term.n_levels]
        weights = (every == nodes)[:, :, None] * np.ones(point.z.shape[1])
        return self._laws(point, Linear(0 * weights[0], every, weights, []))

    def _laws(self, point: Point, linear: Linear) -> Laws:
        deviation = linear.deviation(point.factor)
        unit = linear.weights / np.where(deviation > 0, deviation, np.inf)
        homes, counts = self.homes(linear)
        rows = self._fitted.predictors(point.joint)
        covariances, shift = None, np.zeros_like(deviation)
        if not self.is_exact:
            skew, covariances = point.mode_skewness
            shift = (unit * point.factor.solve(skew)[linear.nodes]).sum(axis=0)
        log_density = np.empty((len(KNOTS), *deviation.shape))
        passes = np.cumsum(counts) * deviation.shape[1] // _PAIRS
        for part in np.split(np.arange(len(homes)), np.flatnonzero(np.diff(passes)) + 1):
            nodes = linear.nodes[:, part]
            directions = self._directions(point, nodes, unit[:, part])
            owners = np.repeat(np.arange(len(part)), counts[part])
            first = self._rows_of.indptr[homes[part]] - np.cumsum(counts[part]) + counts[part]
            home_rows = self._rows_of.indices[first[owners] + np.arange(len(owners))]
            sites = find_sites(point, nodes, directions, owners, home_rows, rows, covariances)
            log_density[:, part] = self._along(sites, shift[part])
        return Laws.from_log_density(log_density).affine(linear.at(point.z), deviation)

    def _directions(self, point: Point, nodes: Array, unit: Array) -> Array:
        """Complete each target to uncorrelated functions of its level, each of variance one."""
        if not len(self._points):
            return unit[None]
        width = len(nodes)
        covariance = np.array([[point.factor.inverse_entries(a, b) for a in nodes] for b in nodes])
        # The reflection that takes the first axis to the target takes the others across it.
        mirror = unit.copy()
        mirror[0] += np.copysign(np.linalg.norm(unit, axis=0), unit[0]) + ~unit.any(axis=0)
        mirror /= np.linalg.norm(mirror, axis=0)
        directions = [unit]
        for axis in range(1, width):
            new = np.eye(width)[axis, :, None, None] - 2 * mirror[axis] * mirror
            for old in directions:
                new = new - old * np.einsum("anb,acnb,cnb->nb", new, covariance, old)
            directions.append(new / np.sqrt(np.einsum("anb,acnb,cnb->nb", new, covariance, new)))
        return np.stack(directions)

    def _along(self, every: list[Sites], shift: Array) -> Array:
        """Give the log density at the knots. `shift` is the first-order move of each mean."""
        size = 1 + len(self._points)
        slope = np.zeros((size, *shift.shape))
        curvature = np.eye(size)[:, :, None, None] + np.zeros_like(shift)
        for sites in every:
            total, moves = sites.owners.sum, sites.moves
            slope -= [total(contract(sites.at_mode[1], a)) for a in moves]
            bent = [contract(sites.at_mode[2], a) for a in moves]
            curvature += [[total(contract(a, b)) for a in bent] for b in moves]
            if not self.is_exact:
                skew = contract(sites.at_mode[3], sites.variance, 2)
                shift = shift - 0.5 * total(contract(skew, moves[0]))
        slope[0] += np.clip(shift, -_MOST_SHIFT, _MOST_SHIFT)
        others = None if self.is_exact else Others(every)

        values = np.empty((len(KNOTS), len(self._log_weights), *shift.shape))
        gains = np.zeros_like(values[:, 0])
        for knot, node in np.ndindex(values.shape[:2]):
            e = np.append(KNOTS[knot], self._points[:, node])
            value = _combine(e, slope - 0.5 * _combine(e, curvature)) + self._log_weights[node]
            parts = [s.log_density(_combine(e, s.moves), 2 if others else 0) for s in every]
            value += sum(s.owners.sum(part[0]) for s, part in zip(every, parts, strict=True))
            if others:
                width, gains[knot] = others.integrate(e[0], parts)
                value += width
            values[knot, node] = value
        if size > 1:
            return np.asarray(special.logsumexp(values, axis=1))
        falls = np.fmax.reduce(values[:, 0]) - values[:, 0]
        return np.asarray(values[:, 0] + np.fmin(gains, _MOST_GAIN * np.fmin(falls, _ENDLESS_FALL)))


def shifted_normal(point: Point, linear: Linear) -> Laws:
    """Give the normal approximation at the mode, moved to the mean to first order."""
    skew, _ = point.mode_skewness
    deviation = linear.deviation(point.factor)
    shift, most = linear.at(point.factor.solve(skew)) - linear.fixed, _MOST_SHIFT * deviation
    return Laws(linear.at(point.z) + np.clip(shift, -most, most), deviation)


def unseen_laws(effect: Effect, sigma: Array) -> Laws:
    """Give the law of a new effect. Targets mostly share their σ, so each is tabulated once."""
    if effect.is_normal:
        return Laws(np.zeros_like(sigma), np.abs(sigma))
    _, first, places = np.unique(sigma.sum(axis=1), return_index=True, return_inverse=True)
    sigma, unit = np.abs(sigma[first]), np.sqrt(effect.limit_variance)
    unit = unit / np.hypot(1, sigma) if effect.is_bounded else unit
    log_density = effect.log_density(unit * KNOTS[:, None, None], sigma, 0)[0]
    return Laws.from_log_density(log_density).affine(0, unit * sigma).take(places)


def _combine(shares: Array, arrays: Array) -> Array:
    total: Array = shares[0] * arrays[0]
    for share, array in zip(shares[1:], arrays[1:], strict=True):
        total += share * array
    return total
