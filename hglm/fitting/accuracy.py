"""How far the ELA's rule is from the truth, and how large a rule is enough.

The error of a quadrature rule is its difference from the next larger one. That of sampling comes
from the variance of independent replicates. An error e in the score moves the estimates by I⁻¹e.
What a rule misses of any further modes of v | y adds to its error. What is reported is a multiple
of these estimates, so that the real error lies within it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal

import numpy as np

from hglm._support.typing import Array
from hglm.fitting.findings import Finding
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.far_modes import FarMode, missed_by
from hglm.likelihood.problem import Problem, Recipe, Shape
from hglm.numerics.optimize import Optimum
from hglm.numerics.rules import MOST_SOBOL_DIMENSIONS, REPLICATES, node_ladder, product_rule

Stage = Literal["inner", "outer"]

QUADRATURE_AIM, SAMPLING_AIM = 0.01, 0.03  # standard errors
# The next rule has an error of its own, and a root mean square is often exceeded.
ERROR_MARGIN = 3.0
_WARNING_LEVELS = 0.03, 0.1  # of a reported error: for quadrature, and for sampling and EP
# Aims for the error of ℓ itself:
_LLF_AIMS = 0.002, 0.03  # for `llf`: as measured, and as the change that a last jump makes
_VALUE_AIM = 1e-8  # for `loglike` by quadrature
_SAMPLED_VALUE_AIMS = {"inner": 3e-4, "outer": 3e-3}  # and by sampling
_FAR_AIMS = 0.001, 0.01  # far from the estimate: for a profile limit, and for sampling
_MOST_RUNGS = 5  # that a rule grows for one far θ
_FAR_OFF = 2.5  # times the aim: an error that doubling the draws cannot mend
_DRAWS = tuple(2**power for power in range(4, 17))
_CHEAP = 3e7  # evaluations of a row's density in one pass: take more accuracy while it is cheap
_VERY_CHEAP, _CHEAP_START = _CHEAP / 10, _CHEAP / 6  # for nodes and draws not yet proved needed
_COSTLY, _AFFORDABLE = 2 * _CHEAP, 3e8  # the most for one value by nested rules, and for any pass
_NESTED_NODES = 1400, 4000  # for each row in a first nested rule: in any table, and in a small one
_LEAST_SITE_NODES, _MOST_SITE_NODES = 9, 1100  # in each dimension, and in all
_MOST_NODES = 40_000  # for each row, over all dimensions of quadrature
_ALWAYS_AFFORDABLE = 2_000  # points for each row
_MOST_POINTS = 500_000  # for each row, draws times nodes: a tiny table must not take minutes
_DRAW_COSTS, _ENTRIES_PER_ROW = (4, 8), 4  # of a draw in rows, with an inner rule and without
_FIRST_DRAWS, _FEW_DRAWS = 256, 128  # enough to approach a maximum, and to judge the weights
_ROUGH_NODES, _ROUGH_DRAWS = 7, 32  # the nodes span three standard deviations, one apart
_LEAST_CURVATURE = 0.01  # in working units, so that a flat direction cannot demand a huge rule
# What a stage may move the estimates by, in standard errors. Each leaves room within the aim.
_SAMPLED_SHIFT, _INNER_SHIFT = 0.6 * SAMPLING_AIM, 0.3 * QUADRATURE_AIM
_QUADRATURE_SHIFT, _MANY_ROWS_SHIFT = 0.15 * QUADRATURE_AIM, 0.5 * QUADRATURE_AIM
_MANY_ROWS, _MANY_LEVELS = 20_000, 1_000
# Errors that grow with the table, as the least and the amount for each row
_CHEAP_SHIFT, _CHEAP_LOGLIKE, _QUADRATURE_LOGLIKE = (0.004, 2e-7), (0.008, 2e-6), (5e-4, 5e-7)
# When importance sampling has failed
_SUSPECT_ERROR = 0.3  # of ℓ: large enough to look at the weights
_COLLAPSED_ESS, _LOW_ESS = 5, 30  # no error can be estimated; one can, but only roughly
_LAPLACE_SHIFT = 0.15  # standard errors: sampling this far out is no safer than Laplace


@dataclass(frozen=True)
class Integration:
    """How the random effects were integrated out.

    Attributes
    ----------
    rule : str
        What was done, in words.
    size : int
        The number of points at which each row's density was evaluated; 0 for a closed form.
    error : float
        An estimated bound on the error of the log-likelihood; NaN where there is none.
    parameter_error : float
        The same for the error of any estimate, in units of its standard error.
    ess : float or None
        Under sampling, the least effective sample size of any independent block.
    """

    rule: str
    size: int
    error: float
    parameter_error: float
    ess: float | None = None


CLOSED_FORM = Integration("closed form", 0, 0.0, 0.0)


@dataclass(frozen=True)
class StageError:
    """The error of one stage of a rule."""

    loglike: float
    shift: float  # standard errors
    correction: float = 0.0  # what the larger rule adds to ℓ


def first_recipe(problem: Problem, recipe: Recipe) -> Recipe:
    """Fill in the smallest rule. It is nested quadrature wherever that is affordable."""
    for is_nested in (True, False):
        shape = problem.shape(recipe := replace(recipe, is_nested=is_nested))
        for stage in _stages(shape):
            recipe = _resized(recipe, stage, _ladder(shape, stage)[0])
        most = np.clip(_VERY_CHEAP / max(shape.n_rows, 1), *_NESTED_NODES)
        if shape.is_small or shape.cost(recipe) <= most * shape.n_rows:
            break
    while shape.is_sampled and recipe.outer < _FIRST_DRAWS:
        if _effort(shape, recipe) >= _CHEAP_START:
            break
        recipe = replace(recipe, outer=2 * recipe.outer)
    return recipe


def rough_recipe(problem: Problem, recipe: Recipe) -> Recipe:
    """Give a rule that is just good enough to compare the heights of peaks."""
    if recipe.method != "ela":
        return recipe
    shape = problem.shape(recipe)
    if recipe.ep_nodes:
        return replace(recipe, inner=0, outer=0, anchor=None)
    if recipe.draws or shape.is_sampled:
        recipe = first_recipe(problem, replace(recipe, draws=None, proposal=None))
    if shape.inner + shape.outer < 2 or not (shape.inner_is_heavy or shape.outer_is_heavy):
        return recipe
    for stage in _stages(shape):
        size = _ROUGH_DRAWS if _samples(shape, stage) else _ROUGH_NODES
        recipe = _resized(recipe, stage, min(size, getattr(recipe, stage)))
    return recipe


def ep_ladder(problem: Problem, recipe: Recipe) -> tuple[int, ...]:
    """List the node counts to try for each argument of a site."""
    shape = problem.shape(recipe)
    sizes = node_ladder(shape.inner_is_heavy or shape.outer_is_heavy or problem.family.has_edge)
    most = _MOST_SITE_NODES ** (1 / shape.n_predictors)
    return tuple(size for size in sizes if _LEAST_SITE_NODES <= size <= max(most, sizes[1]))


def share_of_draws(
    problem: Problem, recipe: Recipe, theta: Array, draws: int = _FEW_DRAWS
) -> float:
    """Try a few draws, and give the effective share of them in the block where it is least."""
    if problem.shape(recipe).outer > MOST_SOBOL_DIMENSIONS:
        return 0.0
    trial = replace(first_recipe(problem, recipe), outer=draws, anchor=None)
    return float(np.nan_to_num(problem.likelihood(trial).effective_size(theta) or 0.0) / draws)


def finer_recipe(problem: Problem, recipe: Recipe) -> Recipe:
    """Go two rungs up in each stage of quadrature, as far as that is cheap."""
    shape = problem.shape(recipe)
    for stage in 2 * _stages(shape):
        larger = None if _samples(shape, stage) else _enlarge(shape, recipe, stage, 1)
        if larger is not None and _effort(shape, larger) < _VERY_CHEAP:
            recipe = larger
    return recipe


def refined_information(problem: Problem, recipe: Recipe, optimum: Optimum) -> Array:
    """Give the information, from a larger rule if it came from Louis' identity over few levels.

    That takes the square of the score, and needs two rungs more for the same accuracy. Many levels
    have them already, since the errors of their scores add up.
    """
    likelihood, information = problem.likelihood(recipe), optimum.information.copy()
    is_by_louis = likelihood.is_by_louis and optimum.converged
    if not is_by_louis or problem.counts.n_levels[0] > _MANY_LEVELS:
        return information
    finer = problem.likelihood(_enlarge(problem.shape(recipe), recipe, "inner", 2) or recipe)
    better = finer.exact_information(optimum.theta)
    if size := len(better) * np.isfinite(better).all():
        information[:size, :size] += better - likelihood.exact_information(optimum.theta)
    return information


class RuleErrors:
    """Measures the errors of rules at one θ."""

    def __init__(
        self,
        problem: Problem,
        theta: Array,
        information: Array | None,
        report: Callable[[float], None] = lambda value: None,
    ) -> None:
        self._problem, self._theta, self._report = problem, theta, report
        self._seen: dict[Recipe, tuple[float, Array]] = {}
        self._far_modes = _far_modes(problem, theta)
        self.far_mass = missed_by(None, self._far_modes)  # that one normal law would miss
        if information is None:  # only ℓ matters
            self._to_shifts = np.zeros((1, len(theta)))
            return
        covariance = bounded_covariance(information)
        p, scales = problem.parameters.n_coefficients, np.eye(len(theta))
        scales[:p, :p] = problem.parameters.basis
        self._to_shifts = scales @ covariance / bounded_errors(scales, information)[:, None]

    def measure(self, recipe: Recipe) -> Array:
        """Give a rule's ℓ, then how far its score would move each estimate, in standard errors."""
        return self.as_shifts(np.append(*self._at(recipe)))

    def as_shifts(self, rows: Array) -> Array:
        """Turn the score that follows a value, along the last axis, into such moves."""
        return np.concatenate([rows[..., :1], rows[..., 1:] @ self._to_shifts.T], axis=-1)

    def enlarge_until_accurate(
        self, recipe: Recipe, leniency: float
    ) -> tuple[Recipe, dict[Stage, StageError]]:
        """Enlarge each stage until its error is small, unless it is within `leniency` of that."""
        shape = self._problem.shape(recipe)
        errors: dict[Stage, StageError] = {}
        for stage in _stages(shape):
            allowance, is_sampled = leniency, _samples(shape, stage)
            while True:
                error = self._error(shape, recipe, stage)
                missed = _missed(shape, recipe, stage, self._far_modes)
                # An error in ℓ that varies on the scale of a standard error moves θ̂ by as much.
                whole = replace(error, loglike=error.loglike + missed, shift=error.shift + missed)
                errors[stage] = whole
                excess = _excess(shape, recipe, stage, error if is_sampled else whole)
                is_far = is_sampled and excess > _FAR_OFF
                larger = _enlarge(shape, recipe, stage, 1 + is_far)
                if excess <= allowance or larger is None or self._is_hopeless(shape, recipe, stage):
                    break
                recipe, allowance = larger, 1.0
        return recipe, errors

    def refine_loglike(
        self, recipe: Recipe, errors: dict[Stage, StageError]
    ) -> dict[Stage, StageError]:
        """Take ℓ from still larger rules: over many levels it needs more nodes than θ̂ does."""
        shape = self._problem.shape(recipe)
        if shape.outer:
            return errors
        error, aim = errors["inner"], _LLF_AIMS[0]
        plain = self._at(recipe)[0]
        # The error was measured one rung up. A jump of two more leaves far less than it changes.
        checked = _enlarge(shape, recipe, "inner", 1) or recipe
        values = _refinements(self._problem, checked, "inner", self._theta, rungs=2)
        while error.loglike > aim and (larger := next(values, None)):
            correction = larger[1] - plain
            missed = _missed(shape, larger[0], "inner", self._far_modes)
            error = StageError(abs(correction - error.correction) + missed, error.shift, correction)
            aim = _LLF_AIMS[1]
        return {"inner": error}

    def _error(self, shape: Shape, recipe: Recipe, stage: Stage) -> StageError:
        if _samples(shape, stage):
            replicates = (replace(recipe, replicate=r) for r in range(REPLICATES))
            parts = np.array([self.measure(replicate) for replicate in replicates])
            variance = parts.var(axis=0, ddof=1) / REPLICATES
            # A ratio of sums has a bias that falls as 1/draws, and that adds up over the blocks.
            bias = (parts.mean(axis=0) - self.measure(recipe)) / (REPLICATES - 1)
            errors = np.sqrt(variance + bias**2)
            return StageError(float(errors[0]), float(errors[1:].max()))
        if shape.is_sampled:  # a few draws show the inner rule's error as well as many
            recipe = replace(recipe, outer=min(recipe.outer, _FEW_DRAWS), replicate=0)
        ladder = _ladder(shape, stage)
        larger = ladder[ladder.index(getattr(recipe, stage)) + 1]
        value, score = self._at(recipe)
        better, better_score = self._at(_resized(recipe, stage, larger))
        shift = np.abs(self._to_shifts @ (better_score - score)).max()
        return StageError(abs(better - value), float(shift), better - value)

    def _is_hopeless(self, shape: Shape, recipe: Recipe, stage: Stage) -> bool:
        """Say whether the weights have collapsed, so that more draws would not help."""
        if not _samples(shape, stage) or recipe.outer < _FEW_DRAWS:
            return False
        if self._error(shape, recipe, stage).loglike < _SUSPECT_ERROR:
            return False
        return has_collapsed(self._problem.likelihood(recipe).effective_size(self._theta))

    def _at(self, recipe: Recipe) -> tuple[float, Array]:
        if recipe not in self._seen:
            value, score = self._problem.likelihood(recipe).evaluate(self._theta[:, None])
            self._seen[recipe] = float(value[0]), score[:, 0]
            self._report(float(value[0]))
        return self._seen[recipe]


def bounded_covariance(information: Array) -> Array:
    """Invert the information, giving a flat direction a large but finite variance."""
    curvatures, axes = np.linalg.eigh(np.nan_to_num(information))
    return np.asarray((axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)) @ axes.T)


def bounded_errors(slopes: Array, information: Array) -> Array:
    """Give the standard errors, by that covariance, of functions with these rows of slopes."""
    return np.asarray(np.sqrt((slopes @ bounded_covariance(information) * slopes).sum(axis=1)))


def has_collapsed(effective_size: float | None) -> bool:
    """Say whether too few draws carry weight for the sum, or its error, to mean anything."""
    return effective_size is not None and not effective_size >= _COLLAPSED_ESS


def is_useless(effective_size: float | None, error: StageError) -> bool:
    """Say whether sampling is too poor to be a safer answer than Laplace."""
    is_thin = effective_size is not None and effective_size < _LOW_ESS
    return has_collapsed(effective_size) or (is_thin and not error.shift < _LAPLACE_SHIFT)


def describe(
    problem: Problem, recipe: Recipe, errors: dict[Stage, StageError], theta: Array
) -> Integration:
    """Put a rule and its errors into words."""
    shape, words = problem.shape(recipe), []
    for stage in _stages(shape):
        size = getattr(recipe, stage)
        dimension = shape.inner if stage == "inner" else shape.outer_dimensions
        if _samples(shape, stage):
            words.append(f"{size} Sobol draws")
        else:
            name = product_rule(size, 1, getattr(shape, f"{stage}_is_heavy")).name
            words.append(f"{'x'.join([str(size)] * dimension)} adaptive {name} nodes")
    # Two rules can agree at one θ by chance. They then differ by the shift a standard error away.
    return Integration(
        " within ".join(words),
        shape.cost(recipe) // shape.n_rows,
        ERROR_MARGIN * sum(max(error.loglike, error.shift) for error in errors.values()),
        ERROR_MARGIN * sum(error.shift for error in errors.values()),
        problem.likelihood(recipe).effective_size(theta) if shape.is_sampled else None,
    )


def accuracy_findings(
    integration: Integration, most_error: float | None = None, *, is_by_ep: bool = False
) -> list[Finding]:
    """Report a rule that misses its aim. `most_error` bounds ℓ's error, in units of that aim."""
    aim = _WARNING_LEVELS[is_by_ep or integration.ess is not None]
    is_close = most_error is None or integration.error <= most_error * aim
    if integration.parameter_error <= aim and is_close:
        return []
    text = (
        f"The largest affordable rule ({integration.rule}) leaves an estimated error of up to "
        f"{integration.parameter_error:.2g} standard errors in the estimates, against an aim "
        f"of {aim}, and of {integration.error:.2g} in the log-likelihood."
    )
    return [Finding("approximation", text)]


def finest_recipe(problem: Problem, recipe: Recipe, theta: Array) -> tuple[Recipe, float]:
    """Enlarge a rule until it gives ℓ at one θ as well as is affordable, and estimate the error."""
    recipe = first_recipe(problem, recipe)
    shape, error = problem.shape(recipe), 0.0
    far_modes = _far_modes(problem, theta)
    for stage in _stages(shape):
        aim = _SAMPLED_VALUE_AIMS[stage] if shape.is_sampled else _VALUE_AIM
        changes, value = [np.inf], _value(problem, recipe, theta)
        for larger, better in _refinements(problem, recipe, stage, theta):
            change = abs(better - value) + _missed(shape, larger, stage, far_modes)
            recipe, value, changes = larger, better, [*changes, change]
            # Two small changes in a row, since two rules can agree by chance.
            if not max(changes[-2:]) > aim or (shape.outer and shape.cost(recipe) > _COSTLY):
                break
        error += changes[-1]
    return recipe, error


def recipe_for(problem: Problem, recipe: Recipe, theta: Array, rough: bool = False) -> Recipe:
    """Enlarge a fit's quadrature, which was sized for the estimate, until it holds at this θ."""
    if recipe.method != "ela" or recipe.draws or (shape := problem.shape(recipe)).is_sampled:
        return recipe
    if recipe.ep_nodes or (rough and shape.outer):  # the cost of nested rules multiplies
        return recipe
    for stage in _stages(shape):
        value = _value(problem, recipe, theta)
        for larger, better in islice(_refinements(problem, recipe, stage, theta), _MOST_RUNGS):
            if not abs(better - value) > _FAR_AIMS[rough]:
                break
            recipe, value = larger, better
    return recipe


def cheap_recipe(problem: Problem, recipe: Recipe) -> Recipe:
    """Give a recipe whose ℓ is close to this one's, and may cost far less."""
    if recipe.ep_nodes and problem.family.has_edge:
        return recipe  # Laplace needs a mode that is clear of the edge
    return Recipe("laplace", collapse=recipe.collapse) if recipe.method == "ela" else recipe


def _far_modes(problem: Problem, theta: Array) -> list[FarMode]:
    if not problem.family.may_have_far_modes:
        return []
    return problem.posterior(theta).total(DesignPosterior.far_modes)


def _missed(shape: Shape, recipe: Recipe, stage: Stage, modes: list[FarMode]) -> float:
    """Give the error in ℓ from the further modes of the effects that one stage integrates."""
    own = [mode for mode in modes if (mode.is_leading and shape.inner > 0) == (stage == "inner")]
    is_by_draws = _samples(shape, stage) or not own
    return missed_by(None if is_by_draws else product_rule(getattr(recipe, stage), 1, True), own)


def _refinements(
    problem: Problem, recipe: Recipe, stage: Stage, theta: Array, rungs: int = 1
) -> Iterator[tuple[Recipe, float]]:
    """Yield each larger rule that is affordable, with its ℓ at one θ."""
    shape = problem.shape(recipe)
    while larger := _enlarge(shape, recipe, stage, rungs):
        recipe = larger
        yield recipe, _value(problem, recipe, theta)


def _value(problem: Problem, recipe: Recipe, theta: Array) -> float:
    return float(problem.likelihood(recipe).evaluate(theta[:, None], score=False)[0][0])


def _resized(recipe: Recipe, stage: Stage, size: int) -> Recipe:
    return replace(recipe, inner=size) if stage == "inner" else replace(recipe, outer=size)


def _samples(shape: Shape, stage: Stage) -> bool:
    return stage == "outer" and shape.is_sampled


def _stages(shape: Shape) -> list[Stage]:
    stages: list[Stage] = ["inner", "outer"]
    return [stage for stage in stages if getattr(shape, stage)]


def _ladder(shape: Shape, stage: Stage) -> tuple[int, ...]:
    if _samples(shape, stage):
        return _DRAWS
    return node_ladder(getattr(shape, f"{stage}_is_heavy"))


def _effort(shape: Shape, recipe: Recipe) -> int:
    """Give the cost, with that of making each draw counted in the same units."""
    overhead = _DRAW_COSTS[not shape.inner] * shape.n_rows + shape.factor_size // _ENTRIES_PER_ROW
    return shape.cost(recipe) + shape.is_sampled * overhead * recipe.outer


def _excess(shape: Shape, recipe: Recipe, stage: Stage, error: StageError) -> float:
    """Say how many times too large an error is."""
    n_rows, loglike = shape.n_rows, np.inf
    if _samples(shape, stage):
        shift = _SAMPLED_SHIFT
        if _effort(shape, recipe) < _CHEAP:
            shift = min(shift, _for_rows(*_CHEAP_SHIFT, n_rows))
            loglike = _for_rows(*_CHEAP_LOGLIKE, n_rows)
    elif shape.is_sampled:
        shift = _INNER_SHIFT
    else:  # errors of ℓ add up over the levels
        shift = _QUADRATURE_SHIFT if n_rows < _MANY_ROWS else _MANY_ROWS_SHIFT
        loglike = _for_rows(*_QUADRATURE_LOGLIKE, n_rows)
    excess = max(error.shift / shift, error.loglike / loglike)
    return excess if np.isfinite(excess) else np.inf


def _for_rows(least: float, per_row: float, n_rows: int) -> float:
    return max(least, per_row * n_rows)


def _enlarge(shape: Shape, recipe: Recipe, stage: Stage, rungs: int) -> Recipe | None:
    """Go up at most so many rungs, as far as is affordable. The last rung serves only to check."""
    ladder = _ladder(shape, stage)[:-1]
    options = [size for size in ladder if size > getattr(recipe, stage)][:rungs]
    recipes = [_resized(recipe, stage, size) for size in options]
    return next((r for r in reversed(recipes) if _is_affordable(shape, r)), None)


def _is_affordable(shape: Shape, recipe: Recipe) -> bool:
    limit = max(_AFFORDABLE, 0 if shape.is_sampled else _ALWAYS_AFFORDABLE * shape.n_rows)
    limit = min(limit, _MOST_POINTS * shape.n_rows)
    outer_nodes = 1 if shape.is_sampled else recipe.outer**shape.outer_dimensions
    nodes = recipe.inner**shape.inner * outer_nodes
    return bool(_effort(shape, recipe) <= limit and nodes <= _MOST_NODES)
