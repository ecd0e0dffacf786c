"""Intervals for the parameters and the random effects, by any method."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hglm._support.options import check_alpha, check_choice
from hglm.errors import ModelError
from hglm.inference.hconfidence.propriety import ImproperError
from hglm.inference.profile import ProfileIntervals
from hglm.inference.protocol import Intervals
from hglm.inference.targets import Targets
from hglm.inference.wald_intervals import WaldIntervals
from hglm.results.confidence import Confidence
from hglm.results.options import METHODS, check_interval_method

_COLUMNS = ["group", "level", "term", "estimate", "se", "lower", "upper"]


class Limits(Confidence):
    """Intervals for θ and v."""

    def conf_int(self, alpha: float = 0.05, method: str = "wald", **options: Any) -> pd.DataFrame:
        """Give equal-tailed confidence intervals for all of `params`.

        Parameters
        ----------
        alpha : float
            One less the level: 0.05 gives 95% intervals.
        method : {"wald", "h", "c1", "c2", "c3", "bootstrap", "profile"}
            "h" is the h-confidence, which holds its level with few groups. Wald limits of a
            variance are formed on the log scale, and start at 0 where the estimate is 0.
        **options
            `draws`, `seed`, `n_jobs` and `progress`, for the methods that sample.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1, as in statsmodels.
        """
        alpha = check_alpha(alpha)
        if check_choice("method", method, METHODS) == "plugin":
            raise ModelError(
                'method="plugin" takes the parameters as known, so it has no intervals for them. '
                'Use "wald" or "h".'
            )
        limits = self._intervals(method, **options).parameters(alpha)
        return pd.DataFrame(np.column_stack(limits), index=self.params.index)

    def ranef(
        self,
        group: str | None = None,
        scale: str = "v",
        method: str = "h",
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Give the predicted random effects with their intervals, as a tidy table.

        Parameters
        ----------
        group : str, optional
            The default is every group, one after another.
        scale : {"v", "u"}
            v adds to the linear predictor. u is the effect on its own scale: exp(v) for a gamma or
            inverse gamma effect, expit(v) for a beta effect, and v itself for a normal one.
        method : {"h", "c1", "c2", "c3", "bootstrap", "profile", "wald", "plugin"}
        alpha : float
            One less the level.
        **options
            `draws`, `seed`, `n_jobs` and `progress`, for the methods that sample.

        Returns
        -------
        DataFrame
            With columns `group`, `level`, `term`, `estimate`, `se`, `lower` and `upper`. The
            estimate is v̂, or its u, whatever the method. On the u scale, `se` is that of v times
            du/dv. If the method has no proper distribution, as under separation or with too few
            groups, `se` and the limits are NaN, and a warning says why.
        """
        alpha, scale = check_alpha(alpha), check_choice("scale", scale, ("v", "u"))
        method = check_choice("method", method, METHODS)
        every = range(len(self._design.groupings))
        indices = every if group is None else [self._group_index(group)]
        if not indices:
            return pd.DataFrame(columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[3:], float))
        try:
            intervals = self._intervals(method, **options)
            tables = [self._effects_table(index, scale, intervals, alpha) for index in indices]
        except ImproperError as reason:
            reason.warn_instead()
            wald, blank = self._intervals("wald"), dict.fromkeys(_COLUMNS[4:], np.nan)
            tables = [self._effects_table(i, scale, wald, alpha).assign(**blank) for i in indices]
        if len({str(table["level"].dtype) for table in tables}) > 1:  # or 7 would become 7.0
            tables = [table.astype({"level": object}) for table in tables]
        return pd.concat(tables, ignore_index=True)

    def _intervals(self, method: str, **options: Any) -> Intervals:
        method = check_interval_method(method, options)
        if method == "wald":
            return WaldIntervals(self._wald)
        if method == "profile":
            return self._profile
        return self._confidence(method, **options)

    @cached_property
    def _profile(self) -> Intervals:
        return ProfileIntervals(self._wald)

    def _effects_table(
        self, index: int, scale: str, intervals: Intervals, alpha: float
    ) -> pd.DataFrame:
        grouping, targets = self._design.groupings[index], Targets.of_effects(self._problem, index)
        terms = grouping.columns.names
        values = np.stack([self._wald.estimates(targets), *intervals.targets(targets, alpha)])
        if scale == "u":
            for column, effect in enumerate(self._problem.effects[index]):
                own = values[:, column :: len(terms)]
                with np.errstate(over="ignore"):
                    own[1] *= effect.u_slope(own[0])
                    own[[0, 2, 3]] = effect.to_u(own[[0, 2, 3]])
        labels = {
            "group": grouping.name,
            "level": grouping.levels.to_flat_index().repeat(len(terms)),
            "term": list(terms) * len(grouping.levels),
        }
        return pd.DataFrame(labels | dict(zip(_COLUMNS[3:], values + 0.0, strict=True)))
