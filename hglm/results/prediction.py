"""Predictions for the fitted rows or for a new table."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.options import check_choice
from hglm._support.typing import Array
from hglm.covariance.structures import AR1
from hglm.design import NewRows
from hglm.errors import ApproximationWarning, DataError, ModelError, warn
from hglm.families import Link
from hglm.families.links import Identity
from hglm.inference.marginal import marginal_errors, marginal_values
from hglm.inference.targets import Targets
from hglm.inference.wald_intervals import WaldIntervals
from hglm.results.intervals import Limits
from hglm.results.options import METHODS
from hglm.results.prediction_results import Cases, PredictionResults, Source

_IS_LINEAR = {"mean": False, "linear": True, "response": False, "link": True}


class Prediction(Limits):
    """Predictions and their intervals."""

    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        marginal: bool = False,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        effects: bool = True,
    ) -> pd.Series:
        """Predict each row.

        Parameters
        ----------
        data : table or array, optional
            New rows; for a model without a formula, their `exog`. The default is the rows that
            were fitted.
        which : {"mean", "linear"}
            The mean of the response, or the linear predictor. "response" and "link" mean the same.
        marginal : bool
            Whether to average over the distribution of the random effects. It needs no groups.
        offset, exposure : str or array_like, optional
            For the new rows. A column that the fit named is read from `data` without being asked.
            Each takes the place of the fit's option of the same name, never of `offset(...)`.
        groups, exog_re : array_like, optional
            For the new rows of a model without a formula.
        effects : bool
            With False every effect is 0, as it is for an unseen group. It needs no groups, and no
            variable that only a random slope uses.

        Returns
        -------
        Series
            With the index of `data`, and NaN in a row that has a missing value.
        """
        link = self._output_link(which)
        extras = {"offset": offset, "exposure": exposure, "groups": groups, "exog_re": exog_re}
        cases = self._cases(data, marginal, effects, extras)
        return pd.Series(cases.place(self._predicted(cases.targets, link, marginal)), cases.index)

    def get_prediction(
        self,
        data: Any = None,
        which: str = "mean",
        marginal: bool = False,
        method: str = "wald",
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        effects: bool = True,
        var_weights: Any = None,
        **options: Any,
    ) -> PredictionResults:
        """Predict each row, with intervals for its mean and for a future response.

        Parameters
        ----------
        data, which, marginal, offset, exposure, groups, exog_re, effects
            As for `predict`. An unseen group has its effect's distribution in the intervals.
        method : {"wald", "h", "c1", "c2", "c3", "bootstrap", "profile", "plugin"}
        var_weights : float or array_like, optional
            The weights of the future responses: for the binomial family, their trials. The
            default is what `data` holds in the fit's columns, or else 1.
        **options
            `draws`, `seed`, `n_jobs` and `progress`, for the methods that sample.

        Returns
        -------
        PredictionResults
        """
        link, method = self._output_link(which), check_choice("method", method, METHODS)
        if marginal and method in ("profile", "plugin"):
            raise ModelError(
                f"method={method!r} has no interval for a marginal prediction, which is a function "
                'of the parameters alone. Use "wald", "h" or "bootstrap".'
            )
        extras = {"offset": offset, "exposure": exposure, "groups": groups, "exog_re": exog_re}
        cases = self._cases(data, marginal, effects, extras)
        if var_weights is not None:
            cases = cases.with_weights(var_weights)
        intervals, family = self._intervals(method, **options), self.model.family
        values = self._predicted(cases.targets, link, marginal)
        source = Source(cases, intervals, family, link)
        if not marginal:
            return PredictionResults(
                values, source, source.conditional(self._wald.estimates(cases.targets))
            )
        if isinstance(intervals, WaldIntervals):
            errors = marginal_errors(self._wald, cases.targets, link)
            return PredictionResults(values, source, source.normal(values, errors))
        theta, weights = self._theta_sample(method, **options)
        return PredictionResults(values, source, source.sampled(self._problem, theta, weights))

    def _output_link(self, which: str) -> Link:
        """Give the link whose inverse turns η into what was asked for."""
        is_linear = _IS_LINEAR[check_choice("which", which, _IS_LINEAR)]
        return Identity() if is_linear else self.model.family.link

    def _predicted(self, targets: Targets, link: Link, marginal: bool) -> Array:
        if not marginal:
            with np.errstate(all="ignore"):
                return link.inverse(self._wald.estimates(targets))
        values = marginal_values(self._problem, targets, self._estimate.theta[:, None], link)[:, 0]
        if count := np.count_nonzero(~np.isfinite(values)):
            warn(
                f"The marginal mean does not exist in {count:,} of {len(values):,} rows: under the "
                f"{link.name} link, the effects reach means so large that their average is "
                "infinite. Use effects=False for the mean at v = 0.",
                ApproximationWarning,
            )
        return values

    def _cases(self, data: Any, marginal: bool, effects: bool, extras: dict[str, Any]) -> Cases:
        if marginal and not effects:
            raise ModelError(
                "marginal=True averages over the effects and effects=False sets them to 0. "
                "Choose one."
            )
        if data is None:
            if given := [name for name, value in extras.items() if value is not None]:
                raise ModelError(f"{given[0]}= describes new rows, so pass their `data` with it.")
            cases = Cases.of_fit(self._problem)
        else:
            encode = self.model._encoder.encode
            rows = encode(data, effects=effects and not marginal, slopes=effects, **extras)
            if marginal:
                rows = self._with_own_variances(rows, data, extras)
            cases = Cases.of_table(self._problem, rows)
        groupings = cases.targets.groupings if effects else {}
        targets = replace(cases.targets, groupings=groupings, is_fresh=marginal)
        return replace(cases, targets=targets)

    def _with_own_variances(self, rows: NewRows, data: Any, extras: dict[str, Any]) -> NewRows:
        """Where the variance of v differs by level, find each row's level if the table tells it."""
        differs = [
            g.dispersion is not None or not isinstance(g.structure, AR1 | None)
            for g in self._design.groupings
        ]
        groupings = list(rows.groupings)
        with suppress(DataError):
            located = self.model._encoder.encode(data, **extras) if any(differs) else rows
            for index in np.flatnonzero(differs):
                codes = groupings[index].codes.copy()
                codes[located.complete[rows.complete]] = located.groupings[index].codes
                groupings[index] = replace(groupings[index], codes=codes)
        return replace(rows, groupings=tuple(groupings))
