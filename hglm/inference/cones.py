"""Whether some random terms can give every covariance between rows that another term can.

A term reaches ZΣZ′ for every positive semidefinite Σ, and several terms the sums of those. That is
a convex cone: to lie in its linear span is not enough, as no variance may be negative.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hglm._support.typing import Array
from hglm.design.sketch import Term

TOLERANCE = 1e-6  # relative; covariates may have passed through single precision
_STARTS, _ROUNDS = 8, 10  # of the search for a Σ that a linear map takes out of the cone


def coordinates(columns: Array, basis: Array) -> tuple[Array, Array]:
    """Regress columns on a basis: give the multiples, and which columns it gives exactly."""
    multiples = np.linalg.lstsq(basis, columns, rcond=None)[0]
    rest = np.linalg.norm(columns - basis @ multiples, axis=0)
    return multiples, rest <= TOLERANCE * np.linalg.norm(columns, axis=0)


def embed(term: Term, others: Sequence[Term]) -> dict[Term, Array] | None:
    """Give the other terms' part in reproducing a term, or None if they cannot for some Σ.

    For each term that takes part, the answer has columns that span the range of its Σ.
    """
    alike = [
        other
        for other in others
        if (other.effect, other.predictor) == (term.effect, term.predictor)
    ]
    for other in alike:
        if not (term.structure or other.structure) and _is_same_partition(term.codes, other.codes):
            multiples, is_within = coordinates(term.columns, other.columns)
            if is_within.all():
                return {other: multiples / np.linalg.norm(multiples, axis=0)}
    # Only normal effects are determined by their covariance.
    return _embed_in_sum(term, alike) if alike and term.effect.is_normal else None


def _embed_in_sum(term: Term, others: Sequence[Term]) -> dict[Term, Array] | None:
    basis, target = np.hstack([_unit_patterns(other) for other in others]), _unit_patterns(term)
    multiples = np.linalg.lstsq(basis, target, rcond=TOLERANCE)[0]
    if np.linalg.norm(basis @ multiples - target, axis=0).max() > TOLERANCE:
        return None
    ends, ranges = np.cumsum([other.width**2 for other in others]), {}
    for other, part in zip(others, np.split(multiples, ends[:-1]), strict=True):
        linear_map = part.reshape(other.width, other.width, term.width, term.width)
        if not _keeps_semidefinite(linear_map):
            return None
        variances, axes = np.linalg.eigh(np.einsum("ijaa->ij", linear_map))  # at Σ = I
        ranges[other] = axes[:, variances > TOLERANCE]
    return ranges


def _unit_patterns(term: Term) -> Array:
    patterns = term.patterns.reshape(term.width**2, -1).T
    return np.asarray(patterns / np.linalg.norm(patterns, axis=0).max())


def _keeps_semidefinite(linear_map: Array) -> bool:
    """Look for v and w with w′T(vv′)w < 0, by minimising over each in turn."""
    v = np.random.default_rng(0).standard_normal((_STARTS, linear_map.shape[2]))
    for _ in range(_ROUNDS):
        w = np.linalg.eigh(np.einsum("ijab,sa,sb->sij", linear_map, v, v, optimize=True))[1][..., 0]
        values, axes = np.linalg.eigh(np.einsum("ijab,si,sj->sab", linear_map, w, w, optimize=True))
        v = axes[..., 0]
    return bool(values.min() > -TOLERANCE)


def _is_same_partition(left: Array, right: Array) -> bool:
    cells = np.unique(left.astype(np.int64) * (right.max() + 1) + right)
    return len(cells) == len(np.unique(left)) == len(np.unique(right))
