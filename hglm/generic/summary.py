"""The summary of a user's model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from hglm.generic.densities import Layout
from hglm.results.markup import statistic
from hglm.results.summary_tables import (
    Facts,
    Numbers,
    Report,
    estimate_cells,
    limit_headings,
    withhold_errors,
)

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
    if not results.converged:
        notes = [*notes, withhold_errors(values, method)]
    rows = [[name, *estimate_cells(row)] for name, row in zip(limits.index, values, strict=True)]
    headings = ["estimate", "std err", *limit_headings(alpha)]
    if results.converged and method == "wald" and blocks < _FEW_BLOCKS:
        notes = [
            *notes,
            f'With under {_FEW_BLOCKS} blocks Wald intervals can mislead: use method="h".',
        ]
    return Report(
        [Facts("H-likelihood model", facts), Numbers("Parameters", headings, rows)], notes
    )
