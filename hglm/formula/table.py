"""A table of any library, read one named column at a time and never changed."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.options import did_you_mean
from hglm._support.typing import Array
from hglm.errors import DataError
from hglm.formula import text
from hglm.formula.columns import Column, from_arrow, from_polars, read_column
from hglm.formula.labels import fold, show

_HEADER_ROWS, _HEADER_COLUMNS = 20, 200  # how far to look for a header that was read as data
_BYTE_ORDER_MARK = re.compile('^(?:\ufeff|ï»¿)(?:"(.*)"$)?')


def _tidy(name: Any) -> str:
    return unicodedata.normalize("NFC", _BYTE_ORDER_MARK.sub(r"\1", str(name)))


class Table:
    """The columns of a pandas, polars or Arrow table, or of a mapping."""

    def __init__(self, data: Any) -> None:
        labels, self._fetch, index, self.size = _open(data)
        self.labelled = index is not None  # whether the rows have labels to align on
        self.index: pd.Index = pd.RangeIndex(self.size) if index is None else index
        self.names = [_tidy(label) for label in labels]
        self._labels = dict(zip(self.names, labels, strict=True))
        self._columns: dict[str, Column] = {}

    def __len__(self) -> int:
        return self.size

    def __contains__(self, name: str) -> bool:
        return name in self._columns or _tidy(name) in self._labels

    def require(self, name: str) -> None:
        """Raise unless exactly one column has this name."""
        if name not in self:
            raise DataError(self.absence(name))
        if len(self._labels) < len(self.names) and self.names.count(_tidy(name)) > 1:
            raise DataError(f"The table has more than one column {name!r}. Rename or drop one.")

    def label(self, name: str) -> Any:
        """A column's label as the table spells it."""
        self.require(name)
        return self._labels[_tidy(name)]

    def raw(self, name: str) -> pd.Series:
        """A column as the table has it."""
        return self._fetch(self.label(name))

    def column(self, name: str) -> Column:
        """A column with a plain dtype and a mask of its missing values."""
        if name not in self._columns:
            self._columns[name] = read_column(name, self.raw(name))
        return self._columns[name]

    def has_values(self, names: Iterable[str]) -> Array:
        """The mask of rows that have a value in each of these columns."""
        complete = np.ones(len(self), dtype=bool)
        for name in names:
            if (missing := self.column(name).missing) is not None:
                complete &= ~missing
        return complete

    def is_single(self, name: str) -> bool:
        """Whether the table stores a column in single precision."""
        if self.column(name).values.dtype.kind != "f":  # also spares arrays beside the table
            return False
        dtype = self.raw(name).dtype
        return bool(dtype.kind == "f" and getattr(dtype, "itemsize", None) == 4)

    def add(self, name: str, values: Any, what: str) -> None:
        """Take in a vector that came beside the table. `what` names it in messages."""
        index = self.index if self.labelled else None
        self._columns[name] = read_column(what, as_series(values, what, self.size, index))

    def absence(self, name: str) -> str:
        """Say that a column is missing, and what probably happened."""
        return f"The table has no column {name!r}. {self._hint(name)}"

    def _hint(self, name: str) -> str:
        names, folded = self.names, {fold(other): other for other in self.names}
        if name in self.index.names:
            return "It is in the index: use data.reset_index()."
        if fold(name) in folded:
            return f"Did you mean {folded[fold(name)]!r}?"
        if any("\0" in other or other.startswith(("ÿþ", "þÿ")) for other in names):
            return "The file looks like UTF-16: read it with encoding='utf-16'."
        if names and names[0].startswith("sep="):
            return "Its first line names the separator: read it with that sep= and skiprows=1."
        for separator in ";\t|, ":
            for other in names:
                parts = [fold(part).strip("\"'") for part in other.split(separator)]
                if len(parts) > 1 and fold(name) in parts and (separator != " " or not names[1:]):
                    return f"It has {show([other])}: read the file with sep={separator!r}."
        if any(isinstance(label, tuple) for label in self._labels.values()):
            return "Its header has several rows: give each column one name."
        if (row := self._row_holding(name)) is not None:
            return (
                f"The name is in row {row}, so the header is further down the file: read it with "
                "skiprows= or header=."
            )
        listing = f"Its columns are {show(names, 12)}."
        if sum(other.startswith("Unnamed: ") for other in names) > 1 or len(names) == 1:
            return f"{listing} If a title is above the header, read the file with skiprows=."
        if 2 * sum(map(text.is_number, names)) >= len(names) > 0:
            return f"{listing} If the file has no header, read it with header=None and names=."
        return f"{did_you_mean(name, names)} {listing}".lstrip()

    def _row_holding(self, name: str) -> int | None:
        distinct = [other for other in self.names[:_HEADER_COLUMNS] if self.names.count(other) == 1]
        for cells in (self.index, *map(self.raw, distinct)):
            for row, cell in enumerate(islice(cells, _HEADER_ROWS)):
                if name in (cell if isinstance(cell, tuple) else re.split("[;\t]", str(cell))):
                    return row + 1
        return None


def as_series(values: Any, what: str, size: int, index: pd.Index | None) -> pd.Series:
    """A vector in the order of the table's rows. A scalar is repeated."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        series = values if index is None else _aligned(values, what, index)
    elif values is None or np.isscalar(values) or not hasattr(values, "__len__"):
        series = pd.Series([values]).repeat(size)
    else:
        series = _vector(values, what)
    if len(series) != size:
        raise DataError(f"{what} has {len(series):,} values, but there are {size:,} rows.")
    return series


def _vector(values: Any, what: str) -> pd.Series:
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow":
        return from_arrow(values)
    if library == "polars":
        return from_polars(values)
    if isinstance(values, np.ndarray):
        if values.ndim != 1 and values.shape[1:] != (1,):
            raise DataError(f"{what} must be one column; it has shape {values.shape}.")
        values = values if np.ma.isMaskedArray(values) else np.asarray(values)
        values = values.reshape(-1).astype(values.dtype.newbyteorder("="), copy=False)
    elif isinstance(values, set | frozenset):
        raise DataError(f"{what} is a set, which has no order. Pass a list or an array.")
    return pd.Series(values, copy=False)


def _aligned(values: pd.Series, what: str, index: pd.Index) -> pd.Series:
    if values.index.equals(index):
        return values
    # Labels 0, 1, 2, ... for just as many rows may be labels, or may be no more than positions.
    counted = len(values) == len(index) and values.index.equals(pd.RangeIndex(len(index)))
    if values.index.is_unique and not counted:
        places = values.index.get_indexer(index)
        if (places >= 0).all():
            return values.iloc[places]
    raise DataError(
        f"The index of {what} differs from that of the other data. To match rows by label, pass "
        "it with .reindex(data.index); to match them by position, with .to_numpy()."
    )


def _open(data: Any) -> tuple[list[Any], Callable[[Any], pd.Series], pd.Index | None, int]:
    """The column labels, a reader of columns, the row labels if any, and the number of rows."""
    library = type(data).__module__.partition(".")[0]
    records = isinstance(data, list) and data and isinstance(data[0], Mapping)
    if records or (isinstance(data, np.ndarray) and data.dtype.names):
        data = pd.DataFrame(data)
    elif isinstance(data, pd.Series) and data.index.inferred_type == "string":  # one row
        data = pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if isinstance(data, pd.DataFrame):
        return data.columns.tolist(), data.__getitem__, data.index, len(data)
    if isinstance(data, Mapping):
        vectors = [v for v in data.values() if hasattr(v, "__len__") and not np.isscalar(v)]
        index = next((v.index for v in vectors if isinstance(v, pd.Series)), None)
        size = len(index) if index is not None else len(vectors[0]) if vectors else 1
        return list(data), lambda key: as_series(data[key], repr(key), size, index), index, size
    if library in ("polars", "pyarrow") and hasattr(data, "shape") and len(data.shape) == 2:
        names = data.columns if library == "polars" else data.column_names
        return list(names), lambda key: _vector(data[key], repr(key)), None, len(data)
    if library in ("dask", "dask_expr"):
        raise DataError(
            "Only hglm.hglm, and the results of its fit on Dask, take a Dask DataFrame. Call "
            ".compute() on it, or to predict use data.map_partitions(results.predict)."
        )
    hint = " Read the file first, as with pandas.read_csv." if isinstance(data, str) else ""
    hint = " Call .collect() on it first." if hasattr(data, "collect") else hint
    raise DataError(
        "The data must be a pandas, polars or Arrow table, or a dict of columns; got a "
        f"{type(data).__name__}.{hint}"
    )
