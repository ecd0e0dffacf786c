"""The user's Dask DataFrame: its rows go to their homes, and answers for them come back."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.distributed.parts import Parts
from hglm.distributed.routing import Router
from hglm.distributed.shuffle import HOME, POSITION, join, shuffle
from hglm.formula.table import Table

_ROW_BITS = 36  # a position is the source partition's number, then the row's within it
_Inspection = tuple[list[int], list[pd.Categorical]]


class Source:
    """Some columns of a Dask DataFrame, partition by partition."""

    lengths: list[int]  # of the partitions, once they have been read

    def __init__(self, data: Any, names: Sequence[str]) -> None:
        table = Table(data._meta)
        frame = data[[table.label(name) for name in names if name in table]]
        self.meta, self.divisions = frame._meta, frame.divisions
        self.parts: Parts[pd.DataFrame] = Parts.of_collection(frame)

    def read(self) -> Parts[pd.DataFrame]:
        """Hold the rows on the workers, with the categories that `compute()` would give them."""
        unknown = [
            name
            for name, column in self.meta.items()
            if isinstance(column.dtype, pd.CategoricalDtype)
            and not dd.utils.has_known_categories(column)
        ]
        held = self.parts.persist()
        self.lengths, found = held.map(partial(_inspect, unknown)).reduce(_join_inspections)
        if not unknown:
            return held
        dtypes = {name: values.dtype for name, values in zip(unknown, found, strict=True)}
        self.meta, self.parts = self.meta.astype(dtypes), self.parts.map(partial(_recode, dtypes))
        return held.map(partial(_recode, dtypes))

    def row(self, position: int) -> pd.DataFrame:
        """Fetch the row at a `POSITION`."""
        number, place = divmod(position, 1 << _ROW_BITS)
        return self.parts.select([number]).map(lambda frame: frame.iloc[[place]]).gather()[0]

    def from_homes(self, results: Parts[pd.DataFrame]) -> Parts[pd.DataFrame]:
        """Lay tables that have a `POSITION` out like this source."""
        return shuffle(results.map(_address_back), len(self.parts)).map(_in_order)

    def collection(self, results: Parts[pd.DataFrame], meta: pd.Series | pd.DataFrame) -> Any:
        """Do the same for tables from `with_positions`, as a lazy collection like `meta`."""
        final = self.from_homes(results).map(partial(without_positions, meta))
        return as_collection(final, meta.iloc[:0].set_axis(self.meta.index), self.divisions)


def to_homes(frames: Parts[pd.DataFrame], router: Router) -> Parts[pd.DataFrame]:
    """Shuffle the partitions of a source. Each home has its rows in the table's order."""
    return shuffle(frames.map(partial(_address, router), range(len(frames))), router.n_homes)


def places(positions: Array) -> Array:
    """Give the places of some rows within their source partition."""
    return positions & ((1 << _ROW_BITS) - 1)


def with_positions(answer: pd.Series | pd.DataFrame, positions: Array) -> pd.DataFrame:
    """Prepare an answer for some rows to travel back."""
    table = pd.DataFrame(answer)
    return table.set_axis(range(table.shape[1]), axis=1).assign(**{POSITION: positions})


def without_positions(meta: pd.Series | pd.DataFrame, table: pd.DataFrame) -> Any:
    """Undo `with_positions`."""
    if isinstance(meta, pd.Series):
        return table[0].rename(meta.name)
    return table.drop(columns=POSITION).set_axis(meta.columns, axis=1)


def as_collection(parts: Parts[Any], meta: Any, divisions: Sequence[Any] = (None,)) -> Any:
    """Make a Dask DataFrame or Series of these partitions, with their dtypes left alone."""
    known = None if divisions[0] is None else divisions
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(parts.to_delayed(), meta, divisions=known, verify_meta=False)


def _inspect(names: list[str], frame: pd.DataFrame) -> _Inspection:
    return [len(frame)], [frame[name].astype("category").array[:0] for name in names]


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
    positions = (number << _ROW_BITS) + np.arange(len(frame), dtype=np.int64)
    return frame.assign(**{POSITION: positions, HOME: router.homes(Table(frame))})


def _address_back(result: pd.DataFrame) -> pd.DataFrame:
    return result.assign(**{HOME: result[POSITION].to_numpy() >> _ROW_BITS})


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    return join([frame])
