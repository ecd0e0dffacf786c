"""Predictions with their intervals, laid out on the rows of the user's table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hglm._support.options import Checked, check_alpha
from hglm._support.typing import Array
from hglm.design import NewRows
from hglm.errors import DataError, DataWarning, warn
from hglm.families import Family, Link
from hglm.families.family import is_whole
from hglm.inference.hconfidence.sample import weighted_quantiles
from hglm.inference.marginal import marginal_values
from hglm.inference.protocol import Intervals
from hglm.inference.targets import Targets
from hglm.likelihood.problem import Problem

Band = Callable[[float], Array]  # from alpha to the errors and the two limits, as (3, n)


@dataclass(frozen=True)
class Cases:
    """Rows to predict for. The arrays hold the complete ones only."""

    index: pd.Index
    complete: Array
    targets: Targets
    var_weights: Array | None
    dispersion: Array | None

    @classmethod
    def of_fit(cls, problem: Problem) -> Self:
        design, targets = problem.design, Targets.of_fitted_rows(problem)
        dispersion = None if design.dispersion is None else design.dispersion.values
        complete = np.ones(targets.size, bool)
        return cls(design.index, complete, targets, design.var_weights, dispersion)

    @classmethod
    def of_table(cls, problem: Problem, rows: NewRows) -> Self:
        targets = Targets.of_new_rows(problem, rows)
        return cls(rows.index, rows.complete, targets, rows.var_weights, rows.dispersion)

    def with_weights(self, given: Any) -> Self:
        if isinstance(given, pd.Series) and given.index.is_unique:
            given = given.loc[self.index] if self.index.isin(given.index).all() else given
        try:
            weights = np.broadcast_to(np.asarray(given, float), self.complete.shape)
        except (TypeError, ValueError):
            raise DataError(
                f"var_weights must be one number, or one for each of the {len(self.index):,} rows."
            ) from None
        return replace(self, var_weights=weights[self.complete].copy())

    def place(self, values: Array) -> Array:
        """Spread values over all the rows, with NaN in the incomplete ones."""
        placed = np.full((*values.shape[:-1], len(self.complete)), np.nan)
        placed[..., self.complete] = values
        return placed


@dataclass(frozen=True)
class Source:
    """Makes intervals for some cases. The inverse of `link` turns η into what is reported."""

    cases: Cases
    intervals: Intervals
    family: Family
    link: Link

    def conditional(self, eta: Array) -> Band:
        """Give the band of predictions that are given the groups' effects."""
        return partial(self._conditional, eta)

    def normal(self, values: Array, errors: Array) -> Band:
        """Give the band of predictions that are normal on the link's scale."""
        return partial(self._normal, values, errors)

    def sampled(self, problem: Problem, theta: Array, weights: Array) -> Band:
        """Give the band of marginal predictions, from weighted draws of θ."""
        return partial(self._sampled, problem, theta, weights / weights.sum())

    def observations(self, alpha: float) -> Array:
        """Give limits for a future response, or NaN where the table does not describe one."""
        cases, limits = self.cases, np.full((2, self.cases.targets.size), np.nan)
        weights, dispersion = cases.var_weights, cases.dispersion
        known = np.ones(cases.targets.size, bool)
        if weights is not None:
            with np.errstate(invalid="ignore"):
                known &= np.isfinite(weights) & (weights > 0)
                known &= is_whole(weights) | (self.family.name != "binomial")
        if dispersion is not None:
            known &= ~np.isnan(dispersion).any(axis=1)
        if not known.all():
            warn(
                f"{np.count_nonzero(~known):,} of {len(known):,} rows get no limits for a future "
                "response, which needs a positive weight (for the binomial family, whole trials) "
                "and the covariates of any dispersion model.",
                DataWarning,
            )
        if known.any():
            weights, dispersion = (None if x is None else x[known] for x in (weights, dispersion))
            targets = cases.targets.subset(np.flatnonzero(known))
            limits[:, known] = self.intervals.observations(targets, weights, dispersion, alpha)
        return limits

    def _conditional(self, eta: Array, alpha: float) -> Array:
        return self._through_link(eta, *self.intervals.targets(self.cases.targets, alpha))

    def _normal(self, values: Array, errors: Array, alpha: float) -> Array:
        with np.errstate(all="ignore"):
            eta = self.link.link(values)
            spread = errors / np.abs(self.link.derivatives(eta, 1)[1])
            margin = -special.ndtri(alpha / 2) * np.where(np.isinf(eta), 0, spread)
        band = self._through_link(eta, spread, eta - margin, eta + margin)
        return np.vstack([errors, band[1:]])

    def _sampled(self, problem: Problem, theta: Array, weights: Array, alpha: float) -> Array:
        band = np.empty((3, self.cases.targets.size))
        for rows, chunk in self.cases.targets.in_chunks(len(weights)):
            values = marginal_values(problem, chunk, theta, self.link)
            with np.errstate(all="ignore"):
                band[0, rows] = np.sqrt((values - (values @ weights)[:, None]) ** 2 @ weights)
                limits = weighted_quantiles(values, weights, np.array([alpha / 2, 1 - alpha / 2]))
            band[1:, rows] = np.where(np.isnan(limits), np.inf, limits).T  # where there is no mean
        return band

    def _through_link(self, eta: Array, errors: Array, lower: Array, upper: Array) -> Array:
        """Map errors and limits of η, stopping at the edge of the mean's range or at a pole."""
        lowest, highest = -np.inf, np.inf
        if self.link is self.family.link:
            lowest, highest = self.link.domain(*self.family.mean_range)
        limits = np.stack([lower, upper])
        is_inside = (eta >= lowest) & (eta <= highest)
        limits = np.where(is_inside, np.clip(limits, lowest, highest), limits)
        if self.link.name == "inverse":
            limits = np.where(limits * np.sign(eta) <= 0, np.copysign(0.0, eta), limits)
        with np.errstate(all="ignore"):
            first, second = self.link.inverse(limits)
            errors = errors * np.abs(self.link.derivatives(eta, 1)[1])
        return np.stack([errors, np.minimum(first, second), np.maximum(first, second)])


class PredictionResults(Checked):
    """What `get_prediction` returns.

    Attributes
    ----------
    predicted_mean : ndarray
        The predictions, as `predict` gives them; also called `predicted`.
    row_labels : Index
    """

    def __init__(self, values: Array, source: Source, band: Band) -> None:
        self.predicted_mean = self.predicted = source.cases.place(values)
        self.row_labels = source.cases.index
        self._source, self._compute_band = source, band
        self._bands: dict[float, Array] = {}

    def __repr__(self) -> str:
        return f"<PredictionResults of {len(self.row_labels):,} rows; see summary_frame()>"

    @property
    def se_mean(self) -> Array:
        """The standard error of each prediction less the mean that it predicts."""
        return np.array(self._band(next(iter(self._bands), 0.05))[0])

    se = se_mean

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """Give equal-tailed limits.

        Parameters
        ----------
        alpha : float
            One less the level.
        obs : bool
            Whether the limits are for a future response, on the response's scale, or for its mean.

        Returns
        -------
        ndarray of shape (rows, 2)
        """
        alpha = check_alpha(alpha)
        if obs:
            return self._source.cases.place(self._source.observations(alpha)).T
        return np.array(self._band(alpha)[1:].T)

    def summary_frame(self, alpha: float = 0.05, obs: bool = True) -> pd.DataFrame:
        """Give the predictions and their limits as a table.

        Parameters
        ----------
        alpha : float
            One less the level.
        obs : bool
            With False the limits for a future response, which take longest, are left out.

        Returns
        -------
        DataFrame
            With `mean`, `mean_se`, `mean_ci_lower`, `mean_ci_upper`, `obs_ci_lower` and
            `obs_ci_upper`.
        """
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        columns = [self.predicted_mean, *self._band(check_alpha(alpha))]
        if obs:
            names += ["obs_ci_lower", "obs_ci_upper"]
            columns += list(self.conf_int(alpha, obs=True).T)
        return pd.DataFrame(np.column_stack(columns), index=self.row_labels, columns=names)

    def _band(self, alpha: float) -> Array:
        if alpha not in self._bands:
            cases = self._source.cases
            band = self._compute_band(alpha) if cases.targets.size else np.empty((3, 0))
            self._bands[alpha] = cases.place(band)
        return self._bands[alpha]
