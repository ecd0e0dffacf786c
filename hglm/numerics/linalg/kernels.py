"""Compiled loops over the sparse columns of one large factor, and between its fronts.

`Layout` describes `order`, `later` and the rest. Column k belongs to the node of rank k, and its
entry in row ``later[a]`` is in slot n + a. Indices are unsigned wherever that spares numba a test
for negative ones in an inner loop.
"""

from __future__ import annotations

import numpy as np

from hglm._support.compiled import kernel
from hglm._support.typing import Array

_unsigned = np.uintp


@kernel()
def _find(later: Array, start: int, stop: int, rank: int) -> int:
    """The place of a rank in a sorted list that holds it. It is often the very first."""
    while later[start] != rank:
        middle = (start + stop + 1) >> 1
        if middle < stop and later[middle] <= rank:
            start = middle
        else:
            start, stop = start + 1, middle
    return start


@kernel()
def eliminate(values: Array, count: int, order: Array, later: Array, rows: Array) -> None:
    """For each column u in turn, store l = u / pivot and subtract l u' from its clique."""
    n = len(order)
    for k in range(count):
        pivot, stop = values[order[k]], rows[1, k]
        for a in range(rows[0, k], stop):
            i, multiplier = later[a], values[n + a] / pivot
            values[order[i]] -= multiplier * values[n + a]
            values[n + a] = multiplier
            if a + 1 == stop:
                break
            place, last = rows[0, i], rows[1, i]
            end, square, side = rows[2, i], rows[3, i], rows[4, i]
            for b in range(a + 1, stop):
                j = later[_unsigned(b)]
                slot = square + j
                if j >= end:
                    place = _find(later, place, last, j) + 1
                    slot = side + place - 1
                values[_unsigned(slot)] -= multiplier * values[_unsigned(n + b)]


@kernel()
def invert(
    values: Array, inverse: Array, count: int, order: Array, later: Array, rows: Array
) -> None:
    """Takahashi's recurrence: each column is z = −Z l, and its diagonal 1/pivot − l'z."""
    n = len(order)
    for a in range(rows[1, count - 1] if count else 0):
        inverse[_unsigned(n + a)] = 0.0
    for k in range(count - 1, -1, -1):
        stop, diagonal = rows[1, k], inverse[order[k]]
        for a in range(rows[0, k], stop):
            i, multiplier = later[a], values[n + a]
            total = inverse[n + a] - inverse[order[i]] * multiplier
            if a + 1 < stop:
                place, last = rows[0, i], rows[1, i]
                end, square, side = rows[2, i], rows[3, i], rows[4, i]
                for b in range(a + 1, stop):
                    j = later[_unsigned(b)]
                    slot = square + j
                    if j >= end:
                        place = _find(later, place, last, j) + 1
                        slot = side + place - 1
                    shared = inverse[_unsigned(slot)]
                    total -= shared * values[_unsigned(n + b)]
                    inverse[_unsigned(n + b)] -= shared * multiplier
            inverse[n + a] = total
            diagonal -= multiplier * total
        inverse[order[k]] = diagonal


@kernel()
def substitute(
    values: Array, x: Array, forward: bool, count: int, order: Array, later: Array, rows: Array
) -> None:
    """Solve for the columns of x with the unit lower triangle, or else with its transpose."""
    n = len(order)
    for step in range(count):
        k = step if forward else count - 1 - step
        for a in range(rows[0, k], rows[1, k]):
            source, target = _unsigned(order[k]), _unsigned(order[later[a]])
            if not forward:
                source, target = target, source
            multiplier = values[n + a]
            x[target, 0] -= multiplier * x[source, 0]  # a lone column enters no loop
            for c in range(1, x.shape[1]):
                x[target, _unsigned(c)] -= multiplier * x[source, _unsigned(c)]


@kernel()
def exchange(
    child: Array, inner: Array, outer: Array, square: Array, side: Array, corner: Array, add: bool
) -> None:
    """Add a child's upper triangle to its places in a front, or else fill it from them."""
    cut, size = len(inner), len(child)
    for a in range(size):
        for is_outer in range(0 if a < cut else 1, 2):
            block = (side if a < cut else corner) if is_outer else square
            places, shift = (outer, cut) if is_outer else (inner, 0)
            i = _unsigned(inner[a] if a < cut else outer[a - cut])
            for b in range(a if a > shift else shift, shift + len(places)):
                j = _unsigned(places[_unsigned(b - shift)])
                if add:
                    block[i, j] += child[a, _unsigned(b)]
                else:
                    child[a, _unsigned(b)] = block[i, j]


def _compile() -> None:
    """Compile them all now, so that the wait comes once, at the start of a fit."""
    vector, matrix, places = np.zeros(0), np.zeros((0, 0)), np.zeros(0, dtype=np.intp)
    columns = 0, places, places, np.zeros((5, 0), dtype=np.intp)
    eliminate(vector, *columns)
    invert(vector, vector, *columns)
    substitute(vector, matrix, True, *columns)
    exchange(matrix, places, places, matrix, matrix, matrix, True)


_compile()
