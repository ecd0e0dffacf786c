"""The distribution of a response given its linear predictors: the interface of every family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from hglm._support.typing import Array
from hglm.errors import DataError, ModelError
from hglm.families.links import Identity, Inverse, InverseSquared, Link, Log, Sqrt
from hglm.numerics.autodiff import Jet, Key, with_lower_orders

#: What `Response.prepare` keeps of the rows: arrays of one shape, or None where not needed.
Rows: TypeAlias = tuple[Any, ...]
#: From η, an order and the first four of `Rows`, to the log density and three derivatives in η.
RowTerms: TypeAlias = Callable[..., tuple[Array, ...]]
#: A weight or a scale; None stands for 1.
Weight: TypeAlias = Array | float | None

_OTHER_LINK_COST = 3  # times that of the default link, whose derivatives need no chain rule
INFINITE_VARIANCE = "The tails of the fitted distribution are so heavy that it has no variance."
_FAR = 30.0  # on the scale of a logarithm or a logit: as good as infinite for one row
_TRISECTIONS = 55  # which narrow a search to 2e-10 of its width
_SHRINKAGE = 0.1  # of a start towards the mean response, which takes it off the ends of its range
_MEANS = np.array([0.4, 0.6])  # valid under every link, so they show whether it rises
_SHOWN = 5  # values in a message


@dataclass(frozen=True)
class ResponseParameter:
    """A parameter of a response's distribution, other than the linear predictor of its mean.

    Attributes
    ----------
    name : str
        Its label in `params`. The one called "scale" is φ, which `dispersion=` can model.
    link : Link
        Maps its range to the whole line. The default is the log, for a positive parameter.
    start : float
        A first guess.
    formula : str, optional
        Gives it a linear predictor of its own, such as ``"~ x + (1|g)"``, on the scale of its
        link. For a positive "width" the coefficients are ``log_width[x]``, and the group is
        ``log_width:g``.
    may_vanish : bool
        Whether zero, under the log link, gives a distribution too.
    ends : tuple
        What it means, if anything, when the estimate runs to the lower or upper end of its range.
    ordered : tuple of str
        Makes it a rising vector with these labels, held along a first axis.
    title : str, optional
        Heads the table of its coefficients in a summary.
    """

    name: str
    link: Link = field(default_factory=Log)
    start: float = 1.0
    formula: Any = field(default=None, compare=False)
    may_vanish: bool = False
    ends: tuple[str | None, str | None] = None, None
    ordered: tuple[str, ...] = ()
    title: str | None = None

    @property
    def predictor_name(self) -> str:
        """What its linear predictor is called, as in ``log_scale[x]``."""
        return f"log_{self.name}" if self.link == Log() else self.name


class Quantity(NamedTuple):
    """Something that `predict` can give."""

    function: Callable[[Array, Array, Sequence[Array]], Array]  # of the weights, η and parameters
    place: int | None  # among those predictors, of the one that it is the inverse link of
    labels: Sequence[Any] | None = None  # if it has several values, along a first axis
    needs_trials: bool = False


@dataclass(frozen=True)
class Response(ABC):
    """A distribution of the response, given a linear predictor η and any other parameters.

    A subclass sets `name` and `links`, lists its `parameters`, and writes the four abstract
    methods. Their `parameters` are natural values, in that order, and all arrays broadcast.
    `log_density` and `mean` are differentiated automatically, so they may use only arithmetic,
    `np.where` and the common functions of NumPy and `scipy.special`. The error for any other
    function lists those that are known. `weights` are the `var_weights`, or 1. A family of counts
    sets ``discrete = True``.

    Attributes
    ----------
    link : Link
        The link of η.
    known_scale : float or None
        φ, if it is not to be estimated.
    links : tuple of type
        The links that have a meaning for the family, the default first.
    concave_links : tuple of str
        The links under which v | y has one mode, as it has if the log density is concave in η.
    mean_range : tuple of float
        The range of the inverse link's values.
    discrete : bool
        Whether the response, times its weight, is a count.
    """

    link: Link
    known_scale: float | None = field(default=None, kw_only=True, repr=False)

    _cost: ClassVar[float] = 3.0  # of automatic derivatives; see `cost`
    name: ClassVar[str]
    links: ClassVar[tuple[type[Link], ...]] = (Log, Identity, Sqrt, Inverse, InverseSquared)
    concave_links: ClassVar[tuple[str, ...]] = ()
    mean_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False  # whether it is a proportion of `var_weights` trials
    is_survival: ClassVar[bool] = False  # whether it is an event indicator, with times at risk
    is_semiparametric: ClassVar[bool] = False  # whether a free baseline hazard is its intercept
    is_exponential_dispersion: ClassVar[bool] = False  # whether `information` is ∝ 1/φ
    scale_is_variance: ClassVar[bool] = False  # whether Var Y is φ itself
    log_link_ratio: ClassVar[str] = "mean ratio"  # what exp of a coefficient is under the log link
    has_outliers: ClassVar[bool] = False  # whether a few rows may swamp a sum of squares
    least_mean: ClassVar[float] = 1e-43  # at which the chance of a positive count keeps its digits
    extremes: ClassVar[str] = "all 0"  # the responses of rows that separation picks out
    # The families that it has as special cases, each with the number of boundaries that it is on
    special_cases: ClassVar[Mapping[str, int]] = {}

    @property
    def parameters(self) -> tuple[ResponseParameter, ...]:
        """The parameters beside η."""
        return ()

    @property
    def levels(self) -> tuple[Any, ...] | None:
        """The levels of an ordinal response."""
        return None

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

    def expected(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return E Y in rows of these weights, on which it seldom depends."""
        return np.asarray(self.mean(eta, parameters))

    def quantities(self) -> dict[str, Quantity]:
        """List what `predict` can give, by the name that its `which` takes."""
        return {"mean": Quantity(self.expected, 0 if self.has_linked_mean else None)}

    def starting_values(self, y: Array) -> list[Any]:
        """Guess the parameters."""
        return [parameter.start for parameter in self.parameters]

    def start(self, y: Array, var_weights: Weight) -> Array:
        """Return a value near each response that lies inside `mean_range`."""
        shrunk = y + _SHRINKAGE * (np.mean(y) - y)
        return y if np.isinf(self.mean_range).all() else np.asarray(shrunk)

    def validate(self, y: Array, var_weights: Weight, name: str) -> None:
        """Raise a `DataError` if the family cannot have given the response called `name`."""
        y, weights = np.broadcast_arrays(np.asarray(y, dtype=float), or_one(var_weights))
        refuse(name, y, ~np.isfinite(y), "values that are not finite", "Correct or drop them.")
        is_live = weights != 0
        self._validate(y[is_live], None if var_weights is None else weights[is_live], name)

    def check_whole(self, y: Array, var_weights: Weight, name: str) -> None:  # noqa: B027
        """Raise a `DataError` if the rows, each of which is valid, cannot determine the model."""

    def check_means(self, eta: Array) -> None:
        """Refuse to simulate where η gives no valid mean."""
        lowest, highest = self.link.domain(*self.mean_range)
        if not np.all((eta >= lowest) & (eta <= highest)):
            raise ModelError(
                f"The {self.link.name} link gave a mean that no {self.name} response has, so none "
                "can be drawn. Simulate with the fitted effects, or use a link that keeps every "
                "mean in range."
            )

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        """Refuse finite values that are outside the support."""
        with np.errstate(all="ignore"):
            eta = self.link.link(self.start(y, weights))
            starts = list(map(np.asarray, self.starting_values(y)))
            is_impossible = ~np.isfinite(self.log_density(y, or_one(weights), eta, starts))
        problem = f"values that the {self.name} family gives no density"
        refuse(name, y, is_impossible, problem, "Correct them, or choose another family.")

    def prepare(self, y: Array, var_weights: Weight, freq_weights: Weight) -> Rows:
        """Compute, once, what `derivatives` needs of the rows. One of weight 0 adds exactly 0."""
        harmless = 1.0 if self.takes_zeros or self.mean_range[1] > 1 else np.mean(self.mean_range)
        y, weights, frequency = live_rows(y, var_weights, freq_weights, float(harmless))
        return None if np.all(frequency == 1) else frequency, y, weights

    def derivatives(
        self, rows: Rows, predictors: Sequence[Array], keys: Sequence[Key]
    ) -> dict[Key, Array]:
        """Differentiate each row's log density, times its frequency and less `normaliser`.

        `predictors` are η and then the parameters, each on the scale of its link, and `keys` say
        by their places which derivatives are wanted. The arrays that are returned are new.
        """
        (frequency, y, weights), needed = rows, with_lower_orders(keys)
        eta, *others = (Jet.variable(x, place, needed) for place, x in enumerate(predictors))
        terms = self.varying_part(y, weights, eta, self.natural(others)).terms
        if self.has_edge:
            lowest, highest = self.link.domain(*self.mean_range)
            terms[()] = np.where((eta > lowest) & (eta < highest), terms[()], -np.inf)
        return self._weighted(terms, keys, frequency, y, *predictors)

    def varying_part(self, y: Array, weights: Array, eta: Any, parameters: Sequence[Any]) -> Any:
        """Return the part of `log_density` that `derivatives` differentiates."""
        return self.log_density(y, weights, eta, parameters)

    @staticmethod
    def _weighted(
        terms: Mapping[Key, Any], keys: Sequence[Key], frequency: Array | None, *inputs: Array
    ) -> dict[Key, Array]:
        """Give new arrays of the inputs' joint shape. An impossible row has −inf and no slopes."""
        shape = np.broadcast_shapes(*map(np.shape, inputs))
        result = {
            key: np.multiply(terms.get(key, 0.0), or_one(frequency), out=np.empty(shape))
            for key in keys
        }
        if not np.isfinite(np.sum(terms[()]) + sum(term.sum() for term in result.values())):
            is_possible, is_live = np.isfinite(terms[()]), or_one(frequency) > 0
            for key, term in result.items():
                np.copyto(term, 0 if key else -np.inf, where=~(is_possible & np.isfinite(term)))
                np.copyto(term, 0, where=~is_live)
        return result

    def normaliser(
        self, y: Array, var_weights: Weight, freq_weights: Weight, predictors: Sequence[Array]
    ) -> list[Array]:
        """Return what `derivatives` leaves out of each row, then its slope in each parameter.

        It is free of η, so that the integral over v need not repeat it at every node.
        """
        return [np.zeros(()) for _ in range(1 + len(predictors))]

    @property
    def n_row_parameters(self) -> int:
        """How many values beside η the density of one row depends on."""
        return len(self.parameters)

    def parameter_slopes(self, y: Array, slopes: Sequence[Array]) -> list[Array]:
        """Turn the rows' slopes in those values into slopes in the parameters."""
        return list(slopes)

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
        centre = self.link.link(self.start(y, weights))
        reach = 1 + np.abs(centre) + np.abs(eta) if self.link.keeps_units else _FAR
        low, high = (self.link.within(centre + s * reach, *self.mean_range) for s in (-1, 1))

        def at(eta: Array) -> Array:
            values = self.log_density(y, weights, eta, parameters)
            return np.asarray(np.nan_to_num(values, nan=-np.inf))

        with np.errstate(all="ignore"):
            for _ in range(_TRISECTIONS):
                left, right = (2 * low + high) / 3, (low + 2 * high) / 3
                is_rising = at(left) < at(right)
                low, high = np.where(is_rising, left, low), np.where(is_rising, high, right)
            return np.asarray(np.maximum(2 * (at(0.5 * (low + high)) - at(eta)), 0))

    def free_sides(self, y: Array, weights: Array, parameter: str | None) -> tuple[Array, Array]:
        """Say in which rows η, or a parameter's predictor, can run to −∞, and to ∞, at no cost."""
        if parameter is not None or not self.takes_zeros:
            return np.zeros(len(y), bool), np.zeros(len(y), bool)
        # A link that reaches an end of the range at a finite η stops the effect there.
        is_open = np.isinf(self.link.domain(*self.mean_range))
        at_ends = [y <= self.mean_range[0], y >= self.mean_range[1]]
        if np.diff(self.link.link(_MEANS)) < 0:
            at_ends.reverse()
        return at_ends[0] & is_open[0], at_ends[1] & is_open[1]

    def boundaries_around(self, other: Response) -> int | None:
        """Count the boundaries on which this family becomes the other; None if it never does."""
        return 0 if other.title == self.title else self.special_cases.get(other.title)

    def reading_rates(self) -> Response:
        """Give the family that takes a count's `var_weights` as exposures, whatever y is."""
        return self

    def latent_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return the variance of one observation on the scale of the link."""
        variance = self.response_variance(weights, eta, parameters)
        if self.link == Log():  # as if y were lognormal
            return np.asarray(np.log1p(variance / self.mean(eta, parameters) ** 2))
        return np.asarray(variance / self.mean_slope(eta, parameters) ** 2)  # the delta method

    @property
    def title(self) -> str:
        """What a summary calls it."""
        return self.name

    @property
    def settings(self) -> dict[str, Any]:
        """What a file must hold, beside the name and the link, to build it again."""
        return {} if self.known_scale is None else {"known_scale": self.known_scale}

    @property
    def ratio_name(self) -> str | None:
        """What exp of a coefficient is, if it is a ratio."""
        return self.log_link_ratio if self.link == Log() else self.link.ratio

    @property
    def without_scale(self) -> str:
        """The name of the family that a φ of zero gives."""
        return next(iter(self.special_cases), "simpler")

    @property
    def takes_zeros(self) -> bool:
        """Whether a response at an end of `mean_range` has a positive probability."""
        return self.discrete

    @property
    def takes_hurdle(self) -> bool:
        """Whether it is for counts or for positive amounts."""
        return self.mean_range[0] == 0 and self.levels is None and self.discrete == self.takes_zeros

    @property
    def residuals_keep_scale(self) -> bool:
        """Whether Pearson and deviance residuals are left undivided by √φ, as in a GLM."""
        return self.is_exponential_dispersion

    @property
    def may_have_far_modes(self) -> bool:
        """Whether v | y may have a second mode, beyond the reach of a rule around the first."""
        return not self.is_concave

    @property
    def scale(self) -> ResponseParameter | None:
        """φ, if the family has it."""
        return next((parameter for parameter in self.parameters if parameter.name == "scale"), None)

    @property
    def has_residual_scale(self) -> bool:
        """Whether φ multiplies the variance, and so takes up what the predictor leaves."""
        return self.scale is not None and not self.scale.may_vanish

    @property
    def estimates_scale(self) -> bool:
        """Whether it has a φ that is not known."""
        return self.scale is not None and self.known_scale is None

    @property
    def has_linked_mean(self) -> bool:
        """Whether the mean is the inverse link of η, whatever the other parameters are."""
        return type(self).mean is Response.mean

    @property
    def is_linear(self) -> bool:
        """Whether the response is η plus a normal error of variance φ."""
        return False

    @property
    def cost(self) -> float:
        """Roughly how many times as long a density takes as the binomial's."""
        return self._cost * (1 if type(self.link) is self.links[0] else _OTHER_LINK_COST)

    @property
    def row_terms(self) -> RowTerms | None:
        """The density as a function that a compiled loop can take too, if it has one.

        It holds unless the fifth of `Rows` marks counts that need more care.
        """
        return None

    @property
    def is_log_poisson(self) -> bool:
        """Whether the log density is y·η − exp(η), and a constant."""
        return False

    @property
    def is_concave(self) -> bool:
        """Whether the log density is concave in η."""
        return self.link.name in self.concave_links

    @property
    def has_edge(self) -> bool:
        """Whether some values of η give no valid mean."""
        return bool(np.isfinite(self.link.domain(*self.mean_range)).any())


class SplitResponse(Response):
    """A family whose log density has a costly part that is free of η, kept out of the integral.

    That part must be zero at a count of zero, so that a model with more zeros can take it out too.
    """

    @abstractmethod
    def varying_part(
        self, y: Array, weights: Array, eta: Any, parameters: Sequence[Any]
    ) -> Any: ...

    @abstractmethod
    def constant_part(self, y: Array, weights: Array, parameters: Sequence[Any]) -> Any:
        """Return the rest of the log density."""

    def log_density(self, y: Array, weights: Array, eta: Any, parameters: Sequence[Any]) -> Any:
        varying = self.varying_part(y, weights, eta, parameters)
        return varying + self.constant_part(y, weights, parameters)

    def normaliser(
        self, y: Array, var_weights: Weight, freq_weights: Weight, predictors: Sequence[Array]
    ) -> list[Array]:
        frequency, y, weights = self.prepare(y, var_weights, freq_weights)
        keys = [(), *((place,) for place in range(len(predictors)))]
        jets = [Jet.variable(x, place, keys) for place, x in enumerate(predictors)]
        part = self.constant_part(y, weights, self.natural(jets)) + Jet({(): 0.0}, keys)
        return list(self._weighted(part.terms, keys, frequency, y, *predictors).values())


def or_one(weight: Weight) -> Array:
    """Return a weight or a scale as an array, 1 if it is absent."""
    return np.asarray(1.0 if weight is None else weight, dtype=float)


def refuse(name: str, values: Array, bad: Array, problem: str, remedy: str) -> None:
    """Raise a `DataError` that shows the values of the response where `bad` holds, if any."""
    if not bad.any():
        return
    distinct = np.unique(values[bad])
    shown = ", ".join(f"{value:.10g}" for value in distinct[:_SHOWN])
    more = ", ..." if distinct.size > _SHOWN else ""
    raise DataError(
        f"The response {name!r} has {problem} in {np.count_nonzero(bad)} of {bad.size} rows: "
        f"{shown}{more}. {remedy}"
    )


def live_rows(
    y: Array, var_weights: Weight, freq_weights: Weight, harmless: float = 1.0
) -> tuple[Array, Array, Array]:
    """Broadcast y and its weights; a row of weight 0 gets frequency 0 and harmless values."""
    y, weights, frequency = np.broadcast_arrays(
        np.asarray(y, dtype=float), or_one(var_weights), or_one(freq_weights)
    )
    if var_weights is None and freq_weights is None:
        return y, weights, frequency
    dead = (weights == 0) | (frequency == 0)
    return np.where(dead, harmless, y), np.where(dead, 1.0, weights), np.where(dead, 0.0, frequency)
