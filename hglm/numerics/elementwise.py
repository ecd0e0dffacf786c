"""Compiled loops over a density that is written with NumPy's ufuncs.

The C library's exp and log1p take one number at a time, and would be most of a fit. Those here are
as accurate, to two units in the last place, and have no branch, so a loop takes several at once.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba import extending

from hglm._support.compiled import kernel
from hglm._support.typing import Array

_LOG_2_HIGH = 0.6931471803691238  # its last bits are zero, so that its multiples are exact
_LOG_2_LOW = 1.9082149292705877e-10
_SHIFTER = 1.5 * 2**52  # adding it rounds to a whole number, and leaves that in the last bits
_SHIFTER_BITS, _ROOT_HALF_BITS = np.array([_SHIFTER, math.sqrt(0.5)]).view(np.int64).tolist()
_FRACTION_BITS, _BIAS = 52, 1023  # of a double
_LEAST_EXPONENT, _MOST_EXPONENT = -708.0, 709.0  # between which exp is a normal number
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH_SERIES = tuple(2 / k for k in range(3, 27, 2))

_inlined = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"})


def _reinterpret(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return extending.intrinsic(lambda context, x: (target(source), generate))


_to_bits = _reinterpret(numba.float64, numba.int64)
_from_bits = _reinterpret(numba.int64, numba.float64)


@_inlined  # type: ignore[untyped-decorator]
def _series(x: float, c: tuple[float, ...]) -> float:
    """Sum twelve terms by Estrin's scheme, whose products need not wait for each other."""
    square = x * x
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * square
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * square
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * square
    return low + (middle + high * (square * square)) * (square * square)


def _exp(x: float) -> float:
    # exp(x) = 2ᵏ exp(r), with |r| ≤ ½ log 2
    bounded = _LEAST_EXPONENT if x < _LEAST_EXPONENT else x
    bounded = _MOST_EXPONENT if x > _MOST_EXPONENT else bounded
    shifted = bounded * (1 / math.log(2)) + _SHIFTER
    r = bounded - (shifted - _SHIFTER) * _LOG_2_HIGH - (shifted - _SHIFTER) * _LOG_2_LOW
    total = 1 + (r + r * r * _series(r, _EXP_SERIES))
    total *= _from_bits((_to_bits(shifted) + _BIAS) << _FRACTION_BITS)
    return 0.0 if x < _LEAST_EXPONENT else total


def _log1p(x: float) -> float:
    # 1 + x = 2ᵏ m, with √½ ≤ m < √2, and log m = 2 atanh((m − 1)/(m + 1))
    whole = 1 + x
    k = (_to_bits(whole) - _ROOT_HALF_BITS) >> _FRACTION_BITS
    m = _from_bits(_to_bits(whole) - (k << _FRACTION_BITS))
    s, power = (m - 1) / (m + 1), _from_bits(k + _SHIFTER_BITS) - _SHIFTER
    small = (x - (whole - 1)) * (1 / whole) + power * _LOG_2_LOW
    return float(
        power * _LOG_2_HIGH + (2 * s + (s * s * s * _series(s * s, _ATANH_SERIES) + small))
    )


def _minimum(x: float, limit: float) -> float:
    return limit if x > limit else x


_UFUNCS = {"exp": _inlined(_exp), "log1p": _inlined(_log1p), "minimum": _inlined(_minimum)}


def _at(values: Array | None, row: int) -> Any:
    return None if values is None else values[row]


@extending.overload(_at, jit_options={"forceinline": True})
def _at_by_type(values, row):  # type: ignore[no-untyped-def]
    is_none = isinstance(values, numba.types.NoneType)
    return (lambda values, row: None) if is_none else (lambda values, row: values[row])


_terms: Any = None  # each copy of `_loop` has a density of its own under this name


def _loop(eta: Array, a: Array, b: Array, c: Array, d: Array, out: Array) -> None:
    # The order is a constant in each loop, so that what is not wanted is never computed.
    for j in range(len(eta)):
        x, value = eta[j], out[0, j]
        if len(out) == 1:
            for i in range(len(x)):
                value[i] = _terms(x[i], 0, _at(a, i), _at(b, i), _at(c, i), _at(d, i))[0]
            continue
        slope, bend = out[1, j], out[2, j]
        if len(out) == 3:
            for i in range(len(x)):
                value[i], slope[i], bend[i], _ = _terms(
                    x[i], 2, _at(a, i), _at(b, i), _at(c, i), _at(d, i)
                )
            continue
        third = out[3, j]
        for i in range(len(x)):
            value[i], slope[i], bend[i], third[i] = _terms(
                x[i], 3, _at(a, i), _at(b, i), _at(c, i), _at(d, i)
            )


def _with_names(function: Any, names: dict[str, Any]) -> Any:
    return FunctionType(function.__code__, function.__globals__ | names)


@cache
def _compiled(terms: Callable[..., Any]) -> Callable[..., None]:
    loop = _with_names(_loop, {"_terms": _inlined(_with_names(terms, _UFUNCS))})
    return kernel(terms, sys.modules[terms.__module__], in_order=True)(loop)  # type: ignore[no-any-return]


def evaluate(terms: Callable[..., Any], eta: Array, order: int, *rows: Array | None) -> list[Array]:
    """Give `terms(eta, order, *rows)` up to that order, for four arrays that match η's last axes.

    `terms` may call `exp`, `log1p` and `minimum`, under those names.
    """
    flat = [x if x is None else x.ravel() for x in rows]
    size = next(len(x) for x in flat if x is not None)
    out = np.empty((1 + max(order, 2 * bool(order)), eta.size // size, size))
    _compiled(terms)(eta.ravel().reshape(-1, size), *flat, out)
    return list(out.reshape(len(out), *eta.shape)[: order + 1])
