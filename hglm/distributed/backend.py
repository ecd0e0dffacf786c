"""A Dask DataFrame as the back end of a model."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self

import dask.dataframe as dd
import pandas as pd

from hglm._support.progress import Progress
from hglm.design import Design
from hglm.design.rows import observation_rows
from hglm.distributed.comparison import compare, have_same_rows
from hglm.distributed.gather import join_partitions
from hglm.distributed.partition import Partition, Session
from hglm.distributed.parts import forget_locals
from hglm.distributed.posterior import PartitionedPosterior
from hglm.distributed.problem import PartitionedProblem
from hglm.distributed.response import with_response
from hglm.distributed.rows import PartitionedRows
from hglm.distributed.source import with_positions
from hglm.distributed.split import Split, split
from hglm.errors import DataError, HGLMError, ModelError
from hglm.families import Response
from hglm.formula import Encoder
from hglm.formula.plan import OPTIONS, read_plan
from hglm.formula.table import Table
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Answer, Posterior
from hglm.likelihood.saved import NormalApproximation
from hglm.results.backend import Backend, MemoryBackend, Rows, SavedBackend


class DaskBackend(Backend):
    """A table whose rows stay on Dask's workers, for as long as the model or its results are used.

    Each outermost group lies in one partition.
    """

    def __init__(self, table: Split) -> None:
        self._split, self._problem = table, PartitionedProblem(table.layout)
        self.encoder, self.outline = table.layout.pilot.encoder, table.layout.outline
        self.family, self.effects = self._problem.family, self._problem.effects

    @classmethod
    def read(
        cls, formula: str, data: Any, family: Response, random_dist: Any, **reading: Any
    ) -> Self:
        for option in OPTIONS:
            if not isinstance(reading[option], str | None):
                raise DataError(
                    f"With a Dask DataFrame, {option} must be the name of a column, so that it "
                    f"travels with its rows. Add it with data.assign({option}=...)."
                )
        plan = read_plan(formula, Table(data._meta), **reading)
        try:
            with Progress("Reading and shuffling"):
                return cls(split(data, plan, family, random_dist))
        except (KeyboardInterrupt, HGLMError):
            forget_locals()
            raise

    def __getstate__(self) -> NoReturn:
        raise ModelError(
            "A model on Dask cannot be pickled or copied, because its rows are on the workers. "
            "Its results can be, and saved too."
        )

    @property
    def problem(self) -> PartitionedProblem:
        return self._problem

    def rows(
        self, posterior: Posterior[DesignPosterior], data: Any, options: Mapping[str, Any]
    ) -> Rows:
        assert isinstance(posterior, PartitionedPosterior)
        return PartitionedRows(self._split, posterior, data, options)

    def total(
        self,
        posterior: Posterior[DesignPosterior],
        question: Callable[[Encoder, DesignPosterior], Answer],
    ) -> Answer:
        assert isinstance(posterior, PartitionedPosterior)
        ask = partial(_ask, posterior.session, question)
        return self._split.layout.partitions.map(ask).reduce(operator.add)

    def by_observation(
        self,
        posterior: Posterior[DesignPosterior],
        question: Callable[[Encoder, DesignPosterior], pd.DataFrame],
    ) -> Any:
        assert isinstance(posterior, PartitionedPosterior)
        meta = question(self.encoder, posterior.population)
        tables = self._split.layout.partitions.map(partial(_observe, posterior.session, question))
        return self._split.source.collection(tables, meta)

    def with_lazy_response(self, response: Any) -> Backend | None:
        if not isinstance(response, dd.Series | dd.DataFrame):
            return None
        return DaskBackend(replace(self._split, layout=with_response(self._split, response)))

    def compare(self, other: Backend, question: Callable[[Design, Design], Answer]) -> Answer:
        if isinstance(other, DaskBackend) and have_same_rows(self._split, other._split):
            return compare(self._split, other._split, question)
        if not (self.problem.can_gather and other.problem.can_gather):
            raise ModelError(
                "The fits have different rows, responses or weights, or their tables are in "
                "different partitions, so their likelihoods cannot be compared. Drop the rows with "
                "a missing value in any model's variables, and fit each to that Dask DataFrame."
            )
        return super().compare(other, question)

    def portable(
        self, posterior: Posterior[DesignPosterior], figures: Callable[[], Mapping[str, float]]
    ) -> Backend:
        assert isinstance(posterior, PartitionedPosterior)
        layout = self._split.layout
        if layout.can_gather:
            problem, encoder = layout.gather("A copy")
            return MemoryBackend(problem.design, encoder, self.family, self.effects)
        parts = [*layout.partitions.map(Partition.without_rows).gather(), layout.pilot]
        design, encoder, levels = join_partitions(parts, layout.pilot, layout.outline)
        effects = NormalApproximation.joined(
            posterior.answers(NormalApproximation.of).gather(),
            [own.codes[:-1] for own in levels],
            design,
        )
        given = design, encoder, self.family, self.effects
        return SavedBackend(*given, layout.origin, layout.counts, effects, figures())


def _ask(
    session: Session, question: Callable[[Encoder, DesignPosterior], Answer], partition: Partition
) -> Answer:
    return question(partition.encoder, partition.posterior(session))


def _observe(session: Session, question: Any, partition: Partition) -> pd.DataFrame:
    positions = partition.positions[observation_rows(partition.design)]
    return with_positions(_ask(session, question, partition), positions)
