"""A spreadsheet's row of totals or means must not be fitted as an observation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hglm._support.typing import Array
from hglm.errors import DataError, DataWarning, warn
from hglm.formula.labels import AVERAGE, TOTAL, show
from hglm.formula.rows import Rows
from hglm.formula.table import Table

_FEWEST_ROWS = 9  # in fewer, one value is often the sum of the rest by chance
_LABEL_COLUMNS = 3  # a row of totals is labelled at the left of the sheet
_SUM_ROUNDING, _MEAN_ROUNDING = 1e-5, 0.01  # relative; a sheet shows a mean to few figures


@dataclass(frozen=True)
class Amounts:
    """What the check needs of the response. Those of the parts of a table add up."""

    count: int
    n_nonzero: int
    total: float
    least: float
    largest: float
    largest_row: Any  # its label in the index
    last: float
    last_position: int

    @classmethod
    def of(cls, rows: Rows, response: Array, trials: Array | None, positions: Array | None) -> Self:
        """`positions` give the rows' order in the whole table; None if they are all of it."""
        values = response if trials is None else response * trials
        with np.errstate(all="ignore"):
            return cls(
                count=len(values),
                n_nonzero=int(np.count_nonzero(values)),
                total=float(values.sum()),
                least=float(values.min()),
                largest=float(values.max()),
                largest_row=rows.index[values.argmax()],
                last=float(values[-1]),
                last_position=len(values) - 1 if positions is None else int(positions[-1]),
            )

    def __add__(self, other: Amounts) -> Amounts:
        larger = max(self, other, key=lambda part: part.largest)
        return replace(
            max(self, other, key=lambda part: part.last_position),
            count=self.count + other.count,
            n_nonzero=self.n_nonzero + other.n_nonzero,
            total=self.total + other.total,
            least=min(self.least, other.least),
            largest=larger.largest,
            largest_row=larger.largest_row,
        )


def label_columns(table: Table) -> list[str]:
    """The columns in which a row of totals would have its label."""
    names = [name for name in table.names[:_LABEL_COLUMNS] if table.names.count(name) == 1]
    return [name for name in names if table.raw(name).dtype.kind in "OU"]


def check_table(rows: Rows, response: Array, trials: Array | None) -> None:
    """Look for a row of totals in a table that is in memory."""
    amounts, table = Amounts.of(rows, response, trials, rows.positions), rows.table
    last = {name: table.raw(name).iloc[amounts.last_position] for name in label_columns(table)}
    check_totals(amounts, last, lambda name, cell: table.raw(name).eq(cell).sum())


def check_totals(amounts: Amounts, last: dict[str, Any], count: Callable[[str, str], int]) -> None:
    """`last` has the labels of the last row used, and `count` counts a label in its column."""
    if amounts.count < _FEWEST_ROWS:
        return
    mean = (amounts.total - amounts.last) / (amounts.count - 1)
    is_mean = abs(amounts.last - mean) < _MEAN_ROUNDING * abs(mean)
    for name, cell in last.items():
        word = cell.strip().casefold() if isinstance(cell, str) else ""
        is_summary = TOTAL.fullmatch(word) or (is_mean and AVERAGE.fullmatch(word))
        if is_summary and count(name, cell) == 1:
            raise DataError(
                f"The last row has {cell!r} in {name!r}, so it looks like a summary of the "
                "others. Remove it; if it is an observation, give it another label."
            )
    is_sum = abs(amounts.total - 2 * amounts.largest) < _SUM_ROUNDING * amounts.largest
    if is_sum and amounts.least >= 0 and amounts.n_nonzero > _FEWEST_ROWS:
        warn(
            f"The response in 1 row (index {show([amounts.largest_row])}) is the sum of all the "
            "others. If it is a row of totals, remove it.",
            DataWarning,
        )
