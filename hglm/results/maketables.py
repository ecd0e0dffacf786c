"""The hooks by which the package maketables reads a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from hglm.results.summary_tables import Report


class Column(NamedTuple):
    """One model's column of a regression table."""

    response: str
    coefficients: pd.DataFrame
    shown: dict[str, Any]  # the statistics beneath them
    others: dict[str, Any]  # and those that can be asked for


class Tabulated:
    """Something that has a `Column`."""

    @property
    def _column(self) -> Column:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._column.coefficients.copy()

    @property
    def __maketables_depvar__(self) -> str:
        return self._column.response

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(self._column.shown)

    def __maketables_stat__(self, key: str) -> Any:
        column = self._column
        return (column.shown | column.others).get(key)


class TabulatedReport(Report, Tabulated):
    """A summary. It needs the hooks too, since maketables reads results as if of statsmodels."""

    def __init__(self, tables: Sequence[Any], notes: Sequence[str], column: Column) -> None:
        super().__init__(tables, notes)
        self._cells = column

    @property
    def _column(self) -> Column:
        return self._cells
