"""A likelihood that is held level where a parameter has all but reached its bound."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hglm._support.typing import Array
from hglm.design.parameters import Parameters
from hglm.numerics.optimize import Objective

_LOG_SCALE_DROP = 18.0  # φ is then 1e-8 of its usual size: as good as zero, yet ℓ keeps its digits


class LevelAtBounds(Objective):
    """ℓ at θ clipped to where ρ is not yet ±1, nor φ zero, to working precision.

    Further out, rounding can lift ℓ above its maximum, which would trap a search.
    """

    def __init__(
        self,
        objective: Objective,
        parameters: Parameters,
        estimate: Array,
        restarts: Sequence[Array],
    ) -> None:
        low, high = parameters.ends
        usual = np.max([estimate, *restarts], axis=0)  # the estimate may be as good as zero itself
        is_variance = np.array([label.is_variance for label in parameters.labels])
        low = np.where(is_variance & ~parameters.may_vanish, usual - _LOG_SCALE_DROP, low)
        self._objective = objective
        self._range = np.minimum(low, estimate)[:, None], np.maximum(high, estimate)[:, None]

    def clip(self, theta: Array) -> Array:
        return np.clip(theta, *self._range)

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        inside = self.clip(theta)
        value, slope = self._objective.evaluate(inside, score=score)
        return value, slope * (inside == theta)
