"""The cumulative link model for ordered levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.families.binomial import Binomial
from hglm.families.links import Identity, Logit
from hglm.families.response import Quantity, Response, ResponseParameter, Rows, Weight, or_one
from hglm.numerics.autodiff import Jet, Key, apply, with_lower_orders
from hglm.numerics.stacks import Groups

_MOST_LOG_ODDS = 700.0  # whose exponential is finite


@dataclass(frozen=True)
class Ordinal(Response):
    """P(y ≤ k) = F(threshold_k − η), where F is the inverse link.

    The response holds the levels' positions, from 0. The one parameter is all the thresholds, along
    a first axis. A row's density depends on two of them, the one below it and the one above.

    Attributes
    ----------
    levels : tuple
        The levels in order, once the family has met its table.
    """

    levels: tuple[Any, ...] | None = ()

    name = "ordinal"
    links, concave_links, mean_range = Binomial.links, Binomial.concave_links, (0.0, 1.0)
    discrete = True
    n_row_parameters = 2
    extremes = "all on one side of a threshold"

    @property
    def parameters(self) -> tuple[ResponseParameter, ...]:
        cuts = tuple(f"{low}|{high}" for low, high in pairwise(self.levels or ()))
        return (ResponseParameter("threshold", Identity(), ordered=cuts),)

    @property
    def has_edge(self) -> bool:
        return Binomial(self.link).has_edge

    @property
    def ratio_name(self) -> str | None:
        # η is taken from the threshold, so it moves P(y ≤ k) the other way.
        if self.link == Logit():
            return self.link.ratio
        name = Binomial(self.link).ratio_name
        return name and f"reciprocal {name}"

    def prepare(self, y: Array, var_weights: Weight, freq_weights: Weight) -> Rows:
        codes = np.asarray(y).astype(np.intp)
        return None if freq_weights is None else or_one(freq_weights) + 0 * y, codes

    def derivatives(
        self, rows: Rows, predictors: Sequence[Array], keys: Sequence[Key]
    ) -> dict[Key, Array]:
        (frequency, codes), (eta, thresholds) = rows, predictors
        lower, upper = _around(codes, thresholds)
        if self.link == Logit():
            terms = _logit_terms(lower - eta, upper - eta, keys)
            return self._weighted(terms, keys, frequency, eta, lower)
        needed = with_lower_orders(keys)
        is_first, is_last = codes == 0, codes == len(thresholds)
        lower, upper = np.where(is_first, upper, lower), np.where(is_last, lower, upper)
        shift, below, above = (
            Jet.variable(x, i, needed) for i, x in enumerate((eta, lower, upper))
        )
        below, above = below - shift, above - shift
        # F(b) − F(a) is F(b)(1 − F(a)/F(b)), and the same in 1 − F, which keeps the upper tail.
        is_upper = is_last | (~is_first & (below + above > 2 * self.link.link(np.array(0.5))))
        log_f, log_rest = self.link.log_mean, self.link.log_complement
        larger = np.where(is_upper, apply(log_rest, below), apply(log_f, above))
        smaller = np.where(is_upper, apply(log_rest, above), apply(log_f, below))
        share = np.where(is_first | is_last, 1.0, -np.expm1(smaller - larger))
        terms = (larger + np.log(share)).terms
        low, high = self.link.domain(0, 1)
        is_outside = (thresholds[0] - eta <= low) | (thresholds[-1] - eta >= high)
        terms[()] = np.where(is_outside, -np.inf, terms[()])
        return self._weighted(terms, keys, frequency, eta, lower)

    def normaliser(
        self, y: Array, var_weights: Weight, freq_weights: Weight, predictors: Sequence[Array]
    ) -> list[Array]:
        if self.link != Logit():
            return [np.zeros(())] * 3
        # Under the logit, F(b) − F(a) = F(b)(1 − F(a))(1 − exp(a − b)), whose last factor has no η.
        lower, upper = _around(np.arange(len(predictors[0]) + 1)[:, None], predictors[0])
        codes, slope = y[:, 0].astype(np.intp), 1 / np.expm1(upper - lower)
        return [
            or_one(freq_weights) * x[codes]
            for x in (np.log(-np.expm1(lower - upper)), -slope, slope)
        ]

    def parameter_slopes(self, y: Array, slopes: Sequence[Array]) -> list[Array]:
        levels = Groups(y[:, 0].astype(np.intp), len(self.levels or ()))
        return [(levels.sum(slopes[0])[1:] + levels.sum(slopes[1])[:-1])[:, None]]

    def probabilities(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return the chance of each level, along a first axis."""
        cumulative = self._cumulative(eta, parameters[0])
        with np.errstate(all="ignore"):  # past the median, 1 − F keeps the digits that F has lost
            (log_rest,) = self.link.log_complement(self.link.within(parameters[0] - eta, 0, 1), 0)
            rest = np.exp(log_rest)
        chances = np.diff(cumulative, axis=0, prepend=0, append=1)
        np.copyto(chances[1:], -np.diff(rest, axis=0, append=0), where=cumulative > 0.5)
        return chances

    def quantities(self) -> dict[str, Quantity]:
        return {"mean": Quantity(self.probabilities, None, self.levels)}

    def log_density(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        chances = self.probabilities(weights, eta, parameters)
        own = sum(chance * (level == y) for level, chance in enumerate(chances))
        return np.asarray(np.log(own))

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        chances = self.probabilities(weights, eta, parameters)
        return np.asarray(sum(chance * (level <= y) for level, chance in enumerate(chances)))

    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        self.check_means(parameters[0] - eta)
        is_above = rng.random(eta.shape) > self._cumulative(eta, parameters[0])
        return np.asarray(is_above.sum(axis=0), float)

    def information(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        density = self.link.derivatives(self.link.within(parameters[0] - eta, 0, 1), 1)[1]
        slopes = np.diff(density, axis=0, prepend=0, append=0)
        chances = np.maximum(self.probabilities(weights, eta, parameters), np.finfo(float).eps)
        return np.asarray((slopes**2 / chances).sum(axis=0))

    def latent_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        if self.link.error_variance is None:
            raise ModelError(
                f"The {self.link.name} link has no latent error. Use the logit or probit link."
            )
        return Binomial(self.link).latent_variance(weights, eta, [])

    def mean(self, eta: Any, parameters: Sequence[Any]) -> NoReturn:
        raise ModelError(
            "An ordinal response has no mean, and so no fitted values or residuals on its scale. "
            'Use predict() for the chance of each level, predict(which="linear") for the latent '
            "scale, and resid_quantile() for residuals."
        )

    def response_variance(
        self, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> NoReturn:
        self.mean(eta, parameters)

    def scaled_deviance(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> NoReturn:
        self.mean(eta, parameters)

    def start(self, y: Array, var_weights: Weight) -> Array:
        return np.asarray(self.link.inverse(np.zeros(y.shape)))

    def starting_values(self, y: Array) -> list[Any]:
        counts = np.bincount(y.ravel().astype(np.intp), minlength=len(self.levels or ())) + 0.5
        return [self.link.link(np.cumsum(counts)[:-1, None, None] / counts.sum())]

    def free_sides(self, y: Array, weights: Array, parameter: str | None) -> tuple[Array, Array]:
        return y == 0, y == len(self.levels or ()) - 1

    def _cumulative(self, eta: Array, thresholds: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self.link.inverse(self.link.within(thresholds - eta, 0, 1)))

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        if weights is not None:
            raise ModelError(
                "var_weights have no meaning for an ordinal response. For counts of rows, use "
                "freq_weights."
            )


def _around(codes: Array, thresholds: Array) -> tuple[Array, Array]:
    """Return each row's thresholds, for codes shaped (..., 1) and thresholds (cuts, 1, B)."""
    table = np.pad(thresholds[:, 0], ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
    return table.take(codes[..., 0], axis=0), table[1:].take(codes[..., 0], axis=0)


def _logit_terms(below: Array, above: Array, keys: Sequence[Key]) -> dict[Key, Array]:
    """Differentiate log F(above) + log(1 − F(below)) in η and in the two thresholds."""
    under, over = (np.exp(np.minimum(x, _MOST_LOG_ODDS / 2)) for x in (below, -above))
    totals = 1 + under, 1 + over
    terms: dict[Key, Array] = {(): -np.log(totals[0] * totals[1])}
    order = max(map(len, keys))
    # The kth derivatives of −log(1 + eˣ), at x = below and at x = −above
    sides = []
    for odds, total in zip((under, over), totals if order else (), strict=False):
        share = odds / total
        bend = share / total if order > 1 else share
        sides.append([-share, -bend, bend * (2 * share - 1) if order > 2 else bend])
    for key in filter(None, keys):
        first, second = (side[len(key) - 1] for side in sides)
        first = first if key.count(0) % 2 == 0 else -first  # η lowers both `below` and `above`
        terms[key] = first if 1 in key else -second if 2 in key else first + second
    return terms
