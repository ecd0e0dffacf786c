"""Put another response into the partitions, from a Dask collection laid out like the table."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hglm.distributed.coding import Coding
from hglm.distributed.gather import join_partitions
from hglm.distributed.layout import Layout
from hglm.distributed.origin import find_origin
from hglm.distributed.partition import Partition
from hglm.distributed.parts import Parts
from hglm.distributed.shuffle import HOME, POSITION, join, shuffle
from hglm.distributed.source import places, with_positions
from hglm.distributed.split import Split
from hglm.errors import DataError
from hglm.likelihood.local import Origin

_COUNT, _PARTITION, _ROW = "`count`", "`partition`", "`row`"
_MISMATCH = (
    "The new response does not have the partitions and the index of the fitted table. Give a "
    "column of simulate(), or of the Dask DataFrame that was fitted."
)


def with_response(split: Split, response: Any) -> Layout:
    """The response has a value for each row of the table, each fitted row, or each observation."""
    source, layout = split.source, split.layout
    if response.npartitions != len(source.parts):
        raise DataError(_MISMATCH)
    values = Parts.of_collection(response)

    def build() -> Parts[Partition]:
        partitions = layout.partitions
        fitted = source.from_homes(partitions.map(_fitted_rows, range(len(partitions))))
        sent = shuffle(fitted.map(_address, values, source.lengths), len(partitions))
        return partitions.map(_renewed, sent)

    renewed = layout.with_partitions(build)
    sample = renewed.partitions.joined(partial(_start, split.coding, layout.pilot), [layout.sample])
    return replace(renewed, origin=sample.gather()[0])


def _start(coding: Coding, pilot: Partition, partitions: list[Partition]) -> Origin:
    return find_origin(coding, join_partitions(partitions, pilot, coding.outline)[0])[0]


def _fitted_rows(partition: Partition, number: int) -> pd.DataFrame:
    counts = 1.0 if (weights := partition.design.freq_weights) is None else weights
    columns = {POSITION: partition.positions, _PARTITION: number, _COUNT: counts}
    columns[_ROW] = np.arange(len(partition.positions))
    return pd.DataFrame(columns, partition.design.index)


def _address(fitted: pd.DataFrame, values: Any, length: int) -> pd.DataFrame:
    counts = np.rint(fitted[_COUNT].to_numpy()).astype(np.intp)
    repeated = fitted.take(np.arange(len(fitted)).repeat(counts * (counts.sum() == len(values))))
    choices = [(fitted, values), (repeated, values)]
    if len(values) == length:
        choices.append((fitted, values.take(places(fitted[POSITION].to_numpy()))))
    for rows, own in choices:
        if rows.index.equals(own.index) and len(rows) >= len(fitted):
            table = with_positions(own, rows[_ROW].to_numpy())
            return table.assign(**{HOME: rows[_PARTITION].to_numpy()})
    raise DataError(_MISMATCH)


def _renewed(partition: Partition, frame: pd.DataFrame) -> Partition:
    values = join([frame]).drop(columns=POSITION)
    return partition.with_response(*partition.encoder.response(values))
