"""Wald tests of linear hypotheses, referred to the normal distribution, or to t and F."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hglm._support.options import check_choice
from hglm._support.typing import Array
from hglm.errors import ApproximationWarning, ModelError, warn
from hglm.inference.ddf import KenwardRoger, Reference, Satterthwaite
from hglm.inference.wald import Wald
from hglm.results.constraints import Constraints, read_constraints
from hglm.results.estimates import DesignEstimates

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

_DEPENDENT = 1e-11  # a singular value that is rounding, among constraints of unit error
_CONTRADICTION = 1e-8  # relative: more than rounding leaves between dependent constraints
_REFERENCES = {"satterthwaite": Satterthwaite, "kenward-roger": KenwardRoger}


class Testing(DesignEstimates):
    """Tests of linear hypotheses about the parameters."""

    def t_test(self, r_matrix: Any, *, ddf: str | None = None) -> ContrastResults:
        """Test linear constraints one by one.

        Parameters
        ----------
        r_matrix : str, list of str, array_like, tuple, dict or DataFrame
            Constraints in the names of `params`, such as ``"x1 = x2, x3 = 1"``; a matrix R with a
            column for each coefficient or each element of `params`; a pair (R, q) for Rθ = q; a
            dict from name to value; or a table whose columns are names.
        ddf : {None, "satterthwaite", "kenward-roger"}
            None refers the statistic to the normal distribution. The others refer it to t, for the
            coefficients of a linear mixed model. "kenward-roger" needs ``reml=True``, and also
            enlarges the standard errors for the estimation of the variances.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With `effect`, `sd`, `tvalue`, `pvalue`, `df_denom`, `conf_int()` and `summary_frame()`.

        Examples
        --------
        >>> import hglm
        >>> data = hglm.datasets.load("sleepstudy")
        >>> results = hglm.hglm("Reaction ~ Days + (Days|Subject)", data).fit(reml=True)
        >>> round(float(results.t_test("Days = 5", ddf="satterthwaite").pvalue), 4)
        0.0025
        """
        from hglm.results.contrasts import TTestResults  # slow to import

        reference, constraints = self._reference(ddf), self._testable(r_matrix, ddf)
        effect = constraints.matrix @ self._natural
        error = np.linalg.norm(constraints.matrix @ reference.wald.natural_root, axis=1)
        statistic = (effect - constraints.values) / error
        if ddf is None:
            result = TTestResults(effect=effect, sd=error, statistic=statistic, distribution="norm")
            result.df_denom = np.inf
        else:
            freedom = reference.each(constraints.matrix @ self._jacobian)
            result = TTestResults(effect=effect, sd=error, t=statistic, df_denom=freedom)
            result.df_denom = freedom.squeeze()[()]
        result.c_names = constraints.names
        return result

    def wald_test(
        self, r_matrix: Any, *, ddf: str | None = None, use_f: bool = False, scalar: bool = True
    ) -> ContrastResults:
        """Test linear constraints together. Constraints that others imply are not counted.

        Parameters
        ----------
        r_matrix
            As for `t_test`.
        ddf : {None, "satterthwaite", "kenward-roger"}
            None gives a chi-squared test, and the others F tests, as lmerTest forms them.
        use_f : bool
            Whether to report F without `ddf`. Its denominator then has infinite degrees of freedom.
        scalar : bool
            With False the statistic is a 1 × 1 array, as in older statsmodels.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With `statistic` and `pvalue`. As in statsmodels, a chi-squared test keeps its degrees
            of freedom in `df_denom`, and an F test in `df_num` and `df_denom`.
        """
        from statsmodels.stats.contrast import ContrastResults  # slow to import

        reference, constraints = self._reference(ddf), self._testable(r_matrix, ddf)
        chi2, rank = self._chi_squared(constraints, reference.wald)
        freedom, factor = reference.joint(constraints.matrix @ self._jacobian, rank)
        statistic = chi2 * factor if scalar else np.array([[chi2 * factor]])
        if ddf is not None and freedom != np.inf:
            return ContrastResults(F=statistic / rank, df_num=rank, df_denom=freedom)
        if ddf is None and not use_f:
            return ContrastResults(
                statistic=statistic, distribution="chi2", df_denom=rank, dist_args=(rank,)
            )
        result = ContrastResults(F=statistic / rank, df_num=rank, df_denom=np.inf)
        result.pvalue = special.chdtrc(rank, chi2)  # SciPy's F has no infinite limit
        return result

    def f_test(self, r_matrix: Any, *, ddf: str | None = None) -> ContrastResults:
        """Test linear constraints together: `wald_test` with ``use_f=True``.

        Parameters
        ----------
        r_matrix, ddf
            As for `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, ddf=ddf, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
        *,
        ddf: str | None = None,
    ) -> WaldTestResults:
        """Test that all the coefficients of a term are zero, for each fixed term.

        Beside an interaction, a main effect is tested where the other variable is at zero or at
        its reference level. For tests that no coding changes, use `anova`.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out the terms with one column.
        extra_constraints : list of (name, constraint), optional
            More rows, with constraints as for `t_test`.
        combine_terms : list of str, optional
            For each string, a row that tests all the terms whose names contain it.
        scalar : bool
            Accepted as statsmodels accepts it; the table always holds numbers.
        ddf : {None, "satterthwaite", "kenward-roger"}
            As for `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has NaN for a term that has no standard error.
        """
        from statsmodels.stats.contrast import WaldTestResults  # slow to import

        self._reference(ddf)
        terms, identity = self.model._backend.encoder.terms, np.eye(len(self._labels))
        tests = [(name, identity[own]) for name, own in terms.items() if len(own) > skip_single]
        for word in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            places = [j for name, own in terms.items() if word in name for j in own]
            if not places:
                raise ModelError(f"No term contains {word!r}; the terms are {list(terms)}.")
            tests.append((word, identity[places]))
        tests += extra_constraints or ()

        rows = []
        for _, hypothesis in tests:
            matrix = self._constraints(hypothesis).matrix
            if matrix[:, ~self._wald.is_regular].any():
                rows.append([np.nan, np.nan, len(matrix), np.nan])
                continue
            test = self.wald_test(hypothesis, ddf=ddf)
            rows.append([test.statistic, float(test.pvalue), test.dist_args[0], test.df_denom])
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(rows, index=[name for name, _ in tests], columns=columns)
        if ddf is None:
            return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))
        return WaldTestResults(None, "F", None, table=table)

    def _reference(self, ddf: str | None) -> Reference:
        """Give the errors and the degrees of freedom that `ddf` asks for."""
        if ddf is None:
            return Reference(self._fit)
        ddf = check_choice("ddf", ddf, _REFERENCES)
        if not self._problem.is_linear:
            raise ModelError(
                f"ddf={ddf!r} exists only for a linear mixed model (gaussian, identity link, "
                'normal effects). With few groups, use method="h" for intervals.'
            )
        if ddf == "kenward-roger" and not self.reml:
            raise ModelError(
                "Kenward and Roger's method is for REML estimates. Fit with reml=True, or use "
                'ddf="satterthwaite".'
            )
        if ddf not in self._references:
            self._references[ddf] = _REFERENCES[ddf](self._fit)
        return self._references[ddf]

    @cached_property
    def _references(self) -> dict[str, Reference]:
        return {}

    @cached_property
    def _jacobian(self) -> Array:
        """What turns a contrast of `params` into one of the working θ."""
        return self._fit.parameters.jacobian(self._estimate.theta)

    def _constraints(self, hypothesis: Any) -> Constraints:
        return read_constraints(hypothesis, list(self.params.index), len(self.fe_params))

    def _testable(self, hypothesis: Any, ddf: str | None) -> Constraints:
        """Read a hypothesis, and refuse one that a Wald test cannot judge."""
        constraints = self._constraints(hypothesis)
        is_used = constraints.matrix != 0
        if not np.isfinite(self._wald.covariance).all():
            raise ModelError("The fit has no standard errors, because it did not converge.")
        for finding in self._estimate.findings:
            if used := [self._labels[j].name for j in finding.parameters if is_used[:, j].any()]:
                raise ModelError(
                    f"A Wald test of {', '.join(used)} has no meaning. {finding.text} Compare the "
                    "fits with and without it by hglm.anova."
                )
        if ddf is not None and is_used[:, len(self.fe_params) :].any():
            raise ModelError(f"ddf={ddf!r} is for the mean's coefficients only.")
        is_variance = [label.is_variance for label in self._labels]
        is_alone = (is_used.sum(axis=1) == 1) & is_used[:, is_variance].any(axis=1)
        if (is_alone & (constraints.values == 0)).any():
            text = "A Wald test that a variance is zero is unreliable. Use hglm.anova."
            warn(text, ApproximationWarning)
        return constraints

    def _chi_squared(self, constraints: Constraints, wald: Wald) -> tuple[float, int]:
        """Give Wald's statistic and the number of independent constraints."""
        root = constraints.matrix @ wald.natural_root
        errors = np.linalg.norm(root, axis=1)
        axes, sizes, _ = np.linalg.svd(root / errors[:, None], full_matrices=False)
        rank = int((sizes > _DEPENDENT).sum())
        axes, values = axes[:, :rank], constraints.values / errors
        if np.abs(values - axes @ (axes.T @ values)).max() > _CONTRADICTION * np.abs(values).max():
            raise ModelError(f"The constraints {constraints.names} contradict one another.")
        departures = constraints.matrix @ self._natural / errors - values
        return float(((axes.T @ departures / sizes[:rank]) ** 2).sum()), rank
