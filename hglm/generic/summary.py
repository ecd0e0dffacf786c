"""The summary of a user's model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hglm.generic.densities import Layout
from hglm.results.markup import number, statistic
from hglm.results.summary_tables import Facts, Numbers, Report

if TYPE_CHECKING:
    from hglm.generic.results import GenericHLikelihoodResults

_FEW_BLOCKS = 30


def summarise(
    results: GenericHLikelihoodResults,
    layout: Layout,
    limits: pd.DataFrame,
    alpha: float,
    method: str,
    notes: list[str],
) -> Summary:
    """Lay out the facts of a fit, its estimates and its notes."""
    (blocks, k), integration = layout.size, results.integration
    facts = [
        ["Model:", type(results.model).__name__],
        ["Effects:", f"{layout.name}: {blocks} block{'s' * (blocks > 1)} of {k}"],
        ["Method:", f"maximum likelihood, {'ELA' if results.method == 'ela' else 'exact'}"],
    ]
    if results.method == "ela":
        error = f"estimated error {integration.error:.1g} in the log-likelihood"
        facts.append(["Integration:", f"{integration.rule}; {error}"])
    facts += [
        ["Intervals:", method, "Log-likelihood:", statistic(results.llf, 4)],
        ["Rows used:", str(results.nobs), "AIC:", statistic(results.aic, 4)],
        ["Converged:", "yes" if results.converged else "NO", "BIC:", statistic(results.bic, 4)],
    ]
    values = np.column_stack([results.params, results.bse, limits])
    rows = [
        [name, number(estimate, se), number(se), number(lower, se), number(upper, se)]
        for name, (estimate, se, lower, upper) in zip(limits.index, values, strict=True)
    ]
    headings = ["estimate", "std err", f"[{alpha / 2:.10g}", f"{1 - alpha / 2:.10g}]"]
    if method == "wald" and blocks < _FEW_BLOCKS:
        notes = [
            *notes,
            f'With under {_FEW_BLOCKS} blocks Wald intervals can mislead: use method="h".',
        ]
    return Report(
        [Facts("H-likelihood model", facts), Numbers("Parameters", headings, rows)], notes
    )
