"""Shuffle rows so that each outermost group is in one partition, its *home*; and shuffle back."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from pandas.util import hash_array

from hglm._support.typing import Array
from hglm.distributed.parts import Parts
from hglm.errors import FormulaError
from hglm.formula.columns import is_numeric
from hglm.formula.evaluate import Scope
from hglm.formula.labels import as_text, fold, meaning
from hglm.formula.parse import Term
from hglm.formula.rows import Rows, variables
from hglm.formula.table import Table

# Columns that travel with the rows, under names that no formula can spell.
POSITION, _LABEL, _HOME = "`position`", "`label`", "`home`"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.A)
_ROW_BITS = 36  # a position is the source partition's number, then the row's within it
_Inspection = tuple[int, list[pd.Categorical]]


def hash_labels(key: Term, rows: Rows, *, exact: bool = False) -> Array:
    """Hash each row's labels, with 7, 7.0 and "7" as one. Unless `exact`, so are lookalikes."""
    hashes = np.zeros(len(rows), np.uint64)
    for expression in key if len(rows) else ():
        fresh = Scope(rows.scope.context)
        if expression.code and fresh.next_call(expression, rows.inputs(expression)):
            raise FormulaError(
                f"The group {expression.name} depends on the whole table, so rows cannot be sent "
                "to it one partition at a time. Compute it as a column."
            )
        codes, labels = Rows(rows.table, rows.mask, fresh).labels(expression)
        hashes = hash_array(hashes ^ _hash_distinct(labels, exact)[codes], categorize=False)
    return hashes


def _hash_distinct(labels: pd.Index, exact: bool) -> Array:
    if exact:
        return np.asarray(hash_array(np.array(list(map(as_text, labels.tolist())), dtype=object)))
    if is_numeric(labels):
        return _hash_numbers(labels.to_numpy(dtype=float))
    texts = np.array(list(map(_loose_text, labels.tolist())), dtype=object)
    numbers = np.array([float(t) if _NUMBER.fullmatch(t) else np.nan for t in texts])
    return np.asarray(np.where(np.isnan(numbers), hash_array(texts), _hash_numbers(numbers)))


def _hash_numbers(numbers: Array) -> Array:
    """A fraction hashes as its float32 does, since the two are one label."""
    with np.errstate(over="ignore"):
        single = np.where(numbers == np.rint(numbers), numbers, numbers.astype(np.float32))
    return np.asarray(hash_array(single + 0.0))


def _loose_text(label: Any) -> str:
    value = meaning(label)
    if getattr(value, "tz", None) is not None:
        value = value.tz_convert(None)
    return fold(int(value) if isinstance(value, bool) else value)


@dataclass(frozen=True)
class Router:
    """Knows the home of any row, in the fitted table or a new one."""

    key: Term  # its labels are shared by all the rows that share any effect
    scope: Scope
    n_homes: int

    def homes(self, table: Table) -> Array:
        """Give each row's home. Rows that name no group are dealt out in turn."""
        homes, names = np.arange(len(table)) % self.n_homes, variables(self.key)
        if names and all(name in table for name in names):
            rows = Rows.complete(table, names, self.scope)
            homes[rows.mask] = hash_labels(self.key, rows) % np.uint64(self.n_homes)
        return homes


class Source:
    """Some columns of a Dask DataFrame, partition by partition."""

    def __init__(self, data: Any, names: Sequence[str]) -> None:
        table = Table(data._meta)
        frame = data[[table.label(name) for name in names if name in table]]
        self.meta, self.divisions = frame._meta, frame.divisions
        with dask.config.set({"optimization.tune.active": False}):
            items = frame.to_delayed()
        if len(items) != frame.npartitions:  # the optimiser merged files, and results must line up
            items = frame.to_delayed(optimize_graph=False)
        self.parts: Parts[pd.DataFrame] = Parts(items)

    def inspect(self) -> int:
        """Count the rows, and give all partitions the categories that `compute()` would."""
        unknown = [
            name
            for name, column in self.meta.items()
            if isinstance(column.dtype, pd.CategoricalDtype)
            and not dd.utils.has_known_categories(column)
        ]
        n_rows, found = self.parts.map(partial(_inspect, unknown)).reduce(_join_inspections)
        if unknown:
            dtypes = {name: values.dtype for name, values in zip(unknown, found, strict=True)}
            self.meta = self.meta.astype(dtypes)
            self.parts = self.parts.map(partial(_recode, dtypes))
        return n_rows

    def row(self, position: int) -> pd.DataFrame:
        """Fetch the row at a `POSITION`."""
        number, place = divmod(position, 1 << _ROW_BITS)
        return self.parts.select([number]).map(lambda frame: frame.iloc[[place]]).gather()[0]

    def to_homes(self, router: Router) -> Parts[pd.DataFrame]:
        """Shuffle the rows. Each home has them in the table's order, with their index."""
        sent = self.parts.map(partial(_address, router), range(len(self.parts)))
        meta = _address(router, self.meta, 0)
        arrived = _shuffle(sent, meta, [*range(router.n_homes), router.n_homes - 1])
        return arrived.map(partial(_unpack, self.meta.index.name))

    def from_homes(self, results: Parts[pd.DataFrame], meta: pd.Series | pd.DataFrame) -> Any:
        """Lay tables that have a `POSITION` out like this source, as a lazy collection."""
        empty = pd.DataFrame(meta).set_axis(self.meta.index).assign(**{POSITION: 0})
        divisions = [number << _ROW_BITS for number in range(len(self.parts) + 1)]
        arrived = _shuffle(results.map(_pack), _pack(empty), divisions)
        final = arrived.map(partial(_finish, self.meta.index.name, meta))
        return as_collection(final, meta.set_axis(self.meta.index), self.divisions)


def as_collection(parts: Parts[Any], meta: Any, divisions: Sequence[Any] = (None,)) -> Any:
    """Make a Dask DataFrame or Series of these partitions, with their dtypes left alone."""
    known = None if divisions[0] is None else divisions
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(list(parts.items), meta, divisions=known, verify_meta=False)


def shuffle_options() -> dict[str, str]:
    """Shuffle by tasks unless told otherwise: that keeps every dtype, which Arrow does not."""
    return {"shuffle_method": dask.config.get("dataframe.shuffle.method", None) or "tasks"}


def _shuffle(parts: Parts[Any], meta: pd.DataFrame, divisions: list[int]) -> Parts[pd.DataFrame]:
    frame = as_collection(parts, meta)
    return Parts(frame.set_index(_HOME, divisions=divisions, **shuffle_options()).to_delayed())


def _inspect(names: list[str], frame: pd.DataFrame) -> _Inspection:
    return len(frame), [frame[name].astype("category").array[:0] for name in names]


def _join_inspections(left: _Inspection, right: _Inspection) -> _Inspection:
    return left[0] + right[0], [
        pd.Categorical([], a.categories.append(b.categories).unique(), a.ordered)
        if len(a.categories) and len(b.categories)
        else max(a, b, key=lambda values: len(values.categories))
        for a, b in zip(left[1], right[1], strict=True)
    ]


def _recode(dtypes: dict[str, pd.CategoricalDtype], frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, dtype in dtypes.items():  # astype would keep the old order of the same categories
        values = frame[name].astype("category").array
        frame[name] = values.set_categories(dtype.categories, ordered=dtype.ordered)
    return frame


def _address(router: Router, frame: pd.DataFrame, number: int) -> pd.DataFrame:
    extra = {
        POSITION: (number << _ROW_BITS) + np.arange(len(frame), dtype=np.int64),
        _LABEL: frame.index.to_flat_index().array,
        _HOME: router.homes(Table(frame)),
    }
    return frame.reset_index(drop=True).assign(**extra)


def _pack(result: pd.DataFrame) -> pd.DataFrame:
    extra = {_LABEL: result.index.array, _HOME: result[POSITION].to_numpy()}
    # A Series gives the column 0, and Dask's shuffle keeps only names that are text.
    return result.reset_index(drop=True).rename(columns=str).assign(**extra)


def _unpack(index_name: Any, frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.iloc[np.argsort(frame[POSITION].to_numpy(), kind="stable")]
    return frame.set_index(_LABEL).rename_axis(index_name)


def _finish(index_name: Any, meta: pd.Series | pd.DataFrame, frame: pd.DataFrame) -> Any:
    frame = _unpack(index_name, frame).drop(columns=POSITION)
    return frame if isinstance(meta, pd.DataFrame) else frame.iloc[:, 0].rename(meta.name)
