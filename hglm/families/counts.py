"""Families for counts. A response y of weight w is a rate: the count wy over an exposure w."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy import exp, minimum
from scipy import special

from hglm._support.typing import Array
from hglm.families.family import LARGE, Family, capped, is_whole
from hglm.families.links import Log
from hglm.families.response import (
    Response,
    ResponseParameter,
    Rows,
    RowTerms,
    SplitResponse,
    Weight,
    or_one,
    refuse,
)
from hglm.numerics.autodiff import apply
from hglm.numerics.gamma import log_rising
from hglm.numerics.special import (
    HALF_LOG_2PI,
    MAX_EXPONENT,
    log1pmx,
    logistic_log_ratio,
    stirling_remainder,
    stirling_remainder_slope,
)

# φ = 0 is taken as this, which no count can tell from the Poisson limit.
_MIN_SCALE = 1e-100
# NumPy draws no Poisson count with a mean much above this.
_MAX_POISSON = 1e18
_TABLED = 2_000  # many rows with counts below this look their constants up
_START_COUNT = 0.1  # added to each count, so that a zero has a logarithm, as in R's glm


class Discrete(Family):
    """A family in which the response times its weight is a count."""

    discrete = True

    def cdf(self, y: Array, mu: Array, phi: Weight, var_weights: Weight) -> Array:
        weights = or_one(var_weights)
        return self._at_most(np.floor(self._count(y, weights)), mu, phi, weights)

    def cdf_below(self, y: Array, mu: Array, phi: Weight, var_weights: Weight) -> Array:
        weights = or_one(var_weights)
        return self._at_most(np.ceil(self._count(y, weights)) - 1, mu, phi, weights)

    def _count(self, y: Array, weights: Array) -> Array:
        """Return wy, without its rounding error."""
        count = y * weights
        return np.where(is_whole(count), np.rint(count), count)

    def _at_most(self, count: Array, mu: Array, phi: Weight, weights: Array) -> Array:
        return np.where(count < 0, 0.0, self._count_cdf(np.maximum(count, 0), mu, phi, weights))

    @abstractmethod
    def _count_cdf(self, count: Array, mu: Array, phi: Weight, weights: Array) -> Array:
        """Return P(wY ≤ count), for a whole count ≥ 0."""


@dataclass(frozen=True)
class _Unbounded(Discrete):
    """A family of counts with no upper limit."""

    is_rate: bool = field(default=False, kw_only=True, repr=False)  # even if every y is whole

    log_link_ratio = "rate ratio"

    def reading_rates(self) -> Response:
        return replace(self, is_rate=True)

    def start(self, y: Array, var_weights: Weight) -> Array:
        weights = or_one(var_weights)
        return np.asarray(y + _START_COUNT / np.where(weights > 0, weights, 1.0))

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        _check_counts(self.name, y, weights, name, self.is_rate)

    def _constant(self, y: Array, weights: Array, phi: Array) -> tuple[Array, Array | float]:
        # Whole responses have their log density multiplied by w, as in statsmodels. Rates have
        # the density of their counts. The kernel is the same for both.
        if not self.is_rate and is_whole(y).all():
            value, slope = self._saturated(np.rint(y), phi)
            return weights * value, weights * slope
        return self._saturated(self._count(y, weights), phi / weights)

    def _saturated(self, count: Array, phi: Array) -> tuple[Array, Array | float]:
        """Return the log probability of a count at its own mean, and the slope in log φ."""
        if count.size > _TABLED and (top := count.max()) < _TABLED:
            places = count.astype(np.intp)
            if np.array_equal(places, count):
                return _Unbounded._saturated(self, np.arange(top + 1), phi)[0][places], 0.0
        positive = np.where(count > 0, count, 1.0)
        value = -0.5 * np.log(positive) - HALF_LOG_2PI - stirling_remainder(positive)
        return np.where(count > 0, value, 0.0), 0.0


def _check_counts(family: str, y: Array, weights: Array | None, name: str, is_rate: bool) -> None:
    remedy = (
        f"The {family} family is for counts. If these are codes for missing values, "
        "replace them with NaN."
    )
    refuse(name, y, y < 0, "negative values", remedy)
    fractional = ~is_whole(y)
    if weights is not None and (is_rate or fractional.any()):
        remedy = (
            "Rates times their var_weights must be whole counts. Give the counts as the "
            "response, and what they were divided by as exposure."
        )
        refuse(name, y, ~is_whole(y * weights), "rates that give no whole count", remedy)
    else:
        remedy = (
            f"The {family} family is for counts. For rates, give the counts as the response "
            "and their denominator as exposure; for measurements, use family='gamma'."
        )
        refuse(name, y, fractional, "values that are not whole numbers", remedy)


def _draw_poisson(rng: np.random.Generator, mean: Array) -> Array:
    count = rng.poisson(np.minimum(mean, _MAX_POISSON))
    return np.where(mean > _MAX_POISSON, mean, count)


class Poisson(_Unbounded):
    """The Poisson distribution."""

    name = "poisson"
    concave_links = ("log", "identity", "sqrt")
    has_scale = False

    @property
    def is_log_poisson(self) -> bool:
        return self == Poisson(Log())

    def variance(self, mu: Array, phi: Weight) -> Array:
        return np.array(mu, dtype=float)

    def _draw(self, rng: np.random.Generator, mu: Array, phi: Weight, weights: Array) -> Array:
        return np.asarray(_draw_poisson(rng, weights * mu) / weights)

    def _count_cdf(self, count: Array, mu: Array, phi: Weight, weights: Array) -> Array:
        return np.asarray(special.gammaincc(count + 1, weights * mu))

    def _prepare(self, y: Array, weights: Array, frequency: Array) -> Rows:
        centre = np.where(y > 0, y, 1.0)
        weight = weights * frequency
        large = weights * y > LARGE
        return np.log(centre), weight * y, -weight * centre, large if large.any() else None

    @property
    def row_terms(self) -> RowTerms | None:
        return _poisson_terms if self.is_log_poisson else None

    def _kernel(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        weight, log_centre, count, minus_centre, large = rows
        terms = _poisson_terms(eta, order, weight, log_centre, count, minus_centre)
        if large is not None:
            d = capped(eta - log_centre, MAX_EXPONENT)
            np.copyto(terms[0], count * (d - np.expm1(d)), where=large)
        return list(terms[: order + 1])


def _poisson_terms(
    eta: Array, order: int, weight: Weight, log_centre: Array, count: Array, minus_centre: Array
) -> tuple[Array, ...]:
    """Give y (d + 1) − μ, with d = log(μ/y), and its derivatives up to `order`."""
    value = minimum(eta - log_centre, MAX_EXPONENT)
    bend = exp(value)
    bend *= minus_centre
    slope = bend + count
    value *= count
    value += slope
    return value, slope, bend, 1.0 * bend if order > 2 else bend


def _floored(phi: Weight) -> Array:
    return np.asarray(np.maximum(or_one(phi), _MIN_SCALE))


class NegativeBinomial(_Unbounded):
    """The negative binomial distribution, with variance μ + φμ²."""

    name = "negativebinomial"
    concave_links = ("log",)
    scale_may_vanish = True
    special_cases: ClassVar = {"poisson": 1}

    def variance(self, mu: Array, phi: Weight) -> Array:
        return np.asarray(mu * (1 + or_one(phi) * mu))

    def _draw(self, rng: np.random.Generator, mu: Array, phi: Weight, weights: Array) -> Array:
        phi = _floored(phi)
        mean = np.asarray(rng.gamma(weights / phi, phi * mu))
        return np.asarray(_draw_poisson(rng, mean) / weights)

    def _count_cdf(self, count: Array, mu: Array, phi: Weight, weights: Array) -> Array:
        phi = _floored(phi)
        size, odds = weights / phi, phi * mu
        # Each form is given the probability that is far from 1.
        at_low_odds = special.betaincc(count + 1, size, odds / (1 + odds))
        at_high_odds = special.betainc(size, count + 1, 1 / (1 + odds))
        return np.asarray(np.where(odds < 1, at_low_odds, at_high_odds))

    def _prepare(self, y: Array, weights: Array, frequency: Array) -> Rows:
        large = y > LARGE
        return y, np.log(np.where(y > 0, y, 1.0)), large if large.any() else None

    def _kernel(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        # y log(μ/y) − (y + 1/φ) log((1 + φμ) / (1 + φy))
        weight, y, log_y, large = rows
        phi = _floored(phi)
        total = y + 1 / phi
        bounded = capped(eta, MAX_EXPONENT)
        mu = np.exp(bounded)
        odds = mu * phi
        work = np.log1p(odds)
        if bounded is not eta:
            work += eta - bounded
        work *= total
        value = eta * y
        value -= work
        value += total * np.log1p(phi * y) - y * log_y
        if large is not None:
            careful = logistic_log_ratio(np.maximum(y, 1.0), 1 / phi, eta - log_y)
            np.copyto(value, careful, where=large)
        result = [value]
        if order > 0:
            odds += 1.0
            slope = np.subtract(y, mu, out=work)
            slope /= odds
            result.append(slope)
        if order > 1:
            mu /= odds
            mu /= odds
            mu *= -phi * total
            result.append(mu)
        if order > 2:
            result.append(mu * (2 / odds - 1))
        return _weighted(result, weight)

    def _scale_derivatives(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        weight, y, _, _ = rows
        phi = _floored(phi)
        bounded = capped(eta, MAX_EXPONENT)
        mu = np.exp(bounded)
        inflation = 1 + phi * mu
        slope = (y - mu) / inflation
        # 1 + r = (1 + φy) / (1 + φμ), which is lost in r when μ is far above y.
        r = phi * slope
        far = np.log((1 + phi * y) / inflation) - (eta - bounded) - r
        result = [np.where(r < -0.5, far, log1pmx(np.maximum(r, -0.5))) / -phi]
        if order > 0:
            share = phi * mu / inflation
            result.append(-slope * share)
        if order > 1:
            result.append(share / inflation * (2 * mu * (1 + phi * y) / inflation - y))
        return _weighted(result, weight)

    def _saturated(self, count: Array, phi: Array) -> tuple[Array, Array | float]:
        phi = _floored(phi)
        size, odds = 1 / phi, phi * count
        poisson, _ = super()._saturated(count, phi)
        remainder = stirling_remainder(count + size) - stirling_remainder(size)
        remainder_slope = stirling_remainder_slope(count + size) - stirling_remainder_slope(size)
        value = poisson - 0.5 * np.log1p(odds) + remainder
        return value, -0.5 * odds / (1 + odds) - size * remainder_slope


class NegativeBinomial1(SplitResponse):
    """The negative binomial distribution whose variance, μ(1 + φ), is proportional to its mean."""

    name = "negativebinomial1"
    concave_links = ("log",)
    discrete, log_link_ratio = True, "rate ratio"
    special_cases: ClassVar = {"poisson": 1}
    parameters = (ResponseParameter("scale", start=0.5, may_vanish=True),)

    def varying_part(self, y: Array, weights: Array, eta: Any, parameters: Sequence[Any]) -> Any:
        count, (scale,) = np.rint(y * weights), parameters
        log_mean = apply(self.link.held_log_mean, eta) + np.log(weights)
        rising = apply(partial(log_rising, count), log_mean - np.log(scale))
        return rising + count * log_mean - np.exp(log_mean) * (np.log1p(scale) / scale)

    def constant_part(self, y: Array, weights: Array, parameters: Sequence[Any]) -> Any:
        count = np.rint(y * weights)
        return -count * np.log1p(parameters[0]) - special.gammaln(count + 1)

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        mean, quadratic = self._as_quadratic(eta, parameters)
        return NegativeBinomial(Log()).cdf(y, mean, quadratic, weights)

    def response_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        mean = np.exp(self.link.held_log_mean(eta, 0)[0])
        return np.asarray(mean * (1 + parameters[0]) / weights)

    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        self.check_means(eta)
        return NegativeBinomial(Log()).draw(rng, *self._as_quadratic(eta, parameters), weights)

    def start(self, y: Array, var_weights: Weight) -> Array:
        return Poisson(Log()).start(y, var_weights)

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        _check_counts(self.name, y, weights, name, is_rate=True)

    def _as_quadratic(self, eta: Array, parameters: Sequence[Array]) -> tuple[Array, Array]:
        """Return μ, and the φ with which the variance is μ + φμ²."""
        mean = np.exp(self.link.held_log_mean(eta, 0)[0])
        return mean, parameters[0] / mean


def _weighted(terms: list[Array], weight: Array | None) -> list[Array]:
    if weight is not None:
        for term in terms:
            term *= weight
    return terms
