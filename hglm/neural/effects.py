"""The effects given the data, with the network and the variances fixed, and their labels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special, stats

from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import NewGrouping

# Past this shape a negative binomial is Poisson, to the precision that validation needs.
_LARGEST_SHAPE = 1e9


@dataclass(frozen=True)
class EffectPosterior(ABC):
    """The marginal distribution of each effect v, given y."""

    mode: Array
    variance: Array  # of the normal approximation at the mode

    def take(self, codes: Array) -> Self:
        """The effects at these positions. The position after the last is a fixed zero."""
        return type(self)(np.append(self.mode, 0.0)[codes], np.append(self.variance, 0.0)[codes])

    @abstractmethod
    def describe(self, scale: str, alpha: float) -> tuple[Array, Array, Array, Array]:
        """The estimate, standard deviation and equal-tailed limits of v or of u."""

    @abstractmethod
    def log_predictive(self, y: Array, output: Array, noise: Array) -> Array:
        """The log density of one new row at each effect. `noise` is φ over the row's weight."""


class Normal(EffectPosterior):
    """Normal effects of a Gaussian response. Here u is v."""

    def describe(self, scale: str, alpha: float) -> tuple[Array, Array, Array, Array]:
        sd = np.sqrt(self.variance)
        half = stats.norm.isf(alpha / 2) * sd
        return self.mode, sd, self.mode - half, self.mode + half

    def log_predictive(self, y: Array, output: Array, noise: Array) -> Array:
        return np.asarray(stats.norm.logpdf(y, output + self.mode, np.sqrt(noise + self.variance)))


class LogGamma(EffectPosterior):
    """Effects of counts: u = exp(v) is gamma, of mean exp(mode) and shape 1 / variance."""

    def describe(self, scale: str, alpha: float) -> tuple[Array, Array, Array, Array]:
        shape, u = 1 / self.variance, np.exp(self.mode)
        lower, upper = (
            self.mode + np.log(self.variance) + quantile(alpha / 2, shape)
            for quantile in (stats.loggamma.ppf, stats.loggamma.isf)
        )
        if scale == "u":
            return u, u * np.sqrt(self.variance), np.exp(lower), np.exp(upper)
        return self.mode, np.sqrt(special.polygamma(1, shape)), lower, upper

    def log_predictive(self, y: Array, output: Array, noise: Array) -> Array:
        shape = 1 / np.maximum(self.variance, 1 / _LARGEST_SHAPE)  # of a negative binomial
        log_odds = output + self.mode - np.log(shape)
        ways = -np.log(shape + y) - special.betaln(shape, y + 1)
        return np.asarray(ways + y * log_odds - (shape + y) * np.logaddexp(0, log_odds))


@dataclass(frozen=True)
class Effects:
    """The one grouping of a neural fit."""

    name: str
    term: str
    levels: pd.Index
    codes: Array  # of the fitted rows
    posterior: EffectPosterior
    structure: AR1 | None

    def at(self, new: NewGrouping, rho: float) -> Array:
        """The predicted v of new rows: zero in an unseen group or series."""
        mode = self.posterior.mode
        if self.structure is None or new.series is None or new.times is None:
            return np.where(new.codes >= 0, mode[new.codes], 0.0)
        neighbours, weights, _ = self.structure.bridge(np.array([rho]), new.series, new.times)
        return np.asarray((weights[..., 0] * mode[neighbours]).sum(axis=0))
