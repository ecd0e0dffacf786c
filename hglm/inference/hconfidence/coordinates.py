"""The coordinates ψ in which the dispersions are sampled: no boundary, and no two for one model.

A grouping's covariance has log standard deviations and the atanh of partial correlations. A φ that
may vanish has log √φ. Everything else keeps its working value.
"""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.dispersions import Loading, VanishingScale
from hglm.likelihood.parameters import Parameters


class Coordinates:
    """Maps ψ to the working dispersions, `theta[p:]`, and back."""

    def __init__(self, parameters: Parameters) -> None:
        p = parameters.n_coefficients
        # Each row of each Λ: its places from left to right, and its block's columns from there on.
        self._rows: list[tuple[Array, int]] = []
        for part, span in parameters.spans.items():
            if isinstance(part, VanishingScale):
                self._rows.append((np.array([span.start - p]), 1))
            elif isinstance(part, Loading):
                for a in range(part.width):
                    own = np.flatnonzero(part.rows == a)
                    places = span.start - p + own[np.argsort(part.cols[own])]
                    self._rows.append((places, int((part.cols == a).sum())))
        self._parameters = parameters

    def working(self, psi: Array) -> Array:
        x = psi.copy()
        for places, _ in self._rows:
            radius = np.exp(psi[places[-1]])
            for place in places[:-1]:
                x[place], radius = radius * np.tanh(psi[place]), radius / np.cosh(psi[place])
            x[places[-1]] = radius
        return x

    def free(self, x: Array) -> Array:
        """Invert `working`. The sign of a column of Λ means nothing, and is dropped."""
        x, p = x.copy(), self._parameters.n_coefficients
        for part, span in self._parameters.spans.items():
            if isinstance(part, Loading):
                own = x[span.start - p : span.stop - p]
                own *= np.where(own[part.cols] < 0, -1, 1)  # the diagonal comes first
        psi = x.copy()
        for places, _ in self._rows:
            radius = np.maximum(np.abs(x[places[-1]]), 1e-12)
            for place in places[-2::-1]:
                psi[place], radius = np.arcsinh(x[place] / radius), np.hypot(radius, x[place])
            psi[places[-1]] = np.log(radius)
        return psi

    def log_jacobian(self, psi: Array) -> Array:
        """Give log |∂(variances and covariances)/∂ψ| for the parts that ψ changes."""
        total = np.zeros(psi.shape[1])
        for places, remaining in self._rows:
            log_radius = psi[places[-1]]
            total += log_radius
            for place in places[:-1]:
                log_radius = log_radius - np.logaddexp(psi[place], -psi[place])
                total += log_radius
            total += remaining * log_radius  # from Λ to ΛΛ′
        return total
