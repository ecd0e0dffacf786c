"""What fitting and inference may ask of a model on its data, wherever those data are."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.parameters import ModelParameters
from hglm.design.sketch import covariance_gram
from hglm.families import Effect, Response
from hglm.families.response import or_one
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.conjugate import is_conjugate
from hglm.likelihood.h import HLikelihood
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.posterior import Answer, Posterior

Method = Literal["exact", "ela", "laplace"]

MOST_QUADRATURE_DIMENSIONS = 3


@dataclass(frozen=True)
class Recipe:
    """How to compute ℓ: enough to build the same likelihood again."""

    method: Method
    inner: int = 0  # nodes in each dimension of the leading grouping
    outer: int = 0  # nodes in each dimension of the other effects, or Sobol draws of them
    seed: int = 0
    replicate: int | None = None  # use only this share of the Sobol draws
    collapse: bool = True  # integrate a gamma effect for each Poisson row in closed form
    draws: int | None = None  # plain Monte Carlo, in place of `inner` and `outer`
    proposal: str | None = None
    ep_nodes: int = 0  # for each argument of a site, where EP gives the proposal
    is_nested: bool = False  # use quadrature at every depth, if the terms are nested
    anchor: tuple[float, ...] | None = None  # the θ at which EP's error is found, without draws

    @property
    def is_by_ep_alone(self) -> bool:
        return bool(self.ep_nodes and not self.outer)

    def anchored_at(self, theta: Array) -> Recipe:
        return replace(self, anchor=tuple(theta)) if self.is_by_ep_alone else self


@dataclass(frozen=True)
class Shape:
    """What the ELA has to integrate."""

    n_rows: int
    inner: int  # dimensions of one level of the leading grouping; 0 if it is among the outer
    outer: int  # dimensions of the largest block of the other effects
    inner_is_heavy: bool  # whether v | y may have a slow tail or a second mode
    outer_is_heavy: bool
    is_collapsed: bool = False
    factor_size: int = 0  # of H's factor, which each outer point is multiplied by
    n_predictors: int = 1  # that have random terms
    path: int = 0  # if the terms are nested, how many of the outer effects each row has

    @property
    def is_small(self) -> bool:
        """Whether one product rule can cover a whole block."""
        return self.outer <= 1 or self.inner + self.outer <= MOST_QUADRATURE_DIMENSIONS

    @property
    def is_sampled(self) -> bool:
        return not (self.is_small or self.path)

    @property
    def outer_dimensions(self) -> int:
        """Of the outer quadrature."""
        return self.outer if self.is_small else self.path

    def cost(self, recipe: Recipe) -> int:
        """Count the evaluations of a row's density in one pass."""
        outer = recipe.outer if self.is_sampled else recipe.outer**self.outer_dimensions
        return int(self.n_rows * recipe.inner**self.inner * outer)


@dataclass(frozen=True)
class Counts:
    """The size of a design. It adds over tables that share no level."""

    n_rows: int
    n_observations: float  # the sum of the frequency weights
    n_levels: Array  # for each grouping
    n_seen: Array  # of those, how many have rows
    n_events: float  # of a survival response
    n_subjects: int  # whose residuals are correlated
    n_trials: float  # the sum of the variance weights over the observations

    @classmethod
    def of(cls, design: Design) -> Self:
        def summed(values: Array | None) -> float:
            counts = design.freq_weights
            if values is None:
                return float(len(design.response) if counts is None else counts.sum())
            return float((values * or_one(counts)).sum())

        return cls(
            len(design.response),
            summed(None),
            np.array([len(g.levels) for g in design.groupings], int),
            np.array([np.count_nonzero(np.bincount(g.codes)) for g in design.groupings], int),
            summed(design.response) if design.follow_up else 0.0,
            len(np.unique(design.visits.subjects)) if design.visits else 0,
            summed(design.var_weights),
        )

    def __add__(self, other: Counts) -> Counts:
        return Counts(*(value + vars(other)[name] for name, value in vars(self).items()))


class Problem(ABC):
    """One model on one table. It gives a `Likelihood` by any recipe, and a `Posterior`."""

    outline: Design  # with every name, basis and note, but no rows
    family: Response
    effects: Sequence[Sequence[Effect]]
    parameters: ModelParameters
    start: Array
    _likelihoods: dict[Recipe, Likelihood]  # those built so far

    @property
    @abstractmethod
    def counts(self) -> Counts: ...

    @abstractmethod
    def total(self, question: Callable[[Design], Answer]) -> Answer:
        """Add up the answers for parts of the table that share no level."""

    @property
    def can_gather(self) -> bool:
        """Whether all the rows are in this process, or are few enough to bring here."""
        return True

    @abstractmethod
    def local(self, purpose: str) -> Problem:
        """Give the problem with all its rows here, or refuse `purpose` because it needs that."""

    @property
    def nearest(self) -> Problem:
        """The problem to use for many fits: one in this process, if the rows can come here."""
        return self.local("A fit") if self.can_gather else self

    def whole(self, purpose: str) -> Design:
        """Give the design of `local`."""
        return self.local(purpose).whole(purpose)

    def on(self, design: Design) -> Problem:
        """Set up the same model on other rows or another response, in the same working θ."""
        return self.local("Fitting again").on(design)

    def h_likelihood(self, recipe: Recipe) -> HLikelihood:
        return self.local("The h-likelihood").fresh().h_likelihood(recipe)

    @abstractmethod
    def simulated(self, posterior: Posterior[DesignPosterior], rng: np.random.Generator) -> Problem:
        """Set up the same model on a response drawn at the θ of one of its posteriors."""

    @abstractmethod
    def shape(self, recipe: Recipe) -> Shape: ...

    def likelihood(self, recipe: Recipe) -> Likelihood:
        if recipe not in self._likelihoods:
            self._likelihoods[recipe] = self._build(recipe)
        return self._likelihoods[recipe]

    @abstractmethod
    def _build(self, recipe: Recipe) -> Likelihood: ...

    @abstractmethod
    def posterior(self, theta: Array, recipe: Recipe | None = None) -> Posterior[DesignPosterior]:
        """Give v | y. A baseline hazard is estimated by the recipe, or else by the cheapest."""

    def covariance_gram(self) -> Array:
        """Give a matrix that is singular where the data cannot tell variances apart."""
        return self.total(partial(covariance_gram, family=self.family, effects=self.effects))

    @abstractmethod
    def fresh(self) -> Self:
        """Copy the problem without the history of its searches, so that each fit is the same."""

    @abstractmethod
    def settle(self, theta: Array) -> None:
        """Start every later search for a mode from this θ."""

    def release(self) -> None:  # noqa: B027
        """Give up memory that is held elsewhere, until the problem is next used."""

    def reaches_edge(self, theta: Array) -> bool:
        """Say whether v | y has mass where some row's mean is at the end of its range."""
        return self.family.has_edge and bool(
            self.posterior(theta).total(lambda x: int(x.is_at_edge))
        )

    @property
    def is_dense(self) -> bool:
        """Whether most of the work in this process is in factoring one large dense block."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether this is a linear mixed model."""
        is_normal = all(effect.is_normal for effects in self.effects for effect in effects)
        return is_normal and self.family.is_linear and self._are_in_mean

    @property
    def has_closed_form(self) -> bool:
        is_closed = self.is_linear or is_conjugate(self.family, self.effects) or not self.effects
        return is_closed and self._are_in_mean

    @property
    def _are_in_mean(self) -> bool:
        return not any(grouping.predictor for grouping in self.outline.groupings)
