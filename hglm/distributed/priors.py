"""The priors of C1 and C2, and what shows that they give a distribution, summed over partitions."""

from __future__ import annotations

import operator
from functools import partial
from typing import Any

import numpy as np

from hglm._support.typing import Array
from hglm.distributed.partition import Partition, Session
from hglm.distributed.problem import PartitionedProblem
from hglm.errors import ModelError
from hglm.inference.hconfidence.priors import FlatDeviations, Jeffreys
from hglm.inference.hconfidence.propriety import Bounds, effect_bounds


class SummedJeffreys:
    """|I_ττ|^½, where I_ττ is the sum of the partitions' informations."""

    def __init__(self, problem: PartitionedProblem) -> None:
        self._session, self._partitions = problem.session, problem.layout.partitions
        works = self._partitions.select(problem.layout.sample).map(partial(_work, self._session))
        self.work = int(works.reduce(operator.add) / problem.layout.sample_share)

    def __call__(self, theta: Array) -> Array:
        shares = self._partitions.map(partial(_information, self._session, theta))
        total, first = shares.reduced(operator.add), self._partitions.select([0])
        return first.map(partial(_log_prior, self._session, theta), total.items).gather()[0]


class _Share(Jeffreys):
    """One partition's prior. It records its own information, or takes the whole table's."""

    share: Array | float = 0.0

    def __init__(self, session: Session, partition: Partition, whole: Any = None) -> None:
        assert session.settled is not None
        problem = partition.problem(session)
        super().__init__(problem, problem.search.find(session.settled[:, None]).point.eta)
        self._whole = whole

    def information(self, parts: Any, directions: Any, joint: Any) -> tuple[Array, Array]:
        if self._whole is not None:
            return self._whole, np.zeros(1)
        measure = super().information
        # Each partition chooses its own steps, so divide them out before adding.
        information, log_steps = measure(parts, directions, joint)
        steps = np.exp([measure(parts, [direction], joint)[1] for direction in directions]).T
        self.share = information / steps[:, :, None] / steps[:, None]
        return information, log_steps


def _work(session: Session, partition: Partition) -> int:
    return _Share(session, partition).work


def _information(session: Session, theta: Array, partition: Partition) -> Array | float:
    with np.errstate(all="ignore"):
        prior = _Share(session, partition)
        prior(theta)
    return prior.share


def _log_prior(session: Session, theta: Array, partition: Partition, whole: Any) -> Array:
    with np.errstate(all="ignore"):
        return _Share(session, partition, whole)(theta)


class FlatPrior:
    """C2's prior. It is free of the rows, so any partition can give it."""

    work = 1

    def __init__(self, problem: PartitionedProblem, n_observations: float) -> None:
        design, family = problem.design, problem.family
        n_effects = sum(len(g.levels) * len(g.columns.names) for g in design.groupings)
        is_saturated = n_effects + len(design.fixed.names) >= n_observations
        self._may_vanish = is_saturated or family.scale_may_vanish
        has_model = design.dispersion is not None and self._may_vanish
        if has_model or any(grouping.dispersion for grouping in design.groupings):
            raise ModelError(
                'On Dask, method="c2" does not take a formula for a variance that may be zero. '
                'Use method="h".'
            )
        self._session, self._first = problem.session, problem.layout.partitions.select([0])

    def __call__(self, theta: Array) -> Array:
        return self._first.map(partial(_flat, self._session, self._may_vanish, theta)).gather()[0]


def _flat(session: Session, may_vanish: bool, theta: Array, partition: Partition) -> Array:
    prior = FlatDeviations(partition.problem(session), may_vanish)
    with np.errstate(all="ignore"):
        return prior(theta)


def summed_bounds(problem: PartitionedProblem, index: int, column: int) -> Bounds:
    """Give `effect_bounds` of the whole table."""
    shares = problem.layout.partitions.map(partial(_bounds, problem.session, index, column))
    return shares.reduce(operator.add)


def _bounds(session: Session, index: int, column: int, partition: Partition) -> Bounds:
    return effect_bounds(partition.problem(session), index, column)
