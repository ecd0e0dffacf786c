"""Convert a saved fit of format 1 to format 2.

Format 1 holds θ and its information in the working values of the release that wrote it. Their
meaning is written out here, and must not follow any change in the parameter blocks.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.covariance.structures import structure_from_state
from hglm.results.format2 import Arrays, Record, within


def convert(header: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """Give the header and the arrays that format 2 would hold."""
    design, theta = header["design"], arrays["theta"]
    values, slopes = [], []
    for size, function in _blocks(header, arrays):
        value, slope = function(theta[:size])
        values.append(value)
        slopes.append(slope)
        theta = theta[size:]
    if len(theta):
        raise ValueError("θ is too long")
    converted = {
        "estimate/values": np.concatenate(values),
        "estimate/directions": block_diag(*slopes),
        "estimate/information": arrays["information"],
    }
    converted |= {f"predictors/scale/{k}": x for k, x in within("dispersion", arrays).items()}
    design = design | {
        "predictors": {"scale": design["dispersion"]} if design["dispersion"] else {},
        "groupings": [grouping | {"predictor": None} for grouping in design["groupings"]],
    }
    return header | {"design": design, "family_settings": {}}, arrays | converted


def _blocks(header: Record, arrays: Arrays) -> Iterator[tuple[int, Any]]:
    """Yield the size of each part of θ, and the map to its stored values and their Jacobian."""

    def linear(matrix: Array, origin: Array | float = 0.0) -> tuple[int, Any]:
        return matrix.shape[1], lambda x: (origin + matrix @ x, matrix)

    unit, basis = header["unit"], arrays["fixed/basis"]
    yield linear(unit * basis, basis @ arrays["centre"])
    for place, grouping in enumerate(header["design"]["groupings"]):
        group = within(f"group{place}", arrays)
        if grouping["dispersion"]:
            yield linear(group["dispersion/basis"])
        else:
            yield linear(_factor_map(unit * group["columns/basis"], grouping["blocks"]))
        name = grouping["structure"]
        if bounds := name and structure_from_state(name, within("structure", group)).bounds:
            middle, half = np.mean(bounds), np.ptp(bounds) / 2
            yield 1, lambda x, m=middle, h=half: (m + h * np.tanh(x), h / np.cosh(x) ** 2)
    if header["design"]["dispersion"]:
        yield linear(arrays["dispersion/basis"])
    elif header["family"] == "negativebinomial":
        yield linear(np.eye(1))
    elif header["family"] in ("gaussian", "gamma", "inverse_gaussian"):
        yield 1, lambda x: (np.exp(x), np.exp(x))


def _factor_map(basis: Array, blocks: list[int]) -> Array:
    """Map a lower triangular Λ, its diagonal first and then by columns, to basis·Λ, row by row."""
    size, block = len(basis), np.repeat(np.arange(len(blocks)), blocks)
    entries = [(a, a) for a in range(size)]
    entries += [(b, a) for a in range(size) for b in range(a + 1, size) if block[a] == block[b]]
    return np.column_stack([np.outer(basis[:, b], np.eye(size)[a]).ravel() for b, a in entries])
