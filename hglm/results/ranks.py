"""League tables of a group's levels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hglm._support.options import check_alpha, position
from hglm.errors import ModelError
from hglm.inference.ranks import rank_distribution
from hglm.results.confidence import Confidence
from hglm.results.options import check_interval_method

_DIGITS = 8  # to which the effects of levels with the same data agree


class Ranking(Confidence):
    """Ranks of the random effects."""

    def ranks(
        self,
        group: str,
        term: str | None = None,
        method: str = "h",
        alpha: float = 0.05,
        **options: Any,
    ) -> pd.DataFrame:
        """Rank a group's levels by their effects, from 1 for the lowest, with intervals.

        The effects are drawn together from the h-confidence and ranked in each draw, so the
        intervals allow for the errors of all the other levels and of the parameters.

        Parameters
        ----------
        group : str
        term : str, optional
            Which of the group's effects to rank. The default is its intercept, or its only one.
        method : {"h", "c1", "c2", "c3", "bootstrap", "plugin"}
        alpha : float
            One less the level of each interval.
        **options
            `draws`, `seed`, `n_jobs` and `progress`, as for `h_confidence`.

        Returns
        -------
        DataFrame
            A row for each level, from the lowest: the `estimate` v̂, its `rank`, which ties share,
            the `mean_rank` over the draws, the `lower` and `upper` limits of the rank, and the
            confidence that the level is the `lowest` and the `highest`.

        Examples
        --------
        >>> import hglm
        >>> data = hglm.datasets.load("sleepstudy")
        >>> table = hglm.hglm("Reaction ~ Days + (1|Subject)", data).fit().ranks("Subject")
        >>> table.loc[337, ["rank", "upper"]].tolist()
        [18.0, 18.0]
        """
        alpha, index = check_alpha(alpha), self._group_index(group)
        posterior = self._fit.posterior
        terms = posterior.groups[index].terms
        if posterior.groups[index].is_smooth:
            raise ModelError(f"{group} is a curve, and has no levels to rank. See smooth().")
        if term is None and len(terms) > 1 and "Intercept" not in terms:
            raise ModelError(f"Say which effect of {group!r} to rank: term= one of {list(terms)}.")
        default = "Intercept" if "Intercept" in terms else terms[0]
        column = position("term", default if term is None else term, terms)
        check_interval_method(method, options)
        confidence = self.h_confidence(method, **options)
        draws, effects = confidence._joint_draws
        weights = confidence._distribution.sample.weights[draws]
        estimates = self.random_effects[posterior.groups[index].name].iloc[:, column]
        tied = (estimates / (estimates.abs().max() or 1)).round(_DIGITS)
        table = pd.DataFrame({"estimate": estimates, "rank": tied.rank()})
        table = table.assign(**rank_distribution(effects[index][:, column], weights, alpha))
        if table.index.nlevels == 1:
            table = table.rename_axis(group)
        return table.iloc[np.lexsort([table["mean_rank"], table["rank"]])]
