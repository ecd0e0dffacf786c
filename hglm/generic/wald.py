"""The h-information of a user's model, and the errors from its inverse."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from hglm._support.typing import Array
from hglm.generic.differences import STEP, derivatives, slopes_and_bends, stencil
from hglm.generic.fitting import Fit
from hglm.generic.marginal import Marginal


def h_information(marginal: Marginal, params: Array, v: Array, steps: Array) -> Array:
    """Give −∇²h in the natural θ and the flattened v. `steps` are rough errors of θ."""
    modes = marginal.home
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


class Wald:
    """Normal limits: of θ on its free scale, and of v with the uncertainty of θ̂."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.modes = fit, fit.marginal.home

    @cached_property
    def covariance(self) -> Array:
        """Cov θ̂ in the natural values, with NaN where a value is not regular."""
        fit = self.fit
        root = fit.frame.slopes(np.zeros(len(fit.root)))[:, None] * fit.root
        return np.where(np.outer(fit.is_regular, fit.is_regular), root @ root.T, np.nan)

    @cached_property
    def slopes(self) -> Array:
        """dṽ/dθ in the working values, as (effects, size)."""
        frame = self.fit.frame
        near = frame.natural(stencil(len(frame.names), mixed=False).T).T
        return slopes_and_bends(self.fit.marginal.modes(near).v.reshape(len(near), -1))[0]

    def parameters(self, alpha: float) -> tuple[Array, Array]:
        fit, ranges = self.fit, self.fit.frame.ranges
        margin = -special.ndtri(alpha / 2) * np.linalg.norm(fit.root, axis=1)
        lower, upper = (
            np.where(fit.is_regular, fit.frame.natural(s * margin), np.nan) for s in (-1, 1)
        )
        return np.where(fit.inward > 0, ranges.low, lower), np.where(
            fit.inward < 0, ranges.high, upper
        )

    def effects(self, alpha: float) -> tuple[Array, Array, Array]:
        passed_on = np.linalg.norm(self.slopes @ self.fit.root, axis=1)
        errors, v = np.hypot(self.modes.deviations.ravel(), passed_on), self.modes.v.ravel()
        margin = -special.ndtri(alpha / 2) * errors
        return errors, v - margin, v + margin


class Linearised:
    """A function ζ(θ, v) near the estimates, as `DeltaResults` needs it."""

    def __init__(
        self, wald: Wald, function: Callable[[Array, Array], Array], *, uses_effects: bool
    ) -> None:
        fit, v, (blocks, k) = wald.fit, wald.modes.v.ravel(), wald.modes.v.shape[1:]
        self.value = function(fit.params, v)

        def change(step: Array, move: Array) -> Array:
            ahead, behind = (
                function(fit.frame.natural(s * step), v + s * move) for s in (STEP, -STEP)
            )
            return np.asarray((ahead - behind) / (2 * STEP))

        # The change over one standard error along each independent source of error
        changes = [change(axis, wald.slopes @ axis) for axis in fit.root.T]
        for block, column in np.ndindex(blocks if uses_effects else 0, k):
            move = np.zeros((blocks, k))
            move[block] = wald.modes.root[0, block, :, column]
            changes.append(change(0 * fit.inward, move.ravel()))
        self.is_irregular = function(fit.frame.natural(1.0 * ~fit.is_regular), v) != self.value
        self._root = np.where(self.is_irregular[:, None], np.nan, np.column_stack(changes))
        self.variances = (self._root**2).sum(axis=1)

    def covariance(self) -> Array:
        return np.asarray(self._root @ self._root.T)
