"""A Gaussian response whose only random term is a Matérn field, taken as correlated residuals.

Its rows split into contrasts within the sites, which are independent, and the sites' weighted
means, whose covariance is λK + φ/weight. That needs neither K⁻¹ nor a sparse factor.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hglm._support.threads import map_threads
from hglm._support.typing import Array
from hglm.covariance.matern import RESPONSE_NEIGHBOURS, Matern, Neighbourhoods
from hglm.design.parameters import State
from hglm.design.random_part import RandomPart
from hglm.likelihood.extended import Extended
from hglm.likelihood.residuals import Fitted, Residual, Whitened
from hglm.numerics.linalg import dense

_THREADED_SITES = 800  # from which a dense block repays BLAS threads
_DENSE_WORK = 2000  # multiplications in BLAS that take as long as one number of `work`


def is_lone_field(extended: Extended) -> bool:
    """Say whether a model's only random term is a field."""
    terms, parameters = extended.random.terms, extended.parameters
    is_field = len(terms) == 1 and isinstance(terms[0].structure, Matern)
    return is_field and parameters.loadings[0].may_vanish


@dataclass(frozen=True)
class _Sums:
    """The cross-products of the whitened means at one θ, and slopes in log range and in log φ."""

    gram: Array
    log_det: float
    gram_slopes: Array  # (2, p + 1, p + 1)
    log_det_slopes: Array  # (2,)
    information: Array | None = None  # Fisher's, in those and in the log of a factor on all of V


class FieldAndNoise(Residual):
    """V = λK + φ/weights, exactly or by Vecchia's approximation to the sites' means."""

    is_fixed = False

    def __init__(self, extended: Extended) -> None:
        super().__init__(extended)
        (term,), observations = extended.random.terms, self._observations
        assert isinstance(term.structure, Matern)
        self.random, self._field = RandomPart((), (), observations.n_rows), term.structure
        data, weights = np.column_stack(self._columns), observations.weights
        totals = term.levels.sum(weights * 1.0)
        self._is_seen = totals[:, 0] > 0  # all are, unless some rows have been left out
        self._noise = 1 / np.where(self._is_seen, totals[:, 0], 1 / np.finfo(float).max ** 0.25)
        self._means = term.levels.sum(weights * data) * self._noise[:, None]
        data -= term.levels.expand(self._means)
        self._within, size = data.T @ (weights * data), self._field.n_levels
        self._n_within, self._log_det = observations.count - size, -np.log(self._noise).sum()
        if observations.var_weights is not None:
            self._log_det -= np.vdot(observations.counts, np.log(observations.var_weights))
        self.is_dense = self._field.is_exact and size >= _THREADED_SITES
        exact = size**2 + size**3 // _DENSE_WORK
        self.work = exact if self._field.is_exact else size * RESPONSE_NEIGHBOURS**2 // 2

    def whiten(self, state: State) -> tuple[Array, Whitened]:
        assert state.rhos[0] is not None
        scales = np.exp(state.response[0][0])
        values = zip(state.loadings[0][0, 0, 0] ** 2, state.rhos[0][0], scales, strict=True)
        sums = [(self._exactly if self._field.is_exact else self._by_vecchia)(*x) for x in values]
        gram = np.dstack([x.gram for x in sums]) + self._within[:, :, None] / scales
        log_det = np.array([x.log_det for x in sums]) + self._n_within * np.log(scales)
        linked = np.zeros((0, len(gram), 1))
        return np.ones(len(scales)), Whitened(gram, linked, [], log_det + self._log_det, sums)

    def slopes(self, state: State, data: Whitened, fitted: Fitted, gradient: State) -> State:
        assert state.rhos[0] is not None
        squares = np.einsum("icb,jcb->bij", fitted.combinations, fitted.combinations)
        pairs = zip(data.factor, squares, strict=True)
        deviance_slopes = [np.tensordot(x.gram_slopes, s) + x.log_det_slopes for x, s in pairs]
        slopes = -0.5 * np.array(deviance_slopes)
        within = np.tensordot(squares, self._within) * np.exp(-state.response[0][0])
        in_noise = slopes[:, 1] + 0.5 * (within - self._n_within)
        # Scaling V scales both variances, so what is left of that slope is the field's.
        loading = state.loadings[0]
        in_loading = 2 * (fitted.in_scale - in_noise) / np.where(loading == 0, np.inf, loading)
        rhos: list[Array | None] = [slopes[:, 0] / state.rhos[0]]
        return replace(gradient, loadings=[in_loading], rhos=rhos, response=[in_noise[None]])

    def information(self, theta: Array, data: Whitened) -> Array | None:
        (sums,), parameters = data.factor, self._extended.parameters
        x, reach = theta[parameters.n_coefficients], parameters.correlations[0]
        if sums.information is None or reach is None or not x:
            return None
        own = theta[parameters.spans[reach], None]
        stretch = (reach.slopes(own) / reach.natural(own)).item()
        moves = np.array([[0, stretch, 0], [-2 / x, 0, 1], [2 / x, 0, 0]])
        information = moves.T @ sums.information @ moves + np.diag([0, 0, self._n_within / 2])
        size = parameters.size - parameters.n_coefficients
        return np.asarray(information[:size, :size])

    def _exactly(self, variance: float, reach: float, scale: float) -> _Sums:
        (matrix,), (slope,) = self._field.covariances(np.array([reach]))
        noise = scale * self._noise
        matrix *= variance
        np.einsum("ii->i", matrix)[...] += noise
        (inverse,), (log_det,) = dense.inverse(matrix[None])
        solved = inverse @ self._means
        changes = variance * (slope @ solved), noise[:, None] * solved
        traces = variance * np.vdot(inverse, slope), np.diag(inverse) @ noise
        gram_slopes = -solved.T @ np.array(changes)
        return _Sums(self._means.T @ solved, log_det, gram_slopes, np.array(traces))

    def _by_vecchia(self, variance: float, reach: float, scale: float) -> _Sums:
        parts = map_threads(partial(self._of_some, variance, reach, scale), self._neighbourhoods)
        totals = {name: np.sum([vars(x)[name] for x in parts], axis=0) for name in vars(parts[0])}
        return _Sums(**totals)

    def _of_some(self, variance: float, reach: float, scale: float, part: Neighbourhoods) -> _Sums:
        noise = scale * self._noise[part.members]
        regression = part.regress(reach, self._field.nu, variance, noise)
        u, values = regression.weights, self._means[part.members].swapaxes(0, 1)
        products = np.stack([variance * regression.range_products(), noise * u], axis=1)
        changes, whitened = regression.changes(products)
        rows = np.concatenate([u[:, None], changes], axis=1).transpose(2, 1, 0) @ values
        gram, *halves = rows.transpose(1, 2, 0) @ rows[:, 0]
        log_slopes, information = whitened[-1].sum(axis=1), np.empty((3, 3))
        whitened[-1] *= np.sqrt(0.5)
        information[:2, :2] = np.tensordot(whitened, whitened, ([0, 2], [0, 2]))
        information[2] = information[:, 2] = 0.5 * np.append(log_slopes, u.shape[1])
        slopes = np.array([half + half.T for half in halves])
        return _Sums(gram, -2 * np.log(u[-1]).sum(), slopes, log_slopes, information)

    @cached_property
    def _neighbourhoods(self) -> list[Neighbourhoods]:
        return self._field.neighbourhoods(RESPONSE_NEIGHBOURS)
