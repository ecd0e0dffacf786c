"""Where to evaluate an integrand, in standard deviations from its mode, and with what weights.

A rule has points e and weights ω with Σ ω·g(e) ≈ E g(e) for a standard normal e. So it integrates
a function f as Σ ω·f(e)/φ(e), which is the ELA's importance sum with chosen points.

Quadrature is Gauss–Hermite up to 21 nodes. Past that it is the trapezoid rule on a sinh scale,
which reaches further. That rule also serves effects that are not normal, whose tails fall only
exponentially, and responses whose log density is not concave in η. Sobol draws come in antithetic
pairs, with eight independent random shifts.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import Groups

REPLICATES = 8  # independent shifts of the Sobol points, whose variance gives the error
MOST_SOBOL_DIMENSIONS = 21_201

_HERMITE_SIZES = (5, 7, 9, 12, 16, 21)
_SINH_SIZES = (11, 17, 25, 33, 49, 65, 97, 129, 193, 257, 385, 513, 1025, 2049)
_BITS = 30  # of a Sobol point, so that it fits an int32
_REACH_PER_NODE, _CORE_NODES = 0.45, 50  # balance the sinh rule's truncation against its spacing
_TAIL_WEIGHT = 0.12  # κ² of the transform sinh(κe)/κ of Sobol points, in a block of one effect


def node_ladder(heavy_tails: bool) -> tuple[int, ...]:
    """List the node counts to try, in each dimension."""
    return _SINH_SIZES if heavy_tails else _HERMITE_SIZES + _SINH_SIZES[2:]


@dataclass(frozen=True)
class Rule:
    """A product rule: `points` is (dimension, size) and `log_weights` is log ω."""

    name: str
    points: Array
    log_weights: Array

    @cached_property
    def powers(self) -> Array:
        """(1, e) at each point."""
        return np.ascontiguousarray(np.vstack([np.ones(len(self.log_weights)), self.points]))


@cache
def product_rule(nodes: int, dimension: int, heavy_tails: bool) -> Rule:
    """Use Gauss–Hermite while it converges quickly, and otherwise the sinh rule."""
    if heavy_tails or nodes > _HERMITE_SIZES[-1]:
        name, (points, log_weights) = "sinh-trapezoid", _sinh_rule(nodes)
    else:
        points, weights = np.polynomial.hermite_e.hermegauss(nodes)
        name, log_weights = "Gauss-Hermite", np.log(weights / weights.sum())
    grid = np.indices((nodes,) * dimension).reshape(dimension, -1)
    return Rule(name, points[grid], log_weights[grid].sum(axis=0))


@cache
def matched_rule(nodes: int, dimension: int, heavy_tails: bool) -> Rule:
    """Scale a product rule so that it gives the normal law its mass and variance exactly."""
    rule = product_rule(nodes, dimension, heavy_tails)
    log_weights = rule.log_weights - special.logsumexp(rule.log_weights)
    deviation = np.sqrt(rule.points[0] ** 2 @ np.exp(log_weights))
    return Rule(rule.name, rule.points / deviation, log_weights)


def truncated(e: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Move normal scores to the same quantiles within an interval, and give its log probability."""
    sign = np.where(low > -high, -1, 1)  # work in the lower tail, which keeps its digits
    e = sign * e
    first, last = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)

    def quantile(e: Array, first: Array, last: Array) -> Array:
        from_first = special.log_ndtr(first) + special.log_ndtr(-e)
        from_last = special.log_ndtr(last) + special.log_ndtr(e)
        return np.asarray(special.ndtri_exp(np.minimum(np.logaddexp(from_first, from_last), 0)))

    points = quantile(e, first, last)
    points = np.where(points < 0, points, -quantile(-e, -last, -first))
    below, above = special.log_ndtr(first), special.log_ndtr(last)
    return sign * points, above + np.log1p(-np.exp(below - above))


def _sinh_rule(nodes: int) -> tuple[Array, Array]:
    # The trapezoid rule in t, for e = core·sinh(t). More nodes both reach further, for tails that
    # fall only exponentially, and resolve more, for a cliff on the other side of the mode.
    reach, core = _REACH_PER_NODE * nodes, _CORE_NODES / nodes
    t = np.linspace(-1, 1, nodes) * np.arcsinh(reach / core)
    points = core * np.sinh(t)
    return points, np.log(core * np.cosh(t) * (t[1] - t[0])) + log_normal_density(points)


def log_normal_density(e: Array) -> Array:
    """Give log φ(e)."""
    return np.asarray(-0.5 * (e * e + LOG_2PI))


class BlockPoints:
    """Points for many independent blocks at once. `blocks` gives each coordinate's block."""

    size: int
    name: str

    def __init__(self, blocks: Groups) -> None:
        self.blocks = blocks
        order = np.argsort(blocks.codes, kind="stable")
        self.dimensions = np.bincount(blocks.codes, minlength=blocks.count)
        starts = np.cumsum(self.dimensions) - self.dimensions
        self.positions = np.empty_like(order)  # of each coordinate within its block
        self.positions[order] = np.arange(len(order)) - starts[blocks.codes[order]]

    def take(self, start: int, stop: int) -> tuple[Array, Array]:
        """Give some of the points as (coordinates, S), and log(ω/φ) as (blocks, S)."""
        raise NotImplementedError


class ProductPoints(BlockPoints):
    """The same product rule in every block."""

    def __init__(self, blocks: Groups, nodes: int, heavy_tails: bool) -> None:
        super().__init__(blocks)
        self._rule = product_rule(nodes, int(self.dimensions.max()), heavy_tails)
        self.size, self.name = len(self._rule.log_weights), self._rule.name

    def take(self, start: int, stop: int) -> tuple[Array, Array]:
        e = self._rule.points[self.positions, start:stop]
        return e, self._rule.log_weights[start:stop] - self.blocks.sum(log_normal_density(e))


class SobolPoints(BlockPoints):
    """Antithetic pairs of Sobol points, shifted at random for each coordinate and replicate."""

    name = "Sobol"

    def __init__(self, blocks: Groups, draws: int, seed: int, replicate: int | None) -> None:
        from scipy.stats import qmc

        super().__init__(blocks)
        self._replicates = np.arange(REPLICATES) if replicate is None else np.array([replicate])
        length = draws // (2 * REPLICATES)
        self.size = 2 * length * len(self._replicates)
        net = qmc.Sobol(int(self.dimensions.max()), scramble=False, bits=_BITS).random(length)
        self._net = (net.T * 2**_BITS).astype(np.int32)
        shape = (len(self.positions), REPLICATES)
        self._shifts = np.random.default_rng(seed).integers(2**_BITS, size=shape, dtype=np.int32)
        # Stretched tails keep the weights bounded. A big block can afford less of a stretch.
        self._stretch = np.sqrt(_TAIL_WEIGHT / np.sqrt(blocks.expand(self.dimensions)))[:, None]

    def take(self, start: int, stop: int) -> tuple[Array, Array]:
        pair, is_mirrored = np.divmod(np.arange(start, min(stop, self.size)), 2)
        index, replicate = np.divmod(pair, len(self._replicates))
        digits = self._net[:, index][self.positions] ^ self._shifts[:, self._replicates[replicate]]
        e = special.ndtri((digits + 0.5) / 2**_BITS) * (1 - 2 * is_mirrored)
        log_density = log_normal_density(e) - np.log(np.cosh(self._stretch * e))
        points = np.sinh(self._stretch * e) / self._stretch
        return points, -np.log(self.size) - self.blocks.sum(log_density)
