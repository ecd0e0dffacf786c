"""The problem of a whole table, as the sum of its partitions' problems."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.parameters import ModelParameters
from hglm.distributed.layout import Layout
from hglm.distributed.linear import SummedLinearLikelihood
from hglm.distributed.partition import Partition, Session
from hglm.distributed.posterior import PartitionedPosterior
from hglm.distributed.summed import Request, SummedLikelihood
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.posterior import Answer, Posterior
from hglm.likelihood.problem import Counts, Problem, Recipe, Shape


class PartitionedProblem(Problem):
    """Only θ and small matrices travel."""

    def __init__(self, layout: Layout) -> None:
        origin, self.layout = layout.origin, layout
        assert origin.start is not None
        self.outline, self.family = layout.outline, layout.pilot.family
        self.parameters = ModelParameters(self.outline, self.family, origin.centre, origin.unit)
        self.effects, self.start = layout.pilot.effects, origin.start
        self.session = Session(origin)
        self._shapes: dict[bool, list[Shape]] = {}
        self._likelihoods = {}

    @property
    def counts(self) -> Counts:
        return self.layout.counts

    def total(self, question: Callable[[Design], Answer]) -> Answer:
        return self.layout.partitions.map(partial(_of_design, question)).reduce(operator.add)

    @property
    def can_gather(self) -> bool:
        return self.layout.can_gather

    def local(self, purpose: str) -> Problem:
        return self.layout.gather(purpose)[0]

    def simulated(self, posterior: Posterior[DesignPosterior], rng: np.random.Generator) -> Problem:
        assert isinstance(posterior, PartitionedPosterior)
        layout, draw = self.layout, partial(_simulate, posterior.session, int(rng.integers(2**63)))
        return PartitionedProblem(layout.with_partitions(lambda: layout.partitions.map(draw)))

    def posterior(self, theta: Array, recipe: Recipe | None = None) -> PartitionedPosterior:
        session = self.session
        if session.settled is not theta:
            session = Session(session.origin, theta)
        return PartitionedPosterior(self.layout, session)

    def fresh(self) -> Self:
        problem = copy.copy(self)
        problem.session, problem._likelihoods = Session(self.session.origin), {}
        return problem

    def settle(self, theta: Array) -> None:
        self.session = Session(self.session.origin, theta)

    def release(self) -> None:
        self.layout.release()

    def shape(self, recipe: Recipe) -> Shape:
        recipe = self._of_whole(recipe)
        if recipe.collapse not in self._shapes:
            shapes = self.layout.partitions.map(partial(_shapes, self.session, recipe))
            self._shapes[recipe.collapse] = shapes.reduce(_join_shapes)
        return self._shapes[recipe.collapse][recipe.is_nested]

    def _build(self, recipe: Recipe) -> Likelihood:
        if recipe.method == "exact" and self.is_linear:
            return SummedLinearLikelihood(self.layout, self.session, self.parameters)
        is_sampled = recipe.method == "ela" and not recipe.draws and self.shape(recipe).is_sampled
        request = Request(self.session, self._of_whole(recipe), is_sampled)
        return SummedLikelihood(self.layout, request, self.parameters)

    def _of_whole(self, recipe: Recipe) -> Recipe:
        """A partition may have an effect for each row where the table has not."""
        is_by_row = self.counts.n_rows in self.counts.n_levels
        return replace(recipe, collapse=recipe.collapse and is_by_row)


def _of_design(question: Callable[[Design], Answer], partition: Partition) -> Answer:
    return question(partition.design)


def _simulate(session: Session, seed: int, partition: Partition) -> Partition:
    posterior = partition.posterior(session)
    rng = np.random.default_rng([seed, posterior.part])
    return partition.with_response(posterior.simulate(rng))


def _shapes(session: Session, recipe: Recipe, partition: Partition) -> list[Shape]:
    problem = partition.problem(session)
    return [problem.shape(replace(recipe, is_nested=is_nested)) for is_nested in (False, True)]


def _join_shapes(lefts: list[Shape], rights: list[Shape]) -> list[Shape]:
    def join(left: Shape, right: Shape) -> Shape:
        largest = {name: max(value, vars(right)[name]) for name, value in vars(left).items()}
        n_rows, path = left.n_rows + right.n_rows, min(left.path, right.path)
        return replace(Shape(**largest), n_rows=n_rows, path=path)

    return list(map(join, lefts, rights))
