"""One-dimensional distributions in bulk: one for each of n targets at each of B values of θ.

A law that is not normal is held as a table of normal scores, Φ⁻¹(F), at fixed knots. That function
is nearly a straight line, so a few knots give the distribution function to three or four digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hglm._support.typing import Array

_CORE, _REACH, _COUNT = 1.5, 3.0, 21  # knots 0.45 apart at the mode, and out to ±15
_GRID = np.linspace(-_REACH, _REACH, _COUNT)
KNOTS: Array = _CORE * np.sinh(_GRID)  # close together near the mode, and far into the tails
_SPACINGS = np.diff(KNOTS)
# The same in the precision of a table, and along its first axis
_TABLE_KNOTS: Array = KNOTS.astype(np.float32)[:, None, None]
_TABLE_SPACINGS: Array = _SPACINGS.astype(np.float32)[:, None, None]
_NEGLIGIBLE = -60.0  # log density
_LEAST_SLOPE, _LEAST_DECAY = 0.02, 0.05  # of the scores and of the log density: tails must end
_STEEPNESS, _SECOND_ORDER = 1 / 5, 3 / 5  # approximate the integral of exp(a parabola)
_MOST_BULGE = 0.3  # beyond this that approximation fails
_LEAST_RISE, _LEAST_SCALE = 1e-6, 1e-100  # avoid 0/0 on a level stretch, and at a point mass
_MOST_CHANGE = 2.0  # of a normal score: a larger one is far out in a tail, and holds at no other θ
_LEAST_VARIANCE = 1e-4  # of a density that is too narrow for the knots to resolve


@dataclass(frozen=True)
class Table:
    """Normal scores, (knots, n, B), at origin + unit·KNOTS."""

    origin: Array
    unit: Array
    scores: Array

    @cached_property
    def _slopes(self) -> Array:
        """Slopes of parabolas through three knots, limited so that the cubics keep rising."""
        spacings = _TABLE_SPACINGS
        secants = np.diff(self.scores, axis=0) / spacings
        left, right = secants[:-1], secants[1:]
        inner = left + (right - left) * (spacings[:-1] / (spacings[:-1] + spacings[1:]))
        np.minimum(inner, 3 * np.minimum(left, right), out=inner)
        return np.concatenate([secants[:1], inner, secants[-1:]])

    def score(self, x: Array, rows: Array) -> tuple[Array, Array]:
        """Interpolate the scores of some targets at x, and give their slopes too."""
        unit, (_, n, batch) = self.unit[rows], self.scores.shape
        e = (x - self.origin[rows]) / unit
        inside = np.clip(e, KNOTS[0], KNOTS[-1])
        position = (np.arcsinh(inside / _CORE) + _REACH) / (_GRID[1] - _GRID[0])
        knot = np.clip(position.astype(np.intp), 0, _COUNT - 2)
        place = (knot * n + rows[:, None]) * batch + np.arange(batch)
        low, high = self.scores.take(place), self.scores.take(place + n * batch)
        first, last = self._slopes.take(place), self._slopes.take(place + n * batch)
        spacing, step = _SPACINGS[knot], inside - KNOTS[knot]
        t, secant = step / spacing, (high - low) / spacing
        square, cube = 3 * secant - 2 * first - last, first + last - 2 * secant
        slope = first + t * (2 * square + 3 * t * cube)
        value = low + step * (first + t * (square + t * cube))
        return value + (e - inside) * np.maximum(slope, _LEAST_SLOPE), slope / unit


@dataclass(frozen=True)
class Laws:
    """Distributions with these means and standard deviations, (n, B); normal without a table."""

    mean: Array
    sd: Array
    table: Table | None = None

    @classmethod
    def from_log_density(cls, log_density: Array) -> Laws:
        """Integrate log densities that are known, up to a constant, at the knots."""
        log_density = np.fmax(log_density - np.fmax.reduce(log_density), _NEGLIGIBLE)
        log_density, spacings = log_density.astype(np.float32), _TABLE_SPACINGS
        density = np.exp(log_density)
        rises = np.diff(log_density, axis=0)
        secants = rises / spacings
        # Between knots: the integral of the chord's exponential, raised for the bulge above it.
        curvatures = np.diff(secants, axis=0) / (spacings[:-1] + spacings[1:])
        curvatures = np.concatenate(
            [2 * curvatures[:1], curvatures[:-1] + curvatures[1:], 2 * curvatures[-1:]]
        )
        bulge = -curvatures * spacings**2 / (12 + rises**2 * _STEEPNESS)
        bulge = np.clip(bulge, -_MOST_BULGE, _MOST_BULGE)
        falls = -np.maximum(np.abs(rises), _LEAST_RISE)
        chords = np.maximum(density[1:], density[:-1]) * np.expm1(falls) / falls
        masses = spacings * chords * (1 + bulge * (1 + _SECOND_ORDER * bulge))
        # Beyond the knots: exponential tails.
        before = density[:1] / np.maximum(secants[:1], _LEAST_DECAY)
        after = density[-1:] / np.maximum(-secants[-1:], _LEAST_DECAY)
        below, above = np.concatenate([before, masses]), np.concatenate([masses, after])
        for knot in range(1, _COUNT):  # far quicker than cumsum along a first axis
            below[knot] += below[knot - 1]
            above[-1 - knot] += above[-knot]
        tails = special.ndtri(np.minimum(below, above) / (below + above))
        scores = np.copysign(tails, below - above)

        moments = np.tensordot(np.cosh(_GRID) * KNOTS ** np.arange(3)[:, None], density, 1)
        mean = moments[1] / moments[0]
        sd = np.sqrt(np.maximum(moments[2] / moments[0] - mean**2, _LEAST_VARIANCE))
        return cls(mean, sd, Table(np.zeros_like(mean), np.ones_like(mean), scores))

    @classmethod
    def side_by_side(cls, parts: Sequence[Laws]) -> Laws:
        """Join laws of the same targets at different θ."""
        mean, sd = np.hstack([part.mean for part in parts]), np.hstack([part.sd for part in parts])
        if all(part.table is None for part in parts):
            return cls(mean, sd)
        tables = [part.table or part._standard_table() for part in parts]
        origin, unit = np.hstack([t.origin for t in tables]), np.hstack([t.unit for t in tables])
        scores = np.concatenate([t.scores for t in tables], axis=2)
        return cls(mean, sd, Table(origin, unit, scores))

    def take(self, rows: Array) -> Laws:
        table = self.table
        table = table and Table(table.origin[rows], table.unit[rows], table.scores[:, rows])
        return Laws(self.mean[rows], self.sd[rows], table)

    def at_draws(self, draws: Array) -> Laws:
        table = self.table
        if table is not None:
            table = Table(table.origin[:, draws], table.unit[:, draws], table.scores[:, :, draws])
        return Laws(self.mean[:, draws], self.sd[:, draws], table)

    def cleared(self, draws: Array) -> Laws:
        """Put harmless values in place of those at some θ, which are to get no weight."""
        if not draws.any():
            return self
        table = self.table
        if table is not None:
            origin, unit = np.where(draws, 0, table.origin), np.where(draws, 1, table.unit)
            table = Table(origin, unit, np.where(draws, 0, table.scores))
        return Laws(np.where(draws, 0, self.mean), np.where(draws, 0, self.sd), table)

    def affine(self, shift: Array | float, factor: Array) -> Laws:
        """Give the laws of shift + factor·X."""
        table = self.table
        if table is not None:
            scores = table.scores
            if (factor < 0).any():
                scores = np.where(factor < 0, -scores[::-1], scores)
            table = Table(shift + factor * table.origin, _positive(factor * table.unit), scores)
        return Laws(shift + factor * self.mean, np.abs(factor) * self.sd, table)

    def plus(self, other: Laws) -> Laws:
        """Give the laws of sums of independent variables.

        Each one's departure from the normal is weighted as its third cumulant is. That is exact
        in the first three moments to first order, and exact outright where one of them is fixed.
        """
        mean, sd = self.mean + other.mean, np.hypot(self.sd, other.sd)
        skewed = [laws for laws in (self, other) if laws.table is not None and laws.sd.any()]
        if not skewed:
            return Laws(mean, sd)
        scores = _TABLE_KNOTS
        for laws in skewed:
            scores = scores + laws._share_of(sd) * (laws._standard_table().scores - _TABLE_KNOTS)
        return Laws(mean, sd, Table(mean, _positive(sd), scores))

    def widened(self, variances: Array) -> Laws:
        """Do as `plus` does for normal variables of mean zero, at the same knots."""
        sd = np.sqrt(self.sd**2 + variances)
        if (table := self.table) is None:
            return Laws(self.mean, sd)
        # A standardised value keeps its place in the table, and its score moves towards it.
        own = _positive(self.sd)
        first, unit = (table.origin - self.mean) / own, table.unit / own
        straight = first.astype(np.float32) + unit.astype(np.float32) * _TABLE_KNOTS
        is_known = self.sd > 0
        straight = np.where(is_known, straight, _TABLE_KNOTS)
        scores = straight + self._share_of(sd) * (table.scores - straight)
        origin = self.mean + sd * first * is_known
        unit = _positive(sd * np.where(is_known, unit, 1))
        return Laws(self.mean, sd, Table(origin, unit, scores))

    def correction(self, accurate: Laws) -> tuple[Array, Array, Array]:
        """Say how `accurate` differs from these laws at one θ: in scores, mean and spread."""
        known = self.table or self._standard_table()
        places, rows = known.origin + known.unit * KNOTS, np.arange(len(self.mean))
        better = np.array([accurate.score(x[:, None], rows)[0] for x in places.T])
        is_known = (self.sd > 0) & np.isfinite(accurate.sd + better.sum(axis=0))
        change = np.where(is_known, np.clip(better - known.scores, -_MOST_CHANGE, _MOST_CHANGE), 0)
        shift = np.where(is_known, (accurate.mean - self.mean) / _positive(self.sd), 0)
        ratio = np.where(is_known, accurate.sd / _positive(self.sd), 1)
        return change.astype(np.float32), shift, ratio

    def corrected(self, change: Array, shift: Array, ratio: Array) -> Laws:
        """Change the laws at every θ by a `correction`."""
        table = self.table or self._standard_table()
        scores = table.scores + change
        for knot in range(1, _COUNT):
            np.maximum(scores[knot], scores[knot - 1], out=scores[knot])
        table = Table(table.origin, table.unit, scores)
        return Laws(self.mean + shift * self.sd, ratio * self.sd, table)

    def score(self, x: Array, rows: Array) -> tuple[Array, Array]:
        """Give Φ⁻¹(F(x)) and its slope, for some of the targets."""
        if self.table is not None:
            return self.table.score(x, rows)
        sd = _positive(self.sd[rows])
        return (x - self.mean[rows]) / sd, 1 / sd

    def at_scores(self, scores: Array) -> Array:
        """Invert `score`, which turns standard normal draws into draws from the laws."""
        if (table := self.table) is None:
            return np.asarray(self.mean + self.sd * scores)
        knot = np.clip((table.scores < scores).sum(axis=0) - 1, 0, _COUNT - 2)
        low, high = (np.take_along_axis(table.scores, knot[None] + i, axis=0)[0] for i in (0, 1))
        secant = np.maximum((high - low) / _SPACINGS[knot], _LEAST_SLOPE) / table.unit
        x = table.origin + table.unit * KNOTS[knot] + (scores - low) / secant
        for _ in range(2):
            reached, slope = table.score(x, np.arange(len(x)))
            x += (scores - reached) / np.maximum(slope, 0.5 * secant)
        return np.where(self.sd > 0, x, self.mean)

    def _share_of(self, sd: Array) -> Array:
        """Give the share of their skewness that is left in sums with these deviations."""
        return np.asarray((self.sd / _positive(sd)) ** 3, np.float32)

    def _standard_table(self) -> Table:
        """Tabulate around the mean, in standard deviations."""
        scores = np.empty((_COUNT, *self.mean.shape), np.float32)
        rows, sd = np.arange(len(self.mean)), _positive(self.sd)
        for place, knot in enumerate(KNOTS):
            scores[place] = knot
            if self.table is not None:
                known = self.table.score(self.mean + sd * knot, rows)[0]
                np.copyto(scores[place], known, where=self.sd > 0, casting="same_kind")
        return Table(self.mean, sd, scores)


def _positive(scale: Array) -> Array:
    """Keep a point mass from dividing by zero."""
    return np.asarray(np.maximum(np.abs(scale), _LEAST_SCALE))
