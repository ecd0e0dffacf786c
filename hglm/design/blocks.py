"""Parameter blocks: each owns some rows `x` of θ, shaped (size, B), and what they stand for.

*Working* values are unconstrained and of order one, and the optimiser moves them. *Natural* values
are the ones that users see. *Sampling* coordinates ψ have no boundary, and no two for one model.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hglm._support.typing import Array
from hglm.covariance.structures import Structure
from hglm.design.arrays import Matrix
from hglm.errors import ModelError
from hglm.families import ResponseParameter
from hglm.families.links import Identity

_COMPLEX_STEP = 1e-30  # an imaginary step differentiates an analytic map without cancellation
_LEAST_SCALE = 1e-13  # stands in for a φ of zero
LEAST_ROOT = 1e-12  # stands in for a standard deviation of zero, which has no logarithm
TANH_SATURATES = 8.0  # tanh of this is within 2e-7 of one


@dataclass(frozen=True)
class Parameter:
    """What one element of the natural θ means."""

    name: str
    kind: str  # "coefficient", "variance", "covariance", "rho", "scale", "log_scale" and the like
    group: str | None = None
    columns: tuple[str, ...] = ()  # one for a variance or a coefficient, two for a covariance
    is_transformed: bool = False  # whether its limits are formed on its own working value

    @property
    def is_variance(self) -> bool:
        return self.kind in ("variance", "scale")

    @property
    def is_coefficient(self) -> bool:
        """Whether it belongs to some linear predictor, so that a Wald test of zero suits it."""
        return bool(self.columns) and self.kind not in ("variance", "covariance")


def complex_step(function: Callable[[Array], Array], x: Array) -> Array:
    """Differentiate an analytic function of (size, B), giving (..., size, B)."""
    nudged = x[:, None] + 1j * _COMPLEX_STEP * np.eye(len(x))[:, :, None]
    slopes = function(nudged.reshape(len(x), -1)).imag / _COMPLEX_STEP
    return np.asarray(slopes).reshape(*slopes.shape[:-1], *x.shape)


class ParameterBlock(ABC):
    """Some of θ, with its labels, transform, boundary, starts, prior and sampling coordinates."""

    labels: list[Parameter]
    may_vanish = False  # whether the working values are roots of variances, with zero a boundary
    covariates: Array | None = None  # orthogonal columns, if the value differs by row or level

    @abstractmethod
    def natural(self, x: Array) -> Array:
        """Map working values to natural ones."""

    @abstractmethod
    def working(self, natural: Array) -> Array:
        """Invert `natural`. Values outside their range are an error."""

    def jacobian(self, x: Array) -> Array:
        """Differentiate `natural`, as (size, size, B)."""
        return complex_step(self.natural, x)

    def value(self, x: Array) -> Array:
        """Give what the densities take."""
        return self.natural(x)

    def value_for(self, x: Array, covariates: Array | None) -> Array:
        """Give `value` for other rows or levels, with these covariates."""
        return self.value(x)

    def pullback(self, x: Array, slope: Array) -> Array:
        """Turn a gradient in `value` into the gradient in x."""
        return np.asarray((self.jacobian(x) * slope[:, None]).sum(axis=0))

    @property
    def ends(self) -> Array:
        """The working values, (2, size), past which a transformed value has reached its bounds."""
        return np.array([[-np.inf], [np.inf]]).repeat(len(self.labels), axis=1)

    def sizes(self, x: Array) -> Array:
        """Give the move of each working value that changes the model by a share of order one."""
        return np.abs(x) if self.may_vanish else np.ones_like(x)

    def boundaries(self, x: Array) -> list[tuple[str, Sequence[int]]]:
        """Describe the boundaries that one estimate lies on, each with the values that it pins."""
        return []

    def restart(self, x: Array, size: float) -> Array:
        """Give a start at which any standard deviations of effects have this working size."""
        return x

    def log_prior(self, x: Array, *, flat: bool) -> Array:
        """Give this block's factor of Jeffreys' prior or of the flat one, if in closed form."""
        return np.zeros(1)

    def directions(self, variance: Array) -> tuple[list[Array], Array | float]:
        """Span the changes that this block can make in its variance or covariance matrix.

        Also give the log volume that they span in the coordinates of the block's prior.
        """
        if self.covariates is not None:
            return [variance * column[:, None] for column in self.covariates.T], 0.0
        return [variance], np.log(variance[0]) * self.may_vanish

    def log_flat_prior(self, variance: Array) -> Array:
        """Give the log density, in the same coordinates, that is flat in standard deviations."""
        return np.asarray((0.5 - self.may_vanish) * np.log(variance[0]))

    @property
    def n_stored(self) -> int:
        return len(self.labels)

    def to_stored(self, x: Array, moves: Array) -> tuple[Array, Array]:
        """Give the values that a file holds for one x, (size, 1), and what these moves do to them.

        They are the natural values, unless those have no slope on a boundary.
        """
        return self.natural(x), self.jacobian(x)[..., 0] @ moves

    def from_stored(self, values: Array, moves: Array) -> tuple[Array, Array]:
        """Invert `to_stored`."""
        x = self.working(values)
        return x, np.linalg.solve(self.jacobian(x)[..., 0], moves)

    def to_sampling(self, x: Array) -> Array:
        return x

    def from_sampling(self, psi: Array) -> Array:
        return psi

    def to_smooth(self, x: Array, typical: Array) -> Array:
        """Give coordinates that are linear in a variance near zero, and logarithmic far above."""
        return np.asarray(np.log(x**2 + typical**2)) if self.may_vanish else self.to_sampling(x)

    def sampling_log_jacobian(self, psi: Array) -> Array:
        """Give log |∂(variances and covariances)/∂ψ|, if ψ differs from the working values."""
        return np.zeros(1)


class Coefficients(ParameterBlock):
    """β = basis·(centre + unit·x), where `unit` is a typical size of the variation in η."""

    def __init__(self, matrix: Matrix, centre: Array, unit: float) -> None:
        self._basis, self._centre, self._unit = matrix.basis, centre[:, None], unit
        self.labels = [Parameter(name, "coefficient", None, (name,)) for name in matrix.names]

    def natural(self, x: Array) -> Array:
        return np.asarray(self._basis @ (self._centre + self._unit * x))

    def working(self, natural: Array) -> Array:
        return np.asarray((np.linalg.solve(self._basis, natural) - self._centre) / self._unit)

    def jacobian(self, x: Array) -> Array:
        return np.broadcast_to(self._unit * self._basis[:, :, None], (len(x), *x.shape))

    def value(self, x: Array) -> Array:
        return self._unit * x

    def pullback(self, x: Array, slope: Array) -> Array:
        return self._unit * slope


class Transformed(ParameterBlock):
    """Values that are each a rising function of their own working value."""

    @abstractmethod
    def slopes(self, x: Array) -> Array:
        """Differentiate each natural value in its working one."""

    def jacobian(self, x: Array) -> Array:
        return np.asarray(np.eye(len(x))[:, :, None] * self.slopes(x))

    def from_stored(self, values: Array, moves: Array) -> tuple[Array, Array]:
        # An estimate that ran to a bound may have been rounded onto it.
        low, high = self.natural(np.full((len(values), 2), [-np.inf, np.inf])).T[..., None]
        values = np.where(values == low, np.nextafter(low, high), values)
        return super().from_stored(np.where(values == high, np.nextafter(high, low), values), moves)


class Correlation(Transformed):
    """The parameters ρ of a structure, each kept inside its valid range by tanh."""

    doubtful_error = 0.15  # a standard error of x with which there may be another peak
    # Pairs of a strength and a standard deviation to look from, for both signs and both ends
    other_starts: Sequence[tuple[float, float]] = (-0.95, 0.2), (-0.4, 0.6), (0.2, 0.8), (0.95, 0.3)

    def __init__(self, group: str, structure: Structure) -> None:
        self._low, self._high = np.array(list(structure.ranges.values())).T[:, :, None]
        self._middle, self._half = (self._high + self._low) / 2, (self._high - self._low) / 2
        self._spacing = structure.spacing
        self.labels = [
            Parameter(f"{name}({group})", "rho", group, is_transformed=True)
            for name in structure.ranges
        ]

    def natural(self, x: Array) -> Array:
        return np.asarray(self._middle + self._half * np.tanh(x))

    def working(self, natural: Array) -> Array:
        self._check(natural)
        return np.asarray(np.arctanh((natural - self._middle) / self._half))

    def _check(self, natural: Array) -> None:
        ranges = zip(self.labels, natural, self._low, self._high, strict=True)
        for label, value, (low,), (high,) in ranges:
            if not np.all((value > low) & (value < high)):
                raise ModelError(f"{label.name} must lie between {low:.6g} and {high:.6g}.")

    def slopes(self, x: Array) -> Array:
        return np.asarray(self._half / np.cosh(x) ** 2)

    @property
    def ends(self) -> Array:
        return np.asarray(np.sign(super().ends) * TANH_SATURATES)

    def start(self, strength: float = 0.5) -> Array:
        """Give the ρ that ties typical neighbours with this share of the most that is valid."""
        share = abs(strength) ** (1 / self._spacing)
        end, origin = self._high if strength > 0 else self._low, np.clip(0, self._low, self._high)
        inside = np.where(end == origin, self._middle, origin + share * (end - origin))
        return self.working(inside)[:, 0]

    def log_prior(self, x: Array, *, flat: bool) -> Array:
        """Give the uniform law on the range, or the arcsine law."""
        return np.asarray(-(1 + flat) * np.logaddexp(x, -x).sum(axis=0))


class Range(Correlation):
    """The range of a field. Far from its bounds, x is the log of its ratio to a typical range."""

    doubtful_error = 0.7  # a factor of two
    other_starts = (-0.9, 0.6), (0.95, 0.6)

    def __init__(self, group: str, structure: Structure) -> None:
        super().__init__(group, structure)
        self._middle = np.log(self._high * self._low) / 2
        self._half = np.log(self._high / self._low) / 2

    def natural(self, x: Array) -> Array:
        return np.asarray(np.exp(super().natural(x / self._half)))

    def working(self, natural: Array) -> Array:
        self._check(natural)
        return np.asarray(self._half * np.arctanh((np.log(natural) - self._middle) / self._half))

    def slopes(self, x: Array) -> Array:
        return np.asarray(self.natural(x) / np.cosh(x / self._half) ** 2)

    @property
    def ends(self) -> Array:
        return np.asarray(super().ends * self._half)

    def start(self, strength: float = 0.5) -> Array:
        return np.array([np.arctanh(strength) - 1])

    def log_prior(self, x: Array, *, flat: bool) -> Array:
        """Give the logistic law. The likelihood levels off at both ends, so a prior must not."""
        return np.asarray(-2 * np.logaddexp(x / 2, -x / 2).sum(axis=0))


class Positive(Transformed):
    """Positive values, each by its logarithm."""

    _subject: str  # what a message calls them

    def natural(self, x: Array) -> Array:
        return np.asarray(np.exp(x))

    def working(self, natural: Array) -> Array:
        if not np.all(natural > 0):
            raise ModelError(f"The {self._subject} must be positive.")
        return np.asarray(np.log(natural))

    def slopes(self, x: Array) -> Array:
        return self.natural(x)


class Shapes(Positive):
    """The shape of a Weibull baseline hazard in each stratum, by its logarithm."""

    _subject = "shape"

    def __init__(self, strata: Sequence[Any] | None) -> None:
        names = ["shape"] if strata is None else [f"shape[{level}]" for level in strata]
        self.labels = [Parameter(name, "shape", is_transformed=True) for name in names]


class ResponseBlock(ParameterBlock):
    """A parameter of the response. Its `value` is on the scale of its link, as (rows or 1, B)."""

    is_location = False  # whether it is flat in every prior, as the coefficients are

    @abstractmethod
    def start(self, value: Any) -> Array:
        """Give the working values that come nearest to this `value` in every row."""


class Constant(Transformed, ResponseBlock):
    """A parameter of the response that is the same in every row."""

    def __init__(self, parameter: ResponseParameter) -> None:
        name, self._link = parameter.name, parameter.link
        is_transformed = name != "scale" and self._link != Identity()
        self.labels = [Parameter(name, name, is_transformed=is_transformed)]

    def natural(self, x: Array) -> Array:
        return np.asarray(self._link.inverse(x))

    def working(self, natural: Array) -> Array:
        with np.errstate(all="ignore"):
            x, (low, high) = self._link.link(natural), self.natural(self.ends[:, 0])
        if not np.isfinite(x).all():
            demand = "be positive" if high == np.inf else f"lie between {low:g} and {high:g}"
            raise ModelError(f"The {self.labels[0].name} must {demand}.")
        return x

    def slopes(self, x: Array) -> Array:
        return self._link.derivatives(x, 1)[1]

    def value(self, x: Array) -> Array:
        return x

    def pullback(self, x: Array, slope: Array) -> Array:
        return np.asarray(slope.sum(axis=0, keepdims=True))

    def start(self, value: float) -> Array:
        return np.array([value])


class Known(ResponseBlock):
    """A parameter of the response that is given, and so has no place in θ."""

    def __init__(self, value: Array) -> None:
        self.labels, self._value = [], value

    def natural(self, x: Array) -> Array:
        return x

    def working(self, natural: Array) -> Array:
        return natural

    def jacobian(self, x: Array) -> Array:
        return np.zeros((0, *x.shape))

    def value(self, x: Array) -> Array:
        return np.full((1, x.shape[1]), self._value)

    def pullback(self, x: Array, slope: Array) -> Array:
        return x

    def start(self, value: Any) -> Array:
        return np.zeros(0)


class Vanishing(ResponseBlock):
    """A parameter that may be zero, as a square: such as the negative binomial's φ."""

    may_vanish = True

    def __init__(self, parameter: ResponseParameter, limit: str) -> None:
        self.labels, self._limit = [Parameter(parameter.name, "scale")], limit

    def natural(self, x: Array) -> Array:
        return x**2

    def working(self, natural: Array) -> Array:
        if not np.all(natural >= 0):
            raise ModelError(f"The {self.labels[0].name} must not be negative.")
        return np.asarray(np.sqrt(natural))

    def value(self, x: Array) -> Array:
        return np.asarray(np.log(x**2 + _LEAST_SCALE))

    def pullback(self, x: Array, slope: Array) -> Array:
        return np.asarray(slope.sum(axis=0, keepdims=True) * 2 * x / (x**2 + _LEAST_SCALE))

    def start(self, value: float) -> Array:
        return np.exp([0.5 * value])

    def boundaries(self, x: Array) -> list[tuple[str, Sequence[int]]]:
        name, limit = self.labels[0].name, self._limit
        text = f"The estimate of the {name} is zero, so the fit is that of the {limit} family."
        return [] if x.any() else [(text, [0])]

    def to_stored(self, x: Array, moves: Array) -> tuple[Array, Array]:
        return x, moves

    def from_stored(self, values: Array, moves: Array) -> tuple[Array, Array]:
        return values, moves

    def to_sampling(self, x: Array) -> Array:
        return np.asarray(np.log(np.maximum(np.abs(x), LEAST_ROOT)))

    def from_sampling(self, psi: Array) -> Array:
        return np.asarray(np.exp(psi))

    def sampling_log_jacobian(self, psi: Array) -> Array:
        return np.asarray(2 * psi[0])


class Thresholds(ResponseBlock):
    """A rising vector, as its mean and the logarithms of its steps. `value` is (size, 1, B)."""

    is_location = True

    def __init__(self, parameter: ResponseParameter) -> None:
        name = parameter.name
        self.labels = [Parameter(f"{name}[{x}]", name) for x in parameter.ordered]

    def natural(self, x: Array) -> Array:
        rises = np.cumsum(np.vstack([0 * x[:1], np.exp(x[1:])]), axis=0)
        return np.asarray(x[0] + rises - rises.mean(axis=0))

    def working(self, natural: Array) -> Array:
        if not np.all(np.diff(natural, axis=0) > 0):
            raise ModelError("Each threshold must be above the one before it.")
        return np.vstack([natural.mean(axis=0), np.log(np.diff(natural, axis=0))])

    def value(self, x: Array) -> Array:
        return self.natural(x)[:, None]

    def pullback(self, x: Array, slope: Array) -> Array:
        return super().pullback(x, slope[:, 0])

    def start(self, value: Any) -> Array:
        return self.working(np.reshape(value, (-1, 1)))[:, 0]

    def log_prior(self, x: Array, *, flat: bool) -> Array:
        return np.asarray(x[1:].sum(axis=0))


class LinearPredictor(ResponseBlock):
    """The coefficients of a predictor other than the mean's, such as that of log φ."""

    covariates: Array

    def __init__(self, matrix: Matrix, name: str, kind: str, group: str | None = None) -> None:
        self.covariates, self._basis = matrix.values @ matrix.basis, matrix.basis
        self.labels = [Parameter(f"{name}[{x}]", kind, group, (x,)) for x in matrix.names]

    def natural(self, x: Array) -> Array:
        return np.asarray(self._basis @ x)

    def working(self, natural: Array) -> Array:
        return np.linalg.solve(self._basis, natural)

    def value(self, x: Array) -> Array:
        return np.asarray(self.covariates @ x)

    def value_for(self, x: Array, covariates: Array | None) -> Array:
        assert covariates is not None
        return np.asarray(covariates @ self.natural(x))

    def pullback(self, x: Array, slope: Array) -> Array:
        return np.asarray(self.covariates.T @ slope)

    def start(self, value: float) -> Array:
        return np.asarray(self.covariates.mean(axis=0) * value)
