"""Read a user's symmetric matrix, in any of its usual forms, together with its labels."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hglm._support.typing import Array
from hglm.errors import DataError

# Relative to the largest entry. Single precision, or a file of rounded numbers, passes.
_ASYMMETRY = 1e-6
_MOST_LISTED = 5  # labels in a message


def symmetric_matrix(matrix: Any, labels: Any, what: str) -> tuple[pd.Index, sparse.csr_array]:
    """Return the labels and a checked sparse copy of a matrix that errors will call `what`."""
    frame_labels = None
    if isinstance(matrix, pd.DataFrame):
        frame_labels, matrix = _aligned_frame(matrix, what)
    values = _square_numbers(matrix, what)
    size = values.shape[0]
    if labels is None:
        index = pd.RangeIndex(size) if frame_labels is None else frame_labels
    else:
        index = distinct_labels(labels, f"labels of the {what}")
        if len(index) != size:
            raise DataError(
                f"The {what} has {size} rows but {len(index)} labels. Give one label for each row."
            )
        if frame_labels is not None:
            order = positions(frame_labels, index)
            if (order < 0).any():
                raise DataError(
                    f"labels= holds {some(index[order < 0])}, which the {what} does not have "
                    "among its own labels. Leave labels= out, or relabel the DataFrame."
                )
            values = values[order][:, order]
    _check_entries(values, index, what)
    return index, sparse.csr_array((values + values.T) / 2)


def distinct_labels(labels: Any, what: str) -> pd.Index:
    """Return the labels as an index, if none is missing or repeated."""
    if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
        raise DataError(f"The {what} must be a list, in order; got {type(labels).__name__}.")
    index = pd.Index(list(labels), tupleize_cols=False)
    if index.hasnans:
        raise DataError(f"Some of the {what} are missing. Give every level a label.")
    if index.has_duplicates:
        repeated = some(index[index.duplicated()].unique())
        raise DataError(f"The {what} repeat {repeated}. Give each level once.")
    return index


def as_text(labels: Iterable[Any]) -> pd.Index:
    """Spell labels so that 7, 7.0 and "7" agree, as a round trip through a file requires."""
    whole = (
        int(label) if isinstance(label, float | np.floating) and label.is_integer() else label
        for label in labels
    )
    text = pd.Index([str(label).strip() for label in whole], dtype=object)
    return pd.Index(text.str.replace(r"^(-?\d+)\.0$", r"\1", regex=True), dtype=object)


def positions(labels: pd.Index, wanted: pd.Index) -> Array:
    """Return where each wanted label is, by value or else by its spelling; −1 if nowhere."""
    found: Array = labels.astype(object).get_indexer(wanted.astype(object))
    if (found < 0).any() and (text := as_text(labels)).is_unique:
        return np.where(found < 0, text.get_indexer(as_text(wanted)), found)
    return found


def some(labels: pd.Index) -> str:
    """List the first few labels, for a message."""
    shown, rest = ", ".join(map(repr, labels[:_MOST_LISTED].tolist())), len(labels) - _MOST_LISTED
    return f"{shown} and {rest} more" if rest > 0 else shown


def is_numbered(axis: pd.Index) -> bool:
    """Tell whether an axis has only the numbers that pandas gives it by default."""
    return isinstance(axis, pd.RangeIndex) and axis.equals(pd.RangeIndex(len(axis)))


def _aligned_frame(frame: pd.DataFrame, what: str) -> tuple[pd.Index | None, Any]:
    """Return the labels of a frame, if it has any, and its values with columns in row order."""
    if frame.shape[0] != frame.shape[1]:
        raise DataError(
            f"The {what} must be square, but has {frame.shape[0]} rows and {frame.shape[1]} "
            "columns. If a column holds the labels, make it the index (index_col=0 in read_csv)."
        )
    rows = distinct_labels(frame.index, f"row labels of the {what}")
    columns = distinct_labels(frame.columns, f"column labels of the {what}")
    order = positions(columns, rows)
    labels: pd.Index | None
    if is_numbered(frame.columns) and is_numbered(frame.index):
        labels = None
    elif (order >= 0).all():
        labels, frame = rows, frame.iloc[:, order]
    elif is_numbered(frame.index) or is_numbered(frame.columns):
        labels = columns if is_numbered(frame.index) else rows
    else:
        raise DataError(
            f"The row and column labels of the {what} do not match: {some(rows[order < 0])} "
            f"only in the rows, {some(columns[positions(rows, columns) < 0])} only in the "
            "columns. Give both the same labels."
        )
    if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in frame.dtypes):
        return labels, frame.sparse.to_coo() if frame.size else frame.to_numpy()
    values = frame.to_numpy()
    return labels, np.where(pd.isna(values), np.nan, values) if values.dtype == object else values


def _square_numbers(matrix: Any, what: str) -> sparse.csr_array:
    try:
        given = matrix if sparse.issparse(matrix) else np.asarray(matrix)
        if given.dtype.kind == "c":
            raise TypeError("its entries are complex")
        given = given.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The {what} must be a DataFrame, an array or a sparse matrix of real numbers: {error}."
        ) from error
    if given.ndim != 2 or given.shape[0] != given.shape[1] or given.shape[0] == 0:
        raise DataError(f"The {what} must be square and not empty, but has shape {given.shape}.")
    values = sparse.csr_array(given)
    values.sum_duplicates()
    return values


def _check_entries(values: sparse.csr_array, labels: pd.Index, what: str) -> None:
    if not np.isfinite(values.data).all():
        entries = values.tocoo()
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        where = some(labels[[entries.row[first], entries.col[first]]])
        raise DataError(
            f"The {what} has missing or infinite entries, the first at ({where}). "
            "Fill both triangles, with 0 where two levels are unrelated."
        )
    difference = abs(values - values.T).tocoo()
    if difference.nnz and difference.data.max() > _ASYMMETRY * np.abs(values.data).max():
        worst = difference.data.argmax()
        i, j = difference.row[worst], difference.col[worst]
        raise DataError(
            f"The {what} is not symmetric: entry ({some(labels[[i, j]])}) is {values[i, j]:.8g} "
            f"but its mirror image is {values[j, i]:.8g}. Fill both triangles alike, and do not "
            "standardise the rows."
        )
