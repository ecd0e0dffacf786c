"""Other places to start from, for fits whose likelihood may have a higher peak."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hglm._typing import Array
from hglm.likelihood.dispersions import Loading
from hglm.likelihood.problem import Problem

_WEAK = 0.15  # standard error of a working dispersion


def other_starts(problem: Problem, theta: Array, information: Array) -> Iterator[Array]:
    """Suggest starts, but only where the data say too little to rule another peak out."""
    parameters, p = problem.parameters, problem.parameters.n_coefficients
    if not np.isfinite(information).all():
        return
    curvatures, axes = np.linalg.eigh(information[p:, p:])
    errors = np.sqrt(axes**2 @ (1 / np.maximum(np.abs(curvatures), 1e-12)))
    is_weak = np.append(np.zeros(p, bool), errors > _WEAK)

    # At a variance of zero ρ has no slope, so a search cannot find its way to another sign.
    for loading, correlation in zip(parameters.loadings, parameters.correlations, strict=True):
        if correlation is None or not is_weak[parameters.spans[correlation]].any():
            continue
        low, high = correlation.bounds
        for rho, size in (
            (0.4 * low, 0.6),
            (0.95 * low, 0.2),
            (0.2 * high, 0.8),
            (0.95 * high, 0.3),
        ):
            start = problem.start.copy()
            start[parameters.spans[correlation]] = correlation.working(np.array([rho]))
            if isinstance(loading, Loading):
                start[parameters.spans[loading]] = size * (loading.rows == loading.cols)
            yield start
