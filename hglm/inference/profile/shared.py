"""Profile h-likelihoods of many targets from one set of θ.

The dispersions move along each of their principal axes in turn, with the best coefficients at each
stop. There every target is taken to be normal, and what the axes add to its squared half-width is
summed. The skewness of v | y is then added as it is at θ̂. With one dispersion and a normal
response this is exact; elsewhere its error shrinks as the groups grow in number.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from hglm._support.typing import Array
from hglm.inference.profile.density import LARGEST_ROOT, ROOT_GRID, Densities, interpolate
from hglm.likelihood.posterior import LocalPosterior
from hglm.numerics.optimize import Objective
from hglm.numerics.penalty import Peak
from hglm.numerics.stacks import positive_cholesky

_STOPS = (1.0, 2.4, 4.5, 8.0, 14.0, 24.0)  # standard errors along an axis
_LEVELS = np.array([0, 0.4, 1.0, 1.6, 2.2, 3.0, 4.0, 5.5, 8.0])  # root deviances that are computed
_OFFSETS = np.array([0.7, 1.5, 2.4, 3.6, 6.0, 12.0])  # conditional standard deviations
_FOLLOWED_TO = 4  # the root deviance past which an axis adds no mass that matters
_FINE_POINTS, _FINE_CORE = 61, 0.25  # a sinh grid between the stops, densest within this of θ̂


@dataclass(frozen=True)
class _Stop:
    """The targets at one value of the dispersions."""

    root_deviance: float
    mean: Array
    variance: Array  # given the dispersions, with that of the coefficients


class SharedProfiles:
    """Approximate profiles, at a cost that does not depend on how many targets there are."""

    def __init__(self, objective: Objective, posterior: LocalPosterior, peak: Peak, p: int) -> None:
        self._objective, self._posterior, self._peak, self._p = objective, posterior, peak, p

    def densities(self, targets: Any) -> Densities:
        with np.errstate(all="ignore"):
            at_peak = self._stop(targets, self._peak.theta)
            base = _LEVELS * np.sqrt(at_peak.variance)[:, None]
            squares = np.stack([base**2, base**2])
            for axis in self._axes():
                squares += np.maximum(self._sweep(targets, axis, at_peak) ** 2 - base**2, 0)
            distances = np.sqrt(squares)
            for deviation, roots in self._posterior.departures(targets, _OFFSETS):
                distances += _skewness(np.sqrt(squares), deviation, roots)
        below, above = PchipInterpolator(_LEVELS, np.maximum(distances, 0), axis=2)(ROOT_GRID)
        return Densities.around(at_peak.mean, below, above)

    def _axes(self) -> list[Array]:
        """Give steps of one standard error in the dispersions, with the coefficients following."""
        p, covariance = self._p, self._peak.root @ self._peak.root.T
        variances, axes = np.linalg.eigh(covariance[p:, p:])
        return list((covariance[:, p:] @ axes / np.sqrt(variances)).T)

    def _stop(self, targets: Any, theta: Array) -> _Stop:
        """Take the coefficients one Newton step to their best, and the targets with them."""
        p, batch, posterior = self._p, theta[:, None], self._posterior.at(theta)
        value, score = self._objective.evaluate(batch)
        information = self._objective.coefficient_information(batch)
        inverse_root = np.linalg.inv(positive_cholesky(information)[0])
        step = inverse_root @ score[:p, 0]
        slopes = posterior.coefficient_slopes(targets, p) @ inverse_root.T
        unseen_mode, unseen_variance = posterior.unseen_peak(targets)
        mean = posterior.modes(targets) + unseen_mode + slopes @ step
        variance = posterior.variances(targets) + unseen_variance + (slopes**2).sum(axis=1)
        fall = 2 * (self._peak.value - value[0]) - step @ step
        return _Stop(float(np.sqrt(np.maximum(fall, 0))), mean, np.maximum(variance, 0))

    def _sweep(self, targets: Any, axis: Array, at_peak: _Stop) -> Array:
        """Give how far each target reaches, as (side, n, level), while θ keeps to one axis."""
        stops = {0.0: _Stop(0.0, at_peak.mean, at_peak.variance)}
        for sign in (-1, 1):
            for place in _STOPS:
                stop = self._stop(targets, self._peak.theta + sign * place * axis)
                if not np.isfinite(stop.root_deviance + stop.mean.sum() + stop.variance.sum()):
                    break
                stops[sign * place] = _Stop(sign * stop.root_deviance, stop.mean, stop.variance)
                if stop.root_deviance > _FOLLOWED_TO:
                    break
        places = sorted(stops)
        reach = np.zeros((2, len(at_peak.mean), len(_LEVELS)))
        if len(places) == 1:
            return reach
        first, last = np.arcsinh(np.array([places[0], places[-1]]) / _FINE_CORE)
        fine = _FINE_CORE * np.sinh(np.linspace(first, last, _FINE_POINTS))
        roots, means, variances = (
            PchipInterpolator(places, [getattr(stops[place], name) for place in places])(fine)
            for name in ("root_deviance", "mean", "variance")
        )
        shifts, deviations = means - at_peak.mean, np.sqrt(np.maximum(variances, 0))
        for index, level in enumerate(_LEVELS):
            near = np.abs(roots) < level
            widths = np.sqrt(level**2 - roots[near, None] ** 2) * deviations[near]
            for side, sign in enumerate((-1, 1)):
                reach[side, :, index] = (widths + sign * shifts[near]).max(axis=0, initial=0)
        return reach


def _skewness(distances: Array, deviation: Array, roots: Array) -> Array:
    """Give what one part of the targets adds by not being normal.

    `roots` (side, n, offset) says how far ℓe falls when that part is so many `deviation` out.
    """
    share = np.nan_to_num(_LEVELS**2 * deviation[:, None] / distances, posinf=0)  # of the root
    roots = np.nan_to_num(roots, nan=LARGEST_ROOT, posinf=LARGEST_ROOT)
    roots = np.maximum.accumulate(roots, axis=2)
    stretch = np.nan_to_num(_OFFSETS / roots, posinf=1)
    roots, stretch = (np.insert(x, 0, first, axis=2) for x, first in ((roots, 0), (stretch, 1)))
    stretches = np.stack([interpolate(*side) for side in zip(share, roots, stretch, strict=True)])
    return np.asarray(deviation[:, None] * share * (stretches - 1))
