"""Link functions.

A family writes its likelihood once, in the mean, its logarithm or its log odds. A link gives
that quantity and its derivatives in η directly, since going by way of μ loses the tails.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.numerics.autodiff import apply
from hglm.numerics.special import MAX_EXPONENT, chain, log1mexp

# Nearer than this to the end of a link's range, third derivatives would overflow.
_EDGE = 1e-50
_INSIDE = 1e-150  # how far within an open end of its range a predictor is held
# Beyond this, so many terms of Mills' ratio are exact to rounding.
_MILLS_FROM, _MILLS_TERMS = 8, 20
# Bounds on η under cloglog: exp(−exp η) is zero, expm1(exp η) is finite, and exp η is not zero.
_CERTAIN, _MOST_LOG_RATE, _LEAST_LOG_RATE = 7.0, 6.5, -700.0
_SMALL_RATE = 1e-4  # below which two terms of a series beat the difference
_CUBE_IS_FINITE = 200.0  # of the exponential of this


class Stateless:
    """An object that its class describes in full."""

    name: ClassVar[str]

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Link(Stateless, ABC):
    """The map from the mean μ to the linear predictor η.

    A subclass writes `link`, and `derivatives`, which is its inverse with three derivatives. List
    it in the `links` of each family that it suits.

    Attributes
    ----------
    ratio : str or None
        What exp of a coefficient is, if it is a ratio.
    error_variance : float or None
        Where the inverse is the distribution function of a latent error, that error's variance.
    keeps_units : bool
        Whether η has the units of a power of the response, so that its size is arbitrary.
    """

    ratio: ClassVar[str | None] = None
    error_variance: ClassVar[float | None] = None
    keeps_units: ClassVar[bool] = False
    has_pole: ClassVar[bool] = False  # whether the mean is infinite at η = 0

    @abstractmethod
    def link(self, mu: Array) -> Array:
        """Return η."""

    def inverse(self, eta: Any) -> Any:
        """Return μ."""
        return apply(self.derivatives, eta)

    def link_derivatives(self, mu: Array, order: int) -> list[Array]:
        """Return η and its derivatives in μ, by the inverse function theorem."""
        eta = self.link(mu)
        _, first, second, third = self.derivatives(eta, 3)
        higher = [1 / first, -second / first**3, (3 * second**2 - first * third) / first**5]
        return [eta, *higher[:order]]

    @abstractmethod
    def derivatives(self, eta: Array, order: int) -> list[Array]:
        """Return μ and its derivatives in η, up to `order` ≤ 3."""

    def domain(self, lower: float, upper: float) -> tuple[float, float]:
        """Return the open interval of η that gives a mean between `lower` and `upper`."""
        return -np.inf, np.inf

    def within(self, eta: Array, lower: float, upper: float) -> Array:
        """Move η to the nearest point of `domain`."""
        lowest, highest = self.domain(lower, upper)
        return np.asarray(np.clip(eta, lowest + _INSIDE, highest))

    def log_mean(self, eta: Array, order: int) -> list[Array]:
        """Return log μ and its derivatives in η."""
        mu = self.derivatives(eta, order)
        return chain(_log(mu[0], order), mu)

    def held_log_mean(self, eta: Array, order: int) -> list[Any]:
        """Return `log_mean`, held where its exponential is far from overflow."""
        return self.log_mean(eta, order)

    def log_complement(self, eta: Array, order: int) -> list[Array]:
        """Return log(1 − μ) and its derivatives in η."""
        mu = self.derivatives(eta, order)
        return chain(_reflect(_log(1 - mu[0], order)), mu)

    def log_odds(self, eta: Array, order: int) -> list[Array]:
        """Return log(μ / (1 − μ)) and its derivatives in η."""
        pairs = zip(self.log_mean(eta, order), self.log_complement(eta, order), strict=True)
        return [success - failure for success, failure in pairs]


def _log(x: Array, order: int) -> list[Array]:
    """Return log x and its derivatives."""
    x = np.maximum(x, _EDGE)
    result = [np.log(x)]
    for k in range(order):
        result.append(-k * result[-1] / x if k else 1 / x)
    return result


def _reflect(derivatives: list[Array]) -> list[Array]:
    """Turn the derivatives of f at −x into those of x ↦ f(−x)."""
    return [-term if k % 2 else term for k, term in enumerate(derivatives)]


class _Power(Link):
    """η = μ to a power."""

    power: ClassVar[float]
    keeps_units = True

    def link(self, mu: Array) -> Array:
        return np.asarray(np.asarray(mu, dtype=float) ** self.power)

    def derivatives(self, eta: Array, order: int) -> list[Array]:
        eta = np.asarray(eta, dtype=float)
        exponent, factor, result = 1 / self.power, 1.0, []
        for _ in range(order + 1):
            result.append(factor * eta**exponent if factor else np.zeros_like(eta))
            factor, exponent = factor * exponent, exponent - 1
        return result

    def domain(self, lower: float, upper: float) -> tuple[float, float]:
        return 0.0, np.inf

    def log_mean(self, eta: Array, order: int) -> list[Array]:
        return [term / self.power for term in _log(eta, order)]


class Identity(_Power):
    """η = μ."""

    name = "identity"
    power = 1.0

    def domain(self, lower: float, upper: float) -> tuple[float, float]:
        return lower, upper


class Inverse(_Power):
    """η = 1/μ."""

    name = "inverse"
    power = -1.0
    has_pole = True

    def domain(self, lower: float, upper: float) -> tuple[float, float]:
        return lower, np.inf


class InverseSquared(_Power):
    """η = 1/μ²."""

    name = "inverse_squared"
    power = -2.0
    has_pole = True


class Sqrt(_Power):
    """η = √μ."""

    name = "sqrt"
    power = 0.5


class Log(Link):
    """η = log μ."""

    name = "log"
    ratio = "mean ratio"

    def link(self, mu: Array) -> Array:
        return np.asarray(np.log(mu))

    def derivatives(self, eta: Array, order: int) -> list[Array]:
        mu = np.exp(eta)
        return [mu, *(mu.copy() for _ in range(order))]

    def domain(self, lower: float, upper: float) -> tuple[float, float]:
        return -np.inf, float(np.log(upper))

    def log_mean(self, eta: Array, order: int) -> list[Array]:
        return Identity().derivatives(eta, order)

    def held_log_mean(self, eta: Array, order: int) -> list[Any]:
        return [np.clip(eta, -MAX_EXPONENT, MAX_EXPONENT), 1.0, 0.0, 0.0]

    def log_complement(self, eta: Array, order: int) -> list[Array]:
        eta = np.minimum(eta, -_EDGE)
        odds = np.exp(eta) / -np.expm1(eta)
        bend = -odds * (1 + odds)
        return [log1mexp(eta), -odds, bend, bend * (1 + 2 * odds)][: order + 1]


class _Symmetric(Link):
    """A link with μ(−η) = 1 − μ(η)."""

    def log_complement(self, eta: Array, order: int) -> list[Array]:
        return _reflect(self.log_mean(-eta, order))


class Logit(_Symmetric):
    """η = log(μ / (1 − μ))."""

    name = "logit"
    ratio = "odds ratio"
    error_variance = np.pi**2 / 3

    def link(self, mu: Array) -> Array:
        return np.asarray(special.logit(mu))

    def derivatives(self, eta: Array, order: int) -> list[Array]:
        mu = special.expit(eta)
        if order == 0:
            return [mu]
        rest = special.expit(-eta)
        slope = mu * rest
        return [mu, slope, slope * (rest - mu), slope * (1 - 6 * slope)][: order + 1]

    def log_mean(self, eta: Array, order: int) -> list[Array]:
        rest = _reflect(self.derivatives(-eta, max(order - 1, 0)))
        return [special.log_expit(eta), *rest][: order + 1]


@dataclass(frozen=True)
class Bounded(Link):
    """The logit of a value's place between two bounds."""

    low: float
    high: float

    name = "bounded"

    def link(self, mu: Array) -> Array:
        return np.asarray(special.logit((mu - self.low) / (self.high - self.low)))

    def derivatives(self, eta: Array, order: int) -> list[Array]:
        share, *slopes = ((self.high - self.low) * x for x in Logit().derivatives(eta, order))
        return [self.low + share, *slopes]


class Probit(_Symmetric):
    """η is the normal quantile of μ."""

    name = "probit"
    error_variance = 1.0

    def link(self, mu: Array) -> Array:
        return np.asarray(special.ndtri(mu))

    def derivatives(self, eta: Array, order: int) -> list[Array]:
        density = np.exp(-0.5 * eta * eta) / np.sqrt(2 * np.pi)
        return [special.ndtr(eta), density, -eta * density, (eta * eta - 1) * density][: order + 1]

    def log_mean(self, eta: Array, order: int) -> list[Array]:
        body, tail = _log_normal_areas(np.abs(eta), order)
        return [np.where(eta < 0, *pair) for pair in zip(_reflect(tail), body, strict=True)]

    def log_odds(self, eta: Array, order: int) -> list[Array]:
        # An odd function, so one costly evaluation at |η| serves both μ and 1 − μ.
        body, tail = _log_normal_areas(np.abs(eta), order)
        sign = np.sign(eta)
        terms = [inside - outside for inside, outside in zip(body, tail, strict=True)]
        return [term if k % 2 else sign * term for k, term in enumerate(terms)]


def _log_normal_areas(x: Array, order: int) -> tuple[list[Array], list[Array]]:
    """Return log Φ(x) and log Φ(−x), each with its derivatives, for x ≥ 0."""
    scaled = 0.5 * special.erfcx(x / np.sqrt(2))
    log_area = np.log(scaled) - 0.5 * x * x
    area = np.exp(log_area)
    body, tail = [np.log1p(-area)], [log_area]
    if order > 0:
        hazard = 1 / np.sqrt(2 * np.pi) / scaled
        ratio = hazard * area / (1 - area)
        body.append(ratio)
        tail.append(-hazard)
    if order > 1:
        excess = np.asarray(hazard - x)
        skew = np.asarray(excess * (excess + hazard) - 1)
        if (far := np.asarray(x > _MILLS_FROM)).any():
            # Both cancel there, so use the continued fraction for Mills' ratio.
            distance = np.asarray(x)[far]
            first = second = third = np.zeros_like(distance)
            for k in range(_MILLS_TERMS, 0, -1):
                first, second, third = k / (distance + first), first, second
            excess[far], skew[far] = first, first * first * second * (third - second)
        body.append(-ratio * (x + ratio))
        tail.append(-hazard * excess)
    if order > 2:
        body.append(ratio * ((x + ratio) * (x + 2 * ratio) - 1))
        tail.append(-hazard * skew)
    return body, tail


class Cauchit(_Symmetric):
    """η is the Cauchy quantile of μ."""

    name = "cauchit"
    error_variance = np.inf

    def link(self, mu: Array) -> Array:
        return np.asarray(np.sign(mu - 0.5) / np.tan(np.pi * np.minimum(mu, 1 - mu)))

    def derivatives(self, eta: Array, order: int) -> list[Array]:
        r = 1 / (1 + eta * eta)
        terms = [np.arctan2(1, -eta), r, -2 * eta * r * r, (6 - 8 * r) * r * r]
        return [term / np.pi for term in terms[: order + 1]]


class CLogLog(Link):
    """η = log(−log(1 − μ))."""

    name = "cloglog"
    ratio = "hazard ratio"
    error_variance = np.pi**2 / 6

    def link(self, mu: Array) -> Array:
        return np.asarray(np.log(-np.log1p(-mu)))

    def derivatives(self, eta: Array, order: int) -> list[Array]:
        rate = np.exp(np.minimum(eta, _CERTAIN))
        slope = rate * np.exp(-rate)
        terms = [-np.expm1(-rate), slope, slope * (1 - rate), slope * (1 + rate * (rate - 3))]
        return terms[: order + 1]

    def log_mean(self, eta: Array, order: int) -> list[Array]:
        rate = np.exp(np.clip(eta, _LEAST_LOG_RATE, _MOST_LOG_RATE))
        result = [log1mexp(-rate) + np.minimum(eta - _LEAST_LOG_RATE, 0.0)]
        if order > 0:
            result.append(rate / np.expm1(rate))
        if order > 1:
            slope = result[1]
            excess = np.where(rate < _SMALL_RATE, -rate * (0.5 + rate / 12), 1 - slope - rate)
            result += [slope * excess, slope * (excess * (excess - slope) - rate)]
        return result[: order + 1]

    def log_complement(self, eta: Array, order: int) -> list[Array]:
        # The chain rule cubes the slope, which must stay finite.
        return [-term for term in Log().derivatives(np.minimum(eta, _CUBE_IS_FINITE), order)]


class LogLog(Link):
    """η = −log(−log μ), the mirror image of cloglog."""

    name = "loglog"
    error_variance = np.pi**2 / 6

    def link(self, mu: Array) -> Array:
        return np.asarray(-np.log(-np.log(mu)))

    def derivatives(self, eta: Array, order: int) -> list[Array]:
        slopes = _reflect(CLogLog().derivatives(-eta, order))[1:]
        return [np.exp(-np.exp(np.minimum(-eta, _CERTAIN))), *(-slope for slope in slopes)]

    def log_mean(self, eta: Array, order: int) -> list[Array]:
        return _reflect(CLogLog().log_complement(-eta, order))

    def log_complement(self, eta: Array, order: int) -> list[Array]:
        return _reflect(CLogLog().log_mean(-eta, order))
