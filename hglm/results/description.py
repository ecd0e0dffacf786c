"""Figures that describe a fit: shares of variance, conditional AIC, ratios and tidy tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hglm.errors import ConvergenceWarning, ModelError, warn
from hglm.inference import components
from hglm.inference.cones import coordinates
from hglm.inference.leverage import Smoother, dispersion_freedom
from hglm.likelihood.mode import Point
from hglm.results.intervals import Limits
from hglm.results.testing import Testing

_RATIOS_BY_LINK = {"log": "mean ratio", "logit": "odds ratio", "cloglog": "hazard ratio"}
_LOG_RATIOS = {"poisson": "rate ratio", "negativebinomial": "rate ratio", "binomial": "risk ratio"}


class Description(Limits, Testing):
    """Descriptions of a fit, for a report."""

    def icc(self, group: str | None = None) -> float:
        """Give the intraclass correlation: the effects' share of the unexplained variance.

        Variances are on the scale of the link, and are means over the rows where they vary, as
        they do with slopes, weights or a dispersion model. For the binomial family the residual
        variance is that of one trial's latent error.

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
        if not self._design.groupings:
            raise ModelError("An intraclass correlation needs a random term, such as (1|group).")
        joint = self._trusted_mode().joint
        effects = components.effect_variances(self._problem, joint)
        share = effects.sum() if group is None else effects[self._group_index(group)]
        return float(share / (effects.sum() + components.residual_variance(joint)))

    def r_squared(self) -> pd.Series:
        """Give Nakagawa and Schielzeth's R², with Johnson's extension to slopes.

        The variances are those of `icc`, and that of Xβ. An offset counts in none of them.

        Returns
        -------
        Series
            `marginal`, the share of the variance that the fixed terms explain, and `conditional`,
            the share that the fixed and random terms explain together.
        """
        joint = self._trusted_mode().joint
        fixed = components.fixed_variance(joint)
        explained = fixed + components.effect_variances(self._problem, joint).sum()
        total = explained + components.residual_variance(joint)
        return pd.Series({"marginal": fixed / total, "conditional": explained / total})

    def conditional_aic(self, corrected: bool = False) -> float:
        """Give the conditional AIC, which judges predictions for the groups in the data.

        It is −2 log f(y | v̂) + 2(ρ + s), where ρ is the trace of the hat matrix and s counts the
        parameters of φ. Outside the linear mixed model, ρ is that of the working linear model.

        Parameters
        ----------
        corrected : bool
            False gives Vaida and Blanchard's criterion. True adds Greven and Kneib's allowance for
            estimating the variances; use it to choose between random terms.

        Returns
        -------
        float
        """
        mode = self._trusted_mode()
        freedom = Smoother(mode).trace() + sum(p.kind.endswith("scale") for p in self._labels)
        if corrected:
            freedom += dispersion_freedom(self._wald)
        return float(-2 * (mode.rows[0].sum() + mode.joint.constant[0]) + 2 * freedom)

    def coef(self) -> dict[str, pd.DataFrame]:
        """Give each level's own coefficients: the fixed ones plus its effects.

        Returns
        -------
        dict
            From group to a table with a row for each level and a column for each coefficient, as
            in lme4. A random column that the fixed terms cannot express gets a column of its own.
        """
        fixed, effects, tables = self._design.fixed, self.random_effects, {}
        for grouping in self._design.groupings:
            multiples, is_fixed = coordinates(
                grouping.columns.values, self._problem.extended.columns
            )
            multiples = fixed.basis @ multiples[:, is_fixed]
            own = effects[grouping.name]
            # Rounding must not make a coefficient with no effect differ between the levels.
            sizes = np.abs(multiples) * np.linalg.norm(fixed.values, axis=0)[:, None]
            multiples[sizes < 1e-9 * sizes.max(axis=0, initial=0)] = 0
            values = self.fe_params.to_numpy() + own.to_numpy()[:, is_fixed] @ multiples.T
            table = pd.DataFrame(values, index=own.index, columns=list(fixed.names))
            tables[grouping.name] = pd.concat([table, own.loc[:, ~is_fixed]], axis=1)
        return tables

    def ratios(self, alpha: float = 0.05, method: str = "wald", **options: Any) -> pd.DataFrame:
        """Give exp of each coefficient, with its interval, where the link makes that a ratio.

        The log link gives rate, risk or mean ratios, logit odds ratios, and cloglog hazard ratios.
        They compare rows with the same random effects. The intercept's row is the baseline.

        Parameters
        ----------
        alpha, method, **options
            As for `conf_int`.

        Returns
        -------
        DataFrame
            With columns `ratio`, `lower` and `upper`. The name of the columns says which ratio.
        """
        family, link = self.model.family.name, self.model.family.link.name
        if link not in _RATIOS_BY_LINK:
            raise ModelError(
                f"Under the {link} link, exp of a coefficient is not a ratio; it is one under the "
                "log, logit and cloglog links. Use summary_frame() for the coefficients themselves."
            )
        kind = (
            _LOG_RATIOS[family]
            if link == "log" and family in _LOG_RATIOS
            else _RATIOS_BY_LINK[link]
        )
        limits = self.conf_int(alpha, method, **options).iloc[: len(self.fe_params)]
        with np.errstate(over="ignore"):
            values = np.exp(np.column_stack([self.fe_params, limits]))
        columns = pd.Index(["ratio", "lower", "upper"], name=kind)
        return pd.DataFrame(values, index=self.fe_params.index, columns=columns)

    def summary_frame(
        self, alpha: float = 0.05, method: str = "wald", ddf: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """Give all of `params` as a tidy table.

        Parameters
        ----------
        alpha, method, **options
            As for `conf_int`. The method sets the limits only; the tests are Wald's.
        ddf : {None, "satterthwaite"}
            As for `t_test`. It adds a column `df`, and bases the coefficients' Wald limits on t.

        Returns
        -------
        DataFrame
            With columns `kind`, `group`, `estimate`, `se`, `statistic`, `pvalue`, `lower` and
            `upper`. Variances and correlations have no test here: use `hglm.anova`.
        """
        p, freedom = len(self.fe_params), np.full(len(self._labels), np.inf)
        freedom[:p] = self._degrees_of_freedom(np.eye(p), ddf)
        limits = self.conf_int(alpha, method, **options).to_numpy(copy=True)
        if ddf is not None and method.lower() == "wald":
            margin = -special.stdtrit(freedom[:p], alpha / 2) * self.bse_fe.to_numpy()
            limits[:p] = self.fe_params.to_numpy()[:, None] + np.outer(margin, [-1, 1])
        statistic = self._wald_statistics
        columns = {
            "kind": [label.kind for label in self._labels],
            "group": [label.group or "" for label in self._labels],
            "estimate": self.params,
            "se": self.bse,
            "statistic": statistic,
            "df": np.where(statistic.isna(), np.nan, freedom),
            "pvalue": 2 * special.stdtr(freedom, -statistic.abs()),
            "lower": limits[:, 0],
            "upper": limits[:, 1],
        }
        return pd.DataFrame(columns).drop(columns=["df"] if ddf is None else [])

    def _trusted_mode(self) -> Point:
        """Give the mode. A lone number carries no notes, so repeat what undermines it."""
        for finding in self._estimate.findings:
            if finding.kind in ("separation", "unidentified", "convergence"):
                warn(f"This figure may mean nothing. {finding.text}", ConvergenceWarning)
        return self._wald.mode
