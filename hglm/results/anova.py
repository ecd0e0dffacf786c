"""Wald tests of whole terms, of types 2 and 3."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hglm._support.typing import Array
from hglm.errors import DataWarning, ModelError, warn
from hglm.formula.hypotheses import Hypothesis, column_hypotheses, estimable, term_hypotheses
from hglm.formula.labels import show
from hglm.formula.matrix import MatrixCoder
from hglm.inference.wald import Wald
from hglm.results.testing import Testing


class Anova(Testing):
    """The analysis of variance of one fit."""

    def anova(self, type: int = 3, ddf: str | None = None) -> pd.DataFrame:
        """Test each fixed term by Wald's F, in a way that no coding of the factors changes.

        To compare fits by their likelihoods, use `hglm.anova`.

        Parameters
        ----------
        type : {3, 2}
            Type 3 tests a term beside all the others. It is averaged with equal weights over the
            factors that it interacts with, and taken where such covariates are zero, so centre
            those. Type 2 assumes that the terms which contain it have no effect.
        ddf : {None, "satterthwaite", "kenward-roger"}
            As for `wald_test`. With None, `df_denom` is infinite, and `df_num` times the statistic
            is the usual chi-squared.

        Returns
        -------
        DataFrame
            With `statistic`, `df_num`, `df_denom` and `pvalue` for each term. Those of a zero or
            dispersion model follow, as in ``zero[x]``. Where cells are empty, only the estimable
            part of a hypothesis is tested, and a warning says so.

        Examples
        --------
        >>> import hglm
        >>> cake = hglm.datasets.load("cake")
        >>> fit = hglm.hglm("angle ~ recipe*C(temp) + (1|recipe:replicate)", cake).fit(reml=True)
        >>> fit.anova(ddf="kenward-roger")["df_denom"].round().tolist()
        [42.0, 210.0, 210.0]
        """
        if type not in (2, 3):
            raise ModelError(
                f"type must be 2 or 3; got {type!r:.60}. To compare fits, use hglm.anova(a, b)."
            )
        wald = self._reference(ddf).wald
        self._repeat_doubts()
        tests, reduced = {}, []
        for name, matrix, size in self._term_constraints(type, wald):
            tests[name] = [np.nan, len(matrix), np.nan, np.nan]
            if len(matrix) and not matrix[:, ~self._wald.is_regular].any():
                is_of_mean = not matrix[:, len(self.fe_params) :].any()
                test = self.f_test(matrix, ddf=ddf if is_of_mean else None)
                tests[name] = [test.statistic, test.df_num, test.df_denom, float(test.pvalue)]
            reduced += [name] * (len(matrix) < size)
        if reduced:
            warn(
                f"The hypotheses of {show(reduced, 20)} are not wholly estimable, because cells "
                "are empty or columns are redundant. What is estimable is tested, on fewer degrees "
                "of freedom." + " A type 2 test may keep more." * (type == 3),
                DataWarning,
            )
        columns = ["statistic", "df_num", "df_denom", "pvalue"]
        table = pd.DataFrame(list(tests.values()), list(tests), columns, dtype=float)
        return table.astype({"df_num": int})

    def _term_constraints(self, kind: int, wald: Wald) -> Iterator[tuple[str, Array, int]]:
        """Yield each term's name, its constraints on `params`, and how many it would have."""
        encoder, parameters = self.model._backend.encoder, self._fit.parameters
        models = [("{}", encoder.fixed, parameters.coefficients)] + [
            (parameter.predictor_name + "[{}]", encoder.predictors[parameter.name], block)
            for parameter, block in zip(
                self.model.family.parameters, parameters.response, strict=True
            )
            if block.labels and block.labels[0].is_coefficient
        ]
        lines = {group.spline.line for group in encoder.groups if group.spline}
        for pattern, coder, block in models:
            span, hypotheses = parameters.spans[block], self._hypotheses(coder, kind)
            root = wald.natural_root[span]
            for term, own in hypotheses.items():
                containing = [h.rows for h in hypotheses.values() if own.variables < h.variables]
                others = np.vstack([own.rows[:0], *containing * (kind == 2)])
                rows, others = estimable(coder, own.rows, others)
                if len(others) and np.isfinite(root).all():  # keep what is uncorrelated with them
                    others = others / np.linalg.norm(others @ root, axis=1, keepdims=True)
                    rows = rows - rows @ root @ np.linalg.pinv(others @ root) @ others
                matrix = np.zeros((len(rows), parameters.size))
                matrix[:, span] = rows
                name = f"line of {term}" if own.variables & lines else term
                yield pattern.format(name), matrix, len(own.rows)

    def _hypotheses(self, coder: MatrixCoder, kind: int) -> dict[str, Hypothesis]:
        encoder = self.model._backend.encoder
        if encoder.layout is None:
            return term_hypotheses(coder, encoder.booleans)
        alone = {part.term: [j] for j, part in enumerate(coder.products)}
        return column_hypotheses(
            coder, encoder.layout.terms if coder is encoder.fixed else alone, kind
        )
