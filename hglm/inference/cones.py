"""The covariances between rows that random terms can reach, and whether one lies among others.

A term reaches ZΣZ′ for every positive semidefinite Σ, and several terms the sums of those: a convex
cone. No n × n matrix V is formed. It is represented by its sketch U′VU, for a few random columns U,
and with probability one the sketches have the same linear relations as the matrices.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hglm._support.typing import Array
from hglm.covariance.structures import Structure
from hglm.families import Effect

TOLERANCE = 1e-6  # relative; covariates may have passed through single precision
_SPARE_PROBES = 6  # columns of U beyond the random columns, so that equations outnumber unknowns
_STARTS, _ROUNDS = 8, 10  # of the search for a Σ that a linear map takes out of the cone


class Sketch:
    """The random columns U that all the terms of one comparison share."""

    def __init__(self, n_rows: int, n_columns: int) -> None:
        size = n_columns + _SPARE_PROBES
        self.probes = np.random.default_rng(0).standard_normal((n_rows, size))
        # The diagonal of U′VU is mostly the trace of V, which would swamp small differences.
        self.entries = np.triu_indices(size, 1)

    def of_diagonal(self, variances: Array) -> Array:
        """Sketch the covariance of independent rows, at unit length."""
        values = ((self.probes.T * variances) @ self.probes)[self.entries]
        return np.asarray(values / np.linalg.norm(values))


@dataclass(frozen=True, eq=False)
class Term:
    """One block of correlated effects, with any correlation between its levels held fixed."""

    sketch: Sketch
    codes: Array
    columns: Array  # (rows, width)
    effect: Effect
    structure: Structure | None = None
    rho: Array | None = None

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    @cached_property
    def patterns(self) -> Array:
        """The sketch of what each entry of Σ adds, (width², entries), the longest of length one."""
        probes, rows = self.sketch.probes, np.arange(len(self.codes))
        shape = (self.structure.n_levels if self.structure else self.codes.max() + 1, len(rows))
        sums = np.hstack(
            [sparse.csr_array((z, (self.codes, rows)), shape) @ probes for z in self.columns.T]
        )
        if self.structure is not None:
            sums = self.structure.factor(self.rho).whiten(sums[:, :, None])[:, :, 0]
        products = (sums.T @ sums).reshape((self.width, probes.shape[1]) * 2).transpose(0, 2, 1, 3)
        products = products[:, :, *self.sketch.entries]
        patterns = (products + products.transpose(1, 0, 2)).reshape(self.width**2, -1)
        return np.asarray(patterns / (np.linalg.norm(patterns, axis=1).max() or 1))


def coordinates(columns: Array, basis: Array) -> tuple[Array, Array]:
    """Regress columns on a basis: give the multiples, and which columns it gives exactly."""
    multiples = np.linalg.lstsq(basis, columns, rcond=None)[0]
    rest = np.linalg.norm(columns - basis @ multiples, axis=0)
    return multiples, rest <= TOLERANCE * np.linalg.norm(columns, axis=0)


def count_redundant(terms: Sequence[Term], residuals: Sequence[Array]) -> int:
    """Count the variance parameters that could go without changing the covariances' span."""
    normal = [term for term in terms if term.effect.is_normal]
    if not normal:
        return 0
    patterns = np.vstack([*(term.patterns for term in normal), *residuals])
    count = len(residuals) + sum(term.width * (term.width + 1) // 2 for term in normal)
    return count - int(np.linalg.matrix_rank(patterns, TOLERANCE))


def embed(term: Term, others: Sequence[Term]) -> dict[Term, Array] | None:
    """Give the other terms' part in reproducing a term, or None if they cannot for some Σ.

    For each term that takes part, the answer has columns that span the range of its own Σ.
    """
    alike = [other for other in others if other.effect == term.effect]
    for other in alike:
        if not (term.structure or other.structure) and _is_same_partition(term.codes, other.codes):
            multiples, is_within = coordinates(term.columns, other.columns)
            if is_within.all():
                return {other: multiples / np.linalg.norm(multiples, axis=0)}
    # Only normal effects are determined by their covariance.
    return _embed_in_sum(term, alike) if alike and term.effect.is_normal else None


def _embed_in_sum(term: Term, others: Sequence[Term]) -> dict[Term, Array] | None:
    basis = np.vstack([other.patterns for other in others]).T
    multiples = np.linalg.lstsq(basis, term.patterns.T, rcond=TOLERANCE)[0]
    if np.linalg.norm(basis @ multiples - term.patterns.T, axis=0).max() > TOLERANCE:
        return None
    ends, ranges = np.cumsum([other.width**2 for other in others]), {}
    for other, own in zip(others, np.split(multiples, ends[:-1]), strict=True):
        linear_map = own.reshape(other.width, other.width, term.width, term.width)
        if not _keeps_semidefinite(linear_map):
            return None
        variances, axes = np.linalg.eigh(np.einsum("ijaa->ij", linear_map))  # at Σ = I
        ranges[other] = axes[:, variances > TOLERANCE]
    return ranges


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
