"""The likelihood of all of θ that a REML fit maximises."""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.likelihood import Likelihood
from hglm.numerics.optimize import Objective


class AdjustedLikelihood(Objective):
    """ℓ(β, τ) − ½ log |I_ββ(τ) / 2π|, whose maximum over β is the restricted likelihood."""

    def __init__(self, likelihood: Likelihood, theta: Array) -> None:
        self._likelihood, self._theta = likelihood, theta
        self.noise = likelihood.profile(theta, reml=True).noise

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        p, (value, slope) = self._likelihood.n_coefficients, self._likelihood.evaluate(theta)
        for sign, reml in ((1, True), (-1, False)) if p < len(theta) else ():
            change = self._likelihood.profile(self._theta, reml=reml).evaluate(theta[p:])
            value, slope[p:] = value + sign * change[0], slope[p:] + sign * change[1]
        return np.where(np.isfinite(value), value, -np.inf), slope

    def coefficient_information(self, theta: Array) -> Array:
        return self._likelihood.coefficient_information(theta)
