"""The beta and beta-binomial families, with mean μ and precision 1/φ."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.errors import DataError
from hglm.families.binomial import Binomial, whole_trials
from hglm.families.links import Logit
from hglm.families.response import ResponseParameter, SplitResponse, Weight, or_one, refuse
from hglm.numerics.autodiff import apply
from hglm.numerics.gamma import log_rising

_LEAST_LOG = -200.0  # of μ or 1 − μ: the third derivative of log Γ at its exponential is finite
_ALIKE = "the trials of a row always agree, so use family='binomial' with one trial for each row"
_CELLS = 2_000_000  # rows times outcomes whose probabilities are held at once
_ROUNDING = 1e-6  # by which a proportion times its trials may fall short of a count


class _Proportion(SplitResponse):
    """A family whose response lies between 0 and 1."""

    links = Binomial.links
    concave_links = ("logit", "probit", "cloglog", "loglog")
    mean_range = (0.0, 1.0)

    def _logs(self, eta: Any) -> tuple[Any, Any]:
        """Return log μ and log(1 − μ)."""
        log_mean = apply(partial(_floored, self.link.log_mean), eta)
        return log_mean, apply(partial(_floored, self.link.log_complement), eta)

    def _shapes(self, precision: Array, eta: Array) -> tuple[Array, Array]:
        log_mean, log_rest = self._logs(eta)
        return precision * np.exp(log_mean), precision * np.exp(log_rest)


class Beta(_Proportion):
    """The beta distribution, with variance μ(1 − μ)φ/(1 + φ). A weight multiplies the precision."""

    name = "beta"
    parameters = (ResponseParameter("scale", start=0.1),)

    def varying_part(self, y: Array, weights: Array, eta: Any, parameters: Sequence[Any]) -> Any:
        precision, (mean, rest) = weights / parameters[0], self._means(eta)
        first, second = precision * mean, precision * rest
        return (
            first * np.log(y)
            + second * np.log1p(-y)
            - special.gammaln(first)
            - special.gammaln(second)
        )

    def constant_part(self, y: Array, weights: Array, parameters: Sequence[Any]) -> Any:
        return special.gammaln(weights / parameters[0]) - np.log(y) - np.log1p(-y)

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        shapes = self._shapes(weights / parameters[0], eta)
        return np.asarray(special.betainc(*shapes, np.clip(y, 0, 1)))

    def response_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        return np.asarray(np.exp(sum(self._logs(eta))) / (1 + weights / parameters[0]))

    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        self.check_means(eta)
        # A small shape can round a draw to 0 or 1, which is outside the support.
        draws = rng.beta(*self._shapes(weights / parameters[0], eta))
        return np.asarray(np.clip(draws, np.finfo(float).tiny, np.nextafter(1, 0)))

    def latent_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        if self.link != Logit():
            return super().latent_variance(weights, eta, parameters)
        shapes = self._shapes(weights / parameters[0], eta)
        return np.asarray(sum(special.polygamma(1, shape) for shape in shapes))  # Var logit y

    def _means(self, eta: Any) -> tuple[Any, Any]:
        if self.link != Logit():
            log_mean, log_rest = self._logs(eta)
            return np.exp(log_mean), np.exp(log_rest)
        odds = np.exp(apply(_clipped, eta))  # one exponential serves both
        rest = 1 / (1 + odds)
        return odds * rest, rest

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        remedy = "Divide percentages by 100, or use family='gaussian' or 'gamma'."
        refuse(name, y, (y < 0) | (y > 1), "values outside 0 to 1", remedy)
        remedy = (
            "The beta family gives those no density. For zeros, add hurdle='~ 1'; for ones alone, "
            "do that with 1 - y. For counts out of trials, use family='betabinomial'."
        )
        refuse(name, y, (y == 0) | (y == 1), "values of exactly 0 or 1", remedy)


class BetaBinomial(_Proportion):
    """Binomial trials whose chance is beta in each row. At φ = 0 it is the binomial."""

    name = "betabinomial"
    discrete = has_trials = True
    least_mean = 1e-8  # log P(0) is a difference of rising factorials
    log_link_ratio, extremes = Binomial.log_link_ratio, Binomial.extremes
    special_cases: ClassVar = {"binomial": 1}
    parameters = (ResponseParameter("scale", start=0.1, may_vanish=True, ends=(None, _ALIKE)),)

    def varying_part(self, y: Array, weights: Array, eta: Any, parameters: Sequence[Any]) -> Any:
        successes, log_scale = np.rint(y * weights), np.log(parameters[0])
        outcomes = zip((successes, weights - successes), self._logs(eta), strict=True)
        return -apply(partial(log_rising, weights), -log_scale) + sum(
            count * log_share + apply(partial(log_rising, count), log_share - log_scale)
            for count, log_share in outcomes
        )

    def constant_part(self, y: Array, weights: Array, parameters: Sequence[Any]) -> Any:
        successes = np.rint(y * weights)
        return -np.log1p(weights) - special.betaln(successes + 1, weights - successes + 1)

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        count, trials, eta, scale = np.broadcast_arrays(
            np.floor(y * weights + _ROUNDING), whole_trials(weights), eta, parameters[0]
        )
        # Add up the outcomes on the side that has fewer.
        is_upper = 2 * count > trials
        first = np.where(is_upper, count + 1, 0)
        number = np.where(is_upper, trials - count, count + 1)
        total, step = np.zeros(count.shape), max(_CELLS // max(count.size, 1), 1)
        for start in range(0, int(np.nanmax(number, initial=0)), step):
            live = number > start
            places = np.arange(start, min(start + step, number[live].max()))[:, None]
            outcomes = np.minimum(first[live] + places, trials[live])
            logs = self.log_density(outcomes / trials[live], trials[live], eta[live], [scale[live]])
            total[live] += (np.exp(logs) * (places < number[live])).sum(axis=0)
        return np.asarray(np.clip(np.where(is_upper, 1 - total, total), 0, 1))

    def response_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        inflation = (1 + weights * parameters[0]) / (1 + parameters[0])
        return np.asarray(np.exp(sum(self._logs(eta))) * inflation / weights)

    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        self.check_means(eta)
        trials, chances = whole_trials(weights), rng.beta(*self._shapes(1 / parameters[0], eta))
        return np.asarray(rng.binomial(trials.astype(np.int64), chances) / trials)

    def latent_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return that of one trial, which is the binomial's whatever φ is."""
        return Binomial(self.link).latent_variance(weights, eta, [])

    def start(self, y: Array, var_weights: Weight) -> Array:
        return Binomial(self.link).start(y, var_weights)

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        Binomial(self.link).validate(y, weights, name)
        whole_trials(or_one(weights))

    def check_whole(self, y: Array, var_weights: Weight, name: str) -> None:
        if or_one(var_weights).max() < 2:
            raise DataError(
                f"Each row of {name!r} is one trial, which says nothing of the scale. Use "
                "family='binomial', or sum the rows into cbind(successes, failures)."
            )


def _floored(function: Any, eta: Array, order: int) -> list[Array]:
    terms: list[Array] = function(eta, order)
    if terms[0].min(initial=0) > _LEAST_LOG:
        return terms
    is_kept = terms[0] > _LEAST_LOG
    return [np.where(is_kept, term, 0 if k else _LEAST_LOG) for k, term in enumerate(terms)]


def _clipped(eta: Array, order: int) -> list[Any]:
    return [np.clip(eta, _LEAST_LOG, -_LEAST_LOG), 1.0, 0.0, 0.0]
