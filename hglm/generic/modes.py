"""The mode of each block of v | y and the curvature there, by Newton's method on differences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from hglm._support.typing import Array
from hglm.generic.differences import STEP, derivatives, stencil

Height = Callable[[Array, Array], Array]  # of the members' places and their (..., B, blocks, k) v

_MOST_STEPS = 120
_MOST_RETREATS = 20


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
    k, values, live = v.shape[2], np.full(v.shape[:2], -np.inf), np.arange(count)
    radius = np.full(v.shape[:2], 4.0)
    for _ in range(_MOST_STEPS):
        if not live.size:
            break
        here = Modes(v[live], root[live], values[live])
        heights = height(live, here.around(stencil(k)[:, None, None]))
        is_smooth = np.asarray(np.isfinite(heights).all(axis=0))
        slope, curvature = derivatives(np.where(is_smooth, heights, 0), k)
        sizes, axes = _eigh(curvature)
        widths = np.where(is_smooth[..., None], np.clip(np.abs(sizes), 1e-2, 1e6) ** -0.5, 0.1)
        pulls = (axes * slope[..., None]).sum(axis=-2) * widths  # in the new standard deviations
        turned = here.root @ (axes * widths[..., None, :])
        length = np.linalg.norm(pulls, axis=-1)
        shrink = np.minimum(1, radius[live] / length)
        step = (turned * (pulls * shrink[..., None])[..., None, :]).sum(axis=-1)

        rounding = 1e-15 * (1 + np.abs(heights[0]))
        is_settled = (
            np.abs(sizes - 1) < 0.01 + 3 * tolerance + 10 * rounding[..., None] / STEP**2
        ).all(axis=-1)
        is_done = is_smooth & is_settled & (length < tolerance + 10 * rounding / STEP)
        values[live] = np.where(is_done, heights[0], -np.inf)
        root[live] = _symmetric_root(turned)
        goes = ~is_done.all(axis=1) & np.isfinite(heights[0]).all(axis=1)
        v[live[~goes]] += step[~goes]
        live, step, floor = live[goes], step[goes], (heights[0] - 1e4 * rounding)[goes]
        is_whole = np.ones(step.shape[:2], bool)
        for _ in range(_MOST_RETREATS if live.size else 0):
            fell = ~(height(live, v[live] + step) >= floor)
            if not fell.any():
                break
            step[fell] *= 0.25
            is_whole &= ~fell
        v[live] += step
        radius[live] = np.where(is_whole, 4 * radius[live], 4.0).clip(max=1e12)
    return Modes(v, root, values)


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
