"""Residuals, simulation, refitting, and tests of overdispersion and of excess zeros."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hglm._support import limits
from hglm._support.options import check_choice, whole_number
from hglm._support.typing import Array
from hglm.design.rows import observation_rows, source_rows, with_response
from hglm.errors import DataError, LimitError, ModelError
from hglm.families import Response
from hglm.families.response import INFINITE_VARIANCE, or_one
from hglm.fitting.specification import check_design
from hglm.formula import Encoder
from hglm.inference.simulation_tests import (
    OverdispersionTest,
    ZeroInflationTest,
    overdispersion_test,
    zero_inflation_test,
)
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.problem import Counts
from hglm.likelihood.targets import Targets
from hglm.results.backend import Backend, MemoryBackend
from hglm.results.influence import Influence

_LEAST_TAIL = 2.0**-53  # the spacing of doubles just below 1
_SIMULATIONS = "simulation"  # the name of the columns that `simulate` gives


class Checking(Influence):
    """Checks of the model against the data."""

    @property
    def resid(self) -> pd.Series:
        """The response less its fitted mean given v̂: the same as `resid_response`."""
        return self.resid_response

    @property
    def resid_response(self) -> pd.Series:
        """The response less its fitted mean given v̂; in proportions for the binomial family.

        For a survival response they are the martingale residuals.
        """
        return self._by_row(lambda posterior, rows: posterior.residuals(rows))

    @property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals given v̂. As in a GLM, they are not divided by a √φ that scales y."""
        return self._by_row(partial(_pearson_residuals, self._residual_scale))

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed roots of each row's deviance given v̂, not divided by a √φ that scales y.

        With `zero_inflation` or `hurdle`, the saturated model frees the chance of a zero too.
        """
        return self._by_row(partial(_deviance_residuals, self._residual_scale))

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
        return self._by_row(partial(quantile_residuals, whole_number("seed", seed, least=0)))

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
            response comes as proportions of the same trials, or as 0 and 1, and an ordinal one as
            its levels. A survival response has the two columns `time` and `event` under each
            draw. A row of frequency f comes f times. For a Dask fit the table is lazy.
        """
        effects = check_choice("effects", effects, ("new", "same"))
        nsim, seed = whole_number("nsim", nsim, least=1), whole_number("seed", seed, least=0)
        question = partial(_simulate, nsim, effects, seed)
        return self.model._backend.by_observation(self._fit.posterior, question)

    def refit(self, response: Any) -> Self:
        """Fit the same model, by the same method, to another response.

        Parameters
        ----------
        response : array_like, Series or DataFrame
            A value for each row that was used, such as a column of `simulate()`. A pandas object
            is matched by its index. A binomial response may be proportions of the same trials,
            the two labels, or two columns of successes and failures. A survival response is two
            columns, of times and events; the rows keep their starts and strata. A Dask fit also
            takes a Dask Series or DataFrame that has the partitions and the index of its table.

        Returns
        -------
        HGLMResults
        """
        backend = self.model._backend.with_lazy_response(response)
        backend = backend or self._gathered("refit() with a response in memory")._renewed(response)
        results: Self = self.model._refit(backend, self._estimate.recipe, self.reml)
        return results

    def _renewed(self, response: Any) -> Backend:
        design, backend = self._problem.whole("refit()"), self.model._backend
        y, trials = backend.encoder.response(self._aligned(response, design.index))
        n_rows = len(design.response)
        if len(y) != n_rows and len(y) != self.nobs:
            raise DataError(
                f"The new response has {len(y):,} values, but the fit used {n_rows:,} rows. Give "
                "one for each row of results.fittedvalues, or a Series with the table's index."
            )
        renewed = with_response(design, y, trials)
        encoder = backend.encoder.on_rows(source_rows(design, renewed))
        check_design(renewed, backend.family, backend.effects)
        return MemoryBackend(renewed, encoder, backend.family, backend.effects, self._problem)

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
        family, counts = self.model.family, self._problem.counts
        if family.is_survival:
            raise ModelError(
                "Survival times show overdispersion as a frailty. Compare the fits with and "
                "without a random intercept by hglm.anova."
            )
        if family.estimates_scale:
            raise ModelError(
                f"The {family.name} family estimates its own scale, so it cannot be overdispersed. "
                "The test is for the poisson, binomial and exponential families."
            )
        if _is_binary(family, counts):
            raise ModelError(
                "A response of 0 and 1 cannot be overdispersed: its mean fixes its variance. Sum "
                "the rows that share their covariates into cbind(successes, failures)."
            )
        for grouping, n_levels in zip(self._outline.groupings, counts.n_levels, strict=True):
            if grouping.structure is None and n_levels == self.nobs:
                raise ModelError(
                    f"{grouping.name!r} has an effect for each row, which already models "
                    "overdispersion. Compare the fits with and without it by hglm.anova."
                )
        nsim, rng = whole_number("nsim", nsim, least=1), stream(seed, "overdispersion")
        return overdispersion_test(self._problem, self._estimate.theta, nsim, rng, progress)

    def test_zero_inflation(
        self, nsim: int = 199, seed: int = 0, *, progress: bool = True
    ) -> ZeroInflationTest:
        """Test whether the response has more zeros than its family and the random effects allow.

        The number of zeros, over the number that the fit expects given v̂, is compared with its
        values in data that are drawn from the model and fitted again. Overdispersion gives extra
        zeros too, so test a negative binomial fit before you add `zero_inflation`.

        Parameters
        ----------
        nsim, seed, progress
            As for `test_overdispersion`.

        Returns
        -------
        ZeroInflationTest
            With `zeros`, `fitted_zeros`, `statistic`, `expected`, `pvalue` and `nsim`.
        """
        family, counts = self.model.family, self._problem.counts
        is_count = family.takes_zeros and not (family.levels or family.is_survival)
        if not is_count or _is_binary(family, counts):
            raise ModelError(
                "The test is for counts, successes in several trials, and Tweedie amounts. For "
                "zeros among gamma or beta responses, use hurdle."
            )
        if "zero" in self._outline.predictors:
            raise ModelError(
                "This fit has a model for its zeros, which matches their number. Test the fit "
                "without it, or compare the two by hglm.anova or AIC."
            )
        nsim, rng = whole_number("nsim", nsim, least=1), stream(seed, "zeros")
        return zero_inflation_test(self._problem, self._estimate.theta, nsim, rng, progress)

    @property
    def _residual_scale(self) -> float:
        """The φ that residuals are not divided by."""
        family = self.model.family
        return self.scale if family.residuals_keep_scale and family.has_residual_scale else 1.0

    def _aligned(self, response: Any, fitted: pd.Index) -> Any:
        """Put a labelled response in the order of the fitted rows."""
        if not isinstance(response, pd.Series | pd.DataFrame):
            return response
        is_simulated = response.ndim == 2 and response.columns.names[0] == _SIMULATIONS
        if is_simulated and response.columns.get_level_values(0).nunique() > 1:
            raise DataError("refit takes one response. Pass one column of simulate(), as draws[0].")
        given = response.index
        if given.equals(fitted):
            return response
        used = self.model._backend.encoder.used
        if used is not None and len(given) == len(used) and given[used].equals(fitted):
            return response.iloc[used]
        if given.is_unique and fitted.is_unique and fitted.isin(given).all():
            is_repeated = isinstance(given, pd.RangeIndex) and len(fitted) < len(given) == self.nobs
            return response if is_repeated else response.reindex(fitted)
        if isinstance(given, pd.RangeIndex) or len(given) == self.nobs != len(fitted):
            return response
        raise DataError(
            "The index of the new response does not match the rows of the fit. Give it the "
            "table's index, or pass an array in the order of results.fittedvalues."
        )


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Start random numbers that cannot repeat those behind the user's own simulated data."""
    return np.random.default_rng([whole_number("seed", seed, least=0), *purpose.encode()])


def _stream_of(posterior: DesignPosterior, seed: int, purpose: str) -> np.random.Generator:
    return stream(seed + (posterior.part << 64), purpose)


def _simulate(
    nsim: int, effects: str, seed: int, encoder: Encoder, posterior: DesignPosterior
) -> pd.DataFrame:
    rows = observation_rows(posterior.design)
    if nsim * len(rows) > limits.DESIGN_CELLS:
        raise LimitError(
            f"{nsim:,} responses of {len(rows):,} rows are past the limit of "
            f"{limits.DESIGN_CELLS:,} values. Draw fewer at a time, with different seeds."
        )
    parts = ["time", "event"] * posterior.family.is_survival
    rng = _stream_of(posterior, seed, "simulate")
    draws = np.empty((nsim, len(rows), 2) if parts else (nsim, len(rows)))
    for draw in draws:
        draw[:] = posterior.simulate(rng, keep_effects=effects == "same")
    columns = pd.RangeIndex(nsim, name=_SIMULATIONS)
    outcome, index = encoder.outcome, posterior.design.index[rows]
    if parts:
        both = pd.MultiIndex.from_product([columns, parts])
        table = pd.DataFrame(np.hstack(list(draws)), index, both)
        return table.astype(dict.fromkeys(both[1::2], int))
    if outcome.ordinal_levels is None:
        return pd.DataFrame(draws.T, index=index, columns=columns)
    return pd.DataFrame(dict(enumerate(map(outcome.decode, draws))), index, columns)


def _is_binary(family: Response, counts: Counts) -> bool:
    return family.has_trials and counts.n_trials == counts.n_observations


def _given(posterior: DesignPosterior, rows: Targets) -> tuple[Array, Array, list[Array]]:
    return or_one(rows.var_weights), *posterior.arguments(rows)


def _pearson_residuals(scale: float, posterior: DesignPosterior, rows: Targets) -> Array:
    variance = posterior.family.response_variance(*_given(posterior, rows)) / scale
    if posterior.family.has_outliers and np.isinf(variance).any():
        raise ModelError(INFINITE_VARIANCE + " Use resid_quantile() or resid_response.")
    deviation = np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    return np.asarray(posterior.residuals(rows) / deviation)


def _deviance_residuals(scale: float, posterior: DesignPosterior, rows: Targets) -> Array:
    deviance = posterior.family.scaled_deviance(posterior.design.response, *_given(posterior, rows))
    return np.asarray(np.sign(posterior.residuals(rows)) * np.sqrt(scale * deviance))


def quantile_residuals(seed: int, posterior: DesignPosterior, rows: Targets) -> Array:
    """Give those of the fitted rows of one part."""
    family, given = posterior.family, (posterior.design.response, *_given(posterior, rows))
    below, above = family.probability_below(*given), family.distribution_function(*given)
    shares = _stream_of(posterior, seed, "resid").random(len(below))
    chances = np.clip(below + shares * (above - below), _LEAST_TAIL, 1 - _LEAST_TAIL)
    return np.asarray(special.ndtri(chances))
