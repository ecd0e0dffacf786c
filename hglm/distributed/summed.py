"""ℓ of a whole table, as the sum of its partitions' likelihoods."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import ModelParameters
from hglm.distributed.layout import Layout
from hglm.distributed.partition import Partition, Session
from hglm.likelihood.likelihood import Likelihood, batch_size
from hglm.likelihood.problem import Recipe
from hglm.numerics.optimize import measure_information
from hglm.numerics.rules import node_ladder

_SEED_STRIDE = 1_000_003  # between partitions, so that their draws are independent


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


class _Traits(NamedTuple):
    """Those of one partition's `Likelihood`."""

    work: int
    batch_size: int
    noise: float
    knows_exactly: bool
    difference_step: float
    score_error: float
    is_by_louis: bool
    has_information: bool
    coarse: bool

    @classmethod
    def of(cls, term: Likelihood) -> _Traits:
        values = {name: getattr(term, name) for name in cls._fields}
        return cls(**values | {"coarse": term.coarse is not None})


class SummedLikelihood(Likelihood):
    """One round trip gives a whole batch of θ, or one θ with its information."""

    _known: tuple[Array, Array] | None = None  # the last θ of a search, and its information

    def __init__(self, layout: Layout, request: Request, parameters: ModelParameters) -> None:
        self._layout, self._request = layout, request
        sample = layout.partitions.select(layout.sample)
        each = sample.map(partial(_ask, request, _Traits.of), layout.sample).gather()
        most = _Traits(*map(max, zip(*each, strict=True)))
        super().__init__(parameters, int(sum(x.work for x in each) / layout.sample_share))
        self.noise, self.knows_exactly = most.noise, all(x.knows_exactly for x in each)
        self.difference_step, self.score_error = most.difference_step, most.score_error
        self.is_by_louis, self.has_information = most.is_by_louis, most.has_information
        self._batch_size = min(batch_size(self.work), *(x.batch_size for x in each))
        if most.coarse:
            share = replace(request, recipe=replace(request.recipe, replicate=0))
            self.coarse = SummedLikelihood(layout, share, parameters)

    @property
    def batch_size(self) -> int:
        return self._batch_size

    def effective_size(self, theta: Array) -> float | None:
        request, partitions = self._request, self._layout.partitions
        if not (request.is_sampled or request.recipe.draws):
            return None
        sizes = partitions.map(partial(_effective_size, request, theta), range(len(partitions)))
        return float(sizes.reduce(np.minimum))

    def step_to(self, theta: Array) -> tuple[Array, Array]:
        if self.has_information:
            self.exact_information(theta[:, 0])
        return self.evaluate(theta)

    def exact_information(self, theta: Array) -> Array:
        if not self.is_by_louis:
            return super().exact_information(theta)
        if self._known is None or not np.array_equal(self._known[0], theta):
            total = self._sum(partial(_newton_terms, theta, self.has_information))
            value, score, information = total[:1, 0], total[1:, :1], total[1:, 1:]
            size = np.count_nonzero(np.isfinite(np.diag(information)))  # that every partition knows
            self._known = theta.copy(), information[:size, :size]
            if np.isfinite(value + score.sum()):
                self._last = theta[:, None].copy(), value, score
        return self._known[1]

    def guess_information(self, theta: Array) -> Array | None:
        if self._request.recipe.method == "exact" or self.is_by_louis:
            return None
        return self._sum(partial(_guess, theta))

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
        request, partitions = self._request, self._layout.partitions
        terms = partitions.map(partial(_ask, request, question), range(len(partitions)))
        return np.asarray(terms.reduce(operator.add))


def _ask(
    request: Request, question: Callable[[Likelihood], Any], partition: Partition, number: int
) -> Any:
    return question(request.likelihood(partition, number))


def _newton_terms(theta: Array, is_whole: bool, likelihood: Likelihood) -> Array:
    """Give ℓ above its score in the first column, and then what is known of the information."""
    information = likelihood.exact_information(theta)
    value, score = likelihood.evaluate(theta[:, None])
    if is_whole and len(information) < len(theta):  # too few rows, or too large a group, for Louis
        information = measure_information(likelihood, theta, score[:, 0], None, information)
    terms = np.full((1 + len(theta),) * 2, np.nan)
    terms[:, 0] = np.append(value, score)
    terms[1 : 1 + len(information), 1 : 1 + len(information)] = information
    return terms


def _guess(theta: Array, likelihood: Likelihood) -> Array:
    guess = likelihood.guess_information(theta)
    return np.full((len(theta),) * 2, np.nan) if guess is None else guess


def _value_and_score(theta: Array, score: bool, likelihood: Likelihood) -> Array:
    return np.vstack(likelihood.evaluate(theta, score=score))


def _effective_size(request: Request, theta: Array, partition: Partition, number: int) -> Any:
    if not request.samples(partition):
        return np.inf
    return request.likelihood(partition, number).effective_size(theta)
