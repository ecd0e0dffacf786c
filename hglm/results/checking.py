"""Residuals, simulation, refitting and overdispersion."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._support import limits
from hglm._support.options import check_choice, whole_number
from hglm._support.typing import Array
from hglm.errors import DataError, LimitError, ModelError
from hglm.inference.overdispersion import OverdispersionTest, overdispersion_test
from hglm.inference.simulate import observation_rows, simulate_response, stream, with_response
from hglm.results.influence import Influence

if TYPE_CHECKING:
    from hglm.results import HGLMResults

_LEAST_TAIL = 2.0**-53  # the gap below 1 in double precision
_SIMULATIONS = "simulation"  # the name of the columns that `simulate` gives


class Checking(Influence):
    """Checks of the model against the data."""

    @property
    def resid(self) -> pd.Series:
        """The response less its fitted mean given v̂: the same as `resid_response`."""
        return self.resid_response

    @property
    def resid_response(self) -> pd.Series:
        """The response less its fitted mean given v̂; in proportions for the binomial family."""
        return self._design.response - self.fittedvalues

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals given v̂. As in statsmodels and lme4, they are not divided by √φ."""
        shape, weights = self._shape_and_weights()
        variance = self.model.family.variance(self.fittedvalues.to_numpy(), shape) / weights
        return self.resid_response / np.sqrt(np.maximum(variance, np.finfo(float).tiny))

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed roots of each row's deviance given v̂, not divided by √φ."""
        y, mean = self._design.response, self.fittedvalues.to_numpy()
        deviance = self.model.family.deviance(y, mean, *self._shape_and_weights())
        return np.sign(self.resid_response) * np.sqrt(deviance)

    def resid_quantile(self, seed: int = 0) -> pd.Series:
        """Give randomised quantile residuals, which are near standard normal in any family.

        They are conditional on v̂, so they spread a little less than the normal where the groups
        are small. They stop at ±8.2, where probabilities run out of digits.

        Parameters
        ----------
        seed : int
            Fixes where a count falls within its step of the distribution function.

        Returns
        -------
        Series
        """
        family, design = self.model.family, self._design
        given = design.response, self.fittedvalues.to_numpy(), self._scales, design.var_weights
        below, above = family.cdf_below(*given), family.cdf(*given)
        probability = below + stream(seed, "resid").random(len(below)) * (above - below)
        normal = special.ndtri(np.clip(probability, _LEAST_TAIL, 1 - _LEAST_TAIL))
        return pd.Series(normal, index=design.index)

    def simulate(self, nsim: int = 1, effects: str = "new", seed: int = 0) -> pd.DataFrame:
        """Draw responses from the fitted model.

        Parameters
        ----------
        nsim : int
            How many responses to draw.
        effects : {"new", "same"}
            Whether to draw new random effects for each, or keep v̂.
        seed : int
            Fixes the draws.

        Returns
        -------
        DataFrame
            A column for each draw, ready for `refit`, on the scale of `fittedvalues`: a binomial
            response comes as proportions of the same trials, or as 0 and 1. A row of frequency f
            comes f times.
        """
        effects = check_choice("effects", effects, ("new", "same"))
        nsim, rows = whole_number("nsim", nsim, least=1), observation_rows(self._design)
        if nsim * len(rows) > limits.DESIGN_CELLS:
            raise LimitError(
                f"{nsim:,} responses of {len(rows):,} rows are past the limit of "
                f"{limits.DESIGN_CELLS:,} values. Draw fewer at a time, with different seeds."
            )
        rng, draws = stream(seed, "simulate"), np.empty((nsim, len(rows)))
        z = self._wald.mode.z[:, 0] if effects == "same" else None
        for draw in draws:
            draw[:], _ = simulate_response(self._problem, self._estimate.theta, rng, z)
        columns = pd.RangeIndex(nsim, name=_SIMULATIONS)
        return pd.DataFrame(draws.T, index=self._design.index[rows], columns=columns)

    def refit(self, response: Any) -> HGLMResults:
        """Fit the same model, by the same method, to another response.

        Parameters
        ----------
        response : array_like, Series or DataFrame
            A value for each row that was used, such as a column of `simulate()`. A pandas object
            is matched by its index. A binomial response may be proportions of the same trials,
            the two labels, or two columns of successes and failures.

        Returns
        -------
        HGLMResults
        """
        model, recipe = self.model, self._estimate.recipe
        y, trials = model._encoder.response(self._aligned(response))
        n_rows = len(self._design.response)
        if len(y) != n_rows and len(y) != self.nobs:
            raise DataError(
                f"The new response has {len(y):,} values, but the fit used {n_rows:,} rows. Give "
                "one for each row of results.fittedvalues, or a Series with the table's index."
            )
        design = with_response(self._design, y, trials)
        like = self._problem if design.fixed is self._design.fixed else None
        new = model._from_design(
            design, model._encoder, model.family, model.random_dist, model.formula, like
        )
        options = recipe.method, self.reml, recipe.draws, recipe.proposal, recipe.seed
        return new.fit(*options, collapse=recipe.collapse)

    def test_overdispersion(
        self, nsim: int = 199, seed: int = 0, *, progress: bool = True
    ) -> OverdispersionTest:
        """Test whether the response varies more than its family and the random effects allow.

        Pearson's statistic is compared with its values in data that are drawn from the model and
        fitted again. The simulation stops early once the p-value is clearly above 0.1.

        Parameters
        ----------
        nsim : int
            The most replicates. The p-value cannot be below 1 / (nsim + 1).
        seed : int
            Fixes the replicates.
        progress : bool
            Whether a slow run shows a progress bar.

        Returns
        -------
        OverdispersionTest
            With `statistic`, `expected`, `pvalue` and `nsim`.
        """
        family, design = self.model.family, self._design
        if family.has_scale:
            raise ModelError(
                f"The {family.name} family estimates its own scale, so it cannot be overdispersed. "
                "The test is for the poisson, binomial and exponential families."
            )
        if family.name == "binomial" and (
            design.var_weights is None or design.var_weights.max() == 1
        ):
            raise ModelError(
                "A response of 0 and 1 cannot be overdispersed: its mean fixes its variance. Sum "
                "the rows that share their covariates into cbind(successes, failures)."
            )
        for grouping in design.groupings:
            if grouping.structure is None and len(grouping.levels) == self.nobs:
                raise ModelError(
                    f"{grouping.name!r} has an effect for each row, which already models "
                    "overdispersion. Compare the fits with and without it by hglm.anova."
                )
        nsim, rng = whole_number("nsim", nsim, least=1), stream(seed, "overdispersion")
        return overdispersion_test(self._problem, self._estimate, nsim, rng, progress)

    @property
    def _scales(self) -> Array | None:
        """φ for each row, or for all."""
        scales = self._wald.mode.joint.scale
        return None if scales is None else scales[:, 0]

    def _shape_and_weights(self) -> tuple[Array | None, Array | float]:
        """Give the φ that shapes the variance function, and each row's relative precision."""
        weights = 1.0 if self._design.var_weights is None else self._design.var_weights
        if self._scales is None or self.model.family.scale_may_vanish:
            return self._scales, weights
        return None, weights * self.scale / self._scales

    def _aligned(self, response: Any) -> Any:
        """Put a labelled response in the order of the fitted rows."""
        if not isinstance(response, pd.Series | pd.DataFrame):
            return response
        if response.ndim == 2 and response.columns.name == _SIMULATIONS and response.shape[1] > 1:
            raise DataError("refit takes one response. Pass one column of simulate(), as draws[0].")
        own, given = self._design.index, response.index
        if given.equals(own):
            return response
        used = self.model._encoder.used
        if used is not None and len(given) == len(used) and given[used].equals(own):
            return response.iloc[used]
        if given.is_unique and own.is_unique and own.isin(given).all():
            is_repeated = isinstance(given, pd.RangeIndex) and len(own) < len(given) == self.nobs
            return response if is_repeated else response.reindex(own)
        if isinstance(given, pd.RangeIndex) or len(given) == self.nobs != len(own):
            return response
        raise DataError(
            "The index of the new response does not match the rows of the fit. Give it the "
            "table's index, or pass an array in the order of results.fittedvalues."
        )
