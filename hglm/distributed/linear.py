"""A linear mixed model in partitions: one round trip finds β, and a second the rest."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import ModelParameters
from hglm.distributed.layout import Layout
from hglm.distributed.partition import Partition, Session
from hglm.distributed.parts import Parts
from hglm.likelihood.gaussian import GaussianLikelihood
from hglm.likelihood.least_squares import Forms, LinearLikelihood, System
from hglm.likelihood.posterior import Answer
from hglm.likelihood.problem import Recipe


class SummedLinearLikelihood(LinearLikelihood):
    """Where R is fixed, it works from the cross-products, and never touches the rows."""

    def __init__(self, layout: Layout, session: Session, parameters: ModelParameters) -> None:
        self._layout, self._session = layout, session
        self._is_fixed = layout.outline.visits is None and layout.outline.dispersion is None
        names = "work", "n_observations", "nanoseconds", "has_observed_information"
        traits = self.answers(operator.attrgetter(*names)).gather()
        work, counts, nanoseconds, is_observed = zip(*traits, strict=True)
        super().__init__(parameters, sum(work))
        self.n_observations, self.nanoseconds = sum(counts), max(nanoseconds)
        self.has_observed_information = all(is_observed)

    def system(self, theta: Array) -> System:
        return _SummedSystem(self, theta)

    def answers(self, question: Callable[[GaussianLikelihood], Answer]) -> Parts[Answer]:
        if self._is_fixed:
            return self._layout.cross_products.map(lambda part: question(part.likelihood))
        return self._layout.partitions.map(partial(_of_rows, self._session, question))

    def _in_chunks(self, function: Callable[[Array], Any], theta: Array) -> list[Any]:
        with np.errstate(all="ignore"):
            return [function(theta)]  # each worker cuts the batch to suit its own rows


class _SummedSystem(System):
    def __init__(self, likelihood: SummedLinearLikelihood, theta: Array) -> None:
        super().__init__(likelihood.parameters, theta)
        self._likelihood = likelihood
        self._known: dict[tuple[bytes, bool | None], Forms] = {}

    @cached_property
    def schur(self) -> Array:
        return self._likelihood.answers(partial(_schur, self.theta)).reduce(operator.add)

    def forms(self, combinations: Array, score: bool, is_exact: bool | None = None) -> Forms:
        if is_exact is None and score and self.theta.shape[1] == 1:
            # A search wants the information next: the observed one, unless this is for REML.
            is_exact = self._likelihood.has_observed_information and combinations.shape[1] == 1
        if (key := (combinations.tobytes(), is_exact)) not in self._known or not score:
            question = partial(_forms, self.theta, combinations, score, is_exact)
            forms = self._likelihood.answers(question).reduce(operator.add)
            if not score:
                return forms
            self._known[key] = forms
        return self._known[key]


def _of_rows(
    session: Session, question: Callable[[GaussianLikelihood], Answer], partition: Partition
) -> Answer:
    likelihood = partition.problem(session).likelihood(Recipe("exact"))
    assert isinstance(likelihood, GaussianLikelihood)
    return question(likelihood)


def _chunks(likelihood: GaussianLikelihood, theta: Array) -> list[slice]:
    size = likelihood.batch_size
    return [slice(start, start + size) for start in range(0, theta.shape[1], size)]


@np.errstate(all="ignore")
def _schur(theta: Array, likelihood: GaussianLikelihood) -> Array:
    return np.concatenate(
        [likelihood.system(theta[:, x]).schur for x in _chunks(likelihood, theta)]
    )


@np.errstate(all="ignore")
def _forms(
    theta: Array,
    combinations: Array,
    score: bool,
    is_exact: bool | None,
    likelihood: GaussianLikelihood,
) -> Forms:
    parts = [
        likelihood.system(theta[:, some]).forms(combinations[..., some], score, is_exact)
        for some in _chunks(likelihood, theta)
    ]
    if len(parts) == 1:
        return parts[0]
    return Forms(np.hstack([x.value for x in parts]), np.hstack([x.score for x in parts]))
