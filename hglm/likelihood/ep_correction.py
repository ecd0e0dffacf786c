"""What EP leaves out of ℓ, from the third cumulants of the sites' tilted laws.

With q as the ELA's proposal, L = L_EP · E_q Π (tilted law / marginal). EP has matched two
moments, so each ratio is 1 + c·He₃(x)/6 + ..., and the leading term of the log of that mean is

    C = (1/12) Σ c_m c_n r_mn³   over all pairs of different sites, where r is their correlation.

The sum over m takes a few solves, and no list of pairs. Give the sites of a random class random
cube roots of unity ω. Then u_n = Σ ω_m ∛c_m r_mn is one solve, and u_n³ has the mean Σ c_m r_mn³.

C varies slowly beside ℓ, so it is found once, with its slope, at an *anchor* near the estimate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import sparse, special

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.likelihood.ep import FOR_SCORE, Propagation, Sweep
from hglm.likelihood.ep_sites import Sites
from hglm.likelihood.likelihood import Likelihood
from hglm.numerics.rules import REPLICATES
from hglm.numerics.stacks import inverse

_ORDERS = 3, 4  # of the cumulants: the first gives C, and the second a part of its error
_STEP = 3e-3  # of a forward difference in the working θ
_CLASS_WORK, _LEAST_CLASSES, _MOST_CLASSES = 400_000, 16, 256  # the first is sites times classes
_FEW_SLOPES = 8  # each takes a sum; more share that work, and the reported error counts the noise
_AT_ONCE = 500_000  # sites times classes in one solve
# The next terms of the series, as a share of C: the least, and the multiple of a site's coupling
_LEAST_SHARE, _COUPLING_SHARE = 0.1, 0.3


class CorrectedLikelihood(Likelihood):
    """EP's ℓ plus C, which is linear near the anchor and levels off away from it.

    `complete` appends to θ whatever `plain` maximises out.
    """

    batch_size = 1

    def __init__(
        self,
        plain: Likelihood,
        propagation: Propagation,
        nodes: int,
        anchor: Array,
        seed: int,
        complete: Callable[[Array], Array],
    ) -> None:
        super().__init__(plain.parameters, plain.work, plain.n_rows)
        self.take_traits(plain)
        self.nanoseconds = plain.nanoseconds
        self._plain, self._anchor, self._seed = plain, anchor[:, None], seed
        self._propagation, self._nodes, self._complete = propagation, nodes, complete

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        self._terms  # noqa: B018 (before any thread asks for them)
        return super().evaluate(theta, score=score)

    def guess_information(self, theta: Array) -> Array | None:
        return self._plain.guess_information(theta)

    def remainder(self) -> Array:
        _, share, fourth, *parts = self._terms
        return np.vstack([share, fourth, parts - np.mean(parts, axis=0)])

    def exact_information(self, theta: Array) -> Array:
        return self._plain.exact_information(theta)

    def informed(self, theta: Array) -> tuple[Array, Array, Array]:
        value, slope, guide = self._plain.informed(theta)
        return *self._corrected(theta, value, slope), guide

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        return self._corrected(theta, *self._plain._evaluate(theta, score, follow))

    def _corrected(self, theta: Array, value: Array, slope: Array) -> tuple[Array, Array]:
        moves, (level, *rates) = np.tanh(theta - self._anchor), self._terms[0]
        return value + level + rates @ moves, slope + np.c_[rates] * (1 - moves**2)

    def _coefficient_information(self, theta: Array) -> Array:
        return self._plain._coefficient_information(theta)

    @cached_property
    def _terms(self) -> Array:
        """Each of `_Pairs.sums` at the anchor, followed by its slopes."""

        def sweep(theta: Array, follow: bool = False) -> Sweep | None:
            return self._propagation.find(self._complete(theta), self._nodes, FOR_SCORE, follow)

        def sums(step: Array) -> Array:
            moved = sweep(self._anchor + step[:, None])
            return np.full(3 + REPLICATES, np.nan) if moved is None else pairs.sums(moved)

        with np.errstate(all="ignore"):
            if (at_anchor := sweep(self._anchor, follow=True)) is None:
                return np.full((3 + REPLICATES, 1 + len(self._anchor)), np.nan)
            pairs = _Pairs(self._propagation, at_anchor, self._seed, len(self._anchor))
            level = pairs.sums(at_anchor)
            moved = np.array(map_threads(sums, list(_STEP * np.eye(len(self._anchor)))))
        return np.vstack([level, (moved - level) / _STEP]).T


class _Pairs:
    """Sums over pairs of sites, near one θ.

    A site with K arguments counts as several with one, each along a fixed direction.
    """

    def __init__(self, propagation: Propagation, anchor: Sweep, seed: int, n_slopes: int) -> None:
        # 1. Deal each block's sites into classes. A small block has one site in each.
        self._sites, rng = propagation.sites, np.random.default_rng(seed)
        blocks = np.concatenate([sites.blocks for sites in self._sites])
        sizes, dealt = np.bincount(blocks), np.lexsort([rng.random(len(blocks)), blocks])
        ranks = np.argsort(dealt) - (np.cumsum(sizes) - sizes)[blocks]
        work = _CLASS_WORK * min(_FEW_SLOPES / n_slopes, 1)
        count = int(np.clip(work // len(blocks), _LEAST_CLASSES, _MOST_CLASSES))
        self._count, self._is_exact = min(count, sizes.max()), count >= sizes.max()
        # Pairs within a class are left out, so the others stand for them.
        classes, size = ranks % count, sizes[blocks]
        others = size - (size - classes + count - 1) // count
        grids, start = [], 0
        for tilted in anchor.tilted:
            k, _, n = tilted.root.shape
            grids.append(np.mgrid[: len(directions(k)), start : start + n].reshape(2, -1))
            start += n
        self._direction, owners = np.hstack(grids)
        self._classes, self._scales = classes[owners], ((size - 1) / np.maximum(others, 1))[owners]

        # 2. Say how strongly each site is coupled to others that are far from normal.
        self._at_anchor = third, fourth = [cumulants(anchor, order) for order in _ORDERS]
        signs = rng.choice([-1.0, 1.0], len(owners))
        solved = self._solve(anchor, [signs * np.sqrt(np.abs(fourth) + third**2)])
        coupling = self._scales * sum((u**2).sum(axis=1) for _, (u,) in solved)
        self._shares = _LEAST_SHARE + _COUPLING_SHARE * coupling

        # 3. Take a random root of each cumulant, or where no two can meet, always the same one.
        self._sources = []
        for order, values in zip(_ORDERS, self._at_anchor, strict=True):
            turns = 2 * rng.integers(order, size=len(owners)) * (not self._is_exact)
            angles = np.pi * (turns + (values < 0)) / order
            self._sources += [np.abs(values) ** (1 / order) * f(angles) for f in (np.cos, np.sin)]

    def sums(self, sweep: Sweep) -> Array:
        """Give C, two measures of the terms after it, and the parts of C that vary at random."""
        # A sum is symmetric in its two c, so a small change of both is twice that of one.
        third, fourth = (
            self._scales * (2 * cumulants(sweep, order) - old) / (2 * math.factorial(order))
            for order, old in zip(_ORDERS, self._at_anchor, strict=True)
        )
        totals = np.zeros((3, self._count))
        for some, (a, b, c, d) in self._solve(sweep, self._sources):
            totals[:2, some] += np.array([third, third * self._shares]) @ (a * (a * a - 3 * b * b))
            totals[2, some] += fourth @ ((c * c - d * d) ** 2 - (2 * c * d) ** 2)
        replicates = np.arange(self._count) % REPLICATES
        parts = np.bincount(replicates, totals[int(self._is_exact)], REPLICATES)
        return np.append(totals.sum(axis=1), parts)

    def _solve(self, sweep: Sweep, sources: list[Array]) -> Iterator[tuple[slice, list[Array]]]:
        """Give Σ source_m r_mn over some classes but that of n, one direction at a time."""
        loadings, size = standard_loadings(self._sites, sweep), len(self._classes)
        width = max(1, _AT_ONCE // size)
        for direction, start in product(np.unique(self._direction), range(0, self._count, width)):
            count = min(width, self._count - start)
            members = np.flatnonzero((self._classes >= start) & (self._classes < start + count))
            places = members, self._classes[members] - start
            is_along = self._direction[members] == direction
            parts = [
                sparse.csr_array((x[members] * is_along, places), (size, count)) for x in sources
            ]
            right = (loadings.T @ sparse.hstack(parts)).toarray()
            solved = np.hsplit(loadings @ sweep.point.factor.solve(right), len(sources))
            for part in solved:
                part[places] = 0
            yield slice(start, start + count), solved


def standard_loadings(every: list[Sites], sweep: Sweep) -> Any:
    """Give the slopes in z of each site's standardised argument, along each direction."""
    rows = []
    for sites, tilted in zip(every, sweep.tilted, strict=True):
        arguments = sites.loadings(sweep.point.joint)
        for along in np.tensordot(directions(len(arguments)), inverse(tilted.root), 1):
            rows.append(
                sum(sparse.diags_array(x) @ z for x, z in zip(along, arguments, strict=True))
            )
    return sparse.vstack(rows, format="csr")


def cumulants(sweep: Sweep, order: int) -> Array:
    """Write each site's tensor of cumulants as a sum of powers of the directions."""
    weights = []
    for tilted in sweep.tilted:
        units = directions(len(tilted.root))
        along = np.tensordot(units, tilted.points, 1)
        moments = tilted.mean(special.eval_hermitenorm(order, along))
        weights.append(np.linalg.pinv((units @ units.T) ** order, 1e-10) @ moments)
    return np.concatenate(weights, axis=None)


@cache
def directions(k: int) -> Array:
    """Give unit vectors whose powers span the symmetric tensors of order three, and nearly four."""
    axes = np.eye(k)
    sums = [sum(some) for size in (1, 2, 3) for some in combinations(axes, size)]
    vectors = np.array([*sums, *(a - b for a, b in combinations(axes, 2))])
    vectors = np.array([*vectors, *(a + 2 * b for a, b in combinations(axes, 2))])
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
