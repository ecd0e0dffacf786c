"""The likelihood of all of θ that a REML fit maximises."""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.likelihood.gaussian import GaussianLikelihood
from hglm.likelihood.protocol import Likelihood
from hglm.likelihood.restricted import RestrictedLikelihood, maximise_coefficients
from hglm.numerics.optimize import Objective


class AdjustedLikelihood(Objective):
    """ℓ(β, τ) − ½ log |I_ββ(τ) / 2π|, whose maximum over β is the restricted likelihood."""

    def __init__(self, likelihood: Likelihood, theta: Array, log_volume: float) -> None:
        self._likelihood, self._theta, self._log_volume = likelihood, theta, log_volume
        if not isinstance(likelihood, GaussianLikelihood):
            self.slack = RestrictedLikelihood(likelihood, theta, log_volume).slack

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        likelihood, p = self._likelihood, self._likelihood.n_coefficients
        value, slope = likelihood.evaluate(theta)
        if p == len(theta):
            return value, slope
        if isinstance(likelihood, GaussianLikelihood):
            restricted = likelihood.profile(theta[p:], reml=True, score=True)[1:]
            _, profile, profile_slope = likelihood.profile(theta[p:], reml=False, score=True)
        else:
            objective = RestrictedLikelihood(likelihood, self._theta, self._log_volume)
            restricted = objective.evaluate(theta[p:])
            _, profile, whole, _ = maximise_coefficients(likelihood, theta)
            profile_slope = whole[p:]
        value = value + restricted[0] - profile
        slope[p:] += restricted[1] - profile_slope
        return np.where(np.isfinite(value), value, -np.inf), slope
