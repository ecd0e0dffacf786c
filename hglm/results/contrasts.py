"""statsmodels' results of a t test, printed as the summary is. It is slow to import."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from hglm._support.options import check_alpha
from hglm.results.summary_tables import Numbers, coefficient_table


class TTestResults(ContrastResults):  # type: ignore[misc]
    """The tests of `HGLMResults.t_test`."""

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Numbers:
        """Give the tests as a table, with `xname` for their labels."""
        alpha = check_alpha(alpha)
        values = np.column_stack([self.effect, self.sd, self.conf_int(alpha)])
        df = None if self.distribution == "norm" else np.atleast_1d(self.df_denom)
        title = "Test for Constraints" if title is None else title
        names = self.c_names if xname is None else xname
        return coefficient_table(title, names, values, np.ravel(self.statistic), alpha, df)
