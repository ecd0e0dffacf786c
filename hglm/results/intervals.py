"""Intervals for the parameters and the random effects, by any method."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from hglm._support.options import check_alpha, check_choice
from hglm._support.typing import Array
from hglm.errors import ImproperError, ModelError
from hglm.inference.profile.intervals import ProfileIntervals
from hglm.inference.protocol import Intervals
from hglm.inference.wald_intervals import WaldIntervals
from hglm.likelihood.posterior import LocalPosterior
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
            `draws`, `seed`, `n_jobs` and `progress`, for the methods that sample. "profile" takes
            `progress` too.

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
            The default is every group, one after another, but no smooth.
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
        if (results := self._for_targets(method)) is not self:
            return results.ranef(group, scale, method, alpha, **options)
        indices = self._group_indices(group)
        if not indices:
            return pd.DataFrame(columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[3:], float))
        try:
            intervals = self._intervals(method, **options)
            tables = [self._effects_table(index, scale, intervals, alpha) for index in indices]
        except ImproperError as reason:
            reason.warn_instead()
            tables = [self._effects_table(index, scale, None, alpha) for index in indices]
        if len({str(table["level"].dtype) for table in tables}) > 1:  # or 7 would become 7.0
            tables = [table.astype({"level": object}) for table in tables]
        return pd.concat(tables, ignore_index=True)

    def _intervals(self, method: str, **options: Any) -> Intervals:
        method = check_interval_method(method, options)
        if method == "wald":
            return WaldIntervals(self._wald)
        if method == "profile":
            self._profile.progress = bool(options.get("progress", True))
            return self._profile
        return self._confidence(method, **options)

    def _for_targets(self, method: str) -> Self:
        """A profile searches again for every effect or row, so it cannot go to the partitions."""
        is_profile = method == "profile"
        return self._gathered('method="profile" for an effect or a row') if is_profile else self

    @cached_property
    def _profile(self) -> ProfileIntervals:
        return ProfileIntervals(self._fit)

    def _effects_table(
        self, index: int, scale: str, intervals: Intervals | None, alpha: float
    ) -> pd.DataFrame:
        posterior = self._fit.posterior
        group, levels = posterior.groups[index], posterior.levels(index)
        values = posterior.by_level(index, partial(_effect_limits, index, intervals, alpha))
        if scale == "u":
            for term, effect in zip(values.swapaxes(0, 1), group.scales, strict=True):
                with np.errstate(over="ignore"):
                    term[:, 1] *= effect.u_slope(term[:, 0])
                    term[:, [0, 2, 3]] = effect.to_u(term[:, [0, 2, 3]])
        labels = {
            "group": group.name,
            "level": levels.to_flat_index().repeat(len(group.terms)),
            "term": list(group.terms) * len(levels),
        }
        numbers = values.reshape(-1, values.shape[2]).T + 0.0
        return pd.DataFrame(labels | dict(zip(_COLUMNS[3:], numbers, strict=True)))


def _effect_limits(
    index: int, intervals: Intervals | None, alpha: float, posterior: LocalPosterior
) -> Array:
    """Give each effect's estimate, standard error and limits, as (levels, terms, 4)."""
    modes = posterior.effect_modes(index)
    band = np.full((3, modes.size), np.nan)
    if intervals is not None:
        band = intervals.targets(posterior, posterior.effects(index), alpha)
    return np.dstack([modes, *band.reshape(3, *modes.shape)])
