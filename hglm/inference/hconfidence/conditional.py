"""The distribution of targets given θ, averaged over a sample of θ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.families import Effect
from hglm.inference.hconfidence.coordinates import Coordinates
from hglm.inference.hconfidence.laws import KNOTS, Laws
from hglm.inference.hconfidence.lines import Lines
from hglm.inference.hconfidence.mixture import Mixture
from hglm.inference.hconfidence.sample import Normal, Sample
from hglm.inference.hconfidence.sampler import DRAWS, is_narrow, power_of_two
from hglm.inference.targets import Targets, Terms
from hglm.likelihood.extended import Joint
from hglm.likelihood.mode import Point
from hglm.likelihood.problem import Problem
from hglm.likelihood.protocol import batch_size

_BUDGET = 1e7  # of `work`, for one set of effects
_CELLS, _TABLE_CELLS = 4_000_000, 500_000  # targets times draws that are held at once


class Conditional:
    """v | y, θ over as many of a sample's draws as it needs and can afford."""

    def __init__(self, problem: Problem, sample: Sample, *, use_all: bool = False) -> None:
        self.problem, extended = problem, problem.extended
        is_normal = problem.is_linear or not problem.design.groupings
        self._lines = None if is_normal else Lines(problem)
        self._row_work = extended.work + extended.columns.size // 4 * (sample.normal is not None)
        self.work = self._row_work + (self._lines.work if self._lines else 0)
        self._whole, self._use_all = sample, use_all or not problem.design.groupings

    @property
    def description(self) -> str:
        """How v | y, θ is found, in words."""
        if self._lines is None:
            return "exact (normal)"
        return "exact (quadrature)" if self._lines.is_exact else "Laplace's marginal density"

    @cached_property
    def sample(self) -> Sample:
        """The draws to average over. With β integrated out, few are needed."""
        whole, parameters = self._whole, self.problem.parameters
        dispersions = whole.theta[parameters.n_coefficients :]
        least, most = 512, 4 * DRAWS if self._use_all else DRAWS
        if whole.normal is not None:
            if not len(dispersions):
                return whole.take(np.arange(1))
            if is_narrow(Coordinates(parameters).free(dispersions), whole.weights):
                least = power_of_two(4 * len(dispersions) + 3, 8, DRAWS)
                return _matched(whole, power_of_two(0.2 * _BUDGET / self.work, least, 256))
            least = 64
        elif self._use_all:
            return whole
        size = power_of_two(_BUDGET / self.work * whole.weights.size / whole.ess, least, most)
        return whole.take(np.arange(min(size, len(whole.weights))))

    def mixtures(self, targets: Targets) -> Iterator[tuple[slice, Mixture]]:
        """Give the targets' distributions, some at a time."""
        cells = _CELLS if self._lines is None else _TABLE_CELLS
        length = max(cells // len(self.sample.weights), 1)
        for start in range(0, targets.size, length):
            rows = slice(start, start + length)
            yield rows, self._mixture(targets.subset(rows))

    def of_nodes(self, point: Point) -> Laws:
        """Give the law of each element of z."""
        if self._lines is not None:
            return self._lines.of_nodes(point, np.arange(len(point.z)))
        return Laws(point.z, np.sqrt(point.factor.selected_inverse()[0]))

    def _seen(self, point: Point, terms: Terms) -> Laws:
        """Give the laws of the targets without their unseen effects."""
        if self._lines is not None and terms.weights.any():
            return self._lines.laws(point, terms)
        return Laws(terms.at(point.z), np.sqrt(np.maximum(terms.variance(point.factor), 0)))

    def _mixture(self, targets: Targets) -> Mixture:
        sample, search = self.sample, self.problem.search
        size, p = len(sample.weights), self.problem.parameters.n_coefficients
        step = batch_size(self._row_work + targets.size * (1 + p // 4))

        def at(draws: Array) -> tuple[Laws, Array]:
            theta, normal = sample.theta[:, draws], sample.normal and sample.normal.take(draws)
            if normal is not None:
                theta[:p] = normal.centres
            if not self.problem.design.groupings:
                terms = targets.terms(Joint(self.problem.extended, theta))
                spread = 0 if normal is None else normal.deviations(targets.columns)
                spread = self.problem.parameters.unit * spread + 0 * terms.fixed
                return Laws(terms.fixed, spread), np.ones(len(draws), bool)
            mode = search.find(theta)
            terms = targets.terms(mode.point.joint)
            laws = self._seen(mode.point, terms)
            for effect, sigma in terms.unseen:
                laws = laws.plus(_unseen(effect, sigma + 0 * laws.mean))
            if normal is not None:
                spread = _through_coefficients(mode.point, targets, terms, normal)
                laws = laws.plus(Laws(np.zeros_like(spread), spread))
            return laws, mode.found

        with np.errstate(all="ignore"):
            parts = map_threads(at, np.split(np.arange(size), range(step, size, step)))
        laws = Laws.side_by_side([laws for laws, _ in parts])
        is_usable = np.concatenate([found for _, found in parts])
        is_usable &= np.isfinite(laws.mean + laws.sd).all(axis=0)
        weights = sample.weights * is_usable
        return Mixture(laws.cleared(~is_usable), weights / weights.sum())


def _unseen(effect: Effect, sigma: Array) -> Laws:
    """Give the law of a new effect. Targets mostly share their σ, so each is tabulated once."""
    if effect.is_normal:
        return Laws(np.zeros_like(sigma), np.abs(sigma))
    _, first, places = np.unique(sigma.sum(axis=1), return_index=True, return_inverse=True)
    sigma, unit = np.abs(sigma[first]), np.sqrt(effect.limit_variance)
    unit = unit / np.hypot(1, sigma) if effect.name == "inverse_gamma" else unit
    log_density = effect.log_density(unit * KNOTS[:, None, None], sigma, 0)[0]
    return Laws.from_log_density(log_density).affine(0, unit * sigma).take(places)


def _through_coefficients(point: Point, targets: Targets, terms: Terms, normal: Normal) -> Array:
    """Give the standard deviation that β passes to the targets' modes; dz̃/dβ = −H⁻¹Λ′Z′WX."""
    joint, extended = point.joint, point.joint.extended
    collected = joint.random.collect(point.rows[2][:, None] * extended.columns[:, :, None])
    moves = point.factor.solve(joint.random.load(joint.loadings, collected, transposed=True))
    slopes = targets.columns[:, :, None] + np.zeros(point.z.shape[1])
    for nodes, weights in zip(terms.nodes, terms.weights, strict=True):
        slopes += weights[:, None] * moves[nodes]
    coloured = np.ascontiguousarray(slopes.transpose(2, 0, 1)) @ normal.roots[normal.which]
    return np.asarray(extended.parameters.unit * np.linalg.norm(coloured, axis=2).T)


def _matched(whole: Sample, size: int) -> Sample:
    """Move a few draws so that their dispersions have the mean and covariance of all."""
    few = whole.take(np.arange(min(size, len(whole.weights))))
    assert whole.normal is not None
    assert few.normal is not None
    p = len(few.normal.centres)
    means = [sample.theta[p:] @ sample.weights[:, None] for sample in (whole, few)]
    centred = [sample.theta[p:] - mean for sample, mean in zip((whole, few), means, strict=True)]
    covariances = [(x * s.weights) @ x.T for x, s in zip(centred, (whole, few), strict=True)]
    jitter = 1e-14 * np.eye(len(means[0]))
    wanted, own = (np.linalg.cholesky(covariance + jitter) for covariance in covariances)
    moves = wanted @ np.linalg.solve(own, centred[1])
    centre = whole.normal.centres @ whole.weights[:, None]
    linked = ((whole.normal.centres - centre) * whole.weights) @ centred[0].T
    centres = centre + linked @ np.linalg.solve(covariances[0] + jitter, moves)
    theta = np.vstack([centres, means[0] + moves])
    return replace(few, theta=theta, normal=replace(few.normal, centres=centres))
