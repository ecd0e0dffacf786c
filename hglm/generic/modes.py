"""The mode of each block of v | y and the curvature there, by Newton's method on differences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hglm._support.typing import Array
from hglm.generic.differences import STEP, derivatives, stencil
from hglm.numerics.newton import fall_below, maximise_batch
from hglm.numerics.optimize import ROUNDING

Height = Callable[[Array, Array], Array]  # of the members' places and their (..., B, blocks, k) v

_MOST_STEPS = 120  # far down an exponential tail, each step gains only one unit of v
_RADIUS, _MOST_RADIUS = 4.0, 1e12  # the first trust radius, which whole steps multiply by itself
_CURVATURES = 1e-2, 1e6  # that one stencil can measure, in the units that it was laid out in
_SHRINKAGE = 0.1  # of a stencil that reached where the density is undefined
_SETTLED, _SETTLED_PER_STEP = 0.01, 3  # change of a curvature: always allowed, and for a last step
_EPSILON, _MARGIN = 1e-15, 10  # the relative rounding of a density, and a safety factor for it


@dataclass(frozen=True)
class Modes:
    """For each member of a batch, each block's mode, its height, and a root of H⁻¹."""

    v: Array  # (B, blocks, k)
    root: Array  # (B, blocks, k, k), symmetric, so that it follows θ smoothly
    values: Array  # (B, blocks), −inf where no mode was found

    @classmethod
    def at_zero(cls, blocks: int, k: int) -> Self:
        root = np.tile(np.eye(k), (1, blocks, 1, 1))
        return cls(np.zeros((1, blocks, k)), root, np.zeros((1, blocks)))

    @property
    def found(self) -> Array:
        return np.asarray(np.isfinite(self.values).all(axis=1))

    @property
    def deviations(self) -> Array:
        return np.asarray(np.linalg.norm(self.root, axis=3))

    def take(self, members: Array | slice) -> Modes:
        return Modes(self.v[members], self.root[members], self.values[members])

    def around(self, e: Array) -> Array:
        """Place standard points, (S, B or 1, blocks or 1, k), around the modes."""
        return np.asarray(self.v + (self.root * e[..., None, :]).sum(axis=-1))


def find_modes(height: Height, start: Modes, count: int, tolerance: float = 1e-6) -> Modes:
    """Climb from `start`, which has `count` members or one.

    Differences are taken in units of the latest root, so the scale of v does not matter.
    `tolerance` is the length of a step, in standard deviations, that is taken on trust.
    """
    v, root = (np.array(np.broadcast_to(x, (count, *x.shape[1:]))) for x in (start.v, start.root))
    values, radius = np.zeros((2, *v.shape[:2]))
    ahead, lengths = np.full_like(v, np.nan), np.full(count, np.inf)
    first = _Ascent(height, tolerance, v, values, root, radius, ahead, lengths)
    last, found = maximise_batch(first, tolerance, _MOST_STEPS)
    return Modes(last.ahead, last.root, np.where(found[:, None], last.values, -np.inf))


@dataclass(frozen=True)
class _Ascent:
    """An `Iterate` in v. Each Newton step renews the arrays from `values` on, in place."""

    height: Height
    tolerance: float
    v: Array
    values: Array
    root: Array
    trust_radius: Array  # (B, blocks) in standard deviations
    ahead: Array  # where the last step leads, if it is taken whole
    lengths: Array  # (B,) of that step, in the worst block

    @property
    def position(self) -> Array:
        return self.v.T

    def newton_step(self) -> tuple[Array, Array]:
        live, k = np.flatnonzero(self.lengths >= self.tolerance), self.v.shape[2]
        here = Modes(self.v[live], self.root[live], self.values[live])

        # 1. Take differences, and rescale so that the curvature becomes the identity.
        heights = self.height(live, here.around(stencil(k)[:, None, None]))
        is_smooth = np.asarray(np.isfinite(heights).all(axis=0))
        slope, curvature = derivatives(np.where(is_smooth, heights, 0), k)
        sizes, axes = _eigh(curvature)
        widths = np.clip(np.abs(sizes), *_CURVATURES) ** -0.5
        widths[~is_smooth] = _SHRINKAGE
        root = here.root @ (axes * widths[..., None, :])
        self.values[live], self.root[live] = heights[0], _symmetric_root(root)

        # 2. Step, within a trust radius that grows for as long as steps are taken whole.
        was_whole = (here.v == self.ahead[live]).all(axis=-1)
        radius = (_RADIUS * np.where(was_whole, self.trust_radius[live], 1)).clip(max=_MOST_RADIUS)
        whitened = (axes * slope[..., None]).sum(axis=-2) * widths
        length = np.linalg.norm(whitened, axis=-1)
        whitened *= np.minimum(1, radius / length)[..., None]
        step = np.zeros_like(self.v)
        step[live] = (root * whitened[..., None, :]).sum(axis=-1)
        self.trust_radius[live], self.ahead[live] = radius, here.v + step[live]

        # 3. Until its curvature has settled, a block counts as a standard deviation from its mode.
        rounding = _MARGIN * _EPSILON * (1 + np.abs(heights[0]))
        allowed = _SETTLED + _SETTLED_PER_STEP * self.tolerance + rounding / STEP**2
        is_settled = is_smooth & (np.abs(sizes - 1).max(axis=-1) < allowed)
        length = np.where(is_settled, length - rounding / STEP, 1)
        self.lengths[live] = np.where(np.isfinite(heights[0]), length, np.nan).max(axis=1)
        return step.T, self.lengths.copy()

    def at(self, position: Array) -> _Ascent:
        v, values = position.T, self.values.copy()
        if (moved := np.flatnonzero((v != self.v).any(axis=(1, 2)))).size:
            values[moved] = self.height(moved, v[moved])
        return replace(self, v=v, values=values)

    def fall(self, start: _Ascent) -> Array:
        # v has no edge, so an undefined value is an overflow, from which to go on retreating.
        return np.asarray(np.minimum(fall_below(self.values, start.values, ROUNDING), 1).T)


def _eigh(matrices: Array) -> tuple[Array, Array]:
    if matrices.shape[-1] == 1:
        return matrices[..., 0], np.ones_like(matrices)
    sizes, axes = np.linalg.eigh(np.nan_to_num(matrices, posinf=0, neginf=0))
    return sizes, axes


def _symmetric_root(root: Array) -> Array:
    if root.shape[-1] == 1:
        return np.abs(root)
    axes, sizes, _ = np.linalg.svd(np.nan_to_num(root, posinf=0, neginf=0))
    return np.asarray((axes * sizes[..., None, :]) @ axes.swapaxes(-1, -2))
