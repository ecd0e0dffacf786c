"""Predictions for the fitted rows or for a new table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from hglm._support.options import check_choice
from hglm.errors import ModelError
from hglm.inference.prediction import Prediction
from hglm.results.backend import Rows
from hglm.results.estimates import DesignEstimates
from hglm.results.intervals import Limits
from hglm.results.options import METHODS
from hglm.results.prediction_results import PredictionResults

_SYNONYMS = {"linear": None, "response": "mean", "link": None}


class Predicting(DesignEstimates, Limits):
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
        effects: bool | Sequence[str] = True,
    ) -> pd.Series | pd.DataFrame:
        """Predict each row.

        Parameters
        ----------
        data : table or array, optional
            New rows; for a model without a formula, their `exog`. The default is the rows that
            were fitted.
        which : {"mean", "linear", "conditional", "zero"}
            The mean of the response, or the linear predictor; "response" and "link" mean the same.
            With `zero_inflation` or `hurdle` the mean counts the zeros, and is the "conditional"
            mean of the other part times one less the chance of a "zero". In a survival model
            "mean" is the relative hazard exp(η); for chances of survival use `predict_survival`.
        marginal : bool
            Whether to average over the distribution of the random effects. It needs no groups.
        offset, exposure : str or array_like, optional
            For the new rows. A column that the fit named is read from `data` without being asked.
            Each takes the place of the fit's option of the same name, never of `offset(...)`.
        groups, exog_re : array_like, optional
            For the new rows of a model without a formula.
        effects : bool or list of str
            With False every effect is 0, as it is for an unseen group. It needs no groups, and no
            variable that only a random slope uses. A list names the groups whose effects are kept.

        Returns
        -------
        Series or DataFrame
            With the index of `data`, and NaN in a row that has a missing value. In place of a mean,
            an ordinal response has a column of probabilities for each level.
        """
        prediction = self._prediction(which, marginal)
        described = {"offset": offset, "exposure": exposure, "groups": groups, "exog_re": exog_re}
        described |= {"marginal": marginal} | self._effects_option(effects)
        rows = self._rows(prediction, data, described)
        return rows.answer(prediction.values, prediction.quantity.labels)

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
        effects: bool | Sequence[str] = True,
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
        prediction = self._prediction(which, marginal)
        method = check_choice("method", method, METHODS)
        if marginal and method in ("profile", "plugin"):
            raise ModelError(
                f"method={method!r} has no interval for a marginal prediction, which is a function "
                'of the parameters alone. Use "wald", "h" or "bootstrap".'
            )
        if method == "profile" and prediction.quantity.place is None:
            raise ModelError(
                "method='profile' has no interval for this prediction, which depends on more than "
                'one linear predictor or threshold. Use "h" or "wald", or which="linear".'
            )
        described = {"offset": offset, "exposure": exposure, "groups": groups, "exog_re": exog_re}
        described |= {"marginal": marginal, "var_weights": var_weights}
        described |= self._effects_option(effects)
        results = self._for_targets(method)
        rows = results._rows(prediction, data, described)
        intervals = results._intervals(method, **options)
        return PredictionResults(rows, prediction, self._wald, intervals)

    def _prediction(self, which: str, marginal: bool) -> Prediction:
        family = self.model.family
        names = {name: name for name in family.quantities()} | _SYNONYMS
        return Prediction(family, names[check_choice("which", which, names)], marginal)

    def _rows(self, prediction: Prediction, data: Any, described: dict[str, Any]) -> Rows:
        described = described | {"predictors": prediction.quantity.place != 0}
        return self.model._backend.rows(self._fit.posterior, data, described)
