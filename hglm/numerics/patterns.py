"""Block-diagonal matrices whose blocks are cut from one matrix Σ, by each subject's visits.

Subjects with one pattern of visits share a block, which is factored once.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.stacks import Groups, positive_cholesky

_WORTH_REDUCING = 8  # subjects in a pattern
_MOST_REDUCED = 1500  # the order of the largest matrix that a reduction decomposes
_ROUNDING = 1e-15  # of an eigenvalue, relative to the sum of them


@dataclass(frozen=True)
class _Stack:
    """The subjects that have m visits."""

    rows: Array  # (subjects, m)
    members: Groups  # the pattern of each subject
    patterns: Array  # (patterns, m) their visits
    counts: Array  # (patterns,) their numbers of subjects, before any reduction
    cells: Groups  # the entry of Σ that each entry of each pattern's block is


@dataclass(frozen=True)
class VisitPatterns:
    """Where the blocks lie among the rows."""

    stacks: list[_Stack]
    n_visits: int

    @classmethod
    def of(cls, subjects: Array, visits: Array, n_visits: int) -> Self:
        order, sizes, stacks = np.lexsort((visits, subjects)), np.bincount(subjects), []
        for size in np.unique(sizes[sizes > 0]):
            rows = order[(np.cumsum(sizes) - sizes)[sizes == size, None] + np.arange(size)]
            patterns, which = np.unique(visits[rows], axis=0, return_inverse=True)
            entries = n_visits * patterns[:, :, None] + patterns[:, None]
            cells = Groups(entries.ravel(), n_visits**2)
            members = Groups(which.ravel(), len(patterns))
            stacks.append(_Stack(rows, members, patterns, np.bincount(members.codes), cells))
        return cls(stacks, n_visits)

    @cached_property
    def links(self) -> tuple[Array, Array]:
        """Every ordered pair of rows of one subject: the entries of the blocks."""
        pairs = [np.broadcast_arrays(s.rows[:, :, None], s.rows[:, None]) for s in self.stacks]
        first, second = (np.concatenate([pair[side].ravel() for pair in pairs]) for side in (0, 1))
        return first, second

    @property
    def n_entries(self) -> int:
        return sum(stack.rows.size * stack.rows.shape[1] for stack in self.stacks)

    def together(self) -> Array:
        """Count the subjects that were seen at each pair of visits."""
        return self._by_pair(s.counts.repeat(s.rows.shape[1] ** 2) * 1.0 for s in self.stacks)

    def products(self, values: Array) -> Array:
        """Sum the products of a subject's values at each pair of visits."""
        parts = (values[s.rows][:, :, None] * values[s.rows][:, None] for s in self.stacks)
        return self._by_pair(s.members.sum(x) for s, x in zip(self.stacks, parts, strict=True))

    def _by_pair(self, blocks: Iterable[Array]) -> Array:
        """Add the entries of each stack's blocks into their places in Σ."""
        sums = (s.cells.sum(x.ravel()) for s, x in zip(self.stacks, blocks, strict=True))
        return np.reshape(sum(sums, np.zeros(1)), (self.n_visits, self.n_visits))

    def reduced(self, data: Array) -> tuple[Self, Array]:
        """Give fewer subjects, with their data, that have the same cross-products in each pattern.

        Covariates seldom change between visits, so the data of a pattern have a low rank.
        """
        stacks, parts, n_rows = [], [], 0
        scales = np.sqrt((data**2).mean(axis=0)) + np.finfo(float).tiny
        for stack in self.stacks:
            order, width = np.argsort(stack.members.codes, kind="stable"), stack.rows.shape[1]
            flat = (data[stack.rows[order]] / scales).reshape(len(order), -1)
            kept = list(map(_same_products, np.split(flat, np.cumsum(stack.counts)[:-1])))
            codes = np.repeat(np.arange(len(kept)), list(map(len, kept)))
            rows = n_rows + np.arange(len(codes) * width).reshape(-1, width)
            stacks.append(replace(stack, rows=rows, members=Groups(codes, len(kept))))
            parts.append(np.vstack(kept).reshape(-1, len(scales)) * scales)
            n_rows += rows.size
        return replace(self, stacks=stacks), np.vstack(parts)


def _same_products(values: Array) -> Array:
    """Give a matrix with as few rows as can be, and the same values′values."""
    if len(values) < _WORTH_REDUCING or min(values.shape) > _MOST_REDUCED:
        return values
    is_tall = len(values) > values.shape[1]
    sizes, axes = np.linalg.eigh(values.T @ values if is_tall else values @ values.T)
    is_kept = sizes >= _ROUNDING * sizes.sum()
    sizes, axes = sizes[is_kept], axes[:, is_kept].T
    return np.asarray(np.sqrt(sizes)[:, None] * axes if is_tall else axes @ values)


class BlockInverse:
    """R⁻¹ for a batch of Σ, (T, T, B). Each row may be scaled: R = W^−½·blocks·W^−½."""

    def __init__(self, patterns: VisitPatterns, sigma: Array, weights: Array | None = None) -> None:
        self._patterns, self._batch = patterns, sigma.shape[2]
        self._root_weights = None if weights is None else np.sqrt(weights)
        self.log_det = np.zeros(self._batch) - (0 if weights is None else np.log(weights).sum())
        self._roots, self._inverses = [], []
        for stack in patterns.stacks:
            visits = stack.patterns
            blocks = sigma.transpose(2, 0, 1)[:, visits[:, :, None], visits[:, None]]
            root = positive_cholesky(blocks.reshape(-1, *blocks.shape[2:])).reshape(blocks.shape)
            self.log_det += 2 * np.log(np.einsum("bpii->bpi", root)).sum(axis=2) @ stack.counts
            whitening = np.linalg.inv(root)
            self._roots.append(root)
            self._inverses.append(whitening.swapaxes(2, 3) @ whitening)

    def times(self, values: Array) -> Array:
        """Multiply (rows, c, B or 1) by R⁻¹."""
        return self._scaled(self._apply(self._inverses, self._scaled(values)))

    def colour(self, standard: Array) -> Array:
        """Turn white noise, (rows, c, B), into noise whose covariance is R."""
        return self._scaled(self._apply(self._roots, standard), -1)

    @cached_property
    def entries(self) -> Array:
        """R⁻¹ on the `links`, as (links, B)."""
        pairs = zip(self._patterns.stacks, self._inverses, strict=True)
        parts = [inverse[:, s.members.codes].reshape(self._batch, -1) for s, inverse in pairs]
        return self._scaled_links(np.hstack(parts).T)

    def gradient(self, residuals: Array, covariances: Array | None = None) -> Array:
        """Differentiate −½ log |R| − ½ Σ r′R⁻¹r − ½⟨R⁻¹, C⟩ in Σ, for the columns r of `residuals`.

        `covariances` is C on the `links`.
        """
        residuals, n_visits, start = self._scaled(residuals), self._patterns.n_visits, 0
        covariances = None if covariances is None else self._scaled_links(covariances)
        total = np.zeros((n_visits**2, self._batch))
        for stack, inverse in zip(self._patterns.stacks, self._inverses, strict=True):
            own = residuals[stack.rows].transpose(0, 3, 1, 2)
            moments = own @ own.swapaxes(2, 3)
            if covariances is not None:
                stop = start + moments[:, 0].size
                part = covariances[start:stop].reshape(*moments[:, 0].shape, -1)
                moments += 0.5 * (part.transpose(0, 3, 1, 2) + part.transpose(0, 3, 2, 1))
                start = stop
            moments = stack.members.sum(moments).swapaxes(0, 1)
            slopes = inverse @ moments @ inverse - stack.counts[:, None, None] * inverse
            total += stack.cells.sum(slopes.reshape(self._batch, -1).T)
        return 0.5 * total.reshape(n_visits, n_visits, -1)

    def _apply(self, blocks: list[Array], values: Array) -> Array:
        result = np.empty((self._batch, *values.shape[:2]))
        for stack, block in zip(self._patterns.stacks, blocks, strict=True):
            block = block if block.shape[1] == 1 else block[:, stack.members.codes]
            result[:, stack.rows] = block @ values[stack.rows].transpose(3, 0, 1, 2)
        return result.transpose(1, 2, 0)

    def _scaled(self, values: Array, power: int = 1) -> Array:
        roots = self._root_weights
        return values if roots is None else values * roots[:, None, None] ** power

    def _scaled_links(self, values: Array) -> Array:
        if (roots := self._root_weights) is None:
            return values
        first, second = self._patterns.links
        return np.asarray(values * (roots[first] * roots[second])[:, None])
