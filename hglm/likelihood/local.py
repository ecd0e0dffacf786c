"""The problem of a design in memory, and the likelihood that each recipe gives for it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np

from hglm._support.threads import one_blas_thread
from hglm._support.typing import Array
from hglm.design import Design
from hglm.design.arrays import Columns
from hglm.design.parameters import ModelParameters
from hglm.design.random_part import RandomPart
from hglm.design.rows import take_rows, with_response
from hglm.design.terms import RandomTerm
from hglm.errors import ModelError
from hglm.families import Effect, Response, get_family
from hglm.likelihood.conditional import DesignPosterior, LinearPosterior
from hglm.likelihood.conjugate import ConjugateLikelihood, is_conjugate
from hglm.likelihood.cox import CoxLikelihood, Trail
from hglm.likelihood.edges import EdgePosterior, reaches_edge
from hglm.likelihood.ela import ElaLikelihood
from hglm.likelihood.ep import EpLikelihood, Propagation
from hglm.likelihood.ep_correction import CorrectedLikelihood
from hglm.likelihood.extended import Extended
from hglm.likelihood.frailties import CoxPosterior, SurvivalPosterior
from hglm.likelihood.gaussian import GaussianLikelihood
from hglm.likelihood.h import HLikelihood
from hglm.likelihood.hazards import baseline_hazard
from hglm.likelihood.laplace import LaplaceLikelihood
from hglm.likelihood.levels import LevelQuadrature
from hglm.likelihood.likelihood import Likelihood, Reordered
from hglm.likelihood.mode import ModeSearch
from hglm.likelihood.monte_carlo import MonteCarloLikelihood
from hglm.likelihood.nested import NestedLikelihood, nesting
from hglm.likelihood.observations import Observations
from hglm.likelihood.posterior import Answer, Posterior
from hglm.likelihood.problem import MOST_QUADRATURE_DIMENSIONS, Counts, Problem, Recipe, Shape
from hglm.likelihood.start import fit_baseline, score_moments, starting_theta, with_visits
from hglm.numerics.rules import REPLICATES, BlockPoints, ProductPoints, SobolPoints, product_rule
from hglm.numerics.stacks import Groups

if TYPE_CHECKING:  # these import numba
    from hglm.likelihood.louis import Modes
    from hglm.likelihood.sorted_levels import SortedLevels

_COARSE_COST = 2e6  # past which a share of the draws serves for the curvature
# Rows from which a fit repays loading compiled loops, by the dimensions of its quadrature
_LARGE_TABLE = {1: 20_000, 2: 6_000, 3: 2_000}


@dataclass(frozen=True)
class Origin:
    """What the working θ is measured from, and where a search starts."""

    centre: Array
    unit: float
    values: Sequence[Array] = ()  # of the response's parameters, under their links
    start: Array | None = None


class LocalProblem(Problem):
    """One model on one table in memory.

    `origin` fixes the centre and unit of the working coefficients, so that several problems can
    share one θ. If it has a start too, no baseline is fitted, which a few groups of a table could
    not support. If `like` has the same covariates, its matrices are reused.
    """

    @one_blas_thread
    def __init__(
        self,
        design: Design,
        family: Response,
        effects: Sequence[Sequence[Effect]],
        *,
        like: Problem | None = None,
        origin: Origin | None = None,
    ) -> None:
        self.design: Design = design
        self.family, self.effects = family, effects
        self.outline = take_rows(design, np.zeros(0, np.intp))
        patterns = design.visits.patterns if design.visits else None
        if isinstance(like, LocalProblem) and like.design.fixed is design.fixed:
            random, columns = like._extended.random, like._extended.x
        else:
            links = patterns.links if patterns and design.groupings else None
            random = RandomPart(design.groupings, effects, len(design.response), links)
            columns = Columns(design.fixed, is_lazy=family.is_linear)
        is_large = not family.is_linear and _is_large(design, random)
        observations = Observations(design, family, random.predictors, is_large)
        offset = np.zeros((1, 1)) if design.offset is None else design.offset[:, None]
        hazard = baseline_hazard(design, family)
        if origin is None or origin.start is None:
            with np.errstate(all="ignore"):
                shapes, exposure = (None, 0) if hazard is None else hazard.rough(offset)
                baseline = fit_baseline(observations, columns, offset + exposure)
                centre, unit = (origin or baseline).centre, (origin or baseline).unit
                self.parameters = ModelParameters(design, family, centre, unit)
                moments = score_moments(observations, random, self.parameters, baseline)
                start = starting_theta(family, random, self.parameters, baseline, moments)
                if design.visits:
                    start = with_visits(start, design, self.parameters, baseline)
                if self.parameters.shapes:
                    start[self.parameters.spans[self.parameters.shapes]] = shapes
            origin = Origin(centre, unit, baseline.values, start)
            del baseline
        else:
            self.parameters = ModelParameters(design, family, origin.centre, origin.unit)
            start = origin.start
        self.origin, self.start = origin, start
        offset = offset + columns.times(origin.centre[:, None])
        self._extended: Extended = Extended(
            observations, columns, offset, random, self.parameters, hazard, patterns
        )
        self._forget()

    def _forget(self) -> None:
        self._search = ModeSearch(self._extended, self.origin.values)
        self._likelihoods, self._trail, self._propagation = {}, Trail(), Propagation(self._search)
        vars(self).pop("_collapsed", None)

    def on(self, design: Design) -> LocalProblem:
        origin = Origin(self.parameters.centre, self.parameters.unit)
        return LocalProblem(design, self.family, self.effects, origin=origin, like=self)

    @cached_property
    def counts(self) -> Counts:
        return Counts.of(self.design)

    def total(self, question: Callable[[Design], Answer]) -> Answer:
        return question(self.design)

    def local(self, purpose: str) -> LocalProblem:
        return self

    def whole(self, purpose: str) -> Design:
        return self.design

    def simulated(self, posterior: Posterior[DesignPosterior], rng: np.random.Generator) -> Problem:
        return self.on(with_response(self.design, posterior.local("A simulation").simulate(rng)))

    def posterior(
        self, theta: Array, recipe: Recipe | None = None, part: int = 0
    ) -> DesignPosterior:
        given = self.design, self._search, theta
        if self.family.has_edge and self.design.groupings and reaches_edge(self._search, theta):
            return EdgePosterior(*given, part)
        if self.is_linear and self.design.groupings and self._gaussian.residual.is_fixed:
            return LinearPosterior(*given, self._gaussian, part)
        if not self.family.is_survival:
            return DesignPosterior(*given, part)
        cheap = self.likelihood(Recipe("exact" if self.has_closed_form else "laplace"))
        likelihood = cheap if recipe is None else self.likelihood(recipe)
        if self.family.is_semiparametric:
            return CoxPosterior(*given, likelihood, cheap)
        return SurvivalPosterior(*given, likelihood, part)

    def h_likelihood(self, recipe: Recipe) -> HLikelihood:
        if self.family.is_semiparametric:
            raise ModelError(
                "The h-likelihood of a Cox model is a function of the baseline hazard too, which "
                'is not among its params. Use loglike(), or family="weibull".'
            )
        return HLikelihood(self.likelihood(recipe), self._search)

    def fresh(self) -> Self:
        problem = copy.copy(self)
        problem._forget()
        return problem

    def settle(self, theta: Array) -> None:
        self._search.settle(theta)
        self._propagation.settle(theta)
        self._likelihoods, self._trail = {}, replace(self._trail, home=theta)
        if collapsed := vars(self).get("_collapsed"):
            collapsed[0].settle(theta[collapsed[1]])

    @property
    @one_blas_thread
    def is_dense(self) -> bool:
        if self.is_linear:
            return self._gaussian.residual.is_dense or self._gaussian.random.pattern.is_dense
        return self._extended.random.pattern.is_dense

    def shape(self, recipe: Recipe) -> Shape:
        if recipe.collapse and self._collapsed:
            return replace(self._collapsed[0].shape(recipe), is_collapsed=True)
        random = self._extended.random
        inner = [random.terms[i] for i in range(len(random.terms)) if i == self._inner_index]
        outer = [term for term in random.terms if term not in inner]
        has_path = recipe.is_nested and inner and self._is_nested
        return Shape(
            self._extended.observations.n_rows,
            sum(term.width for term in inner),
            int(np.bincount(self._outer_blocks.codes).max()) if outer else 0,
            self._is_heavy(inner),
            self._is_heavy(outer),
            factor_size=random.pattern.cost,
            n_predictors=len(random.predictors),
            path=sum(term.width for term in outer) if has_path else 0,
        )

    def _is_heavy(self, terms: Sequence[RandomTerm]) -> bool:
        is_normal = all(effect.is_normal for term in terms for effect in term.effects)
        is_concave = self.family.is_concave and not any(term.predictor for term in terms)
        return not (is_normal and is_concave)

    def _build(self, recipe: Recipe) -> Likelihood:
        marginal = self._marginal(recipe)
        if self.family.is_semiparametric and recipe.anchor is None:
            assert isinstance(marginal, LaplaceLikelihood | ConjugateLikelihood)
            return CoxLikelihood(marginal, self._trail)
        return marginal

    def _marginal(self, recipe: Recipe) -> Likelihood:
        if recipe.method == "exact" or not self.design.groupings or self.design.visits:
            return self._closed_form()
        if recipe.collapse and self._collapsed:
            problem, order = self._collapsed
            anchor = recipe.anchor and tuple(np.array(recipe.anchor)[order])
            collapsed = problem.likelihood(replace(recipe, anchor=anchor))
            return Reordered(collapsed, order, self.parameters)
        if recipe.method == "laplace":
            return LaplaceLikelihood(self._search)
        if recipe.draws is not None:
            return MonteCarloLikelihood(
                self._search, recipe.draws, recipe.proposal, recipe.seed, recipe.replicate
            )
        if recipe.is_by_ep_alone:
            return self._by_ep(recipe)
        shape, inner = self.shape(recipe), None
        if shape.inner:
            rule = product_rule(recipe.inner, shape.inner, shape.inner_is_heavy)
            is_compiled = self._sorted_levels is not None and self._sorted_levels.can_take(rule)
            if is_compiled and not shape.outer and not self.family.is_survival:
                from hglm.likelihood.louis import LouisLikelihood

                return LouisLikelihood(self._modes, rule)
            inner = (is_compiled and self._sorted_levels) or self._levels, rule
            if not (shape.is_small or shape.is_sampled):
                return NestedLikelihood(self._search, inner, recipe.outer, shape.outer_is_heavy)
        outer: BlockPoints | None = None
        if shape.is_sampled:
            outer = SobolPoints(self._outer_blocks, recipe.outer, recipe.seed, recipe.replicate)
        elif shape.outer:
            outer = ProductPoints(self._outer_blocks, recipe.outer, shape.outer_is_heavy)
        proposal = partial(self._propagation.proposal, recipe.ep_nodes) if recipe.ep_nodes else None
        likelihood = ElaLikelihood(self._search, inner, outer, proposal)
        likelihood.is_replicate = recipe.replicate is not None
        if shape.is_sampled and recipe.replicate is None:
            shares = [replace(recipe, replicate=r) for r in range(REPLICATES)]
            likelihood.replicates = partial(_built, self._likelihoods, shares)
            if shape.cost(recipe) > _COARSE_COST:
                likelihood.coarse = self.likelihood(shares[0])
        return likelihood

    def _by_ep(self, recipe: Recipe) -> Likelihood:
        given = self._propagation, recipe.ep_nodes
        if recipe.anchor is None:
            return EpLikelihood(*given)
        plain = self.likelihood(replace(recipe, anchor=None))
        complete = plain.complete if isinstance(plain, CoxLikelihood) else np.asarray
        return CorrectedLikelihood(plain, *given, np.array(recipe.anchor), recipe.seed, complete)

    def _closed_form(self) -> Likelihood:
        if self.is_linear:
            return self._gaussian
        if is_conjugate(self.family, self.effects):
            return ConjugateLikelihood(self._extended)
        return LaplaceLikelihood(self._search, is_exact=True)

    @cached_property
    def _gaussian(self) -> GaussianLikelihood:
        return GaussianLikelihood(self._extended)

    @cached_property
    def _is_nested(self) -> bool:
        return bool(nesting(self._extended.random))

    @cached_property
    def _levels(self) -> LevelQuadrature:
        return LevelQuadrature(self._extended)

    @cached_property
    def _sorted_levels(self) -> SortedLevels | None:
        extended, index = self._extended, self._inner_index
        if index is None or not extended.observations.is_large or self.family.has_edge:
            return None
        is_normal = all(effect.is_normal for effect in self.effects[index])
        has_one_loading = self.design.groupings[index].dispersion is None
        if not (is_normal and has_one_loading and len(extended.random.predictors) == 1):
            return None
        from hglm.likelihood.sorted_levels import SortedLevels

        return SortedLevels(extended)

    @cached_property
    def _modes(self) -> Modes:
        from hglm.likelihood.louis import Modes

        assert self._sorted_levels is not None
        return Modes(self._extended, self._sorted_levels, self.start)

    @property
    def _inner_index(self) -> int | None:
        index = self._extended.random.leading
        is_small = index is not None and len(self.effects[index]) <= MOST_QUADRATURE_DIMENSIONS
        return index if is_small else None

    @cached_property
    def _outer_blocks(self) -> Groups:
        random = self._extended.random
        n_inner = 0 if self._inner_index is None else random.n_leading
        return Groups(random.node_blocks.codes[n_inner:], random.node_blocks.count)

    @cached_property
    def _collapsed(self) -> tuple[LocalProblem, Array] | None:
        """The negative binomial model that a gamma effect for each row gives, and its θ's order."""
        design, parameters = self.design, self.parameters
        is_plain = design.var_weights is None and design.freq_weights is None
        if self.family != get_family("poisson") or not is_plain:
            return None
        for index, grouping in enumerate(design.groupings):
            is_gamma = [effect.name for effect in self.effects[index]] == ["gamma"]
            is_by_row = len(grouping.levels) == len(design.response)
            if is_gamma and is_by_row and grouping.dispersion is None and len(self.effects) > 1:
                others = [i for i in range(len(self.effects)) if i != index]
                problem = LocalProblem(
                    replace(design, groupings=tuple(design.groupings[i] for i in others)),
                    get_family("negativebinomial"),
                    [self.effects[i] for i in others],
                    origin=Origin(parameters.centre, parameters.unit),
                )
                place = parameters.spans[parameters.loadings[index]].start
                return problem, np.append(np.delete(np.arange(parameters.size), place), place)
        return None


def _is_large(design: Design, random: RandomPart) -> bool:
    width = 1 if random.leading is None else random.terms[random.leading].width
    return bool(random.terms) and len(design.response) >= _LARGE_TABLE.get(width, _LARGE_TABLE[1])


def _built(known: dict[Recipe, Likelihood], recipes: list[Recipe]) -> list[Likelihood | None]:
    return [known.get(recipe) for recipe in recipes]
