"""The log gamma function and rising factorials, with three derivatives, in plain arithmetic.

Γ(x) = Γ(z) / (x (x + 1) … (x + 5)) for z = x + 6, where Stirling's series is good to 1e-12. That is
faster than SciPy's functions, by ten times for the higher derivatives.
"""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.special import HALF_LOG_2PI, STIRLING, polynomial

_SHIFT = 6
_POWERS = np.arange(1.0, 2 * len(STIRLING), 2)
# The kth derivative of Stirling's series is z^−(k+1) times a polynomial in z⁻².
_SERIES = [STIRLING * np.prod([-(_POWERS + j) for j in range(k)], axis=0) for k in range(4)]
_LOG_SIZES = -200.0, 60.0  # beyond these, the third derivative or the product would overflow


def log_gamma(x: Array, order: int) -> list[Array]:
    """Return log Γ(x) and its derivatives, up to `order` ≤ 3, for 0 < x < 1e50."""
    z = x + _SHIFT
    log_z, inverse = np.log(z), 1 / z
    terms = _remainder(x, inverse, order)
    terms[0] += (z - 0.5) * log_z - z + HALF_LOG_2PI
    if order > 0:
        terms[1] += log_z - 0.5 * inverse
    if order > 1:
        terms[2] += inverse * (1 + 0.5 * inverse)
    if order > 2:
        terms[3] -= inverse * inverse * (1 + inverse)
    return terms


def log_rising(count: Array | float, log_size: Array, order: int) -> list[Array]:
    """Return log Γ(r + count) − log Γ(r) − count·log r, and its derivatives in log r.

    All tend to zero as r grows, and keep their absolute accuracy on the way.
    """
    r = np.exp(np.clip(log_size, *_LOG_SIZES))
    total = r + count
    near, far = 1 / (r + _SHIFT), 1 / (total + _SHIFT)
    growth, change = np.log1p(count * near), -count * near * far  # the latter is far − near
    terms = list(map(np.subtract, _remainder(total, far, order), _remainder(r, near, order)))
    result = [terms[0] + (total + _SHIFT - 0.5) * growth + count * (-np.log(r * near) - 1)]
    if order > 0:
        first = r * (terms[1] + growth - 0.5 * change)
        result.append(first - count)
    if order > 1:
        second = r * r * (terms[2] + change * (1 + 0.5 * (far + near)))
        result.append(first + second)
    if order > 2:
        third = terms[3] - change * (far + near + far * far + far * near + near * near)
        result.append(first + 3 * second + r * r * r * third)
    return result


def _remainder(x: Array, inverse: Array, order: int) -> list[Array]:
    """Differentiate Stirling's series at z, less the logarithm of the product that leads to z."""
    square, pairs = inverse * inverse, x * (x + 5)
    product = pairs * (pairs + 4) * (pairs + 6)
    terms = [inverse * polynomial(square, _SERIES[0]) - np.log(product)]
    if order > 0:
        slope = (2 * x + 5) * (pairs * (3 * pairs + 20) + 24)
        terms.append(square * polynomial(square, _SERIES[1]) - slope / product)
    if order > 1:
        # The factors pair off with a + b = 2x + 5, so 1/aᵏ + 1/bᵏ follows from 1/ab.
        products = [1 / (pairs + extra) for extra in (0, 4, 6)]
        both, first = (2 * x + 5) ** 2, sum(products)
        second = sum(p * p for p in products)
        terms.append(square * inverse * polynomial(square, _SERIES[2]) + both * second - 2 * first)
    if order > 2:
        cubes = (2 * x + 5) * (both * sum(p * p * p for p in products) - 3 * second)
        terms.append(square * square * polynomial(square, _SERIES[3]) - 2 * cubes)
    return terms
