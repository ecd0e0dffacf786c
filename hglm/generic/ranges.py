"""Maps between intervals and the whole real line, for bounded parameters and effects alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.design.blocks import Parameter, Transformed
from hglm.errors import ModelError

_BOUND = 25.0  # a bounded parameter whose free value has moved this far has reached its bound


@dataclass(frozen=True)
class Ranges:
    """An open interval for each place of the last axis.

    Its *free* value is log(x − low), −log(high − x) or their sum, according to the finite ends.
    """

    low: Array
    high: Array

    @classmethod
    def of(cls, pairs: Sequence[Any], names: Sequence[str]) -> Self:
        """Read pairs such as (0, None); `names` say in an error whose they are."""
        ends = []
        for pair, name in zip(pairs, names, strict=True):
            try:
                low, high = (None, None) if pair is None else pair
                low = -np.inf if low is None else float(low)
                high = np.inf if high is None else float(high)
            except (TypeError, ValueError):
                low = high = np.nan
            if not low < high:
                raise ModelError(
                    f"The range of {name} must be a pair (low, high) with low < high, and None for "
                    f"an open end; got {pair!r}."
                )
            ends.append((low, high))
        return cls(*np.array(ends).T)

    @property
    def is_bounded(self) -> Array:
        return np.asarray(np.isfinite(self.low) | np.isfinite(self.high))

    def contains(self, x: Array) -> Array:
        return np.asarray((x > self.low) & (x < self.high))

    def free(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            above, below = np.log(x - self.low), np.log(self.high - x)
            return self._choose(above - below, above, -below, x)

    def bounded(self, free: Array) -> Array:
        if not self.is_bounded.any():
            return free
        with np.errstate(all="ignore"):
            between = self.low + (self.high - self.low) * special.expit(free)
            return self._choose(between, self.low + np.exp(free), self.high - np.exp(-free), free)

    def log_slope(self, free: Array) -> Array:
        """Give log dx/d(free)."""
        if not self.is_bounded.any():
            return np.zeros_like(free)
        with np.errstate(all="ignore"):
            between = np.log(self.high - self.low) - np.logaddexp(0, free) - np.logaddexp(0, -free)
        return self._choose(between, free, -free, np.zeros_like(free))

    def to_u(self, v: Array) -> Array:
        """Map the values of one place, whose range this is, from the whole line."""
        return self.bounded(v[..., None])[..., 0]

    def u_slope(self, v: Array) -> Array:
        return np.asarray(np.exp(self.log_slope(v[..., None]))[..., 0])

    def _choose(self, both: Array, low: Array, high: Array, neither: Array) -> Array:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return np.where(has_low, np.where(has_high, both, low), np.where(has_high, high, neither))


@dataclass(frozen=True)
class Frame:
    """The working θ, which is of order one: free values = centre + unit·θ.

    As everywhere that θ is sampled or searched, the batch here is the last axis.
    """

    names: tuple[str, ...]
    ranges: Ranges
    centre: Array
    unit: Array

    @property
    def params(self) -> Array:
        """The natural values at the centre."""
        return self.ranges.bounded(self.centre)

    def free(self, theta: Array) -> Array:
        """Give the free values, with the batch first."""
        return np.asarray(self.centre + self.unit * theta.T)

    def moved(self, theta: Array) -> Frame:
        """Centre the frame on this θ."""
        return replace(self, centre=self.free(theta))

    def natural(self, theta: Array) -> Array:
        return self.ranges.bounded(self.free(theta)).T

    def slopes(self, theta: Array) -> Array:
        """Differentiate each natural value in its working one."""
        return np.asarray(self.unit * np.exp(self.ranges.log_slope(self.free(theta)))).T


class FrameBlock(Transformed):
    """All of θ as one parameter block. `inward` is that of `Maximum`."""

    def __init__(self, frame: Frame, inward: Array) -> None:
        self._frame, self._inward = frame, inward
        includes_zero = (frame.ranges.low < 0) & (frame.ranges.high > 0)
        self.labels = [
            Parameter(name, "parameter", None, (name,) * bool(is_signed), is_transformed=True)
            for name, is_signed in zip(frame.names, includes_zero, strict=True)
        ]

    def natural(self, x: Array) -> Array:
        return self._frame.natural(x)

    def working(self, natural: Array) -> Array:
        frame = self._frame
        return np.asarray((frame.ranges.free(natural.T) - frame.centre) / frame.unit).T

    def slopes(self, x: Array) -> Array:
        return self._frame.slopes(x)

    @property
    def ends(self) -> Array:
        frame, sides = self._frame, np.array([[-1], [1]])
        ends = self._inward + sides * np.where(frame.ranges.is_bounded, _BOUND / frame.unit, np.inf)
        return np.where(sides * self._inward < 0, 0, ends)
