"""The fitted rows with one variable changed, whose differences are its marginal effects."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.families.response import or_one
from hglm.formula.basis import Moments
from hglm.formula.columns import Covariate
from hglm.formula.expressions import Expression
from hglm.formula.grid import Grid, Survey, Variables, count_cells
from hglm.formula.labels import combine, first_rows

_STEP = 1e-4  # of a central difference, as a share of the covariate's standard deviation
_SMOOTH = 0.01  # the most that a term's slopes may change, relatively, when that step is halved


class Counterfactuals:
    """A variable's slope, or each level's difference from the first, in each cell of `by`."""

    def __init__(
        self, variables: Variables, survey: Survey, name: str, by: Sequence[str], is_additive: bool
    ) -> None:
        variables.check_alone(name)
        variables.check_comparable(name)
        if variables.is_constant(name):
            raise ModelError(f"{name!r} is the same in every row, so it has no effect.")
        own = variables.covariate(name)
        if own.levels is not None and not own.is_factor:
            raise ModelError(
                f"{name!r} holds times, which have no unit. Fit it as a number of days."
            )
        self._name, self._by, self._is_additive = name, by[::-1], is_additive
        self._counts = count_cells(survey, self._by)
        self.cells = pd.DataFrame(index=range(len(self._counts)))
        for other in by:
            known = variables.covariate(other)
            keys = self._counts.index.get_level_values(1 + self._by.index(other))
            if known.levels is None:
                keys = Covariate(keys.to_numpy()).as_factor().take(slice(None))
            elif known.is_factor:
                keys = known.levels[keys]
            self.cells[other + "_" * (other in ("variable", "contrast"))] = keys
        if own.levels is None:
            moments = reduce(operator.add, survey(self._moments))
            self._deviation = float(np.linalg.norm(moments.root) / np.sqrt(moments.count))
            self._range = own.values.min(), own.values.max()
            self._computed = [
                e
                for e in variables.expressions
                if e.code and name in map(variables.names.get, e.variables)
            ]
            self._check_slopes(survey)

    def grids(self, part: Variables) -> Iterator[Grid]:
        """Yield the shares of the sums that belong to one part of the fitted rows."""
        name, own = self._name, part.covariate(self._name)
        fitted, shares = self._kinds_of_row(part)
        both = np.tile(fitted, 2)
        twice = {other: part.covariate(other).take(both) for other in part.covariates}

        def difference(label: str, values: Any, weights: Any, unit: float) -> Grid:
            labels = pd.DataFrame({"variable": name, "contrast": label}, self.cells.index)
            weights = sparse.hstack([weights, -weights], format="csr")
            given = twice | {name: values}, weights, self._is_additive, both, unit
            return part.coded(labels.join(self.cells), *given)

        if own.levels is None:
            ends = self._ends(own.values[fitted], 1)
            weights = shares / (ends[0] - ends[1])
            yield difference("slope", ends.ravel(), weights, 1 / self._deviation)
            return
        for place in range(1, len(own.levels)):
            levels = own.levels[np.repeat([place, 0], len(fitted))]
            yield difference(f"{own.levels[place]} - {own.levels[0]}", levels, shares, 1.0)

    def _kinds_of_row(self, part: Variables) -> tuple[Array, sparse.csr_array]:
        """Give one of each distinct row, and each one's share of each cell."""
        design, zeros = part.design, np.zeros(len(part.design.response), np.intp)
        covariates = {other: part.covariate(other) for other in part.covariates}
        keys = [
            c.values for other, c in covariates.items() if other != self._name or not c.is_factor
        ]
        keys += part.uneven.values()
        if design.var_weights is not None and len(part.coders) > 1:  # trials, beside a hurdle
            keys.append(design.var_weights)
        kinds = combine(zeros, *(pd.factorize(key, sort=True)[0] for key in keys))[0]
        cells = zeros
        if self._by:
            cells = self._counts.index.get_indexer(pd.MultiIndex.from_frame(part.cells(self._by)))
        shares = or_one(design.freq_weights) / self._counts.to_numpy()[cells]
        shape = len(self._counts), kinds.max() + 1
        return first_rows(kinds), sparse.csr_array((shares, (cells, kinds)), shape)

    def _moments(self, part: Variables) -> list[Moments]:
        return [Moments.of(part.covariate(self._name).values[:, None])]

    def _ends(self, x: Array, share: float) -> Array:
        """Give values just above and below some, as (2, n)."""
        step = np.full(len(x), share * _STEP * self._deviation)
        if self._computed and self._range[0] > 0:  # as for a logarithm, whose scale is x itself
            step = np.minimum(step, share * _STEP * x)
        # A spline may not exist past the ends of the data.
        return np.asarray(np.clip([x + step, x - step], *self._range))

    def _check_slopes(self, survey: Survey) -> None:
        sizes = np.max(survey(self._slope_changes), axis=0) if self._computed else []
        for expression, (change, size) in zip(self._computed, sizes, strict=True):
            if not change < _SMOOTH * size:
                name = self._name
                raise ModelError(
                    f"{expression.name} is a step function of {name!r}, or has no slope at some "
                    f"fitted row. Compare marginal_means({name!r}, at={{{name!r}: [...]}}) instead."
                )

    def _slope_changes(self, part: Variables) -> list[Array]:
        """Give the most that each term's slope changes when the step is halved, and its size."""
        fitted = self._kinds_of_row(part)[0]
        columns = {other: part.covariate(other).take(fitted) for other in part.covariates}

        def slopes(expression: Expression, share: float) -> Array:
            at = self._ends(columns[self._name], share)
            above, below = (part.rows(columns | {self._name: end}, len(fitted)) for end in at)
            if above.is_factor(expression):
                return np.zeros(1)
            changes = np.subtract(above.columns(expression), below.columns(expression))
            return np.asarray(changes / (at[0] - at[1]))

        pairs = ((slopes(expression, 1), slopes(expression, 0.5)) for expression in self._computed)
        return [np.array([[np.abs(x - y).max(), np.abs(x).max()] for x, y in pairs])]
