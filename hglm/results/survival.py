"""After a survival fit: curves, the baseline hazard, residuals and proportional hazards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._support import limits
from hglm._support.options import check_alpha, check_choice
from hglm._support.typing import Array
from hglm.design import Design
from hglm.errors import ConvergenceWarning, DataError, DataWarning, LimitError, ModelError, warn
from hglm.inference import survival
from hglm.inference.protocol import Intervals
from hglm.inference.wald import Wald
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.frailties import SurvivalPosterior
from hglm.likelihood.targets import Targets
from hglm.numerics.risk_sets import SAME_TIME
from hglm.results.backend import Question
from hglm.results.estimates import DesignEstimates
from hglm.results.intervals import Limits
from hglm.results.options import METHODS

_DEFAULT_TIMES = 200  # the most in a curve: more steps than this cannot be seen in a plot
_NO_HAZARD = 1e-100  # a cumulative hazard that stands for zero
_NO_VARIANCE = 1e-8  # of a score, relative to the largest


class Survival(DesignEstimates, Limits):
    """What a fit with `family="cox"` or `"weibull"` adds."""

    def predict_survival(
        self,
        data: Any,
        times: Any = None,
        *,
        marginal: bool = False,
        effects: bool | Sequence[str] = True,
        method: str = "wald",
        alpha: float = 0.05,
        offset: Any = None,
        groups: Any = None,
        exog_re: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Give each row's chance of surviving from time 0 to each of some times, with limits.

        The limits are pointwise, and allow for the errors of the coefficients, the variances, the
        baseline hazard and the frailties. Wald's are formed on the scale log(−log S).

        Parameters
        ----------
        data : table or array
            The covariates, strata and groups, which are taken to stay as they are.
        times : float or array_like, optional
            The default runs from 0 to the end of the follow-up: by even steps, or in a Cox model
            by the times of the events, or 200 of their quantiles. A Cox model says nothing past
            the end of a stratum's follow-up, and gives NaN there.
        marginal : bool
            With False the curve is that of the row's own group; a new group has the effect 0, and
            limits that span the groups. With True it is averaged over the groups.
        effects, offset, groups, exog_re
            As for `predict`.
        method : {"wald", "h", "c1", "c2", "c3", "bootstrap", "plugin"}
        alpha : float
            One less the level.
        **options
            `draws`, `seed`, `n_jobs` and `progress`, for the methods that sample.

        Returns
        -------
        DataFrame
            A line for each row and time, with the columns `row` (the label in `data`), `time`,
            `survival`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> import hglm
        >>> fit = hglm.hglm("Surv(time, status) ~ sex + (1|id)", hglm.datasets.load("kidney"),
        ...                 family="cox", random_dist="gamma").fit()
        >>> fit.predict_survival({"sex": [1, 2]}, 100, marginal=True)["survival"].round(2).tolist()
        [0.15, 0.58]
        """
        kept = self._effects_option(effects)
        posterior, alpha = self._survival("predict_survival()"), check_alpha(alpha)
        intervals = self._curve_intervals(method, options)
        described = {"offset": offset, "groups": groups, "exog_re": exog_re, "predictors": True}
        described |= {"marginal": marginal} | kept
        rows = self.model._backend.rows(self._fit.posterior, data, described)
        if rows.index is None:
            raise DataError(
                "predict_survival gives a line for each row and time, so it takes a table in "
                "memory. Pass data.compute(), or the few rows whose curves you want."
            )
        at = self._default_times(posterior) if times is None else _read_times(times)
        if len(rows.index) * len(at) > limits.DRAWS:
            raise LimitError(
                f"{len(rows.index):,} rows at {len(at):,} times are past the limit of "
                f"{limits.DRAWS:,} predictions. Ask for fewer at a time."
            )
        band = partial(_band, self._wald, times is not None, intervals, alpha)
        question = partial(_curves, at, band)
        values = rows.answer(question, range(4 * len(at))).to_numpy().reshape(-1, 4, len(at))
        hazard, error, lower, upper = _cumulative(values.transpose(1, 0, 2).reshape(4, -1))
        columns = {
            "row": rows.index.to_flat_index().repeat(len(at)),
            "time": np.tile(at, len(rows.index)),
            "survival": np.exp(-hazard),
            "se": error * np.exp(-hazard),
            "lower": np.exp(-upper),
            "upper": np.exp(-lower),
        }
        return pd.DataFrame(columns)

    def baseline_hazard(
        self, times: Any = None, *, method: str = "wald", alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """Give the baseline: the hazard where every covariate, offset and effect v is zero.

        For a Cox model it is Breslow's estimate, at the maximum of the marginal likelihood. For a
        Weibull model it includes the intercept, and the coefficients of the strata.

        Parameters
        ----------
        times : float or array_like, optional
            The default is the times of the events in each stratum.
        method, alpha, **options
            As for `predict_survival`.

        Returns
        -------
        DataFrame
            With `stratum` if there are strata, `time`, `hazard`, and `cumulative_hazard` with its
            `se`, `lower` and `upper`. A Cox model's `hazard` is its jump at that very time.
        """
        purpose = "baseline_hazard() without times" if times is None else "baseline_hazard()"
        posterior, alpha = self._survival(purpose, is_whole=times is None), check_alpha(alpha)
        follow_up = posterior.hazard.follow_up
        if times is None:
            risk = survival.risk_sets(posterior)
            strata, at = risk.strata, risk.times
        else:
            at = _read_times(times)
            strata = np.arange(follow_up.n_strata).repeat(len(at))
            at = np.tile(at, follow_up.n_strata)
        rows = replace(self._baseline_rows(posterior).subset(strata), times=at)
        intervals = self._curve_intervals(method, options)
        band = _band(self._wald, True, intervals, alpha, posterior, rows)
        cumulative, error, lower, upper = _cumulative(band)
        hazard = posterior.hazard.relative_hazard(posterior.baseline, strata, at)
        columns = {} if follow_up.levels is None else {"stratum": follow_up.levels[strata]}
        columns |= {"time": at, "hazard": cumulative * hazard, "cumulative_hazard": cumulative}
        return pd.DataFrame(columns | {"se": error, "lower": lower, "upper": upper})

    @property
    def resid_martingale(self) -> pd.Series:
        """Each row's events less its cumulative hazard, given v̂."""
        self._survival("resid_martingale")
        return self._by_row(lambda posterior, rows: posterior.residuals(rows))

    def resid_schoenfeld(self, scaled: bool = False) -> pd.DataFrame:
        """Give each event's covariates less their expected values among the rows then at risk.

        Each row at risk is weighted by its hazard, averaged over the effects given the data.

        Parameters
        ----------
        scaled : bool
            Whether to give Grambsch and Therneau's scaled residuals, β̂ + events · Cov(β̂) · r,
            whose trend in time follows that of the coefficient.

        Returns
        -------
        DataFrame
            A column for each coefficient, and a row for each event in the order of the table,
            indexed by its label there and its time.
        """
        posterior = self._survival("resid_schoenfeld()", is_whole=True)
        design, places = posterior.design, self._covariates(posterior)
        values = survival.schoenfeld_residuals(posterior, design.fixed.values[:, places])
        if scaled:
            covariance = self._wald.natural_covariance[np.ix_(places, places)]
            values = self._natural[places] + self._sample_size * values @ covariance
        is_event = design.response > 0
        keys = design.index.to_flat_index()[is_event], posterior.hazard.follow_up.stop[is_event]
        index = pd.MultiIndex.from_arrays(keys, names=["row", "time"])
        return pd.DataFrame(values, index, [design.fixed.names[place] for place in places])

    def test_proportional_hazards(self, transform: str | None = None) -> pd.DataFrame:
        """Test whether each term's coefficients change with time, as β + γ·g(t).

        It is Grambsch and Therneau's score test of γ = 0, as in R's `cox.zph`. With frailties the
        hazards are proportional within a group, and the test allows for estimating them.

        Parameters
        ----------
        transform : {"km", "rank", "log", "identity"}, optional
            What g is. The default is one less the Kaplan–Meier curve. A Weibull model has only
            "log", under which its shape changes with the covariates.

        Returns
        -------
        DataFrame
            The chi-squared `statistic`, `df` and `pvalue` of each term, and of all as `GLOBAL`.
        """
        posterior = self._survival("test_proportional_hazards()", is_whole=True)
        choices = survival.TRANSFORMS if posterior.hazard.is_profiled else ("log",)
        transform = check_choice("transform", transform or choices[0], choices)
        if transform == "log" and not survival.risk_sets(posterior).times.all():
            raise DataError('An event at time 0 has no logarithm. Use transform="km".')
        if not len(places := self._covariates(posterior)):
            raise ModelError(
                "The model has no covariates whose hazards could be out of proportion."
            )
        if not self.converged:
            warn("The fit did not converge, so this test may mean nothing.", ConvergenceWarning)
        columns = posterior.design.fixed.values[:, places]
        scores, variances = survival.proportional_hazards_scores(
            self._wald, posterior, columns / columns.std(axis=0), transform
        )
        coded = self.model._backend.encoder.terms
        terms = {name: np.isin(places, own) for name, own in coded.items()}
        terms = {name: own for name, own in terms.items() if own.any()} | {"GLOBAL": places >= 0}
        tests = [_score_test(scores[own], variances[np.ix_(own, own)]) for own in terms.values()]
        return pd.DataFrame(tests, list(terms), ["statistic", "df", "pvalue"])

    def _survival(self, purpose: str, *, is_whole: bool = False) -> SurvivalPosterior:
        if not self.model.family.is_survival:
            raise ModelError(
                f'{purpose} is for a survival response: Surv(time, event) with family="cox" or '
                '"weibull".'
            )
        whole = self._fit.posterior
        posterior = whole.local(purpose) if is_whole else whole.population
        assert isinstance(posterior, SurvivalPosterior)
        return posterior

    def _default_times(self, posterior: SurvivalPosterior) -> Array:
        shares, end = np.linspace(0, 1, _DEFAULT_TIMES), posterior.hazard.follow_up.stop.max()
        if not posterior.hazard.is_profiled:
            return np.asarray(end * shares)
        times = np.unique(survival.risk_sets(posterior).times)
        return np.unique([0, *np.quantile(times, shares, method="nearest"), end])

    def _curve_intervals(self, method: str, options: dict[str, Any]) -> Intervals:
        choices = [name for name in METHODS if name != "profile"]
        return self._intervals(check_choice("method", method, choices), **options)

    def _covariates(self, posterior: SurvivalPosterior) -> Array:
        """Give the places of the columns of X that vary within the strata."""
        values, strata = posterior.design.fixed.values, posterior.hazard.follow_up.strata
        return np.flatnonzero(self._problem.total(partial(_differ, _one_of_each(values, strata))))

    def _baseline_rows(self, posterior: SurvivalPosterior) -> Targets:
        """Give a row for each stratum, with zeros in the columns that vary within the strata."""
        fixed, strata = posterior.design.fixed, posterior.hazard.follow_up.strata
        values = _one_of_each(fixed.values, strata)
        values[:, self._covariates(posterior)] = 0
        columns = fixed.orthogonal(values)
        offset = columns @ posterior.parameters.centre[:, None]
        return Targets(columns, offset, {}, [], strata=np.arange(len(values)))


def _curves(times: Array, band: Question, posterior: DesignPosterior, rows: Targets) -> Array:
    every = rows.subset(np.tile(np.arange(rows.size), len(times)))
    return band(posterior, replace(every, times=times.repeat(rows.size)))


def _band(
    wald: Wald,
    warns: bool,
    intervals: Intervals,
    alpha: float,
    posterior: DesignPosterior,
    rows: Targets,
) -> Array:
    """Give the log cumulative hazards, their errors and their limits."""
    assert isinstance(posterior, SurvivalPosterior)
    assert rows.times is not None
    assert rows.strata is not None
    band = survival.log_cumulative_hazards(wald, intervals, posterior, rows, alpha)
    ends = posterior.hazard.follow_up.last_times[rows.strata]
    is_past = (rows.times > ends * (1 + SAME_TIME)) & posterior.hazard.is_profiled
    if warns and is_past.any():
        warn(
            "A Cox model says nothing past the end of the follow-up, at "
            f"{ends[is_past].min():g}, so later times get NaN. To extrapolate, use "
            'family="weibull".',
            DataWarning,
        )
    is_zero = posterior.hazard.log_cumulative(posterior.baseline, rows.strata, rows.times)[:, 0]
    is_zero = (is_zero < np.log(_NO_HAZARD)) | (rows.times == 0)
    band[:, is_zero] = np.array([[-np.inf, 0, -np.inf, -np.inf]]).T
    return np.where(is_past, np.nan, band)


def _differ(by_stratum: Array, design: Design) -> Array:
    assert design.follow_up is not None
    return np.asarray((design.fixed.values != by_stratum[design.follow_up.strata]).any(axis=0))


def _one_of_each(values: Array, strata: Array) -> Array:
    return np.asarray(values[np.unique(strata, return_index=True)[1]])


def _cumulative(band: Array) -> tuple[Array, Array, Array, Array]:
    """Take a log cumulative hazard, with its error and limits, off the log scale."""
    with np.errstate(over="ignore"):
        hazard, lower, upper = np.minimum(np.exp(band[[0, 2, 3]]), np.finfo(float).max ** 0.5)
    return hazard, hazard * band[1], lower, upper


def _read_times(times: Any) -> Array:
    demand = "times must be one or more numbers that are not negative, in the unit of the fit"
    try:
        given = np.atleast_1d(np.asarray(times))
        values = given.astype(float)
    except (TypeError, ValueError):
        raise DataError(f"{demand}; got {times!r:.60}.") from None
    is_valid = values.ndim == 1 and values.size and (np.isfinite(values) & (values >= 0)).all()
    if not is_valid or given.dtype.kind in "mM":
        raise DataError(f"{demand}; got {times!r:.60}.")
    return values


def _score_test(score: Array, variance: Array) -> tuple[float, int, float]:
    sizes, axes = np.linalg.eigh(variance)
    is_kept = sizes > _NO_VARIANCE * max(sizes.max(), 1)
    if not is_kept.any():
        return np.nan, 0, np.nan
    statistic = float(((score @ axes[:, is_kept]) ** 2 / sizes[is_kept]).sum())
    df = int(is_kept.sum())
    return statistic, df, float(special.chdtrc(df, statistic))
