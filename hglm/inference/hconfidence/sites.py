"""The terms of ℓe that are not quadratic, or *sites*, and how they move with a target.

A site is a row's log density, or the log prior of an effect that is not normal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.families import Effect
from hglm.inference.targets import Terms
from hglm.likelihood.mode import Point
from hglm.numerics.stacks import Groups


@dataclass(frozen=True)
class Sites:
    """Pairs of a target and a site. Arrays are (pairs, B)."""

    owners: Groups  # each pair's target
    log_density: Callable[[Array, int], list[Array]]  # and derivatives, at a move from the mode
    at_mode: list[Array]
    moves: Array  # (directions, pairs, B) for a unit step in each direction
    variance: Array  # under the normal approximation
    cells: Groups
    covariance: Array  # with the predictor of the pair's row
    pairs: Array  # where that row is among the row sites


class Others:
    """What remains unknown of the sites once the target is known.

    It is taken as one independent variable for each *cell*: the rows that have the same effects.
    """

    def __init__(self, every: list[Sites]) -> None:
        rows, self._every = every[0], every
        unknown = np.sqrt(np.maximum(rows.variance - rows.moves[0] ** 2, 1e-9 * rows.variance))
        self._loadings, self._rests = [], []
        for sites in every:
            shared = sites.covariance - sites.moves[0] * rows.moves[0][sites.pairs]
            self._loadings.append(np.nan_to_num(shared / unknown[sites.pairs]))
            rest = sites.variance - sites.moves[0] ** 2 - self._loadings[-1] ** 2
            self._rests.append(np.maximum(rest, 0))
        owners = np.zeros(rows.cells.count, np.intp)
        owners[rows.cells.codes] = rows.owners.codes
        self._owners = Groups(owners, rows.owners.count)

    def integrate(self, e: float, parts: list[list[Array]]) -> tuple[Array, Array]:
        """Give what their change of width adds to the log density, and what their move adds."""
        pull = stiffening = width = np.zeros(1)
        for sites, part, loading, rest in zip(
            self._every, parts, self._loadings, self._rests, strict=True
        ):
            _, slope, bend, _ = sites.at_mode
            pull = pull + sites.cells.sum(loading * (part[1] - slope - bend * e * sites.moves[0]))
            stiffening = stiffening + sites.cells.sum(loading**2 * (bend - part[2]))
            if sites is not self._every[0]:
                width = width + sites.owners.sum(
                    np.log1p(np.maximum(rest * (bend - part[2]), -0.9))
                )
        stiffness = np.maximum(1 + stiffening, 0.1)
        width = width + self._owners.sum(np.log(stiffness))
        return -0.5 * width, 0.5 * self._owners.sum(pull**2 / stiffness)


def find_sites(
    point: Point,
    nodes: Array,
    directions: Array,
    owners: Array,
    own_rows: Array,
    rows: Terms,
    leverage: Array,
) -> list[Sites]:
    """List each target's own rows, and the effects in those rows that are not normal."""
    joint, n_targets = point.joint, nodes.shape[1]
    row_nodes = rows.nodes[:, own_rows]
    moves = np.zeros((len(row_nodes), len(directions), len(owners), point.z.shape[1]))
    for own, weights in zip(nodes, directions.swapaxes(0, 1), strict=True):
        used = weights.any(axis=(0, 2))[owners]
        for move, other in zip(moves, row_nodes, strict=True):
            covariance = point.factor.inverse_entries(np.where(used, own[owners], other), other)
            move += weights[:, owners] * covariance

    prepared = tuple(x if x is None else x[own_rows] for x in joint.extended.observations.rows)
    eta, scale = point.eta[own_rows], joint.scale
    scale = scale if scale is None or len(scale) == 1 else scale[own_rows]
    variance = leverage[own_rows] if leverage.any() else np.zeros(1)
    keys = owners
    for other in row_nodes[: len(row_nodes) * leverage.any()]:
        keys = np.unique(keys * len(point.z) + other, return_inverse=True)[1]
    cells = Groups(keys, keys.max(initial=-1) + 1)
    sites = [
        Sites(
            Groups(owners, n_targets),
            lambda move, order: joint.family.kernel(prepared, eta + move, scale, order),
            [part[own_rows] for part in point.rows],
            (rows.weights[:, None, own_rows] * moves).sum(axis=0),
            variance,
            cells,
            variance,
            np.arange(len(owners)),
        )
    ]
    columns = [
        (factor, effect, loading[a, a])
        for factor, loading in zip(joint.random.factors, joint.loadings, strict=True)
        for a, effect in enumerate(factor.effects)
    ]
    for (factor, effect, sigma), other, move in zip(columns, row_nodes, moves, strict=True):
        if not effect.is_normal:
            first = np.unique(owners * len(point.z) + other, return_index=True)[1]
            own = other[first]
            sigma = sigma if len(sigma) == 1 else sigma[factor.levels.codes[own_rows[first]]]
            links = [point.factor.inverse_entries(own, nodes[first]) for nodes in row_nodes]
            sites.append(
                Sites(
                    Groups(owners[first], n_targets),
                    _prior_site(effect, point.z[own], sigma),
                    [part[own] for part in point.prior],
                    move[:, first],
                    point.factor.selected_inverse()[0][own],
                    Groups(keys[first], cells.count),
                    (rows.weights[:, own_rows[first]] * np.stack(links)).sum(axis=0),
                    first,
                )
            )
    return sites


def _prior_site(effect: Effect, z: Array, sigma: Array) -> Callable[[Array, int], list[Array]]:
    return lambda move, order: effect.log_density(z + move, sigma, order)
