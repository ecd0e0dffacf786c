"""Expectation propagation (EP): the normal law q of z that matches each site's tilted moments.

Laplace's normal law has the slope and the curvature of each site at the mode. EP's has the same
sparsity, but fits each site over the whole range that q gives it. A sweep factors the precision of
q, integrates every site against its marginal, and updates all their quadratics at once.

At the fixed point EP's ℓ is stationary in the quadratics, so its score holds them fixed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.ep_information import EpInformation
from hglm.likelihood.ep_sites import EffectSites, Quadratics, RowSites, Sites, Tilted
from hglm.likelihood.extended import Joint, Point, Slopes
from hglm.likelihood.laplace import LaplaceLikelihood, laplace_slopes
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.mode import Mode, ModeSearch
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import contract, inverse, product, transpose

# The length of all the sites' misfits in their moments. It bounds the error of the score, in
# standard errors, and its square that of the value.
FOR_SCORE, _FOR_VALUE = 3e-4, 3e-2
_FOR_BASELINE = 1e-7  # the search for a Cox model's baseline needs a smoother score
_ROUNDING_LEVEL = 3e-3  # a misfit below this that stops shrinking is rounding error
_MOST_SWEEPS, _MOST_RETREATS = 100, 8
_MEMORY = 5  # sweeps that Anderson's acceleration combines
_WORSE = 1.5  # times the least misfit so far: a step that leads there is halved
_SWEEPS, _SWEEP_WORK = 5, 30_000  # in a typical search; what one costs on the smallest table
_NANOSECONDS = 30.0  # for each number of that work
# Numbers in a dense rows × effects matrix: times a sweep's work, which it then matches, and in all
_DENSE_PASSES, _MOST_DENSE = 8, 8_000_000
_NOISE = 0.05  # the score differs from the value's slope by about the rule's error


class NormalPoint(Point):
    """The mean of q, as the mode of an ℓe whose sites are their quadratics, and are zero there."""

    def __init__(self, joint: Joint, sites: list[Sites], quadratics: list[Quadratics]) -> None:
        rows, *effects = sites
        assert isinstance(rows, RowSites)
        self.joint, random, first = joint, joint.random, quadratics[0]
        others = list(zip(effects, quadratics[1:], strict=True))

        def prior(z: Array, order: int) -> list[Array]:
            parts = joint.prior(z, order)
            for effect, own in others:
                assert isinstance(effect, EffectSites)
                values = 0, own.slopes_at(z[None, effect.nodes])[0], -own.weights[0, 0, :, None], 0
                for part, value in zip(parts, values, strict=False):
                    part[effect.nodes] = value
            return parts

        weights = rows.by_row(first.weights[..., None])
        _, slope, curvature = prior(np.zeros((random.n_nodes, joint.theta.shape[1])), 2)
        self.cross = random.cross(weights)
        self.factor = joint.factor(self.cross, curvature)
        sums = random.zt_times(rows.by_row(first.slopes_at(rows.of_first_rows(joint.fixed))))
        self.z = self.position = self.factor.solve(joint.gradient(sums, slope))
        self.eta, self.prior = joint.predictors(self.z), prior(self.z, 3)
        slopes = rows.by_row(first.slopes_at(rows.of_first_rows(self.eta)))
        flat = np.broadcast_to(0.0, (len(weights), *weights.shape))
        bends = np.broadcast_to(-weights, (len(weights), *slopes.shape))
        self.rows = [flat[0, 0, 0], slopes, bends, flat]


@dataclass(frozen=True)
class Sweep:
    """q for some quadratics, and each site's tilted law under it."""

    point: NormalPoint
    tilted: list[Tilted]

    @cached_property
    def _lacks(self) -> list[tuple[Array, Array]]:
        """What the slope and the weights of each quadratic lack, in its standardised argument."""
        misfits = []
        for tilted in self.tilted:
            x, identity = tilted.points, np.eye(len(tilted.root))[:, :, None]
            mean = tilted.mean(x)
            covariance = tilted.mean(x[:, None] * x) - mean[:, None] * mean
            # This is the precision, near a match. Far from one it stays bounded, and that does not.
            half = 2 * inverse(covariance + identity)
            precision = product(half, half)
            misfits.append((contract(precision, mean), precision - identity))
        return misfits

    @cached_property
    def misfits(self) -> Array:
        """The same as one vector, and over each site's own width, on which the score depends."""
        pairs = zip((tilted.widths for tilted in self.tilted), self._lacks, strict=True)
        return np.concatenate([x for w, (a, b) in pairs for x in (w * a, w * w[:, None] * b)], None)

    @cached_property
    def misfit(self) -> float:
        return float(np.linalg.norm(self.misfits)) if self.point.factor.positive[0] else np.nan

    @property
    def value(self) -> Array:
        """EP's ℓ."""
        point, masses = self.point, sum(tilted.log_mass.sum() for tilted in self.tilted)
        return point.value + 0.5 * (len(point.z) * LOG_2PI - point.factor.logdet) + masses

    def changes(self) -> list[tuple[Array, Array]]:
        """Give what each quadratic lacks, in the site's own arguments."""
        roots = (inverse(tilted.root) for tilted in self.tilted)
        return [
            (contract(root, slope), product(transpose(root), product(weights, root)))
            for root, (slope, weights) in zip(roots, self._lacks, strict=True)
        ]


class Propagation:
    """Finds EP's fixed points, starting each search as `ModeSearch` does."""

    def __init__(self, search: ModeSearch) -> None:
        self.search, self.extended = search, search.extended
        self._last: tuple[int, float, Sweep] | None = None  # with its nodes and its tolerance
        self._home: Array | None = None
        self._starts: dict[int, list[Quadratics] | None] = {}

    @cached_property
    def sites(self) -> list[Sites]:
        effects = [
            EffectSites(self.extended, index, column)
            for index, term in enumerate(self.extended.random.terms)
            for column, effect in enumerate(term.effects)
            if not effect.is_normal
        ]
        return [RowSites(self.extended), *effects]

    def settle(self, theta: Array) -> None:
        """Start from this θ for good, so that no later answer depends on the calls before it."""
        self._home, self._last, self._starts = theta[:, None], None, {}

    def find(self, theta: Array, nodes: int, tolerance: float, follow: bool) -> Sweep | None:
        """Give the fixed point at one θ, if there is one."""
        if (hazard := self.extended.hazard) and hazard.is_profiled and tolerance < _FOR_VALUE:
            tolerance = _FOR_BASELINE
        last, start = self._last, None
        if self._home is not None:
            if nodes not in self._starts:
                self._starts[nodes] = _quadratics(self._find(self._home, None, nodes, FOR_SCORE))
            return self._find(theta, self._starts[nodes], nodes, tolerance)
        if last is not None:
            is_same = np.array_equal(last[2].point.joint.theta, theta)
            if is_same and last[0] == nodes and last[1] <= tolerance:
                return last[2]
            start = _quadratics(last[2])
        found = self._find(theta, start, nodes, tolerance)
        if follow and found is not None:
            self._last = nodes, tolerance, found
        return found

    def proposal(self, nodes: int, theta: Array, *, follow: bool = False) -> Mode:
        """Give q in place of the normal approximation at the mode."""
        found = self.find(theta, nodes, FOR_SCORE, follow)
        if found is None:
            return self.search.find(theta)
        return Mode(found.point, np.ones(1, bool))

    def _find(
        self, theta: Array, start: list[Quadratics] | None, nodes: int, tolerance: float
    ) -> Sweep | None:
        with np.errstate(all="ignore"):
            joint = Joint(self.extended, theta)
            starts = chain([start] if start else [], self._cold_starts(theta))
            ends = (self._iterate(joint, start, nodes, tolerance) for start in starts)
            return next(filter(None, ends), None)

    def _cold_starts(self, theta: Array) -> Iterator[list[Quadratics]]:
        """Give Laplace's normal law, which is of no use at a link's edge, and then the prior."""
        mode = self.search.find(theta)
        rows, *effects = (sites.at_mode(mode.point) for sites in self.sites)
        if mode.found[0] or not self.extended.observations.family.has_edge:
            yield [rows, *effects]
        yield [Quadratics(rows.centre, *map(np.zeros_like, (rows.slope, rows.weights))), *effects]

    def _iterate(
        self, joint: Joint, start: list[Quadratics], nodes: int, tolerance: float
    ) -> Sweep | None:
        def sweep(quadratics: list[Quadratics]) -> Sweep:
            point = NormalPoint(joint, self.sites, quadratics)
            pairs = zip(self.sites, quadratics, strict=True)
            return Sweep(point, [sites.tilt(point, own, nodes) for sites, own in pairs])

        now = best = sweep(start)
        history = _History()
        for _ in range(_MOST_SWEEPS):
            if not now.misfit > tolerance:
                break
            position, step = history.propose(now)
            for _ in range(_MOST_RETREATS):
                trial = sweep(history.unpack(position + step))
                if trial.misfit < _WORSE * best.misfit:
                    break
                step = history.retreat()
            else:
                break
            if best.misfit < _ROUNDING_LEVEL and trial.misfit > now.misfit >= best.misfit:
                return best
            now, best = trial, min(best, trial, key=lambda x: x.misfit)
        return best if best.misfit < max(tolerance, _ROUNDING_LEVEL) else None


class _History:
    """Anderson's acceleration: step from the mix of the last sweeps that has the least misfit."""

    def __init__(self) -> None:
        self._seen: list[tuple[Array, Array, Array]] = []  # quadratics, their changes, misfits
        self._centres: list[Array] = []
        self._damping = 1.0

    def propose(self, sweep: Sweep) -> tuple[Array, Array]:
        """Give the sweep's quadratics as a vector, and a step from it."""
        self._centres = self._centres or [x.quadratics.centre for x in sweep.tilted]
        own, changes = [], []
        for centre, tilted, lack in zip(self._centres, sweep.tilted, sweep.changes(), strict=True):
            own.append(tilted.quadratics.about(centre))
            changes.append(Quadratics(tilted.quadratics.centre, *lack).about(centre))
        position, change = (
            np.concatenate([x for q in each for x in (q.slope, q.weights)], axis=None)
            for each in (own, changes)
        )
        misfit = sweep.misfits
        earlier, step = self._seen[-_MEMORY:], self._damping * change
        self._seen = [*earlier, (position, change, misfit)]
        if earlier and np.abs(misfit).max() < 1:
            gaps = np.array([misfit - old for _, _, old in earlier])
            shares = np.linalg.lstsq(gaps @ gaps.T, gaps @ misfit, rcond=1e-10)[0]
            for share, (old, old_change, _) in zip(shares, earlier, strict=True):
                step -= share * (position - old + self._damping * (change - old_change))
        return position, step

    def retreat(self) -> Array:
        """Give a plain step in place of one that did harm, or else a shorter one."""
        if len(self._seen) == 1:
            self._damping /= 2
        self._seen = self._seen[-1:]
        return self._damping * self._seen[0][1]

    def unpack(self, vector: Array) -> list[Quadratics]:
        quadratics = []
        for centre in self._centres:
            k, n = centre.shape
            slope, weights, vector = np.split(vector, [k * n, (k + k * k) * n])
            quadratics.append(Quadratics(centre, slope.reshape(k, n), weights.reshape(k, k, n)))
        return quadratics


class EpLikelihood(LaplaceLikelihood):
    """EP's ℓ, with this many nodes for each argument of a site."""

    noise, score_error = _NOISE, _ROUNDING_LEVEL
    difference_step = 0.5  # long, since the score is only as exact as q
    batch_size = 1

    def __init__(self, propagation: Propagation, nodes: int) -> None:
        super().__init__(propagation.search)
        self._propagation, self._nodes = propagation, nodes
        self.nanoseconds = _NANOSECONDS * self.extended.observations.family.cost
        points = nodes ** len(self.extended.random.predictors)
        self.work = _SWEEPS * (_SWEEP_WORK + self.work // 2 + self.n_rows * points // 8)

    def mode(self, theta: Array) -> Point:
        if not self.extended.observations.family.has_edge:
            return super().mode(theta)
        return self._normal_law(theta)

    def _normal_law(self, theta: Array) -> Point:
        found = self._propagation.find(theta, self._nodes, FOR_SCORE, False)
        return super().mode(theta) if found is None else found.point

    @cached_property
    def _has_closed_information(self) -> bool:
        random, family = self.extended.random, self.extended.observations.family
        is_plain = len(random.predictors) == 1 and not (family.has_edge or self.extended.hazard)
        affordable = min(_DENSE_PASSES * (self.extended.work + _SWEEP_WORK), _MOST_DENSE)
        size = (self.n_rows + random.n_nodes) * random.n_nodes
        return is_plain and self._has_covariances_alone and size <= affordable

    def guess_information(self, theta: Array) -> Array | None:
        closed = self._closed_information(theta)
        return super().guess_information(theta) if closed is None else closed.rough

    def exact_information(self, theta: Array) -> Array:
        # Where rows share a site, β changes its factor too, and not only its argument.
        is_by_row = self._propagation.sites[0].count == self.n_rows
        closed = self._closed_information(theta) if is_by_row else None
        information = None if closed is None else closed.exact()
        return super().exact_information(theta) if information is None else information

    def _closed_information(self, theta: Array) -> EpInformation | None:
        if not self._has_closed_information:
            return None
        found = self._propagation.find(theta[:, None], self._nodes, FOR_SCORE, False)
        (rows,) = self._propagation.sites
        assert isinstance(rows, RowSites)
        return None if found is None else EpInformation(found.point, rows, found.tilted[0])

    def informed(self, theta: Array) -> tuple[Array, Array, Array]:
        def of_one(theta: Array) -> tuple[Array, Array, Array]:
            found = self._propagation.find(theta, self._nodes, _FOR_VALUE, False)
            if found is None:
                return np.full(1, -np.inf), theta, self._coefficient_information(theta)
            # The trace of q's covariance does not change with β.
            score = self._score(found, found.point.slopes())
            score[self.n_coefficients :] = 0
            return found.value, score, found.point.coefficient_information()

        if self._propagation.sites[0].count < self.n_rows:  # q knows only each site's total weight
            return Likelihood.informed(self, theta)
        return self._informed_by(of_one, theta)

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        tolerance = FOR_SCORE if score else _FOR_VALUE
        found = self._propagation.find(theta, self._nodes, tolerance, follow)
        if found is None:
            return np.full(1, -np.inf), theta
        return found.value, self._score(found, laplace_slopes(found.point)) if score else theta

    def _score(self, found: Sweep, slopes: Slopes) -> Array:
        joint = found.point.joint
        for sites, tilted in zip(self._propagation.sites, found.tilted, strict=True):
            sites.add_slopes(slopes, joint, tilted)
        return joint.score(slopes)


def _quadratics(sweep: Sweep | None) -> list[Quadratics] | None:
    return None if sweep is None else [tilted.quadratics for tilted in sweep.tilted]
