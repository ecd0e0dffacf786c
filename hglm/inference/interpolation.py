"""Averages over the effects for many rows at many draws of θ, from those at a few values of η.

At one θ, rows often differ only in the centre of η. Their average is then one smooth function of
that centre, which a Chebyshev series gives for much less than a quadrature for each row.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev

from hglm._support.typing import Array
from hglm.families.predictor import UncertainPredictor

_SIZES = (16, 32, 64)  # of the series that are tried in turn
_TOLERANCE = 1e-7  # of a series' last two terms, and so roughly its error


def interpolated(
    function: Callable[[Sequence[UncertainPredictor]], Array],
    laws: Sequence[UncertainPredictor],
    n_rows: int,
) -> Array:
    """Give a function of laws that are flattened from (n, B), as (k, n, B).

    It is evaluated for every row where the rows differ in more, and at a draw that no series fits.
    """
    if n_rows < 2 * _SIZES[0] or not _differ_only_in_centre(laws, n_rows):
        return function(laws).reshape(-1, n_rows, len(laws[0].centre) // n_rows)

    def at(centres: Array, draws: Array) -> Array:
        eta, *others = (_take(law, np.tile(draws, len(centres))) for law in laws)
        values = function([replace(eta, centre=centres.ravel()), *others])
        return values.reshape(-1, *centres.shape)

    centres = laws[0].centre.reshape(n_rows, -1)
    middle, reach = (centres.max(axis=0) + centres.min(axis=0)) / 2, np.ptp(centres, axis=0) / 2
    scaled = (centres - middle) / np.where(reach > 0, reach, 1)
    pending, draws, parts = np.arange(len(middle)), [], []
    for size in _SIZES:
        if not pending.size or n_rows < 2 * size:
            break
        nodes = chebyshev.chebpts1(size)
        values = at(middle[pending] + np.outer(nodes, reach[pending]), pending)
        series = np.linalg.inv(chebyshev.chebvander(nodes, size - 1)) @ values
        fits = (np.abs(series[:, -2:]) < _TOLERANCE).all(axis=(0, 1))
        terms = series.swapaxes(0, 1)[:, :, None, fits]
        parts.append(chebyshev.chebval(scaled[:, pending[fits]], terms, tensor=False))
        draws.append(pending[fits])
        pending = pending[~fits]
    if pending.size:
        parts.append(at(centres[:, pending], pending))
    return np.concatenate(parts, axis=2)[..., np.argsort(np.concatenate([*draws, pending]))]


def _differ_only_in_centre(laws: Sequence[UncertainPredictor], n_rows: int) -> bool:
    shared = [law.centre for law in laws[1:]] + [lam for law in laws for _, lam in law.parts]
    by_row = (x.reshape(*x.shape[:-1], n_rows, -1) for x in shared)
    return all((x == x[..., :1, :]).all() for x in by_row)


def _take(law: UncertainPredictor, places: Array) -> UncertainPredictor:
    parts = tuple((effect, lam[places]) for effect, lam in law.parts)
    return UncertainPredictor(law.centre[..., places], parts)
