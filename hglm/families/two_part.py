"""Zero-inflated and hurdle models: a family, and a logit model for the chance π of a zero."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.errors import DataError, ModelError
from hglm.families.links import Logit
from hglm.families.response import (
    Quantity,
    Response,
    ResponseParameter,
    Rows,
    Weight,
    live_rows,
    or_one,
)
from hglm.numerics.autodiff import Jet, Key, apply, with_lower_orders

_START_RANGE = 0.05, 0.95  # of π: a start nearer its ends has too little slope to leave by
_MOST_LOG_ODDS = 700.0  # whose exponential is finite
_RARE = 1e-9  # a chance of a positive count that is lost in the rounding of the base's cdf
_MOST_TERMS = 10_000  # of the truncated law that are added up in its place
_MOST_COUNT = 2.0**60


@dataclass(frozen=True)
class _TwoPart(Response):
    """`base` with more zeros. The last parameter is π, and `formula` is the model of its logit."""

    base: Response
    formula: Any = field(default="~ 1", compare=False)

    option: ClassVar[str]  # the argument of `hglm.hglm` that asks for it
    heading: ClassVar[str]
    takes_zeros = True

    @classmethod
    def of(cls, base: Response, formula: Any) -> Response:
        return cls(base.link, base.reading_rates(), formula)

    def __post_init__(self) -> None:
        for trait in (
            "name",
            "links",
            "mean_range",
            "discrete",
            "has_trials",
            "log_link_ratio",
            "extremes",
            "known_scale",
        ):
            object.__setattr__(self, trait, getattr(self.base, trait))

    @property
    def parameters(self) -> tuple[ResponseParameter, ...]:
        zero = ResponseParameter(
            "zero", Logit(), 0.2, self.formula, ends=self._ends, title=self.heading
        )
        return *self.base.parameters, zero

    @property
    def settings(self) -> dict[str, Any]:
        formula = self.formula if isinstance(self.formula, str) else "~ 1"
        return super().settings | {self.option: formula}

    @property
    def _ends(self) -> tuple[str | None, str | None]:
        return "there are no zeros in some of the rows", "some of the rows are all zero"

    def normaliser(
        self, y: Array, var_weights: Weight, freq_weights: Weight, predictors: Sequence[Array]
    ) -> list[Array]:
        # That of a zero is 0, and those of the other rows stand outside the mixture.
        frequency = or_one(freq_weights) * (y != 0)
        return [*self.base.normaliser(y, var_weights, frequency, predictors[:-1]), np.zeros(())]

    def log_density(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        with np.errstate(divide="ignore"):
            predictors = [p.link.link(x) for p, x in zip(self.parameters, parameters, strict=True)]
        predictors[-1] = np.clip(predictors[-1], -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
        kernel = self.derivatives(self.prepare(y, weights, None), [eta, *predictors], [()])[()]
        return np.asarray(kernel + self.normaliser(y, weights, None, predictors)[0])

    def derivatives(
        self, rows: Rows, predictors: Sequence[Array], keys: Sequence[Key]
    ) -> dict[Key, Array]:
        needed, last = with_lower_orders(keys), len(predictors) - 1
        of_base = [key for key in needed if last not in key]

        def base(rows: Rows, eta: Array) -> Jet:
            return Jet(dict(self.base.derivatives(rows, [eta, *predictors[1:-1]], of_base)), needed)

        frequency, is_zero, *rest = rows
        log_odds = Jet.variable(predictors[-1], last, needed)
        terms = self._joined(base, tuple(rest), is_zero, predictors[0], log_odds).terms
        return self._weighted(terms, keys, frequency, is_zero, *predictors)

    @abstractmethod
    def _joined(self, base: Any, rows: Rows, is_zero: Array, eta: Array, log_odds: Jet) -> Any:
        """Combine the base's log density with the zero part."""

    def mean(self, eta: Any, parameters: Sequence[Any]) -> Any:
        return self.expected(np.ones(()), eta, parameters)

    def expected(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        return np.asarray((1 - parameters[-1]) * self._conditional_mean(weights, eta, parameters))

    def _conditional_mean(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        return self.base.expected(weights, eta, parameters[:-1])

    def quantities(self) -> dict[str, Quantity]:
        place, needs_trials = (None, self.has_trials) if self._is_truncated else (0, False)
        return {
            "mean": Quantity(self.expected, None, needs_trials=needs_trials),
            "conditional": Quantity(self._conditional_mean, place, needs_trials=needs_trials),
            "zero": Quantity(lambda weights, eta, parameters: parameters[-1], len(self.parameters)),
        }

    @property
    def _is_truncated(self) -> bool:
        return False

    def response_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        others = parameters[:-1]
        mean, share = self.base.mean(eta, others), self._share(weights, eta, parameters)
        variance = self.base.response_variance(weights, eta, others)
        return np.asarray(share * (variance + (1 - share) * mean**2))

    def _share(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return the factor by which a positive response is as likely as under the base."""
        return 1 - parameters[-1]

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        above = 1 - self.base.distribution_function(np.maximum(y, 0), weights, eta, parameters[:-1])
        share = self._share(weights, eta, parameters)
        return np.where(y < 0, 0.0, np.clip(1 - share * above, 0, 1))

    def probability_below(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        return np.asarray((y > 0) * super().probability_below(y, weights, eta, parameters))

    def scaled_deviance(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        """Free π as well as η: at its best it is 1 in a row of zero, and else 0."""
        of_zero = -2 * self.log_density(0 * y, weights, eta, parameters)
        of_base = super().scaled_deviance(y, weights, eta, parameters)
        return np.where(y == 0, of_zero, of_base - 2 * np.log1p(-parameters[-1] * (y != 0)))

    def information(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        of_base = self.base.information(weights, eta, parameters[:-1])
        return np.asarray((1 - parameters[-1]) * of_base)

    def latent_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return that of the base: the zeros belong to a predictor of their own."""
        return self.base.latent_variance(weights, eta, parameters[:-1])

    def start(self, y: Array, var_weights: Weight) -> Array:
        for_zeros = 0.5 * y[y != 0].mean() if y.any() else 0.5
        return self.base.start(np.where(y == 0, for_zeros, y), var_weights)

    def check_whole(self, y: Array, var_weights: Weight, name: str) -> None:
        if y.all() or not y.any():
            cause = "has no zeros" if y.all() else "is zero in every row"
            remedy = f"Leave {self.option} out" if y.all() else "There is nothing to fit"
            raise DataError(
                f"The response {name!r} {cause}, so its {self.option} has no estimate. {remedy}."
            )
        if self.has_trials and or_one(var_weights).max() < 2:
            raise DataError(
                f"Each row of {name!r} is one trial, so a zero of one part cannot be told from a "
                f"zero of the other. Leave {self.option} out."
            )

    def boundaries_around(self, other: Response) -> int | None:
        if type(other) is type(self) and isinstance(other, _TwoPart):
            return self.base.boundaries_around(other.base)
        return None

    @property
    def without_scale(self) -> str:
        return self.base.without_scale


class ZeroInflated(_TwoPart):
    """A structural zero with chance π, and otherwise a count from `base`, which may be zero too."""

    option, heading = "zero_inflation", "Zero inflation: logit of the chance of a structural zero"

    def __post_init__(self) -> None:
        if not self.base.discrete or self.base.levels is not None:
            remedy = "Use hurdle= for its zeros." if self.base.takes_hurdle else "Leave it out."
            raise ModelError(
                f"zero_inflation is for counts, not for the {self.base.name} family. {remedy}"
            )
        super().__post_init__()

    @property
    def title(self) -> str:
        return f"zero-inflated {self.base.title}"

    @property
    def _ends(self) -> tuple[str | None, str | None]:
        excess = f"the {self.name} family gives enough zeros by itself, in all the rows or in some"
        return excess, super()._ends[1]

    def prepare(self, y: Array, var_weights: Weight, freq_weights: Weight) -> Rows:
        y, _, frequency = live_rows(y, var_weights, freq_weights)
        counts = self.base.prepare(y, var_weights, None)
        return None if freq_weights is None else frequency, y == 0, *counts

    def _joined(self, base: Any, rows: Rows, is_zero: Array, eta: Array, log_odds: Jet) -> Any:
        # With d = log f(y) − logit π, the log density is log π + d, or log π + log(1 + eᵈ) at 0.
        d = base(rows, eta) - log_odds
        return special.log_expit(log_odds) + apply(partial(_softplus_at, is_zero), d)

    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        counts = self.base.simulate(rng, weights, eta, parameters[:-1])
        return np.where(rng.random(counts.shape) < parameters[-1], 0.0, counts)

    def starting_values(self, y: Array) -> list[float]:
        return [*self.base.starting_values(y), float(np.clip(0.5 * np.mean(y == 0), *_START_RANGE))]

    def free_sides(self, y: Array, weights: Array, parameter: str | None) -> tuple[Array, Array]:
        return self.base.free_sides(y, weights, None) if parameter is None else (y != 0, y == 0)

    def boundaries_around(self, other: Response) -> int | None:
        if isinstance(other, _TwoPart):
            return super().boundaries_around(other)
        boundaries = self.base.boundaries_around(other)
        return None if boundaries is None else boundaries + 1

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        self.base.validate(y, weights, name)


class Hurdle(_TwoPart):
    """Zero with chance π, and otherwise a positive value from `base`, truncated at zero."""

    option, heading = "hurdle", "Hurdle: logit of the chance of a zero"

    def __post_init__(self) -> None:
        if not self.base.takes_hurdle:
            raise ModelError(
                f"hurdle is for counts and for positive amounts, not for the {self.base.name} "
                "family. Leave it out, or use family='gamma'."
            )
        super().__post_init__()
        object.__setattr__(self, "concave_links", self.base.concave_links)
        if self.discrete:
            ends = "never above one count, or all successes" if self.has_trials else "never above 1"
            object.__setattr__(self, "extremes", ends)

    @property
    def title(self) -> str:
        return f"hurdle {self.base.title}"

    def prepare(self, y: Array, var_weights: Weight, freq_weights: Weight) -> Rows:
        y, _, frequency = live_rows(y, var_weights, freq_weights)
        positive = self.base.prepare(y, var_weights, 1.0 * (y != 0))
        zeros = self.base.prepare(0 * y, var_weights, None) if self.discrete else ()
        return None if freq_weights is None else frequency, y == 0, *positive, *zeros

    def _joined(self, base: Any, rows: Rows, is_zero: Array, eta: Array, log_odds: Jet) -> Any:
        zero_part = special.log_expit(np.where(is_zero, 1.0, -1.0) * log_odds)
        if not self.discrete:
            return base(rows, eta) + zero_part
        half, eta = len(rows) // 2, self._held(eta)
        truncation = apply(partial(_log_complement_unless, is_zero), base(rows[half:], eta))
        return base(rows[:half], eta) - truncation + zero_part

    def _positive(self, weights: Array, eta: Any, parameters: Sequence[Any]) -> Any:
        """Return the base's chance of a positive value."""
        if not self.discrete:
            return 1.0
        given = weights, self._held(eta), parameters[:-1]
        return -np.expm1(self.base.log_density(np.zeros(()), *given))

    def _held(self, eta: Array) -> Array:
        """Stop η where a truncated count has reached its limit, if the link takes it to −∞."""
        least = self.link.link(np.array(self.base.least_mean))
        return np.maximum(eta, least) if self.discrete and least < 0 else eta

    def response_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        return super().response_variance(weights, self._held(eta), parameters)

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        result = super().distribution_function(y, weights, self._held(eta), parameters)
        positive = self._positive(weights, eta, parameters)
        is_rare = (positive < _RARE) & np.isfinite(result) & (y >= 0)
        if is_rare.any():
            y, weights, eta, *parameters = (
                np.broadcast_to(x, result.shape)[is_rare] for x in (y, weights, eta, *parameters)
            )
            total, last = parameters[-1], np.floor(y * weights + 1e-6)
            for count in range(1, _MOST_TERMS):
                if not (is_open := (count <= last) & (total < 1 - _RARE)).any():
                    break
                logs = self.log_density(is_open * count / weights, weights, eta, parameters)
                total = total + is_open * np.exp(logs)
            result[is_rare] = np.where(last < _MOST_TERMS, np.minimum(total, 1), 1)
        return result

    def _share(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        return np.asarray((1 - parameters[-1]) / self._positive(weights, eta, parameters))

    @property
    def _is_truncated(self) -> bool:
        return self.discrete

    def _conditional_mean(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        mean = self.base.mean(self._held(eta), parameters[:-1])
        return np.asarray(mean / self._positive(weights, eta, parameters))

    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        y = self.base.simulate(rng, weights, eta, parameters[:-1])
        again = y == 0  # a positive draw stands, and the others come from the truncated law
        given = [np.broadcast_to(x, y.shape)[again] for x in (weights, eta, *parameters)]
        if again.any():
            y[again] = self._positive_counts(rng, given[0], given[1], given[2:]) / given[0]
        return np.where(rng.random(y.shape) < parameters[-1], 0.0, y)

    def _positive_counts(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        """Draw by inversion: double the count until it is enough, and then bisect."""
        level, truncated = rng.random(len(eta)), [*parameters[:-1], np.zeros(len(eta))]
        low, high = np.zeros(len(eta)), np.full(len(eta), np.inf)
        while (open_ := (high - low > 1) & (low < _MOST_COUNT)).any():
            trial = np.where(np.isinf(high), 2 * low + 1, np.floor(0.5 * (low + high)))
            reached = self.distribution_function(trial / weights, weights, eta, truncated) >= level
            low = np.where(open_ & ~reached, trial, low)
            high = np.where(open_ & reached, trial, high)
        return np.asarray(np.minimum(high, _MOST_COUNT))

    def starting_values(self, y: Array) -> list[float]:
        return [*self.base.starting_values(y), float(np.clip(np.mean(y == 0), *_START_RANGE))]

    def free_sides(self, y: Array, weights: Array, parameter: str | None) -> tuple[Array, Array]:
        if parameter is not None:
            return y != 0, y == 0
        is_least = self.discrete & (np.rint(y * weights) == 1)  # 1 is now the smallest count
        down, up = self.base.free_sides(np.where(is_least, 0, y), weights, None)
        return down | (y == 0), up | (y == 0)

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        kept = (y != 0) | self.discrete
        self.base.validate(y[kept], None if weights is None else weights[kept], name)


def _softplus_at(chosen: Array, x: Array, order: int) -> list[Array]:
    """Differentiate log(1 + eˣ) where `chosen`, and x itself elsewhere."""
    # log(1 + eˣ) = x + log(1 + e⁻ˣ), and a factor of zero turns the second term off.
    floored = np.maximum(x, -_MOST_LOG_ODDS)
    odds = np.exp(-floored)
    odds *= chosen
    result = [np.where(chosen, floored, x) + np.log1p(odds)]
    if order:
        share = 1 / (1 + odds)
        result.append(share)
    if order > 1:
        bend = odds * share * share
        result += [bend, bend * (1 - 2 * share)]
    return result


def _log_complement_unless(skipped: Array, x: Array, order: int) -> list[Array]:
    """Differentiate log(1 − eˣ), except where `skipped`."""
    complement = np.where(skipped, 1.0, -np.expm1(x))
    odds = 1 / complement - 1
    result = [np.log(complement), -odds]
    if order > 1:
        bend = -odds * (1 + odds)
        result += [bend, bend * (1 + 2 * odds)]
    return result
