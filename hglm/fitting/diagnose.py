"""Look at where a search ended, and say what is wrong or special about it.

Whatever the data cannot determine shows as a direction in which the information all but vanishes.
Which parameters move along that direction says what kind of trouble it is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.matern import Matern
from hglm.design.blocks import ParameterBlock
from hglm.design.parameters import Parameters
from hglm.design.sketch import gram_owners, null_space
from hglm.families.two_part import Hurdle
from hglm.fitting.findings import Finding
from hglm.fitting.solve import explained_by_coefficients, rough_errors
from hglm.likelihood.problem import Problem, Recipe
from hglm.numerics.optimize import Optimum

_FLAT = 1e-4  # a standard error of 100 in working units
_REACHES = 3.0, 0.3, 0.03  # standard errors, tried in turn until no mean underflows
_LEVEL = 0.02  # of the fall of ℓ that the curvature promises there
_RISING = 0.1  # a slope of ℓ in working units, which is far less where ℓ levels off
_LARGE_DEVIATION, _RUNAWAY_DEVIATION = 8, 60  # of an effect on the scale of a logit or a logarithm
_STEP = 100  # a working coefficient of a logit that leaves hardly a row between 0 and 1
_ENDLESS_RANGE = 25  # of a log hazard ratio over the rows, where sums of hazards lose their digits
_LARGE_ROOT = 5  # of a count's φ
_WEAK = 10  # a standard error of 0.3 in working units; a search may stop this far off a ridge
_INVOLVED = 1e-4  # the share of a null vector that is more than rounding
_MOVED = 1e-3  # the share of a flat direction that a coefficient must have, to be named
_RUN_OFF = 3.0  # from its start, of a logarithm or a logit that is on its way to an end
_VANISHED = 1e-5  # of φ, relative to its start, or of an eigenvalue of a correlation matrix
_NAMED = 6  # parameters in one message


def diagnose(problem: Problem, optimum: Optimum) -> list[Finding]:
    """List the findings of a fit."""
    findings: list[Finding] = list(_ordered_events(problem, optimum))
    if not findings and optimum.value != -np.inf and np.isfinite(optimum.information).all():
        findings += (
            list(_endless_tails(problem, optimum.theta))
            or list(_endless_overdispersion(problem, optimum))
            or _separation(problem, optimum)
        )
        if not findings:
            findings += _confounded_variances(problem, optimum)
            # A zero at the end of a ridge is no estimate.
            confounded = {place for finding in findings for place in finding.parameters}
            zeros = _zero_variances(problem, optimum.theta)
            findings += [zero for zero in zeros if confounded.isdisjoint(zero.parameters)]
            explained = {place for finding in findings for place in finding.parameters}
            findings += _flat_dispersions(problem, optimum, explained)
    if not optimum.converged and not any(finding.warning for finding in findings):
        findings.append(_no_convergence(problem, optimum))
    return findings


def _zero_variances(problem: Problem, theta: Array) -> Iterator[Finding]:
    parameters = problem.parameters
    pairs = zip(parameters.loadings, problem.outline.groupings, strict=True)
    smooths: dict[ParameterBlock, str] = {block: g.name for block, g in pairs if g.is_smooth}
    correlations: dict[ParameterBlock, ParameterBlock | None] = dict(
        zip(parameters.loadings, parameters.correlations, strict=True)
    )
    for block, span in parameters.spans.items():
        for text, pinned in block.boundaries(theta[span]):
            places = [span.start + place for place in pinned]
            if (correlation := correlations.get(block)) and not theta[span].any():
                places += range(parameters.size)[parameters.spans[correlation]]  # ρ has no effect
            if block in smooths:
                text = f"The estimate of {smooths[block]} is a straight line: its variance is zero."
            yield Finding("boundary", text, tuple(places))


def _endless_tails(problem: Problem, theta: Array) -> Iterator[Finding]:
    """Find an inverse-gamma λ on its way to ∞, where the intercept follows it along a ridge."""
    parameters = problem.parameters
    natural = parameters.natural(theta)
    places = [
        parameters.spans[loading].start + column
        for loading, effects in zip(parameters.loadings, problem.effects, strict=True)
        for column, effect in enumerate(effects)
        if loading.may_vanish and effect.is_bounded
    ]
    if runaway := [place for place in places if natural[place] > _RUNAWAY_DEVIATION**2]:
        text = (
            f"{_names(parameters, runaway)} grows without bound: the groups differ more than any "
            "inverse_gamma effect with a finite mean allows. The estimates and their errors mean "
            'nothing. Use random_dist="normal".'
        )
        yield Finding("separation", text, tuple(range(parameters.size)))


def _endless_overdispersion(problem: Problem, optimum: Optimum) -> Iterator[Finding]:
    """Find the φ of truncated counts on its way to ∞, as their mean before truncation goes to 0."""
    parameters, block = problem.parameters, problem.parameters.scale
    if block is None or not block.may_vanish or not isinstance(problem.family, Hurdle):
        return
    place = parameters.spans[block].start
    root = abs(optimum.theta[place])
    if root > _LARGE_ROOT and rough_errors(optimum.information)[place] > 1.5 * root:
        text = (
            "Nothing bounds the scale: the positive counts fit as well or better as it grows and "
            "their mean before truncation falls to zero. The scale and the intercept are only "
            "where the search stopped. Try another family, or zero_inflation= in place of hurdle=."
        )
        yield Finding("separation", text, tuple(range(parameters.size)))


def _ordered_events(problem: Problem, optimum: Optimum) -> Iterator[Finding]:
    """Find a covariate that orders the events. Its hazards overflow before ℓ levels off."""
    if optimum.converged or not problem.family.is_survival:
        return
    parameters = problem.parameters
    ends = problem.total(lambda d: [d.fixed.values.min(axis=0), d.fixed.values.max(axis=0)])
    ranges = np.ptp(ends, axis=0) * np.abs(parameters.natural(optimum.theta)[: len(ends[0])])
    if ranges.max(initial=0) > _ENDLESS_RANGE:
        text = (
            "Separation: the covariates all but fix the order of the events, so the estimates of "
            f"{_names(parameters, np.flatnonzero(ranges > _ENDLESS_RANGE / 2))} are infinite, and "
            "the values shown are only where the search stopped. Check that no covariate is made "
            "from the times, and drop any that is."
        )
        yield Finding("separation", text, tuple(range(parameters.size)))


def _separation(problem: Problem, optimum: Optimum) -> Iterator[Finding]:
    parameters, p = problem.parameters, problem.parameters.n_coefficients
    if not problem.family.takes_zeros:
        return
    extreme = problem.family.extremes
    deviations = np.abs(optimum.theta) * parameters.may_vanish
    if parameters.scale is not None:
        deviations[parameters.spans[parameters.scale]] = 0  # a large φ is no sign of separation
    for grouping, loading in zip(problem.outline.groupings, parameters.loadings, strict=True):
        deviations[parameters.spans[loading]] *= not grouping.is_smooth  # nor is a rough curve
    errors = rough_errors(optimum.information)
    is_adrift = (deviations > _LARGE_DEVIATION) & (errors > 1.5 * deviations)
    if (runaway := np.flatnonzero(is_adrift | (deviations > _RUNAWAY_DEVIATION))).size:
        text = (
            f"Separation by the groups: nothing bounds {_names(parameters, runaway)}, because "
            f"the responses within a level are {extreme}, or are fully ordered by the covariates. "
            "The estimates and their errors mean nothing. Model one row for each level instead."
        )
        yield Finding("separation", text, tuple(range(parameters.size)))
        return
    linear = np.flatnonzero(parameters.is_threshold | (np.arange(parameters.size) < p))
    flat = _flat_directions(optimum.information[np.ix_(linear, linear)])
    if not flat.size:
        flat = _level_directions(problem, optimum, linear)
    # A search over the profile leaves out the coefficients' score, which is zero.
    score = np.append(np.zeros(parameters.size - len(optimum.score)), optimum.score)
    if problem.family.has_edge and np.linalg.norm(score[linear] @ flat) > _RISING:
        # ℓ is straight but not level, as it is for successes under the log link.
        text = (
            "The fit did not converge: the covariates pick out rows whose responses are "
            f"{extreme}, so the likelihood rises until they meet the edge of the "
            f"{problem.family.link.name} link's range. Do not use these estimates. Try the "
            "family's default link, or merge the levels concerned."
        )
        yield Finding("convergence", text, tuple(range(parameters.size)))
    elif np.abs(flat[:p]).max(initial=0) > _MOVED:
        # Measure each coefficient's move by what it does to η, whatever its covariate's units.
        sizes = np.linalg.norm(np.linalg.inv(parameters.basis), axis=0)
        moves = sizes * np.linalg.norm(parameters.basis @ flat[:p], axis=1)
        moves = np.append(moves, np.full(len(linear) - p, np.inf))
        places = linear[moves > _MOVED * moves[:p].max()]
        text = (
            f"Separation: the covariates pick out rows whose responses are {extreme}, so the "
            f"estimates of {_names(parameters, places)} are infinite, and the values shown are "
            "only where the search stopped. Merge or drop the levels or the covariates concerned."
        )
        yield Finding("separation", text, tuple(map(int, places)))


def _confounded_variances(problem: Problem, optimum: Optimum) -> Iterator[Finding]:
    """Find variances that give the same covariance of the rows, from the design itself."""
    design, family, parameters = problem.outline, problem.family, problem.parameters
    p = parameters.n_coefficients
    fields = (g.structure for g in design.groupings if isinstance(g.structure, Matern))
    if not design.groupings or not all(field.is_exact for field in fields):
        return  # for so many sites, the test would take longer than the fit
    # A ridge leaves little curvature, unless the search ran to its end, where a variance is zero.
    is_weak = np.linalg.eigvalsh(optimum.information[p:, p:])[0] < _WEAK
    if not is_weak and optimum.theta[parameters.may_vanish].all():
        return
    # A binary response is a latent one cut at zero, whose unit only an offset could fix.
    is_binary = family.discrete and family.mean_range == (0, 1) and design.offset is None
    with_residual = is_binary or (problem.is_linear and family.estimates_scale)
    owners = gram_owners(design, with_residual=with_residual)
    gram, random = problem.covariance_gram(), owners[owners >= 0]

    def with_their_groups(moved: Array) -> list[int]:
        return [p + int(i) for i in np.flatnonzero(np.isin(owners, owners[moved]))]

    among_effects, ridges = null_space(gram, random), null_space(gram, owners)
    if among_effects.size:
        moved = np.flatnonzero(np.linalg.norm(among_effects, axis=1) > _INVOLVED)
        yield _unidentified(parameters, with_their_groups(moved))
    if ridges.shape[1] > among_effects.shape[1]:
        # This much of the ridges is orthogonal to those that leave the residual variance alone.
        moves = np.linalg.norm(ridges @ ridges[len(random) :].T, axis=1)
        moved = np.flatnonzero(moves > _INVOLVED * moves.max())
        places = with_their_groups(moved) if problem.is_linear else range(parameters.size)
        text = _confounded_with_residual(problem, p + moved[owners[moved] >= 0])
        yield Finding("unidentified", text, tuple(places))


def _confounded_with_residual(problem: Problem, places: Array) -> str:
    design, labels = problem.outline, problem.parameters.labels
    groupings = [g for g in design.groupings if any(labels[i].group == g.name for i in places)]
    n_levels = dict(zip((g.name for g in design.groupings), problem.counts.n_levels, strict=True))
    names = _names(problem.parameters, [i for i in places if labels[i].kind != "covariance"])
    remedy = "Use a simpler term, such as a random intercept alone"
    if any(g.structure is None and n_levels[g.name] == problem.counts.n_rows for g in groupings):
        remedy = "Drop the term, or group by a column whose values repeat"
    if problem.is_linear:
        outcome = (
            f"The data determine the total variance, but not how it divides between the scale and "
            f"{names}. The coefficients and the log-likelihood are not affected"
        )
        if design.dispersion is None:
            remedy += '. For residual variances that differ by visit, say, add dispersion="~ visit"'
    else:
        outcome = f"With a binary response, that leaves {names} and the coefficients undetermined"
    return (
        f"The random effects of {' and '.join(repr(g.name) for g in groupings)} are confounded "
        "with the residual variance: they can give each row a variation of its own, as when a "
        f"group has no more rows than effects. {outcome}. {remedy}."
    )


def _flat_dispersions(problem: Problem, optimum: Optimum, explained: set[int]) -> Iterator[Finding]:
    if not optimum.converged:
        return
    parameters = problem.parameters
    labels, p = parameters.labels, parameters.n_coefficients
    # A logarithm on its way to −∞ is flat enough when its standard error is past 10.
    scales = np.where(parameters.may_vanish[p:], 1, 0.1)
    if parameters.scale and _scale_has_vanished(problem, optimum.theta):
        # Rounding then hides how flat it is.
        scales[parameters.spans[parameters.scale].stop - 1 - p] = 0.01
    information = optimum.information
    by_coefficients = explained_by_coefficients(information[:p, :p], information[p:, :p])
    flat = _flat_directions((information[p:, p:] - by_coefficients) * np.outer(scales, scales))
    jacobian = parameters.jacobian(optimum.theta)[p:, p:]
    # The logarithm of the distance between two thresholds stops moving them as they meet.
    jacobian = np.where(parameters.is_threshold[p:, None], np.eye(len(jacobian)), jacobian)
    # A singular Λ can turn without changing ΛΛ′; such a direction moves no natural value.
    rows = np.linalg.norm(jacobian, axis=1, keepdims=True)
    moves = (jacobian / np.where(rows > 0, rows, 1)) @ flat
    places = [p + int(i) for i in np.flatnonzero(np.linalg.norm(moves, axis=1) > 0.05)]
    for finding in _ends_of_ranges(problem, optimum.theta, set(places)):
        explained = explained | set(finding.parameters)
        yield finding
    if not (places := [place for place in places if place not in explained]):
        return
    kinds = {labels[place].kind for place in places}
    if kinds == {"scale"}:
        text = (
            "The estimate of the scale is zero: the random effects take up all the variation. "
            "This is a maximum on the boundary, where a standard error has no meaning."
        )
    elif kinds == {"threshold"}:
        text = (
            "Some level of the response has no rows, so the thresholds beside it meet or run to "
            "infinity. The values shown are only where the search stopped."
        )
    elif kinds == {"rho"} and np.abs(optimum.theta[places]).min() > 3:
        text = (
            f"The estimate of {_names(parameters, places)} is at the edge of its range, where a "
            "standard error has no meaning."
        )
    elif kinds <= {"log_variance", "log_scale", "rho", "scale"} and kinds != {"rho"}:
        text = (
            f"A variance is zero for some of the data, so the estimates of "
            f"{_names(parameters, places)} are on a boundary. The values shown are only where the "
            "search stopped; the coefficients of the mean are not affected."
        )
    elif kinds.isdisjoint({"variance", "covariance", "rho"}):
        text = (
            f"The likelihood levels off in {_names(parameters, places)}, as when a parameter "
            "runs to the edge of its range and leaves a simpler family. The values shown are only "
            "where the search stopped, and a standard error has no meaning there."
        )
    else:
        # Where the coefficients follow these along a ridge, their errors mean nothing either.
        shifts = np.linalg.lstsq(information[:p, :p], information[:p, p:] @ flat, rcond=None)[0]
        coefficients = range(p) if np.abs(shifts).max(initial=0) > 0.05 else ()
        yield _unidentified(parameters, [*coefficients, *places])
        return
    yield Finding("boundary", text, tuple(places))


def _ends_of_ranges(problem: Problem, theta: Array, flat: set[int]) -> Iterator[Finding]:
    """Explain each parameter of the response that has run to an end of its range."""
    parameters, groupings = problem.parameters, problem.outline.groupings
    for parameter, block in zip(problem.family.parameters, parameters.response, strict=True):
        span = parameters.spans[block]
        own = flat.intersection(range(parameters.size)[span])
        moves = block.value(theta[span, None]) - block.value(problem.start[span, None])
        is_reached = moves.min() < -_RUN_OFF, moves.max() > _RUN_OFF
        meanings = list(filter(None, compress(parameter.ends, is_reached)))
        if not (own and meanings):
            continue
        groups = {g.name for g in groupings if g.predictor == parameter.name}
        places = sorted(own | {place for place in flat if parameters.labels[place].group in groups})
        text = (
            f"The maximum is at the edge of the range of {_names(parameters, places)}: "
            f"{', and '.join(meanings)}. What is shown there is only where the search stopped, and "
            "has no standard error."
        )
        yield Finding("boundary", text, tuple(places))


def _unidentified(parameters: Parameters, places: Sequence[int]) -> Finding:
    text = (
        f"The data cannot determine {_names(parameters, places)}: other values fit equally well. "
        "Drop a random term that repeats another term, fixed or random, or a slope on a covariate "
        "that is constant within its groups."
    )
    return Finding("unidentified", text, tuple(places))


def _no_convergence(problem: Problem, optimum: Optimum) -> Finding:
    link = problem.family.link
    advice = "Try fewer random terms, a larger maxiter, or other start_params."
    if problem.family.has_edge:
        advice = (
            f"The {link.name} link allows means that are out of range, and the maximum may be at "
            "a corner that this makes in the likelihood. Try the family's default link."
        )
    elif _visits_are_singular(problem, optimum.theta):
        advice = (
            "The covariance between visits is becoming singular, as when there are too few "
            "subjects at some visits. Choose a simpler residual_cov, or merge visits."
        )
    elif _scale_has_vanished(problem, optimum.theta):
        advice = (
            "The scale is heading for zero, as when the response is constant within each group. "
            "Model one row for each group instead."
        )
    elif steps := [
        place
        for place, label in enumerate(problem.parameters.labels)
        if label.kind == "zero" and abs(optimum.theta[place]) > _STEP
    ]:
        advice = (
            f"The chance of a zero is becoming a step from 0 to 1, through "
            f"{_names(problem.parameters, steps)}. Use a simpler formula for the zeros."
        )
    text = f"The fit did not converge: {optimum.message}. Do not use these estimates. {advice}"
    return Finding("convergence", text, tuple(range(len(optimum.theta))))


def _flat_directions(information: Array) -> Array:
    curvatures, axes = np.linalg.eigh(information)
    return np.asarray(axes[:, np.abs(curvatures) < _FLAT])


def _level_directions(problem: Problem, optimum: Optimum, places: Array) -> Array:
    """Find the weak directions among some values along which ℓ does not fall on one side.

    Working units are those of a typical row. So where a few rows of a large table are separated,
    the search stops with much more curvature left, as it may where a covariate has an outlier.
    """
    curvatures, axes = np.linalg.eigh(optimum.information[np.ix_(places, places)])
    is_weak = np.abs(curvatures) < _FLAT * problem.counts.n_rows
    if not is_weak.any():
        return axes[:, :0]
    likelihood = problem.likelihood(Recipe("exact" if problem.has_closed_form else "laplace"))
    theta = optimum.theta[:, None]
    here = likelihood.evaluate(theta, score=False)[0][0]

    def is_level(axis: int) -> bool:
        move = np.zeros_like(theta)
        move[places, 0] = axes[:, axis] / np.sqrt(np.abs(curvatures[axis]))
        for reach in _REACHES:
            there = likelihood.evaluate(theta + move * [reach, -reach], score=False)[0].max()
            if np.isfinite(there):
                return bool(abs(here - there) < _LEVEL * reach**2 / 2)
        return False

    return np.asarray(axes[:, [axis for axis in np.flatnonzero(is_weak) if is_level(int(axis))]])


def _visits_are_singular(problem: Problem, theta: Array) -> bool:
    if (block := problem.parameters.visits) is None:
        return False
    correlations = block.value(theta[problem.parameters.spans[block], None])[..., 0]
    return bool(np.linalg.eigvalsh(correlations)[0] < _VANISHED)


def _scale_has_vanished(problem: Problem, theta: Array) -> bool:
    parameters, block = problem.parameters, problem.parameters.scale
    if block is None or not problem.family.has_residual_scale:
        return False
    x, start = (t[parameters.spans[block], None] for t in (theta, problem.start))
    return bool(np.min(block.value(x) - block.value(start), initial=0) < np.log(_VANISHED))


def _names(parameters: Parameters, places: Sequence[int] | Array) -> str:
    names = [parameters.labels[place].name for place in places]
    if len(names) > _NAMED:
        return f"{', '.join(names[:_NAMED])} and {len(names) - _NAMED} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
