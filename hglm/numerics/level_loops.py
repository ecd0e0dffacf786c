"""Compiled loops over the rows of each level, where level g has the rows starts[g]:starts[g + 1].

A level's k effects z are standard normal before the data. `moves` holds the k slopes of each row's
η in them, as a tuple, so that k is known when a loop is compiled.
"""

from __future__ import annotations

import numpy as np

from hglm._support.compiled import kernel
from hglm._support.typing import Array

_TOLERANCE = 1e-5  # of a last step to a mode, in standard deviations: it leaves the square of that
_ROUNDING = 1e-7  # relative error of a level's log density, which huge counts can reach
_RETREAT = 0.3  # what is left of a step that went downhill
_LONGEST_STEP = 3.0  # in z, or its own length if more: exp(η) makes a first step overshoot
_LEAST_PIVOT = 1e-3  # below this the curvature is no guide, and its absolute value stands in


@kernel()
def predict(starts: Array, fixed: Array, moves: tuple[Array, ...], z: Array) -> Array:
    """Give η at each level's z, which is (levels, k)."""
    eta = np.empty_like(fixed)
    for g in range(len(z)):
        for i in range(starts[g], starts[g + 1]):
            total = fixed[i]
            for a in range(len(moves)):
                total += moves[a][i] * z[g, a]
            eta[i] = total
    return eta


@kernel()
def newton_step(
    starts: Array,
    moves: tuple[Array, ...],
    rows: tuple[Array, ...],
    z: Array,
    steps: Array,
    best: Array,
    roots: Array,
) -> bool:
    """Move each z towards its mode, or back if the last step fell, and say whether all are there.

    `rows` are the log densities at z with two derivatives. `roots` gets the triangular C with
    CC′ = H⁻¹, and `steps` and `best` are the search's memory.
    """
    k, (value, slope, bend), is_done = len(moves), rows, True
    gradient, factor = np.empty(k), np.empty((k, k))
    for g in range(len(z)):
        if best[g] == np.inf:  # it is done, however long the others take
            continue
        total, size = 0.0, 0.0
        for a in range(k):
            size += z[g, a] ** 2
        for i in range(starts[g], starts[g + 1]):
            total += value[i]
        total -= 0.5 * size
        if not total >= best[g] - _ROUNDING * (1 + abs(best[g])):
            for a in range(k):
                z[g, a] -= (1 - _RETREAT) * steps[g, a]
                steps[g, a] *= _RETREAT
            is_done = False
            continue
        best[g] = total

        # 1. The gradient, and the Cholesky factor of H
        for attempt in range(2):
            is_positive = True
            for a in range(k):
                first = -z[g, a]
                for i in range(starts[g], starts[g + 1]):
                    first += moves[a][i] * slope[i]
                gradient[a] = first
                for b in range(a + 1):
                    second = 1.0 * (a == b)
                    for i in range(starts[g], starts[g + 1]):
                        weight = abs(bend[i]) if attempt else -bend[i]
                        second += moves[a][i] * moves[b][i] * weight
                    for c in range(b):
                        second -= factor[a, c] * factor[b, c]
                    is_positive &= a != b or second > _LEAST_PIVOT
                    factor[a, b] = np.sqrt(second) if a == b else second * roots[g, b, b]
                roots[g, a, a] = 1 / factor[a, a]
            if is_positive:
                break

        # 2. C is the transpose of the factor's inverse, and the step is CC′ times the gradient.
        length, reach = 0.0, 0.0
        for a in range(k):
            steps[g, a] = 0
        for a in range(k):
            for b in range(a):
                entry = 0.0
                for c in range(b, a):
                    entry -= factor[a, c] * roots[g, b, c]
                roots[g, b, a] = entry * roots[g, a, a]
            along = 0.0
            for b in range(a + 1):
                along += roots[g, b, a] * gradient[b]
            for b in range(a + 1):
                steps[g, b] += roots[g, b, a] * along
            length += along**2
        for a in range(k):
            reach += steps[g, a] ** 2
        most = max(_LONGEST_STEP**2, size)
        for a in range(k):
            if reach > most:
                steps[g, a] *= np.sqrt(most / reach)
            z[g, a] += steps[g, a]
        if length < _TOLERANCE**2:
            best[g] = np.inf
        else:
            is_done = False
    return is_done


@kernel()
def spread(starts: Array, eta: Array, moves: tuple[Array, ...], roots: Array, e: Array) -> Array:
    """Give η, as (nodes, rows), where z has moved by C·e from where it gave `eta`."""
    k = len(moves)
    directions, result = np.zeros((k, len(eta))), np.empty((e.shape[1], len(eta)))
    for g in range(len(roots)):
        for i in range(starts[g], starts[g + 1]):
            for c in range(k):
                for a in range(k):
                    directions[c, i] += moves[a][i] * roots[g, a, c]
    for j in range(len(result)):
        for i in range(len(eta)):
            total = eta[i]
            for c in range(k):
                total += directions[c, i] * e[c, j]
            result[j, i] = total
    return result


@kernel()
def log_integrands(
    starts: Array, values: Array, z: tuple[Array, ...], log_weights: Array
) -> tuple[Array, Array]:
    """Add up each level's log integrand at each node. Give it less its largest, and that."""
    logs, tops = np.empty_like(z[0]), np.full(len(starts) - 1, -np.inf)
    for j in range(len(values)):
        for g in range(len(tops)):
            total = log_weights[j]
            for a in range(len(z)):
                total -= 0.5 * z[a][j, g] ** 2
            for i in range(starts[g], starts[g + 1]):
                total += values[j, i]
            logs[j, g], tops[g] = total, max(tops[g], total)
    for j in range(len(values)):
        for g in range(len(tops)):
            logs[j, g] -= tops[g]
    return logs, tops


@kernel()
def row_sums(starts: Array, values: Array, weights: Array) -> Array:
    """Sum values, (nodes, rows), times each of (c, nodes, levels) weights, giving (c, rows)."""
    sums, by_row = np.zeros((len(weights), values.shape[1])), np.empty(values.shape[1])
    for j in range(len(values)):
        for c in range(len(weights)):
            for g in range(len(starts) - 1):
                for i in range(starts[g], starts[g + 1]):
                    by_row[i] = weights[c, j, g]
            for i in range(len(by_row)):
                sums[c, i] += by_row[i] * values[j, i] if by_row[i] else 0.0
    return sums


@kernel()
def level_sums(starts: Array, values: Array, columns: Array) -> Array:
    """Sum values, (nodes, rows), times each of (c, rows) columns, giving (c, nodes, levels)."""
    sums, last = np.empty((len(columns), len(values), len(starts) - 1)), len(columns) - 1
    for j in range(len(values)):
        for a in range(0, len(columns), 3):  # levels are short, so three columns share each loop
            b, c = min(a + 1, last), min(a + 2, last)
            for g in range(len(starts) - 1):
                first = second = third = 0.0
                for i in range(starts[g], starts[g + 1]):
                    first += values[j, i] * columns[a, i]
                    second += values[j, i] * columns[b, i]
                    third += values[j, i] * columns[c, i]
                sums[a, j, g], sums[b, j, g], sums[c, j, g] = first, second, third
    return sums


@kernel()
def gram(columns: Array, weights: Array, which: Array) -> Array:
    """Sum columns[a]·columns[b]·weights[which[a, b]] for each pair, where `which` is symmetric."""
    sums = np.empty(which.shape)
    for a in range(len(columns)):
        for b in range(a + 1):
            total, own = 0.0, weights[which[a, b]]
            for i in range(len(own)):
                total += columns[a, i] * columns[b, i] * own[i]
            sums[a, b] = sums[b, a] = total
    return sums
