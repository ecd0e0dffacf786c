"""Figures that describe a fit: shares of variance, conditional AIC, ratios and tidy tables."""

from __future__ import annotations

from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._support.options import check_choice
from hglm.design import Design
from hglm.errors import ModelError
from hglm.families.links import Logit
from hglm.formula.basis import Moments
from hglm.inference import components
from hglm.inference.cones import coordinates
from hglm.inference.freedom import dispersion_freedom, hat_trace
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.posterior import Posterior
from hglm.results.intervals import Limits
from hglm.results.testing import Testing

_ROUNDING = 1e-9  # relative to the largest multiple of an effect


class Description(Testing, Limits):
    """Descriptions of a fit, for a report."""

    def icc(self, group: str | None = None) -> float:
        """Give the intraclass correlation: the effects' share of the unexplained variance.

        Variances are on the scale of the link, and are means over the rows where they vary, as
        they do with slopes, weights or a dispersion model. For the binomial family the residual
        variance is that of one trial's latent error, as it is for an ordinal response. With
        `zero_inflation` or `hurdle`, the figure is that of the part without the zeros.

        Parameters
        ----------
        group : str, optional
            Count only this group's effects in the numerator. The default counts every group's.

        Returns
        -------
        float

        Examples
        --------
        >>> import hglm
        >>> data = hglm.datasets.load("sleepstudy")
        >>> round(hglm.hglm("Reaction ~ Days + (1|Subject)", data).fit(reml=True).icc(), 3)
        0.589
        """
        if all(grouping.predictor or grouping.is_smooth for grouping in self._outline.groupings):
            raise ModelError(
                "An intraclass correlation needs a random term, such as (1|group), in the formula "
                "of the mean."
            )
        posterior = self._trusted()
        effects = components.effect_variances(posterior)
        share = effects.sum() if group is None else effects[self._group_index(group)]
        if group is not None and self._outline.groupings[self._group_index(group)].predictor:
            raise ModelError(
                f"The effects of {group!r} are not in the mean's linear predictor, so they have no "
                "share of its variance. See cov_re."
            )
        return float(share / (effects.sum() + components.residual_variance(posterior)))

    def r_squared(self) -> pd.Series:
        """Give Nakagawa and Schielzeth's R², with Johnson's extension to slopes.

        The variances are those of `icc`, and that of Xβ. An offset counts in none of them.

        Returns
        -------
        Series
            `marginal`, the share of the variance that the fixed terms explain, and `conditional`,
            the share that the fixed and random terms explain together.
        """
        posterior = self._trusted()
        fixed = components.fixed_variance(posterior)
        explained = fixed + components.effect_variances(posterior).sum()
        total = explained + components.residual_variance(posterior)
        return pd.Series({"marginal": fixed / total, "conditional": explained / total})

    def conditional_aic(self, corrected: bool = False) -> float:
        """Give the conditional AIC, which judges predictions for the groups in the data.

        It is −2 log f(y | v̂) + 2(ρ + s), where ρ is the trace of the hat matrix and s counts the
        response's own parameters: those of φ or of the zeros, or the thresholds. Outside the linear
        mixed model, ρ is that of the working linear model, which holds those parameters fixed but
        for a common shift of the thresholds.

        Parameters
        ----------
        corrected : bool
            False gives Vaida and Blanchard's criterion. True adds Greven and Kneib's allowance for
            estimating the variances; use it to choose between random terms.

        Returns
        -------
        float
        """
        if self.model.family.is_semiparametric:
            raise ModelError(
                "A Cox model has a jump of its baseline for each event time, so its conditional "
                "AIC compares with nothing. Use aic, or hglm.anova."
            )
        posterior, parameters, p = self._trusted(), self._fit.parameters, len(self.fe_params)
        freedom = hat_trace(posterior) + sum(len(block.labels) for block in parameters.response)
        if self.model.family.is_survival:
            freedom += sum(label.kind == "shape" for label in self._labels)
        freedom += len(parameters.visits.labels) if parameters.visits else 0
        freedom -= self._outline.fixed.means is not None  # ρ has counted the thresholds' mean
        if corrected:
            freedom += dispersion_freedom(posterior, self._wald.covariance[p:, p:])
        return float(-2 * posterior.total(attrgetter("working_model.loglike")) + 2 * freedom)

    def coef(self) -> dict[str, pd.DataFrame]:
        """Give each level's own coefficients: the fixed ones plus its effects.

        Returns
        -------
        dict
            From group to a table with a row for each level and a column for each coefficient, as
            in lme4. A random column that the fixed terms cannot express gets a column of its own.
        """
        fixed, effects, tables = self._outline.fixed, self.random_effects, {}
        for index, grouping in enumerate(self._outline.groupings):
            if grouping.predictor or grouping.is_smooth:
                continue
            moments = self._problem.total(partial(_joint_moments, index))
            x, z = np.hsplit(moments.stand_in(), [len(fixed.names)])
            multiples, is_fixed = coordinates(z, x @ fixed.basis)
            multiples = fixed.basis @ multiples[:, is_fixed]
            predicted = effects[grouping.name]
            # Rounding must not make a coefficient with no effect differ between the levels.
            sizes = np.abs(multiples) * np.linalg.norm(x, axis=0)[:, None]
            multiples[sizes < _ROUNDING * sizes.max(axis=0, initial=0)] = 0
            values = self.fe_params.to_numpy() + predicted.to_numpy()[:, is_fixed] @ multiples.T
            table = pd.DataFrame(values, index=predicted.index, columns=list(fixed.names))
            tables[grouping.name] = pd.concat([table, predicted.loc[:, ~is_fixed]], axis=1)
        return tables

    def ratios(
        self, alpha: float = 0.05, method: str = "wald", *, which: str = "mean", **options: Any
    ) -> pd.DataFrame:
        """Give exp of each coefficient, with its interval, where the link makes that a ratio.

        The log link gives rate, risk or mean ratios, logit odds ratios, and cloglog hazard ratios.
        They compare rows with the same random effects. The intercept's row is the baseline. For
        an ordinal response under the logit they are the odds ratios of being above any one level.

        Parameters
        ----------
        alpha, method, **options
            As for `conf_int`.
        which : {"mean", "zero"}
            With `zero_inflation` or `hurdle`, "mean" gives the ratios of the part without the
            zeros, and "zero" the odds ratios of a zero.

        Returns
        -------
        DataFrame
            With columns `ratio`, `lower` and `upper`. The name of the columns says which ratio.
        """
        family = self.model.family
        modelled = [p for p in family.parameters if p.formula is not None]
        others = {p.name: p.link.ratio for p in modelled if p.link == Logit()}
        ratios = {"mean": family.ratio_name} | others
        if ratios[which := check_choice("which", which, ratios)] is None:
            raise ModelError(
                f"Under the {family.link.name} link, exp of a coefficient is not a ratio; it is "
                "one under the log, logit and cloglog links. Use summary_frame() instead."
            )
        kind = which if which in others else "coefficient"
        kept = [label.kind == kind for label in self._labels]
        with np.errstate(over="ignore"):
            values = np.exp(np.column_stack([self.params, self.conf_int(alpha, method, **options)]))
        columns = pd.Index(["ratio", "lower", "upper"], name=ratios[which])
        return pd.DataFrame(values, index=self.params.index, columns=columns)[kept]

    def summary_frame(
        self, alpha: float = 0.05, method: str = "wald", ddf: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Give all of `params` as a tidy table.

        Parameters
        ----------
        alpha, method, **options
            As for `conf_int`. The method sets the limits only; the tests are Wald's.
        ddf : {None, "satterthwaite", "kenward-roger"}
            As for `t_test`. It adds a column `df`, and bases the coefficients' Wald limits on t.

        Returns
        -------
        DataFrame
            With columns `kind`, `group`, `estimate`, `se`, `statistic`, `pvalue`, `lower` and
            `upper`. Variances and correlations have no test here: use `hglm.anova`.
        """
        p, reference = len(self.fe_params), self._reference(ddf)
        freedom = np.full(len(self._labels), np.inf)
        freedom[:p] = reference.each(self._jacobian[:p])
        errors = self._labelled(np.sqrt(np.diag(reference.wald.natural_covariance)))
        limits = self.conf_int(alpha, method, **options).to_numpy(copy=True)
        if ddf is not None and method.lower() == "wald":
            margin = -special.stdtrit(freedom[:p], alpha / 2) * errors.to_numpy()[:p]
            limits[:p] = self.fe_params.to_numpy()[:, None] + np.outer(margin, [-1, 1])
        statistic = (self.params / errors).where([label.is_coefficient for label in self._labels])
        columns = {
            "kind": [label.kind for label in self._labels],
            "group": [label.group or "" for label in self._labels],
            "estimate": self.params,
            "se": errors,
            "statistic": statistic,
            "df": np.where(statistic.isna(), np.nan, freedom),
            "pvalue": 2 * special.stdtr(freedom, -statistic.abs()),
            "lower": limits[:, 0],
            "upper": limits[:, 1],
        }
        return pd.DataFrame(columns).drop(columns=["df"] if ddf is None else [])

    def _trusted(self) -> Posterior[DesignPosterior]:
        self._repeat_doubts()
        return self._fit.posterior


def _joint_moments(index: int, design: Design) -> Moments:
    return Moments.of(np.hstack([design.fixed.values, design.groupings[index].columns.values]))
