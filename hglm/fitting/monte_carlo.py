"""How far the draws of the plain Monte Carlo ELA leave its answer from the truth.

Further draws cannot show a tail that none of them reach, so the measure is the default fit.
"""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import ModelParameters
from hglm.fitting.accuracy import SAMPLING_AIM, Integration, bounded_errors, has_collapsed
from hglm.fitting.findings import Finding
from hglm.numerics.optimize import Optimum

_LEAST_SHARE = 0.02  # an effective sample size below this share of B shows a tail that is missed
_EXACT = 1e-4  # an error of ℓ below this shows that the weights are constant
_AT_ZERO = 1e-6  # a share of an estimate's error; less shows that it is held at a boundary


def distance(parameters: ModelParameters, own: Optimum, theta: Array, information: Array) -> float:
    """Give the largest gap from a fit to another.

    It is in the standard errors of the first, or of the second where the first has none.
    """
    fits = (own.theta, own.information), (theta, information)
    errors = [bounded_errors(parameters.jacobian(at), curvature) for at, curvature in fits]
    gaps = np.abs(parameters.natural(own.theta) - parameters.natural(theta))
    scales = np.where(errors[0] > _AT_ZERO * errors[1], *errors)
    return float(np.max(gaps / scales, where=scales > 0, initial=0))


def draw_findings(integration: Integration, own: Integration) -> list[Finding]:
    """Warn of too few draws. Of the reported error, `own` is that of the default fit."""
    assert integration.ess is not None
    is_uneven = has_collapsed(integration.ess) or integration.ess < _LEAST_SHARE * integration.size
    is_collapsed = is_uneven and not integration.error < _EXACT + 2 * own.error
    if integration.parameter_error <= SAMPLING_AIM + own.parameter_error and not is_collapsed:
        return []
    text = (
        f"With {integration.rule}, the Monte Carlo error is up to "
        f"{integration.parameter_error:.2g} standard errors in the estimates, against an aim of "
        f"{SAMPLING_AIM}, and {integration.error:.2g} in the log-likelihood. "
    )
    if np.isnan(integration.parameter_error):
        text = (
            f"With {integration.rule}, the Monte Carlo error is not known, because the default "
            "fit that measures it did not reach the maximum likelihood. "
        )
    if is_collapsed:
        text += (
            f"The effective sample size is only {integration.ess:.2g}, so the standard errors and "
            "intervals are in doubt. "
        )
    return [Finding("approximation", text + "Use more draws, or leave draws out.")]
