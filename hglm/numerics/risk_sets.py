"""Sums over risk sets, by running sums over the sorted event times, so in linear time."""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.stacks import Groups

SAME_TIME = 1e-11  # relative: times that were computed in two ways, as 0.1 + 0.2 and 0.3, are tied


class RiskSets:
    """The K distinct event times, by stratum and then time, and the rows at risk at each.

    A row is at risk at the times t of its stratum with start < t ≤ stop.

    Attributes
    ----------
    times, strata, counts : ndarray of shape (K,)
        Each event time, its stratum and its number of events.
    last : ndarray of shape (rows,)
        The last event time at or before each row's stop, or K if its stratum has none.
    """

    def __init__(self, start: Array | None, stop: Array, strata: Array, events: Array) -> None:
        # 1. Number the distinct pairs of stratum and time.
        times = stop if start is None else np.append(stop, start)
        strata = strata if start is None else np.tile(strata, 2)
        order = np.argsort(times)
        if strata.any():
            order = order[np.argsort(strata[order], kind="stable")]
        times, strata = times[order], strata[order]
        is_new = np.append(True, (np.diff(times) > SAME_TIME * times[1:]) | (np.diff(strata) > 0))
        cells = np.empty(len(order), np.intp)
        cells[order] = np.cumsum(is_new) - 1
        times, strata = times[is_new], strata[is_new]

        # 2. Keep those with events, and find the last of them at each start and stop.
        counts = np.bincount(cells[: len(stop)], events, len(times))
        has_event = counts > 0
        self.times, self.strata, self.counts = (x[has_event] for x in (times, strata, counts))
        self.size = len(self.times)
        last = self._in_stratum(np.cumsum(has_event) - 1, strata)[cells]
        self.last = last[: len(stop)]
        self._stops = Groups(self.last, self.size + 1)
        self._starts = None if start is None else Groups(last[len(stop) :], self.size + 1)
        self._rectangles = _rectangles(self.strata)

    def locate(self, strata: Array, times: Array) -> Array:
        """Give the last event time at or before each of these times, as `last` does."""
        keys = self.strata + 1j * self.times  # complex numbers sort by their real part first
        after = np.searchsorted(keys, strata + 1j * times * (1 + SAME_TIME), side="right")
        return self._in_stratum(after - 1, strata)

    def running(self, values: Array, *, backward: bool = False) -> Array:
        """Sum (K, ...) up to each event time, or from it on. A last row of zeros is added."""
        sums = np.zeros((self.size + 1, *values.shape[1:]))
        order = slice(None, None, -1 if backward else 1)
        if not self._rectangles:
            np.cumsum(values[order], axis=0, out=sums[:-1][order])
            return sums
        # Each stratum starts from zero, since subtracting a large total would lose its digits.
        sums[:-1] = values
        for places in self._rectangles:
            sums[places[order]] = np.cumsum(sums[places[order]], axis=0)
            sums[-1] = 0
        return sums

    def while_at_risk(self, values: Array) -> Array:
        """Sum (K, ...) over the event times at which each row is at risk."""
        sums = self.running(values)
        total = self._stops.expand(sums)
        if self._starts is not None:
            total -= self._starts.expand(sums)
        return total

    def over_risk_sets(self, values: Array) -> Array:
        """Sum (rows, ...) over the rows that are at risk at each event time."""
        changes = self._stops.sum(values)
        if self._starts is not None:
            changes -= self._starts.sum(values)
        return self.running(changes[:-1], backward=True)[:-1]

    def _in_stratum(self, places: Array, strata: Array) -> Array:
        return np.where(np.append(self.strata, -1)[places] == strata, places, self.size)


def _rectangles(strata: Array) -> list[Array]:
    """Lay strata of like length side by side, padded with the place past the end; none for one."""
    _, firsts, lengths = np.unique(strata, return_index=True, return_counts=True)
    if len(firsts) < 2:
        return []
    classes, rectangles = np.ceil(np.log2(lengths)), []
    for members in (classes == size for size in np.unique(classes)):
        depth = np.arange(lengths[members].max())[:, None]
        rectangles.append(np.where(depth < lengths[members], firsts[members] + depth, len(strata)))
    return rectangles
