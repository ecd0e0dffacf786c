"""Values for the rows of a table: each row goes to the partition that holds its group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from hglm.distributed.partition import Partition, Session
from hglm.distributed.parts import Parts, catch_warnings, replay
from hglm.distributed.posterior import PartitionedPosterior
from hglm.distributed.shuffle import POSITION, join
from hglm.distributed.source import Source, to_homes, with_positions, without_positions
from hglm.distributed.split import Split
from hglm.errors import DataError
from hglm.formula.rows import variables
from hglm.formula.table import Table, as_series
from hglm.results.backend import MemoryRows, Question, check_rows


class PartitionedRows:
    """Meets `Rows` for the fitted rows, a Dask DataFrame, or a table in memory."""

    def __init__(
        self, split: Split, posterior: PartitionedPosterior, data: Any, options: Mapping[str, Any]
    ) -> None:
        check_rows(data, options)
        self._split, self._session, self._data = split, posterior.session, data
        self._options, encoder, key = dict(options), split.layout.pilot.encoder, split.nesting.key
        named = [options[o] for o in ("offset", "exposure") if isinstance(options.get(o), str)]
        self._names = list(dict.fromkeys([*encoder.variables, *variables(key), *named]))
        self._uses_effects = options.get("effects", True) and not options.get("marginal")
        self.is_lazy = data is None or isinstance(data, dd.DataFrame)
        self.index: pd.Index | None = None
        vectors = {
            option: options[option]
            for option in ("offset", "exposure", "var_weights")
            if not pd.api.types.is_scalar(options.get(option))
        }
        if not self.is_lazy:
            table = Table(data)
            self._data, self.index = _as_frame(table, self._names, vectors), table.index
        elif vectors:
            raise DataError(
                f"For rows on Dask, {next(iter(vectors))} cannot be an array. Put it in the table, "
                "under the name that the fit used."
            )
        if data is not None:  # ask about no rows, so that absent columns are refused at once
            empty = data._meta if self.is_lazy else pd.DataFrame(columns=table.names)
            trial = self._options | dict.fromkeys(vectors, np.zeros(0))
            MemoryRows(posterior.population, encoder, empty, trial)
            for name in variables(key) if self._uses_effects and encoder.groups else ():
                Table(empty).require(name)  # to find the row's home, even if it has no effect

    def answer(self, question: Question, columns: Sequence[Any] | None = None) -> Any:
        split, ask = self._split, partial(_answer, self._session, question, columns, self._options)
        meta = pd.Series([], dtype=float)
        if columns is not None:
            meta = pd.DataFrame(columns=pd.Index(columns), dtype=float)
        partitions = split.layout.partitions
        if self._data is None:
            return split.source.collection(partitions.map(ask), meta)
        if self.is_lazy:
            source = Source(self._data, self._names)
            answers = partitions.select(split.hosts).map(ask, to_homes(source.parts, split.router))
            return source.collection(self._checked(answers, source.parts), meta)

        frame = self._data
        hosts = np.array(split.hosts)[split.router.homes(Table(frame))]
        pieces = dict(list(frame.groupby(hosts))) or {0: frame}
        answers = partitions.select(pieces).map(partial(catch_warnings, ask), pieces.values())
        tables, caught = zip(*self._checked(answers, Parts.of([frame])).gather(), strict=True)
        replay([warning for each in caught for warning in each])
        return without_positions(meta, join(list(tables))).set_axis(frame.index)

    def _checked(self, answers: Parts[Any], rows: Parts[pd.DataFrame]) -> Parts[Any]:
        """Hold the answers back until no row is known to straddle two partitions."""
        nesting = self._split.nesting
        if not (nesting.implicit and self._uses_effects):
            return answers
        moved = nesting.moved(self._split.router.scope, rows)
        return answers.map(nesting.unless_moved, moved.select([0] * len(answers)))


def _as_frame(table: Table, names: list[str], vectors: Mapping[str, Any]) -> pd.DataFrame:
    index = table.index if table.labelled else None
    columns = {name: table.raw(name) for name in names if name in table}
    columns |= {f"`{o}`": as_series(value, o, len(table), index) for o, value in vectors.items()}
    frame = pd.DataFrame({name: column.reset_index(drop=True) for name, column in columns.items()})
    return frame.assign(**{POSITION: np.arange(len(table))}).set_axis(table.index)


def _answer(
    session: Session,
    question: Question,
    columns: Sequence[Any] | None,
    options: dict[str, Any],
    partition: Partition,
    frame: Any = None,
) -> pd.DataFrame:
    positions = partition.positions
    if frame is not None:
        positions = frame[POSITION].to_numpy()
        options = options | {o: frame[f"`{o}`"].to_numpy() for o in options if f"`{o}`" in frame}
    rows = MemoryRows(partition.posterior(session), partition.encoder, frame, options)
    return with_positions(rows.answer(question, columns), positions)
