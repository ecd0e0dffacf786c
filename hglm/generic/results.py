"""The results of fitting a model that the user wrote down."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary

from hglm.generic.fit import GenericFit
from hglm.results.delta import Delta
from hglm.results.intervals import Limits
from hglm.results.markup import statistic
from hglm.results.options import SAMPLED_METHODS
from hglm.results.summary_tables import (
    Facts,
    Numbers,
    Report,
    estimate_cells,
    limit_headings,
    withhold_errors,
)

_FEW_BLOCKS = 30


class GenericHLikelihoodResults(Limits, Delta):
    """The results of `GenericHLikelihoodModel.fit`, with the methods that `HGLMResults` has too.

    Effects are on the Bartlizable scale v, and their u scale is that of the model's `support`.
    Wald limits of a bounded parameter are formed on its log or logit scale.

    The prior of "h" is the first of these that applies, and the h-confidence's `notes` say which.

    1. The model's `log_prior`.
    2. If the model can `simulate`, the independence Jeffreys prior: flat in the unbounded
       parameters, and the root of the determinant of the expected information in the bounded ones.
       It is simulated along each bounded parameter's axis, and taken as the product of the curves.
    3. Flat in each unbounded parameter, and in the logarithm or logit of a bounded one, which is
       Jeffreys' prior in Lee and Lee's Examples 3 and 4. If the likelihood stays level as a
       parameter nears its bound, as for a variance, the prior is flat in its square root instead.
       If it stays level as the parameter grows, the prior is flat in the inverse of that root.

    "c2" normalises the likelihood on the scale of the parameters as they are named, and "c3" is
    normal on Wald's scale. An improper distribution is an error that names the parameter; the check
    looks along each parameter's own axis only.

    Attributes
    ----------
    model : GenericHLikelihoodModel
    """

    def __init__(self, model: Any, fit: GenericFit) -> None:
        super().__init__(fit, len(np.atleast_1d(model.endog)))
        self.model = model

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<{type(self).__name__}: {self.method}, llf {self.llf:.3f}{state}>"

    def summary(self, alpha: float = 0.05, method: str = "wald", **options: Any) -> Summary:
        """Summarise the fit, with intervals by any method of `conf_int`."""
        limits, method = self.conf_int(alpha, method, **options), method.lower()
        (group,), blocks = self._fit.posterior.groups, len(self._fit.posterior.levels(0))
        facts = [
            ["Model:", type(self.model).__name__],
            ["Effects:", f"{group.name}: {blocks} block{'s' * (blocks > 1)} of {len(group.terms)}"],
            ["Method:", f"maximum likelihood, {'ELA' if self.method == 'ela' else 'exact'}"],
        ]
        if self.integration.size:
            error = f"estimated error {self.integration.error:.1g} in the log-likelihood"
            facts.append(["Integration:", f"{self.integration.rule}; {error}"])
        facts += [
            ["Intervals:", method, "Log-likelihood:", statistic(self.llf, 4)],
            ["Rows used:", str(self.nobs), "AIC:", statistic(self.aic, 4)],
            ["Converged:", "yes" if self.converged else "NO", "BIC:", statistic(self.bic, 4)],
        ]
        values = np.column_stack([self.params, self.bse, limits])
        notes = [finding.text for finding in self._estimate.findings]
        if method in SAMPLED_METHODS:
            notes += repr(self.h_confidence(method, **options)).split("\n  ")
        if not self.converged:
            notes.append(withhold_errors(values, method))
        elif method == "wald" and blocks < _FEW_BLOCKS:
            notes.append(
                f'With under {_FEW_BLOCKS} blocks Wald intervals can mislead: use method="h".'
            )
        rows = [
            [name, *estimate_cells(row)] for name, row in zip(limits.index, values, strict=True)
        ]
        table = Numbers("Parameters", ["estimate", "std err", *limit_headings(alpha)], rows)
        return Report([Facts("H-likelihood model", facts), table], notes)
