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
from hglm.inference.profile.density import DEPTHS, Densities, interpolate
from hglm.likelihood.posterior import LocalPosterior
from hglm.numerics.chains import Peak
from hglm.numerics.optimize import Objective
from hglm.numerics.stacks import positive_cholesky

_STOPS = (1.0, 2.4, 4.5, 8.0, 14.0, 24.0)  # standard errors along an axis
_LEVELS = np.array([0, 0.4, 1.0, 1.6, 2.2, 3.0, 4.0, 5.5, 8.0])  # depths that are computed
_OFFSETS = np.array([0.7, 1.5, 2.4, 3.6, 6.0, 12.0])  # conditional standard deviations


@dataclass(frozen=True)
class _Stop:
    """The targets at one value of the dispersions."""

    depth: float
    mean: Array
    variance: Array  # given the dispersions, with that of the coefficients


class SharedProfiles:
    """Approximate profiles, at a cost that does not depend on how many targets there are."""

    def __init__(self, objective: Objective, posterior: LocalPosterior, peak: Peak, p: int) -> None:
        self._objective, self._posterior, self._peak, self._p = objective, posterior, peak, p

    def densities(self, targets: Any) -> Densities:
        with np.errstate(all="ignore"):
            home = self._stop(targets, self._peak.theta)
            base = _LEVELS * np.sqrt(home.variance)[:, None]
            squares = np.stack([base**2, base**2])
            for axis in self._axes():
                squares += np.maximum(self._sweep(targets, axis, home) ** 2 - base**2, 0)
            distances = np.sqrt(squares)
            for deviation, depths in self._posterior.departures(targets, _OFFSETS):
                distances += _skewness(np.sqrt(squares), deviation, depths)
        below, above = PchipInterpolator(_LEVELS, np.maximum(distances, 0), axis=2)(DEPTHS)
        return Densities.around(home.mean, below, above)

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

    def _sweep(self, targets: Any, axis: Array, home: _Stop) -> Array:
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
        shifts, deviations = means - home.mean, np.sqrt(np.maximum(variances, 0))
        for index, level in enumerate(_LEVELS):
            near = np.abs(depths) < level
            widths = np.sqrt(level**2 - depths[near, None] ** 2) * deviations[near]
            for side, sign in enumerate((-1, 1)):
                reach[side, :, index] = (widths + sign * shifts[near]).max(axis=0, initial=0)
        return reach


def _skewness(distances: Array, deviation: Array, depths: Array) -> Array:
    """Give what one part of the targets adds by not being normal.

    `depths` (side, n, offset) says how far ℓe falls when that part is so many `deviation` out.
    """
    share = np.nan_to_num(_LEVELS**2 * deviation[:, None] / distances, posinf=0)  # of the depth
    depths = np.maximum.accumulate(np.nan_to_num(depths, nan=50, posinf=50), axis=2)
    stretch = np.nan_to_num(_OFFSETS / depths, posinf=1)
    depths, stretch = (np.insert(x, 0, first, axis=2) for x, first in ((depths, 0), (stretch, 1)))
    stretches = np.stack([interpolate(*side) for side in zip(share, depths, stretch, strict=True)])
    return np.asarray(deviation[:, None] * share * (stretches - 1))
