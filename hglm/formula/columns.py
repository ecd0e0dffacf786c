"""One column of any dtype as plain values and a mask of the missing ones."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataError, LimitError
from hglm.formula import text
from hglm.formula.labels import (
    EXACT_INTEGERS,
    as_index,
    as_text,
    distinct_values,
    factorize,
    match,
    show,
)

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


@dataclass(frozen=True)
class Column:
    """Floats, integers, booleans, times, categories or labels. Missing rows hold any value."""

    name: str
    values: Any  # a NumPy or pandas array
    missing: Array | None = None
    note: str | None = None

    def take(self, rows: Array | None) -> pd.Series:
        """The values in some complete rows, or in all."""
        values = self.values if rows is None else self.values[rows]
        # A missing value turns whole numbers into floats, which would rename the level 2 as 2.0.
        if self.missing is not None and values.dtype == np.float64 and is_whole(values).all():
            values = values.astype(np.int64)
        return pd.Series(values, copy=False)


@dataclass(frozen=True)
class Covariate:
    """A column in the fitted rows: a number for each, or a position among `levels`."""

    values: Array
    levels: pd.Index | None = None
    is_factor: bool = False  # if not, any levels are times

    def take(self, rows: Array | slice) -> Any:
        return self.values[rows] if self.levels is None else self.levels[self.values[rows]]

    def like(self, known: Covariate, name: str) -> Covariate:
        """Code these rows as the column is coded in a table that they are a part of."""
        if known.levels is None:
            return Covariate(np.asarray(self.take(slice(None)), float))
        if not known.is_factor:
            return Covariate(self.values, self.levels)
        own = self.as_factor()
        assert own.levels is not None
        if (places := match(known.levels, own.levels)[own.values]).min() < 0:
            raise LimitError(
                f"{name!r} has too many distinct labels to list. Compute the terms that use it as "
                "columns, and fit the model again."
            )
        return Covariate(places, known.levels, True)

    def as_factor(self) -> Covariate:
        if self.levels is not None:
            return Covariate(self.values, self.levels, True)
        levels, codes = np.unique(self.values, return_inverse=True)
        levels = levels.astype(int) if is_whole(levels).all() else levels
        return Covariate(codes, pd.Index(levels), True)

    def mean(self, weights: Array | None) -> pd.Index:
        if self.levels is None:
            return pd.Index([np.average(self.values, weights=weights)])
        span = (self.levels[-1] - self.levels[0]) or pd.Timedelta(1)
        shares = np.asarray((self.levels - self.levels[0]) / span)[self.values]
        return pd.Index([self.levels[0] + span * np.average(shares, weights=weights)])


def is_whole(values: Array) -> Array:
    """Which floats are exact integers."""
    return np.asarray((values == np.rint(values)) & (np.abs(values) < EXACT_INTEGERS))


def read_column(name: str, series: pd.Series) -> Column:
    """Find the missing values of a column and give it a plain dtype."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return read_column(name, from_arrow(series.array.__arrow_array__()))
    if isinstance(dtype, pd.SparseDtype):
        return read_column(name, series.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        labels, codes = dtype.categories, series.array.codes
        texts = () if labels.dtype.kind in "fiub" else labels.tolist()
        blank = [isinstance(label, str) and not label.strip() for label in texts]
        absent = np.array([*blank, True])[codes] if any(blank) else codes < 0
        return Column(name, series.array, _if_any(absent))
    if dtype.kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    if dtype.kind in "fiub":
        plain = {"f": np.float64, "b": np.bool_}.get(dtype.kind, np.int64)
        if dtype.kind == "u" and dtype.itemsize == 8 and (series >= 2**63).any():
            plain = np.uint64
        values: Array
        if isinstance(dtype, np.dtype):
            values, missing = np.ascontiguousarray(series.to_numpy(), dtype=plain), None
        else:
            values = series.to_numpy(dtype=plain, na_value=np.nan if dtype.kind == "f" else 0)
            missing = series.isna().to_numpy()
        return Column(name, values, _if_any(np.isnan(values) if dtype.kind == "f" else missing))
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return Column(name, series.array, _if_any(series.isna().to_numpy()))
    return _read_objects(name, series)


def from_arrow(values: Any) -> pd.Series:
    """An Arrow array in pandas' own dtypes. Integers and booleans stay so beside nulls."""
    import pyarrow as pa

    def nullable(kind: Any) -> Any:
        if pa.types.is_integer(kind):
            return pd.UInt64Dtype() if kind == pa.uint64() else pd.Int64Dtype()
        return pd.BooleanDtype() if pa.types.is_boolean(kind) else None

    if pa.types.is_run_end_encoded(values.type):
        values = pa.array(values.to_pylist(), values.type.value_type)
    return values.to_pandas(types_mapper=nullable if values.null_count else None)


def from_polars(values: Any) -> pd.Series:
    """A polars Series in pandas' dtypes, without needing pyarrow."""
    dtype, kind = values.dtype, str(values.dtype.base_type())
    if kind == "Enum":
        return pd.Series(pd.Categorical(values.to_list(), dtype.categories.to_list(), ordered=True))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(values.to_list()))
    has_twin = dtype.is_integer() and not kind.endswith("128") and not values.null_count()
    if dtype.is_float() or has_twin:
        return pd.Series(values.to_numpy())
    return pd.Series(values.to_list(), dtype=object)


def _if_any(missing: Array | None) -> Array | None:
    return missing if missing is not None and missing.any() else None


def _read_objects(name: str, series: pd.Series) -> Column:
    try:
        codes, distinct = distinct_values(series)
    except TypeError:
        raise DataError(f"{name!r} holds lists or arrays. Give each cell one value.") from None
    labels = np.asarray(distinct, dtype=object)
    absent, note = np.zeros(len(labels), dtype=bool), None
    kind = pd.api.types.infer_dtype(labels)
    has_text = kind.startswith("mixed") and any(isinstance(label, str) for label in labels)
    if kind == "string" or (has_text and all(isinstance(v, str | Real | Decimal) for v in labels)):
        levels, absent, note = _read_text(name, labels.tolist(), mixed=has_text)
    elif kind != "integer" and (kind in _NUMBERS or all(isinstance(v, Real) for v in labels)):
        levels = as_index(labels.astype(bool if kind == "boolean" else float))
        absent = levels.isna()
    else:
        levels = as_index(labels.tolist())
        if kind == "date":
            levels = pd.DatetimeIndex(levels)
    if absent.all():
        everywhere = np.full(len(series), True)
        return Column(name, np.full(len(series), np.nan), _if_any(everywhere))
    missing = np.append(absent, True)[codes]
    values = levels.to_numpy() if is_numeric(levels) else levels.array
    places = np.where(missing, np.argmin(absent), codes)
    return Column(name, values.take(places), _if_any(missing), note)


def _read_text(name: str, labels: list[Any], mixed: bool) -> tuple[pd.Index, Array, str | None]:
    """Blanks are missing. So are NA and its like, where all the other labels are numbers."""
    texts = list(map(as_text, labels)) if mixed else labels
    stripped = [label.strip() for label in texts]
    markers = np.array([label in text.MARKERS for label in stripped])
    if mixed or markers.any():
        rest = [label for label, marker in zip(texts, markers, strict=True) if not marker]
        if rest and all(map(text.is_number, rest)):
            marked = f", with {show(np.array(texts)[markers])} as missing" if markers.any() else ""
            if text.are_codes(rest):
                return as_index(texts), markers, marked and f"{name!r} was read as text{marked}."
            numbers = np.zeros(len(texts))
            numbers[~markers] = text.parse_numbers(rest)
            text.check_points(name, [label for label in labels if isinstance(label, str)])
            levels = as_index(numbers.astype(np.int64) if is_whole(numbers).all() else numbers)
            return levels, markers, f"The text in {name!r} was read as numbers{marked}."
    return as_index(texts), np.array([not label for label in stripped]), None


def is_numeric(values: Any) -> bool:
    """Whether the dtype is one of real numbers or booleans."""
    return bool(values.dtype.kind in "fiub")


def is_time(values: pd.Series) -> bool:
    """Whether the values are dates, periods or durations."""
    return values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype)


def as_numbers(values: pd.Series, name: str) -> Array:
    """The values as floats, or an error that says why they are not numbers."""
    if is_numeric(values):
        return np.asarray(values.to_numpy(dtype=np.float64))
    if is_time(values):
        days = f"data[{name!r}]"
        days = days if values.dtype.kind == "m" else f"({days} - start)"
        raise DataError(
            f"{name!r} holds dates or durations, which have no unit as numbers. Add a column of "
            f"days, such as {days}.dt.days, or write C({name}) for one level for each value."
        )
    codes, levels = factorize(values, name)
    if is_numeric(levels):
        return np.asarray(levels.to_numpy(dtype=np.float64)[codes])
    texts = [str(level) for level in levels.tolist()]
    if not all(map(text.is_number, texts)):
        raise text.not_numbers(name, texts)
    text.check_points(name, texts)
    return np.asarray(text.parse_numbers(texts)[codes])


def is_factor(values: pd.Series, name: str, *, is_whole_table: bool = True) -> bool:
    """Whether a covariate that is not wrapped in `C` is a factor."""
    if is_numeric(values) or is_time(values):
        return False
    if isinstance(values.dtype, pd.CategoricalDtype | pd.IntervalDtype):
        return True
    counts = count_labels(values, name)
    if text.means_numbers(name, list(counts)):
        return False
    if is_whole_table:
        text.check_stray_words(name, counts)
    return True


def count_labels(values: pd.Series, name: str) -> Counter[str]:
    """How often each label occurs, by its text."""
    codes, levels = factorize(values, name)
    counts: Counter[str] = Counter()
    for level, count in zip(levels.tolist(), np.bincount(codes).tolist(), strict=True):
        counts[str(level)] += count
    return counts
