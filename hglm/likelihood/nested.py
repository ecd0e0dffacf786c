"""Quadrature within quadrature, for groupings that are nested to any depth.

Given the effects of the levels that hold it, a level's effects are independent of all the others at
its depth. So one rule serves all the levels of a depth at once, and a row is evaluated at the
product of the rules along its path, however many levels there are. Each rule follows the normal
approximation at the mode, given the effects above it.
"""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.design.random_part import RandomPart
from hglm.likelihood.ela import OUTER_NANOSECONDS
from hglm.likelihood.extended import Point, Slopes
from hglm.likelihood.laplace import LaplaceLikelihood, add_moving_mode
from hglm.likelihood.levels import Levels
from hglm.likelihood.mode import Mode, ModeSearch
from hglm.numerics.rules import Rule, log_normal_density, product_rule
from hglm.numerics.stacks import Groups, product, semidefinite_cholesky, transpose

_AT_ONCE = 60_000  # rows times outer points in one batch
_NOISE = 0.05  # the score differs from the value's slope by about the rule's error

# For the levels of one depth: log integrals, and the means of the score and of ∇ℓe
_Integrals = tuple[Array, Slopes, Array]


def nesting(random: RandomPart) -> list[int]:
    """List the terms from the outermost to the leading one, if each lies within the last."""
    terms = random.terms
    if random.leading is None or not all(t.is_plain and t.structure is None for t in terms):
        return []
    order = sorted(range(len(terms)), key=lambda i: (i == random.leading, terms[i].n_levels))
    for outer, inner in pairwise(terms[index].levels for index in order):
        if not np.array_equal(inner.expand(_holders(inner, outer)), outer.codes):
            return []
    return order


def _holders(inner: Groups, outer: Groups) -> Array:
    """Give a level of `outer` that each level of `inner` has rows in."""
    holders = np.zeros(inner.count, np.intp)
    holders[inner.codes] = outer.codes
    return holders


class NestedLikelihood(LaplaceLikelihood):
    """ℓ by an inner rule, within one of `nodes` in each dimension of each other term."""

    noise, batch_size = _NOISE, 1

    def __init__(
        self, search: ModeSearch, inner: tuple[Levels, Rule], nodes: int, is_heavy: bool
    ) -> None:
        super().__init__(search)
        random, self._inner = self.extended.random, inner
        self._order = nesting(random)
        self._terms = terms = [random.terms[index] for index in self._order]
        self._rules = [product_rule(nodes, term.width, is_heavy) for term in terms[:-1]]
        self._children = [
            Groups(_holders(b.levels, a.levels), a.n_levels) for a, b in pairwise(terms)
        ]
        # The level of each depth that a row, another term's level or an effect is within
        self._places = []
        for term in terms[:-1]:
            levels = [_holders(other.levels, term.levels) for other in random.terms]
            places = np.empty(random.n_nodes, np.intp)
            for other, holders in zip(random.terms, levels, strict=True):
                places[other.nodes] = holders
            rows = term.levels.codes
            self._places.append((Slopes(rows, rows, levels, levels), places))
        self._paths = np.vstack([t.nodes[:, _holders(terms[-1].levels, t.levels)] for t in terms])
        self.work += self.n_rows * len(inner[1].log_weights) // 8
        self.nanoseconds = OUTER_NANOSECONDS * self.extended.observations.family.cost
        self.work *= nodes ** sum(term.width for term in terms[:-1])

    def _at(self, mode: Mode, score: bool, follow: bool) -> tuple[Array, Array]:
        if not mode.found[0]:
            return np.full(1, -np.inf), mode.point.joint.theta
        point, paths, random = mode.point, self._paths, self.extended.random
        ends = np.broadcast_arrays(paths[:, None], paths)
        covariances = point.factor.inverse_entries(*(x.ravel() for x in ends))
        root = semidefinite_cholesky(covariances.reshape(ends[0].shape))
        moves, widths = np.empty((random.n_nodes, len(paths))), np.empty(random.n_nodes)
        moves[paths], widths[paths] = root.swapaxes(1, 2), np.diagonal(root).T
        logs, slopes, gradient = self._integrate(point, moves, 0, np.zeros((0, 1)))
        # The mean of ∇ℓe would be zero under an exact rule, and takes out most of this one's error.
        add_moving_mode(slopes, point, gradient, random.entries([None] * len(random.pairs), 1))
        value = logs.sum() + np.log(widths).sum() + point.joint.constant
        return value, point.joint.score(slopes)

    def _integrate(self, point: Point, moves: Array, depth: int, above: Array) -> _Integrals:
        """Integrate one depth and those within it, given each standard point of those above."""
        # 1. Integrate what is within, at each point of this rule.
        joint, term, index = point.joint, self._terms[depth], self._order[depth]
        rule = self._rules[depth]
        size, count = len(rule.log_weights), above.shape[1]
        points = np.vstack([above.repeat(size, axis=1), np.tile(rule.points, count)])
        z = point.z + moves[:, : len(points)] @ points
        if depth + 1 == len(self._rules):
            logs, slopes, gradient = self._innermost(point, moves[:, len(points) :], z)
        else:
            step = max(1, _AT_ONCE // (self.n_rows * len(self._rules[depth + 1].log_weights)))
            chunks = np.hsplit(points, range(step, size * count, step))
            parts = map_threads(partial(self._integrate, point, moves, depth + 1), chunks)
            all_logs, (first, *others), gradients = zip(*parts, strict=True)
            logs, gradient = np.hstack(all_logs), np.hstack(gradients)
            slopes = first.map(lambda *x: np.concatenate(x, -1), *others)

        # 2. Add this term's own density and slopes.
        prior = joint.priors[index].log_density(term.view(z), 1)
        logs = (self._children[depth].sum(logs) + prior[0].sum(axis=0)).reshape(-1, count, size)
        logs += rule.log_weights - log_normal_density(rule.points).sum(axis=0)
        sums = joint.random.zt_times(slopes.predictors)
        own = joint.slopes(z, slopes.predictors, sums, slopes.held)
        slopes.loadings[index], slopes.shapes[index] = own.loadings[index], own.shapes[index]
        term.view(gradient)[...] = term.view(joint.gradient(sums, 0.0)) + prior[1]

        # 3. Average over the rule, with each level's own weights.
        total = np.logaddexp.reduce(np.fmax(logs, -np.inf), axis=2)
        shares = np.nan_to_num(np.exp(logs - total[..., None]))

        def average(x: Array, levels: Array) -> Array:
            x = np.nan_to_num(x).reshape(*x.shape[:-1], count, size)
            return np.asarray(np.einsum("...lmj,lmj->...lm", x, shares[levels]))

        places, nodes = self._places[depth]
        return total, slopes.map(average, places), average(gradient, nodes)

    def _innermost(self, point: Point, moves: Array, z: Array) -> _Integrals:
        (quadrature, rule), joint, term = self._inner, point.joint, self._terms[-1]
        affine = np.empty((term.width, 1 + term.width, term.n_levels, z.shape[1]))
        affine[:, 0], affine[:, 1:] = term.view(z), term.view(moves).swapaxes(1, 2)[..., None]
        levels = quadrature.integrate(joint, joint.predictors(z), affine, rule, True)
        gradient, index = np.zeros_like(z), quadrature.index
        slopes = joint.slopes(z, levels.slope[:, :-1], gradient, levels.held[:, :-1])
        slopes.loadings[index] = product(levels.data_moments, transpose(affine))
        slopes.shapes[index] = levels.shapes
        means = product(transpose(joint.loadings[index]), levels.data_moments[:, :1])
        term.view(gradient)[...] = means[:, 0] + levels.prior_moments[:, 0]
        return levels.log_integral, slopes, gradient
