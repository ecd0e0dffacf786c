"""The distribution of a response given its linear predictors: the interface of every family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeAlias

import numpy as np

from hglm._support.typing import Array
from hglm.errors import DataError, ModelError
from hglm.families.links import Identity, Inverse, InverseSquared, Link, Log, Sqrt
from hglm.numerics.autodiff import Jet, Key, with_lower_orders

#: What `Response.prepare` keeps of the rows: arrays of one shape, or None where not needed.
Rows: TypeAlias = tuple[Any, ...]
#: A weight or a scale; None stands for 1.
Weight: TypeAlias = Array | float | None


@dataclass(frozen=True)
class ResponseParameter:
    """A parameter of a response's distribution, other than the linear predictor of its mean.

    Attributes
    ----------
    name : str
        Its label in `params`. The one called "scale" is φ, which `dispersion=` can model.
    link : Link
        Maps its range to the whole line.
    start : float
        A first guess.
    formula : str, optional
        Gives it a linear predictor of its own, such as ``"~ x + (1|g)"``.
    may_vanish : bool
        Whether zero, under the log link, gives a distribution too.
    """

    name: str
    link: Link = field(default_factory=Log)
    start: float = 1.0
    formula: str | None = None
    may_vanish: bool = False

    @property
    def predictor_name(self) -> str:
        """What its linear predictor is called, as in ``log_scale[x]``."""
        return f"log_{self.name}" if self.link == Log() else self.name


@dataclass(frozen=True)
class Response(ABC):
    """A distribution of the response, given a linear predictor η and any other parameters.

    A subclass sets `name` and `links`, lists its `parameters`, and writes the four abstract
    methods. Their `parameters` are natural values, in that order, and all arrays broadcast.
    `log_density` and `mean` are differentiated automatically, so they may use only arithmetic,
    `np.where` and the common functions of NumPy and `scipy.special`.

    Attributes
    ----------
    link : Link
        The link of η.
    links : tuple of type
        The links that have a meaning for the family, the default first.
    concave_links : tuple of str
        The links under which the log density is concave in η, so that v | y has one mode.
    mean_range : tuple of float
        The range of the inverse link's values.
    discrete : bool
        Whether the response, times its weight, is a count.
    """

    link: Link

    name: ClassVar[str]
    links: ClassVar[tuple[type[Link], ...]] = (Log, Identity, Sqrt, Inverse, InverseSquared)
    concave_links: ClassVar[tuple[str, ...]] = ()
    mean_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False  # whether it is a proportion of `var_weights` trials
    is_exponential_dispersion: ClassVar[bool] = False  # whether `information` is ∝ 1/φ
    scale_is_variance: ClassVar[bool] = False  # whether Var Y is φ itself
    log_link_ratio: ClassVar[str] = "mean ratio"  # what exp of a coefficient is under the log link
    special_case: ClassVar[str | None] = None  # the family that one value of φ gives

    @property
    def parameters(self) -> tuple[ResponseParameter, ...]:
        """The parameters beside η."""
        return ()

    @abstractmethod
    def log_density(self, y: Array, weights: Array, eta: Any, parameters: Sequence[Any]) -> Any:
        """Return log f(y), with every constant. `weights` are the `var_weights`."""

    @abstractmethod
    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        """Return P(Y ≤ y)."""

    @abstractmethod
    def response_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return Var Y."""

    @abstractmethod
    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        """Draw one response for each η."""

    def mean(self, eta: Any, parameters: Sequence[Any]) -> Any:
        """Return E Y. Write it only if that is not the inverse link of η."""
        return self.link.inverse(eta)

    def start(self, y: Array, var_weights: Weight) -> Array:
        """Return a value near each response that lies inside `mean_range`."""
        shrunk = 0.9 * y + 0.1 * np.mean(y)
        return y if np.isinf(self.mean_range).all() else np.asarray(shrunk)

    def validate(self, y: Array, var_weights: Weight, name: str) -> None:
        """Raise a `DataError` if the family cannot have given the response called `name`."""
        y, weights = np.broadcast_arrays(np.asarray(y, dtype=float), or_one(var_weights))
        refuse(name, y, ~np.isfinite(y), "values that are not finite", "Correct or drop them.")
        self._validate(
            y[weights != 0], None if var_weights is None else weights[weights != 0], name
        )

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        """Refuse finite values that are outside the support."""
        with np.errstate(all="ignore"):
            eta = self.link.link(self.start(y, weights))
            starts = [np.asarray(parameter.start) for parameter in self.parameters]
            is_impossible = ~np.isfinite(self.log_density(y, or_one(weights), eta, starts))
        problem = f"values that the {self.name} family gives no density"
        refuse(name, y, is_impossible, problem, "Correct them, or choose another family.")

    def prepare(self, y: Array, var_weights: Weight, freq_weights: Weight) -> Rows:
        """Compute, once, what `derivatives` needs of the rows. One of weight 0 adds exactly 0."""
        return live_rows(y, var_weights, freq_weights)

    def derivatives(
        self, rows: Rows, predictors: Sequence[Array], keys: Sequence[Key]
    ) -> dict[Key, Array]:
        """Differentiate each row's log density, times its frequency and less `normaliser`.

        `predictors` are η and then the parameters, each on the scale of its link, and `keys` say
        by their places which derivatives are wanted. The arrays that are returned are new.
        """
        y, weights, frequency = rows
        needed = with_lower_orders(keys)
        eta, *others = (Jet.variable(x, place, needed) for place, x in enumerate(predictors))
        terms = self.log_density(y, weights, eta, self.natural(others)).terms
        shape = np.broadcast_shapes(y.shape, *(x.shape for x in predictors))
        is_live = frequency > 0
        return {
            key: np.multiply(frequency, terms.get(key, 0.0), out=np.zeros(shape), where=is_live)
            for key in keys
        }

    def normaliser(
        self, y: Array, var_weights: Weight, freq_weights: Weight, predictors: Sequence[Array]
    ) -> list[Array]:
        """Return what `derivatives` leaves out of each row, then its slope in each parameter.

        It is free of η, so that the integral over v need not repeat it at every node.
        """
        return [np.zeros(()) for _ in range(1 + len(predictors))]

    def natural(self, predictors: Sequence[Any]) -> list[Any]:
        """Map the parameters from the scales of their links to their own."""
        return [p.link.inverse(x) for p, x in zip(self.parameters, predictors, strict=True)]

    def mean_slope(self, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return the derivative of `mean` in η."""
        return np.asarray(self.mean(Jet.variable(eta, 0, [(), (0,)]), parameters).terms[0,])

    def information(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return the working weights: the Fisher information in η, or its quasi-likelihood form."""
        variance = self.response_variance(weights, eta, parameters)
        return np.asarray(self.mean_slope(eta, parameters) ** 2 / variance)

    def probability_below(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        """Return P(Y < y)."""
        below = (np.rint(y * weights) - 1) / weights if self.discrete else y
        return self.distribution_function(below, weights, eta, parameters)

    def scaled_deviance(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        """Return twice what each row's log density falls short of its best over η."""
        raise ModelError(f"The {self.name} family has no deviance. Use resid_quantile().")

    def latent_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return the variance of one observation on the scale of the link."""
        variance = self.response_variance(weights, eta, parameters)
        if self.link == Log():  # as if y were lognormal
            return np.asarray(np.log1p(variance / self.mean(eta, parameters) ** 2))
        return np.asarray(variance / self.mean_slope(eta, parameters) ** 2)  # the delta method

    @property
    def scale(self) -> ResponseParameter | None:
        """φ, if the family has it."""
        return next((parameter for parameter in self.parameters if parameter.name == "scale"), None)

    @property
    def has_residual_scale(self) -> bool:
        """Whether φ multiplies the variance, and so takes up what the predictor leaves."""
        return self.scale is not None and not self.scale.may_vanish

    @property
    def has_linked_mean(self) -> bool:
        """Whether the mean is the inverse link of η, whatever the other parameters are."""
        return type(self).mean is Response.mean

    @property
    def is_linear(self) -> bool:
        """Whether the response is η plus a normal error of variance φ."""
        return False

    @property
    def is_concave(self) -> bool:
        """Whether the log density is concave in η."""
        return self.link.name in self.concave_links

    @property
    def has_edge(self) -> bool:
        """Whether some values of η give no valid mean."""
        return bool(np.isfinite(self.link.domain(*self.mean_range)).any())


def or_one(weight: Weight) -> Array:
    """Return a weight or a scale as an array, 1 if it is absent."""
    return np.asarray(1.0 if weight is None else weight, dtype=float)


def refuse(name: str, values: Array, bad: Array, problem: str, remedy: str) -> None:
    """Raise a `DataError` that shows the values of the response where `bad` holds, if any."""
    if not bad.any():
        return
    distinct = np.unique(values[bad])
    shown = ", ".join(f"{value:.10g}" for value in distinct[:5])
    more = ", ..." if distinct.size > 5 else ""
    raise DataError(
        f"The response {name!r} has {problem} in {np.count_nonzero(bad)} of {bad.size} rows: "
        f"{shown}{more}. {remedy}"
    )


def live_rows(y: Array, var_weights: Weight, freq_weights: Weight) -> tuple[Array, Array, Array]:
    """Broadcast y and its weights; a row of weight 0 gets frequency 0 and harmless values."""
    y, weights, frequency = np.broadcast_arrays(
        np.asarray(y, dtype=float), or_one(var_weights), or_one(freq_weights)
    )
    dead = (weights == 0) | (frequency == 0)
    return np.where(dead, 1.0, y), np.where(dead, 1.0, weights), np.where(dead, 0.0, frequency)
