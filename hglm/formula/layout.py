"""The arrays of a model without a formula, laid out as the columns of one table."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._support import limits
from hglm._support.typing import Array
from hglm.errors import DataError, LimitError
from hglm.formula import _formulaic
from hglm.formula.expressions import Expression
from hglm.formula.labels import show
from hglm.formula.parse import RandomTerm, Terms
from hglm.formula.table import Table

WITHOUT_GROUPS = (
    " To predict with the random effects at zero, pass effects=False; to average over them, "
    "marginal=True, which needs any slopes but no groups."
)


@dataclass(frozen=True)
class ArrayColumns:
    """The column names of one matrix."""

    what: str
    names: tuple[str, ...]
    named: bool  # by the user, so that new columns are found by name

    @classmethod
    def of(cls, matrix: Any, what: str, prefix: str, constant: str = "Intercept") -> ArrayColumns:
        """Name a matrix's columns. Those without names are x1, x2, ..., as in statsmodels."""
        columns, names = split_matrix(matrix, what)
        if names is not None:
            return cls(what, tuple(names), named=True)
        ones = [j for j, c in enumerate(columns) if np.all(c[:1] == 1) and np.all(c == 1)]
        names = [f"{prefix}{j + 1}" for j in range(len(columns) - bool(ones))]
        if ones:
            names.insert(ones[0], constant)
        return cls(what, tuple(names), named=False)

    @property
    def terms(self) -> Terms:
        keys = (f"{self.what}[{j}]" for j in range(len(self.names)))
        pairs = zip(self.names, keys, strict=True)
        return tuple((Expression(name, (key,), numeric=(key,)),) for name, key in pairs)

    def put(self, matrix: Any, table: Table) -> None:
        """Add a matrix's columns to a table."""
        columns, names = split_matrix(matrix, self.what, len(self.names))
        if self.named and names is not None and tuple(names) != self.names:
            if absent := [name for name in self.names if names.count(name) != 1]:
                raise DataError(
                    f"{self.what} must have each of the fit's columns once, but not so for "
                    f"{show(absent)}. It has {show(names, 12)}."
                )
            columns = [columns[names.index(name)] for name in self.names]
        if len(columns) != len(self.names):
            raise DataError(
                f"{self.what} has {len(columns)} columns, but the fit had {len(self.names)}: "
                f"{show(self.names, 12)}."
            )
        for (expression,), column in zip(self.terms, columns, strict=True):
            table.add(expression.variables[0], column, f"{expression.name} in {self.what}")


@dataclass(frozen=True)
class Layout:
    """Which arrays a fit was given."""

    exog: ArrayColumns
    groups: tuple[str, ...]
    slopes: dict[str, ArrayColumns]  # by group
    terms: dict[str, list[int]]  # of the columns of exog

    @classmethod
    def of(cls, exog: Any, groups: tuple[str, ...], exog_re: Any) -> Layout:
        """Name the columns of a fit's arrays. A patsy or formulaic matrix knows its terms."""
        fixed, given = ArrayColumns.of(exog, "exog", "x", "const"), _split_slopes(exog_re, groups)
        slopes = {g: ArrayColumns.of(z, f"exog_re of {g!r}", "z") for g, z in given.items()}
        names, terms = _formulaic.matrix_labels(exog) or ([], {})
        if tuple(names) != fixed.names:
            terms = {name: [j] for j, name in enumerate(fixed.names)}
        return cls(fixed, groups, slopes, terms)

    @property
    def random_terms(self) -> tuple[RandomTerm, ...]:
        effects = {g: self.slopes[g].terms if g in self.slopes else ((),) for g in self.groups}
        return tuple(RandomTerm(g, effects[g], (Expression(g, (_group_key(g),)),)) for g in effects)

    def kept_terms(self, kept: Array) -> dict[str, list[int]]:
        """The terms' positions among the columns that were not redundant."""
        terms = {name: np.flatnonzero(np.isin(kept, j)) for name, j in self.terms.items()}
        return {name: places.tolist() for name, places in terms.items() if len(places)}

    def new_table(self, exog: Any) -> Table:
        """A table to `fill`, with the rows of a new `exog`."""
        columns, _ = split_matrix(exog, "exog", len(self.exog.names))
        return empty_table(columns[0] if columns else exog)

    def fill(
        self,
        table: Table,
        exog: Any,
        groups: Any,
        exog_re: Any,
        effects: bool,
        slopes: bool,
        without: Collection[str] = (),
    ) -> None:
        """Add the arrays to a table: the groups if `effects`, and `exog_re` if `slopes`."""
        self.exog.put(exog, table)
        if not slopes:
            return
        given = _split_slopes(exog_re, tuple(self.slopes) or self.groups)
        if (given.keys() ^ self.slopes.keys()) - set(without):
            raise DataError(f"Pass exog_re as in the fit: for {show(self.slopes) or 'no group'}.")
        needed = [name for name in self.groups if name not in without]
        for name in filter(self.slopes.__contains__, needed):
            self.slopes[name].put(given[name], table)
        if not effects:
            return
        labels = split_groups(groups)
        if len(labels) == len(self.groups) == 1:
            labels = dict(zip(self.groups, labels.values(), strict=True))
        if absent := [name for name in needed if name not in labels]:
            raise DataError(
                f"Pass groups= with the labels of {show(absent)} for the new rows.{WITHOUT_GROUPS}"
            )
        for name in needed:
            table.add(_group_key(name), labels[name], f"the group {name!r}")


def _group_key(name: str) -> str:
    """The table's name for a vector of group labels."""
    return f"groups[{name}]"


def empty_table(*vectors: Any) -> Table:
    """A table with no column, and the rows of the first vector that has an index."""
    if not hasattr(vectors[0], "__len__"):
        raise DataError(f"Expected an array with a value for each row; got {vectors[0]!r}.")
    size = len(vectors[0])
    labelled = (v for v in vectors if isinstance(v, pd.Series | pd.DataFrame) and len(v) == size)
    first = next(labelled, None)
    table = Table(pd.DataFrame(index=range(size) if first is None else first.index))
    table.labelled = first is not None
    return table


def split_matrix(matrix: Any, what: str, width: int = 1) -> tuple[list[Any], list[str] | None]:
    """A matrix's columns, and their names if it has any. `width` tells a row from a column."""
    if matrix is None:
        return [], []
    labels = _formulaic.matrix_labels(matrix)
    matrix = getattr(matrix, "__wrapped__", matrix)
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if len(shape) == 2 and (
        shape[1] > limits.DESIGN_COLUMNS or shape[0] * shape[1] > limits.DESIGN_CELLS
    ):
        raise LimitError(
            f"{what} has shape {shape}, past the limit of {limits.DESIGN_COLUMNS:,} columns or "
            f"{limits.DESIGN_CELLS:,} cells. Is it transposed, or does it code an identifier?"
        )
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T if width > 1 else pd.DataFrame(matrix)
    if isinstance(matrix, pd.DataFrame):
        named = not matrix.columns.equals(pd.RangeIndex(matrix.shape[1]))
        return [c for _, c in matrix.items()], list(map(str, matrix.columns)) if named else None
    if isinstance(matrix, Mapping) or hasattr(matrix, "schema"):
        table = Table(matrix)
        columns = [table.raw(name) for name in table.names]
        return (columns if table.labelled else [c.array for c in columns]), table.names
    try:
        values = matrix.toarray() if sparse.issparse(matrix) else matrix
        values = values if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError:
        raise DataError(f"The rows of {what} differ in length.") from None
    if values.ndim not in (1, 2):
        raise DataError(f"{what} must be a matrix; got {matrix!r:.60}.")
    if values.ndim == 1:
        values = values[None] if width > 1 else values[:, None]
    return list(values.T), None if labels is None else labels[0]


def split_groups(groups: Any) -> dict[str, Any]:
    """Vectors of labels by name."""
    if groups is None:
        return {}
    if isinstance(groups, Mapping):
        return {str(name): labels for name, labels in groups.items()}
    if len(getattr(groups, "shape", ())) == 2:
        columns, names = split_matrix(groups, "groups")
        numbered = [f"group{j + 1}" for j in range(len(columns))] if columns[1:] else ["group"]
        if names and len(set(names)) < len(names):
            raise DataError(f"The columns of groups need distinct names; got {show(names)}.")
        return dict(zip(names or numbered, columns, strict=True))
    return {str(getattr(groups, "name", None) or "group"): groups}


def _split_slopes(exog_re: Any, groups: tuple[str, ...]) -> dict[str, Any]:
    """Matrices of random effects by group."""
    if exog_re is None:
        return {}
    if isinstance(exog_re, Mapping) and all(key in groups for key in exog_re):
        return dict(exog_re)
    if len(groups) != 1:
        raise DataError(
            f"exog_re must be a dict from group to matrix. The groups are {show(groups) or 'none'}."
        )
    return {groups[0]: exog_re}
