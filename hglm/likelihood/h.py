"""The h-likelihood h = ℓe + a, its modification term and its information, at any θ and v.

Here v is on the user's scale: grouping by grouping, level by level, each level's columns together.
"""

from __future__ import annotations

import numpy as np

from hglm._support.typing import Array
from hglm.errors import ModelError
from hglm.likelihood.extended import Joint, Point
from hglm.likelihood.likelihood import Likelihood
from hglm.likelihood.mode import ModeSearch
from hglm.numerics.stacks import product, transpose

_STEP = 1e-5  # in the working θ
_ROUNDING = 1e-7  # relative: by which v may lie outside what a singular covariance allows


class HLikelihood:
    """h, a and I for one way of computing ℓ."""

    def __init__(self, likelihood: Likelihood, search: ModeSearch) -> None:
        self._likelihood, self._search, self._extended = likelihood, search, search.extended
        self._nodes = self._extended.random.effect_nodes

    def marginal(self, theta: Array) -> float:
        return float(self._likelihood.evaluate(theta[:, None], score=False)[0][0])

    def modification(self, theta: Array) -> float:
        """Give a = ℓ − ℓe(θ, ṽ), which is −inf where a variance of zero pins v."""
        mode = self._mode(theta[:, None])
        with np.errstate(divide="ignore"):
            log_jacobian = sum(
                np.linalg.slogdet(root)[1].mean() * term.n_levels
                for term, root in zip(mode.joint.random.terms, _roots(mode.joint), strict=True)
            )
        return float(self.marginal(theta) - mode.value[0] + log_jacobian)

    def value(self, theta: Array, v: Array) -> float:
        mode = self._mode(theta[:, None])
        z = self._standardise(mode.joint, v)
        reached = np.concatenate([v[:0], *(x.ravel() for x in mode.joint.user_effects(z))])
        if not np.allclose(reached, v, rtol=0, atol=_ROUNDING * np.abs(v).max(initial=0)):
            return -np.inf  # a singular covariance gives this v no density
        with np.errstate(all="ignore"):
            return float(mode.joint.point(z).value[0] - mode.value[0] + self.marginal(theta))

    def information(self, theta: Array, v: Array) -> Array:
        """Give −∇²h in the natural θ and v."""
        parameters, random, size = self._extended.parameters, self._extended.random, len(theta)
        joint = Joint(self._extended, theta[:, None])
        jacobian = parameters.jacobian(theta)
        if np.any(theta[parameters.may_vanish] == 0) and np.linalg.slogdet(jacobian)[0] == 0:
            raise ModelError(
                "The h-information does not exist at a variance of zero or a correlation of ±1. "
                "Use results.cov_params() and results.ranef(), which allow for the boundary."
            )
        steps = theta[:, None] + _STEP * np.hstack([np.eye(size), -np.eye(size)])
        with np.errstate(all="ignore"):
            scores = self._score(steps, v)
            point = joint.point(self._standardise(joint, v))
        columns = np.linalg.solve(jacobian.T, (scores[:, size:] - scores[:, :size]).T / (2 * _STEP))

        diagonal, off = point.curvature()
        curvature = np.diag(diagonal[:, 0])
        curvature[random.rows, random.cols] = curvature[random.cols, random.rows] = off[:, 0]
        curvature = self._in_v(joint, self._in_v(joint, curvature).T.copy())
        corner = 0.5 * (columns[:, :size] + columns[:, :size].T)
        return np.block([[corner, columns[:, size:]], [columns[:, size:].T, curvature]])

    def _score(self, theta: Array, v: Array) -> Array:
        """Give ∇h in the natural θ and v, for a batch of θ."""
        mode, parameters = self._mode(theta), self._extended.parameters
        joint = mode.joint
        point = joint.point(self._standardise(joint, v))
        slopes = point.slopes()
        for index, term in enumerate(joint.random.terms):
            # At a fixed v, z = Λ⁻¹v moves by −Λ⁻¹ dΛ z.
            inverse = _swap(np.linalg.inv(_swap(joint.loadings[index])))
            moved = product(transpose(inverse), term.view(point.gradient)[:, None])
            slopes.loadings[index] = slopes.loadings[index] - moved * term.view(point.z)
        working = joint.score(slopes) - joint.score(mode.slopes())
        working += self._likelihood.evaluate(theta)[1]
        natural = [
            np.linalg.solve(parameters.jacobian(at).T, score)
            for at, score in zip(theta.T, working.T, strict=True)
        ]
        return np.vstack([np.column_stack(natural), self._in_v(joint, point.gradient)])

    def _mode(self, theta: Array) -> Point:
        mode = self._search.find(theta)
        if not mode.found.all():
            raise ModelError("v | y has no mode at these parameters; the mean may be out of range.")
        return mode.point

    def _standardise(self, joint: Joint, v: Array) -> Array:
        nodes, z = np.empty((len(v), 1)), np.empty((len(v), joint.theta.shape[1]))
        nodes[self._nodes, 0] = v
        for term, root in zip(joint.random.terms, _roots(joint), strict=True):
            inverse = _swap(np.linalg.pinv(root))
            term.view(z)[...] = product(inverse, term.view(nodes)[:, None])[:, 0]
        return z

    def _in_v(self, joint: Joint, gradient: Array) -> Array:
        """Turn the rows of a gradient in z into those of the gradient in v."""
        inverses = [_swap(np.linalg.inv(root)) for root in _roots(joint)]
        return np.asarray(joint.random.load(inverses, gradient, transposed=True)[self._nodes])


def _roots(joint: Joint) -> list[Array]:
    """Give the map from z to the user's v for each grouping, as (levels or 1, B, k, k)."""
    pairs = zip(joint.random.terms, joint.loadings, strict=True)
    return [term.basis @ _swap(loading) for term, loading in pairs]


def _swap(stack: Array) -> Array:
    """Move the matrix axes from first, where we keep them, to last, where NumPy does, or back."""
    return stack.transpose(2, 3, 0, 1)
