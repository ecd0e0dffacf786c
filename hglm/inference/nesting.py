"""Whether one model is a special case of another, and where in the larger one it lies.

Models are compared by the means and covariances that they can reach, so any spelling will do.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import Design, Grouping, Matrix, Visits
from hglm.design.sketch import (
    Sketch,
    Term,
    count_rhos,
    covariance_gram,
    gram_owners,
    null_space,
    predictor_columns,
)
from hglm.errors import ModelError
from hglm.families import Effect, Response
from hglm.families.family import is_whole
from hglm.inference.cones import TOLERANCE, coordinates, embed

# The correlations between visits that are special cases of another
_WITHIN = {"us": ("cs", "ar1", "toep"), "toep": ("cs", "ar1")}


class NotNestedError(ModelError):
    """The first model has something that the second lacks."""


@dataclass(frozen=True)
class Model:
    """What defines a model."""

    design: Design
    family: Response
    effects: Sequence[Sequence[Effect]]
    is_linear: bool  # so that the residual variance adds to the effects' covariance
    gram: Array | None = None  # `covariance_gram` of the whole table, if it is at hand


@dataclass(frozen=True)
class Restriction:
    """How the smaller model sits in the larger."""

    boundaries: int = 0  # parameters held at the edge of their range
    has_lost_parameter: bool = False  # whether some parameter then has no effect on the likelihood
    redundant: int = 0  # added parameters that the data cannot tell from the others

    def __add__(self, other: Restriction) -> Restriction:
        return Restriction(
            self.boundaries + other.boundaries,
            self.has_lost_parameter or other.has_lost_parameter,
            self.redundant + other.redundant,
        )


@dataclass(frozen=True)
class _Setting:
    """A grouping with its ρ and its model for log λ held fixed, which makes it linear in Σ."""

    grouping: Grouping
    terms: list[Term]
    share: float  # of ρ's range, as in `Sketch.terms`
    log_variance: Array  # (rows,)


def restriction(small: Model, large: Model) -> Restriction:
    """Place one model in another on the same rows, or raise `NotNestedError` with the reason."""
    if not has_coefficients_within(small.design, large.design):
        raise NotNestedError("its fixed terms or its offset")
    total = _of_response(small, large)
    small = _beside_residuals(small, large.design.visits)
    if not (small.design.groupings or large.design.groupings):
        return total
    sketch = Sketch(small.design, large.design)
    total += _of_effects(_arbitrary_settings(small, sketch, 1), large, sketch)
    if any(_has_nonlinear_parameters(grouping) for grouping in small.design.groupings):
        # The larger model may reach ρ > 0 only, or variances in one order only.
        _of_effects(_arbitrary_settings(small, sketch, -1), large, sketch)
    return total + Restriction(redundant=_count_redundant(large) - _count_redundant(small))


def _beside_residuals(small: Model, visits: Visits | None) -> Model:
    """Check the smaller model's residuals against the larger's, and drop the terms those absorb."""
    if (own := small.design.visits) is not None and not (visits and _is_within(own, visits)):
        raise NotNestedError(f"its residual covariance {own.text}")
    if visits is None:
        return small

    def is_absorbed(grouping: Grouping, effects: Sequence[Effect]) -> bool:
        if grouping.structure or grouping.dispersion or grouping.is_smooth or grouping.predictor:
            return False
        if not (effects[0].is_normal and visits.matches(grouping.codes)):
            return False
        if small.design.var_weights is not None:  # they scale the residuals, but not the effects
            return False
        columns = grouping.columns.orthogonal()
        if visits.structure == "us":
            return bool(visits.by_visit(columns).shape[1] == columns.shape[1])
        is_intercept = not np.ptp(columns, axis=0).any()
        return is_intercept and visits.correlation != "ar1" and small.design.dispersion is None

    pairs = zip(small.design.groupings, small.effects, strict=True)
    kept = [pair for pair in pairs if not is_absorbed(*pair)]
    design = replace(small.design, groupings=tuple(grouping for grouping, _ in kept))
    gram = small.gram if len(kept) == len(small.effects) else None
    return replace(small, design=design, effects=[effects for _, effects in kept], gram=gram)


def _is_within(own: Visits, other: Visits) -> bool:
    is_same = other.matches(own.subjects) and np.array_equal(own.codes, other.codes)
    return is_same and own.correlation in (other.correlation, *_WITHIN.get(other.correlation, ()))


def has_coefficients_within(small: Design, large: Design) -> bool:
    """Say whether every fixed predictor of one design, offset included, is one of the other's."""
    zero = np.zeros(len(small.response))
    own, other = (zero if d.offset is None else d.offset for d in (small, large))
    shift = zero if np.allclose(own, other, rtol=TOLERANCE, atol=0) else own - other
    if large.fixed.means is not None:  # the thresholds take up a constant
        shift = (shift - shift.mean()) * (np.ptp(shift) > TOLERANCE)
    columns = np.column_stack([small.fixed.orthogonal(), shift])
    return coordinates(columns, large.fixed.orthogonal())[1].all().item()


def _of_response(small: Model, large: Model) -> Restriction:
    boundaries = large.family.boundaries_around(small.family)
    if boundaries is None or small.family.link != large.family.link:
        raise NotNestedError(
            f"its {small.family.title} family with the {small.family.link.name} link"
        )
    if large.family.known_scale not in (None, small.family.known_scale) and small.family.scale:
        raise NotNestedError("its scale")
    if (own := small.design.follow_up) and (other := large.design.follow_up):
        n_cells = len(np.unique(own.strata * other.n_strata + other.strata))
        if large.family.is_semiparametric and not own.n_strata == n_cells == other.n_strata:
            raise ModelError(
                "Cox fits with different strata have different risk sets, so their partial "
                "likelihoods cannot be compared. Give both the same strata."
            )
        if n_cells > other.n_strata:
            raise NotNestedError("its strata")
    weights = small.design.var_weights
    reads_rates = [model.family == model.family.reading_rates() for model in (small, large)]
    is_weighted = weights is not None and (weights != 1).any()
    if is_weighted and is_whole(small.design.response).all() and len(set(reads_rates)) > 1:
        raise ModelError(
            f"The {small.family.title} family multiplies the log density of a whole count by its "
            f"var_weights, but the {large.family.title} family takes them as exposures, so the "
            "likelihoods cannot be compared. Fit both with freq_weights or with exposure."
        )
    kept = [parameter.name for parameter in small.family.parameters]
    for name in kept:
        if not coordinates(*(predictor_columns(m.design, name) for m in (small, large)))[1].all():
            raise NotNestedError(f"its {'dispersion' if name == 'scale' else name} model")
    # Where a parameter is on its boundary, the rest of its predictor has no effect.
    modelled = [name for name, matrix in large.design.predictors.items() if _varies(matrix)]
    modelled += filter(None, (grouping.predictor for grouping in large.design.groupings))
    return Restriction(boundaries, not set(modelled) <= set(kept))


def _of_effects(small: list[_Setting], large: Model, sketch: Sketch) -> Restriction:
    """Try each way to hold the larger model's ρs and models for log λ, and keep the best."""
    # Plain groupings first, so that where two would serve, the one with a ρ counts as lost.
    pairs = zip(large.design.groupings, large.effects, strict=True)
    choices = [
        list(_matching_settings(grouping, effects, small, sketch))
        for grouping, effects in sorted(pairs, key=lambda pair: _has_nonlinear_parameters(pair[0]))
    ]
    outcomes = [_of_settings(small, settings) for settings in product(*choices)]
    if not (found := [outcome for outcome in outcomes if isinstance(outcome, Restriction)]):
        lacking = small[max(outcome for outcome in outcomes if isinstance(outcome, int))]
        raise NotNestedError(f"its random effects of {lacking.grouping.name!r}")
    return min(found, key=lambda place: (place.boundaries, not place.has_lost_parameter))


def _of_settings(small: list[_Setting], large: Sequence[_Setting]) -> Restriction | int:
    """Count the boundaries, as the ranks that the larger model's Σs lack inside the smaller model.

    If it cannot give one of the smaller model's groupings, return the index of that instead.
    """
    ranges = {term: np.zeros((term.width, 0)) for setting in large for term in setting.terms}
    for index, setting in enumerate(small):
        for term in setting.terms:
            # A sum of effects keeps their distribution only if they are normal.
            free = [t for t, used in ranges.items() if t.effect.is_normal or not used.size]
            if (parts := embed(term, free)) is None:
                return index
            ranges |= {other: np.hstack([ranges[other], part]) for other, part in parts.items()}
    total = Restriction()
    for setting in large:
        used = [ranges[term] for term in setting.terms if ranges[term].size]
        rank = sum(int(np.linalg.matrix_rank(columns, TOLERANCE)) for columns in used)
        boundaries = sum(setting.grouping.blocks) - rank + (setting.share == 1)
        total += Restriction(boundaries, not rank and _has_nonlinear_parameters(setting.grouping))
    return total


def _arbitrary_settings(model: Model, sketch: Sketch, sign: int) -> list[_Setting]:
    """Hold each ρ and each model for log λ at a value with nothing special about it."""
    rng, settings = np.random.default_rng(1), []
    for grouping, effects in zip(model.design.groupings, model.effects, strict=True):
        share = sign * rng.uniform(0.4, 0.8) * bool(count_rhos(grouping))
        log_variance = np.zeros(len(grouping.codes))
        if grouping.dispersion is not None:
            columns = grouping.dispersion.orthogonal()
            values = columns @ rng.uniform(0.5, 1, columns.shape[1])
            log_variance = sign * values[grouping.codes] / np.abs(values).max()
        terms = sketch.terms(grouping, effects, share, log_variance)
        settings.append(_Setting(grouping, terms, share, log_variance))
    return settings


def _matching_settings(
    grouping: Grouping, effects: Sequence[Effect], small: list[_Setting], sketch: Sketch
) -> Iterator[_Setting]:
    """Give the settings at which one of the larger model's groupings might match the smaller's."""
    shares = [0.0]
    if count_rhos(grouping):
        shares = [s.share for s in small if s.share] + shares
        shares += [1.0] * isinstance(grouping.structure, AR1)
    log_variances = [np.zeros(len(grouping.codes))]
    if grouping.dispersion is not None:
        columns = grouping.dispersion.orthogonal()[grouping.codes]
        wanted = [s.log_variance for s in small if s.log_variance.any()] + [log_variances[0] + 1]
        log_variances = [x for x in wanted if coordinates(x[:, None], columns)[1].all()]
    for share, log_variance in product(shares, log_variances):
        terms = sketch.terms(grouping, effects, share, log_variance)
        yield _Setting(grouping, terms, share, log_variance)
    if not log_variances:
        yield _Setting(grouping, [], 0.0, np.zeros(0))


def _count_redundant(model: Model) -> int:
    """Count the variance parameters that could go without changing what the model can reach."""
    if not model.design.groupings:
        return 0
    if (gram := model.gram) is None:
        gram = covariance_gram(model.design, model.family, model.effects)
    has_residual = model.is_linear and model.family.estimates_scale
    owners = gram_owners(model.design, with_residual=has_residual)
    return int(null_space(gram, owners).shape[1])


def _has_nonlinear_parameters(grouping: Grouping) -> bool:
    """Say whether it has parameters that lose their effect when its variance is zero."""
    return count_rhos(grouping) > 0 or _varies(grouping.dispersion)


def _varies(model: Matrix | None) -> bool:
    return model is not None and len(model.names) > 1
