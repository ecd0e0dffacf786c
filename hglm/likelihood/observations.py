"""The response's side of ℓe: log f(y | predictors) for each row, with its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.families import Response, Rows
from hglm.families.family import is_whole
from hglm.families.response import RowTerms, or_one
from hglm.numerics.autodiff import Key
from hglm.numerics.special import central_differences


@dataclass(frozen=True)
class RowDensity:
    """The log densities of some rows, as a function of the K predictors that have random terms.

    The response's other P parameters are *held* at values that θ alone sets.
    """

    family: Response
    rows: Rows
    values: Sequence[Array]  # the fixed part of each parameter's predictor
    random: tuple[int, ...]  # the places of the K predictors among η and the parameters
    # Where φ has random terms, the normaliser varies with them. This family then gives it, from the
    # last three of `rows`: y and its weights.
    normalising: Response | None = None
    terms: RowTerms | None = None  # the family's, if a compiled loop is to evaluate them

    def __call__(self, eta: Array, order: int) -> list[Array]:
        """Give the value less the normaliser, and its derivatives, with `j` axes of K in front."""
        return [x.squeeze(j) for j, x in enumerate(self._tensors(eta, order, ((),)))]

    def held_slopes(self, eta: Array, order: int) -> list[Array]:
        """Differentiate each of those in the held parameters, whose axis follows those of K."""
        return self._tensors(eta, order, tuple((place,) for place in self.held))

    def with_slopes(self, eta: Array) -> list[Array]:
        """Give the value, and its slopes in the K predictors and in the held parameters."""
        places = [*self.random, *self.held]
        keys = [(), *((place,) for place in places)]
        terms = self._derivatives(eta, keys)
        value, *slopes = (terms[key] for key in keys)
        return [value, _stacked(slopes[: len(eta)], value), _stacked(slopes[len(eta) :], value)]

    @property
    def held(self) -> list[int]:
        places = range(1 + self.family.n_row_parameters)
        return [place for place in places if place not in self.random]

    def predictors(self, eta: Array) -> list[Array]:
        """List η and then every parameter, on the scale of its link."""
        predictors = [eta[0], *self.values]
        for place, values in zip(self.random, eta, strict=True):
            predictors[place] = values
        return predictors

    def with_mean(self, eta: Array) -> Array:
        """Stack η with the fixed parts of the other K − 1 predictors."""
        others = [self.values[place - 1] for place in self.random[1:]]
        return np.stack(np.broadcast_arrays(eta, *others)) if others else eta[None]

    def arguments(self, eta: Array) -> tuple[Array, list[Array]]:
        """Give η and the natural parameters, as the methods of a `Response` take them."""
        return eta[0], self.family.natural(self.predictors(eta)[1:])

    def select(self, take: Callable[[Array], Array], rows: Rows | None = None) -> RowDensity:
        """Keep the rows that `take` selects, which may be prepared already."""
        rows = rows or tuple(None if x is None else take(x) for x in self.rows)
        return replace(self, rows=rows, values=[take(values) for values in self.values])

    def of_rows(self, rows: slice | Array) -> RowDensity:
        """Keep some rows, leaving alone any value that all rows share."""
        return self.select(lambda x: x if x.shape[-2] == 1 else x[..., rows, :])

    def _derivatives(self, eta: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        predictors, family = self.predictors(eta), self.normalising
        if self.terms and eta.shape[-1] == 1 and eta.size:
            from hglm.numerics.elementwise import evaluate

            values = evaluate(self.terms, eta[0], max(map(len, keys)), *self.rows[:4])
            return {key: values[len(key)] for key in keys}
        if family is None:
            return self.family.derivatives(self.rows, predictors, keys)
        terms = self.family.derivatives(self.rows[:-3], predictors, keys)
        scale = 1 + [parameter.name for parameter in family.parameters].index("scale")

        def normaliser(step: float) -> list[Array]:
            moved = [x + step if i == scale else x for i, x in enumerate(predictors)]
            y, var_weights, freq_weights = self.rows[-3:]
            return family.normaliser(y, var_weights, freq_weights, moved[1:])

        # Each derivative is a first slope, or the value, differenced in log φ. The normaliser is
        # free of η, and of any other predictor with random terms.
        wanted = {}
        for key in keys:
            rest = [place for place in key if place != scale] or [scale] * bool(key)
            if 0 not in key and len(rest) < 2:
                wanted[key] = len(key) - len(rest), rest[0] if rest else 0
        is_differenced = any(order for order, _ in wanted.values())
        parts = central_differences(normaliser) if is_differenced else [normaliser(0)]
        return terms | {key: terms[key] + parts[order][i] for key, (order, i) in wanted.items()}

    def _tensors(self, eta: Array, order: int, suffixes: tuple[Key, ...]) -> list[Array]:
        shapes = [(len(self.random),) * j + (len(suffixes),) for j in range(order + 1)]
        if not suffixes:
            return [np.empty(shape + eta.shape[1:]) for shape in shapes]
        layout, keys = _keys(self.random, order, suffixes)
        terms = self._derivatives(eta, keys)
        stacks = [_stacked([terms[key] for key in some], eta[0]) for some in layout]
        return [x.reshape(shape + x.shape[1:]) for x, shape in zip(stacks, shapes, strict=True)]


def _stacked(arrays: list[Array], like: Array) -> Array:
    """Stack arrays of one shape, without a copy if there is only one."""
    if len(arrays) > 1:
        return np.stack(arrays)
    return arrays[0][None] if arrays else np.empty((0, *like.shape))


@cache
def _keys(
    random: tuple[int, ...], order: int, suffixes: tuple[Key, ...]
) -> tuple[list[list[Key]], list[Key]]:
    """List the derivative in each element of each tensor, and the distinct ones."""
    prefixes = [
        [tuple(random[k] for k in index) for index in np.ndindex((len(random),) * j)]
        for j in range(order + 1)
    ]
    layout = [[tuple(sorted(a + b)) for a in some for b in suffixes] for some in prefixes]
    return layout, sorted({key for some in layout for key in some})


class Observations:
    """The response, its weights and its family, as columns that broadcast over a batch."""

    def __init__(
        self, design: Design, family: Response, predictors: Sequence[str | None], is_large: bool
    ) -> None:
        self.family, self.n_rows = family, len(design.response)
        self.is_large = is_large  # whether compiled loops repay the time that they take to load
        self.y = design.response[:, None]
        self.var_weights = None if design.var_weights is None else design.var_weights[:, None]
        self.freq_weights = None if design.freq_weights is None else design.freq_weights[:, None]
        names = [None, *(parameter.name for parameter in family.parameters)]
        self.random = tuple(map(names.index, predictors))
        self._normalising = None
        if "scale" in predictors:  # it sees a few rows at a time, which may all be whole by chance
            self._normalising = family if is_whole(self.y).all() else family.reading_rates()

    def prepare(self, y: Array, var_weights: Array | None, freq_weights: Array | None) -> Rows:
        """Compute what the densities of some rows need."""
        rows = self.family.prepare(y, var_weights, freq_weights)
        return rows if self._normalising is None else (*rows, y, var_weights, freq_weights)

    @cached_property
    def _rows(self) -> Rows:
        return self.prepare(self.y, self.var_weights, self.freq_weights)

    def density(self, values: Sequence[Array]) -> RowDensity:
        return RowDensity(
            self.family, self._rows, values, self.random, self._normalising, self._terms
        )

    @cached_property
    def _terms(self) -> RowTerms | None:
        terms = self.family.row_terms if self.is_large else None
        return terms if terms and self._rows[4] is None else None

    @cached_property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        return np.broadcast_to(or_one(self.freq_weights), self.y.shape)

    @property
    def count(self) -> float:
        return float(self.n_rows if self.freq_weights is None else self.freq_weights.sum())

    @property
    def weights(self) -> Array:
        """The product of the two kinds of weight."""
        return self.counts if self.var_weights is None else self.counts * self.var_weights

    def working_weights(self, eta: Array, values: Sequence[Array]) -> Array:
        """Give the expected curvature of each row's log density, as (K, K, rows, B).

        A predictor other than the mean's gets its mean squared score, and no cross terms.
        """
        unprepared = RowDensity(self.family, (), values, (0,))
        density = self.density(values) if len(eta) > 1 else unprepared
        information = self.family.information(or_one(self.var_weights), *density.arguments(eta))
        weights: Array = self.counts * information
        if len(eta) == 1:
            return weights[None, None]
        squares = (density(eta, 1)[1][1:] ** 2 / self.counts).sum(axis=1, keepdims=True)
        diagonal = np.broadcast_arrays(weights, *(self.counts * squares / self.count))
        return np.asarray(np.eye(len(eta))[:, :, None, None] * np.stack(diagonal))

    def normaliser(self, values: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Sum the part of log f(y | v) that is free of v, and give each row's slopes of it."""
        return self._normaliser(values) if values else self._fixed_normaliser

    @cached_property
    def _fixed_normaliser(self) -> tuple[Array, list[Array]]:
        return self._normaliser([])

    def row_normaliser(self, values: Sequence[Array]) -> list[Array]:
        """Give what `density` leaves out of each row, and its slopes."""
        if self._normalising is not None:
            return [np.zeros(())] * (1 + self.family.n_row_parameters)
        return self.family.normaliser(self.y, self.var_weights, self.freq_weights, values)

    def _normaliser(self, values: Sequence[Array]) -> tuple[Array, list[Array]]:
        value, *slopes = self.row_normaliser(values)
        return np.broadcast_arrays(value, self.y)[0].sum(axis=0), slopes
