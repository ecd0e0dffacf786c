"""v | y on Dask. Given θ, a group's effects depend on its own partition alone."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.distributed.partition import Layout, Partition, Session, needs_rows
from hglm.formula.rows import Rows
from hglm.formula.table import Table
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Answer, Group, Posterior


class PartitionedPosterior(Posterior[DesignPosterior]):
    """Sends each question to the partitions. The effects come here only when they are asked for."""

    is_local = False

    def __init__(self, layout: Layout, session: Session, groups: list[Group]) -> None:
        assert session.settled is not None
        self._layout, self.session = layout, session
        self.theta, self.groups = session.settled, groups

    @cached_property
    def description(self) -> str:
        ask = partial(_ask, self.session, operator.attrgetter("description"))
        return str(self._layout.partitions.select([0]).map(ask).gather()[0])

    def levels(self, index: int) -> pd.Index:
        return self._levels[index][0]

    def by_level(self, index: int, question: Callable[[DesignPosterior], Array]) -> Array:
        parts = self._layout.partitions.map(partial(_ask, self.session, question)).gather()
        return np.asarray(np.concatenate(parts)[self._levels[index][1]])

    def of_level(
        self, index: int, level: int, question: Callable[[DesignPosterior, int], Answer]
    ) -> Answer:
        _, order, starts = self._levels[index]
        host = int(np.searchsorted(starts, order[level], side="right")) - 1
        ask = partial(_ask, self.session, question)
        place = [int(order[level] - starts[host])]
        answer: Answer = self._layout.partitions.select([host]).map(ask, place).gather()[0]
        return answer

    def total(self, question: Callable[[DesignPosterior], Answer]) -> Answer:
        parts = self._layout.partitions.map(partial(_ask, self.session, question))
        answer: Answer = parts.reduce(operator.add)
        return answer

    def local(self, purpose: str) -> NoReturn:
        raise needs_rows(purpose)

    @cached_property
    def _levels(self) -> list[tuple[pd.Index, Array, Array]]:
        """For each grouping, its levels in the usual order, and where they are.

        That is each level's place among those of all partitions, and each partition's first place.
        """
        parts = self._layout.partitions.map(operator.attrgetter("level_rows")).gather()
        encoder, found = self._layout.encoder, []
        for coder, frames in zip(encoder.groups, zip(*parts, strict=True), strict=True):
            table = Table(pd.concat(frames, ignore_index=True))
            codes, levels, _ = coder.label(Rows(table, np.ones(len(table), bool), encoder.scope))
            if levels.dtype.kind == "f" and coder.labels.dtype.kind == "i":  # made so by a NaN
                levels = levels.astype(np.int64) if (levels % 1 == 0).all() else levels
            found.append((levels, np.argsort(codes), np.cumsum([0, *map(len, frames)])))
        return found


def _ask(session: Session, question: Callable[..., Any], partition: Partition, *args: Any) -> Any:
    return question(partition.posterior(session), *args)
