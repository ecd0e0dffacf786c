"""Which rows a fit uses, and their weights and offsets."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hglm._support.options import check_choice
from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, ModelError, warn
from hglm.formula.expressions import Expression
from hglm.formula.labels import show
from hglm.formula.response import count_trials
from hglm.formula.rows import Rows
from hglm.formula.table import Table

_COLUMNS_SHOWN = 8  # keeps a message to a few lines


def _as_array(option: str) -> Expression:
    """Stands for an option that was given as an array, under a name that no formula can spell."""
    return Expression(option, (f"`{option}`",))


def read_option(option: str, given: Any, table: Table) -> Expression | None:
    """An option that is a column's name, or a vector beside the table."""
    if given is None:
        return None
    if isinstance(given, str):
        table.require(given)
        return Expression(given, (given,))
    table.add(_as_array(option).variables[0], given, option)
    return _as_array(option)


@dataclass(frozen=True)
class Extras:
    """Where the weights and offsets come from."""

    offsets: tuple[Expression, ...]  # in the formula
    offset: Expression | None
    exposure: Expression | None
    var_weights: Expression | None
    freq_weights: Expression | None

    @property
    def all_offsets(self) -> list[Expression]:
        return [*self.offsets, *filter(None, [self.offset, self.exposure])]

    @property
    def weights(self) -> list[Expression]:
        return list(filter(None, [self.var_weights, self.freq_weights]))

    def renewed(self, table: Table, **options: Any) -> Extras:
        """The extras of new rows, where `offset` and `exposure` take the place of the fit's."""
        changes: dict[str, Any] = {}
        for option, given in options.items():
            fitted = getattr(self, option)
            if given is None and fitted == _as_array(option):
                raise DataError(
                    f"The model was fitted with an array as {option}, so pass {option}= for the "
                    "new rows."
                )
            if given is not None and fitted is None and self.all_offsets:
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
        if not self.all_offsets:
            return None
        total = np.zeros(len(rows))
        if not len(rows):
            return total
        for expression in filter(None, [*self.offsets, self.offset]):
            total += rows.numbers(expression)
        if self.exposure is not None:
            exposure = rows.numbers(self.exposure)
            rule, name = "An exposure must be positive", repr(self.exposure.name)
            remedy = "Leave those rows out; if it is already a logarithm, pass it as offset."
            rows.refuse(exposure <= 0, rule, name, exposure, remedy)
            total += np.log(exposure)
        return total


def select_rows(
    rows: Rows, names: list[str], missing: str, extras: Extras, response: tuple[Expression, ...]
) -> tuple[Rows, int]:
    """Of the rows that are complete in `names`, those to fit; and how many are incomplete."""
    table, n_dropped = rows.table, len(rows.table) - len(rows)
    if check_choice("missing", missing, ("drop", "raise")) == "raise" and n_dropped:
        raise DataError(
            f"Values are missing: {count_missing(table, names)}. The first such rows have index "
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
    for expression in extras.weights:
        if len(rows):
            weights = rows.numbers(expression)
            rows.refuse(weights < 0, "Weights cannot be negative", repr(expression.name), weights)
            rows = _leave_out(rows, weights == 0, "a weight of zero")
    if len(response) == 2 and len(rows):
        rows = _leave_out(rows, count_trials(response, rows) == 0, "no trials")
    return rows, n_dropped


def count_missing(table: Table, names: Iterable[str]) -> str:
    """Say which columns have missing values, the worst first."""
    columns = map(table.column, names)
    counts = [(int(c.missing.sum()), c.name) for c in columns if c.missing is not None]
    worst = sorted(counts, reverse=True)[:_COLUMNS_SHOWN]
    return ", ".join(f"{name!r} in {n:,} of {len(table):,} rows" for n, name in worst)


def _leave_out(rows: Rows, empty: Array, reason: str) -> Rows:
    if empty.any():
        rows.notes.append(f"Left out for having {reason}: {rows.cite(empty)}.")
    return rows.where(~empty)
