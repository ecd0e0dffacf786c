"""How much each level of a group moves the coefficients."""

from __future__ import annotations

from functools import partial
from operator import methodcaller

import numpy as np
import pandas as pd

from hglm._support.options import check_choice
from hglm._support.typing import Array
from hglm.errors import ConvergenceWarning, ModelError, warn
from hglm.inference.deletion import deletion_refits
from hglm.inference.freedom import of_working_model
from hglm.likelihood.conditional import DesignPosterior
from hglm.results.estimates import DesignEstimates

_MOST_REFITS = 50  # levels


class Influence(DesignEstimates):
    """Deletion diagnostics."""

    def influence(
        self, group: str | None = None, method: str = "auto", *, progress: bool = True
    ) -> pd.DataFrame:
        """Measure how far the coefficients move when each level's rows are left out.

        Parameters
        ----------
        group : str, optional
            The default is every group in turn.
        method : {"auto", "refit", "one-step"}
            "refit" fits the model again without each level. "one-step" takes one Newton step with
            the variances held. "auto" refits for a group of at most 50 levels.
        progress : bool
            Whether slow refits show a progress bar.

        Returns
        -------
        DataFrame
            A row for each level: `group`, `level`, `nobs`, `cooks_d`, then `dfb_<name>` for each
            coefficient, and the `method` that was used. With d = β̂ − β̂₍₋ₗ₎, Cook's distance is
            d′Cov(β̂)⁻¹d / p and DFBETAS is d over the standard errors, both from the full fit.
        """
        method = check_choice("method", method, ("auto", "refit", "one-step"))
        groupings = self._outline.groupings
        indices = [i for i in self._group_indices(group) if not groupings[i].is_smooth]
        if not indices or self.fe_params.empty:
            raise ModelError(
                "influence measures how each level of a group moves the coefficients, so it needs "
                "a random term and a fixed one."
            )
        if self.bse_fe.isna().any():
            raise ModelError(
                f"{list(self.bse_fe.index[self.bse_fe.isna()])} have no standard errors to measure "
                "influence by. The summary's notes say why."
            )
        return pd.concat([self._influence(i, method, progress) for i in indices], ignore_index=True)

    def _influence(self, index: int, method: str, progress: bool) -> pd.DataFrame:
        problem, posterior, parameters = self._problem, self._fit.posterior, self._fit.parameters
        grouping, levels = self._outline.groupings[index], posterior.levels(index)
        if method == "auto":
            is_few = problem.counts.n_seen[index] <= _MOST_REFITS and problem.can_gather
            method = "refit" if is_few or self._outline.visits else "one-step"
        if method == "refit":
            changes = deletion_refits(problem, self._estimate, index, progress)
        else:
            steps = of_working_model(posterior, methodcaller("deletion_steps", index))
            changes = posterior.by_level(index, steps)
        if len(lost := levels[np.isnan(changes).any(axis=1)]):
            warn(
                f"The coefficients cannot be estimated without the levels {lost[:10].tolist()} of "
                f"{grouping.name!r}, so their influence is NaN: the fit depends on each of them.",
                ConvergenceWarning,
            )
        p = parameters.n_coefficients
        precision = np.linalg.pinv(self._wald.covariance[:p, :p], hermitian=True)
        scaled = parameters.unit * changes @ parameters.basis.T / self.bse_fe.to_numpy()
        counts = posterior.by_level(index, partial(_count_observations, index))
        columns = {
            "group": grouping.name,
            "level": levels.to_flat_index(),
            "nobs": counts if (counts % 1).any() else counts.astype(int),
            "cooks_d": ((changes @ precision) * changes).sum(axis=1) / p,
            **{f"dfb_{name}": d for name, d in zip(self.fe_params.index, scaled.T, strict=True)},
            "method": method,
        }
        return pd.DataFrame(columns)


def _count_observations(index: int, posterior: DesignPosterior) -> Array:
    grouping = posterior.design.groupings[index]
    return np.bincount(grouping.codes, posterior.design.freq_weights, len(grouping.levels))
