"""The natural values of θ, on scales where their profiles are easy to follow."""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import Parameters
from hglm.numerics.penalty import Peak

_VANISHED = 1e-5  # of a variance's offset; less than this counts as zero
_OFFSET = 0.1  # of a variance's standard error: too little to bend the logarithm elsewhere


class NaturalCoordinates:
    """Two searches for each value: first those for the lower limits, then those for the upper.

    A variance goes down by its logarithm and up by its square root, and a transformed value
    moves by its working value. An offset keeps the logarithm smooth at zero.
    """

    def __init__(self, parameters: Parameters, peak: Peak) -> None:
        self._parameters, size = parameters, parameters.size
        self._places, self._signs = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
        is_positive = np.array([label.is_variance for label in parameters.labels] * 2)
        self._is_log = is_positive & (self._signs < 0)
        self._is_root = is_positive & (self._signs > 0)
        self._is_transformed = np.array([label.is_transformed for label in parameters.labels] * 2)
        self.names = parameters.names * 2
        jacobian = parameters.jacobian(peak.off_saddles(peak.theta[:, None])[:, 0])
        self._offsets = np.tile(_OFFSET * np.linalg.norm(jacobian @ peak.root, axis=1), 2)
        with np.errstate(divide="ignore"):
            zeros = -np.log(self._offsets * (1 + _VANISHED))
        ends = self._signs * parameters.ends.ravel()
        self.edges = np.select([self._is_log, self._is_transformed], [zeros, ends], np.inf)

    def __call__(self, theta: Array, searches: Array) -> tuple[Array, Array]:
        (size, count), places = theta.shape, self._places[searches]
        value = self._parameters.natural(theta)[places, np.arange(count)]
        slope = self._parameters.jacobian(theta)[places, :, np.arange(count)].T
        cases = [self._is_log[searches], self._is_root[searches], self._is_transformed[searches]]
        root, shifted = np.sqrt(value), value + self._offsets[searches]
        g = np.select(cases, [np.log(shifted), root, theta[places, np.arange(count)]], value)
        slopes = [slope / shifted, slope / (2 * root), np.eye(size)[:, places]]
        slope = np.select(cases, slopes, slope)
        return self._signs[searches] * g, self._signs[searches] * slope

    def limits(self, reached: Array) -> tuple[Array, Array]:
        """Turn each search's g into a natural value."""
        g = self._signs * reached
        working = np.where(self._is_transformed, g, 0).reshape(2, -1).T
        with np.errstate(all="ignore"):
            mapped = self._parameters.natural(working).T.ravel()
            choices = [np.maximum(np.exp(g) - self._offsets, 0), g**2, mapped]
        cases = [self._is_log, self._is_root, self._is_transformed]
        lower, upper = np.select(cases, choices, g).reshape(2, -1)
        return lower, upper
