"""A new table's column in the dtype that the fit saw, so that a term computes the same from it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from hglm.errors import DataError
from hglm.formula.columns import as_numbers, is_numeric, is_time, is_whole
from hglm.formula.labels import (
    EXACT_INTEGERS,
    as_index,
    as_text,
    as_written,
    factorize,
    match,
    meaning,
    show,
)


def prototype(values: pd.Series, is_single: bool, is_label: bool) -> pd.Index:
    """What to remember of a column: its dtype, and its labels if it is text or they are floats."""
    if values.dtype.kind == "f":
        labels = values.unique() if is_label else []
        return pd.Index(labels, dtype=np.float32 if is_single else np.float64)
    if values.dtype.kind in "iub" or is_time(values) or hasattr(values, "cat"):
        return as_index(values.array[:0].copy())
    return as_index(values.unique())


def conform(values: pd.Series, is_single: bool, fitted: pd.Index, name: str) -> pd.Series:
    """The values in the dtype of `fitted`. Labels that it lacks become its last categories."""
    if isinstance(fitted, pd.CategoricalIndex):
        codes, labels = factorize(values, name)
        places = match(fitted.categories, labels)
        unseen = labels[places < 0]
        places[places < 0] = len(fitted.categories) + np.arange(len(unseen))
        categories = fitted.categories.append(unseen) if len(unseen) else fitted.categories
        return pd.Series(pd.Categorical.from_codes(places[codes], categories, fitted.ordered))
    if is_numeric(fitted):
        return _as_fitted_numbers(values, is_single, fitted, name)
    if values.dtype == fitted.dtype:
        return values
    codes, labels = factorize(values, name)
    if is_time(fitted):
        return pd.Series(_as_fitted_times(labels, fitted, name)[codes])
    spell = as_text if fitted.inferred_type == "string" else lambda label: label
    pairs = zip(match(fitted, labels), labels, strict=True)
    respelt = as_index([spell(label) if place < 0 else fitted[place] for place, label in pairs])
    return pd.Series(respelt[codes])


def _as_fitted_numbers(
    values: pd.Series, is_single: bool, fitted: pd.Index, name: str
) -> pd.Series:
    dtype = fitted.dtype
    if values.dtype == dtype and not is_single:
        return values
    if dtype.kind == "b":
        codes, labels = factorize(values, name)
        if ((places := match(pd.Index([False, True]), labels)) >= 0).all():
            return pd.Series(places[codes] == 1)
        return pd.Series(as_numbers(values, name))
    try:
        numbers = as_numbers(values, name)
    except DataError:  # they may be labels, as of a new group in factor(g)
        return values
    if dtype.kind != "f" and is_whole(numbers).all():
        return pd.Series(numbers.astype(np.int64))
    if dtype.kind != "f" and np.abs(numbers).max() >= EXACT_INTEGERS:  # floats have lost digits
        return values
    if is_single != (dtype == np.float32):  # 0.1 in single precision is not 0.1 in double
        with np.errstate(over="ignore"):
            single = numbers.astype(np.float32)
        written, known = as_written(single), fitted.astype(float)
        places = match(known, as_index(numbers))
        numbers = written if is_single else np.where(written == numbers, single, numbers)
        numbers[places >= 0] = known[places[places >= 0]]
    return pd.Series(numbers)


def _as_fitted_times(labels: pd.Index, fitted: pd.Index, name: str) -> pd.Index:
    if labels.dtype == fitted.dtype:
        return labels
    with suppress(TypeError, ValueError):
        if fitted.dtype.kind != "M":
            if labels.inferred_type == "string" or labels.dtype.kind == fitted.dtype.kind == "m":
                return labels.astype(fitted.dtype)
        elif all(isinstance(meaning(label), pd.Timestamp) for label in labels):
            times = list(map(meaning, labels))
            if all((time.tz is None) == (fitted.tz is None) for time in times):
                return pd.to_datetime(times, utc=fitted.tz is not None).astype(fitted.dtype)
    raise DataError(
        f"{name!r} had the dtype {fitted.dtype} in the fit, and {show(labels, 3)} cannot be read "
        "as that. Convert the column, with a time zone only if the fit's had one."
    )
