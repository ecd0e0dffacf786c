"""Predict for a new table: each row goes to the partition that holds its group."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd

from hglm._support.options import Checked, check_alpha
from hglm.distributed.local import Fit, LocalResults
from hglm.distributed.parts import Parts, catch_warnings, replay
from hglm.distributed.routing import POSITION, Source
from hglm.distributed.split import Split
from hglm.errors import DataError, ModelError
from hglm.formula.rows import variables
from hglm.formula.table import Table, as_series

# From a partition's results, some rows or None for its own, and options, to a value for each row.
Question = Callable[..., pd.Series | pd.DataFrame]
_OF_NEW_ROWS = ("offset", "exposure", "groups", "exog_re")


class Rows:
    """The rows of a prediction: the fitted ones, a Dask DataFrame, or a table in memory."""

    def __init__(self, split: Split, data: Any, options: Mapping[str, Any]) -> None:
        self._split, self._data, self._options = split, data, dict(options)
        self._names = [*split.encoder.variables]
        for option in ("offset", "exposure"):
            if isinstance(options.get(option), str):
                self._names.append(options[option])
        self._names = list(dict.fromkeys(self._names))
        self.is_lazy = data is None or isinstance(data, dd.DataFrame)
        vectors = {
            option: options[option]
            for option in ("offset", "exposure", "var_weights")
            if not pd.api.types.is_scalar(options.get(option))
        }
        self._trial = self._options | dict.fromkeys(vectors, np.zeros(0))
        if not self.is_lazy:
            table = Table(data)
            self._data = _as_frame(table, self._names, vectors)
            self._empty = pd.DataFrame(columns=table.names)
        elif vectors:
            raise DataError(
                f"For rows on Dask, {next(iter(vectors))} cannot be an array. Put it in the table, "
                "under the name that the fit used."
            )
        elif data is None and (given := [o for o in _OF_NEW_ROWS if options.get(o) is not None]):
            raise ModelError(f"{given[0]}= describes new rows, so pass their `data` with it.")
        else:
            self._empty = split.source.meta if data is None else data._meta

    def try_out(self, fit: Fit, question: Callable[..., Any]) -> None:
        """Ask about no rows, so that bad options and absent columns are refused at once."""
        ask = partial(fit.ask, partial(_try_out, question, self._trial, self._empty))
        self._split.problem.layout.partitions.select([0]).map(ask).gather()

    def answer(self, fit: Fit, question: Question, meta: pd.Series | pd.DataFrame) -> Any:
        """Give a Series or DataFrame like `meta`, with the index and the order of the rows."""
        split, ask = self._split, partial(fit.ask, partial(_answer, question, self._options))
        partitions = split.problem.layout.partitions
        if self._data is None:
            return split.source.from_homes(partitions.map(ask), meta)
        if self.is_lazy:
            source = Source(self._data, self._names)
            frames = source.to_homes(split.router)
            answers = partitions.select(split.hosts).map(ask, frames.items)
            return source.from_homes(self._checked(answers, source.parts, source.meta), meta)

        frame = self._data
        hosts = np.array(split.hosts)[split.router.homes(Table(frame))]
        pieces = dict(list(frame.groupby(hosts))) or {0: frame}
        answers = partitions.select(pieces).map(
            partial(catch_warnings, ask), Parts.of(pieces.values()).items
        )
        tables, caught = zip(
            *self._checked(answers, Parts.of([frame]), frame).gather(), strict=True
        )
        replay([warning for each in caught for warning in each])
        table = pd.concat(tables)
        table = table.iloc[np.argsort(table.pop(POSITION).to_numpy())].set_axis(frame.index)
        return table if isinstance(meta, pd.DataFrame) else table.iloc[:, 0].rename(meta.name)

    def _checked(self, answers: Parts[Any], rows: Parts[pd.DataFrame], meta: Any) -> Parts[Any]:
        """Hold the answers back until no row is known to straddle two partitions."""
        nesting, options = self._split.nesting, self._options
        labels = variables(e for group in (nesting.key, *nesting.implicit) for e in group)
        uses_effects = options.get("effects", True) and not options.get("marginal")
        if not (nesting.implicit and uses_effects and all(name in Table(meta) for name in labels)):
            return answers
        moved = nesting.moved(self._split.router.scope, rows)
        return answers.map(nesting.unless_moved, [moved] * len(answers))


def _as_frame(table: Table, names: list[str], vectors: Mapping[str, Any]) -> pd.DataFrame:
    index = table.index if table.labelled else None
    columns = {name: table.raw(name) for name in names if name in table}
    columns |= {f"`{o}`": as_series(value, o, len(table), index) for o, value in vectors.items()}
    frame = pd.DataFrame({name: column.reset_index(drop=True) for name, column in columns.items()})
    return frame.assign(**{POSITION: np.arange(len(table))}).set_axis(table.index)


def _try_out(
    question: Callable[..., Any], options: dict[str, Any], empty: Any, results: LocalResults
) -> None:
    question(results, empty, **options)


def _answer(
    question: Question, options: dict[str, Any], results: LocalResults, frame: Any = None
) -> pd.DataFrame:
    if frame is None:
        positions = results.partition.positions
    else:
        positions = frame[POSITION].to_numpy()
        options = options | {o: frame[f"`{o}`"].to_numpy() for o in options if f"`{o}`" in frame}
    return pd.DataFrame(question(results, frame, **options)).assign(**{POSITION: positions})


class DaskPredictionResults(Checked):
    """What `get_prediction` returns on a Dask fit.

    For the fitted rows or a Dask DataFrame, everything is a lazy Dask collection. For a table in
    memory, everything has the type that an ordinary fit gives.
    """

    def __init__(self, rows: Rows, fit: Fit) -> None:
        self._rows, self._fit = rows, fit

    @property
    def predicted_mean(self) -> Any:
        """The predictions, as `predict` gives them."""
        return self._plain(self._rows.answer(self._fit, _mean, pd.Series([], dtype=float)))

    @property
    def se_mean(self) -> Any:
        """The standard error of each prediction less the mean that it predicts."""
        return self._plain(self.summary_frame(obs=False)["mean_se"])

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Any:
        """Give equal-tailed limits, for the mean or with `obs` for a future response."""
        kind = "obs" if obs else "mean"
        return self._plain(self.summary_frame(alpha, obs)[[f"{kind}_ci_lower", f"{kind}_ci_upper"]])

    def summary_frame(self, alpha: float = 0.05, obs: bool = True) -> Any:
        """Give the predictions and their limits as a table; see `PredictionResults`."""
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        meta = pd.DataFrame(columns=names + ["obs_ci_lower", "obs_ci_upper"] * obs, dtype=float)
        return self._rows.answer(self._fit, partial(_frame, check_alpha(alpha), obs), meta)

    def _plain(self, values: Any) -> Any:
        return values if self._rows.is_lazy else values.to_numpy()


def _mean(results: LocalResults, data: Any, **options: Any) -> pd.Series:
    prediction = results.get_prediction(data, **options)
    return pd.Series(prediction.predicted_mean, prediction.row_labels)


def _frame(alpha: float, obs: bool, results: LocalResults, data: Any, **options: Any) -> Any:
    return results.get_prediction(data, **options).summary_frame(alpha, obs)
