"""The problem of a whole table, as the sum of its partitions' problems."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn, Self
from uuid import uuid4

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.parameters import ModelParameters
from hglm.distributed.partition import Layout, Partition, Session, needs_rows
from hglm.distributed.posterior import PartitionedPosterior
from hglm.families import Effect, Response
from hglm.likelihood.likelihood import Likelihood, batch_size
from hglm.likelihood.local import Origin
from hglm.likelihood.posterior import Group
from hglm.likelihood.problem import Counts, Problem, Recipe, Shape
from hglm.numerics.rules import node_ladder

_SEED_STRIDE = 1_000_003  # between partitions, so that their draws are independent


class PartitionedProblem(Problem):
    """Only θ and small matrices travel."""

    def __init__(
        self,
        outline: Design,
        family: Response,
        effects: Sequence[Sequence[Effect]],
        origin: Origin,
        layout: Layout,
    ) -> None:
        assert origin.start is not None
        self.outline, self.family, self.effects = outline, family, effects
        self.parameters = ModelParameters(outline, family, origin.centre, origin.unit)
        self.start, self.layout, self.session = origin.start, layout, Session(origin, uuid4().hex)
        self._shapes: dict[tuple[bool, bool], Shape] = {}
        self._likelihoods: dict[Recipe, Likelihood] = {}

    @property
    def counts(self) -> Counts:
        return self.layout.counts

    def whole(self, purpose: str) -> NoReturn:
        raise needs_rows(purpose)

    def on(self, design: Design) -> NoReturn:
        raise needs_rows("Fitting again")

    def h_likelihood(self, recipe: Recipe) -> NoReturn:
        raise needs_rows("The h-likelihood")

    def posterior(self, theta: Array, recipe: Recipe | None = None) -> PartitionedPosterior:
        session = self.session
        if session.settled is not theta:
            session = Session(session.origin, uuid4().hex, theta)
        pairs = zip(self.outline.groupings, self.effects, strict=True)
        groups = [
            Group(grouping.name, grouping.columns.names, effects) for grouping, effects in pairs
        ]
        return PartitionedPosterior(self.layout, session, groups)

    def fresh(self) -> Self:
        problem = copy.copy(self)
        problem.session, problem._likelihoods = Session(self.session.origin, uuid4().hex), {}
        return problem

    def settle(self, theta: Array) -> None:
        self.session = Session(self.session.origin, uuid4().hex, theta)

    def covariance_gram(self) -> Array:
        shares = self.layout.partitions.map(Partition.covariance_gram)
        return np.asarray(shares.reduce(operator.add))

    def shape(self, recipe: Recipe) -> Shape:
        recipe = self._of_whole(recipe)
        key = recipe.collapse, recipe.is_nested
        if key not in self._shapes:
            shapes = self.layout.partitions.map(partial(_shape, self.session, recipe))
            self._shapes[key] = shapes.reduce(_join_shapes)
        return self._shapes[key]

    def likelihood(self, recipe: Recipe) -> Likelihood:
        if recipe not in self._likelihoods:
            self._likelihoods[recipe] = SummedLikelihood(self, recipe)
        return self._likelihoods[recipe]

    def request(self, recipe: Recipe) -> Request:
        """Say how each partition is to compute its term."""
        is_sampled = recipe.method == "ela" and not recipe.draws and self.shape(recipe).is_sampled
        return Request(self.session, self._of_whole(recipe), is_sampled)

    def _of_whole(self, recipe: Recipe) -> Recipe:
        """A partition may have an effect for each row where the table has not."""
        return replace(
            recipe, collapse=recipe.collapse and self.counts.n_rows in self.counts.n_levels
        )


def _shape(session: Session, recipe: Recipe, partition: Partition) -> Shape:
    return partition.problem(session).shape(recipe)


def _join_shapes(left: Shape, right: Shape) -> Shape:
    largest = {name: max(value, vars(right)[name]) for name, value in vars(left).items()}
    return replace(
        Shape(**largest), n_rows=left.n_rows + right.n_rows, path=min(left.path, right.path)
    )


@dataclass(frozen=True)
class Request:
    """All that a worker needs to find its term of a likelihood."""

    session: Session
    recipe: Recipe
    is_sampled: bool

    def samples(self, partition: Partition) -> bool:
        shape = partition.problem(self.session).shape
        return bool(self.recipe.draws) or (self.is_sampled and shape(self.recipe).is_sampled)

    def likelihood(self, partition: Partition, number: int) -> Likelihood:
        recipe = self.recipe
        if recipe.is_by_ep_alone or self.samples(partition):
            recipe = replace(recipe, seed=recipe.seed + _SEED_STRIDE * number)
        elif self.is_sampled:  # this partition's blocks are all small enough for quadrature
            nodes = node_ladder(True)[0] + recipe.inner
            recipe = replace(recipe, outer=nodes, replicate=None)
        return partition.problem(self.session).likelihood(recipe)


class SummedLikelihood(Likelihood):
    """Σ ℓ over the partitions, for a whole batch of θ in one round trip."""

    def __init__(self, problem: PartitionedProblem, recipe: Recipe) -> None:
        self._problem, self._recipe, layout = problem, recipe, problem.layout
        describe = partial(_ask, problem.request(recipe), _traits)
        traits = layout.partitions.select(layout.sample).map(describe, layout.sample).gather()
        work, most, noise, knows_exactly, has_coarse, steps, errors, louis = zip(
            *traits, strict=True
        )
        super().__init__(problem.parameters, int(sum(work) / layout.sample_share))
        self.noise, self.knows_exactly, self.is_by_louis = (
            max(noise),
            all(knows_exactly),
            any(louis),
        )
        self.difference_step, self.score_error = max(steps), max(errors)
        self._batch_size = min(batch_size(self.work), *most)
        if any(has_coarse):
            self.coarse = problem.likelihood(replace(recipe, replicate=0))

    @property
    def batch_size(self) -> int:
        return int(self._batch_size)

    def effective_size(self, theta: Array) -> float | None:
        request, partitions = self._problem.request(self._recipe), self._problem.layout.partitions
        if not (request.is_sampled or self._recipe.draws):
            return None
        sizes = partitions.map(partial(_effective_size, request, theta), range(len(partitions)))
        return float(sizes.reduce(np.minimum))

    def exact_information(self, theta: Array) -> Array:
        if not self.is_by_louis:
            return super().exact_information(theta)
        total = self._sum(partial(_padded, "exact_information", theta))
        size = np.count_nonzero(np.isfinite(np.diag(total)))  # that every partition knows
        return total[:size, :size]

    def guess_information(self, theta: Array) -> Array | None:
        if self._recipe.method == "exact":
            return None
        return self._sum(partial(_padded, "guess_information", theta))

    def remainder(self) -> Array:
        return self._sum(operator.methodcaller("remainder"))

    def _in_chunks(self, function: Callable[[Array], Any], theta: Array) -> list[Any]:
        return [function(theta)]  # each worker cuts the batch to suit its own rows

    def _evaluate(self, theta: Array, score: bool, follow: bool) -> tuple[Array, Array]:
        both = self._sum(partial(_value_and_score, theta, score))
        return both[0], both[1:]

    def _coefficient_information(self, theta: Array) -> Array:
        return self._sum(operator.methodcaller("coefficient_information", theta))

    def _sum(self, question: Callable[[Likelihood], Any]) -> Array:
        request, partitions = self._problem.request(self._recipe), self._problem.layout.partitions
        terms = partitions.map(partial(_ask, request, question), range(len(partitions)))
        return np.asarray(terms.reduce(operator.add))


def _ask(
    request: Request, question: Callable[[Likelihood], Any], partition: Partition, number: int
) -> Any:
    return question(request.likelihood(partition, number))


def _traits(term: Likelihood) -> tuple[Any, ...]:
    has_coarse, steps = term.coarse is not None, (term.difference_step, term.score_error)
    return (
        term.work,
        term.batch_size,
        term.noise,
        term.knows_exactly,
        has_coarse,
        *steps,
        term.is_by_louis,
    )


def _padded(name: str, theta: Array, likelihood: Likelihood) -> Array:
    """Give some leading block of an information, with NaN for the rest."""
    whole, block = np.full((len(theta),) * 2, np.nan), getattr(likelihood, name)(theta)
    if block is not None:
        whole[: len(block), : len(block)] = block
    return whole


def _value_and_score(theta: Array, score: bool, likelihood: Likelihood) -> Array:
    return np.vstack(likelihood.evaluate(theta, score=score))


def _effective_size(request: Request, theta: Array, partition: Partition, number: int) -> Any:
    if not request.samples(partition):
        return np.inf
    return request.likelihood(partition, number).effective_size(theta)
