"""Satterthwaite's degrees of freedom for contrasts of a linear mixed model's coefficients.

The variance s²(τ) = c′(X′V⁻¹X)⁻¹c of a contrast is matched to a scaled chi-squared:
ν = 2s⁴ / Var(s²), with Var(s²) by the delta method in the dispersions τ. A variance at zero drops
out by itself, because s² is even in its working value.
"""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.inference.fit import DesignFit

_STEP = 1e-4  # in the working dispersions
_SAME = 1e-6  # relative: degrees of freedom that differ only by the error of differencing


class Satterthwaite:
    """The covariance of the working coefficients, and its slopes in the dispersions."""

    def __init__(self, fit: DesignFit) -> None:
        parameters, theta, wald = fit.parameters, fit.estimate.theta, fit.wald
        p = parameters.n_coefficients
        steps = _STEP * np.eye(parameters.size)[:, p:]
        around = fit.likelihood.coefficient_information(theta[:, None] + np.hstack([steps, -steps]))
        ahead, behind = np.split(around, 2)
        self._information_slopes = (ahead - behind) / (2 * _STEP)
        self._coefficients, self._dispersions = wald.covariance[:p, :p], wald.covariance[p:, p:]
        self._to_natural = parameters.unit * parameters.basis

    def each(self, contrasts: Array) -> Array:
        """Give ν for each row of contrasts of the natural coefficients."""
        working = contrasts @ self._to_natural
        solved = working @ self._coefficients
        slopes = -((solved @ self._information_slopes) * solved).sum(axis=2).T
        variance = ((slopes @ self._dispersions) * slopes).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(2 * (solved * working).sum(axis=1) ** 2 / variance)

    def joint(self, contrasts: Array, rank: int) -> float:
        """Give the denominator's ν for an F test, by Fai and Cornelius' method.

        F is a mean of squared t statistics of uncorrelated contrasts, and ν matches its mean.
        """
        curvatures, axes = np.linalg.eigh(self._coefficients)
        root = contrasts @ self._to_natural @ (axes * np.sqrt(np.abs(curvatures)))
        each = self.each(np.linalg.svd(root, full_matrices=False)[0][:, :rank].T @ contrasts)
        if np.allclose(each, each[0], rtol=_SAME):
            return float(each.mean())
        if each.min() <= 2:  # F has no mean
            return 2.0
        return float(2 + rank / (1 / (each - 2)).sum())
