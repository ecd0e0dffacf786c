"""What the summary says: the model, its estimates, and the notes that a reader needs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hglm._support.options import check_alpha, check_choice
from hglm._support.typing import Array
from hglm.design import Grouping
from hglm.design.blocks import Parameter
from hglm.families import Response
from hglm.inference.wald_intervals import WaldIntervals, correlations_of, covariance_places
from hglm.results.description import Description
from hglm.results.maketables import Column, Tabulated, TabulatedReport
from hglm.results.markup import number, statistic
from hglm.results.options import METHODS
from hglm.results.smooths import Smooths
from hglm.results.summary_tables import (
    Facts,
    Numbers,
    coefficient_table,
    estimate_cells,
    limit_headings,
    withhold_errors,
)

_FEW_GROUPS = 30
_MOST_VISITS = 12  # in the table of the residual covariance; `cov_resid` has them all
_FOUR_FIGURES = 0.1  # of the least variance: the error whose digits that table shows
_UNSAMPLED = ("wald", "profile")
_METHODS = {"exact": "exact", "ela": "ELA", "laplace": "Laplace approximation"}
_INTERVALS = {
    "wald": "Wald",
    "h": "h-confidence (C1)",
    "c1": "h-confidence (C1)",
    "c2": "h-confidence (C2)",
    "c3": "h-confidence (C3)",
    "bootstrap": "parametric bootstrap",
    "profile": "profile likelihood",
}


class Summarising(Description, Smooths, Tabulated):
    """The summary of a fit."""

    def summary(
        self, alpha: float = 0.05, method: str = "wald", ddf: str | None = None, **options: Any
    ) -> Summary:
        """Summarise the fit, for a terminal, a notebook or a report.

        Parameters
        ----------
        alpha : float
            One less the level of the intervals.
        method : {"wald", "h", "c1", "c2", "c3", "bootstrap", "profile"}
            How the intervals are made. Standard errors and tests are always Wald's.
        ddf : {None, "satterthwaite", "kenward-roger"}
            Refer the coefficients of a linear mixed model to t distributions, as `t_test` does.
        **options
            `draws`, `seed`, `n_jobs` and `progress`, for the methods that sample.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints within 80 columns, and has `as_html`, `as_latex` and `as_csv`.
            `maketables.ETable` takes it too.
        """
        alpha, method = check_alpha(alpha), check_choice("method", method, METHODS)
        p, frame = len(self.fe_params), self.summary_frame(alpha, method, ddf, **options)
        df = None if ddf is None else frame["df"].to_numpy()[:p]
        values = frame[["estimate", "se", "lower", "upper"]].to_numpy(copy=True)

        correlations = self._correlations(alpha, method, options)
        notes = self._notes(method, ddf, options)
        if not self.converged:
            withhold_errors(correlations, method)
            notes.append(withhold_errors(values, method))
            df = None
        with np.errstate(all="ignore"):
            scores = values[:, 0] / values[:, 1]

        facts = self._facts(method, options)
        tables: list[Any] = [Facts("Hierarchical generalised linear model", facts)]
        if p:
            given = self.model.exog_names, values[:p], scores[:p]
            tables.append(coefficient_table("Coefficients", *given, alpha, df))
        if splines := self._splines:
            edf = self.edf
            rows = [[n, str(len(s.knots)), f"{edf[n]:.2f}"] for n, (_, s) in splines.items()]
            tables.append(Numbers("Smooths", ["knots", "edf"], rows))
        headings = ["estimate", "std err", *limit_headings(alpha)]
        if rows := [
            [label.name.removeprefix("threshold")[1:-1], *estimate_cells(own)]
            for label, own in zip(self._labels, values, strict=True)
            if label.kind == "threshold"
        ]:
            tables.append(Numbers("Thresholds", headings, rows))
        if rows := self._components(values, correlations):
            headings += ["std dev"] * any(row[-1] for row in rows)
            rows = [row[: len(headings) + 1] for row in rows]
            title = "Baseline hazard" if self.model.family.is_survival else "Dispersion"
            title = "Variance components" if self._outline.groupings else title
            tables.append(Numbers(title, headings, rows))
        if self._outline.visits is not None:
            tables.append(self._residual_matrix())
        models: dict[str, list[int]] = {}
        for place, label in enumerate(self._labels):
            if label.is_coefficient and place >= p:
                models.setdefault(_model_title(label, self.model.family), []).append(place)
        for title, places in models.items():
            names = [self._labels[place].columns[0] for place in places]
            given = names, values[places], scores[places]
            tables.append(coefficient_table(title, *given, alpha, None))
        return TabulatedReport(tables, notes, self._cells(frame, alpha))

    @property
    def _column(self) -> Column:
        return self._cells(self.summary_frame(), 0.05)

    def _cells(self, frame: pd.DataFrame, alpha: float) -> Column:
        """Lay the fit out for maketables: the coefficients, and beneath them all the rest."""
        level = f"ci{100 * (1 - alpha):g}"
        names = {"estimate": "b", "se": "se", "statistic": "t", "pvalue": "p"}
        names |= {"lower": f"{level}l", "upper": f"{level}u"}
        is_tested = np.array(
            [x.is_coefficient or x.kind == "threshold" for x in self._labels], bool
        )
        coefficients = frame.loc[is_tested, list(names)].rename(columns=names)
        if not self.converged:
            coefficients.iloc[:, 1:] = np.nan
        sizes = self._problem.counts.n_seen
        shown = frame.loc[~is_tested, "estimate"].to_dict() | {
            f"Groups: {self._outline.groupings[i].name}": int(sizes[i])
            for i in self._group_indices(None)
        }
        shown |= {"N": self.nobs, "Restricted log-likelihood" if self.reml else "ll": self.llf}
        others = {name: getattr(self, name) for name in ("aic", "bic", "df_model", "df_resid")}
        return Column(self.model.endog_names, coefficients, shown, others)

    def _residual_matrix(self) -> Numbers:
        covariance = self.cov_resid
        names, values = list(map(str, covariance.index[:_MOST_VISITS])), covariance.to_numpy()
        deviations = np.sqrt(np.diag(values))
        rows = [
            [
                name,
                *(number(x, _FOUR_FIGURES * deviations.min() ** 2) for x in values[i, : i + 1]),
                *(f"{x:.3f}" for x in (values[i] / deviations[i] / deviations)[i + 1 : len(names)]),
            ]
            for i, name in enumerate(names)
        ]
        title = "Residual covariance, with correlations above the diagonal"
        title += f" (first {len(names)} visits)" * (len(names) < len(values))
        return Numbers(title, names, rows)

    def _facts(self, method: str, options: dict[str, Any]) -> list[list[str]]:
        design, family = self._outline, self.model.family
        formula = self.model.formula
        rows = [["Formula:", " ".join(formula.split())]] if formula else []
        if formula is None or design.success is not None:
            kind = "an event" if family.is_survival else "success"
            success = "" if design.success is None else f" ({kind} is {design.success})"
            rows.append(["Response:", design.response_name + success])
        rows.append(["Family:", f"{family.title}, {family.link.name} link"])
        for parameter in family.parameters if formula else ():
            if parameter.formula is not None:
                text = " ".join(parameter.formula.split())
                rows.append([f"{parameter.name.capitalize()} model:", text])
        if family.known_scale is not None:
            rows.append(["Scale:", f"{family.known_scale:g}, known"])
        distributions, counts = self.model.random_dist, self._problem.counts
        for count, place in enumerate(self._group_indices(None)):
            grouping = design.groupings[place]
            sizes = counts.n_levels[place], counts.n_seen[place]
            text = _describe_grouping(grouping, distributions[grouping.name], *sizes)
            rows.append(["" if count else "Groups:", text])
        if design.visits is not None:
            seen = f"{counts.n_subjects:,} subjects at {len(design.visits.levels)} visits"
            rows.append(["Residuals:", f"{design.visits.text}: {seen}"])
        criterion = "REML" if self.reml else "maximum likelihood"
        rows.append(["Method:", f"{criterion}, {_METHODS[self.method]}"])
        if self.method == "ela":
            rows.append(["Integration:", self._describe_integration()])
        rows.append(["Intervals:", self._describe_intervals(method, options)])
        if design.freq_weights is not None:
            rows.append(["Observations:", f"{self.nobs:,.14g}, by the frequency weights"])
        if design.follow_up is not None:
            strata = f" in {design.follow_up.n_strata:,} strata" * (design.follow_up.n_strata > 1)
            ties = "; ties by Breslow's method" * family.is_semiparametric
            rows.append(["Events:", f"{self._sample_size:,.14g}{strata}{ties}"])
        llf = "Restricted log-lik.:" if self.reml else "Log-likelihood:"
        return [
            *rows,
            ["Rows used:", str(self._problem.counts.n_rows), llf, statistic(self.llf, 4)],
            ["Rows dropped:", str(design.n_dropped), "AIC:", statistic(self.aic, 4)],
            ["Converged:", "yes" if self.converged else "NO", "BIC:", statistic(self.bic, 4)],
        ]

    def _describe_integration(self) -> str:
        integration = self.integration
        parts = [integration.rule]
        if integration.ess is not None:
            parts.append(f"effective sample size {integration.ess:.0f}")
        sizes = {
            "in the log-likelihood": integration.error,
            "std err in the estimates": integration.parameter_error,
        }
        errors = [f"{size:.1g} {what}" for what, size in sizes.items() if not np.isnan(size)]
        parts.append(f"estimated error {' and '.join(errors)}" if errors else "error not estimated")
        return "; ".join(parts)

    def _describe_intervals(self, method: str, options: dict[str, Any]) -> str:
        if method in _UNSAMPLED:
            return _INTERVALS[method]
        distribution = self._confidence(method, **options)
        return (
            f"{_INTERVALS[method]}; {len(distribution.sample.weights)} draws, effective sample "
            f"size {distribution.sample.ess:.0f}; Monte Carlo error {distribution.mc_error:.1g} "
            "in a tail of 0.025"
        )

    def _correlations(self, alpha: float, method: str, options: dict[str, Any]) -> Array:
        """Give each correlation, its error and its limits, as (n, 4)."""
        errors, lower, upper = WaldIntervals(self._wald).correlations(alpha)
        if method == "profile":
            lower = upper = np.full_like(errors, np.nan)
        elif method != "wald" and len(errors):
            distribution = self._confidence(method, **options)
            draws = np.nan_to_num(correlations_of(distribution.natural, self._labels))
            lower, upper = distribution.limits_of(draws, alpha).T
        return np.column_stack([correlations_of(self._natural, self._labels), errors, lower, upper])

    def _components(self, values: Array, correlations: Array) -> list[list[str]]:
        correlation_at = dict(zip(covariance_places(self._labels)[:, 0], correlations, strict=True))
        visits, rows = self._outline.visits, []
        for place, label in enumerate(self._labels):
            row = [label.name, *estimate_cells(values[place]), ""]
            if self._is_variance(label):
                deviation = np.sqrt(values[place, 0])
                error = values[place, 1] / (2 * deviation) if deviation else np.nan
                rows.append([*row[:-1], number(deviation, error)])
            elif label.kind == "covariance":
                correlation = correlation_at[place]
                if np.isnan(correlation[2]):  # then the covariance's limits are all there is
                    rows.append(row)
                if not np.isnan(correlation[0]):
                    name = "corr" + label.name.removeprefix("cov")
                    rows.append([name, *estimate_cells(correlation), ""])
            elif label.kind == "correlation" and visits is not None and visits.structure == "us":
                continue  # there are too many, and the matrix shows them
            elif not (label.is_coefficient or label.kind == "threshold"):
                rows.append(row)
        return rows

    def _is_variance(self, label: Parameter) -> bool:
        """Say whether a parameter's square root is the standard deviation of something."""
        if label.kind == "scale":
            return self.model.family.scale_is_variance
        if label.kind != "variance":
            return False
        index = self._group_index(label.group)
        column = self._fit.posterior.groups[index].terms.index(label.columns[0])
        return self._problem.effects[index][column].dispersion_is_variance

    def _notes(self, method: str, ddf: str | None, options: dict[str, Any]) -> list[str]:
        design = self._outline
        notes = [finding.text for finding in self._estimate.findings]
        if design.n_dropped:
            rows = "1 row was" if design.n_dropped == 1 else f"{design.n_dropped:,} rows were"
            notes.append(f"{rows} dropped for missing values.")
        notes += design.notes
        for grouping, effects in zip(design.groupings, self._problem.effects, strict=True):
            notes += [f"For {grouping.name}, var is {e.meaning}." for e in effects if e.meaning]
        notes += filter(None, [self._reference(ddf).note])
        if method not in _UNSAMPLED:
            notes += self._confidence(method, **options).sample.notes
        sizes = self._problem.counts.n_levels[self._group_indices(None)]
        if method != "wald":
            notes.append("Standard errors and tests are Wald's, whatever the intervals.")
        elif self.converged and (sizes < _FEW_GROUPS).any():
            notes.append(
                f'With under {_FEW_GROUPS} groups Wald intervals can be too narrow: use method="h".'
            )
        return notes


def _model_title(label: Parameter, family: Response) -> str:
    """Name the linear predictor, other than the mean's, that a coefficient belongs to."""
    if label.group is not None:
        return f"Dispersion model: log variance of {label.group}"
    if titles := [p.title for p in family.parameters if p.title and p.predictor_name == label.kind]:
        return titles[0]
    heading = "Dispersion model" if label.kind == "log_scale" else "Model"
    return f"{heading}: {label.kind.replace('_', ' ')}"


def _describe_grouping(grouping: Grouping, distribution: str, n_levels: int, n_seen: int) -> str:
    parts = [f"{n_levels} levels" + f" ({n_seen} with rows)" * bool(n_seen < n_levels)]
    parts.append(f"{distribution.replace('_', ' ')} effects")
    if grouping.structure is not None:
        parts.append(grouping.structure.description)
    return f"{grouping.name}: {', '.join(parts)}"
