"""Forward-mode automatic differentiation of NumPy expressions, up to the third order.

A *jet* holds a value and some of its partial derivatives. Each is filed under its `Key`, the sorted
variables that it is taken in: ``()`` is the value and ``(0, 0, 1)`` is ∂³/∂x₀²∂x₁.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from itertools import combinations
from operator import mul
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.numerics.gamma import log_gamma
from hglm.numerics.special import HALF_LOG_2PI

Key: TypeAlias = tuple[int, ...]
#: From x and an order to f(x) and its derivatives up to that order.
Function: TypeAlias = Callable[[Array, int], Sequence[Array]]


class Jet(NDArrayOperatorsMixin):
    """A value with the derivatives that `keys` lists. One that is absent from `terms` is zero."""

    def __init__(self, terms: dict[Key, Any], keys: Sequence[Key]) -> None:
        self.terms, self.keys = terms, keys

    @classmethod
    def variable(cls, value: Array, index: int, keys: Sequence[Key]) -> Jet:
        return cls({(): value} | ({(index,): 1.0} if (index,) in keys else {}), keys)

    def apply(self, function: Function) -> Jet:
        """Compose a function with this jet, by Faà di Bruno's formula."""
        chains = [
            (key, [self.terms[part] for part in parts])
            for key in self.keys
            for parts in _partitions(key)
            if all(part in self.terms for part in parts)
        ]
        outer = function(self.terms[()], max(len(inner) for _, inner in chains))
        return self._summed((key, _product(outer[len(inner)], *inner)) for key, inner in chains)

    def _plus(self, other: Jet) -> Jet:
        return self._summed(iter([*self.terms.items(), *other.terms.items()]))

    def _times(self, other: Jet) -> Jet:
        """Multiply, by Leibniz' rule."""
        return self._summed(
            (key, _product(self.terms[left], other.terms[right]))
            for key in self.keys
            for left, right in _splits(key)
            if left in self.terms and right in other.terms
        )

    def _summed(self, contributions: Iterator[tuple[Key, Any]]) -> Jet:
        terms: dict[Key, Any] = {}
        for key, term in contributions:
            if not (key and isinstance(term, float) and term == 0):
                terms[key] = terms[key] + term if key in terms else term
        return Jet(terms, self.keys)

    def _lifted(self, value: Any) -> Jet:
        return value if isinstance(value, Jet) else Jet({(): value}, self.keys)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        # `x += y` gives a new jet, since others may share the arrays of the old one.
        if method != "__call__" or not isinstance(options.pop("out", [self])[0], Jet) or options:
            raise _unknown(f"{ufunc.__name__} in place or along an axis")
        first, *rest = map(self._lifted, inputs)
        if ufunc in _COMPARISONS:
            return ufunc(first.terms[()], *(jet.terms[()] for jet in rest))
        if ufunc in _UNARY:
            return first.apply(_UNARY[ufunc])
        if ufunc is np.power and not isinstance(inputs[1], Jet):
            return first.apply(partial(_power, inputs[1]))
        if ufunc not in _COMPOSITE:
            raise _unknown(ufunc.__name__)
        return _COMPOSITE[ufunc](first, *rest)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Jet:
        if function is not np.where:
            raise _unknown(function.__name__)
        chosen, other = (self._lifted(value).terms for value in args[1:])
        terms = {k: np.where(args[0], chosen.get(k, 0), other.get(k, 0)) for k in chosen | other}
        return Jet(terms, self.keys)

    def __array__(self, *args: Any, **options: Any) -> Array:
        raise _unknown("a conversion to an array, such as scipy.stats makes,")


def apply(function: Function, x: Any) -> Any:
    """Apply a function whose derivatives are known to a jet, or to an array."""
    return x.apply(function) if isinstance(x, Jet) else function(x, 0)[0]


def _product(*factors: Any) -> Any:
    """Multiply, smallest first, and without a pass over an array for a factor of 0 or 1."""
    number = math.prod(x for x in factors if isinstance(x, float | int))
    arrays = sorted((x for x in factors if not isinstance(x, float | int)), key=np.size)
    if number == 0 or not arrays:
        return float(number)
    return reduce(mul, arrays if number == 1 else [number, *arrays])


def with_lower_orders(keys: Sequence[Key]) -> list[Key]:
    """List the derivatives that a jet must carry in order to give these."""
    return sorted({part for key in keys for part, _ in _splits(key)})


def _unknown(what: str) -> ModelError:
    known = sorted(ufunc.__name__ for ufunc in (*_UNARY, *_COMPOSITE))
    return ModelError(
        f"hglm cannot differentiate {what} in a family's density or mean. Write it with np.where "
        f"and these functions of NumPy and scipy.special: {', '.join(known)}."
    )


@cache
def _splits(key: Key) -> list[tuple[Key, Key]]:
    """List the ways to share a key's variables between two factors."""
    places = range(len(key))
    return [
        (tuple(key[i] for i in left), tuple(key[i] for i in places if i not in left))
        for size in range(len(key) + 1)
        for left in combinations(places, size)
    ]


@cache
def _partitions(key: Key) -> list[tuple[Key, ...]]:
    """List the ways to share a key's variables among any number of parts."""
    if not key:
        return [()]
    return [((key[0], *own), *more) for own, rest in _splits(key[1:]) for more in _partitions(rest)]


def _power(exponent: Any, x: Array, order: int) -> list[Array]:
    factors = [math.prod(exponent - j for j in range(k)) for k in range(order + 1)]
    if np.ndim(exponent):
        return [f * x ** np.where(f == 0, 0.0, exponent - k) for k, f in enumerate(factors)]
    return [
        f and _product(f, x ** (exponent - k) if exponent != k else 1)
        for k, f in enumerate(factors)
    ]


def _reciprocal(x: Array, order: int) -> list[Array]:
    terms = [1 / np.asarray(x, float)]
    for k in range(order):
        terms.append(terms[-1] * (-(k + 1) * terms[0]))
    return terms


def _integral(value: Callable[[Array], Array], slope: Callable[[Any], Any]) -> Function:
    """Describe a function by its value and by an expression for its first derivative."""

    def function(x: Array, order: int) -> list[Array]:
        if not order:
            return [value(x)]
        keys = [(0,) * k for k in range(order)]
        terms = slope(Jet.variable(x, 0, keys)).terms
        return [value(x), *(terms.get(key, 0.0) for key in keys)]

    return function


def _log_add_exp(a: Jet, b: Jet) -> Any:
    larger, smaller = np.where(a > b, a, b), np.where(a > b, b, a)
    return larger + np.log1p(np.exp(smaller - larger))


_COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
_UNARY: dict[Any, Function] = {
    np.exp: lambda x, order: [np.exp(x)] * (order + 1),
    np.expm1: _integral(np.expm1, np.exp),
    np.log: lambda x, order: [np.log(x), *(_reciprocal(x, order - 1) if order else ())],
    np.log1p: lambda x, order: [np.log1p(x), *(_reciprocal(1 + x, order - 1) if order else ())],
    np.sqrt: partial(_power, 0.5),
    np.square: partial(_power, 2),
    np.reciprocal: _reciprocal,
    np.tanh: _integral(np.tanh, lambda x: 1 - np.tanh(x) ** 2),
    np.arctan: _integral(np.arctan, lambda x: 1 / (1 + x * x)),
    special.expit: _integral(special.expit, lambda x: special.expit(x) * special.expit(-x)),
    special.log_expit: _integral(special.log_expit, lambda x: special.expit(-x)),
    special.gammaln: log_gamma,
    special.ndtr: _integral(special.ndtr, lambda x: np.exp(-0.5 * x * x - HALF_LOG_2PI)),
    special.log_ndtr: _integral(
        special.log_ndtr, lambda x: np.exp(-0.5 * x * x - HALF_LOG_2PI - special.log_ndtr(x))
    ),
}
_COMPOSITE: dict[Any, Callable[..., Any]] = {
    np.add: Jet._plus,
    np.multiply: Jet._times,
    np.negative: lambda a: a * -1.0,
    np.subtract: lambda a, b: a + b * -1.0,
    np.divide: lambda a, b: a * np.reciprocal(b),
    np.power: lambda a, b: np.exp(b * np.log(a)),
    np.absolute: lambda a: np.where(a < 0, -a, a),
    np.maximum: lambda a, b: np.where(a > b, a, b),
    np.minimum: lambda a, b: np.where(a < b, a, b),
    np.logaddexp: _log_add_exp,
    special.betaln: lambda a, b: special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b),
}
