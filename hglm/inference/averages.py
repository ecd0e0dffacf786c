"""Weighted sums of predictions, such as marginal means and effects, with their joint errors.

No group's own effect is in them. So they are functions of θ and of the effects u of any smooths,
and their errors come from the delta method, or from draws of those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from hglm._support.typing import Array
from hglm.design import NewRows
from hglm.inference.prediction import Prediction, batches
from hglm.likelihood.conditional import DesignPosterior
from hglm.likelihood.targets import Targets
from hglm.numerics.sampling.laws import Laws
from hglm.numerics.sampling.mixture import Mixture
from hglm.numerics.sampling.sample import Sample, effective_size, weighted_quantiles

_STEP = 1e-4  # of a central difference in the working θ, or in a predictor
_MOST_ROWS = 500  # of a sum that are predicted at every draw; a linear term stands for the rest
_FEWEST_ROWS = 20  # of those, in each part of a table
_HUGE = 1e300  # stands in for an infinite draw, so that quantiles can interpolate


class Draws(NamedTuple):
    """Weighted draws of θ, and with each the effects u of the smooths."""

    sample: Sample
    smooths: Array


@dataclass(frozen=True)
class Estimands:
    """m estimates, with their slopes, and with their values at some draws if a method samples."""

    values: Array
    slopes: Array  # (m, θ), with u following θ
    given_theta: Array  # (m, u) a root of the covariance that u has given θ
    sample: Sample | None = None
    draws: Array | None = None  # (m, N); if `sample.normal` is there, their means given the rest

    @classmethod
    def stacked(cls, parts: Sequence[Estimands]) -> Estimands:
        arrays: dict[str, Any] = {
            name: np.concatenate([x._arrays[name] for x in parts]) for name in parts[0]._arrays
        }
        return replace(parts[0], **arrays)

    def __add__(self, other: Estimands) -> Estimands:
        """Add the same sums over other rows."""
        return replace(self, **{name: x + other._arrays[name] for name, x in self._arrays.items()})

    def combined(self, matrix: sparse.csr_array) -> Estimands:
        """Give linear combinations. Sparse ones keep an infinite value to itself."""
        return replace(self, **{name: matrix @ x for name, x in self._arrays.items()})

    @property
    def _arrays(self) -> dict[str, Any]:
        """Those with a row for each estimate."""
        arrays = {"values": self.values, "slopes": self.slopes, "given_theta": self.given_theta}
        return arrays if self.draws is None else arrays | {"draws": self.draws}

    def root(self, of_theta: Array) -> Array:
        """Give a root of their covariance, from one of Cov θ̂."""
        return np.hstack([self.slopes @ of_theta, self.given_theta])

    @property
    def resolution(self) -> float:
        """The least tail probability that the draws can show."""
        assert self.sample is not None
        return 0.0 if self.sample.normal else 1 / effective_size(self.sample.weights)

    def limits(self, alphas: Array) -> Array:
        """Give each one's equal-tailed limits over the draws, as (2, m)."""
        assert self.sample is not None
        limits = np.full((2, len(alphas)), np.nan)
        for alpha in np.unique(alphas[np.isfinite(alphas)]):
            rows = np.flatnonzero(alphas == alpha)
            for side, sign in enumerate((1, -1)):
                if self.sample.normal:
                    scores = np.full(len(rows), sign * special.ndtri(alpha / 2))
                    limits[side, rows] = self._mixture.quantile(scores, rows)
                else:
                    given = self._at_worst(sign)[rows], self.sample.weights, np.array([alpha / 2])
                    limits[side, rows] = sign * weighted_quantiles(*given)[:, 0]
        return np.where(np.abs(limits) > np.sqrt(_HUGE), np.copysign(np.inf, limits), limits)

    def tails(self) -> Array:
        """Give twice the confidence on the far side of zero."""
        assert self.sample is not None
        zeros, rows = np.zeros(len(self.values)), np.arange(len(self.values))
        sides = [
            self._mixture.tail(zeros, rows, zeros + sign)[0]
            if self.sample.normal
            else (self._at_worst(sign) <= 0) @ self.sample.weights
            for sign in (1, -1)
        ]
        return np.asarray(np.clip(2 * np.minimum(*sides), self.resolution, 1))

    def _at_worst(self, sign: int) -> Array:
        """Give the draws or their negatives. One that is undefined counts against each limit."""
        assert self.draws is not None
        return np.asarray(np.nan_to_num(sign * self.draws, nan=-_HUGE, posinf=_HUGE, neginf=-_HUGE))

    @cached_property
    def _mixture(self) -> Mixture:
        assert self.sample is not None
        assert self.sample.normal is not None
        assert self.draws is not None
        normal = self.sample.normal
        deviations = normal.deviations(self.slopes[:, : len(normal.centres)])
        return Mixture(Laws(self.draws, deviations), self.sample.weights)


class Averages:
    """Predicts rows whose groups' effects are at zero, or are averaged over.

    `share` is how much of each sum is found here, where a table is in parts.
    """

    def __init__(
        self, prediction: Prediction, posterior: DesignPosterior, share: float = 1
    ) -> None:
        self.prediction, self.posterior = prediction, posterior
        self._most_rows = max(int(share * _MOST_ROWS), _FEWEST_ROWS)
        self._parameters, self._theta = posterior.parameters, posterior.theta[:, None]
        self.smooths = [index for index, g in enumerate(posterior.groups) if g.is_smooth]
        names = [None, *(parameter.name for parameter in posterior.family.parameters)]
        self._places = [names.index(g.predictor) for g in posterior.design.groupings]
        targets = [posterior.effects(index) for index in self.smooths]
        self._modes = np.concatenate([[], *map(posterior.modes, targets)])[:, None]
        self._follow = np.vstack([self._theta.T[:0], *map(posterior.slopes, targets)])
        # Whether a prediction is η itself, and η is linear in the working θ
        self.is_linear = prediction.is_linear(posterior) and self._parameters.shapes is None

    def estimate(self, new: NewRows, weights: sparse.csr_array, draws: Draws | None) -> Estimands:
        """Give the sums, for each of the quantity's labels in turn if it has any."""
        rows = self.prediction.uncentred(self.posterior, self.posterior.rows(new))
        rows = replace(rows, groupings={i: g for i, g in rows.groupings.items() if g.columns.size})
        values, slopes = self._linearised(rows, weights)
        by_theta, by_smooths = np.hsplit(slopes, [len(self._theta)])
        found = Estimands(values, by_theta + by_smooths @ self._follow, by_smooths @ self._root)
        if draws is None:
            return found
        sample, theta = draws.sample, draws.sample.theta
        if self.smooths or not self.is_linear:
            sample = replace(sample, normal=None)
        elif sample.normal is not None:  # then β is integrated out
            theta = np.vstack([sample.normal.centres, theta[len(sample.normal.centres) :]])
        moves = np.vstack([theta - self._theta, draws.smooths - self._modes])
        if self.is_linear:
            return replace(found, sample=sample, draws=values[:, None] + slopes @ moves)
        rest = np.zeros(1)
        if self.thins(weights):
            kept, weights = _thinned(weights, self._most_rows)
            own_values, own_slopes = self._linearised(rows := rows.subset(kept), weights)
            moves[np.flatnonzero(self._parameters.may_vanish)] = 0  # their signs mean nothing
            rest = (values - own_values)[:, None] + (slopes - own_slopes) @ moves
        sums = self._sums(rows, weights, sample.theta, draws.smooths, rough=True)
        return replace(found, sample=sample, draws=sums + rest)

    def thins(self, weights: sparse.csr_array) -> bool:
        """Say whether only some of a sum's rows are predicted at the draws."""
        return not self.is_linear and bool(np.diff(weights.indptr).max() > self._most_rows)

    def _linearised(self, rows: Targets, weights: sparse.csr_array) -> tuple[Array, Array]:
        """Give the sums, and their slopes in θ and u. β and u act through the predictors alone."""
        p, unit = self._parameters.n_coefficients, self._parameters.unit
        values = self._sums(rows, weights, self._theta, self._modes)[:, 0]

        def through(place: int, columns: Array) -> Array:
            if self.is_linear:
                return np.asarray(weights @ columns)
            step = _STEP * (1 if place else unit)
            ahead, behind = (
                self._predict(rows, self._theta, self._modes, {place: h}) for h in (step, -step)
            )
            with np.errstate(invalid="ignore"):
                return np.vstack([weights @ (x * columns) for x in (ahead - behind) / (2 * step)])

        steps = _STEP * np.eye(len(self._theta))[:, p:]
        others = np.zeros((len(values), steps.shape[1]))
        if steps.size and not self.is_linear:
            modes = self._modes.repeat(steps.shape[1], axis=1)
            ahead, behind = (
                self._sums(rows, weights, self._theta + h, modes) for h in (steps, -steps)
            )
            with np.errstate(invalid="ignore"):
                others = (ahead - behind) / (2 * _STEP)
        smooths = [through(self._places[i], self._basis(rows, i)) for i in self.smooths]
        return values, np.hstack([through(0, unit * rows.columns), others, *smooths])

    def _sums(
        self, rows: Targets, weights: sparse.csr_array, theta: Array, u: Array, rough: bool = False
    ) -> Array:
        parts = []
        for some in batches(self.posterior, rows, theta.shape[1]):
            predicted = self._predict(rows, theta[:, some], u[:, some], {}, rough)
            parts.append(np.vstack([weights @ own for own in predicted]))
        return np.hstack(parts)

    def _predict(
        self, rows: Targets, theta: Array, u: Array, nudges: dict[int, float], rough: bool = False
    ) -> Array:
        """Give (labels or 1, n, B), with some predictors nudged. Only draws may be `rough`."""
        shifts = [(place, np.array(nudge)) for place, nudge in nudges.items()]
        for index in self.smooths:
            own, u = np.split(u, [len(self.posterior.levels(index))])
            shifts.append((self._places[index], (self._basis(rows, index) @ own).ravel()))
        drawn = {i: g for i, g in rows.groupings.items() if i not in self.smooths}
        with np.errstate(all="ignore"):
            laws = self.posterior.before_data(replace(rows, groupings=drawn), theta)
            for place, shift in shifts:
                laws[place] = replace(laws[place], centre=laws[place].centre + shift)
            average = self.prediction.average_at_draws if rough else self.prediction.average
            return average(rows, laws).reshape(-1, rows.size, theta.shape[1])

    def _basis(self, rows: Targets, index: int) -> Array:
        """Give a smooth's columns, which are zero if the quantity is free of it."""
        own = rows.groupings[index].weights if index in rows.groupings else None
        return np.zeros((rows.size, len(self.posterior.levels(index)))) if own is None else own

    @cached_property
    def _root(self) -> Array:
        """A root of the covariance of u given θ."""
        if not self.smooths:
            return np.zeros((0, 0))
        posterior = self.posterior
        sizes = [len(posterior.levels(i)) * len(g.terms) for i, g in enumerate(posterior.groups)]
        places = np.flatnonzero(np.repeat([g.is_smooth for g in posterior.groups], sizes))
        chosen = 1.0 * (np.arange(posterior.n_effects)[:, None] == places)
        values, axes = np.linalg.eigh(posterior.covariance_times(chosen)[places])
        return np.asarray(axes * np.sqrt(np.maximum(values, 0)))


def _thinned(weights: sparse.csr_array, most: int) -> tuple[Array, sparse.csr_array]:
    """Choose rows of each long sum, evenly by weight, and give the weights that they then have.

    A sum of differences has its two halves in the same order, and keeps them paired.
    """
    weights, entries = weights.sorted_indices(), []
    for place in range(weights.shape[0]):
        own = slice(*weights.indptr[place : place + 2])
        for sign in (1, -1):
            is_in = sign * weights.data[own] > 0
            rows, sizes = weights.indices[own][is_in], sign * weights.data[own][is_in]
            if len(rows) > (count := most // 2):
                marks = (np.arange(count) + 0.5) / count * sizes.sum()
                rows = rows[np.searchsorted(np.cumsum(sizes), marks)]
                sizes = np.full(count, sizes.sum() / count)
            entries.append((sign * sizes, np.full(len(rows), place), rows))
    values, sums, rows = map(np.concatenate, zip(*entries, strict=True))
    kept, places = np.unique(rows, return_inverse=True)
    return kept, sparse.csr_array((values, (sums, places)), (weights.shape[0], len(kept)))
