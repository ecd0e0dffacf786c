"""The covariances between rows that random terms give, without any n × n matrix.

A covariance V is represented by its sketch U′VU, for a few random columns U. With probability one,
sketches have the same linear relations as the matrices themselves.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.covariance.structures import AR1, Structure
from hglm.design.arrays import Design, Grouping
from hglm.families import Effect, Response

_SPARE_PROBES = 6  # columns of U beyond the random columns, so that equations outnumber unknowns
_ARBITRARY_SHARE = 0.6  # a ρ with nothing special about it
_WIDEST_LOG = 3.0  # so that an outlying covariate does not let one row swamp the rest
_STEP = 1e-4  # of a central difference, whose error is then 1e-8
_SINGULAR = 1e-11  # an eigenvalue that is rounding, in a Gram matrix with entries of order one


class Sketch:
    """The random columns U that all the terms of some models on the same rows share."""

    def __init__(self, *designs: Design) -> None:
        size = _SPARE_PROBES + max(sum(sum(g.blocks) for g in d.groupings) for d in designs)
        self.probes = np.random.default_rng(0).standard_normal((len(designs[0].response), size))
        # The diagonal of U′VU is mostly the trace of V, which would swamp small differences.
        self.entries = np.triu_indices(size, 1)

    def terms(
        self,
        grouping: Grouping,
        effects: Sequence[Effect],
        share: Array | float,
        log_variance: Array,
    ) -> list[Term]:
        """Give a grouping's blocks, at a fixed ρ and with log λ shifted by a value for each row.

        `share`, from −1 to 1, is how far each ρ lies towards an end of its range. For a series it
        is the correlation of typical neighbours, whatever the unit of time.
        """
        codes, structure, rho = grouping.codes, grouping.structure, None
        if isinstance(structure, AR1) and share == 1:
            codes, structure = structure.series[codes], None
        elif structure is not None and structure.ranges:
            rho = structure.at_share(share)
            structure = structure if np.any(share) else None
        columns = grouping.columns.orthogonal() * np.exp(log_variance / 2)[:, None]
        spline = grouping.memberships[1] if grouping.memberships and grouping.is_smooth else None
        shared = structure, rho, grouping.predictor, spline
        return [
            Term(self, codes, columns[:, start:stop], effects[stop - 1], *shared)
            for start, stop in pairwise(np.cumsum([0, *grouping.blocks]))
        ]


@dataclass(frozen=True, eq=False)
class Term:
    """One block of correlated effects, whose covariance between rows is linear in its Σ."""

    sketch: Sketch
    codes: Array
    columns: Array  # (rows, width)
    effect: Effect
    structure: Structure | None
    rho: Array | None
    predictor: str | None
    spline: Array | None  # (rows, levels) of a smooth, in place of `codes`

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    @cached_property
    def patterns(self) -> Array:
        """The sketch of what each entry of Σ adds, as (width, width, entries)."""
        probes, rows = self.sketch.probes, np.arange(len(self.codes))
        shape = (self.structure.n_levels if self.structure else self.codes.max() + 1, len(rows))
        sums = np.hstack(
            [sparse.csr_array((z, (self.codes, rows)), shape) @ probes for z in self.columns.T]
        )
        if self.spline is not None:
            sums = self.spline.T @ (self.columns * probes)
        if self.structure is not None:
            sums = self.structure.factor(self.rho).whiten(sums[:, :, None])[:, :, 0]
        products = (sums.T @ sums).reshape((self.width, probes.shape[1]) * 2).transpose(0, 2, 1, 3)
        products = products[:, :, *self.sketch.entries]
        return np.asarray((products + products.transpose(1, 0, 2)) / 2)


def covariance_gram(design: Design, family: Response, effects: Sequence[Sequence[Effect]]) -> Array:
    """Give the Gram matrix of the covariance's derivatives in the variance parameters.

    They come in the order of `params`, and end with the residual variance even if the family has no
    scale. The matrix adds over tables that share no level.
    """
    sketch = Sketch(design)
    slopes, is_normal, predictors = [], [], []
    for grouping, of_columns in zip(design.groupings, effects, strict=True):
        for slope, effect in _slopes(sketch, grouping, of_columns):
            slopes.append(slope)
            is_normal.append(effect.is_normal)
            predictors.append(grouping.predictor)
    ones = np.ones(len(design.response))
    weights, counts = (ones if w is None else w for w in (design.var_weights, design.freq_weights))
    columns = predictor_columns(design, "scale")
    variances = columns * (np.exp(_arbitrary_log_variance(columns)) / weights)[:, None]
    slopes += [((sketch.probes.T * v) @ sketch.probes)[sketch.entries] for v in variances.T]
    stacked = np.array(slopes)
    gram = stacked @ stacked.T / stacked.shape[1]
    # An effect in one predictor cannot stand in for an effect in another.
    places = np.array(predictors + [None] * variances.shape[1])
    gram *= places[:, None] == places
    # The repeats or trials in one row vary about their mean, as no random effect can make them.
    repeats = np.maximum(counts * (1 if family.scale else weights) - 1, 0)
    # An effect that is not normal is told from the others by its shape.
    shapes = np.diag(gram)[: len(is_normal)] * np.logical_not(is_normal)
    return np.asarray(gram + block_diag(np.diag(shapes), (variances.T * repeats) @ variances))


def gram_owners(design: Design, *, with_residual: bool) -> Array:
    """Give the index of the grouping that each row of `covariance_gram` is of, or −1 if none."""
    counts = [
        (len(g.dispersion.names) if g.dispersion else sum(k * (k + 1) // 2 for k in g.blocks))
        + count_rhos(g)
        for g in design.groupings
    ]
    n_residual = len(design.dispersion.names) if design.dispersion else 1
    return np.repeat([*range(len(counts)), -1], [*counts, n_residual * with_residual])


def null_space(gram: Array, owners: Array) -> Array:
    """Give the directions in which the leading parameters can move and the covariance stay.

    Parameters of one owner share a unit, so that one which does nothing is not scaled up to matter.
    """
    gram = gram[: len(owners), : len(owners)]
    sizes = np.sqrt([np.diag(gram)[owners == owner].max() or 1 for owner in owners])
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    return np.asarray(vectors[:, eigenvalues < _SINGULAR])


def predictor_columns(design: Design, parameter: str) -> Array:
    """Give the orthogonal columns of a parameter's predictor, which by default is a constant."""
    model = design.predictors.get(parameter)
    return np.ones((len(design.response), 1)) if model is None else model.orthogonal()


def count_rhos(grouping: Grouping) -> int:
    """Count the parameters of the correlation between a grouping's levels."""
    return 0 if grouping.structure is None else len(grouping.structure.ranges)


def _arbitrary_log_variance(columns: Array) -> Array:
    values = columns @ np.random.default_rng(0).uniform(0.1, 0.3, columns.shape[1])
    return np.asarray(values.clip(-_WIDEST_LOG, _WIDEST_LOG))


def _slopes(
    sketch: Sketch, grouping: Grouping, effects: Sequence[Effect]
) -> Iterator[tuple[Array, Effect]]:
    centre = zero = np.zeros(len(grouping.codes))
    if grouping.dispersion is not None:
        centre = _arbitrary_log_variance(grouping.dispersion.orthogonal())[grouping.codes]

    def difference(in_share: Array | float, in_log_variance: Array) -> Array:
        def at(step: float) -> Array | int:
            share = _ARBITRARY_SHARE + step * in_share
            terms = sketch.terms(grouping, effects, share, centre + step * in_log_variance)
            return sum(np.trace(term.patterns) for term in terms)

        return np.asarray((at(_STEP) - at(-_STEP)) / (2 * _STEP))

    if grouping.dispersion is None:
        terms = sketch.terms(grouping, effects, _ARBITRARY_SHARE, zero)
        yield from ((t.patterns[a, a], t.effect) for t in terms for a in range(t.width))
        for term in terms:
            yield from ((x, term.effect) for x in term.patterns[np.triu_indices(term.width, 1)])
    else:
        for column in grouping.dispersion.orthogonal().T:
            yield difference(0, column[grouping.codes]), effects[0]
    for axis in np.eye(count_rhos(grouping)):
        yield difference(axis, zero), effects[0]
