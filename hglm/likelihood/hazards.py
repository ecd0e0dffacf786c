"""Baseline hazards. Each adds a row's log cumulative baseline to its η, and one more term to ℓe.

A row with the event indicator d has the log density d·(η + log h₀(stop)) − exp(η + o), where
o = log ∫ h₀ over its time at risk. That is a Poisson density in η + o, plus d·(log h₀(stop) − o).
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import optimize

from hglm._support.typing import Array
from hglm.design import Design, FollowUp
from hglm.families import Response
from hglm.families.response import or_one
from hglm.numerics.risk_sets import SAME_TIME, RiskSets
from hglm.numerics.stacks import Groups

NO_HAZARD = 1e-200  # stands in for a cumulative hazard or a time of zero, which has no logarithm
_ENDLESS = -np.log(NO_HAZARD)  # log(stop / start) for a start at zero
_NEGLIGIBLE = 5.0  # below the least log cumulative hazard of any event
_START_SHAPES = 0.05, 20.0  # the range in which a Weibull shape is first looked for


class BaselineHazard(ABC):
    """h₀, as a function of the last values x of θ, shaped (size, B): logarithms, all of them."""

    size: int
    is_profiled = False  # whether x is maximised out, and so is no part of the θ that users see

    def __init__(self, design: Design) -> None:
        assert design.follow_up is not None
        self.follow_up: FollowUp = design.follow_up
        self.counts = np.broadcast_to(or_one(design.freq_weights), design.response.shape)[:, None]
        self.events = self.counts * design.response[:, None]

    @abstractmethod
    def start(self, eta: Array) -> Array:
        """Give the best x for these predictors, (rows, B), or for any constant added to them."""

    def rough(self, offset: Array) -> tuple[Array, Array]:
        """Give x with no covariates, and offsets by which a Poisson GLM can start the rest."""
        x = self.start(offset)
        offsets = self.offsets(x) - self._typical(x)
        return x[:, 0], np.maximum(offsets, offsets[self.events > 0].min() - _NEGLIGIBLE)

    def _typical(self, x: Array) -> Array | float:
        """Give the part of `offsets` that the working coefficients leave out."""
        return 0.0

    @abstractmethod
    def offsets(self, x: Array) -> Array:
        """Give each row's o."""

    @abstractmethod
    def event_term(self, x: Array, offsets: Array) -> Array:
        """Give Σ d·(log h₀(stop) − o), as (B,)."""

    @abstractmethod
    def score(self, x: Array, offsets: Array, slopes: Array) -> Array:
        """Give the score in x of that term and the rows, whose scores in η are `slopes`."""

    @abstractmethod
    def log_cumulative(self, x: Array, strata: Array, times: Array) -> Array:
        """Give log ∫ h₀ from zero to each time, as (n, B)."""

    @abstractmethod
    def relative_hazard(self, x: Array, strata: Array, times: Array) -> Array:
        """Give h₀ over ∫ h₀ at each time, at one x."""

    @abstractmethod
    def time_after(self, x: Array, rows: Array, hazards: Array) -> Array:
        """Give the times by which these rows gain so much ∫ h₀ after their starts, at one x."""


class WeibullHazard(BaselineHazard):
    """h₀(t) = k·t^(k − 1), where x is the log k of each stratum."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        start, stop = self.follow_up.start, self.follow_up.stop
        self.size = self.follow_up.n_strata
        self._strata = Groups(self.follow_up.strata, self.size)
        self.log_stop = _log(stop)[:, None]
        # log(stop / start), without the cancellation of two logarithms
        self.gaps = None if start is None else _log_ratio(start, stop)[:, None]

    def start(self, eta: Array) -> Array:
        def deviance(log_shape: float) -> float:
            x = np.full((self.size, 1), log_shape)
            offsets = self.offsets(x)
            rates = np.logaddexp.reduce(offsets + eta + np.log(self.counts), axis=None)
            events = self.event_term(x, offsets)[0] + np.vdot(self.events, offsets)
            return float(self.events.sum() * rates - events)

        bounds = np.log(_START_SHAPES)
        best = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 0.02})
        return np.full((self.size, 1), best.x)

    def _typical(self, x: Array) -> Array:
        return np.asarray(self.shapes(x) * np.log(self.follow_up.unit))

    def shapes(self, x: Array) -> Array:
        """Give k for each row, or one for all."""
        return np.asarray(np.exp(x) if self.size == 1 else self._strata.expand(np.exp(x)))

    def offsets(self, x: Array) -> Array:
        shapes = self.shapes(x)
        offsets: Array = shapes * self.log_stop
        if self.gaps is not None:
            offsets += np.log(-np.expm1(-shapes * self.gaps))
        return offsets

    def event_term(self, x: Array, offsets: Array) -> Array:
        shapes = self.shapes(x)
        by_row = np.log(shapes) + (shapes - 1) * self.log_stop - offsets
        return np.asarray(self.events[:, 0] @ by_row)

    def log_time_moments(self, x: Array) -> tuple[Array, Array]:
        """Give the mean and the variance of log t over each row's hazard."""
        shapes = self.shapes(x)
        with np.errstate(over="ignore"):
            half = 0.5 * shapes * (_ENDLESS if self.gaps is None else self.gaps)
            variances = (1 - (half / np.sinh(half)) ** 2) / shapes**2
            return self._offset_slopes(x) - 1 / shapes, variances

    def _offset_slopes(self, x: Array) -> Array:
        """Give ∂o/∂k."""
        if self.gaps is None:
            return self.log_stop
        return np.asarray(self.log_stop + self.gaps / np.expm1(self.shapes(x) * self.gaps))

    def score(self, x: Array, offsets: Array, slopes: Array) -> Array:
        in_shape = (slopes - self.events) * self._offset_slopes(x) + self.events * self.log_stop
        return self._strata.sum(self.shapes(x) * in_shape + self.events)

    def log_cumulative(self, x: Array, strata: Array, times: Array) -> Array:
        return np.asarray(np.exp(x)[strata] * _log(times)[:, None])

    def relative_hazard(self, x: Array, strata: Array, times: Array) -> Array:
        return np.asarray(np.exp(x[strata, 0]) / np.where(times > 0, times, np.nan))

    def time_after(self, x: Array, rows: Array, hazards: Array) -> Array:
        strata, start = self.follow_up.strata[rows], self.follow_up.start
        before = -np.inf if start is None else self.log_cumulative(x, strata, start[rows])[:, 0]
        return np.asarray(np.exp(np.logaddexp(before, _log(hazards)) / np.exp(x[strata, 0])))


class BreslowHazard(BaselineHazard):
    """h₀ jumps by exp(x) at each event time. Tied events share a jump.

    The event term has Σ (d − d log d) added, which makes the maximum over x a partial likelihood.
    """

    is_profiled = True

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        follow_up = self.follow_up
        self.risk = RiskSets(follow_up.start, follow_up.stop, follow_up.strata, self.events[:, 0])
        self.size, counts = self.risk.size, self.risk.counts
        self._constant = float(counts @ (1 - np.log(counts)))

    def start(self, eta: Array) -> Array:
        return self.for_rates(self.counts * np.exp(eta))

    def for_rates(self, rates: Array) -> Array:
        """Give Breslow's estimate, where the rows have these relative hazards."""
        return np.asarray(np.log(self.risk.counts[:, None] / self.risk.over_risk_sets(rates)))

    def offsets(self, x: Array) -> Array:
        return _log(self.risk.while_at_risk(np.exp(x)))

    def event_term(self, x: Array, offsets: Array) -> Array:
        return np.asarray(self.risk.counts @ x - self.events[:, 0] @ offsets + self._constant)

    def score(self, x: Array, offsets: Array, slopes: Array) -> Array:
        rates = self.rates(self.events - slopes, offsets)
        return np.asarray(self.risk.counts[:, None] - np.exp(x) * self.risk.over_risk_sets(rates))

    @staticmethod
    def rates(expected: Array, offsets: Array) -> Array:
        """Give the rows' relative hazards from their expected events."""
        return np.asarray(expected * np.exp(-offsets))

    def log_cumulative(self, x: Array, strata: Array, times: Array) -> Array:
        return _log(self.risk.running(np.exp(x))[self.risk.locate(strata, times)])

    def relative_hazard(self, x: Array, strata: Array, times: Array) -> Array:
        places = self.risk.locate(strata, times)
        is_jump = np.isclose(np.append(self.risk.times, np.nan)[places], times, 2 * SAME_TIME, 0)
        logs = np.append(x, -np.inf)[places] - self.log_cumulative(x, strata, times)[:, 0]
        return np.asarray(is_jump * np.exp(logs))

    def time_after(self, x: Array, rows: Array, hazards: Array) -> Array:
        # Each jump is spread over the time since the last, or the draws would be full of ties.
        risk, start = self.risk, self.follow_up.start
        strata, totals = self.follow_up.strata[rows], risk.running(np.exp(x[:, 0]))[:-1]
        times, by_stratum = np.full(len(rows), np.inf), np.argsort(strata, kind="stable")
        bounds = np.arange(self.follow_up.n_strata + 1)[1:-1]
        members = np.split(by_stratum, np.searchsorted(strata[by_stratum], bounds))
        knots = np.hsplit(np.stack([risk.times, totals]), np.searchsorted(risk.strata, bounds))
        for own, (at, total) in zip(members, knots, strict=True):
            at, total = np.append(0, at), np.append(0, total)
            before = 0 if start is None else np.interp(start[rows[own]], at, total)
            times[own] = np.interp(before + hazards[own], total, at, right=np.inf)
        return times


def baseline_hazard(design: Design, family: Response) -> BaselineHazard | None:
    """Give the baseline of a survival family."""
    if not family.is_survival:
        return None
    return BreslowHazard(design) if family.is_semiparametric else WeibullHazard(design)


def _log(values: Array) -> Array:
    return np.asarray(np.log(np.maximum(values, NO_HAZARD)))


def _log_ratio(start: Array, stop: Array) -> Array:
    return np.asarray(np.log1p((stop - start) / np.maximum(start, NO_HAZARD * stop)))
