"""Quadrature over the leading grouping's normal effects in a large table, by compiled loops.

The rows are sorted by level, and cut into tiles of whole levels that fit the cache. The loops see
only log densities, so they serve every family with one random predictor.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.likelihood.extended import Extended, Joint
from hglm.likelihood.levels import LevelIntegrals
from hglm.likelihood.observations import RowDensity
from hglm.numerics import level_loops as loops
from hglm.numerics.rules import Rule

_TILE = 200_000  # rows times nodes: enough to hide Python, few enough for the cache
_LARGEST_TILE = 4_000_000  # a single level past this needs its nodes taken in turns
_MOST_STEPS = 200


@dataclass(frozen=True)
class Tile:
    """Some whole levels."""

    levels: slice
    rows: slice | Array  # of the table
    starts: Array  # of each level among these rows, and then their number
    columns: Array  # (k, rows) of Z

    def of_rows(self, values: Array) -> Array:
        """Select along the last axis. `take` is much quicker than indexing by an array."""
        if isinstance(self.rows, slice) or not values.flags.c_contiguous:
            return values[..., self.rows]
        return values.take(self.rows, axis=-1)

    def rows_at(self, joint: Joint, index: int) -> TileRows:
        moves = np.dot(joint.loadings[index][:, :, 0, 0].T, self.columns)
        return TileRows(self.starts, joint.density.of_rows(self.rows), tuple(moves))


@dataclass(frozen=True)
class TileRows:
    """A tile's rows at one θ."""

    starts: Array
    density: RowDensity
    moves: tuple[Array, ...]  # the slopes of η in each of a level's z

    def find_modes(self, fixed: Array, start: Array) -> Array:
        """Give the `affine` of each level's normal law at its mode; NaN unless all have one."""
        z, k = start.T.copy(), len(start)
        memory = np.zeros_like(z), np.full(len(z), -np.inf), np.zeros((len(z), k, k))
        for _ in range(_MOST_STEPS):
            eta = loops.predict(self.starts, fixed, self.moves, z)
            rows = tuple(x.ravel() for x in self.density(eta[None, :, None], 2))
            if loops.newton_step(self.starts, self.moves, rows, z, *memory):
                return np.concatenate([z.T[:, None], memory[2].transpose(1, 2, 0)], axis=1)
        return np.full((k, 1 + k, len(z)), np.nan)


class SortedLevels:
    """The `Levels` of a large table, at one θ."""

    def __init__(self, extended: Extended) -> None:
        assert extended.random.leading is not None
        self.index = extended.random.leading
        self.term = extended.random.terms[self.index]
        codes = self.term.levels.codes
        self._order = None if self.term.levels.is_sorted else np.argsort(codes, kind="stable")
        self._starts = self.term.levels.starts
        self._largest = int(np.diff(self._starts).max())
        self._tiles: dict[int, list[Tile]] = {}

    def can_take(self, rule: Rule) -> bool:
        return self._largest * len(rule.log_weights) <= _LARGEST_TILE

    def tiles(self, n_nodes: int) -> list[Tile]:
        # An even number of equal tiles keeps two threads busy to the end.
        total = self._starts[-1]
        count = 2 * -(-total * n_nodes // (2 * _TILE))
        if count not in self._tiles:
            cuts = np.searchsorted(self._starts, np.arange(1, count) * total // count)
            ends = np.unique([0, *cuts, self.term.n_levels])
            self._tiles[count] = [self._tile(first, last) for first, last in pairwise(ends)]
        return self._tiles[count]

    def integrate(
        self, joint: Joint, eta: Array, affine: Array, rule: Rule, score: bool
    ) -> LevelIntegrals:
        result = LevelIntegrals.empty(joint, self.index, eta)

        def integrate_tile(where: tuple[Tile, int]) -> None:
            tile, member = where
            own = affine[:, :, tile.levels, member]
            centre = np.ascontiguousarray(eta[0, tile.rows, member])
            nodes = Nodes(tile.rows_at(joint, self.index), centre, own, rule, int(score))
            result.log_integral[tile.levels, member] = nodes.log_integral
            if score:
                slope, *held = nodes.row_slopes()
                result.slope[0, tile.rows, member] = slope
                result.held[:, tile.rows, member] = np.reshape(held, (-1, len(slope)))
                sums = loops.level_sums(tile.starts, nodes.slope, tile.columns)
                place = ..., tile.levels, member
                result.data_moments[place] = rule.powers @ (sums * nodes.shares)
                result.prior_moments[place] = -rule.powers @ (nodes.z * nodes.shares)

        tiles = self.tiles(len(rule.log_weights))
        map_threads(integrate_tile, [(t, b) for b in range(eta.shape[2]) for t in tiles])
        return result

    def _tile(self, first: int, last: int) -> Tile:
        starts = self._starts[first : last + 1]
        span = slice(starts[0], starts[-1])
        rows = span if self._order is None else self._order[span]
        columns = np.array(self.term.columns[:, rows], order="C")
        # Unsigned positions need no test for a count from the end.
        return Tile(slice(first, last), rows, (starts - starts[0]).astype(np.uint64), columns)


class Nodes:
    """A tile's levels at the nodes of a rule, with derivatives in η up to some order."""

    def __init__(
        self, rows: TileRows, centre: Array, affine: Array, rule: Rule, order: int
    ) -> None:
        self._starts, roots = rows.starts, np.ascontiguousarray(affine[:, 1:].transpose(2, 0, 1))
        eta = loops.spread(rows.starts, centre, rows.moves, roots, rule.powers[1:])[None, ..., None]
        value, *derivatives = (x.reshape(eta.shape[1:3]) for x in rows.density(eta, order))
        if order:  # each as (nodes, rows)
            self.slope, self.bend = derivatives[0], derivatives[-1]
            self._held: Iterable[Array] = (
                rows.density.held_slopes(eta, 0)[0][..., 0] if rows.density.held else []
            )

        # f(z)/φ(e) is exp(½e′e − ½z′z).
        self.z: Array = rule.powers.T @ np.ascontiguousarray(affine)  # (k, nodes, levels)
        log_weights = rule.log_weights + 0.5 * (rule.points**2).sum(axis=0)
        self.shares, tops = loops.log_integrands(rows.starts, value, tuple(self.z), log_weights)
        totals = np.exp(self.shares, out=self.shares).sum(axis=0)
        self.shares *= 1 / totals
        self.log_integral = tops + np.log(totals)

    def row_slopes(self) -> list[Array]:
        """Give each row's mean slope in η, and then in each of the response's other parameters."""
        shares = self.shares[None]
        return [loops.row_sums(self._starts, x, shares)[0] for x in (self.slope, *self._held)]
