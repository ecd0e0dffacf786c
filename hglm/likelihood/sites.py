"""The terms of ℓe that are not quadratic, or *sites*, and how they move with a target.

A site is a row's log density, or the log prior of an effect that is not normal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.families import Effect
from hglm.likelihood.extended import Point
from hglm.likelihood.targets import Linear
from hglm.numerics.stacks import Groups, contract

_LEAST_UNKNOWN = 1e-9  # the share of a row's variance that a target leaves, at least
_LEAST_STIFFNESS = 0.1  # of a curvature, relative to that at the mode, in one Laplace step


@dataclass(frozen=True)
class Sites:
    """Pairs of a target and a site, whose arguments are a row's K predictors or one effect.

    Arrays end in (pairs, B), and have an axis in front for each argument that they are about.
    """

    owners: Groups  # each pair's target
    log_density: Callable[[Array, int], list[Array]]  # and derivatives, at a move from the mode
    at_mode: list[Array]
    moves: Array  # (directions, K, pairs, B) for a unit step in each direction
    variance: Array  # (K, K, pairs, B) under the normal approximation
    cells: Groups
    covariance: Array  # (K, pairs, B) with the predictor that each argument is, or adds to
    predictors: list[int]  # which those are
    pairs: Array  # where the pair's row is among the row sites


class Others:
    """What remains unknown of the sites once the target is known.

    It is taken as one independent variable for each predictor of each *cell*: the rows that have
    the same effects.
    """

    def __init__(self, every: list[Sites]) -> None:
        rows, self._every = every[0], every
        variances = _diagonal(rows.variance)
        unknown = np.sqrt(np.maximum(variances - rows.moves[0] ** 2, _LEAST_UNKNOWN * variances))
        self._loadings, self._rests = [], []
        for sites in every:
            place = np.array(sites.predictors)[:, None], sites.pairs
            shared = sites.covariance - sites.moves[0] * rows.moves[0][place]
            self._loadings.append(np.nan_to_num(shared / unknown[place]))
            rest = _diagonal(sites.variance) - sites.moves[0] ** 2 - self._loadings[-1] ** 2
            self._rests.append(np.maximum(rest, 0))
        owners = np.zeros(rows.cells.count, np.intp)
        owners[rows.cells.codes] = rows.owners.codes
        self._owners = Groups(owners, rows.owners.count)
        self._bends = [contract(sites.at_mode[2], sites.moves[0]) for sites in every]

    def integrate(self, e: float, parts: list[list[Array]]) -> tuple[Array, Array]:
        """Give what their change of width adds to the log density, and what their move adds."""
        rows, width = self._every[0], np.zeros(1)
        shape = len(rows.predictors), rows.cells.count, parts[0][0].shape[1]
        force, stiffness = np.zeros((2, *shape))
        kinds = zip(self._every, parts, self._loadings, self._rests, self._bends, strict=True)
        for sites, part, loading, rest, bend in kinds:
            excess = loading * (part[1] - sites.at_mode[1] - e * bend)
            stiffening = _diagonal(sites.at_mode[2]) - _diagonal(part[2])
            for argument, predictor in enumerate(sites.predictors):
                force[predictor] += sites.cells.sum(excess[argument])
                stiffness[predictor] += sites.cells.sum(
                    loading[argument] ** 2 * stiffening[argument]
                )
            if sites is not rows:
                change = np.maximum(rest[0] * stiffening[0], _LEAST_STIFFNESS - 1)
                width = width + sites.owners.sum(np.log1p(change))
        stiffness = np.maximum(1 + stiffness, _LEAST_STIFFNESS)
        width = width + self._owners.sum(np.log(stiffness).sum(axis=0))
        return -0.5 * width, 0.5 * self._owners.sum((force**2 / stiffness).sum(axis=0))


def find_sites(
    point: Point,
    nodes: Array,
    directions: Array,
    owners: Array,
    home_rows: Array,
    rows: list[Linear],
    covariances: Array | None,
) -> list[Sites]:
    """List each target's home rows, and the effects in those rows that are not normal.

    `covariances` are those of each row's predictors, if other effects are to be integrated out.
    """
    # 1. How each effect in those rows moves with the targets
    joint, n_targets, inverse = point.joint, nodes.shape[1], point.factor.inverse_entries
    row_nodes = [part.nodes[:, home_rows] for part in rows]

    def moves_of(others: Array, owners: Array) -> Array:
        moves = np.zeros((len(directions), len(owners), point.z.shape[1]))
        for target, weights in zip(nodes, directions.swapaxes(0, 1), strict=True):
            used = weights.any(axis=(0, 2))[owners]
            moves += weights[:, owners] * inverse(np.where(used, target[owners], others), others)
        return moves

    moves = np.zeros((len(directions), len(rows), len(owners), point.z.shape[1]))
    for k, part in enumerate(rows):
        for others, weights in zip(row_nodes[k], part.weights, strict=True):
            moves[:, k] += weights[home_rows] * moves_of(others, owners)

    # 2. The rows
    density = joint.density.of_rows(home_rows)
    eta, keys, variance = point.eta[:, home_rows], owners, np.zeros((1, 1, 1, 1))
    if covariances is not None:
        variance = covariances[:, :, home_rows]
        for others in np.concatenate(row_nodes):
            keys = np.unique(keys * len(point.z) + others, return_inverse=True)[1]
    cells = Groups(keys, keys.max(initial=-1) + 1)
    sites = [
        Sites(
            Groups(owners, n_targets),
            lambda move, order: density(eta + move, order),
            [part[..., home_rows, :] for part in point.rows],
            moves,
            variance,
            cells,
            _diagonal(variance),
            list(range(len(rows))),
            np.arange(len(owners)),
        )
    ]

    # 3. The effects that are not normal
    for term, loading in zip(joint.random.terms, joint.loadings, strict=True):
        for column in np.flatnonzero([not effect.is_normal for effect in term.effects]):
            codes, k = term.levels.codes[home_rows], term.predictor
            first = np.unique(owners * term.n_levels + codes, return_index=True)[1]
            effects, sigma = term.nodes[column, codes[first]], loading[column, column]
            sigma = sigma if len(sigma) == 1 else sigma[codes[first]]
            links = np.stack([inverse(effects, others[first]) for others in row_nodes[k]])
            site = _prior_site(term.effects[column], point.z[effects], sigma)
            sites.append(
                Sites(
                    Groups(owners[first], n_targets),
                    site,
                    site(np.zeros(1), 3),
                    moves_of(effects, owners[first])[:, None],
                    point.factor.selected_inverse()[0][None, None, effects],
                    Groups(keys[first], cells.count),
                    (rows[k].weights[:, home_rows[first]] * links).sum(axis=0, keepdims=True),
                    [k],
                    first,
                )
            )
    return sites


def _prior_site(effect: Effect, z: Array, sigma: Array) -> Callable[[Array, int], list[Array]]:
    def log_density(move: Array, order: int) -> list[Array]:
        parts = effect.log_density(z + move[0], sigma, order)
        return [part[(None,) * j] for j, part in enumerate(parts)]

    return log_density


def _diagonal(matrices: Array) -> Array:
    return np.asarray(np.einsum("aa...->a...", matrices))
