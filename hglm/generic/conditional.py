"""The distribution of each effect given y and θ, for a user's model."""

from __future__ import annotations

import numpy as np
from scipy import special

from hglm._support.typing import Array
from hglm.generic.marginal import Marginal, is_sampled
from hglm.generic.modes import Modes
from hglm.inference.hconfidence.laws import KNOTS, Laws
from hglm.numerics.rules import log_normal_density, product_rule

_CELLS = 50_000  # effects times θ in one pass
_UNIT = 0.5  # of the knots, in standard deviations: close enough for the cliff of a log-gamma
_ACROSS = 7  # nodes in each of a block's other dimensions


def description(k: int) -> str:
    """Say how `conditional_laws` works in a block of this dimension."""
    if is_sampled(k):
        return "approximated along the line of the other effects' conditional means"
    return "integrated numerically"


def points_for_each(k: int) -> int:
    """Count the evaluations of ℓe that one θ takes."""
    return int(k * len(KNOTS) * _across(k)[1].size)


def conditional_laws(marginal: Marginal, params: Array) -> tuple[Laws, Modes]:
    """Give the laws of the flattened v at each θ, and the modes."""
    modes = marginal.modes(params)
    step = max(_CELLS // modes.v[0].size, 1)
    pieces = [slice(start, start + step) for start in range(0, len(params), step)]
    with np.errstate(all="ignore"):
        laws = Laws.side_by_side([_laws(marginal, params[x], modes.take(x)) for x in pieces])
    return laws.cleared(~modes.found), modes


def _laws(marginal: Marginal, params: Array, modes: Modes) -> Laws:
    (count, blocks, k), deviations = modes.v.shape, modes.deviations
    nodes, log_weights = _across(k)
    log_density = np.empty((len(KNOTS), count, blocks, k))
    for term in range(k):
        # A reflection takes the first axis of the standard points to the one that moves this term.
        along = modes.root[:, :, term] / deviations[:, :, term, None]
        sign = np.where(along[..., :1] < 0, -1, 1)
        mirror = along + sign * np.eye(k)[0]
        mirror /= np.linalg.norm(mirror, axis=-1, keepdims=True)
        across = (
            nodes[:, None, None] - 2 * mirror * (mirror @ nodes.T).transpose(2, 0, 1)[..., None]
        )
        for place, knot in enumerate(_UNIT * KNOTS):
            values = marginal.joint(params, modes.around(knot * along + across))
            log_density[place, :, :, term] = special.logsumexp(
                values + log_weights[:, None, None], 0
            )
    laws = Laws.from_log_density(log_density.reshape(len(KNOTS), count, -1).swapaxes(1, 2))
    return laws.affine(modes.v.reshape(count, -1).T, _UNIT * deviations.reshape(count, -1).T)


def _across(k: int) -> tuple[Array, Array]:
    """Give points (S, k) whose first coordinate is zero, and their log weights."""
    if k == 1 or is_sampled(k):
        return np.zeros((1, k)), np.zeros(1)
    rule = product_rule(_ACROSS, k - 1, False)
    log_weights = rule.log_weights - log_normal_density(rule.points).sum(axis=0)
    return np.insert(rule.points.T, 0, 0, axis=1), log_weights
