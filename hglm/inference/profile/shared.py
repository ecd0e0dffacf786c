"""Profile h-likelihoods of many targets from one set of θ.

The dispersions move along each of their principal axes in turn, with the best coefficients at each
stop. There every target is taken to be normal, and what the axes add to its squared half-width is
summed. The skewness of v | y is then added as it is at θ̂. With one dispersion and a normal
response this is exact; elsewhere its error shrinks as the groups grow in number.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator

from hglm._support.typing import Array
from hglm.inference.profile.chains import Peak
from hglm.inference.profile.density import DEPTHS, Densities, interpolate
from hglm.inference.profile.pinned import unseen_density, unseen_modes
from hglm.inference.targets import Targets, Terms
from hglm.inference.wald import mode_slopes
from hglm.likelihood.mode import ModeSearch, Point
from hglm.likelihood.protocol import Likelihood
from hglm.numerics.optimize import Objective
from hglm.numerics.stacks import positive_cholesky

_STOPS = (1.0, 2.4, 4.5, 8.0, 14.0, 24.0)  # standard errors along an axis
_LEVELS = np.array([0, 0.4, 1.0, 1.6, 2.2, 3.0, 4.0, 5.5, 8.0])  # depths that are computed
_OFFSETS = np.array([0.7, 1.5, 2.4, 3.6, 6.0, 12.0])  # conditional standard deviations
_MOST_SKEW_WORK = 3e7  # rows × directions; past it, blocks are large and v | y is close to normal


@dataclass(frozen=True)
class _Stop:
    """The targets at one value of the dispersions."""

    depth: float
    mean: Array
    variance: Array  # given the dispersions, with that of the coefficients


class SharedProfiles:
    """Approximate profiles, at a cost that does not depend on how many targets there are."""

    def __init__(
        self, objective: Objective, likelihood: Likelihood, search: ModeSearch, peak: Peak
    ) -> None:
        self._objective, self._likelihood = objective, likelihood
        self._search, self._peak = search, peak

    def densities(self, targets: Targets) -> Densities:
        with np.errstate(all="ignore"):
            home = self._stop(targets, self._peak.theta)
            base = _LEVELS * np.sqrt(home.variance)[:, None]
            squares = np.stack([base**2, base**2])
            for axis in self._axes():
                squares += np.maximum(self._sweep(targets, axis, home) ** 2 - base**2, 0)
            distances = np.sqrt(squares)
            mode = self._search.find(self._peak.theta[:, None]).point
            terms = targets.terms(mode.joint)
            for spread, depths in (*_seen_depths(mode, terms), *_unseen_depths(terms)):
                distances += _skewness(np.sqrt(squares), spread, depths)
        below, above = PchipInterpolator(_LEVELS, np.maximum(distances, 0), axis=2)(DEPTHS)
        return Densities.around(home.mean, below, above)

    def _axes(self) -> list[Array]:
        """Give steps of one standard error in the dispersions, with the coefficients following."""
        p, covariance = self._likelihood.n_coefficients, self._peak.root @ self._peak.root.T
        variances, axes = np.linalg.eigh(covariance[p:, p:])
        return list((covariance[:, p:] @ axes / np.sqrt(variances)).T)

    def _stop(self, targets: Targets, theta: Array) -> _Stop:
        """Take the coefficients one Newton step to their best, and the targets with them."""
        p, batch = self._likelihood.n_coefficients, theta[:, None]
        point = self._search.find(batch).point
        value, score = self._objective.evaluate(batch)
        inverse_root = np.linalg.inv(
            positive_cholesky(self._likelihood.coefficient_information(batch))[0]
        )
        terms, step = targets.terms(point.joint), inverse_root @ score[:p, 0]
        slopes = _coefficient_slopes(point, targets, terms) @ inverse_root.T
        sigmas, modes = unseen_modes(terms)
        mean = (terms.at(point.z) + (sigmas * modes).sum(axis=0))[:, 0] + slopes @ step
        unseen = -(sigmas**2 / unseen_density(terms, modes, 2)[2]).sum(axis=0)
        variance = (terms.variance(point.factor) + unseen)[:, 0] + (slopes**2).sum(axis=1)
        fall = 2 * (self._peak.value - value[0]) - step @ step
        return _Stop(float(np.sqrt(np.maximum(fall, 0))), mean, np.maximum(variance, 0))

    def _sweep(self, targets: Targets, axis: Array, home: _Stop) -> Array:
        """Give how far each target reaches, as (side, n, level), while θ keeps to one axis."""
        stops = {0.0: _Stop(0.0, home.mean, home.variance)}
        for sign in (-1, 1):
            for place in _STOPS:
                stop = self._stop(targets, self._peak.theta + sign * place * axis)
                if not np.isfinite(stop.depth + stop.mean.sum() + stop.variance.sum()):
                    break
                stops[sign * place] = _Stop(sign * stop.depth, stop.mean, stop.variance)
                if stop.depth > 4:
                    break
        places = sorted(stops)
        reach = np.zeros((2, len(home.mean), len(_LEVELS)))
        if len(places) == 1:
            return reach
        fine = np.sinh(np.linspace(np.arcsinh(4 * places[0]), np.arcsinh(4 * places[-1]), 61)) / 4
        depths, means, variances = (
            PchipInterpolator(places, [getattr(stops[place], name) for place in places])(fine)
            for name in ("depth", "mean", "variance")
        )
        shifts, spreads = means - home.mean, np.sqrt(np.maximum(variances, 0))
        for index, level in enumerate(_LEVELS):
            near = np.abs(depths) < level
            widths = np.sqrt(level**2 - depths[near, None] ** 2) * spreads[near]
            for side, sign in enumerate((-1, 1)):
                reach[side, :, index] = (widths + sign * shifts[near]).max(axis=0, initial=0)
        return reach


def _coefficient_slopes(point: Point, targets: Targets, terms: Terms) -> Array:
    """Differentiate the targets in the working coefficients, as the mode follows them."""
    followed = (terms.weights * mode_slopes(point)[terms.nodes]).sum(axis=0)
    return np.asarray(point.joint.extended.parameters.unit * targets.columns + followed)


def _skewness(distances: Array, spread: Array, depths: Array) -> Array:
    """Give what one part of the targets adds by not being normal.

    `depths` (side, n, offset) says how far ℓe falls when that part is so many `spread` out.
    """
    own = np.nan_to_num(_LEVELS**2 * spread[:, None] / distances, posinf=0)  # its share of depth
    depths = np.maximum.accumulate(np.nan_to_num(depths, nan=50, posinf=50), axis=2)
    stretch = np.nan_to_num(_OFFSETS / depths, posinf=1)
    depths, stretch = (np.insert(x, 0, first, axis=2) for x, first in ((depths, 0), (stretch, 1)))
    stretches = np.stack([interpolate(*side) for side in zip(own, depths, stretch, strict=True)])
    return np.asarray(spread[:, None] * own * (stretches - 1))


def _unseen_depths(terms: Terms) -> list[tuple[Array, Array]]:
    sigmas, modes = unseen_modes(terms)
    top, _, curvature = unseen_density(terms, modes, 2)
    steps = np.sign(sigmas) / np.sqrt(-curvature) * _OFFSETS
    falls = np.stack([top - unseen_density(terms, modes + s * steps, 0)[0] for s in (-1, 1)], 1)
    return list(zip(np.abs(sigmas / np.sqrt(-curvature))[:, :, 0], np.sqrt(2 * falls), strict=True))


def _seen_depths(mode: Point, terms: Terms) -> list[tuple[Array, Array]]:
    """Move z along H⁻¹ times each target. Targets in different blocks move at the same time."""
    random, weights = mode.joint.random, terms.weights[:, :, 0]
    if not weights.size:
        return []
    codes = random.node_blocks.codes[terms.nodes]
    blocks = np.where(weights != 0, codes, -1).max(axis=0)
    spread = np.sqrt(np.maximum(terms.variance(mode.factor)[:, 0], 0))
    moved = np.flatnonzero(((codes == blocks) | (weights == 0)).all(axis=0) & (spread > 0))
    keys = np.vstack([blocks, terms.nodes, weights])[:, moved]
    _, first, inverse = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    distinct = moved[first]  # in order of their blocks
    turns = np.arange(len(distinct)) - np.searchsorted(blocks[distinct], blocks[distinct])
    if not moved.size or (turns.max() + 1) * mode.joint.extended.work > _MOST_SKEW_WORK:
        return []
    found = np.empty((2, len(distinct), len(_OFFSETS)))
    for turn in range(turns.max() + 1):
        now, pulls = distinct[turns == turn], np.zeros(len(mode.z))
        np.add.at(pulls, terms.nodes[:, now], weights[:, now] / spread[now])
        steps = mode.factor.solve(pulls[:, None]) * _OFFSETS
        for side, sign in enumerate((-1, 1)):
            z = mode.z + sign * steps
            values = random.row_blocks.sum(mode.joint.rows(mode.joint.predictor(z), 0)[0])
            values += random.node_blocks.sum(mode.joint.prior(z, 0)[0])
            found[side, turns == turn] = np.sqrt(2 * (mode.block_values - values))[blocks[now]]
    depths = np.tile(_OFFSETS, (2, len(spread), 1))
    depths[:, moved] = found[:, inverse.ravel()]
    return [(spread, depths)]
