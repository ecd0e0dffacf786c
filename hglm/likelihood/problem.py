"""A design, a family and effect distributions, ready to give a likelihood by any method."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.sketch import covariance_gram
from hglm.families import Effect, Family, get_family
from hglm.likelihood.conjugate import CONJUGATE_EFFECTS, ConjugateLikelihood
from hglm.likelihood.ela import ElaLikelihood
from hglm.likelihood.extended import Extended, Observations
from hglm.likelihood.gaussian import GaussianLikelihood
from hglm.likelihood.laplace import LaplaceLikelihood
from hglm.likelihood.levels import LevelQuadrature
from hglm.likelihood.mode import ModeSearch
from hglm.likelihood.monte_carlo import MonteCarloLikelihood
from hglm.likelihood.parameters import Parameters
from hglm.likelihood.protocol import Likelihood, Reordered
from hglm.likelihood.random_part import Factor, RandomPart
from hglm.likelihood.start import fit_baseline, score_moments, starting_theta
from hglm.numerics.rules import BlockPoints, ProductPoints, SobolPoints, product_rule
from hglm.numerics.stacks import Groups

Method = Literal["exact", "ela", "laplace"]

_MOST_QUADRATURE_DIMENSIONS = 3
_DEAR = 2e6  # a cost past which a share of the draws serves for the curvature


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

    @property
    def is_sampled(self) -> bool:
        return self.outer > 1 and self.inner + self.outer > _MOST_QUADRATURE_DIMENSIONS

    def cost(self, recipe: Recipe) -> int:
        """Count the evaluations of a row's density in one pass."""
        outer = recipe.outer if self.is_sampled else recipe.outer**self.outer
        return int(self.n_rows * recipe.inner**self.inner * outer)


@dataclass(frozen=True)
class Origin:
    """What the working θ is measured from, and where a search starts."""

    centre: Array
    unit: float
    scale: Array | None
    start: Array


class Problem:
    """One model on one table.

    `frame` fixes the centre and unit of the working coefficients, so that several problems can
    share one θ. `like` is a problem on the same covariates, whose matrices are reused. With an
    `origin` no baseline is fitted, which a few groups of a table could not support.
    """

    def __init__(
        self,
        design: Design,
        family: Family,
        effects: Sequence[Sequence[Effect]],
        *,
        frame: tuple[Array, float] | None = None,
        like: Problem | None = None,
        origin: Origin | None = None,
    ) -> None:
        self.design, self.family, self.effects = design, family, effects
        observations = Observations(design, family)
        if like is None:
            random = RandomPart(design.groupings, effects, observations.n_rows)
            columns = (design.fixed.basis.T @ design.fixed.values.T).T
        else:
            random, columns = like.extended.random, like.extended.columns
        offset = np.zeros((1, 1)) if design.offset is None else design.offset[:, None]
        if origin is None:
            with np.errstate(all="ignore"):
                baseline = fit_baseline(observations, columns, offset)
                centre, unit = frame or (baseline.centre, baseline.unit)
                self.parameters = Parameters(design, family, centre, unit)
                moments = score_moments(observations, random, self.parameters, baseline)
                start = starting_theta(family, random, self.parameters, baseline, moments)
            origin = Origin(centre, unit, baseline.scale, start)
            del baseline
        else:
            self.parameters = Parameters(design, family, origin.centre, origin.unit)
        self.origin, self.start = origin, origin.start
        offset = offset + columns @ origin.centre[:, None]
        self.extended: Extended = Extended(observations, columns, offset, random, self.parameters)
        self.search = ModeSearch(self.extended, self.origin.scale)
        self._likelihoods: dict[Recipe, Likelihood] = {}

    def fresh(self) -> Self:
        """Copy the problem without the history of its searches, so that each fit is the same."""
        problem = copy.copy(self)
        problem.search = ModeSearch(self.extended, self.origin.scale)
        problem._likelihoods = {}
        vars(problem).pop("_collapsed", None)
        return problem

    def settle(self, theta: Array) -> None:
        """Start every later search for a mode from this θ."""
        self.search.settle(theta)
        self._likelihoods = {}
        if collapsed := vars(self).get("_collapsed"):
            collapsed[0].settle(theta[collapsed[1]])

    @property
    def is_linear(self) -> bool:
        """Whether this is a linear mixed model."""
        is_normal = all(effect.is_normal for effects in self.effects for effect in effects)
        return is_normal and (self.family.name, self.family.link.name) == ("gaussian", "identity")

    def covariance_gram(self) -> Array:
        """Give a matrix that is singular where the data cannot tell variances apart."""
        return covariance_gram(self.design, self.family, self.effects)

    @property
    def is_conjugate(self) -> bool:
        names = [effect.name for effects in self.effects for effect in effects]
        return self.family.link.name == "log" and names == [CONJUGATE_EFFECTS.get(self.family.name)]

    @property
    def has_closed_form(self) -> bool:
        return self.is_linear or self.is_conjugate or not self.design.groupings

    @property
    def is_dense(self) -> bool:
        """Whether most of the work is in factoring one large dense block."""
        return self.extended.random.pattern.is_dense

    def shape(self, recipe: Recipe) -> Shape:
        if recipe.collapse and self._collapsed:
            return replace(self._collapsed[0].shape(recipe), is_collapsed=True)
        random = self.extended.random
        inner = [random.factors[i] for i in range(len(random.factors)) if i == self._inner_index]
        outer = [factor for factor in random.factors if factor not in inner]
        return Shape(
            self.extended.observations.n_rows,
            sum(factor.width for factor in inner),
            int(np.bincount(self._outer_blocks.codes).max()) if outer else 0,
            self._is_heavy(inner),
            self._is_heavy(outer),
            factor_size=random.pattern.cost,
        )

    def _is_heavy(self, factors: Sequence[Factor]) -> bool:
        is_normal = all(effect.is_normal for factor in factors for effect in factor.effects)
        return not (is_normal and self.family.is_concave)

    def likelihood(self, recipe: Recipe) -> Likelihood:
        if recipe not in self._likelihoods:
            self._likelihoods[recipe] = self._build(recipe)
        return self._likelihoods[recipe]

    def _build(self, recipe: Recipe) -> Likelihood:
        if recipe.method == "exact" or not self.design.groupings:
            return self._closed_form()
        if recipe.collapse and self._collapsed:
            return Reordered(self._collapsed[0].likelihood(recipe), self._collapsed[1])
        if recipe.method == "laplace":
            return LaplaceLikelihood(self.search)
        if recipe.draws is not None:
            return MonteCarloLikelihood(
                self.search, recipe.draws, recipe.proposal, recipe.seed, recipe.replicate
            )
        shape, inner = self.shape(recipe), None
        if shape.inner:
            inner = self._levels, product_rule(recipe.inner, shape.inner, shape.inner_is_heavy)
        outer: BlockPoints | None = None
        if shape.is_sampled:
            outer = SobolPoints(self._outer_blocks, recipe.outer, recipe.seed, recipe.replicate)
        elif shape.outer:
            outer = ProductPoints(self._outer_blocks, recipe.outer, shape.outer_is_heavy)
        likelihood = ElaLikelihood(self.search, inner, outer)
        if shape.is_sampled and recipe.replicate is None and shape.cost(recipe) > _DEAR:
            likelihood.coarse = self.likelihood(replace(recipe, replicate=0))
        return likelihood

    def _closed_form(self) -> Likelihood:
        if self.is_linear and self.design.dispersion is None:
            return self._gaussian
        if self.is_conjugate:
            return ConjugateLikelihood(self.extended)
        return LaplaceLikelihood(self.search, is_exact=True)

    @cached_property
    def _gaussian(self) -> GaussianLikelihood:
        return GaussianLikelihood(self.extended)

    @cached_property
    def _levels(self) -> LevelQuadrature:
        return LevelQuadrature(self.extended)

    @property
    def _inner_index(self) -> int | None:
        index = self.extended.random.leading
        is_small = index is not None and len(self.effects[index]) <= _MOST_QUADRATURE_DIMENSIONS
        return index if is_small else None

    @cached_property
    def _outer_blocks(self) -> Groups:
        random, index = self.extended.random, self._inner_index
        n_inner = 0 if index is None else random.factors[index].span.stop
        return Groups(random.node_blocks.codes[n_inner:], random.node_blocks.count)

    @cached_property
    def _collapsed(self) -> tuple[Problem, Array] | None:
        """The negative binomial model that a gamma effect for each row gives, and its θ's order."""
        design, parameters = self.design, self.parameters
        is_plain = design.var_weights is None and design.freq_weights is None
        if (self.family.name, self.family.link.name) != ("poisson", "log") or not is_plain:
            return None
        for index, grouping in enumerate(design.groupings):
            is_gamma = [effect.name for effect in self.effects[index]] == ["gamma"]
            is_by_row = len(grouping.levels) == len(design.response)
            if is_gamma and is_by_row and grouping.dispersion is None and len(self.effects) > 1:
                others = [i for i in range(len(self.effects)) if i != index]
                problem = Problem(
                    replace(design, groupings=tuple(design.groupings[i] for i in others)),
                    get_family("negativebinomial"),
                    [self.effects[i] for i in others],
                    frame=(parameters.centre, parameters.unit),
                )
                place = parameters.spans[parameters.loadings[index]].start
                return problem, np.append(np.delete(np.arange(parameters.size), place), place)
        return None
