"""The binomial family. The response is a proportion, and its weight the number of trials."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy import exp, log1p, minimum
from scipy import special

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.families.counts import Discrete
from hglm.families.family import LARGE, is_whole
from hglm.families.links import Cauchit, CLogLog, Identity, Log, Logit, LogLog, Probit
from hglm.families.response import Rows, RowTerms, Weight, or_one, refuse
from hglm.numerics.special import HALF_LOG_2PI, logistic_log_ratio, stirling_remainder

# Odds appear only in ratios, so they may come close to overflow.
_MAX_LOG_ODDS = 700.0
_ROUNDING = 1e-12  # by which a computed proportion may miss 0 or 1
_DECIMALS, _SINGLE_PRECISION = range(2, 9), 1e-7  # to which a table may show its proportions
_HALF_STEP = 0.5001  # the most that rounding moves a value, in its last decimal


class Binomial(Discrete):
    """The binomial distribution."""

    name = "binomial"
    concave_links = ("logit", "probit", "cloglog", "loglog", "log", "identity")
    links = (Logit, Probit, CLogLog, LogLog, Cauchit, Log, Identity)
    mean_range = (0.0, 1.0)
    has_scale = False
    has_trials = True
    extremes = "all 0 or all 1"
    log_link_ratio = "risk ratio"

    def latent_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return that of one trial: of the error whose threshold gives it, if the link has one."""
        if self.link.error_variance is None:
            return super().latent_variance(np.ones(()), eta, parameters)
        if np.isinf(self.link.error_variance):
            raise ModelError(
                f"The latent error of the {self.link.name} link has no variance, so there is no "
                "share of it to report. Use the logit or probit link."
            )
        return np.asarray(self.link.error_variance)

    def variance(self, mu: Array, phi: Weight) -> Array:
        return np.asarray(mu * (1 - mu))

    def working_weights(self, eta: Array, phi: Weight, var_weights: Weight) -> Array:
        eta = np.asarray(eta, dtype=float)
        slopes = self.link.log_mean(eta, 1)[1] * self.link.log_complement(eta, 1)[1]
        return np.asarray(-or_one(var_weights) * slopes)

    def start(self, y: Array, var_weights: Weight) -> Array:
        trials = or_one(var_weights)
        return np.asarray((trials * y + 0.5) / (trials + 1))

    def _draw(self, rng: np.random.Generator, mu: Array, phi: Weight, weights: Array) -> Array:
        trials = whole_trials(weights)
        return np.asarray(rng.binomial(trials.astype(np.int64), mu) / trials)

    def _count(self, y: Array, weights: Array) -> Array:
        # A proportion may have been rounded; it stands for the nearest count.
        snap = (y > 0) & (y < 1) & is_whole(weights)
        return np.where(snap, np.minimum(np.rint(y * weights), weights), y * weights)

    def _count_cdf(self, count: Array, mu: Array, phi: Weight, weights: Array) -> Array:
        failures = whole_trials(weights) - count
        return np.where(failures > 0, special.betaincc(count + 1, np.maximum(failures, 1), mu), 1.0)

    def _validate(self, y: Array, weights: Array | None, name: str) -> None:
        usage = (
            "Give 0 or 1 for each row, cbind(successes, failures), or proportions with the "
            "numbers of trials as var_weights."
        )
        outside = (y < -_ROUNDING) | (y > 1 + _ROUNDING)
        problem = "values outside 0 to 1 (a negative count, or more successes than trials)"
        refuse(name, y, outside, problem, usage)
        between = (y > _ROUNDING) & (y < 1 - _ROUNDING)
        if weights is None:
            refuse(name, y, between & ~is_whole(y), "proportions but no numbers of trials", usage)
            return
        problem = "proportions whose var_weights are not whole numbers of trials"
        refuse(name, y, between & ~is_whole(weights), problem, usage)
        unclear = between & ~is_whole(y * weights) & ~_rounds_one_count(y, weights)
        problem = "proportions that give no whole number of successes"
        remedy = "Check that var_weights are the trials, or give cbind(successes, failures)."
        refuse(name, y, unclear, problem, remedy)

    def _prepare(self, y: Array, weights: Array, frequency: Array) -> Rows:
        # Each row counts its rarer outcome, so that both tails are accurate and 0/1 data has no
        # count at all. `sign` turns η into that outcome's log odds.
        successes = self._count(np.clip(y, 0, 1), weights)
        sign = np.where(2 * successes > weights, -1.0, 1.0)
        rare = np.minimum(successes, weights - successes)
        if not (rare > 0).any():
            return sign, None, None, None
        share = rare / weights
        best = special.xlogy(rare, share) + special.xlog1py(weights - rare, -share)
        large = rare > LARGE
        return sign, frequency * rare, frequency * best, large if large.any() else None

    @property
    def row_terms(self) -> RowTerms | None:
        return _logit_terms if self == Binomial(Logit()) else None

    def _kernel(self, rows: Rows, eta: Array, phi: Weight, order: int) -> list[Array]:
        trials, sign, rare, best, large = rows
        terms = _logit_terms(eta, order, trials, sign, rare, best)
        if large is not None:
            count, other = np.where(large, rare, 1.0), np.where(large, trials - rare, 1.0)
            careful = logistic_log_ratio(count, other, eta * sign - np.log(count / other))
            np.copyto(terms[0], careful, where=large)
        return list(terms[: order + 1])

    def _constant(self, y: Array, weights: Array, phi: Array) -> tuple[Array, Array | float]:
        successes = self._count(np.clip(y, 0, 1), weights)
        mixed = (successes > 0) & (successes < weights)
        value = np.zeros(y.shape)
        trials, successes = weights[mixed], successes[mixed]
        failures = trials - successes
        value[mixed] = (
            0.5 * np.log(trials / successes / failures)
            - HALF_LOG_2PI
            + stirling_remainder(trials)
            - stirling_remainder(successes)
            - stirling_remainder(failures)
        )
        return value, 0.0


def _logit_terms(
    eta: Array, order: int, trials: Weight, sign: Array, rare: Weight, best: Weight
) -> tuple[Array, ...]:
    """Give rare·x − trials·log(1 + exp(x)), less its maximum, and its derivatives up to `order`."""
    minus_trials = -1.0 if trials is None else -trials
    x = eta * sign
    bounded = minimum(x, _MAX_LOG_ODDS)
    odds = exp(bounded)
    value = x - bounded
    value += log1p(odds)
    value *= minus_trials
    if rare is not None and best is not None:
        x *= rare
        x -= best
        value += x
    slope = bend = third = value
    if order > 0:
        common = 1 / (1 + odds)
        odds *= common  # now the chance of the rarer outcome
        slope = odds * (sign * minus_trials)
        if rare is not None:
            slope += sign * rare
        if order > 1:
            bend = odds * common
            bend *= minus_trials
        if order > 2:
            third = bend * sign * (common - odds)
    return value, slope, bend, third


def whole_trials(weights: Array) -> Array:
    """Refuse numbers of trials that are not whole."""
    if not is_whole(weights).all():
        raise ModelError(
            "A binomial response has a distribution only if var_weights are whole numbers of "
            f"trials, and {weights[~is_whole(weights)].flat[0]:g} is not. Simulation and quantile "
            "residuals need a fit without fractional var_weights."
        )
    return np.asarray(np.rint(weights))


def _rounds_one_count(y: Array, trials: Array) -> Array:
    """Tell which proportions are the rounding of exactly one count, at the decimals y shows."""
    for decimals in _DECIMALS:
        if np.allclose(y, np.round(y, decimals), rtol=_SINGLE_PRECISION, atol=0):
            step = 10.0**-decimals
            error = np.abs(y - np.rint(y * trials) / trials)
            return np.asarray((error <= _HALF_STEP * step) & (trials * step < 1))
    return np.zeros(y.shape, dtype=bool)
