"""Check a model's options against its design, and turn them into what the core takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hglm._support import limits
from hglm._support.options import check_choice, did_you_mean, whole_number
from hglm.design import Design, Grouping
from hglm.errors import DataError, LimitError, ModelError
from hglm.families import Effect, Response, get_effect
from hglm.families.checks import check_derivatives
from hglm.families.lookup import with_settings
from hglm.fitting.follow_up import check_follow_up
from hglm.fitting.visits import check_visits
from hglm.formula import Encoder
from hglm.likelihood.problem import Problem, Recipe

_METHODS = ("auto", "exact", "ela", "laplace")
_PROPOSALS = ("normal", "conjugate")


def with_levels(family: Response, encoder: Encoder) -> Response:
    """Tell an ordinal family the levels of its response."""
    levels = encoder.outcome.ordinal_levels
    return family if levels is None else with_settings(family, levels=tuple(levels.tolist()))


def column_effects(design: Design, random_dist: Any) -> list[tuple[Effect, ...]]:
    """Give each random column's distribution. Only a lone intercept can be other than normal."""
    names = [grouping.name for grouping in design.groupings]
    is_by_group = isinstance(random_dist, Mapping)
    chosen = random_dist if is_by_group else dict.fromkeys(names, get_effect(random_dist))
    if unknown := [name for name in chosen if name not in names]:
        hint = did_you_mean(unknown[0], names)
        raise ModelError(f"random_dist names {unknown}, but the model's groups are {names}.{hint}")
    return [_effects_of(g, get_effect(chosen.get(g.name, "normal"))) for g in design.groupings]


def _effects_of(grouping: Grouping, effect: Effect) -> tuple[Effect, ...]:
    normal, names = get_effect("normal"), grouping.columns.names
    if effect.is_normal or grouping.is_smooth:
        return (normal,) * len(names)
    remedy = f'Give {grouping.name!r} "normal" in a random_dist dict'
    if grouping.structure is not None:
        raise ModelError(
            f"The effects of {grouping.name!r} are correlated between levels, so they must be "
            f"normal, not {effect.name}. {remedy}."
        )
    is_alone = np.repeat(np.array(grouping.blocks) == 1, grouping.blocks)
    is_intercept = is_alone & np.all(grouping.columns.values == 1, axis=0)
    if not is_intercept.any():
        raise ModelError(
            f"Only a random intercept can be {effect.name}: slopes are normal, and so is an "
            f"intercept that is correlated with them. {remedy}, or write the terms apart, as "
            f"(1|{grouping.name}) + (0 + x|{grouping.name})."
        )
    return tuple(effect if flag else normal for flag in is_intercept)


def check_design(design: Design, family: Response, effects: Sequence[Sequence[Effect]]) -> None:
    """Refuse a response or a structure that the family cannot take."""
    if design.visits is not None:
        check_visits(design, family, effects)
    family.validate(design.response, design.var_weights, design.response_name)
    family.check_whole(design.response, design.var_weights, design.response_name)
    check_derivatives(family, design.response, design.var_weights)
    if family.is_survival:
        check_follow_up(design, family)
    if design.dispersion is not None and not family.scale:
        remedy = 'use family="negativebinomial"' if family.name == "poisson" else "leave it out"
        raise ModelError(f"The {family.name} family has no scale for `dispersion`; {remedy}.")
    if design.dispersion is not None and not family.estimates_scale:
        raise ModelError("scale= says that φ is known, so leave out `dispersion`, which models it.")
    has_parameters = len(family.parameters) > (family.known_scale is not None) or family.is_survival
    if not (design.fixed.names or design.groupings or has_parameters):
        raise ModelError("The model has nothing to estimate. Give it an intercept or another term.")
    n_rows = len(design.response)
    count = n_rows if design.freq_weights is None else design.freq_weights.sum()
    if family.estimates_scale and count <= len(design.fixed.names):
        raise DataError(
            f"There are {len(design.fixed.names)} coefficients but only {count:g} observations, "
            "which leaves nothing to estimate the scale from. Use fewer terms."
        )
    weights = design.var_weights
    is_even = weights is None or weights.min() == weights.max()
    is_linear = family.is_linear and family.estimates_scale
    is_single_trial = family.has_trials and (weights is None or weights.max() == 1)
    for grouping in design.groupings:
        is_binary = is_single_trial or bool(family.levels) or grouping.predictor == "zero"
        is_plain = not (grouping.structure or grouping.dispersion or grouping.is_smooth)
        is_by_row = len(grouping.levels) == count == n_rows
        has_intercept = "Intercept" in grouping.columns.names
        is_residual = is_linear and grouping.predictor is None
        if is_plain and is_by_row and has_intercept and is_even and (is_residual or is_binary):
            kind = "residual" if is_linear else "ordinal" if family.levels else "binary"
            raise DataError(
                f"Each level of {grouping.name!r} has one row, so its variance cannot be told "
                f"apart from the {kind} variation. Group by a column whose values repeat, or drop "
                "the term."
            )


def fit_recipe(
    problem: Problem,
    method: str,
    draws: int | None,
    proposal: str | None,
    seed: int,
    collapse: bool,
) -> Recipe:
    """Say how `fit` is to compute the likelihood."""
    method, seed = check_choice("method", method, _METHODS), whole_number("seed", seed, least=0)
    if proposal is not None:
        proposal = check_choice("proposal", proposal, _PROPOSALS)
        if draws is None:
            raise ModelError(
                f"proposal needs a number of draws, as in fit(draws=1000, proposal={proposal!r})."
            )
    if draws is not None:
        draws = whole_number("draws", draws, least=1)
        if method in ("exact", "laplace"):
            raise ModelError(f'draws belongs to method="ela"; leave it out for method={method!r}.')
        if draws > limits.DRAWS:
            raise LimitError(f"draws={draws:,} is past the limit of {limits.DRAWS:,}; use fewer.")
    if method == "exact" and not problem.has_closed_form:
        raise ModelError(
            "This model has no closed form. Those that do are the linear mixed model (gaussian, "
            "identity link, normal effects), poisson, cox or weibull with one gamma intercept, "
            "gamma or exponential with one inverse_gamma intercept (all with the log link), and "
            'models with no random term. Use method="auto", which finds the true maximum by the '
            "ELA."
        )
    is_exact = method == "exact" or (method == "auto" and draws is None and problem.has_closed_form)
    if is_exact or not problem.effects or problem.outline.visits:
        return Recipe("exact")
    proposal = proposal or (None if draws is None else "normal")
    if method == "laplace" or (draws, proposal) == (1, "normal"):  # one draw, at the mode
        return Recipe("laplace", collapse=collapse)
    return Recipe("ela", seed=seed, collapse=collapse, draws=draws, proposal=proposal)
