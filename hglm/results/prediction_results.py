"""Predictions with their intervals, laid out on the rows of the user's table."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.options import Checked, check_alpha
from hglm._support.typing import Array
from hglm.inference.prediction import Prediction, observation_limits
from hglm.inference.protocol import Intervals
from hglm.inference.wald import Wald
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.targets import Targets
from hglm.results.backend import Question, Rows

_OF_MEAN = ["mean_se", "mean_ci_lower", "mean_ci_upper"]
_OF_RESPONSE = ["obs_ci_lower", "obs_ci_upper"]


class PredictionResults(Checked):
    """Predictions with their standard errors and intervals, from `HGLMResults.get_prediction`.

    For rows on Dask, each array or table is a lazy Dask collection instead. For an ordinal response
    each value is a chance for every level, along a second axis or a second level of the columns.

    Attributes
    ----------
    predicted_mean : ndarray
        The predictions, as `predict` gives them; also called `predicted`.
    row_labels : Index
        The index of the table that was predicted.

    Examples
    --------
    >>> import hglm
    >>> data = hglm.datasets.load("sleepstudy")
    >>> results = hglm.hglm("Reaction ~ Days + (1|Subject)", data).fit()
    >>> prediction = results.get_prediction({"Days": [5], "Subject": [308]})
    >>> prediction.predicted_mean.round().tolist()
    [344.0]
    >>> prediction.conf_int().round().tolist()  # for this subject's mean
    [[326.0, 363.0]]
    """

    def __init__(
        self, rows: Rows, prediction: Prediction, wald: Wald, intervals: Intervals
    ) -> None:
        self._rows, self._values, self.row_labels = rows, prediction.values, rows.index
        self._band = partial(prediction.band, wald, intervals)
        self._observations = partial(observation_limits, wald, intervals)
        self._levels = prediction.quantity.labels
        self._has_limits = prediction.family.levels is None and not prediction.family.is_survival
        self._bands: dict[float, Any] = {}
        self.predicted_mean = self.predicted = self._plain(rows.answer(self._values, self._levels))

    def __repr__(self) -> str:
        size = "lazy" if self.row_labels is None else f"{len(self.row_labels):,}"
        return f"<PredictionResults of {size} rows; see summary_frame()>"

    @property
    def se_mean(self) -> Array:
        """The standard error of each prediction less the mean that it predicts."""
        return self._plain(self._of_mean(next(iter(self._bands), 0.05))["mean_se"])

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
        ndarray of shape (rows, 2), or (rows, levels, 2)
        """
        alpha = check_alpha(alpha)
        if obs:
            return self._plain(self._rows.answer(partial(self._observations, alpha), _OF_RESPONSE))
        limits = self._plain(self._of_mean(alpha)[_OF_MEAN[1:]])
        is_plain = self._levels is None or self._rows.is_lazy
        return limits if is_plain else np.dstack(np.split(limits, 2, axis=1))

    def summary_frame(self, alpha: float = 0.05, obs: bool = True) -> pd.DataFrame:
        """Give the predictions and their limits as a table.

        Parameters
        ----------
        alpha : float
            One less the level.
        obs : bool
            With False the limits for a future response, which take longest, are left out. An
            ordinal response has none.

        Returns
        -------
        DataFrame
            With `mean`, `mean_se`, `mean_ci_lower`, `mean_ci_upper`, `obs_ci_lower` and
            `obs_ci_upper`.
        """
        alpha, obs = check_alpha(alpha), obs and self._has_limits
        names = self._columns(["mean", *_OF_MEAN, *_OF_RESPONSE * obs])
        if self._rows.is_lazy:  # one pass over the rows gives all
            band, observations = partial(self._band, alpha), partial(self._observations, alpha)
            questions: list[Question] = [self._values, band, observations]
            return self._rows.answer(partial(_stacked, questions[: 2 + obs]), names)
        columns = [self.predicted_mean, self._of_mean(alpha)]
        columns += [self.conf_int(alpha, obs=True)] if obs else []
        return pd.DataFrame(np.column_stack(columns), self.row_labels, pd.Index(names))

    def _of_mean(self, alpha: float) -> Any:
        if alpha not in self._bands:
            band = partial(self._band, alpha)
            self._bands[alpha] = self._rows.answer(band, self._columns(_OF_MEAN))
        return self._bands[alpha]

    def _columns(self, names: list[str]) -> list[Any]:
        return names if self._levels is None else list(product(names, self._levels))

    def _plain(self, table: Any) -> Array:
        values: Array = table if self._rows.is_lazy else table.to_numpy(copy=True)
        return values


def _stacked(questions: list[Question], posterior: DesignPosterior, rows: Targets) -> Array:
    return np.vstack([question(posterior, rows).reshape(-1, rows.size) for question in questions])
