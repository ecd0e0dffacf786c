"""Special functions that keep their relative accuracy where the textbook forms cancel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import factorial

import numpy as np
from scipy import special

from hglm._support.typing import Array

LOG_2PI = float(np.log(2 * np.pi))
HALF_LOG_2PI = 0.5 * LOG_2PI
# Exponents stop here: exp(250) = 4e108 leaves room for counts, weights and sums.
MAX_EXPONENT = 250.0
_STEP = 1e-3  # of a central difference in a logarithm; the error is then about 1e-7

# B(2k) / (2k (2k - 1)): the remainder is their series in odd powers of 1/x.
STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156])
_STIRLING_SLOPE = STIRLING * np.arange(1, 14, 2)
_ATANH = 1 / np.arange(3.0, 15.0, 2.0)
# tanh(x)/x and log(cosh x)/x² as series in x².
_EVEN = np.arange(2.0, 22.0, 2.0)
_TANH = -2 * (-1) ** (_EVEN / 2) * (2**_EVEN - 1) * special.zeta(_EVEN) / np.pi**_EVEN
_LOG_COSH = _TANH / _EVEN
_EXP_TERMS = 11
# Within these radii each series is exact to rounding; outside, the direct form loses little.
_STIRLING_RADIUS, _ATANH_RADIUS, _TANH_RADIUS, _EXP_RADIUS = 1 / 12, 0.1, 0.2, 0.2
_NEAR_ZERO = 1e-300  # expm1(x)/x is accurate everywhere else
_NEAR_LOG_HALF = -0.7  # where 1 − exp(x) is ½, so that neither form of its logarithm cancels


def polynomial(x: Array, coefficients: Array) -> Array:
    """Evaluate a polynomial, constant term first, with one temporary."""
    total = np.full(np.shape(x), coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def piecewise(
    x: Array, near: Array, series: Callable[[Array], Array], direct: Callable[[Array], Array]
) -> Array:
    """Return `series` of x where `near` holds, and `direct` of x elsewhere."""
    count = np.count_nonzero(near)
    if count in (0, near.size):
        return np.asarray(series(x) if count else direct(x))
    # Masks are slow, so apply the commoner form everywhere and mend the rest by index.
    is_mostly_near = 2 * count > near.size
    common, rare = (series, direct) if is_mostly_near else (direct, series)
    flat, index = x.ravel(), np.flatnonzero(~near if is_mostly_near else near)
    with np.errstate(all="ignore"):
        result = common(flat)
    result[index] = rare(flat[index])
    return result.reshape(x.shape)


def stirling_remainder(x: Array | float) -> Array:
    """Return lgamma(x) − (x − ½) log x + x − ½ log 2π, which is 0 at infinity."""
    x = np.asarray(x, dtype=float)
    return piecewise(
        x,
        x > 1 / _STIRLING_RADIUS,
        lambda x: polynomial((1 / x) ** 2, STIRLING) / x,
        lambda x: special.gammaln(x) - (x - 0.5) * np.log(x) + x - HALF_LOG_2PI,
    )


def stirling_remainder_slope(x: Array | float) -> Array:
    """Return the derivative of `stirling_remainder`: ψ(x) − log x + 1/(2x)."""
    x = np.asarray(x, dtype=float)
    return piecewise(
        x,
        x > 1 / _STIRLING_RADIUS,
        lambda x: -polynomial((1 / x) ** 2, _STIRLING_SLOPE) / x / x,
        lambda x: special.digamma(x) - np.log(x) + 0.5 / x,
    )


def reciprocal_stirling(t: Array | float) -> Array:
    """Return `stirling_remainder` at 1/t, for t ≥ 0."""
    t = np.asarray(t, dtype=float)
    return piecewise(
        t,
        t < _STIRLING_RADIUS,
        lambda t: t * polynomial(t * t, STIRLING),
        lambda t: stirling_remainder(1 / t),
    )


def reciprocal_stirling_slope(t: Array | float) -> Array:
    """Return the derivative of `reciprocal_stirling`, which is 1/12 at t = 0."""
    t = np.asarray(t, dtype=float)
    return piecewise(
        t,
        t < _STIRLING_RADIUS,
        lambda t: polynomial(t * t, _STIRLING_SLOPE),
        lambda t: -stirling_remainder_slope(1 / t) / t / t,
    )


def log1pmx(x: Array | float) -> Array:
    """Return log(1 + x) − x, with full relative accuracy near 0."""

    def series(x: Array) -> Array:
        r = x / (2 + x)  # log(1 + x) = 2 atanh(r)
        square = r * r
        return np.asarray(r * (2 * square * polynomial(square, _ATANH) - x))

    x = np.asarray(x, dtype=float)
    return piecewise(x, np.abs(x) < _ATANH_RADIUS, series, lambda x: np.log1p(x) - x)


def log1mexp(x: Array) -> Array:
    """Return log(1 − exp(x)) for x < 0."""
    near = x > _NEAR_LOG_HALF
    return piecewise(x, near, lambda x: np.log(-np.expm1(x)), lambda x: np.log1p(-np.exp(x)))


def exp_remainder(x: Array, terms: int) -> Array:
    """Return exp(x) less the first `terms` terms of its series, divided by x to that power."""

    def direct(x: Array) -> Array:
        remainder: Array = np.expm1(x) / x
        for k in range(1, terms):
            remainder = (remainder - 1 / factorial(k)) / x
        return remainder

    coefficients = np.array([1 / factorial(terms + k) for k in range(_EXP_TERMS)])
    near = np.abs(x) < (_EXP_RADIUS if terms > 1 else _NEAR_ZERO)
    return piecewise(x, near, lambda x: polynomial(x, coefficients), direct)


def _even(x: Array, coefficients: Array, direct: Callable[[Array], Array], slope: bool) -> Array:
    """Return an even function or its slope: by its series in x² near 0, and else by `direct`."""

    def series(x: Array) -> Array:
        if slope:
            return np.asarray(x * polynomial(x * x, coefficients[1:] * _EVEN[:-1]))
        return polynomial(x * x, coefficients)

    return piecewise(x, np.abs(x) < _TANH_RADIUS, series, direct)


def tanh_ratio(x: Array, slope: bool = False) -> Array:
    """Return tanh(x)/x, or its derivative."""

    def direct(x: Array) -> Array:
        tanh = np.tanh(x)
        return np.asarray((1 - tanh * tanh - tanh / x) / x if slope else tanh / x)

    return _even(x, _TANH, direct, slope)


def log_cosh_ratio(x: Array, slope: bool = False) -> Array:
    """Return log(cosh x)/x², or its derivative."""

    def direct(x: Array) -> Array:
        ratio = (np.abs(x) + np.log1p(0.5 * np.expm1(-2 * np.abs(x)))) / (x * x)
        return np.asarray((np.tanh(x) / x - 2 * ratio) / x if slope else ratio)

    return _even(x, _LOG_COSH, direct, slope)


def logistic_log_ratio(successes: Array, failures: Array, shift: Array) -> Array:
    """Return the binomial log-likelihood, less its maximum, `shift` from the best log odds.

    Both counts are positive. The usual form has a rounding error in proportion to the counts;
    this one, in proportion to the score.
    """

    def term(count: Array, other: Array, shift: Array) -> Array:
        # count · log(p + q exp(shift)), where p = 1 − q is the share of `count`.
        near = np.log1p(other / (count + other) * np.expm1(np.clip(shift, -1, 1)))
        far = np.logaddexp(-np.log1p(other / count), shift - np.log1p(count / other))
        return np.asarray(count * np.where(np.abs(shift) < 1, near, far))

    return np.asarray(-term(successes, failures, -shift) - term(failures, successes, shift))


def chain(outer: list[Array], inner: list[Array]) -> list[Array]:
    """Return f(g) and up to three derivatives, from those of f at g and those of g."""
    result = outer[:1]
    if len(outer) > 1:
        result.append(outer[1] * inner[1])
    if len(outer) > 2:
        result.append(outer[2] * inner[1] * inner[1] + outer[1] * inner[2])
    if len(outer) > 3:
        third = outer[3] * inner[1] * inner[1] + 3 * outer[2] * inner[2]
        result.append(third * inner[1] + outer[1] * inner[3])
    return result


def central_differences(function: Callable[[float], Sequence[Array]]) -> list[list[Array]]:
    """Give some functions of a step at zero, then their first and their second derivatives."""
    middle, ahead, behind = (function(step) for step in (0.0, _STEP, -_STEP))
    triples = list(zip(middle, ahead, behind, strict=True))
    return [
        list(middle),
        [(a - b) / (2 * _STEP) for _, a, b in triples],
        [(a - 2 * m + b) / _STEP**2 for m, a, b in triples],
    ]
