"""A model's data as plain arrays: what formulas produce and likelihoods consume."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.patterns import VisitPatterns

if TYPE_CHECKING:
    import pandas as pd

    from hglm.covariance.structures import Structure

_MANY_CELLS, _MOST_CANCELLING = 500_000, 30  # a copy that is worth saving, and at what loss
_SAME = 1e-12  # relative, in a sum of squares: a difference between rows that is rounding


@dataclass(frozen=True)
class Matrix:
    """Named columns of full rank.

    `values @ basis` has orthogonal columns with a mean square of one. The basis is upper
    triangular. Fitting in it makes the answer independent of the units of the covariates.

    Where thresholds take the place of the intercept, it is `values - means` that the basis suits.
    """

    values: Array  # (rows, columns)
    names: tuple[str, ...]
    basis: Array  # (columns, columns)
    means: Array | None = None

    def orthogonal(self, values: Array | None = None) -> Array:
        """Give these columns, or other rows of them, in the basis."""
        values = self.values if values is None else values
        centred = values if self.means is None else values - self.means
        return np.asarray(self.basis.T @ centred.T).T


class Columns:
    """A `Matrix` in its orthogonal basis. A linear model needs only products with it.

    Those are taken with the matrix as it is, if `is_lazy` allows and no digits would be lost.
    """

    def __init__(self, matrix: Matrix, *, is_lazy: bool) -> None:
        self._matrix, self.shape, self.is_lazy = matrix, matrix.values.shape, False
        if is_lazy and matrix.means is None and matrix.values.size > _MANY_CELLS:
            sizes = np.linalg.norm(np.linalg.inv(matrix.basis), axis=0)
            self.is_lazy = bool((sizes @ np.abs(matrix.basis)).max() < _MOST_CANCELLING)

    @cached_property
    def whole(self) -> Array:
        return self._matrix.orthogonal()

    def times(self, coefficients: Array) -> Array:
        if self.is_lazy:
            return np.asarray(self._matrix.values @ (self._matrix.basis @ coefficients))
        return np.asarray(self.whole @ coefficients)

    def project(self, function: Callable[[Array], Array]) -> Array:
        """Apply a linear function that takes (p, rows) to (p, any)."""
        if self.is_lazy:
            return np.asarray(self._matrix.basis.T @ function(self._matrix.values.T))
        return function(self.whole.T)


@dataclass(frozen=True)
class Grouping:
    """All the random terms of one group, side by side.

    Columns in one block are correlated and blocks are independent: `(x|g)` has blocks `(2,)` and
    `(x||g)` has `(1, 1)`. The basis of `columns` is block-diagonal, one basis for each block.
    Only a block need have full rank: the columns of `(1|g) + (0 + f||g)` are collinear.
    """

    name: str
    codes: Array  # (rows,) each row's position in `levels`
    levels: pd.Index  # the user's labels; under a structure, some may have no rows
    columns: Matrix
    blocks: tuple[int, ...]
    structure: Structure | None = None  # correlation between levels
    dispersion: Matrix | None = None  # (levels, covariates) for log λ
    predictor: str | None = None  # the response's parameter that it adds to, if not the mean
    # Where a row is in several levels: their positions and their weights, each as (rows, m)
    memberships: tuple[Array, Array] | None = None
    is_smooth: bool = False  # whether its levels are the coefficients of a curve, in every row


@dataclass(frozen=True)
class FollowUp:
    """When each row of a survival response is at risk: after its start, and up to its stop."""

    start: Array | None
    stop: Array
    strata: Array  # (rows,) each row's position in `levels`
    levels: pd.Index | None  # None without strata
    unit: float  # a typical time of an event
    shifts: Array | None = None  # `ModelParameters.time_shifts`, where other rows must share them

    @property
    def n_strata(self) -> int:
        return 1 if self.levels is None else len(self.levels)

    @property
    def last_times(self) -> Array:
        """The end of the follow-up in each stratum."""
        times = np.zeros(self.n_strata)
        np.maximum.at(times, self.strata, self.stop)
        return times

    def take(self, rows: Array) -> FollowUp:
        start = None if self.start is None else self.start[rows]
        return replace(self, start=start, stop=self.stop[rows], strata=self.strata[rows])


@dataclass(frozen=True)
class Visits:
    """The subject and the visit of each row, where a subject's residuals are correlated."""

    structure: str  # "us", "cs", "csh", "ar1", "ar1h" or "toep"
    name: str  # of the visits
    text: str  # the whole option
    subjects: Array  # (rows,)
    codes: Array  # (rows,) each row's position in `levels`
    levels: pd.Index

    @property
    def correlation(self) -> str:
        return self.structure.removesuffix("h")

    @property
    def is_heterogeneous(self) -> bool:
        """Whether each visit has a variance of its own."""
        return self.structure in ("us", "csh", "ar1h")

    @cached_property
    def patterns(self) -> VisitPatterns:
        return VisitPatterns.of(self.subjects, self.codes, len(self.levels))

    def take(self, rows: Array) -> Visits:
        return replace(self, subjects=self.subjects[rows], codes=self.codes[rows])

    def matches(self, codes: Array) -> bool:
        """Say whether these codes divide the rows as the subjects do."""
        sizes = [len(np.unique(x)) for x in (codes, self.subjects, codes + 1j * self.subjects)]
        return len(set(sizes)) == 1

    def by_visit(self, columns: Array) -> Array:
        """Give the combinations of some columns that depend on the visit alone, as (T, any)."""
        means = np.zeros((len(self.levels), columns.shape[1]))
        means[self.codes] = columns
        within = columns - means[self.codes]
        sizes, axes = np.linalg.eigh(within.T @ within)
        return np.asarray(means @ axes[:, sizes <= _SAME * np.vdot(columns, columns)])


@dataclass(frozen=True)
class Design:
    """The complete rows of a table, in the table's order, ready to fit."""

    response: Array  # a proportion where there are trials; for a survival response, the events
    response_name: str
    fixed: Matrix
    groupings: tuple[Grouping, ...]
    offset: Array | None  # the sum of all offsets and log exposure
    var_weights: Array | None  # positive; the trials of a binomial response
    freq_weights: Array | None  # positive
    predictors: Mapping[str, Matrix]  # the covariates of other parameters of the response, by name
    index: pd.Index  # the table's labels of these rows
    n_dropped: int = 0  # rows with a missing value
    success: str | None = None  # which level of a two-level response counts as 1
    notes: tuple[str, ...] = ()  # what a reader of the summary must know about the data
    follow_up: FollowUp | None = None
    visits: Visits | None = None

    @property
    def dispersion(self) -> Matrix | None:
        """The covariates for log φ."""
        return self.predictors.get("scale")


@dataclass(frozen=True)
class NewGrouping:
    """Where new rows fall in a grouping."""

    codes: Array  # (rows,) position in the fitted levels, or −1 for an unseen level
    unseen: Array  # (rows,) numbers the distinct unseen levels from 0; −1 where seen
    columns: Array  # (rows, columns)
    dispersion: Array | None = None  # (rows, covariates) for log λ; NaN where not given
    series: Array | None = None  # AR(1): (rows,) the fitted series, or −1
    times: Array | None = None  # AR(1): (rows,) whole steps, on the fitted scale
    levels: Array | None = None  # with `weights`, as in `Grouping.memberships`
    weights: Array | None = None
    sites: Array | None = None  # of a field: (rows, coordinates)

    @classmethod
    def absent(cls, n_rows: int) -> NewGrouping:
        """Give a grouping that has no level and no column in these rows."""
        nowhere = np.full(n_rows, -1)
        return cls(nowhere, nowhere, np.zeros((n_rows, 0)))


@dataclass(frozen=True)
class NewRows:
    """A table to predict for. The arrays hold its complete rows only."""

    index: pd.Index  # of all the rows
    complete: Array  # (all rows,) bool
    fixed: Array
    groupings: tuple[NewGrouping, ...]
    offset: Array | None
    var_weights: Array | None  # where the table has them; only future observations need them
    predictors: Mapping[str, Array]  # likewise; NaN where not given
    strata: Array | None = None  # of a survival model, if they were asked for
