"""The layout of θ: coefficients, each grouping's dispersions, then the scale."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hglm._support.typing import Array
from hglm.design import Design
from hglm.families import Family
from hglm.likelihood.dispersions import (
    Correlation,
    Loading,
    LogLinear,
    LogLinearLoading,
    Parameter,
    Scale,
    VanishingScale,
)

Part = Loading | LogLinearLoading | Correlation | Scale | LogLinear


@dataclass(frozen=True)
class State:
    """θ unpacked into what the model's densities need, or a gradient laid out the same way.

    In a gradient, `scale` holds the slopes in log φ, and the axes of length one may be full.
    """

    coefficients: Array  # (p, B) in the orthogonal basis, less the centre
    loadings: list[Array]  # for each grouping, Λ as (k, k, levels or 1, B)
    rhos: list[Array | None]  # for each grouping, (B,)
    scale: Array | None  # (rows or 1, B)


class Parameters:
    """Maps the working θ, which is free and of order one, to states and to natural values.

    Natural coefficients are `basis @ (centre + unit * θ[:p])`, where `unit` is a typical size of
    the linear predictor's variation.
    """

    def __init__(self, design: Design, family: Family, centre: Array, unit: float) -> None:
        self.centre, self.unit, self.basis = centre, unit, design.fixed.basis
        self.n_coefficients = len(design.fixed.names)
        self.loadings: list[Loading | LogLinearLoading] = []
        self.correlations: list[Correlation | None] = []
        parts: list[Part | None] = []
        for grouping in design.groupings:
            model, structure = grouping.dispersion, grouping.structure
            bounds, spacing = (structure.bounds, structure.spacing) if structure else (None, 1.0)
            self.loadings.append(
                Loading(grouping, unit) if model is None else LogLinearLoading(grouping, model)
            )
            self.correlations.append(
                None if bounds is None else Correlation(grouping.name, bounds, spacing)
            )
            parts += [self.loadings[-1], self.correlations[-1]]

        self.scale: Scale | LogLinear | None = None
        if design.dispersion is not None:
            self.scale = LogLinear(design.dispersion)
        elif family.has_scale:
            self.scale = VanishingScale() if family.scale_may_vanish else Scale()

        self.labels = [Parameter(name, "coefficient", None, (name,)) for name in design.fixed.names]
        self.spans: dict[Part, slice] = {}
        for part in [*parts, self.scale]:
            if part is not None:
                self.spans[part] = slice(len(self.labels), len(self.labels) + len(part.labels))
                self.labels += part.labels
        taken: set[str] = set()
        for place, label in enumerate(self.labels):
            while label.name in taken:  # a covariate may be named `scale`, and keeps its name
                label = self.labels[place] = replace(label, name=f"{label.name}_")
            taken.add(label.name)
        self.size = len(self.labels)

    @property
    def may_vanish(self) -> Array:
        """Which working values are square roots of variances, whose zero is a boundary."""
        mask = np.zeros(self.size, bool)
        for part, span in self.spans.items():
            mask[span] = isinstance(part, Loading | VanishingScale)
        return mask

    @property
    def log_volume(self) -> float:
        """Log |∂β/∂θ|, which REML needs because it integrates over the natural coefficients."""
        return float(np.log(np.abs(self.unit * np.diag(self.basis))).sum())

    def unpack(self, theta: Array) -> State:
        spans = self.spans
        return State(
            self.unit * theta[: self.n_coefficients],
            [part.value(theta[spans[part]]) for part in self.loadings],
            [None if c is None else c.natural(theta[spans[c]])[0] for c in self.correlations],
            None if self.scale is None else self.scale.value(theta[spans[self.scale]]),
        )

    def pullback(self, theta: Array, gradient: State) -> Array:
        """Turn a gradient in the state into the gradient in θ."""
        score = np.empty_like(theta)
        score[: self.n_coefficients] = self.unit * gradient.coefficients
        parts = [*self.loadings, *self.correlations, self.scale]
        slopes = [*gradient.loadings, *gradient.rhos, gradient.scale]
        for part, slope in zip(parts, slopes, strict=True):
            if part is not None and slope is not None:
                score[self.spans[part]] = part.pullback(theta[self.spans[part]], slope)
        return score

    def natural(self, theta: Array) -> Array:
        """Map working values, (size,) or (size, B), to natural ones."""
        batch, p = theta.reshape(self.size, -1), self.n_coefficients
        coefficients = self.basis @ (self.centre[:, None] + self.unit * batch[:p])
        rest = [part.natural(batch[span]) for part, span in self.spans.items()]
        return np.concatenate([coefficients, *rest]).reshape(theta.shape)

    def working(self, natural: Array) -> Array:
        """Invert `natural`. Values outside their range are an error."""
        batch, p = natural.reshape(self.size, -1), self.n_coefficients
        coefficients = (np.linalg.solve(self.basis, batch[:p]) - self.centre[:, None]) / self.unit
        rest = [part.working(batch[span]) for part, span in self.spans.items()]
        return np.concatenate([coefficients, *rest]).reshape(natural.shape)

    def jacobian(self, theta: Array) -> Array:
        """Differentiate the natural values in the working ones, at one θ."""
        p, step = self.n_coefficients, 1e-30
        jacobian = np.zeros((self.size, self.size))
        jacobian[:p, :p] = self.unit * self.basis
        for part, span in self.spans.items():
            # Each map is analytic, so an imaginary step differentiates it without cancellation.
            nudged = theta[span, None] + 1j * step * np.eye(span.stop - span.start)
            jacobian[span, span] = part.natural(nudged).imag / step
        return jacobian
