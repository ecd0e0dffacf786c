"""What every method of interval offers, so that results never ask which one they have."""

from __future__ import annotations

from typing import Protocol

from hglm._support.typing import Array
from hglm.inference.targets import Targets


class Intervals(Protocol):
    """Equal-tailed limits at level 1 − alpha."""

    def parameters(self, alpha: float) -> tuple[Array, Array]:
        """Give the lower and upper limits of each natural value of θ."""

    def targets(self, targets: Targets, alpha: float) -> tuple[Array, Array, Array]:
        """Give each target's standard error and limits, on the linear predictor's scale."""

    def observations(
        self, targets: Targets, var_weights: Array | None, dispersion: Array | None, alpha: float
    ) -> tuple[Array, Array]:
        """Give limits for a future response whose linear predictor is each target.

        `dispersion` holds the rows' covariates of log φ, where that has a model.
        """
