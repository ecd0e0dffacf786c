"""Distributions of a random effect v, on the scale of the linear predictor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, TypeAlias

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.families.links import Identity, Link, Log, Logit, Stateless
from hglm.numerics.special import (
    HALF_LOG_2PI,
    MAX_EXPONENT,
    exp_remainder,
    log_cosh_ratio,
    reciprocal_stirling,
    reciprocal_stirling_slope,
    tanh_ratio,
)

Real: TypeAlias = Array | float
Size: TypeAlias = int | tuple[int, ...] | None

# Below this λ the normal limit is closer than the incomplete gamma and beta functions get.
_NORMAL_BELOW = 1e-14
# Below this log u, the first term of the series for P(U ≤ u) is exact.
_FAR_TAIL = -100.0


class Effect(Stateless, ABC):
    """The distribution of a random effect with dispersion λ.

    The density is that of z in v = σz, where σ = ±√λ is any real number. It is smooth in σ, so
    λ = 0 is an ordinary point, at which z is normal with variance `limit_variance`.

    A subclass writes the log density of z with its derivatives in z and in σ, and the distribution
    function, quantiles, moments and draws of v. `lookup.py` lists the classes that have names.

    Attributes
    ----------
    is_normal : bool
        Whether v is normal at every λ.
    limit_variance : float
        The limit of Var(v)/λ at λ = 0: 4 for the beta effect and 1 for the others.
    is_bounded : bool
        Whether the variance of v has a limit as λ grows, so that the likelihood levels off.
    link : Link
        The map from u, the effect on its own scale, to v.
    """

    is_normal: ClassVar[bool] = False
    is_bounded: ClassVar[bool] = False
    dispersion_is_variance: ClassVar[bool] = True  # of u
    meaning: ClassVar[str] = ""  # what λ is, if it is not the variance of v
    limit_variance: ClassVar[float] = 1.0
    link: ClassVar[Link]

    def log_density(self, z: Real, sigma: Real, order: int) -> list[Array]:
        """Return the log density of z and its derivatives in z, up to `order` ≤ 3."""
        terms = self._log_density(*_broadcast(z, sigma), order)
        return [np.asarray(term) for term in terms]

    def sigma_derivatives(self, z: Real, sigma: Real, order: int) -> list[Array]:
        """Return the derivative in σ of each term of `log_density`, up to `order` ≤ 2."""
        terms = self._sigma_derivatives(*_broadcast(z, sigma), order)
        return [np.asarray(term) for term in terms]

    def to_u(self, v: Array) -> Array:
        """Return u."""
        return np.asarray(self.link.inverse(v))

    def u_slope(self, v: Array) -> Array:
        """Return du/dv."""
        return self.link.derivatives(v, 1)[1]

    def cdf(self, v: Real, lam: Real) -> Array:
        """Return P(V ≤ v)."""
        v, lam = np.asarray(v, dtype=float), np.asarray(lam, dtype=float)
        with np.errstate(all="ignore"):
            limit = np.where(lam == 0, v >= 0, special.ndtr(v / self._limit_sd(lam)))
            return np.where(lam < _NORMAL_BELOW, limit, self._cdf(v, _ordinary(lam)))

    def ppf(self, p: Real, lam: Real) -> Array:
        """Return the quantile of v at probability p."""
        p, lam = np.asarray(p, dtype=float), np.asarray(lam, dtype=float)
        with np.errstate(all="ignore"):
            limit = np.where(lam == 0, 0.0, special.ndtri(p) * self._limit_sd(lam))
            return np.where(lam < _NORMAL_BELOW, limit, self._ppf(p, _ordinary(lam)))

    def draw(self, rng: np.random.Generator, lam: Real, size: Size = None) -> Array:
        """Draw effects v, in an array of shape `size` against which λ broadcasts."""
        lam = np.asarray(lam, dtype=float)
        lam = lam if size is None else np.broadcast_to(lam, size)
        v = np.asarray(self._draw(rng, _ordinary(lam)))
        if (tiny := lam < _NORMAL_BELOW).any():
            v = np.where(tiny, rng.normal(0.0, self._limit_sd(lam)), v)
        return v

    def standard_mode(self, sigma: Array) -> Array:
        """Return the mode of z."""
        return np.zeros_like(sigma)

    def mean(self, lam: Real) -> Array:
        """Return E v."""
        return np.zeros(np.shape(lam))

    def variance(self, lam: Real) -> Array:
        """Return Var v."""
        lam = np.asarray(lam, dtype=float)
        limit = self.limit_variance * lam
        return np.where(lam < _NORMAL_BELOW, limit, self._variance(_ordinary(lam)))

    @abstractmethod
    def mean_exp(self, lam: Real) -> Array:
        """Return E exp(v), which is inf where it does not exist."""

    def _limit_sd(self, lam: Array) -> Array:
        return np.asarray(np.sqrt(self.limit_variance * lam))

    @abstractmethod
    def _log_density(self, z: Array, sigma: Array, order: int) -> list[Array]: ...

    @abstractmethod
    def _sigma_derivatives(self, z: Array, sigma: Array, order: int) -> list[Array]: ...

    @abstractmethod
    def _cdf(self, v: Array, lam: Array) -> Array: ...

    @abstractmethod
    def _ppf(self, p: Array, lam: Array) -> Array: ...

    @abstractmethod
    def _draw(self, rng: np.random.Generator, lam: Array) -> Array: ...

    @abstractmethod
    def _variance(self, lam: Array) -> Array: ...


def _broadcast(z: Real, sigma: Real) -> tuple[Array, Array]:
    """Give z the full shape. σ keeps its own, so that its constants are computed once."""
    z, sigma = np.asarray(z, dtype=float), np.asarray(sigma, dtype=float)
    shape = np.broadcast(z, sigma).shape
    return z if z.shape == shape else np.broadcast_to(z, shape), sigma


def _ordinary(lam: Array) -> Array:
    """Replace the values of λ for which the normal limit is used."""
    return np.where(lam < _NORMAL_BELOW, 1.0, lam)


def _draw_log_gamma(rng: np.random.Generator, shape: Array) -> Array:
    """Draw log G. G(a) is G(a + 1) U^(1/a), whose logarithm does not underflow."""
    return np.asarray(np.log(rng.gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape)


class NormalEffect(Effect):
    """v = u is normal with variance λ."""

    name = "normal"
    is_normal = True
    link = Identity()

    def mean_exp(self, lam: Real) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(0.5 * np.asarray(lam)))

    def _log_density(self, z: Array, sigma: Array, order: int) -> list[Array]:
        value = z * z
        value *= -0.5
        value -= HALF_LOG_2PI
        if order == 0:
            return [value]
        return [value, -z, *(np.full(z.shape, term) for term in (-1.0, 0.0)[: order - 1])]

    def _sigma_derivatives(self, z: Array, sigma: Array, order: int) -> list[Array]:
        return [np.zeros(z.shape) for _ in range(order + 1)]

    def _cdf(self, v: Array, lam: Array) -> Array:
        return np.asarray(special.ndtr(v / np.sqrt(lam)))

    def _ppf(self, p: Array, lam: Array) -> Array:
        return np.asarray(special.ndtri(p) * np.sqrt(lam))

    def _draw(self, rng: np.random.Generator, lam: Array) -> Array:
        return np.asarray(rng.standard_normal(lam.shape) * np.sqrt(lam))

    def _variance(self, lam: Array) -> Array:
        return lam


class GammaEffect(Effect):
    """v = log u, where u is gamma with mean 1 and variance λ."""

    name = "gamma"
    meaning = "that of the gamma effect u = exp(v), whose mean is 1"
    link = Log()

    def mean(self, lam: Real) -> Array:
        # ψ(1/λ) + log λ
        return np.asarray(-lam * (0.5 + lam * reciprocal_stirling_slope(lam)))

    def mean_exp(self, lam: Real) -> Array:
        return np.ones(np.shape(lam))

    def _log_density(self, z: Array, sigma: Array, order: int) -> list[Array]:
        # −(exp(v) − 1 − v)/λ, plus a constant
        v = np.minimum(sigma * z, MAX_EXPONENT)
        constant = -HALF_LOG_2PI - reciprocal_stirling(sigma * sigma)
        result = [constant - z * z * exp_remainder(v, 2)]
        if order > 0:
            result.append(-z * exp_remainder(v, 1))
        if order > 1:
            result.append(-np.exp(v))
        if order > 2:
            result.append(sigma * result[2])
        return result

    def _sigma_derivatives(self, z: Array, sigma: Array, order: int) -> list[Array]:
        v = np.minimum(sigma * z, MAX_EXPONENT)
        second, square = exp_remainder(v, 2), z * z
        constant = -2 * sigma * reciprocal_stirling_slope(sigma * sigma)
        result = [constant - square * z * (second - 2 * exp_remainder(v, 3))]
        if order > 0:
            result.append(square * (second - exp_remainder(v, 1)))
        if order > 1:
            result.append(-z * np.exp(v))
        return result

    def _cdf(self, v: Array, lam: Array) -> Array:
        shape, log_x = 1 / lam, v - np.log(lam)
        tail = np.exp(shape * log_x - special.gammaln(shape + 1))
        body = special.gammainc(shape, shape * np.exp(v))
        return np.asarray(np.where(log_x < _FAR_TAIL, tail, body))

    def _ppf(self, p: Array, lam: Array) -> Array:
        shape = 1 / lam
        tail = (np.log(p) + special.gammaln(shape + 1)) * lam
        body = np.log(special.gammaincinv(shape, p) * lam)
        return np.asarray(np.where(tail < _FAR_TAIL, tail + np.log(lam), body))

    def _draw(self, rng: np.random.Generator, lam: Array) -> Array:
        return np.asarray(_draw_log_gamma(rng, 1 / lam) + np.log(lam))

    def _variance(self, lam: Array) -> Array:
        return np.asarray(special.polygamma(1, 1 / lam))


class InverseGammaEffect(Effect):
    """v = log u, where 1/u is gamma with shape 1 + 1/λ and rate 1/λ, so that E u = 1."""

    name = "inverse_gamma"
    meaning = "the lambda of u = exp(v): 1/u is gamma(1 + 1/lambda, rate 1/lambda)"
    dispersion_is_variance = False
    is_bounded = True
    link = Log()

    def standard_mode(self, sigma: Array) -> Array:
        return np.asarray(-np.log1p(sigma * sigma) / np.where(sigma == 0, 1.0, sigma))

    def mean(self, lam: Real) -> Array:
        # −ψ(1 + 1/λ) − log λ
        return np.asarray(-GammaEffect().mean(lam / (1 + lam)) - np.log1p(lam))

    def mean_exp(self, lam: Real) -> Array:
        return np.ones(np.shape(lam))

    def _log_density(self, z: Array, sigma: Array, order: int) -> list[Array]:
        # The density is the gamma effect's at −v, times exp(−v).
        result = GammaEffect().log_density(z, -sigma, order)
        result[0] -= sigma * z
        if order > 0:
            result[1] -= sigma
        return result

    def _sigma_derivatives(self, z: Array, sigma: Array, order: int) -> list[Array]:
        mirrored = GammaEffect().sigma_derivatives(z, -sigma, order)
        return [-term - shift for term, shift in zip(mirrored, (z, 1.0, 0.0), strict=False)]

    def _cdf(self, v: Array, lam: Array) -> Array:
        return np.asarray(special.gammaincc(1 + 1 / lam, np.exp(-v) / lam))

    def _ppf(self, p: Array, lam: Array) -> Array:
        return np.asarray(-np.log(special.gammainccinv(1 + 1 / lam, p) * lam))

    def _draw(self, rng: np.random.Generator, lam: Array) -> Array:
        return np.asarray(-np.log(rng.gamma(1 + 1 / lam, lam)))

    def _variance(self, lam: Array) -> Array:
        return np.asarray(special.polygamma(1, 1 + 1 / lam))


class BetaEffect(Effect):
    """v = logit u, where u is beta with both shapes 1/(2λ). For small λ, Var v is 4λ."""

    name = "beta"
    meaning = "the lambda of u = expit(v), which is beta with both shapes 1/(2 lambda)"
    dispersion_is_variance = False
    limit_variance = 4.0
    link = Logit()

    def mean_exp(self, lam: Real) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(1 / np.maximum(1 - 2 * np.asarray(lam, dtype=float), 0.0))

    def _log_density(self, z: Array, sigma: Array, order: int) -> list[Array]:
        # −log cosh(v/2) / λ, plus a constant
        half, lam = 0.5 * sigma * z, sigma * sigma
        remainders = reciprocal_stirling(lam) - 2 * reciprocal_stirling(2 * lam)
        result = [remainders - HALF_LOG_2PI - np.log(2) - 0.25 * z * z * log_cosh_ratio(half)]
        if order > 0:
            result.append(-0.25 * z * tanh_ratio(half))
        if order > 1:
            result += [-self.u_slope(2 * half)]
        if order > 2:
            result.append(-sigma * np.tanh(half) * result[2])
        return result

    def _sigma_derivatives(self, z: Array, sigma: Array, order: int) -> list[Array]:
        half, lam = 0.5 * sigma * z, sigma * sigma
        remainders = reciprocal_stirling_slope(lam) - 4 * reciprocal_stirling_slope(2 * lam)
        factor = -0.125 * z * z
        result = [2 * sigma * remainders + factor * z * log_cosh_ratio(half, slope=True)]
        if order > 0:
            result.append(factor * tanh_ratio(half, slope=True))
        if order > 1:
            result.append(z * np.tanh(half) * self.u_slope(2 * half))
        return result

    def _cdf(self, v: Array, lam: Array) -> Array:
        shape, left = 0.5 / lam, -np.abs(v)
        tail = np.exp(shape * left - np.log(shape) - special.betaln(shape, shape))
        p = np.where(left < _FAR_TAIL, tail, special.betainc(shape, shape, special.expit(left)))
        return np.asarray(np.where(v > 0, 1 - p, p))

    def _ppf(self, p: Array, lam: Array) -> Array:
        shape, lower = 0.5 / lam, np.minimum(p, 1 - p)
        tail = (np.log(lower * shape) + special.betaln(shape, shape)) / shape
        body = special.logit(special.betaincinv(shape, shape, lower))
        return np.asarray(np.sign(0.5 - p) * np.where(tail < _FAR_TAIL, tail, body))

    def _draw(self, rng: np.random.Generator, lam: Array) -> Array:
        return np.asarray(_draw_log_gamma(rng, 0.5 / lam) - _draw_log_gamma(rng, 0.5 / lam))

    def _variance(self, lam: Array) -> Array:
        return np.asarray(2 * special.polygamma(1, 0.5 / lam))
