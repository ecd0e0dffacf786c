"""The partitions of one model, and what the client knows of them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from hglm._support import limits
from hglm.design import Design
from hglm.distributed.gather import Levels, find_levels, join_partitions
from hglm.distributed.partition import CrossProducts, Partition
from hglm.distributed.parts import Held, Parts, forget_locals
from hglm.errors import LimitError
from hglm.formula import Encoder
from hglm.likelihood.local import LocalProblem, Origin
from hglm.likelihood.problem import Counts


@dataclass(frozen=True, eq=False)
class Layout:
    """The partitions that hold rows."""

    held: Held[Partition]
    outline: Design  # with the notes of the whole table
    origin: Origin
    pilot: Partition
    counts: Counts
    sample: Sequence[int]  # those that gave the starting values
    sample_share: float  # of the rows

    @property
    def partitions(self) -> Parts[Partition]:
        return self.held.parts

    @cached_property
    def cross_products(self) -> Parts[CrossProducts]:
        """Those of each partition, for a linear model with a fixed R."""
        return self.partitions.map(operator.methodcaller("cross_products", self.origin)).persist()

    def release(self) -> None:
        """Free the workers' memory, while handling an interruption."""
        self.held.release()
        vars(self).pop("cross_products", None)
        forget_locals()

    def with_partitions(self, build: Callable[[], Parts[Partition]]) -> Self:
        """Give the layout of the same groups with another response."""
        held = Held(build)
        counts = held.parts.map(lambda partition: partition.census().counts).reduce(operator.add)
        return replace(self, held=held, counts=counts)

    @cached_property
    def levels(self) -> list[Levels]:
        level_rows = self.partitions.map(operator.attrgetter("level_rows")).gather()
        return find_levels(self.pilot.encoder, level_rows)

    @property
    def can_gather(self) -> bool:
        return self.counts.n_rows <= limits.GATHERED_ROWS

    def gather(self, purpose: str) -> tuple[LocalProblem, Encoder]:
        """Bring the rows here, if they are few."""
        if not self.can_gather:
            raise LimitError(
                f"{purpose} needs all the rows in one place. A Dask fit brings at most "
                f"{limits.GATHERED_ROWS:,} to the client, and this one has {self.counts.n_rows:,}. "
                "Fit the model in memory for it, on data.compute() or on a sample of the groups."
            )
        return self._gathered

    @cached_property
    def _gathered(self) -> tuple[LocalProblem, Encoder]:
        pilot = self.pilot
        design, encoder, _ = join_partitions(self.partitions.gather(), pilot, self.outline)
        return LocalProblem(design, pilot.family, pilot.effects, origin=self.origin), encoder
