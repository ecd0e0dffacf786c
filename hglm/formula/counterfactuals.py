"""The fitted rows with one variable changed, whose differences are its marginal effects."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.formula.expressions import Expression
from hglm.formula.grid import Grid, Variables
from hglm.formula.labels import combine, first_rows

_STEP = 1e-4  # of a central difference, as a share of the covariate's standard deviation
_SMOOTH = 0.01  # the most that a term's slopes may change, relatively, when that step is halved


def counterfactuals(
    variables: Variables, name: str, by: Sequence[str], is_additive: bool
) -> Iterator[Grid]:
    """Yield a variable's slope, or each level's difference from the first, in each cell of `by`."""
    variables.check_alone(name)
    variables.check_comparable(name)
    if variables.is_constant(name):
        raise ModelError(f"{name!r} is the same in every row, so it has no effect.")
    own, (cells, fitted, shares) = variables.covariate(name), _kinds_of_row(variables, name, by)
    columns = {other: variables.covariate(other).take(fitted) for other in variables.covariates}
    both = np.tile(fitted, 2)
    twice = {other: variables.covariate(other).take(both) for other in variables.covariates}

    def difference(label: str, values: Any, weights: Any, unit: float) -> Grid:
        labels = pd.DataFrame({"variable": name, "contrast": label}, cells.index)
        labels = labels.join(
            cells.rename(columns={"variable": "variable_", "contrast": "contrast_"})
        )
        weights = sparse.hstack([weights, -weights], format="csr")
        return variables.coded(labels, twice | {name: values}, weights, is_additive, both, unit)

    if own.levels is None:
        ends = _steps(variables, name, own.values, columns)
        yield difference("slope", ends.ravel(), shares / (ends[0] - ends[1]), 1 / own.values.std())
    elif not own.is_factor:
        raise ModelError(f"{name!r} holds times, which have no unit. Fit it as a number of days.")
    else:
        for place in range(1, len(own.levels)):
            levels = own.levels[np.repeat([place, 0], len(fitted))]
            yield difference(f"{own.levels[place]} - {own.levels[0]}", levels, shares, 1.0)


def _kinds_of_row(
    variables: Variables, name: str, by: Sequence[str]
) -> tuple[pd.DataFrame, Array, sparse.csr_array]:
    """Give the cells of `by`, one of each distinct row, and each one's share of each cell."""
    design, zeros = variables.design, np.zeros(len(variables.design.response), np.intp)
    covariates = {other: variables.covariate(other) for other in variables.covariates}
    keys = [c.values for other, c in covariates.items() if other != name or not c.is_factor]
    keys += variables.uneven.values()
    if design.var_weights is not None and len(variables.coders) > 1:  # trials, beside a hurdle
        keys.append(design.var_weights)
    kinds = combine(zeros, *(pd.factorize(key, sort=True)[0] for key in keys))[0]
    factors = {other: covariates[other].as_factor() for other in by}
    cells = combine(zeros, *(factor.values for factor in reversed(factors.values())))[0]
    counts = zeros + 1.0 if design.freq_weights is None else design.freq_weights
    shares = sparse.csr_array((counts / np.bincount(cells, counts)[cells], (cells, kinds)))
    labels = {other: factor.take(first_rows(cells)) for other, factor in factors.items()}
    return pd.DataFrame(labels, range(cells.max() + 1)), first_rows(kinds), shares


def _steps(variables: Variables, name: str, fitted: Array, columns: dict[str, Any]) -> Array:
    """Give values just above and below each row's, as (2, n). Refuse terms with no slope."""
    x, step, names = columns[name], _STEP * fitted.std(), variables.names
    computed = [e for e in variables.expressions if e.code and name in map(names.get, e.variables)]
    if computed and fitted.min() > 0:  # as for a logarithm, whose scale is x itself
        step = np.minimum(step, _STEP * x)
    # A spline may not exist past the ends of the data.
    ends, nearer = (np.clip([x + h, x - h], fitted.min(), fitted.max()) for h in (step, step / 2))

    def slopes(expression: Expression, at: Array) -> Array:
        above, below = (variables.rows(columns | {name: end}, len(x)) for end in at)
        if above.is_factor(expression):
            return np.zeros(1)
        changes = np.subtract(above.columns(expression), below.columns(expression))
        return np.asarray(changes / (at[0] - at[1]))

    for expression in computed:
        wide, narrow = slopes(expression, ends), slopes(expression, nearer)
        if not np.abs(wide - narrow).max() < _SMOOTH * np.abs(wide).max():
            raise ModelError(
                f"{expression.name} is a step function of {name!r}, or has no slope at some fitted "
                f"row. Compare marginal_means({name!r}, at={{{name!r}: [...]}}) instead."
            )
    return np.asarray(ends)
