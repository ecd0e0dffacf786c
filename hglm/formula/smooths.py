"""`s(x)`: a penalised natural cubic spline, as a straight line plus independent random effects.

The curve is given by its values at the knots, and sums to zero over the rows. Its penalty ∫ f″² is
diagonal along its eigenvectors: one is the line, and the others, scaled, have one variance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg

from hglm._support.typing import Array
from hglm.errors import DataError, FormulaError
from hglm.formula.expressions import Expression
from hglm.formula.labels import match, show
from hglm.formula.parse import RandomTerm, Terms
from hglm.formula.rows import Rows
from hglm.numerics.spline import natural_spline

_SPREAD = 1e-6  # of the range of x: knots that are closer than this leave the penalty no digits


@dataclass(frozen=True)
class Spline:
    """Gives any rows the columns of one curve's wiggly part."""

    x: Expression
    line: str  # the name of the fixed factor that is x less `centre`
    centre: float
    knots: Array
    values: Array  # (knots, columns) each column at the knots
    by: Expression | None = None
    level: pd.Index | None = None  # the one level of `by` that it is for, if that is a factor

    @property
    def expressions(self) -> list[Expression]:
        return [self.x] if self.by is None else [self.x, self.by]

    def at(self, x: Array) -> Array:
        """The columns at some values. Past the last knots they go on as straight lines."""
        return natural_spline(self.knots, self.values)(x)

    def memberships(self, rows: Rows) -> tuple[Array, Array]:
        """The levels and weights of some rows, as a `Grouping` takes them."""
        weights = np.zeros((0, self.values.shape[1]))
        if len(rows):
            weights = self.at(rows.numbers(self.x)) * self._multiples(rows)
        return np.broadcast_to(np.arange(weights.shape[1]), weights.shape), weights

    def _multiples(self, rows: Rows) -> Array | float:
        if self.by is None:
            return 1.0
        if self.level is None:
            return rows.numbers(self.by)[:, None]
        codes, labels = rows.labels(self.by)
        return np.asarray(match(self.level, labels)[codes, None] == 0)


def with_multipliers(fixed: Terms, terms: list[RandomTerm], rows: Rows) -> Terms:
    """Add each numeric `by` to the fixed terms, since its curve need not sum to zero."""
    multipliers = (term.smooth.by for term in terms if term.smooth and term.smooth.by)
    added = [(by,) for by in dict.fromkeys(multipliers) if not rows.is_factor(by)]
    added = [term for term in added if term not in fixed]
    return tuple(sorted([*fixed, *added], key=len)) if added else fixed


def learn_splines(
    name: str, term: RandomTerm, fixed: Terms, rows: Rows
) -> Iterator[tuple[str, Spline]]:
    """Fix the knots and the columns. A factor as `by` gives a curve for each of its levels."""
    assert term.smooth is not None
    x, line, k, by = term.smooth
    if rows.is_factor(x):
        raise FormulaError(
            f"{term.text} needs numbers, but {x.name} is a factor. Use (1|{x.name})."
        )
    values = rows.numbers(x)
    if len(distinct := np.unique(values)) < k:
        remedy = f"Write s({x.name}, k={len(distinct)})" if len(distinct) > 2 else "Use it as it is"
        raise DataError(
            f"{term.text} has {k} knots, but {x.name} has only {len(distinct)} distinct values. "
            f"{remedy}."
        )
    knots = np.quantile(distinct, np.linspace(0, 1, k))
    if np.diff(knots).min() < _SPREAD * np.ptp(knots):
        raise DataError(
            f"The values of {x.name} are too skewed for {term.text}: some of its knots are a "
            "million times closer than others. Smooth its logarithm, or correct its outliers."
        )
    whole = Spline(x, line.name, float(values.mean()), knots, np.eye(k))
    has_levels = by is not None and rows.is_factor(by)
    sums = whole.at(values).mean(axis=0) if by is None or has_levels else None
    spline = replace(whole, values=_wiggly_part(knots, sums), by=None if has_levels else by)

    # A variance of one then gives a curve of middling size, whatever the units.
    sizes = (spline.memberships(rows)[1] ** 2).mean(axis=0)
    middling = np.sqrt(len(sizes) * np.exp(np.log(sizes).mean()))
    spline = replace(spline, values=spline.values / middling)
    if by is None or not has_levels:
        yield name, spline
        return
    levels, first = rows.levels(by), 0
    if getattr(getattr(rows.value(by), "dtype", None), "ordered", False):  # as in mgcv
        if (line,) not in fixed:
            raise FormulaError(
                f"{by.name} is ordered, so {term.text} gives each level's difference from the "
                f"first. Add s({x.name}) for the first, or make {by.name} unordered."
            )
        rows.notes.append(f"The curves of {term.text} are differences from {show(levels[:1])}.")
        first = 1
    for place in range(first, len(levels)):
        level = levels[place : place + 1]
        yield f"{name}[{level[0]}]", replace(spline, by=by, level=level)


def _wiggly_part(knots: Array, sums: Array | None) -> Array:
    """Give curves, by their values at the knots, whose penalties are one and are uncorrelated."""
    gaps = np.diff(knots) / np.ptp(knots)
    # The second derivatives γ at the inner knots solve Bγ = Df, and the penalty is γ′Bγ.
    differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
    bands = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, -1)
    root = linalg.solve_triangular(np.linalg.cholesky(bands), differences, lower=True)
    allowed = np.eye(len(knots)) if sums is None else linalg.null_space(sums[None])
    _, sizes, axes = np.linalg.svd(root @ allowed, full_matrices=False)
    curves = (allowed @ axes.T / sizes)[:, ::-1]
    return np.asarray(curves * np.where(curves[-1] < 0, -1, 1))  # a sign that no machine changes
