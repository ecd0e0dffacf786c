"""Tweedie's compound Poisson distribution: a Poisson number of gamma amounts, and so often zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.errors import DataError, ModelError
from hglm.families.links import Bounded
from hglm.families.response import Response, ResponseParameter, SplitResponse, Weight, refuse
from hglm.numerics.autodiff import Jet, apply
from hglm.numerics.gamma import log_gamma

# At 1 the density is a comb, and at 2 its series cancels. Within this range neither shows.
_POWERS = 1.001, 1.9999
_ENDS = (
    "the response is close to a multiple of a count, so the log-likelihood and AIC cannot be "
    "compared with another family's: consider family='poisson'",
    "the response is close to gamma: consider family='gamma', with a hurdle if it has zeros",
)
# The series' terms form a bell in the number j of amounts. Summing every stride-th term is exact
# to rounding while the stride is below its deviation, and then these places cover it to 1e-9.
_STRIDES_IN_DEVIATION, _BELOW, _ABOVE = 1.3, 14, 24
_NEGLIGIBLE = 1e-13  # of the largest term
_REACH = 9.0  # standard deviations of the Poisson count that the distribution function adds up
_MOST_LOG_PEAK = 40  # of the number of amounts; beyond it, a density is zero to rounding


@dataclass(frozen=True)
class Tweedie(SplitResponse):
    """The variance is φμᵖ, for 1 < p < 2. A row of weight w has the scale φ/w.

    Attributes
    ----------
    power : float, optional
        p, if it is known. By default it is estimated.
    """

    power: float | None = None

    name = "tweedie"
    concave_links = ("log",)
    is_exponential_dispersion = True
    takes_zeros = True

    def __post_init__(self) -> None:
        if self.power is not None and not 1 < self.power < 2:
            raise ModelError(
                f"The Tweedie family needs a power between 1 and 2, not {self.power:g}. The powers "
                "0, 1, 2 and 3 are the families gaussian, poisson, gamma and inverse_gaussian."
            )

    @property
    def parameters(self) -> tuple[ResponseParameter, ...]:
        power = ResponseParameter("power", Bounded(*_POWERS), 1.5, ends=_ENDS)
        return (ResponseParameter("scale"), power)[: 1 + (self.power is None)]

    @property
    def title(self) -> str:
        return self.name if self.power is None else f"{self.name} with power {self.power:g}"

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | ({} if self.power is None else {"power": self.power})

    def boundaries_around(self, other: Response) -> int | None:
        return 0 if isinstance(other, Tweedie) and self.power in (None, other.power) else None

    def varying_part(self, y: Array, weights: Array, eta: Any, parameters: Sequence[Any]) -> Any:
        precision, power = weights / parameters[0], self._power(parameters)
        log_mean = apply(self.link.held_log_mean, eta)
        rest = np.exp((1 - power) * log_mean)
        return rest * (precision * y / (1 - power) - np.exp(log_mean) * (precision / (2 - power)))

    def constant_part(self, y: Array, weights: Array, parameters: Sequence[Any]) -> Any:
        """Return the logarithm of Dunn and Smyth's series Σ zʲ / (j! Γ(jα)), divided by y."""
        power, log_y = self._power(parameters), np.log(np.where(y > 0, y, 1.0))
        shape, log_scale = (2 - power) / (power - 1), np.log(parameters[0] / weights)
        log_z = shape * (log_y - np.log(power - 1)) - (1 + shape) * log_scale - np.log(2 - power)
        values = [x.terms[()] if isinstance(x, Jet) else np.asarray(x) for x in (log_z, shape)]
        total, in_log_z, in_shape = _log_series(*np.broadcast_arrays(*values, y > 0))
        # Only first derivatives are ever wanted, so the series can stand as its tangent plane.
        total = total + in_log_z * (log_z - values[0]) + in_shape * (shape - values[1])
        return (total - log_y) * (y > 0)

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        rate, shape, amount = self._compound(weights, eta, parameters)
        stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / _STRIDES_IN_DEVIATION), 1)
        reach = _REACH * (np.sqrt(rate) + 1)
        first = np.maximum(np.floor(rate - reach), 1)
        total, x = np.exp(-rate), np.maximum(y, 0) / amount
        for place in range(int(np.nanmax((rate + reach - first) / stride, initial=0)) + 1):
            j = first + place * stride
            chance = stride * np.exp(j * np.log(rate) - rate - special.gammaln(j + 1))
            total = total + chance * special.gammainc(j * shape, x)
        return np.where(y < 0, 0.0, np.minimum(total, 1.0))

    def probability_below(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        return np.asarray((y > 0) * self.distribution_function(y, weights, eta, parameters))

    def response_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        log_mean = self.link.held_log_mean(eta, 0)[0]
        return np.asarray(parameters[0] / weights * np.exp(self._power(parameters) * log_mean))

    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        self.check_means(eta)
        rate, shape, amount = self._compound(weights, eta, parameters)
        return np.asarray(rng.gamma(rng.poisson(rate) * shape, amount))

    def _power(self, parameters: Sequence[Any]) -> Any:
        return parameters[1] if self.power is None else self.power

    def _compound(
        self, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> tuple[Array, Array, Array]:
        """Return the Poisson mean, and the shape and the scale of each gamma amount."""
        scale, power = parameters[0] / weights, self._power(parameters)
        log_mean = self.link.held_log_mean(eta, 0)[0]
        rate = np.exp((2 - power) * log_mean) / (scale * (2 - power))
        return rate, (2 - power) / (power - 1), scale * (power - 1) * np.exp((power - 1) * log_mean)

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        remedy = "The tweedie family is for amounts. Correct them, or use family='gaussian'."
        refuse(name, y, y < 0, "negative values", remedy)

    def check_whole(self, y: Array, var_weights: Weight, name: str) -> None:
        if not y.any():
            raise DataError(
                f"The response {name!r} is zero in every row, so there is nothing to fit."
            )


def _log_series(log_z: Array, shape: Array, is_wanted: Array) -> Array:
    """Return log Σ zʲ / (j! Γ(jα)) over j ≥ 1, and its slopes in log z and in α."""
    result = np.zeros((3, *log_z.shape))
    log_z, shape = log_z[is_wanted], shape[is_wanted]
    peak = np.exp(np.minimum((log_z - shape * np.log(shape)) / (1 + shape), _MOST_LOG_PEAK))
    stride = np.maximum(np.floor(np.sqrt(peak / (1 + shape)) / _STRIDES_IN_DEVIATION), 1)
    first = np.maximum(np.rint(peak) - _BELOW * stride, 1)
    width = int(np.nanmax((np.rint(peak) - first) / stride, initial=0)) + _ABOVE + 1

    # Rows mostly share their α, so the gamma functions of small j come from a table.
    shapes, which = np.unique(shape, return_inverse=True)
    largest = np.nanmax(first + width * stride, initial=1)
    length = int(min(largest, len(shape) / max(len(shapes), 1))) + 1
    table = _gamma_terms(np.arange(length).clip(1), shapes[:, None]).reshape(2, -1)

    def term(j: Array) -> tuple[Array, Array]:
        is_large = ~(j < length)
        terms = table.take(which * length + np.where(is_large, 0, j).astype(np.intp), axis=1)
        if is_large.any():
            terms[:, is_large] = _gamma_terms(j[is_large], shape[is_large])
        return j * log_z - terms[0], terms[1]

    top = np.maximum(term(np.maximum(np.floor(peak), 1))[0], term(np.floor(peak) + 1)[0])
    sums = np.zeros((3, len(log_z)))
    for place in range(width):
        j = first + place * stride
        logs, slopes = term(j)
        size = np.exp(logs - top)
        sums[0] += size
        sums[1] += size * j
        sums[2] -= size * slopes
        if not np.any((j < peak) | (size > _NEGLIGIBLE)):
            break
    result[:, is_wanted] = top + np.log(stride * sums[0]), *(sums[1:] / sums[0])
    return result


def _gamma_terms(j: Array, shape: Array) -> Array:
    """Return log(j! Γ(jα)) and its slope in α."""
    value, slope = log_gamma(j * shape, 1)
    return np.stack([log_gamma(j + 1, 0)[0] + value, j * slope])
