"""The distribution of each effect given the data, with the network and the variances fixed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special, stats

from hglm._support.typing import Array


@dataclass(frozen=True)
class Posterior(ABC):
    """The margins of v | y, each given by its mode and the inverse of its curvature there."""

    mode: Array
    spread: Array

    def take(self, codes: Array) -> Self:
        """The effects at these positions. The position after the last is a fixed zero."""
        return type(self)(np.append(self.mode, 0.0)[codes], np.append(self.spread, 0.0)[codes])

    @abstractmethod
    def describe(self, scale: str, alpha: float) -> tuple[Array, Array, Array, Array]:
        """The estimate, standard deviation and equal-tailed limits of v or of u."""

    @abstractmethod
    def log_predictive(self, y: Array, output: Array, noise: Array) -> Array:
        """The log density of one new row at each effect. `noise` is φ over the row's weight."""


class Normal(Posterior):
    """Normal effects of a Gaussian response. `spread` is the variance, and u is v."""

    def describe(self, scale: str, alpha: float) -> tuple[Array, Array, Array, Array]:
        sd = np.sqrt(self.spread)
        half = stats.norm.isf(alpha / 2) * sd
        return self.mode, sd, self.mode - half, self.mode + half

    def log_predictive(self, y: Array, output: Array, noise: Array) -> Array:
        return np.asarray(stats.norm.logpdf(y, output + self.mode, np.sqrt(noise + self.spread)))


class LogGamma(Posterior):
    """Effects of a Poisson response: u = exp(v) is gamma, of mean exp(mode) and shape 1/spread."""

    def describe(self, scale: str, alpha: float) -> tuple[Array, Array, Array, Array]:
        shape, u = 1 / self.spread, np.exp(self.mode)
        lower, upper = (
            self.mode + np.log(self.spread) + quantile(alpha / 2, shape)
            for quantile in (stats.loggamma.ppf, stats.loggamma.isf)
        )
        if scale == "u":
            return u, u * np.sqrt(self.spread), np.exp(lower), np.exp(upper)
        return self.mode, np.sqrt(special.polygamma(1, shape)), lower, upper

    def log_predictive(self, y: Array, output: Array, noise: Array) -> Array:
        # Negative binomial. At the largest shape it is the Poisson, to the precision needed.
        shape = 1 / np.maximum(self.spread, 1e-9)
        log_odds = output + self.mode - np.log(shape)
        ways = -np.log(shape + y) - special.betaln(shape, y + 1)
        return np.asarray(ways + y * log_odds - (shape + y) * np.logaddexp(0, log_odds))
