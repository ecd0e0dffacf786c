"""The natural cubic spline, which SciPy would extrapolate as a cubic."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from hglm._support.typing import Array


def natural_spline(x: Array, y: Array) -> Callable[[Array], Array]:
    """Give the natural cubic spline, which goes on as a straight line beyond its ends."""
    spline = CubicSpline(x, y, bc_type="natural")

    def curve(at: Array) -> Array:
        inside = np.clip(at, x[0], x[-1])
        return np.asarray(spline(inside) + (spline(inside, 1).T * (at - inside)).T)

    return curve
