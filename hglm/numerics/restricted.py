"""REML at about the cost of ML: ℓ plus a local model of Cox and Reid's penalty.

The penalty −½ log |I_ββ / 2π|, taken at the best β, is a function of the dispersions τ alone, and
varies slowly beside ℓ. So ℓ plus a quadratic in τ has the restricted likelihood's maximum, once the
quadratic is fitted there. Its shape comes from the h-information, which is cheap. The observed
information, which takes 2p scores, then corrects its level and its slope.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hglm._support.typing import Array
from hglm.numerics.optimize import Objective
from hglm.numerics.profile import Curvature, coefficient_curvature
from hglm.numerics.special import LOG_2PI
from hglm.numerics.stacks import positive_cholesky

_STEP, _LONG_STEP = 2e-3, 0.01  # of a difference in the working τ; and of one of differences
_SLIGHT_SHIFT = 0.03  # standard errors: a penalty that moves τ less needs no more than a guess
_SLIGHT_BEND = 0.005  # a share of the information in τ
_LARGE_SHARE = 0.1  # of the same, as with a few levels: the bend of β̂(τ) then matters too
_LEAST_DOUBT = 0.2  # of the guessed second derivatives, where measuring them is cheap
_REACH = 0.7  # in the working τ: past this the quadratic levels off


@dataclass(frozen=True)
class Penalty:
    """The penalty near some θ."""

    theta: Array
    level: float
    slope: Array
    bend: Array

    @classmethod
    def guess(cls, likelihood: Objective, theta: Array, information: Array) -> Penalty:
        """Fit it to the h-information. `information` is that of ℓ, if only roughly."""
        path = _path(likelihood.n_coefficients, information)
        guide = likelihood.coefficient_information
        return cls._fit(lambda x: _penalties(guide(x)), theta, path, _STEP)

    def corrected(self, likelihood: Objective, information: Array) -> Penalty:
        """Go over to the observed information, as far as that matters. It was measured here."""
        p, cheap = likelihood.n_coefficients, likelihood.coarse or likelihood
        path, own = _path(p, information), information[None, :p, :p]
        covariance = _pinv(information + self.information(self.theta))[p:, p:]
        shares = np.abs(np.diag(covariance @ self.bend))
        if max(abs(self.slope @ covariance @ self.slope) ** 0.5, *shares, 0) < _SLIGHT_SHIFT:
            return self if likelihood.knows_exactly else replace(self, level=_penalties(own)[0])

        def observe(theta: Array) -> tuple[Curvature, Array]:
            score, guide = cheap.evaluate(theta)[1], own.repeat(theta.shape[1], axis=0)
            if likelihood.knows_exactly:
                guide = likelihood.coefficient_information(theta)
            return coefficient_curvature(cheap, theta, score, guide), score

        found, _ = observe(self.theta[:, None])
        gradient = 0.5 * found.trace_gradient[:, 0]
        slope = gradient @ path
        # The guess of the second derivatives is about as wrong as that of the first.
        doubt = np.nan_to_num(np.abs(slope - self.slope) / (np.abs(slope) + np.abs(self.slope)))
        doubt += _LEAST_DOUBT * (likelihood.batch_size >= 2 * len(path))
        is_guess_good = np.all(doubt * shares < _SLIGHT_BEND)
        if likelihood.score_error or (is_guess_good and shares.max() < _LARGE_SHARE):
            return replace(self, level=_penalties(found.information)[0], slope=slope)

        def penalties(theta: Array) -> Array:
            if is_guess_good:
                there, score = likelihood.coefficient_information(theta), cheap.evaluate(theta)[1]
            else:
                curvature, score = observe(theta)
                there = curvature.information
            # β̂ bends away from the path by Newton's step.
            return np.asarray(_penalties(there) + gradient[:p] @ _pinv(own[0]) @ score[:p])

        exact = self._fit(penalties, self.theta, path, _LONG_STEP)
        return replace(exact, level=_penalties(found.information)[0], slope=slope)

    @classmethod
    def _fit(
        cls, penalties: Callable[[Array], Array], theta: Array, path: Array, step: float
    ) -> Penalty:
        size = path.shape[1]
        first, second = np.tril_indices(size, -1)
        moves = step * np.hstack([path, path[:, first] + path[:, second]])
        values = penalties(theta[:, None] + np.hstack([0 * theta[:, None], moves, -moves]))
        ahead, behind = np.split(values[1:] - values[0], 2)
        own, both = np.split(ahead + behind, [size])
        bend = np.diag(own)
        bend[first, second] = bend[second, first] = 0.5 * (both - own[first] - own[second])
        return cls(theta, values[0], (ahead - behind)[:size] / (2 * step), bend / step**2)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Give the values and the slopes at a batch of the whole θ."""
        p, slopes = len(theta) - len(self.slope), np.zeros_like(theta)
        shares = np.tanh((theta[p:] - self.theta[p:, None]) / _REACH)
        bent = self.bend @ shares * _REACH
        slopes[p:] = (self.slope[:, None] + bent) * (1 - shares**2)
        return self.level + _REACH * ((self.slope[:, None] + 0.5 * bent) * shares).sum(0), slopes

    def information(self, theta: Array) -> Array:
        """Give minus the second derivatives at one θ."""
        steps = theta[:, None] + _STEP * np.hstack([np.eye(len(theta)), -np.eye(len(theta))])
        ahead, behind = np.hsplit(self.evaluate(steps)[1], 2)
        return np.asarray((behind - ahead + behind.T - ahead.T) / (4 * _STEP))

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.level + self.slope.sum() + self.bend.sum()))


class Penalised(Objective):
    """ℓ plus a `Penalty`."""

    def __init__(self, likelihood: Objective, penalty: Penalty) -> None:
        self._likelihood, self._penalty = likelihood, penalty
        self.n_coefficients = likelihood.n_coefficients
        self.take_traits(likelihood)
        self.coarse = likelihood.coarse and Penalised(likelihood.coarse, penalty)

    @property
    def batch_size(self) -> int:
        return self._likelihood.batch_size

    def evaluate(self, theta: Array, *, score: bool = True) -> tuple[Array, Array]:
        value, slope = self._likelihood.evaluate(theta, score=score)
        added, added_slope = self._penalty.evaluate(theta)
        return value + added, slope + added_slope if score else slope

    def coefficient_information(self, theta: Array) -> Array:
        return self._likelihood.coefficient_information(theta)


def _path(p: int, information: Array) -> Array:
    """Give the slopes of θ in τ, where β stays at its best."""
    follows = -_pinv(information[:p, :p]) @ information[:p, p:]
    return np.vstack([follows, np.eye(len(information) - p)])


def _pinv(matrix: Array) -> Array:
    return np.asarray(np.linalg.pinv(np.nan_to_num(matrix), hermitian=True))


def _penalties(information: Array) -> Array:
    logs = np.log(np.einsum("bii->bi", positive_cholesky(information)))
    return np.asarray((0.5 * LOG_2PI - logs).sum(axis=1))
