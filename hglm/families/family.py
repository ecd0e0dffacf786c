"""Families with one mean μ and at most a scale φ, whose derivatives are written by hand."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.families.links import Log, Logit
from hglm.families.response import Response, ResponseParameter, Rows, Weight, live_rows, or_one
from hglm.families.response import refuse as refuse
from hglm.numerics.autodiff import Key
from hglm.numerics.special import central_differences, chain

Factor: TypeAlias = Weight  # the name under which users' families import it
_Terms: TypeAlias = Callable[[Rows, Array, Weight, int], list[Array]]

# Above this count or shape, the quick form of a kernel has rounding errors over 1e-10.
LARGE = 1e5
_MAX_DERIVATIVE = 1e150  # its square is finite
_LOG_SCALE_STEP = 1e-4  # of a central difference, whose error is then about 1e-9 of the kernel
_START_OVERDISPERSION = 0.2  # of a scale that may vanish
_TINY_MEAN, _HUGE_MEAN = 1e-150, 1e150  # between which a distribution function can be evaluated
_MOST_LOG_MEAN = 200.0  # at which the cube of a mean is finite
_ENDLESS = 1e3  # an η at which every inverse link has reached its end
_WHOLE, _WHOLE_RANGE = 3e-7, (1e-12, 1e-2)  # the relative error of single precision, and its bounds


class Family(Response):
    """A distribution of the response with a mean μ and perhaps a scale φ, as in a GLM.

    The log density of a row, times its frequency, is `kernel` plus `constant`. A subclass writes
    the kernel and its derivatives once, on the scale of its default link; other links follow by
    the chain rule. That is faster than `Response`, which needs the density alone.

    It sets `name`, `links`, `mean_range` and `has_scale`, and writes the abstract methods.
    `_kernel` is minus half the scaled deviance, with three derivatives in η, and `_constant` is
    the rest of the log density. Derivatives in φ are differences, unless it writes
    `_scale_derivatives`. A family of counts subclasses `Discrete`. The derivatives of a user's
    class are checked once against differences of its density, and a wrong one raises `ModelError`.

    Attributes
    ----------
    has_scale : bool
        Whether φ is a parameter.
    scale_may_vanish : bool
        Whether φ = 0 is a distribution too.
    """

    _cost = 1.0
    may_have_far_modes = False
    has_scale: ClassVar[bool] = True
    scale_may_vanish: ClassVar[bool] = False

    @property
    def parameters(self) -> tuple[ResponseParameter, ...]:
        start = _START_OVERDISPERSION if self.scale_may_vanish else 1.0
        scale = ResponseParameter("scale", start=start, may_vanish=self.scale_may_vanish)
        return (scale,) if self.has_scale else ()

    @property
    def residuals_keep_scale(self) -> bool:
        return self.has_residual_scale

    def log_density(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        (kernel,) = self.kernel(self.prepare(y, weights, None), eta, _phi(parameters), 0)
        return np.asarray(kernel + self.constant(y, weights, None, _phi(parameters))[0])

    def derivatives(
        self, rows: Rows, predictors: Sequence[Array], keys: Sequence[Key]
    ) -> dict[Key, Array]:
        eta, phi = predictors[0], np.exp(predictors[1]) if self.has_scale else None
        terms: dict[Key, Array] = {}
        for suffix, function in ((), self.kernel), ((1,), self.scale_derivatives):
            if orders := [key.count(0) for key in keys if key[key.count(0) :] == suffix]:
                values = function(rows, eta, phi, max(orders))
                terms |= {(0,) * order + suffix: values[order] for order in orders}
        if higher := [key for key in keys if key.count(1) > 1]:  # φ has random terms
            order = max(key.count(0) for key in higher)

            def slopes(step: float) -> list[Array]:
                return self.scale_derivatives(rows, eta, or_one(phi) * np.exp(step), order)

            bends = central_differences(slopes)
            terms |= {key: bends[key.count(1) - 1][key.count(0)] for key in higher}
        return terms

    def normaliser(
        self, y: Array, var_weights: Weight, freq_weights: Weight, predictors: Sequence[Array]
    ) -> list[Array]:
        phi = _phi(self.natural(predictors))
        return list(self.constant(y, var_weights, freq_weights, phi)[: 1 + self.has_scale])

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        return self.cdf(y, self._held_mean(eta), _phi(parameters), weights)

    def probability_below(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        return self.cdf_below(y, self._held_mean(eta), _phi(parameters), weights)

    def response_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        return np.asarray(self.variance(self._held_mean(eta), _phi(parameters)) / weights)

    def information(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        return self.working_weights(eta, _phi(parameters), weights)

    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        return self.draw(rng, self.link.inverse(eta), _phi(parameters), weights)

    def scaled_deviance(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        (kernel,) = self.kernel(self.prepare(y, weights, None), eta, _phi(parameters), 0)
        return np.asarray(np.maximum(-2 * kernel, 0.0))

    def prepare(self, y: Array, var_weights: Weight, freq_weights: Weight) -> Rows:
        """Compute, once, what `kernel` needs of the rows. A row of weight 0 adds exactly 0.

        The first entry is the product of the weights, or None without any.
        """
        y, weights, frequency = live_rows(y, var_weights, freq_weights)
        total = None if var_weights is None and freq_weights is None else weights * frequency
        return (total, *self._prepare(y, weights, frequency))

    def kernel(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        """Return minus half the scaled deviance and its derivatives in η, up to `order` ≤ 3.

        The arrays are new. Where η gives no valid mean, the value is −inf and the derivatives 0.
        """
        return self._through_link(self._kernel, rows, eta, phi, order, -np.inf)

    def scale_derivatives(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        """Return the derivative in log φ of each term of `kernel`, up to `order` ≤ 2."""
        return self._through_link(self._scale_derivatives, rows, eta, phi, order, 0.0)

    def constant(
        self, y: Array, var_weights: Weight, freq_weights: Weight, phi: Weight
    ) -> tuple[Array, Array]:
        """Return what `kernel` leaves out of each row's log density, and its slope in log φ.

        Pass all rows at once: a count family tells from them whether they are counts or rates.
        """
        y, weights, frequency = live_rows(y, var_weights, freq_weights)
        value, slope = self._constant(y, weights, or_one(phi))
        value = frequency * value
        return value, np.broadcast_to(frequency * slope, np.shape(value)).copy()

    def working_weights(self, eta: Array, phi: Weight, var_weights: Weight) -> Array:
        """Return the expected curvature in η: w (dμ/dη)² / variance."""
        log_mu, slope = self.link.log_mean(np.asarray(eta, dtype=float), 1)
        mu = np.exp(np.clip(log_mu, -_MOST_LOG_MEAN, _MOST_LOG_MEAN))
        return np.asarray(or_one(var_weights) * slope**2 * (mu * mu / self.variance(mu, phi)))

    def deviance(self, y: Array, mu: Array, phi: Weight, var_weights: Weight) -> Array:
        """Return each row's deviance, times its weight and not divided by the scale."""
        default = type(self)(self.links[0]())
        with np.errstate(all="ignore"):
            eta = default.link.link(mu)
            eta = np.nan_to_num(eta, nan=np.nan, posinf=_ENDLESS, neginf=-_ENDLESS)
            shape = phi if self.scale_may_vanish else None
            (value,) = default.kernel(default.prepare(y, var_weights, None), eta, shape, 0)
        return np.asarray(np.maximum(-2 * value, 0.0))

    def draw(self, rng: np.random.Generator, mu: Array, phi: Weight, var_weights: Weight) -> Array:
        """Draw one response for each mean."""
        mu, (lower, upper) = np.asarray(mu, dtype=float), self.mean_range
        if (invalid := ~(np.isfinite(mu) & (mu >= lower) & (mu <= upper))).any():
            raise ModelError(
                f"No {self.name} response has the mean {mu[invalid].flat[0]:g}, which the "
                f"{self.link.name} link gave, so none can be drawn. Simulate with the fitted "
                "effects, or use a link that keeps every mean in range."
            )
        weights = or_one(var_weights)
        return self._draw(rng, mu, phi, np.where(weights > 0, weights, 1.0))

    def cdf_below(self, y: Array, mu: Array, phi: Weight, var_weights: Weight) -> Array:
        """Return P(Y < y)."""
        return self.cdf(y, mu, phi, var_weights)

    @abstractmethod
    def cdf(self, y: Array, mu: Array, phi: Weight, var_weights: Weight) -> Array:
        """Return P(Y ≤ y)."""

    @abstractmethod
    def variance(self, mu: Array, phi: Weight) -> Array:
        """Return the variance of a response of unit weight."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, mu: Array, phi: Weight, weights: Array) -> Array:
        """Draw one response for each valid mean."""

    @abstractmethod
    def _prepare(self, y: Array, weights: Array, frequency: Array) -> Rows:
        """Return the entries of `Rows` that follow the weight; the first is an array."""

    @abstractmethod
    def _kernel(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        """Return `kernel` under the default link, for an η of the full shape."""

    @abstractmethod
    def _constant(self, y: Array, weights: Array, phi: Array) -> tuple[Array, Array | float]:
        """Return the log density at μ = y, and its slope in log φ."""

    def _scale_derivatives(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        """Return `scale_derivatives` under the default link; here, by central differences."""
        if not self.has_scale:
            return [np.zeros(eta.shape) for _ in range(order + 1)]
        ahead, behind = (
            self._kernel(rows, eta, or_one(phi) * np.exp(step), order)
            for step in (_LOG_SCALE_STEP, -_LOG_SCALE_STEP)
        )
        return [(a - b) / (2 * _LOG_SCALE_STEP) for a, b in zip(ahead, behind, strict=True)]

    def _default_predictor(self, eta: Array, order: int) -> list[Array]:
        """Return the default link of μ(η), and its derivatives in η."""
        default = self.links[0]()
        if default == Log():
            return self.link.log_mean(eta, order)
        if default == Logit():
            return self.link.log_odds(eta, order)
        mu = self.link.derivatives(eta, order)
        return chain(default.link_derivatives(mu[0], order), mu)

    def _held_mean(self, eta: Array) -> Array:
        """Return the mean, held where the distribution can be evaluated."""
        lowest, highest = self.mean_range
        means = self.link.inverse(self.link.within(eta, lowest, highest))
        floor = _TINY_MEAN if lowest == 0 else -_HUGE_MEAN
        return np.asarray(np.clip(means, floor, min(highest, _HUGE_MEAN)))

    def _through_link(
        self, terms: _Terms, rows: Rows, eta: Array, phi: Weight, order: int, invalid: float
    ) -> list[Array]:
        eta = np.asarray(eta, dtype=float)
        shape = np.broadcast(eta, rows[1], or_one(phi)).shape
        if not shape:
            as_vectors = self._through_link(terms, rows, eta[None], phi, order, invalid)
            return [term.reshape(()) for term in as_vectors]
        if eta.shape != shape:
            eta = np.broadcast_to(eta, shape)
        if type(self.link) is self.links[0]:
            return terms(rows, eta, phi, order)

        inner = self._default_predictor(eta, order)
        result = chain(terms(rows, inner[0], phi, order), inner)
        for term in result[1:]:
            np.clip(term, -_MAX_DERIVATIVE, _MAX_DERIVATIVE, out=term)
        lower, upper = self.link.domain(*self.mean_range)
        if (outside := (eta <= lower) | (eta >= upper)).any():
            for term in result:
                term[outside] = 0.0
            result[0][outside & (or_one(rows[0]) != 0)] = invalid
        return result


def _phi(parameters: Sequence[Array]) -> Array | None:
    return parameters[0] if len(parameters) else None


def capped(x: Array, limit: float) -> Array:
    """Return min(x, limit): x itself, after one quick pass, if nothing is above the limit."""
    return x if x.max(initial=-np.inf) <= limit else np.minimum(x, limit)


def is_whole(x: Array) -> Array:
    """Tell which values are whole numbers, allowing for arithmetic in single precision."""
    if (is_exact := x == np.rint(x)).all() and np.isfinite(x).all():
        return np.asarray(is_exact)
    return np.asarray(np.abs(x - np.rint(x)) <= np.clip(_WHOLE * np.abs(x), *_WHOLE_RANGE))
