"""Check the derivatives of a user's family against differences of its own log density."""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.families.response import Response, Weight, or_one

_ROWS = 50  # enough to meet every branch of a density, such as its zeros
_STEP = 1e-4  # in standard deviations of η, or on the scale of a parameter's link
_TOLERANCE = 1e-4  # relative; the differences are good to about the square of the step

_passed: set[tuple[type[Response], str]] = set()
_OFFSETS = 0.3, -0.2  # from the starting values, in the same units


def check_derivatives(response: Response, y: Array, var_weights: Weight) -> None:
    """Refuse a family whose derivatives are wrong at these responses. Each is checked once."""
    response = getattr(response, "base", response)  # that of a model with more zeros
    if not response.takes_zeros and response.mean_range[0] == 0:
        y, var_weights = y[y != 0], np.broadcast_to(or_one(var_weights), y.shape)[y != 0]
    identity = type(response), response.link.name
    if identity in _passed or type(response).__module__.startswith(f"{__package__}."):
        return
    y, weights = np.broadcast_arrays(y, or_one(var_weights))
    some = np.argsort(y)[np.linspace(0, len(y) - 1, _ROWS).astype(np.intp)]
    with np.errstate(all="ignore"):
        _compare(response, y[some], weights[some])
    _passed.add(identity)


def _compare(response: Response, y: Array, weights: Array) -> None:
    # Stay near the starting values, but off them: many wrong derivatives are right at μ = y.
    others = [p.link.link(np.full(len(y), p.start)) - _OFFSETS[0] for p in response.parameters]
    eta = response.link.link(response.start(y, weights))
    deviation = np.fmin(response.information(weights, eta, response.natural(others)) ** -0.5, 1)
    lowest, highest = response.link.domain(*response.mean_range)
    deviation = np.fmin(deviation, np.fmin(eta - lowest, highest - eta))
    predictors = [eta + deviation * np.resize(_OFFSETS, len(y)), *others]

    rows, names = response.prepare(y, weights, None), [p.name for p in response.parameters]
    keys = [(0,) * order for order in range(4)]
    keys += [(*key, place) for place in range(1, len(predictors)) for key in keys[:3]]

    def whole(at: list[Array]) -> dict[tuple[int, ...], Array]:
        terms = response.derivatives(rows, at, keys)
        constants = response.normaliser(y, weights, None, at[1:])
        for place, constant in enumerate(constants):
            terms[(place,) if place else ()] += constant
        return terms

    claimed = whole(predictors)
    for key in keys[1:]:
        *lower, place = key
        ahead, behind = list(predictors), list(predictors)
        step = _STEP * (1.0 if place else deviation)
        ahead[place], behind[place] = predictors[place] + step, predictors[place] - step
        change = whole(ahead)[*lower,] - whole(behind)[*lower,]
        measured = change / (ahead[place] - behind[place])
        units = deviation ** key.count(0)
        error, size = np.abs(claimed[key] - measured) * units, np.abs(measured) * units
        if not np.all(error <= _TOLERANCE * (1 + size)):
            row = np.argmax(np.nan_to_num(error / (1 + size), nan=np.inf))
            variables = " and ".join(["eta", *names][place] for place in key)
            raise ModelError(
                f"The {response.name} family's derivative in {variables} is wrong: at y = "
                f"{y[row]:g} it gives {claimed[key][row]:.6g}, but its log density changes at the "
                f"rate {measured[row]:.6g}. Correct it, or subclass hglm.families.Response, which "
                "differentiates log_density by itself."
            )
