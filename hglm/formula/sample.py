"""Which rows a fit uses, and their weights and offsets."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hglm._support.options import check_choice
from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, ModelError, warn
from hglm.formula.evaluate import Scope
from hglm.formula.expressions import Expression
from hglm.formula.labels import show
from hglm.formula.response import count_trials
from hglm.formula.rows import Rows, variables, without_gaps
from hglm.formula.table import Table


def beside(option: str) -> Expression:
    """Stands for an option that was given as an array, under a name that no formula can spell."""
    return Expression(option, (f"`{option}`",))


def read_option(option: str, given: Any, table: Table) -> Expression | None:
    """An option that is a column's name, or a vector beside the table."""
    if given is None:
        return None
    if isinstance(given, str):
        table.require(given)
        return Expression(given, (given,))
    table.add(beside(option).variables[0], given, option)
    return beside(option)


@dataclass(frozen=True)
class Extras:
    """Where the weights and offsets come from."""

    offsets: tuple[Expression, ...]  # in the formula
    offset: Expression | None
    exposure: Expression | None
    var_weights: Expression | None
    freq_weights: Expression | None

    @property
    def shifts(self) -> list[Expression]:
        return [*self.offsets, *filter(None, [self.offset, self.exposure])]

    @property
    def weights(self) -> list[Expression]:
        return list(filter(None, [self.var_weights, self.freq_weights]))

    def renewed(self, table: Table, **options: Any) -> Extras:
        """The extras of new rows, where `offset` and `exposure` take the place of the fit's."""
        changes: dict[str, Any] = {}
        for option, given in options.items():
            fitted = getattr(self, option)
            if given is None and fitted == beside(option):
                raise DataError(
                    f"The model was fitted with an array as {option}, so pass {option}= for the "
                    "new rows."
                )
            if given is not None and fitted is None and self.shifts:
                sources = [f"offset({e.name}) in the formula" for e in self.offsets]
                sources += [f"{other}=" for other in options if getattr(self, other)]
                raise ModelError(
                    f"The fit took its offset from {' and '.join(sources)}, so {option}= would be "
                    f"added to it. Leave {option}= out, and give the new values in that way."
                )
            if given is not None:
                changes[option] = read_option(option, given, table)
        return replace(self, **changes)

    def total_offset(self, rows: Rows) -> Array | None:
        """The sum of the offsets and the log of the exposure."""
        if not self.shifts:
            return None
        total = np.zeros(len(rows))
        if not len(rows):
            return total
        for expression in filter(None, [*self.offsets, self.offset]):
            total += rows.numbers(expression)
        if self.exposure is not None:
            exposure = rows.numbers(self.exposure)
            if (bad := exposure <= 0).any():
                raise DataError(
                    f"An exposure must be positive, but {self.exposure.name!r} is "
                    f"{show(exposure[bad])} in {rows.cite(bad)}. Leave those rows out; if it is "
                    "already a logarithm, pass it as offset."
                )
            total += np.log(exposure)
        return total


def complete_rows(table: Table, used: Iterable[Expression], missing: str, scope: Scope) -> Rows:
    """The rows with a value in every column that the model reads."""
    missing = check_choice("missing", missing, ("drop", "raise"))
    names = variables(used)
    rows = Rows(table, without_gaps(table, names), scope)
    if missing == "raise" and len(rows) < len(table):
        raise DataError(
            f"Values are missing: {count_gaps(table, names)}. The first such rows have index "
            f"{show(table.index[~rows.mask])}. Fill them in, or use missing='drop'."
        )
    for name in names:
        if f"{name}.1" in table and f"{name}.1" not in names:
            warn(
                f"The model uses {name!r}, and the table also has '{name}.1', which is how pandas "
                "renames a repeated header. Check that the first is the one you mean.",
                DataWarning,
            )
    rows.notes += filter(None, (table.column(name).note for name in names))
    return rows


def count_gaps(table: Table, names: Iterable[str]) -> str:
    """Say which columns have gaps, the worst first."""
    columns = [table.column(name) for name in names]
    counts = sorted(
        ((int(c.gaps.sum()), c.name) for c in columns if c.gaps is not None), reverse=True
    )
    return ", ".join(f"{name!r} in {n:,} of {len(table):,} rows" for n, name in counts[:8])


def informative_rows(rows: Rows, extras: Extras, response: tuple[Expression, ...]) -> Rows:
    """Leave out rows of no weight or no trials."""
    for expression in extras.weights:
        if len(rows):
            weights = rows.numbers(expression)
            if (bad := weights < 0).any():
                raise DataError(
                    f"Weights cannot be negative, but {expression.name!r} is {show(weights[bad])} "
                    f"in {rows.cite(bad)}."
                )
            rows = _leave_out(rows, weights == 0, "a weight of zero")
    if len(response) == 2 and len(rows):
        rows = _leave_out(rows, count_trials(response, rows) == 0, "no trials")
    return rows


def _leave_out(rows: Rows, empty: Array, reason: str) -> Rows:
    if empty.any():
        rows.notes.append(f"Left out for having {reason}: {rows.cite(empty)}.")
    return rows.where(~empty)
