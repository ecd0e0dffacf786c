"""Whether one model is a special case of another, and where in the larger one it lies.

Models are compared by their arrays, never by names, so any spelling of a term will do.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.structures import AR1, Structure
from hglm.design import Design, Grouping, Matrix
from hglm.errors import ModelError
from hglm.families import Effect, Family

_TOLERANCE = 1e-6  # relative; covariates may have passed through single precision


class NotNestedError(ModelError):
    """The first model has something that the second lacks."""


@dataclass(frozen=True)
class Model:
    """What defines a model."""

    design: Design
    family: Family
    effects: Sequence[Sequence[Effect]]


@dataclass(frozen=True)
class Restriction:
    """How the smaller model sits in the larger."""

    boundaries: int = 0  # parameters held at the edge of their range
    has_lost_parameter: bool = False  # whether some parameter then has no effect on the likelihood

    def __add__(self, other: Restriction) -> Restriction:
        lost = self.has_lost_parameter or other.has_lost_parameter
        return Restriction(self.boundaries + other.boundaries, lost)


def restriction(small: Model, large: Model) -> Restriction:
    """Place one model in another on the same rows, or raise `NotNestedError` with the reason."""
    if not has_coefficients_within(small.design, large.design):
        raise NotNestedError("its fixed terms or its offset")
    total = _of_response(small, large)
    unmatched = list(zip(large.design.groupings, large.effects, strict=True))
    # Structures first, so that a plain grouping does not take the only partner of one.
    own = zip(small.design.groupings, small.effects, strict=True)
    for grouping, effects in sorted(own, key=lambda pair: pair[0].structure is None):
        found = [_of_grouping(grouping, effects, *other) for other in unmatched]
        options = [(r.boundaries, place, r) for place, r in enumerate(found) if r is not None]
        if not options:
            raise NotNestedError(f"its random effects of {grouping.name!r}")
        _, place, best = min(options)
        total += best
        del unmatched[place]
    for grouping, effects in unmatched:
        has_rho = grouping.structure is not None and grouping.structure.bounds is not None
        total += Restriction(len(effects), has_rho or _varies(grouping.dispersion))
    return total


def has_coefficients_within(small: Design, large: Design) -> bool:
    """Say whether every fixed predictor of one design, offset included, is one of the other's."""
    zero = np.zeros(len(small.response))
    own, other = (zero if d.offset is None else d.offset for d in (small, large))
    shift = zero if np.allclose(own, other, rtol=_TOLERANCE, atol=0) else own - other
    columns = np.column_stack([_orthogonal(small.fixed), shift])
    return coordinates(columns, _orthogonal(large.fixed))[1].all().item()


def coordinates(columns: Array, basis: Array) -> tuple[Array, Array]:
    """Regress columns on a basis: give the multiples, and which columns it gives exactly."""
    multiples = np.linalg.lstsq(basis, columns, rcond=None)[0]
    rest = np.linalg.norm(columns - basis @ multiples, axis=0)
    return multiples, rest <= _TOLERANCE * np.linalg.norm(columns, axis=0)


def _of_response(small: Model, large: Model) -> Restriction:
    families = small.family.name, large.family.name
    is_special = families in (("poisson", "negativebinomial"), ("exponential", "gamma"))
    if small.family.link != large.family.link or not (is_special or families[0] == families[1]):
        raise NotNestedError(
            f"its {small.family.name} family with the {small.family.link.name} link"
        )
    rows = np.arange(len(small.design.response))
    if not _has_variance_within(small.design.dispersion, rows, large.design.dispersion, rows):
        raise NotNestedError("its dispersion model")
    if is_special and large.family.scale_may_vanish:
        return Restriction(1, _varies(large.design.dispersion))
    return Restriction()


def _of_grouping(
    small: Grouping, own: Sequence[Effect], large: Grouping, other: Sequence[Effect]
) -> Restriction | None:
    boundaries = _of_levels(small, large)
    if boundaries is None:
        return None
    if not _has_variance_within(small.dispersion, small.codes, large.dispersion, large.codes):
        return None
    multiples, is_within = coordinates(_orthogonal(small.columns), _orthogonal(large.columns))
    if not is_within.all():
        return None
    # Each block of correlated columns must fall in one block, of the same distribution.
    blocks = [np.repeat(np.arange(len(g.blocks)), g.blocks) for g in (small, large)]
    to, of = (places.tolist() for places in np.nonzero(np.abs(multiples) > _TOLERANCE))
    links = set(zip(blocks[0][of], blocks[1][to], strict=True))
    if len(links) > len(small.blocks) or any(
        own[a] != other[b] for a, b in zip(of, to, strict=True)
    ):
        return None
    return Restriction(boundaries + len(other) - len(own))


def _of_levels(small: Grouping, large: Grouping) -> int | None:
    """Count the boundaries at which the larger grouping's levels behave as the smaller's do."""
    own, other = small.structure, large.structure
    if own is not None:
        is_same = other is not None and np.array_equal(small.codes, large.codes)
        return 0 if is_same and other is not None and _is_same_structure(own, other) else None
    if _is_same_partition(small.codes, large.codes):
        return 0 if other is None or other.bounds is not None else None  # ρ = 0
    if isinstance(other, AR1) and _is_same_partition(small.codes, other.series[large.codes]):
        return 1  # ρ = 1
    return None


def _is_same_partition(left: Array, right: Array) -> bool:
    cells = np.unique(left.astype(np.int64) * (right.max() + 1) + right)
    return len(cells) == len(np.unique(left)) == len(np.unique(right))


def _is_same_structure(left: Structure, right: Structure) -> bool:
    (name, own), (other_name, other) = left.to_state(), right.to_state()
    return name == other_name and all(
        own[key].shape == other[key].shape and np.allclose(own[key], other[key], rtol=_TOLERANCE)
        for key in own
    )


def _has_variance_within(
    small: Matrix | None, small_rows: Array, large: Matrix | None, large_rows: Array
) -> bool:
    """Compare two models for a log variance, where None is a constant."""
    own, other = (
        np.ones((len(rows), 1)) if matrix is None else _orthogonal(matrix)[rows]
        for matrix, rows in ((small, small_rows), (large, large_rows))
    )
    return coordinates(own, other)[1].all().item()


def _varies(model: Matrix | None) -> bool:
    return model is not None and len(model.names) > 1


def _orthogonal(matrix: Matrix) -> Array:
    return np.asarray(matrix.values @ matrix.basis)
