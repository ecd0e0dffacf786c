"""Whether one model is a special case of another, and where in the larger one it lies.

Models are compared by the means and covariances that they can reach, so any spelling will do.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import Design, Grouping, Matrix
from hglm.errors import ModelError
from hglm.families import Effect, Family
from hglm.inference.cones import TOLERANCE, Sketch, Term, coordinates, count_redundant, embed


class NotNestedError(ModelError):
    """The first model has something that the second lacks."""


@dataclass(frozen=True)
class Model:
    """What defines a model."""

    design: Design
    family: Family
    effects: Sequence[Sequence[Effect]]
    is_linear: bool  # so that the residual variance adds to the effects' covariance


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
    share: float  # of the way from 0 to an end of ρ's range, as a correlation of neighbours
    log_variance: Array  # (rows,)


def restriction(small: Model, large: Model) -> Restriction:
    """Place one model in another on the same rows, or raise `NotNestedError` with the reason."""
    if not has_coefficients_within(small.design, large.design):
        raise NotNestedError("its fixed terms or its offset")
    total = _of_response(small, large)
    if not (small.design.groupings or large.design.groupings):
        return total
    width = max(sum(map(len, model.effects)) for model in (small, large))
    sketch = Sketch(len(small.design.response), width)
    own = _arbitrary_settings(small, sketch, 1)
    total += _of_effects(own, large, sketch)
    if any(_has_nonlinear_parameters(grouping) for grouping in small.design.groupings):
        # The larger model may reach ρ > 0 only, or variances in one order only.
        _of_effects(_arbitrary_settings(small, sketch, -1), large, sketch)
    other = _arbitrary_settings(large, sketch, 1)
    redundant = _count_redundant(large, other, sketch) - _count_redundant(small, own, sketch)
    return total + Restriction(redundant=redundant)


def has_coefficients_within(small: Design, large: Design) -> bool:
    """Say whether every fixed predictor of one design, offset included, is one of the other's."""
    zero = np.zeros(len(small.response))
    own, other = (zero if d.offset is None else d.offset for d in (small, large))
    shift = zero if np.allclose(own, other, rtol=TOLERANCE, atol=0) else own - other
    columns = np.column_stack([_orthogonal(small.fixed), shift])
    return coordinates(columns, _orthogonal(large.fixed))[1].all().item()


def _of_response(small: Model, large: Model) -> Restriction:
    families = small.family.name, large.family.name
    is_special = families in (("poisson", "negativebinomial"), ("exponential", "gamma"))
    if small.family.link != large.family.link or not (is_special or families[0] == families[1]):
        raise NotNestedError(
            f"its {small.family.name} family with the {small.family.link.name} link"
        )
    own, other = (_log_scale_columns(model.design) for model in (small, large))
    if not coordinates(own, other)[1].all():
        raise NotNestedError("its dispersion model")
    if is_special and large.family.scale_may_vanish:
        return Restriction(1, _varies(large.design.dispersion))
    return Restriction()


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
        share = sign * rng.uniform(0.4, 0.8) * _has_rho(grouping)
        log_variance = np.zeros(len(grouping.codes))
        if grouping.dispersion is not None:
            columns = _orthogonal(grouping.dispersion)
            log_variance = sign * (columns @ rng.uniform(0.5, 1, columns.shape[1]))[grouping.codes]
        settings.append(_setting(grouping, effects, sketch, share, log_variance))
    return settings


def _matching_settings(
    grouping: Grouping, effects: Sequence[Effect], small: list[_Setting], sketch: Sketch
) -> Iterator[_Setting]:
    """Give the settings at which one of the larger model's groupings might match the smaller's."""
    shares = [0.0]
    if _has_rho(grouping):
        shares = [s.share for s in small if s.share] + shares
        shares += [1.0] * isinstance(grouping.structure, AR1)
    log_variances = [np.zeros(len(grouping.codes))]
    if grouping.dispersion is not None:
        columns = _orthogonal(grouping.dispersion)[grouping.codes]
        wanted = [s.log_variance for s in small if s.log_variance.any()] + [log_variances[0] + 1]
        log_variances = [x for x in wanted if coordinates(x[:, None], columns)[1].all()]
    for share, log_variance in product(shares, log_variances):
        yield _setting(grouping, effects, sketch, share, log_variance)
    if not log_variances:
        yield _Setting(grouping, [], 0.0, np.zeros(0))


def _setting(
    grouping: Grouping, effects: Sequence[Effect], sketch: Sketch, share: float, log_variance: Array
) -> _Setting:
    codes, structure, rho = grouping.codes, grouping.structure, None
    if isinstance(structure, AR1) and share == 1:
        codes, structure = structure.series[codes], None
    elif structure is not None and structure.bounds is not None:
        rho = np.array([structure.bounds[int(share > 0)] * abs(share) ** (1 / structure.spacing)])
        structure = structure if share else None
    columns = _orthogonal(grouping.columns) * np.exp(log_variance / 2)[:, None]
    terms = [
        Term(sketch, codes, columns[:, end - width : end], effects[end - 1], structure, rho)
        for end, width in zip(np.cumsum(grouping.blocks), grouping.blocks, strict=True)
    ]
    return _Setting(grouping, terms, share, log_variance)


def _count_redundant(model: Model, settings: list[_Setting], sketch: Sketch) -> int:
    design, residuals = model.design, []
    # Rows that stand for several have a spread of their own, which no effect can give.
    if model.is_linear and (design.freq_weights is None or design.freq_weights.max() == 1):
        weights = 1 if design.var_weights is None else design.var_weights
        residuals = [sketch.of_diagonal(x / weights) for x in _log_scale_columns(design).T]
    return count_redundant([term for setting in settings for term in setting.terms], residuals)


def _log_scale_columns(design: Design) -> Array:
    model = design.dispersion
    return np.ones((len(design.response), 1)) if model is None else _orthogonal(model)


def _has_rho(grouping: Grouping) -> bool:
    return grouping.structure is not None and grouping.structure.bounds is not None


def _has_nonlinear_parameters(grouping: Grouping) -> bool:
    """Say whether it has parameters that lose their effect when its variance is zero."""
    return _has_rho(grouping) or _varies(grouping.dispersion)


def _varies(model: Matrix | None) -> bool:
    return model is not None and len(model.names) > 1


def _orthogonal(matrix: Matrix) -> Array:
    return np.asarray(matrix.values @ matrix.basis)
