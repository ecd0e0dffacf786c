"""What every distribution of the response provides, and the parts that they share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from hglm._support.typing import Array
from hglm.errors import DataError, ModelError
from hglm.families.links import Identity, Inverse, InverseSquared, Link, Log, Sqrt
from hglm.numerics.special import chain

#: What `Family.prepare` keeps of the rows: arrays of one shape, or None where not needed.
Rows: TypeAlias = tuple[Any, ...]
#: A weight or a scale; None stands for 1.
Factor: TypeAlias = Array | float | None
_Terms: TypeAlias = Callable[[Rows, Array, Factor, int], list[Array]]

# Above this count or shape, the quick form of a kernel has rounding errors over 1e-10.
LARGE = 1e5
_MAX_DERIVATIVE = 1e150


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of the response, with its link.

    The log density of a row, times its frequency, is `kernel` plus `constant`. A subclass writes
    the kernel once, on the scale of its default link; other links follow by the chain rule.

    Attributes
    ----------
    link : Link
        The link.
    links : tuple of type
        The links that have a meaning for the family, the default first.
    concave_links : tuple of str
        The links under which the log density is concave in η, so that v | y has one mode.
    has_scale : bool
        Whether φ is a parameter.
    scale_may_vanish : bool
        Whether φ = 0 is a distribution too.
    discrete : bool
        Whether the response is made of counts.
    """

    link: Link

    name: ClassVar[str]
    links: ClassVar[tuple[type[Link], ...]] = (Log, Identity, Sqrt, Inverse, InverseSquared)
    concave_links: ClassVar[tuple[str, ...]] = ()
    mean_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    has_scale: ClassVar[bool] = True
    scale_may_vanish: ClassVar[bool] = False
    discrete: ClassVar[bool] = False

    @property
    def is_concave(self) -> bool:
        """Whether the log density is concave in η."""
        return self.link.name in self.concave_links

    @property
    def has_edge(self) -> bool:
        """Whether some values of η give no valid mean."""
        return bool(np.isfinite(self.link.domain(*self.mean_range)).any())

    def validate(self, y: Array, var_weights: Factor, name: str) -> None:
        """Raise a `DataError` if the family cannot have given the response called `name`."""
        y, weights = np.broadcast_arrays(np.asarray(y, dtype=float), or_one(var_weights))
        refuse(name, y, ~np.isfinite(y), "values that are not finite", "Correct or drop them.")
        self._validate(
            y[weights != 0], None if var_weights is None else weights[weights != 0], name
        )

    def prepare(self, y: Array, var_weights: Factor, freq_weights: Factor) -> Rows:
        """Compute, once, what `kernel` needs of the rows. A row of weight 0 adds exactly 0.

        The first entry is the product of the weights, or None without any.
        """
        y, weights, frequency = _live_rows(y, var_weights, freq_weights)
        total = None if var_weights is None and freq_weights is None else weights * frequency
        return (total, *self._prepare(y, weights, frequency))

    def kernel(self, rows: Rows, eta: Array, phi: Factor, order: int) -> list[Array]:
        """Return minus half the scaled deviance and its derivatives in η, up to `order` ≤ 3.

        The arrays are new. Where η gives no valid mean, the value is −inf and the derivatives 0.
        """
        return self._through_link(self._kernel, rows, eta, phi, order, -np.inf)

    def scale_derivatives(self, rows: Rows, eta: Array, phi: Factor, order: int) -> list[Array]:
        """Return the derivative in log φ of each term of `kernel`, up to `order` ≤ 2."""
        return self._through_link(self._scale_derivatives, rows, eta, phi, order, 0.0)

    def constant(
        self, y: Array, var_weights: Factor, freq_weights: Factor, phi: Factor
    ) -> tuple[Array, Array]:
        """Return what `kernel` leaves out of each row's log density, and its slope in log φ.

        Pass all rows at once: a count family tells from them whether they are counts or rates.
        """
        y, weights, frequency = _live_rows(y, var_weights, freq_weights)
        value, slope = self._constant(y, weights, or_one(phi))
        value = frequency * value
        return value, np.broadcast_to(frequency * slope, np.shape(value)).copy()

    def working_weights(self, eta: Array, phi: Factor, var_weights: Factor) -> Array:
        """Return the expected curvature in η: w (dμ/dη)² / variance."""
        log_mu, slope = self.link.log_mean(np.asarray(eta, dtype=float), 1)
        mu = np.exp(np.clip(log_mu, -200.0, 200.0))
        return np.asarray(or_one(var_weights) * slope**2 * (mu * mu / self.variance(mu, phi)))

    def deviance(self, y: Array, mu: Array, phi: Factor, var_weights: Factor) -> Array:
        """Return each row's deviance, times its weight and not divided by the scale."""
        default = type(self)(self.links[0]())
        with np.errstate(all="ignore"):
            eta = np.nan_to_num(default.link.link(mu), nan=np.nan, posinf=1e3, neginf=-1e3)
            shape = phi if self.scale_may_vanish else None
            (value,) = default.kernel(default.prepare(y, var_weights, None), eta, shape, 0)
        return np.asarray(np.maximum(-2 * value, 0.0))

    def draw(self, rng: np.random.Generator, mu: Array, phi: Factor, var_weights: Factor) -> Array:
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

    def cdf_below(self, y: Array, mu: Array, phi: Factor, var_weights: Factor) -> Array:
        """Return P(Y < y)."""
        return self.cdf(y, mu, phi, var_weights)

    @abstractmethod
    def cdf(self, y: Array, mu: Array, phi: Factor, var_weights: Factor) -> Array:
        """Return P(Y ≤ y)."""

    @abstractmethod
    def variance(self, mu: Array, phi: Factor) -> Array:
        """Return the variance of a response of unit weight."""

    @abstractmethod
    def start(self, y: Array, var_weights: Factor) -> Array:
        """Return a valid mean near each response."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, mu: Array, phi: Factor, weights: Array) -> Array:
        """Draw one response for each valid mean."""

    @abstractmethod
    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        """Refuse finite values that are outside the support."""

    @abstractmethod
    def _prepare(self, y: Array, weights: Array, frequency: Array) -> Rows:
        """Return the entries of `Rows` that follow the weight; the first is an array."""

    @abstractmethod
    def _kernel(self, rows: Rows, eta: Array, phi: Factor, order: int) -> list[Array]:
        """Return `kernel` under the default link, for an η of the full shape."""

    @abstractmethod
    def _constant(self, y: Array, weights: Array, phi: Array) -> tuple[Array, Array | float]:
        """Return the log density at μ = y, and its slope in log φ."""

    def _scale_derivatives(self, rows: Rows, eta: Array, phi: Factor, order: int) -> list[Array]:
        """Return `scale_derivatives` under the default link; here, of a kernel ∝ 1/φ."""
        if not self.has_scale:
            return [np.zeros(eta.shape) for _ in range(order + 1)]
        return [np.negative(term, out=term) for term in self._kernel(rows, eta, phi, order)]

    def _default_predictor(self, eta: Array, order: int) -> list[Array]:
        """Return the default link of μ(η), and its derivatives in η."""
        return self.link.log_mean(eta, order)

    def _through_link(
        self, terms: _Terms, rows: Rows, eta: Array, phi: Factor, order: int, invalid: float
    ) -> list[Array]:
        eta = np.asarray(eta, dtype=float)
        shape = np.broadcast(eta, rows[1], or_one(phi)).shape
        if not shape:
            return [
                t.reshape(())
                for t in self._through_link(terms, rows, eta[None], phi, order, invalid)
            ]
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


def or_one(factor: Factor) -> Array:
    """Return a weight or a scale as an array, 1 if it is absent."""
    return np.asarray(1.0 if factor is None else factor, dtype=float)


def capped(x: Array, limit: float) -> Array:
    """Return min(x, limit): x itself, after one quick pass, if nothing is above the limit."""
    return x if x.max(initial=-np.inf) <= limit else np.minimum(x, limit)


def is_whole(x: Array) -> Array:
    """Tell which values are whole numbers, allowing for arithmetic in single precision."""
    return np.asarray(np.abs(x - np.rint(x)) <= np.clip(3e-7 * np.abs(x), 1e-12, 1e-2))


def refuse(name: str, values: Array, bad: Array, problem: str, remedy: str) -> None:
    """Raise a `DataError` that shows the values of the response where `bad` holds, if any."""
    if not bad.any():
        return
    distinct = np.unique(values[bad])
    shown = ", ".join(f"{value:.10g}" for value in distinct[:5])
    more = ", ..." if distinct.size > 5 else ""
    raise DataError(
        f"The response {name!r} has {problem} in {np.count_nonzero(bad)} of {bad.size} rows: "
        f"{shown}{more}. {remedy}"
    )


def _live_rows(y: Array, var_weights: Factor, freq_weights: Factor) -> tuple[Array, Array, Array]:
    """Broadcast y and its weights; a row of weight 0 gets frequency 0 and harmless values."""
    y, weights, frequency = np.broadcast_arrays(
        np.asarray(y, dtype=float), or_one(var_weights), or_one(freq_weights)
    )
    dead = (weights == 0) | (frequency == 0)
    return np.where(dead, 1.0, y), np.where(dead, 1.0, weights), np.where(dead, 0.0, frequency)
