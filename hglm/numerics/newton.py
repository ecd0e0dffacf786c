"""Newton's method with step halving, for a batch of maximisations at once."""

from __future__ import annotations

from typing import Protocol, Self, TypeVar

import numpy as np

from hglm._support.typing import Array

_ROUNDING_LEVEL = 1e-5  # a step below this that stops shrinking is rounding error
_SHRINKS = 0.9  # a step must be shorter than this share of the last to count as shrinking
_RETREAT = 0.3  # what is left of a step that went downhill
_MOST_RETREATS = 25
_EDGE_RETREATS = 6  # a step that is still out of range then has the maximum on the edge


class Iterate(Protocol):
    """Where each member of a batch stands."""

    @property
    def position(self) -> Array:
        """The unknowns, with the batch as the last axis."""

    def newton_step(self) -> tuple[Array, Array]:
        """Give an uphill step, and its length in standard deviations as (B,); NaN if none."""

    def at(self, position: Array) -> Self:
        """Evaluate elsewhere. Members that have not moved need not be evaluated again."""

    def fall(self, start: Self) -> Array:
        """Say how far the objective is below that at `start`, beyond rounding; inf if undefined.

        The result broadcasts against `position`, so independent blocks can retreat separately.
        """


Point = TypeVar("Point", bound=Iterate)


def maximise_batch(point: Point, tolerance: float, most_steps: int = 100) -> tuple[Point, Array]:
    """Step until each member's next step is shorter than `tolerance`. Say which got there."""
    found, failed = np.zeros((2, point.position.shape[-1]), bool)
    previous = np.full(len(found), np.inf)
    for steps in range(most_steps + 1):
        step, length = point.newton_step()
        is_rounding = (length < _ROUNDING_LEVEL) & (length > _SHRINKS * previous)
        found |= (length < tolerance) | is_rounding
        failed |= ~np.isfinite(length)
        if (found | failed).all() or steps == most_steps:
            break
        step[..., found | failed] = 0
        point, is_stuck = _line_search(point, step)
        failed, previous = failed | is_stuck, length
    return point, found & ~failed


def _line_search(start: Point, step: Array) -> tuple[Point, Array]:
    """Shorten the step wherever the objective falls. Also say which members could not move."""
    trial = start.at(start.position + step)
    for retreats in range(_MOST_RETREATS + 1):
        falls = trial.fall(start)
        if not (fell := falls > 0).any():
            break
        is_at_edge = retreats >= _EDGE_RETREATS and np.isinf(falls[fell]).all()
        gives_up = is_at_edge or retreats == _MOST_RETREATS
        step = np.where(fell, 0 if gives_up else _RETREAT * step, step)
        trial = trial.at(start.position + step)
        if gives_up:
            break
    return trial, np.asarray(fell.reshape(-1, fell.shape[-1]).any(axis=0))


def fall_below(values: Array, start: Array, rounding: float) -> Array:
    """Give `Iterate.fall` from the objective's values, given their relative rounding error."""
    falls = start - rounding * (1 + np.abs(start)) - values
    return np.where(np.isfinite(start), np.where(np.isnan(falls), np.inf, falls), 0)
