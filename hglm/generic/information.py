"""The h-information of a user's model."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.generic.differences import derivatives, stencil
from hglm.generic.marginal import Marginal


def h_information(marginal: Marginal, params: Array, v: Array, steps: Array) -> Array:
    """Give −∇²h in the natural θ and the flattened v. `steps` are rough standard errors."""
    modes = marginal.start_modes
    size, (blocks, k), widths = len(params), v.shape, modes.deviations[0]
    offsets = stencil(size + k)
    near = params + steps * offsets[:, :size]
    around = marginal.modes(near, modes)
    values = marginal.joint(near, v + widths * offsets[:, None, size:])
    values += marginal.block_values(near, around) - around.values
    units = np.hstack([np.tile(steps, (blocks, 1)), widths])
    each = derivatives(values, size + k)[1] / (units[:, :, None] * units[:, None])
    information = block_diag(each[:, :size, :size].sum(axis=0), *each[:, size:, size:])
    information[size:, :size] = each[:, size:, :size].reshape(-1, size)
    information[:size, size:] = information[size:, :size].T
    return np.asarray(information)
