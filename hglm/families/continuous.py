"""Families for measurements. A row of weight w has the scale φ/w."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.families.family import LARGE, Family, capped
from hglm.families.links import Identity, Inverse, InverseSquared, Log, Sqrt
from hglm.families.response import Rows, Weight, or_one, refuse
from hglm.numerics.special import (
    HALF_LOG_2PI,
    MAX_EXPONENT,
    stirling_remainder,
    stirling_remainder_slope,
)

# A Gaussian mean and its derivatives stop here, so that their products are finite.
_MAX_MEAN = 1e60
_START_SHARE = 0.1  # of a typical response: the start in a row whose own is out of the link's range
_TINY = 1e-250  # a response at which the distribution function is zero


def _precision(weights: Weight, phi: Weight) -> Array:
    return np.asarray(or_one(weights) / or_one(phi))


class _Dispersed(Family):
    """An exponential dispersion family: its kernel is proportional to 1/φ."""

    is_exponential_dispersion = True

    def _scale_derivatives(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        factor = -1.0 * self.has_scale
        return [np.multiply(t, factor, out=t) for t in self._kernel(rows, eta, phi, order)]


class Gaussian(_Dispersed):
    """The normal distribution, with variance φ."""

    name = "gaussian"
    scale_is_variance = True
    concave_links = ("identity",)
    links = (Identity, Log, Sqrt, Inverse, InverseSquared)
    mean_range = (-np.inf, np.inf)

    @property
    def is_linear(self) -> bool:
        return self.link == Identity() and type(self) is Gaussian

    def variance(self, mu: Array, phi: Weight) -> Array:
        return np.asarray(np.ones(np.shape(mu)) * or_one(phi))

    def working_weights(self, eta: Array, phi: Weight, var_weights: Weight) -> Array:
        return np.asarray(_precision(var_weights, phi) * self._default_predictor(eta, 1)[1] ** 2)

    def start(self, y: Array, var_weights: Weight) -> Array:
        y = np.array(y, dtype=float)
        if isinstance(self.link, Identity):
            return y
        valid = y != 0 if isinstance(self.link, Inverse) else y > 0
        return np.where(valid, y, _START_SHARE * np.abs(y).mean() or 1.0)

    def cdf(self, y: Array, mu: Array, phi: Weight, var_weights: Weight) -> Array:
        return np.asarray(special.ndtr((y - mu) * np.sqrt(_precision(var_weights, phi))))

    def _draw(self, rng: np.random.Generator, mu: Array, phi: Weight, weights: Array) -> Array:
        return np.asarray(rng.normal(mu, _precision(weights, phi) ** -0.5))

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        if y.size and self.link.name not in ("identity", "inverse") and y.max() <= 0:
            remedy = f"The {self.link.name} link gives positive means only: use link='identity'."
            refuse(name, y, y <= 0, "zero or negative values", remedy)

    def _prepare(self, y: Array, weights: Array, frequency: Array) -> Rows:
        return (y,)

    def _default_predictor(self, eta: Array, order: int) -> list[Array]:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            terms = self.link.derivatives(eta, order)
        return [np.clip(term, -_MAX_MEAN, _MAX_MEAN) for term in terms]

    def _kernel(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        weight, y = rows
        precision = _precision(weight, phi)
        value = y - eta
        slope = value * precision
        value *= slope
        value *= -0.5
        higher = [np.full(eta.shape, term) for term in (-precision, 0.0)[: max(order - 1, 0)]]
        return [value, slope, *higher][: order + 1]

    def _constant(self, y: Array, weights: Array, phi: Array) -> tuple[Array, Array | float]:
        return 0.5 * np.log(weights / phi) - HALF_LOG_2PI, -0.5


class _Positive(_Dispersed):
    """A family of positive measurements."""

    def start(self, y: Array, var_weights: Weight) -> Array:
        return np.where(y > 0, y, 1.0)

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        remedy = (
            f"The {self.name} family is for positive values only. Correct those rows, or use "
            "family='gaussian'. For true zeros, add hurdle='~ 1' or use family='tweedie'."
        )
        refuse(name, y, y <= 0, "zero or negative values", remedy)


class Gamma(_Positive):
    """The gamma distribution, with variance φμ²."""

    name = "gamma"
    special_cases: ClassVar = {"exponential": 0}
    concave_links = ("log", "inverse", "inverse_squared")

    def variance(self, mu: Array, phi: Weight) -> Array:
        return np.asarray(or_one(phi) * mu * mu)

    def latent_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        if self.link != Log():
            return super().latent_variance(weights, eta, parameters)
        shape = _precision(weights, parameters[0] if self.has_scale else None)
        return np.asarray(special.polygamma(1, shape))  # Var log y, exactly

    def cdf(self, y: Array, mu: Array, phi: Weight, var_weights: Weight) -> Array:
        shape = _precision(var_weights, phi)
        return np.asarray(special.gammainc(shape, shape * np.maximum(y, 0) / mu))

    def _draw(self, rng: np.random.Generator, mu: Array, phi: Weight, weights: Array) -> Array:
        shape = _precision(weights, phi)
        # A small shape can underflow to 0, which is outside the support.
        return np.asarray(np.maximum(rng.gamma(shape, mu / shape), np.finfo(float).tiny))

    def _prepare(self, y: Array, weights: Array, frequency: Array) -> Rows:
        return (np.log(y),)

    def _kernel(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        # shape · (d − expm1(d)), with d = log(y/μ)
        weight, log_y = rows
        shape = _precision(weight, phi)
        value = capped(log_y - eta, MAX_EXPONENT)
        ratio = np.exp(value)
        higher = [ratio * -shape] if order > 1 else []
        if order > 2:
            higher.append(-higher[0])
        if shape.max(initial=0.0) > LARGE:
            slope = np.expm1(value, out=ratio)
        else:
            slope = np.subtract(ratio, 1.0, out=ratio)
        value -= slope
        value *= shape
        if order > 0:
            slope *= shape
        return [value, slope, *higher][: order + 1]

    def _constant(self, y: Array, weights: Array, phi: Array) -> tuple[Array, Array | float]:
        shape = weights / phi
        value = 0.5 * np.log(shape) - HALF_LOG_2PI - stirling_remainder(shape) - np.log(y)
        return value, shape * stirling_remainder_slope(shape) - 0.5 if self.has_scale else 0.0


class Exponential(Gamma):
    """The gamma distribution with φ = 1."""

    name = "exponential"
    has_scale = False


class InverseGaussian(_Positive):
    """The inverse Gaussian distribution, with variance φμ³."""

    name = "inverse_gaussian"
    concave_links = ("inverse", "inverse_squared")

    def variance(self, mu: Array, phi: Weight) -> Array:
        return np.asarray(or_one(phi) * mu * mu * mu)

    def cdf(self, y: Array, mu: Array, phi: Weight, var_weights: Weight) -> Array:
        root = np.sqrt(_precision(var_weights, phi) / np.maximum(y, _TINY))
        below, above = root * (y / mu - 1), root * (np.abs(y) / mu + 1)
        # The usual exp(2/(φμ)) Φ(−above) overflows for small φ.
        mirror = 0.5 * special.erfcx(above / np.sqrt(2)) * np.exp(-0.5 * below * below)
        return np.where(y <= 0, 0.0, np.minimum(special.ndtr(below) + mirror, 1.0))

    def _draw(self, rng: np.random.Generator, mu: Array, phi: Weight, weights: Array) -> Array:
        # Michael, Schucany and Haas' two roots, in a form that stays positive for large φμ.
        dispersion = np.asarray(mu / _precision(weights, phi))
        half = 0.5 * dispersion * rng.standard_normal(dispersion.shape) ** 2
        root = 1 + half + np.sqrt(half * (half + 2))
        return np.where(rng.random(dispersion.shape) * (1 + root) < 1, mu * root, mu / root)

    def _prepare(self, y: Array, weights: Array, frequency: Array) -> Rows:
        return np.log(y), weights * frequency / y

    def _kernel(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        # −(y/μ − 1)² / (2φy)
        _, log_y, weight_over_y = rows
        precision = _precision(weight_over_y, phi)
        log_ratio = capped(log_y - eta, MAX_EXPONENT / 2)
        excess = np.expm1(log_ratio)
        result = [-0.5 * precision * excess * excess]
        if order > 0:
            scaled = precision * np.exp(log_ratio)
            result.append(scaled * excess)
        if order > 1:
            result.append(scaled * (-2 * excess - 1))
        if order > 2:
            result.append(scaled * (4 * excess + 3))
        return result

    def _constant(self, y: Array, weights: Array, phi: Array) -> tuple[Array, Array | float]:
        return 0.5 * np.log(weights / phi) - 1.5 * np.log(y) - HALF_LOG_2PI, -0.5
