"""The layout of θ: its blocks, one after another."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from hglm._support.typing import Array
from hglm.design.arrays import Design
from hglm.design.blocks import (
    Coefficients,
    Constant,
    Correlation,
    Known,
    LinearPredictor,
    Parameter,
    ParameterBlock,
    Range,
    ResponseBlock,
    Shapes,
    Thresholds,
    Vanishing,
)
from hglm.design.loadings import CholeskyLoading, Loading, LogLinearLoading
from hglm.design.visits import VisitScales, visit_correlation
from hglm.families import Response, ResponseParameter

_IN_SPAN = 1e-6  # what a fit to a column of zeros and ones may miss by, from rounding


class Parameters:
    """Maps the whole of θ, shaped (size,) or (size, B), as its blocks map their rows.

    The first `n_coefficients` values enter the mean's predictor linearly, and the rest are called
    the *dispersions*.
    """

    def __init__(self, blocks: Iterable[ParameterBlock], n_coefficients: int = 0) -> None:
        self.n_coefficients = n_coefficients
        self.labels: list[Parameter] = []
        self.spans: dict[ParameterBlock, slice] = {}
        for block in blocks:
            self.spans[block] = slice(len(self.labels), len(self.labels) + len(block.labels))
            self.labels += block.labels
        self.size = len(self.labels)
        taken: set[str] = set()
        for place, label in enumerate(self.labels):
            while label.name in taken:  # a covariate may be named `scale`, and keeps its name
                label = self.labels[place] = replace(label, name=f"{label.name}_")
            taken.add(label.name)

    @cached_property
    def dispersions(self) -> Parameters:
        """The layout of θ without the coefficients."""
        return Parameters(b for b, span in self.spans.items() if span.start >= self.n_coefficients)

    @property
    def names(self) -> list[str]:
        return [label.name for label in self.labels]

    @cached_property
    def may_vanish(self) -> Array:
        """Which working values are square roots of variances, whose zero is a boundary."""
        return np.array([block.may_vanish for block in self.spans for _ in block.labels], bool)

    @property
    def ends(self) -> Array:
        return np.hstack([block.ends for block in self.spans])

    def natural(self, theta: Array) -> Array:
        return self._each(lambda block, x: block.natural(x), theta)

    def working(self, natural: Array) -> Array:
        return self._each(lambda block, x: block.working(x), natural)

    def sizes(self, theta: Array) -> Array:
        return self._each(lambda block, x: block.sizes(x), theta)

    def to_sampling(self, theta: Array) -> Array:
        return self._each(lambda block, x: block.to_sampling(x), theta)

    def from_sampling(self, psi: Array) -> Array:
        return self._each(lambda block, x: block.from_sampling(x), psi)

    def to_smooth(self, theta: Array, typical: Array) -> Array:
        parts = [block.to_smooth(theta[span], typical[span]) for block, span in self.spans.items()]
        return np.concatenate([theta[:0], *parts])

    def sampling_log_jacobian(self, psi: Array) -> Array:
        return np.asarray(sum(b.sampling_log_jacobian(psi[s]) for b, s in self.spans.items()))

    def log_prior(self, theta: Array, *, flat: bool) -> Array:
        return np.asarray(sum(b.log_prior(theta[s], flat=flat) for b, s in self.spans.items()))

    def jacobian(self, theta: Array) -> Array:
        """Differentiate the natural values in the working ones, as (size, size) or with B."""
        batch = theta if theta.ndim == 2 else theta[:, None]
        jacobian = np.zeros((self.size, *batch.shape))
        for block, span in self.spans.items():
            jacobian[span, span] = block.jacobian(batch[span])
        return jacobian.reshape(self.size, *theta.shape)

    def _each(self, function: Callable[[ParameterBlock, Array], Array], values: Array) -> Array:
        batch = values if values.ndim == 2 else values[:, None]
        parts = [function(block, batch[span]) for block, span in self.spans.items()]
        return np.concatenate([batch[:0], *parts]).reshape(values.shape)


@dataclass(frozen=True)
class State:
    """θ unpacked into what the model's densities take, or a gradient laid out the same way."""

    coefficients: Array  # (p, B) in the orthogonal basis, less the centre
    loadings: list[Array]  # for each grouping, Λ as (k, k, levels or 1, B)
    rhos: list[Array | None]  # for each grouping, its structure's parameters as (r, B)
    response: list[Array]  # for each parameter of the response, (rows or 1, B) under its link
    visits: Array | None = None  # the residual covariance between visits, as (T, T, B)


class ModelParameters(Parameters):
    """θ of a design: the coefficients, each grouping's dispersions, then those of the response."""

    def __init__(self, design: Design, family: Response, centre: Array, unit: float) -> None:
        self.centre, self.unit, self.basis = centre, unit, design.fixed.basis
        self.coefficients = Coefficients(design.fixed, centre, unit)
        self.loadings: list[Loading] = [
            LogLinearLoading(g, g.dispersion)
            if g.dispersion
            else CholeskyLoading(g, 1.0 if g.predictor else unit)
            for g in design.groupings
        ]
        self.correlations = [
            (Range if g.structure.has_distances else Correlation)(g.name, g.structure)
            if g.structure and g.structure.ranges
            else None
            for g in design.groupings
        ]
        self.response = [_response_block(design, family, p) for p in family.parameters]
        # The block of φ, if it is estimated
        pairs = zip(family.parameters, self.response, strict=True)
        self.scale = next((b for p, b in pairs if p.name == "scale" and b.labels), None)
        by_grouping = chain.from_iterable(zip(self.loadings, self.correlations, strict=True))
        follow_up = None if family.is_semiparametric else design.follow_up
        self.shapes = Shapes(follow_up.levels) if follow_up else None
        self.visits = visit_correlation(design.visits) if design.visits else None
        blocks = [self.coefficients, *by_grouping, *self.response, self.visits, self.shapes]
        super().__init__(filter(None, blocks), len(design.fixed.names))
        # A Weibull's working intercept is that at a typical time, so it barely follows the shape.
        self.time_shifts = _time_shifts(design) if self.shapes else np.zeros(0)
        # Where X is centred, its means times β are a part of the natural thresholds.
        means = design.fixed.means
        self.means = np.zeros(self.n_coefficients) if means is None else means
        self.is_threshold = np.zeros(self.size, bool)
        for block in self.response:
            self.is_threshold[self.spans[block]] = block.is_location

    def natural(self, theta: Array) -> Array:
        return self._shifted(super().natural(theta), 1)

    def working(self, natural: Array) -> Array:
        return super().working(self._shifted(natural.copy(), -1))

    def jacobian(self, theta: Array) -> Array:
        return self._shifted(super().jacobian(theta), 1)

    def _shifted(self, values: Array, sign: int) -> Array:
        if self.is_threshold.any():
            at_means = np.tensordot(self.means, values[: len(self.means)], 1)
            values[self.is_threshold] += sign * at_means
        if self.shapes:
            shifts = np.tensordot(self.basis @ self.time_shifts, values[self.spans[self.shapes]], 1)
            values[: self.n_coefficients] -= sign * shifts
        return values

    @property
    def log_volume(self) -> float:
        """Log |∂β/∂θ|, which REML needs because it integrates over the natural coefficients."""
        return float(np.log(np.abs(self.unit * np.diag(self.basis))).sum())

    def unpack(self, theta: Array) -> State:
        def value(block: ParameterBlock) -> Array:
            return block.value(theta[self.spans[block]])

        coefficients = value(self.coefficients)
        if self.shapes:
            coefficients = coefficients - self.time_shifts @ value(self.shapes)
        return State(
            coefficients,
            list(map(value, self.loadings)),
            [None if block is None else value(block) for block in self.correlations],
            list(map(value, self.response)),
            None if self.visits is None else value(self.visits) * self._visit_scales(theta),
        )

    def _visit_scales(self, theta: Array) -> Array:
        """Give the product of the standard deviations of each pair of visits."""
        deviations = np.exp(0.5 * theta[self.spans[self.response[0]]])
        return np.asarray(deviations[:, None] * deviations)

    def pullback(self, theta: Array, gradient: State) -> Array:
        """Turn a gradient in the state, whose axes of length one may be full, into that in θ."""
        score = np.zeros_like(theta)
        blocks = [self.coefficients, *self.loadings, *self.correlations, *self.response]
        slopes = [gradient.coefficients, *gradient.loadings, *gradient.rhos, *gradient.response]
        if self.visits is not None and gradient.visits is not None:
            span, scaled = self.spans[self.visits], gradient.visits * self._visit_scales(theta)
            score[span] = self.visits.pullback(theta[span], scaled)
            in_logs = (scaled * self.visits.value(theta[span])).sum(axis=1)
            is_shared = len(self.response[0].labels) == 1
            score[self.spans[self.response[0]]] = in_logs.sum(axis=0) if is_shared else in_logs
            blocks, slopes = blocks[:-1], slopes[: len(blocks) - 1]
        for block, slope in zip(blocks, slopes, strict=True):
            if block is not None and slope is not None:
                score[self.spans[block]] = block.pullback(theta[self.spans[block]], slope)
        if self.shapes:
            span = self.spans[self.shapes]
            slope = -self.time_shifts.T @ gradient.coefficients
            score[span] = self.shapes.pullback(theta[span], slope)
        return score


def _time_shifts(design: Design) -> Array:
    """Give the coefficients that add the log of the typical time to each stratum, or else zeros."""
    follow_up = design.follow_up
    assert follow_up is not None
    if follow_up.shifts is not None:
        return follow_up.shifts
    columns = design.fixed.orthogonal()
    indicators = follow_up.strata[:, None] == np.arange(follow_up.n_strata)
    shifts = np.linalg.lstsq(columns.T @ columns, columns.T @ indicators, rcond=None)[0]
    is_exact = np.abs(columns @ shifts - indicators).max(initial=0) < _IN_SPAN
    return np.asarray(shifts * np.log(follow_up.unit) * is_exact)


def _response_block(
    design: Design, family: Response, parameter: ResponseParameter
) -> ResponseBlock:
    if (matrix := design.predictors.get(parameter.name)) is not None:
        if design.visits is not None:
            return VisitScales(matrix, design.visits.levels)
        return LinearPredictor(matrix, parameter.predictor_name, parameter.predictor_name)
    if parameter.name == "scale" and family.known_scale is not None:
        return Known(parameter.link.link(np.array(family.known_scale)))
    if parameter.ordered:
        return Thresholds(parameter)
    if parameter.may_vanish:
        return Vanishing(parameter, family.without_scale)
    return Constant(parameter)
