"""First and second derivatives by central differences, from one batch of evaluations."""

from __future__ import annotations

from functools import cache

import numpy as np

from hglm._support.typing import Array

STEP = 2e-3  # standard deviations: truncation and rounding errors are both near 1e-7


@cache
def _pairs(dimension: int) -> tuple[Array, ...]:
    return np.triu_indices(dimension, 1)


@cache
def stencil(dimension: int, *, mixed: bool = True) -> Array:
    """Give the offsets, (points, dimension): zero, then ± each axis and each pair of axes."""
    axes, (a, b) = np.eye(dimension), _pairs(dimension)
    ahead = np.vstack([axes, axes[a] + axes[b]]) if mixed else axes
    return STEP * np.vstack([np.zeros((1, dimension)), ahead, -ahead])


def line_derivatives(values: Array) -> tuple[Array, Array]:
    """Differentiate once and twice along each line of a stencil, which becomes the last axis."""
    lines, count = np.moveaxis(values[1:], 0, -1), len(values) // 2
    ahead, behind = lines[..., :count], lines[..., count:]
    return (ahead - behind) / (2 * STEP), (ahead + behind - 2 * values[0][..., None]) / STEP**2


def derivatives(values: Array, dimension: int) -> tuple[Array, Array]:
    """Turn values on the full stencil, (points, ...), into the gradient and minus the Hessian."""
    (slopes, second), (a, b) = line_derivatives(values), _pairs(dimension)
    curvature = -second[..., :dimension, None] * np.eye(dimension)
    mixed = 0.5 * (second[..., a] + second[..., b] - second[..., dimension:])
    curvature[..., a, b] = curvature[..., b, a] = mixed
    return slopes[..., :dimension], curvature
