"""Student's t, for measurements with outliers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.families.links import Identity
from hglm.families.response import ResponseParameter, SplitResponse
from hglm.numerics.autodiff import apply
from hglm.numerics.gamma import log_rising
from hglm.numerics.special import HALF_LOG_2PI

_NORMAL = "the tails are no heavier than the normal's, and the fit is that of the gaussian family"


class StudentT(SplitResponse):
    """η + √φ·t, where t has `df` degrees of freedom. A row of weight w has the scale φ/w."""

    name = "student_t"
    links = (Identity,)
    mean_range = (-np.inf, np.inf)
    has_outliers = True
    special_cases: ClassVar = {"gaussian": 1}
    parameters = (
        ResponseParameter("scale"),
        ResponseParameter("df", start=5.0, ends=(None, _NORMAL)),
    )

    def varying_part(self, y: Array, weights: Array, eta: Any, parameters: Sequence[Any]) -> Any:
        scale, df = parameters
        return -0.5 * (df + 1) * np.log1p(np.square(y - eta) * (weights / (scale * df)))

    def constant_part(self, y: Array, weights: Array, parameters: Sequence[Any]) -> Any:
        scale, df = parameters
        ratio = apply(partial(log_rising, 0.5), np.log(0.5 * df))
        return ratio - HALF_LOG_2PI - 0.5 * np.log(scale) + 0.5 * np.log(weights)

    def distribution_function(
        self, y: Array, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        scale, df = parameters
        return np.asarray(special.stdtr(df, (y - eta) * np.sqrt(weights / scale)))

    def response_variance(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        scale, df, _ = np.broadcast_arrays(parameters[0] / weights, parameters[1], eta)
        return np.where(df > 2, scale * df / np.where(df > 2, df - 2, 1), np.inf)

    def information(self, weights: Array, eta: Array, parameters: Sequence[Array]) -> Array:
        scale, df = parameters
        return np.asarray(weights / scale * (df + 1) / (df + 3) + np.zeros_like(eta))

    def simulate(
        self, rng: np.random.Generator, weights: Array, eta: Array, parameters: Sequence[Array]
    ) -> Array:
        scale, df = parameters
        return np.asarray(eta + np.sqrt(scale / weights) * rng.standard_t(df, eta.shape))
