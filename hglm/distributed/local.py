"""The ordinary results of one partition, at the estimates of the whole table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from hglm.distributed.confidence import Drawn
from hglm.distributed.partition import Partition, Session
from hglm.fitting import Estimate
from hglm.inference.hconfidence import Distribution
from hglm.model import HGLM
from hglm.results import HGLMResults

Result = TypeVar("Result")


@dataclass(frozen=True)
class Fit:
    """What a worker needs of a fit to give results for its rows."""

    session: Session
    estimate: Estimate
    formula: str | None
    scale: float | None = None  # the whole table's mean φ, where φ has a model
    drawn: Drawn | None = None  # for the intervals that sample θ

    def ask(self, question: Callable[..., Result], partition: Partition, *args: Any) -> Result:
        """Put a question to a partition's results."""
        return question(LocalResults(self, partition), *args)


class LocalResults(HGLMResults):
    """Given θ̂ and its distribution, a group's results depend on its own rows alone."""

    def __init__(self, fit: Fit, partition: Partition) -> None:
        model = HGLM.__new__(HGLM)  # whose checks are for a whole table
        model.family, model.formula = partition.family, fit.formula
        model._design, model._encoder = partition.design, partition.encoder
        model._effects = partition.effects
        super().__init__(model, partition.problem(fit.session), fit.estimate)
        self.fit, self.partition = fit, partition

    @property
    def scale(self) -> float:
        return super().scale if self.fit.scale is None else self.fit.scale

    def _confidence(self, method: str, **options: Any) -> Distribution:
        assert self.fit.drawn is not None
        return self.fit.drawn.on(self._problem)
