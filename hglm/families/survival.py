"""Proportional hazards: the hazard of a row at time t is h₀(t) exp(η).

Given the baseline h₀, a row's event indicator has the likelihood of a Poisson count whose mean is
its cumulative hazard. So the methods here take η with the log cumulative baseline added to it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hglm._support.typing import Array
from hglm.errors import DataError
from hglm.families.counts import Poisson
from hglm.families.links import Log
from hglm.families.response import Weight


class ProportionalHazards(Poisson):
    """A survival response, whose values are the event indicators."""

    links = (Log,)
    is_survival = True
    is_log_poisson = True
    takes_hurdle = False
    log_link_ratio = "hazard ratio"
    extremes = "all censored, or always the first of those at risk to fail"

    def check_whole(self, y: Array, var_weights: Weight, name: str) -> None:
        if not y.any():
            raise DataError(
                f"{name} has no events: every row is censored, so there is no hazard to estimate. "
                "An event is coded 1 or True."
            )

    def probability_below(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        """Return the chance of an event before the row's stop, given that it was at risk."""
        return np.asarray(-np.expm1(-np.exp(eta)))

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        """Return the same at an event. A censored row's event may come at any later time."""
        return np.where(y > 0, self.probability_below(y, weights, eta, parameters), 1.0)

    def latent_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        """Return the variance of the log cumulative hazard at the event: an extreme value's."""
        return np.asarray(np.pi**2 / 6)


class Weibull(ProportionalHazards):
    """The baseline hazard shape · t^(shape − 1)."""

    name = "weibull"


class Cox(ProportionalHazards):
    """Breslow's baseline hazard, which has a free jump at each event time."""

    name = "cox"
    is_semiparametric = True
