"""The complete rows of a table, and the values of expressions on them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, FormulaError, warn
from hglm.formula.columns import as_numbers, is_factor, is_numeric, is_time
from hglm.formula.dtypes import conform, prototype
from hglm.formula.evaluate import Scope, Value
from hglm.formula.expressions import Expression
from hglm.formula.factors import unlabelled
from hglm.formula.labels import Labelled, combine, factorize, first_rows, show
from hglm.formula.table import Table

Role: TypeAlias = tuple[str, str]  # of a matrix: its kind, and its group if it has one
# Small matrices with the means and cross-products of a larger table's, by the matrix's role.
StandIns: TypeAlias = Mapping[Role, Array]


def variables(expressions: Iterable[Expression]) -> list[str]:
    """The distinct columns that expressions read."""
    return list(dict.fromkeys(name for e in expressions for name in e.variables))


class Rows:
    """Some rows of a table. Each expression is computed once."""

    def __init__(self, table: Table, mask: Array, scope: Scope) -> None:
        self.table, self.mask, self.scope = table, mask, scope
        self.positions = None if mask.all() else np.flatnonzero(mask)
        self.index = table.index if self.positions is None else table.index[self.positions]
        self.notes: list[str] = []
        self.stand_ins: StandIns | None = None
        self._values: dict[Expression, Value] = {}
        self._labels: dict[Expression, tuple[Array, pd.Index]] = {}

    @classmethod
    def complete(cls, table: Table, names: Iterable[str], scope: Scope) -> Rows:
        """The rows that have a value in each of these columns."""
        return cls(table, table.has_values(names), scope)

    @classmethod
    def every(cls, data: Any, scope: Scope) -> Rows:
        """All the rows of some data."""
        return cls.complete(Table(data), (), scope)

    def __len__(self) -> int:
        return len(self.index)

    def where(self, keep: Array) -> Rows:
        """Those of these rows that a mask keeps."""
        if keep.all():
            return self
        mask = self.mask.copy()
        mask[self.mask] = keep
        rows = Rows(self.table, mask, self.scope)
        rows.notes = self.notes
        return rows

    def having(self, expressions: Iterable[Expression]) -> Array | None:
        """Which rows have all that some expressions read; None if the table lacks a column."""
        names = variables(expressions)
        is_given = all(name in self.table for name in names)
        return self.table.has_values(names)[self.mask] if is_given else None

    def value(self, expression: Expression) -> Value:
        """An expression's value as it comes."""
        if expression not in self._values:
            columns = self.inputs(expression)
            is_column = expression.code is None
            value = columns[0] if is_column else self.scope.evaluate(expression, columns)
            self._values[expression] = value
        return self._values[expression]

    def inputs(self, expression: Expression) -> list[pd.Series]:
        """The columns that an expression reads: in the fit's dtypes, or as numbers where needed."""
        columns = []
        for name in expression.variables:
            column = self.table.column(name).take(self.positions)
            if expression.code is not None and column.dtype.kind == "f":
                self._check_finite(column.to_numpy(), Expression(name, (name,)))
            fitted = self.scope.dtypes.get(name)
            if fitted is not None and len(self) and (expression.code or fitted.dtype.kind == "b"):
                column = conform(column, self.table.is_single(name), fitted, name)
            needs_numbers = expression.code is not None and name in expression.numeric
            if needs_numbers and not (is_numeric(column) or is_time(column)):
                column = self._as_quantity(column, name, expression)
            columns.append(column)
        return columns

    def _as_quantity(self, column: pd.Series, name: str, expression: Expression) -> pd.Series:
        """Labels as numbers, unless a comparison could mean either their order or their size."""
        numbers = as_numbers(column, name)
        is_fit = expression.name not in self.scope.memory
        compares = {"<", ">"} & set(expression.code or "")
        if is_fit and compares and getattr(column.dtype, "ordered", False):
            by_level = numbers[first_rows(column.cat.codes)]
            if (np.diff(by_level) < 0).any():
                raise FormulaError(
                    f"{expression.name} could compare {name!r} by size or by the order of its "
                    f"categories, {show(column.cat.categories)}. For the order, compare "
                    f"{name}.cat.codes; for size, as.numeric(as.character({name}))."
                )
        return pd.Series(numbers)

    def dtypes(self, expressions: list[Expression]) -> dict[str, pd.Index]:
        """What new tables must be read as, for each column that is computed on or is boolean."""
        computed = variables(e for e in expressions if e.code)
        labelled = variables(e for e in self._labels if e.code)
        columns = {name: self.table.column(name) for name in variables(expressions)}
        return {
            name: prototype(
                column.take(self.positions), self.table.is_single(name), name in labelled
            )
            for name, column in columns.items()
            if name in computed or column.values.dtype.kind == "b"
        }

    def is_factor(self, expression: Expression) -> bool:
        """Whether a covariate has levels."""
        value = self.value(expression)
        if isinstance(value, pd.DataFrame) or (expression.code is None and expression.numeric):
            return False
        if isinstance(value, Labelled):
            return True
        self._check_present(value, expression)
        if is_factor(value, expression.name, is_whole_table=self.stand_ins is None):
            return True
        if not (is_numeric(value) or is_time(value)):
            self.notes.append(f"The text in {expression.name!r} was read as numbers.")
        return False

    def columns(self, expression: Expression) -> list[Array]:
        """An expression as columns of finite numbers, which may share the table's memory."""
        value = unlabelled(self.value(expression))
        parts = [value] if isinstance(value, pd.Series) else [part for _, part in value.items()]
        columns = []
        for part in parts:
            self._check_present(part, expression)
            columns.append(as_numbers(part, expression.name))
            self._check_finite(columns[-1], expression)
        return columns

    def numbers(self, expression: Expression) -> Array:
        """An expression as a new vector of finite numbers."""
        first, *more = self.columns(expression)
        if more:
            raise FormulaError(f"{expression.name} must give one column, not {len(more) + 1}.")
        return first.copy()

    def labels(self, expression: Expression) -> tuple[Array, pd.Index]:
        """An expression as codes and the levels that occur."""
        if expression not in self._labels:
            value = self.value(expression)
            if isinstance(value, pd.DataFrame):
                raise FormulaError(f"{expression.name} gives columns where labels are expected.")
            plain = unlabelled(value)
            self._check_present(plain, expression)
            if plain.dtype.kind == "f":
                self._check_finite(plain.to_numpy(), expression)
            self._labels[expression] = factorize(value, expression.name)
        return self._labels[expression]

    def cells(self, expressions: Iterable[Expression]) -> Array:
        """Number the combinations of labels that occur, the first varying slowest."""
        return combine(*(self.labels(expression)[0] for expression in expressions))[0]

    def levels(self, expression: Expression) -> pd.Index:
        """The levels to fit, among which any reference level must be."""
        levels, value = self.labels(expression)[1], self.value(expression)
        if isinstance(value, Labelled) and value.references:
            factorize(value, expression.name, strict=True)
        return levels

    def whole(self, role: Role, values: Array) -> Array:
        """The matrix to find a span from: `values`, unless these rows sample a larger table."""
        return values if self.stand_ins is None else self.stand_ins[role]

    def report(self, message: str) -> None:
        """Warn now, and keep the message for the summary."""
        warn(message, DataWarning)
        self.notes.append(message)

    def cite(self, bad: Array) -> str:
        """Count and name some of these rows, for a message."""
        count = int(bad.sum())
        return f"{count:,} row{'s' * (count > 1)} (index {show(self.index[bad], 3)})"

    def refuse(self, bad: Array, rule: str, name: str, values: Array, remedy: str = "") -> None:
        """Raise an error that shows the values which break a rule, if any do."""
        if bad.any():
            found = f"{name} is {show(values[bad])} in {self.cite(bad)}"
            raise DataError(f"{rule}, but {found}. {remedy}".rstrip())

    def _check_present(self, values: pd.Series, expression: Expression) -> None:
        if expression.code is not None and values.hasnans:
            raise self._undefined(values.isna().to_numpy(), expression)

    def _check_finite(self, values: Array, expression: Expression) -> None:
        if not (finite := np.isfinite(values)).all():
            raise self._undefined(~finite, expression)

    def _undefined(self, bad: Array, expression: Expression) -> DataError:
        if expression.code is None:
            return DataError(
                f"{expression.name!r} is infinite in {self.cite(bad)}. Correct those values, or "
                "set them to NaN to leave their rows out."
            )
        inputs = " and ".join(
            f"{name} is {show(self.table.column(name).take(self.positions)[bad].unique(), 3)}"
            for name in expression.variables
        )
        return DataError(
            f"{expression.name} is infinite or undefined in {self.cite(bad)}, where {inputs}. "
            "Change the term, or leave those rows out."
        )
