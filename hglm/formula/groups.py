"""Random terms as groupings: all the terms of one group, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm._support import limits
from hglm._support.typing import Array
from hglm.covariance import resolve
from hglm.covariance.structures import Structure
from hglm.design import Grouping, NewGrouping
from hglm.errors import DataError, FormulaError, LimitError, ModelError
from hglm.formula import matrix
from hglm.formula.expressions import Expression
from hglm.formula.identifiability import block_basis
from hglm.formula.labels import lookalike, match, show
from hglm.formula.levels import Labeller
from hglm.formula.matrix import MatrixCoder, Product, column_names, learn_matrix
from hglm.formula.parse import RandomTerm, Terms
from hglm.formula.rows import Rows
from hglm.formula.sites import learn_sites, read_sites
from hglm.formula.smooths import Spline, learn_splines
from hglm.formula.times import TimeSeries, label_in_time, learn_clock

_LEVEL_ROUNDING = 1e-12  # relative; equal covariates can differ by this after a transform


@dataclass(frozen=True)
class GroupCoder:
    """Places any rows in one grouping."""

    name: str
    labeller: Labeller
    labels: pd.Index  # of the fitted levels, or under AR(1) of the fitted series
    columns: MatrixCoder
    blocks: tuple[int, ...]
    series: TimeSeries | None = None
    linked: bool = False  # whether random_cov ties its levels together
    dispersion: MatrixCoder | None = None
    predictor: str | None = None  # the response's parameter that it adds to, if not the mean
    spline: Spline | None = None
    coordinates: tuple[Expression, ...] = ()  # of a field

    @property
    def keys(self) -> list[Expression]:
        """The expressions that say which level a row is in."""
        times = [self.series.time] if self.series else []
        return [*self.labeller.group, *times, *self.coordinates]

    def grouping(self, rows: Rows) -> Grouping:
        """The grouping of a part of the table, with the levels that occur in that part."""
        if self.linked:
            raise ModelError(
                f"random_cov ties the levels of {self.name!r} together, so they cannot be split."
            )
        codes, levels, series = self.label(rows)
        structure = series.structure if series else None
        grouping = self.assemble(codes, levels, self.columns.values(rows), structure=structure)
        if self.dispersion is None:
            return grouping
        values = self.dispersion.values(rows)
        values = _one_row_per_level(self.name, codes, levels, values, self.dispersion.names)
        return replace(grouping, dispersion=self.dispersion.matrix(values))

    def assemble(self, codes: Array, levels: pd.Index, values: Array, **more: Any) -> Grouping:
        """The grouping of some rows, from their `codes` and the `values` of its columns."""
        columns, blocks = self.columns.matrix(values), self.blocks
        return Grouping(self.name, codes, levels, columns, blocks, predictor=self.predictor, **more)

    def label(self, rows: Rows) -> tuple[Array, pd.Index, TimeSeries | None]:
        """Codes, the levels that occur in these rows, and under AR(1) their series."""
        if not len(rows):
            return np.empty(0, dtype=np.intp), self.labels[:0], None
        if self.series:
            return label_in_time(self.series.time, self.series.clock, self.labeller, rows)
        return *self.labeller.label(rows), None

    def fitted_to(self, rows: Rows) -> GroupCoder:
        """The coder whose fitted levels are those of a part of the table."""
        series = self.label(rows)[2] if self.series else None
        return replace(self, labels=self.labeller.label(rows)[1], series=series)

    def locate(self, rows: Rows, effects: bool) -> NewGrouping:
        """Where new rows fall. Without effects, each row is in a separate new level."""
        size = len(rows)
        codes, places = np.arange(size), np.full(size, -1)
        if self.spline is not None:
            levels, weights = self.spline.memberships(rows)
            return NewGrouping(
                0 * codes, places, np.ones((size, 1)), levels=levels, weights=weights
            )
        if self.coordinates and effects:
            sites = read_sites(self.coordinates, rows)
            places = self.labels.get_indexer(pd.MultiIndex.from_arrays(sites.T))
            return NewGrouping(
                places, np.where(places < 0, codes, -1), np.ones((size, 1)), sites=sites
            )
        series, steps = (places, np.zeros(size, dtype=np.int64)) if self.series else (None, None)
        if effects and size:
            codes, places = self.labeller.locate(rows, self.labels)
            if self.series:
                series = places[codes]
                codes, places, steps = self.series.locate(codes, places, rows)
        unseen = np.where(places < 0, np.cumsum(places < 0) - 1, -1)
        dispersion = self.dispersion.optional_values(rows) if self.dispersion else None
        columns = self.columns.values(rows)
        return NewGrouping(places[codes], unseen[codes], columns, dispersion, series, steps)


def learn_smooths(
    name: str, term: RandomTerm, fixed: Terms, rows: Rows
) -> Iterator[tuple[GroupCoder, Grouping]]:
    """Give a grouping for each curve of a smooth. Its levels are the curve's wiggly columns."""
    for own, spline in learn_splines(name, term, fixed, rows):
        levels, codes = pd.RangeIndex(1, 1 + spline.values.shape[1]), np.zeros(len(rows), np.intp)
        coder, values = _learn_coder(own, [term], rows, levels)
        coder, memberships = replace(coder, spline=spline), spline.memberships(rows)
        yield coder, coder.assemble(codes, levels, values, memberships=memberships, is_smooth=True)


def learn_field(name: str, term: RandomTerm, rows: Rows) -> tuple[GroupCoder, Grouping]:
    """Give the grouping whose levels are the sites of a field."""
    codes, levels, field = learn_sites(term, rows)
    coder, values = _learn_coder(name, [term], rows, levels)
    coder = replace(coder, coordinates=tuple(term.keys))
    return coder, coder.assemble(codes, levels, values, structure=field)


def learn_grouping(
    name: str, terms: list[RandomTerm], rows: Rows, covariance: Any, dispersion: Terms | None
) -> tuple[GroupCoder, Grouping]:
    """Fix the levels and columns of one grouping."""
    labeller, time = Labeller.learn(terms[0].group, rows), terms[0].time
    codes, levels = labeller.label(rows)
    labels, series = levels, None
    structure: Structure | None = None
    if time is not None:
        if covariance is not None:
            raise ModelError(f"{terms[0].text} has its own covariance: leave it out of random_cov.")
        clock = learn_clock(terms[0], rows)
        codes, levels, series = label_in_time(time, clock, labeller, rows)
        if len(levels) == len(labels):
            raise DataError(f"{terms[0].text} needs a series with more than one time.")
        if clock.unit != "number":
            rows.notes.append(f"One step of {terms[0].text} is {clock}.")
        structure = series.structure
    elif len(levels) < 2:
        raise DataError(
            f"The group {name!r} has one level, {show(levels)}, in the rows used. A variance needs "
            "at least two: remove the term."
        )
    elif covariance is not None:
        codes, levels, structure = _under_covariance(name, codes, levels, covariance)
        labels = levels
    coder, values = _learn_coder(name, terms, rows, labels)
    variance, covariates = None, None
    if dispersion is not None:
        if len(names := coder.columns.names) > 1:
            raise ModelError(
                f"random_dispersion models one variance, but {name!r} has {show(names)}."
            )
        collapse = partial(_one_row_per_level, name, codes, levels)
        variance, covariates = learn_matrix(dispersion, rows, ("variance", name), collapse)
    linked = covariance is not None
    coder = replace(coder, labeller=labeller, series=series, linked=linked, dispersion=variance)
    return coder, coder.assemble(codes, levels, values, structure=structure, dispersion=covariates)


def _learn_coder(
    name: str, terms: list[RandomTerm], rows: Rows, labels: pd.Index
) -> tuple[GroupCoder, Array]:
    """Give a coder that knows only its columns and fitted labels, and those columns' values."""
    products: tuple[Product, ...] = ()
    blocks: list[int] = []
    for term in terms:
        added = matrix.learn_products(term.terms, rows, ("effects", name))
        products, width = products + added, len(column_names(added))
        blocks += [1] * width if term.independent else [width]
    names = column_names(products)
    if len(names) > limits.RANDOM_COLUMNS:
        raise LimitError(
            f"{name!r} has {len(names)} random effects and the limit is {limits.RANDOM_COLUMNS}. "
            f"For a factor f of many levels, write (1|{name}:f)."
        )
    if repeated := [column for j, column in enumerate(names) if column in names[:j]]:
        raise FormulaError(
            f"The group {name!r} has the random effect {show(repeated)} more than once. Each term "
            f"has an intercept unless it says 0, as in (1|{name}) + (0 + x|{name})."
        )
    values = matrix.write_columns(products, rows)
    basis = block_basis(name, names, blocks, rows.whole(("effects", name), values))
    columns = MatrixCoder(products, np.arange(len(names)), basis, np.empty((len(names), 0)))
    labeller, predictor = Labeller((), ()), terms[0].adds_to
    return GroupCoder(name, labeller, labels, columns, tuple(blocks), predictor=predictor), values


def _under_covariance(
    name: str, codes: Array, labels: pd.Index, covariance: Any
) -> tuple[Array, pd.Index, Structure]:
    levels, structure = resolve(covariance, name)
    places = match(levels, labels)
    if (places < 0).any():
        absent = labels[places < 0]
        raise DataError(
            f"{len(absent):,} labels of {name!r} are not in its random_cov: {show(absent)}."
            f"{lookalike(levels, absent)} Its labels are {show(levels)}. Add them to it, or leave "
            "their rows out."
        )
    return places[codes], levels, structure


def _one_row_per_level(
    group: str, codes: Array, levels: pd.Index, values: Array, names: Sequence[str]
) -> Array:
    """One row for each level, of columns that must be constant within it."""
    rows = np.full(len(levels), -1)
    rows[codes] = np.arange(len(codes))
    if (rows < 0).any():
        raise DataError(
            f"random_dispersion needs covariates for every level of {group!r}, but "
            f"{show(levels[rows < 0])} have no rows."
        )
    each = np.asfortranarray(values[rows])
    slack = _LEVEL_ROUNDING * np.abs(each).max(axis=0, initial=0)
    if (varies := np.abs(values - each[codes]) > slack).any():
        row, column = np.argwhere(varies)[0]
        raise DataError(
            f"random_dispersion takes covariates that are constant in each group, but "
            f"{names[column]!r} varies within {group} {show([levels[codes[row]]])}. Use the "
            "group's mean, say."
        )
    return each
