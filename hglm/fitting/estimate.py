"""Run a fit from start to finish."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hglm._support.progress import Progress
from hglm._support.threads import share_cores
from hglm._support.typing import Array
from hglm.errors import ConvergenceWarning
from hglm.fitting.accuracy import (
    CLOSED_FORM,
    SAMPLING_AIM,
    Integration,
    RuleErrors,
    accuracy_findings,
    cheap_recipe,
    describe,
    finer_recipe,
    finest_recipe,
    first_recipe,
    has_collapsed,
    is_useless,
    refined_information,
    rough_recipe,
    share_of_draws,
)
from hglm.fitting.diagnose import diagnose
from hglm.fitting.ep import by_ep, ep_at
from hglm.fitting.findings import Finding
from hglm.fitting.monte_carlo import distance, draw_findings
from hglm.fitting.restarts import other_starts
from hglm.fitting.solve import Solver
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.problem import Problem, Recipe
from hglm.numerics.corners import AT_CORNER
from hglm.numerics.optimize import MOST_ITERATIONS, Optimum, maximise

_WARM_START_EFFECTS, _WARM_START_COST = 50, 300_000  # in a block; evaluations in a pass
_FEW_EFFECTS = 12  # in a block: few enough for Sobol points to be much better than random ones
# Effective shares of some trial draws: at which they beat EP, are quick to mend it, and have a use
_EVEN_SHARE, _GOOD_SHARE, _USABLE_SHARE = 0.9, 0.6, 0.04
_LEAST_START = 0.05  # a working standard deviation; at zero its score vanishes whatever the data
_LEVEL = 5.0  # from its start, a logarithm or a logit is where ℓ has too little slope to follow
_RETRIES = 2  # with a finer rule, after a search stalls
_SAME_ERROR = 0.01  # a move in the working θ that leaves the error of a rule as it was
_COARSE_STEPS, _COARSE_GAIN = 3, 3e-4  # with few draws; to go further would only fit their noise
_LENIENCY = 1.5  # times the aim: not worth a larger rule and another search
_HIGHER = 0.003  # in ℓ: more than two rough searches of one peak differ by
_ROUGH_GAIN = 0.1**2  # a tenth of a standard error, squared
_UNFINISHED = Integration("a first rough rule", 0, np.nan, np.nan)
_LAPLACE = Integration("Laplace approximation", 1, np.nan, np.nan)


@dataclass(frozen=True)
class Estimate:
    """What a fit found, as plain values. With its problem, it gives every result."""

    theta: Array  # working values
    loglike: float  # the restricted one under REML
    information: Array  # in the working values; its inverse is their covariance
    recipe: Recipe  # `problem.likelihood(recipe)` is the likelihood that was maximised
    reml: bool
    integration: Integration
    converged: bool
    iterations: int
    findings: tuple[Finding, ...]


def estimate(
    problem: Problem,
    recipe: Recipe,
    *,
    reml: bool = False,
    start: Array | None = None,
    maxiter: int = MOST_ITERATIONS,
    progress: bool = False,
) -> Estimate:
    """Fit by the recipe's method, choosing the rule's size if the recipe leaves it open."""
    with (
        Progress("Fitting", enabled=progress) as bar,
        np.errstate(all="ignore"),
        share_cores(with_blas=problem.is_dense),
    ):

        def report(value: float) -> None:
            bar.advance(f"log-likelihood {value:.3f}")

        solver = Solver(problem.parameters, problem.is_linear, reml, maxiter, report)
        try:
            first = problem.start if start is None else start
            separated = _separated(problem, recipe, solver, first) if reml else None
            result = separated or _from(problem, recipe, solver, first)
            if start is None and maxiter > 0:
                result = _highest_peak(problem, recipe, solver, result)
        except KeyboardInterrupt:
            problem.release()  # a notebook keeps the traceback, and with it the model
            raise
        problem.settle(result.theta)
    return result


def refit(other: Problem, found: Estimate) -> Estimate:
    """Fit a model that has other rows or another response, but the same working θ."""
    return estimate(other, found.recipe, reml=found.reml, start=_off_boundaries(other, found.theta))


def accurate_recipe(problem: Problem, theta: Array) -> tuple[Recipe, float]:
    """Choose how to compute ℓ at one θ as well as is affordable, and estimate the error."""
    if problem.has_closed_form:
        return Recipe("exact"), 0.0
    recipe = first_recipe(problem, Recipe("ela"))
    with np.errstate(all="ignore"):
        if problem.reaches_edge(theta):
            return ep_at(problem, recipe, theta)
        if not problem.shape(recipe).is_sampled or _has_even_weights(problem, recipe, theta):
            return finest_recipe(problem, recipe, theta)
        by_ep_alone, error = ep_at(problem, recipe, theta)
        has_ep = np.isfinite(error)
        recipe = replace(recipe, ep_nodes=by_ep_alone.ep_nodes if has_ep else 0)
        if share_of_draws(problem, recipe, theta) >= (_GOOD_SHARE if has_ep else _USABLE_SHARE):
            return finest_recipe(problem, recipe, theta)
    return (by_ep_alone, error) if has_ep else (Recipe("laplace"), np.nan)


def rough_laplace(problem: Problem, start: Array) -> Array | None:
    """Give Laplace's estimate to a tenth of a standard error, or None if there is none."""
    with np.errstate(all="ignore"):
        likelihood = problem.likelihood(Recipe("laplace", collapse=False))
        optimum = maximise(likelihood, _off_boundaries(problem, start), rough=_ROUGH_GAIN)
    return optimum.theta if np.isfinite(optimum.value) else None


def _off_boundaries(problem: Problem, theta: Array) -> Array:
    """Move estimates off any boundary, so that a new search can start from them."""
    parameters = problem.parameters
    is_stuck = parameters.may_vanish & (np.abs(theta) < _LEAST_START) & (problem.start != 0)
    for parameter, block in zip(problem.family.parameters, parameters.response, strict=True):
        span = parameters.spans[block]
        if any(parameter.ends) and np.abs(theta - problem.start)[span].max(initial=0) > _LEVEL:
            is_stuck[span] = True
    return np.where(is_stuck, problem.start, theta)


def _from(problem: Problem, recipe: Recipe, solver: Solver, start: Array) -> Estimate:
    if recipe.draws is not None:
        return _by_draws(problem, recipe, solver, start)
    if recipe.method == "ela":
        return _by_ela(problem, recipe, solver, start)
    optimum = solver.solve(problem.likelihood(recipe), start)
    integration = CLOSED_FORM if recipe.method == "exact" else _LAPLACE
    return _record(problem, optimum, recipe, solver, integration)


def _separated(problem: Problem, recipe: Recipe, solver: Solver, start: Array) -> Estimate | None:
    """Give the fit by maximum likelihood in place of REML's, if it shows separation.

    REML's integral over β is then infinite, and its search can end at a peak of rounding error.
    """
    if not problem.family.takes_zeros or problem.is_linear or solver.maxiter == 0:
        return None
    plain, cheap = replace(solver, reml=False), cheap_recipe(problem, recipe)
    if recipe.method == "ela" and not problem.shape(recipe).outer:
        cheap = first_recipe(problem, replace(recipe, draws=None, proposal=None))
    if not _shows_separation(diagnose(problem, plain.solve(problem.likelihood(cheap), start))):
        return None
    found = _from(problem, recipe, plain, start)
    return replace(found, loglike=np.nan, reml=True) if _shows_separation(found.findings) else None


def _shows_separation(findings: Sequence[Finding]) -> bool:
    return any(finding.kind == "separation" for finding in findings)


def _highest_peak(problem: Problem, recipe: Recipe, solver: Solver, best: Estimate) -> Estimate:
    """Search from other starts with a cheap rule, and fit again from any that ends higher."""
    starts = list(other_starts(problem, best.theta, best.information))
    if not starts or _shows_separation(best.findings):
        return best
    if not best.converged and problem.family.has_edge:
        return best  # the edge of the link's range stops every search alike
    likelihood = problem.likelihood(rough_recipe(problem, best.recipe))
    ends = [solver.rough_peak(likelihood, start) for start in starts]
    value, theta = max(ends, key=lambda end: end[0])
    # A longer search might leave the first peak, which a rough rule need not have.
    if not value > solver.rough_peak(likelihood, best.theta, _COARSE_STEPS)[0] + _HIGHER:
        return best
    other = _from(problem, recipe, solver, theta)
    is_comparable = other.recipe.method == best.recipe.method
    return other if is_comparable and other.loglike > best.loglike else best


def _by_draws(problem: Problem, recipe: Recipe, solver: Solver, start: Array) -> Estimate:
    """Maximise the plain Monte Carlo sum, and measure its error against the default fit."""
    assert recipe.draws is not None
    likelihood = problem.likelihood(recipe)
    near = solver.approach(problem.likelihood(replace(recipe, method="laplace")), start)
    optimum = solver.solve(likelihood, near.theta, near.information)
    optimum = replace(optimum, iterations=near.iterations + optimum.iterations)

    default = Recipe("exact" if problem.has_closed_form else "ela", seed=recipe.seed)
    truth = _from(problem, default, solver, _off_boundaries(problem, optimum.theta))
    own = truth.integration
    gap = distance(problem.parameters, optimum, truth.theta, truth.information)
    integration = Integration(
        f"{recipe.draws:,} {recipe.proposal} draw{'s' * (recipe.draws > 1)}",
        recipe.draws,
        abs(optimum.value - truth.loglike) + own.error,
        gap + own.parameter_error if truth.converged else np.nan,
        likelihood.effective_size(optimum.theta),
    )
    findings = draw_findings(integration, own)
    return _record(problem, optimum, recipe, solver, integration, *findings)


def _by_ela(problem: Problem, recipe: Recipe, solver: Solver, start: Array) -> Estimate:
    recipe = first_recipe(problem, replace(recipe, ep_nodes=0, anchor=None))
    shape, laplace = problem.shape(recipe), Recipe("laplace", collapse=recipe.collapse)
    # 1. Come near. Laplace can lead away from the true peak, so use it only if the rule is costly.
    is_slow = shape.outer and shape.cost(recipe) > _WARM_START_COST
    is_costly = shape.outer > _WARM_START_EFFECTS or is_slow
    near = solver.approach(problem.likelihood(laplace if is_costly else recipe), start)
    is_stopped = not np.isfinite(near.value) or (near.is_stalled and problem.family.has_edge)
    if problem.reaches_edge(near.theta) and (found := _at_edge(problem, recipe, solver, near)):
        return found
    if is_stopped:
        return _record(problem, near, recipe, solver, _UNFINISHED)

    # 2. Integrate around the mode, if that needs no draws or they have even weights.
    is_quick = not shape.is_sampled or _has_even_weights(problem, recipe, near.theta)
    if is_quick and (found := _by_rule(problem, recipe, solver, near)):
        is_at_edge = problem.reaches_edge(found.theta)
        return (is_at_edge and _at_edge(problem, recipe, solver, near)) or found

    # 3. Use EP: alone if its error is small, and else as the proposal for draws.
    fits, least_share = [], _USABLE_SHARE
    if propagated := by_ep(problem, recipe, solver, near):
        optimum, by_ep_alone, integration = propagated
        findings = accuracy_findings(integration, is_by_ep=True)
        fits.append(_record(problem, optimum, by_ep_alone, solver, integration, *findings))
        if optimum.converged:
            if integration.parameter_error <= SAMPLING_AIM:
                return fits[0]
            near, recipe = optimum, replace(recipe, ep_nodes=by_ep_alone.ep_nodes)
            least_share = _USABLE_SHARE if findings else _GOOD_SHARE
    if share_of_draws(problem, recipe, near.theta) >= least_share:
        fits += filter(None, [_by_rule(problem, recipe, solver, near)])
    if fits:
        return min(fits, key=lambda fit: (not fit.converged, fit.integration.parameter_error))
    optimum = solver.solve(problem.likelihood(laplace), near.theta)
    text = (
        f"Given the data, a block of {shape.outer:,} dependent effects is too far from normal for "
        "expectation propagation or for sampling, as when it has several modes. So this is the "
        "Laplace approximation and not the true maximum likelihood, and its error is not known. "
        'Pass method="laplace" to accept this.'
    )
    return _record(problem, optimum, laplace, solver, _LAPLACE, Finding("approximation", text))


def _at_edge(problem: Problem, recipe: Recipe, solver: Solver, near: Optimum) -> Estimate | None:
    """Fit by EP, which needs no mode, and integrates each site only as far as the link's edge."""
    if not (propagated := by_ep(problem, recipe, solver, near)):
        return None
    optimum, recipe, integration = propagated
    findings = accuracy_findings(integration, is_by_ep=True)
    if is_reached := problem.reaches_edge(optimum.theta):
        text = (
            f"Under the {problem.family.link.name} link, some means may be at the end of their "
            "range, past which the likelihood is zero. So the predicted effects are means given "
            "the data, and their intervals, which take them as normal, are rough."
        )
        findings.append(Finding("method", text))
    if optimum.message == AT_CORNER:
        text = (
            "The maximum is at a corner of the likelihood, where two rows tie for the most extreme "
            "mean of a group. That can hold a coefficient at exactly zero. The standard errors are "
            "from the curvature beside it, and are rough: prefer profile or h-confidence intervals."
        )
        findings.append(Finding("method", text))
    if solver.reml and is_reached:
        plain = by_ep(problem, recipe, replace(solver, reml=False), near)
        is_smooth = plain is not None and plain[0].message != AT_CORNER
        text = (
            "REML and its standard errors rest on the curvature of the likelihood, which the edge "
            "of the link's range can break into corners. Use reml=False, or the default link."
        )
        findings.append(Finding("approximation" if is_smooth else "convergence", text))
    return _record(problem, optimum, recipe, solver, integration, *findings)


def _has_even_weights(problem: Problem, recipe: Recipe, theta: Array) -> bool:
    """Say whether draws around the mode will be quick to give an accurate answer."""
    shape = problem.shape(recipe)
    if not shape.inner and shape.outer > _FEW_EFFECTS:
        return False  # without quadrature for most of the effects, EP is the quicker
    least = _EVEN_SHARE if shape.outer > _FEW_EFFECTS else _GOOD_SHARE
    return share_of_draws(problem, recipe, theta, recipe.outer) >= least


def _by_rule(problem: Problem, recipe: Recipe, solver: Solver, near: Optimum) -> Estimate | None:
    """Fit by quadrature and draws, from near the estimate. Give None if the weights collapse."""
    shape, optimum, iterations = problem.shape(recipe), near, near.iterations
    if isinstance(coarse := problem.likelihood(recipe).coarse, Likelihood) and shape.inner:
        given = near.theta, near.information, _COARSE_STEPS, _COARSE_GAIN
        optimum = solver.approach(coarse, *given)

    # Size the rule and maximise, in turn, until neither changes the other.
    solved: Recipe | None = None
    retries = 0 if problem.family.has_edge else _RETRIES
    while True:
        checked_at = optimum.theta
        rule_errors = RuleErrors(problem, checked_at, optimum.information, solver.report)
        recipe, errors = rule_errors.enlarge_until_accurate(recipe, _LENIENCY if solved else 1)
        if recipe == solved:
            break
        likelihood = problem.likelihood(recipe)
        if shape.is_sampled and is_useless(likelihood.effective_size(checked_at), errors["outer"]):
            return None
        further = solver.solve(likelihood, checked_at, optimum.information)
        if optimum.is_stalled and not np.isfinite(further.value):
            return _record(problem, optimum, recipe, solver, _UNFINISHED)
        optimum, solved = further, recipe
        iterations += optimum.iterations
        if optimum.is_stalled and retries:
            recipe, retries = finer_recipe(problem, recipe), retries - 1
        elif np.abs(optimum.theta - checked_at).max() < _SAME_ERROR or not optimum.converged:
            break

    # Correct ℓ by a larger rule, and report the errors that are left.
    errors = rule_errors.refine_loglike(recipe, errors)
    integration = describe(problem, recipe, errors, optimum.theta)
    if has_collapsed(integration.ess):
        return None
    value = optimum.value + sum(np.nan_to_num(error.correction) for error in errors.values())
    information = refined_information(problem, recipe, optimum)
    optimum = replace(optimum, value=value, information=information, iterations=iterations)
    return _record(problem, optimum, recipe, solver, integration, *accuracy_findings(integration))


def _record(
    problem: Problem,
    optimum: Optimum,
    recipe: Recipe,
    solver: Solver,
    integration: Integration,
    *extra: Finding,
) -> Estimate:
    findings = (*diagnose(problem, optimum), *extra)
    if recipe.method != "exact" and problem.shape(recipe).is_collapsed:
        text = "The gamma effect of each row was integrated out exactly, as a negative binomial."
        findings = (*findings, Finding("method", text))
    return Estimate(
        optimum.theta,
        float(optimum.value),
        optimum.information,
        recipe,
        solver.reml,
        integration,
        not any(finding.warning is ConvergenceWarning for finding in findings),
        optimum.iterations,
        findings,
    )
