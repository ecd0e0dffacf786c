"""v | y on Dask. Given θ, a group's effects depend on its own partition alone."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.distributed.layout import Layout
from hglm.distributed.partition import Partition, Session
from hglm.distributed.parts import Parts
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Answer, Group, Posterior


class PartitionedPosterior(Posterior[DesignPosterior]):
    """Sends each question to the partitions. The effects come here only when they are asked for."""

    is_local = False

    def __init__(self, layout: Layout, session: Session) -> None:
        assert session.settled is not None
        self._layout, self.session, self.theta = layout, session, session.settled
        pairs = zip(layout.outline.groupings, layout.pilot.effects, strict=True)
        self.groups = [Group(g.name, g.columns.names, effects) for g, effects in pairs]
        self._local: DesignPosterior | None = None

    @cached_property
    def description(self) -> str:
        return str(self.answers(operator.attrgetter("description")).select([0]).gather()[0])

    def answers(self, question: Callable[[DesignPosterior], Answer]) -> Parts[Answer]:
        return self._layout.partitions.map(partial(_ask, self.session, question))

    def levels(self, index: int) -> pd.Index:
        return self._layout.levels[index].labels

    def by_level(self, index: int, question: Callable[[DesignPosterior], Array]) -> Array:
        return self._layout.levels[index].arrange(self.answers(question).gather())

    def of_level(
        self, index: int, level: int, question: Callable[[DesignPosterior, int], Answer]
    ) -> Answer:
        places = [np.flatnonzero(codes == level) for codes in self._layout.levels[index].codes]
        host = next(number for number, place in enumerate(places) if len(place))
        ask = partial(_ask, self.session, question)
        answer: Answer = self._layout.partitions.select([host]).map(ask, places[host]).gather()[0]
        return answer

    def total(self, question: Callable[[DesignPosterior], Answer]) -> Answer:
        return self.answers(question).reduce(operator.add)

    def local(self, purpose: str) -> DesignPosterior:
        if self._local is None:
            problem = self._layout.gather(purpose)[0].fresh()
            problem.settle(self.theta)
            self._local = problem.posterior(self.theta)
        return self._local

    @cached_property
    def population(self) -> DesignPosterior:
        return self._layout.pilot.posterior(self.session)


def _ask(session: Session, question: Callable[..., Any], partition: Partition, *args: Any) -> Any:
    return question(partition.posterior(session), *args)
