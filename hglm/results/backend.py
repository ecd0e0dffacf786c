"""What results need of a model and of the place where its rows are, and that place in memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.covariance.matern import Matern
from hglm.design import Design, NewRows
from hglm.errors import DataError, ModelError
from hglm.families import Effect, Response
from hglm.fitting.specification import check_design, column_effects, with_levels
from hglm.formula import Encoder
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.local import LocalProblem, Origin
from hglm.likelihood.posterior import Answer, Posterior
from hglm.likelihood.problem import Counts, Problem, Recipe
from hglm.likelihood.saved import NormalApproximation, SavedProblem, needs_rows
from hglm.likelihood.targets import Targets

#: From v | y and some of its rows to a value for each, or to several as (columns, rows).
Question = Callable[[DesignPosterior, Targets], Array]

OF_NEW_ROWS = ("offset", "exposure", "groups", "exog_re")  # the options that describe new rows


class Rows(Protocol):
    """The fitted rows, or those of a new table."""

    is_lazy: bool
    index: pd.Index | None  # unless they are lazy

    def answer(self, question: Question, columns: Sequence[Any] | None = None) -> Any:
        """Give a Series, or a table with these columns, with NaN in the incomplete rows."""


class Backend(ABC):
    """A coded table, wherever its rows are."""

    encoder: Encoder
    outline: Design  # for its names
    family: Response
    effects: Sequence[Sequence[Effect]]
    figures: Mapping[str, float] = {}  # sums over the rows, kept where those are not

    def whole(self, purpose: str) -> Design:
        return self.problem.whole(purpose)

    @property
    @abstractmethod
    def problem(self) -> Problem: ...

    @abstractmethod
    def rows(
        self, posterior: Posterior[DesignPosterior], data: Any, options: Mapping[str, Any]
    ) -> Rows:
        """Select the fitted rows if `data` is None. `options` are those of `get_prediction`."""

    def total(
        self,
        posterior: Posterior[DesignPosterior],
        question: Callable[[Encoder, DesignPosterior], Answer],
    ) -> Answer:
        """Add up the answers for the parts of the table, each with the encoder of its own rows."""
        return posterior.total(partial(question, self.encoder))

    def by_observation(
        self,
        posterior: Posterior[DesignPosterior],
        question: Callable[[Encoder, DesignPosterior], pd.DataFrame],
    ) -> Any:
        """Join the parts' tables, which have a line for each of their `observation_rows`."""
        return self.total(posterior, question)

    def with_lazy_response(self, response: Any) -> Backend | None:
        """Give the same table with another response, if that is held where the rows are."""
        return None

    def compare(self, other: Backend, question: Callable[[Design, Design], Answer]) -> Answer:
        """Ask how this design lies in another, on rows that show it as all of them would."""
        return question(self.whole("hglm.anova"), other.whole("hglm.anova"))

    def portable(
        self, posterior: Posterior[DesignPosterior], figures: Callable[[], Mapping[str, float]]
    ) -> Backend:
        """Give what can be pickled or saved of the table of one fit."""
        return self

    def problem_at(self, centre: Array, unit: float) -> Problem:
        """Build the problem again, with the working values that an estimate of it had."""
        origin = Origin(centre, unit)
        return LocalProblem(self.whole("A copy"), self.family, self.effects, origin=origin)


class Model(Protocol):
    """A model, as its results see it."""

    family: Response
    formula: str | None
    _backend: Backend

    @property
    def endog_names(self) -> str: ...

    @property
    def exog_names(self) -> list[str]: ...

    @property
    def random_dist(self) -> dict[str, str]: ...

    @classmethod
    def _on(cls, backend: Backend, formula: str | None) -> Self: ...

    def _refit(self, backend: Backend, recipe: Recipe, reml: bool) -> Any:
        """Fit the same model to another response."""


class MemoryBackend(Backend):
    """A table in this process. `like` is a problem whose matrices it may reuse."""

    def __init__(
        self,
        design: Design,
        encoder: Encoder,
        family: Response,
        effects: Sequence[Sequence[Effect]],
        like: Problem | None = None,
    ) -> None:
        self.outline, self.encoder, self.family, self.effects = design, encoder, family, effects
        self._like = like

    @staticmethod
    def of(design: Design, encoder: Encoder, family: Response, random_dist: Any) -> MemoryBackend:
        """Give the family its levels and each column its effect, and check that they fit."""
        family, effects = with_levels(family, encoder), column_effects(design, random_dist)
        check_design(design, family, effects)
        return MemoryBackend(design, encoder, family, effects)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the problems: they are large, and can be built again."""
        state = {name: value for name, value in vars(self).items() if name != "problem"}
        return state | {"_like": None}

    def whole(self, purpose: str) -> Design:
        return self.outline

    @cached_property
    def problem(self) -> Problem:
        like, self._like = self._like, None
        return LocalProblem(self.outline, self.family, self.effects, like=like)

    def rows(
        self, posterior: Posterior[DesignPosterior], data: Any, options: Mapping[str, Any]
    ) -> Rows:
        without = options.get("without", ())
        return MemoryRows(posterior.population, self.encoder, data, options, without)


class SavedBackend(MemoryBackend):
    """What is kept of a fitted table that has too many rows to save: its levels and a few rows."""

    def __init__(
        self,
        design: Design,
        encoder: Encoder,
        family: Response,
        effects: Sequence[Sequence[Effect]],
        origin: Origin,
        counts: Counts,
        approximation: NormalApproximation,
        figures: Mapping[str, float],
    ) -> None:
        super().__init__(design, encoder, family, effects)
        self.origin, self.counts = origin, counts
        self.approximation, self.figures = approximation, figures

    def whole(self, purpose: str) -> Design:
        raise needs_rows(purpose)

    @cached_property
    def problem(self) -> Problem:
        given = self.origin, self.counts, self.approximation
        return SavedProblem(self.outline, self.family, self.effects, *given)

    def problem_at(self, centre: Array, unit: float) -> Problem:
        return self.problem.fresh()


class MemoryRows:
    """Meets `Rows` for a table in this process. It need not tell the groups that are `unread`."""

    is_lazy = False
    index: pd.Index | None

    def __init__(
        self,
        posterior: DesignPosterior,
        encoder: Encoder,
        data: Any,
        options: Mapping[str, Any],
        unread: Collection[str] = (),
    ) -> None:
        marginal, effects = options.get("marginal", False), options.get("effects", True)
        check_rows(data, options)
        if data is None:
            targets, index = posterior.rows(), posterior.design.index
            self._complete = np.ones(targets.size, bool)
        else:
            extras: dict[str, Any] = {name: options.get(name) for name in OF_NEW_ROWS}
            extras |= {"predictors": options.get("predictors", False), "without": unread}
            rows = encoder.encode(data, effects=effects and not marginal, slopes=effects, **extras)
            if marginal:
                rows = _with_levels(posterior.design, rows, lambda: encoder.encode(data, **extras))
            targets, index, self._complete = posterior.rows(rows), rows.index, rows.complete
        groupings = posterior.design.groupings
        kept = {
            i: own
            for i, own in targets.groupings.items()
            if groupings[i].is_smooth
            or (effects and groupings[i].name not in options.get("without", ()))
        }
        targets = replace(targets, groupings=kept, is_fresh=marginal)
        if (weights := options.get("var_weights")) is not None:
            targets = replace(targets, var_weights=_read_weights(weights, index)[self._complete])
        self._posterior, self._targets, self.index = posterior, targets, index

    def answer(self, question: Question, columns: Sequence[Any] | None = None) -> Any:
        values = np.full((1 if columns is None else len(columns), len(self._complete)), np.nan)
        targets, groupings = self._targets, self._posterior.design.groupings
        # A new site is written in many fitted ones, so a large grid goes a part at a time.
        fields = [
            groupings[i].structure for i, g in targets.groupings.items() if g.sites is not None
        ]
        width = sum(field.n_kriging for field in fields if isinstance(field, Matern))
        if targets.size:
            parts = [part for _, part in targets.in_chunks(width)] if width else [targets]
            answers = [question(self._posterior, part).reshape(-1, part.size) for part in parts]
            values[:, self._complete] = np.hstack(answers)
        if columns is None:
            return pd.Series(values[0], self.index)
        return pd.DataFrame(values.T, self.index, pd.Index(columns))


def check_rows(data: Any, options: Mapping[str, Any]) -> None:
    """Refuse options that contradict each other."""
    if options.get("marginal") and (options.get("without") or not options.get("effects", True)):
        raise ModelError(
            "marginal=True averages over the effects, and effects= sets them to 0. Choose one."
        )
    if data is None and (given := [name for name in OF_NEW_ROWS if options.get(name) is not None]):
        raise ModelError(f"{given[0]}= describes new rows, so pass their `data` with it.")


def _with_levels(design: Design, rows: NewRows, locate: Callable[[], NewRows]) -> NewRows:
    """Where the variance of v differs by level, find each row's level if the table tells it."""
    differs = [
        g.dispersion is not None or (g.structure is not None and not g.structure.has_unit_variance)
        for g in design.groupings
    ]
    groupings = list(rows.groupings)
    with suppress(DataError):
        located = locate() if any(differs) else rows
        for index in np.flatnonzero(differs):
            codes = groupings[index].codes.copy()
            codes[located.complete[rows.complete]] = located.groupings[index].codes
            groupings[index] = replace(groupings[index], codes=codes)
    return replace(rows, groupings=tuple(groupings))


def _read_weights(given: Any, index: pd.Index) -> Array:
    if isinstance(given, pd.Series) and given.index.is_unique and index.isin(given.index).all():
        given = given.loc[index]
    try:
        return np.broadcast_to(np.asarray(given, float), len(index))
    except (TypeError, ValueError):
        raise DataError(
            f"var_weights must be one number, or one for each of the {len(index):,} rows."
        ) from None
